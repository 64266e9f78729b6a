"""Parses a FRED file, whose encoding, dates and numbers a spreadsheet may have changed."""

import codecs
import csv
import io
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled.parse_dates import NotADate, from_spreadsheet_days, read_dates

_MISSING_MARKERS = {"", "na", "n/a", "#n/a", "nan", "null", ".", "-"}
# How a zip file (as .xlsx is), an .xls workbook and a gzip file begin.
_BINARY_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")


class CsvRow(NamedTuple):
    """One row of the file."""

    line: int  # its number, for messages
    cells: list[str]

    @property
    def label(self) -> str:
        """The first cell in lower case, without a final colon."""
        return self.cells[0].lower().rstrip(": ")


def _decode_file(path: Path) -> str:
    """Returns the file's text, in the encoding that its first bytes suggest."""
    contents = path.read_bytes()
    if contents.startswith(_BINARY_SIGNATURES):
        raise ValueError(f"{path} is a workbook or an archive. Save or unpack it as CSV.")
    if contents.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif contents.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in contents[:2]:
        encodings = ["utf-16-be" if contents[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            text = contents.decode(encoding)
        except UnicodeDecodeError:
            continue
        return unicodedata.normalize("NFKC", text).replace("\x1a", "")  # DOS's end-of-file mark
    raise ValueError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8 CSV.")


def _first_filled_column(row: CsvRow) -> int:
    return next(column for column, cell in enumerate(row.cells) if cell)


def read_rows(path: Path) -> tuple[list[CsvRow], int]:
    """Returns the rows that are not blank, and the position among them of the row of codes.

    The delimiter is the first with which such a row appears. Blank columns at the left are dropped.
    """
    text = _decode_file(path)
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        try:
            rows = [CsvRow(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:
            continue
        rows = [row for row in rows if any(row.cells)]
        margin = min(map(_first_filled_column, rows), default=0)
        rows = [CsvRow(row.line, row.cells[margin:]) for row in rows]
        for position, row in enumerate(rows):
            if position > 0 and row.label == "transform" and len(row.cells) > 1:
                return rows, position
    raise ValueError(
        f'{path} is not a FRED-MD or FRED-QD file: no row below the names starts with "transform".'
    )


def _make_date_error(row: CsvRow, path: Path) -> ValueError:
    return ValueError(
        f"{path}, line {row.line}: {row.cells[0]!r} is not the month or quarter after the last. "
        "Each period needs one row, in order."
    )


def parse_periods(rows: list[CsvRow], path: Path) -> pd.PeriodIndex:
    """Returns the rows' periods. They must be consecutive months or quarters, in either order."""
    texts = [row.cells[0] for row in rows]
    if all(re.fullmatch(r"\d{5}(\.0*)?", text) for text in texts):  # a spreadsheet's day numbers
        texts = list(from_spreadsheet_days(np.array(texts, float)).astype(str))
    try:
        dates = read_dates(texts)
    except NotADate as error:
        raise _make_date_error(rows[error.row], path) from None
    if dates is None:
        raise _make_date_error(rows[0], path)
    dates = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates.tz_localize(None)
    month_steps = np.diff(12 * dates.year + dates.month)
    is_quarterly = np.sum(np.abs(month_steps) == 3) > np.sum(np.abs(month_steps) == 1)
    is_descending = np.sum(month_steps < 0) > np.sum(month_steps > 0)
    months_per_row = 3 if is_quarterly else 1
    is_irregular = month_steps != (-months_per_row if is_descending else months_per_row)
    if is_irregular.any():
        raise _make_date_error(rows[1 + int(np.argmax(is_irregular))], path)
    return dates.to_period("Q" if is_quarterly else "M").rename("date")


def _find_unreadable(cells: set[str], decimal_mark: str, thousands_mark: str) -> set[str]:
    """Returns the cells that are not numbers written with these marks."""
    whole_part = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands_mark} '’]\d{{3}})+)"
    mantissa = rf"(?:{whole_part}(?:[{decimal_mark}]\d*)?|[{decimal_mark}]\d+)"
    number_pattern = re.compile(rf"[-+]?{mantissa}(?:e[-+]?\d+)?")
    return {cell for cell in cells if not number_pattern.fullmatch(cell)}


def parse_numbers(rows: list[CsvRow], names: list[str], path: Path) -> np.ndarray:
    """Returns the numbers after each row's first cell, (rows, series), with NaN for a gap.

    The decimal mark is a comma if more of the cells can be read that way than with a point.
    """
    table = [[cell.lower().replace("−", "-") for cell in row.cells[1:]] for row in rows]
    distinct_cells = {cell for cells in table for cell in cells} - _MISSING_MARKERS
    unreadable_with_point = _find_unreadable(distinct_cells, ".", ",")
    unreadable_with_comma = _find_unreadable(distinct_cells, ",", ".")
    if len(unreadable_with_comma) < len(unreadable_with_point):
        decimal_mark, unreadable = ",", unreadable_with_comma
    else:
        decimal_mark, unreadable = ".", unreadable_with_point
    ambiguous = set()
    if unreadable_with_comma == unreadable_with_point:
        ambiguous = {cell for cell in distinct_cells if "," in cell}
    numbers = np.full((len(rows), len(names)), np.nan)
    for i, cells in enumerate(table):
        for j, cell in enumerate(cells):
            if cell in unreadable or cell in ambiguous:
                row = rows[i]
                problem = (
                    "could have a decimal comma or not" if cell in ambiguous else "is not a number"
                )
                raise ValueError(
                    f"{path}, line {row.line}: {row.cells[j + 1]!r} under {names[j]} {problem}."
                )
            if cell not in _MISSING_MARKERS:
                ungrouped = re.sub(rf"[^-+\de{decimal_mark}]", "", cell)
                numbers[i, j] = float(ungrouped.replace(",", "."))
    return numbers
