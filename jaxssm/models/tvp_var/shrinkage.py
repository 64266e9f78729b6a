"""The prior of `TVPVAR` that scales with the data and learns how much drifts."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints, transforms

from jaxssm.models.common import var
from jaxssm.models.common.priors import Prior, half_normal_variance

_SHAPE = 0.3
_MEANS = np.geomspace(0.02, 0.001, 8) ** 2  # that the variances may have, in their units squared
_TAIL_MEANS = np.array([0.15, 0.38]) ** 2  # that a single variance may have instead
_TAIL_SHAPE = 1.5
_TAIL_CHANCES = np.array([0.3, 0.2])
_VOLATILITY_STEP = 0.3


def _log_gamma(values: Array, shape: float, means: Array | np.ndarray) -> Array:
    """The log-density of the logs of gamma variables."""
    scaled = shape * values / means
    return shape * jnp.log(scaled) - scaled - math.lgamma(shape)


class _Variances(constraints.Constraint):
    """Positive numbers, which a sampler moves by their logs below `typical`, and by a root above.
    In logs alone the posterior would be a funnel: wide near zero, and narrow in the tail."""

    event_dim = 1

    def __init__(self, typical: Any) -> None:
        self.typical = typical

    def __call__(self, value: Any) -> Array:
        return jnp.all(value > 0, axis=-1)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.broadcast_to(self.typical, jnp.shape(prototype))

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.typical,), (("typical",), {})


@dist.biject_to.register(_Variances)
def _to_variances(constraint: _Variances) -> transforms.Transform:
    steps = [
        transforms.SoftplusTransform(),
        transforms.PowerTransform(1 / _SHAPE),
        transforms.AffineTransform(0.0, constraint.typical, constraints.positive),
    ]
    return transforms.IndependentTransform(transforms.ComposeTransform(steps), 1)


class Shrinkage(dist.Distribution):
    """Variances of steps, most of which may be next to nothing while a few are large.

    As in Frühwirth-Schnatter and Wagner (2010), the prior of a step's signed size peaks at zero. As
    in Bitto and Frühwirth-Schnatter (2019), the amount of shrinkage is learnt. Here each variance
    is gamma of a small shape, and their common mean has a few values, which are summed out. Or else
    it is in a tail of its own, so that one coefficient can drift far while the rest stand still.

    Args:
        units: of each step.
        tails: the scale of each step's tail, in its unit.
    """

    pytree_data_fields = ("units", "tails")

    def __init__(self, units: Any, tails: Any = 1.0, validate_args: Any = None) -> None:
        self.units, self.tails = units, tails * jnp.ones_like(units)
        super().__init__((), jnp.shape(units), validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        return _Variances(self.typical)

    def log_prob(self, value: Array) -> Array:
        ratios = (value / self.units**2)[..., None]
        tail = _log_gamma(ratios, _TAIL_SHAPE, _TAIL_MEANS * self.tails[:, None] ** 2)
        tail = jax.nn.logsumexp(tail + np.log(_TAIL_CHANCES), axis=-1, keepdims=True)
        usual = _log_gamma(ratios, _SHAPE, _MEANS) + math.log(1 - _TAIL_CHANCES.sum())
        by_mean = jnp.logaddexp(usual, tail).sum(axis=-2) - math.log(len(_MEANS))
        return jax.nn.logsumexp(by_mean, axis=-1) - jnp.sum(jnp.log(value), axis=-1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys, shape = jax.random.split(key, 3), self.shape(sample_shape)
        common = jax.random.choice(keys[0], _MEANS, (*sample_shape, 1))
        chances = np.append(_TAIL_CHANCES, 1 - _TAIL_CHANCES.sum())
        tail = jax.random.choice(keys[1], np.append(_TAIL_MEANS, 0), shape, p=chances)
        means = jnp.where(tail > 0, tail * self.tails**2, common) * self.units**2
        shapes = jnp.where(tail > 0, _TAIL_SHAPE, _SHAPE)
        return jax.random.gamma(keys[2], shapes) * means / shapes

    @property
    def typical(self) -> Array:
        return (0.01 * self.units) ** 2


def _calmest(errors: np.ndarray) -> np.ndarray:
    """Each series' standard deviation in the quarter of the sample in which it is least."""
    length = max(len(errors) // 4, min(20, len(errors)))
    windows = np.lib.stride_tricks.sliding_window_view(errors**2, length, axis=0)
    return np.sqrt(np.maximum(windows.mean(axis=-1).min(axis=0), 1e-4 * errors.var(axis=0)))


def shrinkage_priors(y: np.ndarray, x: np.ndarray) -> dict[str, Prior]:
    """A coefficient's unit of drift moves its equation by one standard deviation of its error.

    Drift can pass for errors, and the tails are narrow where it would: in an equation that has calm
    spells, and for a lag that its own past all but foretells, which is a second intercept.
    """
    fitted, (n, k) = var.least_squares(y, x), (y.shape[1], x.shape[1])
    variances = np.maximum(np.diag(fitted.cov), 1e-8 * y.var(axis=0))
    spread, pairs = np.sqrt(variances), np.tril_indices(n, -1)
    ratios, sizes = spread[:, None] / spread, np.sqrt(np.mean(x**2, axis=0))
    widths = np.column_stack(
        [np.sqrt(variances + np.mean(y**2, axis=0)), *[ratios] * ((k - 1) // n)]
    )
    surprises = np.append(1, np.tile(spread, (k - 1) // n)) / sizes
    tails = np.outer(_calmest(y - x @ fitted.coefficients.T) ** 2 / variances, surprises).ravel()
    return {
        "initial": Prior(dist.Normal, (0.0, widths.ravel()), (n * k,)),
        "state_var": Prior(Shrinkage, (np.ravel(spread[:, None] / sizes), tails), (n * k,)),
        "obs_cov": Prior(dist.InverseWishart, (n + 2.0, np.diag(variances)), (n, n)),
        "initial_volatility": Prior(dist.Normal, (np.log(variances), 2.0), (n,)),
        "volatility_var": half_normal_variance(np.float64(_VOLATILITY_STEP**2), (n,)),
        "initial_contemporaneous": Prior(dist.Normal, (0.0, ratios[pairs]), pairs[0].shape),
        "contemporaneous_var": Prior(Shrinkage, (2 * ratios[pairs], 0.1), pairs[0].shape),
    }
