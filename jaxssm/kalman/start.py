"""Diffuse and vague starts, by the augmented filter of de Jong (1991).

The first state is N(mean + X δ, cov). The filter runs given δ, carrying X beside the mean,
so that every innovation is linear in δ. One least-squares problem then integrates δ out.

- A diffuse state has a column of X, with a flat prior. It also gets a finite variance in `cov`,
  which leaves the limit unchanged and keeps the innovations' variances positive when there is
  no observation noise. Its size affects rounding only.
- A known start whose variance dwarfs the noise would cancel in the covariance update. Its
  excess becomes columns of X too, with a standard normal prior.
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
    mean: Array  # (m,)
    cov: Array  # (m, m), given δ
    loadings: Array  # X, (m, q)
    prior: Array  # (q,), one where δ has a standard normal prior and zero where a flat one


class Delta(NamedTuple):
    """δ given all the data. With R'R its precision, R δ has unit variance and mean `shift`."""

    shift: Array  # (q,)
    inverse: Array  # R⁻¹
    residuals: Array  # the standardised innovations at the mean of δ
    loadings: Array  # their loadings on R δ
    deviance: Array  # their part of −2 log-likelihood; NaN if δ is not determined


def _least_positive(values: Array) -> Array:
    least = jnp.min(jnp.where(values > 0, values, jnp.inf), axis=0)
    return jnp.where(least < jnp.inf, least, 0)


def _spread(values: Array, links: Array) -> Array:
    """Passes squared magnitudes along links: once to every state, then to those with none."""
    if len(values) == 1:
        return values
    links = jnp.where(np.eye(len(values), dtype=bool), 0, links)

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        old = state[0]
        new = jnp.where(old == 0, jnp.max(links * old, axis=1), old)
        return new, jnp.any((old == 0) & (new > 0))

    first = jnp.maximum(values, jnp.max(links * values, axis=1))
    return axes.while_loop(lambda state: state[1], widen, (first, jnp.any(first == 0)))[0]


def natural_noise(system: System) -> Array:
    """Roughly the variance that a period adds to each state."""
    system = jax.lax.stop_gradient(system)
    links = jnp.max(system.transition**2, axis=0)
    return _spread(_least_positive(variances(system.state_noise)), links)


def natural_information(system: System) -> Array:
    """Roughly the precision that an observation gives about each state, in the state's units."""
    system = jax.lax.stop_gradient(system)
    loadings = jnp.max(system.design**2, axis=0)
    signal = _least_positive(variances(system.obs_noise))
    signal += jnp.sum(loadings * natural_noise(system), axis=1)
    information = jnp.max(loadings / jnp.where(signal > 0, signal, 1)[:, None], axis=0)
    return _spread(information, jnp.max(system.transition**2, axis=0).T)


def is_vague(system: System, information: Array) -> Array:
    """Whether the known start is wide enough to cost the covariance filter digits."""
    limit = 1e3 if system.y.dtype == jnp.float64 else 30
    return jnp.any(jnp.diagonal(system.cov) * information > limit)


def added_variance(system: System, information: Array) -> Array:
    """The finite variance given to each diffuse state."""
    return jnp.where(np.array(system.diffuse) & (information > 0), 1 / information, 0)


def make_start(system: System, information: Array, split: bool) -> Start:
    """The start with the diffuse states in δ and, if `split`, the excess of a vague cov too."""
    dtype, diffuse = system.y.dtype, np.array(system.diffuse)
    cov = symmetrize(system.cov)
    loadings = jnp.asarray(np.eye(len(diffuse))[:, diffuse], dtype)
    prior = jnp.zeros(diffuse.sum(), dtype)
    if split:
        lower, pivots = ldl(cov)
        size = pivots * jnp.max(lower**2 * information[:, None], axis=0)
        kept = jax.lax.stop_gradient(jnp.where(size > 2, pivots / size, pivots))
        excess = lower * safe_sqrt(jnp.where(size > 2, pivots - kept, 0))
        # The derivative in a wide variance goes through the excess too, or it would cancel.
        rest = cov - matmul(excess, excess.T)
        cov = jax.lax.stop_gradient(symmetrize(matmul(lower * kept, lower.T)))
        cov += rest - jax.lax.stop_gradient(rest)
        loadings = jnp.concatenate([loadings, excess[:, ~diffuse]], axis=1)
        prior = jnp.concatenate([prior, jnp.ones((~diffuse).sum(), dtype)])
    return Start(system.mean, cov + jnp.diag(added_variance(system, information)), loadings, prior)


def _orthonormalized(columns: Array, weights: Array | int) -> tuple[Array, Array, Array]:
    """Q, R and R⁻¹ for which columns = Q R, and Q' diag(weights) Q = I.

    A GPU forms Householder's Q for one series after another. So only his R is taken, which makes
    the columns nearly orthonormal, and a Cholesky factor does the rest.
    """
    fixed, size = jax.lax.stop_gradient(columns), columns.shape[1]
    if size == 1:
        rough = jnp.max(jnp.abs(fixed), keepdims=True)
    else:
        rough = jnp.triu(jnp.linalg.qr(fixed, mode="raw")[0].T[:size])
    rough_inverse = lower_inverse(rough.T).T
    basis = matmul(columns, rough_inverse)
    root = cholesky(matmul(basis.T * weights, basis))
    rest = lower_inverse(root).T
    return matmul(basis, rest), matmul(root.T, rough), matmul(rough_inverse, rest)


def integrate(
    start: Start, innovations: Array, loadings: Array, signs: Array | None = None
) -> Delta:
    """Integrates δ out of the standardised innovations `innovations + loadings δ`, whose squares
    count with these signs."""
    q = len(start.prior)
    weights = 1 if signs is None else jnp.pad(signs.ravel(), (0, q), constant_values=1)
    if q == 0:
        squares = jnp.sum(weights * innovations.ravel() ** 2)
        return Delta(start.prior, jnp.diag(start.prior), innovations, loadings, squares)
    stacked = jnp.concatenate([loadings.reshape(-1, q), jnp.diag(start.prior)])
    right = jnp.concatenate([innovations.ravel(), jnp.zeros_like(start.prior)])
    basis, triangle, inverse = _orthonormalized(stacked, weights)
    shift = -matmul(weights * right, basis)
    residuals = right + matmul(basis, shift)
    pivots = jnp.abs(jnp.diagonal(triangle))
    determined = jnp.all(pivots > rank_tolerance(right.dtype) * jnp.linalg.norm(triangle, axis=0))
    deviance = jnp.sum(weights * residuals**2) + 2 * jnp.sum(jnp.log(pivots))
    return Delta(
        shift,
        inverse,
        residuals[:-q].reshape(innovations.shape),
        basis[:-q].reshape(loadings.shape),
        jnp.where(determined, deviance, jnp.nan),
    )
