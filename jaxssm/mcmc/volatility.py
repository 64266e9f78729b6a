"""The mixture step of Kim, Shephard and Chib for log-variances, made exact."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxssm.inference.states import unchecked_sample
from jaxssm.mcmc.context import Context, Update
from jaxssm.mcmc.state_moves import States
from jaxssm.native import random
from jaxssm.precision.acceptance import accept
from jaxssm.spec.linear_gaussian import replace

# Their seven normals for the log of a squared standard normal.
WEIGHTS = np.array([0.00730, 0.10556, 0.00002, 0.04395, 0.34001, 0.24566, 0.25750])
MEANS = np.array([-10.12999, -3.97281, -8.56686, 2.77786, 0.61942, 1.79518, -1.08819]) - 1.2704
VARIANCES = np.array([5.79596, 2.61369, 5.17950, 0.16735, 0.64009, 0.34023, 1.26261])


class Mixture(States):
    """For a `NonGaussian` whose observation is Normal(0, exp(x / 2)).

    The indicators are drawn directly before the states. The two draws together are reversible
    under the mixture, so accepting by the true density over the mixture's removes its error, and
    that of the offset which lets y be zero.
    """

    banded = False

    def _start(self, context: Context) -> Any:
        return ()

    def _update(self, key: Array, context: Context, memory: Any) -> Update:
        keys, squares, old = random.split(key, 3), jnp.square(context.y), context.latent.states
        logs, dtype = jnp.log(squares + 1e-9 * jnp.nanmean(squares, axis=0)), squares.dtype
        means, variances = jnp.asarray(MEANS, dtype), jnp.asarray(VARIANCES, dtype)

        def parts(states: Array) -> Array:
            errors = (logs - states)[..., None] - means
            return -0.5 * errors**2 / variances + np.log(WEIGHTS / VARIANCES**0.5).astype(dtype)

        def weight(states: Array) -> Array:
            terms = -0.5 * (states + squares * jnp.exp(-states)) - logsumexp(parts(states), -1)
            return jnp.sum(jnp.where(jnp.isnan(squares), 0, terms))

        levels = jnp.cumsum(jax.nn.softmax(parts(old)), axis=-1)[..., :-1]
        chosen = jnp.sum(levels < random.uniform(keys[0], old.shape, dtype)[..., None], axis=-1)
        model = replace(context.model.signal, obs_var=variances[chosen])
        new = unchecked_sample(keys[1], model, logs - means[chosen])
        states, chance = accept(keys[2], weight(new) - weight(old), new, old)
        return Update({}, (), chance, latent=context.latent._replace(states=states))
