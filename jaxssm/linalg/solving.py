"""Linear systems and Cholesky factors for programs that run on wide batches.

On a CPU they are kernels. JAX 0.10 shares a batch of LAPACK's problems among XLA's threads and
waits for them, so two such calls at once can wait for ever on two cores.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.linalg.small import mm
from jaxssm.native import axes, kernel_call
from jaxssm.native.backend import dispatch


def _solve(matrix: Array, right: Array) -> Array:
    def kernel(matrix: Array, right: Array) -> Array:
        return kernel_call.call("solve", [right.shape], matrix, right)[0]

    return dispatch(kernel, jnp.linalg.solve, matrix, right)


def solve(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ right, for a vector or a matrix on the right."""
    if len(matrix) == 1:
        return right / matrix[0, 0]
    matrix, columns = axes.alike((matrix, right.reshape(len(right), -1).astype(matrix.dtype)))
    solution = jax.lax.custom_linear_solve(
        lambda x: mm(matrix, x),
        columns,
        solve=lambda _, x: _solve(matrix, x),
        transpose_solve=lambda _, x: _solve(matrix.T, x),
    )
    return solution.reshape(right.shape)


def inverse(matrix: Array) -> Array:
    return solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


@jax.custom_jvp
def _cholesky(matrix: Array) -> Array:
    def kernel(matrix: Array) -> Array:
        return kernel_call.call("cholesky", [matrix.shape], matrix)[0]

    return dispatch(kernel, jnp.linalg.cholesky, matrix)


@_cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """With C = L⁻¹ dA L⁻ᵀ, dL is L times the lower triangle of C, whose diagonal is halved."""
    lower, size = _cholesky(*primals), len(primals[0])
    whitening, weights = inverse(lower), (np.tri(size) - np.eye(size) / 2).astype(lower.dtype)
    return lower, mm(lower, weights * mm(mm(whitening, tangents[0]), whitening.T))


def cholesky(matrix: Array) -> Array:
    """The lower factor of one symmetric matrix; NaN unless it is positive definite."""
    return jnp.sqrt(matrix) if len(matrix) == 1 else _cholesky(matrix)
