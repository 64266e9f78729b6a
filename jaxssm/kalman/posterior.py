"""The states given the data, as a `StatePosterior` from the Kalman filter.

Unlike the banded one, it serves any state noise. It turns to the band only for what the filter
cannot give: the density of a path, and draws when some observation variance is negative.
"""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import ArrayInput
from jaxssm.kalman import sampler
from jaxssm.kalman.smoother import smooth, smoothed_means
from jaxssm.linalg.branch import run_general_if
from jaxssm.linalg.covariance import ldl, safe_sqrt
from jaxssm.linalg.small import lower_inverse
from jaxssm.native import random
from jaxssm.precision.posterior import BandPosterior, StatePosterior, make_posterior
from jaxssm.precision.terms import multiply_each_period
from jaxssm.programs.cache import run
from jaxssm.programs.trees import is_traced
from jaxssm.spec.simulation import scale_normals
from jaxssm.spec.system import System, is_full

_CANNOT_SAMPLE = (
    "The states have singular noise, so they cannot be drawn where the density of the data is not "
    "log-concave. Use importance_sample, which can draw them."
)
_NO_DENSITY = (
    "The states have singular noise, so they have no joint density. log_prob needs a start of "
    "full rank, and a state noise that has full rank or is in companion form."
)


class SmootherNormals(NamedTuple):
    """The standard normals behind one draw of the simulation smoother."""

    start: Array  # (1, m)
    state_noise: Array  # (T, m)
    obs_noise: Array  # (T, n)


def _whiten(noise: Array, errors: Array) -> Array:
    """Undoes `scale_normals` for errors (T, k). A variable without variance gets zero."""
    pivots = noise[:, 0]
    if is_full(noise):
        lower, pivots = jax.vmap(ldl)(noise)
        errors = multiply_each_period(lower_inverse(lower), errors)
    return jnp.where(pivots > 0, errors / jnp.where(pivots > 0, safe_sqrt(pivots), 1), 0)


def _raise_if_nan(array: Array, message: str) -> None:
    if not is_traced(array) and np.isnan(array).any():
        raise ValueError(message)


def _log_prob(posterior: "KalmanPosterior", states: Array) -> Array:
    return posterior._as_band_posterior().log_prob(states)


class KalmanPosterior(StatePosterior):
    """The posterior of a system whose observation noise is diagonal, and may be negative."""

    log_likelihood: Array
    system: System
    _mean: Array
    _order: int = eqx.field(static=True)  # of the band that the states would have

    @property
    def mean(self) -> Array:
        return self._mean

    @property
    def cov(self) -> Array:
        return run(smooth, self.system, "auto").cov

    @property
    def lag_cov(self) -> Array:
        return run(smooth, self.system, "auto").lag_cov

    @property
    def is_signed(self) -> Array:
        """Whether some variance is negative, so that the simulation smoother cannot serve."""
        return jnp.any(self.system.obs_noise < 0)

    def _as_band_posterior(self) -> BandPosterior:
        return make_posterior(self.system, self._order)

    def _centred_system(self, y: Array) -> System:
        """Returns the system with these data, and with zero intercepts and a zero initial mean."""
        return dataclasses.replace(
            self.system,
            y=y,
            obs_intercept=jnp.zeros_like(self.system.obs_intercept[:1]),
            state_intercept=jnp.zeros_like(self.system.state_intercept[:1]),
            mean=jnp.zeros_like(self.system.mean),
        )

    def _draw_errors(self, key: Array, num_draws: int) -> Array:
        # Zero times y keeps its gaps, here and below.
        system = dataclasses.replace(self._centred_system(0 * self.system.y), signed=False)
        return sampler.sample(key, system, num_draws, "univariate")

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        draws = run(KalmanPosterior._sample, self, key, tuple(sample_shape))
        _raise_if_nan(draws, _CANNOT_SAMPLE)
        return draws

    def _sample(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        num_draws = math.prod(sample_shape)
        errors = run_general_if(
            self.is_signed,
            lambda: self._as_band_posterior()._draw_errors(key, num_draws),
            lambda: self._draw_errors(key, num_draws),
        )
        return (self.mean + errors).reshape(*sample_shape, *self.mean.shape)

    def log_prob(self, states: ArrayInput) -> Array:
        log_densities = run(_log_prob, self, jnp.asarray(states))
        _raise_if_nan(log_densities, _NO_DENSITY)
        return log_densities

    def response(self, forces: Array) -> Array:
        """Returns Cov(x) Z' f, (T, m), for a force f on each observation's signal, (T, n).

        It is the smoothed mean of the centred system with data H f. A force in a gap is ignored.
        """
        y = 0 * self.system.y + self.system.obs_noise[:, 0] * forces
        _, mean = smoothed_means(self._centred_system(y))
        return mean

    def normals(self, key: Array) -> SmootherNormals:
        """Draws the standard normals that `_states_from_normals` takes."""
        num_periods, n, m = self.system.sizes
        normals = random.normal(key, (num_periods + 1, m + n), self.system.y.dtype)
        return SmootherNormals(normals[:1, :m], normals[1:, :m], normals[1:, m:])

    def _states_from_normals(self, normals: SmootherNormals) -> Array:
        system = self.system
        noisy_system = dataclasses.replace(
            self._centred_system(0 * system.y - scale_normals(system.obs_noise, normals.obs_noise)),
            state_intercept=scale_normals(system.state_noise, normals.state_noise),
            mean=scale_normals(system.cov[None], normals.start)[0],
        )
        _, errors = smoothed_means(noisy_system)
        return self.mean + errors

    def _normals_from_states(self, key: Array, states: Array) -> SmootherNormals:
        """Draws standard normals from which `_states_from_normals` makes these states.

        A draw is the error of smoothing a simulated path, which is independent of the simulated
        data. So fresh normals serve for the data. Their simulated path is then shifted by the
        difference between these states and their own draw, with the data held fixed.
        """
        system = self.system
        fresh = self.normals(key)
        shift = states - self._states_from_normals(fresh)
        state_noise_shift = jnp.roll(shift, -1, axis=0) - multiply_each_period(
            system.transition, shift
        )
        obs_noise_shift = jnp.where(
            jnp.isnan(system.y), 0, -multiply_each_period(system.design, shift)
        )
        return SmootherNormals(
            fresh.start + _whiten(system.cov[None], shift[:1]),
            fresh.state_noise + _whiten(system.state_noise, state_noise_shift.at[-1].set(0)),
            fresh.obs_noise + _whiten(system.obs_noise, obs_noise_shift),
        )
