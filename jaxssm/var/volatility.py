"""Moves the log-variances of a VAR's shocks, one series at a time.

Each series' log-variance h is a random walk, and its shock is N(0, exp(h)). Given the shocks the
series are independent, so each takes the exact mixture step of `blocks.Volatility` by itself. The
cost is then linear in their number, and an outlier in one series does not hold back the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from jaxssm.aliases import AnyArray, PyTree
from jaxssm.distributions import StateSpace
from jaxssm.mcmc.chains import Count
from jaxssm.mcmc.context import Context, Latent, NumPyroProgram
from jaxssm.mcmc.volatility import Volatility
from jaxssm.native import random
from jaxssm.spec.initial import Initial
from jaxssm.spec.non_gaussian import NonGaussian

_SITE = "volatility_var"


class VolatilityPrior(NamedTuple):
    """The priors of n random walks, which are independent.

    Attributes:
        start_mean, start_variance: of each walk's normal first value, (n,).
        step_variance: the prior of the variance of each walk's steps. Its batch shape is (n,), and
            its support is all positive numbers.
    """

    start_mean: AnyArray
    start_variance: AnyArray
    step_variance: dist.Distribution


class VolatilityState(NamedTuple):
    """The volatilities' part of a chain's state.

    Attributes:
        log_variances: h, (T, n).
        step_variances: (n,).
        tuning: that of each series' Hamiltonian steps. It is empty if `step_variances` are held.
    """

    log_variances: Array
    step_variances: Array
    tuning: PyTree = ()


def _normal_shock(h: Array, t: Array) -> dist.Distribution:
    return dist.Normal(0, jnp.exp(h / 2), validate_args=False)


def observe_shocks(
    prior: VolatilityPrior,
    series: Array,
    shocks: Array,
    observation: Callable[[Array, Array], dist.Distribution] = _normal_shock,
) -> None:
    """The NumPyro model of one series' shocks, (T,), with the site "volatility_var"."""
    positive = dist.ImproperUniform(dist.constraints.positive, (), (), validate_args=False)
    step_variance = numpyro.sample(_SITE, positive)
    log_priors = prior.step_variance.log_prob(jnp.full(len(prior.start_mean), step_variance))
    numpyro.factor("prior", log_priors[series])
    model = NonGaussian(
        observation=observation,
        transition=1.0,
        state_var=step_variance,
        initial=Initial(
            jnp.asarray(prior.start_mean)[series], jnp.asarray(prior.start_variance)[series]
        ),
    )
    numpyro.sample("y", StateSpace(model, len(shocks), validate_args=False), obs=shocks)


def _series_program(prior: VolatilityPrior, series: Array, shocks: Array) -> NumPyroProgram:
    arguments = prior, series, shocks
    return NumPyroProgram(observe_shocks, arguments, {}, partial_rows=np.zeros(0, int))


def start_volatility(
    prior: VolatilityPrior, log_variances: Array, step_variances: Array
) -> VolatilityState:
    """Returns the first state of a chain that moves the step variances too."""

    def start_tuning(series: Array, step_variance: Array) -> object:
        program = _series_program(prior, series, jnp.zeros(len(log_variances)))
        return Volatility(_SITE)._start(Context(program, {_SITE: step_variance}))

    tuning = jax.vmap(start_tuning)(jnp.arange(len(step_variances)), step_variances)
    return VolatilityState(log_variances, step_variances, tuning)


def move_volatility(
    key: Array,
    prior: VolatilityPrior,
    shocks: Array,
    state: VolatilityState,
    iteration: Count = 0,
    num_warmup: Count = 0,
) -> tuple[VolatilityState, Array]:
    """Returns the next state, and each series' chance of having moved, (n,).

    Args:
        shocks: (T, n), with NaN in periods that are only padding.
        state: one without a `tuning` keeps its step variances.
        iteration, num_warmup: the sweeps so far, and those in which the steps tune themselves.
    """
    block = Volatility(_SITE if jax.tree.leaves(state.tuning) else ())

    def move_series(
        key: Array, series: Array, shocks: Array, state: VolatilityState
    ) -> tuple[VolatilityState, Array | None]:
        context = Context(
            _series_program(prior, series, shocks),
            {_SITE: state.step_variances},
            Latent(state.log_variances[:, None]),
            iteration,
            num_warmup,
        )
        update = block._update(key, context, state.tuning)
        assert update.latent is not None
        step_variance = update.values.get(_SITE, state.step_variances)
        tuning = update.memory if block.sites else ()
        return VolatilityState(update.latent.states[:, 0], step_variance, tuning), update.acceptance

    n = shocks.shape[1]
    series_first = state._replace(log_variances=state.log_variances.T)
    keys = jnp.stack(random.split(key, n))
    moved, acceptance = jax.vmap(move_series)(keys, jnp.arange(n), shocks.T, series_first)
    assert acceptance is not None
    return moved._replace(log_variances=moved.log_variances.T), acceptance
