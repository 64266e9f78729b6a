"""Takes data as users hold them, and gives a frame with one row for each period."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.labelled import dates
from jaxssm.spec.arrays import as_floats


def _is_dated(labels: Any) -> bool:
    column = pd.Series(labels)
    if pd.api.types.is_numeric_dtype(column) or column.isna().any():
        return False
    return isinstance(dates.as_index(column), pd.DatetimeIndex | pd.PeriodIndex)


def _raw_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        return data.to_frame("y" if data.name is None else data.name)
    if isinstance(data, pd.DataFrame | dict):
        return pd.DataFrame(data)
    array = np.asarray(as_floats("data", data))
    if array.ndim not in (1, 2):
        raise ValueError(f"data has shape {array.shape}: expected (T,) or (T, n).")
    array = array[:, None] if array.ndim == 1 else array
    return pd.DataFrame(array, columns=[f"y{i}" for i in range(array.shape[1])])


def _numbers(label: Any, column: pd.Series) -> np.ndarray:
    try:
        values = as_floats(f"Column {label!r}", column).astype(float)
    except TypeError as error:
        odd = column.dropna()[lambda x: pd.to_numeric(x.astype(str), errors="coerce").isna()]
        example = f" At {odd.index[0]} it has {odd.iloc[0]!r}." if len(odd) else ""
        raise TypeError(f"{error}{example} Drop the column, or convert it.") from None
    if np.isinf(values).any():
        where = column.index[np.isinf(values)][0]
        raise ValueError(f"Column {label!r} is infinite at {where}. Mark a missing value with NaN.")
    return values


def _indexed(data: Any) -> pd.DataFrame:
    frame = _raw_frame(data)
    if frame.columns.has_duplicates:
        raise ValueError(f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}.")
    if len(frame) and frame.index.dtype.kind in "iu":
        dated = [label for label in frame if _is_dated(frame[label])]
        frame = frame.set_index(dated[0]) if len(dated) == 1 else frame
    if frame.empty:
        raise ValueError(f"data has shape {frame.shape}: it needs rows and columns.")
    index = dates.as_index(frame.index)
    return frame if index.is_(frame.index) else frame.set_axis(index)


def is_in_order(data: Any) -> bool:
    index = _indexed(data).index
    return not dates.is_ordered(index) or index.is_monotonic_increasing


def as_frame(data: Any) -> pd.DataFrame:
    """Floats, in order of time. A skipped period becomes a row of gaps, with a warning."""
    frame = _indexed(data)
    if frame.index.has_duplicates:
        raise ValueError(f"data has two rows for {frame.index[frame.index.duplicated()][0]}.")
    values = np.column_stack([_numbers(label, column) for label, column in frame.items()])
    frame = pd.DataFrame(values, frame.index, frame.columns.to_flat_index())
    if not dates.is_ordered(frame.index) or dates.is_unbroken(frame.index):
        return frame
    frame = frame.sort_index()
    whole = dates.with_skipped(frame.index)
    skipped = whole.difference(frame.index)
    if len(skipped) and (len(skipped) > len(frame) or whole.dtype.kind in "iuf"):
        raise ValueError(
            f"The rows are not evenly spaced: the first one skipped is {skipped[0]}. Add rows of "
            "NaN for missing periods, or call reset_index(drop=True) if none is missing."
        )
    if len(skipped):
        warnings.warn(
            f"data skips {len(skipped)} period(s), the first being {skipped[0]}: taken as gaps.",
            stacklevel=4,
        )
    return frame.reindex(whole)


def check_variation(frame: pd.DataFrame, least_rows: int, purpose: str) -> None:
    values = frame.to_numpy()
    seen = ~np.isnan(values)
    if (rows := int(seen.any(axis=1).sum())) < least_rows:
        raise ValueError(f"data has {rows} rows, too few: {purpose} needs at least {least_rows}.")
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    if not varies.all():
        first = int(np.argmin(varies))
        state = "is constant" if seen[:, first].sum() > 1 else "has fewer than two values"
        raise ValueError(
            f"Column {frame.columns[first]!r} {state}, so its variance cannot be estimated."
        )


def without_gaps(frame: pd.DataFrame, purpose: str) -> pd.DataFrame:
    """For a model that regresses on its own lags. Incomplete first rows are dropped."""
    first = int(np.argmax(frame.notna().all(axis=1)))
    gaps = np.argwhere(frame.iloc[first:].isna())
    if len(gaps):
        row, column = gaps[0]
        raise ValueError(
            f"Column {frame.columns[column]!r} has no value at {frame.index[first + row]}. "
            f"{purpose} regresses on its own lags, so it cannot have gaps."
        )
    if first:
        late = frame.columns[frame.iloc[first - 1].isna()][0]
        warnings.warn(f"The sample starts at {frame.index[first]}, as {late!r} does.", stacklevel=4)
    return frame.iloc[first:]


def combined(old: pd.DataFrame, data: Any) -> pd.DataFrame:
    """A frame with later periods, and with revised values where `data` has any."""
    new = _indexed(data)
    if not isinstance(data, pd.DataFrame | pd.Series | dict):
        if new.shape[1] != old.shape[1]:
            raise ValueError(f"data has shape {new.shape}: expected (T, {old.shape[1]}).")
        new = new.set_axis(old.columns, axis=1).set_axis(dates.following(old.index, len(new)))
    if unknown := [label for label in new.columns if label not in old.columns]:
        raise ValueError(f"data has the columns {unknown}, which the model was not fitted to.")
    if isinstance(old.index, pd.PeriodIndex) and isinstance(new.index, pd.DatetimeIndex):
        new = new.set_axis(new.index.to_period(old.index.freq))
    if new.index.has_duplicates:
        raise ValueError(f"data has two rows for {new.index[new.index.duplicated()][0]}.")
    added = new.index.difference(old.index, sort=False)
    ordered = dates.is_ordered(old.index) and new.index.dtype.kind == old.index.dtype.kind
    if len(added) and not (ordered and dates.is_ordered(new.index) and added.min() > old.index[-1]):
        raise ValueError(
            f"The row {added[0]} is neither among the data's nor after {old.index[-1]}."
        )
    values = pd.DataFrame(
        {label: _numbers(label, column) for label, column in new.items()}, new.index
    )
    return as_frame(values.combine_first(old)[old.columns].rename_axis(old.index.name))
