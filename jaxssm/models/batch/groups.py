"""Groups the series of a batch by the regressors that they keep, and their unseen seasons."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxssm.fit.plan import Device
from jaxssm.fit.space import Space, joined
from jaxssm.labelled.panels import quoted
from jaxssm.labelled.ragged import Ragged, starts_of
from jaxssm.labelled.regressors import Regressors
from jaxssm.models.batch import screening
from jaxssm.models.batch.inputs import BatchInputs, holding, without_rows
from jaxssm.models.batch.screening import Idle, fittable, idle_columns, with_known_checked
from jaxssm.models.common.fit import Axes, Setup, computing
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.specification import Shapes

if TYPE_CHECKING:
    from jaxssm.models.batch.engine import Engine
    from jaxssm.models.common.model import Model


class Labels(NamedTuple):
    """What the estimates of all series share."""

    shapes: Shapes
    axes: Axes

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))


def without_idle(model: "Model", inputs: Inputs, idle: Idle) -> tuple["Model", Inputs]:
    """For one series, whose masks are (columns,). The regressors keep their later rows."""
    if not any(mask.any() for mask in idle.values()):
        return model, inputs
    model, smaller = model._without(inputs, idle)
    sources = dict(smaller.sources)
    for key in smaller.known:
        values, labels, columns = inputs.sources[key].rows
        if key in idle:
            values, columns = (
                values[..., ~idle[key]],
                None if columns is None else columns[~idle[key]],
            )
        sources[key] = inputs.sources[key]._replace(rows=Regressors(values, labels, columns))
    return model, smaller._replace(sources=sources)


def _kept_columns(rows: Ragged, idle: np.ndarray) -> Ragged:
    """Each series keeps the same number of columns."""
    if (idle == idle[0]).all():
        return rows._replace(values=rows.values[..., ~idle[0]]) if idle.any() else rows
    columns = np.repeat(np.nonzero(~idle)[1].reshape(len(idle), -1), rows.counts, axis=0)
    values = rows.values[rows.places(rows.starts)]
    columns = columns.reshape(len(values), *[1] * (values.ndim - 2), -1)
    return Ragged(np.take_along_axis(values, columns, axis=-1), starts_of(rows.counts), rows.counts)


class Group(NamedTuple):
    """Series that one model serves.

    Attributes:
        series: their places in the batch, in order. The engine numbers them from zero.
        entries: (series, size): which of the batch's parameters each has.
    """

    series: np.ndarray
    engine: "Engine"
    entries: np.ndarray

    def narrowed(self, members: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The engine's parameters, of the batch's for some members: (members, …, size)."""
        return np.take_along_axis(values, self._columns(members, values.ndim), axis=-1)

    def _columns(self, members: np.ndarray, rank: int) -> np.ndarray:
        shape = len(members), *[1] * (rank - 2), self.engine.size
        return np.nonzero(self.entries[members])[1].reshape(shape)

    def widened(self, members: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The reverse, with NaN for those that are left out."""
        wide = np.full((*values.shape[:-1], self.entries.shape[1]), np.nan)
        np.put_along_axis(wide, self._columns(members, values.ndim), values, axis=-1)
        return wide


class Grouping:
    """A model on a batch's inputs.

    Args:
        idle: as the fit found them. By default they are looked for.
        labels: likewise.
    """

    def __init__(
        self,
        model: "Model",
        inputs: BatchInputs,
        device: Device = None,
        idle: Idle | None = None,
        labels: Labels | None = None,
        traces: dict | None = None,
    ) -> None:
        self.model, self.inputs, self.device = model, inputs, device
        self.template, self.traces = holding(model, inputs), {} if traces is None else traces
        self.idle = idle_columns(self.template, inputs) if idle is None else idle
        self.labels = labels or self._find_labels()

    def __getstate__(self) -> dict[str, object]:
        state = {name: value for name, value in vars(self).items() if name != "groups"}
        return state | {"traces": {}, "device": None}

    def on(self, inputs: BatchInputs, series: np.ndarray | None = None) -> "Grouping":
        """The same on other data: of the same series, or of these."""
        idle = self.idle if series is None else {k: x[series] for k, x in self.idle.items()}
        return Grouping(self.model, inputs, self.device, idle, self.labels, self.traces)

    def _find_labels(self) -> Labels:
        """From the first series that the model takes, with noise for its idle regressors."""
        first_error = None
        for series in fittable(self.inputs):
            inputs = self.inputs.of_series(series)
            for key, mask in self.idle.items():
                rows = inputs.known[key] = inputs.known[key].copy()
                noise = np.random.default_rng(0).normal(size=rows.shape)
                rows[..., mask[series]] = noise[..., mask[series]]
            try:
                with computing("float64", None, 1, 1):
                    setup = Setup(self.template, self.template._checked(inputs), self.traces)
                    return Labels(setup.shapes, self.template._axes(setup))
            except ValueError as error:
                first_error = (
                    first_error or f"For {quoted(self.inputs.panel.names, series)}: {error}"
                )
        panel = self.inputs.panel
        cause = first_error or f"For {quoted(panel.names, 0)}: {panel.problems[0]}"
        raise ValueError(f"No series can be fitted. {cause}")

    def entries(self, series: np.ndarray) -> dict[str, np.ndarray]:
        """For each parameter, which of its entries some series have."""
        shapes, kept = self.labels.shapes, {key: ~mask[series] for key, mask in self.idle.items()}
        masks = self.template._batch_engine().parameter_masks(self.template, kept)
        return {
            name: np.broadcast_to(
                masks[name].reshape(len(series), *[1] * (len(shape) - 1), -1), (len(series), *shape)
            )
            if name in masks
            else np.ones((len(series), *shape), bool)
            for name, shape in shapes.items()
        }

    def parameters_of(self, series: int, values: np.ndarray) -> dict[str, np.ndarray]:
        """One series' own, from the batch's (…, size)."""
        by_name, params = Space({}, dict(self.labels.shapes)).by_name(values), {}
        for name, mask in self.entries(np.array([series])).items():
            columns = mask[0].reshape(-1, mask.shape[-1])[0] if mask.ndim > 1 else None
            if columns is None or columns.all():
                params[name] = by_name[name]
            elif columns.any():
                params[name] = by_name[name][..., columns]
        return params

    def setup_of(self, series: int, traces: dict | None = None) -> Setup:
        inputs = self.inputs.of_series(series)
        idle = {key: mask[series] for key, mask in self.idle.items()}
        model, inputs = without_idle(holding(self.model, self.inputs, inputs), inputs, idle)
        return Setup(model, inputs, self.traces if traces is None else traces)

    @functools.cached_property
    def notes(self) -> np.ndarray:
        """What each series' status says of its regressors."""
        return screening.notes_on_regressors(self.inputs, self.idle)

    @functools.cached_property
    def blind_spot_notes(self) -> dict[int, list[str]]:
        """For the series that have any."""
        notes = {}
        for group in self.groups if self.model._knows_code else ():
            with computing("float64", None, 1, 1):
                may_have = group.engine.has_blind_spots or not group.engine.workload.is_gaussian
                for series in group.series.tolist() if may_have else ():
                    setup = self.setup_of(series)
                    if setup.model._possible_blind_spots(setup.inputs):
                        with contextlib.suppress(ValueError):
                            notes[series] = setup.specification.blind_spots.notes(setup.inputs)
        return {series: lines for series, lines in sorted(notes.items()) if lines}

    def axes_of(self, series: int, setup: Setup) -> Axes:
        is_whole = not any(mask[series].any() for mask in self.idle.values())
        return self.labels.axes if is_whole else setup.model._axes(setup)

    def _kinds(self, series: np.ndarray) -> np.ndarray:
        """Regressors that are each series' own need only agree in how many are left."""
        columns = [screening.unseen_seasons(self.model, self.inputs, series)[:, None]]
        for key, mask in self.idle.items():
            rows = self.inputs.known[key]
            is_own = key == self.inputs.held_key and rows.counts.sum() <= len(rows.values)
            columns.append(mask[series].sum(axis=1, keepdims=True) if is_own else mask[series])
        table = np.hstack(columns)
        return np.unique(table, axis=0, return_inverse=True)[1] if table.any() else table[:, 0]

    def _narrowed(self, series: np.ndarray) -> tuple["Model", BatchInputs]:
        """The model and the inputs of some series of one kind, without their idle regressors."""
        inputs, idle = self.inputs.take(series), {k: x[series] for k, x in self.idle.items()}
        if not any(mask.any() for mask in idle.values()):
            return self.template, inputs
        # The model needs only the number of the series' own regressors, so it loses the last.
        masks = {key: np.sort(x[0]) if key == inputs.held_key else x[0] for key, x in idle.items()}
        model, example = without_idle(self.template, inputs.of_series(0), masks)
        known, sources = {}, {}
        for key, rows in inputs.known.items():
            if key in example.known:
                known[key] = _kept_columns(rows, idle[key]) if key in idle else rows
                sources[key] = without_rows(example.sources[key], known[key].values.shape[1:])
        return model, inputs._replace(known=known, sources=sources)

    def shapes_of(self, series: int) -> Shapes:
        params = self.parameters_of(series, np.zeros(self.labels.size))
        return {name: value.shape for name, value in params.items()}

    @functools.cached_property
    def groups(self) -> list[Group]:
        usable, groups = fittable(self.inputs), []
        kinds = self._kinds(usable)
        for kind in np.unique(kinds):
            series = usable[kinds == kind]
            model, inputs = self._narrowed(series)
            masks, shapes = self.entries(series), self.shapes_of(series[0])
            entries = joined(masks, 1) if masks else np.zeros((len(series), 0), bool)
            engine = model._batch_engine()(model, inputs, shapes, self.traces, self.device)
            groups.append(Group(series, engine, entries))
        return groups

    def among(self, series: np.ndarray) -> Iterator[tuple[Group, np.ndarray, np.ndarray]]:
        """Each group that has some of these series, its numbers for them, and their places here."""
        for group in self.groups:
            members = np.minimum(np.searchsorted(group.series, series), len(group.series) - 1)
            if len(places := np.flatnonzero(group.series[members] == series)):
                yield group, members[places], places

    def checked(self) -> "Grouping":
        """With a problem for each series whose data the model refuses."""
        problems = {}
        with computing("float64", None, 1, 1):
            for group in self.groups:
                for series in group.series[group.engine.suspects()]:
                    try:
                        setup = self.setup_of(series)
                        accepted = setup.model._checked(setup.inputs).frame
                        if accepted is not setup.inputs.frame:  # It has made gaps of some values.
                            self.inputs.panel.y.rows_of(series)[:] = accepted.to_numpy()[:, 0]
                    except ValueError as error:
                        problems[int(series)] = str(error)
        return self.on(self.inputs.with_problems(problems)) if problems else self


def grouping_for_fit(model: "Model", inputs: BatchInputs, device: Device) -> Grouping:
    return Grouping(model, with_known_checked(inputs), device).checked()
