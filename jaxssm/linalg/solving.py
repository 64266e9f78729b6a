"""Linear systems, Cholesky factors and cross-products, for wide batches and for tight loops.

On a CPU they are kernels. JAX 0.10 shares a batch of LAPACK's problems among XLA's threads and
waits for them, so two such calls at once can wait for ever on two cores.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.linalg.small import matmul, mm
from jaxssm.native import axes, kernel_call
from jaxssm.native.backend import dispatch


def _solve_on_backend(matrix: Array, right: Array) -> Array:
    def call_kernel(matrix: Array, right: Array) -> Array:
        (solution,) = kernel_call.call("solve", [right.shape], matrix, right)
        return solution

    return dispatch(call_kernel, jnp.linalg.solve, matrix, right)


def solve(matrix: Array, right: Array) -> Array:
    """Returns matrix⁻¹ right, for a matrix (k, k) and a right side (k,) or (k, columns)."""
    if len(matrix) == 1:
        return right / matrix[0, 0]
    matrix, columns = axes.with_shared_axes(
        (matrix, right.reshape(len(right), -1).astype(matrix.dtype))
    )
    solution = jax.lax.custom_linear_solve(
        lambda x: mm(matrix, x),
        columns,
        solve=lambda _, x: _solve_on_backend(matrix, x),
        transpose_solve=lambda _, x: _solve_on_backend(matrix.T, x),
    )
    return solution.reshape(right.shape)


def inverse(matrix: Array) -> Array:
    """Returns the inverse of one matrix, (k, k)."""
    return solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


@jax.custom_jvp
def _cholesky_on_backend(matrix: Array) -> Array:
    def call_kernel(matrix: Array) -> Array:
        (lower,) = kernel_call.call("cholesky", [matrix.shape], matrix)
        return lower

    return dispatch(call_kernel, jnp.linalg.cholesky, matrix)


@_cholesky_on_backend.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """With C = L⁻¹ dA L⁻ᵀ, dL is L times the lower triangle of C, whose diagonal is halved."""
    (matrix,) = primals
    (tangent,) = tangents
    lower = _cholesky_on_backend(matrix)
    whitening = inverse(lower)
    triangle_weights = (np.tri(len(matrix)) - np.eye(len(matrix)) / 2).astype(lower.dtype)
    whitened_tangent = mm(mm(whitening, tangent), whitening.T)
    return lower, mm(lower, triangle_weights * whitened_tangent)


def cholesky(matrix: Array) -> Array:
    """Returns the lower factor of one symmetric matrix; NaN unless it is positive definite."""
    return jnp.sqrt(matrix) if len(matrix) == 1 else _cholesky_on_backend(matrix)


def weighted_cross_product(x: Array, weights: Array) -> Array:
    """Returns xᵀ diag(weights) x, (k, k), for x (T, k). It has no derivative."""

    def call_kernel(x: Array, weights: Array) -> Array:
        (products,) = kernel_call.call("cross_product", [(x.shape[1], x.shape[1])], x, weights)
        return products

    return dispatch(call_kernel, lambda x, weights: matmul(x.T * weights, x), x, weights)
