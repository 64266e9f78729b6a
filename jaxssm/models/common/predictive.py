"""Scores of forecasts. Draws have the axes (chains, draws, steps, series)."""

from typing import Any

import numpy as np
from scipy.special import ndtr


def log_mean_exp(logs: np.ndarray) -> np.ndarray:
    """Over the draws."""
    top = np.max(logs, axis=(0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        return top + np.log(np.mean(np.exp(logs - np.where(np.isfinite(top), top, 0)), axis=(0, 1)))


def normal_mixture(actual: np.ndarray, mean: Any, var: Any) -> np.ndarray:
    """The log-density of a mixture with a normal for each draw."""
    return log_mean_exp(-0.5 * (np.log(2 * np.pi * var) + (actual - mean) ** 2 / var))


def kernel_density(actual: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The log-density of draws alone. Their kernels are as wide as they must be for the tails, and
    the draws are pulled in so that the variance stays."""
    centre = draws.mean(axis=(0, 1))
    return normal_mixture(actual, centre + 0.8 * (draws - centre), 0.36 * draws.var(axis=(0, 1)))


def crps_of_normal(actual: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score (Gneiting and Raftery 2007). Lower is better."""
    z = (actual - mean) / sd
    below = ndtr(z)
    return sd * (z * (2 * below - 1) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - np.pi**-0.5)


def crps_of_mixture(actual: np.ndarray, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Of normals with equal weights along the first axis: E|X − y| − E|X − X′| / 2. The second term
    pairs each normal with the one half way round."""

    def mean_distance(gaps: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        distances = crps_of_normal(gaps, 0 * gaps, spreads) + spreads / np.sqrt(np.pi)
        return distances.mean(axis=0)

    other_means, other_sds = (np.roll(x, len(x) // 2, axis=0) for x in (means, sds))
    spread = mean_distance(means - other_means, np.hypot(sds, other_sds))
    return mean_distance(actual - means, sds) - spread / 2


def crps_of_draws(actual: np.ndarray, draws: np.ndarray) -> np.ndarray:
    ordered = np.sort(draws.reshape(-1, *actual.shape), axis=0)
    ranks = (2 * np.arange(len(ordered)) + 1) / len(ordered) - 1
    return np.mean(np.abs(ordered - actual) - ranks[:, None, None] * ordered, axis=0)


def scores_of_draws(actual: np.ndarray, draws: np.ndarray, logs: np.ndarray | None) -> dict:
    """`logs` are the log scores, where the model has a formula for them."""
    if logs is None or np.isnan(logs).all():
        logs = kernel_density(actual, draws)
    return {"crps": crps_of_draws(actual, draws), "log_score": logs + 0 * actual}
