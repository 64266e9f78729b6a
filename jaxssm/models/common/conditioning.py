"""Conditional forecasts: a result reads `given`, and draws the cells that it leaves free."""

from collections.abc import Hashable

import numpy as np

from jaxssm.labelled.conditions import ForecastGrid, GivenInput, read_conditions
from jaxssm.models.common import condition_programs
from jaxssm.models.common.inputs import DataOptions, Future, Inputs
from jaxssm.models.common.paths import PathMethods
from jaxssm.models.common.specification import Problem, Specification
from jaxssm.models.common.state_programs import Horizon
from jaxssm.programs.lengths import pad_to_length, shared_count


def make_conflict_error() -> ValueError:
    """Returns the error for conditions that have no density under the model."""
    return ValueError(
        "The model leaves no freedom for some value of given: the data and the other given values "
        "already fix it, as they do in an identity or a series without noise. Make it NaN."
    )


class ConditioningMethods(PathMethods):
    """What a result's forecasts need in order to honour `given`."""

    def _check_conditioning(self) -> None:
        """Raises a TypeError unless this result's forecasts honour `Future.given`. A result that
        overrides `_forecast_draws` or `_forecast_moments` must read it there, or raise here."""
        if not self._specification.is_gaussian:
            raise TypeError(
                f"A forecast of {self.model!r} cannot take given=, which needs a linear Gaussian "
                "model without restrictions. Leave it out."
            )

    def _quarter_end_month(self, series: Hashable) -> int | None:
        """Returns a month (1 to 12) that ends a quarter of a quarterly series among monthly ones.
        It is None for any other series."""
        return None

    def _read_conditional_future(
        self, steps: int, given: GivenInput | None, call: str, options: DataOptions
    ) -> Future:
        """Returns the `steps` periods after the data, with their regressors and given values."""
        future = self._read_future(steps, call, **options)
        if given is None:
            return future
        self._check_conditioning()
        end_months = {series: self._quarter_end_month(series) for series in self.data.columns}
        quarter_ends = {series: month for series, month in end_months.items() if month}
        grid = ForecastGrid(self.data.index, future.periods, self.data.columns, quarter_ends)
        with self._inputs.use_date_forms():
            return future._replace(given=read_conditions(given, grid))

    def _inputs_through(self, future: Future) -> Inputs:
        """Returns the inputs with the future's periods added as gaps. Their rows are numbered."""
        frame = self.data.reset_index(drop=True).reindex(range(len(self.data) + future.steps))
        return self._inputs._replace(frame=frame, regressors=future.regressors)

    def _specify_with_conditions(self, future: Future) -> Specification | None:
        """Returns the specification of the data followed by the given values, if one of those is in
        a blind spot, which it then determines. Otherwise the data's own serves, and it is None."""
        is_blind, _ = self._blind_cells(future)
        if future.given is None or np.isnan(future.given[is_blind]).all():
            return None
        inputs = self._inputs_through(future)
        inputs.frame.iloc[-future.steps :] = future.given
        return self._build_specification(inputs, self._fit.traces)

    def _certain_cells(self, future: Future) -> tuple[np.ndarray, np.ndarray]:
        """Returns a mask (steps, series) of the cells that are given or in blind spots, and their
        values, which replace whatever was computed there."""
        is_blind, blind_values = self._blind_cells(future)
        if future.given is None:
            return is_blind, blind_values
        if specification := self._specify_with_conditions(future):
            is_still_blind, _ = specification.blind_spots.mask_and_values(
                specification.y.shape, future.regressors
            )
            is_blind = is_still_blind[-future.steps :]
        is_given = ~np.isnan(future.given)
        return is_blind | is_given, np.where(is_given, future.given, blind_values)

    def _conditional_arguments(
        self, future: Future, numbers_per_period: int | None
    ) -> tuple[Problem, Horizon, np.ndarray]:
        """Returns the first arguments of the `condition_programs`.

        Args:
            numbers_per_period: as for `_problem`.
        """
        assert future.given is not None
        periods = len(self._state_periods)
        # The steps are rounded up, so that forecasts of nearby lengths share a program.
        padded_steps = shared_count(future.steps)
        problem = self._problem(numbers_per_period, future, padded_steps - future.steps)
        if specification := self._specify_with_conditions(future):
            with self._use_float64():
                problem = specification.problem(len(problem.y))
            problem = problem._replace(y=pad_to_length(problem.y[:periods], len(problem.y), np.nan))
        horizon = Horizon(np.int32(periods - 1), min(padded_steps, len(problem.y) - periods))
        return problem, horizon, pad_to_length(future.given, horizon.steps, np.nan)

    def _conditional_draws(self, future: Future, seed: int, num_paths: int | None) -> np.ndarray:
        """Draws the cells that `future.given` leaves free, (chains, draws, steps, series). They are
        NaN if the conditions have no density."""
        paths = self._map_draws(
            condition_programs.draw_with_all_states,
            (*self._conditional_arguments(future, None), 1),
            future.draws or self._parameter_draws(),
            seed,
        )
        return paths[:, :, : future.steps, :, 0]
