"""Metropolis–Hastings moves of a path, with proposals from the Gaussian part of its `Target`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.linalg.banded import BandedCholesky
from jaxssm.linalg.banded_scans import multiply_symmetric, multiply_upper, shifted
from jaxssm.native import axes, random
from jaxssm.precision.acceptance import accept, decide
from jaxssm.precision.tails import log_kernel, white_draws

MOST_PROPOSALS = 1000
# The envelope of accept–reject, over the target at its mode (Chan and Strachan's r).
_ENVELOPE = 3.0


class Target(NamedTuple):
    """A density of the path: a banded Gaussian, times exp of a weight for each period's state."""

    mean: Array
    cholesky: BandedCholesky
    log_weights: Callable[[Array], Array]  # from a path to (T,)


class Move(NamedTuple):
    path: Array
    acceptance: Array
    gave_up: Array = np.False_  # type: ignore[assignment]


def whitened(target: Target, path: Array) -> Array:
    return multiply_upper(target.cholesky.factor, (path - target.mean)[..., None])[..., 0]


def _log_weight(target: Target, path: Array, df: float | None) -> Array:
    """Of the target over the proposal, up to a constant. NaN counts as zero weight."""
    total = jnp.sum(target.log_weights(path))
    if df is not None:
        squares = jnp.sum(whitened(target, path) ** 2)
        total -= 0.5 * squares + log_kernel(squares, path.size, df)
    return jnp.where(total < jnp.inf, total, -jnp.inf)


def _propose(key: Array, target: Target, df: float | None) -> tuple[Array, Array]:
    white = white_draws(key, target.mean, 1, df)[..., 0]
    path = target.mean + target.cholesky.solve_triangular(white, transpose=True)
    return path, _log_weight(target, path, df)


def _decide(key: Array, log_ratio: Array, new: Array, old: Array) -> Move:
    return Move(*accept(key, log_ratio, new, old), jnp.bool_(False))


def independence(key: Array, target: Target, path: Array, df: float | None = None) -> Move:
    """The whole path at once: algorithms 2 and 3 of Chan and Strachan (2012)."""
    first, second = random.split(key)
    new, weight = _propose(first, target, df)
    return _decide(second, weight - _log_weight(target, path, df), new, path)


def accept_reject(key: Array, target: Target, path: Array, df: float | None = None) -> Move:
    """Their algorithm 4. Staying put when no proposal passes keeps it exact, since that does not
    depend on the present path."""
    envelope = _log_weight(target, target.mean, df) + float(np.log(_ENVELOPE))

    def attempt(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        first, second = random.split(jax.random.fold_in(key, carry[3] + 1))
        new, weight = _propose(first, target, df)
        passed = decide(second, weight - envelope)[0]
        return new, weight, passed, carry[3] + 1

    start = path, envelope, jnp.bool_(False), jnp.int32(0)
    new, weight, passed, _ = axes.while_loop(
        lambda c: ~c[2] & (c[3] < MOST_PROPOSALS), attempt, start
    )
    ratio = jnp.maximum(weight, envelope) - jnp.maximum(_log_weight(target, path, df), envelope)
    move = _decide(jax.random.fold_in(key, 0), jnp.where(passed, ratio, -jnp.inf), new, path)
    return move._replace(gave_up=~passed)


def stretches(
    key: Array, target: Target, path: Array, length: Array, offset: Array, rounds: int
) -> Move:
    """Holds knots fixed, `length` periods apart, and moves each stretch between them by itself.

    Given the knots the stretches are independent, so one factor serves them all, in every round.
    """
    band, (count, size) = target.cholesky.band, path.shape
    order, places = band.shape[1] - 1, jnp.arange(count) + offset
    stretch, free = places // (length + order), places % (length + order) >= order
    linked = jnp.stack([free & shifted(free, -k) for k in range(order + 1)], axis=1)
    identity = (np.arange(order + 1) == 0)[:, None, None] * np.eye(size, dtype=band.dtype)
    cholesky = BandedCholesky(jnp.where(linked[..., None, None], band, identity))
    pull = multiply_symmetric(band, jnp.where(free[:, None], 0, path - target.mean)[..., None])[
        ..., 0
    ]
    mean = target.mean - cholesky.solve(pull)

    def totals(path: Array) -> Array:
        weights = target.log_weights(path)
        return jax.ops.segment_sum(
            weights, stretch[: len(weights)], count + 1, indices_are_sorted=True
        )

    def one_round(carry: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], Array]:
        (path, old), (first, second) = carry, random.split(key)
        errors = cholesky.solve_triangular(
            random.normal(first, path.shape, path.dtype), transpose=True
        )
        proposal = jnp.where(free[:, None], mean + errors, path)
        new = totals(proposal)
        taken, chances = decide(second, jnp.where(new < jnp.inf, new, -jnp.inf) - old)
        share = jnp.sum(free * chances[stretch]) / jnp.maximum(jnp.sum(free), 1)
        return (jnp.where(taken[stretch, None], proposal, path), jnp.where(taken, new, old)), share

    (path, _), shares = axes.scan(one_round, (path, totals(path)), jax.random.split(key, rounds))
    return Move(path, shares.mean(), jnp.bool_(False))


def random_stretches(
    key: Array, target: Target, path: Array, log_length: Array, rounds: int
) -> Move:
    """Lengths vary about the tuned one, and now and then are far shorter, for the hard places."""
    first, second = random.split(key)
    spread, place = random.uniform(first, (2,), path.dtype)
    length = jnp.ceil(jnp.exp(log_length + 1 + jnp.log(spread))).astype(jnp.int32)
    offset = (place * (length + target.cholesky.band.shape[1] - 1)).astype(jnp.int32)
    return stretches(second, target, path, length, offset, rounds)


def turns(key: Array, target: Target, path: Array, log_angle: Array, rounds: int) -> Move:
    """The whole path, by small turns about the Gaussian's mean (Neal 1998)."""
    cosine, sine = jnp.cos(jnp.exp(log_angle)), jnp.sin(jnp.exp(log_angle))
    first, second = random.split(key)
    normals = random.normal(first, (*path.shape, rounds), path.dtype)
    errors = jnp.moveaxis(target.cholesky.solve_triangular(normals, transpose=True), -1, 0)

    def one_round(
        old: tuple[Array, Array], own: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        new = target.mean + cosine * (old[0] - target.mean) + sine * own[0]
        weight = _log_weight(target, new, None)
        return accept(own[1], weight - old[1], (new, weight), old)

    start = path, _log_weight(target, path, None)
    (path, _), chances = axes.scan(one_round, start, (errors, jax.random.split(second, rounds)))
    return Move(path, chances.mean(), jnp.bool_(False))


def single_moves(key: Array, target: Target, path: Array) -> Move:
    """One period at a time: the odd ones, then the even."""

    def half(path: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        return stretches(own[0], target, path, jnp.int32(1), own[1], 1)[:2]

    path, shares = axes.scan(half, path, (jax.random.split(key), jnp.arange(2, dtype=jnp.int32)))
    return Move(path, shares.mean(), jnp.bool_(False))
