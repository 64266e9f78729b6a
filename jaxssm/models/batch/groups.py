"""Groups the series of a batch by the regressors that they keep, and by their unseen seasons.

A series leaves out the regressors that never vary in it, and so has fewer parameters than the
batch's tables have columns. Within a group, all series have parameters of the same shapes.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxssm.fit.plan import Device
from jaxssm.fit.space import Space, flatten_parameters
from jaxssm.labelled.panels import format_series_name
from jaxssm.labelled.ragged import Ragged, compute_starts
from jaxssm.labelled.regressors import Regressors
from jaxssm.models.batch import screening
from jaxssm.models.batch.engine import BatchEngine, use_float64
from jaxssm.models.batch.inputs import BatchInputs, embed_regressors, strip_rows
from jaxssm.models.batch.screening import DroppedColumns, find_fittable
from jaxssm.models.common.fit import Axes, Setup
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.specification import Shapes

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model


class ParameterLabels(NamedTuple):
    """The shapes and axes of a batch's parameters, for a series that keeps all regressors."""

    shapes: Shapes
    axes: Axes

    @property
    def size(self) -> int:
        """The number of values in a row of the batch's parameters."""
        return sum(map(math.prod, self.shapes.values()))


def _drop_from_series(
    model: "Model", inputs: Inputs, dropped: DroppedColumns
) -> tuple["Model", Inputs]:
    """Returns one series' model and inputs without the `dropped` regressors.

    The masks are (columns,). The regressors that stay keep their rows after the data.
    """
    if not any(mask.any() for mask in dropped.values()):
        return model, inputs
    reduced_model, reduced_inputs = model._drop_regressors(inputs, dropped)
    sources = dict(reduced_inputs.sources)
    for key in reduced_inputs.regressors:
        values, labels, columns = inputs.sources[key].rows
        if key in dropped:
            values = values[..., ~dropped[key]]
            columns = None if columns is None else columns[~dropped[key]]
        sources[key] = inputs.sources[key]._replace(rows=Regressors(values, labels, columns))
    return reduced_model, reduced_inputs._replace(sources=sources)


def _drop_from_rows(rows: Ragged, is_dropped: np.ndarray) -> Ragged:
    """Returns a regressor without the columns in a mask (series, columns), of which every series
    must drop equally many."""
    if not is_dropped.any():
        return rows
    if (is_dropped == is_dropped[0]).all():
        return rows._replace(values=rows.values[..., ~is_dropped[0]])
    _, kept_columns = np.nonzero(~is_dropped)
    columns_of_rows = np.repeat(kept_columns.reshape(len(is_dropped), -1), rows.counts, axis=0)
    values = rows.values[rows.row_indices(rows.starts)]
    middle_axes = [1] * (values.ndim - 2)
    values = np.take_along_axis(values, columns_of_rows.reshape(len(values), *middle_axes, -1), -1)
    return Ragged(values, compute_starts(rows.counts), rows.counts)


class SeriesGroup(NamedTuple):
    """Series that one model serves. Within the group they are "members", numbered from zero.

    Attributes:
        series: their numbers in the batch, in order.
        engine: computes for them, and takes the numbers of members.
        has_parameter: (members, size), which of the batch's parameters each has.
    """

    series: np.ndarray
    engine: BatchEngine
    has_parameter: np.ndarray

    def to_engine_columns(self, members: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Selects, from rows of the batch's parameters, (members, …, size), those that each
        member has."""
        return np.take_along_axis(values, self._find_columns(members, values.ndim), axis=-1)

    def to_batch_columns(self, members: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Reverses `to_engine_columns`, with NaN for the parameters that a member lacks."""
        batch_values = np.full((*values.shape[:-1], self.has_parameter.shape[1]), np.nan)
        np.put_along_axis(batch_values, self._find_columns(members, values.ndim), values, axis=-1)
        return batch_values

    def _find_columns(self, members: np.ndarray, ndim: int) -> np.ndarray:
        """Returns the batch's column of each parameter of some members, with `ndim` axes."""
        _, columns = np.nonzero(self.has_parameter[members])
        middle_axes = [1] * (ndim - 2)
        return columns.reshape(len(members), *middle_axes, self.engine.size)


class Grouping:
    """A model with a batch's inputs, and the groups that their series fall into.

    Args:
        device: as the user gave it.
        dropped: the regressors that each series left out in the fit. By default they are found.
        labels: those of the fit. By default they are found.
        traces: of a user's `build`, as for `Setup`.

    Attributes:
        template: the model with placeholders for the regressors that it takes into itself.
    """

    def __init__(
        self,
        model: "Model",
        inputs: BatchInputs,
        device: Device = None,
        dropped: DroppedColumns | None = None,
        labels: ParameterLabels | None = None,
        traces: dict | None = None,
    ) -> None:
        self.model = model
        self.inputs = inputs
        self.device = device
        self.template = embed_regressors(model, inputs)
        self.traces = {} if traces is None else traces
        if dropped is None:
            dropped = screening.find_dropped_columns(self.template, inputs)
        self.dropped = dropped
        self.labels = labels or self._find_labels()

    def __getstate__(self) -> dict[str, object]:
        """Leaves the engines, traces and device out of a pickle."""
        state = {name: attribute for name, attribute in vars(self).items() if name != "groups"}
        return state | {"traces": {}, "device": None}

    def with_inputs(self, inputs: BatchInputs, series: np.ndarray | None = None) -> "Grouping":
        """Returns the grouping of other data, which keeps the dropped regressors and the labels.

        Args:
            series: for each series of `inputs`, the one here that it stands for. By default they
                are the same series.
        """
        dropped = self.dropped if series is None else self._take_dropped(series)
        return Grouping(self.model, inputs, self.device, dropped, self.labels, self.traces)

    def _take_dropped(self, series: int | np.ndarray) -> DroppedColumns:
        return {key: mask[series] for key, mask in self.dropped.items()}

    def _find_labels(self) -> ParameterLabels:
        """Returns the labels of the first series that the model accepts.

        Its constant regressors are replaced by noise, so that it has every parameter.
        """
        panel = self.inputs.panel
        first_error = None
        for series in find_fittable(self.inputs):
            inputs = self.inputs.extract_series(series)
            for key, is_dropped in self._take_dropped(series).items():
                rows = inputs.regressors[key].copy()
                noise = np.random.default_rng(0).normal(size=rows.shape)
                rows[..., is_dropped] = noise[..., is_dropped]
                inputs.regressors[key] = rows
            try:
                with use_float64():
                    setup = Setup(
                        self.template, self.template._validate_inputs(inputs), self.traces
                    )
                    return ParameterLabels(setup.shapes, self.template._axes(setup))
            except ValueError as error:
                first_error = (
                    first_error or f"For {format_series_name(panel.names, series)}: {error}"
                )
        cause = first_error or f"For {format_series_name(panel.names, 0)}: {panel.problems[0]}"
        raise ValueError(f"No series can be fitted. {cause}")

    def _make_parameter_masks(self, series: np.ndarray) -> dict[str, np.ndarray]:
        """Returns, for each parameter, a mask (series, …) of the elements that some series have."""
        kept = {key: ~mask for key, mask in self._take_dropped(series).items()}
        column_masks = self.template._batch_engine().make_parameter_masks(self.template, kept)
        masks = {}
        for name, shape in self.labels.shapes.items():
            if name in column_masks:
                middle_axes = [1] * (len(shape) - 1)
                mask = column_masks[name].reshape(len(series), *middle_axes, -1)
                masks[name] = np.broadcast_to(mask, (len(series), *shape))
            else:
                masks[name] = np.ones((len(series), *shape), bool)
        return masks

    def extract_parameters(self, series: int, values: np.ndarray) -> dict[str, np.ndarray]:
        """Returns the parameters that one series has, by name, from the batch's (…, size)."""
        all_params = Space({}, dict(self.labels.shapes)).split_by_name(values)
        params = {}
        for name, masks in self._make_parameter_masks(np.array([series])).items():
            if masks.ndim == 1:  # A scalar is never left out.
                params[name] = all_params[name]
                continue
            has_column = masks[0].reshape(-1, masks.shape[-1])[0]
            if has_column.all():
                params[name] = all_params[name]
            elif has_column.any():
                params[name] = all_params[name][..., has_column]
        return params

    def find_shapes(self, series: int) -> Shapes:
        """Returns the shapes of the parameters that one series has."""
        params = self.extract_parameters(series, np.zeros(self.labels.size))
        return {name: parameter.shape for name, parameter in params.items()}

    def find_axes(self, series: int, setup: Setup) -> Axes:
        """Returns the axes of one series' parameters."""
        if any(mask[series].any() for mask in self.dropped.values()):
            return setup.model._axes(setup)
        return self.labels.axes

    def make_setup(self, series: int, traces: dict | None = None) -> Setup:
        """Returns one series' model and data, as a single fit would have them."""
        inputs = self.inputs.extract_series(series)
        model = embed_regressors(self.model, self.inputs, inputs)
        model, inputs = _drop_from_series(model, inputs, self._take_dropped(series))
        return Setup(model, inputs, self.traces if traces is None else traces)

    @functools.cached_property
    def regressor_notes(self) -> np.ndarray:
        """What each series' status says of its regressors."""
        return screening.describe_constant_regressors(self.inputs, self.dropped)

    @functools.cached_property
    def blind_spot_notes(self) -> dict[int, list[str]]:
        """The notes on periods that the data do not determine, for the series that have any."""
        if not self.model._has_code:
            return {}
        notes = {}
        for group in self.groups:
            with use_float64():
                if not group.engine.has_blind_spots and group.engine.workload.is_gaussian:
                    continue
                for series in group.series.tolist():
                    setup = self.make_setup(series)
                    if setup.model._possible_blind_spots(setup.inputs):
                        with contextlib.suppress(ValueError):
                            notes[series] = setup.specification.blind_spots.notes(setup.inputs)
        return {series: lines for series, lines in sorted(notes.items()) if lines}

    def _assign_groups(self, series: np.ndarray) -> np.ndarray:
        """Returns the number of each series' group.

        Where each series has regressors of its own, they need only agree in how many are left.
        """
        features = [screening.count_unseen_seasons(self.model, self.inputs, series)[:, None]]
        for key, is_dropped in self._take_dropped(series).items():
            rows = self.inputs.regressors[key]
            if key == self.inputs.embedded_key and rows.counts.sum() <= len(rows.values):
                features.append(is_dropped.sum(axis=1, keepdims=True))
            else:
                features.append(is_dropped)
        table = np.hstack(features)
        if not table.any():
            return table[:, 0]  # All are in group zero, and no sort is needed.
        _, group_numbers = np.unique(table, axis=0, return_inverse=True)
        return group_numbers

    def _drop_from_group(self, series: np.ndarray) -> tuple["Model", BatchInputs]:
        """Returns the model and the inputs of one group, without its dropped regressors."""
        inputs = self.inputs.take(series)
        dropped = self._take_dropped(series)
        if not any(mask.any() for mask in dropped.values()):
            return self.template, inputs
        # The model needs only the number of the series' own regressors, so it loses the last.
        first_dropped = {
            key: np.sort(mask[0]) if key == inputs.embedded_key else mask[0]
            for key, mask in dropped.items()
        }
        model, example = _drop_from_series(self.template, inputs.extract_series(0), first_dropped)
        regressors, sources = {}, {}
        for key, rows in inputs.regressors.items():
            if key in example.regressors:
                regressors[key] = _drop_from_rows(rows, dropped[key]) if key in dropped else rows
                sources[key] = strip_rows(example.sources[key], regressors[key].values.shape[1:])
        return model, inputs._replace(regressors=regressors, sources=sources)

    @functools.cached_property
    def groups(self) -> list[SeriesGroup]:
        """The groups of the series that have no problem."""
        fittable = find_fittable(self.inputs)
        group_numbers = self._assign_groups(fittable)
        groups = []
        for group_number in np.unique(group_numbers):
            series = fittable[group_numbers == group_number]
            model, inputs = self._drop_from_group(series)
            masks = self._make_parameter_masks(series)
            shapes = self.find_shapes(series[0])
            has_parameter = (
                flatten_parameters(masks, 1) if masks else np.zeros((len(series), 0), bool)
            )
            engine_type = model._batch_engine()
            engine = engine_type(model, inputs, shapes, self.traces, self.device)
            groups.append(SeriesGroup(series, engine, has_parameter))
        return groups

    def split_by_group(
        self, series: np.ndarray
    ) -> Iterator[tuple[SeriesGroup, np.ndarray, np.ndarray]]:
        """Yields each group that has some of these series, their numbers as its members, and their
        positions in `series`."""
        for group in self.groups:
            members = np.minimum(np.searchsorted(group.series, series), len(group.series) - 1)
            positions = np.flatnonzero(group.series[members] == series)
            if len(positions):
                yield group, members[positions], positions

    def flag_refused_series(self) -> "Grouping":
        """Returns the grouping with a problem for each series whose data the model refuses.

        Where the model makes gaps of some values, they are written into these inputs.
        """
        problems = {}
        with use_float64():
            for group in self.groups:
                members = screening.find_series_to_check(group.engine.model, group.engine.inputs)
                for series in group.series[members]:
                    try:
                        setup = self.make_setup(series)
                        accepted = setup.model._validate_inputs(setup.inputs).frame
                        if accepted is not setup.inputs.frame:
                            self.inputs.panel.y.rows_of(series)[:] = accepted.to_numpy()[:, 0]
                    except ValueError as error:
                        problems[int(series)] = str(error)
        return self.with_inputs(self.inputs.with_problems(problems)) if problems else self


def group_for_fit(model: "Model", inputs: BatchInputs, device: Device) -> Grouping:
    """Groups the series for a fit, and gives a problem to each that cannot be fitted."""
    return Grouping(model, screening.flag_missing_regressors(inputs), device).flag_refused_series()
