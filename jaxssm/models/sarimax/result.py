"""The results of a `SARIMAX`: its estimates, its draws, and the programs behind them."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxssm.aliases import Params
from jaxssm.fit.lanes import take
from jaxssm.kalman import arma
from jaxssm.kalman.moments import recursive_residuals
from jaxssm.linalg.small import mm
from jaxssm.models.common import tables
from jaxssm.models.common.forecast_scores import normal_mixture_log_density
from jaxssm.models.common.forecasting import check_forecast
from jaxssm.models.common.inputs import Future, Inputs
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.models.common.ready_made import CustomEngineResult
from jaxssm.models.common.result_checks import ShockScores
from jaxssm.models.common.specification import Problem
from jaxssm.models.sarimax import boundary, engine
from jaxssm.models.sarimax.engine import ForecastData, Orders
from jaxssm.models.sarimax.series import (
    DifferencedSeries,
    build_design,
    find_free_gaps,
    observed_rows,
    prepare_series,
    take_differences,
)
from jaxssm.native import random
from jaxssm.precision.terms import LOG_TWO_PI
from jaxssm.programs.cache import run
from jaxssm.programs.lengths import pad_to_length, shared_count
from jaxssm.spec.polynomials import lag_polynomials

if TYPE_CHECKING:
    from jaxssm.models.sarimax.model import SARIMAX

_CANDIDATES_PER_CALL = 256  # dates of an outlier or a break that are tested at once


def _one_step_errors(
    orders: Orders, params: Params, series: DifferencedSeries
) -> tuple[Array, Array]:
    """Returns the standardised errors of prediction, and their standard deviations, each (L,)."""
    filtered, weights = engine.condition_on_data(orders, params, series)
    gap_errors = filtered.errors[:, : filtered.num_gaps]
    columns = jnp.column_stack([gap_errors, mm(filtered.errors, weights[:, 0])])
    errors, inflation = recursive_residuals(columns)
    return errors / params["var"] ** 0.5, jnp.sqrt(params["var"] * filtered.variances) * inflation


def _score_candidates(
    orders: Orders, params: Params, series: DifferencedSeries, candidates: Array
) -> Array:
    """Returns the slope and the curvature of the log-likelihood in further regressors' effects.

    The `candidates` are differenced regressors (L, count), and the result is (2, count).
    """
    filtered, weights = engine.condition_on_data(orders, params, series)
    ar, ma = map(jnp.asarray, lag_polynomials(params, orders.period))
    candidate_errors, _ = arma.prediction_errors(ar, ma, candidates)
    white_candidates = candidate_errors / jnp.sqrt(filtered.variances)[:, None]
    white_candidates = jnp.where(jnp.isnan(series.y), 0, white_candidates)
    white_columns = filtered.errors[:, :-1]
    if white_columns.size:
        # Only the part of a candidate that the gaps and the regressors leave can be tested.
        root = filtered.root[:-1, :-1]
        basis = jax.scipy.linalg.solve_triangular(root, white_columns.T, lower=True)
        white_candidates -= mm(basis.T, mm(basis, white_candidates))
    slopes = mm(white_candidates.T, mm(filtered.errors, weights[:, 0]))
    curvatures = jnp.sum(white_candidates**2, 0)
    return jnp.stack([slopes, curvatures]) / params["var"]


def _gap_distribution(orders: Orders, params: Params, series: DifferencedSeries) -> Array:
    """Returns (gaps, 1 + gaps): the means of y in the gaps, then its loadings on normals there."""
    filtered, weights = engine.condition_on_data(orders, params, series)
    num_gaps = filtered.num_gaps
    return weights[:num_gaps].at[:, 0].add(-series.ols_coefficients[:num_gaps])


# `_map_draws` calls the next four for each draw. It passes a key even to those that need none.


def _sample_gaps(orders: Orders, series: DifferencedSeries, key: Array, draw: Params) -> Array:
    weights = _gap_distribution(orders, draw, series)
    normals = random.normal(key, (len(weights),), weights.dtype)
    return mm(weights, jnp.append(1, normals))


def _sample_forecast(orders: Orders, data: ForecastData, key: Array, draw: Params) -> Array:
    series, x = data
    normals = random.normal(key, (orders.count_gaps(series) + len(x), 1), x.dtype)
    return engine.forecast_paths(orders, draw, data, normals)


def _deviances_of_draw(
    orders: Orders, series: DifferencedSeries, key: Array, draw: Params
) -> Array:
    errors, sds = _one_step_errors(orders, draw, series)
    return jnp.where(jnp.isnan(errors), 0, errors**2 + 2 * jnp.log(sds))


def _moments_of_draw(orders: Orders, data: ForecastData, key: Array, draw: Params) -> Array:
    return engine.forecast_moments(orders, draw, data)


class _SarimaxResultBase(CustomEngineResult):
    """The hooks of `Result` that estimates and draws fill in the same way."""

    model: "SARIMAX"

    @property
    def _path_names(self) -> tuple[str, ...]:
        return "signal", "components"

    @property
    def _orders(self) -> Orders:
        return Orders.from_model(self.model)

    def _series(self, rows: slice = slice(None)) -> DifferencedSeries:
        return prepare_series(self.model, self._inputs, rows)

    def _build_design(self) -> np.ndarray:
        return build_design(self.model, self._regressor_arrays.get("regressors"), 0, len(self.data))

    def _prepare_forecast(self, future: Future) -> ForecastData:
        """Returns the series from its first value on, and the design of the padded horizon."""
        steps = future.steps
        x = future.regressors.get("regressors")
        future_x = None if x is None else x[-steps:]
        design = build_design(self.model, future_x, len(self.data), steps)
        rows = slice(observed_rows(self._inputs).start, None)
        return self._series(rows), pad_to_length(design, shared_count(steps))

    def _check_conditioning(self) -> None:
        if not self.model._is_library_method("build"):
            raise TypeError(
                f"given= would use the build of {type(self.model).__name__}, which its fit did "
                "not. Write the model as a subclass of models.Model."
            )

    def _problem(
        self, numbers_per_period: int | None = 0, future: Future | None = None, min_padding: int = 0
    ) -> Problem:
        """Returns the problem of `build`, which takes the design in place of the regressors."""
        if future is not None:
            inputs = self.model._inputs_of_build(self._inputs_through(future))
            future = future._replace(regressors=inputs.regressors)
        return super()._problem(numbers_per_period, future, min_padding)

    def _assemble_path(
        self, name: str, coefficients: np.ndarray, gap_values: np.ndarray
    ) -> tuple[np.ndarray, list[Hashable]]:
        """Returns a path's values (…, T, columns), and the labels of its columns.

        Args:
            name: "signal" or "components".
            coefficients: (…, k), of the regression.
            gap_values: (…, gaps), the values of y in the gaps.
        """
        y = self.data.to_numpy()[:, 0]
        coefficient_names = self.model._coefficient_names
        effects = self._build_design() * np.asarray(coefficients)[..., None, :]
        filled_y = np.broadcast_to(y, (*gap_values.shape[:-1], len(y))).copy()
        is_gap = find_free_gaps(self.model, y)
        filled_y[..., is_gap] = gap_values[..., : is_gap.sum()]
        arima = filled_y - effects.sum(axis=-1)
        x = self._regressor_arrays.get("regressors")
        if x is not None:
            # The design has a zero where a regressor is missing, but its effect there is NaN.
            effects[..., len(coefficient_names) - x.shape[1] :] += 0 * x
        if name == "signal":
            return (arima + effects.sum(axis=-1))[..., None], list(self.data.columns)
        return np.concatenate([effects, arima[..., None]], axis=-1), [*coefficient_names, "arima"]

    def _predict_one_step(self) -> tuple[np.ndarray, np.ndarray]:
        rows = observed_rows(self._inputs)
        series = self._series(rows)
        with self._use_float64():
            outputs = np.asarray(
                run(_one_step_errors, self._orders, self._point_estimate(), series)
            )
        first_row = rows.start + len(series.last_levels)  # The differences use up those before it.
        by_period = np.full((2, len(self.data), 1), np.nan)
        by_period[:, first_row : rows.stop, 0] = outputs[:, : rows.stop - first_row]
        errors, sds = by_period
        y = self.data.to_numpy()
        return y - errors * sds, errors + 0 * y  # Adding 0 y makes the errors NaN in the gaps.

    def _shock_scores(self) -> dict[tuple[str, Hashable], ShockScores]:
        rows = observed_rows(self._inputs)
        series = self._series(rows)
        params = self._point_estimate()
        periods = np.arange(len(self.data))
        scores = {}
        # An outlier's regressor is one at its date, and a break's is one from its date on.
        for shock, is_affected in ("outlier", np.equal), ("break", np.greater_equal):
            chunks = []
            for first_date in range(0, len(periods), _CANDIDATES_PER_CALL):
                dates = first_date + np.arange(_CANDIDATES_PER_CALL)
                dummies = is_affected(periods[rows, None], dates).astype(float)
                candidates = pad_to_length(take_differences(self.model, dummies), len(series.y), 0)
                with self._use_float64():
                    chunks.append(run(_score_candidates, self._orders, params, series, candidates))
            slopes, curvatures = np.hstack(chunks)[:, : len(periods)]
            scores[shock, self.data.columns[0]] = ShockScores(slopes, curvatures)
        return scores


class SARIMAXDraws(_SarimaxResultBase):
    """A `Result` of `SARIMAX.fit`."""

    def _path_table(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        draws = self._draws(-1)
        gap_values = self._map_draws(_sample_gaps, (self._orders, self._series()), draws)
        coefficients = draws.get("coefficients", gap_values[..., :0])
        paths, labels = self._assemble_path(name, coefficients, gap_values)
        return tables.from_draws(paths, self._state_periods, labels, prob)

    def _forecast_draws(
        self, future: Future, seed: int, num_paths: int | None = None
    ) -> np.ndarray:
        if future.given is not None:  # The ARMA filter has no smoother, so `build` serves.
            return super()._forecast_draws(future, seed, num_paths)
        fixed_arguments = self._orders, self._prepare_forecast(future)
        paths = self._map_draws(_sample_forecast, fixed_arguments, self._draws(-1), seed)
        return paths[:, :, : future.steps]

    def _log_scores(self, future: Future, actual: np.ndarray) -> np.ndarray:
        fixed_arguments = self._orders, self._prepare_forecast(future)
        padded_moments = self._map_draws(_moments_of_draw, fixed_arguments, self._draws(-1))
        means, variances = np.moveaxis(padded_moments[..., : len(actual), None], 2, 0)
        return normal_mixture_log_density(actual, means, variances)

    def _check_has_evidence(self) -> None:
        """Raises nothing, because every `SARIMAX` has a marginal likelihood."""

    def _integrated_log_likelihood(self, key: Array, values: Params, paths: object) -> Array:
        """Returns the log-likelihood with the diffuse one's constant, as a `Structural` has it."""
        series = self._series(observed_rows(self._inputs))
        log_likelihood = engine.log_likelihood(self._orders, values, series)
        return log_likelihood - len(series.last_levels) * LOG_TWO_PI / 2

    def _log_likelihood_terms(self, draws: Params) -> np.ndarray:
        rows = observed_rows(self._inputs)
        series = self._series(rows)
        first_row = rows.start + len(series.last_levels)
        padded_deviances = self._map_draws(_deviances_of_draw, (self._orders, series), draws)
        deviances = np.zeros((*draws["var"].shape, len(self.data)))
        deviances[..., first_row : rows.stop] = padded_deviances[..., : rows.stop - first_row]
        return -0.5 * (deviances + LOG_TWO_PI)

    def _condition_on(self, inputs: Inputs) -> Self:
        return self._with_groups(inputs, {})


class SARIMAXEstimate(_SarimaxResultBase, LikelihoodResult):
    """A `LikelihoodResult` of `SARIMAX.fit_mle`."""

    @property
    def _criteria_kind(self) -> str:
        return f"SARIMAX with differences that use up {self.model._num_lost_rows} values"

    def _notes(self) -> list[str]:
        (unit_root_notes,) = boundary.describe_unit_roots(take(self.params, None), num_series=1)
        return [*super()._notes(), *unit_root_notes.splitlines()]

    def _sample_size(self) -> int:
        num_lost_values = self.model._num_lost_rows - len(self._blind_spots.pinned)
        return super()._sample_size() - num_lost_values

    def _path_table(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        with self._use_float64():
            gaps = np.asarray(
                run(_gap_distribution, self._orders, self._point_estimate(), self._series())
            )
        gap_means = gaps[:, 0]
        gap_variances = np.sum(gaps[:, 1:] ** 2, axis=1)
        coefficients = self.params.get("coefficients", np.zeros(0))
        mean, labels = self._assemble_path(name, coefficients, gap_means)
        is_gap = find_free_gaps(self.model, self.data.to_numpy()[:, 0])
        var = np.zeros_like(mean)
        var[is_gap, -1] = gap_variances[: is_gap.sum()]
        if name == "components" and len(coefficients):
            var[:, :-1] = (self._build_design() * self.std_errors["coefficients"]) ** 2
        return tables.from_moments(mean, var, self._state_periods, labels, prob)

    def _bands(self, future: Future, prob: float) -> tables.BandColumns:
        if future.given is not None:  # The ARMA filter has no smoother, so `build` serves.
            return super()._bands(future, prob)
        with self._use_float64():
            data = self._prepare_forecast(future)
            moments = run(engine.forecast_moments, self._orders, self._point_estimate(), data)
        mean, var = check_forecast(np.asarray(moments)[:, : future.steps, None])
        return tables.normal_bands(mean, var, prob)

    def _forecast_draws(
        self, future: Future, seed: int, num_paths: int | None = None
    ) -> np.ndarray:
        if future.given is not None:
            return super()._forecast_draws(future, seed, num_paths)
        series, x = self._prepare_forecast(future)
        num_normals = self._orders.count_gaps(series) + len(x)
        normals = np.random.default_rng(seed).normal(size=(num_normals, num_paths or 1))
        paths = run(
            engine.forecast_paths, self._orders, self._point_estimate(), (series, x), normals
        )
        return np.asarray(paths).T[None, :, : future.steps, None]

    def _likelihood_of(self, inputs: Inputs) -> float:
        series = prepare_series(self.model, inputs, observed_rows(inputs))
        return float(run(engine.log_likelihood, self._orders, self._point_estimate(), series))
