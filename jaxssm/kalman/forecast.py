"""Forecasts of a linear Gaussian model.

The system covers the data's periods and then the future ones, as gaps. So a forecast is the
smoothed distribution of those gaps.
"""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxssm.kalman import kernels
from jaxssm.kalman.smoother import smooth
from jaxssm.linalg.covariance import square_root
from jaxssm.linalg.small import matmul, symmetrize
from jaxssm.native.backend import dispatch
from jaxssm.spec.simulation import draw_paths
from jaxssm.spec.system import System, as_matrix, variances


class Forecast(eqx.Module):
    """The result of `forecast`: moments of the periods after the data, given the data.

    Attributes:
        mean: (steps, n), the mean of the observations.
        state_mean: (steps, m), the mean of the states.
        state_cov: (steps, m, m), their covariance.
    """

    mean: Array
    state_mean: Array
    state_cov: Array
    _design: Array
    _noise: Array

    @property
    def cov(self) -> Array:
        """The covariance of the observations, (steps, n, n). It is formed only when asked for."""
        signal_cov = matmul(matmul(self._design, self.state_cov), self._design.mT)
        return symmetrize(signal_cov) + as_matrix(self._noise)

    @property
    def var(self) -> Array:
        """The variances of the observations, (steps, n): the diagonal of `cov`."""
        signal_var = jnp.sum(matmul(self._design, self.state_cov) * self._design, axis=-1)
        return signal_var + variances(self._noise)


def _slice_periods(array: Array, start: ArrayLike, steps: int) -> Array:
    """Returns `steps` rows from row `start`, or the array itself if one row serves all periods."""
    return array if len(array) == 1 else jax.lax.dynamic_slice_in_dim(array, start, steps)


def slice_system(system: System, start: ArrayLike, steps: int) -> System:
    """Returns the system over `steps` periods from period `start`.

    The distribution of the first state is left as it is, for the caller to replace.
    """
    cut = functools.partial(_slice_periods, start=start, steps=steps)
    return dataclasses.replace(
        system,
        y=cut(system.y),
        obs_intercept=cut(system.obs_intercept),
        design=cut(system.design),
        obs_noise=cut(system.obs_noise),
        transition=cut(system.transition),
        state_intercept=cut(system.state_intercept),
        state_noise=cut(system.state_noise),
    )


def forecast(system: System, start: Array, steps: int) -> Forecast:
    """Returns the forecast of `steps` periods, of which the first is period `start`."""
    states = smooth(system, "auto")
    future = slice_system(system, start, steps)
    state_mean = _slice_periods(states.mean, start, steps)
    mean = future.obs_intercept + jnp.sum(future.design * state_mean[:, None], axis=-1)
    state_cov = _slice_periods(states.cov, start, steps)
    return Forecast(mean, state_mean, state_cov, future.design, future.obs_noise)


def forecast_moments(system: System, start: Array, steps: int) -> Array:
    """Returns the means and variances of one series' forecast, (2, steps), with no derivative."""

    def scan(system: System, start: Array) -> Array:
        moments = forecast(system, start, steps)
        return jnp.stack([moments.mean[:, 0], moments.var[:, 0]])

    return dispatch(functools.partial(kernels.forecast_moments, steps=steps), scan, system, start)


def future_system(system: System, start: Array, steps: int) -> System:
    """Returns the system of `steps` periods from period `start`, whose first state has its
    distribution given the data."""
    moments = forecast(system, start, steps)
    # A state that the data fix exactly has a variance of rounding error, of either sign. Going
    # through the square root makes the covariance positive semidefinite.
    root = square_root(moments.state_cov[0])
    return dataclasses.replace(
        slice_system(system, start, steps),
        mean=moments.state_mean[0],
        cov=matmul(root, root.T),
        diffuse=(False,) * len(root),
        given_cov=False,
    )


def sample_forecast(key: Array, system: System, start: Array, steps: int, num_draws: int) -> Array:
    """Draws paths of the observations from period `start` on, (draws, steps, n)."""
    future = future_system(system, start, steps)

    def draw(key: Array) -> Array:
        _, observations = draw_paths(key, future)
        return observations

    return jax.vmap(draw)(jax.random.split(key, num_draws))
