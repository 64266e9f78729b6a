"""Reads `given`, the future values on which a forecast is conditioned, by date and column."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxssm.aliases import DataInput
from jaxssm.labelled import calendars, dates, foreign, frames, quarters, raw_frames, regressors
from jaxssm.labelled.calendars import format_label
from jaxssm.spec.arrays import as_floats

# Future values as a user gives them: a table, or by column a number, a sequence or values by date.
GivenInput: TypeAlias = DataInput | Mapping[Hashable, object]


class ForecastGrid(NamedTuple):
    """The cells of a forecast.

    Attributes:
        past: the periods of the data.
        periods: those of the forecast.
        columns: the series.
        quarter_ends: for each quarterly series among monthly ones, a month (1 to 12) that ends one
            of its quarters.
    """

    past: pd.Index
    periods: pd.Index
    columns: pd.Index
    quarter_ends: Mapping[Hashable, int]

    def mark_periods(self, series: Hashable) -> np.ndarray:
        """Returns a mask of the periods in which a series can have a value."""
        if series not in self.quarter_ends:
            return np.ones(len(self.periods), bool)
        return np.asarray((self.periods.month - self.quarter_ends[series]) % 3 == 0)


def read_conditions(given: GivenInput, grid: ForecastGrid) -> np.ndarray | None:
    """Returns the given values, (steps, series), with NaN in free cells; None if all are free."""
    values = np.full((len(grid.periods), len(grid.columns)), np.nan)
    for table in _split_into_tables(foreign.to_pandas(given), grid):
        _check_columns(list(table.columns), grid)
        is_quarterly = table.columns.isin(list(grid.quarter_ends))
        placed_tables = [_place_rows(table.loc[:, ~is_quarterly], grid)]
        for series in table.columns[is_quarterly]:
            placed_tables.append(_place_quarters(table[series], grid))
        for placed in placed_tables:
            values[:, grid.columns.get_indexer(placed.columns)] = placed.to_numpy()
    return None if np.isnan(values).all() else values


def _check_columns(labels: list[Hashable], grid: ForecastGrid) -> None:
    """Raises unless the labels name series of the data."""
    unknown_labels = [label for label in labels if label not in grid.columns]
    if unknown_labels:
        raise ValueError(
            f"given has the columns {unknown_labels}, which are not among the series "
            f"{list(grid.columns)}. Drop or rename them. Future regressors go into regressors=."
        )


# From what the user passed to frames of floats. The index 0, 1, … stands for rows without labels.


def _split_into_tables(given: object, grid: ForecastGrid) -> list[pd.DataFrame]:
    """Returns one frame or, for a dict, whose columns may each have other dates, one for each."""
    if isinstance(given, Mapping):
        shapes = {np.shape(column) for column in given.values()}
        may_have_date_column = any(label not in grid.columns for label in given)
        if may_have_date_column and len(given) > 1 and len(shapes) == 1 and shapes != {()}:
            return [_read_frame(pd.DataFrame(given), grid)]
        _check_columns(list(given), grid)
        return [_read_column(series, column, grid) for series, column in given.items()]
    if isinstance(given, pd.DataFrame):
        return [_read_frame(given, grid)]
    if isinstance(given, pd.Series):
        if given.name is None and len(grid.columns) > 1:
            raise ValueError(
                f"given is a Series without a name. Name it after one of {list(grid.columns)}, or "
                "pass a dict by column."
            )
        return [_read_column(grid.columns[0] if given.name is None else given.name, given, grid)]
    return [_read_array(given, grid)]


def _read_frame(frame: pd.DataFrame, grid: ForecastGrid) -> pd.DataFrame:
    """Returns a frame as floats, under the dates that its index or its other columns hold."""
    raw_frames.check_unique_columns(frame)
    frame = frame.set_axis(frame.columns.to_flat_index(), axis=1)
    if frame.empty:
        return frame.astype(float)
    if not frame.columns.isin(grid.columns).all():
        frame = dates.with_time_index(frame)
        _check_columns(list(frame.columns), grid)
    columns = [frames.as_numbers(label, column, False) for label, column in frame.items()]
    table = pd.DataFrame(np.column_stack(columns), dates.as_index(frame.index), frame.columns)
    for row, column in np.argwhere(np.isinf(table.to_numpy()))[:1]:
        raise ValueError(
            f"given is infinite for {table.columns[column]!r} in its row "
            f"{format_label(table.index[row])}. Mark a free value with NaN."
        )
    return table


def _read_column(series: Hashable, column: object, grid: ForecastGrid) -> pd.DataFrame:
    """Returns one series' values as a frame. A number holds in all of its periods."""
    if isinstance(column, Mapping):
        column = pd.Series(list(column.values()), list(column))
    if not isinstance(column, pd.Series):
        values = np.asarray(as_floats(f"given[{series!r}]", column), float)
        if values.ndim > 1:
            raise ValueError(
                f"given[{series!r}] has shape {values.shape}: expected a number, a value for each "
                "step, or values by date."
            )
        if not values.ndim:
            values = np.where(grid.mark_periods(series), values, np.nan)
            if not grid.mark_periods(series).any():
                raise ValueError(
                    f"given has a value for {series!r}, but none of its quarters ends within "
                    f"{len(grid.periods)} steps. Take more steps."
                )
        column = pd.Series(values)
    labels = pd.Index([series], tupleize_cols=False)
    return _read_frame(pd.DataFrame(column).set_axis(labels, axis=1), grid)


def _read_array(array: object, grid: ForecastGrid) -> pd.DataFrame:
    """Returns values whose columns have no names, and so must be all the series, as a frame."""
    rows = regressors.as_regressors("given", array)
    values = np.asarray(rows.values, float)
    if len(grid.columns) == 1 and values.ndim < 2:
        return _read_column(grid.columns[0], values, grid)
    if values.shape[1:] != (len(grid.columns),):
        raise ValueError(
            f"given has shape {values.shape}: expected ({len(grid.periods)}, {len(grid.columns)}), "
            "with NaN for what is free. Or pass a frame or a dict, with only some of the columns."
        )
    return _read_frame(pd.DataFrame(values, rows.labels, grid.columns), grid)


# From those frames to frames with a row for each period of the forecast.


def _place_rows(table: pd.DataFrame, grid: ForecastGrid) -> pd.DataFrame:
    """Returns a table's rows at their periods. A row without values may lie anywhere."""
    steps = len(grid.periods)
    counts_rows = table.index.dtype.kind in "iu" and table.index.equals(pd.RangeIndex(len(table)))
    if counts_rows and len(table) == steps:
        return table.set_axis(grid.periods)
    filled = table.dropna(how="all")
    if filled.empty:
        return pd.DataFrame(np.nan, grid.periods, table.columns)
    continues_past = calendars.is_ordered(grid.past) and (
        calendars.is_dated(grid.past) == calendars.is_dated(grid.periods)
    )
    calendar = grid.past.append(grid.periods) if continues_past else grid.periods
    rows = regressors.find_rows_by_label("given", filled.index, grid.periods, calendar)
    stray_labels = filled.index.delete(rows[rows >= 0])
    if len(stray_labels) and counts_rows:
        raise ValueError(
            f"given has {len(table)} rows without dates, but the forecast has {steps} steps. Label "
            "the rows with their periods, or give one for each step, with NaN for what is free."
        )
    if len(stray_labels):
        raise ValueError(
            f"given has a value at {format_label(stray_labels[0])}, which is not one of the "
            f"forecast's periods, {format_label(grid.periods[0])} to "
            f"{format_label(grid.periods[-1])}. Label its rows as those are. For a later period "
            "take more steps, and for an earlier one use update."
        )
    values = regressors.take_rows_or_nan(filled.to_numpy(), rows)
    return pd.DataFrame(values, grid.periods, table.columns)


def _names_quarters(labels: pd.Index) -> bool:
    """Returns whether labels are quarters, or dates that lie whole quarters apart."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.freqstr.startswith("Q")
    return isinstance(labels, pd.DatetimeIndex) and len(np.unique(labels.month % 3)) == 1


def _place_quarters(column: pd.Series, grid: ForecastGrid) -> pd.DataFrame:
    """Returns the values of a quarterly series at the last months of their quarters."""
    series = column.name
    if _names_quarters(column.index):
        months = [
            quarters.find_quarter_end(column.index[[row]], grid.quarter_ends[series])
            for row in range(len(column))
        ]
        column = column.set_axis(pd.PeriodIndex.from_ordinals(months, freq="M"))
    placed = _place_rows(column.to_frame(), grid)
    is_off_quarter = placed.notna().to_numpy()[:, 0] & ~grid.mark_periods(series)
    if is_off_quarter.any():
        raise ValueError(
            f"{series!r} is quarterly, but is given at "
            f"{format_label(grid.periods[is_off_quarter][0])}, where none of its quarters ends. "
            "Put each value at its quarter's last month, or label the rows by quarter."
        )
    return placed
