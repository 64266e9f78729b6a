"""Takes in many series that each have a span of their own: long, wide or listed."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, foreign, frames
from jaxssm.labelled.batches import rows_of
from jaxssm.labelled.calendars import Rhythm, shown
from jaxssm.labelled.frames import Table
from jaxssm.labelled.long_frames import Columns, Rows, read_rows, sorted_labels
from jaxssm.labelled.ragged import Ragged, starts_of
from jaxssm.labelled.timelines import Timeline, place_rows
from jaxssm.spec.arrays import as_floats

ManySeries: TypeAlias = pd.DataFrame | Mapping[Hashable, object] | Sequence[object] | np.ndarray


class Panel(NamedTuple):
    """Many series, each with a row for each of its periods.

    Attributes:
        problems: for each series, why it cannot be fitted; or else "".
    """

    names: pd.Index
    columns: Columns
    timeline: Timeline
    y: Ragged
    problems: np.ndarray

    def take(self, series: np.ndarray) -> "Panel":
        timeline, y = self.timeline.take(series), self.y.take(series)
        return Panel(self.names[series], self.columns, timeline, y, self.problems[series])

    def cut(self, first: np.ndarray, end: np.ndarray) -> "Panel":
        """Some periods of each series."""
        timeline = self.timeline._replace(first=self.timeline.first + first)
        return self._replace(timeline=timeline, y=self.y._replace(counts=end).after(first))

    def frame_of(self, series: int) -> pd.DataFrame:
        y = self.y.rows_of(series)
        index = self.timeline.index_of(series, len(y))
        return pd.DataFrame(y[:, None], index, column_of(self.names[series]), copy=True)

    def date_of(self, series: int, period: int) -> str:
        timeline = self.timeline
        return shown(timeline.calendars[timeline.number[series]][timeline.first[series] + period])


class Cells(NamedTuple):
    """The rows that a panel was read from, in their order.

    Attributes:
        series, periods: where each lies.
        frame: their other columns, if they came from a long frame.
        is_labelled: for each series, whether its rows had labels.
    """

    series: np.ndarray
    periods: np.ndarray
    frame: pd.DataFrame | None
    is_labelled: np.ndarray


def quoted(names: pd.Index, series: int | np.integer) -> str:
    """A series' name for a message."""
    return repr(names[[series]].tolist()[0])


def column_of(name: Hashable) -> pd.Index:
    labels = np.empty(1, object)
    labels[0] = name.item() if isinstance(name, np.integer) else name
    return pd.Index(labels, dtype=object, copy=False)


def _problem_array(count: int, problems: Mapping[int, str]) -> np.ndarray:
    array = np.full(count, "", object)
    array[list(problems)] = list(problems.values())
    return array


def long_values(
    data: object, columns: Columns, used: list[Hashable]
) -> tuple[Rows, pd.DataFrame, Columns, np.ndarray]:
    """A long frame's rows, its other columns, the name of its values' column, and those values."""
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"id= is for a long table, not a {type(data).__name__}.")
    rows, rest = read_rows(data, columns, used if columns.value is None else [columns.value, *used])
    if columns.value is None:
        left = [label for label in frames.without_margins(rest[:1000]) if label not in used]
        if len(left) != 1:
            raise ValueError(f"Name the column of the values with value=: one of {left}.")
        columns = columns._replace(value=left[0])
    values = frames.as_numbers(columns.value, rest[columns.value], finite=False)
    return rows, rest, columns, values


def wide_rows(frame: pd.DataFrame) -> tuple[Rows, np.ndarray]:
    """The cells of a frame with a column for each series as rows, and their values."""
    (periods, count), values = frame.shape, frame.to_numpy().T.ravel()
    labels, times = sorted_labels(frame.index, np.arange(periods))
    return Rows(
        frame.columns, np.repeat(np.arange(count), periods), labels, np.tile(times, count)
    ), values


def counts_with_zeros(timeline: Timeline, y: Ragged) -> np.ndarray:
    """The periods of each series up to the last at which any on its calendar has a value."""
    ends, is_read = np.zeros(len(timeline.calendars), int), timeline.number >= 0
    first, end = y.observed_spans()
    has_values = is_read & ~np.isnan(y.after(first).window(1)[:, 0])
    np.maximum.at(ends, timeline.number[has_values], (timeline.first + end)[has_values])
    return np.where(is_read, np.maximum(ends[timeline.number] - timeline.first, 0), 0)


def _warn_of_gaps(panel: Panel, cells: Cells, given_counts: np.ndarray) -> None:
    has_gaps = given_counts < panel.y.counts
    if has_gaps.any():
        series = int(np.argmax(has_gaps))
        periods = np.setdiff1d(
            np.arange(panel.y.counts[series]), cells.periods[cells.series == series]
        )
        frames.warn(
            f"{has_gaps.sum()} series skip periods, as {quoted(panel.names, series)} does "
            f"{panel.date_of(series, periods[0])}: taken as gaps. If no row means that the value "
            'was zero, pass absent="zero".'
        )


def _from_long(
    data: object, columns: Columns, used: list[Hashable], rhythm: Rhythm, absent: str
) -> tuple[Panel, Cells]:
    rows, rest, columns, values = long_values(data, columns, used)
    timeline, periods, counts, problems = place_rows(rows, rhythm, absent == "missing")
    series, count = rows.series, len(rows.names)
    if problems:
        is_kept = timeline.number[series] >= 0
        series, periods, values, rest = (x[is_kept] for x in (series, periods, values, rest))
    y = Ragged.of_cells(series, periods, values, counts)
    panel = Panel(rows.names, columns, timeline, y, _problem_array(count, problems))
    cells = Cells(series, periods, rest, np.ones(count, bool))
    if absent == "zero":
        filled = counts_with_zeros(timeline, y)
        zeros = Ragged(np.zeros(filled.max()), 0 * filled, filled)
        y = zeros.revised_by(y)
        y.values[y.starts[series] + periods] = values
        return panel._replace(y=y), cells
    if len(values) < len(y.values):
        _warn_of_gaps(panel, cells, np.bincount(series, minlength=count))
    return panel, cells


def wide_frame(data: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """Floats under their dates, in the order given."""
    try:
        return rows_of(data if columns.time is None else data.set_index(columns.time)).frame
    except (ValueError, TypeError) as error:
        error.add_note("If the frame has a row for each value, name its series' column with id=.")
        raise


def _from_wide(
    data: pd.DataFrame, columns: Columns, rhythm: Rhythm, absent: str
) -> tuple[Panel, Cells]:
    frame = wide_frame(data, columns)
    index = frames.periods_of(frame.index, rhythm, warns_of_gaps=absent == "missing")
    count, places = frame.shape[1], index.get_indexer(frame.index)
    values = np.full((count, len(index)), np.nan if absent == "missing" else 0.0)
    values[:, places] = frame.to_numpy().T
    counts, zeros = np.full(count, len(index)), np.zeros(count, int)
    y = Ragged(values.ravel(), starts_of(counts), counts)
    panel = Panel(
        frame.columns, columns, Timeline([index], zeros, zeros), y, _problem_array(count, {})
    )
    series = np.repeat(np.arange(count), len(places))
    return panel, Cells(series, np.tile(places, count), None, np.ones(count, bool))


def _labels_key(labels: pd.Index) -> Hashable:
    if calendars.is_dated(labels):
        return labels.dtype, labels.asi8.tobytes()
    return labels.dtype, labels.to_numpy().tobytes() if labels.dtype.kind in "iuf" else (*labels,)


def one_series(data: Any) -> tuple[np.ndarray, pd.Index | None]:
    """Its values in the order given, and their labels if it has any."""
    if foreign.has_no_index(data) and np.ndim(data) == 1:
        data = np.asarray(data)
    if isinstance(data, pd.Series) and data.dtype == float and not data.index.hasnans:
        return data.to_numpy(), data.index
    if not frames.is_labelled(data) and not isinstance(data, dict) and np.ndim(data) == 1:
        return np.asarray(as_floats("data", data), float), None
    frame, _, given = frames.labelled_rows(data)
    if frame.shape[1] > 1:
        raise ValueError(f"It has the columns {list(frame)}, but must be one series.")
    return frame.to_numpy()[:, 0], None if given is None else frame.index


def by_name(data: ManySeries) -> tuple[pd.Index, list[object]]:
    """The names and the series of a dict or a list."""
    if isinstance(data, pd.Series):
        raise TypeError(
            "data is one Series. Fit it by itself, or pass data.reset_index() with id=."
        )
    if isinstance(data, Mapping):
        return pd.Index(list(data), tupleize_cols=False), list(data.values())
    return pd.Index(np.arange(len(data))), list(data)


def _from_listed(
    data: ManySeries, columns: Columns, rhythm: Rhythm, absent: str
) -> tuple[Panel, Cells]:
    """Series with the same labels are read once. Those without any share the first calendar."""
    names, items = by_name(data)
    indexes, tables = [pd.RangeIndex(0)], dict[Hashable, tuple[int, Table]]()
    number, problems, values, periods = np.zeros(len(names), int), {}, [], []
    for series, item in enumerate(items):
        try:
            given, labels = one_series(item)
            places = np.arange(len(given))
            if labels is not None:
                if (key := _labels_key(labels)) not in tables:
                    table = frames.labelled_rows(pd.Series(places + 0.5, labels))
                    index = frames.periods_of(table.frame.index, rhythm, absent == "missing")
                    tables[key] = len(indexes), frames.reindexed(table, index)
                    indexes.append(index)
                number[series], (_, places, _) = tables[key]
        except (ValueError, TypeError) as error:
            number[series], problems[series] = -1, str(error)
            given, places = np.zeros(0), np.zeros(0, int)
        values.append(given)
        periods.append(places)
    given_counts = np.fromiter(map(len, values), int)
    counts = np.where(number > 0, np.array(list(map(len, indexes)))[number], given_counts)
    indexes[0] = pd.RangeIndex(counts[number == 0].max(initial=0))
    owners, all_periods = np.repeat(np.arange(len(names)), given_counts), np.concatenate(periods)
    y = Ragged.of_cells(owners, all_periods, np.concatenate(values), counts)
    if absent == "zero":
        y.values[np.isnan(Ragged.of_cells(owners, all_periods, owners, counts).values)] = 0
    timeline = Timeline(indexes, number, 0 * number)
    panel = Panel(names, columns, timeline, y, _problem_array(len(names), problems))
    return panel, Cells(owners, all_periods, None, number > 0)


def with_infinities_named(panel: Panel) -> Panel:
    is_infinite = np.isinf(panel.y.values)
    if not is_infinite.any():
        return panel
    problems, flags = panel.problems.copy(), np.where(is_infinite, 1, np.nan)
    first, _ = panel.y._replace(values=flags).observed_spans()
    is_spoilt = np.isinf(panel.y.after(first).window(1)[:, 0])
    for series in np.flatnonzero(is_spoilt).tolist():
        problems[series] = f"It is infinite at {panel.date_of(series, first[series])}."
    return panel._replace(problems=problems)


def as_many_series(data: Any) -> ManySeries:
    """A table of any library as pandas'. The series of a dict or a list are read one by one."""
    if isinstance(data, Mapping | list | tuple):
        return data
    data = foreign.to_pandas(data)
    is_timed = getattr(data, "indexes", None) and data.dims[0] in data.indexes  # from xarray
    return data.to_pandas() if is_timed and calendars.is_dated(data.indexes[data.dims[0]]) else data


def check_layout(data: ManySeries, columns: Columns, absent: str) -> None:
    if absent not in ("missing", "zero"):
        raise ValueError(f'absent must be "missing" or "zero", not {absent!r}.')
    if not len(data):
        raise ValueError("data has no series.")
    if columns.id is None and columns.value is not None:
        raise ValueError("value= is for a long frame, which needs id= too.")


def read_panel(
    data: ManySeries, columns: Columns, used: list[Hashable], rhythm: Rhythm, absent: str
) -> tuple[Panel, Cells]:
    """Each series runs from its first row to its last.

    Args:
        used: the columns of a long frame that hold regressors and the like.
        absent: what a period without a row is: "missing", or "zero".
    """
    check_layout(data, columns, absent)
    if columns.id is not None:
        panel, cells = _from_long(data, columns, used, rhythm, absent)
    elif isinstance(data, pd.DataFrame):
        panel, cells = _from_wide(data, columns, rhythm, absent)
    else:
        panel, cells = _from_listed(data, columns, rhythm, absent)
    return with_infinities_named(panel), cells
