"""Reads FRED-MD and FRED-QD files, as published or as a spreadsheet has saved them again."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.labelled import frames
from jaxssm.labelled.spelling import NotADate, from_serials, read_dates

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", ".", "-"}
_Row = tuple[int, list[str]]  # a line's number and its cells


def _text(path: Path) -> str:
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive. Save or unpack it as CSV.")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in raw[:2]:
        encodings = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            return unicodedata.normalize("NFKC", raw.decode(encoding)).replace("\x1a", "")
        except UnicodeDecodeError:
            continue
    raise ValueError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252.")


def _label(row: _Row) -> str:
    return row[1][0].lower().rstrip(": ")


def _rows(path: Path) -> tuple[list[_Row], int]:
    """The rows that are not blank, and which of them has the codes."""
    text = _text(path)
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        try:
            rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:
            continue
        rows = [row for row in rows if any(row[1])]
        margin = min(
            (next(i for i, cell in enumerate(cells) if cell) for _, cells in rows), default=0
        )
        rows = [(line, cells[margin:]) for line, cells in rows]
        for i, row in enumerate(rows):
            if i and _label(row) == "transform" and len(row[1]) > 1:
                return rows, i
    raise ValueError(
        f'{path} is not a FRED-MD or FRED-QD file: no row below the names starts with "transform".'
    )


def _dates(rows: list[_Row], where: str) -> pd.PeriodIndex:
    """The rows must be consecutive months or quarters."""
    text = [cells[0] for _, cells in rows]
    if all(re.fullmatch(r"\d{5}(\.0*)?", cell) for cell in text):  # a spreadsheet's day numbers
        text = list(from_serials(np.array(text, float)).astype(str))
    try:
        if (index := read_dates(text)) is None:
            raise NotADate(0, text[0], "")
    except NotADate as error:
        wrong = error.row
    else:
        index = (
            index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)
        )
        steps = np.diff(12 * index.year + index.month)
        usual = 3 if np.sum(np.abs(steps) == 3) > np.sum(np.abs(steps) == 1) else 1
        odd = steps != (-usual if np.sum(steps < 0) > np.sum(steps > 0) else usual)
        if not odd.any():
            return index.to_period("Q" if usual == 3 else "M").rename("date")
        wrong = 1 + int(np.argmax(odd))
    line, cells = rows[wrong]
    raise ValueError(
        f"{where}, line {line}: {cells[0]!r} is not the month or quarter after the last. Each "
        "period needs one row, in order."
    )


def _number_form(mark: str, group: str) -> re.Pattern:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?")


def _numbers(rows: list[_Row], names: list[str], where: str) -> np.ndarray:
    """A comma is the decimal mark if some number can be read only that way."""
    forms = {".": _number_form(".", ","), ",": _number_form(",", ".")}
    cells = [[cell.lower().replace("−", "-") for cell in row[1:]] for _, row in rows]
    distinct = {cell for row in cells for cell in row} - _MISSING
    unread = {
        mark: {cell for cell in distinct if not form.fullmatch(cell)}
        for mark, form in forms.items()
    }
    mark = "," if len(unread[","]) < len(unread["."]) else "."
    unclear = {cell for cell in distinct if "," in cell} if unread[","] == unread["."] else set()
    values = np.full((len(rows), len(names)), np.nan)
    for i, row in enumerate(cells):
        for j, cell in enumerate(row):
            if cell in unread[mark] or cell in unclear:
                problem = (
                    "could have a decimal comma or not" if cell in unclear else "is not a number"
                )
                raise ValueError(
                    f"{where}, line {rows[i][0]}: {rows[i][1][j + 1]!r} under {names[j]} {problem}."
                )
            if cell not in _MISSING:
                values[i, j] = float(re.sub(rf"[^-+\de{mark}]", "", cell).replace(",", "."))
    return values


def read_fred(path: str | os.PathLike, *, transform: bool = True) -> pd.DataFrame:
    """Reads a FRED-MD or FRED-QD file.

    A file that a spreadsheet has saved again gives the same frame, or an error that names the line.

    Args:
        path: of the CSV file.
        transform: whether to apply the file's codes, as `apply_codes` does. The first rows, which
            differencing uses up, stay as NaN. The codes are in `frame.attrs["codes"]`.

    Returns:
        A frame with a `PeriodIndex` and a column for each series.
    """
    path = Path(path).expanduser()
    rows, at = _rows(path)
    header = rows[at - 1 - (at > 1 and _label(rows[at - 1]) == "factors")]
    names = header[1][1:]
    while names and not names[-1]:
        names.pop()
    if "" in names or len(set(names)) < len(names) or not names:
        raise ValueError(f"{path}, line {header[0]}: each series needs a name of its own.")
    body = [row for row in rows[at:] if _label(row) != "factors"]
    width = len(names) + 1
    for line, cells in body:
        if any(cells[width:]) or (len(cells) < width and (line == body[-1][0] or len(cells) < 2)):
            raise ValueError(
                f"{path}, line {line}: it has {len(cells)} cells, and the names have {width}."
            )
    if len(body) < 2:
        raise ValueError(f"{path} has no rows of data.")
    index = _dates(body[1:], str(path))
    values = _numbers([(line, cells[:width]) for line, cells in body], names, str(path))
    codes = dict(zip(names, values[0], strict=True))
    if bad := [name for name, code in codes.items() if code not in range(1, 8)]:
        raise ValueError(f"{path}, line {body[0][0]}: the code of {bad[0]} is not one of 1 to 7.")
    frame = pd.DataFrame(values[1:], index, names).sort_index()
    frame = apply_codes(frame, codes) if transform else frame
    frame.attrs["codes"] = {name: int(code) for name, code in codes.items()}
    return frame


def apply_codes(data: Any, codes: Mapping[Any, Any] | pd.Series) -> pd.DataFrame:
    """Transforms each column by its code, as for FRED-MD.

    Args:
        data: a frame of levels, with a row for each period.
        codes: by column. 1 leaves it, 2 and 3 difference it once and twice, 4 to 6 do the same to
            its logarithm, and 7 differences its growth rate.

    Returns:
        A frame like the data. The first rows, which differencing uses up, are NaN.

    Example:
        >>> from jaxssm.datasets import apply_codes, us_macro
        >>> print(apply_codes(us_macro()[["unemp"]], {"unemp": 2})["unemp"].iloc[-1].round(1))
        0.4
    """
    frame, columns = frames.as_frame(data), {}
    for name, column in frame.items():
        code = codes.get(name)
        if code is None or code not in range(1, 8):
            raise ValueError(f"Column {name!r} needs a code from 1 to 7, not {code!r}.")
        bad = (column <= 0) if code in (4, 5, 6) else (column == 0) & (code == 7)
        if bad.any():
            raise ValueError(
                f"Column {name!r} is {column[bad].iloc[0]} at {bad.idxmax()}, which code "
                f"{code:g} cannot take."
            )
        column = column / column.shift() if code == 7 else np.log(column) if code > 3 else column
        for _ in range(1 if code == 7 else (int(code) - 1) % 3):
            column = column.diff()
        columns[name] = column
    return pd.DataFrame(columns)


def standardize(data: Any, *, limit: float | None = 6.0) -> pd.DataFrame:
    """Pulls outliers in, and then gives each series mean zero and variance one.

    Args:
        data: a frame, with a column for each series. Gaps stay.
        limit: in standard deviations from the mean; None leaves outliers as they are.

    Returns:
        A frame like the data.
    """
    frame = frames.as_frame(data)
    frames.check_variation(frame, 2, "standardize")
    if limit is not None:
        if not limit > 0:
            raise ValueError(f"limit must be positive or None, not {limit!r}.")
        frame = ((frame - frame.mean()) / frame.std()).clip(-limit, limit)
    return (frame - frame.mean()) / frame.std()
