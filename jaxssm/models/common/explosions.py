"""Says why the forecast of a model that is not Gaussian is far beyond its data."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxssm.labelled.calendars import shown
from jaxssm.models.common.inputs import Future, Inputs

_FAR, _VERY_FAR = 3.0, 100.0  # times the largest value in the data
_SKEWED = 5.0  # times the median


def _largest(inputs: Inputs, future: Future) -> np.ndarray:
    """The data's largest value, at the future's exposure or trials if that makes it larger."""
    y = np.abs(inputs.frame.to_numpy())
    largest = np.broadcast_to(np.fmax.reduce(y), (future.steps, y.shape[1]))
    for key, source in inputs.sources.items():
        if source.persists:
            sizes = np.where(inputs.known[key] > 0, inputs.known[key], np.nan)
            rates = np.fmax.reduce(y / sizes)
            largest = np.fmax(largest, rates * future.known[key][-future.steps :])
    return largest


def explanation(
    inputs: Inputs, future: Future, columns: Mapping[str, np.ndarray], advice: str
) -> str | None:
    """Of the first period whose forecast explodes, if one does.

    Args:
        columns: the forecast's "mean", "sd" and "median", (steps, series).
    """
    largest, mean, median = _largest(inputs, future), np.abs(columns["mean"]), columns["median"]
    is_skewed = (mean > _FAR * largest) & (mean > _SKEWED * np.abs(median))
    has_overflowed = ~np.isfinite(mean) & ~np.isnan(median)
    is_wide = np.isfinite(columns["sd"]) & (columns["sd"] > _VERY_FAR * largest)
    explodes = is_skewed | has_overflowed | is_wide | (mean > _VERY_FAR * largest)
    if not explodes.any():
        return None
    place = step, series = tuple(np.argwhere(explodes)[0])
    frame: pd.DataFrame = inputs.frame
    cause = (
        "The signal is so uncertain there that its far tail makes the mean and the sd."
        if abs(median[place]) <= _FAR * largest[place]
        else "The signal runs on along a trend or a regressor, to where the data have never been."
    )
    return (
        f"The forecast of {frame.columns[series]!r} explodes: at {shown(future.periods[step])} its "
        f"mean is {mean[place]:.3g}, its sd {columns['sd'][place]:.3g} and its median "
        f"{median[place]:.3g}, where no value in the data passes "
        f"{frame.iloc[:, series].abs().max():.3g}. {cause} {advice}"
    )
