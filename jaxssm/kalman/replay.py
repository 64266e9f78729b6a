"""Gives the kernel's draws of the states a derivative, by repeating them in JAX.

The replay must use the very same normals. native/src/sample.h takes them in this order: for the
first state, and then for each period those of its rows and of its state noise. It takes none for a
trailing variable without variance, so each factorisation here also counts the normals it takes.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.kalman import kernels
from jaxssm.kalman.smoother import smoothed_means
from jaxssm.kalman.start import natural_noise
from jaxssm.linalg.covariance import ldl, safe_sqrt, square_root
from jaxssm.linalg.small import lower_inverse, matmul, mm
from jaxssm.native import axes, random
from jaxssm.spec.system import System, is_full, map_periods

# A period is not collapsed if a row's noise is no more than this share of its signal's variance.
# The number is that of native/src/observation.h.
_MIN_NOISE_RATIO = 1e-6


class _NoiseFactors(NamedTuple):
    """How the kernel makes one period's observation noise, with covariance L D L', from normals."""

    lower: Array | None  # L, (n, n), or None for diagonal noise
    sds: Array  # the diagonal of D^½, (n,)
    is_collapsed: Array
    basis: Array  # orthonormal or zero rows (m, n), along which a collapsed period has its noise
    is_in_basis: Array  # which of those rows are not zero, (m,)


def _gram_schmidt(vectors: Array) -> tuple[Array, Array]:
    """Returns the rows (m, n) made orthonormal, and which add to the rank. The others are zero."""
    min_share = max(1e-28, 1e3 * float(jnp.finfo(vectors.dtype).eps) ** 2)

    def add_vector(basis: Array, numbered_vector: tuple[Array, Array]) -> tuple[Array, Array]:
        index, vector = numbered_vector
        squared_length = jnp.sum(vector**2)
        for _ in range(2):  # The second round removes what rounding left in the first.
            vector -= mm(basis.T, mm(basis, vector))
        adds_rank = jnp.sum(vector**2) > min_share * squared_length
        unit_vector = vector * jax.lax.rsqrt(jnp.where(adds_rank, jnp.sum(vector**2), 1))
        return basis.at[index].set(jnp.where(adds_rank, unit_vector, 0)), adds_rank

    return axes.scan(add_vector, jnp.zeros_like(vectors), (jnp.arange(len(vectors)), vectors))


def _factor_obs_noise(
    design: Array, noise: Array, is_observed: Array, state_variances: Array, collapse: bool
) -> tuple[_NoiseFactors, Array]:
    """Returns the factors of one period's observation noise, and how many normals it takes."""
    design = jnp.where(is_observed[:, None], design, 0)
    if is_full(noise):
        are_both_observed = is_observed[:, None] & is_observed
        identity = jnp.eye(len(is_observed), dtype=bool)
        lower, pivots = ldl(jnp.where(are_both_observed, noise, identity))
        design = matmul(lower_inverse(lower), design)
    else:
        lower = None
        pivots = jnp.where(is_observed, noise[0], 1)
    has_enough_noise = pivots > _MIN_NOISE_RATIO * mm(design**2, state_variances)
    is_stiff = jnp.any(is_observed & ~has_enough_noise)
    is_collapsed = collapse & (is_observed.sum() > 1) & ~is_stiff
    weights = jax.lax.rsqrt(jnp.where(is_collapsed, pivots, 1))
    basis, is_in_basis = _gram_schmidt((design * weights[:, None]).T)
    num_normals = jnp.where(is_collapsed, is_in_basis.sum(), is_observed.sum())
    return _NoiseFactors(lower, safe_sqrt(pivots), is_collapsed, basis, is_in_basis), num_normals


def _make_obs_noise(factors: _NoiseFactors, is_observed: Array, normals: Array) -> Array:
    """Returns one period's observation noise, (n,), from normals (max(n, m),).

    It uses only as many of the leading normals as `_factor_obs_noise` counted.
    """
    by_series = normals[jnp.cumsum(is_observed) - 1]
    by_basis = mm(factors.basis.T, normals[jnp.cumsum(factors.is_in_basis) - 1])
    errors = factors.sds * jnp.where(factors.is_collapsed, by_basis, by_series) * is_observed
    return errors if factors.lower is None else mm(factors.lower, errors)


def _factor_cov(cov: Array) -> tuple[Array, Array]:
    """Returns a square root of a covariance (m, m), and how many normals it takes."""
    root = square_root(cov)
    last_with_variance = jnp.max((jnp.diagonal(root) > 0) * jnp.arange(1, len(cov) + 1))
    return root, last_with_variance.astype(jnp.int32)


def _factor_state_noise(noise: Array) -> tuple[Array, Array]:
    """Returns a square root (m, m) of one period's state noise, and how many normals it takes."""
    if is_full(noise):
        return _factor_cov(noise)
    return jnp.diag(safe_sqrt(noise[0])), jnp.int32(noise.shape[-1])


def replay_draws(key: Array, system: System, num_draws: int, method: str) -> Array:
    """Returns the paths that `kernels.sample` draws with this key, (draws, T, m)."""
    num_periods, n, m = system.sizes
    is_observed = ~jnp.isnan(system.y)
    state_variances = natural_noise(system)
    if method == "auto":
        method = kernels.fastest_method(system)
    factor_obs_noise = functools.partial(
        _factor_obs_noise, state_variances=state_variances, collapse=method == "collapsed"
    )
    obs_factors, obs_counts = map_periods(
        factor_obs_noise, system.design, system.obs_noise, is_observed
    )
    state_roots, state_counts = jax.vmap(_factor_state_noise)(system.state_noise)
    start_root, start_count = _factor_cov(system.cov)
    # For each period, the number of normals that a draw has taken by the end of it.
    period_ends = start_count + jnp.cumsum(obs_counts + state_counts)
    max_normals = num_draws * (num_periods + 1) * (n + m) + n + m
    stream = random.normal(key, (max_normals,), system.y.dtype)

    def draw(draw_offset: Array) -> Array:
        def read_normals(offsets: Array, count: int) -> Array:
            return stream[draw_offset + offsets[..., None] + jnp.arange(count)]

        obs_normals = read_normals(period_ends - state_counts - obs_counts, max(n, m))
        y = system.y - jax.vmap(_make_obs_noise)(obs_factors, is_observed, obs_normals)
        state_normals = read_normals(period_ends - state_counts, m)
        intercept = system.state_intercept + jnp.sum(state_roots * state_normals[:, None], -1)
        mean = system.mean + mm(start_root, read_normals(jnp.int32(0), m))
        noisy_system = dataclasses.replace(system, y=y, state_intercept=intercept, mean=mean)
        _, path = smoothed_means(noisy_system)
        return path

    normals_per_draw = period_ends[-1]
    return jax.vmap(draw)(normals_per_draw * jnp.arange(num_draws))
