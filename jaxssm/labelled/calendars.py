"""Finds the calendar of increasing labels: which periods they skip, and which follow them."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# The periods, in rows, of a model's seasonals and cycles; NaN for one that is estimated.
Rhythm = Sequence[float]

_DAY = np.timedelta64(1, "D")
_LONGEST_CLOSURE = 10  # working days in a row that can pass for a holiday
_YEAR, _MONTH = 365.25, 365.25 / 12


class Calendar(NamedTuple):
    """Numbers the periods.

    Attributes:
        positions: of the rows.
        labels: from the positions of other periods, their labels.
        holidays: how many periods a day has, if the calendar is one of five working days a week.
        jitter: the row whose distance from the one before is least regular, if that is notable.
    """

    positions: np.ndarray
    labels: Callable[[np.ndarray], Any]
    holidays: int = 0
    jitter: int | None = None


class Uneven(ValueError):
    """The labels follow no calendar."""


def is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def is_ordered(index: pd.Index) -> bool:
    """Whether the labels have an order of their own, as dates and numbers do."""
    return is_dated(index) or index.dtype.kind in "iufm"


def is_unbroken(index: pd.Index) -> bool:
    """Whether it is plain at a glance that the labels are one period after another."""
    if isinstance(index, pd.PeriodIndex):
        return bool((np.diff(index.asi8) == index.freq.n).all())
    if isinstance(index, pd.DatetimeIndex):
        working = isinstance(index.freq, pd.offsets.BusinessDay | pd.offsets.BusinessHour)
        return index.freq is not None and index.freq.n > 0 and not working
    return isinstance(index, pd.RangeIndex) and index.step > 0


def shown(label: Any) -> str:
    return str(label).removesuffix(" 00:00:00")


class _Irregular(Exception):
    def __init__(self, row: int) -> None:
        self.row = row


def _median(values: np.ndarray) -> Any:
    return np.sort(values)[(len(values) - 1) // 2]


def _where_spacing_changes(gaps: np.ndarray) -> int:
    """The first row that is reached by an unusual step."""
    first = _median(gaps[: max(3, len(gaps) // 8)])
    odd = np.abs(np.log(gaps / first)) > 0.1
    lasting = np.convolve(odd, np.ones(5))[4:] >= 4
    return 1 + int(np.argmax(odd & lasting) if (odd & lasting).any() else np.argmax(odd))


def _evenly(values: np.ndarray) -> Calendar:
    """Rows may be a little early or late, as readings of an instrument are."""
    gaps = np.diff(values)
    usual = _median(gaps)
    ratios = gaps / usual
    if (np.abs(ratios - np.rint(ratios)) > 1e-9).any() and not (gaps % gaps.min()).any():
        usual, ratios = gaps.min(), gaps / gaps.min()
    steps = np.rint(ratios / ratios[np.rint(ratios) == 1].mean())
    positions, errors = np.concatenate([[0], np.cumsum(steps)]).astype(int), np.abs(ratios - steps)
    if errors.max() > 1e-9:
        elapsed = (values - values[0]) / usual
        drift = elapsed - np.polyval(np.polyfit(positions, elapsed, 1), positions)
        if steps.min() < 1 or np.abs(drift).max() > max(0.4, 0.01 * positions[-1]):
            raise _Irregular(_where_spacing_changes(gaps))

    def labels(wanted: np.ndarray) -> np.ndarray:
        before = np.searchsorted(positions, wanted) - 1
        return values[before] + (wanted - positions[before]) * usual

    errors = errors / steps
    return Calendar(
        positions, labels, jitter=1 + int(errors.argmax()) if errors.max() > 0.15 else None
    )


def _in_slots(
    outer: np.ndarray, inner: np.ndarray, join: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> Calendar:
    """Each of some outer periods, such as weeks, has the same inner ones, such as weekdays."""
    slots, places = np.unique(inner, return_inverse=True)
    return Calendar(
        outer * len(slots) + places, lambda own: join(own // len(slots), slots[own % len(slots)])
    )


def _recurs(outer: np.ndarray, inner: np.ndarray) -> bool:
    """Whether every inner period is in most of the outer ones."""
    counts, spanned = np.unique(inner, return_counts=True)[1], len(np.unique(outer))
    return bool(spanned > 1 and counts.max() > 1 and counts.min() >= 0.5 * (spanned - 1))


def _day_of(months: np.ndarray, day: Any) -> np.ndarray:
    """Counting from zero, and ending at the last of the month."""
    last = (months + 1).astype("M8[M]").astype("M8[D]") - _DAY
    return np.minimum(months.astype("M8[M]").astype("M8[D]") + day * _DAY, last)


def _monthly(days: np.ndarray) -> Calendar | None:
    """At most one row in a month, at about the same place in it; or a few, as for half-months."""
    months = days.astype("M8[M]").astype(int)
    day, ends = (days - _day_of(months, 0)).astype(int), days == _day_of(months, 30)
    steps, gaps = np.diff(months), np.diff(days).astype(int)
    if steps.min() == 0:
        day = np.where(ends, 30, day)
        regular = len(np.unique(day)) <= 4 and steps.max() > 0 and _recurs(months, day)
        return _in_slots(months, day, _day_of) if regular else None
    same = (days == _day_of(months, 30 if ends.all() else day.max())).all()
    near = day.min() >= 21 or np.ptp(day) <= 7
    if not same and not (near and gaps.min() >= 24 and (gaps % gaps.min()).any()):
        return None
    count = int(np.gcd.reduce(steps))
    # A month's first or last working day stands for it.
    rules: list[Any] = [(30 if ends.all() else day.max(), None)] if same else []
    rules += [(30, "backward"), (0, "forward"), (day[-1], None)]

    def dated(months: np.ndarray, day: int, roll: Any) -> np.ndarray:
        return np.busday_offset(_day_of(months, day), 0, roll) if roll else _day_of(months, day)

    rule = max(rules, key=lambda rule: np.sum(dated(months, *rule) == days))
    return Calendar(
        (months - months[0]) // count, lambda own: dated(months[0] + count * own, *rule)
    )


def _yearly(days: np.ndarray) -> Calendar | None:
    """Even steps that start again each year, as the composites of a satellite do."""
    years = days.astype("M8[Y]")
    day, step = (days - years).astype(int), int(_median(np.diff(days).astype(int)))
    if step < 2 or len(np.unique(day % step)) > 1 or years[0] == years[-1]:
        return None
    count, first = -(-(365 - day[0] % step) // step), day[0] % step
    if (day // step >= count).any():
        return None
    return Calendar(
        years.astype(int) * count + day // step,
        lambda own: (
            (own // count).astype("M8[Y]").astype("M8[D]") + (first + own % count * step) * _DAY
        ),
    )


def _counts_every_day(rhythm: Rhythm, working: int, whole: int, day: float) -> bool:
    """Whether the model's seasonals count the periods without work too.

    Args:
        working, whole: the periods of a week or a day, without those and with them.
        day: the periods of a whole day.
    """

    def repeats(period: float, count: int) -> bool:
        return period % count == 0

    calendar = [
        period
        for period in rhythm
        if (repeats(period, whole) and not repeats(period, working))
        or any(abs(period / day / length - 1) < 0.015 for length in (_YEAR, _MONTH))
        if not (period < 100 * day and repeats(period, working))
    ]
    others = [own for own in rhythm if repeats(own, working) and own not in calendar]
    if calendar and (others := [own for own in others if not repeats(own, whole)]):
        raise Uneven(
            f"The period {others[0]:g} counts only the times that have rows, and {calendar[0]:g} "
            "counts all. State both in one way."
        )
    return bool(calendar)


def _weekly(days: np.ndarray, rhythm: Rhythm, per_day: int = 1) -> Calendar | None:
    """A working week of any length."""
    weeks, weekday = np.divmod(days.astype(int) + 3, 7)
    counts = np.bincount(weekday, minlength=7)
    chances = np.bincount((np.arange(days[0], days[-1]).astype(int) + 3) % 7, minlength=7)
    shares, rest = counts / np.maximum(chances, 1), counts == 0
    rare = ~rest & (shares < 0.2) & (chances >= 8)
    usual = int(np.sum(~rest & ~rare))
    if rare.any() and usual > 1 and any(p % (usual * per_day) == 0 and p % 7 for p in rhythm):
        day = shown(pd.Timestamp(days[rare[weekday]][0]))
        raise Uneven(
            f"The row {day} lies outside the working week of the others, so a seasonal of "
            f"{usual} days has no place for it. Drop it, or add it to a working day."
        )
    if not rest[5:].all() or np.diff(days).min() > _DAY or not chances[5:].all():
        regular = not rare.any() and np.median(shares[~rest]) > 0.6
        if not (regular and 1 < usual < 7 and chances[rest].min() >= 3):
            return None
    elif not (chances[:5][rest[:5]] >= 3).any():
        rest[:5] = False
    slots = np.flatnonzero(~rest)
    if _counts_every_day(rhythm, len(slots) * per_day, 7 * per_day, per_day):
        return Calendar(days.astype(int), lambda own: own.astype("M8[D]"), -1)
    return Calendar(
        weeks * len(slots) + np.searchsorted(slots, weekday),
        lambda own: (own // len(slots) * 7 + slots[own % len(slots)] - 3).astype("M8[D]"),
        per_day * (len(slots) == 5),
    )


def _of_days(days: np.ndarray, rhythm: Rhythm) -> Calendar:
    gaps = np.diff(days).astype(int)
    if gaps.min() >= 5 and (monthly := _monthly(days)):
        return monthly
    if (gaps == gaps[0]).all():
        return _evenly(days)
    restarts = (gaps % _median(gaps)).any()
    return (
        (gaps.min() < 4 and _weekly(days, rhythm)) or (restarts and _yearly(days)) or _evenly(days)
    )


def _working_hours(local: np.ndarray, rhythm: Rhythm) -> Calendar | None:
    """The same times on each of some days."""
    days = local.astype("M8[D]")
    distinct, rows = np.unique(days, return_inverse=True)
    clock = local - days
    if not _recurs(rows, clock):
        return None
    count, step = len(np.unique(clock)), _median(np.diff(local))
    whole = int(_DAY // step) if not _DAY % step else count
    if count < whole and _counts_every_day(rhythm, count, whole, whole):
        return _evenly(local)._replace(holidays=-1)
    daily = _weekly(distinct, rhythm, count)
    daily = daily or Calendar(distinct.astype(int), lambda own: own.astype("M8[D]"))
    inner = _in_slots(daily.positions[rows], clock, lambda day, at: daily.labels(day) + at)
    return inner._replace(holidays=daily.holidays)


def _of_dates(index: pd.DatetimeIndex, rhythm: Rhythm) -> Calendar:
    local = index.tz_localize(None).to_numpy()
    days, zone = local.astype("M8[D]"), index.tz

    def on_the_wall(found: Calendar, clock: Any = 0 * _DAY) -> Calendar:
        def labels(wanted: np.ndarray) -> pd.Index:
            moments = pd.DatetimeIndex((found.labels(wanted) + clock).astype(local.dtype))
            return moments.tz_localize(zone, np.ones(len(wanted), bool), "shift_forward")

        return found._replace(labels=labels)

    clocks, instants = local - days, index.tz_convert(None).to_numpy() if zone else local
    if np.diff(days).min() >= _DAY and np.ptp(clocks) <= np.timedelta64(6, "h"):
        return on_the_wall(_of_days(days, rhythm), clocks[-1])
    gaps = np.diff(instants)
    if (
        (gaps != gaps[0]).any()
        and index.tz_localize(None).is_unique
        and (hours := _working_hours(local, rhythm))
    ):
        plain = not (gaps % gaps.min()).any() and not hours.holidays
        # Round the clock, an hour that a change of the clocks leaves out is no gap.
        if not (plain and len(np.unique(clocks)) * gaps.min() >= _DAY):
            return on_the_wall(hours)
    found = _evenly(instants)

    def labels(wanted: np.ndarray) -> pd.Index:
        moments = pd.DatetimeIndex(found.labels(wanted))
        return moments if zone is None else moments.tz_localize("UTC").tz_convert(zone)

    return found._replace(labels=labels)


def _of_periods(index: pd.PeriodIndex, rhythm: Rhythm) -> Calendar:
    ordinals = index.asi8
    if not is_unbroken(index) and (unit := index.freq.base.freqstr) in ("D", "h", "min", "s"):
        moments = pd.DatetimeIndex(ordinals.astype(f"M8[{unit[0]}]").astype("M8[s]"))
        found = _of_dates(moments, rhythm)
        return found._replace(labels=lambda own: found.labels(own).to_period(index.freq))
    step = int(np.gcd.reduce(np.diff(ordinals))) or index.freq.n
    return Calendar(
        (ordinals - ordinals[0]) // step,
        lambda own: pd.PeriodIndex.from_ordinals(ordinals[0] + step * own, freq=index.freq),
    )


def _by_frequency(index: pd.DatetimeIndex) -> Calendar:
    def labels(wanted: np.ndarray) -> pd.Index:
        count = wanted.max(initial=0) - len(index) + 2
        if type(index.freq) is pd.DateOffset:  # Repeated steps from the 31st would end on the 28th.
            return pd.DatetimeIndex(
                [index[-1] + int(k) * index.freq for k in wanted - len(index) + 1]
            )
        dates = pd.date_range(index[-1], periods=count, freq=index.freq, unit=index.unit)
        return dates[wanted - len(index) + 1]

    return Calendar(np.arange(len(index)), labels)


def calendar(index: pd.Index, rhythm: Rhythm = ()) -> Calendar | None:
    """Of increasing labels; None if they have no step. Raises `Uneven`.

    The positions start anywhere. Without a `rhythm`, holidays take none.
    """
    if (
        isinstance(index, pd.DatetimeIndex)
        and index.freq is not None
        and (is_unbroken(index) or not rhythm or len(index) < 2)
    ):
        return _by_frequency(index)
    if not is_ordered(index) or (len(index) < 2 and isinstance(index, pd.DatetimeIndex)):
        return None
    try:
        if isinstance(index, pd.PeriodIndex):
            found = _of_periods(index, rhythm)
        elif isinstance(index, pd.DatetimeIndex):
            found = _of_dates(index, rhythm)
        elif len(index) > 1:
            found = _evenly(np.asarray(index.tolist()) if index.dtype.kind != "m" else index.values)
        else:
            timed = index.dtype.kind == "m"
            return None if timed else Calendar(np.zeros(1, int), lambda own: index[0] + own)
        steps = np.diff(found.positions)
        if found.holidays >= 0 and np.sum(steps - 1) > len(index):
            raise _Irregular(_where_spacing_changes(steps))
    except _Irregular as error:
        raise Uneven(_uneven(index, error.row)) from None
    return found


def _uneven(index: pd.Index, row: int) -> str:
    remedy = "call reset_index(drop=True) if each row is one period"
    if isinstance(index, pd.DatetimeIndex):
        remedy = f'bring them to one frequency, as data.resample("W").mean() does, or {remedy}'
    return (
        f"The rows are not evenly spaced: the spacing changes between {shown(index[row - 1])} and "
        f"{shown(index[row])}. Keep the rows on one side of that, or {remedy}."
    )


def following(index: pd.Index, steps: int) -> pd.Index:
    """The labels of the periods after the index, or their positions if it has no step."""
    found = None
    if index.is_unique and is_ordered(index) and index.is_monotonic_increasing:
        try:
            found = calendar(index)
        except Uneven as error:
            warnings.warn(f"{error} The future periods are numbered instead.", stacklevel=3)
    if found is None:
        return pd.RangeIndex(len(index), len(index) + steps, name=index.name)
    return pd.Index(found.labels(found.positions[-1] + np.arange(1, steps + 1)), name=index.name)


def skipped(index: pd.Index, found: Calendar, rhythm: Rhythm = ()) -> pd.Index:
    """The labels of the periods that are missing between the rows.

    A day without trading is none, unless a seasonal or a cycle must keep its place.
    """
    positions, lost = found.positions, np.diff(found.positions) - 1
    if found.holidays > 0 and not rhythm:
        lost[(lost % found.holidays == 0) & (lost <= _LONGEST_CLOSURE * found.holidays)] = 0
    if not lost.any():
        return index[:0]
    wanted = [positions[row] + 1 + np.arange(lost[row]) for row in np.flatnonzero(lost)]
    return pd.Index(found.labels(np.concatenate(wanted)), name=index.name).astype(index.dtype)
