"""Puts quarterly data beside monthly ones, each value at its quarter's last month."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, dates, frames


def months_of(index: pd.Index) -> pd.PeriodIndex:
    """The index of monthly data, as periods."""
    months = None
    if isinstance(index, pd.DatetimeIndex):
        months = index.tz_localize(None).to_period("M")
    elif isinstance(index, pd.PeriodIndex) and index.freqstr == "M":
        months = index
    if months is None or (np.diff(months.asi8) != 1).any():
        raise ValueError(
            "Beside quarterly series the data must be dated, with a row for each month. Theirs "
            f"run {', '.join(map(calendars.shown, index[:3]))}."
        )
    return months


def _check_not_coarser(index: pd.Index, is_whole: bool) -> None:
    """A few new rows may lie far apart, but not all of a series' rows."""
    if isinstance(index, pd.PeriodIndex):
        months = (index[:1].asfreq("M", "end").asi8 - index[:1].asfreq("M", "start").asi8)[0] + 1
    else:
        months = 0
    if is_whole and len(index) > 2:
        months = max(months, np.diff(np.sort(12 * index.year + index.month)).min())
    if months > 4:
        raise ValueError(
            f"quarterly has a row every {months} months. A factor model takes only monthly and "
            "quarterly series."
        )


def _ends_fiscal_quarters(index: pd.DatetimeIndex) -> bool:
    """Whether all are the last days of months that end no calendar quarter, as 31 January is."""
    phases = np.unique(index.month % 3)
    is_fiscal = len(phases) == 1 and phases[0] != 0 and bool(index.is_month_end.all())
    advice = 'To say otherwise, give it periods, as to_period("Q") or to_period("Q-JAN") does.'
    if is_fiscal and not isinstance(index.freq, pd.offsets.QuarterEnd):
        first = calendars.shown(index[0])
        frames.warn(f"quarterly's dates, such as {first}, are taken as ends of quarters. {advice}")
    elif isinstance(index.freq, pd.offsets.QuarterBegin) and phases[0] == 2:
        frames.warn(f"quarterly's dates are taken as the middles of calendar quarters. {advice}")
    return is_fiscal


def _last_months(index: pd.Index, may_be_fiscal: bool) -> pd.PeriodIndex:
    """Any date in a calendar quarter names it. A fiscal one is a period, or named by its end."""
    if isinstance(index, pd.DatetimeIndex):
        is_fiscal = may_be_fiscal and _ends_fiscal_quarters(index)
        index = index.tz_localize(None).to_period("M" if is_fiscal else "Q")
    elif not index.freqstr.startswith("Q"):
        index = index.asfreq("Q")
    if index.has_duplicates:
        raise ValueError(f"quarterly has two rows of values for {index[index.duplicated()][0]}.")
    return index.asfreq("M", "end")


def _labels(months: pd.PeriodIndex, index: pd.Index) -> pd.Index:
    """Some months, written as those of the index are."""
    if isinstance(index, pd.PeriodIndex):
        return months.rename(index.name)
    day = 31 if index.is_month_end.all() else index[0].day
    days = pd.to_timedelta(np.minimum(day, months.days_in_month) - 1, "D")
    own = (months.to_timestamp() + days).tz_localize(index.tz).as_unit(index.unit)
    places = months_of(index).get_indexer(months)
    return own.where(places < 0, index[places]).rename(index.name)


def quarterly_rows(quarterly: Any, last_month: int | None = None) -> pd.DataFrame:
    """By the last months of their quarters.

    Args:
        last_month: for rows that continue some series, a month in which one of its quarters ends.
    """
    frame = frames.labelled_rows(quarterly).frame
    if not calendars.is_dated(frame.index):
        raise ValueError(f"quarterly must be dated, but its first label is {frame.index[0]!r}.")
    _check_not_coarser(frame.index, last_month is None)
    if frame.isna().all(axis=1).any():
        frame = frame.dropna(how="all")
    if frame.empty:
        raise ValueError("quarterly has no values.")
    may_be_fiscal = last_month is None or last_month % 3 != 0
    return frame.set_axis(_last_months(frame.index, may_be_fiscal)).sort_index()


def beside(monthly: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """With months enough for every quarter. A quarterly value replaces one that is there."""
    months = months_of(monthly.index)
    whole = pd.period_range(min(months[0], rows.index[0]), max(months[-1], rows.index[-1]))
    columns = monthly.columns.append(rows.columns[~rows.columns.isin(monthly.columns)])
    both = rows.reindex(whole).combine_first(monthly.set_axis(months))[columns]
    return both.set_axis(_labels(whole, monthly.index))


def _month_ending(label: pd.Index, last_month: int) -> int:
    """The ordinal of the last month of the quarter that holds a date, or that a period is."""
    if isinstance(label, pd.PeriodIndex) and label.freqstr.startswith("Q"):
        month = label.asfreq("M", "end")[0]
        if (month.month - last_month) % 3:
            raise ValueError("The series' quarters end in other months.")
        return month.ordinal
    first = label[0].start_time if isinstance(label, pd.PeriodIndex) else label[0]
    return 12 * (first.year - 1970) + first.month - 1 + (last_month - first.month) % 3


def place_of(date: Any, index: pd.Index, last_month: int | None) -> int:
    """The row of a date, which may lie after the data. For a series whose quarters end in
    `last_month` and every third month from it, that of the last month of the date's quarter."""
    with contextlib.suppress(ValueError, TypeError, KeyError, IndexError):
        label = dates.as_index([date]) if calendars.is_dated(index) else pd.Index([date])
        label = (
            label
            if label.dtype.kind != "O" or calendars.is_dated(label)
            else pd.Index([pd.Period(date)])
        )
        if last_month is not None:
            return int(_month_ending(label, last_month) - months_of(index).asi8[0])
        longer = index.append(calendars.following(index, 120))
        return int(longer.get_loc(frames.like(label, longer)[0]))
    raise ValueError(f"date must be one period of the data, or soon after them, not {date!r}.")
