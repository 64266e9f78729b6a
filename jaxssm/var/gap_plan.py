"""Lists the unknown values of a VAR's data, on the host, for `gaps.py` to draw.

The complete data are a base, which agrees with all that is observed, plus a sum of unknown
multiples of short patterns. A plain gap's pattern is its one cell.

A quarterly series is unknown in every month, and each of its values is a weighted sum of months.
One of those months, the pivot, belongs to no other quarter, and is determined by the rest. So each
other month's pattern also moves its quarters' pivots, by just enough to keep their sums. The sums
then hold exactly, and the precision of the unknowns is still banded.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxssm.aliases import AnyArray, ArrayT
from jaxssm.programs.lengths import pad_to_length
from jaxssm.programs.trees import array_namespace

# For each quarterly series, by its column's position: the weights of its months, the last first.
Aggregation: TypeAlias = Mapping[int, np.ndarray]

# A gap in the first `lags` rows has no equation. Its prior is normal about the base. Its
# standard deviation is this many times the typical change among the series' first few values.
_PRESAMPLE_SPREAD = 2.0
_NUM_FIRST_CHANGES = 6


class GapPlan(NamedTuple):
    """The unknowns of some data, in order of time, and in blocks of the band.

    Attributes:
        base: complete data, (T, n).
        series, first_period: where each unknown's pattern lies, (blocks, block size).
        patterns: its values in that series from that period on, (blocks, block size, length). The
            unknowns that only fill the last block have zeros.
        presample_sds: of the prior of each series' gaps in the first `lags` rows, (n,).
        depth: the number of blocks in a column of the band, on the diagonal and below it.
    """

    base: AnyArray
    series: AnyArray
    first_period: AnyArray
    patterns: AnyArray
    presample_sds: AnyArray
    depth: int


def mark_unknown(y: np.ndarray, aggregation: Aggregation) -> np.ndarray:
    """Returns a mask (T, n) of the cells that the data do not give: the gaps, and every month of a
    quarterly series."""
    is_unknown = np.isnan(y)
    is_unknown[:, list(aggregation)] = True
    return is_unknown


def drop_early_aggregates(y: np.ndarray, lags: int, aggregation: Aggregation) -> np.ndarray:
    """Returns y without the quarters that end in the first `lags` rows, or begin before the first
    row. The model has no density for those."""
    y = y.copy()
    for column, weights in aggregation.items():
        y[: max(lags, len(weights) - 1), column] = np.nan
    return y


def aggregate_months(months: ArrayT, aggregation: Aggregation) -> ArrayT:
    """Returns complete data (…, T, n) in which each quarterly series has, in every row, the value
    of the quarter that would end there. Rows before the first count as zero."""
    xp = array_namespace(months)
    periods, n = months.shape[-2:]
    span = max(map(len, aggregation.values()), default=1)
    weights = np.eye(span, 1) * np.ones(n)
    for column, column_weights in aggregation.items():
        weights = xp.where(np.arange(n) == column, _pad_weights(column_weights, span), weights)
    padded = xp.pad(months, [(0, 0)] * (months.ndim - 2) + [(span - 1, 0), (0, 0)])
    total = weights[0] * months
    for lag in range(1, span):
        total = total + weights[lag] * padded[..., span - 1 - lag : span - 1 - lag + periods, :]
    return total


def _pad_weights(weights: AnyArray, span: int) -> AnyArray:
    """Returns the weights as a column, (span, 1), with zeros after them."""
    return array_namespace(weights).pad(weights, (0, span - len(weights)))[:, None]


def _pivot_lag(weights: np.ndarray) -> int:
    """Returns how many months before a quarter's last one its pivot lies."""
    return min(2, len(weights) - 1)


def interpolate_gaps(y: np.ndarray, lags: int, aggregation: Aggregation) -> np.ndarray:
    """Returns complete data, (T, n), that agree with y. Gaps lie on straight lines between their
    neighbours, and a quarter's pivot makes up its sum."""
    periods = np.arange(len(y))
    modelled_y = drop_early_aggregates(y, lags, aggregation)
    base = np.empty_like(y)
    for column, values in enumerate(y.T):
        weights = aggregation.get(column, np.ones(1))
        observed = np.flatnonzero(~np.isnan(values))
        centres = observed - (len(weights) - 1) / 2
        base[:, column] = np.interp(periods, centres, values[observed] / weights.sum())
        if column in aggregation:
            quarter_ends = np.flatnonzero(~np.isnan(modelled_y[:, column]))
            sums = np.convolve(base[:, column], weights)[quarter_ends]
            pivot_lag = _pivot_lag(weights)
            shortfalls = values[quarter_ends] - sums
            base[quarter_ends - pivot_lag, column] += shortfalls / weights[pivot_lag]
    return base


def presample_sds(y: np.ndarray) -> np.ndarray:
    """Returns the standard deviation of the prior of each series' gaps in the first rows, (n,)."""
    sds = []
    for values in y.T:
        observed = values[~np.isnan(values)]
        changes = np.abs(np.diff(observed))
        first_changes = changes[:_NUM_FIRST_CHANGES]
        # In the window of a forecast a series may never change, but then it has no such gaps.
        sds.append(first_changes.mean() if first_changes.any() else changes.max(initial=0) or 1.0)
    return _PRESAMPLE_SPREAD * np.array(sds)


def _list_patterns(values: np.ndarray, weights: np.ndarray | None) -> list[dict[int, float]]:
    """Returns the patterns of one series' unknowns, each as its value by period."""
    if weights is None:
        return [{period: 1.0} for period in np.flatnonzero(np.isnan(values)).tolist()]
    patterns = {period: {period: 1.0} for period in range(len(values))}
    pivot_lag = _pivot_lag(weights)
    for quarter_end in np.flatnonzero(~np.isnan(values)).tolist():
        pivot = quarter_end - pivot_lag
        del patterns[pivot]
        for lag, weight in enumerate(weights):
            if lag != pivot_lag:
                patterns[quarter_end - lag][pivot] = -weight / weights[pivot_lag]
    return list(patterns.values())


def plan_gaps(
    y: np.ndarray, lags: int, aggregation: Aggregation | None = None, length: int | None = None
) -> GapPlan:
    """Returns the plan of the unknowns in y, (T, n), which has NaN in its gaps.

    Args:
        length: the number of rows to which the base is padded, with copies of its last.
    """
    aggregation = aggregation or {}
    modelled_y = drop_early_aggregates(y, lags, aggregation)
    unknowns = [
        (min(pattern), column, pattern)
        for column, values in enumerate(modelled_y.T)
        for pattern in _list_patterns(values, aggregation.get(column))
    ]
    unknowns.sort(key=lambda unknown: unknown[:2])
    pattern_length = max((max(pattern) - first + 1 for first, _, pattern in unknowns), default=1)
    first_periods = np.array([first for first, _, _ in unknowns], int)

    # Two unknowns are linked if both enter the equations of some period.
    ends_of_links = np.searchsorted(first_periods, first_periods + lags + pattern_length)
    bandwidth = int(np.max(ends_of_links - np.arange(len(unknowns)), initial=1))
    block_size = 4 * math.ceil(bandwidth / 8)
    num_blocks = max(1, math.ceil(len(unknowns) / block_size))
    depth = min(num_blocks, 1 + math.ceil((bandwidth - 1) / block_size))

    series, first_period = np.zeros((2, num_blocks * block_size), np.int32)
    patterns = np.zeros((num_blocks * block_size, pattern_length))
    for index, (first, column, pattern) in enumerate(unknowns):
        series[index] = column
        first_period[index] = first
        for period, weight in pattern.items():
            patterns[index, period - first] = weight
    return GapPlan(
        base=pad_to_length(interpolate_gaps(y, lags, aggregation), length or len(y)),
        series=series.reshape(num_blocks, block_size),
        first_period=first_period.reshape(num_blocks, block_size),
        patterns=patterns.reshape(num_blocks, block_size, pattern_length),
        presample_sds=presample_sds(y),
        depth=depth,
    )


def find_last_anchor(y: np.ndarray, lags: int, aggregation: Aggregation) -> int:
    """Returns the first row of the last `lags` rows in a row that have no unknowns, or zero if
    there are none. Given those rows, what follows them is independent of all earlier ones."""
    is_complete = ~mark_unknown(y, aggregation).any(axis=1)
    windows = np.lib.stride_tricks.sliding_window_view(is_complete, lags)
    anchors = np.flatnonzero(windows.all(axis=1))
    return int(anchors[-1]) if len(anchors) else 0
