"""A model's data with its regressors: matched to the periods, continued and revised.

"Regressors" here are all the arrays that come with the data and have a row for each period. So they
include the exposure and the trials of a model of counts.
"""

from collections.abc import Hashable, Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from jaxssm.aliases import AnyArray, DataInput
from jaxssm.labelled import calendars, foreign, frames, parse_dates, regressors
from jaxssm.labelled.calendars import format_label, is_dated
from jaxssm.labelled.frames import Table
from jaxssm.labelled.regressors import Regressors
from jaxssm.labelled.rounding import zero_rounding_errors

# The regressors by key, each as an array with a row for each period.
RegressorArrays: TypeAlias = dict[Hashable, np.ndarray]

# The keyword arguments of a call that hold further data, such as `regressors`, still unread.
DataOptions: TypeAlias = dict[str, Any]

_Key = TypeVar("_Key", bound=Hashable)


class RegressorSource(NamedTuple):
    """Some regressors as the user gave them. Their rows may reach beyond the data.

    A file stores a source as a plain tuple, so the order of the fields is part of the format.

    Attributes:
        name: what messages call them.
        rows: their values, with any labels.
        required_in: where they must have a value: in the "rows" that have any data, in the "cells"
            in which their own series has data, or "always".
        carries_forward: whether a value that has never changed is carried into the future.
    """

    name: str
    rows: Regressors
    required_in: str = "rows"
    carries_forward: bool = False

    def mark_required(self, frame: pd.DataFrame) -> np.ndarray:
        """Returns where these data need a value: a mask (T,), or (T, series) for "cells"."""
        is_observed = ~np.isnan(frame.to_numpy())
        if self.required_in == "always":
            return np.ones(len(frame), bool)
        return is_observed if self.required_in == "cells" else is_observed.any(axis=1)


class Future(NamedTuple):
    """What a forecast needs to know of the periods after the data.

    Attributes:
        periods: the labels of those periods.
        regressors: the regressors, over the data and then over those periods.
        draws: the draws of the parameters, if some are paths that have been continued through those
            periods.
        given: (steps, series): the values on which the forecast is conditioned, with NaN for those
            that are free. It is None if all are.
    """

    periods: pd.Index
    regressors: RegressorArrays
    draws: dict[str, np.ndarray] | None = None
    given: np.ndarray | None = None

    @property
    def steps(self) -> int:
        """The number of periods to forecast."""
        return len(self.periods)


class Inputs(NamedTuple):
    """What a model is fitted to.

    Attributes:
        frame: the data, with a row for each period.
        regressors: the regressors for those periods, which may be NaN where no value is needed.
        sources: the same regressors as the user gave them.
        date_forms: how dates that were text have been read, for `parse_dates.use_date_forms`.
    """

    frame: pd.DataFrame
    regressors: RegressorArrays
    sources: Mapping[Hashable, RegressorSource] = {}
    date_forms: Mapping[str, int] = {}

    def select_periods(
        self, span: slice, indexes: dict[Hashable, tuple[pd.Index, pd.Index]] | None = None
    ) -> "Inputs":
        """Returns the inputs of a span of the periods.

        Args:
            indexes: a cache, through which equal spans of one index share their labels.
        """
        index = self.frame.index
        if len(range(len(index))[span]) == len(index):
            return self
        if indexes is None:
            indexes = {}
        # The cache holds the whole index too, so that no other object can take its id.
        labels, _ = indexes.setdefault((id(index), span.start, span.stop), (index[span], index))
        frame = pd.DataFrame(self.frame.to_numpy()[span], labels, self.frame.columns)
        arrays = {key: rows[span] for key, rows in self.regressors.items()}
        return self._replace(frame=frame, regressors=arrays)

    def use_date_forms(self) -> AbstractContextManager[object]:
        """Returns a context in which new dates are read as those of the data were."""
        return parse_dates.use_date_forms(
            dict(self.date_forms), lambda: calendars.continue_index(self.frame.index, 1)
        )


def align_regressors(table: Table, sources: Mapping[Hashable, RegressorSource]) -> Inputs:
    """Matches each source's rows to the periods of the data. One number fills every cell."""
    arrays = {}
    for key, source in sources.items():
        may_be_missing = ~source.mark_required(table.frame)
        if source.rows.values.ndim:
            arrays[key] = regressors.align_to_data(source.name, source.rows, table, may_be_missing)
        else:
            arrays[key] = np.full(table.frame.shape, float(source.rows.values))
    return Inputs(table.frame, arrays, sources)


def restore_inputs(
    frame: pd.DataFrame,
    saved_arrays: Mapping[_Key, np.ndarray],
    saved_sources: Mapping[Hashable, tuple],
    date_forms: Mapping[str, int],
) -> Inputs:
    """Rebuilds the inputs from a file, which keeps each source as a plain tuple. An older file may
    lack the arrays of some sources, and those are aligned again."""
    sources = {}
    for key, (name, saved_rows, *other_fields) in saved_sources.items():
        values, *labels = saved_rows
        sources[key] = RegressorSource(
            name, Regressors(np.asarray(values, float), *labels), *other_fields
        )
    unaligned = {key: source for key, source in sources.items() if key not in saved_arrays}
    table = Table(frame, np.arange(len(frame)), frame.index)
    arrays = dict(saved_arrays) | align_regressors(table, unaligned).regressors
    return Inputs(frame, {key: arrays[key] for key in sources}, sources, date_forms)


def sources_by_column(
    x: DataInput | Mapping[Hashable, DataInput] | None,
    series: pd.Index,
    fitted_sources: Mapping[Hashable, RegressorSource] | None,
) -> dict[Hashable, RegressorSource]:
    """Reads a user's model's `regressors=`: a source for each column of a table or key of a dict.

    Args:
        x: the regressors as the user passed them.
        series: the columns of the data.
        fitted_sources: if x has later rows, the sources of the fit. They name the columns that have
            no names.
    """
    if x is None:
        return {}
    x = foreign.to_pandas(x)
    if isinstance(x, Mapping):
        return {key: _read_named_regressor(key, rows, series) for key, rows in x.items()}
    table = regressors.as_regressors("regressors", x)
    if table.values.ndim not in (1, 2):
        raise ValueError(
            f"regressors has shape {table.values.shape}: expected (T,) or (T, k). Put other arrays "
            "into a dict, by name."
        )
    matrix = table.values.reshape(len(table.values), -1)
    if not fitted_sources:
        matrix = zero_rounding_errors(matrix)
    columns = matrix.T
    is_named = table.columns is not None and getattr(x, "name", "") is not None
    names = table.names if is_named else [f"x{i}" for i in range(len(columns))]
    if len(set(names)) < len(names):
        raise ValueError(f"Two regressors have the same name, among {names}. Rename one of them.")
    if fitted_sources and (not is_named or table.values.ndim == len(fitted_sources) == 1):
        if len(columns) != len(fitted_sources):
            raise ValueError(
                f"regressors has {len(columns)} columns: expected {list(fitted_sources)}, as in "
                "the fit."
            )
        names = list(fitted_sources)
    return {
        name: RegressorSource(f"regressor {name!r}", Regressors(column, table.labels))
        for name, column in zip(names, columns, strict=True)
        # A table of the future may have other columns too.
        if not fitted_sources or name in fitted_sources
    }


def _read_named_regressor(key: Hashable, x: DataInput, series: pd.Index) -> RegressorSource:
    """Reads one value of a dict of regressors. A frame that has a column for each series is put
    into the order of the data's columns."""
    name = f"regressor {key!r}"
    rows = regressors.as_regressors(name, x)
    if not rows.values.ndim:
        raise ValueError(f"{name} is one number, but needs a row for each period.")
    if rows.values.ndim == 2 and rows.columns is not None and series.isin(rows.columns).any():
        if not series.isin(rows.columns).all():
            raise ValueError(
                f"{name} lacks the series {list(series.difference(rows.columns))}. Give it a "
                "column for each series of the data."
            )
        values = rows.values[:, rows.columns.get_indexer(series)]
        return RegressorSource(name, Regressors(values, rows.labels, series), "cells")
    return RegressorSource(name, rows)


def check_expected_regressors(
    fitted_sources: Mapping[Hashable, RegressorSource],
    new_sources: Mapping[Hashable, RegressorSource],
) -> None:
    """Raises if the user passes later rows of a regressor that the fit did not have."""
    unexpected = [source.name for key, source in new_sources.items() if key not in fitted_sources]
    if unexpected:
        names = [source.name for source in fitted_sources.values()]
        expected = f"only {', '.join(names)}" if names else "none"
        raise ValueError(
            f"{unexpected[0]} cannot be given: the model has {expected}. Leave it out, or fit the "
            "model again with it."
        )


def continue_regressors(
    inputs: Inputs,
    periods: pd.Index,
    new_sources: Mapping[Hashable, RegressorSource],
    new_data: pd.DataFrame | None = None,
) -> Future:
    """Extends every regressor through some periods that follow the data.

    A regressor's later rows come from `new_sources` or else, if it reaches that far, from the
    source that the fit was given.

    Args:
        new_data: the data of those periods. Without any, every regressor needs every row.
    """
    check_expected_regressors(inputs.sources, new_sources)
    index = inputs.frame.index
    arrays = {}
    for key, source in inputs.sources.items():
        past = inputs.regressors[key]
        rows = new_sources[key].rows if key in new_sources else None
        if rows is None and regressors.covers_future(source.rows, index, periods):
            rows = source.rows
        later: AnyArray
        if rows is not None and rows.values.ndim:
            needed = None if new_data is None else source.mark_required(new_data)
            rows = regressors.conform_to_past(source.name, rows, source.rows, past.shape[1:])
            later = regressors.align_to_future(
                source.name, rows, index, periods, source.rows.labels, needed
            )
        elif source.carries_forward and rows is not None:
            later = rows.values
        elif source.carries_forward and (np.nanmax(past, axis=0) == np.nanmin(past, axis=0)).all():
            later = np.nanmin(past, axis=0)
        else:
            option = source.name if source.carries_forward else "regressors"
            raise ValueError(
                f"The forecast needs {option}= with {len(periods)} future rows of {source.name}, "
                f"from {format_label(periods[0])}."
            )
        later_rows = np.broadcast_to(later, (len(periods), *past.shape[1:]))
        arrays[key] = np.concatenate([past, later_rows])
    return Future(periods, arrays)


def _convert_labels(rows: Regressors, index: pd.Index) -> pd.Index | None:
    """Returns the rows' labels in the form of the data's `index`. It is None if they have no
    ordered labels, or if only one of the two has dates."""
    if rows.labels is None or not calendars.is_ordered(rows.labels):
        return None
    labels = frames.match_labels(rows.labels, index)
    return labels if is_dated(labels) == is_dated(index) else None


def _revise_regressor(
    source: RegressorSource, past: np.ndarray, new_rows: Regressors, index: pd.Index
) -> tuple[RegressorSource, np.ndarray]:
    """Returns a regressor's source and its past rows, both revised by some labelled new rows."""
    positions = regressors.find_rows_by_label(
        source.name, new_rows.labels, index[: len(past)], index
    )
    has_no_new_row = positions.reshape(-1, *[1] * (past.ndim - 1)) < 0
    revisions = np.where(has_no_new_row, np.nan, new_rows.values[positions])

    old_labels = _convert_labels(source.rows, index)
    old_values: AnyArray
    if old_labels is None:
        old_values = past
        old_labels = index[: len(past)]
    else:
        old_values = source.rows.values.reshape(-1, *past.shape[1:])
    is_kept = ~old_labels.isin(new_rows.labels)
    merged_rows = source.rows._replace(
        values=np.concatenate([old_values[is_kept], new_rows.values]),
        labels=old_labels[is_kept].append(new_rows.labels),
    )
    return source._replace(rows=merged_rows), np.where(np.isnan(revisions), past, revisions)


def update_inputs(
    inputs: Inputs,
    frame: pd.DataFrame,
    passed_periods: pd.Index,
    new_sources: Mapping[Hashable, RegressorSource],
) -> Inputs:
    """Returns the inputs for a `frame` that continues or revises the data of `inputs`.

    Args:
        passed_periods: the periods of the new data that the user passed.
        new_sources: new or revised regressors. Rows without labels may be for the periods added,
            for those passed, or for all periods: their number decides.
    """
    check_expected_regressors(inputs.sources, new_sources)
    arrays = dict(inputs.regressors)
    sources = dict(inputs.sources)
    later_sources = dict(new_sources)
    added_data = frame.iloc[len(inputs.frame) :]
    for key, new_source in new_sources.items():
        name = new_source.name
        if not new_source.rows.values.ndim:
            if len(passed_periods) > len(added_data):
                raise ValueError(f"To revise {name}, give it a row for each period, not a number.")
            continue
        row_shape = arrays[key].shape[1:]
        rows = regressors.conform_to_past(name, new_source.rows, sources[key].rows, row_shape)
        labels = _convert_labels(rows, frame.index)
        if labels is None or labels.equals(pd.RangeIndex(len(labels))):
            spans = (added_data.index, passed_periods, frame.index)
            labels = next((span for span in spans if len(span) == len(rows.values)), labels)
        if labels is None:
            raise ValueError(
                f"{name} has {len(rows.values)} rows: expected {len(passed_periods)}, one for each "
                "period of the new data."
            )
        rows = rows._replace(labels=labels)
        sources[key], arrays[key] = _revise_regressor(sources[key], arrays[key], rows, frame.index)
        later_sources[key] = sources[key]
    inputs = inputs._replace(regressors=arrays, sources=sources)
    if len(added_data):
        arrays = continue_regressors(inputs, added_data.index, later_sources, added_data).regressors
    _check_needed_values(frame, arrays, sources)
    return inputs._replace(frame=frame, regressors=arrays)


def _check_needed_values(
    frame: pd.DataFrame, arrays: RegressorArrays, sources: Mapping[Hashable, RegressorSource]
) -> None:
    """Raises if an update has filled a gap of the data in which a regressor has no value."""
    for key, source in sources.items():
        is_needed = source.mark_required(frame)
        is_missing = np.isnan(arrays[key]).reshape(*is_needed.shape, -1).any(axis=-1) & is_needed
        if is_missing.any():
            date = format_label(frame.index[np.argwhere(is_missing)[0, 0]])
            raise ValueError(f"There is a value at {date} now, but no {source.name}. Pass it too.")


def fill_regressor_gaps(rows: np.ndarray) -> np.ndarray:
    """Fills a regressor's gaps with a neighbour's value, so that the model is valid there too."""
    if not np.isnan(rows).any():
        return rows
    table = pd.DataFrame(rows.reshape(len(rows), -1)).ffill().bfill()
    return table.fillna(0).to_numpy().reshape(rows.shape)
