"""The errors of a `TVPVAR`: their covariance under stochastic volatility, and their bound.

The errors e satisfy L[t] e[t] ~ N(0, diag(exp(h[t]))). The log-volatilities h, (…, n), are logs of
variances. L is a unit lower triangle whose free entries, by rows, are the contemporaneous
coefficients, (…, n (n − 1) / 2).
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import log_ndtr

from jaxssm.aliases import AnyArray
from jaxssm.native import axes
from jaxssm.var.equations import unit_triangle


class BoundedNormal(dist.Distribution):
    """Normal(loc, scale), truncated below at `low` where `is_bounded` is one.

    It has a density, but cannot be sampled.
    """

    support = dist.constraints.real
    pytree_data_fields = ("loc", "scale", "low", "is_bounded")

    def __init__(
        self, loc: Array | float, scale: Array | float, low: Array, is_bounded: AnyArray
    ) -> None:
        self.loc = loc
        self.scale = scale
        self.low = low
        self.is_bounded = is_bounded
        super().__init__(jnp.broadcast_shapes(jnp.shape(loc), jnp.shape(scale)))

    def log_prob(self, value: Array) -> Array:
        log_mass_above = log_ndtr(self.is_bounded * (self.loc - self.low) / self.scale)
        squares = ((value - self.loc) / self.scale) ** 2
        log_normal = -0.5 * (squares + np.log(2 * np.pi)) - jnp.log(self.scale)
        return log_normal - self.is_bounded * log_mass_above


def invert_triangles(lower: Array) -> Array:
    """Returns the inverses of lower triangles, (…, n, n), by substitution, a row at a time.

    On a CPU, JAX's own solver shares a large batch among XLA's threads and waits for them. If every
    thread does so at once, as happens with a chain on each core, they all wait for ever.
    """
    identity = jnp.eye(lower.shape[-1], dtype=lower.dtype)

    def solve_row(i: Array, inverse: Array) -> Array:
        earlier_terms = jnp.sum(lower[..., i, :, None] * inverse, axis=-2)
        return inverse.at[..., i, :].set((identity[i] - earlier_terms) / lower[..., i, i, None])

    return axes.fori_loop(0, len(identity), solve_row, jnp.zeros_like(lower))


def whitening_matrix(contemporaneous: Array, log_volatility: Array) -> Array:
    """Returns diag(exp(−h / 2)) L, (…, n, n), which makes the errors standard normal."""
    triangle = unit_triangle(contemporaneous, log_volatility.shape[-1])
    return triangle * jnp.exp(-log_volatility / 2)[..., None]
