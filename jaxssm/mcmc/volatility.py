"""The mixture step of Kim, Shephard and Chib for log-variances, made exact."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.inference.likelihood import unchecked_log_likelihood
from jaxssm.inference.states import unchecked_sample
from jaxssm.mcmc.context import Context, Update
from jaxssm.mcmc.hamiltonian import Hamiltonian
from jaxssm.mcmc.state_moves import States
from jaxssm.native import random
from jaxssm.precision.acceptance import accept
from jaxssm.spec.linear_gaussian import replace
from jaxssm.spec.non_gaussian import NonGaussian, observation_terms, seen_signal

# Ten normals for the log of a squared standard normal: Omori, Chib, Shephard and Nakajima (2007).
WEIGHTS, MEANS, VARIANCES = np.array(
    [
        [0.00609, 1.92677, 0.11265],
        [0.04775, 1.34744, 0.17788],
        [0.13057, 0.73504, 0.26768],
        [0.20674, 0.02266, 0.40611],
        [0.22715, -0.85173, 0.62699],
        [0.18842, -1.97278, 0.98583],
        [0.12047, -3.46788, 1.57469],
        [0.05591, -5.55246, 2.54498],
        [0.01575, -8.68384, 4.16591],
        [0.00115, -14.65, 7.33342],
    ]
).T


class Volatility(States):
    """Moves log-variances in place of `States`, and with them the sites of their own equation.

    It is for a `NonGaussian` whose observation is Normal(0, exp(signal / 2)), and needs no search
    for a mode. Given the components of a mixture for log y², the model is linear. The sites move
    with the states integrated out, the states are drawn, and both are accepted by the true density
    over the mixture's. So it is exact for any observation, but hardly moves for another.

    Args:
        sites: those that move too, such as the variance of the steps. None may enter `observation`
            for the move to be a good one.
        steps: as for `Hamiltonian`.
    """

    banded = False
    given_states = False

    def __init__(self, sites: str | Sequence[str] = (), *, steps: int = 4) -> None:
        super().__init__()
        self._inner = Hamiltonian(sites, steps=steps)
        self.sites = self._inner.sites

    def _start(self, context: Context) -> Any:
        model = context.model
        if not isinstance(model, NonGaussian) or model.signal.num_series != model.num_series:
            raise ValueError("Volatility needs a NonGaussian with one signal for each series.")
        return self._inner._start(context) if self.sites else ()

    def _update(self, key: Array, context: Context, memory: Any) -> Update:
        keys, y, old = random.split(key, 4), jnp.asarray(context.y), context.latent.states
        logs = jnp.log(y**2 + 1e-9 * jnp.nanmean(y**2, axis=0))  # The offset lets y be zero.
        means, variances = jnp.asarray(MEANS, y.dtype), jnp.asarray(VARIANCES, y.dtype)

        def weighed(own: Context, states: Array) -> tuple[Array, Array]:
            """The components' running totals, and the log of the density over the mixture's."""
            signal = seen_signal(own.model, y, states)
            errors = jnp.where(jnp.isnan(y), 0, logs - signal)
            parts = [
                float(np.log(weight / var**0.5)) - (errors - float(mean)) ** 2 / float(2 * var)
                for weight, mean, var in zip(WEIGHTS, MEANS, VARIANCES, strict=True)
            ]
            top = functools.reduce(jnp.maximum, parts)
            sums = jnp.stack(list(itertools.accumulate(jnp.exp(part - top) for part in parts)))
            mixture = jnp.sum(jnp.where(jnp.isnan(y), 0, top + jnp.log(sums[-1])))
            return sums, jnp.sum(observation_terms(own.model, y, signal)) - mixture

        levels, before = weighed(context, old)
        chosen = jnp.sum(
            levels[:-1] < levels[-1] * random.uniform(keys[0], y.shape, y.dtype), axis=0
        )

        def linear(own: Context) -> tuple[Any, Array]:
            return replace(own.model.signal, obs_var=variances[chosen]), logs - means[chosen]

        def density(own: Context) -> Array:
            return own.log_prior(self.sites) + unchecked_log_likelihood(*linear(own), "auto")

        update = self._inner._along(keys[1], context, memory, density) if self.sites else Update({})
        moved = context.with_values(update.values)
        new = unchecked_sample(keys[2], *linear(moved))
        kept = {site: context.values[site] for site in self.sites}, old
        (values, states), chance = accept(
            keys[3], weighed(moved, new)[1] - before, (update.values, new), kept
        )
        return Update(values, update.memory, chance, latent=context.latent._replace(states=states))
