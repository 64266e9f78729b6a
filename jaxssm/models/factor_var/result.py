"""The result of a `FactorVAR`: its forecasts and impulse responses."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.inference.prediction import simulate
from jaxssm.linalg.small import mm
from jaxssm.models.common import var
from jaxssm.models.common.result import Result
from jaxssm.models.factor_var.sampler import factor_model
from jaxssm.programs.lengths import shared_count
from jaxssm.spec.initial import Initial


def factor_names(count: int) -> list[str]:
    return [f"factor {j + 1}" for j in range(count)]


def _forecast(past: Array, steps: int, key: Array, draw: dict[str, Array]) -> Array:
    start = Initial(draw["persistence"] * draw["factors"], jnp.diag(draw["state_var"]))
    errors = simulate(key, factor_model(draw, start), steps)
    return var.iterate(past, lambda x, error: mm(draw["coefficients"], x) + error, errors)


def _responses(size: Any, steps: int, key: Array, draw: dict[str, Array]) -> Array:
    decay = draw["persistence"] ** jnp.arange(steps + 1)[:, None, None]
    own = var.on_impact(jnp.eye(len(draw["obs_var"])), steps)
    pulses = jnp.concatenate([draw["loadings"] * decay, own], axis=2)
    sizes = jnp.sqrt(jnp.concatenate([draw["state_var"], draw["obs_var"]]))
    return var.linear_responses(draw["coefficients"], pulses * (sizes if size is None else size))


class FactorVARResult(Result):
    """A `Result` of `FactorVAR`."""

    model: Any
    _path_names = ("factors",)

    def _forecast_draws(self, steps: int, seed: int) -> np.ndarray:  # type: ignore[override]
        shared = var.last_lags(self.data, self.model.lags), shared_count(steps)
        return self._map(_forecast, shared, self._draws(-1), seed)[:, :, :steps]

    def _responses(self, steps: int, period: int, size: Any = None) -> tuple[np.ndarray, list[Any]]:  # type: ignore[override]
        """The shocks are independent already: one to each factor, then each series' own."""
        shocks = [*factor_names(self.model.factors), *self.data.columns]
        shared = var.as_size(size, len(shocks)), shared_count(steps)
        return self._map(_responses, shared, self._draws(-1))[:, :, : steps + 1], shocks
