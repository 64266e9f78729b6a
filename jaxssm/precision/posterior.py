"""The states given the data (Chan and Jeliazkov 2009, algorithm 1 and equation 11).

With L L' the banded precision of the path, a draw is the mean plus L⁻ᵀ times standard normals. The
log-likelihood is log p(y, x) − log p(x | y), taken at the mean.
"""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.aliases import ArrayInput, PyTree
from jaxssm.linalg.banded import BandedCholesky, min_pivot_ratio
from jaxssm.linalg.banded_scans import multiply_upper
from jaxssm.linalg.covariance import rank_tolerance
from jaxssm.native import axes, random
from jaxssm.precision.layout import to_covariances, to_path, to_states
from jaxssm.precision.terms import LOG_TWO_PI, PathPrior, make_data_density, make_prior
from jaxssm.spec.system import System


class StatePosterior(eqx.Module):
    """A Gaussian distribution of all the states. It is a pytree, so a sampler can carry it along.

    It behaves the same whether it comes from the Kalman filter or from a banded precision matrix.

    Attributes:
        log_likelihood: the log-density of the data, with the states integrated out.
    """

    log_likelihood: eqx.AbstractVar[Array]

    @property
    @abc.abstractmethod
    def mean(self) -> Array:
        """Each period's mean, (T, m)."""

    @property
    @abc.abstractmethod
    def cov(self) -> Array:
        """Each period's covariance, (T, m, m)."""

    @property
    @abc.abstractmethod
    def lag_cov(self) -> Array:
        """The covariances Cov(x[t + 1], x[t]), (T − 1, m, m)."""

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws whole paths of the states.

        Args:
            key: a JAX random key.
            sample_shape: the number of draws, as a shape.

        Returns:
            The draws, of shape `sample_shape` + (T, m).
        """
        draws = self.mean + self._draw_errors(key, math.prod(sample_shape))
        return draws.reshape(*sample_shape, *self.mean.shape)

    @abc.abstractmethod
    def log_prob(self, states: ArrayInput) -> Array:
        """Returns the log-density of paths. In companion form, it is that of their distinct values.

        Args:
            states: one path or several, (…, T, m).

        Returns:
            The log-density of each path, (…).
        """

    @abc.abstractmethod
    def _draw_errors(self, key: Array, num_draws: int) -> Array:
        """Draws deviations from the mean, (draws, T, m)."""

    @abc.abstractmethod
    def _states_from_normals(self, normals: PyTree) -> Array:
        """Returns the draw (T, m) that these standard normals make. A subclass lays them out."""

    @abc.abstractmethod
    def _normals_from_states(self, key: Array, states: Array) -> PyTree:
        """Returns standard normals that make this draw. If many do, it draws among them."""


class BandPosterior(StatePosterior):
    """A posterior whose banded precision is factored, so that a draw is one back-substitution."""

    _path: Array  # the mean, as a path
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
        return self._covariances(lag=0)

    @property
    def lag_cov(self) -> Array:
        return self._covariances(lag=1)

    def _covariances(self, lag: int) -> Array:
        # Zero times the log-likelihood is NaN where the model is not valid.
        return to_covariances(self._cholesky.inverse(), lag) + 0 * self.log_likelihood

    def _draw_errors(self, key: Array, num_draws: int) -> Array:
        normals = random.normal(key, (*self._path.shape, num_draws), self._path.dtype)
        errors = self._cholesky.solve_triangular(normals, transpose=True)
        return to_states(jnp.moveaxis(errors, -1, 0), self._order)

    def _states_from_normals(self, normals: Array) -> Array:
        errors = self._cholesky.solve_triangular(normals, transpose=True)
        return to_states(self._path + errors, self._order)

    def _normals_from_states(self, key: Array, states: Array) -> Array:
        errors = to_path(states, self._order) - self._path
        return multiply_upper(self._cholesky.factor, errors[..., None])[..., 0]

    def log_prob(self, states: ArrayInput) -> Array:
        states = jnp.asarray(states)
        if states.shape[-2:] != self.mean.shape:
            raise ValueError(
                f"states has shape {states.shape}: expected {self.mean.shape} after any batch axes."
            )
        errors = (to_path(states, self._order) - self._path).reshape(-1, *self._path.shape)
        normals = multiply_upper(self._cholesky.factor, jnp.moveaxis(errors, 0, -1))
        squared_lengths = jnp.sum(normals**2, axis=(0, 1)).reshape(states.shape[:-2])
        return _log_density_at_mean(self._cholesky) - 0.5 * squared_lengths


def _log_density_at_mean(cholesky: BandedCholesky) -> Array:
    """Returns the log-density, at its mean, of a Gaussian with this precision."""
    path_length, _, r, _ = cholesky.band.shape
    return 0.5 * (cholesky.log_det() - path_length * r * LOG_TWO_PI)


def make_posterior_at_mode(
    path: Array, cholesky: BandedCholesky, log_joint: Array
) -> BandPosterior:
    """Returns the posterior with this mode and precision, given log p(y, x) at the mode.

    Its mean and log-likelihood are NaN if the factor has too few correct digits.
    """
    log_likelihood = log_joint - _log_density_at_mean(cholesky)
    is_valid = jnp.isfinite(log_likelihood)
    is_valid &= min_pivot_ratio(cholesky) > rank_tolerance(path.dtype)
    one_or_nan = jnp.where(is_valid, 1, jnp.nan).astype(path.dtype)
    return BandPosterior(
        _path=one_or_nan * path, _cholesky=cholesky, log_likelihood=one_or_nan * log_likelihood
    )


def solve_posterior(
    prior: PathPrior, data_terms: Callable[[Array], Array], information: Array
) -> BandPosterior:
    """Returns the posterior under a log-density of the data that is quadratic in the states.

    Args:
        prior: the density of the path.
        data_terms: maps states (T, m) to terms that sum to that log-density.
        information: minus its second derivative in each period's state, (T, m, m).
    """

    def log_joint(path: Array) -> Array:
        return prior.log_prob(path) + jnp.sum(data_terms(to_states(path, prior.order)))

    cholesky = BandedCholesky(prior.band(information))
    # One Newton step from zero reaches the mode of a quadratic.
    path = cholesky.solve(axes.grad(log_joint)(jnp.zeros(prior.shape, prior.mean.dtype)))
    # A second step wins back the digits that small state noise costs the first.
    path += jax.lax.stop_gradient(cholesky.solve(axes.grad(log_joint)(path)))
    return make_posterior_at_mode(path, cholesky, log_joint(path))


def make_posterior(system: System, order: int) -> BandPosterior:
    """Returns the posterior of a system in companion form of this order; NaN if it has no band."""
    data_density = make_data_density(system)
    return solve_posterior(
        make_prior(system, order),
        lambda states: data_density.constant + jnp.sum(data_density.terms(states)),
        data_density.information(),
    )
