"""The result of a `FactorVAR`, and its forecasts."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxssm.inference.prediction import simulate
from jaxssm.kalman.moments import predict_one_step
from jaxssm.kalman.sampler import sample
from jaxssm.kalman.smoother import smooth
from jaxssm.linalg.small import mm
from jaxssm.models.common import forecast_scores, var
from jaxssm.models.common.inputs import Future
from jaxssm.models.common.specification import Problem
from jaxssm.models.factor_var.factors import build_error_model
from jaxssm.models.factor_var.structure import FactorVARStructure
from jaxssm.programs.lengths import pad_to_length, shared_count
from jaxssm.spec.initial import Initial
from jaxssm.spec.kinds import linear_system
from jaxssm.spec.linear_gaussian import LinearGaussian

if TYPE_CHECKING:
    from jaxssm.models.factor_var.model import FactorVAR


def _simulate_forecast(past: Array, steps: int, key: Array, draw: dict[str, Array]) -> Array:
    """Returns a future path, and each value's mean and variance given the path before it.

    The three are stacked, (3, steps, n). `past` is the vector of the last lags, and the draw has
    the factors of the last period.
    """
    initial = Initial(draw["persistence"] * draw["factors"], jnp.diag(draw["state_var"]))
    errors, factors = simulate(key, build_error_model(draw, initial), steps, return_states=True)
    path = var.iterate_var(past, lambda x, error: mm(draw["coefficients"], x) + error, errors)
    expected_factors = draw["persistence"] * jnp.vstack([draw["factors"], factors[:-1]])
    variances = draw["obs_var"] + mm(draw["loadings"] ** 2, draw["state_var"])
    means = path - errors + mm(expected_factors, draw["loadings"].T)
    return jnp.stack([path, means, variances + 0 * path])


def _build_companion_model(
    params: dict[str, Array], loadings: Array, past: Array, factor_mean: Array, factor_cov: Array
) -> LinearGaussian:
    """Returns the model of the data's last period and those after it, with the lags as states.

    The state is (y[t], …, y[t − p + 1], f[t]), and y[t] is observed without noise:

        y[t + 1] = B (1, y[t], …, y[t − p + 1]) + A (persistence · f[t] + u) + e

    Args:
        past: the last p ≥ 1 rows of the data, as `var.last_lags` gives them.
        factor_mean, factor_cov: the moments of the last period's factors, given the data.
    """
    n, num_factors = loadings.shape
    size = len(past)
    intercept = params["coefficients"][:, 0]
    slopes = params["coefficients"][:, 1:]
    slopes = jnp.pad(slopes, ((0, 0), (0, size - slopes.shape[1])))  # A model may have no lags.
    companion = jnp.vstack([slopes, jnp.eye(size - n, size)])
    factor_impact = jnp.vstack([loadings, jnp.zeros((size - n, num_factors)), jnp.eye(num_factors)])
    lag_columns = jnp.pad(companion, ((0, num_factors), (0, 0)))
    return LinearGaussian(
        design=jnp.eye(n, size + num_factors),
        obs_var=jnp.zeros(n),
        transition=jnp.hstack([lag_columns, factor_impact * params["persistence"]]),
        state_intercept=jnp.pad(intercept, (0, size - n + num_factors)),
        selection=jnp.hstack([jnp.eye(size + num_factors, n), factor_impact]),
        state_var=jnp.concatenate([params["obs_var"], params["state_var"]]),
        initial=Initial(
            jnp.concatenate([past, factor_mean]), block_diag(jnp.zeros((size, size)), factor_cov)
        ),
    )


def _draw_conditional_path(
    problem: Problem,
    last_period: Array,
    past: Array,
    given: Array,
    key: Array,
    params: dict[str, Array],
) -> Array:
    """Draws a future path, (steps, n), given the data and the values of `given` that are not NaN.
    The last period's factors are integrated out, because those values inform them too."""
    system = linear_system(problem(params), problem.y)
    factors = smooth(system, "auto")
    model = _build_companion_model(
        params, system.design[0], past, factors.mean[last_period], factors.cov[last_period]
    )
    y = jnp.pad(given, ((1, 0), (0, 0)), constant_values=jnp.nan)
    (states,) = sample(key, linear_system(model, y), 1, "auto")
    return states[1:, : given.shape[1]]


def _one_step_program(problem: Problem, params: dict[str, Array]) -> tuple[Array, Array]:
    """Returns the one-step predictions and the standardised residuals."""
    return predict_one_step(linear_system(problem(params), problem.y))


class FactorVARResult(FactorVARStructure):
    """A `Result` of `FactorVAR`."""

    model: "FactorVAR"

    @property
    def _path_names(self) -> tuple[str, ...]:
        return ("factors",)

    def _predict_one_step(self) -> tuple[np.ndarray, np.ndarray]:
        fitted, residuals = self._run_at_estimate(_one_step_program, self._problem(None))
        periods = len(self._state_periods)
        return np.asarray(fitted)[:periods], np.asarray(residuals)[:periods]

    def _parameter_draws(self) -> dict[str, np.ndarray]:
        """Returns the draws as `build` takes them: with only the free entries of the loadings."""
        draws = super()._parameter_draws()
        rows, columns = np.tril_indices(self.data.shape[1], -1, self.model.factors)
        draws["free_loadings"] = draws.pop("loadings")[..., rows, columns]
        return draws

    def _simulate_each_draw(self, steps: int, seed: int) -> np.ndarray:
        """Returns the paths, means and variances of a forecast, (3, chains, draws, steps, n)."""
        shared = var.last_lags(self.data, self.model.lags), shared_count(steps)
        simulations = self._map_draws(_simulate_forecast, shared, self._draws(-1), seed)
        return np.moveaxis(simulations[:, :, :, :steps], 2, 0)

    def _log_scores(self, future: Future, actual: np.ndarray) -> np.ndarray:
        _, means, variances = self._simulate_each_draw(future.steps, 0)
        return forecast_scores.normal_mixture_log_density(actual, means, variances)

    def _conditional_draws(self, future: Future, seed: int, num_paths: int | None) -> np.ndarray:
        assert future.given is not None
        shared = (
            self._problem(None),
            np.int32(len(self._state_periods) - 1),
            var.last_lags(self.data, max(self.model.lags, 1)),
            pad_to_length(future.given, shared_count(future.steps), np.nan),
        )
        paths = self._map_draws(_draw_conditional_path, shared, self._parameter_draws(), seed)
        return paths[:, :, : future.steps]

    def _forecast_draws(
        self, future: Future, seed: int, num_paths: int | None = None
    ) -> np.ndarray:
        if future.given is not None:
            return super()._forecast_draws(future, seed, num_paths)
        paths, _, _ = self._simulate_each_draw(future.steps, seed)
        return paths
