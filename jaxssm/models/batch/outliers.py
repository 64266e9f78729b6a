"""The series of a batch that a few values dominate."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxssm.labelled.ragged import Ragged, starts_of
from jaxssm.models.batch.inputs import BatchInputs
from jaxssm.models.batch.screening import fittable
from jaxssm.models.common import dominance, extremes
from jaxssm.models.common.extremes import Extremes

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model


def _extremes(model: "Model", inputs: BatchInputs) -> Iterator[tuple[np.ndarray, Extremes]]:
    """Each with the series of its block."""
    for block in inputs.blocks(fittable(inputs)):
        part, length = inputs.take(block), max(1, inputs.lengths[block].max())
        columns = [x.window(length).reshape(len(block), length, -1) for x in part.known.values()]
        x = np.concatenate(columns, axis=2) if columns else None
        if extreme := extremes.find(part.panel.y.window(length), x, model.seasonal_periods):
            yield block, extreme


def dominated_series(model: "Model", inputs: BatchInputs) -> np.ndarray:
    parts = [block[extreme.series] for block, extreme in _extremes(model, inputs)]
    return np.sort(np.concatenate([np.zeros(0, int), *parts]))


def note_on(model: "Model", inputs: BatchInputs, series: int) -> str:
    one = inputs.of_series(series)
    dominant = dominance.dominance_in(one, model.seasonal_periods)
    return dominant.message(one.frame, dominance.SET_ASIDE) if dominant else ""


def without_outliers(model: "Model", inputs: BatchInputs) -> BatchInputs:
    """With gaps in their place, and a record of them in `set_aside`."""
    y = inputs.panel.y
    y = Ragged(y.values[y.places(y.starts)], starts_of(y.counts), y.counts)
    is_outlying = np.zeros(len(y.values), bool)
    for block, extreme in _extremes(model, inputs):
        members, periods = np.nonzero(extreme.cells((len(block), extreme.rough.values.shape[1]))[0])
        is_outlying[y.starts[block[members]] + periods] = True
    places = np.flatnonzero(is_outlying & ~np.isnan(y.values))
    series = np.searchsorted(y.starts, places, side="right") - 1
    counts = np.bincount(series, minlength=len(y.counts))
    rows = np.column_stack([places - y.starts[series], y.values[places]])
    y.values[places] = np.nan
    set_aside = Ragged(rows, starts_of(counts), counts) if len(rows) else None
    return inputs._replace(panel=inputs.panel._replace(y=y), set_aside=set_aside)


def masked_again(y: Ragged, set_aside: Ragged | None) -> Ragged:
    """As `dominance.masked_again`, for the data of an update."""
    if set_aside is None:
        return y
    periods, outliers = set_aside.values[set_aside.places(set_aside.starts)].T
    places = np.repeat(y.starts, set_aside.counts) + periods.astype(int)
    values = y.values.copy()
    values[places[values[places] == outliers]] = np.nan
    return y._replace(values=values)


def set_aside_in(inputs: BatchInputs, series: int) -> np.ndarray | None:
    """(T, 1), as a single fit has them in `Treated.set_aside`."""
    if inputs.set_aside is None or not inputs.set_aside.counts[series]:
        return None
    periods, outliers = inputs.set_aside.rows_of(series).T
    values = np.full((inputs.lengths[series], 1), np.nan)
    values[periods.astype(int), 0] = outliers
    return values


def notes_on_set_aside(inputs: BatchInputs) -> Iterator[tuple[int, str]]:
    """Each with its series."""
    if inputs.set_aside is None:
        return
    for series in np.flatnonzero(inputs.set_aside.counts).tolist():
        rows = inputs.set_aside.rows_of(series)[:, 0].astype(int)
        for note in dominance.notes(
            inputs.panel.frame_of(series), {"row": rows, "column": 0 * rows}
        ):
            yield series, note
