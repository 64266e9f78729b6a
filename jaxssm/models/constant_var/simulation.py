"""Forecasts of a `VAR` from draws of its parameters.

Without conditions they are a few products of matrices for each step, which NumPy does for many
draws at once, so nothing is compiled. With conditions each draw takes a solve on the band.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray
from jaxssm.mcmc.chunks import split_into_chunks
from jaxssm.var.gap_plan import Aggregation, GapPlan, aggregate_months
from jaxssm.var.gaps import GapPosterior, GaussianVAR


class ForecastModel(NamedTuple):
    """Draws of a VAR that is Gaussian over some periods, given its shocks' variances in each.

    The arrays have the leading axes (chains, draws), but inside a program, which takes one draw.

    Attributes:
        coefficients: (…, n, k).
        triangle: (…, n, n), which turns the errors into independent shocks.
        shock_variances: (…, periods, n).
    """

    coefficients: AnyArray
    triangle: AnyArray
    shock_variances: AnyArray


def iterate_draws(
    coefficients: AnyArray, past: np.ndarray, exogenous: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """Returns the past rows followed by the VAR's values, (chains, draws, rows + steps, n).

    Args:
        past: the last rows of the data, (chains, draws, rows, n), at least as many as the lags.
        exogenous: (steps, m).
        errors: (chains, draws, steps, n).
    """
    coefficients = np.asarray(coefficients)
    *leading_shape, steps, n = errors.shape
    end_of_lags = coefficients.shape[-1] - exogenous.shape[1]
    lags = (end_of_lags - 1) // n
    slopes = coefficients[..., 1:end_of_lags]
    intercepts = coefficients[..., None, :, 0] + exogenous @ coefficients[..., end_of_lags:].mT
    past = np.broadcast_to(past, (*leading_shape, *past.shape[2:]))
    path = np.concatenate([past, intercepts + errors], axis=2)
    for t in range(past.shape[2], past.shape[2] + steps):
        latest_first = path[:, :, t - lags : t][:, :, ::-1].reshape(*leading_shape, -1, 1)
        path[:, :, t] += (slopes @ latest_first)[..., 0]
    return path


def forecast_variances(model: ForecastModel, lags: int, aggregation: Aggregation) -> np.ndarray:
    """Returns each draw's variances of a forecast from known lags, (chains, draws, steps, n).

    That of step h is Σ_j response[j]² @ shock_variances[h − j], for the responses to unit shocks.
    """
    *leading_shape, steps, n = model.shock_variances.shape
    pooled = [np.reshape(array, (-1, *array.shape[2:])) for array in model]
    variances = np.zeros((len(pooled[0]), steps, n))
    for chunk in split_into_chunks(len(variances), (lags + steps) * n * n):
        coefficients, triangle, shock_variances = (array[chunk] for array in pooled)
        # The horizons run backwards, so that each one's lags lie together after it.
        responses = np.zeros((len(triangle), steps + lags, n, n))
        responses[:, steps - 1] = np.linalg.inv(triangle)
        for row in reversed(range(steps - 1)):
            earlier = responses[:, row + 1 : row + 1 + lags].reshape(-1, lags * n, n)
            responses[:, row] = coefficients[..., 1 : 1 + lags * n] @ earlier
        by_shock = np.moveaxis(responses[:, steps - 1 :: -1], -1, 1)  # (draws, shock, horizon, n)
        squares = aggregate_months(by_shock, aggregation) ** 2
        for horizon in range(steps):
            variances[chunk, horizon:] += (
                shock_variances[:, : steps - horizon] @ squares[:, :, horizon]
            )
    return variances.reshape(*leading_shape, steps, n)


class ForecastWindow(NamedTuple):
    """The last rows of the data and the periods of a forecast, with what is known of both.

    Attributes:
        plan: of the values that are unknown in those rows.
        exogenous: the regressors of the rows after the first lags.
        steps: the number of the last rows that are the forecast.
    """

    plan: GapPlan
    exogenous: np.ndarray
    aggregation: Aggregation
    steps: int

    def condition(self, model: ForecastModel) -> GapPosterior:
        """Returns the distribution of the window's rows at one draw."""
        coefficients, triangle, shock_variances = map(jnp.asarray, model)
        gaussian = GaussianVAR.from_coefficients(
            coefficients, self.exogenous, triangle, 1 / shock_variances
        )
        return GapPosterior(self.plan, gaussian)

    def read_forecast(self, complete_data: Array) -> Array:
        """Returns the forecast's rows, (steps, n), with any quarterly series aggregated."""
        return aggregate_months(complete_data, self.aggregation)[-self.steps :]


def draw_conditional_path(window: ForecastWindow, key: Array, model: ForecastModel) -> Array:
    """Draws the forecast, (steps, n), given all that the window knows."""
    return window.read_forecast(window.condition(model).sample(key))


def conditional_mean_and_root(window: ForecastWindow, model: ForecastModel) -> tuple[Array, Array]:
    """Returns the forecast's mean, (steps, n), and its slopes in independent standard normals,
    (steps, n, normals)."""
    posterior = window.condition(model)

    def forecast_from(normals: Array) -> Array:
        complete_data = posterior.complete_data(normals.reshape(window.plan.series.shape))
        return window.read_forecast(complete_data)

    zeros = jnp.zeros(window.plan.series.size)
    return forecast_from(zeros), jax.jacrev(forecast_from)(zeros)


def smoothed_moments(window: ForecastWindow, model: ForecastModel) -> tuple[Array, Array]:
    """Returns the mean and the variance of each value in the window, both (rows, n)."""
    posterior = window.condition(model)
    return posterior.complete_data(jnp.zeros(window.plan.series.shape)), posterior.variances()
