"""What a fit does about a few values that dominate it, as its argument `outliers` asks.

`outlier_detection.py` finds those values. Here they become gaps, or the subject of a warning.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled import frames, idata
from jaxssm.labelled.calendars import format_label
from jaxssm.models.common import outlier_detection
from jaxssm.models.common.inputs import Inputs

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model

# The group of a result that has the values which were taken as missing.
GROUP = "outliers"
# The advice of a model that can treat outliers as gaps.
SET_ASIDE_ADVICE = 'Pass outliers="missing" to fit without them'

# A panel is dominated only if one period is extreme in this share of its series.
_MIN_SHARE_OF_SERIES = 0.1
# If more than this share of a period's values are outliers, all of them count as outliers.
_SHARE_FOR_WHOLE_ROW = 1 / 3
_MAX_DATES_IN_A_MESSAGE = 6


class OutlierWarning(UserWarning):
    """A few values dominate a fit."""


def can_set_aside(model: "Model") -> bool:
    """Returns whether a model can take its outliers as missing, as its advice about them says."""
    return (model._outlier_remedy or "").startswith(SET_ASIDE_ADVICE)


def check_option(model: "Model", outliers: object) -> None:
    """Raises unless `outliers` is a choice that this model has."""
    if not isinstance(outliers, str) or outliers not in ("warn", "missing", "keep"):
        raise ValueError(f'outliers must be "warn", "missing" or "keep", not {outliers!r}.')
    if outliers == "missing" and not can_set_aside(model):
        remedy = model._outlier_remedy or "Its errors are not normal, and allow for outliers"
        raise ValueError(f'A {type(model).__name__} takes no outliers="missing" here. {remedy}.')


def _format_dates(index: pd.Index, is_listed: np.ndarray) -> str:
    """Lists the first few of some dates. A run of three or more is written "first to last"."""
    rows = np.flatnonzero(is_listed)
    phrases = []
    for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
        if len(run) < 3:
            phrases += [format_label(index[row]) for row in run]
        else:
            phrases.append(f"{format_label(index[run[0]])} to {format_label(index[run[-1]])}")
    if len(phrases) > _MAX_DATES_IN_A_MESSAGE:
        phrases = [*phrases[:_MAX_DATES_IN_A_MESSAGE], "…"]
    return ", ".join(phrases)


class Dominance(NamedTuple):
    """The values that dominate a model's data.

    Attributes:
        is_outlying: a mask (T, series) of the outliers.
        is_shift: a mask (T, series) of the first value after each shift in level.
        share: the share of the squared errors that they make, in the series that have any.
    """

    is_outlying: np.ndarray
    is_shift: np.ndarray
    share: float

    def message(self, frame: pd.DataFrame, remedy: str | None) -> str:
        """Returns the warning, with the model's `remedy` for outliers."""
        names = frame.columns[(self.is_outlying | self.is_shift).any(axis=0)].tolist()
        subject = f"{len(names)} series" if len(names) > 3 else ", ".join(map(repr, names))
        sentences = [
            f"A few values dominate the fit of {subject}: they make about {self.share:.0%} of the "
            "squared errors."
        ]
        if self.is_outlying.any():
            # In a panel, only the periods that have outliers in many series are worth naming.
            counts = self.is_outlying.sum(axis=1)
            dates = _format_dates(frame.index, counts >= max(1, counts.max() / 5))
            sentences.append(f"The outliers are at {dates}. {remedy}.")
        if self.is_shift.any() and (len(names) <= 3 or not self.is_outlying.any()):
            dates = _format_dates(frame.index, self.is_shift.sum(axis=1) > 0)
            sentences.append(
                f"The level shifts at {dates}: give regressors= a step for each shift."
            )
        sentences.append('If they belong to what you model, pass outliers="keep".')
        return " ".join(sentences)


def _stack_regressors(inputs: Inputs) -> np.ndarray | None:
    """Returns all the regressors of each series, (series, T, k), or None if there are none."""
    periods, num_series = inputs.frame.shape
    blocks = []
    for key, rows in inputs.regressors.items():
        has_series_axis = rows.ndim == 3 or inputs.sources[key].required_in == "cells"
        is_by_series = has_series_axis and rows.shape[1:2] == (num_series,)
        block = rows.reshape(periods, num_series if is_by_series else 1, -1).swapaxes(0, 1)
        blocks.append(np.broadcast_to(block, (num_series, *block.shape[1:])))
    return np.concatenate(blocks, axis=2) if blocks else None


def find_dominance(inputs: Inputs, seasonal_periods: Sequence[float]) -> Dominance | None:
    """Returns the values that dominate the data, or None if there are none."""
    y = inputs.frame.to_numpy().T
    dominated_series = outlier_detection.find_extremes(
        y, _stack_regressors(inputs), seasonal_periods
    )
    if dominated_series is None:
        return None
    is_outlying, is_shift = dominated_series.mark_outliers_and_shifts(y.shape)
    if np.sum(is_outlying | is_shift, axis=0).max() < _MIN_SHARE_OF_SERIES * len(y):
        return None
    is_observed = ~np.isnan(y)
    row_limits = np.maximum(1, _SHARE_FOR_WHOLE_ROW * is_observed.sum(axis=0))
    is_outlying |= is_observed & (is_outlying.sum(axis=0) > row_limits)
    return Dominance(is_outlying.T, is_shift.T, float(dominated_series.shares.mean()))


class TreatedInputs(NamedTuple):
    """The inputs of a fit, after its option `outliers` has been applied.

    Attributes:
        set_aside: (T, series): the values that have become gaps, with NaN elsewhere.
        dominance: what is left to warn of.
    """

    inputs: Inputs
    set_aside: np.ndarray | None = None
    dominance: Dominance | None = None


def treat_outliers(model: "Model", inputs: Inputs, outliers: str) -> TreatedInputs:
    """Looks for values that dominate the data, and treats them as the option `outliers` says."""
    check_option(model, outliers)
    if outliers == "keep" or model._outlier_remedy is None:
        return TreatedInputs(inputs)
    dominance = find_dominance(inputs, model.seasonal_periods)
    if outliers == "warn" or dominance is None or not dominance.is_outlying.any():
        return TreatedInputs(inputs, None, dominance)
    masked_inputs = model._validate_inputs(
        inputs._replace(frame=inputs.frame.mask(dominance.is_outlying))
    )
    set_aside = np.where(dominance.is_outlying, inputs.frame.to_numpy(), np.nan)
    if dominance.is_shift.any():  # Gaps do not mend a shift in level, so it may still dominate.
        remaining = find_dominance(masked_inputs, model.seasonal_periods)
        if remaining is not None and remaining.is_shift.any():
            shifts_only = remaining._replace(is_outlying=np.zeros_like(remaining.is_outlying))
            return TreatedInputs(masked_inputs, set_aside, shifts_only)
    return TreatedInputs(masked_inputs, set_aside)


def to_group(set_aside: np.ndarray) -> idata.DatasetParts:
    """Returns the group that lists the row, the column and the value of each outlier set aside."""
    rows, columns = np.nonzero(~np.isnan(set_aside))
    arrays = {"row": rows, "column": columns, "value": set_aside[rows, columns]}
    return idata.DatasetParts(arrays, {name: ["outlier"] for name in arrays}, {}, (), {})


def mask_outliers_again(frame: pd.DataFrame, group: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Returns updated data with gaps for the outliers in `group`. New data often repeat the old,
    and a value that was set aside stays so unless it has been revised."""
    values = frame.to_numpy(copy=True)
    cells = group["row"], group["column"]
    values[cells] = np.where(values[cells] == group["value"], np.nan, values[cells])
    return pd.DataFrame(values, frame.index, frame.columns)


def describe_outliers(frame: pd.DataFrame, group: Mapping[str, np.ndarray]) -> list[str]:
    """Returns a note on the outliers in `group` that are still gaps in the data, if any are."""
    is_still_missing = np.isnan(frame.to_numpy()[group["row"], group["column"]])
    rows = group["row"][is_still_missing]
    if not len(rows):
        return []
    dates = _format_dates(frame.index, np.isin(np.arange(len(frame)), rows))
    return [f"{len(rows)} outlying value(s) are taken as missing, at {dates}."]


def warn_unless_explained(
    dominance: Dominance, frame: pd.DataFrame, residuals: np.ndarray | None, remedy: str | None
) -> None:
    """Warns of the values that dominate a fit, unless the fitted model expects them.

    Args:
        residuals: the model's own, (T, series), if they come cheaply.
    """
    if residuals is not None:
        sizes = np.abs(residuals) / outlier_detection.robust_sd(residuals.T)
        suspect_sizes = sizes[dominance.is_outlying | dominance.is_shift]
        if (
            not np.isnan(suspect_sizes).all()
            and np.nanmax(suspect_sizes) < outlier_detection.EXTREME / 2
        ):
            return
    frames.warn(dominance.message(frame, remedy), OutlierWarning)
