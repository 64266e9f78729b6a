"""Says why the forecast of a model that is not Gaussian is far beyond its data."""

import numpy as np

from jaxssm.labelled.calendars import format_label
from jaxssm.models.common.inputs import Future, Inputs
from jaxssm.models.common.tables import BandColumns

# Multiples of the largest value in the data.
_FAR = 3.0
_VERY_FAR = 100.0
# A forecast is skewed if its mean is this many times its median.
_SKEWED = 5.0


def _largest_values(inputs: Inputs, future: Future) -> np.ndarray:
    """Returns each series' largest absolute value, (steps, series). Its largest rate at the
    future's exposure or trials counts instead, where that is larger."""
    y = np.abs(inputs.frame.to_numpy())
    largest = np.broadcast_to(np.fmax.reduce(y), (future.steps, y.shape[1]))
    for key, source in inputs.sources.items():
        if source.carries_forward:
            exposures = np.where(inputs.regressors[key] > 0, inputs.regressors[key], np.nan)
            largest_rates = np.fmax.reduce(y / exposures)
            largest = np.fmax(largest, largest_rates * future.regressors[key][-future.steps :])
    return largest


def explain_explosion(
    inputs: Inputs, future: Future, columns: BandColumns, advice: str
) -> str | None:
    """Returns a warning about the first period whose forecast explodes, or None if none does.

    Args:
        columns: the forecast's "mean", "sd" and "median", (steps, series).
        advice: the warning's last sentence.
    """
    largest = _largest_values(inputs, future)
    mean = np.abs(columns["mean"])
    median = columns["median"]
    sd = columns["sd"]
    is_skewed = (mean > _FAR * largest) & (mean > _SKEWED * np.abs(median))
    has_overflowed = ~np.isfinite(mean) & ~np.isnan(median)
    is_wide = np.isfinite(sd) & (sd > _VERY_FAR * largest)
    explodes = is_skewed | has_overflowed | is_wide | (mean > _VERY_FAR * largest)
    if not explodes.any():
        return None
    step, series = np.argwhere(explodes)[0]
    cell = step, series
    if abs(median[cell]) <= _FAR * largest[cell]:
        cause = "The signal is so uncertain there that its far tail makes the mean and the sd."
    else:
        cause = (
            "The signal runs on along a trend or a regressor, to where the data have never been."
        )
    frame = inputs.frame
    return (
        f"The forecast of {frame.columns[series]!r} explodes: at "
        f"{format_label(future.periods[step])} its mean is {mean[cell]:.3g}, its sd "
        f"{sd[cell]:.3g} and its median {median[cell]:.3g}, where no value in the data passes "
        f"{frame.iloc[:, series].abs().max():.3g}. {cause} {advice}"
    )
