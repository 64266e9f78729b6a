"""A result's forecasts from its draws: their paths, bands and scores."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxssm.aliases import Params, PyTree
from jaxssm.inference.checks import as_count, check_options
from jaxssm.labelled import frames, idata
from jaxssm.labelled.conditions import GivenInput
from jaxssm.models.common import blind_spots, explosions, forecast_scores, state_programs, tables
from jaxssm.models.common.conditioning import ConditioningMethods, make_conflict_error
from jaxssm.models.common.inputs import DataOptions, Future
from jaxssm.models.common.state_programs import Horizon
from jaxssm.models.common.tables import BandColumns
from jaxssm.programs.lengths import shared_count

if TYPE_CHECKING:
    import xarray as xr


def check_forecast(forecast: np.ndarray) -> np.ndarray:
    """Returns the array of a forecast, or raises if it has NaN."""
    if np.isnan(forecast).any():
        raise ValueError(
            "The model has no forecast for these periods. It may not be valid at their regressors, "
            "or its observation may index an array that ends before them: pass that as regressors=."
        )
    return forecast


class ForecastMethods(ConditioningMethods):
    """A result's forecasts, which run on from draws of the parameters and of the last state."""

    def _forecast_starts(
        self, future: Future, seed: int, num_paths: int | None
    ) -> tuple[Params, tuple[Params, np.ndarray]]:
        """Returns what `forecast_of_draw` starts from: the parameters that all paths share, and
        draws (chains, draws, …) of the other parameters and of the last state."""
        param_draws = future.draws or self._parameter_draws()
        last_states = self._draws(-1)[self.model._states_name]
        return {}, (param_draws, last_states)

    def _run_ahead(
        self,
        program: Callable[..., PyTree],
        future: Future,
        seed: int = 0,
        num_paths: int | None = None,
    ) -> PyTree:
        """Maps a program such as `forecast_of_draw` over the starts of the forecast, and returns
        its arrays as (chains, draws, steps, …)."""
        steps = future.steps
        periods = len(self._state_periods)
        # The steps are rounded up, so that forecasts of nearby lengths share a program.
        padded_steps = shared_count(steps)
        problem = self._problem(future=future, min_padding=padded_steps - steps)
        horizon = Horizon(np.int32(periods - 1), min(padded_steps, len(problem.y) - periods))
        fixed_params, draws = self._forecast_starts(future, seed, num_paths)
        outputs = self._map_draws(program, (problem, horizon, fixed_params), draws, seed)
        return jax.tree.map(lambda output: output[:, :, :steps], outputs)

    def _forecast_draws(
        self, future: Future, seed: int, num_paths: int | None = None
    ) -> np.ndarray:
        """Draws future paths of the data, (chains, draws, steps, series). `num_paths` is the number
        of paths wanted after maximum likelihood, and None after MCMC."""
        if future.given is not None:
            paths = self._conditional_draws(future, seed, num_paths)
            if np.isnan(paths).any():
                self._forecast_draws(future._replace(given=None), seed, num_paths)  # It may raise.
                raise make_conflict_error()
            return paths
        paths = self._run_ahead(state_programs.forecast_of_draw, future, seed, num_paths)
        if self._is_non_gaussian:  # So far the paths are of the signal.
            point = None if num_paths is None else self._point_estimate()
            (paths,) = self._observe_signals("draw", paths, future, point, seed + 1)
        return check_forecast(paths)

    def _read_num_paths(self, num_samples: int | None) -> int | None:
        """Returns the number of paths that the user's `num_samples` asks for; None after MCMC."""
        if num_samples is not None:
            frames.warn("num_samples is not used: after MCMC there is one path for each draw.")
        return None

    def _sample_paths(
        self, steps: int, given: GivenInput | None, seed: int, options: DataOptions
    ) -> tuple[Future, np.ndarray]:
        """Returns the future that the arguments of `sample_forecast` state, and its paths."""
        check_options("The forecast", options, [*self.model._data_options, "num_samples"])
        num_paths = self._read_num_paths(options.pop("num_samples", None))
        self._check_horizon(as_count("steps", steps), num_paths or 1)
        future = self._read_conditional_future(steps, given, "The forecast", options)
        with self._use_float64():
            paths = self._forecast_draws(future, as_count("seed", seed, 0), num_paths)
        paths = blind_spots.fill_draws(paths, *self._certain_cells(future))
        if self._is_non_gaussian:
            self._warn_of_explosion(future, self._bands_of_draws(paths, 0.9))
        return future, paths

    def sample_forecast(
        self, steps: int, *, given: GivenInput | None = None, seed: int = 0, **options: object
    ) -> "xr.DataArray":
        """Draws joint paths of the periods after the data, for totals, maxima and the like.

        Args:
            steps: how many periods.
            given: future values on which to condition, as for `forecast`.
            seed: the seed of the random numbers.
            **options: the future `regressors`, `exposure` or `trials`. After maximum likelihood
                also `num_samples`, by default 1000; after MCMC there is a path for each draw.

        Returns:
            An array (chain, draw, time, series).
        """
        future, paths = self._sample_paths(steps, given, seed, options)
        coords = {
            "time": idata.to_storage_zone(future.periods, self.data.index),
            "series": self.data.columns,
        }
        return idata.build_dataset({"y": paths}, {"y": ["time", "series"]}, coords)["y"]

    def forecast(
        self, steps: int, *, prob: float = 0.9, given: GivenInput | None = None, **options: Any
    ) -> pd.DataFrame:
        """Returns bands for the periods after the data.

        Args:
            steps: how many periods.
            prob: the probability of the bands.
            given: future values on which to condition, by date and column: a frame, a named
                Series, a dict by column, in which a number holds for all steps, or an array
                (steps, series). NaN is free. They inform the states, but not the parameters.
            **options: as for `sample_forecast`.

        Returns:
            A table of bands.
        """
        future, paths = self._sample_paths(steps, given, options.pop("seed", 0), options)
        table = tables.from_draws(paths, future.periods, self.data.columns, prob, self._is_discrete)
        if future.given is None:
            return table
        # The mean of many equal numbers has a rounding error.
        columns = {name: table[name].to_numpy() for name in tables.STATISTICS}
        columns = blind_spots.fill_columns(columns, *self._certain_cells(future))
        return tables.from_statistics(list(columns.values()), future.periods, self.data.columns)

    def _log_scores(self, future: Future, actual: np.ndarray) -> np.ndarray | None:
        """Returns the log predictive density of each of some future values, (steps, series), or
        None if the model has no formula for it."""
        if self._specification.is_gaussian:
            means, variances = self._run_ahead(state_programs.forecast_moments_of_draw, future)
            return forecast_scores.normal_mixture_log_density(actual, means, variances)
        if not self._is_non_gaussian:  # It is a `Restricted`.
            return None
        signals = self._run_ahead(state_programs.forecast_of_draw, future)
        (log_densities,) = self._observe_signals("density", signals, future, y=actual)
        return forecast_scores.log_mean_exp(log_densities)

    def _bands_of_draws(self, draws: np.ndarray, prob: float) -> BandColumns:
        """Returns the bands of draws (chains, draws, steps, series), which may have overflowed."""
        pooled = draws.reshape(-1, *draws.shape[2:])
        with np.errstate(over="ignore", invalid="ignore"):
            quantiles = tables.band_quantiles(pooled, prob, self._is_discrete)
            statistics = pooled.mean(0), pooled.std(0), *quantiles
        return dict(zip(tables.STATISTICS, statistics, strict=True))

    def _bands(self, future: Future, prob: float) -> BandColumns:
        """Returns the bands of the forecast, before its blind spots are filled in."""
        with self._use_float64():
            return self._bands_of_draws(self._forecast_draws(future, 0), prob)

    def _bands_and_scores(self, future: Future, actual: np.ndarray, prob: float) -> BandColumns:
        """Returns the `_bands` of the forecast, with its scores for the `actual` values."""
        with self._use_float64():
            draws = self._forecast_draws(future, 0)
            log_scores = self._log_scores(future, actual)
        bands = self._bands_of_draws(draws, prob)
        return bands | forecast_scores.scores_of_draws(actual, draws, log_scores)

    def _forecast_columns(
        self, future: Future, prob: float, actual: np.ndarray | None = None
    ) -> BandColumns:
        """Returns the bands, and the scores of any `actual` values, with the certain cells filled
        in."""
        if actual is None:
            columns = self._bands(future, prob)
        else:
            columns = self._bands_and_scores(future, actual, prob)
        if self._blind_spots.spots or future.given is not None:
            return blind_spots.fill_columns(columns, *self._certain_cells(future), actual)
        return columns

    def _explain_explosion(self, future: Future, columns: BandColumns) -> str | None:
        """Returns a warning if the bands are far beyond the data, which only a `NonGaussian`
        gets."""
        if not self._is_non_gaussian:
            return None
        advice = self.model._explosion_advice
        return explosions.explain_explosion(self._inputs, future, columns, advice)

    def _warn_of_explosion(self, future: Future, columns: BandColumns) -> None:
        """Warns if the bands are far beyond the data."""
        if explanation := self._explain_explosion(future, columns):
            frames.warn(explanation, RuntimeWarning)
