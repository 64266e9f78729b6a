"""The one door for labelled data: from what users hold to a frame with one row for each period."""

import inspect
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, dates, foreign
from jaxssm.labelled.calendars import Rhythm, shown
from jaxssm.spec.arrays import as_floats


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warns at the line from which the user called the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxssm.", "numpyro.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_labelled(data: Any) -> bool:
    return isinstance(data, pd.DataFrame | pd.Series) or hasattr(data, "indexes")


def _raw_frame(data: Any) -> pd.DataFrame:
    data = foreign.to_pandas(data)
    if hasattr(data, "indexes") and data.ndim <= 2:  # from xarray, without names for its columns
        data = data.to_pandas()
    if isinstance(data, pd.Series):
        return data.to_frame("y" if data.name is None else data.name)
    if isinstance(data, pd.DataFrame | dict):
        return pd.DataFrame(data)
    array = np.asarray(as_floats("data", data))
    if array.ndim not in (1, 2):
        raise ValueError(f"data has shape {array.shape}: expected (T,) or (T, n).")
    array = array[:, None] if array.ndim == 1 else array
    return pd.DataFrame(array, columns=[f"y{i}" for i in range(array.shape[1])])


def without_margins(frame: pd.DataFrame) -> pd.DataFrame:
    """Less the rows and columns with nothing in them, not even a label, that spreadsheets leave."""
    unnamed = [k for k in frame.columns if isinstance(k, str) and k.startswith("Unnamed: ")]
    if blank := [label for label in unnamed if frame[label].isna().all()]:
        frame = frame.drop(columns=blank)
    if isinstance(frame.index, pd.MultiIndex) or not frame.index.hasnans:
        return frame
    frame = frame[frame.index.notna() | frame.notna().any(axis=1)]
    whole = frame.index.dtype.kind == "f" and (frame.index % 1 == 0).all()
    return frame.set_axis(frame.index.astype(int)) if whole else frame


def as_numbers(label: Any, column: pd.Series, finite: bool = True) -> np.ndarray:
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.PeriodDtype):
        text = column.astype(str).str.strip().str.replace("−", "-")
        numbers = pd.to_numeric(text, errors="coerce")
        odd = column[
            numbers.isna().to_numpy() & column.notna().to_numpy() & (text != "").to_numpy()
        ]
        if not len(odd):
            column = numbers
        elif column.dropna().map(type).isin([bool, np.bool_]).all():
            column = column.astype(float)
        else:
            raise TypeError(
                f"Column {label!r} must hold numbers, but at {shown(odd.index[0])} it has "
                f"{odd.iloc[0]!r}. {_text_remedy(label, odd.iloc[0])}"
            )
    try:
        values = as_floats(f"Column {label!r}", column).astype(float)
    except TypeError as error:
        raise TypeError(f"{error} Drop the column, or convert it.") from None
    if finite and np.isinf(values).any():
        where = shown(column.index[np.isinf(values)][0])
        raise ValueError(f"Column {label!r} is infinite at {where}. Mark a missing value with NaN.")
    return values


def _text_remedy(label: Any, value: Any) -> str:
    if separators := [mark for mark in ";\t|" if mark in str(label)]:
        return f"The file seems to need read_csv(..., sep={separators[0]!r})."
    if re.search(r"\d[.,' \xa0\u202f]+\d", str(value)) and not re.search(r"[^\W\d_]", str(value)):
        return "Drop the column, or give read_csv the decimal= and thousands= of the file."
    return (
        f"Drop the column or, if that marks a missing value, use read_csv(..., "
        f"na_values={value!r}). "
        "If the file has lines above its header, use skiprows=."
    )


def _check_separator(frame: pd.DataFrame) -> None:
    """Read at its decimal commas, a file has its dates and whole numbers as the index."""
    header, first = str(frame.columns[-1]), str(frame.index[0])
    if separators := [mark for mark in ";\t|" if mark in header and mark in first]:
        raise ValueError(
            f"The data have the column {header!r} and the row {first!r}. The file seems to need "
            f"read_csv(..., sep={separators[0]!r}, decimal=',')."
        )


def _check_unique(frame: pd.DataFrame) -> None:
    if not frame.index.has_duplicates:
        return
    names = [label for label, column in frame.items() if column.dtype.kind in "Oiu"]
    names = [k for k in names if not frame[[k]].set_index(k, append=True).index.has_duplicates]
    remedy = "Keep one of them, or combine them with data.groupby(level=0).mean()."
    if frame.index.duplicated().mean() > 0.3 and names and frame.shape[1] > 1:
        time = "" if frame.index.name is None else f"index={frame.index.name!r}, "
        value = next(label for label in frame.columns[::-1] if label != names[0])
        remedy = (
            "The series seem to be stacked. With the dates in a column, put them side by side by "
            f"data.pivot({time}columns={names[0]!r}, values={value!r})."
        )
    twice = shown(frame.index[frame.index.duplicated()][0])
    raise ValueError(f"data has two rows for {twice}. {remedy}")


class Table(NamedTuple):
    """Data as they came through the door.

    Attributes:
        frame: floats, with a row for each period.
        rows: for each row that was given, its row in the frame; −1 for a blank one.
        given: the index that was given; None for an array.
    """

    frame: pd.DataFrame
    rows: np.ndarray
    given: pd.Index | None


def labelled_rows(data: Any) -> Table:
    """Floats under their dates, in the order given."""
    raw = _raw_frame(data)
    if raw.columns.has_duplicates:
        raise ValueError(f"Two columns are named {raw.columns[raw.columns.duplicated()][0]!r}.")
    if raw.empty:
        raise ValueError(f"data has shape {raw.shape}: it needs rows and columns.")
    _check_separator(raw)
    frame, kept = without_margins(raw), np.ones(len(raw), bool)
    if len(frame) < len(raw):
        kept = raw.index.notna() | raw.notna().any(axis=1).to_numpy()
    elif frame.index.dtype.kind in "iu" and frame.shape[1] > 1:
        filled = frame.notna().to_numpy().any(axis=1)
        if filled.any() and not filled.all():
            dated = dates.with_time_index(frame[filled])
            if calendars.is_dated(dated.index) and dated.shape[1] < frame.shape[1]:
                frame, kept = frame[filled], filled
    frame = dates.with_time_index(frame)
    _check_unique(frame)
    if (
        set(frame.dtypes) != {np.dtype(float)}
        or np.isinf(values := frame.to_numpy(copy=True)).any()
    ):
        values = np.column_stack([as_numbers(label, column) for label, column in frame.items()])
    frame = pd.DataFrame(values, frame.index, frame.columns.to_flat_index())
    has_time_column = frame.shape[1] < raw.shape[1]
    given = raw.index if is_labelled(data) or isinstance(data, dict) or has_time_column else None
    return Table(frame, np.where(kept, np.cumsum(kept) - 1, -1), given)


def periods_of(index: pd.Index, rhythm: Rhythm = (), warns_of_gaps: bool = True) -> pd.Index:
    """Distinct labels in order, with those of the periods that they skip."""
    if calendars.is_unbroken(index):
        return index
    if not calendars.is_ordered(index):
        warn(
            f"The rows' labels, such as {index[0]!r}, are not dates, so the rows are taken as "
            "periods in the order given. If that is right, call reset_index(drop=True). If not, "
            "convert the labels with pandas.to_datetime(..., format=...)."
        )
        return index
    index = index if index.is_monotonic_increasing else index.sort_values()
    if (found := calendars.calendar(index, rhythm)) is None:
        return index
    skipped = calendars.skipped(index, found, rhythm)
    if index.dtype.kind in "iuf" and len(skipped):
        raise ValueError(
            f"The rows are not evenly spaced: the first one skipped is {skipped[0]}. Add rows of "
            "NaN for missing periods, or call reset_index(drop=True) if none is missing."
        )
    if found.jitter is not None:
        first, second = (shown(index[found.jitter - k]) for k in (1, 0))
        warn(f"The rows are only roughly even, as from {first} to {second}: taken as even.")
    if len(skipped) and warns_of_gaps:
        warn(
            f"data skips {len(skipped)} period(s), the first being {shown(skipped[0])}: taken as "
            "gaps."
        )
    return index.append(skipped).sort_values() if len(skipped) else index


def as_table(data: Any, rhythm: Rhythm = ()) -> Table:
    """In order of time. A skipped period becomes a row of gaps, with a warning.

    Args:
        rhythm: the periods of the model's seasonals and cycles, which keep their place in the
            calendar.
    """
    table = labelled_rows(data)
    return reindexed(table, periods_of(table.frame.index, rhythm))


def reindexed(table: Table, index: pd.Index) -> Table:
    frame, rows, given = table
    if index is frame.index:
        return table
    places = index.get_indexer(frame.index)
    return Table(frame.reindex(index), np.where(rows < 0, -1, places[rows]), given)


def as_frame(data: Any, rhythm: Rhythm = ()) -> pd.DataFrame:
    return as_table(data, rhythm).frame


def check_variation(frame: pd.DataFrame, least_rows: int, purpose: Any) -> None:
    values = frame.to_numpy()
    seen = ~np.isnan(values)
    if (rows := int(seen.any(axis=1).sum())) < least_rows:
        raise ValueError(f"data has {rows} rows, too few: {purpose} needs at least {least_rows}.")
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    if not varies.all():
        first = int(np.argmin(varies))
        state = "is constant" if seen[:, first].sum() > 1 else "has fewer than two values"
        raise ValueError(
            f"Column {frame.columns[first]!r} {state}, so its variance cannot be estimated."
        )


def without_gaps(frame: pd.DataFrame, purpose: str) -> pd.DataFrame:
    """For a model that regresses on its own lags. Incomplete first rows are dropped."""
    first = int(np.argmax(frame.notna().all(axis=1)))
    gaps = np.argwhere(frame.iloc[first:].isna())
    if len(gaps):
        row, column = gaps[0]
        raise ValueError(
            f"Column {frame.columns[column]!r} has no value at {frame.index[first + row]}. "
            f"{purpose} regresses on its own lags, so it cannot have gaps."
        )
    if first:
        late = frame.columns[frame.iloc[first - 1].isna()][0]
        warn(f"The sample starts at {frame.index[first]}, as {late!r} does.")
    return frame.iloc[first:]


def _snapped(labels: pd.Index, index: pd.Index) -> pd.Index:
    """Fractions such as 1990.083 name a period even if their last digits differ."""
    if len(index) < 2 or not (index.is_monotonic_increasing and index.is_unique):
        return labels
    places = index.get_indexer(labels, "nearest", tolerance=0.1 * np.diff(index).min())
    snapped = labels.where(places < 0, index[places])
    return snapped if snapped.is_unique else labels


def _goes_by_the_clock(labels: pd.DatetimeIndex, index: pd.DatetimeIndex) -> bool:
    """And not by the instant: where one of the two has no zone, or both name whole days."""
    if labels.tz is None or index.tz is None:
        return labels.tz is not index.tz
    return labels.tz != index.tz and labels.is_normalized and index.is_normalized


def like(labels: pd.Index, index: pd.Index) -> pd.Index:
    """Labels written as those of `index` are, where they name the same periods: a month by a
    period, by its first day or by its last."""
    if labels.dtype.kind == index.dtype.kind == "f":
        return _snapped(labels, index)
    if not (calendars.is_dated(labels) and calendars.is_dated(index)):
        years = isinstance(index, pd.PeriodIndex) and index.freqstr.startswith("Y")
        if years and labels.dtype.kind in "iu" and len(labels) and labels.min() >= 1000:
            return pd.PeriodIndex.from_ordinals(labels.to_numpy() - 1970, freq=index.freq)
        years = isinstance(labels, pd.PeriodIndex) and labels.freqstr.startswith("Y")
        return pd.Index(labels.year) if years and index.dtype.kind in "iu" else labels
    if isinstance(index, pd.PeriodIndex):
        if isinstance(labels, pd.PeriodIndex):
            return labels
        periods = labels.tz_localize(None).to_period(index.freq)
        return periods if periods.is_unique else labels
    if isinstance(labels, pd.DatetimeIndex) and _goes_by_the_clock(labels, index):
        labels = labels.tz_localize(None).tz_localize(index.tz, "NaT", "NaT")
    whole = index.append(calendars.following(index, len(labels))) if len(index) > 1 else index
    if isinstance(labels, pd.DatetimeIndex) and labels.isin(whole).any():
        return labels if labels.tz is None else labels.tz_convert(index.tz)
    months = np.diff(12 * whole.year + whole.month)
    if isinstance(labels, pd.PeriodIndex):
        frequency, periods = labels.freq, labels
    elif len(months) and months.min() > 0:
        frequency = {3: "Q", 12: "Y"}.get(months.min(), "M")
        periods = labels.tz_localize(None).to_period(frequency)
    else:
        return labels
    own = whole.tz_localize(None).to_period(frequency)
    if not (own.is_unique and periods.is_unique):
        return labels
    places = own.get_indexer(periods)
    others = periods.to_timestamp().tz_localize(index.tz).as_unit(index.unit)
    return whole[places].where(places >= 0, others)


def check_not_renumbered(old: pd.DataFrame, new: pd.DataFrame) -> None:
    """Rows that are numbered from the start again, as a second file's are, look like a revision of
    the first periods. A revision leaves most values as they were."""
    counts = new.index.dtype.kind in "iu" and new.index[0] in (0, 1)
    if not counts or not (isinstance(new.index, pd.RangeIndex) or len(new) > 1):
        return
    before = old.reindex(index=new.index, columns=new.columns).to_numpy()
    both = ~np.isnan(before) & new.notna().to_numpy()
    least = 0.5 if len(new) >= len(old) else 0.9
    if both.any() and np.mean(before[both] == new.to_numpy()[both]) < least:
        raise ValueError(
            f"The new rows are numbered from {new.index[0]}, so they would overwrite the first "
            "periods. If they follow the data, pass data.to_numpy(). If they revise them, give the "
            "data dates, or fit them again."
        )


def combined(old: pd.DataFrame, data: Any, rhythm: Rhythm = ()) -> tuple[pd.DataFrame, pd.Index]:
    """A frame with later periods, and with revised values where `data` has any; and the periods
    that `data` has."""
    new, _, given = labelled_rows([data] if np.isscalar(data) else data)
    if getattr(data, "ndim", 0) == 1 and getattr(data, "name", None) is None and old.shape[1] == 1:
        new = new.set_axis(old.columns, axis=1)
    if given is None and foreign.has_no_index(data) and (new.shape[1] > 1 or old.shape[1] > 1):
        new = new.set_axis(calendars.following(old.index, len(new)))
    elif given is None:
        if new.shape[1] != old.shape[1]:
            raise ValueError(f"data has shape {new.shape}: expected (T, {old.shape[1]}).")
        new = new.set_axis(old.columns, axis=1).set_axis(calendars.following(old.index, len(new)))
    if unknown := [label for label in new.columns if label not in old.columns]:
        raise ValueError(f"data has the columns {unknown}, which the model was not fitted to.")
    new = new.set_axis(like(new.index, old.index))
    ordered = calendars.is_ordered(old.index) and new.index.dtype.kind == old.index.dtype.kind
    if given is not None:
        check_not_renumbered(old, new)
    if (
        ordered
        and calendars.is_ordered(new.index)
        and new.index.min() < old.index[0] <= new.index.max()
    ):
        warn(f"The rows before {shown(old.index[0])}, where the fitted data start, are left out.")
        new = new[new.index >= old.index[0]]
    added = new.index[~new.index.isin(old.index)]
    if len(added) and not (
        ordered and calendars.is_ordered(new.index) and added.min() > old.index[-1]
    ):
        raise ValueError(
            f"The row {shown(added[0])} is neither among the data's nor after "
            f"{shown(old.index[-1])}."
        )
    whole = new.combine_first(old)[old.columns].rename_axis(old.index.name)
    return as_frame(whole, rhythm), new.index
