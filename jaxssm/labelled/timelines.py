"""Finds the calendar of each series of a table, and where its rows lie on it.

A calendar here is an index with a label for every period, and a row's position is its place in that
index. Most series take the table's calendar, with no work of their own. One that has another even
calendar, as a monthly series among daily ones has, keeps that.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, frames
from jaxssm.labelled.calendars import SeasonalPeriods, format_label
from jaxssm.labelled.long_frames import RowKeys
from jaxssm.labelled.ragged import compute_starts

_MIN_COVERAGE = 0.75  # An even series has rows for this share of its calendar's periods.
_MIN_ROWS = 4  # Fewer rows cannot show a calendar.


class Timeline(NamedTuple):
    """The periods of many series.

    Attributes:
        calendars: indexes with a label for each period, which series share.
        calendar_number: for each series, which calendar it has; −1 if it could not be read.
        first: for each series, the position of its first period in that calendar.
    """

    calendars: list[pd.Index]
    calendar_number: np.ndarray
    first: np.ndarray

    def take(self, series: np.ndarray) -> "Timeline":
        """Returns the timeline of some of the series."""
        return Timeline(self.calendars, self.calendar_number[series], self.first[series])

    def index_of(self, series: int, length: int) -> pd.Index:
        """Returns the labels of one series' first `length` periods."""
        start = int(self.first[series])
        calendar = self.calendars[self.calendar_number[series]]
        return calendar[start : start + int(length)]

    def extend_calendars(self, counts: np.ndarray) -> "Timeline":
        """Returns the timeline with calendars long enough for so many periods of each series."""
        lengths = np.zeros(len(self.calendars), int)
        is_read = self.calendar_number >= 0
        np.maximum.at(lengths, self.calendar_number[is_read], (self.first + counts)[is_read])
        return self._replace(calendars=list(map(_extend_to_length, self.calendars, lengths)))

    def label_codes(self, series: np.ndarray, periods: np.ndarray) -> tuple[pd.Index, np.ndarray]:
        """Returns distinct labels, and the position among them of `periods[i]` of `series[i]`."""
        used_numbers = np.unique(self.calendar_number[series])
        if not len(used_numbers):
            return self.calendars[0][:0], np.zeros(0, int)
        used = [self.calendars[number] for number in used_numbers]
        all_labels = used[0].append(used[1:]) if len(used) > 1 else used[0]
        codes, distinct = pd.factorize(all_labels, sort=calendars.is_ordered(all_labels))
        calendar_starts = np.zeros(len(self.calendars), int)  # within all_labels
        calendar_starts[used_numbers] = compute_starts(
            np.array([len(calendar) for calendar in used])
        )
        series_starts = calendar_starts[self.calendar_number] + self.first
        return distinct, codes[series_starts[series] + periods]

    def labels(self, series: np.ndarray, periods: np.ndarray) -> pd.Index:
        """Returns the label of `periods[i]` of `series[i]`, for each i."""
        distinct, codes = self.label_codes(series, periods)
        return distinct[codes]


def _extend_to_length(calendar: pd.Index, length: int) -> pd.Index:
    num_missing = int(length) - len(calendar)
    if num_missing <= 0:
        return calendar
    return calendar.append(calendars.continue_index(calendar, num_missing))


def extend_to_labels(calendar: pd.Index, labels: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """Extends a calendar to the last of some labels, and returns it with their positions in it.

    The position is −1 for a label that is no period of the calendar, or lies far beyond it.
    """
    if calendars.is_dated(calendar) != calendars.is_dated(frames.match_labels(labels, calendar)):
        return calendar, np.full(len(labels), -1)
    extended = calendar
    max_length = 2 * len(calendar) + 10 * len(labels) + 1000
    while calendars.is_ordered(calendar) and len(extended) < max_length:
        matched = frames.match_labels(labels, extended)
        if matched.dtype.kind != extended.dtype.kind or not len(matched):
            break
        if isinstance(matched, pd.PeriodIndex) and matched.dtype != extended.dtype:
            break
        # Each round at least doubles the number of added periods.
        longer = _extend_to_length(calendar, 2 * len(extended) - len(calendar) + len(labels))
        if not matched.max() > extended[-1] or not calendars.is_ordered(longer):
            break
        extended = longer
    positions = extended.get_indexer(frames.match_labels(labels, extended))
    length = max(len(calendar), positions.max(initial=0) + 1)
    return extended[:length], positions


class RowPlacement(NamedTuple):
    """Where the rows of a table lie.

    Attributes:
        timeline: the series' calendars.
        periods: for each row, its period, counted from the first of its series.
        counts: for each series, the number of periods from its first row to its last.
        problems: why some series could not be read, by their positions.
    """

    timeline: Timeline
    periods: np.ndarray
    counts: np.ndarray
    problems: dict[int, str]


def _try_calendar(labels: pd.Index, seasonal_periods: SeasonalPeriods) -> pd.Index | None:
    """Returns the labels with the periods that they skip, or None if they follow no calendar."""
    try:
        return frames.complete_periods(labels, seasonal_periods, warn_of_gaps=False)
    except ValueError:
        return None


def _find_table_calendar(rows: RowKeys, seasonal_periods: SeasonalPeriods) -> pd.Index | None:
    """Returns the calendar of all labels or, if stray ones spoil it, of those in several rows."""
    if not calendars.is_ordered(rows.labels):
        return None
    full_calendar = _try_calendar(rows.labels, seasonal_periods)
    if full_calendar is not None and len(rows.labels) >= _MIN_COVERAGE * len(full_calendar):
        return full_calendar
    common_labels = rows.labels[np.bincount(rows.times, minlength=len(rows.labels)) > 1]
    if len(common_labels) < _MIN_ROWS:
        return full_calendar
    common_calendar = _try_calendar(common_labels, seasonal_periods)
    if common_calendar is None:
        return full_calendar
    if full_calendar is None:
        return common_calendar
    common_coverage = len(common_labels) / len(common_calendar)
    full_coverage = len(rows.labels) / len(full_calendar)
    return common_calendar if common_coverage > full_coverage else full_calendar


def _build_daily_calendar(labels: pd.Index) -> pd.Index | None:
    """Returns every day, or every pandas period, that the labels span; None if they are not daily.

    It serves a few products that seldom sell, whose days are too sparse to show a calendar.
    """
    if isinstance(labels, pd.PeriodIndex):
        return pd.period_range(labels[0], labels[-1], name=labels.name)
    if not isinstance(labels, pd.DatetimeIndex) or not labels.is_normalized:
        return None
    if np.diff(labels.tz_localize(None)).min() < np.timedelta64(7, "D"):
        return pd.date_range(labels[0], labels[-1], name=labels.name, unit=labels.unit)
    return None


def _has_regular_steps(series: np.ndarray, positions: np.ndarray, num_series: int) -> np.ndarray:
    """Returns for each series whether most of its rows lie the same several periods apart.

    The rows must be sorted by series and then by time.
    """
    is_same_series = series[1:] == series[:-1]
    series_of_step = series[1:][is_same_series]
    steps = np.diff(positions)[is_same_series]
    min_steps = np.full(num_series, np.iinfo(int).max)
    np.minimum.at(min_steps, series_of_step, steps)
    is_regular = steps <= 1.15 * min_steps[series_of_step]
    num_regular = np.bincount(series_of_step, weights=is_regular, minlength=num_series)
    num_steps = np.bincount(series_of_step, minlength=num_series)
    return (min_steps > 1) & (num_regular >= _MIN_COVERAGE * num_steps)


def _keeps_working_times(
    series: np.ndarray, positions: np.ndarray, spans: np.ndarray, calendar: pd.Index
) -> np.ndarray:
    """Returns for each series whether it keeps to some times of the week, and seldom misses one."""
    num_series = len(spans)
    if not calendars.is_dated(calendar):
        return np.zeros(num_series, bool)
    hour_of_week = calendar.day_of_week * 24 + calendar.hour
    second_of_week = (hour_of_week * 60 + calendar.minute) * 60 + calendar.second
    slot_of_period, slots = pd.factorize(np.asarray(second_of_week))
    series_and_slots = pd.unique(series * len(slots) + slot_of_period[positions])
    used_share = np.bincount(series_and_slots // len(slots), minlength=num_series) / len(slots)
    is_filled = np.bincount(series, minlength=num_series) >= _MIN_COVERAGE * used_share * spans
    spans_three_weeks = spans >= 3 * len(slots)
    return (used_share < 1) & is_filled & spans_three_weeks


def _find_spans(
    series: np.ndarray, positions: np.ndarray, num_series: int
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each series' first position, and the number of periods from there to its last."""
    first = np.full(num_series, np.iinfo(int).max)
    last = np.full(num_series, -1)
    np.minimum.at(first, series, positions)
    np.maximum.at(last, series, positions)
    return np.where(last < 0, 0, first), np.where(last < 0, 0, last - first + 1)


def _select_sorted_rows(rows: RowKeys, is_selected: np.ndarray) -> np.ndarray:
    """Returns the indices of the selected series' rows, sorted by series and then by time."""
    indices = np.flatnonzero(is_selected[rows.series])
    times = rows.times[indices] if calendars.is_ordered(rows.labels) else 0
    return indices[np.argsort(rows.series[indices] * len(rows.labels) + times, stable=True)]


def _may_have_another_calendar(
    rows: RowKeys, positions: np.ndarray, spans: np.ndarray, calendar: pd.Index
) -> np.ndarray:
    """Returns for each series whether its gaps in the table's calendar follow a pattern."""
    row_counts = np.bincount(rows.series)
    has_gaps = (row_counts < spans) & (row_counts >= _MIN_ROWS)
    if not has_gaps.any():
        return has_gaps
    indices = _select_sorted_rows(rows, has_gaps)
    series = rows.series[indices]
    positions = positions[indices]
    is_regular = _has_regular_steps(series, positions, len(spans))
    return has_gaps & (is_regular | _keeps_working_times(series, positions, spans, calendar))


def _find_repeated_rows(rows: RowKeys) -> np.ndarray:
    """Returns the indices of the rows whose series and time an earlier row has."""
    keys = rows.series * len(rows.labels) + rows.times
    # Two quick ways to see that there are none come before the search by hashing.
    if (keys[1:] > keys[:-1]).all():
        return np.zeros(0, int)
    num_possible_keys = len(rows.names) * len(rows.labels)
    if num_possible_keys <= 32 * len(keys):
        is_taken = np.zeros(num_possible_keys, bool)
        is_taken[keys] = True
        if np.count_nonzero(is_taken) == len(keys):
            return np.zeros(0, int)
    return np.flatnonzero(pd.Index(keys).duplicated())


def find_repeated_times(rows: RowKeys) -> dict[int, str]:
    """Returns, for each series that has two rows for one time, the first such time as text."""
    repeated = _find_repeated_rows(rows)
    series, first_repeats = np.unique(rows.series[repeated], return_index=True)
    labels = rows.labels[rows.times[repeated[first_repeats]]]
    return dict(zip(series.tolist(), map(format_label, labels), strict=True))


class _SeparateCalendar(NamedTuple):
    """The outcome of seeking a calendar for one series alone.

    Attributes:
        positions: those of its rows in that calendar; None if it is not to have one.
        number: the calendar's number in the timeline.
        problem: why its labels follow no calendar, if they do not.
    """

    positions: np.ndarray | None = None
    number: int = -1
    problem: str = ""


def _add_separate_calendar(
    all_calendars: list[pd.Index],
    labels: pd.Index,
    seasonal_periods: SeasonalPeriods,
    is_required: bool,
) -> _SeparateCalendar:
    """Appends the calendar of one series' labels, if they mostly fill it or if it is required."""
    try:
        calendar = frames.complete_periods(labels, seasonal_periods, warn_of_gaps=False)
    except ValueError as error:
        return _SeparateCalendar(problem=str(error))
    if not is_required and len(labels) < _MIN_COVERAGE * len(calendar):
        return _SeparateCalendar()
    all_calendars.append(calendar)
    return _SeparateCalendar(calendar.get_indexer(labels), len(all_calendars) - 1)


def place_rows(
    rows: RowKeys, seasonal_periods: SeasonalPeriods, separate_calendars: bool = True
) -> RowPlacement:
    """Finds each series' calendar, and the period of each row.

    Args:
        separate_calendars: if false, every series that can takes the table's calendar.
    """
    num_series = len(rows.names)
    table_calendar = _find_table_calendar(rows, seasonal_periods)
    if table_calendar is None and not separate_calendars:
        table_calendar = _build_daily_calendar(rows.labels)
    problems = {
        series: f"It has two rows for {time}. Keep one of them, or add them up with groupby."
        for series, time in find_repeated_times(rows).items()
    }
    all_calendars = [rows.labels[:0] if table_calendar is None else table_calendar]
    calendar_numbers = np.zeros(num_series, int)
    positions = all_calendars[0].get_indexer(rows.labels)[rows.times]
    first, spans = _find_spans(rows.series, positions, num_series)

    is_off_table = first < 0
    needs_search = is_off_table.copy()
    if separate_calendars and table_calendar is not None:
        needs_search |= _may_have_another_calendar(rows, positions, spans, table_calendar)
    needs_search[list(problems)] = False
    if needs_search.any():
        sorted_indices = _select_sorted_rows(rows, needs_search)
        series_starts = np.flatnonzero(np.diff(rows.series[sorted_indices])) + 1
        outcomes: dict[bytes, _SeparateCalendar] = {}  # Series with the same times share one.
        for indices in np.split(sorted_indices, series_starts):
            series = rows.series[indices[0]]
            times = rows.times[indices]
            key = times.tobytes()
            if key not in outcomes:
                outcomes[key] = _add_separate_calendar(
                    all_calendars, rows.labels[times], seasonal_periods, is_off_table[series]
                )
            outcome = outcomes[key]
            if outcome.positions is not None:
                calendar_numbers[series] = outcome.number
                positions[indices] = outcome.positions
            elif is_off_table[series]:
                problems[int(series)] = outcome.problem
        first, spans = _find_spans(rows.series, positions, num_series)

    calendar_numbers[list(problems)] = -1
    spans[list(problems)] = 0
    timeline = Timeline(all_calendars, calendar_numbers, first)
    return RowPlacement(timeline, positions - first[rows.series], spans, problems)


def locate_rows(
    timeline: Timeline, series_of_row: np.ndarray, rows: RowKeys
) -> tuple[Timeline, np.ndarray, np.ndarray]:
    """Puts other rows on the calendars of some series, which are extended as far as they must be.

    Args:
        series_of_row: for each row, its series in the timeline, or −1.

    Returns:
        The longer timeline; whether each row is on its series' calendar; and its period, which is
        negative before the series' first.
    """
    calendar_of_row = np.where(series_of_row < 0, -1, timeline.calendar_number[series_of_row])
    extended = list(timeline.calendars)
    positions = np.full(len(series_of_row), -1)
    rows_by_calendar = pd.Series(calendar_of_row).groupby(calendar_of_row).indices
    for number, indices in rows_by_calendar.items():
        if number >= 0:
            codes, distinct_times = pd.factorize(rows.times[indices])
            labels = rows.labels[distinct_times]
            extended[number], label_positions = extend_to_labels(extended[number], labels)
            positions[indices] = label_positions[codes]
    periods = positions - timeline.first[series_of_row]
    return timeline._replace(calendars=extended), positions >= 0, periods
