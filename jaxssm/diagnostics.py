"""Measures of how well a chain mixes."""

from typing import Any

import numpy as np

from jaxssm.labelled.idata import xarray

__all__ = ["inefficiency_factor"]


def _autocorrelations(draws: np.ndarray) -> np.ndarray:
    """(lags, variables), averaged over chains, about the mean of them all."""
    length = draws.shape[1]
    spectrum = np.fft.rfft(draws - draws.mean(axis=(0, 1)), 2 * length, axis=1)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :length].mean(axis=0)
    return covariances / np.where(np.ptp(draws, axis=(0, 1)) > 0, covariances[0], np.nan)


def _quadratic_spectral(correlations: np.ndarray, lags: int | None) -> np.ndarray:
    length, first = len(correlations), correlations[1]
    if lags is None:
        automatic = 1.3221 * (4 * first**2 / (1 - first) ** 4 * length) ** 0.2
        bandwidth = np.clip(np.ceil(automatic), 2, length - 1)
    else:
        bandwidth = np.full_like(first, max(lags, 2))
    x = np.arange(1, length)[:, None] / bandwidth
    angle = 6 * np.pi * x / 5
    kernel = np.where(x <= 1, 3 / angle**2 * (np.sin(angle) / angle - np.cos(angle)), 0)
    return 1 + 2 * bandwidth / (bandwidth - 1) * np.sum(kernel * correlations[1:], axis=0)


def _truncated(correlations: np.ndarray, lags: int | None) -> np.ndarray:
    if lags is not None:
        return 1 + 2 * correlations[1 : lags + 1].sum(axis=0)
    pairs = correlations[: len(correlations) // 2 * 2].reshape(-1, 2, correlations.shape[1]).sum(1)
    return 2 * np.sum(pairs * np.cumprod(pairs > 0, axis=0), axis=0) - 1


def inefficiency_factor(draws: Any, *, method: str = "truncated", lags: int | None = None) -> Any:
    """How many draws are worth one independent draw: 1 + 2 Σ autocorrelations.

    Args:
        draws: (draws,) or (chains, draws, …), or an xarray with the dimensions "chain" and "draw".
        method: "truncated" sums the autocorrelations up to `lags`, by default until a pair of them
            is negative. "quadratic_spectral" is the kernel estimate of Strickland et al. (2009),
            with `lags` as its bandwidth, by default the automatic one for an AR(1).
        lags: the most lags, or the bandwidth.

    Returns:
        One factor for each variable, NaN for a constant. The effective sample size is the number
        of draws divided by it.
    """
    if isinstance(draws, xarray().Dataset):
        return draws.map(inefficiency_factor, method=method, lags=lags)
    if isinstance(draws, xarray().DataArray):
        draws = draws.transpose("chain", "draw", ...)
        values = inefficiency_factor(draws.values, method=method, lags=lags)
        return draws.isel(chain=0, draw=0, drop=True).copy(data=values)
    estimators = {"truncated": _truncated, "quadratic_spectral": _quadratic_spectral}
    if method not in estimators:
        raise ValueError(f"method must be one of {tuple(estimators)}, not {method!r}.")
    draws = np.atleast_2d(np.asarray(draws, float))
    if draws.shape[1] < 4 or not 0 < (1 if lags is None else lags) < draws.shape[1]:
        raise ValueError(
            f"draws has shape {draws.shape}, as (chains, draws, ...): it needs at least four "
            "draws, and more than lags, which must be positive."
        )
    flat = draws.reshape(*draws.shape[:2], -1)
    width = max(1, 2**21 // flat[..., :1].size)
    factors = [
        estimators[method](_autocorrelations(flat[..., i : i + width]), lags)
        for i in range(0, flat.shape[2], width)
    ]
    return np.concatenate(factors).reshape(draws.shape[2:])[()]
