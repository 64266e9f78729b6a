"""The states given the data (Chan and Jeliazkov 2009, algorithm 1 and equation 11)."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.linalg.banded import BandedCholesky, least_pivot_share
from jaxssm.linalg.banded_scans import multiply_upper
from jaxssm.linalg.covariance import rank_tolerance
from jaxssm.native import axes, random
from jaxssm.precision.layout import to_covariances, to_path, to_states
from jaxssm.precision.terms import LOG_TWO_PI, make_evidence, make_prior
from jaxssm.spec.system import System


class StatePosterior(eqx.Module):
    """A Gaussian distribution of all the states, whose banded precision is factored already.

    Each draw costs one back-substitution. It is a pytree, so a sampler can carry it along.

    Attributes:
        log_likelihood: of the data, with the states integrated out.
    """

    _path: Array
    _cholesky: BandedCholesky
    log_likelihood: Array

    @property
    def _order(self) -> int:
        return self._cholesky.band.shape[-3] - 1

    @property
    def mean(self) -> Array:
        """(T, m)."""
        return to_states(self._path, self._order)

    @property
    def cov(self) -> Array:
        """(T, m, m), each period's covariance."""
        return self._covariances(0)

    @property
    def lag_cov(self) -> Array:
        """(T − 1, m, m), Cov(x[t + 1], x[t])."""
        return self._covariances(1)

    def _covariances(self, lag: int) -> Array:
        return to_covariances(self._cholesky.inverse(), lag) + 0 * self.log_likelihood

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Joint draws, (*sample_shape, T, m)."""
        shape = (*self._path.shape, math.prod(sample_shape))
        normals = random.normal(key, shape, self._path.dtype)
        paths = self._path + jnp.moveaxis(deviations(self, normals), -1, 0)
        return to_states(paths, self._order).reshape(*sample_shape, *self.mean.shape)

    def log_prob(self, states: Any) -> Array:
        """The log-density of (…, T, m) states. In companion form, that of their distinct values."""
        states = jnp.asarray(states)
        if states.shape[-2:] != self.mean.shape:
            raise ValueError(
                f"states has shape {states.shape}: expected {self.mean.shape} after any batch axes."
            )
        errors = (to_path(states, self._order) - self._path).reshape(-1, *self._path.shape)
        white = multiply_upper(self._cholesky.factor, jnp.moveaxis(errors, 0, -1))
        squares = jnp.sum(white**2, axis=(0, 1)).reshape(states.shape[:-2])
        return peak_density(self._cholesky) - 0.5 * squares


def deviations(posterior: StatePosterior, normals: Array) -> Array:
    """Turns standard normals, shaped like the path or with a last axis more, into its errors."""
    return posterior._cholesky.solve_triangular(normals, transpose=True)


def peak_density(cholesky: BandedCholesky) -> Array:
    """The log-density, at its mean, of a Gaussian with this precision."""
    length, _, size, _ = cholesky.band.shape
    return 0.5 * (cholesky.log_det() - length * size * LOG_TWO_PI)


def at_mode(path: Array, cholesky: BandedCholesky, log_joint: Array) -> StatePosterior:
    """The posterior with this mode and precision; NaN if the factor has too few right digits."""
    value = log_joint - peak_density(cholesky)
    valid = jnp.isfinite(value) & (least_pivot_share(cholesky) > rank_tolerance(path.dtype))
    poison = jnp.where(valid, 1, jnp.nan).astype(path.dtype)
    return StatePosterior(poison * path, cholesky, poison * value)


def make_posterior(system: System, order: int) -> StatePosterior:
    prior, evidence = make_prior(system, order), make_evidence(system)

    def log_joint(path: Array) -> Array:
        terms = evidence.terms(to_states(path, order))
        return prior.log_prob(path) + evidence.constant + jnp.sum(terms)

    cholesky = BandedCholesky(prior.band(evidence.information()))
    path = cholesky.solve(axes.grad(log_joint)(jnp.zeros(prior.shape, system.y.dtype)))
    # A second Newton step wins back what small state noise costs the first.
    path += jax.lax.stop_gradient(cholesky.solve(axes.grad(log_joint)(path)))
    return at_mode(path, cholesky, log_joint(path))
