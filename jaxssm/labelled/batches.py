"""Takes in a batch of series, with whatever each has of its own."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, dates, foreign, frames, regressors
from jaxssm.labelled.frames import Table
from jaxssm.labelled.positions import rhythm_of
from jaxssm.programs.trees import is_traced
from jaxssm.spec.arrays import as_floats
from jaxssm.spec.kinds import linear_part
from jaxssm.spec.linear_gaussian import LinearGaussian, time_varying

_PANDAS = pd.Series | pd.DataFrame


class Batch(NamedTuple):
    """Arrays with a leading axis for the series.

    Attributes:
        ys: (B, T) or (B, T, n), with shorter series padded by NaN at the end.
        others: the regressors, if there are any.
    """

    ys: np.ndarray
    others: tuple[Any, ...]
    names: pd.Index


def stacked(each: list[np.ndarray], fill: float = np.nan) -> np.ndarray:
    if len({own.shape[1:] for own in each}) > 1:
        raise ValueError("The series must all be (T,), or all (T, n) with one n.")
    whole = np.full((len(each), max(map(len, each)), *each[0].shape[1:]), fill)
    for row, own in zip(whole, each, strict=True):
        row[: len(own)] = own
    return whole


def per_series(name: str, value: Any, names: pd.Index) -> np.ndarray:
    """An array with a row for each series. Rows that are labelled by the names are matched."""
    if isinstance(value, _PANDAS) and names.is_unique and value.index.is_unique:
        if names.isin(value.index).all():
            value = value.loc[names]
        elif not isinstance(names, pd.RangeIndex) and not isinstance(value.index, pd.RangeIndex):
            raise ValueError(f"{name} has no row for {names[~names.isin(value.index)][0]!r}.")
    value = np.asarray(value)
    if value.shape[:1] != (len(names),):
        raise ValueError(
            f"{name} has shape {value.shape}: expected a leading axis of {len(names)} series."
        )
    return value


def rows_of(data: Any) -> Table:
    """An infinite value spoils only its own series."""
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    numbers = frame if set(frame.dtypes) == {np.dtype(float)} else frame.select_dtypes("floating")
    spoilt = numbers.columns[np.isinf(numbers.to_numpy(float, na_value=np.nan)).any(axis=0)]
    if not len(spoilt):
        return frames.labelled_rows(frame)
    table = frames.labelled_rows(frame.replace([np.inf, -np.inf], np.nan))
    table.frame[spoilt] = np.inf
    return table


def _in_order(table: Table, rhythm: Callable[[], calendars.Rhythm]) -> Table:
    index = table.frame.index
    if index.dtype.kind in "iuf":
        return frames.reindexed(
            table, index if index.is_monotonic_increasing else index.sort_values()
        )
    return frames.reindexed(
        table, frames.periods_of(index, () if calendars.is_unbroken(index) else rhythm())
    )


def _is_moved(table: Table | None) -> bool:
    return table is not None and not np.array_equal(table.rows, np.arange(len(table.frame)))


def _own_rows(x: Any, table: Table | None, name: Any, wide: bool) -> np.ndarray:
    """One series' regressors, with a row for each of its periods."""
    if table is None:
        return np.asarray(x)
    label = f"regressors of {name!r}"
    if isinstance(x, _PANDAS):
        own = table._replace(frame=table.frame[[name]]) if wide else table
        return np.nan_to_num(regressors.aligned(label, regressors.as_regressors(label, x), own))
    x = np.asarray(x)
    if not _is_moved(table) or x.shape[:1] != table.rows.shape:
        return x
    if (np.diff(table.rows[table.rows >= 0]) < 0).any():
        raise ValueError(
            "The rows of ys are not in order of time, and the regressors have no dates to go by. "
            "Give them the same dates, or sort both."
        )
    moved = np.zeros((len(table.frame), *x.shape[1:]), x.dtype)
    moved[table.rows[table.rows >= 0]] = x[table.rows >= 0]
    return moved


def rows_for(y: Any, x: Any) -> Any:
    """One series' regressors as arrays, in the order of y's rows. A frame becomes a dict."""
    x = foreign.to_pandas(x)
    if isinstance(x, Mapping):
        return OrderedDict((name, rows_for(y, part)) for name, part in x.items())
    if not isinstance(x, _PANDAS):
        return x if is_traced(x) else np.asarray(x)
    given = regressors.as_regressors("regressors", x)
    values = given.values
    if not is_traced(y):
        table = frames.labelled_rows(y)
        table = frames.reindexed(table, table.frame.index.sort_values())
        no_gaps = np.zeros(len(table.frame), bool)
        values = regressors.aligned("regressors", given, table, no_gaps)[table.rows]
    return values if x.ndim == 1 else OrderedDict(zip(given.names, values.T, strict=True))


def _parts(x: Any, names: pd.Index, wide: bool) -> Any:
    """What each series has of one regressor."""
    if isinstance(x, pd.DataFrame) and wide and names.isin(x.columns).all():
        dated = dates.with_dates_as_index(x)
        return [dated[name] for name in names]
    if isinstance(x, list) and len(x) == len(names) and all(np.ndim(own) for own in x):
        return x
    return per_series("regressors", x, names)


def as_batch(ys: Any, others: Any, example: Callable[[np.ndarray, tuple], Any]) -> Batch:
    """Dated series are sorted, and get gaps for the periods that they skip.

    Args:
        ys: an array, a list or a dict of series, or a DataFrame with a column for each.
        others: None, or the regressors: an array or a dict of them, each for all series.
        example: from one series and its regressors, a model of them with concrete arrays.
    """
    ys, others = foreign.to_pandas(ys), foreign.to_pandas(others)
    wide, names = isinstance(ys, pd.DataFrame), None
    tables: list[Any] = []
    if isinstance(ys, Mapping):
        names, ys = pd.Index(list(ys), tupleize_cols=False), list(ys.values())
    if wide:
        tables = [rows_of(ys)]
        names = ys.columns if ys.shape[1] == tables[0].frame.shape[1] else tables[0].frame.columns
    elif isinstance(ys, list | tuple):
        tables = [rows_of(y) if isinstance(y, _PANDAS) and y.size else None for y in ys]

    def values() -> np.ndarray:
        if wide or not tables:
            return tables[0].frame.to_numpy().T if wide else np.asarray(as_floats("ys", ys))
        return stacked(
            [
                np.atleast_1d(as_floats(f"ys[{i}]", y))
                if table is None
                else table.frame.to_numpy().reshape(len(table.frame), *[-1][: y.ndim - 1])
                for i, (y, table) in enumerate(zip(ys, tables, strict=True))
            ]
        )

    given = values()
    if given.ndim not in (2, 3) or not given.size:
        raise ValueError(f"ys has shape {given.shape}: expected (B, T) or (B, T, n).")
    names = pd.RangeIndex(len(given)) if names is None else names
    leaves, structure = jax.tree.flatten(
        () if others is None else (others,), is_leaf=lambda x: isinstance(x, list)
    )
    parts = [_parts(leaf, names, wide) for leaf in leaves]
    known: list[Any] = []

    def model() -> Any:
        if not known:
            first = [own[0] for own in parts]
            first = [
                np.resize(
                    np.nan_to_num(regressors.as_regressors("regressors", x).values),
                    (given.shape[1], *x.shape[1:]),
                )
                if isinstance(x, _PANDAS)
                else np.asarray(x)
                for x in first
            ]
            known.append(example(given[0], jax.tree.unflatten(structure, first)))
        return known[0]

    tables = [table and _in_order(table, lambda: rhythm_of(model())) for table in tables]
    if moved := any(map(_is_moved, tables)):
        closed = others is None and model() is not None
        if closed and (time_varying(linear_part(model())) or _reads_periods(model())):
            raise ValueError(
                "The rows of ys are out of order or skip periods, and the model has arrays over "
                "time that cannot be matched to them. Call sort_index() and asfreq(...) on both."
            )

    def whole(each: Any) -> np.ndarray:
        if not moved and isinstance(each, np.ndarray):
            return each
        owners = tables * len(names) if wide else tables or [None] * len(names)
        rows = [_own_rows(*own, wide) for own in zip(each, owners, names, strict=True)]
        return np.stack(rows) if len({own.shape for own in rows}) == 1 else stacked(rows, 0.0)

    aligned = jax.tree.unflatten(structure, list(map(whole, parts)))
    return Batch(np.asarray(values() if moved else given, jnp.result_type(float)), aligned, names)


def _reads_periods(model: Any) -> bool:
    """Whether an observation function closes over arrays."""
    return not isinstance(model, LinearGaussian) and any(map(np.ndim, model.observation.constants))
