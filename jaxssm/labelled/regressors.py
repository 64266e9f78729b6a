"""Matches the rows of regressors to the periods of the data: by label, where both have labels.

Throughout, `name` is what messages call the regressors, and a row index of −1 means that they have
no row for a period.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxssm.aliases import AnyArray
from jaxssm.labelled import calendars, dates, foreign, frames
from jaxssm.labelled.calendars import format_label, is_dated, is_ordered
from jaxssm.labelled.frames import Table
from jaxssm.spec.arrays import as_floats


class Regressors(NamedTuple):
    """Rows of numbers, as they were given.

    Attributes:
        values: the numbers, with time first.
        labels: the rows' labels, as dates if they spell any; None for an array.
        columns: the columns' labels, from a DataFrame, a Series or a DataArray's third axis.
    """

    values: AnyArray
    labels: pd.Index | None = None
    columns: pd.Index | None = None

    @property
    def names(self) -> list[Hashable]:
        """The columns' labels, or x0, x1, … if they have none."""
        count = self.values.shape[-1] if self.values.ndim > 1 else 1
        return [f"x{i}" for i in range(count)] if self.columns is None else list(self.columns)


def as_regressors(name: str, x: object) -> Regressors:
    """Reads regressors into a copy, so that later edits change nothing.

    A frame may hold its dates in a column, but a column of numbers is always a regressor.
    """
    table = foreign.to_pandas(x)
    if not isinstance(table, pd.DataFrame | pd.Series):
        indexes = [table.indexes.get(dim) for dim in table.dims] if foreign.is_xarray(table) else []
        time_index = indexes[0] if indexes else None
        labels = None if time_index is None else dates.as_index(time_index)
        columns = indexes[2] if len(indexes) > 2 else None  # The axes are time, series, regressor.
        return Regressors(as_floats(name, table).copy(), labels, columns)
    frame = dates.with_dates_as_index(pd.DataFrame(table))
    values = as_floats(name, frame).copy()
    labels = None if isinstance(frame.index, pd.MultiIndex) else dates.as_index(frame.index)
    if isinstance(table, pd.Series):
        values = values[:, 0]
    return Regressors(values, labels, frame.columns)


def _are_local_hours(labels: pd.Index, index: pd.Index) -> bool:
    """Returns whether labels without a zone go with zoned times whose clocks show an hour twice.

    That hour then has one row for both of its periods.
    """
    if not (isinstance(labels, pd.DatetimeIndex) and isinstance(index, pd.DatetimeIndex)):
        return False
    is_zone_missing = labels.tz is None and index.tz is not None
    return is_zone_missing and labels.is_unique and not index.tz_localize(None).is_unique


def find_rows_by_label(
    name: str, labels: pd.Index, index: pd.Index, calendar: pd.Index
) -> np.ndarray:
    """Returns, for each period of `index`, its row among the regressors' `labels`, or −1.

    Args:
        calendar: `index`, or a longer run of periods that holds it. The labels are first converted
            to its way of writing a period.
    """
    if _are_local_hours(labels, index):
        return labels.get_indexer(index.tz_localize(None))
    labels = frames.match_labels(labels, calendar)
    if labels.hasnans:  # Times that a change of the clocks skips or repeats name no period.
        valid_rows = np.append(np.flatnonzero(labels.notna()), -1)  # So −1 picks −1.
        return valid_rows[find_rows_by_label(name, labels.dropna(), index, calendar)]
    if labels.has_duplicates:
        repeated_label = format_label(labels[labels.duplicated()][0])
        raise ValueError(f"{name} has two rows for {repeated_label}. Keep one of them.")
    is_same_type = is_dated(labels) == is_dated(index) and type(labels.dtype) is type(index.dtype)
    if is_dated(index) and not is_same_type and labels.dtype.kind != index.dtype.kind:
        return np.full(len(index), -1)
    return labels.get_indexer(index)


def _invert_rows(period_of_row: np.ndarray, num_periods: int) -> np.ndarray:
    """Returns each period's row from each row's period. Both have −1 for none."""
    row_of_period = np.full(num_periods, -1)
    has_period = period_of_row >= 0
    row_of_period[period_of_row[has_period]] = np.flatnonzero(has_period)
    return row_of_period


def _match_by_position(name: str, num_rows: int, table: Table) -> np.ndarray:
    """Returns each period's row of regressors that have no labels to go by.

    They may have a row for each period, for each row that the user passed, or for each of those
    that was not blank.
    """
    frame = table.frame
    kept_rows = table.rows[table.rows >= 0]
    if (np.diff(kept_rows) < 0).any():
        raise ValueError(
            f"The data are not in order of time, and {name} has no dates to go by. Give both the "
            "same dates, in order or not; or sort both."
        )
    if num_rows == len(frame):
        return np.arange(num_rows)
    if num_rows == len(table.rows):
        return _invert_rows(table.rows, len(frame))
    if num_rows == len(kept_rows):
        return _invert_rows(kept_rows, len(frame))
    raise ValueError(
        f"{name} has {num_rows} rows, but the data have {len(frame)} periods, from "
        f"{format_label(frame.index[0])} to {format_label(frame.index[-1])}. Give it a row for "
        "each period."
    )


def find_rows(name: str, x: Regressors, table: Table) -> np.ndarray:
    """Returns, for each period of the data, its row of the regressors, or −1 if they have none."""
    labels = x.labels
    index = table.frame.index
    original_index = table.original_index
    if labels is None or original_index is None:
        if labels is not None and is_dated(labels) and not labels.is_monotonic_increasing:
            frames.warn(
                f"The data have no dates, so {name} goes by position, but is out of order. Sort "
                "it, or give the data dates."
            )
        return _match_by_position(name, len(x.values), table)
    if is_dated(labels) and is_dated(index):
        return find_rows_by_label(name, labels, index, index)
    if labels.equals(original_index):
        return _invert_rows(table.rows, len(index))
    is_observed = table.frame.notna().to_numpy().any(axis=1)
    if labels.is_unique:
        row_indices = find_rows_by_label(name, labels, index, index)
        if (row_indices[is_observed] >= 0).all():
            return row_indices
        # The data's dates may have come from a column, while both share the index as passed.
        if (
            original_index.is_unique
            and labels.dtype.kind == original_index.dtype.kind
            and original_index.isin(labels).all()
        ):
            original_rows = _invert_rows(table.rows, len(index))
            row_indices = labels.get_indexer(original_index)[original_rows]
            return np.where(original_rows < 0, -1, row_indices)
    return _match_by_position(name, len(x.values), table)


def take_rows_or_nan(rows: AnyArray, row_indices: np.ndarray) -> np.ndarray:
    """Returns the rows at these indices, with NaN for an index of −1."""
    values = np.asarray(rows, float)[row_indices]
    values[row_indices < 0] = np.nan
    return values


def _check_finite(
    name: str, x: Regressors, row_indices: np.ndarray, is_needed: np.ndarray, index: pd.Index
) -> None:
    """Raises if the regressors are infinite in any period of the index, or missing where needed."""
    values = take_rows_or_nan(x.values, row_indices)
    is_needed = is_needed.reshape(is_needed.shape + (1,) * (values.ndim - is_needed.ndim))
    is_invalid = np.isinf(values) | (np.isnan(values) & is_needed)
    invalid_cells = np.argwhere(is_invalid.reshape(len(row_indices), -1))
    if not len(invalid_cells):
        return
    period, column = invalid_cells[0]
    date = format_label(index[period])
    if row_indices[period] < 0:
        message = f"{name} has no row for {date}: it needs the same dates as the data."
        if x.labels is not None:
            first, last = format_label(x.labels.min()), format_label(x.labels.max())
            message += f" Its rows run from {first} to {last}."
        raise ValueError(message)
    subject = name if x.columns is None else f"Regressor {x.columns[column % len(x.columns)]!r}"
    raise ValueError(
        f"{subject} has no finite value at {date}. Fill it in, or mark the data there as missing "
        "too."
    )


def align_to_data(
    name: str, x: Regressors, table: Table, gaps: np.ndarray | None = None
) -> np.ndarray:
    """Returns the regressors with a row for each period of the data.

    Args:
        gaps: a mask of where they may be NaN; by default the periods without data.
    """
    row_indices = find_rows(name, x, table)
    is_needed = table.frame.notna().to_numpy().any(axis=1) if gaps is None else ~gaps
    _check_finite(name, x, row_indices, is_needed, table.frame.index)
    return take_rows_or_nan(x.values, row_indices)


def find_future_rows(name: str, x: Regressors, past: pd.Index, future: pd.Index) -> np.ndarray:
    """Returns, for each future period, its row of the regressors, or −1 if they have none.

    Labels 0, 1, … may merely count the rows, so they go by position unless they name every period.
    """
    steps = len(future)
    labels = x.labels
    if labels is not None and is_ordered(labels) and is_ordered(past):
        counts_rows = labels.equals(pd.RangeIndex(len(labels)))
        if is_dated(labels) == is_dated(past) or not counts_rows:
            row_indices = find_rows_by_label(name, labels, future, past.append(future))
            is_matched = row_indices >= 0
            are_both_dated = is_dated(labels) and is_dated(past)
            if are_both_dated or is_matched.all() or (is_matched.any() and not counts_rows):
                return row_indices
        if not labels.is_monotonic_increasing and len(labels) == steps:
            if is_dated(labels):
                return np.argsort(labels)
            frames.warn(
                f"{name} goes by position, as its labels are not those of the periods. If its rows "
                "are in order of time, pass it as an array."
            )
    if len(x.values) != steps:
        raise ValueError(f"{name} has {len(x.values)} rows: expected {steps}, one for each period.")
    return np.arange(steps)


def align_to_future(
    name: str,
    x: Regressors,
    past: pd.Index,
    future: pd.Index,
    past_labels: pd.Index | None = None,
    is_needed: np.ndarray | None = None,
) -> np.ndarray:
    """Returns the regressors with a row for each of the periods `future`, which follow `past`.

    Args:
        past_labels: the labels of the regressors' past rows. They serve in place of the data's if
            only one of the two is dated.
        is_needed: a mask of the periods that must have values; by default all.
    """
    if (
        x.labels is not None
        and past_labels is not None
        and is_dated(x.labels) != is_dated(past)
        and is_dated(past_labels) == is_dated(x.labels)
        and len(past_labels) == len(past)
    ):
        past = past_labels.sort_values()
        future = calendars.continue_index(past, len(future))
    row_indices = find_future_rows(name, x, past, future)
    if is_needed is None:
        is_needed = np.ones(len(future), bool)
    _check_finite(name, x, row_indices, is_needed, future)
    return take_rows_or_nan(x.values, row_indices)


def covers_future(x: Regressors, past: pd.Index, future: pd.Index) -> bool:
    """Returns whether the regressors that a model was given have a row for every future period."""
    if x.labels is None or not (is_ordered(x.labels) and is_ordered(past)):
        return False
    row_indices = find_rows_by_label("regressors", x.labels, future, past.append(future))
    return bool((row_indices >= 0).all())


def conform_to_past(
    name: str, x: Regressors, past: Regressors, row_shape: tuple[int, ...]
) -> Regressors:
    """Returns later rows of some regressors, with the columns of the past ones and this shape."""
    if x.values.ndim > 1 and x.columns is not None and past.columns is not None:
        missing = [label for label in past.columns if label not in x.columns]
        if missing and (len(x.columns) > 1 or past.values.ndim > 1):
            raise ValueError(
                f"The future {name} lack the columns {missing}. Give them every column that the "
                "model was fitted with."
            )
        if not missing and past.columns.is_unique:
            values = x.values[..., x.columns.get_indexer(past.columns)]
            x = x._replace(values=values, columns=past.columns)
    if np.prod(x.values.shape[1:]) != np.prod(row_shape):
        expected = ", ".join(map(str, ["steps", *past.values.shape[1:]]))
        raise ValueError(f"The future {name} have shape {x.values.shape}: expected ({expected}).")
    return x._replace(values=x.values.reshape(len(x.values), *row_shape))
