"""Makes a time index of users' labels, and finds the columns of a table that hold it."""

import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled.calendars import is_dated
from jaxssm.labelled.foreign import without_arrow
from jaxssm.labelled.parse_dates import (
    NotADate,
    build_datetime_index,
    from_spreadsheet_days,
    read_dates,
)

# These match the names of columns, after `_normalize_name`.
_YEAR_NAME = re.compile(r"(fiscal |calendar )?(years?|yr|fy)|jahr|ann[eé]e|a[nñ]o|anno|jaar")
_DATE_NAME = re.compile(r"(.* |sas)?date|datetime|datum")
_TIME_NAME = re.compile(
    _DATE_NAME.pattern + r"|time(stamp)?|period|month|quarter|day|ds|yyyymm(dd)?"
)
_SAVED_INDEX_NAME = re.compile(r"unnamed: 0|rownames|index|")
# The names of a column that divides the year, and the mark that joins it to the year in a date.
_SUBDIVISION_MARKS = {"quarter": "Q", "qtr": "Q", "month": "-", "mon": "-"}


class _TimeColumns(NamedTuple):
    """The columns of a frame that hold its times, and the index that they make."""

    labels: list[Hashable]
    times: pd.Index


def _normalize_name(label: Hashable) -> str:
    return str(label).strip(" \ufeff").lower().replace("_", " ")


def _is_named_as_time(label: Hashable) -> bool:
    name = _normalize_name(label)
    return bool(_YEAR_NAME.fullmatch(name) or _TIME_NAME.fullmatch(name))


def is_saved_index(label: Hashable) -> bool:
    """Returns whether a column is named like an index that was written to a file."""
    return bool(_SAVED_INDEX_NAME.fullmatch(_normalize_name(label)))


def _suggest_remedy(error: NotADate, num_rows: int) -> str:
    if re.match("transform|factors", error.label.strip().lower()):
        return "Read a FRED-MD or FRED-QD file with jaxssm.datasets.read_fred."
    if _is_named_as_time(error.label):
        return "It looks like the header: skip the lines above it with read_csv(..., skiprows=...)."
    if error.row in (0, num_rows - 1) and "not a date" in error.reason:
        other_rows = "1:" if error.row == 0 else ":-1"
        return f"Drop that row, as data.iloc[{other_rows}] does."
    return "Correct or drop it, or convert the labels with pandas.to_datetime(..., format=...)."


def _parse_text(labels: list[str]) -> pd.Index | None:
    """Parses dates as `read_dates` does, and adds advice to its error."""
    try:
        return read_dates(labels)
    except NotADate as error:
        raise ValueError(f"{error} {_suggest_remedy(error, len(labels))}") from None


def _parse_objects(index: pd.Index) -> pd.Index:
    """Returns text or Python objects as dates or whole numbers, or as they are if neither."""
    if all(isinstance(label, pd.Period) for label in index):
        frequencies = [label.freqstr for label in index]
        if len(set(frequencies)) > 1:
            row = next(i for i, frequency in enumerate(frequencies) if frequency != frequencies[0])
            raise ValueError(
                f"The rows mix periods of two lengths, such as {index[0]} and {index[row]}. Give "
                "each frequency a frame of its own, or convert them to one with asfreq."
            )
        return pd.PeriodIndex(index)
    if index.inferred_type == "datetime" and len({label.tzinfo for label in index}) == 1:
        if index[0].tzinfo:
            return pd.DatetimeIndex(index)
        return build_datetime_index(np.array(index, "M8[us]"))
    text = [str(label) for label in index]
    dates = _parse_text(text)
    if dates is not None:
        return dates
    if all(re.fullmatch(r"\s*-?\d{1,18}\s*", label) for label in text):
        return pd.Index([int(label) for label in text])
    return index


def _parse_packed_dates(numbers: np.ndarray) -> pd.Index | None:
    """Returns the dates that numbers such as 199001 and 19900131 spell, or None.

    Evenly spaced numbers merely count, and are no dates.
    """
    if len(numbers) < 2 or not 100001 <= numbers.min() <= numbers.max() <= 29991231:
        return None
    gaps = np.diff(np.unique(numbers))
    if len(np.unique(gaps)) < 2:
        return None
    try:
        return read_dates([str(number) for number in numbers])
    except NotADate:
        return None


def as_index(labels: Iterable[object]) -> pd.Index:
    """Returns dates for labels that spell them, and any other labels as they are."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if isinstance(index, pd.MultiIndex):
        raise ValueError(
            f"The rows have a MultiIndex, of {list(index.names)}, but a period needs one row and "
            "one label. If a level names series, move it to the columns with data.unstack(level). "
            "If the levels are a year and a month or a quarter, call data.reset_index(). If "
            "read_csv made them of a title above the header, give it skiprows=."
        )
    index = without_arrow(index)
    if isinstance(index, pd.RangeIndex) or not len(index):
        return index
    if index.hasnans:
        row = np.flatnonzero(index.isna())[0]
        raise ValueError(f"Row {row} has values but no date. Give it one, or drop it.")
    if isinstance(index, pd.CategoricalIndex):
        return as_index(index.astype(index.categories.dtype))
    if is_dated(index) or index.dtype.kind in "fmb":
        return index
    if index.dtype.kind in "iu":
        parsed = _parse_packed_dates(index.to_numpy(int))
    else:
        parsed = _parse_objects(index)
    return index if parsed is None or parsed is index else parsed.rename(index.name)


def _as_integers(column: pd.Series) -> np.ndarray | None:
    """Returns a column's numbers as integers, or None unless all are whole."""
    values = column.to_numpy(float, na_value=np.nan)
    return values.astype(int) if (values == np.round(values)).all() else None


def _is_evenly_spaced(values: np.ndarray) -> bool:
    gaps = np.diff(values)
    return len(gaps) > 1 and gaps[0] != 0 and bool(np.allclose(gaps, gaps[0], rtol=0.02, atol=0))


def _parse_numeric_column(label: Hashable, column: pd.Series, is_first: bool) -> pd.Index | None:
    """Returns a column of numbers as times if its name or its values leave no doubt, or None."""
    name = _normalize_name(label)
    is_named = _is_named_as_time(label)
    integers = _as_integers(column)
    values = column.to_numpy(float, na_value=np.nan)
    if _DATE_NAME.fullmatch(name) and values.min() >= 10_000 and values.max() < 80_000:
        return from_spreadsheet_days(values)
    if integers is None:
        return pd.Index(values) if is_named and _is_evenly_spaced(values) else None

    may_be_years = integers.min() >= 1000 and integers.max() < 3000
    steps = np.unique(np.diff(integers))
    is_monotonic = len(integers) > 2 and (steps.min() > 0 or steps.max() < 0)
    is_consecutive = is_monotonic and len(steps) == 1 and abs(steps[0]) == 1
    seems_to_be_time = (is_named and is_monotonic) or (is_first and is_consecutive)
    if _YEAR_NAME.fullmatch(name) or (may_be_years and seems_to_be_time):
        return pd.PeriodIndex.from_ordinals(integers - 1970, freq="Y")
    if is_named:
        packed_dates = _parse_packed_dates(integers)
        if packed_dates is not None:
            return packed_dates
        if _is_evenly_spaced(integers):
            return pd.Index(integers)
    if _DATE_NAME.fullmatch(name):
        raise ValueError(
            f"Column {label!r} holds numbers, such as {integers[0]}, that are not understood as "
            "dates. Convert it with pandas.to_datetime, or drop it."
        )
    return None


def parse_numeric_times(labels: pd.Index) -> pd.Index:
    """Returns increasing numbers that are known to be the times as dates, if they spell any."""
    try:
        times = _parse_numeric_column(labels.name, labels.to_series(), is_first=False)
    except ValueError:  # They only count the periods.
        times = None
    if times is None:
        integers = _as_integers(labels.to_series())
        if integers is None:
            return labels
        times = as_index(integers)
    return times.rename(labels.name)


def _parse_column(label: Hashable, column: pd.Series, is_first: bool) -> pd.Index | None:
    """Returns the times that a column holds, or None if it holds something else."""
    if column.dtype.kind in "iuf":
        return None if column.isna().any() else _parse_numeric_column(label, column, is_first)
    filled = column.dropna()
    if column.dtype.kind in "bc" or not len(filled):
        return None
    is_text = column.dtype.kind == "O" and not isinstance(column.dtype, pd.PeriodDtype)
    if is_text and not _is_named_as_time(label):
        # Text that is mostly numbers is a series, unless it comes first and is evenly spaced.
        numbers = pd.to_numeric(filled.astype(str), errors="coerce")
        is_mostly_numbers = numbers.notna().mean() > 0.5
        if is_mostly_numbers and not (is_first and _is_evenly_spaced(numbers.dropna().to_numpy())):
            return None
    times = as_index(filled)
    if not is_dated(times):
        return None
    # If a date is missing, `as_index` raises an error that names its row.
    return times if len(filled) == len(column) else as_index(column)


def _find_split_dates(frame: pd.DataFrame) -> _TimeColumns | None:
    """Finds a column of years beside one of quarters, or of months and perhaps days."""
    labels_by_name = {_normalize_name(label): label for label in frame}
    year_labels = [label for name, label in labels_by_name.items() if _YEAR_NAME.fullmatch(name)]
    subdivisions = [name for name in _SUBDIVISION_MARKS if name in labels_by_name]
    if not year_labels or not subdivisions:
        return None

    def read_as_text(label: Hashable) -> pd.Series:
        return frame[label].astype(str).str.removesuffix(".0").str.strip()

    finest = subdivisions[-1]
    date_columns = [year_labels[0], labels_by_name[finest]]
    years, parts_of_year = map(read_as_text, date_columns)
    text = years.str.zfill(4) + _SUBDIVISION_MARKS[finest]
    text = text + parts_of_year.str.lstrip("Qq").str.zfill(2)
    if "day" in labels_by_name:
        date_columns.append(labels_by_name["day"])
        text = text + "-" + read_as_text(labels_by_name["day"])
    dates = _parse_text(list(text))
    if dates is None:
        return None
    date_columns += [labels_by_name[name] for name in subdivisions]
    return _TimeColumns(date_columns, dates.rename("date"))


def _find_single_time_column(frame: pd.DataFrame, is_numeric: bool) -> _TimeColumns | None:
    """Finds the first column of times among the numeric columns, or among the others."""
    is_float = (frame.dtypes == np.float64).to_numpy()
    for i, label in enumerate(frame.columns):
        if is_float[i] and i > 0 and not isinstance(label, str):
            continue  # Neither its name nor its position could make it the time.
        column = frame.iloc[:, i]
        if (column.dtype.kind in "iuf") == is_numeric and frame.shape[1] > 1:
            times = _parse_column(label, column, is_first=i == 0)
            if times is not None:
                return _TimeColumns([label], times.rename(label))
    return None


def _find_time_columns(frame: pd.DataFrame) -> _TimeColumns | None:
    return (
        _find_single_time_column(frame, is_numeric=False)
        or _find_split_dates(frame)
        or _find_single_time_column(frame, is_numeric=True)
    )


def with_time_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Returns the frame indexed by its labels or, if those only count, by its column of dates."""
    if frame.index.dtype.kind in "iu" and frame.shape[1] > 1:
        first_column = frame.iloc[:, 0]
        counts_rows = (
            first_column.dtype.kind in "iu"
            and first_column.iloc[0] in (0, 1)
            and (first_column.diff()[1:] == 1).all()
        )
        if counts_rows and is_saved_index(frame.columns[0]):
            frame = frame.iloc[:, 1:]
        time_columns = _find_time_columns(frame)
        if time_columns is not None:
            return frame.drop(columns=time_columns.labels).set_axis(time_columns.times)
    index = as_index(frame.index)
    return frame if index is frame.index else frame.set_axis(index)


def extract_time_index(columns: pd.DataFrame) -> pd.DataFrame:
    """Does as `with_time_index` does, for a frame whose every column may hold times.

    It adds a column of values named "", because the only column of a frame is never its time.
    """
    return with_time_index(columns.assign(**{"": 0.5}))


def with_dates_as_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Moves a column of dates to the index of a frame whose numeric columns are all values."""
    candidates = [label for label, dtype in frame.dtypes.items() if dtype.kind in "OM"]
    if not candidates or not frame.size:
        return frame
    dated = extract_time_index(frame[candidates])
    date_columns = [label for label in candidates if label not in dated]
    return frame.drop(columns=date_columns).set_axis(dated.index) if date_columns else frame
