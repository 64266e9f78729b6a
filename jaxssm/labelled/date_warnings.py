"""Warns where the dates of y disagree with a function that takes its rows by position."""

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, dates, foreign, frames
from jaxssm.labelled.calendars import SeasonalPeriods, format_label
from jaxssm.programs.trees import is_traced
from jaxssm.spec.kinds import AnyModel, linear_part


def find_seasonal_periods(model: AnyModel | None) -> SeasonalPeriods:
    """Returns the periods of the waves that a model's transition makes; none if that is unknown.

    An eigenvalue λ of the first period's transition makes a wave of 2π / arg λ periods. A complex
    one counts if |λ| > 0.5, and a real one if λ < −0.999.
    """
    transition = None if model is None else linear_part(model).transition
    if transition is None or not hasattr(transition, "__array__") or is_traced(transition):
        return ()
    first_transition = np.reshape(transition, (-1, *transition.shape[-2:]))[0]
    roots = np.linalg.eigvals(first_transition)
    min_modulus = np.where(roots.imag == 0, 0.999, 0.5)
    is_wave = (np.angle(roots) > 1e-3) & (np.abs(roots) > min_modulus)
    return tuple(np.round(2 * np.pi / np.angle(roots[is_wave]), 4).tolist())


def _describe_fault(index: pd.Index, model: AnyModel | None) -> str | None:
    """Returns why the dates are not one period after another, to follow "y"; or None."""
    if index.has_duplicates:
        return f"has two rows for {format_label(index[index.duplicated()][0])}"
    if not index.is_monotonic_increasing:
        return "is not in order of time"
    seasonal_periods = find_seasonal_periods(model)
    try:
        calendar = calendars.find_calendar(index, seasonal_periods)
    except calendars.Uneven:
        return "is not evenly spaced"
    if calendar is None:
        return None
    skipped = calendars.find_skipped_labels(index, calendar, seasonal_periods)
    if not len(skipped):
        return None
    return f"skips {len(skipped)} period(s), the first being {format_label(skipped[0])}"


def check_dates(y: object, model: AnyModel | None = None) -> None:
    """Warns if y has dates that are out of order, repeated, uneven or skipped."""
    if foreign.is_xarray(y) and y.ndim in (1, 2):
        y = y.to_pandas()
    if not isinstance(y, pd.Series | pd.DataFrame) or y.index.dtype.kind in "iuf":
        return
    if calendars.is_unbroken(y.index) or len(y) < 2:
        return
    try:
        index = dates.as_index(y.index)
        fault = _describe_fault(index, model) if calendars.is_dated(index) else None
    except ValueError as error:
        fault = f"has labels that are not understood ({error})"
    if fault:
        frames.warn(
            f"y {fault}, but its rows are taken as one period after another. Sort it and add rows "
            "of NaN, as y.sort_index().asfreq(...) does, or pass y.to_numpy() if they are right."
        )
