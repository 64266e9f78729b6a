"""Runs NUTS on a posterior that is a plain function of its parameters, with no NumPyro model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxssm.mcmc.chains import Chain, Count, Draw
from jaxssm.mcmc.context import Flag, SiteValues
from jaxssm.mcmc.nuts import Nuts, NutsTuning, PosteriorPeak

# The number of sweeps so far, and the tuning, which holds the present point.
_NutsState: TypeAlias = tuple[Array, NutsTuning]


class Density(NamedTuple):
    """A log-posterior at some values, with as much of a `Context` as `Nuts` needs."""

    function: Callable[[SiteValues], Array]
    values: SiteValues
    iteration: Count = 0
    num_warmup: Count = 0

    @property
    def is_warmup(self) -> Flag:
        return self.iteration < self.num_warmup

    def with_values(self, changes: SiteValues) -> "Density":
        """Returns the density at other values of some parameters."""
        return self._replace(values=self.values | changes)

    def log_density(self, given_states: bool, moving_sites: Sequence[str] | None = None) -> Array:
        """Returns the log-posterior. It has no states, so it ignores the arguments."""
        return self.function(self.values)


def nuts_chain(
    density: Density, peak: PosteriorPeak[Array], num_warmup: Count
) -> Chain[_NutsState, Draw]:
    """Returns the chain that moves the parameters of `peak` by NUTS, from a point around it."""
    block = Nuts(peak)

    def init(key: Array) -> _NutsState:
        return jnp.int32(0), block._start(density.with_values(block.start(key)))

    def step(key: Array, state: _NutsState) -> tuple[_NutsState, Draw]:
        iteration, tuning = state
        context = density._replace(iteration=iteration, num_warmup=num_warmup)
        update = block._update(key, context, tuning)
        assert isinstance(update.diverging, Array)
        return (iteration + 1, update.memory), (update.values, {"diverging": update.diverging})

    return Chain(init, step, lambda key, state, draw: draw)
