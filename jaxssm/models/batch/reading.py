"""From what a user passes to `BatchInputs`: at first, for a forecast, and with new rows."""

import functools
from collections.abc import Callable, Hashable, Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxssm.inference.checks import check_options
from jaxssm.labelled import calendars, foreign, frames, panels, regressors, spelling
from jaxssm.labelled.frames import Table
from jaxssm.labelled.long_frames import Columns
from jaxssm.labelled.panels import Cells, ManySeries, Panel, quoted
from jaxssm.labelled.ragged import Ragged, starts_of
from jaxssm.models.batch.inputs import BatchInputs, holding
from jaxssm.models.batch.regressors import Matched, Matcher, Sources, names_columns
from jaxssm.models.common.inputs import Source, check_expected

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model

_ONE_SERIES = pd.Index(["y"])


def _given(options: Mapping[str, object]) -> dict[str, object]:
    return {option: foreign.to_pandas(x) for option, x in options.items() if x is not None}


def column_options(options: Mapping[str, object]) -> dict[str, str | list[str]]:
    """Those that name columns of a long frame."""
    return {
        option: value if isinstance(value, str) else list(value)  # type: ignore[call-overload]
        for option, value in options.items()
        if names_columns(value)
    }


def column_names(option_columns: Mapping[str, str | list[str]]) -> list[Hashable]:
    return [name for names in option_columns.values() for name in np.ravel(names).tolist()]


def _first_sources(model: "Model", option: str, value: object) -> Sources:
    """Those that an option of a fit adds to the model's own."""
    table = Table(pd.DataFrame(), np.zeros(0, int), None)
    taker, _, rest = model._taking(table, {option: value})
    held = model._sources(_ONE_SERIES) if taker is not model else None
    taken = {} if held is None else taker._sources(_ONE_SERIES)
    added = {key: source for key, source in taken.items() if key not in (held or {})}
    return added | taker._given_sources(_ONE_SERIES, None, **rest)


def _first_matcher(panel: Panel, cells: Cells) -> Matcher:
    """Regressors without dates go with the rows that the data had."""
    counts = np.bincount(cells.series, minlength=len(panel.names))

    @functools.cache
    def given_periods() -> Ragged:
        return Ragged(
            cells.periods[np.argsort(cells.series, stable=True)], starts_of(counts), counts
        )

    def by_position(series: int, source: Source) -> np.ndarray:
        if not source.rows.values.ndim:
            return np.full((panel.y.counts[series], 1), float(source.rows.values))
        frame, periods = panel.frame_of(series), given_periods().rows_of(series)
        table = Table(frame, periods, frame.index[periods] if cells.is_labelled[series] else None)
        places = regressors.places_of(source.name, source.rows, table)
        labels = source.rows.labels
        if labels is not None and labels.dtype.kind == frame.index.dtype.kind == "i":
            later = calendars.following(frame.index, int(np.sum(labels > frame.index[-1])))
            if labels.is_unique and labels[places[-1]] == frame.index[-1]:
                places = np.append(places, labels.get_indexer(later))
        return regressors.rows_at(source.rows.values, places)

    def layouts() -> np.ndarray:
        """A series whose rows skip periods, or are out of order, is like no other."""
        periods, series = given_periods(), np.arange(len(counts))
        is_moved = periods.values != periods.places(0 * counts)
        is_alone = np.bincount(np.repeat(series, counts), is_moved, len(counts)) > 0
        return np.column_stack(
            [*panel.timeline[1:], panel.y.counts, np.where(is_alone, series, -1)]
        )

    return Matcher(panel, by_position, layouts)


def _match_options(
    matcher: Matcher,
    cells: Cells | None,
    options: Mapping[str, object],
    to_sources: Callable[[str, object], Sources],
    usual_columns: Mapping[str, str | list[str]],
) -> Matched:
    (known, sources), named = Matched({}, {}), column_options(options)
    for option, value in options.items():
        convert = functools.partial(to_sources, option)
        if option not in named:
            matched = matcher.match(option, value, convert, usual_columns.get(option))
        elif cells is None or cells.frame is None:
            raise ValueError(
                f"{option} names columns, which only a long frame of data has. Pass id= too."
            )
        else:
            rows = cells.frame[named[option]].reset_index(drop=True)
            matched = matcher.of_cells(cells.series, cells.periods, convert(_as_numbers(rows)))
        known, sources = known | matched.known, sources | matched.sources
    return Matched(known, sources)


def _as_numbers(rows: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    if isinstance(rows, pd.Series):
        return pd.Series(frames.as_numbers(rows.name, rows, finite=False), name=rows.name)
    return pd.DataFrame({name: _as_numbers(column) for name, column in rows.items()})


def _with_matcher(inputs: BatchInputs, matcher: Matcher) -> BatchInputs:
    """With its problems, and calendars that reach as far as the regressors."""
    ends = np.max([inputs.lengths, *(rows.counts for rows in inputs.known.values())], axis=0)
    panel = inputs.panel._replace(timeline=matcher.panel.timeline.reaching(ends))
    return inputs._replace(panel=panel).with_problems(matcher.problems)


def read(
    model: "Model", data: ManySeries, columns: Columns, options: Mapping[str, object], absent: str
) -> BatchInputs:
    """Each series runs from its first value to its last."""
    options = _given(options)
    named = column_options(options)
    with spelling.reading_like({}) as date_forms:
        panel, cells = panels.read_panel(
            panels.as_many_series(data),
            columns,
            column_names(named),
            model.seasonal_periods,
            absent,
        )
        if (panel.problems != "").all():
            raise ValueError(
                f"No series can be fitted. For {quoted(panel.names, 0)}: {panel.problems[0]}"
            )
        held, (known, sources) = model._sources(_ONE_SERIES), Matched({}, {})
        matcher = _first_matcher(panel, cells) if options or held else None
        if matcher is not None:
            to_sources = functools.partial(_first_sources, model)
            known, sources = _match_options(matcher, cells, options, to_sources, {})
            of_model = matcher.shared({key: x for key, x in held.items() if key not in known})
            known, sources = of_model.known | known, of_model.sources | sources
    inputs = BatchInputs(panel, known, sources, model._held_key(sources), named, absent, date_forms)
    inputs = inputs if matcher is None else _with_matcher(inputs, matcher)
    return inputs.cut(*panel.y.observed_spans())


def _later_sources(model: "Model", inputs: BatchInputs, option: str, value: object) -> Sources:
    """In the columns and the shapes of the fit's."""
    given = model._given_sources(_ONE_SERIES, inputs.sources, **{option: value})
    check_expected(inputs.sources, given)
    for key, (_, rows, *_) in given.items():
        name, fitted, *_ = source = inputs.sources[key]
        if rows.values.ndim:
            rows = regressors.shaped_like(name, rows, fitted, fitted.values.shape[1:])
        given[key] = source._replace(rows=rows)
    return given


def _later_matcher(panel: Panel, added: np.ndarray) -> Matcher:
    """Regressors without dates go with the periods that are `added` after the data."""
    panel = panel._replace(timeline=panel.timeline.reaching(panel.y.counts + added))

    def by_position(series: int, source: Source) -> np.ndarray:
        length, rows = panel.y.counts[series], source.rows
        index = panel.timeline.index_of(series, length + added[series])
        if rows.values.ndim and added[series]:
            places = regressors.future_places(source.name, rows, index[:length], index[length:])
            later = regressors.rows_at(rows.values, places)
        else:
            later = (
                rows.values[:0] if rows.values.ndim else np.full((added[series], 1), rows.values)
            )
        return np.concatenate([np.full((length, *later.shape[1:]), np.nan), later])

    layouts = *panel.timeline[1:], panel.y.counts, added
    return Matcher(panel, by_position, lambda: np.column_stack(layouts))


def reading_dates(inputs: BatchInputs) -> AbstractContextManager:
    """A context in which new dates are read as those of the data were."""
    longest = int(np.argmax(inputs.lengths))
    index = inputs.panel.timeline.index_of(longest, inputs.lengths[longest])
    return spelling.reading_like(dict(inputs.date_forms), lambda: calendars.following(index, 1))


def with_later_regressors(
    model: "Model",
    inputs: BatchInputs,
    added: np.ndarray,
    options: Mapping[str, object],
    cells: Cells | None = None,
) -> tuple[BatchInputs, dict[int, str]]:
    """With regressors for so many periods after each series, as far as there are any; and the
    series for which those that are given could not be read. Given values replace earlier ones.

    Args:
        cells: of new data, if there are any.
    """
    options = _given(options)
    matcher = _later_matcher(inputs.panel, added)
    to_sources = functools.partial(_later_sources, holding(model, inputs), inputs)
    given = _match_options(matcher, cells, options, to_sources, inputs.option_columns).known
    if cells is None:  # A forecast leaves the past as it was fitted.
        given = {key: rows.blanked_before(inputs.lengths) for key, rows in given.items()}
    inputs = inputs.persisting_to(inputs.lengths + added)
    known = {
        key: rows.revised_by(given[key]) if key in given else rows
        for key, rows in inputs.known.items()
    }
    problems, matcher.problems = matcher.problems, {}
    return _with_matcher(inputs._replace(known=known), matcher), problems


def for_forecast(
    model: "Model", inputs: BatchInputs, steps: int, options: Mapping[str, object]
) -> tuple[BatchInputs, dict[int, str]]:
    check_options("forecast", options, model._data_options)
    with reading_dates(inputs):
        return with_later_regressors(model, inputs, np.full(len(inputs.lengths), steps), options)
