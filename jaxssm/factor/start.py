"""Principal components: starting values, and the number of factors."""

from collections.abc import Mapping

import numpy as np

from jaxssm.factor.blocks import Blocks
from jaxssm.factor.dynamics import Params
from jaxssm.linalg.small import block_diagonal


def principal_components(
    y: np.ndarray, count: int, rounds: int = 20
) -> tuple[np.ndarray, np.ndarray]:
    """Scores (T, count) of unit variance and loadings (N, count). Gaps take their fitted values."""
    gaps, filled = np.isnan(y), np.nan_to_num(y)
    for _ in range(rounds if gaps.any() else 1):
        if y.shape[1] <= len(y):
            scores = filled @ np.linalg.eigh(filled.T @ filled)[1][:, : -count - 1 : -1]
        else:
            scores = np.linalg.eigh(filled @ filled.T)[1][:, : -count - 1 : -1]
        scores = np.linalg.qr(scores)[0] * len(y) ** 0.5
        loadings = filled.T @ scores / len(y)
        filled = np.where(gaps, scores @ loadings.T, y)
    return scores, loadings


def yule_walker(x: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """VAR coefficients (…, lags, r, r), which are stationary, and the noise, for x (…, T, r)."""
    size, margins = x.shape[-1], [(0, 0)] * (x.ndim - 2)
    stacked = np.concatenate(
        [np.pad(x, [*margins, (j, lags - j), (0, 0)]) for j in range(lags + 1)], -1
    )
    moments = stacked.mT @ stacked / x.shape[-2]
    row = moments[..., :size, size:] @ np.linalg.pinv(moments[..., size:, size:], hermitian=True)
    cov = moments[..., :size, :size] - row @ moments[..., size:, :size]
    return row.reshape(*row.shape[:-1], lags, size).swapaxes(-2, -3), 0.5 * (cov + cov.mT)


def _by_block(y: np.ndarray, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """Each block's components are of what those before it have left."""
    y, scores, loadings = (
        y.copy(),
        np.zeros((len(y), sum(blocks.sizes))),
        np.zeros(blocks.loads.shape),
    )
    for span, size in zip(blocks.spans, blocks.sizes, strict=True):
        own = blocks.loads[:, span.start]
        scores[:, span], loadings[own, span] = principal_components(y[:, own], size, rounds=3)
        y -= scores[:, span] @ loadings[:, span].T
    return scores, loadings


def starting_values(
    y: np.ndarray,
    x: np.ndarray | None,
    lags: tuple[int, int, int],
    intercept: bool,
    blocks: Blocks,
    aggregates: Mapping[int, np.ndarray],
) -> Params:
    """`lags` are those of Φ, Θ and ψ. The noise is diagonal."""
    (ar_lags, ma_lags, own_lags), factors = lags, sum(blocks.sizes)
    seen = ~np.isnan(y)
    y = y - intercept * np.nanmean(y, axis=0)
    if x is not None:
        x = x - intercept * np.average(x, axis=0, weights=np.broadcast_to(seen[..., None], x.shape))
        scale = np.nanstd(y, axis=0)
        y = y - x @ np.linalg.lstsq((x / scale[:, None])[seen], (y / scale)[seen])[0]
    scale = np.sqrt(np.nanmean(y**2, axis=0))
    scores, loadings = _by_block(y / scale, blocks)
    each = [yule_walker(scores[:, span], ar_lags) for span in blocks.spans]
    ar = np.reshape(
        [block_diagonal([a[k] for a, _ in each]) for k in range(ar_lags)], (-1, factors, factors)
    )
    own, variance = yule_walker(
        np.nan_to_num(y / scale - scores @ loadings.T).T[..., None], own_lags
    )
    variance = variance[:, 0, 0] / seen.mean(axis=0)
    for series, weights in aggregates.items():
        rows, free = seen[:, series], blocks.loads[series]
        sums = np.array([np.convolve(column, weights)[: len(y)] for column in scores.T[free]]).T[
            rows
        ]
        loadings[series, free] = np.linalg.lstsq(sums, target := y[rows, series] / scale[series])[0]
        own[series], variance[series] = (
            0,
            np.var(target - sums @ loadings[series, free]) / (weights @ weights),
        )
    return {
        "loadings": scale[:, None] * loadings,
        "factor_ar": ar,
        "factor_ma": np.zeros((ma_lags, factors, factors)),
        "state_cov": block_diagonal([cov for _, cov in each]),
        "idiosyncratic_ar": own[..., 0, 0],
        "obs_var": scale**2 * np.maximum(variance, 0.01),
    }
