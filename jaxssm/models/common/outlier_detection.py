"""Finds the few values that would dominate a Gaussian fit, from the data alone.

A fit that such values have distorted can hide them. So each series is judged by a rough, robust
model: its regressors, a fixed seasonal pattern and an AR(1), with a scale from the smallest errors.

Arrays here are (series, T), with NaN in the gaps. Read `find_extremes` first.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxssm.models.common.blind_spots import whole_seasonal_periods

# An error is extreme beyond this many robust standard deviations.
EXTREME = 6.0

# The extreme errors dominate a series if they make this share of its squared errors.
_MIN_SHARE = 1 / 3
# A series with fewer values is not judged.
_MIN_VALUES = 20
# Below this kurtosis of a series' changes, no few errors can have `_MIN_SHARE`.
_MIN_KURTOSIS = 4.5
# A series is back within so many standard deviations of where it was before its extreme values.
_BACK_TO_NORMAL = 3.0
# The most values in a spell of outliers, and in one at either end of a series. A longer spell is a
# shift in level.
_LONGEST_SPELL = 24
_LONGEST_SPELL_AT_AN_END = 3
# The robust scale keeps this share of the smallest squares, which for a standard normal have this
# mean.
_KEPT_SHARE = 0.9
_KEPT_VARIANCE = 0.623


def robust_sd(errors: np.ndarray) -> np.ndarray:
    """Returns the standard deviation along the last axis, from a trimmed mean of the squares. NaN
    is left out."""
    squares = np.sort(errors**2, axis=-1)
    num_kept = (_KEPT_SHARE * np.sum(~np.isnan(squares), axis=-1, keepdims=True)).astype(int)
    total = np.sum(squares, axis=-1, where=np.arange(errors.shape[-1]) < num_kept)
    return np.sqrt(total / np.maximum(num_kept[..., 0], 1) / _KEPT_VARIANCE)


def _median(values: np.ndarray) -> np.ndarray:
    """Returns the median along the last axis, which is kept with length one. NaN is left out, and
    the median is zero where all are NaN."""
    ordered = np.sort(values)
    count = np.sum(~np.isnan(values), axis=-1, keepdims=True)
    low = np.take_along_axis(ordered, (count - 1) // 2, -1)
    high = np.take_along_axis(ordered, count // 2, -1)
    return np.nan_to_num((low + high) / 2)


def _previous_observed(y: np.ndarray) -> np.ndarray:
    """Returns, for each period, the last period before it that has a value, or else period 0."""
    periods = np.where(np.isnan(y), 0, np.arange(y.shape[1]))
    return np.pad(np.maximum.accumulate(periods, axis=1)[:, :-1], ((0, 0), (1, 0)))


def _changes_over_gaps(y: np.ndarray) -> np.ndarray:
    """Returns each value less the value before it, however long the gap between them."""
    changes = y - np.take_along_axis(y, _previous_observed(y), axis=1)
    changes[:, 0] = np.nan
    return changes


def _difference(array: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    """Differences an array along its second axis, once at each of the lags."""
    for lag in lags:
        array = array[:, lag:] - array[:, :-lag]
    return array


def _remove_regression(y: np.ndarray, x: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    """Returns y − x b, for x (series, T, k). b is from least squares on the differences of both."""
    changes = _difference(y, lags)
    design = np.where(np.isnan(changes)[..., None], 0, np.nan_to_num(_difference(x, lags)))
    norms = np.linalg.norm(design, axis=1, keepdims=True)
    # An infinite norm drops a regressor whose differences are only rounding errors.
    largest = np.fmax.reduce(np.abs(x), 1, keepdims=True)
    norms = np.where(norms > 1e-9 * largest, norms, np.inf)
    design /= norms
    inverse_gram = np.linalg.pinv(design.mT @ design, 1e-10, hermitian=True)
    coefficients = inverse_gram @ (design.mT @ np.nan_to_num(changes)[..., None]) / norms.mT
    return y - (np.nan_to_num(x) @ coefficients)[..., 0]


def _remove_seasonal(y: np.ndarray, period: int) -> np.ndarray:
    """Returns y less a fixed seasonal pattern, which adds up each season's median change."""
    padding = (0, 0), (0, -y.shape[1] % period)
    changes = np.pad(_changes_over_gaps(y), padding, constant_values=np.nan)
    steps = _median(changes.reshape(len(y), -1, period).mT)[..., 0]
    pattern = np.cumsum(steps - steps.mean(axis=1, keepdims=True), axis=1)
    return y - pattern[:, np.arange(y.shape[1]) % period]


def _may_have_extremes(y: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    """Returns a mask of the series whose differences have heavy tails, or miss some values. It is a
    cheap first look, which most series of a large batch do not pass."""
    changes = _difference(y, lags)
    is_observed = ~np.isnan(changes)
    changes[~is_observed] = 0
    counts = np.count_nonzero(is_observed, axis=1)
    changes -= (changes.sum(axis=1) / counts)[:, None] * is_observed
    squares = changes * changes
    kurtosis = counts * np.vecdot(squares, squares) / squares.sum(axis=1) ** 2
    # A seasonal difference spreads an extreme value over more changes, which lowers the kurtosis.
    min_kurtosis = _MIN_KURTOSIS - 0.5 if len(lags) > 1 else _MIN_KURTOSIS
    # The differences do not see a value that stands beside a gap.
    is_sparse = counts + sum(lags) < np.count_nonzero(~np.isnan(y), axis=1)
    return (kurtosis > min_kurtosis) | is_sparse


class RobustAR(NamedTuple):
    """For each of some series, the model x[t] = drift + persistence x[t − spacing] + sd e[t].

    Attributes:
        values: x, which is the data less the regression, the seasonal and the median, (series, T).
        spacing: the usual number of periods between two values. Like the other fields it is
            (series, 1).
    """

    values: np.ndarray
    spacing: np.ndarray
    persistence: np.ndarray
    drift: np.ndarray
    sd: np.ndarray

    @classmethod
    def fit(cls, y: np.ndarray) -> "RobustAR":
        """Fits the models by medians and robust scales. The persistence ρ follows from
        var(changes) = 2 (1 − ρ) var(values)."""
        values = y - _median(y)
        changes = _changes_over_gaps(y)
        sd_ratio = robust_sd(changes - _median(changes)) / robust_sd(values)
        persistence = np.clip(np.nan_to_num(1 - sd_ratio**2 / 2), 0, 0.9999)[:, None]
        # Adding 0 * changes puts NaN where there is no change.
        distances = np.arange(y.shape[1]) - _previous_observed(y) + 0 * changes
        spacing = np.maximum(1, _median(distances))
        model = cls(values, spacing, persistence, drift=0 * spacing, sd=1 + 0 * spacing)
        model = model._replace(drift=_median(model.one_step_errors()))
        return model._replace(sd=robust_sd(model.one_step_errors())[:, None])

    def select(self, series: slice | np.ndarray) -> "RobustAR":
        """Returns the models of some of the series."""
        return RobustAR(*(field[series] for field in self))

    def forecast_errors(self, periods: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Returns the standardised errors of some periods, (series, k), each forecast from the
        value at an earlier origin."""
        actual = np.take_along_axis(self.values, periods, axis=1)
        at_origin = np.take_along_axis(self.values, origins, axis=1)
        decay = self.persistence ** ((periods - origins) / self.spacing)
        expected = decay * at_origin + self.drift * (1 - decay) / (1 - self.persistence)
        return (actual - expected) / (self.sd * np.sqrt((1 - decay**2) / (1 - self.persistence**2)))

    def one_step_errors(self) -> np.ndarray:
        """Returns the standardised error of each value, forecast from the one before. The first
        value is compared with the median."""
        periods = np.broadcast_to(np.arange(self.values.shape[1]), self.values.shape)
        errors = self.forecast_errors(periods, _previous_observed(self.values))
        series = np.arange(len(errors))
        first_period = np.argmax(~np.isnan(self.values), axis=1)
        errors[series, first_period] = self.values[series, first_period] / robust_sd(self.values)
        return errors

    def classify_extremes(self, series: int) -> tuple[list[int], list[int]]:
        """Sorts one series' extreme errors into spells of outliers and shifts in level.

        Returns:
            The periods from each extreme value until the series is back; and the periods from
            which it does not come back.
        """
        model = self.select(slice(series, series + 1))
        observed = np.flatnonzero(~np.isnan(model.values[0]))
        is_extreme = np.abs(model.one_step_errors()[0, observed]) > EXTREME
        longest_spell = min(_LONGEST_SPELL, len(observed) // 8)
        outliers: list[int] = []
        shifts: list[int] = []
        # `k` and `back_at` count the observed values. The jump back is extreme too, and is skipped.
        back_at = -1
        for k in np.flatnonzero(is_extreme).tolist():
            if k <= back_at:
                continue
            later_periods = observed[None, k + 1 : k + 1 + longest_spell]
            later_errors = model.forecast_errors(later_periods, observed[None, [k - 1]])[0]
            is_back = np.abs(later_errors) < _BACK_TO_NORMAL
            if k == 0 or is_back.any():
                back_at = 1 if k == 0 else k + 1 + int(np.argmax(is_back))
                outliers += observed[k:back_at].tolist()
            elif len(observed) - k <= _LONGEST_SPELL_AT_AN_END:
                return outliers + observed[k:].tolist(), shifts
            elif k <= _LONGEST_SPELL_AT_AN_END:
                outliers += observed[:k].tolist()
            else:
                shifts.append(int(observed[k]))
        return outliers, shifts


class Extremes(NamedTuple):
    """The series that a few values dominate.

    Attributes:
        series: their positions among all the series.
        shares: the share of each one's squared errors that its extreme errors make.
        robust_models: the models that judged them, in the same order.
    """

    series: np.ndarray
    shares: np.ndarray
    robust_models: RobustAR

    def mark_outliers_and_shifts(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Returns masks (series, T) of the outliers, and of the first value after each shift."""
        is_outlying, is_shift = np.zeros((2, *shape), bool)
        with np.errstate(all="ignore"):
            for row, series in enumerate(self.series):
                outliers, shifts = self.robust_models.classify_extremes(row)
                is_outlying[series, outliers] = True
                is_shift[series, shifts] = True
        return is_outlying, is_shift


@np.errstate(all="ignore")
def find_extremes(
    y: np.ndarray, x: np.ndarray | None, seasonal_periods: Sequence[float]
) -> Extremes | None:
    """Returns the series that a few extreme values dominate, or None if there are none.

    Args:
        y: the data, (series, T).
        x: their regressors, (series, T, k).
        seasonal_periods: those that are whole numbers, and come round three times, are removed.
    """
    if y.shape[1] < _MIN_VALUES:
        return None
    periods = whole_seasonal_periods(seasonal_periods, y.shape[1] // 3 + 1)
    lags = [1, *periods[-1:]]
    if x is not None:
        y = _remove_regression(y, x, lags)
    suspects = np.flatnonzero(_may_have_extremes(y, lags))
    if not len(suspects):
        return None
    y = y[suspects]
    for period in periods:
        y = _remove_seasonal(y, period)

    models = RobustAR.fit(y)
    squares = models.one_step_errors() ** 2
    counts = np.count_nonzero(~np.isnan(y), axis=1)
    is_extreme = squares > EXTREME**2
    shares = np.sum(squares, axis=1, where=is_extreme) / np.nansum(squares, axis=1)
    has_few_extremes = is_extreme.sum(axis=1) <= np.maximum(4, counts / 20)
    is_noisy = models.sd[:, 0] > 1e-10 * np.fmax.reduce(np.abs(y), axis=1)
    is_dominated = (shares >= _MIN_SHARE) & has_few_extremes & (counts >= _MIN_VALUES) & is_noisy
    if not is_dominated.any():
        return None
    return Extremes(suspects[is_dominated], shares[is_dominated], models.select(is_dominated))
