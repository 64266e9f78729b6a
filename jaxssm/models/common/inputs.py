"""A model's data with its regressors: matched to the periods, continued and revised."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, foreign, frames, regressors, spelling
from jaxssm.labelled.calendars import is_dated, shown
from jaxssm.labelled.frames import Table
from jaxssm.labelled.regressors import Regressors
from jaxssm.labelled.rounding import without_rounding_errors

Known = dict[Hashable, np.ndarray]  # regressors and the like, each with a row for each period


class Source(NamedTuple):
    """Some regressors as they were given. Their rows may reach beyond the data.

    Attributes:
        name: for messages.
        needed: where they must have a value: in the "rows" that have any data, in the "cells" of
            their own series that have, or "always".
        persists: whether they go on as they are, if they have never changed.
    """

    name: str
    rows: Regressors
    needed: str = "rows"
    persists: bool = False

    def needed_for(self, frame: pd.DataFrame) -> np.ndarray:
        seen = ~np.isnan(frame.to_numpy())
        if self.needed == "always":
            return np.ones(len(frame), bool)
        return seen if self.needed == "cells" else seen.any(axis=1)


class Future(NamedTuple):
    """The periods of a forecast, and the regressors over the data and then those periods.

    Attributes:
        draws: of the parameters, if some are paths that have been continued through those periods.
    """

    periods: pd.Index
    known: Known
    draws: dict[str, np.ndarray] | None = None

    @property
    def steps(self) -> int:
        return len(self.periods)


class Inputs(NamedTuple):
    """What a model is fitted to.

    Attributes:
        frame: the data, with a row for each period.
        known: the regressors for those periods; NaN where none is needed.
        sources: the same as they were given.
        date_forms: how dates that were text have been read, for `spelling.reading_like`.
    """

    frame: pd.DataFrame
    known: Known
    sources: Mapping[Hashable, Source] = {}
    date_forms: Mapping[str, int] = {}

    def rows(self, span: slice, indexes: dict | None = None) -> "Inputs":
        """Through `indexes`, equal spans of one index share theirs."""
        index = self.frame.index
        if len(range(len(index))[span]) == len(index):
            return self
        key = id(index), span.start, span.stop
        labels = ({} if indexes is None else indexes).setdefault(key, (index[span], index))[0]
        frame = pd.DataFrame(self.frame.to_numpy()[span], labels, self.frame.columns)
        return self._replace(frame=frame, known={k: rows[span] for k, rows in self.known.items()})

    def reading_dates(self) -> Any:
        """A context in which new dates are read as those of the data were."""
        return spelling.reading_like(
            dict(self.date_forms), lambda: calendars.following(self.frame.index, 1)
        )


def aligned(table: Table, sources: Mapping[Hashable, Source]) -> Inputs:
    known = {}
    for key, source in sources.items():
        rows, gaps = source.rows, ~source.needed_for(table.frame)
        if rows.values.ndim:
            known[key] = regressors.aligned(source.name, rows, table, gaps)
        else:
            known[key] = np.full(table.frame.shape, float(rows.values))
    return Inputs(table.frame, known, sources)


def restored(
    frame: pd.DataFrame,
    known: dict[Any, np.ndarray],
    sources: Mapping[Hashable, tuple],
    date_forms: Mapping[str, int],
) -> Inputs:
    """From a file, whose sources are plain tuples. An older one may lack the rows of some."""
    typed = {
        key: Source(name, Regressors(np.asarray(values, float), *labels), *options)
        for key, (name, (values, *labels), *options) in sources.items()
    }
    lacking = {key: source for key, source in typed.items() if key not in known}
    known = known | aligned(Table(frame, np.arange(len(frame)), frame.index), lacking).known
    return Inputs(frame, {key: known[key] for key in typed}, typed, date_forms)


def by_column(
    given: Any, series: pd.Index, fitted: Mapping[Hashable, Source] | None
) -> dict[Hashable, Source]:
    """The regressors of a user's model: a source for each column of a frame, or item of a dict.

    Args:
        fitted: for later rows, the sources of the fit. They name columns that have no names.
    """
    if given is None:
        return {}
    given = foreign.to_pandas(given)
    if isinstance(given, Mapping):
        return {key: _item(key, value, series) for key, value in given.items()}
    table = regressors.as_regressors("regressors", given)
    if table.values.ndim not in (1, 2):
        raise ValueError(
            f"regressors has shape {table.values.shape}: expected (T,) or (T, k). Put other arrays "
            "into a dict, by name."
        )
    columns = table.values.reshape(len(table.values), -1)
    columns = (columns if fitted else without_rounding_errors(columns)).T
    is_named = table.columns is not None and getattr(given, "name", "") is not None
    names = table.names if is_named else [f"x{i}" for i in range(len(columns))]
    if len(set(names)) < len(names):
        raise ValueError(f"Two regressors have the same name, among {names}.")
    if fitted and (not is_named or table.values.ndim == len(fitted) == 1):
        if len(columns) != len(fitted):
            raise ValueError(f"regressors has {len(columns)} columns: expected {list(fitted)}.")
        names = list(fitted)
    return {
        name: Source(f"regressor {name!r}", Regressors(column, table.labels))
        for name, column in zip(names, columns, strict=True)
        if not fitted or name in fitted  # A table of the future may have other columns too.
    }


def _item(key: Hashable, value: Any, series: pd.Index) -> Source:
    """A frame with a column for each series is put into their order."""
    rows = regressors.as_regressors(name := f"regressor {key!r}", value)
    if not rows.values.ndim:
        raise ValueError(f"{name} is one number, but needs a row for each period.")
    if rows.values.ndim == 2 and rows.columns is not None and series.isin(rows.columns).any():
        if not series.isin(rows.columns).all():
            raise ValueError(f"{name} lacks the series {list(series.difference(rows.columns))}.")
        values = rows.values[:, rows.columns.get_indexer(series)]
        return Source(name, Regressors(values, rows.labels, series), "cells")
    return Source(name, rows)


def check_expected(sources: Mapping[Hashable, Source], given: Mapping[Hashable, Source]) -> None:
    if unknown := [source.name for key, source in given.items() if key not in sources]:
        names = [source.name for source in sources.values()]
        has = f"only {', '.join(names)}" if names else "none"
        raise ValueError(f"{unknown[0]} cannot be given: the model has {has}.")


def continued(
    inputs: Inputs,
    periods: pd.Index,
    given: Mapping[Hashable, Source],
    new_data: pd.DataFrame | None = None,
) -> Future:
    """Each regressor's rows for later periods are those given, or else those of its source.

    Args:
        new_data: for those periods. Without any, every regressor needs every row.
    """
    check_expected(inputs.sources, given)
    known, index = {}, inputs.frame.index
    for key, source in inputs.sources.items():
        past, rows = inputs.known[key], given[key].rows if key in given else None
        if rows is None and regressors.reaches(source.rows, index, periods):
            rows = source.rows
        if rows is not None and rows.values.ndim:
            needed = None if new_data is None else source.needed_for(new_data)
            rows = regressors.shaped_like(source.name, rows, source.rows, past.shape[1:])
            later = regressors.ahead(source.name, rows, index, periods, source.rows.labels, needed)
        elif source.persists and rows is not None:
            later = rows.values
        elif source.persists and (np.nanmax(past, axis=0) == np.nanmin(past, axis=0)).all():
            later = np.nanmin(past, axis=0)
        else:
            option = source.name if source.persists else "regressors"
            raise ValueError(
                f"The forecast needs {option}= with {len(periods)} future rows of {source.name}, "
                f"from {shown(periods[0])}."
            )
        known[key] = np.concatenate([past, np.broadcast_to(later, (len(periods), *past.shape[1:]))])
    return Future(periods, known)


def _labelled_like(rows: Regressors, index: pd.Index) -> pd.Index | None:
    """The labels of some rows as the data write them, if they are of the same kind."""
    if rows.labels is None or not calendars.is_ordered(rows.labels):
        return None
    labels = frames.like(rows.labels, index)
    return labels if is_dated(labels) == is_dated(index) else None


def _revise(
    source: Source, past: np.ndarray, rows: Regressors, index: pd.Index
) -> tuple[Source, np.ndarray]:
    """The source and the past rows, with the values that some labelled rows have."""
    places = regressors.by_label(source.name, rows.labels, index[: len(past)], index)
    revised = np.where(places.reshape(-1, *[1] * (past.ndim - 1)) < 0, np.nan, rows.values[places])
    values, labels = past, index[: len(past)]
    if (given_labels := _labelled_like(source.rows, index)) is not None:
        values, labels = source.rows.values.reshape(-1, *past.shape[1:]), given_labels
    kept = ~labels.isin(rows.labels)
    values, labels = np.concatenate([values[kept], rows.values]), labels[kept].append(rows.labels)
    merged = source._replace(rows=source.rows._replace(values=values, labels=labels))
    return merged, np.where(np.isnan(revised), past, revised)


def updated(
    inputs: Inputs, frame: pd.DataFrame, passed: pd.Index, given: Mapping[Hashable, Source]
) -> Inputs:
    """The inputs of a `frame` that continues or revises them, with new or revised regressors.

    Args:
        passed: the periods that the new data had. Regressors without labels may be for those, for
            the periods added, or for all.
    """
    check_expected(inputs.sources, given)
    known, sources, later = dict(inputs.known), dict(inputs.sources), dict(given)
    added = frame.iloc[len(inputs.frame) :]
    for key, (name, rows, *_) in given.items():
        if not rows.values.ndim:
            if len(passed) > len(added):
                raise ValueError(f"To revise {name}, give it a row for each period, not a number.")
            continue
        rows = regressors.shaped_like(name, rows, sources[key].rows, known[key].shape[1:])
        labels = _labelled_like(rows, frame.index)
        if labels is None or labels.equals(pd.RangeIndex(len(labels))):
            spans = (added.index, passed, frame.index)
            labels = next((span for span in spans if len(span) == len(rows.values)), labels)
        if labels is None:
            raise ValueError(f"{name} has {len(rows.values)} rows: expected {len(passed)}.")
        rows = rows._replace(labels=labels)
        sources[key], known[key] = _revise(sources[key], known[key], rows, frame.index)
        later[key] = sources[key]
    inputs = inputs._replace(known=known, sources=sources)
    if len(added):
        known = continued(inputs, added.index, later, added).known
    for key, source in sources.items():
        needed = source.needed_for(frame)
        is_unknown = np.isnan(known[key]).reshape(*needed.shape, -1).any(axis=-1) & needed
        if is_unknown.any():
            date = shown(frame.index[np.argwhere(is_unknown)[0, 0]])
            raise ValueError(f"There is a value at {date} now, but no {source.name}. Pass it too.")
    return inputs._replace(frame=frame, known=known)


def without_gaps(rows: np.ndarray) -> np.ndarray:
    """With a neighbour's value where a regressor has none, so that the model is valid there."""
    if not np.isnan(rows).any():
        return rows
    table = pd.DataFrame(rows.reshape(len(rows), -1)).ffill().bfill()
    return table.fillna(0).to_numpy().reshape(rows.shape)
