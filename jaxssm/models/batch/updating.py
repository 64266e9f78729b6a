"""Adds new rows to the data of a batch, and revises earlier ones."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, dates, foreign, frames, long_frames, panels, timelines
from jaxssm.labelled.calendars import format_label
from jaxssm.labelled.long_frames import RowKeys
from jaxssm.labelled.panels import Cells, ManySeries, Panel, format_series_name
from jaxssm.labelled.ragged import Ragged
from jaxssm.labelled.timelines import Timeline
from jaxssm.models.batch import outliers, reading, screening
from jaxssm.models.batch.inputs import BatchInputs, SeriesProblems

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model


class _NewRows(NamedTuple):
    """The data of an update, with a row for each value."""

    rows: RowKeys  # the series' name and the time of each
    values: np.ndarray
    other_columns: pd.DataFrame | None = None  # of a long frame


class _RowLocations(NamedTuple):
    """Where the rows of an update lie in the batch."""

    timeline: Timeline  # with calendars that reach as far as the rows
    series: np.ndarray  # of each row; negative if it is not in the batch
    periods: np.ndarray  # of each row; negative if the row cannot be used
    problems: SeriesProblems  # of the series whose rows are at fault


def _make_no_series_error(panel: Panel) -> ValueError:
    return ValueError(
        f"data has none of the series, such as {format_series_name(panel.names, 0)}. Name its "
        "series as in the fit."
    )


def _read_listed_rows(panel: Panel, data: ManySeries) -> _NewRows:
    """Reads a dict or a list of series. Values without labels follow their series' last."""
    names, new_series = panels.split_names_and_series(data)
    if not isinstance(data, Mapping):
        if len(new_series) != len(panel.names):
            raise ValueError(
                f"data has {len(new_series)} series: expected {len(panel.names)}, or a dict by the "
                "series' names."
            )
        names = panel.names
    all_values, all_labels = [], []
    for series, new_data in zip(panel.names.get_indexer(names), new_series, strict=True):
        values, labels = panels.read_one_series([new_data] if np.isscalar(new_data) else new_data)
        if series < 0 or panel.timeline.calendar_number[series] < 0:
            # The series is new, or could not be read in the fit.
            all_values.append(values[:0])
            continue
        if labels is None:
            labels = calendars.continue_index(panel.frame_of(series).index, len(values))
        else:
            column = panels.build_column_index(panel.names[series])
            new_frame = pd.DataFrame(values, dates.as_index(labels), column)
            frames.check_not_renumbered(panel.frame_of(series), new_frame)
            labels = new_frame.index
        all_values.append(values)
        all_labels.append(labels)
    if not all_labels:
        raise _make_no_series_error(panel)
    times = all_labels[0].append(all_labels[1:])
    name_of_row = np.repeat(np.arange(len(names)), list(map(len, all_values)))
    distinct_times, time_of_row = long_frames.sort_labels(times, np.arange(len(times)))
    rows = RowKeys(names, name_of_row, distinct_times, time_of_row)
    return _NewRows(rows, np.concatenate(all_values))


def _read_wide_rows(panel: Panel, data: pd.DataFrame) -> _NewRows:
    """Reads a frame that has a column for each series."""
    columns = panel.columns
    if not panel.names.isin(data.columns).any():
        nor_ids = "" if columns.id is None else f", nor the ids' column {columns.id!r}"
        raise ValueError(
            "data has no column for any series, such as "
            f"{format_series_name(panel.names, 0)}{nor_ids}. Lay it out as for the fit."
        )
    frame = panels.read_wide_frame(data, columns._replace(time=None) if columns.id else columns)
    example = int(np.argmax(panel.names.isin(frame.columns)))
    frames.check_not_renumbered(panel.frame_of(example), frame[[panel.names[example]]])
    rows, values = panels.melt_wide_frame(frame)
    return _NewRows(rows, values)


def _read_new_rows(panel: Panel, data: ManySeries, regressor_columns: list[Hashable]) -> _NewRows:
    if long_frames.has_ids(data, panel.columns):
        rows, other_columns, _, values = panels.read_long_values(
            data, panel.columns, regressor_columns
        )
        return _NewRows(rows, values, other_columns)
    if isinstance(data, pd.DataFrame):
        return _read_wide_rows(panel, data)
    return _read_listed_rows(panel, data)


def _warn_of_unused(rows: RowKeys, is_new_name: np.ndarray, early_rows: np.ndarray) -> None:
    """Warns of series that are not in the batch, and of rows from before their series' start."""
    if is_new_name.any():
        name = format_series_name(rows.names, np.argmax(is_new_name))
        frames.warn(
            f"{is_new_name.sum()} series, such as {name}, were not in the fit, and are left out. "
            "Fit them as a batch of their own."
        )
    if len(early_rows):
        row = early_rows[0]
        name = format_series_name(rows.names, rows.series[row])
        frames.warn(
            f"{len(early_rows)} values from before their series' start are left out, such as that "
            f"of {name} at {format_label(rows.labels[rows.times[row]])}. To use them, fit the "
            "batch again."
        )


def _add_fitted_columns(
    inputs: BatchInputs, data: ManySeries, options: Mapping[str, object]
) -> dict[str, object]:
    """Adds the options that named columns in the fit, if the new long frame has those columns."""
    if not (isinstance(data, pd.DataFrame) and long_frames.has_ids(data, inputs.panel.columns)):
        return dict(options)
    fitted_options = {
        option: names
        for option, names in inputs.option_columns.items()
        if set(np.ravel(names)) <= set(data)
    }
    return fitted_options | dict(options)


def _is_before_calendar(panel: Panel, series: np.ndarray, labels: pd.Index) -> np.ndarray:
    """Returns whether each label comes before the first period of its series' calendar."""
    is_before = np.zeros(len(series), bool)
    calendar_numbers = panel.timeline.calendar_number[series]
    for number in np.unique(calendar_numbers):
        calendar = panel.timeline.calendars[number]
        is_on_calendar = calendar_numbers == number
        comparable = frames.match_labels(labels[is_on_calendar], calendar)
        if calendars.is_ordered(calendar) and comparable.dtype.kind == calendar.dtype.kind:
            is_before[is_on_calendar] = comparable < calendar[0]
    return is_before


def _locate_rows(panel: Panel, rows: RowKeys, values: np.ndarray) -> _RowLocations:
    """Finds the series and the period of each new row, and warns of rows that are left out."""
    series_of_name = panel.names.get_indexer(rows.names)  # −1 for a name that is unknown
    if (series_of_name < 0).all():
        raise _make_no_series_error(panel)
    series = series_of_name[rows.series]
    problems = {}
    for name_number, time in timelines.find_repeated_times(rows).items():
        if series_of_name[name_number] >= 0:
            problems[int(series_of_name[name_number])] = f"It has two rows for {time}."
    timeline, is_located, periods = timelines.locate_rows(panel.timeline, series, rows)
    has_value = (series >= 0) & (timeline.calendar_number[series] >= 0) & ~np.isnan(values)
    off_calendar = np.flatnonzero(has_value & ~is_located)
    is_early = _is_before_calendar(
        panel, series[off_calendar], rows.labels[rows.times[off_calendar]]
    )
    for row in off_calendar[~is_early]:
        time = format_label(rows.labels[rows.times[row]])
        problems[int(series[row])] = f"{time} is not one of its periods."
    before_series = np.flatnonzero(has_value & is_located & (periods < 0))
    _warn_of_unused(rows, series_of_name < 0, np.append(before_series, off_calendar[is_early]))
    return _RowLocations(timeline, series, np.where(is_located, periods, -1), problems)


def _has_only_series_columns(panel: Panel, data: ManySeries) -> bool:
    return isinstance(data, pd.DataFrame) and bool(data.columns.isin(panel.names).all())


def _merge_values(panel: Panel, cells: Cells, values: np.ndarray, absent: str) -> Ragged:
    """Returns the data with the new values in their cells. Each series runs to its last value."""
    old_y = panel.y
    lengths = np.zeros(len(panel.names), int)
    np.maximum.at(lengths, cells.series, cells.periods + 1)
    y = old_y.revise_with(Ragged.from_cells(cells.series, cells.periods, values, lengths))
    if absent == "zero":
        filled_lengths = panels.count_zero_filled_periods(panel.timeline, y)
        zeros = Ragged(np.zeros(filled_lengths.max()), 0 * filled_lengths, filled_lengths)
        y = zeros.blank_before(old_y.counts).revise_with(y)
        # A new row that holds NaN is a gap, and not a zero.
        is_added = cells.periods >= old_y.counts[cells.series]
        positions = y.starts[cells.series] + cells.periods
        y.values[positions[is_added]] = values[is_added]
    _, observed_lengths = y.observed_spans()
    return y._replace(counts=np.maximum(observed_lengths, old_y.counts))


def update_inputs(
    model: "Model", inputs: BatchInputs, data: ManySeries, options: Mapping[str, object]
) -> tuple[BatchInputs, SeriesProblems]:
    """Adds the data and the regressors of an update to a batch's inputs.

    Returns:
        The new inputs, and the problems of the series that cannot take their new rows. Those stay
        as they were.
    """
    has_no_index = foreign.has_no_index(data)
    data = panels.as_many_series(data)
    if has_no_index and _has_only_series_columns(inputs.panel, data):
        # Its rows have no labels, so each column follows its series' last value.
        data = {name: column.to_numpy() for name, column in pd.DataFrame(data).items()}
    options = _add_fitted_columns(inputs, data, options)
    regressor_columns = reading.list_column_names(reading.find_option_columns(options))
    with reading.use_fitted_date_forms(inputs):
        rows, values, other_columns = _read_new_rows(inputs.panel, data, regressor_columns)
        locations = _locate_rows(inputs.panel, rows, values)
        panel = inputs.panel._replace(timeline=locations.timeline)
        is_used = locations.periods >= 0
        is_labelled = np.ones(len(panel.names), bool)
        cells = Cells(
            locations.series[is_used],
            locations.periods[is_used],
            None if other_columns is None else other_columns[is_used],
            is_labelled,
        )
        y = _merge_values(panel, cells, values[is_used], inputs.absent)
        y = outliers.mask_repeated_outliers(y, inputs.set_aside)
        num_added = y.counts - panel.y.counts
        new_inputs, regressor_problems = reading.add_later_regressors(
            model, inputs._replace(panel=panel), num_added, options, cells
        )
    new_panel = panels.record_infinities(new_inputs.panel._replace(y=y))
    new_inputs = new_inputs._replace(panel=new_panel)
    new_inputs = new_inputs.with_problems(locations.problems | regressor_problems)
    new_inputs = screening.flag_missing_regressors(new_inputs)
    problems = new_inputs.panel.problems
    has_failed = (problems != "") & (panel.problems == "")
    failures = {int(series): problems[series] for series in np.flatnonzero(has_failed)}
    return restore_series(new_inputs, inputs, has_failed), failures


def restore_series(new: BatchInputs, old: BatchInputs, is_restored: np.ndarray) -> BatchInputs:
    """Returns the new inputs, with the old problems, and the old rows of the series in a mask."""

    def select_rows(new_rows: Ragged, old_rows: Ragged) -> Ragged:
        if not is_restored.any():
            return new_rows
        starts = np.where(is_restored, old_rows.starts + len(new_rows.values), new_rows.starts)
        counts = np.where(is_restored, old_rows.counts, new_rows.counts)
        return Ragged(np.concatenate([new_rows.values, old_rows.values]), starts, counts)

    panel = new.panel._replace(y=select_rows(new.panel.y, old.panel.y), problems=old.panel.problems)
    regressors = {
        key: select_rows(rows, old.regressors[key]) for key, rows in new.regressors.items()
    }
    return new._replace(panel=panel, regressors=regressors)
