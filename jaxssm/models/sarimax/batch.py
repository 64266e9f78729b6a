"""Batches of a `SARIMAX`: series of one padded shape are stacked, and go through its engine."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax import Array

from jaxssm.fit import plan
from jaxssm.fit.lanes import LaneProgram, take
from jaxssm.fit.plan import Workload
from jaxssm.fit.space import Space
from jaxssm.models.batch.engine import BatchFits, CriteriaTerms, RegressionEngine
from jaxssm.models.sarimax import boundary, engine, estimation
from jaxssm.models.sarimax.engine import ForecastData, Orders
from jaxssm.models.sarimax.series import (
    DifferencedSeries,
    build_designs,
    count_gap_columns,
    padded_length,
    stack_series,
)
from jaxssm.programs.lengths import shared_count

if TYPE_CHECKING:
    from jaxssm.models.sarimax.model import SARIMAX

_MAX_STACK_ELEMENTS = 2**23  # in the columns of the series that are prepared at one time


class _ProgramSettings(NamedTuple):
    """What a batch's programs take beside one series' parameters and data."""

    orders: Orders
    space: Space  # splits a row of parameters by name


class _SeriesStack(NamedTuple):
    """Series of one padded shape, all of which have a likelihood."""

    positions: np.ndarray  # among the series that were asked for
    series: DifferencedSeries
    future_design: np.ndarray  # (series, steps, k)


def _log_likelihood(settings: _ProgramSettings, row: Array, series: DifferencedSeries) -> Array:
    return engine.log_likelihood(settings.orders, settings.space.split_by_name(row), series)


def _forecast_moments(settings: _ProgramSettings, row: Array, data: ForecastData) -> Array:
    return engine.forecast_moments(settings.orders, settings.space.split_by_name(row), data)


class SarimaxEngine(RegressionEngine):
    """The batch engine of a `SARIMAX`. In its methods, `series` holds indices into the batch."""

    model: "SARIMAX"

    @functools.cached_property
    def workload(self) -> Workload:
        lengths = self.inputs.lengths
        num_columns = 1 + len(self.model._coefficient_names)
        return estimation.measure_workload(
            self.model, len(lengths), int(lengths.mean()), num_columns
        )

    def _count_gaps(self, series: np.ndarray) -> np.ndarray:
        lengths = self.inputs.lengths[series]
        y = self.inputs.panel.y.take(series)
        is_gap = np.isnan(y.values)
        if not is_gap.any():
            return np.zeros_like(lengths)
        gaps_before = np.append(0, np.cumsum(is_gap))
        return gaps_before[y.starts + lengths] - gaps_before[y.starts]

    def _group_by_shape(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """Yields positions among these series, in groups that have one padded shape.

        Within a shape the longest series come first, and a large group is split.
        """
        lengths = self.inputs.lengths[series]
        # A length and a number of gaps make one integer, so that each distinct pair is found fast.
        base = lengths.max() + 1
        codes = lengths * base + self._count_gaps(series)
        distinct_codes, code_index = np.unique(codes, return_inverse=True)
        distinct_lengths, distinct_gap_counts = np.divmod(distinct_codes, base)
        code_shapes = [
            (padded_length(self.model, int(length)), count_gap_columns(int(num_gaps)))
            for length, num_gaps in zip(distinct_lengths, distinct_gap_counts, strict=True)
        ]
        longest_first = np.argsort(-lengths, stable=True)
        for shape in sorted(set(code_shapes)):
            has_shape = np.array([code_shape == shape for code_shape in code_shapes])
            positions = longest_first[has_shape[code_index[longest_first]]]
            length, num_gap_columns = shape
            num_elements = len(positions) * length * (num_gap_columns + self.inputs.row_size + 1)
            num_groups = min(len(positions), math.ceil(num_elements / _MAX_STACK_ELEMENTS))
            yield from np.array_split(positions, num_groups)

    def _make_stacks(self, series: np.ndarray, steps: int = 0) -> Iterator[_SeriesStack]:
        """Yields those of the series that have a likelihood, with designs for further steps."""
        lengths = self.inputs.lengths[series]
        for positions in self._group_by_shape(series):
            inputs = self.inputs.take(series[positions])
            longest = int(lengths[positions].max())
            x = inputs.fill_regressors(longest + steps).get("regressors")
            designs = build_designs(self.model, x, 0, (len(positions), longest + steps))
            stack, faults = stack_series(
                self.model, inputs.panel.y.window(longest), designs[:, :longest], inputs.lengths
            )
            future_rows = inputs.lengths[:, None] + np.arange(steps)
            future_design = np.take_along_axis(designs, future_rows[..., None], axis=1)
            is_valid = faults < 0
            if is_valid.all():
                yield _SeriesStack(positions, stack, future_design)
            elif is_valid.any():
                valid_stack = take(stack, is_valid)
                yield _SeriesStack(positions[is_valid], valid_stack, future_design[is_valid])

    def _measure_stack(self, stack: DifferencedSeries, rows_per_series: int = 1) -> Workload:
        """Returns the workload of a stack.

        A stack without gaps counts as the whole batch, so that all its chunks share a program.
        """
        num_series, length, num_columns = stack.columns.shape
        if num_columns == len(self.model._coefficient_names):
            num_series = self.workload.size
        return estimation.measure_workload(
            self.model, rows_per_series * num_series, length, 1 + num_columns
        )

    def fit_series(self, series: np.ndarray, max_iterations: int) -> BatchFits:
        fits = BatchFits.blank(len(series), self.size)
        for positions, stack, _ in self._make_stacks(series):
            workload = self._measure_stack(stack)
            stack_fits = estimation.estimate_stack(
                self.model, stack, {}, max_iterations, workload, self.devices
            )
            fits.put(positions, stack_fits)
        return fits

    def _run_on_rows(
        self,
        program: Callable[..., Array],
        stack: DifferencedSeries,
        data: DifferencedSeries | ForecastData,
        parameter_rows: np.ndarray,
    ) -> np.ndarray:
        """Returns a program's output (series, rows, …) for parameters (series, rows, size)."""
        num_series, rows_per_series = parameter_rows.shape[:2]
        width = plan.choose_width(self._measure_stack(stack, rows_per_series), self.devices)
        settings = _ProgramSettings(Orders.from_model(self.model), Space({}, dict(self.shapes)))
        series_of_row = np.repeat(np.arange(num_series), rows_per_series)
        lanes = LaneProgram(program, settings, width, self.devices)
        outputs = lanes(parameter_rows.reshape(len(series_of_row), -1), data, series_of_row)
        return outputs.reshape(num_series, rows_per_series, *outputs.shape[1:])

    def log_likelihoods(self, series: np.ndarray, values: np.ndarray) -> np.ndarray:
        log_likelihoods = np.full(len(series), np.nan)
        for positions, stack, _ in self._make_stacks(series):
            outputs = self._run_on_rows(_log_likelihood, stack, stack, values[positions, None])
            log_likelihoods[positions] = outputs[:, 0]
        return log_likelihoods

    def forecast_moments(
        self, series: np.ndarray, values: np.ndarray, steps: int
    ) -> np.ndarray | None:
        if self.has_blind_spots:
            return None
        moments = np.full((*values.shape[:2], 2, steps), np.nan)
        for positions, stack, future_design in self._make_stacks(series, shared_count(steps)):
            data = stack, future_design
            padded_moments = self._run_on_rows(_forecast_moments, stack, data, values[positions])
            moments[positions] = padded_moments[..., :steps]
        return moments

    def describe_estimates(self, values: np.ndarray) -> np.ndarray:
        params = Space({}, dict(self.shapes)).split_by_name(values)
        return boundary.describe_unit_roots(params, len(values))

    def criteria(self, series: np.ndarray, fits: BatchFits) -> CriteriaTerms | None:
        if self.has_blind_spots:
            return None
        criteria = super().criteria(series, fits)
        assert criteria is not None
        return criteria._replace(sample_size=criteria.sample_size - self.model._num_lost_rows)
