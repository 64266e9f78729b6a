"""Reads FRED-MD and FRED-QD files, and transforms and standardises their series."""

import os
from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from jaxssm.aliases import DataInput
from jaxssm.datasets.fred_csv import CsvRow, parse_numbers, parse_periods, read_rows
from jaxssm.labelled import frames

# How many times each transformation code differences a series, after any logarithm or ratio.
_NUM_DIFFERENCES = {1: 0, 2: 1, 3: 2, 4: 0, 5: 1, 6: 2, 7: 1}
_CODES = range(1, 8)
_LOG_CODES = (4, 5, 6)
_GROWTH_CODE = 7


def _read_names(rows: list[CsvRow], codes_position: int, path: Path) -> list[str]:
    """Returns the series' names, from the row above the codes and any row of "factors"."""
    header = rows[codes_position - 1]
    if codes_position > 1 and header.label == "factors":
        header = rows[codes_position - 2]
    names = header.cells[1:]
    while names and not names[-1]:
        names.pop()
    if "" in names or len(set(names)) < len(names) or not names:
        raise ValueError(f"{path}, line {header.line}: each series needs a name of its own.")
    return names


def _check_widths(rows: list[CsvRow], width: int, path: Path) -> None:
    """Raises a ValueError for a row with values past the last name, or that seems cut short.

    A spreadsheet may drop a row's last cells if they are blank. But a short last row may be the end
    of a truncated file, and a row of one cell has no values at all.
    """
    for row in rows:
        is_too_long = any(row.cells[width:])
        is_short = len(row.cells) < width
        is_cut_short = is_short and (row.line == rows[-1].line or len(row.cells) < 2)
        if is_too_long or is_cut_short:
            raise ValueError(
                f"{path}, line {row.line}: it has {len(row.cells)} cells, and the names have "
                f"{width}."
            )


def read_fred(path: str | os.PathLike, *, transform: bool = True) -> pd.DataFrame:
    """Reads a FRED-MD or FRED-QD file.

    A file that a spreadsheet has saved again gives the same frame, or an error that names the line.

    Args:
        path: the CSV file.
        transform: whether to apply the file's codes, as `apply_codes` does. The first rows, which
            differencing uses up, stay as NaN. The codes are in `frame.attrs["codes"]`.

    Returns:
        A frame with a `PeriodIndex` and a column for each series.
    """
    path = Path(path).expanduser()
    rows, codes_position = read_rows(path)
    names = _read_names(rows, codes_position, path)
    body = [row for row in rows[codes_position:] if row.label != "factors"]
    width = len(names) + 1
    _check_widths(body, width, path)
    codes_row, *data_rows = body
    if not data_rows:
        raise ValueError(f"{path} has no rows of data.")
    periods = parse_periods(data_rows, path)
    numbers = parse_numbers([CsvRow(row.line, row.cells[:width]) for row in body], names, path)
    codes = dict(zip(names, numbers[0], strict=True))
    for name, code in codes.items():
        if code not in _CODES:
            raise ValueError(
                f"{path}, line {codes_row.line}: the code of {name} is not one of 1 to 7, but "
                f"{code:g}."
            )
    frame = pd.DataFrame(numbers[1:], periods, names).sort_index()
    if transform:
        frame = apply_codes(frame, codes)
    frame.attrs["codes"] = {name: int(code) for name, code in codes.items()}
    return frame


def apply_codes(data: DataInput, codes: Mapping[Hashable, float] | pd.Series) -> pd.DataFrame:
    """Transforms each column by its code, as for FRED-MD.

    Args:
        data: a frame of levels, with a row for each period.
        codes: a code for each column, by its name. 1 leaves it, 2 and 3 difference it once and
            twice, 4 to 6 do the same to its logarithm, and 7 differences its growth rate.

    Returns:
        A frame like the data. The first rows, which differencing uses up, are NaN.

    Example:
        >>> from jaxssm.datasets import apply_codes, us_macro
        >>> print(apply_codes(us_macro()[["unemp"]], {"unemp": 2})["unemp"].iloc[-1].round(1))
        0.4
    """
    transformed_columns = {}
    for name, column in frames.as_frame(data).items():
        code = codes.get(name)
        if code is None or code not in _CODES:
            raise ValueError(f"Column {name!r} needs a code from 1 to 7, not {code!r}.")
        if code in _LOG_CODES:
            _check_domain(column, column <= 0, code, "takes logarithms")
            column = np.log(column)
        elif code == _GROWTH_CODE:
            _check_domain(column, column == 0, code, "divides by each value")
            column = column / column.shift()
        for _ in range(_NUM_DIFFERENCES[int(code)]):
            column = column.diff()
        transformed_columns[name] = column
    return pd.DataFrame(transformed_columns)


def _check_domain(column: pd.Series, is_invalid: pd.Series, code: float, reason: str) -> None:
    """Raises a ValueError that names the first value to which a code cannot be applied."""
    if is_invalid.any():
        raise ValueError(
            f"Column {column.name!r} is {column[is_invalid].iloc[0]} at {is_invalid.idxmax()}, "
            f"which code {code:g} cannot take, since it {reason}. Mark it as NaN, or choose "
            "another code."
        )


def standardize(data: DataInput, *, limit: float | None = 6.0) -> pd.DataFrame:
    """Clips outliers, and then gives each series mean zero and variance one.

    Args:
        data: a frame, with a column for each series. Gaps stay.
        limit: where to clip, in standard deviations from the mean; None leaves outliers alone.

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
