"""NUTS on a posterior that is a plain function of its parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxssm.mcmc.chains import Chain
from jaxssm.mcmc.context import Values
from jaxssm.mcmc.nuts import Nuts, Peak


class Density(NamedTuple):
    """As much of a `Context` as `Nuts` needs."""

    function: Callable[[Values], Array]
    values: Values
    iteration: Any = 0
    num_warmup: Any = 0

    @property
    def is_warmup(self) -> Array:
        return self.iteration < self.num_warmup

    def with_values(self, changes: Values) -> "Density":
        return self._replace(values=self.values | changes)

    def log_density(self, given_states: bool, moving: Any = None) -> Array:
        return self.function(self.values)


def nuts_chain(density: Any, peak: Peak, num_warmup: Any) -> Chain:
    block = Nuts(peak)

    def init(key: Array) -> tuple:
        return jnp.int32(0), block._start(density.with_values(block.start(key)))

    def step(key: Array, state: tuple) -> tuple[tuple, Any]:
        update = block._update(
            key, density._replace(iteration=state[0], num_warmup=num_warmup), state[1]
        )
        return (state[0] + 1, update.memory), (update.values, {"diverging": update.diverging})

    return Chain(init, step, lambda key, state, draw: draw)
