"""The structural analysis of a `TVPVAR`, at the parameters of each date."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray, ArrayInput
from jaxssm.models.common import var
from jaxssm.models.common.ready_made import CustomEngineResult
from jaxssm.models.tvp_var.chain import VARForm
from jaxssm.models.tvp_var.simulation import factor_covariance, simulate_period
from jaxssm.programs.lengths import shared_count

if TYPE_CHECKING:
    from jaxssm.models.tvp_var.model import TVPVAR

# Under a bound, each draw's impulse responses are a mean over this many simulated paths.
_NUM_RESPONSE_PATHS = 50


def _simulate_responses(
    form: VARForm,
    past: Array,
    size: AnyArray | None,
    steps: int,
    key: Array,
    draw: dict[str, Array],
) -> Array:
    """Returns the impulse responses, (steps + 1, response, shock), at fixed parameters.

    A shock moves its own series by `size`, or is of one standard deviation if that is None. Under a
    bound, a response is the mean difference between paths with the shock and without it.
    """
    root = factor_covariance(form, draw["obs_cov"])
    coefficients = draw["coefficients"]
    impacts = var.impacts(root[:, np.argsort(form.order)], size)
    pulses = var.impact_pulses(impacts, steps)
    if form.bound is None:
        return var.linear_responses(coefficients, pulses)

    def observe(x: Array, period: tuple[Array, Array]) -> Array:
        return simulate_period(form, x, coefficients, root, *period)

    def simulate_path(path_uniforms: Array, path_pulses: Array) -> Array:
        return var.iterate_var(past, observe, (path_uniforms, path_pulses))

    uniforms = jax.random.uniform(key, (_NUM_RESPONSE_PATHS, steps + 1, len(root)), minval=1e-16)
    simulate_each_shock = jax.vmap(simulate_path, in_axes=(None, 2), out_axes=2)
    simulate_all = jax.vmap(simulate_each_shock, in_axes=(0, None))
    # A last shock of zero gives the baseline, from the same random numbers.
    pulses_and_baseline = jnp.pad(pulses, ((0, 0), (0, 0), (0, 1)))
    means = simulate_all(uniforms, pulses_and_baseline).mean(axis=0)
    return means[..., :-1] - means[..., -1:]


class TVPStructure(CustomEngineResult):
    """What the impulse responses need of a `TVPResult`."""

    model: "TVPVAR"
    _responses_vary = True

    @property
    def _form(self) -> VARForm:
        return VARForm.from_model(self.model, self.data.columns)

    def _response_draws(  # type: ignore[override]
        self, steps: int, period: int, size: ArrayInput | None = None
    ) -> tuple[np.ndarray, list[Hashable]]:
        data_so_far = self.data.iloc[: self.model._presample + period + 1]
        past = var.last_lags(data_so_far, self.model.lags)
        shared = self._form, past, var.as_shock_size(size, self.data.shape[1]), shared_count(steps)
        responses = self._map_draws(_simulate_responses, shared, self._draws(period))
        return responses[:, :, : steps + 1], list(self.data.columns)
