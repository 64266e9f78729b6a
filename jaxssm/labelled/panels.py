"""Reads many series that each have a span of their own: from a long or wide frame, or a list.

Throughout, `absent` says what a period without a row is: "missing", or "zero".
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxssm.aliases import DataInput
from jaxssm.labelled import calendars, foreign, frames, raw_frames
from jaxssm.labelled.batches import read_with_infinities
from jaxssm.labelled.calendars import SeasonalPeriods, format_label
from jaxssm.labelled.long_frames import LongColumns, RowKeys, read_rows, sort_labels
from jaxssm.labelled.ragged import Ragged, compute_starts
from jaxssm.labelled.timelines import Timeline, place_rows
from jaxssm.spec.arrays import as_floats

ManySeries: TypeAlias = pd.DataFrame | Mapping[Hashable, object] | Sequence[object] | np.ndarray


class Panel(NamedTuple):
    """Many series, each with a row for each of its periods.

    Attributes:
        names: the series' names.
        columns: the columns that held the ids, the times and the values.
        timeline: the labels of each series' periods.
        y: the values.
        problems: for each series, why it cannot be fitted; or else "".
    """

    names: pd.Index
    columns: LongColumns
    timeline: Timeline
    y: Ragged
    problems: np.ndarray

    def take(self, series: np.ndarray) -> "Panel":
        """Returns a panel of some of the series."""
        return Panel(
            self.names[series],
            self.columns,
            self.timeline.take(series),
            self.y.take(series),
            self.problems[series],
        )

    def cut(self, first: np.ndarray, end: np.ndarray) -> "Panel":
        """Returns a panel of each series' periods from `first` up to, but without, `end`."""
        timeline = self.timeline._replace(first=self.timeline.first + first)
        return self._replace(timeline=timeline, y=self.y._replace(counts=end).drop_first(first))

    def frame_of(self, series: int) -> pd.DataFrame:
        """Returns a copy of one series, as a frame of one column."""
        y = self.y.rows_of(series)
        index = self.timeline.index_of(series, len(y))
        return pd.DataFrame(y[:, None], index, build_column_index(self.names[series]), copy=True)

    def date_of(self, series: int, period: int) -> str:
        """Returns the label of one period of a series, as text for a message."""
        calendar = self.timeline.calendars[self.timeline.calendar_number[series]]
        return format_label(calendar[self.timeline.first[series] + period])


class Cells(NamedTuple):
    """The rows that a panel was read from, in their order.

    Attributes:
        series, periods: where each row lies in the panel.
        frame: their other columns, if they came from a long frame.
        is_labelled: for each series, whether its rows had labels.
    """

    series: np.ndarray
    periods: np.ndarray
    frame: pd.DataFrame | None
    is_labelled: np.ndarray


def format_series_name(names: pd.Index, series: int | np.integer) -> str:
    """Returns a series' name as text for a message."""
    (name,) = names[[series]].tolist()  # `tolist` makes Python's scalars of NumPy's.
    return repr(name)


def build_column_index(name: Hashable) -> pd.Index:
    """Returns the columns for a frame of one series. A name that is a tuple stays one label."""
    labels = np.empty(1, object)
    labels[0] = name.item() if isinstance(name, np.integer) else name
    return pd.Index(labels, dtype=object, copy=False)


def _build_problems(num_series: int, problems: Mapping[int, str]) -> np.ndarray:
    array = np.full(num_series, "", object)
    array[list(problems)] = list(problems.values())
    return array


def read_long_values(
    data: object, columns: LongColumns, regressor_columns: list[Hashable]
) -> tuple[RowKeys, pd.DataFrame, LongColumns, np.ndarray]:
    """Reads a long frame. If no column of values is named, the one that is left over holds them.

    Returns:
        Its rows' series and times, its other columns, `columns` with that of the values named, and
        those values.
    """
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"id= is for a long table, not a {type(data).__name__}. Pass a DataFrame, or leave "
            "id= out."
        )
    required = regressor_columns if columns.value is None else [columns.value, *regressor_columns]
    rows, other_columns = read_rows(data, columns, required)
    if columns.value is None:
        first_rows = raw_frames.drop_blank_margins(other_columns[:1000])
        candidates = [label for label in first_rows if label not in regressor_columns]
        if len(candidates) != 1:
            raise ValueError(f"Name the column of the values with value=: one of {candidates}.")
        columns = columns._replace(value=candidates[0])
    values = frames.as_numbers(columns.value, other_columns[columns.value], require_finite=False)
    return rows, other_columns, columns, values


def melt_wide_frame(frame: pd.DataFrame) -> tuple[RowKeys, np.ndarray]:
    """Returns the cells of a wide frame as the rows of a long one, and their values."""
    num_periods, num_series = frame.shape
    values = frame.to_numpy().T.ravel()
    labels, times = sort_labels(frame.index, np.arange(num_periods))
    series = np.repeat(np.arange(num_series), num_periods)
    return RowKeys(frame.columns, series, labels, np.tile(times, num_series)), values


def count_zero_filled_periods(timeline: Timeline, y: Ragged) -> np.ndarray:
    """Returns each series' number of periods once zeros stand for its absent rows.

    Each series then runs on to the last period in which any series on its calendar has a value.
    """
    is_read = timeline.calendar_number >= 0
    first, end = y.observed_spans()
    first_values = y.drop_first(first).window(1)[:, 0]
    has_values = is_read & ~np.isnan(first_values)
    calendar_ends = np.zeros(len(timeline.calendars), int)
    np.maximum.at(
        calendar_ends, timeline.calendar_number[has_values], (timeline.first + end)[has_values]
    )
    return np.where(
        is_read, np.maximum(calendar_ends[timeline.calendar_number] - timeline.first, 0), 0
    )


def _warn_of_gaps(panel: Panel, cells: Cells, row_counts: np.ndarray) -> None:
    has_gaps = row_counts < panel.y.counts
    if has_gaps.any():
        series = int(np.argmax(has_gaps))
        all_periods = np.arange(panel.y.counts[series])
        skipped = np.setdiff1d(all_periods, cells.periods[cells.series == series])
        frames.warn(
            f"{has_gaps.sum()} series skip periods, as {format_series_name(panel.names, series)} "
            f"does {panel.date_of(series, skipped[0])}: taken as gaps. If no row means that the "
            'value was zero, pass absent="zero".'
        )


def _read_long(
    data: object,
    columns: LongColumns,
    regressor_columns: list[Hashable],
    seasonal_periods: SeasonalPeriods,
    absent: str,
) -> tuple[Panel, Cells]:
    """Reads a frame with a row for each value."""
    rows, other_columns, columns, values = read_long_values(data, columns, regressor_columns)
    timeline, periods, counts, problems = place_rows(
        rows, seasonal_periods, separate_calendars=absent == "missing"
    )
    series = rows.series
    num_series = len(rows.names)
    if problems:
        is_kept = timeline.calendar_number[series] >= 0
        series = series[is_kept]
        periods = periods[is_kept]
        values = values[is_kept]
        other_columns = other_columns[is_kept]
    y = Ragged.from_cells(series, periods, values, counts)
    panel = Panel(rows.names, columns, timeline, y, _build_problems(num_series, problems))
    cells = Cells(series, periods, other_columns, np.ones(num_series, bool))
    if absent == "zero":
        full_counts = count_zero_filled_periods(timeline, y)
        zeros = Ragged(np.zeros(full_counts.max()), np.zeros_like(full_counts), full_counts)
        y = zeros.revise_with(y)
        y.values[y.starts[series] + periods] = values  # A row that holds NaN stays missing.
        return panel._replace(y=y), cells
    if len(values) < len(y.values):
        _warn_of_gaps(panel, cells, np.bincount(series, minlength=num_series))
    return panel, cells


def read_wide_frame(data: pd.DataFrame, columns: LongColumns) -> pd.DataFrame:
    """Returns a frame with a column for each series as floats under their dates, unsorted."""
    try:
        indexed = data if columns.time is None else data.set_index(columns.time)
        return read_with_infinities(indexed).frame
    except (ValueError, TypeError) as error:
        error.add_note("If the frame has a row for each value, name its series' column with id=.")
        raise


def _read_wide(
    data: pd.DataFrame, columns: LongColumns, seasonal_periods: SeasonalPeriods, absent: str
) -> tuple[Panel, Cells]:
    """Reads a frame with a column for each series. They all share one calendar."""
    frame = read_wide_frame(data, columns)
    num_series = frame.shape[1]
    calendar = frames.complete_periods(
        frame.index, seasonal_periods, warn_of_gaps=absent == "missing"
    )
    periods = calendar.get_indexer(frame.index)
    values = np.full((num_series, len(calendar)), np.nan if absent == "missing" else 0.0)
    values[:, periods] = frame.to_numpy().T
    counts = np.full(num_series, len(calendar))
    y = Ragged(values.ravel(), compute_starts(counts), counts)
    zeros = np.zeros(num_series, int)
    timeline = Timeline([calendar], zeros, zeros)
    panel = Panel(frame.columns, columns, timeline, y, _build_problems(num_series, {}))
    series = np.repeat(np.arange(num_series), len(periods))
    return panel, Cells(series, np.tile(periods, num_series), None, np.ones(num_series, bool))


def _build_labels_key(labels: pd.Index) -> Hashable:
    """Returns a key that is equal for equal labels."""
    if calendars.is_dated(labels):
        return labels.dtype, labels.asi8.tobytes()
    if labels.dtype.kind in "iuf":
        return labels.dtype, labels.to_numpy().tobytes()
    return labels.dtype, tuple(labels)


def read_one_series(data: DataInput) -> tuple[np.ndarray, pd.Index | None]:
    """Returns one series' values in the order given, and their labels if it has any."""
    if foreign.has_no_index(data) and np.ndim(data) == 1:
        data = np.asarray(data)
    if isinstance(data, pd.Series) and data.dtype == float and not data.index.hasnans:
        return data.to_numpy(), data.index
    if not frames.is_labelled(data) and not isinstance(data, dict) and np.ndim(data) == 1:
        return np.asarray(as_floats("data", data), float), None
    frame, _, original_index = frames.read_unsorted(data)
    if frame.shape[1] > 1:
        raise ValueError(f"It has the columns {list(frame)}, but must be one series.")
    return frame.to_numpy()[:, 0], None if original_index is None else frame.index


def split_names_and_series(data: ManySeries) -> tuple[pd.Index, list[object]]:
    """Returns the names and the series of a dict or a list."""
    if isinstance(data, pd.Series):
        raise TypeError(
            "data is one Series. Fit it by itself, or pass data.reset_index() with id=."
        )
    if isinstance(data, Mapping):
        return pd.Index(list(data), tupleize_cols=False), list(data.values())
    return pd.Index(np.arange(len(data))), list(data)


def _place_labels(
    labels: pd.Index, seasonal_periods: SeasonalPeriods, absent: str
) -> tuple[pd.Index, np.ndarray]:
    """Returns the calendar of one series' labels, and each label's period in it."""
    placeholder = pd.Series(np.arange(len(labels)) + 0.5, labels)  # Only its labels matter.
    table = frames.read_unsorted(placeholder)
    calendar = frames.complete_periods(
        table.frame.index, seasonal_periods, warn_of_gaps=absent == "missing"
    )
    return calendar, frames.reindex_table(table, calendar).rows


def _read_listed(
    data: ManySeries, columns: LongColumns, seasonal_periods: SeasonalPeriods, absent: str
) -> tuple[Panel, Cells]:
    """Reads a dict or a list of series.

    Labels that several series have are read once. Series without any share the first calendar.
    """
    names, all_series = split_names_and_series(data)
    all_calendars = [pd.RangeIndex(0)]
    calendar_numbers = np.zeros(len(names), int)
    placements: dict[Hashable, tuple[int, np.ndarray]] = {}  # the calendar's number, and periods
    problems = {}
    values_by_series = []
    periods_by_series = []
    for i, series in enumerate(all_series):
        try:
            values, labels = read_one_series(series)
            if labels is None:
                periods = np.arange(len(values))
            else:
                key = _build_labels_key(labels)
                if key not in placements:
                    calendar, periods = _place_labels(labels, seasonal_periods, absent)
                    placements[key] = len(all_calendars), periods
                    all_calendars.append(calendar)
                calendar_numbers[i], periods = placements[key]
        except (ValueError, TypeError) as error:
            calendar_numbers[i] = -1
            problems[i] = str(error)
            values = np.zeros(0)
            periods = np.zeros(0, int)
        values_by_series.append(values)
        periods_by_series.append(periods)

    is_labelled = calendar_numbers > 0
    row_counts = np.fromiter(map(len, values_by_series), int)
    calendar_lengths = np.array(list(map(len, all_calendars)))
    counts = np.where(is_labelled, calendar_lengths[calendar_numbers], row_counts)
    all_calendars[0] = pd.RangeIndex(counts[calendar_numbers == 0].max(initial=0))
    series_of_row = np.repeat(np.arange(len(names)), row_counts)
    period_of_row = np.concatenate(periods_by_series)
    y = Ragged.from_cells(series_of_row, period_of_row, np.concatenate(values_by_series), counts)
    if absent == "zero":
        # Any number marks a period that has a row. A row that holds NaN stays missing.
        row_marks = Ragged.from_cells(series_of_row, period_of_row, series_of_row, counts)
        y.values[np.isnan(row_marks.values)] = 0
    timeline = Timeline(all_calendars, calendar_numbers, np.zeros_like(calendar_numbers))
    panel = Panel(names, columns, timeline, y, _build_problems(len(names), problems))
    return panel, Cells(series_of_row, period_of_row, None, is_labelled)


def record_infinities(panel: Panel) -> Panel:
    """Returns the panel with a problem for each series that has an infinite value."""
    is_infinite = np.isinf(panel.y.values)
    if not is_infinite.any():
        return panel
    only_infinities = panel.y._replace(values=np.where(is_infinite, 1, np.nan))
    first_infinity, _ = only_infinities.observed_spans()
    has_infinity = np.isinf(panel.y.drop_first(first_infinity).window(1)[:, 0])
    problems = panel.problems.copy()
    for series in np.flatnonzero(has_infinity).tolist():
        problems[series] = f"It is infinite at {panel.date_of(series, first_infinity[series])}."
    return panel._replace(problems=problems)


def as_many_series(data: object) -> ManySeries:
    """Converts any library's table to pandas. A dict or a list is left, to be read by series."""
    if isinstance(data, Mapping | list | tuple):
        return data
    table = foreign.to_pandas(data)
    if getattr(table, "indexes", None):  # It is xarray's, without names for its columns.
        first_dim = table.dims[0]
        if first_dim in table.indexes and calendars.is_dated(table.indexes[first_dim]):
            return table.to_pandas()
    return table


def _check_layout(data: ManySeries, columns: LongColumns, absent: str) -> None:
    if absent not in ("missing", "zero"):
        raise ValueError(f'absent must be "missing" or "zero", not {absent!r}.')
    if not len(data):
        raise ValueError("data has no series: it is empty. Pass at least one.")
    if columns.id is None and columns.value is not None:
        raise ValueError("value= is for a long frame, which needs id= too.")


def read_panel(
    data: ManySeries,
    columns: LongColumns,
    regressor_columns: list[Hashable],
    seasonal_periods: SeasonalPeriods,
    absent: str,
) -> tuple[Panel, Cells]:
    """Reads many series, each of which runs from its first row to its last.

    Args:
        regressor_columns: the columns of a long frame that hold regressors and other inputs.
        absent: what a period without a row is: "missing", or "zero".
    """
    _check_layout(data, columns, absent)
    if columns.id is not None:
        panel, cells = _read_long(data, columns, regressor_columns, seasonal_periods, absent)
    elif isinstance(data, pd.DataFrame):
        panel, cells = _read_wide(data, columns, seasonal_periods, absent)
    else:
        panel, cells = _read_listed(data, columns, seasonal_periods, absent)
    return record_infinities(panel), cells
