"""The factors' law of motion: its companion form, its stationary parameters, its identification."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.linalg.lyapunov import solve_lyapunov
from jaxssm.linalg.small import cholesky, lower_inverse, matmul, symmetrize

Params = dict[str, Any]


def side_by_side(matrices: Array, count: int) -> Array:
    """(k, r, r) matrices as one row of `count` blocks, the rest being zero."""
    size = matrices.shape[1]
    row = matrices.swapaxes(0, 1).reshape(size, len(matrices) * size)
    return jnp.pad(row, ((0, 0), (0, count * size - row.shape[1])))


def companion(ar: Array, order: int) -> Array:
    size = ar.shape[1]
    return jnp.concatenate(
        [side_by_side(ar, order), np.eye((order - 1) * size, order * size, dtype=ar.dtype)]
    )


def stationary_cov(ar: Array, cov: Array, order: int) -> Array:
    """Of (z[t], …, z[t − order + 1]), for an order of at least the number of lags."""
    return solve_lyapunov(companion(ar, order), jnp.pad(cov, (0, (order - 1) * len(cov))))


def state_order(params: Params, extra_lags: int = 0) -> int:
    """How many lags of z give the next z, and the factors with `extra_lags` of their own."""
    return max(len(params["factor_ar"]), len(params["factor_ma"]) + 1 + extra_lags)


def factor_map(params: Params, order: int) -> Array:
    """The matrix that turns the state (z[t], z[t − 1], …) into f[t]."""
    ma = params["factor_ma"]
    return side_by_side(jnp.concatenate([jnp.eye(ma.shape[1], dtype=ma.dtype)[None], ma]), order)


def _levinson(
    size: int, lags: int, partial: Callable[[list[Array], Array, Array], Array], dtype: Any
) -> tuple[Array, Array]:
    """The multivariate Levinson recursion for a process of unit variance.

    `partial(coefficients so far, forward whitener, backward whitener)` gives the next partial
    autocorrelation matrix. The VAR is stationary if all have singular values below one.
    """
    ahead: list[Array] = []
    behind: list[Array] = []
    covs = jnp.stack([jnp.eye(size, dtype=dtype)] * 2)
    for _ in range(lags):
        roots = cholesky(covs)
        inverses = lower_inverse(roots)
        link = partial(ahead, inverses[0], inverses[1])
        scaled = matmul(roots, jnp.stack([link, link.T]))
        new, other = matmul(scaled, inverses[::-1])
        ahead, behind = (
            [*(a - matmul(last, b) for a, b in zip(own, others[::-1], strict=True)), last]
            for own, others, last in ((ahead, behind, new), (behind, ahead, other))
        )
        covs = symmetrize(covs - matmul(scaled, scaled.mT))
    return jnp.array(ahead, dtype).reshape(lags, size, size), covs[0]


def stationary_var(free: Array) -> tuple[Array, Array]:
    """Φ and Q of a stationary VAR with unit variance, from any (p, r, r) array."""
    identity = jnp.eye(free.shape[1], dtype=free.dtype)
    partials = matmul(lower_inverse(cholesky(identity + matmul(free, free.mT))), free)
    return _levinson(free.shape[1], len(free), lambda ahead, *_: partials[len(ahead)], free.dtype)


def free_form(ar: Array, cov: Array) -> Array:
    """The inverse of `stationary_var`."""
    lags, size, _ = ar.shape
    if not lags:
        return ar
    autocovs = stationary_cov(ar, cov, lags + 1)[:size].reshape(size, lags + 1, size).swapaxes(0, 1)
    free = []

    def partial(ahead: list[Array], forward: Array, backward: Array) -> Array:
        rest = autocovs[len(ahead) + 1] - sum(
            matmul(a, autocovs[len(ahead) - j]) for j, a in enumerate(ahead)
        )
        link = matmul(matmul(forward, rest), backward.T)
        free.append(matmul(lower_inverse(cholesky(jnp.eye(size) - matmul(link, link.T))), link))
        return link

    _levinson(size, lags, partial, ar.dtype)
    return jnp.stack(free)


def transformed(params: Params, inverse: Array) -> Params:
    """The same model for factors g with f = inverse g."""
    forward = jnp.linalg.inv(inverse)
    return params | {
        "loadings": matmul(params["loadings"], inverse),
        "state_cov": symmetrize(matmul(matmul(forward, params["state_cov"]), forward.T)),
        **{k: matmul(matmul(forward, params[k]), inverse) for k in ("factor_ar", "factor_ma")},
    }


def with_unit_variance(params: Params) -> Params:
    """The same model with z of unit variance."""
    size = len(params["state_cov"])
    cov = stationary_cov(params["factor_ar"], params["state_cov"], state_order(params))
    return transformed(params, cholesky(cov[:size, :size]))


def identified(params: Params) -> tuple[Params, Array]:
    """The same model with Var f = I and Λ lower triangular with a positive diagonal (the paper's
    illustration 1), and the matrix that turns the new factors into the old."""
    order, size = state_order(params), len(params["state_cov"])
    cov, weights = (
        stationary_cov(params["factor_ar"], params["state_cov"], order),
        factor_map(params, order),
    )
    root = cholesky(matmul(matmul(weights, cov), weights.T))
    rotation, triangle = jnp.linalg.qr(matmul(params["loadings"][:size], root).T)
    inverse = matmul(root, rotation * jnp.where(jnp.diagonal(triangle) < 0, -1, 1))
    params = transformed(params, inverse)
    return params | {"loadings": jnp.tril(params["loadings"])}, inverse
