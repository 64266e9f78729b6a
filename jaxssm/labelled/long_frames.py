"""Reads the ids and the dates of a long frame, which has a row for each value of each series."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, dates, parse_dates, raw_frames

ColumnNames: TypeAlias = Hashable | list[Hashable]  # one name, several, or None


class LongColumns(NamedTuple):
    """The columns of a long frame that hold the series' ids, the times and the values."""

    id: ColumnNames
    time: ColumnNames
    value: Hashable


class RowKeys(NamedTuple):
    """The series and the time of each row of a table.

    Attributes:
        names: the series' names, in the order in which they first come.
        series: for each row, its position among the names.
        labels: the distinct times, in order if they have one.
        times: for each row, its position among the labels.
    """

    names: pd.Index
    series: np.ndarray
    labels: pd.Index
    times: np.ndarray


def _as_list(names: ColumnNames) -> list[Hashable]:
    if names is None:
        return []
    return list(names) if isinstance(names, list) else [names]


def _move_levels_to_columns(frame: pd.DataFrame, columns: LongColumns) -> pd.DataFrame:
    """Returns the frame with the levels of its index that hold ids or times as columns."""
    keys = [*_as_list(columns.id), *_as_list(columns.time)]
    levels = [name for name in frame.index.names if name in keys and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def has_ids(table: object, columns: LongColumns) -> bool:
    """Returns whether a table is a long frame with the same id columns as the data."""
    if columns.id is None or not isinstance(table, pd.DataFrame):
        return False
    return all(name in table.columns or name in table.index.names for name in _as_list(columns.id))


def _drop_blank_rows(frame: pd.DataFrame, id_columns: list[Hashable]) -> pd.DataFrame:
    """Drops the rows with nothing in them, and restores the integer ids that they made floats."""
    if not frame[id_columns[0]].hasnans:
        return frame
    frame = frame[frame.notna().any(axis=1)]
    integer_columns = [
        name
        for name in id_columns
        if frame[name].dtype.kind == "f" and (frame[name] % 1 == 0).all()
    ]
    return frame.astype(dict.fromkeys(integer_columns, int))


def _factorize_columns(
    frame: pd.DataFrame, names: list[Hashable]
) -> tuple[np.ndarray, list[pd.Index]]:
    """Numbers the distinct combinations of some columns.

    Returns:
        The number of each row's combination; and for each column, its value in each combination.
    """
    codes = None
    levels = []
    for name in names:
        column_codes, column_values = pd.factorize(frame[name])
        if column_codes.min() < 0:
            row = frame.index[np.argmin(column_codes)]
            raise ValueError(f"Row {row} has values but no {name!r}. Give it one, or drop it.")
        if codes is None:
            codes = column_codes
            levels = [column_values]
            continue
        codes, pairs = pd.factorize(codes * len(column_values) + column_codes)
        earlier_codes, value_codes = np.divmod(pairs, len(column_values))
        levels = [level[earlier_codes] for level in levels]
        levels.append(column_values[value_codes])
    assert codes is not None
    return codes, [level.rename(name) for level, name in zip(levels, names, strict=True)]


def _guess_time_columns(frame: pd.DataFrame, series: np.ndarray) -> list[Hashable]:
    """Returns the columns that would be taken as the time if the longest series stood alone."""
    longest = frame[series == np.argmax(np.bincount(series))].reset_index(drop=True)
    with parse_dates.use_date_forms({}):  # This trial must set no precedent for the whole column.
        dated = dates.extract_time_index(longest)
    names = [name for name in longest if name not in dated and not dates.is_saved_index(name)]
    if not names:
        raise ValueError("No dates were found in the long frame. Name their column with time=.")
    return names


def _parse_times(levels: list[pd.Index]) -> pd.Index:
    """Returns the labels that the distinct values of the time columns spell."""
    if len(levels) > 1:
        table = pd.DataFrame({level.name: level for level in levels})
        dated = dates.extract_time_index(table)
        if not calendars.is_dated(dated.index):
            raise ValueError(f"The columns {list(table)} do not spell dates. Join them into one.")
        return dated.index
    (labels,) = levels
    if labels.dtype.kind not in "iuf":
        return dates.as_index(labels)
    order = np.argsort(labels)
    return dates.parse_numeric_times(labels[order])[np.argsort(order)]


def sort_labels(labels: pd.Index, times: np.ndarray) -> tuple[pd.Index, np.ndarray]:
    """Returns the labels distinct and in order, and the positions `times` among those."""
    new_positions, distinct = pd.factorize(labels, sort=calendars.is_ordered(labels))
    if np.array_equal(new_positions, np.arange(len(labels))):
        return labels, times
    return distinct.rename(labels.name), new_positions[times]


def _suggest_read_csv_options(frame: pd.DataFrame) -> str:
    """Returns a sentence to append to a message if the frame's file seems misread, or else ""."""
    labels = list(map(str, frame.columns))
    if len(labels) == 1:
        separators = [mark for mark in raw_frames.SEPARATORS if mark in labels[0]]
        if separators:
            return f" The file seems to need read_csv(..., sep={separators[0]!r})."
    if any(label.startswith("Unnamed: ") for label in labels[1:]):
        return " If the file has lines above its header, use read_csv(..., skiprows=...)."
    return ""


def read_rows(
    frame: pd.DataFrame, columns: LongColumns, required: Sequence[Hashable] = ()
) -> tuple[RowKeys, pd.DataFrame]:
    """Returns the ids and the times of a long frame's rows, and its other columns.

    Blank rows are left out.

    Args:
        required: other columns that the frame must have, and that do not hold the times.
    """
    frame = _move_levels_to_columns(frame, columns)
    id_columns = _as_list(columns.id)
    time_columns = _as_list(columns.time)
    missing = [name for name in (*id_columns, *time_columns, *required) if name not in frame]
    if missing:
        advice = _suggest_read_csv_options(frame)
        raise ValueError(f"The frame has no column {missing[0]!r}, only {list(frame)}.{advice}")
    raw_frames.check_unique_columns(frame)
    frame = _drop_blank_rows(frame, id_columns)
    if not len(frame):
        raise ValueError("The frame has no rows.")
    series, id_levels = _factorize_columns(frame, id_columns)
    if len(id_columns) > 1:
        names = pd.MultiIndex.from_arrays(id_levels)
    else:
        names = id_levels[0].rename(None)
    without_ids = frame.drop(columns=id_columns)

    if not time_columns and frame.index.dtype.kind not in "iu":  # The index may hold the dates.
        times, labels = pd.factorize(frame.index, use_na_sentinel=False)
        labels = dates.as_index(labels.rename(frame.index.name) if labels.nlevels == 1 else labels)
        if calendars.is_dated(labels):
            labels, times = sort_labels(labels, times)
            return RowKeys(names, series, labels, times), without_ids
    if not time_columns:
        time_columns = _guess_time_columns(without_ids.drop(columns=list(required)), series)
    times, time_levels = _factorize_columns(frame, time_columns)
    labels, times = sort_labels(_parse_times(time_levels), times)
    return RowKeys(names, series, labels, times), without_ids.drop(columns=time_columns)
