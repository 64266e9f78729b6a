"""Metropolis–Hastings moves of a path, with proposals from the Gaussian part of its `PathDensity`.

A path's weight is its target density over its proposal density. Every move takes a path of shape
(length, r), and returns a `Move`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.linalg.banded import BandedCholesky
from jaxssm.linalg.banded_scans import multiply_symmetric, multiply_upper, shift_first_axis
from jaxssm.native import axes, random
from jaxssm.precision.acceptance import accept, decide
from jaxssm.precision.tails import draw_standardized, log_kernel

# Accept–reject gives up after this many proposals.
_MAX_PROPOSALS = 1000
# The envelope of accept–reject, over the target at its mode (Chan and Strachan's r).
_ENVELOPE_RATIO = 3.0

# A path, and the log of its weight or of each stretch's.
_WeightedPath: TypeAlias = tuple[Array, Array]


class PathDensity(NamedTuple):
    """A density of the path: a banded Gaussian, times a weight for each period's state."""

    mean: Array  # of the Gaussian, as a path
    cholesky: BandedCholesky  # of the Gaussian's precision
    log_weights: Callable[[Array], Array]  # from a path to (T,)


class Move(NamedTuple):
    """The outcome of a move."""

    path: Array  # the chain's next path
    acceptance: Array  # the mean probability of acceptance
    gave_up: Array  # whether a loop of proposals reached its limit


class _Attempt(NamedTuple):
    """The latest proposal of accept–reject."""

    path: Array
    log_weight: Array
    has_passed: Array
    num_proposals: Array


def _log_weight(target: PathDensity, path: Array, df: float | None) -> Array:
    """Returns the log of the path's weight, up to a constant. NaN counts as zero weight.

    The proposal is the target's Gaussian or, with `df`, a Student-t of the same centre and scale.
    """
    log_weight = jnp.sum(target.log_weights(path))
    if df is not None:
        normals = multiply_upper(target.cholesky.factor, (path - target.mean)[..., None])[..., 0]
        squared_length = jnp.sum(normals**2)
        log_weight -= 0.5 * squared_length + log_kernel(squared_length, path.size, df)
    return jnp.where(log_weight < jnp.inf, log_weight, -jnp.inf)


def _propose(key: Array, target: PathDensity, df: float | None) -> _WeightedPath:
    """Draws a whole path from the proposal, and returns it with its log weight."""
    standard_draw = draw_standardized(key, target.mean, 1, df)[..., 0]
    path = target.mean + target.cholesky.solve_triangular(standard_draw, transpose=True)
    return path, _log_weight(target, path, df)


def move_whole_path(key: Array, target: PathDensity, path: Array, df: float | None = None) -> Move:
    """Proposes the whole path at once: algorithms 2 and 3 of Chan and Strachan (2012)."""
    proposal_key, decision_key = random.split(key)
    proposal, proposal_log_weight = _propose(proposal_key, target, df)
    log_ratio = proposal_log_weight - _log_weight(target, path, df)
    next_path, acceptance = accept(decision_key, log_ratio, proposal, path)
    return Move(next_path, acceptance, gave_up=jnp.bool_(False))


def move_by_accept_reject(
    key: Array, target: PathDensity, path: Array, df: float | None = None
) -> Move:
    """Proposes the whole path by accept–reject: algorithm 4 of Chan and Strachan (2012).

    If no proposal passes, the path stays put. The move is still exact, since that event does not
    depend on the present path.
    """
    log_envelope = _log_weight(target, target.mean, df) + float(np.log(_ENVELOPE_RATIO))

    def should_retry(attempt: _Attempt) -> Array:
        return ~attempt.has_passed & (attempt.num_proposals < _MAX_PROPOSALS)

    def retry(attempt: _Attempt) -> _Attempt:
        attempt_key = jax.random.fold_in(key, attempt.num_proposals + 1)
        proposal_key, decision_key = random.split(attempt_key)
        proposal, log_weight = _propose(proposal_key, target, df)
        has_passed, _ = decide(decision_key, log_weight - log_envelope)
        return _Attempt(proposal, log_weight, has_passed, attempt.num_proposals + 1)

    no_attempt = _Attempt(path, log_envelope, jnp.bool_(False), jnp.int32(0))
    attempt = axes.while_loop(should_retry, retry, no_attempt)
    new_level = jnp.maximum(attempt.log_weight, log_envelope)
    old_level = jnp.maximum(_log_weight(target, path, df), log_envelope)
    log_ratio = jnp.where(attempt.has_passed, new_level - old_level, -jnp.inf)
    next_path, acceptance = accept(jax.random.fold_in(key, 0), log_ratio, attempt.path, path)
    return Move(next_path, acceptance, gave_up=~attempt.has_passed)


def _move_stretches(
    key: Array, target: PathDensity, path: Array, length: Array, offset: Array, num_rounds: int
) -> Move:
    """Holds knots fixed, `length` periods apart, and moves each stretch between them by itself.

    A knot is as many periods long as the band has blocks below its diagonal. Given the knots the
    stretches are independent, so one factor serves them all, in every round. `offset` shifts the
    knots towards the start.
    """
    band = target.cholesky.band
    path_length, r = path.shape
    order = band.shape[1] - 1
    positions = jnp.arange(path_length) + offset
    stretch_ids = positions // (length + order)
    is_free = positions % (length + order) >= order

    # The Gaussian given the knots. In its precision, the identity stands in for the knots' rows.
    are_both_free = jnp.stack(
        [is_free & shift_first_axis(is_free, -k) for k in range(order + 1)], axis=1
    )
    identity_band = (np.arange(order + 1) == 0)[:, None, None] * np.eye(r, dtype=band.dtype)
    cholesky = BandedCholesky(jnp.where(are_both_free[..., None, None], band, identity_band))
    knot_errors = jnp.where(is_free[:, None], 0, path - target.mean)
    knot_terms = multiply_symmetric(band, knot_errors[..., None])[..., 0]
    conditional_mean = target.mean - cholesky.solve(knot_terms)

    def sum_by_stretch(path: Array) -> Array:
        """Returns the log weight of each stretch."""
        log_weights = target.log_weights(path)
        return jax.ops.segment_sum(
            log_weights, stretch_ids[: len(log_weights)], path_length + 1, indices_are_sorted=True
        )

    def run_round(point: _WeightedPath, key: Array) -> tuple[_WeightedPath, Array]:
        path, old_log_weights = point
        proposal_key, decision_key = random.split(key)
        normals = random.normal(proposal_key, path.shape, path.dtype)
        errors = cholesky.solve_triangular(normals, transpose=True)
        proposal = jnp.where(is_free[:, None], conditional_mean + errors, path)
        new_log_weights = sum_by_stretch(proposal)
        without_nan = jnp.where(new_log_weights < jnp.inf, new_log_weights, -jnp.inf)
        is_accepted, probabilities = decide(decision_key, without_nan - old_log_weights)
        expected_moves = jnp.sum(is_free * probabilities[stretch_ids])
        acceptance = expected_moves / jnp.maximum(jnp.sum(is_free), 1)
        next_path = jnp.where(is_accepted[stretch_ids, None], proposal, path)
        return (next_path, jnp.where(is_accepted, new_log_weights, old_log_weights)), acceptance

    first_point = path, sum_by_stretch(path)
    (path, _), acceptances = axes.scan(run_round, first_point, jax.random.split(key, num_rounds))
    return Move(path, acceptances.mean(), gave_up=jnp.bool_(False))


def move_random_stretches(
    key: Array, target: PathDensity, path: Array, log_length: Array, num_rounds: int
) -> Move:
    """Moves stretches of a random length, between knots at a random offset.

    The length is uniform up to e times the tuned one. So now and then it is far shorter, which
    moves the parts of the path where long stretches are rejected.
    """
    layout_key, move_key = random.split(key)
    length_share, offset_share = random.uniform(layout_key, (2,), path.dtype)
    length = jnp.ceil(jnp.exp(log_length + 1 + jnp.log(length_share))).astype(jnp.int32)
    num_diagonals = target.cholesky.band.shape[1]
    offset = (offset_share * (length + num_diagonals - 1)).astype(jnp.int32)
    return _move_stretches(move_key, target, path, length, offset, num_rounds)


def move_by_rotations(
    key: Array, target: PathDensity, path: Array, log_angle: Array, num_rounds: int
) -> Move:
    """Moves the whole path by small rotations about the Gaussian's mean μ (Neal 1998).

    The proposal is μ + cos(angle) (path − μ) + sin(angle) e, for a fresh error e of the Gaussian.
    """
    cosine = jnp.cos(jnp.exp(log_angle))
    sine = jnp.sin(jnp.exp(log_angle))
    normal_key, decision_key = random.split(key)
    normals = random.normal(normal_key, (*path.shape, num_rounds), path.dtype)
    errors = jnp.moveaxis(target.cholesky.solve_triangular(normals, transpose=True), -1, 0)

    def run_round(
        point: _WeightedPath, randomness: tuple[Array, Array]
    ) -> tuple[_WeightedPath, Array]:
        path, old_log_weight = point
        error, key = randomness
        proposal = target.mean + cosine * (path - target.mean) + sine * error
        new_log_weight = _log_weight(target, proposal, None)
        return accept(key, new_log_weight - old_log_weight, (proposal, new_log_weight), point)

    first_point = path, _log_weight(target, path, None)
    decision_keys = jax.random.split(decision_key, num_rounds)
    (path, _), acceptances = axes.scan(run_round, first_point, (errors, decision_keys))
    return Move(path, acceptances.mean(), gave_up=jnp.bool_(False))


def move_single_periods(key: Array, target: PathDensity, path: Array) -> Move:
    """Moves one period at a time, the odd ones and then the even, for a band of order one."""

    def move_alternate_periods(
        path: Array, key_and_offset: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        key, offset = key_and_offset
        move = _move_stretches(key, target, path, jnp.int32(1), offset, num_rounds=1)
        return move.path, move.acceptance

    keys_and_offsets = jax.random.split(key), jnp.arange(2, dtype=jnp.int32)
    path, acceptances = axes.scan(move_alternate_periods, path, keys_and_offsets)
    return Move(path, acceptances.mean(), gave_up=jnp.bool_(False))
