"""The result of a `FactorVAR`: its forecasts and impulse responses."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.inference.prediction import simulate
from jaxssm.kalman.moments import one_step
from jaxssm.linalg.small import mm
from jaxssm.models.common import predictive, var
from jaxssm.models.common.inputs import Future
from jaxssm.models.common.result import Result
from jaxssm.models.common.specification import Problem
from jaxssm.models.factor_var.factors import factor_model
from jaxssm.programs.lengths import shared_count
from jaxssm.spec.initial import Initial
from jaxssm.spec.kinds import linear_system


def factor_names(count: int) -> list[str]:
    return [f"factor {j + 1}" for j in range(count)]


def _forecast(past: Array, steps: int, key: Array, draw: dict[str, Array]) -> Array:
    """A path, with each value's mean and variance given the path before it."""
    start = Initial(draw["persistence"] * draw["factors"], jnp.diag(draw["state_var"]))
    errors, factors = simulate(key, factor_model(draw, start), steps, return_states=True)
    values = var.iterate(past, lambda x, error: mm(draw["coefficients"], x) + error, errors)
    before = draw["persistence"] * jnp.vstack([draw["factors"], factors[:-1]])
    variances = draw["obs_var"] + mm(draw["loadings"] ** 2, draw["state_var"])
    means = values - errors + mm(before, draw["loadings"].T)
    return jnp.stack([values, means, variances + 0 * values])


def _responses(size: Any, steps: int, key: Array, draw: dict[str, Array]) -> Array:
    decay = draw["persistence"] ** jnp.arange(steps + 1)[:, None, None]
    own = var.on_impact(jnp.eye(len(draw["obs_var"])), steps)
    pulses = jnp.concatenate([draw["loadings"] * decay, own], axis=2)
    sizes = jnp.sqrt(jnp.concatenate([draw["state_var"], draw["obs_var"]]))
    return var.linear_responses(draw["coefficients"], pulses * (sizes if size is None else size))


def _predictions(problem: Problem, params: dict[str, Array]) -> tuple[Array, Array]:
    return one_step(linear_system(problem(params), problem.y))


class FactorVARResult(Result):
    """A `Result` of `FactorVAR`."""

    @property
    def _path_names(self) -> tuple[str, ...]:
        return ("factors",)

    def _one_step(self) -> tuple[np.ndarray, np.ndarray]:
        fitted, residuals = map(np.asarray, self._run(_predictions, self._problem(None)))
        return fitted[: len(self._times)], residuals[: len(self._times)]

    def _parameter_draws(self) -> dict[str, np.ndarray]:
        draws = super()._parameter_draws()
        rows, columns = np.tril_indices(self.data.shape[1], -1, self.model.factors)
        draws["free_loadings"] = draws.pop("loadings")[..., rows, columns]
        return draws

    def _paths_ahead(self, steps: int, seed: int) -> np.ndarray:
        shared = var.last_lags(self.data, self.model.lags), shared_count(steps)
        return self._map(_forecast, shared, self._draws(-1), seed)[:, :, :, :steps]

    def _log_scores(self, future: Future, actual: np.ndarray) -> np.ndarray:
        paths = self._paths_ahead(future.steps, 0)
        return predictive.normal_mixture(actual, paths[:, :, 1], paths[:, :, 2])

    def _forecast_draws(self, future: Future, seed: int, count: int | None = None) -> np.ndarray:
        return self._paths_ahead(future.steps, seed)[:, :, 0]

    def _responses(self, steps: int, period: int, size: Any = None) -> tuple[np.ndarray, list[Any]]:  # type: ignore[override]
        """The shocks are independent already: one to each factor, then each series' own."""
        shocks = [*factor_names(self.model.factors), *self.data.columns]
        shared = var.as_size(size, len(shocks)), shared_count(steps)
        return self._map(_responses, shared, self._draws(-1))[:, :, : steps + 1], shocks
