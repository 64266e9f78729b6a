"""A block that takes a few Hamiltonian steps of some sites, with the states integrated out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxssm.inference.checks import as_count
from jaxssm.mcmc.context import Block, Context, SiteValues, Update
from jaxssm.mcmc.coordinates import Unconstrained
from jaxssm.native import axes, random
from jaxssm.precision.acceptance import accept

_TARGET_ACCEPTANCE = 0.75


class LeapfrogTuning(NamedTuple):
    """The tuning of `Hamiltonian`. A coordinate's step is about exp(log_step) √var.

    Attributes:
        first_values: those of the sites at the start, relative to which a covariance is measured.
        mean, var: the running moments of each unconstrained coordinate.
    """

    first_values: SiteValues
    mean: Array
    var: Array
    log_step: Array


class Hamiltonian(Block):
    """Moves some sites with the states integrated out, along the slope of the likelihood.

    Choose it for the variances or the covariance of state noise. Given the states those hardly
    move, however many periods there are. It takes any prior. With a conjugate one, put the exact
    block after it, which is cheap and finds the scale sooner. Unlike NUTS it has a fixed cost.

    Args:
        sites: the name of a sample site, or several to move together.
        steps: the leapfrog steps in a sweep. Their size, and the scale of each coordinate, are
            tuned in warm-up.
    """

    given_states = False

    def __init__(self, sites: str | Sequence[str], *, steps: int = 4) -> None:
        super().__init__(sites)
        self._steps = as_count("steps", steps)

    def _start(self, context: Context) -> LeapfrogTuning:
        first_values = {site: context.values[site] for site in self.sites}
        x = Unconstrained(context, self.sites, first_values).x
        return LeapfrogTuning(first_values, x, jnp.full_like(x, 0.05), jnp.full((), -1, x.dtype))

    def _update(self, key: Array, context: Context, memory: LeapfrogTuning) -> Update:
        def log_posterior(point: Context) -> Array:
            return point.log_density(given_states=False, moving_sites=self.sites)

        return self._move_under(key, context, memory, log_posterior)

    def _move_under(
        self,
        key: Array,
        context: Context,
        tuning: LeapfrogTuning,
        log_target: Callable[[Context], Array],
    ) -> Update:
        """Takes a step that is reversible under `log_target`, a log-density of the sites."""
        space = Unconstrained(context, self.sites, tuning.first_values)
        jitter_key, momentum_key, accept_key = random.split(key, 3)
        dtype = space.x.dtype
        # Now and then the steps are far shorter, for places where the density is sharply curved.
        uniform = random.uniform(jitter_key, (), dtype)
        step_sizes = (
            jnp.exp(tuning.log_step)
            * jnp.minimum(0.7 + 0.6 * uniform, 8 * uniform)
            * tuning.var**0.5
        )

        def log_density(x: Array) -> Array:
            values, log_jacobian = space.constrain_with_jacobian(x)
            return (log_target(context.with_values(values)) + log_jacobian).astype(dtype)

        def leapfrog(
            carry: tuple[Array, Array], step: Array
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            """Kicks the momentum, by half at either end of the trajectory, and then moves x."""
            x, momentum = carry
            is_interior = (step > 0) & (step < self._steps)
            density, gradient = axes.value_and_grad(log_density)(x)
            momentum += jnp.where(is_interior, step_sizes, step_sizes / 2) * gradient
            return (x + step_sizes * momentum, momentum), (x, density)

        first_momentum = random.normal(momentum_key, space.x.shape, dtype)
        (_, last_momentum), (trajectory, densities) = axes.scan(
            leapfrog, (space.x, first_momentum), jnp.arange(self._steps + 1)
        )
        density_change = densities[-1] - densities[0]
        log_ratio = density_change - 0.5 * jnp.sum(last_momentum**2 - first_momentum**2)
        x, acceptance = accept(accept_key, log_ratio, trajectory[-1], space.x)
        return Update(space.constrain(x), _adapt(tuning, context, x, acceptance), acceptance)


def _adapt(tuning: LeapfrogTuning, context: Context, x: Array, acceptance: Array) -> LeapfrogTuning:
    """Returns the tuning after the draw x.

    The moments are fixed for the last fifth of warm-up, so that the step size can settle.
    """
    iteration = jnp.asarray(context.iteration, x.dtype)
    deviation = x - tuning.mean
    are_moments_adapting = 5 * iteration < 4 * context.num_warmup
    moment_gain = are_moments_adapting * 3 / (iteration + 40)
    step_gain = context.is_warmup * (iteration + 4) ** -0.6
    return tuning._replace(
        mean=tuning.mean + moment_gain * deviation,
        var=tuning.var + moment_gain * (deviation**2 - tuning.var),
        log_step=tuning.log_step + step_gain * (acceptance - _TARGET_ACCEPTANCE),
    )
