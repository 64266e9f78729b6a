"""The factors' law of motion: its companion form, its stationary parameters, its identification.

Given NumPy's arrays, these functions compile nothing.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxssm.factor.blocks import Blocks
from jaxssm.linalg.lyapunov import solve_lyapunov
from jaxssm.linalg.small import cholesky, lower_inverse, matmul, symmetrize
from jaxssm.programs.trees import namespace

Params = dict[str, Any]


def side_by_side(matrices: Array, count: int) -> Array:
    """(k, r, r) matrices as one row of `count` blocks, the rest being zero."""
    size = matrices.shape[1]
    row = matrices.swapaxes(0, 1).reshape(size, len(matrices) * size)
    return namespace(row).pad(row, ((0, 0), (0, count * size - row.shape[1])))


def companion(ar: Array, order: int) -> Array:
    size = ar.shape[1]
    return namespace(ar).concatenate(
        [side_by_side(ar, order), np.eye((order - 1) * size, order * size, dtype=ar.dtype)]
    )


def stationary_cov(ar: Any, cov: Any, order: int) -> Array:
    """Of (z[t], …, z[t − order + 1]), for an order of at least the number of lags."""
    return solve_lyapunov(
        companion(ar, order), namespace(cov).pad(cov, (0, (order - 1) * len(cov)))
    )


def state_order(params: Params, extra_lags: int = 0) -> int:
    """How many lags of z give the next z, and the factors with `extra_lags` of their own."""
    return max(len(params["factor_ar"]), len(params["factor_ma"]) + 1 + extra_lags)


def factor_map(params: Params, order: int) -> Array:
    """The matrix that turns the state (z[t], z[t − 1], …) into f[t]."""
    ma = params["factor_ma"]
    identity = np.eye(ma.shape[1], dtype=ma.dtype)
    return side_by_side(namespace(ma).concatenate([identity[None], ma]), order)


def _levinson(
    like: Array, partial: Callable[[list[Array], Array, Array], Array]
) -> tuple[Array, Array]:
    """The multivariate Levinson recursion for a process of unit variance.

    `partial(coefficients so far, forward whitener, backward whitener)` gives the next partial
    autocorrelation matrix. The VAR is stationary if all have singular values below one.
    """
    xp, (lags, size, _), dtype = namespace(like), like.shape, like.dtype
    ahead: list[Array] = []
    behind: list[Array] = []
    covs: Any = np.stack([np.eye(size, dtype=dtype)] * 2)
    for _ in range(lags):
        roots = cholesky(covs)
        inverses = lower_inverse(roots)
        link = partial(ahead, inverses[0], inverses[1])
        scaled = matmul(roots, xp.stack([link, link.T]))
        new, other = matmul(scaled, inverses[::-1])
        ahead, behind = (
            [*(a - matmul(last, b) for a, b in zip(own, others[::-1], strict=True)), last]
            for own, others, last in ((ahead, behind, new), (behind, ahead, other))
        )
        covs = symmetrize(covs - matmul(scaled, scaled.mT))
    return xp.array(ahead, dtype).reshape(lags, size, size), xp.asarray(covs[0])


def stationary_var(free: Array) -> tuple[Array, Array]:
    """Φ and Q of a stationary VAR with unit variance, from any (p, r, r) array."""
    identity = np.eye(free.shape[1], dtype=free.dtype)
    partials = matmul(lower_inverse(cholesky(identity + matmul(free, free.mT))), free)
    return _levinson(free, lambda ahead, *_: partials[len(ahead)])


def free_form(ar: Array, cov: Array) -> Array:
    """The inverse of `stationary_var`."""
    lags, size, _ = ar.shape
    if not lags:
        return ar
    autocovs = stationary_cov(ar, cov, lags + 1)[:size].reshape(size, lags + 1, size).swapaxes(0, 1)
    free, identity = [], np.eye(size, dtype=ar.dtype)

    def partial(ahead: list[Array], forward: Array, backward: Array) -> Array:
        rest = autocovs[len(ahead) + 1] - sum(
            matmul(a, autocovs[len(ahead) - j]) for j, a in enumerate(ahead)
        )
        link = matmul(matmul(forward, rest), backward.T)
        free.append(matmul(lower_inverse(cholesky(identity - matmul(link, link.T))), link))
        return link

    _levinson(ar, partial)
    return namespace(ar).stack(free)


def transformed(params: Params, inverse: Array) -> Params:
    """The same model for factors g with f = inverse g."""
    forward = namespace(inverse).linalg.inv(inverse)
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


def identified(params: Params, blocks: Blocks) -> tuple[Params, Array]:
    """The same model with Var f = I and, in each block, Λ lower triangular with a positive diagonal
    (the paper's illustration 1); and the matrix that turns the new factors into the old."""
    order = state_order(params)
    cov, weights = (
        stationary_cov(params["factor_ar"], params["state_cov"], order),
        factor_map(params, order),
    )
    root = cholesky(matmul(matmul(weights, cov), weights.T))
    xp = namespace(params)
    rotation, triangle = xp.linalg.qr(
        matmul(params["loadings"][blocks.leaders] * blocks.linked, root).T
    )
    inverse = matmul(root, rotation * xp.where(xp.diagonal(triangle) < 0, -1, 1).astype(root.dtype))
    params = transformed(params, inverse)
    return params | {"loadings": xp.where(blocks.shown, params["loadings"], 0)}, inverse
