"""Finds a calendar in the spacing of increasing numbers or days: even, monthly or yearly.

Days are NumPy's `datetime64[D]`. Months are counted from January 1970.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

DAY = np.timedelta64(1, "D")
_MONTH_END = 30  # As a day of the month counted from zero, it is the last day of every month.


class Calendar(NamedTuple):
    """A numbering of the periods.

    Attributes:
        positions: the number of each row's period.
        labels_at: a function from the numbers of other periods to their labels.
        periods_per_workday: the periods in a day if the week has five working days, so that a
            holiday can be told from a gap. It is −1 if the times without work count as periods
            too, so that most periods may lack a row, and 0 for any other calendar.
        jittery_row: the row whose distance from the one before is least regular, if that is
            notable.
    """

    positions: np.ndarray
    labels_at: Callable[[np.ndarray], np.ndarray | pd.Index]
    periods_per_workday: int = 0
    jittery_row: int | None = None


class SpacingChanges(Exception):
    """The rows have another spacing from `row` on. The caller words the message for the user."""

    def __init__(self, row: int) -> None:
        self.row = row


def lower_median(values: np.ndarray) -> np.ndarray:
    """Returns the middle value, or the lower of the middle two, as a scalar of the same dtype."""
    return np.sort(values)[(len(values) - 1) // 2]


def find_spacing_change(gaps: np.ndarray) -> int:
    """Returns the first row that is reached by an unusual step, preferring a lasting change."""
    initial_gap = lower_median(gaps[: max(3, len(gaps) // 8)])
    is_unusual = np.abs(np.log(gaps / initial_gap)) > 0.1
    # A change lasts if four of the five gaps from there on are unusual.
    is_lasting = is_unusual & (np.convolve(is_unusual, np.ones(5))[4:] >= 4)
    return 1 + int(np.argmax(is_lasting if is_lasting.any() else is_unusual))


def find_even_calendar(times: np.ndarray) -> Calendar:
    """Returns a calendar of equal steps, or raises `SpacingChanges`.

    Rows may be a little early or late, as the readings of an instrument are.
    """
    gaps = np.diff(times)
    step = lower_median(gaps)
    ratios = gaps / step
    if (np.abs(ratios - np.rint(ratios)) > 1e-9).any() and not (gaps % gaps.min()).any():
        step = gaps.min()
        ratios = gaps / step
    mean_single_step = ratios[np.rint(ratios) == 1].mean()
    step_counts = np.rint(ratios / mean_single_step)
    positions = np.concatenate([[0], np.cumsum(step_counts)]).astype(int)
    errors = np.abs(ratios - step_counts)
    if errors.max() > 1e-9:
        elapsed = (times - times[0]) / step
        drift = elapsed - np.polyval(np.polyfit(positions, elapsed, 1), positions)
        if step_counts.min() < 1 or np.abs(drift).max() > max(0.4, 0.01 * positions[-1]):
            raise SpacingChanges(find_spacing_change(gaps))

    def labels_at(periods: np.ndarray) -> np.ndarray:
        previous_rows = np.searchsorted(positions, periods) - 1
        return times[previous_rows] + (periods - positions[previous_rows]) * step

    relative_errors = errors / step_counts
    jittery_row = 1 + int(relative_errors.argmax()) if relative_errors.max() > 0.15 else None
    return Calendar(positions, labels_at, jittery_row=jittery_row)


def build_nested_calendar(
    outer: np.ndarray, inner: np.ndarray, combine: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> Calendar:
    """Returns a calendar in which each outer period, such as a day, has the same inner ones.

    Args:
        outer: the number of each row's outer period.
        inner: its place within that, such as its time of day.
        combine: gives the labels for some outer and inner periods.
    """
    slots, slot_of_row = np.unique(inner, return_inverse=True)

    def labels_at(periods: np.ndarray) -> np.ndarray:
        return combine(periods // len(slots), slots[periods % len(slots)])

    return Calendar(outer * len(slots) + slot_of_row, labels_at)


def has_recurring_slots(outer: np.ndarray, inner: np.ndarray) -> bool:
    """Returns whether every inner period is in most of the outer ones."""
    _, counts = np.unique(inner, return_counts=True)
    num_outer = len(np.unique(outer))
    return bool(num_outer > 1 and counts.max() > 1 and counts.min() >= 0.5 * (num_outer - 1))


def _date_in_month(months: np.ndarray, day: int | np.ndarray) -> np.ndarray:
    """Returns that day of each month, counted from zero, or the last day of a shorter month."""
    last_days = (months + 1).astype("M8[M]").astype("M8[D]") - DAY
    return np.minimum(months.astype("M8[M]").astype("M8[D]") + day * DAY, last_days)


class _MonthlyRule(NamedTuple):
    """Which day stands for a month.

    Attributes:
        day: the day of the month, counted from zero.
        roll: "forward" or "backward" to move from a weekend to a working day, or None to stay.
    """

    day: int
    roll: Literal["forward", "backward"] | None

    def apply(self, months: np.ndarray) -> np.ndarray:
        days = _date_in_month(months, self.day)
        return np.busday_offset(days, 0, self.roll) if self.roll else days


def find_monthly_calendar(days: np.ndarray) -> Calendar | None:
    """Returns a calendar of months or of their multiples, or None if the days follow none.

    A month has at most one row, at about the same place in it; or a few, as for half-months.
    """
    months = days.astype("M8[M]").astype(int)
    day_of_month = (days - _date_in_month(months, 0)).astype(int)
    is_month_end = days == _date_in_month(months, _MONTH_END)
    month_steps = np.diff(months)
    gaps = np.diff(days).astype(int)
    if month_steps.min() == 0:
        slots = np.where(is_month_end, _MONTH_END, day_of_month)
        if (
            len(np.unique(slots)) <= 4
            and month_steps.max() > 0
            and has_recurring_slots(months, slots)
        ):
            return build_nested_calendar(months, slots, _date_in_month)
        return None

    fixed_day = _MONTH_END if is_month_end.all() else day_of_month.max()
    is_fixed_day = (days == _date_in_month(months, fixed_day)).all()
    is_similar_day = day_of_month.min() >= 21 or np.ptp(day_of_month) <= 7
    # Gaps that are all multiples of the least, such as four weeks, are even and not monthly.
    if not is_fixed_day and not (is_similar_day and gaps.min() >= 24 and (gaps % gaps.min()).any()):
        return None
    months_per_period = int(np.gcd.reduce(month_steps))
    rules = [_MonthlyRule(fixed_day, None)] if is_fixed_day else []
    rules += [
        _MonthlyRule(_MONTH_END, "backward"),  # the last working day
        _MonthlyRule(0, "forward"),  # the first working day
        _MonthlyRule(day_of_month[-1], None),
    ]
    best_rule = max(rules, key=lambda rule: np.sum(rule.apply(months) == days))
    return Calendar(
        (months - months[0]) // months_per_period,
        lambda periods: best_rule.apply(months[0] + months_per_period * periods),
    )


def find_yearly_calendar(days: np.ndarray) -> Calendar | None:
    """Returns a calendar of even steps that start again each year, or None if the days have none.

    The composites of a satellite are dated so.
    """
    years = days.astype("M8[Y]")
    day_of_year = (days - years).astype(int)
    step = int(lower_median(np.diff(days).astype(int)))
    if step < 2 or len(np.unique(day_of_year % step)) > 1 or years[0] == years[-1]:
        return None
    first_day = day_of_year[0] % step
    periods_per_year = -(-(365 - first_day) // step)
    if (day_of_year // step >= periods_per_year).any():
        return None

    def labels_at(periods: np.ndarray) -> np.ndarray:
        year_starts = (periods // periods_per_year).astype("M8[Y]").astype("M8[D]")
        return year_starts + (first_day + periods % periods_per_year * step) * DAY

    return Calendar(years.astype(int) * periods_per_year + day_of_year // step, labels_at)
