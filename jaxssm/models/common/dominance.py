"""What a fit does about a few values that dominate it: its argument `outliers`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled import frames, idata
from jaxssm.labelled.calendars import shown
from jaxssm.models.common import extremes
from jaxssm.models.common.inputs import Inputs

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model

GROUP = "outliers"  # of a result, with the values that were taken as missing
SET_ASIDE = 'Pass outliers="missing" to fit without them'

_LEAST_SERIES = 0.1  # the share of a panel's series that must be dominated by one period
_WHOLE_ROW = 1 / 3  # the share of a period's values from which all of them count as outlying
_MOST_DATES = 6


class OutlierWarning(UserWarning):
    """A few values dominate a fit."""


def check_option(model: "Model", outliers: str) -> None:
    if not isinstance(outliers, str) or outliers not in ("warn", "missing", "keep"):
        raise ValueError(f'outliers must be "warn", "missing" or "keep", not {outliers!r}.')
    if outliers == "missing" and model._outlier_remedy != SET_ASIDE:
        remedy = model._outlier_remedy or "Its errors are not normal, and allow for outliers"
        raise ValueError(f'A {type(model).__name__} takes no outliers="missing" here. {remedy}.')


def dates(index: pd.Index, is_listed: np.ndarray) -> str:
    """With each run of three or more by its ends."""
    rows = np.flatnonzero(is_listed)
    names = []
    for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
        labels = [shown(index[row]) for row in (run if len(run) < 3 else run[[0, -1]])]
        names += labels if len(run) < 3 else [" to ".join(labels)]
    return ", ".join(names[:_MOST_DATES]) + ", …" * (len(names) > _MOST_DATES)


class Dominance(NamedTuple):
    """The values that dominate a model's data.

    Attributes:
        is_outlying, is_shift: (T, series), as `Extremes.cells` has them.
        share: of the squared errors of the series that have any.
    """

    is_outlying: np.ndarray
    is_shift: np.ndarray
    share: float

    def message(self, frame: pd.DataFrame, remedy: str | None) -> str:
        names = frame.columns[(self.is_outlying | self.is_shift).any(axis=0)].tolist()
        subject = f"{len(names)} series" if len(names) > 3 else ", ".join(map(repr, names))
        parts = [
            f"A few values dominate the fit of {subject}: they make about {self.share:.0%} of the "
            "squared errors."
        ]
        if self.is_outlying.any():
            counts = self.is_outlying.sum(axis=1)
            listed = dates(frame.index, counts >= max(1, counts.max() / 5))
            parts.append(f"The outliers are at {listed}. {remedy}.")
        if self.is_shift.any() and (len(names) <= 3 or not self.is_outlying.any()):
            listed = dates(frame.index, self.is_shift.sum(axis=1) > 0)
            parts.append(f"The level shifts at {listed}: give regressors= a step for each shift.")
        return " ".join([*parts, 'If they belong to what you model, pass outliers="keep".'])


def _regressors_of(inputs: Inputs) -> np.ndarray | None:
    """(series, T, k)."""
    (periods, series), parts = inputs.frame.shape, []
    for key, rows in inputs.known.items():
        is_by_series = rows.ndim == 3 or inputs.sources[key].needed == "cells"
        is_by_series &= rows.shape[1:2] == (series,)
        columns = rows.reshape(periods, series if is_by_series else 1, -1).swapaxes(0, 1)
        parts.append(np.broadcast_to(columns, (series, *columns.shape[1:])))
    return np.concatenate(parts, axis=2) if parts else None


def dominance_in(inputs: Inputs, seasonal_periods: Sequence[float]) -> Dominance | None:
    y = inputs.frame.to_numpy().T
    extreme = extremes.find(y, _regressors_of(inputs), seasonal_periods)
    if extreme is None:
        return None
    is_outlying, is_shift = extreme.cells(y.shape)
    if np.sum(is_outlying | is_shift, axis=0).max() < _LEAST_SERIES * len(y):
        return None
    is_seen, counts = ~np.isnan(y), is_outlying.sum(axis=0)
    is_outlying |= is_seen & (counts > np.maximum(1, _WHOLE_ROW * is_seen.sum(axis=0)))
    return Dominance(is_outlying.T, is_shift.T, float(extreme.shares.mean()))


class TreatedInputs(NamedTuple):
    """The data of a fit, after its option `outliers`.

    Attributes:
        set_aside: the values that have become gaps, with NaN elsewhere.
        dominance: what is left to warn of.
    """

    inputs: Inputs
    set_aside: np.ndarray | None = None
    dominance: Dominance | None = None


def treated(model: "Model", inputs: Inputs, outliers: str) -> TreatedInputs:
    check_option(model, outliers)
    if outliers == "keep" or model._outlier_remedy is None:
        return TreatedInputs(inputs)
    dominance, values = dominance_in(inputs, model.seasonal_periods), inputs.frame.to_numpy()
    if outliers == "warn" or dominance is None or not dominance.is_outlying.any():
        return TreatedInputs(inputs, None, dominance)
    masked = model._checked(inputs._replace(frame=inputs.frame.mask(dominance.is_outlying)))
    left = dominance_in(masked, model.seasonal_periods) if dominance.is_shift.any() else None
    if left is not None:
        left = left._replace(is_outlying=np.zeros_like(left.is_outlying))
    set_aside = np.where(dominance.is_outlying, values, np.nan)
    return TreatedInputs(masked, set_aside, left if left and left.is_shift.any() else None)


def to_group(set_aside: np.ndarray) -> idata.Group:
    rows, columns = np.nonzero(~np.isnan(set_aside))
    arrays = {"row": rows, "column": columns, "value": set_aside[rows, columns]}
    return idata.Group(arrays, {name: ["outlier"] for name in arrays}, {}, (), {})


def masked_again(frame: pd.DataFrame, group: dict[str, np.ndarray]) -> pd.DataFrame:
    """New data often repeat the old. A value that was set aside stays so, unless it is revised."""
    values, cells = frame.to_numpy(copy=True), (group["row"], group["column"])
    values[cells] = np.where(values[cells] == group["value"], np.nan, values[cells])
    return pd.DataFrame(values, frame.index, frame.columns)


def notes(frame: pd.DataFrame, group: dict[str, np.ndarray]) -> list[str]:
    rows = group["row"][np.isnan(frame.to_numpy()[group["row"], group["column"]])]
    if not len(rows):
        return []
    listed = dates(frame.index, np.isin(np.arange(len(frame)), rows))
    return [f"{len(rows)} outlying value(s) are taken as missing, at {listed}."]


def warn_unless_explained(
    dominance: Dominance, frame: pd.DataFrame, residuals: np.ndarray | None, remedy: str | None
) -> None:
    """The model itself may expect those values. `residuals` are its own, if they come cheaply."""
    if residuals is not None:
        sizes = np.abs(residuals) / extremes.robust_sd(residuals.T)
        sizes = sizes[dominance.is_outlying | dominance.is_shift]
        if not np.isnan(sizes).all() and np.nanmax(sizes) < extremes.EXTREME / 2:
            return
    frames.warn(dominance.message(frame, remedy), OutlierWarning)
