"""Writes labels as an index writes the same periods, with a function for each kind of index.

Each function returns the labels unchanged where they cannot be matched.
"""

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars


def match_fractions(labels: pd.Index, index: pd.Index) -> pd.Index:
    """Matches floats such as 1990.083, which name one period even if their last digits differ."""
    if len(index) < 2 or not (index.is_monotonic_increasing and index.is_unique):
        return labels
    nearest_rows = index.get_indexer(labels, "nearest", tolerance=0.1 * np.diff(index).min())
    matched = labels.where(nearest_rows < 0, index[nearest_rows])
    return matched if matched.is_unique else labels


def _is_annual(index: pd.Index) -> bool:
    return isinstance(index, pd.PeriodIndex) and index.freqstr.startswith("Y")


def match_years(labels: pd.Index, index: pd.Index) -> pd.Index:
    """Matches years that are whole numbers on one side and annual periods on the other."""
    if _is_annual(index) and labels.dtype.kind in "iu" and len(labels) and labels.min() >= 1000:
        return pd.PeriodIndex.from_ordinals(labels.to_numpy() - 1970, freq=index.freq)
    if _is_annual(labels) and index.dtype.kind in "iu":
        return pd.Index(labels.year)
    return labels


def match_periods(labels: pd.Index, index: pd.PeriodIndex) -> pd.Index:
    """Turns timestamps into the periods that hold them, unless two fall into one period."""
    if isinstance(labels, pd.PeriodIndex):
        return labels
    periods = labels.tz_localize(None).to_period(index.freq)
    return periods if periods.is_unique else labels


def _should_match_by_local_time(labels: pd.DatetimeIndex, index: pd.DatetimeIndex) -> bool:
    """Returns whether local times are compared, and not instants.

    They are if only one of the two has a zone, or if both name whole days in different zones.
    """
    if labels.tz is None or index.tz is None:
        return labels.tz is not index.tz
    return labels.tz != index.tz and labels.is_normalized and index.is_normalized


def match_timestamps(labels: pd.Index, index: pd.DatetimeIndex) -> pd.Index:
    """Matches dates to the timestamps of an index, or to those that follow it.

    If no timestamps coincide, dates are matched by the month, quarter or year that holds them.
    """
    if isinstance(labels, pd.DatetimeIndex) and _should_match_by_local_time(labels, index):
        labels = labels.tz_localize(None).tz_localize(index.tz, ambiguous="NaT", nonexistent="NaT")
    extended = index
    if len(index) > 1:
        future = calendars.continue_index(index, len(labels))
        if isinstance(future, pd.DatetimeIndex):  # Uneven dates are continued by numbers.
            extended = index.append(future)
    if isinstance(labels, pd.DatetimeIndex) and labels.isin(extended).any():
        return labels if labels.tz is None else labels.tz_convert(index.tz)

    month_steps = np.diff(12 * extended.year + extended.month)
    if isinstance(labels, pd.PeriodIndex):
        frequency = labels.freq
        label_periods = labels
    elif len(month_steps) and month_steps.min() > 0:
        frequency = {3: "Q", 12: "Y"}.get(month_steps.min(), "M")
        label_periods = labels.tz_localize(None).to_period(frequency)
    else:
        return labels
    index_periods = extended.tz_localize(None).to_period(frequency)
    if not (index_periods.is_unique and label_periods.is_unique):
        return labels
    rows = index_periods.get_indexer(label_periods)
    period_starts = label_periods.to_timestamp().tz_localize(index.tz).as_unit(index.unit)
    return extended[rows].where(rows >= 0, period_starts)
