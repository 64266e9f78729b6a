"""The mode of the signal given the data (Durbin and Koopman 2012, section 10.6; Chan and Strachan
2012, section 3.1).

The search needs no density of the states, which singular noise would not have. At the mean of an
approximation, the slope of the signal's prior balances that of the expansion. So that slope is
known, and with it the change of the prior along a step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.laplace.engines import Approximation, Engine, by_kalman
from jaxssm.laplace.expansion import Rule, expand, guess
from jaxssm.native import axes
from jaxssm.precision.terms import times
from jaxssm.spec.kinds import linear_system
from jaxssm.spec.non_gaussian import NonGaussian, faults, observation_terms, seen_signal

MOST_STEPS = 200


class Mode(NamedTuple):
    approximation: Approximation  # of the last step, wherever the search ended
    signal: Array  # at its mean
    converged: Array


class _Search(NamedTuple):
    mode: Any  # a `Mode`, or None on the way into a step
    signal: Array
    balance: Array  # minus the slope of the signal's prior
    failures: Array  # of first steps; −1 once one has reached a signal that the prior allows
    rule: Array
    gain: Array  # of the last step
    going: Array
    steps: Array


def first_signal(model: NonGaussian, y: Array) -> Array:
    """That of the initial mean, in every period."""
    system = linear_system(model, y)
    return seen_signal(model, y, jnp.broadcast_to(system.mean, (len(y), len(system.mean))))


def is_usable(model: NonGaussian, y: Array, signal: Array) -> Array:
    return ~jnp.any(jnp.stack(list(faults(model, y, signal).values())))


def find_mode(
    model: NonGaussian,
    y: Array,
    engine: Engine = by_kalman,
    start: Array | None = None,
    tolerance: float | None = None,
    drawable: bool = False,
) -> Mode:
    """Newton's method, halving a step until it gains. It has no derivative.

    It ends when a step would gain less than `tolerance`, and far less than the last did. The gains
    towards a mode at infinity vanish too, but its steps do not, so a search from nothing must also
    end with a short step.

    Args:
        start: a signal near the mode. Without it, the first step only smooths a guess.
        drawable: whether the approximation must be one that the engine can draw from.
    """
    model, y = jax.lax.stop_gradient((model, y))
    system = linear_system(model, y)
    eps = float(jnp.finfo(system.mean.dtype).eps)
    tolerance, y = tolerance or eps**0.5, y.astype(system.mean.dtype)

    def iterate(old: _Search) -> _Search:
        expansion, anchored = expand(model, y, old.signal), old.failures < 0
        # A first step that overflowed is tried again, ever closer to where it started.
        weight = jnp.where(old.failures > 0, 16.0 ** (old.failures - 1), 1).astype(y.dtype)
        own = expansion._replace(curvatures=weight * expansion.curvatures)
        found = engine(model, system, own, old.rule, old.failures <= 0)
        target = seen_signal(model, y, found.posterior.mean)
        step, (_, values, slopes, curvatures) = target - old.signal, found.expansion
        balance = slopes - times(curvatures, step)
        gain = 0.5 * jnp.sum((slopes - old.balance) * step)
        solved = jnp.isfinite(found.posterior.log_likelihood)
        # Large counts make a density of terms that cancel, which are about as large as these.
        sizes = jnp.abs(jnp.diagonal(curvatures, axis1=1, axis2=2)) * (1 + jnp.abs(old.signal))
        slack = 100 * eps * (jnp.sum(jnp.abs(values)) + jnp.sum(sizes * jnp.minimum(sizes, 1)))

        def is_short(length: Array) -> Array:
            prior = length * jnp.sum((old.balance + 0.5 * length * (balance - old.balance)) * step)
            change = jnp.sum(observation_terms(model, y, old.signal + length * step) - values)
            enough = ~anchored | (change - prior >= 0.2 * length * gain - slack)
            return jnp.isfinite(change) & enough

        small = (gain < tolerance) & ((gain <= 0.1 * old.gain) | (gain < tolerance**2))
        small &= anchored & solved
        if fresh:
            small &= jnp.all(jnp.abs(step) <= 1e-3 * (1 + jnp.abs(old.signal)))
        length = axes.while_loop(
            lambda length: (length > 1e-30) & ~is_short(length),
            lambda length: anchored * length / 2,
            jnp.where(solved & ~small, 1, 0).astype(y.dtype),
        )
        moved, exact = length > 1e-30, old.rule == Rule.EXACT.value
        clip = small & exact & (found.posterior.is_signed if drawable and found.rows else False)
        rule = jnp.where(moved | small, Rule.EXACT.value, Rule.ABSOLUTE.value)
        retry = ~moved & ~small & ((exact & ~solved) | (~anchored & (old.failures < 12)))
        clipped = old.rule == Rule.CLIPPED.value
        return _Search(
            Mode(found, target, (small & exact) | (clipped & solved)),
            jnp.where(moved, old.signal + length * step, old.signal),
            jnp.where(moved, old.balance + length * (balance - old.balance), old.balance),
            jnp.where(moved | anchored, -1, old.failures + (solved | ~exact)),
            jnp.where(clip, Rule.CLIPPED.value, rule).astype(old.rule.dtype),
            jnp.where(moved & anchored, gain, old.gain),
            (moved | retry | clip) & ~clipped,
            old.steps + 1,
        )

    fresh = start is None
    signal = guess(model, y, first_signal(model, y)) if start is None else start
    rule, zero = jnp.int32(Rule.ABSOLUTE if fresh else Rule.EXACT), jnp.int32(0)
    step = jax.jit(iterate)  # It is traced once.
    first = _Search(
        None,
        signal,
        0 * signal,
        zero + fresh,
        rule,
        jnp.asarray(jnp.inf, y.dtype),
        zero == 0,
        zero,
    )
    blank = jax.tree.map(lambda own: jnp.zeros(own.shape, own.dtype), step.eval_shape(first).mode)
    mode = axes.while_loop(
        lambda own: own.going & (own.steps < MOST_STEPS),
        lambda own: step(own._replace(mode=None)),
        first._replace(mode=blank),
    ).mode
    return (
        mode._replace(converged=mode.converged & is_usable(model, y, mode.signal))
        if fresh
        else mode
    )
