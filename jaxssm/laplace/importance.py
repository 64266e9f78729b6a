"""Importance sampling: draws from the approximation, weighted towards the exact posterior."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxssm.kalman.smoother import SmoothResult
from jaxssm.laplace.engines import Approximation, approximate_by_band
from jaxssm.laplace.expansion import CurvatureRule
from jaxssm.laplace.likelihood import approximate_at_mode
from jaxssm.linalg.small import matmul
from jaxssm.precision.posterior import BandPosterior, StatePosterior
from jaxssm.precision.tails import draw_standardized, log_kernel
from jaxssm.spec.non_gaussian import NonGaussian


class ImportanceResult(NamedTuple):
    """The result of `importance_sample`.

    Attributes:
        log_likelihood: the log of an unbiased estimate of the likelihood.
        effective_sample_size: 1 / Σ weights². Distrust the other fields if it is below about 30.
        states: (num_samples, T, m), the draws.
        weights: (num_samples,), summing to one.
    """

    log_likelihood: Array
    effective_sample_size: Array
    states: Array
    weights: Array

    @property
    def mean(self) -> Array:
        """The weighted mean of the draws, (T, m), which estimates that of the states given y."""
        return jnp.sum(self.weights[..., None, None] * self.states, axis=-3)


def draw_with_weights(
    key: Array,
    model: NonGaussian,
    y: Array,
    approximation: Approximation[StatePosterior],
    num_draws: int,
    df: float | None = None,
) -> ImportanceResult:
    """Draws from an approximation, and weights each draw by the exact density over the proposal's.

    Each draw comes with its mirror image about the mean, which takes out most of the error of an
    estimated mean. With `df` the proposal is a Student-t, and the approximation must be the band's.
    """
    posterior = approximation.posterior
    num_pairs = (num_draws + 1) // 2
    # The tail ratio is the Gaussian's density over the proposal's.
    if df is None:
        errors = posterior._draw_errors(key, num_pairs)
        log_tail_ratios = jnp.zeros(num_pairs, y.dtype)
    else:
        assert isinstance(posterior, BandPosterior)
        standard_draws = jnp.moveaxis(draw_standardized(key, posterior._path, num_pairs, df), -1, 0)
        squared_lengths = jnp.sum(standard_draws**2, axis=(1, 2))
        errors = jax.vmap(posterior._states_from_normals)(standard_draws) - posterior.mean
        dimension = posterior._path.size
        log_tail_ratios = -0.5 * squared_lengths - log_kernel(squared_lengths, dimension, df)
    states = posterior.mean + jnp.concatenate([errors, -errors])[:num_draws]

    def path_log_weight(path: Array) -> Array:
        return jnp.sum(approximation.log_weights(model, y, path))

    log_weights = jnp.tile(log_tail_ratios, 2)[:num_draws].astype(states.dtype)
    log_weights += jax.vmap(path_log_weight)(states)
    # A draw without a density gets no weight, but the NaN of a failed approximation must remain.
    has_no_density = jnp.isnan(log_weights) & jnp.isfinite(posterior.log_likelihood)
    log_weights = jnp.where(has_no_density, -jnp.inf, log_weights)
    weights = jax.nn.softmax(log_weights)
    log_mean_weight = logsumexp(log_weights) - math.log(num_draws)
    return ImportanceResult(
        posterior.log_likelihood + log_mean_weight, 1 / jnp.sum(weights**2), states, weights
    )


def importance_sample(
    key: Array, model: NonGaussian, y: Array, num_draws: int, df: float | None = None
) -> ImportanceResult:
    """Returns weighted draws from the Laplace approximation, or from a Student-t if `df` is given.

    For one key, the result is a smooth function of the model. A Student-t needs the band.
    """
    if df is None:
        return draw_with_weights(
            key, model, y, approximate_at_mode(model, y, CurvatureRule.CLIPPED), num_draws
        )
    return draw_with_weights(
        key, model, y, approximate_at_mode(model, y, engine=approximate_by_band), num_draws, df
    )


def weighted_moments(draws: ImportanceResult) -> SmoothResult:
    """Returns the weighted means, covariances and lag covariances of the states."""
    errors = jnp.moveaxis(draws.states - draws.mean, 0, -1)  # (T, m, draws)
    weighted_errors = errors * draws.weights
    return SmoothResult(
        mean=draws.mean,
        cov=matmul(weighted_errors, errors.mT),
        lag_cov=matmul(weighted_errors[1:], errors[:-1].mT),
    )


def resample(key: Array, weights: Array, num_draws: int) -> Array:
    """Returns indices in random order, each as often as its weight says: systematic resampling."""
    offset_key, order_key = jax.random.split(key)
    levels = jnp.arange(num_draws) + jax.random.uniform(offset_key, dtype=weights.dtype)
    levels /= num_draws
    indices = jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), levels), len(weights) - 1)
    return jax.random.permutation(order_key, indices)
