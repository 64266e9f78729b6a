"""Splits the text of one date into its form, its numbers and its time of day.

A form has a letter for each part of the date: Y for a number of three or four digits, n for a
shorter one, b for a month's name, and Q, M, H or W for a marker of a quarter, month, half-year or
week. So "3 May 1990" has the form "nbY", and "1990Q2" has "YQn". What each number means is decided
for a whole column at once, by `read_dates`.
"""

import re
import unicodedata
from typing import NamedTuple

_MONTH_NAMES = [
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
_TIME_OF_DAY = re.compile(
    r"(?:(?<=\d)t|[\s,]+)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?\s*([ap]m)?"
    r"\s*(z|utc|gmt|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?)?$"
)
_FILLER_WORDS = {"st", "nd", "rd", "th", "of", "年", "月", "日"}
_MARKERS = {"q": "Q", "qtr": "Q", "quarter": "Q", "m": "M", "h": "H", "s": "H", "w": "W"}
_ROMAN_QUARTERS = {"i": 1, "ii": 2, "iii": 3, "iv": 4}

# The ways to read each form, the likeliest first. A reading gives the role of each number: y, m, d,
# q, h and w for year, month, day, quarter, half and week, or p for a month that makes a period.
READINGS = {
    "Y": ["y"],
    **{"YQn": ["yq"], "nQn": ["yq", "qy"], "QnY": ["qy"], "Qnn": ["qy"], "nQY": ["qy"]},
    **{"YMn": ["yp"], "YHn": ["yh"], "HnY": ["hy"], "YWn": ["yw"]},
    **{"Yn": ["yq", "ym"], "nY": ["my"], "nn": ["my", "ym"]},
    **{"bY": ["my"], "bn": ["my"], "Yb": ["ym"], "nb": ["ym"]},
    **{"Ynn": ["ymd"], "nnY": ["mdy", "dmy"], "nnn": ["mdy", "dmy", "ymd"]},
    **{"Ybn": ["ymd"], "nbY": ["dmy"], "bnY": ["mdy"], "nbn": ["dmy", "ymd"], "bnn": ["mdy"]},
}


class WrittenDate(NamedTuple):
    """The parts of one date's text.

    Attributes:
        form: one of the keys of `READINGS`.
        numbers: its numbers in the order written, with a month's name as 1 to 12.
        time_of_day: the nanoseconds since midnight.
        utc_offset: the minutes ahead of UTC, or None if the text states no zone.
    """

    form: str
    numbers: list[int]
    time_of_day: int
    utc_offset: int | None


def _parse_utc_offset(zone: str) -> int:
    """Returns the minutes by which a zone such as "utc" or "+05:30" is ahead of UTC."""
    match = re.search(r"([-+])(\d\d?):?(\d\d)?$", zone)
    if not match:
        return 0
    sign, hours, minutes = match.groups()
    offset = 60 * int(hours) + int(minutes or 0)
    return -offset if sign == "-" else offset


def _split_off_time(text: str) -> tuple[str, int, int | None]:
    """Returns the text before the time, the nanoseconds since midnight, and the offset from UTC.

    An impossible time leaves no text, so that the label is no date.
    """
    match = _TIME_OF_DAY.search(text) if ":" in text else None
    if not match:
        return text, 0, None
    hour, minute, second, fraction, am_or_pm, zone = match.groups()
    hours = int(hour)
    if am_or_pm:
        hours = hours % 12 + (12 if am_or_pm == "pm" else 0)
    if hours > 24 or int(minute) > 59 or int(second or 0) > 60:
        return "", 0, None
    seconds = 3600 * hours + 60 * int(minute) + int(second or 0)
    nanoseconds = seconds * 10**9 + int((fraction or "").ljust(9, "0"))
    utc_offset = None if zone is None else _parse_utc_offset(zone)
    return text[: match.start()], nanoseconds, utc_offset


def split_date(label: str) -> WrittenDate | None:
    """Returns the parts of a label, or None if it does not have the form of a date."""
    normalized = unicodedata.normalize("NFKC", label).strip().lower()
    text, time_of_day, utc_offset = _split_off_time(normalized)
    if re.fullmatch(r"[12]\d{5}(\d\d)?", text):  # as 199001 and 19900131
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    form = ""
    numbers: list[int] = []
    for word in re.findall(r"\d+|[^\W\d_]+", _WEEKDAY.sub("", text)):
        if word.isdecimal() and len(word) <= 4:
            form += "Y" if len(word) > 2 else "n"
            numbers.append(int(word))
        elif word in _MARKERS:
            form += _MARKERS[word]
        elif word in _ROMAN_QUARTERS and form == "Y":
            form = "YQn"
            numbers.append(_ROMAN_QUARTERS[word])
        elif months := [i for i, name in enumerate(_MONTH_NAMES, 1) if name.startswith(word)]:
            if len(word) < 3:
                return None
            form += "b"
            numbers.append(months[0])
        elif word not in _FILLER_WORDS:
            return None
    if form not in READINGS or (form == "Y" and not re.fullmatch(r"\d{4}\W?", text)):
        return None
    return WrittenDate(form, numbers, time_of_day, utc_offset)
