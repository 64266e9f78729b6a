"""Adds new rows to the data of a batch, and revises earlier ones."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxssm.labelled import calendars, dates, frames, long_frames, panels, timelines
from jaxssm.labelled.calendars import shown
from jaxssm.labelled.long_frames import Rows
from jaxssm.labelled.panels import Cells, ManySeries, Panel, quoted
from jaxssm.labelled.ragged import Ragged
from jaxssm.models.batch import groups, reading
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
        frames.warn(
            f"{is_new.sum()} series, such as {quoted(rows.names, np.argmax(is_new))}, were not in the "
            "fit, and are left out. Fit them as a batch of their own."
        )
    if len(early):
        name, time = (
            quoted(rows.names, rows.series[early[0]]),
            shown(rows.labels[rows.times[early[0]]]),
        )
        frames.warn(
            f"{len(early)} values from before their series' start are left out, as {name} at {time}."
        )


def updated(
    model: "Model", inputs: BatchInputs, data: ManySeries, options: Mapping[str, object]
) -> tuple[BatchInputs, dict[int, str]]:
    """The new inputs, and the series that cannot take their new rows. Those stay as they were."""
    is_long = long_frames.has_ids(data, inputs.panel.columns)
    present = {
        option: names
        for option, names in inputs.option_columns.items()
        if is_long and set(np.ravel(names)) <= set(data.columns)  # type: ignore[union-attr]
    }
    options, panel = present | dict(options), inputs.panel
    with reading.reading_dates(inputs):
        used = reading.column_names(reading.column_options(options))
        rows, values, rest = _new_rows(inputs, data, used)
        places = panel.names.get_indexer(rows.names)
        if (places < 0).all():
            raise ValueError(f"data has none of the series, such as {quoted(panel.names, 0)}.")
        owners = places[rows.series]
        timeline, is_placed, periods = timelines.locate_rows(panel.timeline, owners, rows)
        problems = {
            int(places[k]): f"It has two rows for {time}."
            for k, time in timelines.repeats_in(rows).items()
        }
        has_value = (owners >= 0) & (timeline.number[owners] >= 0) & ~np.isnan(values)
        strays = np.flatnonzero(has_value & ~is_placed)
        is_early = _is_before_calendar(panel, owners[strays], rows.labels[rows.times[strays]])
        for row in strays[~is_early]:
            problems[int(owners[row])] = (
                f"{shown(rows.labels[rows.times[row]])} is not one of its periods."
            )
        problems.pop(-1, None)
        early = np.append(np.flatnonzero(has_value & is_placed & (periods < 0)), strays[is_early])
        _warn_of_unused(rows, places < 0, early)

        kept = is_placed & (periods >= 0)
        cells = Cells(
            owners[kept], periods[kept], None if rest is None else rest[kept], places >= 0
        )
        y = _merged(panel._replace(timeline=timeline), cells, values[kept], inputs.absent)
        before = inputs._replace(panel=panel._replace(timeline=timeline))
        after, unread = reading.with_later_regressors(
            model, before, y.counts - panel.y.counts, options, cells
        )
    after = after._replace(panel=panels.with_infinities_named(after.panel._replace(y=y)))
    after = groups.with_known_checked(after.with_problems(problems | unread))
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
        ends = np.maximum(panels.counts_with_zeros(panel.timeline, y), old.counts)
        is_absent = Ragged(np.zeros(ends.max()), 0 * ends, ends).revised_by(
            old._replace(values=np.ones(len(old.values)))
        )
        is_absent = is_absent.revised_by(
            Ragged.of_cells(cells.series, cells.periods, np.ones(len(values)), counts)
        )
        y = is_absent._replace(values=np.where(is_absent.values == 0, 0, np.nan)).revised_by(y)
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
