"""A batch of a `SARIMAX`, on its own engine."""

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from jaxssm.fit import plan
from jaxssm.fit.lanes import Lanes, take
from jaxssm.fit.plan import Workload
from jaxssm.fit.space import Space
from jaxssm.models.batch.engine import Criteria, Fits, RegressionEngine
from jaxssm.models.sarimax import boundary, engine, estimation
from jaxssm.models.sarimax.engine import Orders
from jaxssm.models.sarimax.series import Series, designs, gap_columns, padded_length, stacked_series
from jaxssm.programs.lengths import shared_count

if TYPE_CHECKING:
    from jaxssm.models.sarimax.model import SARIMAX

_MOST_NUMBERS = 2**23  # in the columns of the series that are prepared at one time


def _log_likelihood(fixed: tuple[Orders, Space], values: Array, series: Series) -> Array:
    return engine.log_likelihood(fixed[0], fixed[1].by_name(values), series)


def _forecast_moments(
    fixed: tuple[Orders, Space], values: Array, data: tuple[Series, Array]
) -> Array:
    return engine.forecast_moments(fixed[0], fixed[1].by_name(values), data)


class SarimaxEngine(RegressionEngine):
    model: "SARIMAX"

    @functools.cached_property
    def workload(self) -> Workload:
        lengths, columns = self.inputs.lengths, 1 + len(self.model._coefficient_names)
        return estimation.workload_of(self.model, len(lengths), int(lengths.mean()), columns)

    def _stacks(
        self, series: np.ndarray, steps: int = 0
    ) -> Iterator[tuple[np.ndarray, Series, np.ndarray]]:
        """For each shape, the places of the series that have a likelihood, those series, and their
        design for so many further steps. The longest come first."""
        lengths, y = self.inputs.lengths[series], self.inputs.panel.y.take(series)
        gaps_before = (
            np.append(0, np.cumsum(np.isnan(y.values))) if np.isnan(y.values).any() else None
        )
        gaps = (
            0 * lengths
            if gaps_before is None
            else gaps_before[y.starts + lengths] - gaps_before[y.starts]
        )
        sizes, kind = np.unique(lengths * (lengths.max() + 1) + gaps, return_inverse=True)
        shapes = [
            (padded_length(self.model, int(length)), gap_columns(int(count)))
            for length, count in zip(*np.divmod(sizes, lengths.max() + 1), strict=True)
        ]
        order = np.argsort(-lengths, stable=True)
        for shape in sorted(set(shapes)):
            alike = order[np.array([each == shape for each in shapes])[kind[order]]]
            numbers = len(alike) * shape[0] * (shape[1] + self.inputs.row_size + 1)
            for places in np.array_split(alike, min(len(alike), -(-numbers // _MOST_NUMBERS))):
                part, longest = self.inputs.take(series[places]), int(lengths[places].max())
                x = part.filled_known(longest + steps).get("regressors")
                x = designs(self.model, x, 0, (len(places), longest + steps))
                stack, faults = stacked_series(
                    self.model, part.panel.y.window(longest), x[:, :longest], part.lengths
                )
                future = np.take_along_axis(
                    x, (part.lengths[:, None] + np.arange(steps))[..., None], axis=1
                )
                if (is_valid := faults < 0).all():
                    yield places, stack, future
                elif is_valid.any():
                    yield places[is_valid], take(stack, is_valid), future[is_valid]

    def _workload_for(self, stack: Series, repeats: int = 1) -> Workload:
        """Without gaps it has the count of the whole batch, so that its chunks share a program."""
        count, length, others = stack.others.shape
        count = self.workload.size if others == len(self.model._coefficient_names) else count
        return estimation.workload_of(self.model, repeats * count, length, 1 + others)

    def estimates(self, series: np.ndarray, most: int) -> Fits:
        fits = Fits.blank(len(series), self.size)
        for places, stack, _ in self._stacks(series):
            workload = self._workload_for(stack)
            fits.put(
                places, estimation.estimates(self.model, stack, {}, most, workload, self.devices)
            )
        return fits

    def _run(
        self, program: Callable[..., Array], stack: Series, data: object, values: np.ndarray
    ) -> np.ndarray:
        """On each row of `values`, (series, rows, size)."""
        count, repeats = values.shape[:2]
        width = plan.width_for(self._workload_for(stack, repeats), self.devices)
        fixed = Orders.of(self.model), Space({}, dict(self.shapes))
        owners = np.repeat(np.arange(count), repeats)
        results = Lanes(program, fixed, width, self.devices)(
            values.reshape(len(owners), -1), data, owners
        )
        return results.reshape(count, repeats, *results.shape[1:])

    def log_likelihoods(self, series: np.ndarray, values: np.ndarray) -> np.ndarray:
        results = np.full(len(series), np.nan)
        for places, stack, _ in self._stacks(series):
            results[places] = self._run(_log_likelihood, stack, stack, values[places, None])[:, 0]
        return results

    def forecast_moments(
        self, series: np.ndarray, values: np.ndarray, steps: int
    ) -> np.ndarray | None:
        if self.has_blind_spots:
            return None
        moments = np.full((*values.shape[:2], 2, steps), np.nan)
        for places, stack, future in self._stacks(series, shared_count(steps)):
            moments[places] = self._run(_forecast_moments, stack, (stack, future), values[places])[
                ..., :steps
            ]
        return moments

    def notes_on_estimates(self, values: np.ndarray) -> np.ndarray:
        return boundary.notes(Space({}, dict(self.shapes)).by_name(values), len(values))

    def criteria(self, series: np.ndarray, fits: Fits) -> Criteria | None:
        if self.has_blind_spots:
            return None
        criteria = super().criteria(series, fits)
        assert criteria is not None
        return criteria._replace(
            sample_size=criteria.sample_size - len(self.model.component._differences)
        )
