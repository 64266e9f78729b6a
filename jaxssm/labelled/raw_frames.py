"""Makes a frame of whatever a user passes, and catches the usual faults of a file that was read."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxssm.labelled import foreign
from jaxssm.labelled.calendars import format_label
from jaxssm.spec.arrays import as_floats

# A header that holds one of these was probably not split at its file's separator.
SEPARATORS = ";\t|"


def to_raw_frame(data: object) -> pd.DataFrame:
    """Returns the data as a frame, unchecked. The columns of an array are named y0, y1, …"""
    table = foreign.to_pandas(data)
    if foreign.is_xarray(table) and table.ndim <= 2:  # It has no names for its columns.
        table = table.to_pandas()
    if isinstance(table, pd.Series):
        return table.to_frame("y" if table.name is None else table.name)
    if isinstance(table, pd.DataFrame | dict):
        return pd.DataFrame(table)
    array = np.asarray(as_floats("data", table))
    if array.ndim not in (1, 2):
        raise ValueError(f"data has shape {array.shape}: expected (T,) or (T, n).")
    array = array[:, None] if array.ndim == 1 else array
    return pd.DataFrame(array, columns=[f"y{i}" for i in range(array.shape[1])])


def drop_blank_margins(frame: pd.DataFrame) -> pd.DataFrame:
    """Drops the rows and columns that spreadsheets leave, with no values and no label."""
    unnamed = [
        label for label in frame.columns if isinstance(label, str) and label.startswith("Unnamed: ")
    ]
    blank_columns = [label for label in unnamed if frame[label].isna().all()]
    if blank_columns:
        frame = frame.drop(columns=blank_columns)
    if isinstance(frame.index, pd.MultiIndex) or not frame.index.hasnans:
        return frame
    frame = frame[frame.index.notna() | frame.notna().any(axis=1)]
    # A blank label makes floats of whole numbers, which is undone here.
    has_whole_labels = frame.index.dtype.kind == "f" and (frame.index % 1 == 0).all()
    return frame.set_axis(frame.index.astype(int)) if has_whole_labels else frame


def parse_numbers(label: Hashable, column: pd.Series) -> pd.Series:
    """Returns a column of text or objects as numbers, or raises at the first that is none."""
    text = column.astype(str).str.strip().str.replace("−", "-")
    numbers = pd.to_numeric(text, errors="coerce")
    is_filled = column.notna().to_numpy() & (text != "").to_numpy()
    unreadable = column[numbers.isna().to_numpy() & is_filled]
    if not len(unreadable):
        return numbers
    if column.dropna().map(type).isin([bool, np.bool_]).all():
        return column.astype(float)
    cell = unreadable.iloc[0]
    raise TypeError(
        f"Column {label!r} must hold numbers, but at {format_label(unreadable.index[0])} it has "
        f"{cell!r}. {_suggest_remedy_for_text(label, cell)}"
    )


def _suggest_remedy_for_text(label: Hashable, cell: object) -> str:
    separators = [mark for mark in SEPARATORS if mark in str(label)]
    if separators:
        return f"The file seems to need read_csv(..., sep={separators[0]!r})."
    has_mark_between_digits = re.search(r"\d[.,' \xa0\u202f]+\d", str(cell))
    has_letters = re.search(r"[^\W\d_]", str(cell))
    if has_mark_between_digits and not has_letters:
        return "Drop the column, or give read_csv the decimal= and thousands= of the file."
    return (
        f"Drop the column or, if that marks a missing value, use read_csv(..., "
        f"na_values={cell!r}). If the file has lines above its header, use skiprows=."
    )


def check_unique_columns(frame: pd.DataFrame) -> None:
    """Raises if two columns have one name."""
    if frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"Two columns are named {name!r}. Rename or drop one of them.")


def check_separator(frame: pd.DataFrame) -> None:
    """Raises if a file was split at its decimal commas.

    Such a frame has the dates and the whole parts of the numbers together in its index.
    """
    header = str(frame.columns[-1])
    first_label = str(frame.index[0])
    separators = [mark for mark in SEPARATORS if mark in header and mark in first_label]
    if separators:
        raise ValueError(
            f"The data have the column {header!r} and the row {first_label!r}. The file seems to "
            f"need read_csv(..., sep={separators[0]!r}, decimal=',')."
        )


def check_unique_rows(frame: pd.DataFrame) -> None:
    """Raises if two rows have one label, and says how to pivot series that seem to be stacked."""
    if not frame.index.has_duplicates:
        return

    def separates_rows(label: Hashable) -> bool:
        return not frame[[label]].set_index(label, append=True).index.has_duplicates

    discrete_columns = [label for label, column in frame.items() if column.dtype.kind in "Oiu"]
    id_columns = [label for label in discrete_columns if separates_rows(label)]
    remedy = "Keep one of them, or combine them with data.groupby(level=0).mean()."
    if frame.index.duplicated().mean() > 0.3 and id_columns and frame.shape[1] > 1:
        id_column = id_columns[0]
        value_column = next(label for label in frame.columns[::-1] if label != id_column)
        index_argument = "" if frame.index.name is None else f"index={frame.index.name!r}, "
        remedy = (
            "The series seem to be stacked. With the dates in a column, put them side by side by "
            f"data.pivot({index_argument}columns={id_column!r}, values={value_column!r})."
        )
    repeated_label = format_label(frame.index[frame.index.duplicated()][0])
    raise ValueError(f"data has two rows for {repeated_label}. {remedy}")
