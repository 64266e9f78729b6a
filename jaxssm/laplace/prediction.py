"""Forecasts of a `NonGaussian`. The model and y cover the future periods too, as gaps."""

import functools
import itertools
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.kalman.forecast import Forecast, window
from jaxssm.kalman.smoother import smooth
from jaxssm.laplace.importance import ImportanceResult, importance_sample, resampled
from jaxssm.laplace.likelihood import laplace
from jaxssm.linalg.covariance import square_root
from jaxssm.linalg.small import matmul
from jaxssm.spec.kinds import linear_system
from jaxssm.spec.non_gaussian import NonGaussian, distribution, draw_given_signal, is_within
from jaxssm.spec.simulation import draw_paths
from jaxssm.spec.system import System


@functools.cache
def quadrature_nodes(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Of a standard normal: Gauss–Hermite up to three dimensions, and then a Latin hypercube with
    the right first two moments."""
    if size <= 3:
        points, weights = np.polynomial.hermite_e.hermegauss((48, 24, 14)[size - 1])
        grid = np.array(list(itertools.product(range(len(points)), repeat=size)))
        return points[grid], np.prod(weights[grid] / weights.sum(), axis=1)
    levels = np.array([NormalDist().inv_cdf((k + 0.5) / 4096) for k in range(4096)])
    points = np.random.default_rng(0).permuted(np.tile(levels, (size, 1)), axis=1)
    points = np.linalg.solve(np.linalg.cholesky(points @ points.T / 4096), points).T
    return np.vstack([points, -points]), np.full(8192, 1 / 8192)


def _of_data(model: NonGaussian, signals: Array, weights: Array, t: Array) -> tuple[Array, Array]:
    """The mean and covariance of one period's y, under weighted values (N, k) of its signal."""

    def given(signal: Array) -> tuple[Array, Array]:
        own = distribution(model, signal, t)
        mean = jnp.broadcast_to(own.mean, own.shape()).ravel()
        if hasattr(own, "covariance_matrix"):
            return mean, own.covariance_matrix
        variances = jnp.broadcast_to(own.variance, own.shape()).ravel()
        if own.event_dim:  # Its covariances are not known.
            return mean, jnp.where(np.eye(len(mean), dtype=bool), variances, jnp.nan)
        return mean, jnp.diag(variances)

    means, covs = jax.vmap(given)(signals)
    errors = means - (mean := matmul(weights, means))
    return mean, jnp.sum(weights[:, None, None] * covs, 0) + matmul(weights * errors.T, errors)


def _signals(system: System, states: Array) -> Array:
    return system.obs_intercept + jnp.sum(system.design * states[..., None, :], axis=-1)


def _within(model: NonGaussian, times: Array, values: Array) -> Array:
    return jnp.where(is_within(model, times)[:, None], values, jnp.nan)


def _forecast(
    model: NonGaussian, times: Array, signals: Array, weights: Array, mean: Array, cov: Array
) -> Forecast:
    means, covs = jax.vmap(_of_data, (None, 1, None, 0))(model, signals, weights, times)
    design = jnp.zeros((1, model.num_series, model.num_states), mean.dtype)
    return Forecast(_within(model, times, means), mean, cov, design, covs)


def forecast(model: NonGaussian, y: Array, start: Array, steps: int) -> Forecast:
    """Under the Laplace approximation."""
    times, ahead = (
        start + jnp.arange(steps, dtype=jnp.int32),
        window(linear_system(model, y), start, steps),
    )
    mean, cov = (own[times] for own in smooth(laplace(model, y).posterior.system, "auto")[:2])
    roots = jax.vmap(square_root)(matmul(matmul(ahead.design, cov), ahead.design.mT))
    points, weights = (jnp.asarray(own, mean.dtype) for own in quadrature_nodes(roots.shape[-1]))
    signals = _signals(ahead, mean) + jnp.moveaxis(matmul(roots, points.T), -1, 0)
    return _forecast(model, times, signals, weights, mean, cov)


def corrected_forecast(
    model: NonGaussian, y: Array, start: Array, steps: int, key: Array, count: int
) -> tuple[Forecast, Array]:
    """From weighted draws, with the effective size of those."""
    times, draws = (
        start + jnp.arange(steps, dtype=jnp.int32),
        importance_sample(key, model, y, count),
    )
    states, ahead = draws.states[:, times], window(linear_system(model, y), start, steps)
    errors = jnp.moveaxis(states - draws.mean[times], 0, -1)
    cov = matmul(errors * draws.weights, errors.mT)
    found = _forecast(model, times, _signals(ahead, states), draws.weights, draws.mean[times], cov)
    return found, draws.effective_sample_size


def paths_after(
    key: Array, model: NonGaussian, y: Array, last: Array, start: Any, steps: int
) -> Array:
    """Data (steps, n) from period `start`, given the state of the period before."""
    (first, second), system = jax.random.split(key), linear_system(model, y)
    signal = draw_paths(first, window(system, start - 1, steps + 1).known_from(last))[1][1:]
    values = draw_given_signal(second, model, signal, start).astype(signal.dtype)
    return _within(model, start + jnp.arange(steps, dtype=jnp.int32), values + 0 * jnp.sum(last))


def sample_forecast(
    model: NonGaussian, y: Array, start: Array, steps: int, key: Array, count: int, paths: int
) -> tuple[Array, Array]:
    """(paths, steps, n), from `count` weighted draws of the last state; and their effective
    size."""
    keys = jax.random.split(key, 3)
    draws: ImportanceResult = importance_sample(keys[0], model, y, count)
    last = draws.states[resampled(keys[1], draws.weights, paths), start - 1]
    each = jax.vmap(lambda key, own: paths_after(key, model, y, own, start, steps))
    return each(jax.random.split(keys[2], paths), last), draws.effective_sample_size
