"""Reads the ids and the dates of a long frame, which has a row for each value of each series."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, dates, spelling

ColumnNames = Hashable | list[Hashable]  # one, several, or None


class Columns(NamedTuple):
    """Of a long frame."""

    id: ColumnNames
    time: ColumnNames
    value: Hashable


class Rows(NamedTuple):
    """Whose each row of a table is, and when.

    Attributes:
        names: of the series, in the order in which they first come.
        series: for each row, its place among the names.
        labels: the distinct times, in order if they have one.
        times: for each row, its place among the labels.
    """

    names: pd.Index
    series: np.ndarray
    labels: pd.Index
    times: np.ndarray


def listed(names: ColumnNames) -> list[Hashable]:
    return [] if names is None else list(names) if isinstance(names, list) else [names]


def with_levels(frame: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """With the levels of its index that hold ids or times as columns."""
    wanted = [*listed(columns.id), *listed(columns.time)]
    levels = [name for name in frame.index.names if name in wanted and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def has_ids(value: object, columns: Columns) -> bool:
    """Whether it is a long frame like the data."""
    if columns.id is None or not isinstance(value, pd.DataFrame):
        return False
    return all(name in value.columns or name in value.index.names for name in listed(columns.id))


def _without_blank_rows(frame: pd.DataFrame, ids: list[Hashable]) -> pd.DataFrame:
    """Such rows make floats of whole numbers, which is undone for the ids."""
    if not frame[ids[0]].hasnans:
        return frame
    frame = frame[frame.notna().any(axis=1)]
    whole = [name for name in ids if frame[name].dtype.kind == "f" and (frame[name] % 1 == 0).all()]
    return frame.astype(dict.fromkeys(whole, int))


def _distinct(frame: pd.DataFrame, names: list[Hashable]) -> tuple[np.ndarray, list[pd.Index]]:
    """The number of each row's combination of these columns, and those combinations."""
    codes, levels = None, []
    for name in names:
        column_codes, values = pd.factorize(frame[name])
        if column_codes.min() < 0:
            row = frame.index[np.argmin(column_codes)]
            raise ValueError(f"Row {row} has values but no {name!r}. Give it one, or drop it.")
        if codes is None:
            codes, levels = column_codes, [values]
            continue
        codes, pairs = pd.factorize(codes * len(values) + column_codes)
        levels = [*(level[pairs // len(values)] for level in levels), values[pairs % len(values)]]
    assert codes is not None
    return codes, [level.rename(name) for level, name in zip(levels, names, strict=True)]


def _time_columns(frame: pd.DataFrame, series: np.ndarray) -> list[Hashable]:
    """Those that would be found if the longest series stood alone."""
    longest = frame[series == np.argmax(np.bincount(series))].reset_index(drop=True)
    with spelling.reading_like({}):
        dated = dates.with_time_index(longest.assign(**{"": 0.5}))
    used = [name for name in longest if name not in dated and not dates.is_counter(name)]
    if not used:
        raise ValueError("No dates were found in the long frame. Name their column with time=.")
    return used


def _parsed(parts: list[pd.Index]) -> pd.Index:
    """The labels that the distinct values of some columns spell."""
    table = pd.DataFrame({part.name: part for part in parts})
    if len(parts) > 1:
        dated = dates.with_time_index(table.assign(**{"": 0.5}))
        if not calendars.is_dated(dated.index):
            raise ValueError(f"The columns {list(table)} do not spell dates. Join them into one.")
        return dated.index
    (labels,) = parts
    if labels.dtype.kind not in "iuf":
        return dates.as_index(labels)
    order = np.argsort(labels)
    return dates.of_numbers(labels[order])[np.argsort(order)]


def sorted_labels(labels: pd.Index, times: np.ndarray) -> tuple[pd.Index, np.ndarray]:
    """The same times, among labels that are distinct and in order."""
    places, distinct = pd.factorize(labels, sort=calendars.is_ordered(labels))
    is_unchanged = np.array_equal(places, np.arange(len(labels)))
    return (labels, times) if is_unchanged else (distinct.rename(labels.name), places[times])


def _reading_advice(frame: pd.DataFrame) -> str:
    labels = list(map(str, frame.columns))
    if len(labels) == 1 and (separators := [mark for mark in ";\t|" if mark in labels[0]]):
        return f" The file seems to need read_csv(..., sep={separators[0]!r})."
    if any(label.startswith("Unnamed: ") for label in labels[1:]):
        return " If the file has lines above its header, use read_csv(..., skiprows=...)."
    return ""


def read_rows(
    frame: pd.DataFrame, columns: Columns, needed: Sequence[Hashable] = ()
) -> tuple[Rows, pd.DataFrame]:
    """The ids and the times of the rows that are not blank, and their other columns.

    Args:
        needed: columns that it must have, and that do not hold the times.
    """
    frame, ids, times = with_levels(frame, columns), listed(columns.id), listed(columns.time)
    if unknown := [name for name in (*ids, *times, *needed) if name not in frame]:
        raise ValueError(
            f"The frame has no column {unknown[0]!r}, only {list(frame)}.{_reading_advice(frame)}"
        )
    if frame.columns.has_duplicates:
        raise ValueError(f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}.")
    if not len(frame := _without_blank_rows(frame, ids)):
        raise ValueError("The frame has no rows.")
    series, levels = _distinct(frame, ids)
    names = pd.MultiIndex.from_arrays(levels) if len(ids) > 1 else levels[0].rename(None)
    rest = frame.drop(columns=ids)
    if not times and frame.index.dtype.kind not in "iu":
        codes, labels = pd.factorize(frame.index, use_na_sentinel=False)
        labels = dates.as_index(labels.rename(frame.index.name) if labels.nlevels == 1 else labels)
        if calendars.is_dated(labels):
            return Rows(names, series, *sorted_labels(labels, codes)), rest
    times = times or _time_columns(rest.drop(columns=list(needed)), series)
    codes, parts = _distinct(frame, times)
    return Rows(names, series, *sorted_labels(_parsed(parts), codes)), rest.drop(columns=times)
