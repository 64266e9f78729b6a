"""Finds the series of a batch that a few values dominate, and sets those outliers aside."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxssm.labelled.ragged import Ragged, compute_starts
from jaxssm.models.batch.inputs import BatchInputs
from jaxssm.models.batch.screening import find_fittable
from jaxssm.models.common import outlier_detection, outlier_treatment
from jaxssm.models.common.outlier_detection import Extremes

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model


def _find_extremes(model: "Model", inputs: BatchInputs) -> Iterator[tuple[np.ndarray, Extremes]]:
    """Yields each block of series that has extreme values, with those extremes."""
    for block in inputs.split_into_blocks(find_fittable(inputs)):
        block_inputs = inputs.take(block)
        length = max(1, inputs.lengths[block].max())
        columns = [
            rows.window(length).reshape(len(block), length, -1)
            for rows in block_inputs.regressors.values()
        ]
        design = np.concatenate(columns, axis=2) if columns else None
        y = block_inputs.panel.y.window(length)
        block_extremes = outlier_detection.find_extremes(y, design, model.seasonal_periods)
        if block_extremes:
            yield block, block_extremes


def find_dominated_series(model: "Model", inputs: BatchInputs) -> np.ndarray:
    """Returns the numbers of the series that a few values dominate, in order."""
    series = [np.zeros(0, int)]
    for block, block_extremes in _find_extremes(model, inputs):
        series.append(block[block_extremes.series])
    return np.sort(np.concatenate(series))


def describe_outliers(model: "Model", inputs: BatchInputs, series: int) -> str:
    """Returns the note that a single fit would give on one series' outliers, or ""."""
    series_inputs = inputs.extract_series(series)
    dominant = outlier_treatment.find_dominance(series_inputs, model.seasonal_periods)
    return (
        dominant.message(series_inputs.frame, outlier_treatment.SET_ASIDE_ADVICE)
        if dominant
        else ""
    )


def set_outliers_aside(model: "Model", inputs: BatchInputs) -> BatchInputs:
    """Returns the inputs with gaps in place of the outliers, which `set_aside` records."""
    old_y = inputs.panel.y
    # In this copy the series follow each other, and share no rows.
    y = Ragged(
        old_y.values[old_y.row_indices(old_y.starts)], compute_starts(old_y.counts), old_y.counts
    )
    is_outlier = np.zeros(len(y.values), bool)
    for block, block_extremes in _find_extremes(model, inputs):
        length = block_extremes.robust_models.values.shape[1]
        is_block_outlier, _ = block_extremes.mark_outliers_and_shifts((len(block), length))
        members, periods = np.nonzero(is_block_outlier)
        is_outlier[y.starts[block[members]] + periods] = True
    positions = np.flatnonzero(is_outlier & ~np.isnan(y.values))
    series = np.searchsorted(y.starts, positions, side="right") - 1
    counts = np.bincount(series, minlength=len(y.counts))
    periods_and_values = np.column_stack([positions - y.starts[series], y.values[positions]])
    y.values[positions] = np.nan
    set_aside = (
        Ragged(periods_and_values, compute_starts(counts), counts) if len(positions) else None
    )
    return inputs._replace(panel=inputs.panel._replace(y=y), set_aside=set_aside)


def mask_repeated_outliers(y: Ragged, set_aside: Ragged | None) -> Ragged:
    """Returns the data of an update with a gap wherever they repeat an outlier that was set aside.

    `outlier_treatment.mask_outliers_again` does the same for a single fit.
    """
    if set_aside is None:
        return y
    periods, outliers = set_aside.values[set_aside.row_indices(set_aside.starts)].T
    positions = np.repeat(y.starts, set_aside.counts) + periods.astype(int)
    values = y.values.copy()
    is_repeated = values[positions] == outliers
    values[positions[is_repeated]] = np.nan
    return y._replace(values=values)


def extract_set_aside(inputs: BatchInputs, series: int) -> np.ndarray | None:
    """Returns one series' outliers as (T, 1), with NaN elsewhere; or None if none was set aside.

    A single fit has them in this form in `TreatedInputs.set_aside`.
    """
    if inputs.set_aside is None or not inputs.set_aside.counts[series]:
        return None
    periods, outliers = inputs.set_aside.rows_of(series).T
    values = np.full((inputs.lengths[series], 1), np.nan)
    values[periods.astype(int), 0] = outliers
    return values


def describe_set_aside(inputs: BatchInputs) -> Iterator[tuple[int, str]]:
    """Yields the notes on the outliers that were set aside, each after its series' number."""
    if inputs.set_aside is None:
        return
    for series in np.flatnonzero(inputs.set_aside.counts).tolist():
        periods, _ = inputs.set_aside.rows_of(series).T
        rows = periods.astype(int)
        cells = {"row": rows, "column": 0 * rows}
        for note in outlier_treatment.describe_outliers(inputs.panel.frame_of(series), cells):
            yield series, note
