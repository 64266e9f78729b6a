"""Scores of forecasts: the log score, and the continuous ranked probability score (CRPS).

Draws have the axes (chains, draws, steps, series). Actual values and scores are (steps, series).
"""

import numpy as np
from scipy.special import ndtr

from jaxssm.models.common.tables import BandColumns


def log_mean_exp(logs: np.ndarray) -> np.ndarray:
    """Returns log(mean(exp(logs))) over the chains and the draws, without overflow."""
    largest = np.max(logs, axis=(0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.exp(logs - np.where(np.isfinite(largest), largest, 0))
        return largest + np.log(np.mean(ratios, axis=(0, 1)))


def normal_mixture_log_density(actual: np.ndarray, mean: np.ndarray, var: np.ndarray) -> np.ndarray:
    """Returns the log-density of the actual values under a mixture with a normal for each draw."""
    return log_mean_exp(-0.5 * (np.log(2 * np.pi * var) + (actual - mean) ** 2 / var))


def kernel_log_density(actual: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Returns the log-density of the actual values under a kernel estimate from the draws.

    The kernels are wide, at 0.6 standard deviations, as they must be for the tails. The draws are
    pulled in to 0.8 of their distance from the mean, which keeps the variance: 0.8² + 0.6² = 1.
    """
    centre = draws.mean(axis=(0, 1))
    return normal_mixture_log_density(
        actual, centre + 0.8 * (draws - centre), 0.36 * draws.var(axis=(0, 1))
    )


def crps_of_normal(actual: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Returns the CRPS of a normal forecast (Gneiting and Raftery 2007). Lower is better.

    It is sd (z (2 Φ(z) − 1) + 2 φ(z) − 1 / √π), where z = (actual − mean) / sd.
    """
    z = (actual - mean) / sd
    cdf = ndtr(z)
    return sd * (z * (2 * cdf - 1) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - np.pi**-0.5)


def crps_of_mixture(actual: np.ndarray, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Returns the CRPS of a mixture of normals, which have equal weights along the first axis.

    It is E|X − y| − E|X − X′| / 2. The second term pairs each normal with the one half way round.
    """

    def mean_absolute_value(centres: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """Returns E|Z| for Z ~ N(centres, spreads²), averaged over the mixture."""
        expectations = crps_of_normal(centres, 0 * centres, spreads) + spreads / np.sqrt(np.pi)
        return expectations.mean(axis=0)

    partner_means = np.roll(means, len(means) // 2, axis=0)
    partner_sds = np.roll(sds, len(sds) // 2, axis=0)
    between_draws = mean_absolute_value(means - partner_means, np.hypot(sds, partner_sds))
    return mean_absolute_value(actual - means, sds) - between_draws / 2


def crps_of_draws(actual: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Returns the CRPS of the draws' empirical distribution, E|X − y| − E|X − X′| / 2.

    For n sorted draws x[0], x[1], …, the second term is the mean of ((2 i + 1) / n − 1) x[i].
    """
    ordered = np.sort(draws.reshape(-1, *actual.shape), axis=0)
    weights = (2 * np.arange(len(ordered)) + 1) / len(ordered) - 1
    return np.mean(np.abs(ordered - actual) - weights[:, None, None] * ordered, axis=0)


def scores_of_draws(
    actual: np.ndarray, draws: np.ndarray, log_scores: np.ndarray | None
) -> BandColumns:
    """Returns the "crps" and the "log_score" of a forecast's draws.

    Args:
        log_scores: from the model's formula, if it has one. Otherwise a kernel density serves.
    """
    if log_scores is None or np.isnan(log_scores).all():
        log_scores = kernel_log_density(actual, draws)
    # Adding 0 * actual puts NaN where the actual value is missing.
    return {"crps": crps_of_draws(actual, draws), "log_score": log_scores + 0 * actual}
