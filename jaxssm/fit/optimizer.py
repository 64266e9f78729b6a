"""Minimises a negative log-likelihood in one compiled loop.

Rounds alternate a probe of each coordinate with a run of the optax optimiser, in coordinates
scaled by the probes. The search ends when a run has stopped by itself and no probe improves on it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxssm.fit.probe import probe, rounding

Loss = Callable[[Array], Array]

_MOST_ROUNDS = 50
_GRADIENT_TOLERANCE = 1e-7  # in standard errors


class Search(NamedTuple):
    x: Array
    loss: Array
    scale: Array
    flat: Array  # for each coordinate, whether the loss rises on one side only
    iterations: Array
    finished: Array  # whether the search ended by itself


class _Run(NamedTuple):
    z: Array
    state: Any
    best: Array
    best_loss: Array
    steps: Array
    stalled: Array


def _probe_coordinates(loss: Loss, search: Search) -> Search:
    def one(i: Array, s: Search) -> Search:
        first = jnp.maximum(s.scale[i], jnp.finfo(s.x.dtype).eps ** 0.5 * jnp.abs(s.x[i]))
        found = probe(lambda step: loss(s.x.at[i].add(step)), s.loss, first)
        return s._replace(
            x=s.x.at[i].add(found.step),
            loss=found.loss,
            scale=s.scale.at[i].set(found.scale),
            flat=s.flat.at[i].set(found.flat),
        )

    return jax.lax.fori_loop(0, len(search.x), one, search)


def _run_optimizer(
    loss: Loss, search: Search, optimizer: optax.GradientTransformation, max_iterations: Array
) -> Search:
    optimizer = optax.with_extra_args_support(optimizer)
    origin = jnp.zeros_like(search.x)
    state = optimizer.init(origin)

    def scaled(z: Array) -> Array:
        value = loss(search.x + search.scale * z)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    # An optimiser with a line search keeps the last value and gradient, and always descends.
    searches = optax.tree.get(state, "grad") is not None
    patience, longest = (3, 50 + 2 * len(origin)) if searches else (100, 500)
    budget = jnp.minimum(longest, max_iterations - search.iterations)

    def iterate(run: _Run) -> _Run:
        if searches:
            value, gradient = optax.value_and_grad_from_state(scaled)(run.z, state=run.state)
        else:
            value, gradient = jax.value_and_grad(scaled)(run.z)
        updates, state = optimizer.update(
            gradient, run.state, run.z, value=value, grad=gradient, value_fn=scaled
        )
        noise = rounding(run.best_loss)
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

    run = jax.lax.while_loop(
        lambda run: (run.stalled < patience) & (run.steps < budget),
        iterate,
        _Run(origin, state, origin, search.loss, jnp.int32(0), jnp.int32(0)),
    )
    return search._replace(
        x=search.x + search.scale * run.best,
        loss=run.best_loss,
        iterations=search.iterations + run.steps,
        finished=run.stalled >= patience,
    )


def minimize(
    loss: Loss,
    x: Array,
    start_loss: Array,
    optimizer: optax.GradientTransformation,
    max_iterations: Array,
) -> Search:
    def unfinished(carry: tuple[Search, Array, Array]) -> Array:
        search, rounds, done = carry
        return ~done & (rounds < _MOST_ROUNDS) & jnp.isfinite(search.loss)

    def one_round(carry: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
        before, rounds, _ = carry
        search = _probe_coordinates(loss, before)
        settled = before.finished & (before.loss - search.loss <= 1e-7 + 10 * rounding(search.loss))
        done = settled | (search.iterations >= max_iterations)
        after = _run_optimizer(loss, search, optimizer, jnp.where(done, 0, max_iterations))
        return after._replace(finished=jnp.where(done, settled, after.finished)), rounds + 1, done

    no = jnp.bool_(False)
    start = Search(x, start_loss, jnp.ones_like(x), jnp.zeros(x.shape, bool), jnp.int32(0), no)
    search, _, done = jax.lax.while_loop(unfinished, one_round, (start, jnp.int32(0), no))
    return search._replace(finished=search.finished & done)
