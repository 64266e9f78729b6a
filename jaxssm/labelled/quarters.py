"""Puts quarterly data beside monthly ones, each value at its quarter's last month."""

import contextlib

import numpy as np
import pandas as pd

from jaxssm.aliases import DateInput
from jaxssm.labelled import calendars, dates, frames

_MAX_PERIODS_AHEAD = 120  # How far after the data a date is looked for.


def as_months(index: pd.Index) -> pd.PeriodIndex:
    """Returns the index of monthly data as periods, or raises if it is not one of every month."""
    months = None
    if isinstance(index, pd.DatetimeIndex):
        months = index.tz_localize(None).to_period("M")
    elif isinstance(index, pd.PeriodIndex) and index.freqstr == "M":
        months = index
    if months is None or (np.diff(months.asi8) != 1).any():
        first_labels = ", ".join(map(calendars.format_label, index[:3]))
        raise ValueError(
            "Beside quarterly series the data must be dated, with a row for each month. Their "
            f"first rows are labelled {first_labels}."
        )
    return months


def _check_not_coarser(index: pd.Index, is_whole_series: bool) -> None:
    """Raises if the rows stand for more than a quarter each.

    A few new rows may lie far apart, but not all the rows of a whole series.
    """
    months_per_row = 0
    if isinstance(index, pd.PeriodIndex):
        first_period = index[:1]
        (first_month,) = first_period.asfreq("M", "start").asi8
        (last_month,) = first_period.asfreq("M", "end").asi8
        months_per_row = last_month - first_month + 1
    if is_whole_series and len(index) > 2:
        smallest_gap = np.diff(np.sort(12 * index.year + index.month)).min()
        months_per_row = max(months_per_row, smallest_gap)
    if months_per_row > 4:
        raise ValueError(
            f"quarterly has a row every {months_per_row} months. A factor model takes only monthly "
            "and quarterly series."
        )


def _are_fiscal_quarter_ends(index: pd.DatetimeIndex) -> bool:
    """Returns whether all dates end a month but no calendar quarter, as 31 January does.

    It warns where the dates could be meant otherwise.
    """
    phases = np.unique(index.month % 3)
    is_fiscal = len(phases) == 1 and phases[0] != 0 and bool(index.is_month_end.all())
    advice = 'To say otherwise, give it periods, as to_period("Q") or to_period("Q-JAN") does.'
    if is_fiscal and not isinstance(index.freq, pd.offsets.QuarterEnd):
        date = calendars.format_label(index[0])
        frames.warn(f"quarterly's dates, such as {date}, are taken as ends of quarters. {advice}")
    elif isinstance(index.freq, pd.offsets.QuarterBegin) and phases[0] == 2:
        frames.warn(f"quarterly's dates are taken as the middles of calendar quarters. {advice}")
    return is_fiscal


def _find_last_months(index: pd.Index, may_be_fiscal: bool) -> pd.PeriodIndex:
    """Returns the last month of each row's quarter.

    Any date in a calendar quarter names it. A fiscal quarter is a period, or is named by its end.
    """
    if isinstance(index, pd.DatetimeIndex):
        is_fiscal = may_be_fiscal and _are_fiscal_quarter_ends(index)
        index = index.tz_localize(None).to_period("M" if is_fiscal else "Q")
    elif not index.freqstr.startswith("Q"):
        index = index.asfreq("Q")
    if index.has_duplicates:
        quarter = index[index.duplicated()][0]
        raise ValueError(f"quarterly has two rows of values for {quarter}. Keep one of them.")
    return index.asfreq("M", "end")


def _label_months(months: pd.PeriodIndex, index: pd.Index) -> pd.Index:
    """Returns some months written as those of a monthly index are."""
    if isinstance(index, pd.PeriodIndex):
        return months.rename(index.name)
    day = 31 if index.is_month_end.all() else index[0].day
    offsets = pd.to_timedelta(np.minimum(day, months.days_in_month) - 1, "D")
    labels = (months.to_timestamp() + offsets).tz_localize(index.tz).as_unit(index.unit)
    rows = as_months(index).get_indexer(months)
    return labels.where(rows < 0, index[rows]).rename(index.name)


def read_quarterly(quarterly: object, last_month: int | None = None) -> pd.DataFrame:
    """Reads quarterly data into a frame indexed by the last months of the quarters.

    Args:
        quarterly: the user's data.
        last_month: for rows that continue some series, a month in which one of its quarters ends.
    """
    frame = frames.read_unsorted(quarterly).frame
    if not calendars.is_dated(frame.index):
        raise ValueError(f"quarterly must be dated, but its first label is {frame.index[0]!r}.")
    _check_not_coarser(frame.index, is_whole_series=last_month is None)
    if frame.isna().all(axis=1).any():
        frame = frame.dropna(how="all")
    if frame.empty:
        raise ValueError("quarterly has no values: all of them are NaN.")
    may_be_fiscal = last_month is None or last_month % 3 != 0
    return frame.set_axis(_find_last_months(frame.index, may_be_fiscal)).sort_index()


def join_quarterly(monthly: pd.DataFrame, quarterly: pd.DataFrame) -> pd.DataFrame:
    """Joins the frame of `read_quarterly` to monthly data, with months enough for every quarter.

    A quarterly value replaces one that is there.
    """
    months = as_months(monthly.index)
    first_month = min(months[0], quarterly.index[0])
    last_month = max(months[-1], quarterly.index[-1])
    all_months = pd.period_range(first_month, last_month)
    new_columns = quarterly.columns[~quarterly.columns.isin(monthly.columns)]
    columns = monthly.columns.append(new_columns)
    merged = quarterly.reindex(all_months).combine_first(monthly.set_axis(months))[columns]
    return merged.set_axis(_label_months(all_months, monthly.index))


def find_quarter_end(label: pd.Index, last_month: int) -> int:
    """Returns the ordinal of the last month of the quarter that one date or period lies in."""
    if isinstance(label, pd.PeriodIndex) and label.freqstr.startswith("Q"):
        month = label.asfreq("M", "end")[0]
        if (month.month - last_month) % 3:
            raise ValueError(
                f"The series' quarters end in other months than {label[0]}, which ends in {month}. "
                "Name the quarter by a date within it."
            )
        return month.ordinal
    start = label[0].start_time if isinstance(label, pd.PeriodIndex) else label[0]
    months_to_end = (last_month - start.month) % 3
    return 12 * (start.year - 1970) + start.month - 1 + months_to_end


def find_row_of_date(date: DateInput, index: pd.Index, last_month: int | None) -> int:
    """Returns the row of a date, which may lie after the data.

    Args:
        last_month: for a quarterly series, a month in which one of its quarters ends. The row is
            then that of the last month of the date's quarter.
    """
    with contextlib.suppress(ValueError, TypeError, KeyError, IndexError):
        label = dates.as_index([date]) if calendars.is_dated(index) else pd.Index([date])
        if label.dtype.kind == "O" and not calendars.is_dated(label):
            label = pd.Index([pd.Period(date)])
        if last_month is not None:
            return int(find_quarter_end(label, last_month) - as_months(index).asi8[0])
        extended = index.append(calendars.continue_index(index, _MAX_PERIODS_AHEAD))
        (matched_label,) = frames.match_labels(label, extended)
        return int(extended.get_loc(matched_label))
    raise ValueError(f"date must be one period of the data, or soon after them, not {date!r}.")
