"""Forecasts of a `NonGaussian`. The model and y cover the future periods too, as gaps.

Every forecast is of `steps` periods, of which the first is period `start`.
"""

import functools
import itertools
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray
from jaxssm.kalman.forecast import Forecast, slice_system
from jaxssm.kalman.smoother import smooth
from jaxssm.laplace.importance import importance_sample, resample
from jaxssm.laplace.likelihood import approximate_at_mode
from jaxssm.linalg.covariance import square_root
from jaxssm.linalg.small import matmul
from jaxssm.spec.kinds import linear_system
from jaxssm.spec.non_gaussian import (
    NonGaussian,
    draw_given_signal,
    has_observation_rows,
    observation_distribution,
)
from jaxssm.spec.simulation import draw_paths
from jaxssm.spec.system import System

# The Gauss–Hermite nodes along each axis, for a signal of one, two and three dimensions.
_NODES_PER_AXIS = (48, 24, 14)
# The points of the Latin hypercube, each of which is also mirrored.
_HYPERCUBE_SIZE = 4096


@functools.cache
def quadrature_nodes(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the nodes (N, dimension) and weights (N,) for a mean under a standard normal.

    They are Gauss–Hermite up to three dimensions, and beyond that a Latin hypercube with the right
    first two moments.
    """
    if dimension <= len(_NODES_PER_AXIS):
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES_PER_AXIS[dimension - 1])
        grid = np.array(list(itertools.product(range(len(nodes)), repeat=dimension)))
        return nodes[grid], np.prod(weights[grid] / weights.sum(), axis=1)
    count = _HYPERCUBE_SIZE
    quantiles = np.array([NormalDist().inv_cdf((i + 0.5) / count) for i in range(count)])
    hypercube = np.random.default_rng(0).permuted(np.tile(quantiles, (dimension, 1)), axis=1)
    nodes = np.linalg.solve(np.linalg.cholesky(hypercube @ hypercube.T / count), hypercube).T
    return np.vstack([nodes, -nodes]), np.full(2 * count, 1 / (2 * count))


def _observation_moments(
    model: NonGaussian, signals: Array, weights: Array, t: Array
) -> tuple[Array, Array]:
    """Returns the mean (n,) and covariance (n, n) of y[t], from weighted signals (N, k).

    The covariance is E Cov(y | signal) + Cov E(y | signal).
    """

    def conditional_moments(signal: Array) -> tuple[Array, Array]:
        y_distribution = observation_distribution(model, signal, t)
        mean = jnp.broadcast_to(y_distribution.mean, y_distribution.shape()).ravel()
        if hasattr(y_distribution, "covariance_matrix"):
            return mean, y_distribution.covariance_matrix
        variances = jnp.broadcast_to(y_distribution.variance, y_distribution.shape()).ravel()
        if y_distribution.event_dim:  # The series are dependent, with unknown covariances.
            return mean, jnp.where(np.eye(len(mean), dtype=bool), variances, jnp.nan)
        return mean, jnp.diag(variances)

    means, covs = jax.vmap(conditional_moments)(signals)
    mean = matmul(weights, means)
    errors = means - mean
    return mean, jnp.sum(weights[:, None, None] * covs, 0) + matmul(weights * errors.T, errors)


def _to_signals(system: System, states: Array) -> Array:
    """Returns the signals (…, steps, k) of states (…, steps, m)."""
    return system.obs_intercept + jnp.sum(system.design * states[..., None, :], axis=-1)


def _mask_beyond_model(model: NonGaussian, periods: Array, rows: Array) -> Array:
    """Returns rows (steps, n), with NaN in periods past the arrays that `observation` indexes."""
    return jnp.where(has_observation_rows(model, periods)[:, None], rows, jnp.nan)


def _make_forecast(
    model: NonGaussian,
    periods: Array,
    signals: Array,
    weights: Array,
    state_mean: Array,
    state_cov: Array,
) -> Forecast:
    """Returns the forecast from signals (N, steps, k), weights (N,) and the states' moments."""
    means, covs = jax.vmap(_observation_moments, (None, 1, None, 0))(
        model, signals, weights, periods
    )
    # With a design of zero, `Forecast` takes its noise for the whole covariance of y.
    design = jnp.zeros((1, model.num_series, model.num_states), state_mean.dtype)
    return Forecast(_mask_beyond_model(model, periods, means), state_mean, state_cov, design, covs)


def forecast(model: NonGaussian, y: Array, start: Array, steps: int) -> Forecast:
    """Returns the forecast under the Laplace approximation, by quadrature over each signal."""
    periods = start + jnp.arange(steps, dtype=jnp.int32)
    future = slice_system(linear_system(model, y), start, steps)
    states = smooth(approximate_at_mode(model, y).posterior.system, "auto")
    state_mean = states.mean[periods]
    state_cov = states.cov[periods]
    signal_roots = jax.vmap(square_root)(matmul(matmul(future.design, state_cov), future.design.mT))
    host_nodes, host_weights = quadrature_nodes(signal_roots.shape[-1])
    nodes = jnp.asarray(host_nodes, state_mean.dtype)
    weights = jnp.asarray(host_weights, state_mean.dtype)
    signals = _to_signals(future, state_mean) + jnp.moveaxis(matmul(signal_roots, nodes.T), -1, 0)
    return _make_forecast(model, periods, signals, weights, state_mean, state_cov)


def forecast_by_importance(
    model: NonGaussian, y: Array, start: Array, steps: int, key: Array, num_draws: int
) -> tuple[Forecast, Array]:
    """Returns the forecast by importance sampling, and the effective sample size of its draws."""
    periods = start + jnp.arange(steps, dtype=jnp.int32)
    draws = importance_sample(key, model, y, num_draws)
    states = draws.states[:, periods]
    future = slice_system(linear_system(model, y), start, steps)
    errors = jnp.moveaxis(states - draws.mean[periods], 0, -1)
    state_cov = matmul(errors * draws.weights, errors.mT)
    signals = _to_signals(future, states)
    moments = _make_forecast(model, periods, signals, draws.weights, draws.mean[periods], state_cov)
    return moments, draws.effective_sample_size


def draw_future_path(
    key: Array,
    model: NonGaussian,
    y: AnyArray,
    last_state: Array,
    start: Array | np.int32,
    steps: int,
) -> Array:
    """Draws data (steps, n) from period `start` on, given the state (m,) of the period before."""
    state_key, observation_key = jax.random.split(key)
    system = slice_system(linear_system(model, y), start - 1, steps + 1).starting_from(last_state)
    _, signal = draw_paths(state_key, system)
    observations = draw_given_signal(observation_key, model, signal[1:], start).astype(signal.dtype)
    periods = start + jnp.arange(steps, dtype=jnp.int32)
    # Zero times the state passes on a NaN in it, which a draw of counts could hide.
    return _mask_beyond_model(model, periods, observations + 0 * jnp.sum(last_state))


def sample_forecast(
    model: NonGaussian,
    y: Array,
    start: Array,
    steps: int,
    key: Array,
    num_draws: int,
    num_paths: int,
) -> tuple[Array, Array]:
    """Draws paths of the data, (paths, steps, n), from `num_draws` weighted draws of the states.

    It also returns the effective sample size of those draws.
    """
    keys = jax.random.split(key, 3)
    draws = importance_sample(keys[0], model, y, num_draws)
    last_states = draws.states[resample(keys[1], draws.weights, num_paths), start - 1]

    def draw_path(key: Array, last_state: Array) -> Array:
        return draw_future_path(key, model, y, last_state, start, steps)

    paths = jax.vmap(draw_path)(jax.random.split(keys[2], num_paths), last_states)
    return paths, draws.effective_sample_size
