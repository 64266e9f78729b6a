"""What a batch computes for series that share one model."""

import contextlib
import functools
import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxssm.fit import plan
from jaxssm.fit.lanes import Lanes
from jaxssm.fit.likelihood import Likelihood, total_log_likelihood
from jaxssm.fit.many import search_many
from jaxssm.fit.plan import Device, Workload
from jaxssm.fit.space import Space, joined
from jaxssm.fit.verdict import Status
from jaxssm.kalman.forecast import forecast_moments
from jaxssm.models.batch import screening, sharing
from jaxssm.models.batch.inputs import BatchInputs
from jaxssm.models.common.fit import Setup, computing
from jaxssm.models.common.specification import Build, Shapes, Specification
from jaxssm.programs.cache import tracing
from jaxssm.programs.lengths import shared_count
from jaxssm.spec.kinds import AnyModel
from jaxssm.spec.system import assemble

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model


class Fits(NamedTuple):
    """With a row for each series."""

    values: np.ndarray
    errors: np.ndarray
    log_likelihood: np.ndarray
    status: np.ndarray
    num_params: np.ndarray

    @classmethod
    def blank(cls, count: int, size: int) -> Self:
        values, errors = np.full((2, count, size), np.nan)
        status = np.full(count, Status.INVALID_START, np.int32)
        return cls(values, errors, np.full(count, np.nan), status, np.zeros(count, np.int32))

    def put(self, places: np.ndarray, fits: "Fits") -> None:
        """Writes those that have a likelihood."""
        is_valid = (fits.status != Status.INVALID_START) & np.isfinite(fits.log_likelihood)
        for whole, part in zip(self, fits, strict=True):
            whole[places[is_valid]] = part[is_valid]


class Criteria(NamedTuple):
    """What AIC and BIC are made of, for each series."""

    log_likelihood: np.ndarray
    num_params: np.ndarray
    sample_size: np.ndarray


class Shared(NamedTuple):
    """What the programs of `Engine.each` take beside a series' parameters and its `SeriesData`."""

    build: Build
    space: Space
    steps: int

    def model(self, values: Array, data: "SeriesData") -> AnyModel:
        return self.build(self.space.by_name(values), data.regressors)


class SeriesData(NamedTuple):
    y: Any  # (L, 1)
    regressors: OrderedDict
    length: Any


def _log_likelihood(shared: Shared, values: Array, data: SeriesData) -> Array:
    return total_log_likelihood(shared.model(values, data), data.y)


def _forecast_moments(shared: Shared, values: Array, data: SeriesData) -> Array:
    system = assemble(shared.model(values, data), data.y)  # type: ignore[arg-type]
    return forecast_moments(system, data.length, shared.steps)


class Engine:
    """One `build` serves all series if it works row by row and does not read their data. Otherwise
    each gets a model of its own. A ready-made model's engine may know better.

    The methods take the numbers of some series, and parameters in rows. Where they return None,
    each series' own result must be asked.
    """

    def __init__(
        self, model: "Model", inputs: BatchInputs, shapes: Shapes, traces: dict, device: Device
    ) -> None:
        self.model, self.inputs, self.shapes, self.traces = model, inputs, shapes, traces
        self._device, self._builds = device, dict[int, Build | None]()
        self.size = sum(map(math.prod, shapes.values()))

    @staticmethod
    def removable_keys(model: "Model") -> list[Hashable]:
        """Of the regressors whose columns `Model._without` can leave out."""
        return []

    @staticmethod
    def has_intercept(model: "Model") -> bool:
        return True

    @staticmethod
    def parameter_masks(model: "Model", kept: dict[Hashable, np.ndarray]) -> dict[str, np.ndarray]:
        """Of parameters whose last axis goes with the regressors, the entries of each series."""
        return {}

    def suspects(self) -> np.ndarray:
        """The series that the model's `_checked` might refuse or change."""
        count, least = len(self.inputs.lengths), self.model._least_rows
        if least is None:
            return np.arange(count)
        is_suspect = np.zeros(count, bool)
        for block in self.inputs.blocks(np.arange(count)):
            y = self.inputs.panel.y.take(block).window(max(1, self.inputs.lengths[block].max()))
            varies = np.fmax.reduce(y, axis=1) > np.fmin.reduce(y, axis=1)
            is_suspect[block] = ~varies | (
                y.shape[1] - np.count_nonzero(np.isnan(y), axis=1) < least
            )
        return np.flatnonzero(is_suspect)

    def setup_of(self, series: int) -> Setup:
        return Setup(self.model, self.inputs.of_series(series), self.traces)

    def setups_of(self, series: np.ndarray) -> list[Setup]:
        """With traces that are not kept, since each series may have its own."""
        with tracing:
            traces = dict(self.traces)
        return [Setup(self.model, self.inputs.of_series(member), traces) for member in series]

    def _specification_of(self, series: int) -> Specification:
        return self.model._specification(self.inputs.of_series(series), self.shapes, self.traces)

    @functools.cached_property
    def _description(self) -> sharing.Description:
        return sharing.describe(self.inputs)

    @functools.cached_property
    def has_blind_spots(self) -> bool:
        """Whether the series have seasons without a value that the model cannot determine. They all
        have equally many such seasons, so the first is asked."""
        if not screening.unseen_seasons(self.model, self.inputs, np.zeros(1, int))[0]:
            return False
        try:
            with computing("float64", None, 1, 1):
                return bool(self.setup_of(0).specification.blind_spots.spots)
        except ValueError:
            return False

    @functools.cached_property
    def _example(self) -> Specification | None:
        """That of the shortest series, if it stands for all."""
        if self.has_blind_spots:
            return None
        try:
            example = self._specification_of(int(np.argmin(self.inputs.lengths)))
            for series in self._with_unknown_regressors():
                self._specification_of(series)  # It raises unless they may have gaps.
            if example.holds_regressors or example.layout.is_plate:
                return None
            if example.reads_y:
                length = int(self.inputs.lengths.max()) + 1
                sample = map(self._specification_of, self._description.sample)
                if not sharing.are_equal([each.problem(length).build for each in sample]):
                    return None
        except ValueError:
            return None
        return example

    def _with_unknown_regressors(self) -> Iterator[int]:
        """For each regressor that lacks a value in some series' gap, one such series."""
        for rows in self.inputs.known.values():
            lacking = np.append(
                0, np.cumsum(np.isnan(rows.values).reshape(len(rows.values), -1).any(axis=1))
            )
            ends = rows.starts + np.minimum(rows.counts, self.inputs.lengths)
            yield from np.flatnonzero(lacking[ends] > lacking[rows.starts])[:1]

    def _build_for(self, length: int) -> Build | None:
        if length not in self._builds:
            problem = None if self._example is None else self._example.problem(length)
            self._builds[length] = problem.build if problem and len(problem.y) == length else None
        return self._builds[length]

    def _is_first_gaussian(self) -> bool:
        try:
            return self._specification_of(0).is_gaussian
        except ValueError:
            return True

    @functools.cached_property
    def workload(self) -> Workload:
        lengths, example = self.inputs.lengths, self._example
        states = (
            self.model._size(self.inputs.panel.frame_of(0))[1]
            if example is None
            else len(example.layout.state_names)
        )
        is_gaussian = self._is_first_gaussian() if example is None else example.is_gaussian
        return Workload.of_sizes(len(lengths), int(lengths.mean()), 1, states, is_gaussian)

    @functools.cached_property
    def devices(self) -> list[jax.Device]:
        with computing("float64", None, 1, 1):
            workload = self.workload
        return plan.devices_for(self._device, workload)

    def computing(self) -> contextlib.AbstractContextManager[None]:
        return computing("float64", self.devices[0], 1, 1)

    def _by_length(
        self, series: np.ndarray, steps: int
    ) -> list[tuple[np.ndarray, int, Build]] | None:
        """The places of the series that share each padded length, longest first, with its build."""
        if self._example is None:
            return None
        periods, kind = np.unique(self.inputs.lengths[series] + steps + 1, return_inverse=True)
        lengths = np.array([self._example.length(int(count)) for count in periods])[kind]
        order, parts = np.argsort(-kind, stable=True), []
        for length in np.unique(lengths).tolist():
            with tracing:
                if (build := self._build_for(length)) is None:
                    return None
            parts.append((order[lengths[order] == length], length, build))
        return parts

    def _data_of(self, series: np.ndarray, length: int) -> SeriesData:
        part = self.inputs.take(series)
        y, regressors = (
            part.panel.y.window(length)[..., None],
            OrderedDict(part.filled_known(length)),
        )
        return SeriesData(y, regressors, part.lengths.astype(np.int32))

    @functools.cached_property
    def _starts(self) -> sharing.Starts | None:
        if not (self._example and self._example.is_gaussian):
            return None
        try:
            self.model._task(self.setup_of(0), {})  # It raises if there is nothing to maximise.
            return sharing.shared_starts(self.setup_of, self._description)
        except ValueError:
            return None

    def estimates(self, series: np.ndarray, most: int) -> Fits:
        """By maximum likelihood. A series without a likelihood at its start stays blank."""
        with tracing:
            starts = self._starts
        if starts is None or (parts := self._by_length(series, 0)) is None:
            return self._estimates_of_each(series, most)
        fits = Fits.blank(len(series), self.size)
        for places, length, build in parts:
            data, workload = self._data_of(series[places], length), self._workload_of(length)
            target, first = Likelihood(build, starts.space), starts.values[series[places]]
            ends = search_many(target, data[:2], first, workload, most, self.devices)
            num_params = np.full(len(places), ends.search.x.shape[1])
            fits.put(
                places, Fits(ends.values, ends.errors, -ends.search.loss, ends.status, num_params)
            )
        return fits

    def _workload_of(self, length: int, repeats: int = 1) -> Workload:
        """With the count of the whole batch, so that all its chunks share a program."""
        return self.workload._replace(size=repeats * self.workload.size, periods=length)

    def _estimates_of_each(self, series: np.ndarray, most: int) -> Fits:
        fits, tasks = Fits.blank(len(series), self.size), {}
        for place, setup in enumerate(self.setups_of(series)):
            with tracing, contextlib.suppress(ValueError):
                if setup.shapes == self.shapes:
                    tasks[place] = self.model._task(setup, {})
        estimates = self.model._estimates(list(tasks.values()), most) if tasks else []
        for place, (values, errors, *facts) in zip(tasks, estimates, strict=True):
            rows = [joined(values), joined(errors)] if values else [np.zeros(0)] * 2
            log_likelihood, num_params, status = facts
            fits.put(
                np.array([place]),
                Fits(*(np.array([x]) for x in (*rows, log_likelihood, status, num_params))),
            )
        return fits

    def each(
        self,
        program: Callable[[Shared, Array, SeriesData], object],
        series: np.ndarray,
        values: np.ndarray,
        steps: int = 0,
    ) -> Iterator[tuple[np.ndarray, SeriesData, Any]] | None:
        """Runs a program on each row of `values`, (series, rows, size). For each part of the series
        it gives their places, their data, and the results, (series × rows, …)."""
        if (parts := self._by_length(series, steps)) is None:
            return None
        space, repeats = Space({}, dict(self.shapes)), values.shape[1]

        def run(
            places: np.ndarray, length: int, build: Build
        ) -> tuple[np.ndarray, SeriesData, Any]:
            width = plan.width_for(self._workload_of(length, repeats), self.devices)
            lanes = Lanes(program, Shared(build, space, steps), width, self.devices)
            data, owners = (
                self._data_of(series[places], length),
                np.repeat(np.arange(len(places)), repeats),
            )
            return places, data, lanes(values[places].reshape(len(owners), -1), data, owners)

        return (run(*part) for part in parts)

    def log_likelihoods(self, series: np.ndarray, values: np.ndarray) -> np.ndarray | None:
        if not self.workload.is_gaussian:  # A series of counts may have blind spots of its own.
            return None
        if (parts := self.each(_log_likelihood, series, values[:, None])) is None:
            return None
        results = np.empty(len(series))
        for places, _, part in parts:
            results[places] = part
        return results

    def forecast_moments(
        self, series: np.ndarray, values: np.ndarray, steps: int
    ) -> np.ndarray | None:
        """Of a normal forecast, (series, draws, 2, steps), from `values` (series, draws, size)."""
        if not self.workload.is_gaussian:
            return None
        if (parts := self.each(_forecast_moments, series, values, shared_count(steps))) is None:
            return None
        moments = np.empty((*values.shape[:2], 2, steps))
        for places, _, part in parts:
            moments[places] = np.reshape(part, (len(places), values.shape[1], 2, -1))[..., :steps]
        return moments

    def notes_on_estimates(self, values: np.ndarray) -> np.ndarray:
        """For each row of `values`, in lines."""
        return np.full(len(values), "", object)

    def criteria(self, series: np.ndarray, fits: Fits) -> Criteria | None:
        if not self.workload.is_gaussian:
            return None
        y = self.inputs.panel.y.take(series).window(self.inputs.lengths[series].max())
        return Criteria(
            fits.log_likelihood, fits.num_params, np.count_nonzero(~np.isnan(y), axis=1)
        )


class RegressionEngine(Engine):
    """Of a model whose "coefficients" are a constant's, if it has one, and the regressors'."""

    @staticmethod
    def removable_keys(model: "Model") -> list[Hashable]:
        return ["regressors"] if model.regressors else []  # type: ignore[attr-defined]

    @staticmethod
    def has_intercept(model: "Model") -> bool:
        return model._has_intercept  # type: ignore[attr-defined]

    @staticmethod
    def parameter_masks(model: "Model", kept: dict[Hashable, np.ndarray]) -> dict[str, np.ndarray]:
        if not kept:
            return {}
        margins = (0, 0), (int(model.constant), 0)  # type: ignore[attr-defined]
        return {"coefficients": np.pad(kept["regressors"], margins, constant_values=True)}
