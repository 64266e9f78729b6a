"""Finds the series of a batch that lack regressors, and the regressors that never vary."""

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from jaxssm.labelled.rounding import is_rounding_error
from jaxssm.models.batch.inputs import BatchInputs
from jaxssm.models.common.blind_spots import count_by_season, whole_periods

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model

Idle = dict[Hashable, np.ndarray]  # for some regressors, (series, columns): which are left out


def fittable(inputs: BatchInputs) -> np.ndarray:
    return np.flatnonzero(inputs.panel.problems == "")


def first_unknown(
    inputs: BatchInputs, key: Hashable, unknown: np.ndarray, series: int, skipped: int = 0
) -> str:
    """Names the regressor and the date of the first of one series' cells that are `unknown`."""
    source, (period, column) = (
        inputs.sources[key],
        np.argwhere(unknown.reshape(len(unknown), -1))[0],
    )
    columns = source.rows.columns
    label = source.name if columns is None else f"regressor {columns[column]!r}"
    return (
        f"There is no finite value of {label} at {inputs.panel.date_of(series, skipped + period)}."
    )


def with_known_checked(inputs: BatchInputs) -> BatchInputs:
    """A series that lacks a regressor where it needs one gets a problem."""
    problems: dict[int, str] = {}
    advice = "Fill it in, or mark the data there as missing too."
    if inputs.absent == "zero":
        advice += " For periods without a row, pass the regressors as a long frame of their own."
    for block in inputs.blocks(fittable(inputs)) if inputs.known else ():
        part = inputs.take(block)
        length = max(1, part.lengths.max())
        is_inside = np.arange(length) < part.lengths[:, None]
        is_seen = ~np.isnan(part.panel.y.window(length))
        for key, rows in part.known.items():
            values = rows.window(length).reshape(len(block), length, -1)
            is_needed = is_inside if inputs.sources[key].needed == "always" else is_seen
            unknown = (np.isinf(values) & is_inside[..., None]) | (
                np.isnan(values) & is_needed[..., None]
            )
            for place in np.flatnonzero(unknown.any(axis=(1, 2))):
                message = first_unknown(inputs, key, unknown[place], block[place])
                problems.setdefault(int(block[place]), f"{message} {advice}")
    return inputs.with_problems(problems)


def unseen_seasons(model: "Model", inputs: BatchInputs, series: np.ndarray) -> np.ndarray:
    """For each of some series, how many of the model's seasons have no value."""
    counts = np.zeros(len(inputs.lengths), int)
    periods = whole_periods(model.seasonal_periods, inputs.lengths.max())
    for block in inputs.blocks(series) if periods and np.isnan(inputs.panel.y.values).any() else ():
        is_seen = ~np.isnan(inputs.panel.y.take(block).window(max(1, inputs.lengths[block].max())))
        for period in periods:
            unseen = np.count_nonzero(count_by_season(is_seen, period) == 0, axis=1)
            counts[block] += unseen * (inputs.lengths[block] > period)
    return counts[series]


def _ranges(inputs: BatchInputs, key: Hashable) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each column of a regressor, where a series has data."""
    shape = len(inputs.lengths), math.prod(inputs.known[key].values.shape[1:])
    least, most = np.zeros(shape), np.ones(shape)
    for block in inputs.blocks(fittable(inputs)):
        part = inputs.take(block)
        length = max(1, part.lengths.max())
        values = part.known[key].window(length).reshape(len(block), length, -1)
        values[np.isnan(part.panel.y.window(length))] = np.nan
        least[block], most[block] = np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)
    is_zero = is_rounding_error(least, most)
    return least * ~is_zero, most * ~is_zero


def idle_columns(model: "Model", inputs: BatchInputs) -> Idle:
    """The regressors that never vary in a series. In a model without an intercept, the first that
    is constant but not zero serves as one, and stays."""
    engine_type, idle = model._batch_engine(), {}
    lacks_intercept = np.full(len(inputs.lengths), not engine_type.has_intercept(model))
    for key in engine_type.removable_keys(model):
        least, most = _ranges(inputs, key)
        is_level = (least == most) & (most != 0)
        stays = is_level & (np.cumsum(is_level, axis=1) == 1) & lacks_intercept[:, None]
        idle[key] = (least == most) & ~stays
        lacks_intercept &= ~stays.any(axis=1)
    return idle


def notes_on_regressors(inputs: BatchInputs, idle: Idle) -> np.ndarray:
    """For each series. A user's `build` cannot do without a regressor, so one that never varies
    there, but does in other series, is only named."""
    names = [name for key in idle for name in inputs.sources[key].rows.names]
    masks, words = list(idle.values()), "left out for never varying"
    for key, rows in inputs.known.items():
        if rows.values.ndim == 1:
            is_constant = np.equal(*_ranges(inputs, key))
            masks.append(is_constant & ~is_constant[fittable(inputs)].all())
            names, words = [*names, key], "no effect can be told for what never varies"
    if not any(mask.any() for mask in masks):
        return np.full(len(inputs.lengths), "", object)
    patterns, kind = np.unique(np.hstack(masks), axis=0, return_inverse=True)
    lists = [", ".join(repr(names[k]) for k in np.flatnonzero(pattern)) for pattern in patterns]
    return np.array([listed and f"; {words}: {listed}" for listed in lists], object)[kind]
