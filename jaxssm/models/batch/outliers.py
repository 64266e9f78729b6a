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
    y = inputs.panel.y
    y = Ragged(y.values[y.places(y.starts)], starts_of(y.counts), y.counts)
    for block, extreme in _extremes(model, inputs):
        places, periods = np.nonzero(extreme.cells((len(block), extreme.rough.values.shape[1]))[0])
        y.values[y.starts[block[places]] + periods] = np.nan
    return inputs._replace(panel=inputs.panel._replace(y=y))
