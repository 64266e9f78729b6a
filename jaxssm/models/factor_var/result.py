"""The result of a `FactorVAR`: its forecasts and impulse responses."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxssm.inference.prediction import simulate
from jaxssm.kalman.moments import one_step
from jaxssm.labelled import idata
from jaxssm.linalg.small import matmul, mm
from jaxssm.mcmc.completion import redrawn
from jaxssm.models.common import predictive, var
from jaxssm.models.common.fit import Inputs
from jaxssm.models.common.result import Result
from jaxssm.models.factor_var.sampler import factor_model, with_loadings
from jaxssm.programs.cache import run
from jaxssm.programs.lengths import shared_count, shared_length
from jaxssm.spec.initial import Initial
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.system import assemble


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


def _model(draw: dict[str, Array], x: Any) -> LinearGaussian:
    return factor_model(draw, "stationary", obs_intercept=matmul(x, draw["coefficients"].T))


def _predictions(values: dict[str, Array], y: Array, x: Array) -> tuple[Array, Array]:
    return one_step(assemble(_model(values, x), y))


def _factors_of_draw(y: Array, x: Array, key: Array, draw: dict[str, Array]) -> Array:
    return redrawn(key, _model(draw, x), y)


class FactorVARResult(Result):
    """A `Result` of `FactorVAR`."""

    model: Any
    _path_names = ("factors",)

    def _regression(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        y, x = var.lagged(frame.to_numpy(), self.model.lags)
        return var.with_gaps_after(y, x, shared_length(len(y), steps=8))

    def _one_step(self) -> tuple[np.ndarray, np.ndarray]:
        with self._computing():
            found = run(_predictions, self._point(), *self._regression(self.data))
        return tuple(np.asarray(own)[: len(self._times)] for own in found)  # type: ignore[return-value]

    def _state_space(self, values: dict[str, Any]) -> tuple[Any, Any]:
        y, x = var.lagged(self.data.to_numpy(), self.model.lags)
        return _model(values if "loadings" in values else with_loadings(values), x), y

    def _priors(self) -> dict[str, Any]:
        return self.model._sampler(self._inputs).arguments.priors

    def _sites(self) -> dict[str, Any]:
        draws, free = super()._sites(), np.tril_indices(self.data.shape[1], -1, self.model.factors)
        return draws | {"free_loadings": draws["loadings"][..., free[0], free[1]]}

    def _log_scores(self, actual: np.ndarray) -> np.ndarray:  # type: ignore[override]
        shared = var.last_lags(self.data, self.model.lags), shared_count(len(actual))
        found = self._map(_forecast, shared, self._draws(-1))[:, :, :, : len(actual)]
        return predictive.normal_mixture(actual, found[:, :, 1], found[:, :, 2])

    def _given(self, inputs: Inputs) -> Any:
        frame, draws = inputs.frame.iloc[self.model.lags :], self._draws(-1)
        factors = self._map(_factors_of_draw, self._regression(inputs.frame), draws)
        draws["factors"] = factors[:, :, : len(frame)]
        posterior = self.model._axes(frame).group(frame, draws, idata.DRAWS)
        return self._with_groups(inputs, {"posterior": posterior})

    def _forecast_draws(self, steps: int, seed: int) -> np.ndarray:  # type: ignore[override]
        shared = var.last_lags(self.data, self.model.lags), shared_count(steps)
        return self._map(_forecast, shared, self._draws(-1), seed)[:, :, 0, :steps]

    def _responses(self, steps: int, period: int, size: Any = None) -> tuple[np.ndarray, list[Any]]:  # type: ignore[override]
        """The shocks are independent already: one to each factor, then each series' own."""
        shocks = [*factor_names(self.model.factors), *self.data.columns]
        shared = var.as_size(size, len(shocks)), shared_count(steps)
        return self._map(_responses, shared, self._draws(-1))[:, :, : steps + 1], shocks
