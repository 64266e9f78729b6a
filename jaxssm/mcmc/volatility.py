"""The mixture step of Kim, Shephard and Chib for log-variances, made exact.

If y is N(0, exp(h)), then log y² = h + log ε² for a standard normal ε. A mixture of normals stands
in for log ε², so that given its components the model of h is linear and Gaussian.
"""

import functools
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import PyTree
from jaxssm.inference.likelihood import unchecked_log_likelihood
from jaxssm.inference.states import unchecked_sample
from jaxssm.mcmc.context import Context, Update
from jaxssm.mcmc.hamiltonian import Hamiltonian, LeapfrogTuning
from jaxssm.mcmc.state_moves import States, require_non_gaussian
from jaxssm.native import random
from jaxssm.precision.acceptance import accept
from jaxssm.spec.linear_gaussian import LinearGaussian, replace
from jaxssm.spec.non_gaussian import NonGaussian, observation_signal, observation_terms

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


def _evaluate_mixture(
    model: NonGaussian, y: Array, log_squares: Array, states: Array
) -> tuple[Array, Array]:
    """Evaluates the mixture at log y² − h, for y (T, n) and the signal h of these states.

    Returns:
        The cumulative probabilities of the components, (10, T, n), each column up to a factor; and
        the log of the true density over the mixture's, up to a constant.
    """
    signal = observation_signal(model, y, states)
    errors = jnp.where(jnp.isnan(y), 0, log_squares - signal)
    log_terms = [
        float(np.log(weight / var**0.5)) - (errors - float(mean)) ** 2 / float(2 * var)
        for weight, mean, var in zip(WEIGHTS, MEANS, VARIANCES, strict=True)
    ]
    largest = functools.reduce(jnp.maximum, log_terms)
    terms = (jnp.exp(log_term - largest) for log_term in log_terms)
    cumulative = jnp.stack(list(itertools.accumulate(terms)))
    log_mixture = jnp.sum(jnp.where(jnp.isnan(y), 0, largest + jnp.log(cumulative[-1])))
    return cumulative, jnp.sum(observation_terms(model, y, signal)) - log_mixture


class Volatility(States):
    """Moves log-variances in place of `States`, and with them the sites of their state equation.

    It is for a `NonGaussian` whose observation is Normal(0, exp(signal / 2)), and needs no search
    for a mode. Given the components of a mixture for log y², the model is linear. The sites move
    with the states integrated out, the states are drawn, and both are accepted by the true density
    over the mixture's. So it is exact for any observation, but for another one it hardly moves.

    Args:
        sites: those that move too, such as the variance of the steps. For the move to be a good
            one, none may enter `observation`.
        steps: as for `Hamiltonian`.
    """

    banded = False
    given_states = False

    def __init__(self, sites: str | Sequence[str] = (), *, steps: int = 4) -> None:
        super().__init__()
        self._hamiltonian = Hamiltonian(sites, steps=steps)
        self.sites = self._hamiltonian.sites

    def _start(self, context: Context) -> LeapfrogTuning | tuple[()]:
        model = context.model
        if not isinstance(model, NonGaussian) or model.signal.num_series != model.num_series:
            raise ValueError(
                "Volatility needs a NonGaussian with one signal for each series, which this "
                f"{type(model).__name__} model is not. Use States() instead."
            )
        return self._hamiltonian._start(context) if self.sites else ()

    def _update(self, key: Array, context: Context, memory: PyTree) -> Update:
        component_key, sites_key, states_key, accept_key = random.split(key, 4)
        y = jnp.asarray(context.y)
        old_states = context.states
        log_squares = jnp.log(y**2 + 1e-9 * jnp.nanmean(y**2, axis=0))  # The offset lets y be zero.
        means = jnp.asarray(MEANS, y.dtype)
        variances = jnp.asarray(VARIANCES, y.dtype)

        cumulative, old_log_weight = _evaluate_mixture(
            require_non_gaussian(context), y, log_squares, old_states
        )
        boundaries = cumulative[:-1]
        thresholds = cumulative[-1] * random.uniform(component_key, y.shape, y.dtype)
        components = jnp.sum(boundaries < thresholds, axis=0)

        def linearise(point: Context) -> tuple[LinearGaussian, Array]:
            """Returns the linear model given the components, and its data."""
            model = replace(require_non_gaussian(point).signal, obs_var=variances[components])
            return model, log_squares - means[components]

        def log_posterior(point: Context) -> Array:
            return point.log_prior(self.sites) + unchecked_log_likelihood(*linearise(point), "auto")

        site_update = Update({})
        if self.sites:
            site_update = self._hamiltonian._move_under(sites_key, context, memory, log_posterior)
        proposed = context.with_values(site_update.values)
        new_states = unchecked_sample(states_key, *linearise(proposed))
        _, new_log_weight = _evaluate_mixture(
            require_non_gaussian(proposed), y, log_squares, new_states
        )
        old_values = {site: context.values[site] for site in self.sites}
        (values, states), acceptance = accept(
            accept_key,
            new_log_weight - old_log_weight,
            (site_update.values, new_states),
            (old_values, old_states),
        )
        latent = context.require_latent()._replace(states=states)
        return Update(values, site_update.memory, acceptance, latent=latent)
