"""Forecasts. The system covers the data's periods and then the future ones, as gaps."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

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
        mean: (steps, n), of the observations.
        state_mean: (steps, m).
        state_cov: (steps, m, m).
    """

    mean: Array
    state_mean: Array
    state_cov: Array
    _design: Array
    _noise: Array

    @property
    def cov(self) -> Array:
        """(steps, n, n), of the observations. It is formed only when asked for."""
        signal = matmul(matmul(self._design, self.state_cov), self._design.mT)
        return symmetrize(signal) + as_matrix(self._noise)

    @property
    def var(self) -> Array:
        """(steps, n), the diagonal of `cov`."""
        signal = jnp.sum(matmul(self._design, self.state_cov) * self._design, axis=-1)
        return signal + variances(self._noise)


def _rows(array: Array, start: Array, steps: int) -> Array:
    return array if len(array) == 1 else jax.lax.dynamic_slice_in_dim(array, start, steps)


def window(system: System, start: Array, steps: int) -> System:
    """Some periods of a system, with its own start."""
    timed = ["y", "obs_intercept", "design", "obs_noise"]
    timed += ["transition", "state_intercept", "state_noise"]
    changes = {name: _rows(getattr(system, name), start, steps) for name in timed}
    return dataclasses.replace(system, **changes)  # type: ignore[arg-type]


def forecast(system: System, start: Array, steps: int) -> Forecast:
    """Of `steps` periods from period `start`."""
    states, ahead = smooth(system, "auto"), window(system, start, steps)
    mean = _rows(states.mean, start, steps)
    signal = ahead.obs_intercept + jnp.sum(ahead.design * mean[:, None], axis=-1)
    return Forecast(signal, mean, _rows(states.cov, start, steps), ahead.design, ahead.obs_noise)


def forecast_moments(system: System, start: Array, steps: int) -> Array:
    """The means and the variances of the same, (2, steps), for one series. It has no derivative."""

    def scan(system: System, start: Array) -> Array:
        moments = forecast(system, start, steps)
        return jnp.stack([moments.mean[:, 0], moments.var[:, 0]])

    return dispatch(functools.partial(kernels.forecast_moments, steps=steps), scan, system, start)


def sample_forecast(key: Array, system: System, start: Array, steps: int, draws: int) -> Array:
    """(draws, steps, n)."""
    moments = forecast(system, start, steps)
    # A state that the data fix exactly has a variance of rounding error, of either sign.
    root = square_root(moments.state_cov[0])
    cov = matmul(root, root.T)
    ahead = dataclasses.replace(window(system, start, steps), mean=moments.state_mean[0], cov=cov)
    return jax.vmap(lambda key: draw_paths(key, ahead)[1])(jax.random.split(key, draws))
