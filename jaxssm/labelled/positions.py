"""The functions take rows by position. This tells the user where the rows' dates say otherwise."""

from typing import Any

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, dates, frames
from jaxssm.labelled.calendars import Rhythm, shown
from jaxssm.programs.trees import is_traced
from jaxssm.spec.kinds import linear_part


def rhythm_of(model: Any) -> Rhythm:
    """The periods of the waves that a model's transition makes; none if that is not known."""
    transition = None if model is None else linear_part(model).transition
    if not hasattr(transition, "__array__") or is_traced(transition):
        return ()
    roots = np.linalg.eigvals(np.reshape(transition, (-1, *transition.shape[-2:]))[0])  # type: ignore[union-attr, arg-type]
    waves = (np.angle(roots) > 1e-3) & (np.abs(roots) > np.where(roots.imag == 0, 0.999, 0.5))
    return tuple(np.round(2 * np.pi / np.angle(roots[waves]), 4).tolist())


def _fault(index: pd.Index, model: Any) -> str | None:
    if index.has_duplicates:
        return f"has two rows for {shown(index[index.duplicated()][0])}"
    if not index.is_monotonic_increasing:
        return "is not in order of time"
    rhythm = rhythm_of(model)
    try:
        found = calendars.calendar(index, rhythm)
    except calendars.Uneven:
        return "is not evenly spaced"
    skipped = index[:0] if found is None else calendars.skipped(index, found, rhythm)
    return (
        f"skips {len(skipped)} period(s), the first being {shown(skipped[0])}"
        if len(skipped)
        else None
    )


def check_dates(y: Any, model: Any = None) -> None:
    """Warns if y has dates that are out of order, repeated, uneven or skipped."""
    y = y.to_pandas() if hasattr(y, "indexes") and y.ndim in (1, 2) else y  # from xarray
    if not isinstance(y, pd.Series | pd.DataFrame) or y.index.dtype.kind in "iuf":
        return
    if calendars.is_unbroken(y.index) or len(y) < 2:
        return
    try:
        index = dates.as_index(y.index)
        fault = _fault(index, model) if calendars.is_dated(index) else None
    except ValueError as error:
        fault = f"has labels that are not understood ({error})"
    if fault:
        frames.warn(
            f"y {fault}, but its rows are taken as one period after another. Sort it and add rows "
            "of NaN, as y.sort_index().asfreq(...) does, or pass y.to_numpy() if they are right."
        )
