"""Finds the calendar of each series of a table, and where its rows lie on it.

Most series take the table's calendar, with no work of their own. One that has another even
calendar, as a monthly series among daily ones has, keeps that.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, frames
from jaxssm.labelled.calendars import Rhythm, shown
from jaxssm.labelled.long_frames import Rows
from jaxssm.labelled.ragged import starts_of

_EVEN_SHARE = 0.75  # of its own calendar's periods, that an even series has rows for
_LEAST_ROWS = 4  # that can show a calendar


class Timeline(NamedTuple):
    """The periods of many series.

    Attributes:
        calendars: indexes with a label for each period, which series share.
        number: of each series' calendar; −1 for one that could not be read.
        first: the place of its first period there.
    """

    calendars: list[pd.Index]
    number: np.ndarray
    first: np.ndarray

    def take(self, series: np.ndarray) -> "Timeline":
        return Timeline(self.calendars, self.number[series], self.first[series])

    def index_of(self, series: int, length: int) -> pd.Index:
        first = int(self.first[series])
        return self.calendars[self.number[series]][first : first + int(length)]

    def reaching(self, ends: np.ndarray) -> "Timeline":
        """With calendars that have so many periods of each series."""
        lengths, is_read = np.zeros(len(self.calendars), int), self.number >= 0
        np.maximum.at(lengths, self.number[is_read], (self.first + ends)[is_read])
        return self._replace(calendars=list(map(extended, self.calendars, lengths)))

    def label_codes(self, series: np.ndarray, periods: np.ndarray) -> tuple[pd.Index, np.ndarray]:
        """The distinct labels, and the places among them of some periods of some series."""
        used = np.unique(self.number[series])
        if not len(used):
            return self.calendars[0][:0], np.zeros(0, int)
        first, *others = (self.calendars[number] for number in used)
        labels = first.append(others) if others else first
        codes, distinct = pd.factorize(labels, sort=calendars.is_ordered(labels))
        offsets = np.zeros(len(self.calendars), int)
        offsets[used] = starts_of(np.array([len(index) for index in (first, *others)]))
        return distinct, codes[(offsets[self.number] + self.first)[series] + periods]

    def labels(self, series: np.ndarray, periods: np.ndarray) -> pd.Index:
        distinct, codes = self.label_codes(series, periods)
        return distinct[codes]


def extended(index: pd.Index, length: int) -> pd.Index:
    missing = int(length) - len(index)
    return index.append(calendars.following(index, missing)) if missing > 0 else index


def extended_to(index: pd.Index, labels: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """A calendar that goes on to the last of some labels, and their places there. That is −1 for
    one that is no period of it, or lies far beyond."""
    if calendars.is_dated(index) != calendars.is_dated(frames.like(labels, index)):
        return index, np.full(len(labels), -1)
    longer, most = index, 2 * len(index) + 10 * len(labels) + 1000
    while calendars.is_ordered(index) and len(longer) < most:
        spelt = frames.like(labels, longer)
        if spelt.dtype.kind != longer.dtype.kind or not len(spelt):
            break
        if isinstance(spelt, pd.PeriodIndex) and spelt.dtype != longer.dtype:
            break
        later = extended(index, 2 * len(longer) - len(index) + len(labels))
        if not spelt.max() > longer[-1] or not calendars.is_ordered(later):
            break
        longer = later
    places = longer.get_indexer(frames.like(labels, longer))
    return longer[: max(len(index), places.max(initial=0) + 1)], places


class Placement(NamedTuple):
    """Where the rows of a table lie.

    Attributes:
        periods: of each row, from the first of its series.
        counts: the periods from each series' first row to its last.
        problems: why some series could not be read.
    """

    timeline: Timeline
    periods: np.ndarray
    counts: np.ndarray
    problems: dict[int, str]


def _calendar_of(labels: pd.Index, rhythm: Rhythm) -> pd.Index | None:
    try:
        return frames.periods_of(labels, rhythm, warns_of_gaps=False)
    except ValueError:
        return None


def _table_calendar(rows: Rows, rhythm: Rhythm) -> pd.Index | None:
    """Of all labels or, if stray ones spoil it, of those that several series have."""
    if not calendars.is_ordered(rows.labels):
        return None
    whole = _calendar_of(rows.labels, rhythm)
    if whole is not None and len(rows.labels) >= _EVEN_SHARE * len(whole):
        return whole
    common = rows.labels[np.bincount(rows.times, minlength=len(rows.labels)) > 1]
    if len(common) < _LEAST_ROWS or (shared := _calendar_of(common, rhythm)) is None:
        return whole
    is_fuller = whole is None or len(common) / len(shared) > len(rows.labels) / len(whole)
    return shared if is_fuller else whole


def _every_day(labels: pd.Index) -> pd.Index | None:
    """For a few slow sellers, whose days are too sparse to show a calendar."""
    if isinstance(labels, pd.PeriodIndex):
        return pd.period_range(labels[0], labels[-1], name=labels.name)
    if not isinstance(labels, pd.DatetimeIndex) or not labels.is_normalized:
        return None
    is_daily = np.diff(labels.tz_localize(None)).min() < np.timedelta64(7, "D")
    return (
        pd.date_range(labels[0], labels[-1], name=labels.name, unit=labels.unit)
        if is_daily
        else None
    )


def _has_regular_steps(series: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
    """Whether most of a series' rows, which are in order, lie the same several periods apart."""
    is_inner = series[1:] == series[:-1]
    owners, steps = series[1:][is_inner], np.diff(places)[is_inner]
    least = np.full(count, np.iinfo(int).max)
    np.minimum.at(least, owners, steps)
    usual = np.bincount(owners, steps <= 1.15 * least[owners], count)
    return (least > 1) & (usual >= _EVEN_SHARE * np.bincount(owners, minlength=count))


def _keeps_working_times(
    series: np.ndarray, places: np.ndarray, spans: np.ndarray, index: pd.Index
) -> np.ndarray:
    """Whether a series has rows at only some times of the week, and at most of those."""
    if not calendars.is_dated(index):
        return np.zeros(len(spans), bool)
    seconds = ((index.day_of_week * 24 + index.hour) * 60 + index.minute) * 60 + index.second
    slots, distinct = pd.factorize(np.asarray(seconds))
    pairs = pd.unique(series * len(distinct) + slots[places])
    used = np.bincount(pairs // len(distinct), minlength=len(spans)) / len(distinct)
    is_filled = np.bincount(series, minlength=len(spans)) >= _EVEN_SHARE * used * spans
    return (used < 1) & is_filled & (spans >= 3 * len(distinct))


def _spans(series: np.ndarray, places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each series' first place, and the number from there to its last."""
    first, last = np.full(count, np.iinfo(int).max), np.full(count, -1)
    np.minimum.at(first, series, places)
    np.maximum.at(last, series, places)
    return np.where(last < 0, 0, first), np.where(last < 0, 0, last - first + 1)


def _sorted_rows(rows: Rows, is_wanted: np.ndarray) -> np.ndarray:
    """Those of some series, by series and then by time."""
    chosen = np.flatnonzero(is_wanted[rows.series])
    times = rows.times[chosen] if calendars.is_ordered(rows.labels) else 0
    return chosen[np.argsort(rows.series[chosen] * len(rows.labels) + times, stable=True)]


def _may_have_another_calendar(
    rows: Rows, places: np.ndarray, spans: np.ndarray, index: pd.Index
) -> np.ndarray:
    counts = np.bincount(rows.series)
    has_gaps = (counts < spans) & (counts >= _LEAST_ROWS)
    if not has_gaps.any():
        return has_gaps
    chosen = _sorted_rows(rows, has_gaps)
    series, places = rows.series[chosen], places[chosen]
    is_regular = _has_regular_steps(series, places, len(spans))
    return has_gaps & (is_regular | _keeps_working_times(series, places, spans, index))


def _repeated_rows(rows: Rows) -> np.ndarray:
    """Those whose series and time an earlier row has."""
    keys = rows.series * len(rows.labels) + rows.times
    if (keys[1:] > keys[:-1]).all():
        return np.zeros(0, int)
    if len(rows.names) * len(rows.labels) <= 32 * len(keys):
        is_taken = np.zeros(len(rows.names) * len(rows.labels), bool)
        is_taken[keys] = True
        if np.count_nonzero(is_taken) == len(keys):
            return np.zeros(0, int)
    return np.flatnonzero(pd.Index(keys).duplicated())


def repeats_in(rows: Rows) -> dict[int, str]:
    """For each series that has two rows for one time, that time."""
    repeated = _repeated_rows(rows)
    series, first = np.unique(rows.series[repeated], return_index=True)
    labels = rows.labels[rows.times[repeated[first]]]
    return dict(zip(series.tolist(), map(shown, labels), strict=True))


def place_rows(rows: Rows, rhythm: Rhythm, keeps_own_calendars: bool = True) -> Placement:
    """Without `keeps_own_calendars`, every series that can takes the table's."""
    count, table = len(rows.names), _table_calendar(rows, rhythm)
    if table is None and not keeps_own_calendars:
        table = _every_day(rows.labels)
    problems = {
        series: f"It has two rows for {time}. Keep one of them, or add them up with groupby."
        for series, time in repeats_in(rows).items()
    }
    number, indexes = np.zeros(count, int), [rows.labels[:0] if table is None else table]
    places = indexes[0].get_indexer(rows.labels)[rows.times]
    first, spans = _spans(rows.series, places, count)
    is_off_table = first < 0
    needs_look = is_off_table.copy()
    if keeps_own_calendars and table is not None:
        needs_look |= _may_have_another_calendar(rows, places, spans, table)
    needs_look[list(problems)] = False
    if needs_look.any():
        chosen, looked_at = _sorted_rows(rows, needs_look), dict[bytes, tuple]()
        for part in np.split(chosen, np.flatnonzero(np.diff(rows.series[chosen])) + 1):
            series, times = rows.series[part[0]], rows.times[part]
            if (key := times.tobytes()) not in looked_at:
                try:
                    index = frames.periods_of(rows.labels[times], rhythm, warns_of_gaps=False)
                except ValueError as error:
                    looked_at[key] = str(error), None, None
                else:
                    is_wanted = is_off_table[series] or len(times) >= _EVEN_SHARE * len(index)
                    indexes += [index] * bool(is_wanted)
                    own_places = index.get_indexer(rows.labels[times]) if is_wanted else None
                    looked_at[key] = "", len(indexes) - 1, own_places
            problem, own_number, own_places = looked_at[key]
            if own_places is not None:
                number[series], places[part] = own_number, own_places
            elif is_off_table[series]:
                problems[int(series)] = problem
        first, spans = _spans(rows.series, places, count)
    number[list(problems)], spans[list(problems)] = -1, 0
    return Placement(Timeline(indexes, number, first), places - first[rows.series], spans, problems)


def locate_rows(
    timeline: Timeline, owners: np.ndarray, rows: Rows
) -> tuple[Timeline, np.ndarray, np.ndarray]:
    """Puts other rows on the calendars of some series, which go on as far as they must.

    Args:
        owners: for each row, its series in the timeline, or −1.

    Returns:
        The longer timeline; whether each row is on its series' calendar; and its period, which is
        negative before the series' first.
    """
    numbers = np.where(owners < 0, -1, timeline.number[owners])
    indexes, places = list(timeline.calendars), np.full(len(owners), -1)
    for number, part in pd.Series(numbers).groupby(numbers).indices.items():
        if number >= 0:
            times, used = pd.factorize(rows.times[part])
            indexes[number], label_places = extended_to(indexes[number], rows.labels[used])
            places[part] = label_places[times]
    return timeline._replace(calendars=indexes), places >= 0, places - timeline.first[owners]
