"""Densities that keep their digits as their dispersion goes to zero, where a fit often ends.

The usual formulas subtract log-gammas of 1 / dispersion, which are huge there. Here the large terms
are cancelled algebraically, and only the small remainders are computed.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

from jaxssm.aliases import AnyArray

# Below this, a remainder is computed by its power series.
_SERIES_LIMIT = 0.01


def _log1p_remainder(x: AnyArray) -> Array:
    """Returns (log(1 + x) − x) / x, which is −x / 2 + x² / 3 − … near zero."""
    # Each branch gets a harmless argument where it is not used, so that its gradient is finite.
    small_x = jnp.where(x < _SERIES_LIMIT, x, 0)
    large_x = jnp.where(x < _SERIES_LIMIT, 1, x)
    coefficients = [(-1) ** power / (power + 1) for power in range(7, 0, -1)]
    series = jnp.polyval(np.array([*coefficients, 0], x.dtype), small_x)
    return jnp.where(x < _SERIES_LIMIT, series, jnp.log1p(large_x) / large_x - 1)


def _stirling_remainder(inverse: AnyArray) -> Array:
    """Returns log Γ(r) − ((r − ½) log r − r + ½ log 2π), for r = 1 / inverse."""
    r = 1 / jnp.where(inverse < _SERIES_LIMIT, 1, inverse)
    exact = gammaln(r) - (r - 0.5) * jnp.log(r) + r - 0.5 * float(np.log(2 * np.pi))
    is_small = inverse < _SERIES_LIMIT
    series = inverse / 12 * (1 - inverse**2 / 30 + inverse**4 / 105)
    return jnp.where(is_small, series, exact)


class _MeanAndDispersion(dist.Distribution):
    """A distribution given by the log of its mean μ and a dispersion. It has only a density."""

    pytree_data_fields = ("log_mean", "dispersion")

    def __init__(self, log_mean: Array, dispersion: AnyArray) -> None:
        self.log_mean = log_mean
        self.dispersion = dispersion
        super().__init__(jnp.shape(log_mean))


class NegativeBinomial(_MeanAndDispersion):
    """Counts with the variance μ + dispersion μ².

    The log-density is the Poisson's, plus two corrections that vanish with the dispersion.
    """

    support = dist.constraints.nonnegative_integer

    def log_prob(self, value: Array) -> Array:
        y = value.astype(self.log_mean.dtype)
        mean = jnp.exp(self.log_mean)
        dispersion = self.dispersion
        # With r = 1 / dispersion, this is log Γ(y + r) − log Γ(r) − y log r.
        gamma_ratio = y * _log1p_remainder(dispersion * y) + (y - 0.5) * jnp.log1p(dispersion * y)
        shifted_remainder = _stirling_remainder(dispersion / (1 + dispersion * y))
        gamma_ratio += shifted_remainder - _stirling_remainder(dispersion)
        poisson = y * self.log_mean - mean - gammaln(y + 1)
        # This is (y + r) log(1 + μ / r) − μ.
        mean_term = mean * _log1p_remainder(dispersion * mean) + y * jnp.log1p(dispersion * mean)
        return poisson + gamma_ratio - mean_term


class Gamma(_MeanAndDispersion):
    """Positive values with the variance dispersion μ². The shape is 1 / dispersion."""

    support = dist.constraints.positive

    def log_prob(self, value: Array) -> Array:
        log_ratio = jnp.log(value) - self.log_mean
        dispersion = self.dispersion
        log_normaliser = (
            0.5 * jnp.log(2 * float(np.pi) * dispersion)
            + _stirling_remainder(dispersion)
            + jnp.log(value)
        )
        return (log_ratio - jnp.expm1(log_ratio)) / dispersion - log_normaliser
