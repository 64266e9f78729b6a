"""Finds the calendar of increasing labels: which periods they skip, and which follow them."""

import warnings
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxssm.labelled import spacing
from jaxssm.labelled.spacing import DAY, Calendar, SpacingChanges

# The periods, in rows, of a model's seasonals and cycles; NaN for one that is estimated.
SeasonalPeriods: TypeAlias = Sequence[float]

_LONGEST_HOLIDAY = 10  # So many working days in a row can pass for a holiday.
_DAYS_PER_YEAR = 365.25
_DAYS_PER_MONTH = 365.25 / 12
_EPOCH_WEEKDAY = 3  # NumPy's day 0 was a Thursday, and our weeks start on Monday.


class Uneven(ValueError):
    """The labels follow no calendar."""


def is_dated(index: pd.Index) -> bool:
    """Returns whether the labels are timestamps or pandas periods."""
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def is_ordered(index: pd.Index) -> bool:
    """Returns whether the labels have a natural order, as dates and numbers do."""
    return is_dated(index) or index.dtype.kind in "iufm"


def is_unbroken(index: pd.Index) -> bool:
    """Returns whether a quick look shows the labels to be one period after another."""
    if isinstance(index, pd.PeriodIndex):
        return bool((np.diff(index.asi8) == index.freq.n).all())
    if isinstance(index, pd.DatetimeIndex):
        is_business = isinstance(index.freq, pd.offsets.BusinessDay | pd.offsets.BusinessHour)
        return index.freq is not None and index.freq.n > 0 and not is_business
    return isinstance(index, pd.RangeIndex) and index.step > 0


def format_label(label: object) -> str:
    """Returns a label as text for a message, without a time of midnight."""
    return str(label).removesuffix(" 00:00:00")


def _as_days(numbers: np.ndarray) -> np.ndarray:
    return numbers.astype("M8[D]")


def _has_calendar_seasonal(
    seasonal_periods: SeasonalPeriods, working_length: int, full_length: int, periods_per_day: float
) -> bool:
    """Returns whether the model's seasonals count the periods without work too.

    Raises `Uneven` if some do and some do not.

    Args:
        working_length: the working periods of a week or a day.
        full_length: all the periods of that week or day.
        periods_per_day: the periods of a whole day.
    """

    def counts_all_times(period: float) -> bool:
        is_working_multiple = period % working_length == 0
        if is_working_multiple and period < 100 * periods_per_day:
            return False
        if period % full_length == 0 and not is_working_multiple:
            return True
        days = period / periods_per_day
        return any(abs(days / length - 1) < 0.015 for length in (_DAYS_PER_YEAR, _DAYS_PER_MONTH))

    calendar_periods = [period for period in seasonal_periods if counts_all_times(period)]
    working_periods = [
        period
        for period in seasonal_periods
        if period % working_length == 0
        and period % full_length != 0
        and period not in calendar_periods
    ]
    if calendar_periods and working_periods:
        raise Uneven(
            f"The period {working_periods[0]:g} counts only the times that have rows, and "
            f"{calendar_periods[0]:g} counts all. State both in one way: with the nights or "
            "weekends, or without them."
        )
    return bool(calendar_periods)


def _find_weekly_calendar(
    days: np.ndarray, seasonal_periods: SeasonalPeriods, periods_per_day: int = 1
) -> Calendar | None:
    """Returns a calendar of days with a working week of any length, or None if there is none."""
    weeks, weekdays = np.divmod(days.astype(int) + _EPOCH_WEEKDAY, 7)
    # Each of these arrays has an element for each day of the week.
    row_counts = np.bincount(weekdays, minlength=7)
    spanned_days = np.arange(days[0], days[-1]).astype(int)
    span_counts = np.bincount((spanned_days + _EPOCH_WEEKDAY) % 7, minlength=7)
    coverage = row_counts / np.maximum(span_counts, 1)
    is_day_off = row_counts == 0
    is_rare = ~is_day_off & (coverage < 0.2) & (span_counts >= 8)

    week_length = int(np.sum(~is_day_off & ~is_rare))
    if is_rare.any() and week_length > 1:
        week_periods = week_length * periods_per_day
        if any(period % week_periods == 0 and period % 7 for period in seasonal_periods):
            stray_day = format_label(pd.Timestamp(days[is_rare[weekdays]][0]))
            raise Uneven(
                f"The row {stray_day} lies outside the working week of the others, so a seasonal "
                f"of {week_length} days has no place for it. Drop it, or add it to a working day."
            )

    skips_weekends = is_day_off[5:].all() and span_counts[5:].all()
    if not skips_weekends or np.diff(days).min() > DAY:
        is_regular = not is_rare.any() and np.median(coverage[~is_day_off]) > 0.6
        if not (is_regular and 1 < week_length < 7 and span_counts[is_day_off].min() >= 3):
            return None
    elif not (span_counts[:5][is_day_off[:5]] >= 3).any():
        is_day_off[:5] = False  # A weekday that is missed only once or twice was a holiday.

    workdays = np.flatnonzero(~is_day_off)
    num_workdays = len(workdays)
    if _has_calendar_seasonal(
        seasonal_periods, num_workdays * periods_per_day, 7 * periods_per_day, periods_per_day
    ):
        return Calendar(days.astype(int), _as_days, periods_per_workday=-1)

    def labels_at(periods: np.ndarray) -> np.ndarray:
        mondays = periods // num_workdays * 7 - _EPOCH_WEEKDAY
        return _as_days(mondays + workdays[periods % num_workdays])

    positions = weeks * num_workdays + np.searchsorted(workdays, weekdays)
    return Calendar(positions, labels_at, periods_per_day if num_workdays == 5 else 0)


def _find_calendar_of_days(days: np.ndarray, seasonal_periods: SeasonalPeriods) -> Calendar:
    """Returns the calendar of rows that are at least a day apart."""
    gaps = np.diff(days).astype(int)
    if gaps.min() >= 5:
        monthly = spacing.find_monthly_calendar(days)
        if monthly:
            return monthly
    if (gaps == gaps[0]).all():
        return spacing.find_even_calendar(days)
    if gaps.min() < 4:
        weekly = _find_weekly_calendar(days, seasonal_periods)
        if weekly:
            return weekly
    if (gaps % spacing.lower_median(gaps)).any():
        yearly = spacing.find_yearly_calendar(days)
        if yearly:
            return yearly
    return spacing.find_even_calendar(days)


def _find_working_hours(
    local_times: np.ndarray, seasonal_periods: SeasonalPeriods
) -> Calendar | None:
    """Returns a calendar with the same times on each of some days, or None if there is none."""
    days = local_times.astype("M8[D]")
    distinct_days, day_of_row = np.unique(days, return_inverse=True)
    times_of_day = local_times - days
    if not spacing.has_recurring_slots(day_of_row, times_of_day):
        return None
    working_length = len(np.unique(times_of_day))
    step = spacing.lower_median(np.diff(local_times))
    full_length = working_length if DAY % step else int(DAY // step)
    if working_length < full_length and _has_calendar_seasonal(
        seasonal_periods, working_length, full_length, full_length
    ):
        return spacing.find_even_calendar(local_times)._replace(periods_per_workday=-1)
    weekly = _find_weekly_calendar(distinct_days, seasonal_periods, working_length)
    daily = weekly or Calendar(distinct_days.astype(int), _as_days)
    hourly = spacing.build_nested_calendar(
        daily.positions[day_of_row], times_of_day, lambda day, time: daily.labels_at(day) + time
    )
    return hourly._replace(periods_per_workday=daily.periods_per_workday)


def _find_calendar_of_timestamps(
    index: pd.DatetimeIndex, seasonal_periods: SeasonalPeriods
) -> Calendar:
    """Returns a calendar in local time for days and working hours, and otherwise one in UTC."""
    zone = index.tz
    local_times = index.tz_localize(None).to_numpy()
    days = local_times.astype("M8[D]")
    times_of_day = local_times - days
    instants = index.tz_convert(None).to_numpy() if zone else local_times

    def localize(local_calendar: Calendar, time_of_day: np.timedelta64 = 0 * DAY) -> Calendar:
        def local_labels_at(periods: np.ndarray) -> pd.Index:
            moments = (local_calendar.labels_at(periods) + time_of_day).astype(local_times.dtype)
            return pd.DatetimeIndex(moments).tz_localize(
                zone, ambiguous=np.ones(len(periods), bool), nonexistent="shift_forward"
            )

        return local_calendar._replace(labels_at=local_labels_at)

    if np.diff(days).min() >= DAY and np.ptp(times_of_day) <= np.timedelta64(6, "h"):
        return localize(_find_calendar_of_days(days, seasonal_periods), times_of_day[-1])

    gaps = np.diff(instants)
    if (gaps != gaps[0]).any() and index.tz_localize(None).is_unique:
        working_hours = _find_working_hours(local_times, seasonal_periods)
        if working_hours:
            is_even = not (gaps % gaps.min()).any() and not working_hours.periods_per_workday
            # Round the clock, an hour that a change of the clocks leaves out is no gap.
            if not (is_even and len(np.unique(times_of_day)) * gaps.min() >= DAY):
                return localize(working_hours)

    utc_calendar = spacing.find_even_calendar(instants)

    def labels_at(periods: np.ndarray) -> pd.Index:
        moments = pd.DatetimeIndex(utc_calendar.labels_at(periods))
        return moments if zone is None else moments.tz_localize("UTC").tz_convert(zone)

    return utc_calendar._replace(labels_at=labels_at)


def _find_calendar_of_periods(index: pd.PeriodIndex, seasonal_periods: SeasonalPeriods) -> Calendar:
    """Returns the calendar of pandas periods. Days and shorter ones may keep working times."""
    ordinals = index.asi8
    if not is_unbroken(index):
        unit = index.freq.base.freqstr
        if unit in ("D", "h", "min", "s"):
            moments = pd.DatetimeIndex(ordinals.astype(f"M8[{unit[0]}]").astype("M8[s]"))
            moments_calendar = _find_calendar_of_timestamps(moments, seasonal_periods)

            def labels_at(periods: np.ndarray) -> pd.Index:
                timestamps: pd.DatetimeIndex = moments_calendar.labels_at(periods)
                return timestamps.to_period(index.freq)

            return moments_calendar._replace(labels_at=labels_at)
    step = int(np.gcd.reduce(np.diff(ordinals))) or index.freq.n
    return Calendar(
        (ordinals - ordinals[0]) // step,
        lambda periods: pd.PeriodIndex.from_ordinals(ordinals[0] + step * periods, freq=index.freq),
    )


def _build_calendar_from_freq(index: pd.DatetimeIndex) -> Calendar:
    """Returns the calendar that the index's `freq` states. It labels only later periods."""

    def labels_at(periods: np.ndarray) -> pd.Index:
        steps_ahead = periods - len(index) + 1
        if type(index.freq) is pd.DateOffset:  # Repeated steps from the 31st would end on the 28th.
            return pd.DatetimeIndex([index[-1] + int(steps) * index.freq for steps in steps_ahead])
        count = periods.max(initial=0) - len(index) + 2
        dates = pd.date_range(index[-1], periods=count, freq=index.freq, unit=index.unit)
        return dates[steps_ahead]

    return Calendar(np.arange(len(index)), labels_at)


def find_calendar(index: pd.Index, seasonal_periods: SeasonalPeriods = ()) -> Calendar | None:
    """Returns the calendar of increasing labels, or None if they have no step. Raises `Uneven`.

    The positions may start anywhere. Without `seasonal_periods`, a holiday of an index that has a
    `freq` takes no position.
    """
    is_timestamps = isinstance(index, pd.DatetimeIndex)
    has_freq = is_timestamps and index.freq is not None
    if has_freq and (is_unbroken(index) or not seasonal_periods or len(index) < 2):
        return _build_calendar_from_freq(index)
    if not is_ordered(index) or (len(index) < 2 and is_timestamps):
        return None
    is_timedelta = index.dtype.kind == "m"
    try:
        if isinstance(index, pd.PeriodIndex):
            calendar = _find_calendar_of_periods(index, seasonal_periods)
        elif is_timestamps:
            calendar = _find_calendar_of_timestamps(index, seasonal_periods)
        elif len(index) > 1:
            times = index.values if is_timedelta else np.asarray(index.tolist())
            calendar = spacing.find_even_calendar(times)
        elif is_timedelta:
            return None
        else:
            return Calendar(np.zeros(1, int), lambda periods: index[0] + periods)
        steps = np.diff(calendar.positions)
        is_mostly_gaps = np.sum(steps - 1) > len(index)
        if calendar.periods_per_workday >= 0 and is_mostly_gaps:
            raise SpacingChanges(spacing.find_spacing_change(steps))
    except SpacingChanges as error:
        raise Uneven(_describe_spacing_change(index, error.row)) from None
    return calendar


def _describe_spacing_change(index: pd.Index, row: int) -> str:
    remedy = "call reset_index(drop=True) if each row is one period"
    if isinstance(index, pd.DatetimeIndex):
        remedy = f'bring them to one frequency, as data.resample("W").mean() does, or {remedy}'
    return (
        "The rows are not evenly spaced: the spacing changes between "
        f"{format_label(index[row - 1])} and {format_label(index[row])}. Keep the rows on one "
        f"side of that, or {remedy}."
    )


def continue_index(index: pd.Index, steps: int) -> pd.Index:
    """Returns the labels of the periods after the index, or their positions if it has no step."""
    calendar = None
    if index.is_unique and is_ordered(index) and index.is_monotonic_increasing:
        try:
            calendar = find_calendar(index)
        except Uneven as error:
            warnings.warn(f"{error} The future periods are numbered instead.", stacklevel=3)
    if calendar is None:
        return pd.RangeIndex(len(index), len(index) + steps, name=index.name)
    future_periods = calendar.positions[-1] + np.arange(1, steps + 1)
    return pd.Index(calendar.labels_at(future_periods), name=index.name)


def find_skipped_labels(
    index: pd.Index, calendar: Calendar, seasonal_periods: SeasonalPeriods = ()
) -> pd.Index:
    """Returns the labels of the periods that are missing between the rows.

    A day without trading is not missing, unless a seasonal or a cycle must keep its place.
    """
    positions = calendar.positions
    num_skipped = np.diff(positions) - 1  # after each row
    workday = calendar.periods_per_workday
    if workday > 0 and not seasonal_periods:
        is_holiday = (num_skipped % workday == 0) & (num_skipped <= _LONGEST_HOLIDAY * workday)
        num_skipped[is_holiday] = 0
    if not num_skipped.any():
        return index[:0]
    runs = [positions[row] + 1 + np.arange(num_skipped[row]) for row in np.flatnonzero(num_skipped)]
    return pd.Index(calendar.labels_at(np.concatenate(runs)), name=index.name).astype(index.dtype)
