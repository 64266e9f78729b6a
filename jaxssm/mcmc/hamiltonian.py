"""A block that takes a few Hamiltonian steps of some sites, with the states integrated out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxssm.inference.checks import as_count
from jaxssm.mcmc.chains import Count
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
        return start_tuning(x, first_values)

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

        def log_density(x: Array) -> Array:
            values, log_jacobian = space.constrain_with_jacobian(x)
            return log_target(context.with_values(values)) + log_jacobian

        x, acceptance = take_hamiltonian_step(key, log_density, space.x, tuning, self._steps)
        tuning = adapt_tuning(tuning, x, acceptance, context.iteration, context.num_warmup)
        return Update(space.constrain(x), tuning, acceptance)


def start_tuning(x: Array, first_values: SiteValues) -> LeapfrogTuning:
    """Returns the tuning of a chain that starts at the unconstrained vector x."""
    return LeapfrogTuning(first_values, x, jnp.full_like(x, 0.05), jnp.full((), -1, x.dtype))


def take_hamiltonian_step(
    key: Array,
    log_density: Callable[[Array], Array],
    x: Array,
    tuning: LeapfrogTuning,
    num_steps: int,
) -> tuple[Array, Array]:
    """Returns the vector after one trajectory of leapfrog steps from x, and its chance of having
    moved. A coordinate whose `tuning.var` is zero stays where it is."""
    jitter_key, momentum_key, accept_key = random.split(key, 3)
    dtype = x.dtype
    # Now and then the steps are far shorter, for places where the density is sharply curved.
    uniform = random.uniform(jitter_key, (), dtype)
    jitter = jnp.minimum(0.7 + 0.6 * uniform, 8 * uniform)
    step_sizes = jnp.exp(tuning.log_step) * jitter * tuning.var**0.5
    density_and_gradient = axes.value_and_grad(lambda x: log_density(x).astype(dtype))

    def leapfrog(
        carry: tuple[Array, Array], step: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Kicks the momentum, by half at either end of the trajectory, and then moves x."""
        x, momentum = carry
        is_interior = (step > 0) & (step < num_steps)
        density, gradient = density_and_gradient(x)
        momentum += jnp.where(is_interior, step_sizes, step_sizes / 2) * gradient
        return (x + step_sizes * momentum, momentum), (x, density)

    first_momentum = random.normal(momentum_key, x.shape, dtype)
    (_, last_momentum), (trajectory, densities) = axes.scan(
        leapfrog, (x, first_momentum), jnp.arange(num_steps + 1)
    )
    density_change = densities[-1] - densities[0]
    log_ratio = density_change - 0.5 * jnp.sum(last_momentum**2 - first_momentum**2)
    return accept(accept_key, log_ratio, trajectory[-1], x)


def adapt_tuning(
    tuning: LeapfrogTuning, x: Array, acceptance: Array, iteration: Count, num_warmup: Count
) -> LeapfrogTuning:
    """Returns the tuning after the draw x, which follows `iteration` sweeps.

    The moments are fixed for the last fifth of warm-up, so that the step size can settle.
    """
    num_sweeps = jnp.asarray(iteration, x.dtype)
    deviation = x - tuning.mean
    are_moments_adapting = 5 * num_sweeps < 4 * num_warmup
    moment_gain = are_moments_adapting * 3 / (num_sweeps + 40)
    step_gain = (iteration < num_warmup) * (num_sweeps + 4) ** -0.6
    return tuning._replace(
        mean=tuning.mean + moment_gain * deviation,
        var=tuning.var + moment_gain * (deviation**2 - tuning.var),
        log_step=tuning.log_step + step_gain * (acceptance - _TARGET_ACCEPTANCE),
    )
