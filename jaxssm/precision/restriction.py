"""The posterior of states that are confined to a region.

Each transition's density has the chance R of landing inside as a denominator. Koop and Potter
(2008) evaluate it. The exact way round that is to draw the steps that a rejection sampler would
have thrown away (Rao, Lin and Dunson): with them the density is Gaussian within the region.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.linalg.banded import BandedCholesky
from jaxssm.linalg.small import cholesky, diagonal, matmul
from jaxssm.native import axes, random
from jaxssm.precision.moves import Target
from jaxssm.precision.posterior import make_posterior
from jaxssm.precision.terms import gram, make_evidence, make_prior, times
from jaxssm.spec.regions import Region
from jaxssm.spec.restricted import MOST_TRIES, log_chance_inside
from jaxssm.spec.system import System, as_matrix, but_last, is_full

_TRIES = 16  # that a transition may need, for its rejected steps to be held


class Rejections(NamedTuple):
    """The draws that fell outside before each transition's first that fell inside."""

    counts: Array  # (T − 1,)
    means: Array  # (T − 1, m)
    scatter: Array  # about those means, (1, m, m) or, if the noise varies, (T − 1, m, m)
    gave_up: Array


def expected_states(system: System, states: Array) -> Array:
    return but_last(system.state_intercept) + times(but_last(system.transition), states[:-1])


def log_chances(
    key: Array, system: System, region: Region, states: Array, num_samples: int
) -> Array:
    """log R of each transition."""
    return log_chance_inside(
        key, region, expected_states(system, states), but_last(system.state_noise), num_samples
    )


def draw_rejections(key: Array, system: System, region: Region, states: Array) -> Rejections:
    """Each round makes T − 1 draws, dealt in turn to the transitions that are still outside. So
    the cost follows the sum of the rejections, and not the most that one transition needs."""
    expected, noise = expected_states(system, states), but_last(system.state_noise)
    root = cholesky(noise) if is_full(noise) else jnp.sqrt(noise[:, 0])
    count, constant = len(expected), len(noise) == 1
    places = jnp.arange(count, dtype=jnp.int32)

    def outer(errors: Array, owners: Array) -> Array:
        if constant:
            return matmul(errors.T, errors)[None]
        return jax.ops.segment_sum(errors[:, :, None] * errors[:, None], owners, count)

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        going, counts, sums, squares, rounds = carry
        owners = jnp.flatnonzero(going, size=count)[places % jnp.maximum(going.sum(), 1)]
        normals = random.normal(jax.random.fold_in(key, rounds), expected.shape, expected.dtype)
        own = root if constant else root[owners]
        errors = times(own, normals) if is_full(noise) else own * normals
        inside = region.contains(expected[owners] + errors)
        first = jax.ops.segment_min(jnp.where(inside, places, count), owners, count)
        rejected = places < first[owners]
        errors = jnp.where(rejected[:, None], errors, 0)
        counts, sums = counts.at[owners].add(rejected), sums.at[owners].add(errors)
        return going & (first >= count), counts, sums, squares + outer(errors, owners), rounds + 1

    zeros, going = jnp.zeros_like(expected), jnp.isfinite(expected).all(axis=1)
    start: tuple[Array, ...] = going, zeros[:, 0], zeros, outer(zeros, places), jnp.int32(0)
    going, counts, sums, squares, _ = axes.while_loop(
        lambda c: jnp.any(c[0] & (c[1] < MOST_TRIES)), attempt, start
    )
    divisor = jnp.maximum(counts, 1)[:, None]
    scatter = squares - outer(sums / divisor**0.5, places)
    return Rejections(counts, expected + sums / divisor, scatter, going.any())


def restricted_target(
    system: System, region: Region, states: Array, rejections: Rejections | None = None
) -> Target:
    """The posterior without R, given the rejections if there are any."""
    prior, evidence = make_prior(system, 1), make_evidence(system)
    information = evidence.information()
    if rejections is not None:
        rows = (
            matmul(prior.noise, prior.transition)
            if is_full(prior.noise)
            else prior.noise.mT * prior.transition
        )
        information += jnp.pad(
            rejections.counts[:, None, None] * gram(rows, rows), ((0, 1), (0, 0), (0, 0))
        )

    def log_joint(states: Array) -> Array:
        total = jnp.sum(prior.terms(states) + evidence.terms(states))
        if rejections is None:
            return total
        errors = prior.whiten(rejections.means - prior.expected(states))
        return total - 0.5 * jnp.sum(rejections.counts[:, None] * errors**2)

    factor = BandedCholesky(prior.band(information))
    mean = states + factor.solve(axes.grad(log_joint)(states))
    return Target(
        mean, factor, lambda path: jnp.where(region.contains(path), 0, -jnp.inf).astype(path.dtype)
    )


def with_rejected_steps(
    key: Array, system: System, region: Region, states: Array
) -> tuple[Target, Array]:
    """The posterior given the rejected steps, and whether there were few enough to hold.

    Rejected points pin the path like observations, in every direction. Rejected steps move with it,
    and ask only that they still end outside.
    """
    expected, noise = expected_states(system, states), but_last(system.state_noise)
    (count, size), root = expected.shape, cholesky(as_matrix(noise))
    normals = random.normal(key, (_TRIES, count, size), expected.dtype)
    steps = (
        matmul(normals, root[0].T) if len(root) == 1 else jnp.sum(root * normals[:, :, None], -1)
    )
    rejected = jnp.cumsum(region.contains(expected + steps), axis=0) == 0
    places = jnp.flatnonzero(rejected, size=count, fill_value=rejected.size - 1)
    held, owners, steps = rejected.ravel()[places], places % count, steps.reshape(-1, size)[places]

    def log_weights(path: Array) -> Array:
        inside = region.contains(jnp.vstack([path, expected_states(system, path)[owners] + steps]))
        wrong = (~inside[: len(path)]).astype(jnp.int32).at[owners].add(held & inside[len(path) :])
        return jnp.where(wrong > 0, -jnp.inf, 0).astype(path.dtype)

    few = ~rejected[-1].any() & (rejected.sum() <= count)
    return restricted_target(system, region, states)._replace(log_weights=log_weights), few


def with_chances(
    key: Array, target: Target, system: System, region: Region, num_samples: int
) -> Target:
    """Divides by R, which makes it the paper's target."""

    def log_weights(path: Array) -> Array:
        return target.log_weights(path) - jnp.pad(
            log_chances(key, system, region, path, num_samples), (0, 1)
        )

    return target._replace(log_weights=log_weights)


def feasible_path(key: Array, system: System, region: Region) -> Array:
    """A path inside the region, near the unrestricted posterior mean; NaN if none is found.

    It looks for one point inside, among ever wider draws that the region pulls towards itself,
    and then moves each period's mean towards that point as far as it must.
    """
    posterior = make_posterior(system, 1)
    mean, dtype = posterior.mean, system.y.dtype
    spread = jnp.sqrt(mean.var(axis=0) + diagonal(posterior.cov).mean(axis=0))
    widths = jnp.pad(jnp.geomspace(0.1, 1e4, 4095, dtype=dtype), (1, 0))[:, None]
    points = mean.mean(axis=0) + widths * spread * random.normal(key, (4096, len(spread)), dtype)
    points = jnp.concatenate([points, mean, jnp.zeros_like(mean[:1])])
    points, _ = axes.while_loop(
        lambda c: ~region.contains(c[0][0]) & (c[1] < 200),
        lambda c: (region._towards(c[0], spread).astype(dtype), c[1] + 1),
        (points, 0),
    )
    inside = region.contains(points)
    anchor = jnp.where(inside.any(), points[jnp.argmax(inside)], jnp.nan)
    shares = jnp.linspace(1, 0, 21, dtype=dtype)[:, None, None]
    paths = anchor + shares * (mean - anchor)
    return paths[jnp.argmax(region.contains(paths), axis=0), jnp.arange(len(mean))]
