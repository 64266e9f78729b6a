"""Matches regressors and the like, in any form that users give them, to the series of a batch."""

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, dates, long_frames, panels, regressors, timelines
from jaxssm.labelled.long_frames import RowKeys
from jaxssm.labelled.panels import Panel, format_series_name
from jaxssm.labelled.ragged import Ragged, compute_starts
from jaxssm.labelled.regressors import Regressors
from jaxssm.models.batch.inputs import SeriesProblems, strip_rows
from jaxssm.models.common.inputs import RegressorSource

SourcesByKey: TypeAlias = dict[Hashable, RegressorSource]
# Reads one series' part of an option, such as `regressors=`, as the model would in a single fit.
SourceReader: TypeAlias = Callable[[object], SourcesByKey]


class MatchedRegressors(NamedTuple):
    """Regressors that have been put on the periods of a batch's series.

    Attributes:
        rows: by key, from each series' first period on.
        sources: their names and the shapes of their rows, without any rows.
    """

    rows: dict[Hashable, Ragged]
    sources: SourcesByKey

    def merge(self, newer: "MatchedRegressors") -> "MatchedRegressors":
        """Returns the regressors of both. For a key that both have, those of `newer` count."""
        return MatchedRegressors(self.rows | newer.rows, self.sources | newer.sources)


class RegressorMatcher:
    """Puts regressors on the periods of a panel's series.

    Args:
        panel: the series.
        match_undated: takes a series' number and a source without dates, and returns the source's
            rows from that series' first period on.
        describe_layouts: returns a row of integers for each series. Series with equal rows get
            the same from `match_undated`, so it is called for only one of them.

    Attributes:
        panel: with calendars that go on as far as the regressors that have been matched.
        problems: of the series whose regressors could not be matched.
    """

    def __init__(
        self,
        panel: Panel,
        match_undated: Callable[[int, RegressorSource], np.ndarray],
        describe_layouts: Callable[[], np.ndarray],
    ) -> None:
        self.panel = panel
        self.problems: SeriesProblems = {}
        self._match_undated = match_undated
        self._describe_layouts = describe_layouts
        self._readable_series = np.flatnonzero(panel.timeline.calendar_number >= 0)

    def match(
        self,
        option: str,
        argument: object,
        read_sources: SourceReader,
        fitted_columns: str | list[str] | None,
    ) -> MatchedRegressors:
        """Matches one option of a call.

        Args:
            option: its name, such as "regressors".
            argument: a long frame, a wide one, a dict by the series' names, or one value for all.
            fitted_columns: the columns of a long frame that the option named in the fit.
        """
        names = self.panel.names
        if isinstance(argument, pd.DataFrame) and long_frames.has_ids(argument, self.panel.columns):
            return self._match_long_frame(option, argument, read_sources, fitted_columns)
        if isinstance(argument, pd.DataFrame) and names.isin(argument.columns).all():
            wide = dates.with_dates_as_index(argument)[list(names)].set_axis(names, axis=1)
            wide = wide.set_axis(dates.as_index(wide.index))
            if self._can_match_by_date(wide.index):
                rows, values = panels.melt_wide_frame(wide)
                return self._match_rows(option, rows, read_sources(pd.Series(values, name=option)))
            argument = {name: column.rename(option) for name, column in wide.items()}
        if isinstance(argument, Mapping) and any(name in argument for name in names):
            return self._match_by_name(option, argument, read_sources)
        return self.match_shared(read_sources(argument))

    def match_cells(
        self, series: np.ndarray, periods: np.ndarray, sources: SourcesByKey
    ) -> MatchedRegressors:
        """Matches sources whose row i belongs to period `periods[i]` of series `series[i]`."""
        lengths = np.zeros(len(self.panel.names), int)
        np.maximum.at(lengths, series, periods + 1)
        rows = {
            key: Ragged.from_cells(series, periods, source.rows.values, lengths)
            for key, source in sources.items()
        }
        return _make_matched(rows, sources)

    def match_shared(self, sources: SourcesByKey) -> MatchedRegressors:
        """Matches sources that serve all series."""
        rows = {key: self._match_shared_source(source) for key, source in sources.items()}
        return _make_matched(rows, sources)

    def _can_match_by_date(self, labels: pd.Index | None) -> bool:
        """Returns whether both these labels and those of all the data are dates."""
        return (
            labels is not None
            and calendars.is_dated(labels)
            and all(
                calendars.is_dated(index) for index in self.panel.timeline.calendars if len(index)
            )
        )

    def _match_long_frame(
        self,
        option: str,
        frame: pd.DataFrame,
        read_sources: SourceReader,
        fitted_columns: str | list[str] | None,
    ) -> MatchedRegressors:
        """Matches a long frame's column that is named as the option; or else the columns of the
        fit, if it has them all; or else all its columns but the ids, the times and the data."""
        fitted_names = np.ravel(np.array(fitted_columns or [], object))
        present_names = [name for name in fitted_names if name in frame]
        value_name = self.panel.columns.value
        value_names = [value_name] if value_name in frame else []
        rows, table = long_frames.read_rows(frame, self.panel.columns, present_names + value_names)
        table = table.drop(columns=value_names).reset_index(drop=True)
        if option in table:
            table = table[option]
        elif present_names and len(present_names) == len(fitted_names):
            table = table[fitted_columns]
        return self._match_rows(option, rows, read_sources(table))

    def _match_rows(self, option: str, rows: RowKeys, sources: SourcesByKey) -> MatchedRegressors:
        """Matches sources whose rows each have a series' name and a time, as `rows` says."""
        series_of_name = self.panel.names.get_indexer(rows.names)  # −1 for a name that is unknown
        if (series_of_name < 0).all():
            raise ValueError(
                f"{option} has none of the series, such as "
                f"{format_series_name(self.panel.names, 0)}. Name its series as in the data."
            )
        for name_number, time in timelines.find_repeated_times(rows).items():
            series = int(series_of_name[name_number])
            if series >= 0:
                self.problems[series] = f"{option} has two rows for {time}."
        series_of_row = series_of_name[rows.series]
        timeline, is_located, periods = timelines.locate_rows(
            self.panel.timeline, series_of_row, rows
        )
        self.panel = self.panel._replace(timeline=timeline)
        is_used = is_located & (periods >= 0)
        used_sources = {
            key: source._replace(rows=source.rows._replace(values=source.rows.values[is_used]))
            for key, source in sources.items()
        }
        return self.match_cells(series_of_row[is_used], periods[is_used], used_sources)

    def _match_to_calendar(self, calendar_number: int, source: RegressorSource) -> np.ndarray:
        """Returns a dated source's row for each period of a calendar, which it first extends as
        far as the source reaches."""
        timeline = self.panel.timeline
        labels = source.rows.labels
        assert labels is not None
        calendar = timeline.calendars[calendar_number]
        extended, *_ = timelines.extend_to_labels(calendar, labels)
        if len(extended) > len(calendar):
            all_calendars = list(timeline.calendars)
            all_calendars[calendar_number] = extended
            self.panel = self.panel._replace(timeline=timeline._replace(calendars=all_calendars))
        positions = regressors.find_rows_by_label(source.name, labels, extended, extended)
        return regressors.take_rows_or_nan(source.rows.values, positions)

    def _match_shared_source(self, source: RegressorSource) -> Ragged:
        """Matches one source to all series, once for each layout of their periods.

        The series of a layout that it does not fit get a problem. If it fits none, this raises.
        """
        timeline = self.panel.timeline
        readable = self._readable_series
        is_dated = self._can_match_by_date(source.rows.labels)
        layouts = timeline.calendar_number[:, None] if is_dated else self._describe_layouts()
        _, examples, layout_numbers = np.unique(
            layouts[readable], axis=0, return_index=True, return_inverse=True
        )
        rows_by_layout: dict[int, np.ndarray] = {}
        errors = []
        for layout, series in enumerate(readable[examples]):
            try:
                if is_dated:
                    rows_by_layout[layout] = self._match_to_calendar(
                        timeline.calendar_number[series], source
                    )
                else:
                    rows_by_layout[layout] = self._match_undated(series, source)
            except ValueError as error:
                errors.append(error)
                failed_series = readable[layout_numbers == layout].tolist()
                self.problems |= dict.fromkeys(failed_series, str(error))
        if not rows_by_layout:
            raise errors[0]
        # A series that could not be read gets an extra layout, which has no rows.
        no_rows = next(iter(rows_by_layout.values()))[:0]
        parts = [rows_by_layout.get(layout, no_rows) for layout in range(len(examples) + 1)]
        layout_of_series = np.full(len(timeline.calendar_number), len(examples))
        layout_of_series[readable] = layout_numbers
        rows = Ragged.from_parts(parts).take(layout_of_series)
        return rows.drop_first(timeline.first) if is_dated else rows

    def _match_to_series(self, series: int, source: RegressorSource) -> np.ndarray:
        """Returns the rows of one series' own source, from its first period on."""
        if not self._can_match_by_date(source.rows.labels):
            return self._match_undated(series, source)
        timeline = self.panel.timeline
        return self._match_to_calendar(timeline.calendar_number[series], source)[
            timeline.first[series] :
        ]

    def _match_by_name(
        self, option: str, arguments_by_name: Mapping, read_sources: SourceReader
    ) -> MatchedRegressors:
        """Matches a dict by the series' names. The first series names the columns of all."""
        readable = self._readable_series
        references: SourcesByKey = {}
        rows_by_series: dict[int, dict[Hashable, np.ndarray]] = {}
        for series, name in zip(readable.tolist(), self.panel.names[readable], strict=True):
            try:
                if name not in arguments_by_name:
                    raise ValueError(f"{option} is a dict that lacks this series' name.")
                sources = read_sources(arguments_by_name[name])
                references = references or dict(sources)
                if sources.keys() != references.keys():
                    raise ValueError(
                        f"It has the {option} {list(sources)}, not {list(references)}. Give every "
                        "series the same ones."
                    )
                series_rows = {}
                for key, source in sources.items():
                    aligned_source, references[key] = _align_columns(source, references[key])
                    series_rows[key] = self._match_to_series(series, aligned_source)
                rows_by_series[series] = series_rows
            except ValueError as error:
                self.problems[series] = str(error)
        if not rows_by_series:
            series = int(readable[0])
            raise ValueError(
                f"For {format_series_name(self.panel.names, series)}: {self.problems[series]}"
            )
        all_rows = {}
        for key in references:
            stacked = Ragged.from_parts(
                [series_rows[key] for series_rows in rows_by_series.values()]
            )
            lengths = np.zeros(len(self.panel.names), int)
            lengths[list(rows_by_series)] = stacked.counts
            all_rows[key] = Ragged(stacked.values, compute_starts(lengths), lengths)
        return _make_matched(all_rows, references)


def _make_matched(rows: dict[Hashable, Ragged], sources: SourcesByKey) -> MatchedRegressors:
    """Pairs matched rows with their sources, from which it strips the rows as they were given."""
    stripped = {key: strip_rows(sources[key], rows[key].values.shape[1:]) for key in rows}
    return MatchedRegressors(rows, stripped)


def _align_columns(
    source: RegressorSource, reference: RegressorSource
) -> tuple[RegressorSource, RegressorSource]:
    """Puts one series' regressors into the order of another's columns, and returns both sources.

    If the two share no name, the columns go by position, and the reference loses its names.
    """
    rows, reference_rows = source.rows, reference.rows
    if not (rows.values.ndim and reference_rows.values.ndim):
        return source, reference
    row_shape = reference_rows.values.shape[1:]
    if rows.values.shape[1:] != row_shape:
        raise ValueError(
            "Every series must have the same number of regressors, but this one's rows have shape "
            f"{rows.values.shape[1:]}, and the first series' have {row_shape}."
        )
    columns, reference_columns = rows.columns, reference_rows.columns
    if columns is None or reference_columns is None or columns.equals(reference_columns):
        return source, reference
    if not columns.isin(reference_columns).any():
        unnamed_rows = Regressors(reference_rows.values, reference_rows.labels)
        return source, reference._replace(rows=unnamed_rows)
    if not reference_columns.isin(columns).all():
        raise ValueError(
            f"It has the regressors {list(columns)}, not {list(reference_columns)}. Give every "
            "series the same ones."
        )
    reordered_rows = regressors.conform_to_past(source.name, rows, reference_rows, row_shape)
    return source._replace(rows=reordered_rows), reference
