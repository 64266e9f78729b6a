"""The posterior of states that are confined to a region.

Each transition's density has the probability R of landing inside as a denominator. Koop and Potter
(2008) evaluate it. The exact way round that is to draw the steps that a rejection sampler would
have thrown away (Rao, Lin and Dunson): with them the density is Gaussian within the region.

The band has order one here, so the path is the states, (T, m).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.linalg.banded import BandedCholesky
from jaxssm.linalg.small import cholesky, diagonal, matmul
from jaxssm.native import axes, random
from jaxssm.precision.moves import PathDensity
from jaxssm.precision.posterior import make_posterior
from jaxssm.precision.terms import (
    cross_products,
    make_data_density,
    make_prior,
    multiply_each_period,
)
from jaxssm.spec.regions import Region
from jaxssm.spec.restricted import MAX_REJECTION_TRIES, log_chance_inside
from jaxssm.spec.system import System, as_matrix, drop_last_period, is_full

# `condition_on_rejected_steps` draws this many steps for each transition, of which one must land
# inside.
_STEPS_PER_TRANSITION = 16
# `find_feasible_path` tries this many random points.
_NUM_TRIAL_POINTS = 4096
# It pulls them towards the region at most this many times.
_MAX_PULLS = 200


class Rejections(NamedTuple):
    """The draws that fell outside before each transition's first that fell inside."""

    counts: Array  # (T − 1,)
    means: Array  # (T − 1, m)
    scatter: Array  # about those means, (1, m, m) or, if the noise varies, (T − 1, m, m)
    gave_up: Array  # whether some transition reached the limit of tries with no draw inside


class _RejectionTally(NamedTuple):
    """The rejected draws so far, as errors about each transition's mean."""

    is_pending: Array  # whether no draw has yet fallen inside, (T − 1,)
    counts: Array  # (T − 1,)
    sums: Array  # (T − 1, m)
    outer_sums: Array  # (1 or T − 1, m, m)
    num_rounds: Array


def expected_states(system: System, states: Array) -> Array:
    """Returns the unrestricted mean of each state given the one before, c + A x[t], (T − 1, m)."""
    return drop_last_period(system.state_intercept) + multiply_each_period(
        drop_last_period(system.transition), states[:-1]
    )


def log_inside_probabilities(
    key: Array, system: System, region: Region, states: Array, num_samples: int
) -> Array:
    """Returns log R for each transition, (T − 1,), simulated if it has no closed form."""
    return log_chance_inside(
        key,
        region,
        expected_states(system, states),
        drop_last_period(system.state_noise),
        num_samples,
    )


def draw_rejections(key: Array, system: System, region: Region, states: Array) -> Rejections:
    """Draws the points that a rejection sampler would have discarded at each transition.

    Each round makes T − 1 draws, dealt in turn to the transitions that have none inside yet. So the
    cost follows the sum of the rejections, and not the most that one transition needs.
    """
    means = expected_states(system, states)
    noise = drop_last_period(system.state_noise)
    noise_root = cholesky(noise) if is_full(noise) else jnp.sqrt(noise[:, 0])
    num_transitions = len(means)
    has_constant_noise = len(noise) == 1
    indices = jnp.arange(num_transitions, dtype=jnp.int32)

    def sum_outer_products(errors: Array, transitions: Array) -> Array:
        """Sums e e' over all errors or, if the noise varies, over those of each transition."""
        if has_constant_noise:
            return matmul(errors.T, errors)[None]
        outer_products = errors[:, :, None] * errors[:, None]
        return jax.ops.segment_sum(outer_products, transitions, num_transitions)

    def should_continue(tally: _RejectionTally) -> Array:
        return jnp.any(tally.is_pending & (tally.counts < MAX_REJECTION_TRIES))

    def run_round(tally: _RejectionTally) -> _RejectionTally:
        pending = jnp.flatnonzero(tally.is_pending, size=num_transitions)
        # The transition that each of this round's draws is for.
        transitions = pending[indices % jnp.maximum(tally.is_pending.sum(), 1)]
        round_key = jax.random.fold_in(key, tally.num_rounds)
        normals = random.normal(round_key, means.shape, means.dtype)
        roots = noise_root if has_constant_noise else noise_root[transitions]
        errors = multiply_each_period(roots, normals) if is_full(noise) else roots * normals
        is_inside = region.contains(means[transitions] + errors)
        first_inside = jax.ops.segment_min(
            jnp.where(is_inside, indices, num_transitions), transitions, num_transitions
        )
        is_rejected = indices < first_inside[transitions]
        errors = jnp.where(is_rejected[:, None], errors, 0)
        return _RejectionTally(
            counts=tally.counts.at[transitions].add(is_rejected),
            sums=tally.sums.at[transitions].add(errors),
            is_pending=tally.is_pending & (first_inside >= num_transitions),
            outer_sums=tally.outer_sums + sum_outer_products(errors, transitions),
            num_rounds=tally.num_rounds + 1,
        )

    zeros = jnp.zeros_like(means)
    empty_tally = _RejectionTally(
        is_pending=jnp.isfinite(means).all(axis=1),
        counts=zeros[:, 0],
        sums=zeros,
        outer_sums=sum_outer_products(zeros, indices),
        num_rounds=jnp.int32(0),
    )
    tally = axes.while_loop(should_continue, run_round, empty_tally)
    divisors = jnp.maximum(tally.counts, 1)[:, None]
    scatter = tally.outer_sums - sum_outer_products(tally.sums / divisors**0.5, indices)
    return Rejections(tally.counts, means + tally.sums / divisors, scatter, tally.is_pending.any())


def make_restricted_target(
    system: System, region: Region, states: Array, rejections: Rejections | None = None
) -> PathDensity:
    """Returns the posterior without R: a Gaussian, with zero weight outside the region.

    Each of the `rejections` counts as one more transition from the state before it. `states` only
    start the Newton step that finds the Gaussian's mean.
    """
    prior = make_prior(system, 1)
    data_density = make_data_density(system)
    information = data_density.information()
    if rejections is not None:
        white_transition = prior.whiten_loadings(prior.transition)
        counts = rejections.counts[:, None, None]
        added_information = counts * cross_products(white_transition, white_transition)
        information += jnp.pad(added_information, ((0, 1), (0, 0), (0, 0)))

    def log_joint(states: Array) -> Array:
        log_density = jnp.sum(prior.terms(states) + data_density.terms(states))
        if rejections is None:
            return log_density
        errors = prior.whiten(rejections.means - prior.predict(states))
        return log_density - 0.5 * jnp.sum(rejections.counts[:, None] * errors**2)

    def log_weights(path: Array) -> Array:
        return jnp.where(region.contains(path), 0, -jnp.inf).astype(path.dtype)

    factor = BandedCholesky(prior.band(information))
    mean = states + factor.solve(axes.grad(log_joint)(states))
    return PathDensity(mean, factor, log_weights)


def condition_on_rejected_steps(
    key: Array, system: System, region: Region, states: Array
) -> tuple[PathDensity, Array]:
    """Draws the rejected steps, and returns the posterior given them and whether it is usable.

    Rejected points pin the path like observations, in every direction. Rejected steps move with it,
    and ask only that they still end outside. There is room for T − 1 steps in all. The target is
    usable if they fit, and if every transition had a step that landed inside.
    """
    means = expected_states(system, states)
    noise_root = cholesky(as_matrix(drop_last_period(system.state_noise)))
    num_transitions, m = means.shape
    normals = random.normal(key, (_STEPS_PER_TRANSITION, num_transitions, m), means.dtype)
    if len(noise_root) == 1:
        steps = matmul(normals, noise_root[0].T)
    else:
        steps = jnp.sum(noise_root * normals[:, :, None], -1)
    is_rejected = jnp.cumsum(region.contains(means + steps), axis=0) == 0

    # The rejected steps are packed into T − 1 slots.
    indices = jnp.flatnonzero(is_rejected, size=num_transitions, fill_value=is_rejected.size - 1)
    is_slot_used = is_rejected.ravel()[indices]
    transitions = indices % num_transitions
    rejected_steps = steps.reshape(-1, m)[indices]

    def log_weights(path: Array) -> Array:
        step_ends = expected_states(system, path)[transitions] + rejected_steps
        is_inside = region.contains(jnp.vstack([path, step_ends]))
        num_violations = (~is_inside[: len(path)]).astype(jnp.int32)
        is_no_longer_rejected = is_slot_used & is_inside[len(path) :]
        num_violations = num_violations.at[transitions].add(is_no_longer_rejected)
        return jnp.where(num_violations > 0, -jnp.inf, 0).astype(path.dtype)

    is_usable = ~is_rejected[-1].any() & (is_rejected.sum() <= num_transitions)
    target = make_restricted_target(system, region, states)
    return target._replace(log_weights=log_weights), is_usable


def divide_by_inside_probabilities(
    key: Array, target: PathDensity, system: System, region: Region, num_samples: int
) -> PathDensity:
    """Returns the target divided by each transition's R, which is Koop and Potter's target."""

    def log_weights(path: Array) -> Array:
        undivided_log_weights = target.log_weights(path)
        log_probabilities = log_inside_probabilities(key, system, region, path, num_samples)
        return undivided_log_weights - jnp.pad(log_probabilities, (0, 1))

    return target._replace(log_weights=log_weights)


def find_feasible_path(key: Array, system: System, region: Region) -> Array:
    """Returns a path inside the region, near the unrestricted posterior mean; NaN if it finds none.

    It looks for one point inside, among ever wider draws that the region pulls towards itself,
    and then moves each period's mean towards that point as far as it must.
    """
    posterior = make_posterior(system, 1)
    mean = posterior.mean
    dtype = system.y.dtype
    sds = jnp.sqrt(mean.var(axis=0) + diagonal(posterior.cov).mean(axis=0))
    # The first width is zero, so the first point is the average of the means.
    widths = jnp.pad(jnp.geomspace(0.1, 1e4, _NUM_TRIAL_POINTS - 1, dtype=dtype), (1, 0))[:, None]
    centre = mean.mean(axis=0)
    points = centre + widths * sds * random.normal(key, (_NUM_TRIAL_POINTS, len(sds)), dtype)
    points = jnp.concatenate([points, mean, jnp.zeros_like(mean[:1])])

    def should_pull(search: tuple[Array, int]) -> Array:
        points, num_pulls = search
        return ~region.contains(points[0]) & (num_pulls < _MAX_PULLS)

    def pull(search: tuple[Array, int]) -> tuple[Array, int]:
        points, num_pulls = search
        return region._move_towards(points, sds).astype(dtype), num_pulls + 1

    points, _ = axes.while_loop(should_pull, pull, (points, 0))
    is_inside = region.contains(points)
    inner_point = jnp.where(is_inside.any(), points[jnp.argmax(is_inside)], jnp.nan)
    mean_shares = jnp.linspace(1, 0, 21, dtype=dtype)[:, None, None]
    trial_paths = inner_point + mean_shares * (mean - inner_point)
    first_inside = jnp.argmax(region.contains(trial_paths), axis=0)
    return trial_paths[first_inside, jnp.arange(len(mean))]
