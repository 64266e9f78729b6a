"""The states given the data (Chan and Jeliazkov 2009, algorithm 1 and equation 11)."""

import abc
import math
from collections.abc import Callable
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
from jaxssm.precision.terms import LOG_TWO_PI, Prior, make_evidence, make_prior
from jaxssm.spec.system import System


class StatePosterior(eqx.Module):
    """A Gaussian distribution of all the states. It is a pytree, so a sampler can carry it along.

    Both engines give one, and nothing else need ask which.

    Attributes:
        log_likelihood: of the data, with the states integrated out.
    """

    log_likelihood: eqx.AbstractVar[Array]

    @property
    @abc.abstractmethod
    def mean(self) -> Array:
        """(T, m)."""

    @property
    @abc.abstractmethod
    def cov(self) -> Array:
        """(T, m, m), each period's covariance."""

    @property
    @abc.abstractmethod
    def lag_cov(self) -> Array:
        """(T − 1, m, m), Cov(x[t + 1], x[t])."""

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws whole paths.

        Args:
            key: a JAX random key.
            sample_shape: how many, as a shape.

        Returns:
            `sample_shape` + (T, m).
        """
        draws = self.mean + self._errors(key, math.prod(sample_shape))
        return draws.reshape(*sample_shape, *self.mean.shape)

    @abc.abstractmethod
    def log_prob(self, states: Any) -> Array:
        """The log-density of paths. In companion form, that of their distinct values.

        Args:
            states: (…, T, m).

        Returns:
            (…).
        """

    @abc.abstractmethod
    def _errors(self, key: Array, count: int) -> Array:
        """Draws less the mean, (count, T, m)."""

    @abc.abstractmethod
    def _coloured(self, normals: Any) -> Array:
        """The draw that some standard normals make."""

    @abc.abstractmethod
    def _whitened(self, key: Array, states: Array) -> Any:
        """Standard normals that make this draw. If many do, a draw of them."""


class BandPosterior(StatePosterior):
    """With its banded precision factored already, so that a draw costs one back-substitution."""

    _path: Array
    _cholesky: BandedCholesky
    log_likelihood: Array

    @property
    def _order(self) -> int:
        return self._cholesky.band.shape[-3] - 1

    @property
    def mean(self) -> Array:
        return to_states(self._path, self._order)

    @property
    def cov(self) -> Array:
        return self._covariances(0)

    @property
    def lag_cov(self) -> Array:
        return self._covariances(1)

    def _covariances(self, lag: int) -> Array:
        return to_covariances(self._cholesky.inverse(), lag) + 0 * self.log_likelihood

    def _errors(self, key: Array, count: int) -> Array:
        normals = random.normal(key, (*self._path.shape, count), self._path.dtype)
        errors = self._cholesky.solve_triangular(normals, transpose=True)
        return to_states(jnp.moveaxis(errors, -1, 0), self._order)

    def _coloured(self, normals: Array) -> Array:
        errors = self._cholesky.solve_triangular(normals, transpose=True)
        return to_states(self._path + errors, self._order)

    def _whitened(self, key: Array, states: Array) -> Array:
        errors = to_path(states, self._order) - self._path
        return multiply_upper(self._cholesky.factor, errors[..., None])[..., 0]

    def log_prob(self, states: Any) -> Array:
        states = jnp.asarray(states)
        if states.shape[-2:] != self.mean.shape:
            raise ValueError(
                f"states has shape {states.shape}: expected {self.mean.shape} after any batch axes."
            )
        errors = (to_path(states, self._order) - self._path).reshape(-1, *self._path.shape)
        white = multiply_upper(self._cholesky.factor, jnp.moveaxis(errors, 0, -1))
        squares = jnp.sum(white**2, axis=(0, 1)).reshape(states.shape[:-2])
        return peak_density(self._cholesky) - 0.5 * squares


def peak_density(cholesky: BandedCholesky) -> Array:
    """The log-density, at its mean, of a Gaussian with this precision."""
    length, _, size, _ = cholesky.band.shape
    return 0.5 * (cholesky.log_det() - length * size * LOG_TWO_PI)


def at_mode(path: Array, cholesky: BandedCholesky, log_joint: Array) -> BandPosterior:
    """The posterior with this mode and precision; NaN if the factor has too few right digits."""
    value = log_joint - peak_density(cholesky)
    valid = jnp.isfinite(value) & (least_pivot_share(cholesky) > rank_tolerance(path.dtype))
    poison = jnp.where(valid, 1, jnp.nan).astype(path.dtype)
    return BandPosterior(_path=poison * path, _cholesky=cholesky, log_likelihood=poison * value)


def banded_posterior(
    prior: Prior, terms: Callable[[Array], Array], information: Array
) -> BandPosterior:
    """Under log-densities of the data that are quadratic in the states, with these curvatures."""

    def log_joint(path: Array) -> Array:
        return prior.log_prob(path) + jnp.sum(terms(to_states(path, prior.order)))

    cholesky = BandedCholesky(prior.band(information))
    path = cholesky.solve(axes.grad(log_joint)(jnp.zeros(prior.shape, prior.mean.dtype)))
    # A second Newton step wins back what small state noise costs the first.
    path += jax.lax.stop_gradient(cholesky.solve(axes.grad(log_joint)(path)))
    return at_mode(path, cholesky, log_joint(path))


def make_posterior(system: System, order: int) -> BandPosterior:
    evidence = make_evidence(system)
    return banded_posterior(
        make_prior(system, order),
        lambda states: evidence.constant + jnp.sum(evidence.terms(states)),
        evidence.information(),
    )
