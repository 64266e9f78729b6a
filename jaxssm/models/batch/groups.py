"""Sets aside the series that cannot be fitted, and groups the rest by the regressors they keep."""

import functools
import math
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxssm.fit.plan import Device
from jaxssm.fit.space import Space, joined
from jaxssm.labelled.panels import quoted
from jaxssm.labelled.ragged import Ragged, starts_of
from jaxssm.models.batch.inputs import BatchInputs, holding, without_rows
from jaxssm.models.common.fit import Axes, Setup, computing
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.specification import Shapes

if TYPE_CHECKING:
    from jaxssm.models.batch.engine import Engine
    from jaxssm.models.common.model import Model

Idle = dict[Hashable, np.ndarray]  # for some regressors, (series, columns): which are left out


def fittable(inputs: BatchInputs) -> np.ndarray:
    return np.flatnonzero(inputs.panel.problems == "")


def first_unknown(
    inputs: BatchInputs, key: Hashable, unknown: np.ndarray, series: int, skipped: int = 0
) -> str:
    """Names the regressor and the date of the first of one series' cells that are `unknown`."""
    source, (period, column) = (
        inputs.sources[key],
        np.argwhere(unknown.reshape(len(unknown), -1))[0],
    )
    columns = source.rows.columns
    label = source.name if columns is None else f"regressor {columns[column]!r}"
    return (
        f"There is no finite value of {label} at {inputs.panel.date_of(series, skipped + period)}."
    )


def with_known_checked(inputs: BatchInputs) -> BatchInputs:
    """A series that lacks a regressor where it needs one gets a problem."""
    problems: dict[int, str] = {}
    advice = "Fill it in, or mark the data there as missing too."
    if inputs.absent == "zero":
        advice += " For periods without a row, pass the regressors as a long frame of their own."
    for block in inputs.blocks(fittable(inputs)) if inputs.known else ():
        part = inputs.take(block)
        length = max(1, part.lengths.max())
        is_inside = np.arange(length) < part.lengths[:, None]
        is_seen = ~np.isnan(part.panel.y.window(length))
        for key, rows in part.known.items():
            values = rows.window(length).reshape(len(block), length, -1)
            is_needed = is_inside if inputs.sources[key].needed == "always" else is_seen
            unknown = (np.isinf(values) & is_inside[..., None]) | (
                np.isnan(values) & is_needed[..., None]
            )
            for place in np.flatnonzero(unknown.any(axis=(1, 2))):
                message = first_unknown(inputs, key, unknown[place], block[place])
                problems.setdefault(int(block[place]), f"{message} {advice}")
    return inputs.with_problems(problems)


def idle_columns(model: "Model", inputs: BatchInputs) -> Idle:
    """The regressors that never vary in a series. In a model without an intercept, the first that
    is constant but not zero serves as one, and stays."""
    engine_type, idle = model._batch_engine(), {}
    lacks_intercept = np.full(len(inputs.lengths), not engine_type.has_intercept(model))
    for key in engine_type.removable_keys(model):
        shape = len(inputs.lengths), inputs.known[key].values.shape[-1]
        least, most = np.zeros(shape), np.ones(shape)
        for block in inputs.blocks(fittable(inputs)):
            part = inputs.take(block)
            length = max(1, part.lengths.max())
            values = part.known[key].window(length).reshape(len(block), length, -1)
            values[np.isnan(part.panel.y.window(length))] = np.nan
            least[block], most[block] = np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)
        is_level = (least == most) & (most != 0)
        stays = is_level & (np.cumsum(is_level, axis=1) == 1) & lacks_intercept[:, None]
        idle[key] = (least == most) & ~stays
        lacks_intercept &= ~stays.any(axis=1)
    return idle


def idle_notes(inputs: BatchInputs, idle: Idle) -> np.ndarray:
    """For each series, what its status says of them."""
    if not any(mask.any() for mask in idle.values()):
        return np.full(len(inputs.lengths), "", object)
    names = np.array([repr(name) for key in idle for name in inputs.sources[key].rows.names])
    masks, kind = np.unique(np.hstack(list(idle.values())), axis=0, return_inverse=True)
    notes = [
        f"; left out for never varying: {', '.join(names[mask])}" if mask.any() else ""
        for mask in masks
    ]
    return np.array(notes, object)[kind]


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
        sources[key] = inputs.sources[key]._replace(
            rows=type(inputs.sources[key].rows)(values, labels, columns)
        )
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
        columns = np.nonzero(self.entries[members])[1].reshape(
            len(members), *[1] * (values.ndim - 2), -1
        )
        return np.take_along_axis(values, columns, axis=-1)

    def widened(self, members: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The reverse, with NaN for those that are left out."""
        wide = np.full((*values.shape[:-1], self.entries.shape[1]), np.nan)
        columns = np.nonzero(self.entries[members])[1].reshape(
            len(members), *[1] * (values.ndim - 2), -1
        )
        np.put_along_axis(wide, columns, values, axis=-1)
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

    def setup_of(self, series: int) -> Setup:
        inputs = self.inputs.of_series(series)
        idle = {key: mask[series] for key, mask in self.idle.items()}
        return Setup(
            *without_idle(holding(self.model, self.inputs, inputs), inputs, idle), self.traces
        )

    def axes_of(self, series: int, setup: Setup) -> Axes:
        is_whole = not any(mask[series].any() for mask in self.idle.values())
        return self.labels.axes if is_whole else setup.model._axes(setup)

    def _kinds(self, series: np.ndarray) -> np.ndarray:
        """Regressors that are each series' own need only agree in how many are left."""
        columns = [np.zeros((len(series), 1), int)]
        for key, mask in self.idle.items():
            rows = self.inputs.known[key]
            is_own = key == self.inputs.held_key and rows.counts.sum() <= len(rows.values)
            columns.append(mask[series].sum(axis=1, keepdims=True) if is_own else mask[series])
        table = np.hstack(columns)
        return np.unique(table, axis=0, return_inverse=True)[1] if table.any() else table[:, 0]

    @functools.cached_property
    def groups(self) -> list[Group]:
        usable, groups = fittable(self.inputs), []
        kinds = self._kinds(usable)
        for kind in np.unique(kinds):
            series = usable[kinds == kind]
            inputs, model = self.inputs.take(series), self.template
            idle = {key: mask[series] for key, mask in self.idle.items()}
            if any(mask.any() for mask in idle.values()):
                # As many columns are left out whatever their names, so the last stand for them.
                usual = {
                    k: np.sort(x[0]) if k == inputs.held_key else x[0] for k, x in idle.items()
                }
                model, example = without_idle(model, inputs.of_series(0), usual)
                known = {
                    k: _kept_columns(x, idle[k]) if k in idle else x
                    for k, x in inputs.known.items()
                    if k in example.known
                }
                sources = {
                    k: without_rows(example.sources[k], x.values.shape[1:])
                    for k, x in known.items()
                }
                inputs = inputs._replace(known=known, sources=sources)
            example_params = self.parameters_of(series[0], np.zeros(self.labels.size))
            shapes = {name: value.shape for name, value in example_params.items()}
            masks = self.entries(series)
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
                        model, inputs = (setup := self.setup_of(series)).model, setup.inputs
                        accepted = model._checked(inputs).frame
                        if accepted is not inputs.frame:
                            self.inputs.panel.y.rows_of(series)[:] = accepted.to_numpy()[:, 0]
                    except ValueError as error:
                        problems[int(series)] = str(error)
        return self.on(self.inputs.with_problems(problems)) if problems else self


def grouping_for_fit(model: "Model", inputs: BatchInputs, device: Device) -> Grouping:
    return Grouping(model, with_known_checked(inputs), device).checked()
