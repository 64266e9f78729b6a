"""A prior that keeps a factor from becoming one series.

Where two series are nearly the same, the likelihood gains in every period by making a factor of
them, with no noise. A prior must grow with the sample to hold that back. This one is inverse gamma:
each series gets imaginary periods, in proportion to its real ones, in which the factors explain
nothing of it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxssm.factor.start import yule_walker


def univariate_residuals(
    y: np.ndarray, lags: int, aggregates: Mapping[int, np.ndarray]
) -> np.ndarray:
    """Returns the residuals (T, N) of an autoregression of each series on its own past.

    A quarterly aggregate is only centred, and put on the scale of its months.
    """
    centred_y = y - np.nanmean(y, axis=0)
    ar_matrices, _ = yule_walker(np.nan_to_num(centred_y).T[..., None], lags)
    ar = ar_matrices[..., 0, 0]
    residuals = centred_y.copy()
    for lag in range(1, lags + 1):
        residuals[lag:] -= ar[:, lag - 1] * np.nan_to_num(centred_y[:-lag])
    for series, weights in aggregates.items():
        residuals[:, series] = centred_y[:, series] / np.linalg.norm(weights)
    return residuals


class NoisePrior(NamedTuple):
    """The prior of each noise variance h: log p(h) = −½ n (log h + s / h) + a constant."""

    counts: np.ndarray  # (N,), the number n of imaginary periods
    variances: np.ndarray  # (N,), the variance s of the noise in them

    @classmethod
    def from_residuals(cls, residuals: np.ndarray, weight: float) -> "NoisePrior":
        """Returns the prior that is worth the share `weight` of these residuals, (T, N)."""
        counts = weight * np.sum(~np.isnan(residuals), axis=0)
        return cls(counts, np.nanmean(residuals**2, axis=0))

    def log_density(self, obs_var: np.ndarray) -> float:
        """Returns the log-density, less its greatest value."""
        ratios = self.variances / obs_var
        return float(0.5 * self.counts @ (1 + np.log(ratios) - ratios))

    def slope(self, obs_var: np.ndarray) -> np.ndarray:
        """Returns the derivative of the log-density in each variance."""
        return 0.5 * self.counts * (self.variances / obs_var - 1) / obs_var
