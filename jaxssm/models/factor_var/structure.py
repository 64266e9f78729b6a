"""The structural analysis of a `FactorVAR`."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray, ArrayInput
from jaxssm.models.common import var
from jaxssm.models.common.result import Result
from jaxssm.models.factor_var.factors import factor_names
from jaxssm.programs.lengths import shared_count

if TYPE_CHECKING:
    from jaxssm.models.factor_var.model import FactorVAR


def _compute_responses(
    size: AnyArray | None, steps: int, key: Array, draw: dict[str, Array]
) -> Array:
    """Returns the impulse responses, (steps + 1, response, shock), of one draw.

    The shocks are those of the factors, which decay, and then those of the series. Each is of
    `size`, or of one standard deviation if that is None.
    """
    decay = draw["persistence"] ** jnp.arange(steps + 1)[:, None, None]
    series_pulses = var.impact_pulses(jnp.eye(len(draw["obs_var"])), steps)
    unit_pulses = jnp.concatenate([draw["loadings"] * decay, series_pulses], axis=2)
    shock_sds = jnp.sqrt(jnp.concatenate([draw["state_var"], draw["obs_var"]]))
    pulses = unit_pulses * (shock_sds if size is None else size)
    return var.linear_responses(draw["coefficients"], pulses)


class FactorVARStructure(Result):
    """What the impulse responses need of a `FactorVARResult`."""

    model: "FactorVAR"

    def _response_draws(  # type: ignore[override]
        self, steps: int, period: int, size: ArrayInput | None = None
    ) -> tuple[np.ndarray, list[Hashable]]:
        """Returns the responses, and the names of the shocks: one to each factor, and then one to
        each series. They are independent already, and so need no ordering."""
        shocks = [*factor_names(self.model.factors), *self.data.columns]
        shared = var.as_shock_size(size, len(shocks)), shared_count(steps)
        responses = self._map_draws(_compute_responses, shared, self._draws(-1))
        return responses[:, :, : steps + 1], shocks
