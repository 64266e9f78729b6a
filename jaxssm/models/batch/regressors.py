"""Matches regressors and the like, in any form that users give them, to the series of a batch."""

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, dates, long_frames, panels, regressors, timelines
from jaxssm.labelled.long_frames import Rows
from jaxssm.labelled.panels import Panel, quoted
from jaxssm.labelled.ragged import Ragged, starts_of
from jaxssm.labelled.regressors import Regressors
from jaxssm.models.batch.inputs import without_rows
from jaxssm.models.common.inputs import Source

Sources = dict[Hashable, Source]


def names_columns(value: object) -> bool:
    return isinstance(value, str) or (
        isinstance(value, list | tuple) and all(isinstance(name, str) for name in value)
    )


class Matched(NamedTuple):
    """Regressors from each series' first period on, with their sources but for the rows."""

    known: dict[Hashable, Ragged]
    sources: Sources


class Matcher:
    """Puts regressors on the periods of a panel's series.

    Args:
        by_position: for one series and a source without dates, its rows from the first period on.
        layouts: gives rows that are equal for series that such a source gives the same rows.

    Attributes:
        panel: whose calendars go on as far as the regressors that have been matched.
        problems: of the series whose regressors could not be.
    """

    def __init__(
        self,
        panel: Panel,
        by_position: Callable[[int, Source], np.ndarray],
        layouts: Callable[[], np.ndarray],
    ) -> None:
        self.panel, self.problems = panel, dict[int, str]()
        self._by_position, self._layouts = by_position, layouts
        self._readable = np.flatnonzero(panel.timeline.number >= 0)

    def match(
        self,
        option: str,
        value: object,
        to_sources: Callable[[object], Sources],
        columns: str | list[str] | None,
    ) -> Matched:
        """One option of a call.

        Args:
            value: a long frame, a wide one, a dict by the series' names, or one for all.
            to_sources: reads one series' part as the model would.
            columns: of a long frame, those that the option has been given before.
        """
        names = self.panel.names
        if isinstance(value, pd.DataFrame) and long_frames.has_ids(value, self.panel.columns):
            return self._of_long_frame(option, value, to_sources, columns)
        if isinstance(value, pd.DataFrame) and names.isin(value.columns).all():
            frame = dates.with_dates_as_index(value)[list(names)].set_axis(names, axis=1)
            frame = frame.set_axis(dates.as_index(frame.index))
            if self._are_dated(frame.index):
                rows, values = panels.wide_rows(frame)
                return self._of_rows(option, rows, to_sources(pd.Series(values, name=option)))
            value = {name: column.rename(option) for name, column in frame.items()}
        if isinstance(value, Mapping) and any(name in value for name in names):
            return self._of_each(option, value, to_sources)
        return self.shared(to_sources(value))

    def of_cells(self, series: np.ndarray, periods: np.ndarray, sources: Sources) -> Matched:
        """From sources that have a row for each of these cells."""
        counts = np.zeros(len(self.panel.names), int)
        np.maximum.at(counts, series, periods + 1)
        known = {
            key: Ragged.of_cells(series, periods, source.rows.values, counts)
            for key, source in sources.items()
        }
        return _matched(known, sources)

    def shared(self, sources: Sources) -> Matched:
        return _matched({key: self._shared(source) for key, source in sources.items()}, sources)

    def _are_dated(self, labels: pd.Index | None) -> bool:
        """Whether these labels and the data's are dates, and so can be matched on any calendar."""
        timeline = self.panel.timeline
        return (
            labels is not None
            and calendars.is_dated(labels)
            and all(calendars.is_dated(index) for index in timeline.calendars if len(index))
        )

    def _of_long_frame(
        self,
        option: str,
        frame: pd.DataFrame,
        to_sources: Callable[[object], Sources],
        columns: str | list[str] | None,
    ) -> Matched:
        wanted = [name for name in np.ravel(np.array(columns or [], object)) if name in frame]
        value = [name for name in [self.panel.columns.value] if name in frame]
        rows, rest = long_frames.read_rows(frame, self.panel.columns, wanted + value)
        rest = rest.drop(columns=value).reset_index(drop=True)
        if option in rest:
            chosen = rest[option]
        elif wanted and len(wanted) == np.size(columns or []):
            chosen = rest[columns]
        else:
            chosen = rest
        return self._of_rows(option, rows, to_sources(chosen))

    def _of_rows(self, option: str, rows: Rows, sources: Sources) -> Matched:
        places = self.panel.names.get_indexer(rows.names)
        if (places < 0).all():
            raise ValueError(
                f"{option} has none of the series, such as {quoted(self.panel.names, 0)}."
            )
        for series, time in timelines.repeats_in(rows).items():
            if places[series] >= 0:
                self.problems[int(places[series])] = f"{option} has two rows for {time}."
        owners = places[rows.series]
        timeline, is_placed, periods = timelines.locate_rows(self.panel.timeline, owners, rows)
        self.panel = self.panel._replace(timeline=timeline)
        kept = is_placed & (periods >= 0)
        sources = {
            key: source._replace(rows=source.rows._replace(values=source.rows.values[kept]))
            for key, source in sources.items()
        }
        return self.of_cells(owners[kept], periods[kept], sources)

    def _on_calendar(self, number: int, source: Source) -> np.ndarray:
        """A dated source's rows for each period of a calendar, which goes on as far as they do."""
        indexes, (values, labels, _) = self.panel.timeline.calendars, source.rows
        assert labels is not None
        index = timelines.extended_to(indexes[number], labels)[0]
        if len(index) > len(indexes[number]):
            longer = [*indexes[:number], index, *indexes[number + 1 :]]
            self.panel = self.panel._replace(
                timeline=self.panel.timeline._replace(calendars=longer)
            )
        return regressors.rows_at(values, regressors.by_label(source.name, labels, index, index))

    def _shared(self, source: Source) -> Ragged:
        _, number, first = self.panel.timeline
        is_dated = self._are_dated(source.rows.labels)
        kinds = number[:, None] if is_dated else self._layouts()
        _, examples, kind = np.unique(
            kinds[self._readable], axis=0, return_index=True, return_inverse=True
        )
        parts, errors = [], []
        for place, series in enumerate(self._readable[examples]):
            try:
                read = (
                    self._on_calendar(number[series], source)
                    if is_dated
                    else self._by_position(series, source)
                )
            except ValueError as error:
                read = None
                errors.append(error)
                self.problems |= dict.fromkeys(self._readable[kind == place].tolist(), str(error))
            parts.append(read)
        if len(errors) == len(parts):
            raise errors[0]
        blank = next(part for part in parts if part is not None)[:0]
        filled = [blank if part is None else part for part in parts]
        places = np.full(len(number), len(parts))
        places[self._readable] = kind
        rows = Ragged.of_parts([*filled, blank]).take(places)
        return rows.after(first) if is_dated else rows

    def _of_each(
        self, option: str, given: Mapping, to_sources: Callable[[object], Sources]
    ) -> Matched:
        """The first series' sources name the columns of all."""
        (_, number, first), like = self.panel.timeline, dict[Hashable, Source]()
        parts: dict[int, dict[Hashable, np.ndarray]] = {}
        for series, name in zip(
            self._readable.tolist(), self.panel.names[self._readable], strict=True
        ):
            try:
                if name not in given:
                    raise ValueError(f"{option} has nothing for it.")
                sources = to_sources(given[name])
                like = like or dict(sources)
                if sources.keys() != like.keys():
                    raise ValueError(f"It has the {option} {list(sources)}, not {list(like)}.")
                rows = {}
                for key, source in sources.items():
                    source, like[key] = _in_same_columns(source, like[key])
                    if self._are_dated(source.rows.labels):
                        rows[key] = self._on_calendar(number[series], source)[first[series] :]
                    else:
                        rows[key] = self._by_position(series, source)
                parts[series] = rows
            except ValueError as error:
                self.problems[int(series)] = str(error)
        if not parts:
            series = int(self._readable[0])
            raise ValueError(f"For {quoted(self.panel.names, series)}: {self.problems[series]}")
        known = {}
        for key in like:
            rows_of_all = Ragged.of_parts([rows[key] for rows in parts.values()])
            counts = np.zeros(len(number), int)
            counts[list(parts)] = rows_of_all.counts
            known[key] = Ragged(rows_of_all.values, starts_of(counts), counts)
        return _matched(known, like)


def _matched(known: dict[Hashable, Ragged], sources: Sources) -> Matched:
    shapes = {key: rows.values.shape[1:] for key, rows in known.items()}
    return Matched(known, {key: without_rows(sources[key], shapes[key]) for key in known})


def _in_same_columns(source: Source, like: Source) -> tuple[Source, Source]:
    """One series' regressors in the order of another's; and those others. If the two share no
    name, they go by position, and lose their names."""
    rows, first = source.rows, like.rows
    if not (rows.values.ndim and first.values.ndim):
        return source, like
    if rows.values.shape[1:] != first.values.shape[1:]:
        raise ValueError("Every series must have the same number of regressors.")
    if rows.columns is None or first.columns is None or rows.columns.equals(first.columns):
        return source, like
    if not rows.columns.isin(first.columns).any():
        return source, like._replace(rows=Regressors(first.values, first.labels))
    if not first.columns.isin(rows.columns).all():
        raise ValueError(f"It has the regressors {list(rows.columns)}, not {list(first.columns)}.")
    return source._replace(
        rows=regressors.shaped_like(source.name, rows, first, first.values.shape[1:])
    ), like
