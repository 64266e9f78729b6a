"""Turns the data that users hold into a frame of floats with one row for each period.

All labelled data enter the library here. `as_table` is the usual way in, and `merge_new_data` adds
new data to old.
"""

import inspect
import warnings
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, dates, foreign, label_matching, raw_frames
from jaxssm.labelled.calendars import SeasonalPeriods, format_label
from jaxssm.spec.arrays import as_floats


class Table(NamedTuple):
    """A user's data after reading, with what is needed to match other rows to them.

    Attributes:
        frame: the data as floats, with a row for each period.
        rows: for each row that the user passed, its row in the frame; −1 for a blank one.
        original_index: the index that the user passed; None for an array.
    """

    frame: pd.DataFrame
    rows: np.ndarray
    original_index: pd.Index | None


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warns at the line from which the user called the library."""
    caller = inspect.currentframe()
    level = 1
    while caller and caller.f_globals.get("__name__", "").startswith(("jaxssm.", "numpyro.")):
        caller = caller.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def is_labelled(data: object) -> bool:
    """Returns whether the data are a pandas or an xarray object."""
    return isinstance(data, pd.DataFrame | pd.Series) or foreign.is_xarray(data)


def as_numbers(label: Hashable, column: pd.Series, require_finite: bool = True) -> np.ndarray:
    """Returns a column as floats, parsing any text. `require_finite` refuses an infinity."""
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.PeriodDtype):
        column = raw_frames.parse_numbers(label, column)
    try:
        values = as_floats(f"Column {label!r}", column).astype(float)
    except TypeError as error:
        raise TypeError(f"{error} Drop the column, or convert it.") from None
    assert isinstance(values, np.ndarray)  # A pandas column is never traced.
    if require_finite and np.isinf(values).any():
        date = format_label(column.index[np.isinf(values)][0])
        raise ValueError(f"Column {label!r} is infinite at {date}. Mark a missing value with NaN.")
    return values


def _drop_blank_rows(raw: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """Returns the frame without blank margins, and whether each of its rows was kept.

    A row without values is a gap, unless it lacks a date too, in the index or in a column.
    """
    frame = raw_frames.drop_blank_margins(raw)
    if len(frame) < len(raw):
        return frame, raw.index.notna() | raw.notna().any(axis=1).to_numpy()
    if frame.index.dtype.kind in "iu" and frame.shape[1] > 1:
        is_filled = frame.notna().to_numpy().any(axis=1)
        if is_filled.any() and not is_filled.all():
            dated = dates.with_time_index(frame[is_filled])
            if calendars.is_dated(dated.index) and dated.shape[1] < frame.shape[1]:
                return frame[is_filled], is_filled
    return frame, np.ones(len(raw), bool)


def _copy_as_floats(frame: pd.DataFrame) -> np.ndarray:
    """Returns a copy of the values, or raises for a column that holds text or an infinity."""
    if set(frame.dtypes) == {np.dtype(float)}:
        values = frame.to_numpy(copy=True)
        if not np.isinf(values).any():
            return values
    return np.column_stack([as_numbers(label, column) for label, column in frame.items()])


def read_unsorted(data: object) -> Table:
    """Reads data as floats under their dates, with the rows in the order given."""
    raw = raw_frames.to_raw_frame(data)
    raw_frames.check_unique_columns(raw)
    if raw.empty:
        raise ValueError(f"data has shape {raw.shape}: it needs rows and columns.")
    raw_frames.check_separator(raw)
    frame, is_kept = _drop_blank_rows(raw)
    frame = dates.with_time_index(frame)
    raw_frames.check_unique_rows(frame)
    frame = pd.DataFrame(_copy_as_floats(frame), frame.index, frame.columns.to_flat_index())
    has_time_column = frame.shape[1] < raw.shape[1]
    has_labels = is_labelled(data) or isinstance(data, dict) or has_time_column
    rows = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
    return Table(frame, rows, raw.index if has_labels else None)


def complete_periods(
    index: pd.Index, seasonal_periods: SeasonalPeriods = (), warn_of_gaps: bool = True
) -> pd.Index:
    """Returns distinct labels in order, together with those of the periods that they skip.

    Labels that have no order are returned as they are, with a warning.
    """
    if calendars.is_unbroken(index):
        return index
    if not calendars.is_ordered(index):
        warn(
            f"The rows' labels, such as {index[0]!r}, are not dates, so the rows are taken as "
            "periods in the order given. If that is right, call reset_index(drop=True). If not, "
            "convert the labels with pandas.to_datetime(..., format=...)."
        )
        return index
    index = index if index.is_monotonic_increasing else index.sort_values()
    calendar = calendars.find_calendar(index, seasonal_periods)
    if calendar is None:
        return index
    skipped = calendars.find_skipped_labels(index, calendar, seasonal_periods)
    if index.dtype.kind in "iuf" and len(skipped):
        raise ValueError(
            f"The rows are not evenly spaced: the first one skipped is {skipped[0]}. Add rows of "
            "NaN for missing periods, or call reset_index(drop=True) if none is missing."
        )
    if calendar.jittery_row is not None:
        before = format_label(index[calendar.jittery_row - 1])
        after = format_label(index[calendar.jittery_row])
        warn(
            f"The rows are only roughly even, as from {before} to {after}: taken as even. If that "
            "is wrong, bring them to one frequency first."
        )
    if len(skipped) and warn_of_gaps:
        warn(
            f"data skips {len(skipped)} period(s), the first being {format_label(skipped[0])}: "
            "taken as gaps. If that is right, add rows of NaN for them to silence this warning."
        )
    return index.append(skipped).sort_values() if len(skipped) else index


def reindex_table(table: Table, index: pd.Index) -> Table:
    """Returns the table on an index that has all its labels, with NaN in any new rows."""
    if index is table.frame.index:
        return table
    new_rows = index.get_indexer(table.frame.index)
    rows = np.where(table.rows < 0, -1, new_rows[table.rows])
    return Table(table.frame.reindex(index), rows, table.original_index)


def as_table(data: object, seasonal_periods: SeasonalPeriods = ()) -> Table:
    """Reads data in order of time. A skipped period becomes a row of gaps, with a warning.

    Args:
        data: an array, a dict of columns, or a pandas, Polars, Arrow or xarray object.
        seasonal_periods: the periods of the model's seasonals and cycles, which keep their place in
            the calendar.
    """
    table = read_unsorted(data)
    return reindex_table(table, complete_periods(table.frame.index, seasonal_periods))


def as_frame(data: object, seasonal_periods: SeasonalPeriods = ()) -> pd.DataFrame:
    """Reads data as `as_table` does, and returns only the frame."""
    return as_table(data, seasonal_periods).frame


def check_variation(frame: pd.DataFrame, min_rows: int, needed_by: object) -> None:
    """Raises if too few rows have values, or if a column does not vary.

    Args:
        needed_by: the model or function that the message names.
    """
    values = frame.to_numpy()
    is_observed = ~np.isnan(values)
    num_rows = int(is_observed.any(axis=1).sum())
    if num_rows < min_rows:
        raise ValueError(
            f"data has {num_rows} rows, too few: {needed_by} needs at least {min_rows}."
        )
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    if not varies.all():
        column = int(np.argmin(varies))
        fault = "is constant" if is_observed[:, column].sum() > 1 else "has fewer than two values"
        raise ValueError(
            f"Column {frame.columns[column]!r} {fault}, so its variance cannot be estimated."
        )


def require_no_gaps(frame: pd.DataFrame, model_name: str) -> pd.DataFrame:
    """Drops incomplete first rows and refuses later gaps, for a model that regresses on lags."""
    start = int(np.argmax(frame.notna().all(axis=1)))
    gaps = np.argwhere(frame.iloc[start:].isna())
    if len(gaps):
        row, column = gaps[0]
        raise ValueError(
            f"Column {frame.columns[column]!r} has no value at {frame.index[start + row]}. "
            f"{model_name} regresses on its own lags, so it cannot have gaps. Fill them in, or "
            "keep a stretch of rows without any."
        )
    return frame.iloc[find_common_start(frame.notna()) :]


def find_common_start(is_covered: pd.DataFrame) -> int:
    """Returns the first row that every series covers, with a warning if that is not the first. If
    there is no such row, it is the one at which the last series begins."""
    is_complete = is_covered.to_numpy().all(axis=1)
    first_rows = is_covered.to_numpy().argmax(axis=0)
    start = int(is_complete.argmax() if is_complete.any() else first_rows.max())
    if start:
        latest_column = is_covered.columns[~is_covered.iloc[start - 1]][0]
        warn(
            f"The sample starts at {is_covered.index[start]}, as {latest_column!r} does. The "
            f"{start} earlier row(s) are left out."
        )
    return start


def match_labels(labels: pd.Index, index: pd.Index) -> pd.Index:
    """Returns the labels written as those of `index` are, where they name the same periods.

    A month, for example, may be written as a period, as its first day or as its last.
    """
    if labels.dtype.kind == index.dtype.kind == "f":
        return label_matching.match_fractions(labels, index)
    if not (calendars.is_dated(labels) and calendars.is_dated(index)):
        return label_matching.match_years(labels, index)
    if isinstance(index, pd.PeriodIndex):
        return label_matching.match_periods(labels, index)
    return label_matching.match_timestamps(labels, index)


def check_not_renumbered(old: pd.DataFrame, new: pd.DataFrame) -> None:
    """Raises if new rows seem to be numbered from the start again, as a second file's are.

    They would pass for a revision of the first periods. A true revision leaves most values as they
    were.
    """
    counts_from_start = new.index.dtype.kind in "iu" and new.index[0] in (0, 1)
    if not counts_from_start or not (isinstance(new.index, pd.RangeIndex) or len(new) > 1):
        return
    old_values = old.reindex(index=new.index, columns=new.columns).to_numpy()
    in_both = ~np.isnan(old_values) & new.notna().to_numpy()
    if not in_both.any():
        return
    unchanged_share = np.mean(old_values[in_both] == new.to_numpy()[in_both])
    min_unchanged_share = 0.5 if len(new) >= len(old) else 0.9
    if unchanged_share < min_unchanged_share:
        raise ValueError(
            f"The new rows are numbered from {new.index[0]}, so they would overwrite the first "
            "periods. If they follow the data, pass data.to_numpy(). If they revise them, give the "
            "data dates, or fit them again."
        )


def _read_new_rows(old: pd.DataFrame, data: object) -> pd.DataFrame:
    """Reads new data with the labels and columns of `old`. Rows without labels follow its last."""
    new, _, original_index = read_unsorted([data] if np.isscalar(data) else data)
    is_unnamed_series = getattr(data, "ndim", 0) == 1 and getattr(data, "name", None) is None
    if is_unnamed_series and old.shape[1] == 1:
        new = new.set_axis(old.columns, axis=1)
    if original_index is None:
        goes_by_name = foreign.has_no_index(data) and (new.shape[1] > 1 or old.shape[1] > 1)
        if not goes_by_name:
            if new.shape[1] != old.shape[1]:
                raise ValueError(f"data has shape {new.shape}: expected (T, {old.shape[1]}).")
            new = new.set_axis(old.columns, axis=1)
        new = new.set_axis(calendars.continue_index(old.index, len(new)))
    unknown = [label for label in new.columns if label not in old.columns]
    if unknown:
        raise ValueError(
            f"data has the columns {unknown}, which the model was not fitted to. Drop or rename "
            "them."
        )
    new = new.set_axis(match_labels(new.index, old.index))
    if original_index is not None:
        check_not_renumbered(old, new)
    return new


def merge_new_data(
    old: pd.DataFrame, data: object, seasonal_periods: SeasonalPeriods = ()
) -> tuple[pd.DataFrame, pd.Index]:
    """Adds later periods to a frame, and revises its values where `data` has any.

    Returns:
        The whole frame, and the periods that `data` has.
    """
    new = _read_new_rows(old, data)
    are_comparable = (
        calendars.is_ordered(old.index)
        and calendars.is_ordered(new.index)
        and new.index.dtype.kind == old.index.dtype.kind
    )
    if are_comparable and new.index.min() < old.index[0] <= new.index.max():
        warn(
            f"The rows before {format_label(old.index[0])}, where the fitted data start, are left "
            "out."
        )
        new = new[new.index >= old.index[0]]
    added = new.index[~new.index.isin(old.index)]
    if len(added) and not (are_comparable and added.min() > old.index[-1]):
        raise ValueError(
            f"The row {format_label(added[0])} is neither among the data's nor after "
            f"{format_label(old.index[-1])}. Label new rows as the fitted data are labelled."
        )
    merged = new.combine_first(old)[old.columns].rename_axis(old.index.name)
    return as_frame(merged, seasonal_periods), new.index
