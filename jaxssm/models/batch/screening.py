"""Finds the series of a batch that lack regressors or seasons, and regressors that never vary."""

import math
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxssm.labelled.rounding import is_rounding_error
from jaxssm.models.batch.inputs import BatchInputs, SeriesProblems
from jaxssm.models.common.blind_spots import count_by_season, whole_seasonal_periods

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model

# For some regressors, by key, a mask (series, columns) of the columns that each series leaves out.
DroppedColumns: TypeAlias = dict[Hashable, np.ndarray]


def find_fittable(inputs: BatchInputs) -> np.ndarray:
    """Returns the numbers of the series that have no problem."""
    return np.flatnonzero(inputs.panel.problems == "")


def describe_first_missing(
    inputs: BatchInputs, key: Hashable, is_missing: np.ndarray, series: int, first_period: int = 0
) -> str:
    """Returns a sentence with the name and the date of the first value that a regressor lacks.

    Args:
        is_missing: (periods, …), for one series, from its `first_period` on.
    """
    source = inputs.sources[key]
    period, column = np.argwhere(is_missing.reshape(len(is_missing), -1))[0]
    columns = source.rows.columns
    label = source.name if columns is None else f"regressor {columns[column]!r}"
    date = inputs.panel.date_of(series, first_period + period)
    return f"There is no finite value of {label} at {date}."


def flag_missing_regressors(inputs: BatchInputs) -> BatchInputs:
    """Gives a problem to each series that lacks a regressor where it needs one."""
    problems: SeriesProblems = {}
    advice = "Fill it in, or mark the data there as missing too."
    if inputs.absent == "zero":
        advice += " For periods without a row, pass the regressors as a long frame of their own."
    blocks = inputs.split_into_blocks(find_fittable(inputs)) if inputs.regressors else ()
    for block in blocks:
        block_inputs = inputs.take(block)
        length = max(1, block_inputs.lengths.max())
        is_in_sample = np.arange(length) < block_inputs.lengths[:, None]
        is_observed = ~np.isnan(block_inputs.panel.y.window(length))
        for key, rows in block_inputs.regressors.items():
            values = rows.window(length).reshape(len(block), length, -1)
            is_needed = is_in_sample if inputs.sources[key].required_in == "always" else is_observed
            is_infinite = np.isinf(values) & is_in_sample[..., None]
            is_missing = is_infinite | (np.isnan(values) & is_needed[..., None])
            for position in np.flatnonzero(is_missing.any(axis=(1, 2))):
                message = describe_first_missing(inputs, key, is_missing[position], block[position])
                problems.setdefault(int(block[position]), f"{message} {advice}")
    return inputs.with_problems(problems)


def find_gaps_in_regressors(inputs: BatchInputs) -> Iterator[int]:
    """Yields, for each regressor that lacks a value in some series' gap, one such series."""
    for rows in inputs.regressors.values():
        has_gap = np.isnan(rows.values).reshape(len(rows.values), -1).any(axis=1)
        gaps_before = np.append(0, np.cumsum(has_gap))
        stops = rows.starts + np.minimum(rows.counts, inputs.lengths)
        yield from np.flatnonzero(gaps_before[stops] > gaps_before[rows.starts])[:1]


def find_series_to_check(model: "Model", inputs: BatchInputs) -> np.ndarray:
    """Returns the series that the model's own check of its data might refuse or change."""
    num_series = len(inputs.lengths)
    min_observed = model._min_observations
    if min_observed is None:
        return np.arange(num_series)
    needs_check = np.zeros(num_series, bool)
    for block in inputs.split_into_blocks(np.arange(num_series)):
        y = inputs.panel.y.take(block).window(max(1, inputs.lengths[block].max()))
        varies = np.fmax.reduce(y, axis=1) > np.fmin.reduce(y, axis=1)
        num_observed = y.shape[1] - np.count_nonzero(np.isnan(y), axis=1)
        needs_check[block] = ~varies | (num_observed < min_observed)
    return np.flatnonzero(needs_check)


def count_unseen_seasons(model: "Model", inputs: BatchInputs, series: np.ndarray) -> np.ndarray:
    """Returns, for each of some series, how many of the model's seasons have no value."""
    counts = np.zeros(len(inputs.lengths), int)
    periods = whole_seasonal_periods(model.seasonal_periods, inputs.lengths.max())
    if periods and np.isnan(inputs.panel.y.values).any():
        for block in inputs.split_into_blocks(series):
            lengths = inputs.lengths[block]
            is_observed = ~np.isnan(inputs.panel.y.take(block).window(max(1, lengths.max())))
            for period in periods:
                num_unseen = np.count_nonzero(count_by_season(is_observed, period) == 0, axis=1)
                counts[block] += np.where(lengths > period, num_unseen, 0)
    return counts[series]


def _find_ranges(inputs: BatchInputs, key: Hashable) -> tuple[np.ndarray, np.ndarray]:
    """Returns a regressor's minima and maxima, (series, columns), over the periods with data.

    A column that is only rounding error counts as zero. A series with a problem gets 0 and 1, so
    that its columns count as varying.
    """
    shape = len(inputs.lengths), math.prod(inputs.regressors[key].values.shape[1:])
    minima, maxima = np.zeros(shape), np.ones(shape)
    for block in inputs.split_into_blocks(find_fittable(inputs)):
        block_inputs = inputs.take(block)
        length = max(1, block_inputs.lengths.max())
        values = block_inputs.regressors[key].window(length).reshape(len(block), length, -1)
        values[np.isnan(block_inputs.panel.y.window(length))] = np.nan
        minima[block] = np.fmin.reduce(values, 1)
        maxima[block] = np.fmax.reduce(values, 1)
    is_zero = is_rounding_error(minima, maxima)
    return minima * ~is_zero, maxima * ~is_zero


def find_dropped_columns(model: "Model", inputs: BatchInputs) -> DroppedColumns:
    """Returns the regressors that each series leaves out, because they never vary in it.

    In a model without an intercept, the first that is constant but not zero serves as one, and
    stays.
    """
    engine_type = model._batch_engine()
    lacks_intercept = np.full(len(inputs.lengths), not engine_type.has_intercept(model))
    dropped = {}
    for key in engine_type.list_removable_keys(model):
        minima, maxima = _find_ranges(inputs, key)
        is_constant = minima == maxima
        could_be_intercept = is_constant & (maxima != 0)
        is_first_such = could_be_intercept & (np.cumsum(could_be_intercept, axis=1) == 1)
        is_intercept = is_first_such & lacks_intercept[:, None]
        dropped[key] = is_constant & ~is_intercept
        lacks_intercept &= ~is_intercept.any(axis=1)
    return dropped


def describe_constant_regressors(inputs: BatchInputs, dropped: DroppedColumns) -> np.ndarray:
    """Returns, for each series, the end of its status: the regressors that never vary, or "".

    A user's `build` cannot do without a regressor. So one that never varies in a series, but does
    in others, is only named.
    """
    names: list[Hashable] = []
    for key in dropped:
        names += inputs.sources[key].rows.names
    masks = list(dropped.values())
    phrase = "left out for never varying"
    for key, rows in inputs.regressors.items():
        if rows.values.ndim == 1:  # a column for a user's `build`
            minima, maxima = _find_ranges(inputs, key)
            is_constant = minima == maxima
            masks.append(is_constant & ~is_constant[find_fittable(inputs)].all())
            names.append(key)
            phrase = "no effect can be told for what never varies"
    if not any(mask.any() for mask in masks):
        return np.full(len(inputs.lengths), "", object)
    patterns, pattern_of_series = np.unique(np.hstack(masks), axis=0, return_inverse=True)
    notes = []
    for pattern in patterns:
        listing = ", ".join(repr(names[column]) for column in np.flatnonzero(pattern))
        notes.append(f"; {phrase}: {listing}" if listing else "")
    return np.array(notes, object)[pattern_of_series]
