"""A few Hamiltonian steps of some sites, with the states integrated out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxssm.inference.checks import as_count
from jaxssm.mcmc.context import Block, Context, Update, Values
from jaxssm.mcmc.coordinates import Unconstrained
from jaxssm.native import axes, random
from jaxssm.precision.acceptance import accept

_ACCEPTANCE = 0.75


class _Tuning(NamedTuple):
    like: Values  # the first values, against which a covariance is measured
    mean: Array
    var: Array
    log_step: Array


class Hamiltonian(Block):
    """Moves some sites with the states integrated out, along the slope of the likelihood.

    Choose it for the variances or the covariance of state noise. Given the states those hardly
    move, however many periods there are. It takes any prior. With a conjugate one, put the exact
    block after it, which is cheap and finds the scale sooner. Unlike NUTS it has a fixed cost.

    Args:
        sites: a name, or several to move together.
        steps: leapfrog steps in a sweep. Their size and each coordinate's are tuned in warm-up.
    """

    given_states = False

    def __init__(self, sites: str | Sequence[str], *, steps: int = 4) -> None:
        super().__init__(sites)
        self._steps = as_count("steps", steps)

    def _start(self, context: Context) -> _Tuning:
        like = {site: context.values[site] for site in self.sites}
        x = Unconstrained(context, self.sites, like).x
        return _Tuning(like, x, jnp.full_like(x, 0.05), jnp.full((), -1, x.dtype))

    def _update(self, key: Array, context: Context, memory: _Tuning) -> Update:
        return self._along(key, context, memory, lambda own: own.log_density(False, self.sites))

    def _along(
        self, key: Array, context: Context, memory: _Tuning, density: Callable[[Context], Array]
    ) -> Update:
        """A step that is reversible under some density of the sites."""
        space, keys = Unconstrained(context, self.sites, memory.like), random.split(key, 3)
        x, dtype = space.x, space.x.dtype
        # Now and then the steps are far shorter, for the hard places.
        share = random.uniform(keys[0], (), dtype)
        size = (
            jnp.exp(memory.log_step) * jnp.minimum(0.7 + 0.6 * share, 8 * share) * memory.var**0.5
        )

        def log_density(x: Array) -> Array:
            values, log_jacobian = space.mapped(x)
            return (density(context.with_values(values)) + log_jacobian).astype(dtype)

        def leap(carry: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], tuple]:
            (x, momentum), inner = carry, (i > 0) & (i < self._steps)
            value, slope = axes.value_and_grad(log_density)(x)
            momentum += jnp.where(inner, size, size / 2) * slope
            return (x + size * momentum, momentum), (x, value)

        first = random.normal(keys[1], x.shape, dtype)
        (_, last), (path, values) = axes.scan(leap, (x, first), jnp.arange(self._steps + 1))
        ratio = values[-1] - values[0] - 0.5 * jnp.sum(last**2 - first**2)
        x, chance = accept(keys[2], ratio, path[-1], x)
        return Update(space.constrain(x), _adapted(memory, context, x, chance), chance)


def _adapted(memory: _Tuning, context: Context, x: Array, chance: Array) -> _Tuning:
    """The spreads stop before the warm-up does, so that the step can settle."""
    count, error = jnp.asarray(context.iteration, x.dtype), x - memory.mean
    slow = (5 * count < 4 * context.num_warmup) * 3 / (count + 40)
    fast = context.is_warmup * (count + 4) ** -0.6
    return memory._replace(
        mean=memory.mean + slow * error,
        var=memory.var + slow * (error**2 - memory.var),
        log_step=memory.log_step + fast * (chance - _ACCEPTANCE),
    )
