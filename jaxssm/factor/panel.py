"""The data of a factor model, and what their pattern of gaps implies.

Quasi-differencing needs each series unbroken. So a series spans the periods from its first value to
its last, and each value missing in between is an unknown beside the factors, held in a "slot" of
its period. With correlated noise every missing value has a slot. With white, independent noise none
has. Slots cost the cube of their number, so where many series have short gaps, those are bridged
instead (`bridges.py`).

A quarterly aggregate is a monthly series whose values all have slots, but for one in each quarter,
the "pivot". That is the middle term of the quarter's sum. It is in no other sum, so it follows from
the aggregate and the other months.

A panel may begin with periods of padding that no series spans, so that many lengths share a
program. The factors are stationary, so those periods change nothing.
"""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array

from jaxssm.factor.bridges import Bridges, find_short_gaps, make_bridges
from jaxssm.linalg.banded_scans import shift_first_axis
from jaxssm.linalg.small import matmul
from jaxssm.programs.lengths import shared_length
from jaxssm.programs.trees import to_device

_MAX_PATTERNS = 64  # With more, every period counts as a pattern by itself.


class FactorPanel(eqx.Module):
    """The data and their gaps, as the arrays that a program takes.

    G series have slots, and a period has at most S of them. Two periods have the same "pattern" if
    their `usable_lags` agree, and so do those of the k periods after them. The noise then has the
    same precision in both, so it is worked out once for each of the J patterns.
    """

    y: Array  # (T, N), less `centre`, and zero in the gaps
    centre: Array  # (N,)
    x: Array  # (T, N, K), the regressors
    # (T, N), how many lags a value is differenced by: up to k, or k + 1 outside the series' span.
    usable_lags: Array
    slot_series: Array  # (G, N), one-hot: the series that have slots
    slot_index: Array  # (T, G), each value's slot, or S if it has none
    # (T, G), one where a value follows from an aggregate. It is also one where a monthly series is
    # observed, to no effect, since such a series' `pivot_weights` are zero.
    is_pivot: Array
    pivot_weights: Array  # (2 h + 1, G): the aggregate's weights, divided by that of the pivot
    aggregation_weights: Array  # (1 or more, N): for each series, from its last period back
    log_jacobian: Array  # of the pivots with respect to the aggregates
    is_unused_slot: Array  # (T, S), whether a slot holds no value
    patterns: Array | None  # (T, J), one-hot; None if each period is a pattern by itself
    pattern_lags: Array  # (J, k + 1, N, k + 1): `usable_lags` in k + 1 periods, one-hot
    counts: Array  # (N, k + 1), how many values have each number of usable lags
    first_period: Array  # the first after the padding
    bridges: Bridges | None
    intercept: bool = eqx.field(static=True)

    @property
    def lags(self) -> int:
        """The order k of the idiosyncratic terms."""
        return self.counts.shape[1] - 1

    @property
    def reach(self) -> int:
        """The greatest distance, in periods, between values that a series' own density links."""
        return self.lags if self.bridges is None else len(self.bridges.periods) - 1

    @property
    def is_in_span(self) -> Array:
        """Whether a period is within a series' span, (T, N)."""
        return self.usable_lags <= self.lags

    @property
    def has_begun(self) -> Array:
        """Whether a period comes after the padding, (T,)."""
        return jnp.arange(len(self.y)) >= self.first_period

    def expand_patterns(self, by_pattern: Array) -> Array:
        """Returns an array (T, …) over the periods, from an array (J, …) over the patterns."""
        if self.patterns is None:
            return by_pattern
        by_period = matmul(self.patterns, by_pattern.reshape(len(by_pattern), -1))
        return by_period.reshape(-1, *by_pattern.shape[1:])


def gather_slots(panel: FactorPanel, slots: Array) -> Array:
    """Returns what the slots (T, S) add to the values of the series that have any, (T, G).

    A pivot moves against the other months of its quarter, so that their aggregate stays the same.
    """
    with_zero_slot = jnp.pad(slots, ((0, 0), (0, 1)))
    gap_values = jnp.take_along_axis(with_zero_slot, panel.slot_index, 1, mode="promise_in_bounds")
    middle = len(panel.pivot_weights) // 2
    if not middle:
        return gap_values
    other_months = sum(
        weight * shift_first_axis(gap_values, month - middle)
        for month, weight in enumerate(panel.pivot_weights)
        if month != middle
    )
    return gap_values - panel.is_pivot * other_months


def slots_to_series(panel: FactorPanel, slots: Array) -> Array:
    """Returns what the slots (T, S) add to the values of all the series, (T, N)."""
    return matmul(gather_slots(panel, slots), panel.slot_series)


class _MonthlyData(NamedTuple):
    """The data with each aggregate moved to its pivot, and divided by the weight there."""

    y: np.ndarray  # (T, N), with earlier periods added for the first aggregate's months
    is_covered: np.ndarray  # (T, N), whether a period enters an observed value
    aggregation_weights: np.ndarray  # as in `FactorPanel`
    pivot_weights: np.ndarray  # as in `FactorPanel`, but for all N series
    middle_weights: np.ndarray  # (N,), the weight of a pivot in its aggregate


def _move_aggregates_to_pivots(y: np.ndarray, aggregates: Mapping[int, np.ndarray]) -> _MonthlyData:
    num_series = y.shape[1]
    length = max(map(len, aggregates.values()), default=1)
    y = np.pad(y, ((length - 1, 0), (0, 0)), constant_values=np.nan)
    is_covered = ~np.isnan(y)
    aggregation_weights = np.eye(length, 1) * np.ones(num_series)
    pivot_weights = np.zeros((length, num_series))
    middle_weights = np.ones(num_series)
    for series, weights in aggregates.items():
        middle = len(weights) // 2
        centred_rows = slice(length // 2 - middle, length // 2 + middle + 1)
        aggregation_weights[: len(weights), series] = weights
        middle_weights[series] = weights[middle]
        pivot_weights[centred_rows, series] = weights / weights[middle]
        is_observed_later = [np.roll(is_covered[:, series], -lag) for lag in range(len(weights))]
        is_covered[:, series] = np.any(is_observed_later, axis=0)
        y[:, series] = np.roll(y[:, series], -middle) / weights[middle]
    return _MonthlyData(y, is_covered, aggregation_weights, pivot_weights, middle_weights)


def _find_patterns(
    usable_lags: np.ndarray, lags: int, has_bridges: bool, pad: bool
) -> tuple[np.ndarray | None, np.ndarray]:
    """Returns each period's pattern, one-hot (T, J), and each pattern's lags, (J, k + 1, N).

    If the periods are not worth grouping, the first is None and J is T.
    """
    num_periods = len(usable_lags)
    extended_lags = np.pad(usable_lags, ((0, lags), (0, 0)), constant_values=lags + 1)
    windows = np.stack([extended_lags[j : j + num_periods] for j in range(lags + 1)], axis=1)
    numbering: dict[bytes, int] = {}
    labels = np.array(
        [numbering.setdefault(window.tobytes(), len(numbering)) for window in windows]
    )
    num_patterns = len(numbering)
    if num_patterns > _MAX_PATTERNS or has_bridges:
        return None, windows

    if pad and num_patterns >= 4:
        # Rounded up to 4, 6, 8, 12, 16 and so on, so that similar panels share a program.
        num_patterns = shared_length(32 * num_patterns, steps=2) // 32
    _, first_periods = np.unique(labels, return_index=True)
    spare_patterns = ((0, num_patterns - len(first_periods)), (0, 0), (0, 0))
    pattern_lags = np.pad(windows[first_periods], spare_patterns, constant_values=lags + 1)
    return np.eye(num_patterns)[labels], pattern_lags


def make_panel(
    y: np.ndarray,
    x: np.ndarray | None,
    lags: int,
    intercept: bool,
    has_correlated_noise: bool,
    pad: bool = False,
    aggregates: Mapping[int, np.ndarray] | None = None,
    centre: np.ndarray | None = None,
) -> FactorPanel:
    """Returns the `FactorPanel` of some data.

    Args:
        y: (T, N), with NaN in the gaps.
        x: the regressors, (T, N, K).
        lags: the order k of the idiosyncratic terms.
        intercept: whether each series has a diffuse intercept.
        has_correlated_noise: whether H is a full matrix.
        pad: whether to round the sizes up, so that similar panels share a program.
        aggregates: by the position of each quarterly series, its weights. They must be symmetric
            and of odd length.
        centre: (N,), the means of the series, if they are known.
    """
    is_empty = np.isnan(y).all(axis=0)
    if is_empty.any():
        raise ValueError(
            f"Series {np.flatnonzero(is_empty)[0]} has no value: its column (counted from 0) is "
            "all NaN. Drop it from the data."
        )
    aggregates = aggregates or {}
    monthly = _move_aggregates_to_pivots(y, aggregates)
    weight_sums = monthly.aggregation_weights.sum(axis=0)
    if centre is None:
        centre = np.nanmean(y, axis=0) / weight_sums * intercept  # zero without an intercept
    centred_y = monthly.y - centre * weight_sums / monthly.middle_weights
    num_periods, num_series = centred_y.shape

    is_observed = ~np.isnan(centred_y)
    is_in_span = monthly.is_covered | has_correlated_noise
    if lags:
        has_started = np.cumsum(is_in_span, axis=0) > 0
        has_not_ended = np.cumsum(is_in_span[::-1], axis=0)[::-1] > 0
        is_in_span = has_started & has_not_ended
    num_earlier_values = np.cumsum(is_in_span, axis=0) - 1
    usable_lags = np.where(is_in_span, np.minimum(num_earlier_values, lags), lags + 1)

    is_gap = is_in_span & ~is_observed
    is_monthly = ~np.isin(range(num_series), list(aggregates))
    can_be_bridged = is_monthly & (not has_correlated_noise)
    is_bridged = find_short_gaps(is_gap & can_be_bridged, lags)
    has_slots = (is_gap & ~is_bridged).any(axis=0)
    needs_slot = (is_gap & ~is_bridged)[:, has_slots]
    slots_in_use = needs_slot.sum(axis=1)
    num_slots = slots_in_use.max()
    slot_index = np.where(needs_slot, np.cumsum(needs_slot, axis=1) - 1, num_slots)

    padding = 0
    if pad and not has_correlated_noise:
        padding = shared_length(num_periods, steps=16 if num_periods > 256 else 8) - num_periods

    def pad_start(array: np.ndarray, fill: float, dtype: npt.DTypeLike = float) -> Array:
        margins = [(padding, 0)] + [(0, 0)] * (array.ndim - 1)
        return to_device(np.pad(array, margins, constant_values=fill).astype(dtype))

    patterns, pattern_lags = _find_patterns(usable_lags, lags, bool(is_bridged.any()), pad)
    one_hot_lags = pattern_lags[..., None] == np.arange(lags + 1)
    counts = (usable_lags[..., None] == np.arange(lags + 1)).sum(axis=0)
    return FactorPanel(
        y=pad_start(np.where(is_observed, centred_y, 0), 0),
        centre=to_device(centre.astype(float)),
        x=pad_start(np.zeros((num_periods, num_series, 0)) if x is None else x, 0),
        usable_lags=pad_start(usable_lags, lags + 1, np.int32),
        slot_series=to_device(np.eye(num_series)[has_slots]),
        slot_index=pad_start(slot_index, num_slots, np.int32),
        is_pivot=pad_start(is_observed[:, has_slots], 0),
        pivot_weights=to_device(monthly.pivot_weights[:, has_slots]),
        aggregation_weights=to_device(monthly.aggregation_weights),
        log_jacobian=to_device(-is_observed.sum(axis=0) @ np.log(monthly.middle_weights)),
        is_unused_slot=pad_start(np.arange(num_slots) >= slots_in_use[:, None], True, bool),
        patterns=None if patterns is None else pad_start(patterns, 0),
        pattern_lags=(
            pad_start(one_hot_lags, False)
            if patterns is None
            else to_device(one_hot_lags.astype(float))
        ),
        counts=to_device(counts.astype(float)),
        first_period=to_device(np.int32(padding)),
        bridges=make_bridges(is_bridged, lags, padding),
        intercept=intercept,
    )
