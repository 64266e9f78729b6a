"""Parses dates as people write them. A column is read as a whole, in one way for all its rows.

`date_forms.py` splits each label into a form and numbers. `read_dates` tries every reading of those
forms, such as day first or month first, and keeps the one that gives the most evenly spaced dates.
"""

import contextlib
import contextvars
import datetime
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled.date_forms import READINGS, WrittenDate, split_date

_MAX_YEARS_AHEAD = 15  # How far into the future a column of two-digit years may reach.
# These go by the roles of `READINGS`.
_MAX_OF_ROLE = {"m": 12, "p": 12, "d": 31, "q": 4, "h": 2, "w": 53}
_MONTHS_IN_ROLE = {"m": 1, "p": 1, "q": 3, "h": 6}
# Dates with these roles, in alphabetical order, become pandas periods.
_FREQUENCY_OF_ROLES = {"y": "Y", "qy": "Q", "py": "M"}
_MONTHS_IN_FREQUENCY = {"Y": 12, "Q": 3, "M": 1}


class NotADate(ValueError):
    """Some labels are dates, but the one in this row is not, or not of the same kind."""

    def __init__(self, row: int, label: str, reason: str) -> None:
        super().__init__(row, label, reason)
        self.row = row
        self.label = label
        self.reason = reason

    def __str__(self) -> str:
        return f"Row {self.row} is labelled {self.label!r}, which {self.reason}"


class _Reading(NamedTuple):
    """One way to read a column.

    Attributes:
        choice: its position among the `READINGS` of each form.
        days: each row's day, or NaT if there is no such day.
        roles: the roles of each row's numbers, in alphabetical order.
    """

    choice: int
    days: np.ndarray
    roles: np.ndarray


class _Precedent(NamedTuple):
    """The arguments of the `use_date_forms` that is in force."""

    choices: dict[str, int]
    get_next_period: Callable[[], pd.Index] | None


_precedent: contextvars.ContextVar[_Precedent] = contextvars.ContextVar("precedent")


@contextlib.contextmanager
def use_date_forms(
    choices: dict[str, int], get_next_period: Callable[[], pd.Index] | None = None
) -> Iterator[dict[str, int]]:
    """Within this context, a few dates such as 02/03/2024 are read as a whole column was before.

    Args:
        choices: the choice of reading for each form of date. New forms are added to it.
        get_next_period: for dates that continue some data, gives the period after those. A date
            with two readings and no precedent must then be that period, or it is refused.
    """
    token = _precedent.set(_Precedent(choices, get_next_period))
    try:
        yield choices
    finally:
        _precedent.reset(token)


def _get_precedent() -> _Precedent:
    return _precedent.get(_Precedent({}, None))


def fits_nanoseconds(moments: np.ndarray) -> bool:
    """Returns whether all the moments lie in the years that `datetime64[ns]` can hold."""
    years = moments[~np.isnat(moments)].astype("M8[Y]").astype(int) + 1970
    return bool(((years > 1677) & (years < 2262)).all())


def build_datetime_index(moments: np.ndarray) -> pd.DatetimeIndex:
    """Returns an index in the unit that pandas gives to text, or in microseconds if it must."""
    default_unit = pd.to_datetime(["2000-01-01"]).unit
    unit = default_unit if fits_nanoseconds(moments) else "us"
    return pd.DatetimeIndex(moments.astype(f"M8[{unit}]"))


def from_spreadsheet_days(days: np.ndarray) -> pd.DatetimeIndex:
    """Returns the dates for the numbers by which a spreadsheet counts days."""
    return build_datetime_index(np.datetime64("1899-12-30") + np.rint(86400 * days).astype("m8[s]"))


def to_period_starts(periods: pd.PeriodIndex) -> pd.DatetimeIndex:
    """Returns the start of each period, as `to_timestamp` does, but for any century."""
    try:
        return periods.to_timestamp()
    except pd.errors.OutOfBoundsDatetime:
        return build_datetime_index(periods.asfreq("s", "start").asi8.astype("M8[s]")).rename(
            periods.name
        )


def _is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values).astype(int)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _add_centuries(years: np.ndarray) -> np.ndarray:
    """Returns two-digit years in full, ending at the latest date that is not far in the future.

    Rows that are in order may span centuries. Others are taken to span as few years as they can.
    """
    steps = (np.diff(years) + 50) % 100 - 50
    if (steps >= 0).all() or (steps <= 0).all():
        years = years[0] + np.concatenate([[0], np.cumsum(steps)])
    else:
        distinct = np.unique(years)
        gaps_before = np.diff(distinct, prepend=distinct[-1] - 100)
        first_year = distinct[np.argmax(gaps_before)]
        years = first_year + (years - first_year) % 100
    latest_year = datetime.date.today().year + _MAX_YEARS_AHEAD
    return years + (latest_year - years.max()) // 100 * 100


def _assemble_days(numbers: dict[str, np.ndarray]) -> np.ndarray:
    """Returns each date's first day from its numbers by role, or NaT if there is no such day."""
    years = numbers["y"]
    is_valid = np.ones(len(years), bool)
    for role in numbers.keys() - {"y"}:
        is_valid &= (numbers[role] >= 1) & (numbers[role] <= _MAX_OF_ROLE[role])
    months_since_1970 = 12 * (years - 1970)
    for role, length in _MONTHS_IN_ROLE.items():
        if role in numbers:
            months_since_1970 = months_since_1970 + length * (numbers[role] - 1)
    months = months_since_1970.astype("M8[M]")
    one_day = np.timedelta64(1, "D")
    days = months.astype("M8[D]") + (numbers.get("d", 1) - 1) * one_day
    is_valid &= days.astype("M8[M]") == months
    if "w" in numbers:  # An ISO week starts on Monday, and the first is that of 4 January.
        days_to_first_monday = 3 - (days.astype(int) - 1) % 7
        days = days + (days_to_first_monday + 7 * (numbers["w"] - 1)) * one_day
    return np.where(is_valid, days, np.datetime64("NaT", "D"))


def _apply_reading(rows: Sequence[WrittenDate], choice: int) -> _Reading:
    """Reads each row by that choice among its form's readings, or by the last if it has fewer."""
    forms = np.array([row.form for row in rows])
    days = np.full(len(rows), "NaT", "M8[D]")
    sorted_roles = np.full(len(rows), "", object)
    for form in np.unique(forms):
        indices = np.flatnonzero(forms == form)
        roles = READINGS[form][min(choice, len(READINGS[form]) - 1)]
        columns = np.array([rows[i].numbers for i in indices.tolist()]).T
        numbers = dict(zip(roles, columns, strict=True))
        if "Y" not in form:
            numbers["y"] = _add_centuries(numbers["y"])
        days[indices] = _assemble_days(numbers)
        sorted_roles[indices] = "".join(sorted(roles))
    return _Reading(choice, days, sorted_roles)


def _generate_readings(rows: Sequence[WrittenDate], labels: Sequence[str]) -> Iterator[_Reading]:
    """Yields the ways in which the column may be read."""
    forms = {row.form for row in rows}
    for choice in range(max(len(READINGS[form]) for form in forms)):
        reading = _apply_reading(rows, choice)
        # Without a precedent, "1990:4" is a quarter only if no label has a leading zero, as
        # "1990:04" has, and the labels go on into another year.
        if "Yn" in forms and choice == 0 and _get_precedent().choices.get("Yn") != 0:
            has_leading_zero = any(re.search(r"\D0\d$", label.strip()) for label in labels)
            if has_leading_zero or len(np.unique(reading.days.astype("M8[Y]"))) < 2:
                continue
        yield reading


class _ReadingRank(NamedTuple):
    """Orders the readings of dates such as 01/02/2000, the best first.

    The best is the most evenly spaced; then the one whose days are the first of a month; and then
    the one that spans the longest time.
    """

    gap_ratio: int
    has_days_within_months: bool
    negative_span: int


def _rank_reading(reading: _Reading) -> _ReadingRank:
    days = reading.days
    gaps = np.diff(np.unique(days)).astype(int)
    gap_ratio = round(gaps.max() / gaps.min()) if len(gaps) else 0
    are_month_starts = (days.astype("M8[M]") == days).all()
    return _ReadingRank(gap_ratio, not are_month_starts, -(gaps.sum() // 20))


def _count_distinct(readings: list[_Reading]) -> int:
    return len({reading.days.tobytes() for reading in readings})


def _choose_reading(readings: list[_Reading], form: str, first_label: str) -> _Reading:
    """Returns the best reading, and records its choice if the form has none yet.

    A recorded choice wins if the dates are ambiguous, or are up to 12 that continue some data.
    """
    choices, get_next_period = _get_precedent()
    readings = sorted(readings, key=_rank_reading)
    best = readings[0]
    best_ratio = _rank_reading(best).gap_ratio
    rivals = [reading for reading in readings if _rank_reading(reading).gap_ratio == best_ratio]
    is_ambiguous = _count_distinct(rivals) > 1
    is_short_update = get_next_period is not None and len(best.days) <= 12
    if form in choices and (is_ambiguous or is_short_update):
        return next((reading for reading in readings if reading.choice == choices[form]), best)
    next_period = get_next_period() if is_ambiguous and get_next_period else None
    if isinstance(next_period, pd.PeriodIndex):
        next_period = to_period_starts(next_period)
    if isinstance(next_period, pd.DatetimeIndex):
        next_day = next_period.tz_localize(None).to_numpy().astype("M8[D]")[0]
        rivals = [reading for reading in rivals if next_day in reading.days]
        if _count_distinct(rivals) != 1:
            raise NotADate(0, first_label, "can be read with the day or the month first.")
        best = rivals[0]
    choices.setdefault(form, best.choice)
    return best


def _lacks_years(rows: Sequence[WrittenDate], days: np.ndarray) -> bool:
    """Returns whether labels such as "Jan-05" are the days of a year, not the months of many."""
    if {row.form for row in rows} - {"bn", "nb"} or _is_monotonic(days):
        return False
    pairs = [row.numbers if row.form == "bn" else row.numbers[::-1] for row in rows]
    months, days_or_years = np.array(pairs).T
    return bool(days_or_years.max() <= 31 and np.mean(np.diff(months) == 0) > 0.5)


def _count_distinct_gaps(moments: pd.DatetimeIndex) -> int:
    return len(np.unique(np.diff(np.sort(moments.asi8))))


def _add_times(days: np.ndarray, rows: Sequence[WrittenDate]) -> pd.DatetimeIndex:
    """Returns the days with the rows' times of day, and with their zone if they have one."""
    times_of_day = np.array([row.time_of_day for row in rows])
    offsets = [row.utc_offset for row in rows]
    if (times_of_day % 1000).any():
        local_times = pd.DatetimeIndex(days + times_of_day.astype("m8[ns]"))
    else:
        local_times = build_datetime_index(days + (times_of_day // 1000).astype("m8[us]"))
    if len(set(offsets)) == 1:
        offset = offsets[0]
        if offset is None:
            return local_times
        return local_times.tz_localize(datetime.timezone(datetime.timedelta(minutes=offset)))
    instants = (local_times - np.array(offsets, "m8[m]")).tz_localize("UTC")
    # Across a change of the clocks, daily rows are even in local time, and hourly ones in UTC.
    is_local_more_even = _count_distinct_gaps(local_times) < _count_distinct_gaps(instants)
    if local_times.is_unique and (is_local_more_even or np.ptp(times_of_day) == 0):
        return local_times
    return instants


def _parse_iso_dates(labels: Sequence[str]) -> pd.Index | None:
    """Quickly parses labels such as "2000-01-31" and "2000-01-31 12:00:00", or returns None."""
    pattern = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?", re.ASCII)
    if not all(map(pattern.fullmatch, labels)):
        return None
    try:
        return build_datetime_index(np.array(labels, "M8[s]"))
    except ValueError:
        return None


def read_dates(labels: Sequence[str]) -> pd.Index | None:
    """Parses years, quarters and months such as "1990M1" as periods, and other dates as timestamps.

    Returns None if most labels are no dates, and raises `NotADate` if only some are.
    """
    iso_dates = _parse_iso_dates(labels)
    if iso_dates is not None:
        return iso_dates
    split_labels = [split_date(label) for label in labels]
    rows = [row for row in split_labels if row is not None]
    if 2 * len(rows) <= len(labels):
        return None
    if len(rows) < len(labels):
        bad_row = split_labels.index(None)
        raise NotADate(bad_row, labels[bad_row], "is not a date, as the other labels are.")
    has_offset = [row.utc_offset is not None for row in rows]
    if any(has_offset) and not all(has_offset):
        bad_row = has_offset.index(False)
        raise NotADate(bad_row, labels[bad_row], "has no UTC offset, while other labels have one.")

    readings = list(_generate_readings(rows, labels))
    fewest_invalid = min(np.isnat(reading.days).sum() for reading in readings)
    readings = [reading for reading in readings if np.isnat(reading.days).sum() == fewest_invalid]
    if 2 * fewest_invalid >= len(rows):
        return None
    if fewest_invalid:
        bad_row = int(np.argmax(np.isnat(readings[0].days)))
        raise NotADate(bad_row, labels[bad_row], "is no date when read like the other labels.")

    _, days, roles = _choose_reading(readings, rows[0].form, labels[0])
    if (roles != roles[0]).any():
        bad_row = int(np.argmax(roles != roles[0]))
        raise NotADate(bad_row, labels[bad_row], f"is another kind of date than {labels[0]!r}.")
    if _lacks_years(rows, days):
        raise NotADate(0, labels[0], "has no year.")
    frequency = _FREQUENCY_OF_ROLES.get(roles[0])
    if frequency:
        ordinals = days.astype("M8[M]").astype(int) // _MONTHS_IN_FREQUENCY[frequency]
        return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)
    return _add_times(days, rows)
