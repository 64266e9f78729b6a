"""Densities that keep their digits as their dispersion goes to zero, where a fit often ends."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

_SMALL = 0.01


def _log1p_rest(x: Array) -> Array:
    """(log(1 + x) − x) / x."""
    small, large = jnp.where(x < _SMALL, x, 0), jnp.where(x < _SMALL, 1, x)
    series = jnp.polyval(
        np.array([*((-1) ** k / (k + 1) for k in range(7, 0, -1)), 0], x.dtype), small
    )
    return jnp.where(x < _SMALL, series, jnp.log1p(large) / large - 1)


def _stirling_rest(inverse: Array) -> Array:
    """log Γ(r) less Stirling's formula, from 1 / r."""
    r = 1 / jnp.where(inverse < _SMALL, 1, inverse)
    exact = gammaln(r) - (r - 0.5) * jnp.log(r) + r - 0.5 * float(np.log(2 * np.pi))
    return jnp.where(
        inverse < _SMALL, inverse / 12 * (1 - inverse**2 / 30 + inverse**4 / 105), exact
    )


class _Dispersed(dist.Distribution):
    pytree_data_fields = ("log_mean", "dispersion")

    def __init__(self, log_mean: Any, dispersion: Any) -> None:
        self.log_mean, self.dispersion = log_mean, dispersion
        super().__init__(jnp.shape(log_mean))


class NegativeBinomial(_Dispersed):
    """With variance μ + dispersion μ²."""

    support = dist.constraints.nonnegative_integer

    def log_prob(self, value: Array) -> Array:
        y, mean, own = value.astype(self.log_mean.dtype), jnp.exp(self.log_mean), self.dispersion
        ratio = y * _log1p_rest(own * y) + (y - 0.5) * jnp.log1p(own * y)
        ratio += _stirling_rest(own / (1 + own * y)) - _stirling_rest(own)
        poisson = y * self.log_mean - mean - gammaln(y + 1)
        tail = mean * _log1p_rest(own * mean) + y * jnp.log1p(own * mean)
        return poisson + ratio - tail


class Gamma(_Dispersed):
    """With variance dispersion μ²."""

    support = dist.constraints.positive

    def log_prob(self, value: Array) -> Array:
        error, own = jnp.log(value) - self.log_mean, self.dispersion
        constant = 0.5 * jnp.log(2 * float(np.pi) * own) + _stirling_rest(own) + jnp.log(value)
        return (error - jnp.expm1(error)) / own - constant
