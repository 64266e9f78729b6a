"""The result of a `FactorVAR`, and its forecasts."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.inference.prediction import simulate
from jaxssm.kalman.moments import predict_one_step
from jaxssm.linalg.small import mm
from jaxssm.models.common import forecast_scores, var
from jaxssm.models.common.inputs import Future
from jaxssm.models.common.specification import Problem
from jaxssm.models.factor_var.factors import build_error_model
from jaxssm.models.factor_var.structure import FactorVARStructure
from jaxssm.programs.lengths import shared_count
from jaxssm.spec.initial import Initial
from jaxssm.spec.kinds import linear_system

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

    def _forecast_draws(
        self, future: Future, seed: int, num_paths: int | None = None
    ) -> np.ndarray:
        paths, _, _ = self._simulate_each_draw(future.steps, seed)
        return paths
