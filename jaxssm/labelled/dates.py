"""Makes a time index of users' labels, and finds the columns of a table that hold it."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.labelled.calendars import is_dated
from jaxssm.labelled.foreign import without_arrow
from jaxssm.labelled.spelling import NotADate, from_moments, from_serials, read_dates

_YEAR = re.compile(r"(fiscal |calendar )?(years?|yr|fy)|jahr|ann[eé]e|a[nñ]o|anno|jaar")
_DATE = re.compile(r"(.* |sas)?date|datetime|datum")
_TIME = re.compile(_DATE.pattern + r"|time(stamp)?|period|month|quarter|day|ds|yyyymm(dd)?")
_COUNTER = re.compile(r"unnamed: 0|rownames|index|")
_SUBDIVISIONS = {"quarter": "Q", "qtr": "Q", "month": "-", "mon": "-"}


def _name(label: Any) -> str:
    return str(label).strip(" \ufeff").lower().replace("_", " ")


def _remedy(error: NotADate, count: int) -> str:
    if re.match("transform|factors", error.label.strip().lower()):
        return "Read a FRED-MD or FRED-QD file with jaxssm.datasets.read_fred."
    if _TIME.fullmatch(_name(error.label)) or _YEAR.fullmatch(_name(error.label)):
        return "It looks like the header: skip the lines above it with read_csv(..., skiprows=...)."
    if error.row in (0, count - 1) and "not a date" in error.reason:
        return f"Drop that row, as data.iloc[{'1:' if error.row == 0 else ':-1'}] does."
    return "Correct or drop it, or convert the labels with pandas.to_datetime(..., format=...)."


def _of_text(labels: list[str]) -> pd.Index | None:
    try:
        return read_dates(labels)
    except NotADate as error:
        raise ValueError(f"{error} {_remedy(error, len(labels))}") from None


def _of_objects(index: pd.Index) -> pd.Index:
    if all(isinstance(label, pd.Period) for label in index):
        kinds = [label.freqstr for label in index]
        if len(set(kinds)) > 1:
            row = next(i for i, kind in enumerate(kinds) if kind != kinds[0])
            raise ValueError(
                f"The rows mix periods of two lengths, such as {index[0]} and {index[row]}. Give "
                "each frequency a frame of its own, or convert them to one with asfreq."
            )
        return pd.PeriodIndex(index)
    if index.inferred_type == "datetime" and len({label.tzinfo for label in index}) == 1:
        return (
            pd.DatetimeIndex(index) if index[0].tzinfo else from_moments(np.array(index, "M8[us]"))
        )
    text = [str(label) for label in index]
    if (found := _of_text(text)) is not None:
        return found
    if all(re.fullmatch(r"\s*-?\d{1,18}\s*", label) for label in text):
        return pd.Index([int(label) for label in text])
    return index


def _packed_dates(values: np.ndarray) -> pd.Index | None:
    """Whole numbers such as 199001 and 19900131, unless they merely count."""
    if len(values) < 2 or not 100001 <= values.min() <= values.max() <= 29991231:
        return None
    gaps = np.diff(np.unique(values))
    if len(np.unique(gaps)) < 2:
        return None
    try:
        return read_dates([str(value) for value in values])
    except NotADate:
        return None


def as_index(labels: Any) -> pd.Index:
    """Dates for labels that spell them, and any other labels as they are."""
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
        raise ValueError(
            f"Row {np.flatnonzero(index.isna())[0]} has values but no date. Give it one, or drop "
            f"it."
        )
    if isinstance(index, pd.CategoricalIndex):
        return as_index(index.astype(index.categories.dtype))
    if is_dated(index) or index.dtype.kind in "fmb":
        return index
    found = _packed_dates(index.to_numpy(int)) if index.dtype.kind in "iu" else _of_objects(index)
    return index if found is None or found is index else found.rename(index.name)


def _whole_numbers(column: pd.Series) -> np.ndarray | None:
    values = column.to_numpy(float, na_value=np.nan)
    return values.astype(int) if (values == np.round(values)).all() else None


def _is_even(values: np.ndarray) -> bool:
    gaps = np.diff(values)
    return len(gaps) > 1 and gaps[0] != 0 and bool(np.allclose(gaps, gaps[0], rtol=0.02, atol=0))


def _of_numbers(label: Any, column: pd.Series, first: bool) -> pd.Index | None:
    """A column of numbers is the time if its name or its values leave no doubt."""
    name, whole = _name(label), _whole_numbers(column)
    named = bool(_YEAR.fullmatch(name) or _TIME.fullmatch(name))
    values = column.to_numpy(float, na_value=np.nan)
    if _DATE.fullmatch(name) and values.min() >= 10_000 and values.max() < 80_000:
        return from_serials(values)
    if whole is None:
        return pd.Index(values) if named and _is_even(values) else None
    like_years = whole.min() >= 1000 and whole.max() < 3000
    steps = np.unique(np.diff(whole))
    rising = len(whole) > 2 and (steps.min() > 0 or steps.max() < 0)
    counting = rising and len(steps) == 1 and abs(steps[0]) == 1
    if _YEAR.fullmatch(name) or (like_years and ((named and rising) or (first and counting))):
        return pd.PeriodIndex.from_ordinals(whole - 1970, freq="Y")
    if named and (found := _packed_dates(whole)) is not None:
        return found
    if named and _is_even(whole):
        return pd.Index(whole)
    if _DATE.fullmatch(name):
        raise ValueError(
            f"Column {label!r} holds numbers, such as {whole[0]}, that are not understood as "
            f"dates. "
            "Convert it with pandas.to_datetime, or drop it."
        )
    return None


def of_numbers(labels: pd.Index) -> pd.Index:
    """Increasing numbers that are known to be the times: as dates, if they spell any."""
    try:
        dated = _of_numbers(labels.name, labels.to_series(), first=False)
    except ValueError:  # They only count the periods.
        dated = None
    if dated is None and (whole := _whole_numbers(labels.to_series())) is not None:
        dated = as_index(whole)
    return labels if dated is None else dated.rename(labels.name)


def is_counter(label: Any) -> bool:
    """Whether a column is named like an index that was saved."""
    return bool(_COUNTER.fullmatch(_name(label)))


def _of_column(label: Any, column: pd.Series, first: bool) -> pd.Index | None:
    if column.dtype.kind in "iuf":
        return None if column.isna().any() else _of_numbers(label, column, first)
    known = column.dropna()
    if column.dtype.kind in "bc" or not len(known):
        return None
    named = _YEAR.fullmatch(_name(label)) or _TIME.fullmatch(_name(label))
    if column.dtype.kind == "O" and not named and not isinstance(column.dtype, pd.PeriodDtype):
        numbers = pd.to_numeric(known.astype(str), errors="coerce")
        if numbers.notna().mean() > 0.5 and not (first and _is_even(numbers.dropna().to_numpy())):
            return None
    if not is_dated(found := as_index(known)):
        return None
    return found if len(known) == len(column) else as_index(column)


def _in_parts(frame: pd.DataFrame) -> tuple[list[Any], pd.Index] | None:
    """A column of years beside one of quarters, or of months and perhaps days."""
    names = {_name(label): label for label in frame}
    year = [label for name, label in names.items() if _YEAR.fullmatch(name)]
    part = [name for name in _SUBDIVISIONS if name in names]
    if not year or not part:
        return None
    used = [year[0], names[part[-1]], *([names["day"]] if "day" in names else [])]
    cells = [frame[label].astype(str).str.removesuffix(".0").str.strip() for label in used]
    mark = _SUBDIVISIONS[part[-1]]
    text = cells[0].str.zfill(4) + mark + cells[1].str.lstrip("Qq").str.zfill(2)
    found = _of_text(list(text + "-" + cells[2] if len(cells) > 2 else text))
    return (
        None if found is None else ([*used, *(names[name] for name in part)], found.rename("date"))
    )


def with_time_index(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame, indexed by its own labels or, if those only count, by its column of dates."""
    if frame.index.dtype.kind in "iu" and frame.shape[1] > 1:
        first = frame.iloc[:, 0]
        counts = (
            first.dtype.kind in "iu" and first.iloc[0] in (0, 1) and (first.diff()[1:] == 1).all()
        )
        if counts and is_counter(frame.columns[0]):  # an index that was saved
            frame = frame.iloc[:, 1:]
        found = _time_columns(frame)
        if found is not None:
            return frame.drop(columns=found[0]).set_axis(found[1])
    index = as_index(frame.index)
    return frame if index is frame.index else frame.set_axis(index)


def with_dates_as_index(frame: pd.DataFrame) -> pd.DataFrame:
    """For a frame whose numbers are all values: only a column of text or dates can be its time."""
    text = [label for label, dtype in frame.dtypes.items() if dtype.kind in "OM"]
    if not text or not frame.size:
        return frame
    dated = with_time_index(frame[text].assign(**{"": 0.5}))
    used = [label for label in text if label not in dated]
    return frame.drop(columns=used).set_axis(dated.index) if used else frame


def _time_columns(frame: pd.DataFrame) -> tuple[list[Any], pd.Index] | None:
    floats = (frame.dtypes == np.float64).to_numpy()
    for numeric in (False, True):
        if numeric and (parts := _in_parts(frame)):
            return parts
        for i, label in enumerate(frame.columns):
            if floats[i] and i and not isinstance(label, str):
                continue
            column = frame.iloc[:, i]
            if (
                (column.dtype.kind in "iuf") == numeric
                and frame.shape[1] > 1
                and (index := _of_column(label, column, i == 0)) is not None
            ):
                return [label], index.rename(label)
    return None
