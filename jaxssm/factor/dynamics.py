"""The factors' law of motion: its companion form, its stationary parameters, its identification.

These functions serve both NumPy's arrays and JAX's. Given NumPy's, they compile nothing.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray, ArrayT, Params
from jaxssm.factor.blocks import FactorBlocks
from jaxssm.linalg.lyapunov import solve_lyapunov
from jaxssm.linalg.small import cholesky, lower_inverse, matmul, symmetrize
from jaxssm.programs.trees import array_namespace

# The parameters by name (see this folder's `__init__.py`): on the host, and inside a program.
NumpyParams: TypeAlias = dict[str, np.ndarray]
JaxParams: TypeAlias = dict[str, Array]


def stack_lags(matrices: ArrayT, num_blocks: int) -> ArrayT:
    """Returns (p, r, r) matrices side by side, followed by zeros: (r, num_blocks r)."""
    size = matrices.shape[1]
    row = matrices.swapaxes(0, 1).reshape(size, len(matrices) * size)
    return array_namespace(row).pad(row, ((0, 0), (0, num_blocks * size - row.shape[1])))


def companion(ar: ArrayT, order: int) -> ArrayT:
    """Returns the transition of the state (z[t], …, z[t − order + 1]), for `ar` (p, r, r)."""
    size = ar.shape[1]
    shift_rows = np.eye((order - 1) * size, order * size, dtype=ar.dtype)
    return array_namespace(ar).concatenate([stack_lags(ar, order), shift_rows])


def stationary_cov(ar: AnyArray, cov: ArrayT, order: int) -> ArrayT:
    """Returns the covariance of (z[t], …, z[t − order + 1]). `order` must be at least p."""
    transition = companion(ar, order)
    return solve_lyapunov(transition, array_namespace(cov).pad(cov, (0, (order - 1) * len(cov))))


def state_order(params: Params, extra_lags: int = 0) -> int:
    """Returns how many periods of z give the next z, and f with `extra_lags` of its lags."""
    return max(len(params["factor_ar"]), len(params["factor_ma"]) + 1 + extra_lags)


def factor_map(params: Mapping[str, ArrayT], order: int) -> ArrayT:
    """Returns the matrix (r, order r) that turns the state (z[t], z[t − 1], …) into f[t]."""
    ma = params["factor_ma"]
    identity = np.eye(ma.shape[1], dtype=ma.dtype)
    return stack_lags(array_namespace(ma).concatenate([identity[None], ma]), order)


def _add_lag(
    coefficients: list[AnyArray], opposite: list[AnyArray], last: AnyArray
) -> list[AnyArray]:
    """Returns a predictor's coefficients once it has a further lag, whose coefficient is `last`.

    `opposite` are those of the predictor in the other direction of time.
    """
    pairs = zip(coefficients, opposite[::-1], strict=True)
    earlier_lags = [matrix - matmul(last, mirror) for matrix, mirror in pairs]
    return [*earlier_lags, last]


def _run_levinson(
    template: ArrayT,
    next_partial: Callable[[list[AnyArray], AnyArray, AnyArray], AnyArray],
) -> tuple[ArrayT, ArrayT]:
    """Returns Φ and Q from the multivariate Levinson recursion, for a process of unit variance.

    Args:
        template: any array with the shape (p, r, r) and the dtype of Φ.
        next_partial: gives the next partial autocorrelation matrix, from the coefficients so far
            and the whiteners of the forward and the backward errors. The VAR is stationary if all
            these matrices have singular values below one.
    """
    xp = array_namespace(template)
    lags, size, _ = template.shape
    forward: list[AnyArray] = []
    backward: list[AnyArray] = []
    # Arrays of length two hold the forward predictor's matrix and then the backward one's.
    error_covs: AnyArray = np.stack([np.eye(size, dtype=template.dtype)] * 2)
    for _ in range(lags):
        roots = cholesky(error_covs)
        whiteners = lower_inverse(roots)
        partial = next_partial(forward, whiteners[0], whiteners[1])
        scaled_partials = matmul(roots, xp.stack([partial, partial.T]))
        last_forward, last_backward = matmul(scaled_partials, whiteners[::-1])
        forward, backward = (
            _add_lag(forward, backward, last_forward),
            _add_lag(backward, forward, last_backward),
        )
        error_covs = symmetrize(error_covs - matmul(scaled_partials, scaled_partials.mT))
    return xp.array(forward, template.dtype).reshape(lags, size, size), xp.asarray(error_covs[0])


def stationary_var(free: ArrayT) -> tuple[ArrayT, ArrayT]:
    """Returns Φ and Q of a stationary VAR with unit variance, from any array (p, r, r).

    Each matrix A becomes the partial autocorrelation L⁻¹ A, where L L' = I + A A'.
    """
    identity = np.eye(free.shape[1], dtype=free.dtype)
    partials = matmul(lower_inverse(cholesky(identity + matmul(free, free.mT))), free)
    return _run_levinson(free, lambda coefficients, *_: partials[len(coefficients)])


def var_to_free(ar: ArrayT, cov: ArrayT) -> ArrayT:
    """Returns the array (p, r, r) that `stationary_var` turns into this Φ and Q."""
    lags, size, _ = ar.shape
    if not lags:
        return ar
    first_rows = stationary_cov(ar, cov, lags + 1)[:size]
    autocovs = first_rows.reshape(size, lags + 1, size).swapaxes(0, 1)
    identity = np.eye(size, dtype=ar.dtype)
    free_matrices = []

    def record_partial(
        coefficients: list[AnyArray], forward_whitener: AnyArray, backward_whitener: AnyArray
    ) -> AnyArray:
        order = len(coefficients)
        unexplained = autocovs[order + 1] - sum(
            matmul(matrix, autocovs[order - j]) for j, matrix in enumerate(coefficients)
        )
        partial = matmul(matmul(forward_whitener, unexplained), backward_whitener.T)
        root = cholesky(identity - matmul(partial, partial.T))
        free_matrices.append(matmul(lower_inverse(root), partial))
        return partial

    _run_levinson(ar, record_partial)
    return array_namespace(ar).stack(free_matrices)


def _change_basis(params: dict[str, ArrayT], to_old: AnyArray) -> dict[str, ArrayT]:
    """Returns the parameters of the same model for new factors g, with f = to_old g."""
    to_new = array_namespace(to_old).linalg.inv(to_old)
    # `matmul` is typed to return JAX's arrays, although it leaves NumPy's to NumPy.
    return params | {  # type: ignore[return-value]
        "loadings": matmul(params["loadings"], to_old),
        "state_cov": symmetrize(matmul(matmul(to_new, params["state_cov"]), to_new.T)),
        "factor_ar": matmul(matmul(to_new, params["factor_ar"]), to_old),
        "factor_ma": matmul(matmul(to_new, params["factor_ma"]), to_old),
    }


def with_unit_variance(params: dict[str, ArrayT]) -> dict[str, ArrayT]:
    """Returns the parameters of the same model with Var z = I."""
    size = len(params["state_cov"])
    cov = stationary_cov(params["factor_ar"], params["state_cov"], state_order(params))
    return _change_basis(params, cholesky(cov[:size, :size]))


def identify_factors(
    params: dict[str, ArrayT], blocks: FactorBlocks
) -> tuple[dict[str, ArrayT], AnyArray]:
    """Returns the identified parameters, and the matrix that turns their factors into the old ones.

    The model stays the same, with Var f = I and, in each block, Λ lower triangular with a positive
    diagonal (the paper's illustration 1).
    """
    xp = array_namespace(params)
    order = state_order(params)
    cov_of_state = stationary_cov(params["factor_ar"], params["state_cov"], order)
    to_factors = factor_map(params, order)
    root = cholesky(matmul(matmul(to_factors, cov_of_state), to_factors.T))
    leading_loadings = params["loadings"][blocks.leading_series] * blocks.is_same_block
    rotation, triangle = xp.linalg.qr(matmul(leading_loadings, root).T)
    signs = xp.where(xp.diagonal(triangle) < 0, -1, 1).astype(root.dtype)
    to_old = matmul(root, rotation * signs)
    new_params = _change_basis(params, to_old)
    loadings = xp.where(blocks.is_identified_loading, new_params["loadings"], 0)
    return new_params | {"loadings": loadings}, to_old
