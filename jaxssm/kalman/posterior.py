"""The states given the data, as the Kalman engine gives them. It serves any state noise."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.kalman import sampler
from jaxssm.kalman.smoother import smooth, smoothed_means
from jaxssm.linalg.branch import general_if
from jaxssm.linalg.covariance import ldl, safe_sqrt
from jaxssm.linalg.small import lower_inverse
from jaxssm.native import random
from jaxssm.precision.posterior import BandPosterior, StatePosterior, make_posterior
from jaxssm.precision.terms import times
from jaxssm.programs.cache import run
from jaxssm.programs.trees import is_traced
from jaxssm.spec.simulation import colour
from jaxssm.spec.system import System, is_full

_NO_DRAWS = "where the density is not log-concave only importance_sample draws them."


class Normals(NamedTuple):
    """The standard normals behind one draw of the simulation smoother."""

    start: Array  # (1, m)
    shocks: Array  # (T, m)
    noise: Array  # (T, n)


def _whitened(noise: Array, errors: Array) -> Array:
    """Undoes `colour`, but for the variables without variance, which get zero."""
    pivots = noise[:, 0]
    if is_full(noise):
        lower, pivots = jax.vmap(ldl)(noise)
        errors = times(lower_inverse(lower), errors)
    return jnp.where(pivots > 0, errors / jnp.where(pivots > 0, safe_sqrt(pivots), 1), 0)


def _concrete(value: Array, problem: str) -> Array:
    if not is_traced(value) and np.isnan(value).any():
        raise ValueError(f"The states have singular noise, so {problem}")
    return value


def _log_prob(posterior: "KalmanPosterior", states: Array) -> Array:
    return posterior._banded().log_prob(states)


class KalmanPosterior(StatePosterior):
    """Of a system with diagonal observation noise."""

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

    def _banded(self) -> BandPosterior:
        return make_posterior(self.system, self._order)

    def _errors(self, key: Array, count: int) -> Array:
        centred = dataclasses.replace(self._centred(0 * self.system.y), signed=False)
        return sampler.sample(key, centred, count, "univariate")

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return _concrete(run(KalmanPosterior._sample, self, key, tuple(sample_shape)), _NO_DRAWS)

    def _sample(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        count = math.prod(sample_shape)
        errors = general_if(
            self.is_signed,
            lambda: self._banded()._errors(key, count),
            lambda: self._errors(key, count),
        )
        return (self.mean + errors).reshape(*sample_shape, *self.mean.shape)

    def log_prob(self, states: Any) -> Array:
        return _concrete(run(_log_prob, self, jnp.asarray(states)), "they have no joint density.")

    def _centred(self, y: Array) -> System:
        names = "obs_intercept", "state_intercept", "mean"
        zeros: Any = {name: jnp.zeros_like(getattr(self.system, name)[:1]) for name in names[:2]}
        return dataclasses.replace(self.system, y=y, mean=jnp.zeros_like(self.system.mean), **zeros)

    def response(self, forces: Array) -> Array:
        """Cov(x) Z' f, (T, m), for a force f on each observation's signal. Gaps take none."""
        system = self.system
        return smoothed_means(self._centred(0 * system.y + system.obs_noise[:, 0] * forces))[1]

    def normals(self, key: Array) -> Normals:
        periods, n, m = self.system.sizes
        own = random.normal(key, (periods + 1, m + n), self.system.y.dtype)
        return Normals(own[:1, :m], own[1:, :m], own[1:, m:])

    def _coloured(self, normals: Normals) -> Array:
        system = self.system
        noisy = dataclasses.replace(
            self._centred(0 * system.y - colour(system.obs_noise, normals.noise)),
            state_intercept=colour(system.state_noise, normals.shocks),
            mean=colour(system.cov[None], normals.start)[0],
        )
        return self.mean + smoothed_means(noisy)[1]

    def _whitened(self, key: Array, states: Array) -> Normals:
        """A draw is the error of smoothing a simulated path, which is independent of the simulated
        data. So fresh data serve, and the path moves by what their draw differs from these
        states."""
        system, fresh = self.system, self.normals(key)
        change = states - self._coloured(fresh)
        shocks = jnp.roll(change, -1, axis=0) - times(system.transition, change)
        noise = jnp.where(jnp.isnan(system.y), 0, -times(system.design, change))
        return Normals(
            fresh.start + _whitened(system.cov[None], change[:1]),
            fresh.shocks + _whitened(system.state_noise, shocks.at[-1].set(0)),
            fresh.noise + _whitened(system.obs_noise, noise),
        )
