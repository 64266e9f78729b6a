"""Measures of how well a chain mixes."""

from typing import TYPE_CHECKING

import numpy as np

from jaxssm.aliases import ArrayInput

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["inefficiency_factor"]

# About this many draws are transformed at a time, which bounds the memory that it takes.
_CHUNK_SIZE = 2**21


def _autocorrelations(draws: np.ndarray) -> np.ndarray:
    """Returns the autocorrelations (lags, variables) of draws (chains, draws, variables).

    They are averaged over the chains, about the mean of them all. A constant's are NaN.
    """
    num_draws = draws.shape[1]
    spectrum = np.fft.rfft(draws - draws.mean(axis=(0, 1)), 2 * num_draws, axis=1)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :num_draws].mean(axis=0)
    is_varying = np.ptp(draws, axis=(0, 1)) > 0
    return covariances / np.where(is_varying, covariances[0], np.nan)


def _quadratic_spectral_factor(correlations: np.ndarray, lags: int | None) -> np.ndarray:
    """Returns 1 + 2 B / (B − 1) Σ K(k / B) ρ[k] over k = 1 … B (Strickland et al. 2009).

    K is the quadratic spectral kernel. The bandwidth B is `lags`, or is chosen as for an AR(1).
    """
    num_draws = len(correlations)
    rho = correlations[1]
    if lags is None:
        automatic_bandwidth = 1.3221 * (4 * rho**2 / (1 - rho) ** 4 * num_draws) ** 0.2
        bandwidth = np.clip(np.ceil(automatic_bandwidth), 2, num_draws - 1)
    else:
        bandwidth = np.full_like(rho, max(lags, 2))
    scaled_lags = np.arange(1, num_draws)[:, None] / bandwidth
    angle = 6 * np.pi * scaled_lags / 5
    kernel = np.where(scaled_lags <= 1, 3 / angle**2 * (np.sin(angle) / angle - np.cos(angle)), 0)
    return 1 + 2 * bandwidth / (bandwidth - 1) * np.sum(kernel * correlations[1:], axis=0)


def _truncated_factor(correlations: np.ndarray, lags: int | None) -> np.ndarray:
    """Returns 1 + 2 Σ ρ[k]: up to `lags`, or while the sums ρ[2j] + ρ[2j + 1] are positive."""
    if lags is not None:
        return 1 + 2 * correlations[1 : lags + 1].sum(axis=0)
    num_lags, num_variables = correlations.shape
    pair_sums = correlations[: num_lags // 2 * 2].reshape(-1, 2, num_variables).sum(1)
    is_before_cutoff = np.cumprod(pair_sums > 0, axis=0)
    return 2 * np.sum(pair_sums * is_before_cutoff, axis=0) - 1


def inefficiency_factor(
    draws: "ArrayInput | xr.DataArray | xr.Dataset",
    *,
    method: str = "truncated",
    lags: int | None = None,
) -> "np.ndarray | xr.DataArray | xr.Dataset":
    """Returns how many draws are worth one independent draw: 1 + 2 Σ autocorrelations.

    Args:
        draws: (draws,) or (chains, draws, …), or an xarray with the dimensions "chain" and "draw".
        method: "truncated" sums the autocorrelations up to `lags`, by default until a pair of them
            is negative. "quadratic_spectral" is the kernel estimate of Strickland et al. (2009),
            with `lags` as its bandwidth, by default the automatic one for an AR(1).
        lags: the last lag of the sum, or the bandwidth.

    Returns:
        One factor for each variable, NaN for a constant. The effective sample size is the number
        of draws divided by it.
    """
    import xarray as xr  # Not at the top of the file, because it is slow to import.

    if isinstance(draws, xr.Dataset):
        return draws.map(inefficiency_factor, method=method, lags=lags)
    if isinstance(draws, xr.DataArray):
        draws = draws.transpose("chain", "draw", ...)
        factors = inefficiency_factor(draws.values, method=method, lags=lags)
        return draws.isel(chain=0, draw=0, drop=True).copy(data=factors)
    estimators = {"truncated": _truncated_factor, "quadratic_spectral": _quadratic_spectral_factor}
    if method not in estimators:
        raise ValueError(f"method must be one of {tuple(estimators)}, not {method!r}.")
    chains = np.atleast_2d(np.asarray(draws, float))
    num_chains, num_draws, *variable_shape = chains.shape
    if num_draws < 4 or (lags is not None and not 0 < lags < num_draws):
        raise ValueError(
            f"draws has shape {chains.shape}, as (chains, draws, ...), and lags is {lags}. Each "
            "chain needs at least four draws, and more than lags, which must be positive."
        )
    flat_draws = chains.reshape(num_chains, num_draws, -1)
    variables_per_chunk = max(1, _CHUNK_SIZE // flat_draws[..., :1].size)
    chunk_factors = []
    for start in range(0, flat_draws.shape[2], variables_per_chunk):
        correlations = _autocorrelations(flat_draws[..., start : start + variables_per_chunk])
        chunk_factors.append(estimators[method](correlations, lags))
    # Indexing by () turns an array with no axes into a number, and leaves any other as it is.
    return np.concatenate(chunk_factors).reshape(variable_shape)[()]
