"""Searches along a line, from values alone.

Gradients fail in two ways on a likelihood. Parameters differ in scale by many orders of
magnitude, and the surface is flat wherever a log-variance has run far too low. A probe walks
outwards until the loss is half a unit above its best, which crosses any plateau, and how far it
went is about one standard error: the natural unit for that parameter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_RISE = 0.5
_MOST_EVALUATIONS = 60
_MOST_RESTARTS = 10


class Probe(NamedTuple):
    step: Array  # to the best point found
    loss: Array  # there
    scale: Array  # from there to the nearer point at which the loss has risen
    flat: Array  # whether the loss rises on one side only, as at a bound


class _Bracket(NamedTuple):
    evaluations: Array
    trial: Array
    inside: Array  # the longest step known not to raise the loss
    inside_loss: Array
    outside: Array  # the shortest step known to
    best: Array
    best_loss: Array
    rose: Array


def rounding(loss: Array) -> Array:
    """Changes of the loss below this are rounding error."""
    return 8 * jnp.finfo(loss.dtype).eps * (jnp.abs(loss) + 10)


def _one_side(loss_at: Callable[[Array], Array], start_loss: Array, first: Array) -> _Bracket:
    def unfinished(b: _Bracket) -> Array:
        on_plateau = jnp.abs(b.inside_loss - start_loss) < 0.1 * _RISE
        wide = b.outside > jnp.where(on_plateau, 1.001, 1.5) * b.inside
        return wide & (b.evaluations < _MOST_EVALUATIONS) & (b.inside < 1e20 * first)

    def evaluate(b: _Bracket) -> _Bracket:
        loss, noise = loss_at(b.trial), rounding(b.best_loss)
        better = loss < b.best_loss - noise
        within = loss <= b.best_loss + _RISE + noise
        inside = jnp.where(within, b.trial, b.inside)
        outside = jnp.where(within, b.outside, b.trial)
        middle = jnp.where(inside == 0, outside / 4, jnp.sqrt(inside) * jnp.sqrt(outside))
        return _Bracket(
            b.evaluations + 1,
            jnp.where(jnp.isinf(outside), 4 * inside, middle),
            inside,
            jnp.where(within, loss, b.inside_loss),
            outside,
            jnp.where(better, b.trial, b.best),
            jnp.where(better, loss, b.best_loss),
            b.rose | (loss > b.best_loss + 1e-6 + 10 * noise),
        )

    zero = jnp.zeros_like(first)
    start = _Bracket(
        jnp.int32(0), first, zero, start_loss, zero + jnp.inf, zero, start_loss, jnp.bool_(False)
    )
    return jax.lax.while_loop(unfinished, evaluate, start)


def _both_sides(loss_at: Callable[[Array], Array], start_loss: Array, scale: Array) -> Probe:
    signs = jnp.array([1, -1], scale.dtype)
    sides = jax.lax.map(
        lambda sign: _one_side(lambda step: loss_at(sign * step), start_loss, scale), signs
    )
    side = jnp.argmin(sides.best_loss)
    step = signs[side] * sides.best[side]
    reach = jnp.min(sides.outside - signs * step)
    usable = jnp.isfinite(reach) & (reach > 0)
    return Probe(
        step, sides.best_loss[side], jnp.where(usable, reach, scale), jnp.sum(sides.rose) == 1
    )


def probe(loss_at: Callable[[Array], Array], start_loss: Array, scale: Array) -> Probe:
    """Searches both ways from step zero, first trying steps of `scale`. NaN counts as a rise.

    Growing steps can leap over the minimum, so the search starts again after any large gain.
    """

    def restart(carry: tuple[Probe, Array, Array]) -> tuple[Probe, Array, Array]:
        last, _, count = carry
        found = _both_sides(lambda step: loss_at(last.step + step), last.loss, last.scale)
        gained = found.loss < last.loss - _RISE
        return found._replace(step=last.step + found.step), gained, count + 1

    yes = jnp.bool_(True)
    start = Probe(jnp.zeros_like(scale), start_loss, scale, yes), yes, jnp.int32(0)
    return jax.lax.while_loop(lambda c: c[1] & (c[2] < _MOST_RESTARTS), restart, start)[0]
