"""Reads what a user passes into `BatchInputs`: for a fit, for a forecast, and with new rows."""

import functools
from collections.abc import Callable, Hashable, Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxssm.aliases import AnyArray
from jaxssm.inference.checks import check_options
from jaxssm.labelled import calendars, foreign, frames, panels, parse_dates, regressors
from jaxssm.labelled.frames import Table
from jaxssm.labelled.long_frames import LongColumns
from jaxssm.labelled.panels import Cells, ManySeries, Panel, format_series_name
from jaxssm.labelled.ragged import Ragged, compute_starts
from jaxssm.models.batch.inputs import BatchInputs, OptionColumns, SeriesProblems, embed_regressors
from jaxssm.models.batch.matching import MatchedRegressors, RegressorMatcher, SourcesByKey
from jaxssm.models.common.inputs import RegressorSource, check_expected_regressors

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model

_ONE_SERIES = pd.Index(["y"])  # the columns of the data that a model sees in a batch


def _convert_options(options: Mapping[str, object]) -> dict[str, object]:
    """Returns the options that are not None, with the tables of other libraries as pandas'."""
    return {
        option: foreign.to_pandas(argument)
        for option, argument in options.items()
        if argument is not None
    }


def find_option_columns(options: Mapping[str, object]) -> OptionColumns:
    """Returns the options that name columns of a long frame, by a string or a list of them."""
    option_columns: OptionColumns = {}
    for option, argument in options.items():
        if isinstance(argument, str):
            option_columns[option] = argument
        elif isinstance(argument, list | tuple) and all(isinstance(name, str) for name in argument):
            option_columns[option] = list(argument)
    return option_columns


def list_column_names(option_columns: OptionColumns) -> list[Hashable]:
    """Returns the columns that any of the options names."""
    column_names: list[Hashable] = []
    for names in option_columns.values():
        column_names += np.ravel(names).tolist()
    return column_names


def check_any_fittable(panel: Panel) -> None:
    """Raises if every series has a problem."""
    if (panel.problems != "").all():
        raise ValueError(
            f"No series can be fitted. For {format_series_name(panel.names, 0)}: "
            f"{panel.problems[0]}"
        )


def _read_fit_sources(model: "Model", option: str, argument: object) -> SourcesByKey:
    """Returns the sources that one option of a fit adds to those which the model has itself."""
    empty_table = Table(pd.DataFrame(), np.zeros(0, int), None)
    new_model, _, unused_options = model._absorb_options(empty_table, {option: argument})
    embedded_sources = {}
    if new_model is not model:  # A ready-made model has taken the option into itself.
        old_sources = model._model_sources(_ONE_SERIES)
        for key, source in new_model._model_sources(_ONE_SERIES).items():
            if key not in old_sources:
                embedded_sources[key] = source
    return embedded_sources | new_model._read_option_sources(_ONE_SERIES, None, **unused_options)


def _make_fit_matcher(panel: Panel, cells: Cells) -> RegressorMatcher:
    """Returns a matcher for which regressors without dates go with the rows that the data had."""
    row_counts = np.bincount(cells.series, minlength=len(panel.names))

    @functools.cache
    def find_row_periods() -> Ragged:
        """Returns the period of each row of each series, in the order of the user's table."""
        periods = cells.periods[np.argsort(cells.series, stable=True)]
        return Ragged(periods, compute_starts(row_counts), row_counts)

    def match_undated(series: int, source: RegressorSource) -> np.ndarray:
        rows = source.rows
        if not rows.values.ndim:  # One number serves every period.
            return np.full((panel.y.counts[series], 1), float(rows.values))
        frame = panel.frame_of(series)
        periods = find_row_periods().rows_of(series)
        data_labels = frame.index[periods] if cells.is_labelled[series] else None
        positions = regressors.find_rows(source.name, rows, Table(frame, periods, data_labels))
        labels = rows.labels
        if labels is not None and labels.dtype.kind == frame.index.dtype.kind == "i":
            # Numbered rows that go on after the data serve the forecasts.
            last_period = frame.index[-1]
            future = calendars.continue_index(frame.index, int(np.sum(labels > last_period)))
            if labels.is_unique and labels[positions[-1]] == last_period:
                positions = np.append(positions, labels.get_indexer(future))
        return regressors.take_rows_or_nan(rows.values, positions)

    def describe_layouts() -> np.ndarray:
        """A series whose rows skip periods, or are out of order, is like no other."""
        periods = find_row_periods()
        series = np.arange(len(row_counts))
        is_misplaced = periods.values != periods.row_indices(0 * row_counts)
        is_irregular = np.bincount(np.repeat(series, row_counts), is_misplaced, len(row_counts)) > 0
        timeline = panel.timeline
        return np.column_stack(
            [
                timeline.calendar_number,
                timeline.first,
                panel.y.counts,
                np.where(is_irregular, series, -1),
            ]
        )

    return RegressorMatcher(panel, match_undated, describe_layouts)


def _match_options(
    matcher: RegressorMatcher,
    cells: Cells | None,
    options: Mapping[str, object],
    read_sources: Callable[[str, object], SourcesByKey],
    fitted_columns: OptionColumns,
) -> MatchedRegressors:
    """Matches the regressors in all options of a call to the periods of the series.

    Args:
        cells: the rows of the call's data, if it has any.
        read_sources: takes an option's name and one series' part of it, as the model would.
        fitted_columns: the columns that the options named in the fit, if this call comes later.
    """
    all_matched = MatchedRegressors({}, {})
    option_columns = find_option_columns(options)
    for option, argument in options.items():
        read_option = functools.partial(read_sources, option)
        if option not in option_columns:
            matched = matcher.match(option, argument, read_option, fitted_columns.get(option))
        elif cells is None or cells.frame is None:
            raise ValueError(
                f"{option}={argument!r} names columns, but this call has no long frame of data. "
                f"Pass the values themselves as {option}. In a fit, a long frame needs id= too."
            )
        else:
            columns = cells.frame[option_columns[option]].reset_index(drop=True)
            sources = read_option(_as_numbers(columns))
            matched = matcher.match_cells(cells.series, cells.periods, sources)
        all_matched = all_matched.merge(matched)
    return all_matched


def _as_numbers(columns: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    """Converts columns to floats. An infinite value stays, so that it spoils only its series."""
    if isinstance(columns, pd.Series):
        return pd.Series(
            frames.as_numbers(columns.name, columns, require_finite=False), name=columns.name
        )
    return pd.DataFrame({name: _as_numbers(column) for name, column in columns.items()})


def _adopt_calendars_and_problems(inputs: BatchInputs, matcher: RegressorMatcher) -> BatchInputs:
    """Returns the inputs with the matcher's problems, and with calendars that reach as far as the
    regressors."""
    regressor_lengths = [rows.counts for rows in inputs.regressors.values()]
    lengths = np.max([inputs.lengths, *regressor_lengths], axis=0)
    panel = inputs.panel._replace(timeline=matcher.panel.timeline.extend_calendars(lengths))
    return inputs._replace(panel=panel).with_problems(matcher.problems)


def read_for_fit(
    model: "Model",
    data: ManySeries,
    columns: LongColumns,
    options: Mapping[str, object],
    absent: str,
) -> BatchInputs:
    """Reads the data and regressors of a fit. Each series runs from its first value to its last."""
    options = _convert_options(options)
    option_columns = find_option_columns(options)
    matcher = None
    matched = MatchedRegressors({}, {})
    with parse_dates.use_date_forms({}) as date_forms:
        panel, cells = panels.read_panel(
            panels.as_many_series(data),
            columns,
            list_column_names(option_columns),
            model.seasonal_periods,
            absent,
        )
        check_any_fittable(panel)
        model_sources = model._model_sources(_ONE_SERIES)
        if options or model_sources:
            matcher = _make_fit_matcher(panel, cells)
            read_sources = functools.partial(_read_fit_sources, model)
            from_options = _match_options(matcher, cells, options, read_sources, {})
            from_model = matcher.match_shared(
                {
                    key: source
                    for key, source in model_sources.items()
                    if key not in from_options.rows
                }
            )
            matched = from_model.merge(from_options)
    inputs = BatchInputs(
        panel=panel,
        regressors=matched.rows,
        sources=matched.sources,
        embedded_key=model._absorbed_regressors_key(matched.sources),
        option_columns=option_columns,
        absent=absent,
        date_forms=date_forms,
    )
    if matcher is not None:
        inputs = _adopt_calendars_and_problems(inputs, matcher)
    first_periods, end_periods = panel.y.observed_spans()
    return inputs.cut(first_periods, end_periods)


def _read_later_sources(
    model: "Model", inputs: BatchInputs, option: str, argument: object
) -> SourcesByKey:
    """Returns the sources in an option of a forecast or an update, in the columns and the shapes
    that they had in the fit."""
    new_sources = model._read_option_sources(_ONE_SERIES, inputs.sources, **{option: argument})
    check_expected_regressors(inputs.sources, new_sources)
    sources = {}
    for key, new_source in new_sources.items():
        fitted = inputs.sources[key]
        rows = new_source.rows
        if rows.values.ndim:
            row_shape = fitted.rows.values.shape[1:]
            rows = regressors.conform_to_past(fitted.name, rows, fitted.rows, row_shape)
        sources[key] = fitted._replace(rows=rows)
    return sources


def _make_later_matcher(panel: Panel, num_added: np.ndarray) -> RegressorMatcher:
    """Returns a matcher for which regressors without dates go with the `num_added` periods that
    follow each series' data."""
    panel = panel._replace(timeline=panel.timeline.extend_calendars(panel.y.counts + num_added))

    def match_undated(series: int, source: RegressorSource) -> np.ndarray:
        length = panel.y.counts[series]
        rows = source.rows
        index = panel.timeline.index_of(series, length + num_added[series])
        new_rows: AnyArray
        if not rows.values.ndim:  # One number serves every period.
            new_rows = np.full((num_added[series], 1), rows.values)
        elif num_added[series]:
            positions = regressors.find_future_rows(
                source.name, rows, index[:length], index[length:]
            )
            new_rows = regressors.take_rows_or_nan(rows.values, positions)
        else:
            new_rows = rows.values[:0]
        return np.concatenate([np.full((length, *new_rows.shape[1:]), np.nan), new_rows])

    def describe_layouts() -> np.ndarray:
        timeline = panel.timeline
        return np.column_stack(
            [timeline.calendar_number, timeline.first, panel.y.counts, num_added]
        )

    return RegressorMatcher(panel, match_undated, describe_layouts)


def use_fitted_date_forms(inputs: BatchInputs) -> AbstractContextManager:
    """Returns a context in which new dates are read as those of the data were."""
    longest_series = int(np.argmax(inputs.lengths))
    index = inputs.panel.timeline.index_of(longest_series, inputs.lengths[longest_series])
    return parse_dates.use_date_forms(
        dict(inputs.date_forms), lambda: calendars.continue_index(index, 1)
    )


def add_later_regressors(
    model: "Model",
    inputs: BatchInputs,
    num_added: np.ndarray,
    options: Mapping[str, object],
    cells: Cells | None = None,
) -> tuple[BatchInputs, SeriesProblems]:
    """Adds the regressors of later periods, as far as there are any. New values replace old ones.

    Args:
        num_added: for each series, the number of periods after its data.
        cells: the rows of an update's new data. A forecast has none.

    Returns:
        The new inputs, and the problems of the series whose new regressors could not be read.
    """
    options = _convert_options(options)
    matcher = _make_later_matcher(inputs.panel, num_added)
    read_sources = functools.partial(_read_later_sources, embed_regressors(model, inputs), inputs)
    new_rows = _match_options(matcher, cells, options, read_sources, inputs.option_columns).rows
    if cells is None:  # A forecast leaves the past as it was fitted.
        new_rows = {key: rows.blank_before(inputs.lengths) for key, rows in new_rows.items()}
    inputs = inputs.extend_constant_regressors(inputs.lengths + num_added)
    revised_rows = {
        key: rows.revise_with(new_rows[key]) if key in new_rows else rows
        for key, rows in inputs.regressors.items()
    }
    # These problems go to the caller. In the inputs they would mark a series as never fitted.
    problems = matcher.problems
    matcher.problems = {}
    inputs = _adopt_calendars_and_problems(inputs._replace(regressors=revised_rows), matcher)
    return inputs, problems


def read_for_forecast(
    model: "Model", inputs: BatchInputs, steps: int, options: Mapping[str, object]
) -> tuple[BatchInputs, SeriesProblems]:
    """Returns `add_later_regressors` for the next `steps` periods of every series."""
    if "given" in options:
        raise TypeError(
            "A batch's forecast cannot take given=. Condition one series at a time, by "
            "batch[name].forecast(steps, given=...)."
        )
    check_options("forecast", options, model._data_options)
    with use_fitted_date_forms(inputs):
        return add_later_regressors(model, inputs, np.full(len(inputs.lengths), steps), options)
