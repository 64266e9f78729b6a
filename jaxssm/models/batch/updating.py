"""Adds new rows to the data of a batch, and revises earlier ones."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, dates, foreign, frames, long_frames, panels, timelines
from jaxssm.labelled.calendars import shown
from jaxssm.labelled.long_frames import Rows
from jaxssm.labelled.panels import Cells, ManySeries, Panel, quoted
from jaxssm.labelled.ragged import Ragged
from jaxssm.labelled.timelines import Timeline
from jaxssm.models.batch import outliers, reading, screening
from jaxssm.models.batch.inputs import BatchInputs

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model


def _listed_rows(panel: Panel, data: ManySeries) -> tuple[Rows, np.ndarray]:
    """Values without labels follow their series' last."""
    names, items = panels.by_name(data)
    if not isinstance(data, Mapping):
        if len(items) != len(panel.names):
            raise ValueError(
                f"data has {len(items)} series: expected {len(panel.names)}, or a dict."
            )
        names = panel.names
    values, labels = [], []
    for series, item in zip(panel.names.get_indexer(names), items, strict=True):
        given, index = panels.one_series([item] if np.isscalar(item) else item)
        if series < 0 or panel.timeline.number[series] < 0:
            given, index = given[:0], None
        elif index is None:
            index = calendars.following(panel.frame_of(series).index, len(given))
        else:
            new = pd.DataFrame(given, dates.as_index(index), panels.column_of(panel.names[series]))
            frames.check_not_renumbered(panel.frame_of(series), new)
            index = new.index
        values.append(given)
        labels += [] if index is None else [index]
    if not labels:
        raise ValueError(f"data has none of the series, such as {quoted(panel.names, 0)}.")
    times = labels[0].append(labels[1:])
    owners = np.repeat(np.arange(len(names)), list(map(len, values)))
    return Rows(
        names, owners, *long_frames.sorted_labels(times, np.arange(len(times)))
    ), np.concatenate(values)


def _new_rows(
    inputs: BatchInputs, data: ManySeries, used: list
) -> tuple[Rows, np.ndarray, pd.DataFrame | None]:
    panel = inputs.panel
    if long_frames.has_ids(data, panel.columns):
        rows, rest, _, values = panels.long_values(data, panel.columns, used)
        return rows, values, rest
    if not isinstance(data, pd.DataFrame):
        return *_listed_rows(panel, data), None
    if not panel.names.isin(data.columns).any():
        ids = "" if panel.columns.id is None else f" nor the ids' column {panel.columns.id!r}"
        raise ValueError(
            f"data has no column for any series, such as {quoted(panel.names, 0)},{ids}."
        )
    frame = panels.wide_frame(
        data, panel.columns._replace(time=None) if panel.columns.id else panel.columns
    )
    example = int(np.argmax(panel.names.isin(frame.columns)))
    frames.check_not_renumbered(panel.frame_of(example), frame[[panel.names[example]]])
    return *panels.wide_rows(frame), None


def _warn_of_unused(rows: Rows, is_new: np.ndarray, early: np.ndarray) -> None:
    if is_new.any():
        name = quoted(rows.names, np.argmax(is_new))
        frames.warn(
            f"{is_new.sum()} series, such as {name}, were not in the fit, and are left out. Fit "
            "them as a batch of their own."
        )
    if len(early):
        name = quoted(rows.names, rows.series[early[0]])
        frames.warn(
            f"{len(early)} values from before their series' start are left out, as that of {name} "
            f"at {shown(rows.labels[rows.times[early[0]]])}."
        )


def _with_column_options(
    inputs: BatchInputs, data: ManySeries, options: Mapping[str, object]
) -> dict[str, object]:
    """With those that named columns in the fit, if the new frame has them."""
    if not (isinstance(data, pd.DataFrame) and long_frames.has_ids(data, inputs.panel.columns)):
        return dict(options)
    usual = inputs.option_columns.items()
    return {option: names for option, names in usual if set(np.ravel(names)) <= set(data)} | dict(
        options
    )


def _located(
    panel: Panel, rows: Rows, values: np.ndarray
) -> tuple[Timeline, np.ndarray, np.ndarray, dict[int, str]]:
    """The longer timeline; each row's series and period, which is negative if it cannot be used;
    and the series whose rows are at fault."""
    places = panel.names.get_indexer(rows.names)
    if (places < 0).all():
        raise ValueError(f"data has none of the series, such as {quoted(panel.names, 0)}.")
    owners, repeats = places[rows.series], timelines.repeats_in(rows).items()
    timeline, is_placed, periods = timelines.locate_rows(panel.timeline, owners, rows)
    problems = {
        int(places[k]): f"It has two rows for {time}." for k, time in repeats if places[k] >= 0
    }
    has_value = (owners >= 0) & (timeline.number[owners] >= 0) & ~np.isnan(values)
    strays = np.flatnonzero(has_value & ~is_placed)
    is_early = _is_before_calendar(panel, owners[strays], rows.labels[rows.times[strays]])
    for row in strays[~is_early]:
        time = shown(rows.labels[rows.times[row]])
        problems[int(owners[row])] = f"{time} is not one of its periods."
    early = np.append(np.flatnonzero(has_value & is_placed & (periods < 0)), strays[is_early])
    _warn_of_unused(rows, places < 0, early)
    return timeline, owners, np.where(is_placed, periods, -1), problems


def _is_wide_without_dates(panel: Panel, data: ManySeries) -> bool:
    return isinstance(data, pd.DataFrame) and bool(data.columns.isin(panel.names).all())


def updated(
    model: "Model", inputs: BatchInputs, data: ManySeries, options: Mapping[str, object]
) -> tuple[BatchInputs, dict[int, str]]:
    """The new inputs, and the series that cannot take their new rows. Those stay as they were."""
    is_numbered = foreign.has_no_index(data)
    data = panels.as_many_series(data)
    if is_numbered and _is_wide_without_dates(inputs.panel, data):
        data = {name: column.to_numpy() for name, column in pd.DataFrame(data).items()}
    options = _with_column_options(inputs, data, options)
    with reading.reading_dates(inputs):
        rows, values, rest = _new_rows(
            inputs, data, reading.column_names(reading.column_options(options))
        )
        timeline, owners, periods, problems = _located(inputs.panel, rows, values)
        kept, panel = periods >= 0, inputs.panel._replace(timeline=timeline)
        is_labelled = np.ones(len(panel.names), bool)
        cells = Cells(
            owners[kept], periods[kept], None if rest is None else rest[kept], is_labelled
        )
        y = _merged(panel, cells, values[kept], inputs.absent)
        y = outliers.masked_again(y, inputs.set_aside)
        added = y.counts - panel.y.counts
        after, unread = reading.with_later_regressors(
            model, inputs._replace(panel=panel), added, options, cells
        )
    after = after._replace(panel=panels.with_infinities_named(after.panel._replace(y=y)))
    after = screening.with_known_checked(after.with_problems(problems | unread))
    has_failed = (after.panel.problems != "") & (panel.problems == "")
    failures = {int(series): after.panel.problems[series] for series in np.flatnonzero(has_failed)}
    return restored(after, inputs, has_failed), failures


def _is_before_calendar(panel: Panel, owners: np.ndarray, labels: pd.Index) -> np.ndarray:
    is_before, numbers = np.zeros(len(owners), bool), panel.timeline.number[owners]
    for number in np.unique(numbers):
        index = panel.timeline.calendars[number]
        spelt = frames.like(labels[numbers == number], index)
        if calendars.is_ordered(index) and spelt.dtype.kind == index.dtype.kind:
            is_before[numbers == number] = spelt < index[0]
    return is_before


def _merged(panel: Panel, cells: Cells, values: np.ndarray, absent: str) -> Ragged:
    """The data with the new values, up to the last of them."""
    old, counts = panel.y, np.zeros(len(panel.names), int)
    np.maximum.at(counts, cells.series, cells.periods + 1)
    y = old.revised_by(Ragged.of_cells(cells.series, cells.periods, values, counts))
    if absent == "zero":
        ends = panels.counts_with_zeros(panel.timeline, y)
        zeros = Ragged(np.zeros(ends.max()), 0 * ends, ends).blanked_before(old.counts)
        y = zeros.revised_by(y)
        is_added = cells.periods >= old.counts[cells.series]
        y.values[(y.starts[cells.series] + cells.periods)[is_added]] = values[is_added]
    return y._replace(counts=np.maximum(y.observed_spans()[1], old.counts))


def restored(new: BatchInputs, old: BatchInputs, is_restored: np.ndarray) -> BatchInputs:
    """With some series as they were before."""

    def mixed(after: Ragged, before: Ragged) -> Ragged:
        if not is_restored.any():
            return after
        starts = np.where(is_restored, before.starts + len(after.values), after.starts)
        counts = np.where(is_restored, before.counts, after.counts)
        return Ragged(np.concatenate([after.values, before.values]), starts, counts)

    panel = new.panel._replace(y=mixed(new.panel.y, old.panel.y), problems=old.panel.problems)
    known = {key: mixed(rows, old.known[key]) for key, rows in new.known.items()}
    return new._replace(panel=panel, known=known)
