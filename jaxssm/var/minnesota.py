"""The Minnesota prior as arrays, in the form of Giannone, Lenza and Primiceri (2015).

A coefficient's prior variance is its equation's error variance times a number for its regressor.
For lag l of series j that number is λ² / (l² ψ[j]), where λ is the tightness and ψ[j] is the scale
of that series' errors. The intercept and any exogenous regressors are all but free.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxssm.aliases import AnyArray
from jaxssm.programs.trees import array_namespace
from jaxssm.var.equations import CoefficientPrior
from jaxssm.var.gap_plan import Aggregation
from jaxssm.var.regression import build_lag_regression, least_squares

_INTERCEPT_VARIANCE = 1e7
# One standard deviation of an exogenous regressor may move a series by about this many of its
# errors' standard deviations.
_EXOGENOUS_EFFECT = 10.0
# A tightness that is learnt has the gamma prior whose mode is 0.2 and standard deviation 0.4.
TIGHTNESS_MODE = 0.2
_TIGHTNESS_SCALE = (math.hypot(TIGHTNESS_MODE, 2 * 0.4) - TIGHTNESS_MODE) / 2
_TIGHTNESS_SHAPE = 1 + TIGHTNESS_MODE / _TIGHTNESS_SCALE


def log_tightness_prior(log_tightness: AnyArray) -> AnyArray:
    """Returns the prior log-density of log λ."""
    xp = array_namespace(log_tightness)
    log_ratio = log_tightness - math.log(_TIGHTNESS_SCALE)
    return _TIGHTNESS_SHAPE * log_ratio - xp.exp(log_ratio) - math.lgamma(_TIGHTNESS_SHAPE)


class MinnesotaTerms(NamedTuple):
    """The prior of a VAR of n series with k regressors, but for its tightness.

    Attributes:
        mean: of the coefficients, (n, k).
        scales: ψ, (n,).
        lag_variances: 1 / (l² ψ[j]) for each lag, (n lags,).
        fixed_variances: the numbers of the intercept and of each exogenous regressor.
        dummy_y, dummy_x: the rows that state the priors on sums of coefficients, (rows, n) and
            (rows, k).
    """

    mean: AnyArray
    scales: AnyArray
    lag_variances: AnyArray
    fixed_variances: AnyArray
    dummy_y: AnyArray
    dummy_x: AnyArray

    @property
    def lag_columns(self) -> slice:
        """The positions of the lags among the regressors."""
        return slice(1, 1 + len(self.lag_variances))

    @property
    def degrees(self) -> int:
        """The degrees of freedom of the inverse Wishart prior, whose mean is then diag(ψ)."""
        return len(self.scales) + 2

    @property
    def is_own_lag(self) -> np.ndarray:
        """A mask (n, k) of the coefficients of each series' own lags."""
        n, k = self.mean.shape
        is_own_lag = np.zeros((n, k), bool)
        is_own_lag[:, self.lag_columns] = np.tile(np.eye(n), len(self.lag_variances) // n)
        return is_own_lag

    @property
    def is_cross_lag(self) -> np.ndarray:
        """A mask (n, k) of the coefficients of the other series' lags."""
        is_cross_lag = np.zeros(self.mean.shape, bool)
        is_cross_lag[:, self.lag_columns] = ~self.is_own_lag[:, self.lag_columns]
        return is_cross_lag

    def with_known_variances(
        self, tightness: AnyArray, cross_tightness: AnyArray
    ) -> CoefficientPrior:
        """Returns the prior in which ψ stands for the errors' variances, which may drift. It may
        have one λ for the own lags, and another for those of other series."""
        xp = array_namespace(self, tightness, cross_tightness)
        intercept, exogenous = self.fixed_variances[:1], self.fixed_variances[1:]
        by_regressor = xp.concatenate([intercept, self.lag_variances, exogenous])
        factors = xp.where(self.is_own_lag, tightness, 1)
        factors = xp.where(self.is_cross_lag, cross_tightness, factors)
        variances = factors**2 * self.scales[:, None] * by_regressor
        return CoefficientPrior(self.mean, variances, self.dummy_y, self.dummy_x, self.scales)


def _autoregression_variance(values: np.ndarray, lags: int) -> float:
    """Returns the error variance of one series' autoregression, from the rows that have no gap.

    If those are few, the gaps are closed up instead. A short series gets fewer lags.
    """
    observed = values[~np.isnan(values)]
    lags = min(lags, (len(observed) - 2) // 3)
    y, x = build_lag_regression(values[:, None], lags)
    is_complete = ~np.isnan(y[:, 0] + x.sum(axis=1))
    if 2 * is_complete.sum() >= len(observed):
        y, x = y[is_complete], x[is_complete]
    else:
        y, x = build_lag_regression(observed[:, None], lags)
    return least_squares(y, x).cov.item() * len(y) / max(1, len(y) - x.shape[1])


def estimate_scales(y: np.ndarray, lags: int, aggregation: Aggregation) -> np.ndarray:
    """Returns ψ, (n,): the error variance of each series' own autoregression.

    A quarterly series' errors are sums of monthly ones. Its months are taken for white noise if it
    is a growth rate, whose weights reach into the quarter before, and otherwise for a random walk.
    """
    scales = []
    for column, values in enumerate(y.T):
        weights = aggregation.get(column)
        if weights is None:
            scales.append(_autoregression_variance(values, lags))
        else:
            error_weights = weights if len(weights) > 3 else np.convolve(weights, np.ones(3))
            variance = _autoregression_variance(values[~np.isnan(values)], math.ceil(lags / 3))
            scales.append(variance / np.sum(error_weights**2))
    return np.array(scales)


def build_minnesota_terms(
    y: np.ndarray,
    exogenous: np.ndarray,
    lags: int,
    own_lags: np.ndarray,
    scales: np.ndarray,
    sum_of_coefficients: float | None = None,
    single_unit_root: float | None = None,
) -> MinnesotaTerms:
    """Returns the prior for complete data y, (T, n), and exogenous regressors, (T, m).

    The dummy rows say that a VAR whose lags all stand at ȳ stays there: for each series alone, and
    for all of them together. ȳ is the mean of the first `lags` rows that have an equation, as in
    R's BVAR. A series whose own lag has a mean of zero has no row of its own.

    Args:
        own_lags: the prior mean of each series' first own lag, (n,).
        sum_of_coefficients, single_unit_root: the tightness of those rows. None leaves them out.
    """
    n = y.shape[1]
    _, x = build_lag_regression(y, lags, exogenous)
    mean = np.zeros((n, x.shape[1]))
    mean[:, 1 : 1 + n] = np.diag(own_lags)
    lag_numbers = np.repeat(np.arange(1, lags + 1), n)
    exogenous_variances = _EXOGENOUS_EFFECT**2 / exogenous[lags:].var(axis=0)

    first_rows = slice(lags, 2 * lags)
    levels = y[first_rows].mean(axis=0)
    # A dummy row holds the one of the intercept, the series, and the exogenous regressors.
    dummy_rows = [np.zeros((0, 1 + n + exogenous.shape[1]))]
    if sum_of_coefficients is not None:
        each_alone = np.pad(np.diag(levels), ((0, 0), (1, exogenous.shape[1])))
        dummy_rows.append(each_alone[own_lags != 0] / sum_of_coefficients)
    if single_unit_root is not None:
        together = np.concatenate([[1], levels, exogenous[first_rows].mean(axis=0)])
        dummy_rows.append(together[None] / single_unit_root)
    dummy_ones, dummy_y, dummy_exogenous = np.split(np.vstack(dummy_rows), [1, 1 + n], axis=1)
    return MinnesotaTerms(
        mean=mean,
        scales=scales,
        lag_variances=1 / (lag_numbers**2 * np.tile(scales, lags)),
        fixed_variances=np.append(_INTERCEPT_VARIANCE, exogenous_variances),
        dummy_y=dummy_y,
        dummy_x=np.hstack([dummy_ones, np.tile(dummy_y, lags), dummy_exogenous]),
    )
