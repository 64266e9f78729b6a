"""A prior that keeps a factor from becoming one series.

Where two series are nearly the same, the likelihood gains in every period by making a factor of
them, with no noise. A prior must grow with the sample to hold that back. This one is inverse gamma:
each series gets further periods, a share of its own, in which the factors explain nothing of it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxssm.factor.start import yule_walker


def own_errors(y: np.ndarray, lags: int, aggregates: Mapping[int, np.ndarray]) -> np.ndarray:
    """What each series' own autoregression leaves of it, (T, N). Those of an aggregate are on the
    scale of its months."""
    centred = y - np.nanmean(y, axis=0)
    ar = yule_walker(np.nan_to_num(centred).T[..., None], lags)[0][..., 0, 0]
    errors = centred.copy()
    for lag in range(1, lags + 1):
        errors[lag:] -= ar[:, lag - 1] * np.nan_to_num(centred[:-lag])
    for series, weights in aggregates.items():
        errors[:, series] = centred[:, series] / np.linalg.norm(weights)
    return errors


class NoisePrior(NamedTuple):
    """For each series: the number of further periods, and the noise's variance in them."""

    counts: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, errors: np.ndarray, weight: float) -> "NoisePrior":
        return cls(weight * np.sum(~np.isnan(errors), axis=0), np.nanmean(errors**2, axis=0))

    def log_density(self, obs_var: np.ndarray) -> float:
        """Less its greatest value."""
        ratios = self.variances / obs_var
        return float(0.5 * self.counts @ (1 + np.log(ratios) - ratios))

    def slope(self, obs_var: np.ndarray) -> np.ndarray:
        return 0.5 * self.counts * (self.variances / obs_var - 1) / obs_var
