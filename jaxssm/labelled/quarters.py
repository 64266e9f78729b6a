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


def _last_months(index: pd.Index) -> pd.PeriodIndex:
    """Any date in a quarter names it. A fiscal year's quarters must come as periods."""
    if not calendars.is_dated(index):
        raise ValueError(f"quarterly must be dated, but its first label is {index[0]!r}.")
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None).to_period("Q")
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


def quarterly_rows(quarterly: Any) -> pd.DataFrame:
    """By the last months of their quarters."""
    frame = frames.labelled_rows(quarterly).frame.dropna(how="all")
    if frame.empty:
        raise ValueError("quarterly has no values.")
    return frame.set_axis(_last_months(frame.index)).sort_index()


def beside(monthly: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """With months enough for every quarter. A quarterly value replaces one that is there."""
    months = months_of(monthly.index)
    whole = pd.period_range(min(months[0], rows.index[0]), max(months[-1], rows.index[-1]))
    columns = monthly.columns.append(rows.columns[~rows.columns.isin(monthly.columns)])
    both = rows.reindex(whole).combine_first(monthly.set_axis(months))[columns]
    return both.set_axis(_labels(whole, monthly.index))


def place_of(date: Any, index: pd.Index, quarter: bool) -> int:
    """The row of a date, which may lie after the data. For a `quarter`, that of its last month."""
    with contextlib.suppress(ValueError, TypeError, KeyError, IndexError):
        label = dates.as_index([date]) if calendars.is_dated(index) else pd.Index([date])
        label = (
            label
            if label.dtype.kind != "O" or calendars.is_dated(label)
            else pd.Index([pd.Period(date)])
        )
        if quarter:
            return int(_last_months(label).asi8[0] - months_of(index).asi8[0])
        longer = index.append(calendars.following(index, 120))
        return int(longer.get_loc(frames.like(label, longer)[0]))
    raise ValueError(f"date must be one period of the data, or soon after them, not {date!r}.")
