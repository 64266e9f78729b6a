"""The time index of users' data: its order, its skipped periods and the periods that follow."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_QUARTER = re.compile(r"(\d{4})\s*[-: ]?\s*[Qq]([1-4])")
_MONTH = re.compile(r"(\d{4})[Mm](\d{1,2})")
_DAY = pd.Timedelta(days=1)


def _parse(labels: pd.Index) -> pd.Index:
    """Dates for strings that spell them; any other labels as they are."""
    text = labels.astype(str).str.strip()
    for pattern, form, frequency in (_QUARTER, r"\1Q\2", "Q"), (_MONTH, r"\1-\2", "M"):
        if all(pattern.fullmatch(label) for label in text):
            return pd.PeriodIndex([pattern.sub(form, label) for label in text], freq=frequency)
    if all(re.fullmatch(r"\d{4}", label) for label in text):
        return pd.PeriodIndex(text, freq="Y")
    if not all(re.search(r"\d{4}|\d+[-/.]\d+[-/.]\d+", label) for label in text):
        return labels
    readings = []
    for day_first in (False, True)[: 1 if re.match(r"\d{4}", text[0]) else 2]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dates = pd.to_datetime(text, dayfirst=day_first, errors="coerce")
        if not dates.hasnans:
            readings.append(dates)
    # 01/02/2000 has two readings. Take the more evenly spaced, and else months before days.
    return min(readings, key=_unevenness, default=labels)


def _unevenness(dates: pd.Index) -> tuple[float, float]:
    gaps = np.diff(dates.unique().sort_values().asi8)
    return (np.round(gaps.max() / gaps.min(), 0), -gaps.sum()) if len(gaps) else (0, 0)


def as_index(labels: Any) -> pd.Index:
    index = pd.Index(labels)
    if isinstance(index, pd.MultiIndex):
        raise ValueError("The data have a MultiIndex. Give them one row for each period.")
    if index.hasnans:
        raise ValueError(f"Row {np.flatnonzero(index.isna())[0]} of the data has no date.")
    if index.inferred_type in ("date", "datetime"):
        return pd.DatetimeIndex(index)
    return _parse(index).rename(index.name) if index.inferred_type == "string" else index


def is_ordered(index: pd.Index) -> bool:
    """Whether the labels have an order of their own, as dates and numbers do."""
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or index.dtype.kind in "iufm"


class Calendar(NamedTuple):
    """Where each label lies among the periods, and the step from one period to the next."""

    positions: np.ndarray
    step: Any


def _evenly(gaps: pd.Index) -> Calendar:
    usual = gaps.sort_values()[(len(gaps) - 1) // 2]
    steps = np.maximum(1, np.rint(np.asarray(gaps / usual))).astype(int)
    return Calendar(np.concatenate([[0], np.cumsum(steps)]), usual)


def _of_dates(index: pd.DatetimeIndex) -> Calendar:
    rows = np.arange(len(index))
    if index.freq is not None:
        return Calendar(rows, index.freq)
    if len(index) < 2:
        return Calendar(rows, None)
    local = index.tz_localize(None)
    gaps = local[1:] - local[:-1]
    months = np.asarray(12 * local.year + local.month)
    ends, middles = (local.day >= 25).all(), (local.day <= 7).all() or np.ptp(local.day) <= 4
    if gaps.min() >= 24 * _DAY and (np.diff(months) > 0).all() and (ends or middles):
        count = int(np.gcd.reduce(np.diff(months)))
        step = (
            pd.offsets.MonthEnd(count) if local.is_month_end.all() else pd.DateOffset(months=count)
        )
        return Calendar((months - months[0]) // count, step)
    whole_days = (gaps % _DAY == pd.Timedelta(0)).all()
    positions, usual = _evenly(gaps if whole_days else index[1:] - index[:-1])
    if usual == _DAY and (local.day_of_week < 5).all() and gaps.max() > 2 * _DAY:
        return Calendar(rows, pd.offsets.BusinessDay())  # A day without trading is no gap.
    return Calendar(positions, pd.DateOffset(days=usual.days) if whole_days else usual)


def is_unbroken(index: pd.Index) -> bool:
    """Whether it is plain at a glance that the labels are one period after another."""
    if isinstance(index, pd.PeriodIndex):
        return bool((np.diff(index.asi8) == index.freq.n).all())
    return isinstance(index, pd.RangeIndex) and index.step == 1


def calendar(index: pd.Index) -> Calendar:
    """For increasing labels. Dates may be roughly even, as satellite passes are."""
    if isinstance(index, pd.DatetimeIndex):
        return _of_dates(index)
    if not is_ordered(index) or len(index) < 2:
        return Calendar(np.arange(len(index)), 1 if is_ordered(index) else None)
    if isinstance(index, pd.PeriodIndex):
        gaps = np.diff(index.asi8)
        if index.freqstr == "D":
            days = _of_dates(pd.DatetimeIndex(index.to_timestamp(), freq=None))
            if isinstance(days.step, pd.offsets.BusinessDay):
                return Calendar(days.positions, 1)
        step = int(np.gcd.reduce(gaps))
        return Calendar((index.asi8 - index.asi8[0]) // step, max(1, step // index.freq.n))
    return _evenly(pd.Index(np.diff(index)))


def following(index: pd.Index, steps: int) -> pd.Index:
    """The labels of the periods after the index, or their positions if it has no step."""
    if isinstance(index, pd.PeriodIndex) and index.freqstr != "D" and is_unbroken(index):
        ordinals = index.asi8[-1] + index.freq.n * np.arange(1, steps + 1)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=index.freq, name=index.name)
    step = calendar(index).step if is_ordered(index) and index.is_monotonic_increasing else None
    if step is None or not index.is_unique:
        return pd.RangeIndex(len(index), len(index) + steps, name=index.name)
    return pd.Index([index[-1] + k * step for k in range(1, steps + 1)], name=index.name)


def with_skipped(index: pd.Index) -> pd.Index:
    """An increasing index with labels for the periods that it skips."""
    positions, step = calendar(index)
    missing = np.setdiff1d(np.arange(positions[-1]), positions)
    before = np.searchsorted(positions, missing) - 1
    labels = [index[i] + int(k - positions[i]) * step for k, i in zip(missing, before, strict=True)]
    return index.append(pd.Index(labels, name=index.name)).sort_values() if labels else index
