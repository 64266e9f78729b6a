"""Takes in many series that each have a span of their own: long, wide or listed.

Series with the same labels go through the door once, and then share one index.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, dates, frames
from jaxssm.labelled.batches import rows_of
from jaxssm.labelled.calendars import Rhythm, shown
from jaxssm.labelled.frames import Table


class Columns(NamedTuple):
    """Of a long frame."""

    id: Any
    time: Any
    value: Any


class Panel(NamedTuple):
    """For each series its table, or the error that it raised, and what else is known of it."""

    names: pd.Index
    tables: list[Table | Exception]
    known: list[dict[str, Any]]
    columns: Columns


def column_of(name: Any) -> pd.Index:
    labels = np.empty(1, object)
    labels[0] = name
    return pd.Index(labels, dtype=object, copy=False)


def _key(labels: pd.Index) -> Any:
    if calendars.is_dated(labels):
        return labels.dtype, labels.asi8.tobytes()
    return labels.dtype, labels.to_numpy().tobytes() if labels.dtype.kind in "iuf" else tuple(
        labels
    )


class _Door:
    def __init__(self, rhythm: Rhythm) -> None:
        self._rhythm, self._seen = rhythm, dict[Any, Table]()

    def table(self, name: Any, values: np.ndarray, labels: pd.Index | None) -> Table | Exception:
        key, counts = len(values) if labels is None else _key(labels), np.arange(len(values)) + 0.5
        try:
            if key not in self._seen:
                example = counts if labels is None else pd.Series(counts, labels)
                self._seen[key] = frames.as_table(example, self._rhythm)
        except (ValueError, TypeError) as error:
            return error
        frame, rows, given = self._seen[key]
        own = np.full((len(frame), 1), np.nan)
        own[rows, 0] = values
        if np.isinf(own).any():
            return ValueError(f"It is infinite at {shown(frame.index[np.isinf(own[:, 0])][0])}.")
        return Table(pd.DataFrame(own, frame.index, column_of(name), copy=False), rows, given)

    def any_series(self, name: Any, data: Any) -> Table | Exception:
        if isinstance(data, pd.Series) and data.dtype == float:
            return self.table(name, data.to_numpy(), data.index)
        try:
            frame, rows, given = frames.as_table(data, self._rhythm)
            if frame.shape[1] > 1:
                raise ValueError(f"It has the columns {list(frame)}, but must be one series.")
        except (ValueError, TypeError) as error:
            return error
        return Table(frame.set_axis(column_of(name), axis=1), rows, given)


def _flat(data: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """With the levels of its index that are asked for as columns."""
    levels = [own for own in data.index.names if own is not None and own not in data.columns]
    levels = [own for own in levels if own in columns[:2]]
    return data.reset_index(levels) if levels else data


def _split(data: pd.DataFrame, columns: Columns, used: list) -> tuple[pd.Index, list, pd.DataFrame]:
    """The series' names, the rows of each, and the frame by its dates."""
    data = _flat(data, columns)
    if unknown := [own for own in (*columns[:2], *used) if own is not None and own not in data]:
        raise ValueError(f"The frame has no column {unknown[0]!r}, only {list(data)}.")
    codes, names = pd.factorize(data[columns.id])
    if (codes < 0).any():
        raise ValueError(f"Row {int(np.argmin(codes))} has no {columns.id!r}.")
    rows = np.split(np.argsort(codes, stable=True), np.cumsum(np.bincount(codes))[:-1])
    data = data.drop(columns=columns.id)
    if columns.time is not None:
        times, distinct = pd.factorize(data[columns.time])
        if (times < 0).any():
            raise ValueError(f"Row {int(np.argmin(times))} has no {columns.time!r}.")
        labels = dates.as_index(pd.Index(distinct, name=columns.time))[times]
        return pd.Index(names), rows, data.drop(columns=columns.time).set_axis(labels)
    dated = dates.with_time_index(data)
    if not calendars.is_dated(dated.index) and dated.shape[1] == data.shape[1]:
        raise ValueError("No dates were found in the long frame. Name their column with time=.")
    return pd.Index(names), rows, dated


def _names_columns(value: Any) -> bool:
    return isinstance(value, str) or (
        isinstance(value, list | tuple) and all(isinstance(own, str) for own in value)
    )


def for_each(what: str, value: Any, names: pd.Index, columns: Columns) -> list[Any]:
    """Each series' part of a long frame, a wide one or a dict; or else the whole for each."""
    if isinstance(value, pd.DataFrame):
        if columns.id is not None and columns.id in _flat(value, columns):
            own, rows, dated = _split(value, columns, [])
            dated = dated.drop(columns=[columns.value], errors="ignore")
            dated = dated.get(what, dated)
            value = {name: dated.iloc[part] for name, part in zip(own, rows, strict=True)}
        elif names.isin(value.columns).all():
            value = {name: value[name].rename(what) for name in names}
    if not isinstance(value, Mapping):
        return [value] * len(names)
    if lacking := [name for name in names if name not in value]:
        raise ValueError(f"{what} has nothing for the series {lacking[0]!r}.")
    return [value[name] for name in names]


def _long(data: Any, columns: Columns, known: dict[str, Any], door: _Door) -> Panel:
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"id= is for a long DataFrame, not a {type(data).__name__}.")
    named = {key: own for key, own in known.items() if _names_columns(own)}
    used = [label for own in named.values() for label in np.ravel(own).tolist()]
    names, rows, dated = _split(data, columns, [columns.value, *used])
    if columns.value is None:
        if len(left := [label for label in dated if label not in used]) != 1:
            raise ValueError(f"Name the column of the values with value=: one of {left}.")
        columns = columns._replace(value=left[0])
    values = frames.as_numbers(columns.value, dated[columns.value], finite=False)
    tables = [
        door.table(name, values[own], dated.index[own])
        for name, own in zip(names, rows, strict=True)
    ]
    parts = {key: dated[own if isinstance(own, str) else list(own)] for key, own in named.items()}
    each = {key: [own.iloc[part] for part in rows] for key, own in parts.items()}
    return _with_known(Panel(names, tables, [], columns), known, each)


def _with_known(panel: Panel, known: dict[str, Any], each: dict[str, list]) -> Panel:
    for key in known.keys() - each.keys():
        if _names_columns(known[key]):
            raise ValueError(f"{key} names columns, which only a long frame has. Pass id= too.")
        each[key] = for_each(key, known[key], panel.names, panel.columns)
    if len({np.shape(own)[1:] for own in each.get("regressors", ())}) > 1:
        raise ValueError("Every series must have the same number of regressors.")
    own = [{key: parts[i] for key, parts in each.items()} for i in range(len(panel.names))]
    return panel._replace(known=own)


def as_panel(data: Any, columns: Columns, known: dict[str, Any], rhythm: Rhythm) -> Panel:
    """`known` holds regressors and the like, in any form that `for_each` takes, or by column."""
    door = _Door(rhythm)
    if not len(data):
        raise ValueError("data has no series.")
    if columns.id is not None:
        return _long(data, columns, known, door)
    if columns.value is not None:
        raise ValueError("value= is for a long frame, which needs id= too.")
    if isinstance(data, pd.DataFrame):
        frame = rows_of(data if columns.time is None else data.set_index(columns.time)).frame
        names, values = frame.columns, frame.to_numpy().T
        tables = [
            door.table(name, own, frame.index) for name, own in zip(names, values, strict=True)
        ]
    elif isinstance(data, pd.Series):
        raise TypeError("data is one Series. Use fit_mle, or pass data.reset_index() with id=.")
    else:
        data = data if isinstance(data, Mapping) else dict(enumerate(data))
        names = pd.Index(list(data), tupleize_cols=False)
        tables = [door.any_series(name, own) for name, own in data.items()]
    return _with_known(Panel(names, tables, [], columns), known, {})


def future_index(names: pd.Index, indexes: list[pd.Index], steps: int) -> pd.MultiIndex:
    """Each name with the periods after its own."""
    distinct = {id(own): own for own in indexes}
    places = {key: steps * i for i, key in enumerate(distinct)}
    first, *others = (calendars.following(own, steps) for own in distinct.values())
    rows = np.add.outer([places[id(own)] for own in indexes], np.arange(steps)).ravel()
    return pd.MultiIndex.from_arrays([names.repeat(steps), first.append(others)[rows]])
