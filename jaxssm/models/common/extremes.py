"""Finds the few values that would dominate a Gaussian fit, from the data alone.

A fit that such values have distorted can hide them. So each series is judged by a rough, robust
model: its regressors, a fixed seasonal pattern and an AR(1), with a scale from the smallest errors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxssm.models.common.blind_spots import whole_periods

EXTREME = 6.0  # robust standard deviations

_LEAST_SHARE = 1 / 3  # of the squared errors, that the extreme ones must make
_LEAST_VALUES = 20
_LEAST_KURTOSIS = 4.5  # of the changes, below which no errors can have that share
_BACK_TO_NORMAL = 3.0  # standard deviations from where a series was before its extreme values
_LONGEST_SPELL, _LONGEST_AT_AN_END = 24, 3  # of values. A longer one is a shift in level.
_KEPT_SHARE, _KEPT_VARIANCE = 0.9, 0.623  # of a standard normal's smallest squares


def robust_sd(errors: np.ndarray) -> np.ndarray:
    """Along the last axis, which may have NaN."""
    squares = np.sort(errors**2, axis=-1)
    kept = (_KEPT_SHARE * np.sum(~np.isnan(squares), axis=-1, keepdims=True)).astype(int)
    total = np.sum(squares, axis=-1, where=np.arange(errors.shape[-1]) < kept)
    return np.sqrt(total / np.maximum(kept[..., 0], 1) / _KEPT_VARIANCE)


def _median(values: np.ndarray) -> np.ndarray:
    """Along the last axis, whose length it keeps as one. It is zero where all are NaN."""
    ordered, count = np.sort(values), np.sum(~np.isnan(values), axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, k, -1) for k in ((count - 1) // 2, count // 2))
    return np.nan_to_num((low + high) / 2)


def _previous(y: np.ndarray) -> np.ndarray:
    """For each period of (series, T), the last before it that has a value, or else the first."""
    periods = np.where(np.isnan(y), 0, np.arange(y.shape[1]))
    return np.pad(np.maximum.accumulate(periods, axis=1)[:, :-1], ((0, 0), (1, 0)))


def _changes(y: np.ndarray) -> np.ndarray:
    """From the value before, over any gap."""
    changes = y - np.take_along_axis(y, _previous(y), axis=1)
    changes[:, 0] = np.nan
    return changes


def _differences(columns: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    for lag in lags:
        columns = columns[:, lag:] - columns[:, :-lag]
    return columns


def _less_regression(y: np.ndarray, x: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    changes = _differences(y, lags)
    design = np.where(np.isnan(changes)[..., None], 0, np.nan_to_num(_differences(x, lags)))
    lengths = np.linalg.norm(design, axis=1, keepdims=True)
    lengths = np.where(
        lengths > 1e-9 * np.fmax.reduce(np.abs(x), 1, keepdims=True), lengths, np.inf
    )
    design /= lengths
    inverse = np.linalg.pinv(design.mT @ design, 1e-10, hermitian=True)
    coefficients = inverse @ (design.mT @ np.nan_to_num(changes)[..., None]) / lengths.mT
    return y - (np.nan_to_num(x) @ coefficients)[..., 0]


def _less_seasonal(y: np.ndarray, period: int) -> np.ndarray:
    changes = np.pad(_changes(y), ((0, 0), (0, -y.shape[1] % period)), constant_values=np.nan)
    steps = _median(changes.reshape(len(y), -1, period).mT)[..., 0]
    pattern = np.cumsum(steps - steps.mean(axis=1, keepdims=True), axis=1)
    return y - pattern[:, np.arange(y.shape[1]) % period]


def _has_heavy_tails(y: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    """A cheap first look, which most series of a large batch do not pass."""
    changes = _differences(y, lags)
    is_seen = ~np.isnan(changes)
    changes[~is_seen], counts = 0, np.count_nonzero(is_seen, axis=1)
    changes -= (changes.sum(axis=1) / counts)[:, None] * is_seen
    squares = changes * changes
    kurtosis = counts * np.vecdot(squares, squares) / squares.sum(axis=1) ** 2
    # The differences do not see a value that stands beside a gap.
    is_sparse = counts + sum(lags) < np.count_nonzero(~np.isnan(y), axis=1)
    return (kurtosis > _LEAST_KURTOSIS - 0.5 * (len(lags) > 1)) | is_sparse


class Rough(NamedTuple):
    """The rough models of some series, with a row for each.

    Attributes:
        values: less the regression, the seasonal and the median.
        spacing: the usual number of periods between two values.
    """

    values: np.ndarray
    spacing: np.ndarray
    persistence: np.ndarray
    drift: np.ndarray
    sd: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray) -> "Rough":
        values, changes, previous = y - _median(y), _changes(y), _previous(y)
        ratio = robust_sd(changes - _median(changes)) / robust_sd(values)
        persistence = np.clip(np.nan_to_num(1 - ratio**2 / 2), 0, 0.9999)[:, None]
        spacing = np.maximum(1, _median(np.arange(y.shape[1]) - previous + 0 * changes))
        rough = cls(values, spacing, persistence, 0 * spacing, 1 + 0 * spacing)
        rough = rough._replace(drift=_median(rough.errors()))
        return rough._replace(sd=robust_sd(rough.errors())[:, None])

    def surprises(self, periods: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """The standardised errors of some periods, (series, k), as seen from earlier ones."""
        now, before = (np.take_along_axis(self.values, x, axis=1) for x in (periods, origins))
        kept = self.persistence ** ((periods - origins) / self.spacing)
        expected = kept * before + self.drift * (1 - kept) / (1 - self.persistence)
        return (now - expected) / (self.sd * np.sqrt((1 - kept**2) / (1 - self.persistence**2)))

    def errors(self) -> np.ndarray:
        """Of each value, from the one before. The first value's is from the median."""
        periods = np.broadcast_to(np.arange(self.values.shape[1]), self.values.shape)
        errors = self.surprises(periods, _previous(self.values))
        first, series = np.argmax(~np.isnan(self.values), axis=1), np.arange(len(errors))
        errors[series, first] = self.values[series, first] / robust_sd(self.values)
        return errors

    def spells(self, series: int) -> tuple[list[int], list[int]]:
        """The periods from each extreme value until the series is back; and those from which it
        does not come back."""
        one = Rough(*(rows[series : series + 1] for rows in self))
        seen, resumed = np.flatnonzero(~np.isnan(one.values[0])), -1
        outlying, shifts = list[int](), list[int]()
        for k in np.flatnonzero(np.abs(one.errors()[0, seen]) > EXTREME).tolist():
            if k <= resumed:
                continue
            later = seen[None, k + 1 : k + 1 + min(_LONGEST_SPELL, len(seen) // 8)]
            is_back = np.abs(one.surprises(later, seen[None, [k - 1]])[0]) < _BACK_TO_NORMAL
            if k == 0 or is_back.any():
                resumed = k + 1 + (int(np.argmax(is_back)) if k else 0)
                outlying += seen[k:resumed].tolist()
            elif len(seen) - k <= _LONGEST_AT_AN_END:
                return outlying + seen[k:].tolist(), shifts
            elif k <= _LONGEST_AT_AN_END:
                outlying += seen[:k].tolist()
            else:
                shifts.append(int(seen[k]))
        return outlying, shifts


class Extremes(NamedTuple):
    """In the series that a few values dominate.

    Attributes:
        series: their places among all.
        shares: of each one's squared errors, that its extreme ones make.
    """

    series: np.ndarray
    shares: np.ndarray
    rough: Rough

    def cells(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Masks (series, T) of the outlying values, and of the first values after a shift."""
        is_outlying, is_shift = np.zeros((2, *shape), bool)
        with np.errstate(all="ignore"):
            for place, series in enumerate(self.series):
                outlying, shifts = self.rough.spells(place)
                is_outlying[series, outlying], is_shift[series, shifts] = True, True
        return is_outlying, is_shift


@np.errstate(all="ignore")
def find(y: np.ndarray, x: np.ndarray | None, seasonal_periods: Sequence[float]) -> Extremes | None:
    """For data (series, T) and their regressors (series, T, k)."""
    if y.shape[1] < _LEAST_VALUES:
        return None
    periods = whole_periods(seasonal_periods, y.shape[1] // 3 + 1)
    lags = [1, *periods[-1:]]
    y = y if x is None else _less_regression(y, x, lags)
    if not len(series := np.flatnonzero(_has_heavy_tails(y, lags))):
        return None
    y = y[series]
    for period in periods:
        y = _less_seasonal(y, period)
    rough = Rough.of(y)
    squares, counts = rough.errors() ** 2, np.count_nonzero(~np.isnan(y), axis=1)
    is_extreme = squares > EXTREME**2
    shares = np.sum(squares, axis=1, where=is_extreme) / np.nansum(squares, axis=1)
    is_few = (is_extreme.sum(axis=1) <= np.maximum(4, counts / 20)) & (counts >= _LEAST_VALUES)
    is_noisy = rough.sd[:, 0] > 1e-10 * np.fmax.reduce(np.abs(y), axis=1)
    if not (is_dominated := (shares >= _LEAST_SHARE) & is_few & is_noisy).any():
        return None
    rough = Rough(*(rows[is_dominated] for rows in rough))
    return Extremes(series[is_dominated], shares[is_dominated], rough)
