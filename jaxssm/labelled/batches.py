"""Reads a batch of series, and each one's regressors, into arrays with an axis for the series."""

import functools
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxssm.aliases import DataInput, PyTree
from jaxssm.labelled import calendars, dates, foreign, frames, regressors
from jaxssm.labelled.date_warnings import find_seasonal_periods
from jaxssm.labelled.frames import Table
from jaxssm.programs.trees import is_traced
from jaxssm.spec.arrays import as_floats
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.linear_gaussian import time_axis_lengths
from jaxssm.spec.non_gaussian import NonGaussian

_PANDAS = pd.Series | pd.DataFrame
# One regressor, with an element for each series.
_BySeries: TypeAlias = list[DataInput] | np.ndarray


class StackedSeries(NamedTuple):
    """Arrays with a leading axis for the B series.

    Attributes:
        ys: (B, T) or (B, T, n), with shorter series padded by NaN at the end.
        regressors: a tuple of the one array or dict of arrays; empty if there are none.
        names: the series' names, or their positions if they have none.
    """

    ys: np.ndarray
    regressors: tuple[PyTree, ...]
    names: pd.Index


def _stack_with_padding(arrays: list[np.ndarray], fill: float = np.nan) -> np.ndarray:
    """Stacks arrays that may differ in length, with `fill` after the end of the shorter ones."""
    row_shapes = {array.shape[1:] for array in arrays}
    if len(row_shapes) > 1:
        raise ValueError(
            "The series must all be (T,), or all (T, n) with one n, but their rows have the shapes "
            f"{sorted(row_shapes)}."
        )
    stack = np.full((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), fill)
    for row, array in zip(stack, arrays, strict=True):
        row[: len(array)] = array
    return stack


def as_row_per_series(name: str, rows: DataInput, names: pd.Index) -> np.ndarray:
    """Returns the argument `name` as an array with a row for each series.

    Rows that are labelled by the series' `names` are matched to them.
    """
    if isinstance(rows, _PANDAS) and names.is_unique and rows.index.is_unique:
        if names.isin(rows.index).all():
            rows = rows.loc[names]
        elif not isinstance(names, pd.RangeIndex) and not isinstance(rows.index, pd.RangeIndex):
            missing = names[~names.isin(rows.index)]
            raise ValueError(
                f"{name} has no row for {missing[0]!r}. Label its rows by the series' names, or "
                "pass an array to match them by position."
            )
    array = np.asarray(rows)
    if array.shape[:1] != (len(names),):
        raise ValueError(
            f"{name} has shape {array.shape}: expected a leading axis of {len(names)} series."
        )
    return array


def read_with_infinities(data: pd.Series | pd.DataFrame) -> Table:
    """Reads data in the order given. A column that has an infinity becomes infinite throughout.

    So an infinite value spoils only its own series, and not the batch.
    """
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    floats = frame if set(frame.dtypes) == {np.dtype(float)} else frame.select_dtypes("floating")
    infinite_columns = floats.columns[np.isinf(floats.to_numpy(float, na_value=np.nan)).any(axis=0)]
    if not len(infinite_columns):
        return frames.read_unsorted(frame)
    table = frames.read_unsorted(frame.replace([np.inf, -np.inf], np.nan))
    table.frame[infinite_columns] = np.inf
    return table


def _put_in_order(table: Table, get_model: Callable[[], AnyModel | None]) -> Table:
    """Sorts a table, and gives a dated one gaps for the periods that it skips.

    The model is built only if its seasonals may matter to the calendar.
    """
    index = table.frame.index
    if index.dtype.kind in "iuf":
        periods = index if index.is_monotonic_increasing else index.sort_values()
    else:
        is_unbroken = calendars.is_unbroken(index)
        periods = frames.complete_periods(
            index, () if is_unbroken else find_seasonal_periods(get_model())
        )
    return frames.reindex_table(table, periods)


def _has_moved_rows(table: Table | None) -> bool:
    return table is not None and not np.array_equal(table.rows, np.arange(len(table.frame)))


def _align_to_series(
    x: DataInput, table: Table | None, name: Hashable, is_wide: bool
) -> np.ndarray:
    """Returns the regressors of the series `name`, with a row for each of its periods.

    Args:
        table: the series as it was read; None if it had no labels.
        is_wide: whether that table has a column for every series.
    """
    if table is None:
        return np.asarray(x)
    if isinstance(x, _PANDAS):
        subject = f"regressors of {name!r}"
        series_table = table._replace(frame=table.frame[[name]]) if is_wide else table
        labelled = regressors.as_regressors(subject, x)
        return np.nan_to_num(regressors.align_to_data(subject, labelled, series_table))
    array = np.asarray(x)
    if not _has_moved_rows(table) or array.shape[:1] != table.rows.shape:
        return array
    is_kept = table.rows >= 0
    if (np.diff(table.rows[is_kept]) < 0).any():
        raise ValueError(
            "The rows of ys are not in order of time, and the regressors have no dates to go by. "
            "Give them the same dates, or sort both."
        )
    moved = np.zeros((len(table.frame), *array.shape[1:]), array.dtype)
    moved[table.rows[is_kept]] = array[is_kept]
    return moved


def align_regressors_to(y: DataInput, x: object) -> PyTree:
    """Returns one series' regressors as arrays, in the order of y's rows.

    A frame becomes a dict of its columns.
    """
    converted = foreign.to_pandas(x)
    if isinstance(converted, Mapping):
        return OrderedDict((name, align_regressors_to(y, part)) for name, part in converted.items())
    if not isinstance(converted, _PANDAS):
        return converted if is_traced(converted) else np.asarray(converted)
    labelled = regressors.as_regressors("regressors", converted)
    values = labelled.values
    if not is_traced(y):
        table = frames.read_unsorted(y)
        table = frames.reindex_table(table, table.frame.index.sort_values())
        no_gaps = np.zeros(len(table.frame), bool)
        values = regressors.align_to_data("regressors", labelled, table, no_gaps)[table.rows]
    if converted.ndim == 1:
        return values
    return OrderedDict(zip(labelled.names, values.T, strict=True))


def _split_by_series(x: DataInput, names: pd.Index, is_wide: bool) -> _BySeries:
    """Returns what each series has of one regressor."""
    if isinstance(x, pd.DataFrame) and is_wide and names.isin(x.columns).all():
        dated = dates.with_dates_as_index(x)
        return [dated[name] for name in names]
    if isinstance(x, list) and len(x) == len(names) and all(np.ndim(part) for part in x):
        return x
    return as_row_per_series("regressors", x, names)


def _stack_series(ys: PyTree, tables: Sequence[Table | None]) -> np.ndarray:
    """Returns the values of all series, (B, T) or (B, T, n).

    Args:
        ys: a frame with a column for each series, a list of series, or an array.
        tables: the one table of a frame; for a list, one for each series that has labels and None
            for each other; and for an array, nothing.
    """
    if isinstance(ys, pd.DataFrame):
        (wide_table,) = tables
        assert wide_table is not None
        return wide_table.frame.to_numpy().T
    if not tables:
        return np.asarray(as_floats("ys", ys))
    arrays = []
    for i, (y, table) in enumerate(zip(ys, tables, strict=True)):
        if table is None:
            arrays.append(np.atleast_1d(as_floats(f"ys[{i}]", y)))
        else:
            shape = (len(table.frame),) if y.ndim == 1 else (len(table.frame), -1)
            arrays.append(table.frame.to_numpy().reshape(shape))
    return _stack_with_padding(arrays)


def _build_example_regressor(x: DataInput, num_periods: int) -> np.ndarray:
    """Returns an array of the shape that one series' regressor has after it is aligned."""
    if not isinstance(x, _PANDAS):
        return np.asarray(x)
    values = np.nan_to_num(regressors.as_regressors("regressors", x).values)
    return np.resize(values, (num_periods, *x.shape[1:]))


def _check_has_no_arrays_over_time(model: AnyModel | None) -> None:
    """Raises if the model has arrays over time, which cannot be moved along with the rows of ys."""
    if model is None:
        return
    if time_axis_lengths(linear_part(model)) or _observation_has_arrays(model):
        raise ValueError(
            "The rows of ys are out of order or skip periods, and the model has arrays over "
            "time that cannot be matched to them. Call sort_index() and asfreq(...) on both."
        )


def _observation_has_arrays(model: AnyModel) -> bool:
    """Returns whether the model has an observation function that closes over arrays."""
    return isinstance(model, NonGaussian) and any(map(np.ndim, model.observation.constants))


def as_batch(
    ys: object, xs: object, build_example: Callable[[np.ndarray, tuple], AnyModel | None]
) -> StackedSeries:
    """Reads a batch. Dated series are sorted, and get gaps for the periods that they skip.

    Args:
        ys: an array, a list or a dict of series, or a DataFrame with a column for each.
        xs: None, or the regressors: an array or a dict of them, each for all series.
        build_example: from one series and its regressors, builds a model with concrete arrays.
    """
    series = foreign.to_pandas(ys)
    xs = foreign.to_pandas(xs)
    is_wide = isinstance(series, pd.DataFrame)
    names = None
    if isinstance(series, Mapping):
        names = pd.Index(list(series), tupleize_cols=False)
        series = list(series.values())
    tables: list[Table | None] = []
    if is_wide:
        wide_table = read_with_infinities(series)
        tables = [wide_table]
        has_all_columns = series.shape[1] == wide_table.frame.shape[1]
        names = series.columns if has_all_columns else wide_table.frame.columns
    elif isinstance(series, list | tuple):
        tables = [
            read_with_infinities(y) if isinstance(y, _PANDAS) and y.size else None for y in series
        ]

    unsorted_values = _stack_series(series, tables)
    if unsorted_values.ndim not in (2, 3) or not unsorted_values.size:
        raise ValueError(f"ys has shape {unsorted_values.shape}: expected (B, T) or (B, T, n).")
    if names is None:
        names = pd.RangeIndex(len(unsorted_values))
    leaves, structure = jax.tree.flatten(
        () if xs is None else (xs,), is_leaf=lambda x: isinstance(x, list)
    )
    split_regressors = [_split_by_series(leaf, names, is_wide) for leaf in leaves]

    @functools.cache
    def get_model() -> AnyModel | None:
        num_periods = unsorted_values.shape[1]
        examples = [_build_example_regressor(x[0], num_periods) for x in split_regressors]
        return build_example(unsorted_values[0], jax.tree.unflatten(structure, examples))

    tables = [None if table is None else _put_in_order(table, get_model) for table in tables]
    have_rows_moved = any(map(_has_moved_rows, tables))
    if have_rows_moved and xs is None:
        _check_has_no_arrays_over_time(get_model())

    def align(regressor: _BySeries) -> np.ndarray:
        if not have_rows_moved and isinstance(regressor, np.ndarray):
            return regressor
        table_of_each = tables or [None] * len(names)
        if is_wide:
            table_of_each = tables * len(names)
        arrays = [
            _align_to_series(x, table, name, is_wide)
            for x, table, name in zip(regressor, table_of_each, names, strict=True)
        ]
        have_one_shape = len({array.shape for array in arrays}) == 1
        return np.stack(arrays) if have_one_shape else _stack_with_padding(arrays, 0.0)

    aligned = jax.tree.unflatten(structure, list(map(align, split_regressors)))
    values = _stack_series(series, tables) if have_rows_moved else unsorted_values
    return StackedSeries(np.asarray(values, jnp.result_type(float)), aligned, names)
