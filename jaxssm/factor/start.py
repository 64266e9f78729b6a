"""Starting values for a factor model, from principal components."""

from collections.abc import Mapping

import numpy as np

from jaxssm.factor.blocks import FactorBlocks
from jaxssm.factor.dynamics import NumpyParams
from jaxssm.linalg.small import block_diagonal


def _leading_eigenvectors(matrix: np.ndarray, count: int) -> np.ndarray:
    return np.linalg.eigh(matrix).eigenvectors[:, : -count - 1 : -1]


def principal_components(
    y: np.ndarray, count: int, rounds: int = 20
) -> tuple[np.ndarray, np.ndarray]:
    """Returns scores (T, count) of unit variance, and their loadings (N, count).

    The gaps of y, (T, N), start at zero, and take their fitted values in each of the `rounds`.
    """
    num_periods, num_series = y.shape
    is_gap = np.isnan(y)
    filled_y = np.nan_to_num(y)
    for _ in range(rounds if is_gap.any() else 1):
        if num_series <= num_periods:
            directions = filled_y @ _leading_eigenvectors(filled_y.T @ filled_y, count)
        else:
            directions = _leading_eigenvectors(filled_y @ filled_y.T, count)
        scores = np.linalg.qr(directions).Q * num_periods**0.5
        loadings = filled_y.T @ scores / num_periods
        filled_y = np.where(is_gap, scores @ loadings.T, y)
    return scores, loadings


def yule_walker(x: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the Yule–Walker estimates of a VAR for x (…, T, r), which are stationary.

    They are the coefficients (…, lags, r, r) and the innovations' covariance (…, r, r).
    """
    size = x.shape[-1]
    batch_margins = [(0, 0)] * (x.ndim - 2)
    lagged_copies = [np.pad(x, [*batch_margins, (j, lags - j), (0, 0)]) for j in range(lags + 1)]
    x_and_lags = np.concatenate(lagged_copies, -1)
    moments = x_and_lags.mT @ x_and_lags / x.shape[-2]
    row = moments[..., :size, size:] @ np.linalg.pinv(moments[..., size:, size:], hermitian=True)
    cov = moments[..., :size, :size] - row @ moments[..., size:, :size]
    coefficients = row.reshape(*row.shape[:-1], lags, size).swapaxes(-2, -3)
    return coefficients, 0.5 * (cov + cov.mT)


def _components_by_block(y: np.ndarray, blocks: FactorBlocks) -> tuple[np.ndarray, np.ndarray]:
    """Returns scores and loadings. Each block's come from the earlier blocks' residuals."""
    residuals = y.copy()
    scores = np.zeros((len(y), sum(blocks.sizes)))
    loadings = np.zeros(blocks.is_free_loading.shape)
    for span, size in zip(blocks.spans, blocks.sizes, strict=True):
        is_member = blocks.is_free_loading[:, span.start]
        scores[:, span], loadings[is_member, span] = principal_components(
            residuals[:, is_member], size, rounds=3
        )
        residuals -= scores[:, span] @ loadings[:, span].T
    return scores, loadings


def _remove_effects(y: np.ndarray, x: np.ndarray | None, intercept: bool) -> np.ndarray:
    """Returns y less its means, if it has an intercept, and less a pooled regression on x."""
    is_observed = ~np.isnan(y)
    if intercept:
        y = y - np.nanmean(y, axis=0)
    if x is None:
        return y
    if intercept:
        x = x - np.average(x, axis=0, weights=np.broadcast_to(is_observed[..., None], x.shape))
    scale = np.nanstd(y, axis=0)
    coefficients, *_ = np.linalg.lstsq((x / scale[:, None])[is_observed], (y / scale)[is_observed])
    return y - x @ coefficients


def starting_values(
    y: np.ndarray,
    x: np.ndarray | None,
    lags: tuple[int, int, int],
    intercept: bool,
    blocks: FactorBlocks,
    aggregates: Mapping[int, np.ndarray],
) -> NumpyParams:
    """Returns parameters fitted to the principal components, with Θ = 0 and a diagonal H.

    `lags` are the orders of Φ, Θ and ψ. The other arguments are as for `make_panel`.
    """
    ar_lags, ma_lags, idiosyncratic_lags = lags
    num_factors = sum(blocks.sizes)
    is_observed = ~np.isnan(y)
    y = _remove_effects(y, x, intercept)
    scale = np.sqrt(np.nanmean(y**2, axis=0))
    scaled_y = y / scale
    scores, loadings = _components_by_block(scaled_y, blocks)

    block_fits = [yule_walker(scores[:, span], ar_lags) for span in blocks.spans]
    factor_ar = np.zeros((ar_lags, num_factors, num_factors))
    for span, (block_ar, _) in zip(blocks.spans, block_fits, strict=True):
        factor_ar[:, span, span] = block_ar

    residuals = np.nan_to_num(scaled_y - scores @ loadings.T)
    noise_ar, noise_covs = yule_walker(residuals.T[..., None], idiosyncratic_lags)
    # The zeros in the gaps have shrunk each variance by the share that is observed.
    noise_variances = noise_covs[:, 0, 0] / is_observed.mean(axis=0)

    # A quarterly series is regressed on the same aggregate of the scores.
    for series, weights in aggregates.items():
        rows = is_observed[:, series]
        is_free = blocks.is_free_loading[series]
        aggregated_scores = [np.convolve(score, weights)[: len(y)] for score in scores.T[is_free]]
        design = np.array(aggregated_scores).T[rows]
        quarters = scaled_y[rows, series]
        loadings[series, is_free], *_ = np.linalg.lstsq(design, quarters)
        quarterly_residuals = quarters - design @ loadings[series, is_free]
        noise_ar[series] = 0
        noise_variances[series] = np.var(quarterly_residuals) / (weights @ weights)
    return {
        "loadings": scale[:, None] * loadings,
        "factor_ar": factor_ar,
        "factor_ma": np.zeros((ma_lags, num_factors, num_factors)),
        "state_cov": block_diagonal([cov for _, cov in block_fits]),
        "idiosyncratic_ar": noise_ar[..., 0, 0],
        "obs_var": scale**2 * np.maximum(noise_variances, 0.01),
    }
