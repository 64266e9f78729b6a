"""A result's forecasts from its draws: their paths, bands and scores."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxssm.inference.checks import as_count, check_options
from jaxssm.labelled import calendars, frames, idata
from jaxssm.models.common import (
    blind_spots,
    explosions,
    predictive,
    state_programs,
    tables,
)
from jaxssm.models.common.inputs import Future
from jaxssm.models.common.paths import PathMethods
from jaxssm.models.common.state_programs import Horizon
from jaxssm.models.common.tables import Columns
from jaxssm.programs.lengths import shared_count

if TYPE_CHECKING:
    import xarray as xr


def check_forecast(values: np.ndarray) -> np.ndarray:
    if np.isnan(values).any():
        raise ValueError(
            "The model has no forecast for these periods. It may not be valid at their regressors, "
            "or its observation may index an array that ends before them: pass that as regressors=."
        )
    return values


class ForecastMethods(PathMethods):
    def _last_states(self, future: Future, seed: int, count: int | None) -> tuple[dict, tuple]:
        """For `forecast_of_draw`: the fixed parameters; draws of the rest and the state."""
        return {}, (
            future.draws or self._parameter_draws(),
            self._draws(-1)[self.model._states_name],
        )

    def _ahead(
        self, program: Callable[..., Any], future: Future, seed: int = 0, count: int | None = None
    ) -> Any:
        """A program that runs on from the last state, as arrays (chains, draws, steps, …)."""
        steps, periods = future.steps, len(self._times)
        problem = self._problem(future=future, spare=shared_count(steps) - steps)
        horizon = Horizon(np.int32(periods - 1), min(shared_count(steps), len(problem.y) - periods))
        fixed, draws = self._last_states(future, seed, count)
        results = self._map(program, (problem, horizon, fixed), draws, seed)
        return jax.tree.map(lambda rows: rows[:, :, :steps], results)

    def _forecast_draws(self, future: Future, seed: int, count: int | None = None) -> np.ndarray:
        """(chains, draws, steps, series). `count` is the number wanted after maximum likelihood."""
        paths = self._ahead(state_programs.forecast_of_draw, future, seed, count)
        if self._is_non_gaussian:
            point = None if count is None else self._point()
            paths = self._observed("draw", paths, future, point, seed + 1)[0]
        return check_forecast(paths)

    def _count_of_paths(self, num_samples: int | None) -> int | None:
        if num_samples is not None:
            frames.warn("num_samples is not used: there is one path for each draw.")
        return None

    def sample_forecast(self, steps: int, *, seed: int = 0, **options: Any) -> "xr.DataArray":
        """Joint paths of the periods after the data, for totals, maxima and the like.

        Args:
            steps: how many periods.
            seed: of the random numbers.
            **options: the future `regressors`, `exposure` or `trials`. After maximum likelihood
                also `num_samples`, by default 1000; after MCMC there is a path for each draw.

        Returns:
            An array (chain, draw, time, series).
        """
        check_options("The forecast", options, [*self.model._data_options, "num_samples"])
        count = self._count_of_paths(options.pop("num_samples", None))
        self._check_horizon(as_count("steps", steps), count or 1)
        future = self._future(steps, **options)
        with self._computing():
            paths = self._forecast_draws(future, as_count("seed", seed, 0), count)
        paths = blind_spots.in_draws(paths, *self._blind_cells(future))
        if self._is_non_gaussian:
            self._warn_of_explosion(future, self._bands_of_draws(paths, 0.9))
        coords = {
            "time": idata.in_its_zone(future.periods, self.data.index),
            "series": self.data.columns,
        }
        return idata.dataset({"y": paths}, {"y": ["time", "series"]}, coords)["y"]

    def forecast(self, steps: int, *, prob: float = 0.9, **options: Any) -> pd.DataFrame:
        """Bands for the periods after the data.

        Args:
            steps: how many periods.
            prob: the probability of the bands.
            **options: as for `sample_forecast`.

        Returns:
            A table of bands.
        """
        paths = self.sample_forecast(steps, **options).values
        periods = calendars.following(self.data.index, steps)
        return tables.from_draws(paths, periods, self.data.columns, prob, self._is_discrete)

    def _log_scores(self, future: Future, actual: np.ndarray) -> np.ndarray | None:
        """The log of the predictive density of each of some future values, if it has a formula."""
        if self._specification.is_gaussian:
            moments = self._ahead(state_programs.forecast_moments_of_draw, future)
            return predictive.normal_mixture(actual, *moments)
        if not self._is_non_gaussian:
            return None
        signals = self._ahead(state_programs.forecast_of_draw, future)
        return predictive.log_mean_exp(self._observed("density", signals, future, y=actual)[0])

    def _bands_of_draws(self, draws: np.ndarray, prob: float) -> Columns:
        flat = draws.reshape(-1, *draws.shape[2:])
        with np.errstate(over="ignore", invalid="ignore"):
            parts = flat.mean(0), flat.std(0), *tables.levels_of(flat, prob, self._is_discrete)
        return dict(zip(tables.STATISTICS, parts, strict=True))

    def _bands(self, future: Future, prob: float) -> Columns:
        with self._computing():
            return self._bands_of_draws(self._forecast_draws(future, 0), prob)

    def _scored(self, future: Future, actual: np.ndarray, prob: float) -> Columns:
        """The bands of the forecast of some values, and its scores."""
        with self._computing():
            draws, logs = self._forecast_draws(future, 0), self._log_scores(future, actual)
        return self._bands_of_draws(draws, prob) | predictive.scores_of_draws(actual, draws, logs)

    def _forecast_columns(
        self, future: Future, prob: float, actual: np.ndarray | None = None
    ) -> Columns:
        """The bands, with the scores of any `actual` values, as the user gets them."""
        columns = (
            self._bands(future, prob) if actual is None else self._scored(future, actual, prob)
        )
        if self._blind_spots.spots:
            return blind_spots.in_columns(columns, *self._blind_cells(future), actual)
        return columns

    def _explosion(self, future: Future, columns: Columns) -> str | None:
        if not self._is_non_gaussian:
            return None
        return explosions.explanation(self._inputs, future, columns, self.model._explosion_advice)

    def _warn_of_explosion(self, future: Future, columns: Columns) -> None:
        if explanation := self._explosion(future, columns):
            frames.warn(explanation, RuntimeWarning)
