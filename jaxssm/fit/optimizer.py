"""The descent of a search on the device: an optax optimiser in one compiled loop."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.fit.objective import Data, DeviceObjective, Target, rounding
from jaxssm.fit.search import Found, search_on_device
from jaxssm.fit.start import Search
from jaxssm.native import axes
from jaxssm.programs.staged import stage
from jaxssm.programs.trees import Keyed

_GRADIENT_TOLERANCE = 1e-7  # in standard errors


def _optax() -> Any:
    import optax  # Few fits need it, and it is slow to import.

    return optax


def as_structure(optimizer: Any) -> Keyed:
    """An optimiser, or None for L-BFGS, that equals any other which takes the same steps."""
    if optimizer is not None and not isinstance(optimizer, _optax().GradientTransformation):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.1), not {optimizer!r}."
        )
    return Keyed(optimizer, None if optimizer is None else _fingerprint(optimizer))


@functools.lru_cache(16)
def _fingerprint(optimizer: Any) -> Any:
    optimizer = _optax().with_extra_args_support(optimizer)

    def step(z: Array) -> Any:
        state, loss = optimizer.init(z), lambda z: jnp.sum(jnp.sin(z))
        return optimizer.update(z, state, z, value=loss(z), grad=z, value_fn=loss)

    staged = stage(step, np.zeros(2))[0]
    return staged.code, tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(staged))


class _Run(NamedTuple):
    z: Array
    state: Any
    best: Array
    best_loss: Array
    steps: Array
    stalled: Array


def _descent(objective: DeviceObjective, optimizer: Any, search: Search, budget: Array) -> Search:
    optax = _optax()
    optimizer = optax.with_extra_args_support(optimizer or optax.lbfgs(memory_size=20))
    x, scale, origin = search.x[0], search.scale[0], jnp.zeros_like(search.x[0])
    state = optimizer.init(origin)

    def scaled(z: Array) -> Array:
        value = objective.one_loss(x + scale * z)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    # An optimiser with a line search keeps the last value and gradient, and always descends.
    searches = optax.tree.get(state, "grad") is not None
    patience, longest = (3, 50 + 2 * len(origin)) if searches else (100, 500)

    def iterate(run: _Run) -> _Run:
        if searches:
            value, gradient = optax.value_and_grad_from_state(scaled)(run.z, state=run.state)
        else:
            value, gradient = axes.value_and_grad(scaled)(run.z)
        updates, state = optimizer.update(
            gradient, run.state, run.z, value=value, grad=gradient, value_fn=scaled
        )
        noise = rounding(run.best_loss, objective.eps)
        accept = value <= run.best_loss + noise
        stalled = jnp.where(value < run.best_loss - noise, 0, run.stalled + 1)
        moving = jnp.max(jnp.abs(gradient)) > _GRADIENT_TOLERANCE
        return _Run(
            optax.apply_updates(run.z, updates),
            state,
            jnp.where(accept, run.z, run.best),
            jnp.where(accept, value, run.best_loss),
            run.steps + 1,
            jnp.where(moving, stalled, patience),
        )

    run = axes.while_loop(
        lambda run: (run.stalled < patience) & (run.steps < jnp.minimum(longest, budget[0])),
        iterate,
        _Run(origin, state, origin, search.loss[0], jnp.int32(0), jnp.int32(0)),
    )
    return search._replace(
        x=search.x + search.scale * run.best,
        loss=run.best_loss[None],
        iterations=search.iterations + run.steps,
        finished=(run.stalled >= patience)[None],
    )


class DeviceSearch(NamedTuple):
    target: Target
    optimizer: Keyed
    most: Any  # steps, as an int32
    continuous: bool


def search_one(settings: DeviceSearch, start: Array, data: Data) -> Found:
    """A whole search, as part of a program. The result has no axis of lanes."""
    target = settings.target
    objective = DeviceObjective(target, data, start, settings.continuous)
    descent = functools.partial(_descent, objective, settings.optimizer.value)
    found = search_on_device(objective, len(target.space.kinds()[0]), descent, settings.most)
    return jax.tree.map(lambda leaf: leaf[0], found)
