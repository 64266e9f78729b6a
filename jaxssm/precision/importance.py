"""Draws from a banded Gaussian or Student-t, weighted towards the exact posterior."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxssm.native import random
from jaxssm.precision.laplace import laplace, state_prior
from jaxssm.precision.layout import to_states
from jaxssm.precision.posterior import peak_density
from jaxssm.spec.non_gaussian import NonGaussian, observation_terms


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


def white_draws(key: Array, like: Array, count: int, df: float | None) -> Array:
    """(*like.shape, count) standard normals, or standard multivariate Student-t."""
    first, second = random.split(key)
    normals = random.normal(first, (*like.shape, count), like.dtype)
    if df is None:
        return normals
    return normals * jnp.sqrt(
        0.5 * df / random.gamma(second, jnp.full(count, 0.5 * df, like.dtype))
    )


def log_kernel(squares: Array, size: int, df: float | None) -> Array:
    """Their log-density, less that of the normal at its peak, from their squared length."""
    if df is None:
        return -0.5 * squares
    constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - 0.5 * size * math.log(df / 2)
    return constant - 0.5 * (df + size) * jnp.log1p(squares / df)


def importance_sample(
    key: Array, model: NonGaussian, y: Array, count: int, df: float | None
) -> ImportanceResult:
    """For one key it is a smooth function of the model."""
    proposal, prior = laplace(model, y), state_prior(model, y)
    white = white_draws(key, proposal._path, count, df)
    errors = proposal._cholesky.solve_triangular(white, transpose=True)
    paths = proposal._path + jnp.moveaxis(errors, -1, 0)
    states = to_states(paths, prior.order)
    logs = jax.vmap(prior.log_prob)(paths) + jax.vmap(observation_terms, (None, None, 0))(
        model, y, states
    ).sum(1)
    logs -= peak_density(proposal._cholesky) + log_kernel(
        jnp.sum(white**2, (0, 1)), paths[0].size, df
    )
    weights = jax.nn.softmax(logs)
    return ImportanceResult(
        logsumexp(logs) - math.log(count), 1 / jnp.sum(weights**2), states, weights
    )
