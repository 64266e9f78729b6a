"""Reads dates as people write them. A column is read as a whole, in one way for all its rows."""

import contextlib
import contextvars
import datetime
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_WEEKDAY = re.compile(r"\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b")
_CLOCK = re.compile(
    r"(?:(?<=\d)t|[\s,]+)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?\s*([ap]m)?"
    r"\s*(z|utc|gmt|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?)?$"
)
_FILLER = {"st", "nd", "rd", "th", "of", "年", "月", "日"}
_MARKERS = {"q": "Q", "qtr": "Q", "quarter": "Q", "m": "M", "h": "H", "s": "H", "w": "W"}
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}
_AHEAD = 15  # years: how far into the future a column of two-digit years may reach

# A date's form has Y for a number of three or four digits, n for a shorter one, b for a month's
# name, and a capital for a marker. Its readings give the role of each number, the likeliest first:
# year, month, day, quarter, half, week, or p for a month that makes a period.
_READINGS = {
    "Y": ["y"],
    **{"YQn": ["yq"], "nQn": ["yq", "qy"], "QnY": ["qy"], "Qnn": ["qy"], "nQY": ["qy"]},
    **{"YMn": ["yp"], "YHn": ["yh"], "HnY": ["hy"], "YWn": ["yw"]},
    **{"Yn": ["yq", "ym"], "nY": ["my"], "nn": ["my", "ym"]},
    **{"bY": ["my"], "bn": ["my"], "Yb": ["ym"], "nb": ["ym"]},
    **{"Ynn": ["ymd"], "nnY": ["mdy", "dmy"], "nnn": ["mdy", "dmy", "ymd"]},
    **{"Ybn": ["ymd"], "nbY": ["dmy"], "bnY": ["mdy"], "nbn": ["dmy", "ymd"], "bnn": ["mdy"]},
}
_MOST = {"m": 12, "p": 12, "d": 31, "q": 4, "h": 2, "w": 53}


class _Written(NamedTuple):
    form: str
    numbers: list[int]
    clock: int  # nanoseconds since midnight
    offset: int | None  # minutes ahead of UTC


class NotADate(ValueError):
    """Some labels are dates, but the one in this row is not, or not of the same kind."""

    def __init__(self, row: int, label: str, reason: str) -> None:
        super().__init__(row, label, reason)
        self.row, self.label, self.reason = row, label, reason

    def __str__(self) -> str:
        return f"Row {self.row} is labelled {self.label!r}, which {self.reason}"


def _time(text: str) -> tuple[str, int, int | None]:
    """The rest of the text, the time of day and the offset."""
    if ":" not in text or not (found := _CLOCK.search(text)):
        return text, 0, None
    hour, minute, second, fraction, half, zone = found.groups()
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    if hours > 24 or int(minute) > 59 or int(second or 0) > 60:
        return "", 0, None
    seconds = 3600 * hours + 60 * int(minute) + int(second or 0)
    offset = None if zone is None else 0
    if zone and (shift := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone)):
        offset = int(shift[1] + "1") * (60 * int(shift[2]) + int(shift[3] or 0))
    return text[: found.start()], seconds * 10**9 + int((fraction or "").ljust(9, "0")), offset


def _written(label: str) -> _Written | None:
    text, clock, offset = _time(unicodedata.normalize("NFKC", label).strip().lower())
    if re.fullmatch(r"[12]\d{5}(\d\d)?", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    form = ""
    numbers: list[int] = []
    for word in re.findall(r"\d+|[^\W\d_]+", _WEEKDAY.sub("", text)):
        if word.isdecimal() and len(word) <= 4:
            form, numbers = form + "nY"[len(word) > 2], [*numbers, int(word)]
        elif word in _MARKERS:
            form += _MARKERS[word]
        elif word in _ROMAN and form == "Y":
            form, numbers = "YQn", [*numbers, _ROMAN[word]]
        elif months := [i for i, name in enumerate(_MONTHS, 1) if name.startswith(word)]:
            if len(word) < 3:
                return None
            form, numbers = form + "b", [*numbers, months[0]]
        elif word not in _FILLER:
            return None
    if form not in _READINGS or (form == "Y" and not re.fullmatch(r"\d{4}\W?", text)):
        return None
    return _Written(form, numbers, clock, offset)


def _with_centuries(years: np.ndarray) -> np.ndarray:
    """Rows that are in order may span centuries. Others are taken to span as few years as they
    can. They end at the latest date that is not far in the future."""
    steps = (np.diff(years) + 50) % 100 - 50
    if (steps >= 0).all() or (steps <= 0).all():
        years = years[0] + np.concatenate([[0], np.cumsum(steps)])
    else:
        distinct = np.unique(years)
        first = distinct[np.argmax(np.diff(distinct, prepend=distinct[-1] - 100))]
        years = first + (years - first) % 100
    return years + (datetime.date.today().year + _AHEAD - years.max()) // 100 * 100


def _days(parts: dict[str, np.ndarray]) -> np.ndarray:
    """NaT where there is no such day."""
    year, valid = parts["y"], np.ones(len(parts["y"]), bool)
    for role in parts.keys() - {"y"}:
        valid &= (parts[role] >= 1) & (parts[role] <= _MOST[role])
    months = {"m": 1, "p": 1, "q": 3, "h": 6}
    month = sum((size * (parts[role] - 1) for role, size in months.items() if role in parts), 0)
    first = (12 * (year - 1970) + month).astype("M8[M]")
    day = np.timedelta64(1, "D")
    days = first.astype("M8[D]") + (parts.get("d", 1) - 1) * day
    valid &= days.astype("M8[M]") == first
    if "w" in parts:  # The Monday of an ISO week. The first is that of 4 January.
        days = days + (3 - (days.astype(int) - 1) % 7 + 7 * (parts["w"] - 1)) * day
    return np.where(valid, days, np.datetime64("NaT", "D"))


def _reading(rows: Sequence[_Written], choice: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's day, and its kind: the roles in it, in alphabetical order."""
    forms = np.array([row.form for row in rows])
    days, kinds = np.full(len(rows), "NaT", "M8[D]"), np.full(len(rows), "", object)
    for form in np.unique(forms):
        own = np.flatnonzero(forms == form)
        roles = _READINGS[form][min(choice, len(_READINGS[form]) - 1)]
        parts = dict(zip(roles, np.array([rows[i].numbers for i in own.tolist()]).T, strict=True))
        if "Y" not in form:
            parts["y"] = _with_centuries(parts["y"])
        days[own], kinds[own] = _days(parts), "".join(sorted(roles))
    return days, kinds


def _unevenness(days: np.ndarray) -> tuple[float, bool, int]:
    """01/02/2000 has two readings. The better is the more evenly spaced; then the one whose days
    are the first of a month, and then the longer."""
    gaps = np.diff(np.unique(days)).astype(int)
    firsts = bool((days.astype("M8[M]") == days).all())
    return round(gaps.max() / gaps.min()) if len(gaps) else 0, not firsts, -(gaps.sum() // 20)


class _Reading(NamedTuple):
    choice: int  # among the `_READINGS` of each form
    days: np.ndarray
    kinds: np.ndarray


_precedent: contextvars.ContextVar[tuple[dict[str, int], Callable[[], pd.Index] | None]]
_precedent = contextvars.ContextVar("precedent")


@contextlib.contextmanager
def reading_like(
    forms: dict[str, int], upcoming: Callable[[], pd.Index] | None = None
) -> Iterator[dict[str, int]]:
    """Within it, a few dates such as 02/03/2024 are read as a whole column was before.

    Args:
        forms: the choice of reading for each form of date. New forms are added to it.
        upcoming: for dates that continue some data, gives the period after those. A date with two
            readings and no precedent must then be that period, or it is refused.
    """
    token = _precedent.set((forms, upcoming))
    try:
        yield forms
    finally:
        _precedent.reset(token)


def _readings(rows: Sequence[_Written], labels: Sequence[str]) -> Iterator[_Reading]:
    forms = {row.form for row in rows}
    for choice in range(max(len(_READINGS[form]) for form in forms)):
        days, kinds = _reading(rows, choice)
        # "1990:4" is a quarter only if it is written so, and is followed by "1991:1".
        if "Yn" in forms and choice == 0 and _precedent.get(({}, None))[0].get("Yn") != 0:
            padded = any(re.search(r"\D0\d$", label.strip()) for label in labels)
            if padded or len(np.unique(days.astype("M8[Y]"))) < 2:
                continue
        yield _Reading(choice, days, kinds)


def _best_reading(readings: list[_Reading], form: str, label: str) -> _Reading:
    forms, upcoming = _precedent.get(({}, None))
    readings = sorted(readings, key=lambda reading: _unevenness(reading.days))
    best, evenness = readings[0], _unevenness(readings[0].days)[0]
    rivals = [x for x in readings if _unevenness(x.days)[0] == evenness]
    in_doubt = len({reading.days.tobytes() for reading in rivals}) > 1
    if form in forms and (in_doubt or (upcoming and len(best.days) <= 12)):
        return next((reading for reading in readings if reading.choice == forms[form]), best)
    if (
        in_doubt
        and upcoming
        and isinstance(periods := upcoming(), pd.DatetimeIndex | pd.PeriodIndex)
    ):
        moments = first_moments(periods) if isinstance(periods, pd.PeriodIndex) else periods
        day = moments.tz_localize(None).to_numpy().astype("M8[D]")[0]
        rivals = [reading for reading in rivals if day in reading.days]
        if len({reading.days.tobytes() for reading in rivals}) != 1:
            raise NotADate(0, label, "can be read with the day or the month first.")
        best = rivals[0]
    forms.setdefault(form, best.choice)
    return best


def _lacks_years(rows: Sequence[_Written], days: np.ndarray) -> bool:
    """Whether "Jan-05" and the like run through the days of a year, not the months of many."""
    if {row.form for row in rows} - {"bn", "nb"} or _is_monotonic(days):
        return False
    pairs = np.array([row.numbers[:: 1 if row.form == "bn" else -1] for row in rows])
    return bool(pairs[:, 1].max() <= 31 and np.mean(np.diff(pairs[:, 0]) == 0) > 0.5)


def _is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values).astype(int)
    return bool((steps >= 0).all() or (steps <= 0).all())


def from_moments(moments: np.ndarray) -> pd.DatetimeIndex:
    """In the unit that pandas gives to text, if they fit into it."""
    unit = pd.to_datetime(["2000-01-01"]).unit
    return pd.DatetimeIndex(moments.astype(f"M8[{unit if fits_nanoseconds(moments) else 'us'}]"))


def from_serials(days: np.ndarray) -> pd.DatetimeIndex:
    """From the numbers by which a spreadsheet counts days."""
    return from_moments(np.datetime64("1899-12-30") + np.rint(86400 * days).astype("m8[s]"))


def first_moments(periods: pd.PeriodIndex) -> pd.DatetimeIndex:
    """`to_timestamp`, for any century."""
    try:
        return periods.to_timestamp()
    except pd.errors.OutOfBoundsDatetime:
        return from_moments(periods.asfreq("s", "start").asi8.astype("M8[s]")).rename(periods.name)


def fits_nanoseconds(moments: np.ndarray) -> bool:
    years = moments[~np.isnat(moments)].astype("M8[Y]").astype(int) + 1970
    return bool(((years > 1677) & (years < 2262)).all())


def _with_times(days: np.ndarray, rows: Sequence[_Written]) -> pd.DatetimeIndex:
    clocks, offsets = np.array([row.clock for row in rows]), [row.offset for row in rows]
    if (clocks % 1000).any():
        local = pd.DatetimeIndex(days + clocks.astype("m8[ns]"))
    else:
        local = from_moments(days + (clocks // 1000).astype("m8[us]"))
    if len(set(offsets)) == 1:
        zone = offsets[0] is not None and datetime.timezone(datetime.timedelta(minutes=offsets[0]))
        return local.tz_localize(zone) if zone else local
    instants = (local - np.array(offsets, "m8[m]")).tz_localize("UTC")
    # Across a change of the clocks, daily rows are even on the wall, and hourly ones in UTC.
    gaps = [len(np.unique(np.diff(np.sort(own.asi8)))) for own in (local, instants)]
    on_the_wall = local.is_unique and (gaps[0] < gaps[1] or np.ptp(clocks) == 0)
    return local if on_the_wall else instants


def read_dates(labels: Sequence[str]) -> pd.Index | None:
    """Years, quarters and months such as "1990M1" as periods, and all else as a `DatetimeIndex`.

    Returns None if most labels are no dates, and raises `NotADate` if only some are.
    """
    if (plain := _plain_days(labels)) is not None:
        return plain
    read = [_written(label) for label in labels]
    rows = [row for row in read if row is not None]
    if 2 * len(rows) <= len(read):
        return None
    if len(rows) < len(read):
        row = read.index(None)
        raise NotADate(row, labels[row], "is not a date, as the other labels are.")
    zoned = [row.offset is not None for row in rows]
    if any(zoned) and not all(zoned):
        row = zoned.index(False)
        raise NotADate(row, labels[row], "has no UTC offset, while other labels have one.")
    readings = list(_readings(rows, labels))
    least = min(np.isnat(reading.days).sum() for reading in readings)
    readings = [reading for reading in readings if np.isnat(reading.days).sum() == least]
    if 2 * least >= len(rows):
        return None
    if least:
        row = int(np.argmax(np.isnat(readings[0].days)))
        raise NotADate(row, labels[row], "is no date when read like the other labels.")
    _, days, kinds = _best_reading(readings, rows[0].form, labels[0])
    if (kinds != kinds[0]).any():
        row = int(np.argmax(kinds != kinds[0]))
        raise NotADate(row, labels[row], f"is another kind of date than {labels[0]!r}.")
    if _lacks_years(rows, days):
        raise NotADate(0, labels[0], "has no year.")
    if frequency := {"y": "Y", "qy": "Q", "py": "M"}.get(kinds[0]):
        months = days.astype("M8[M]").astype(int)
        ordinals = months // {"Y": 12, "Q": 3, "M": 1}[frequency]
        return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)
    return _with_times(days, rows)


def _plain_days(labels: Sequence[str]) -> pd.Index | None:
    """The quick way for "2000-01-31" and "2000-01-31 12:00:00"."""
    form = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?", re.ASCII)
    if not all(map(form.fullmatch, labels)):
        return None
    try:
        return from_moments(np.array(labels, "M8[s]"))
    except ValueError:
        return None
