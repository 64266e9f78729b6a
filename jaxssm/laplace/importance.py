"""Draws from the approximation, weighted towards the exact posterior."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxssm.kalman.smoother import SmoothResult
from jaxssm.laplace.engines import Approximation, by_band
from jaxssm.laplace.expansion import Rule
from jaxssm.laplace.likelihood import laplace
from jaxssm.linalg.small import matmul
from jaxssm.precision.tails import log_kernel, white_draws
from jaxssm.spec.non_gaussian import NonGaussian


class ImportanceResult(NamedTuple):
    """The result of `importance_sample`.

    Attributes:
        log_likelihood: the log of an unbiased estimate of the likelihood.
        effective_sample_size: of the weights. Distrust the rest if it is below about 30.
        states: (num_samples, T, m).
        weights: (num_samples,), summing to one.
    """

    log_likelihood: Array
    effective_sample_size: Array
    states: Array
    weights: Array

    @property
    def mean(self) -> Array:
        """(T, m), of the states given the data."""
        return jnp.sum(self.weights[..., None, None] * self.states, axis=-3)


def weighted_draws(
    key: Array,
    model: NonGaussian,
    y: Array,
    found: Approximation,
    count: int,
    df: float | None = None,
) -> ImportanceResult:
    """Each draw comes with its mirror image, which takes out most of the error of a mean."""
    posterior, half = found.posterior, (count + 1) // 2
    if df is None:
        errors, logs = posterior._errors(key, half), jnp.zeros(half, y.dtype)
    else:
        white = jnp.moveaxis(white_draws(key, posterior._path, half, df), -1, 0)
        squares = jnp.sum(white**2, axis=(1, 2))
        errors = jax.vmap(posterior._coloured)(white) - posterior.mean
        logs = -0.5 * squares - log_kernel(squares, white[0].size, df)
    states = posterior.mean + jnp.concatenate([errors, -errors])[:count]
    logs = jnp.tile(logs, 2)[:count].astype(states.dtype)
    logs += jax.vmap(lambda own: jnp.sum(found.log_weights(model, y, own)))(states)
    logs = jnp.where(jnp.isnan(logs) & jnp.isfinite(posterior.log_likelihood), -jnp.inf, logs)
    weights, value = jax.nn.softmax(logs), logsumexp(logs) - math.log(count)
    return ImportanceResult(
        posterior.log_likelihood + value, 1 / jnp.sum(weights**2), states, weights
    )


def importance_sample(
    key: Array, model: NonGaussian, y: Array, count: int, df: float | None = None
) -> ImportanceResult:
    """For one key it is a smooth function of the model. A Student-t needs the band."""
    found = laplace(model, y, Rule.CLIPPED) if df is None else laplace(model, y, engine=by_band)
    return weighted_draws(key, model, y, found, count, df)


def moments(draws: ImportanceResult) -> SmoothResult:
    errors = jnp.moveaxis(draws.states - draws.mean, 0, -1)
    weighted = errors * draws.weights
    return SmoothResult(
        draws.mean, matmul(weighted, errors.mT), matmul(weighted[1:], errors[:-1].mT)
    )


def resampled(key: Array, weights: Array, count: int) -> Array:
    """The indices of some draws, each as often as its weight says, in random order."""
    first, second = jax.random.split(key)
    levels = (jnp.arange(count) + jax.random.uniform(first, dtype=weights.dtype)) / count
    chosen = jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), levels), len(weights) - 1)
    return jax.random.permutation(second, chosen)
