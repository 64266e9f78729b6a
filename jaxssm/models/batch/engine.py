"""Computes estimates, likelihoods and forecasts for the series of a batch that share one model."""

import contextlib
import functools
import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, Generic, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array

from jaxssm.aliases import ArrayT, PyTree
from jaxssm.fit import plan
from jaxssm.fit.batch_search import search_many
from jaxssm.fit.convergence import Status
from jaxssm.fit.lanes import LaneProgram
from jaxssm.fit.likelihood import Likelihood, total_log_likelihood
from jaxssm.fit.plan import Device, Workload
from jaxssm.fit.space import Space, flatten_parameters
from jaxssm.kalman.forecast import forecast_moments
from jaxssm.models.batch import screening, sharing
from jaxssm.models.batch.inputs import BatchInputs
from jaxssm.models.common.fit import Setup, use_precision_and_device
from jaxssm.models.common.specification import ModelBuilder, Shapes, Specification
from jaxssm.programs.cache import tracing_lock
from jaxssm.programs.lengths import shared_count
from jaxssm.spec.kinds import AnyModel
from jaxssm.spec.system import assemble

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model
    from jaxssm.models.common.ready_made import UnivariateModel

ModelT = TypeVar("ModelT", bound="Model")


def use_float64(device: Device = None) -> contextlib.AbstractContextManager[None]:
    """Returns the context of a batch's work: float64, on a device that suits a small model."""
    return use_precision_and_device("float64", device, 1, 1)


class BatchFits(NamedTuple):
    """Maximum likelihood estimates, with a row for each series. Files use the fields' names."""

    values: np.ndarray  # (series, size)
    errors: np.ndarray  # (series, size), the standard errors
    log_likelihood: np.ndarray
    status: np.ndarray
    num_params: np.ndarray

    @classmethod
    def blank(cls, num_series: int, size: int) -> Self:
        """Returns rows that say that no series has estimates."""
        values, errors = np.full((2, num_series, size), np.nan)
        log_likelihood = np.full(num_series, np.nan)
        status = np.full(num_series, Status.INVALID_START, np.int32)
        return cls(values, errors, log_likelihood, status, np.zeros(num_series, np.int32))

    def put(self, positions: np.ndarray, fits: "BatchFits") -> None:
        """Writes `fits` into the rows at `positions`, but for those that have no likelihood."""
        is_valid = (fits.status != Status.INVALID_START) & np.isfinite(fits.log_likelihood)
        for all_rows, new_rows in zip(self, fits, strict=True):
            all_rows[positions[is_valid]] = new_rows[is_valid]


class CriteriaTerms(NamedTuple):
    """The terms of AIC and BIC, for each series."""

    log_likelihood: np.ndarray
    num_params: np.ndarray
    sample_size: np.ndarray


class SeriesData(NamedTuple, Generic[ArrayT]):
    """The data of a series, padded to L periods. On the host they have a leading axis of series."""

    y: ArrayT  # (L, 1)
    regressors: OrderedDict
    length: ArrayT  # the number of periods before the padding


class SharedArguments(NamedTuple):
    """What the programs of `BatchEngine.run_on_parameters` take beside a series' parameters and its
    `SeriesData`."""

    build: ModelBuilder
    space: Space
    steps: int  # of a forecast

    def build_model(self, values: Array, data: SeriesData[Array]) -> AnyModel:
        """Builds one series' model from its parameters, (size,)."""
        return self.build(self.space.split_by_name(values), data.regressors)


class _LengthBucket(NamedTuple):
    """Series that are padded to one length."""

    positions: np.ndarray  # among the series that were asked for, the longest first
    length: int
    build: ModelBuilder


def _log_likelihood(shared: SharedArguments, values: Array, data: SeriesData[Array]) -> Array:
    return total_log_likelihood(shared.build_model(values, data), data.y)


def _forecast_moments(shared: SharedArguments, values: Array, data: SeriesData[Array]) -> Array:
    model = shared.build_model(values, data)
    system = assemble(model, data.y)  # type: ignore[arg-type]  # It is Gaussian.
    return forecast_moments(system, data.length, shared.steps)


class BatchEngine(Generic[ModelT]):
    """Computes for series that share one model. A ready-made model may have a faster subclass.

    One `build` serves all series if it works row by row and does not read their data. Otherwise
    each gets a model of its own.

    The methods take the numbers of some series, and their parameters as rows of `size` values.
    Where a method returns None, the caller must ask each series' own result.

    Args:
        shapes: of the parameters.
        traces: of a user's `build`, as for `Setup`.
        device: as the user gave it.
    """

    def __init__(
        self, model: ModelT, inputs: BatchInputs, shapes: Shapes, traces: dict, device: Device
    ) -> None:
        self.model = model
        self.inputs = inputs
        self.shapes = shapes
        self.traces = traces
        self.size = sum(map(math.prod, shapes.values()))
        self._device = device
        self._builds: dict[int, ModelBuilder | None] = {}  # by padded length

    @staticmethod
    def list_removable_keys(model: ModelT) -> list[Hashable]:
        """Returns the keys of the regressors whose columns `_drop_regressors` can leave out."""
        return []

    @staticmethod
    def has_intercept(model: ModelT) -> bool:
        """Returns whether the model has a level of its own, which a constant regressor repeats."""
        return True

    @staticmethod
    def make_parameter_masks(
        model: ModelT, kept: dict[Hashable, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Returns which elements each series has of the parameters whose last axis goes with the
        regressors. `kept` has a mask (series, columns) of the regressors that stay."""
        return {}

    def _make_setup(self, series: int) -> Setup:
        return Setup(self.model, self.inputs.extract_series(series), self.traces)

    def make_setups(self, series: np.ndarray) -> list[Setup]:
        """Returns each series' setup. New traces are not kept, since each may have its own."""
        with tracing_lock:
            traces = dict(self.traces)
        return [Setup(self.model, self.inputs.extract_series(member), traces) for member in series]

    def _specify(self, series: int) -> Specification:
        inputs = self.inputs.extract_series(series)
        return self.model._specification(inputs, self.shapes, self.traces)

    @functools.cached_property
    def _survey(self) -> sharing.BatchSurvey:
        return sharing.survey_series(self.inputs)

    @functools.cached_property
    def has_blind_spots(self) -> bool:
        """Whether the series have seasons without a value that the model cannot determine.

        They all have equally many such seasons, so only the first series is asked.
        """
        first_series = np.zeros(1, int)
        if not screening.count_unseen_seasons(self.model, self.inputs, first_series).any():
            return False
        try:
            with use_float64():
                return bool(self._make_setup(0).specification.blind_spots.spots)
        except ValueError:
            return False

    @functools.cached_property
    def _shared_specification(self) -> Specification | None:
        """The specification of the shortest series, if it stands for all."""
        if self.has_blind_spots:
            return None
        try:
            shortest = self._specify(int(np.argmin(self.inputs.lengths)))
            for series in screening.find_gaps_in_regressors(self.inputs):
                self._specify(series)  # It raises unless the regressors may have gaps.
            if shortest.holds_regressors or shortest.layout.is_plate:
                return None
            if shortest.reads_y:
                length = int(self.inputs.lengths.max()) + 1
                sample = self._survey.sample
                builds = [self._specify(series).problem(length).build for series in sample]
                if not sharing.are_equal(builds):
                    return None
        except ValueError:
            return None
        return shortest

    def _get_build(self, specification: Specification, length: int) -> ModelBuilder | None:
        """Returns the shared `build` for a padded length, or None if it cannot be padded so."""
        if length not in self._builds:
            problem = specification.problem(length)
            self._builds[length] = problem.build if len(problem.y) == length else None
        return self._builds[length]

    def _is_first_gaussian(self) -> bool:
        try:
            return self._specify(0).is_gaussian
        except ValueError:
            return True

    @functools.cached_property
    def workload(self) -> Workload:
        """The sizes of the whole group, with the mean length of its series."""
        specification = self._shared_specification
        if specification is None:
            _, num_states = self.model._count_series_and_states(self.inputs.panel.frame_of(0))
            is_gaussian = self._is_first_gaussian()
        else:
            num_states = len(specification.layout.state_names)
            is_gaussian = specification.is_gaussian
        lengths = self.inputs.lengths
        return Workload.of_sizes(len(lengths), int(lengths.mean()), 1, num_states, is_gaussian)

    @functools.cached_property
    def devices(self) -> list[jax.Device]:
        """The devices that share the work."""
        with use_float64():
            workload = self.workload
        return plan.choose_devices(self._device, workload)

    def use_devices(self) -> contextlib.AbstractContextManager[None]:
        """Returns the context in which the methods that compute must be called."""
        return use_float64(self.devices[0])

    def _bucket_by_length(self, series: np.ndarray, steps: int) -> list[_LengthBucket] | None:
        """Groups some series by their padded length, which leaves room for `steps` more periods."""
        specification = self._shared_specification
        if specification is None:
            return None
        distinct_periods, ranks = np.unique(
            self.inputs.lengths[series] + steps + 1, return_inverse=True
        )
        distinct_lengths = [
            specification.padded_length(int(periods)) for periods in distinct_periods
        ]
        padded_lengths = np.array(distinct_lengths)[ranks]
        longest_first = np.argsort(-ranks, stable=True)
        buckets = []
        for length in np.unique(padded_lengths).tolist():
            with tracing_lock:
                build = self._get_build(specification, length)
            if build is None:
                return None
            positions = longest_first[padded_lengths[longest_first] == length]
            buckets.append(_LengthBucket(positions, length, build))
        return buckets

    def _gather_data(self, series: np.ndarray, length: int) -> SeriesData[np.ndarray]:
        inputs = self.inputs.take(series)
        y = inputs.panel.y.window(length)[..., None]
        regressors = OrderedDict(inputs.fill_regressors(length))
        return SeriesData(y, regressors, inputs.lengths.astype(np.int32))

    def _make_workload(self, length: int, rows_per_series: int = 1) -> Workload:
        """Returns a workload with the whole group's size, so that its chunks share a program."""
        return self.workload._replace(size=rows_per_series * self.workload.size, periods=length)

    @functools.cached_property
    def _starts(self) -> sharing.SharedStarts | None:
        if not (self._shared_specification and self._shared_specification.is_gaussian):
            return None
        try:
            # This raises if there is nothing to maximise.
            self.model._build_search_task(self._make_setup(0), {})
            return sharing.infer_starts(self._make_setup, self._survey)
        except ValueError:
            return None

    def fit_series(self, series: np.ndarray, max_iterations: int) -> BatchFits:
        """Fits some series by maximum likelihood, in at most `max_iterations` steps each.

        A series without a likelihood at its start stays blank.
        """
        with tracing_lock:
            starts = self._starts
        buckets = None if starts is None else self._bucket_by_length(series, 0)
        if starts is None or buckets is None:
            return self._estimate_separately(series, max_iterations)
        fits = BatchFits.blank(len(series), self.size)
        for positions, length, build in buckets:
            data = self._gather_data(series[positions], length)
            outcome = search_many(
                Likelihood(build, starts.space),
                (data.y, data.regressors),
                starts.values[series[positions]],
                self._make_workload(length),
                max_iterations,
                self.devices,
            )
            log_likelihood = -outcome.end_state.loss
            num_params = np.full(len(positions), outcome.end_state.x.shape[1])
            fits.put(
                positions,
                BatchFits(
                    outcome.values, outcome.std_errors, log_likelihood, outcome.status, num_params
                ),
            )
        return fits

    def _estimate_separately(self, series: np.ndarray, max_iterations: int) -> BatchFits:
        """Fits series that each need a model and starting values of their own."""
        fits = BatchFits.blank(len(series), self.size)
        tasks = {}
        for position, setup in enumerate(self.make_setups(series)):
            with tracing_lock, contextlib.suppress(ValueError):
                if setup.shapes == self.shapes:
                    tasks[position] = self.model._build_search_task(setup, {})
        estimates = (
            self.model._run_search_tasks(list(tasks.values()), max_iterations) if tasks else []
        )
        for position, estimate in zip(tasks, estimates, strict=True):
            params, std_errors, log_likelihood, num_params, status = estimate
            one_row = BatchFits(
                values=np.array([flatten_parameters(params) if params else np.zeros(0)]),
                errors=np.array([flatten_parameters(std_errors) if params else np.zeros(0)]),
                log_likelihood=np.array([log_likelihood]),
                status=np.array([status]),
                num_params=np.array([num_params]),
            )
            fits.put(np.array([position]), one_row)
        return fits

    def run_on_parameters(
        self,
        program: Callable[[SharedArguments, Array, SeriesData[Array]], object],
        series: np.ndarray,
        values: np.ndarray,
        steps: int = 0,
    ) -> Iterator[tuple[np.ndarray, SeriesData[np.ndarray], PyTree]] | None:
        """Runs a program on each row of the parameters `values`, (series, rows, size).

        Returns:
            For each padded length: the positions in `series` that have it, their data, and the
            program's outputs, (positions × rows, …).
        """
        buckets = self._bucket_by_length(series, steps)
        if buckets is None:
            return None
        space = Space({}, dict(self.shapes))
        rows_per_series = values.shape[1]

        def run_bucket(bucket: _LengthBucket) -> tuple[np.ndarray, SeriesData[np.ndarray], object]:
            positions, length, build = bucket
            width = plan.choose_width(self._make_workload(length, rows_per_series), self.devices)
            lanes = LaneProgram(program, SharedArguments(build, space, steps), width, self.devices)
            data = self._gather_data(series[positions], length)
            data_rows = np.repeat(np.arange(len(positions)), rows_per_series)
            outputs = lanes(values[positions].reshape(len(data_rows), -1), data, data_rows)
            return positions, data, outputs

        return map(run_bucket, buckets)

    def log_likelihoods(self, series: np.ndarray, values: np.ndarray) -> np.ndarray | None:
        """Returns the log-likelihood of some series at their parameters, (series, size)."""
        if not self.workload.is_gaussian:  # A series of counts may have blind spots of its own.
            return None
        buckets = self.run_on_parameters(_log_likelihood, series, values[:, None])
        if buckets is None:
            return None
        log_likelihoods = np.empty(len(series))
        for positions, _, outputs in buckets:
            log_likelihoods[positions] = outputs
        return log_likelihoods

    def forecast_moments(
        self, series: np.ndarray, values: np.ndarray, steps: int
    ) -> np.ndarray | None:
        """Returns the means and variances of normal forecasts, (series, draws, 2, steps), at the
        parameters `values`, (series, draws, size)."""
        if not self.workload.is_gaussian:
            return None
        buckets = self.run_on_parameters(_forecast_moments, series, values, shared_count(steps))
        if buckets is None:
            return None
        num_series, num_draws, _ = values.shape
        moments = np.empty((num_series, num_draws, 2, steps))
        for positions, _, outputs in buckets:
            padded_moments = np.reshape(outputs, (len(positions), num_draws, 2, -1))
            moments[positions] = padded_moments[..., :steps]
        return moments

    def describe_estimates(self, values: np.ndarray) -> np.ndarray:
        """Returns the lines of notes on each row of estimates, (series, size), as one string."""
        return np.full(len(values), "", object)

    def criteria(self, series: np.ndarray, fits: BatchFits) -> CriteriaTerms | None:
        """Returns the terms of AIC and BIC for some series, from their `fits`."""
        if not self.workload.is_gaussian:
            return None
        y = self.inputs.panel.y.take(series).window(self.inputs.lengths[series].max())
        num_observed = np.count_nonzero(~np.isnan(y), axis=1)
        return CriteriaTerms(fits.log_likelihood, fits.num_params, num_observed)


class RegressionEngine(BatchEngine["UnivariateModel"]):
    """Serves a model whose "coefficients" are its constant, if any, and then its regressors'."""

    @staticmethod
    def list_removable_keys(model: "UnivariateModel") -> list[Hashable]:
        return ["regressors"] if model.regressors else []

    @staticmethod
    def has_intercept(model: "UnivariateModel") -> bool:
        return model._has_intercept

    @staticmethod
    def make_parameter_masks(
        model: "UnivariateModel", kept: dict[Hashable, np.ndarray]
    ) -> dict[str, np.ndarray]:
        if not kept:
            return {}
        num_constants = 1 if model.constant else 0
        padding = (0, 0), (num_constants, 0)
        return {"coefficients": np.pad(kept["regressors"], padding, constant_values=True)}
