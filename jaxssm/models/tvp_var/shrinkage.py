"""The prior of `TVPVAR` that scales with the data and learns how much drifts."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxssm.models.common import var
from jaxssm.models.common.priors import Prior, half_normal_variance

_SHAPE = 0.3
_MEANS = np.geomspace(0.02, 0.001, 8) ** 2  # that the variances may have, in their units squared
_VOLATILITY_STEP = 0.3


class Shrinkage(dist.Distribution):
    """Variances of steps, most of which may be next to nothing while a few are large.

    As in Frühwirth-Schnatter and Wagner (2010), the prior of a step's signed size peaks at zero. As
    in Bitto and Frühwirth-Schnatter (2019), the amount of shrinkage is learnt. Here each variance
    is gamma of a small shape, and their common mean has a few values, which are summed out. The
    largest keeps the drift from taking the errors' place, which a persistent series invites.
    """

    support = dist.constraints.independent(dist.constraints.positive, 1)
    pytree_data_fields = ("units",)

    def __init__(self, units: Any, validate_args: Any = None) -> None:
        self.units = units
        super().__init__((), jnp.shape(units), validate_args=False)

    def log_prob(self, value: Array) -> Array:
        own, rates = value / self.units**2, _SHAPE / _MEANS
        each = self.event_shape[0] * _SHAPE * np.log(rates) - rates * jnp.sum(
            own, -1, keepdims=True
        )
        terms = _SHAPE * jnp.log(own) - jnp.log(value) - math.lgamma(_SHAPE)
        return jnp.sum(terms, axis=-1) + jax.nn.logsumexp(each, axis=-1) - math.log(len(_MEANS))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        first, second = jax.random.split(key)
        mean = jax.random.choice(first, _MEANS, (*sample_shape, 1))
        return (
            jax.random.gamma(second, _SHAPE, self.shape(sample_shape))
            * mean
            / _SHAPE
            * self.units**2
        )

    @property
    def typical(self) -> Array:
        return (0.01 * self.units) ** 2


def shrinkage_priors(y: np.ndarray, x: np.ndarray) -> dict[str, Prior]:
    """A coefficient's unit of drift moves its equation by one standard deviation of its error."""
    fitted, (n, k) = var.least_squares(y, x), (y.shape[1], x.shape[1])
    variances = np.maximum(np.diag(fitted.cov), 1e-8 * y.var(axis=0))
    spread, pairs = np.sqrt(variances), np.tril_indices(n, -1)
    ratios, sizes = spread[:, None] / spread, np.sqrt(np.mean(x**2, axis=0))
    widths = np.column_stack(
        [np.sqrt(variances + np.mean(y**2, axis=0)), *[ratios] * ((k - 1) // n)]
    )
    return {
        "initial": Prior(dist.Normal, (0.0, widths.ravel()), (n * k,)),
        "state_var": Prior(Shrinkage, (np.ravel(spread[:, None] / sizes),), (n * k,)),
        "obs_cov": Prior(dist.InverseWishart, (n + 2.0, np.diag(variances)), (n, n)),
        "initial_volatility": Prior(dist.Normal, (np.log(variances), 2.0), (n,)),
        "volatility_var": half_normal_variance(np.float64(_VOLATILITY_STEP**2), (n,)),
        "initial_contemporaneous": Prior(dist.Normal, (0.0, ratios[pairs]), pairs[0].shape),
        "contemporaneous_var": Prior(Shrinkage, (2 * ratios[pairs],), pairs[0].shape),
    }
