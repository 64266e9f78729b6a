"""Diffuse and vague starts, by the augmented filter of de Jong (1991).

The first state is N(mean + X δ, cov). The filter runs given δ, carrying X beside the mean,
so that every innovation is linear in δ. One least-squares problem then integrates δ out.

- A diffuse state has a column of X, with a flat prior. It also gets a finite variance in `cov`,
  which leaves the limit unchanged and keeps the innovations' variances positive when there is
  no observation noise. Its size affects rounding only.
- A known start is vague if its variance dwarfs the noise, and would cancel in the covariance
  update. Its excess becomes columns of X too, with a standard normal prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.linalg.covariance import ldl, rank_tolerance, safe_sqrt
from jaxssm.linalg.small import cholesky, lower_inverse, matmul, symmetrize
from jaxssm.native import axes
from jaxssm.spec.system import System, variances


class Start(NamedTuple):
    """Given δ, the first state is N(mean + loadings δ, cov)."""

    mean: Array  # (m,)
    cov: Array  # (m, m)
    loadings: Array  # X, (m, q)
    prior_precision: Array  # of δ, (q,): one for a standard normal prior, zero for a flat one


class DeltaPosterior(NamedTuple):
    """δ given all the data. With R'R its precision, the whitened R δ has unit variance."""

    whitened_mean: Array  # the mean of R δ, (q,)
    cov_root: Array  # R⁻¹, (q, q)
    residuals: Array  # the standardised innovations at the mean of δ
    loadings: Array  # their loadings on R δ, with a last axis of length q
    deviance: Array  # their part of −2 log-likelihood; NaN if δ is not determined


def _least_positive(values: Array) -> Array:
    """Returns the least positive number in each column, or zero if it has none."""
    least = jnp.min(jnp.where(values > 0, values, jnp.inf), axis=0)
    return jnp.where(least < jnp.inf, least, 0)


def _propagate(magnitudes: Array, couplings: Array) -> Array:
    """Passes squared magnitudes (m,) from state to state, and returns the new ones.

    State j offers state i `couplings[i, j] * magnitudes[j]`. In a first round, every state takes
    its largest offer if that exceeds what it has. In later rounds, only states still at zero do.
    """
    if len(magnitudes) == 1:
        return magnitudes
    couplings = jnp.where(np.eye(len(magnitudes), dtype=bool), 0, couplings)

    def has_progressed(carry: tuple[Array, Array]) -> Array:
        _, has_filled_a_zero = carry
        return has_filled_a_zero

    def fill_zeros(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        before, _ = carry
        after = jnp.where(before == 0, jnp.max(couplings * before, axis=1), before)
        return after, jnp.any((before == 0) & (after > 0))

    first_round = jnp.maximum(magnitudes, jnp.max(couplings * magnitudes, axis=1))
    has_zeros = jnp.any(first_round == 0)
    last_round, _ = axes.while_loop(has_progressed, fill_zeros, (first_round, has_zeros))
    return last_round


def natural_noise(system: System) -> Array:
    """Returns roughly the variance that a period adds to each state, (m,)."""
    system = jax.lax.stop_gradient(system)
    couplings = jnp.max(system.transition**2, axis=0)
    return _propagate(_least_positive(variances(system.state_noise)), couplings)


def natural_information(system: System) -> Array:
    """Returns roughly the precision that an observation gives about each state, (m,).

    It is in the state's units, so a variance times it is a pure number.
    """
    system = jax.lax.stop_gradient(system)
    squared_design = jnp.max(system.design**2, axis=0)
    series_variances = _least_positive(variances(system.obs_noise))
    series_variances += jnp.sum(squared_design * natural_noise(system), axis=1)
    series_variances = jnp.where(series_variances > 0, series_variances, 1)
    information = jnp.max(squared_design / series_variances[:, None], axis=0)
    # Information runs against the transition: from an observed state to those that drive it.
    return _propagate(information, jnp.max(system.transition**2, axis=0).T)


def is_vague(system: System, information: Array) -> Array:
    """Returns whether the known start is wide enough to cost the covariance filter digits."""
    limit = 1e3 if system.y.dtype == jnp.float64 else 30
    return jnp.any(jnp.diagonal(system.cov) * information > limit)


def added_variance(system: System, information: Array) -> Array:
    """Returns the finite variance that each diffuse state is given, and zero for others, (m,)."""
    return jnp.where(np.array(system.diffuse) & (information > 0), 1 / information, 0)


def _split_vague_cov(cov: Array, information: Array) -> tuple[Array, Array]:
    """Returns a moderate covariance and an excess X, both (m, m), with cov = moderate + X X'.

    Of cov = L D L', a pivot that is over twice as wide as an observation's uncertainty keeps only
    that uncertainty, and gives up the remainder.
    """
    lower, pivots = ldl(cov)
    relative_widths = pivots * jnp.max(lower**2 * information[:, None], axis=0)
    kept_pivots = jax.lax.stop_gradient(
        jnp.where(relative_widths > 2, pivots / relative_widths, pivots)
    )
    excess = lower * safe_sqrt(jnp.where(relative_widths > 2, pivots - kept_pivots, 0))
    # The derivative in a wide variance goes through the excess too, or it would cancel. So the
    # moderate part takes its value from the kept pivots, and its derivative from this difference.
    difference = cov - matmul(excess, excess.T)
    moderate_cov = jax.lax.stop_gradient(symmetrize(matmul(lower * kept_pivots, lower.T)))
    moderate_cov += difference - jax.lax.stop_gradient(difference)
    return moderate_cov, excess


def make_start(system: System, information: Array, split_vague: bool) -> Start:
    """Returns the start with the diffuse states in δ and, if asked, the excess of a vague cov."""
    dtype = system.y.dtype
    is_diffuse = np.array(system.diffuse)
    cov = symmetrize(system.cov)
    loadings = jnp.asarray(np.eye(len(is_diffuse))[:, is_diffuse], dtype)
    prior_precision = jnp.zeros(is_diffuse.sum(), dtype)
    if split_vague:
        cov, excess = _split_vague_cov(cov, information)
        loadings = jnp.concatenate([loadings, excess[:, ~is_diffuse]], axis=1)
        prior_precision = jnp.concatenate([prior_precision, jnp.ones((~is_diffuse).sum(), dtype)])
    cov = cov + jnp.diag(added_variance(system, information))
    return Start(system.mean, cov, loadings, prior_precision)


def _weighted_qr(columns: Array, weights: Array | int) -> tuple[Array, Array, Array]:
    """Returns Q, R and R⁻¹ for which columns = Q R, and Q' diag(weights) Q = I.

    `columns` and Q are (rows, q), and R is (q, q). A GPU forms Householder's Q for one series after
    another. So only Householder's R is taken, which makes the columns nearly orthonormal, and a
    Cholesky factor finishes the job.
    """
    constant_columns = jax.lax.stop_gradient(columns)
    q = columns.shape[1]
    if q == 1:
        rough_triangle = jnp.max(jnp.abs(constant_columns), keepdims=True)
    else:
        packed_factors, _ = jnp.linalg.qr(constant_columns, mode="raw")
        rough_triangle = jnp.triu(packed_factors.T[:q])
    rough_inverse = lower_inverse(rough_triangle.T).T
    rough_basis = matmul(columns, rough_inverse)
    gram_root = cholesky(matmul(rough_basis.T * weights, rough_basis))
    correction = lower_inverse(gram_root).T
    return (
        matmul(rough_basis, correction),
        matmul(gram_root.T, rough_triangle),
        matmul(rough_inverse, correction),
    )


def integrate_delta(
    start: Start, innovations: Array, loadings: Array, signs: Array | None = None
) -> DeltaPosterior:
    """Integrates δ out of the standardised innovations v + W δ, by least squares.

    The deviance is the minimum over δ of Σ sign (v + W δ)² + Σ prior_precision δ², plus log |R'R|.

    Args:
        start: gives the prior of δ.
        innovations: v, of any shape.
        loadings: W, of that shape and then (q,).
        signs: of the innovations' variances, in a signed system.
    """
    prior_precision = start.prior_precision
    q = len(prior_precision)
    weights = 1 if signs is None else jnp.pad(signs.ravel(), (0, q), constant_values=1)
    if q == 0:
        deviance = jnp.sum(weights * innovations.ravel() ** 2)
        # The prior's array is empty here, as the mean of δ and its root must be.
        return DeltaPosterior(
            prior_precision, jnp.diag(prior_precision), innovations, loadings, deviance
        )

    # The prior adds q equations below those of the data.
    regressors = jnp.concatenate([loadings.reshape(-1, q), jnp.diag(prior_precision)])
    constants = jnp.concatenate([innovations.ravel(), jnp.zeros_like(prior_precision)])
    basis, triangle, cov_root = _weighted_qr(regressors, weights)
    whitened_mean = -matmul(weights * constants, basis)
    residuals = constants + matmul(basis, whitened_mean)
    pivots = jnp.abs(jnp.diagonal(triangle))
    pivot_floors = rank_tolerance(constants.dtype) * jnp.linalg.norm(triangle, axis=0)
    is_determined = jnp.all(pivots > pivot_floors)
    deviance = jnp.sum(weights * residuals**2) + 2 * jnp.sum(jnp.log(pivots))
    return DeltaPosterior(
        whitened_mean,
        cov_root,
        residuals[:-q].reshape(innovations.shape),
        basis[:-q].reshape(loadings.shape),
        jnp.where(is_determined, deviance, jnp.nan),
    )
