"""Matches the rows of regressors to the periods of the data: by label, where both have labels."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, dates, foreign, frames
from jaxssm.labelled.calendars import is_dated, shown
from jaxssm.labelled.frames import Table
from jaxssm.spec.arrays import as_floats


class Regressors(NamedTuple):
    """Rows of numbers, as they were given.

    Attributes:
        labels: of the rows, as dates if they spell any; None for an array.
        columns: of a DataFrame or a Series.
    """

    values: Any
    labels: pd.Index | None = None
    columns: pd.Index | None = None

    @property
    def names(self) -> list[Any]:
        """Of the columns."""
        count = self.values.shape[-1] if self.values.ndim > 1 else 1
        return [f"x{i}" for i in range(count)] if self.columns is None else list(self.columns)


def as_regressors(name: str, x: Any) -> Regressors:
    """A frame may hold its dates in a column. Numbers always count as regressors. They are copied,
    so that later edits change nothing."""
    x = foreign.to_pandas(x)
    if not isinstance(x, pd.DataFrame | pd.Series):
        indexes = [x.indexes.get(dim) for dim in x.dims] if frames.is_labelled(x) else []  # xarray
        labels = None if not indexes or indexes[0] is None else dates.as_index(indexes[0])
        return Regressors(as_floats(name, x).copy(), labels, indexes[2] if indexes[2:] else None)
    frame = dates.with_dates_as_index(pd.DataFrame(x))
    values = as_floats(name, frame).copy()
    labels = None if isinstance(frame.index, pd.MultiIndex) else dates.as_index(frame.index)
    return Regressors(values[:, 0] if isinstance(x, pd.Series) else values, labels, frame.columns)


def _names_local_hours(labels: pd.Index, index: pd.Index) -> bool:
    """Whether labels without a zone go with zoned times of day. An hour that the clocks show twice
    then has one row for both."""
    if not (isinstance(labels, pd.DatetimeIndex) and isinstance(index, pd.DatetimeIndex)):
        return False
    is_zone_missing = labels.tz is None and index.tz is not None
    return is_zone_missing and labels.is_unique and not index.tz_localize(None).is_unique


def by_label(name: str, labels: pd.Index, index: pd.Index, like: pd.Index) -> np.ndarray:
    """For each label of the index, its row among the regressors, or −1."""
    if _names_local_hours(labels, index):
        return labels.get_indexer(index.tz_localize(None))
    labels = frames.like(labels, like)
    if labels.hasnans:  # Times that a change of the clocks skips or repeats name no period.
        rows = np.append(np.flatnonzero(labels.notna()), -1)
        return rows[by_label(name, labels.dropna(), index, like)]
    if labels.has_duplicates:
        raise ValueError(f"{name} has two rows for {shown(labels[labels.duplicated()][0])}.")
    comparable = is_dated(labels) == is_dated(index) and type(labels.dtype) is type(index.dtype)
    if is_dated(index) and not comparable and labels.dtype.kind != index.dtype.kind:
        return np.full(len(index), -1)
    return labels.get_indexer(index)


def _by_position(name: str, count: int, table: Table) -> np.ndarray:
    frame, rows, _ = table
    if (np.diff(rows[rows >= 0]) < 0).any():
        raise ValueError(
            f"The data are not in order of time, and {name} has no dates to go by. Give both the "
            "same dates, in order or not; or sort both."
        )
    if count == len(frame):
        return np.arange(count)
    if count not in (len(rows), np.sum(rows >= 0)):
        raise ValueError(
            f"{name} has {count} rows, but the data have {len(frame)} periods, from "
            f"{shown(frame.index[0])} to {shown(frame.index[-1])}."
        )
    return _as_given(rows if count == len(rows) else rows[rows >= 0], len(frame))


def _as_given(rows: np.ndarray, periods: int) -> np.ndarray:
    places = np.full(periods, -1)
    places[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
    return places


def places_of(name: str, x: Regressors, table: Table) -> np.ndarray:
    """For each period of the data, its row of the regressors, or −1 if they have none."""
    frame, rows, given = table
    labels, index = x.labels, frame.index
    if labels is None or given is None:
        if labels is not None and is_dated(labels) and not labels.is_monotonic_increasing:
            frames.warn(f"The data have no dates, so {name} goes by position, but is out of order.")
        return _by_position(name, len(x.values), table)
    if is_dated(labels) and is_dated(index):
        return by_label(name, labels, index, index)
    if labels.equals(given):
        return _as_given(rows, len(frame))
    seen = frame.notna().to_numpy().any(axis=1)
    if labels.is_unique:
        places = by_label(name, labels, index, index)
        if (places[seen] >= 0).all():
            return places
        if given.is_unique and labels.dtype.kind == given.dtype.kind and given.isin(labels).all():
            places = _as_given(rows, len(frame))
            return np.where(places < 0, -1, labels.get_indexer(given)[places])
    return _by_position(name, len(x.values), table)


def rows_at(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """With NaN for a place of −1."""
    values = np.asarray(rows, float)[places]
    values[places < 0] = np.nan
    return values


def _check_known(
    name: str, x: Regressors, places: np.ndarray, needed: np.ndarray, index: pd.Index
) -> None:
    values = rows_at(x.values, places)
    needed = needed.reshape(needed.shape + (1,) * (values.ndim - needed.ndim))
    bad = np.argwhere((np.isinf(values) | (np.isnan(values) & needed)).reshape(len(places), -1))
    if not len(bad):
        return
    row, column = bad[0]
    if places[row] < 0:
        span = (
            ""
            if x.labels is None
            else f" Its own run from {shown(x.labels.min())} to {shown(x.labels.max())}."
        )
        raise ValueError(
            f"{name} has no row for {shown(index[row])}: it needs the same dates as the data.{span}"
        )
    label = name if x.columns is None else f"Regressor {x.columns[column % len(x.columns)]!r}"
    raise ValueError(
        f"{label} has no finite value at {shown(index[row])}. Fill it in, or mark the data there "
        "as missing too."
    )


def aligned(name: str, x: Regressors, table: Table, gaps: np.ndarray | None = None) -> np.ndarray:
    """A row for each period of the data. It may be NaN in the `gaps`, by default the empty rows."""
    places = places_of(name, x, table)
    needed = table.frame.notna().to_numpy().any(axis=1) if gaps is None else ~gaps
    _check_known(name, x, places, needed, table.frame.index)
    return rows_at(x.values, places)


def future_places(name: str, x: Regressors, past: pd.Index, ahead: pd.Index) -> np.ndarray:
    steps, labels = len(ahead), x.labels
    if labels is not None and calendars.is_ordered(labels) and calendars.is_ordered(past):
        counts = labels.equals(pd.RangeIndex(len(labels)))
        if is_dated(labels) == is_dated(past) or not counts:
            places = by_label(name, labels, ahead, past.append(ahead))
            dated = is_dated(labels) and is_dated(past)
            if dated or (places >= 0).all() or ((places >= 0).any() and not counts):
                return places
        if not labels.is_monotonic_increasing and len(labels) == steps:
            if is_dated(labels):
                return np.argsort(labels)
            frames.warn(f"{name} goes by position, as its labels are not those of the periods.")
    if len(x.values) != steps:
        raise ValueError(f"{name} has {len(x.values)} rows: expected {steps}, one for each period.")
    return np.arange(steps)


def ahead(
    name: str,
    x: Regressors,
    index: pd.Index,
    future: pd.Index,
    own: pd.Index | None = None,
    needed: np.ndarray | None = None,
) -> np.ndarray:
    """The rows for the periods `future`, which follow `index`.

    Args:
        own: the labels of the regressors' past rows. They serve where the data's are of another
            kind.
        needed: the periods that must have values; by default all.
    """
    past, wanted = index, future
    if (
        x.labels is not None
        and own is not None
        and is_dated(x.labels) != is_dated(index)
        and is_dated(own) == is_dated(x.labels)
        and len(own) == len(index)
    ):
        past, wanted = own.sort_values(), calendars.following(own.sort_values(), len(future))
    places = future_places(name, x, past, wanted)
    _check_known(name, x, places, np.ones(len(future), bool) if needed is None else needed, wanted)
    return rows_at(x.values, places)


def reaches(past: Regressors, index: pd.Index, future: pd.Index) -> bool:
    """Whether the rows that a model was given go on into the future."""
    if past.labels is None or not (
        calendars.is_ordered(past.labels) and calendars.is_ordered(index)
    ):
        return False
    return bool((by_label("regressors", past.labels, future, index.append(future)) >= 0).all())


def shaped_like(name: str, x: Regressors, past: Regressors, shape: tuple[int, ...]) -> Regressors:
    """Later rows of some regressors, with the columns of the `past` ones and rows of this shape."""
    if x.values.ndim > 1 and x.columns is not None and past.columns is not None:
        missing = [label for label in past.columns if label not in x.columns]
        if missing and (len(x.columns) > 1 or past.values.ndim > 1):
            raise ValueError(f"The future {name} lack the columns {missing}.")
        if not missing and past.columns.is_unique:
            values = x.values[..., x.columns.get_indexer(past.columns)]
            x = x._replace(values=values, columns=past.columns)
    if np.prod(x.values.shape[1:]) != np.prod(shape):
        rows = ", ".join(map(str, ["steps", *past.values.shape[1:]]))
        raise ValueError(f"The future {name} have shape {x.values.shape}: expected ({rows}).")
    return x._replace(values=x.values.reshape(len(x.values), *shape))
