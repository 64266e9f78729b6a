"""The prior of `TVPVAR` that scales with the data, and learns how much each coefficient drifts."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints, transforms

from jaxssm.aliases import AnyArray
from jaxssm.models.common.priors import PriorRecipe, half_normal_variance
from jaxssm.native import random
from jaxssm.var.regression import least_squares

# Most variances are gamma of this shape. They share one of these means, in their units squared.
_COMMON_SHAPE = 0.3
_COMMON_MEANS = np.geomspace(0.02, 0.001, 8) ** 2
# With these chances, a single variance is instead gamma of this shape and one of these means.
_TAIL_CHANCES = np.array([0.3, 0.2])
_TAIL_SHAPE = 1.5
_TAIL_MEANS = np.array([0.15, 0.38]) ** 2
# The scale of the half-normal prior on the standard deviation of a log-volatility's step.
_VOLATILITY_STEP = 0.3


def _log_gamma_density(values: Array, shape: float, means: AnyArray) -> Array:
    """Returns the log-density of log(values), where the values are gamma variables."""
    scaled = shape * values / means
    return shape * jnp.log(scaled) - scaled - math.lgamma(shape)


class _PositiveVariances(constraints.Constraint):
    """Positive numbers, which a sampler moves by their logs below `typical`, and by a root above.

    In logs alone the posterior would be a funnel: wide near zero, and narrow in the tail.
    """

    event_dim = 1

    def __init__(self, typical: AnyArray) -> None:
        self.typical = typical

    def __call__(self, value: AnyArray) -> Array:
        return jnp.all(value > 0, axis=-1)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.broadcast_to(self.typical, jnp.shape(prototype))

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.typical,), (("typical",), {})


@dist.biject_to.register(_PositiveVariances)
def _build_variance_transform(constraint: _PositiveVariances) -> transforms.Transform:
    """Returns the map from real numbers x to typical × softplus(x) ** (1 / `_COMMON_SHAPE`)."""
    steps = [
        transforms.SoftplusTransform(),
        transforms.PowerTransform(1 / _COMMON_SHAPE),
        transforms.AffineTransform(0.0, constraint.typical, constraints.positive),
    ]
    return transforms.IndependentTransform(transforms.ComposeTransform(steps), 1)


class Shrinkage(dist.Distribution):
    """A prior for the variances of m walks' steps: most may be next to nothing, and a few large.

    As in Frühwirth-Schnatter and Wagner (2010), the prior of a step's signed size peaks at zero. As
    in Bitto and Frühwirth-Schnatter (2019), the amount of shrinkage is learnt. Here each variance
    is gamma of a small shape, and their common mean has a few values, which are summed out. Or else
    it is in a tail of its own, so that one coefficient can drift far while the rest stand still.

    Args:
        units: the unit in which each step is measured, (m,).
        tails: the scale of each step's tail, in its unit.
        validate_args: ignored. NumPyro's checks are always off.
    """

    pytree_data_fields = ("units", "tails")

    def __init__(
        self, units: Array, tails: AnyArray | float = 1.0, validate_args: bool | None = None
    ) -> None:
        self.units = units
        self.tails = tails * jnp.ones_like(units)
        super().__init__((), jnp.shape(units), validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        return _PositiveVariances(self.typical)

    def _log_parts(self, value: Array) -> tuple[Array, Array]:
        """Returns the two terms of the density of each variance's log, in logs: that of each common
        mean, (…, m, means), and that of the tails, (…, m, 1)."""
        ratios = (value / self.units**2)[..., None]
        tail_means = _TAIL_MEANS * self.tails[:, None] ** 2
        log_tails = _log_gamma_density(ratios, _TAIL_SHAPE, tail_means) + np.log(_TAIL_CHANCES)
        log_common_chance = math.log(1 - _TAIL_CHANCES.sum())
        log_common = _log_gamma_density(ratios, _COMMON_SHAPE, _COMMON_MEANS) + log_common_chance
        return log_common, jax.nn.logsumexp(log_tails, axis=-1, keepdims=True)

    def log_probs_by_mean(self, value: Array) -> Array:
        """Returns each variance's log-density given each common mean, (…, m, means). Given that
        mean the variances are independent."""
        return jnp.logaddexp(*self._log_parts(value)) - jnp.log(value)[..., None]

    def log_prob(self, value: Array) -> Array:
        by_common_mean = self.log_probs_by_mean(value).sum(axis=-2) - math.log(len(_COMMON_MEANS))
        return jax.nn.logsumexp(by_common_mean, axis=-1)

    def propose_other_mean(self, key: Array, value: Array) -> tuple[Array, Array]:
        """Proposes variances, (m,), whose common mean is the next one up or down.

        It draws the mean and the variances that share it, given `value`, and rescales those. The
        move is reversible under the prior, so only the likelihood decides it. Many variances pin
        their mean so closely that small steps would never change it.

        Returns:
            The variances, which beyond the last mean are the same; and whether the move is up.
        """
        mean_key, tail_key = random.split(key)
        mean_uniform, direction_uniform = random.uniform(mean_key, (2,), value.dtype)
        log_common, log_tails = self._log_parts(value)
        chances = jax.nn.softmax(jnp.logaddexp(log_common, log_tails).sum(axis=0))
        index = jnp.sum(jnp.cumsum(chances)[:-1] < mean_uniform)
        common_chances = jax.nn.sigmoid(log_common[:, index] - log_tails[:, 0])
        is_common = random.uniform(tail_key, value.shape, value.dtype) < common_chances
        is_up = direction_uniform < 0.5
        means = jnp.asarray(_COMMON_MEANS, value.dtype)  # They are in falling order.
        new_index = jnp.clip(index + jnp.where(is_up, -1, 1), 0, len(means) - 1)
        return jnp.where(is_common, value * means[new_index] / means[index], value), is_up

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        common_key, tail_key, gamma_key = jax.random.split(key, 3)
        common_mean = jax.random.choice(common_key, _COMMON_MEANS, (*sample_shape, 1))
        # A tail mean of zero marks a variance that is in no tail.
        choices = np.append(_TAIL_MEANS, 0)
        chances = np.append(_TAIL_CHANCES, 1 - _TAIL_CHANCES.sum())
        tail_means = jax.random.choice(tail_key, choices, self.shape(sample_shape), p=chances)
        means = jnp.where(tail_means > 0, tail_means * self.tails**2, common_mean) * self.units**2
        shapes = jnp.where(tail_means > 0, _TAIL_SHAPE, _COMMON_SHAPE)
        return jax.random.gamma(gamma_key, shapes) * means / shapes

    @property
    def typical(self) -> Array:
        """The variances of steps of a hundredth of their units, at which a chain starts."""
        return (0.01 * self.units) ** 2


def _calmest_sd(errors: np.ndarray) -> np.ndarray:
    """Returns each series' standard deviation in the quarter of the sample in which it is least."""
    length = max(len(errors) // 4, min(20, len(errors)))
    windows = np.lib.stride_tricks.sliding_window_view(errors**2, length, axis=0)
    least_variances = windows.mean(axis=-1).min(axis=0)
    return np.sqrt(np.maximum(least_variances, 1e-4 * errors.var(axis=0)))


def shrinkage_priors(y: np.ndarray, x: np.ndarray) -> dict[str, PriorRecipe]:
    """Returns priors that are scaled by the constant VAR of y, (T, n), on x, (T, k).

    A coefficient's unit of drift moves its equation by one standard deviation of its error.

    Drift can be mistaken for errors, so the tails are narrow where that is likely: in an equation
    that has calm spells, and for the lag of a series that the VAR predicts almost exactly, since
    such a lag acts as a second intercept.
    """
    n = y.shape[1]
    k = x.shape[1]
    lags = (k - 1) // n
    constant_var = least_squares(y, x)
    error_variances = np.maximum(np.diag(constant_var.cov), 1e-8 * y.var(axis=0))
    error_sds = np.sqrt(error_variances)
    sd_ratios = error_sds[:, None] / error_sds
    pair_ratios = sd_ratios[np.tril_indices(n, -1)]

    intercept_sds = np.sqrt(error_variances + np.mean(y**2, axis=0))
    initial_sds = np.column_stack([intercept_sds, *[sd_ratios] * lags])

    regressor_sizes = np.sqrt(np.mean(x**2, axis=0))
    drift_units = np.ravel(error_sds[:, None] / regressor_sizes)
    errors = y - x @ constant_var.coefficients.T
    calm_shares = _calmest_sd(errors) ** 2 / error_variances
    surprise_shares = np.append(1, np.tile(error_sds, lags)) / regressor_sizes
    drift_tails = np.outer(calm_shares, surprise_shares).ravel()
    return {
        "initial": PriorRecipe(dist.Normal, (0.0, initial_sds.ravel()), (n * k,)),
        "state_var": PriorRecipe(Shrinkage, (drift_units, drift_tails), (n * k,)),
        "obs_cov": PriorRecipe(dist.InverseWishart, (n + 2.0, np.diag(error_variances)), (n, n)),
        "initial_volatility": PriorRecipe(dist.Normal, (np.log(error_variances), 2.0), (n,)),
        "volatility_var": half_normal_variance(np.float64(_VOLATILITY_STEP**2), (n,)),
        "initial_contemporaneous": PriorRecipe(dist.Normal, (0.0, pair_ratios), pair_ratios.shape),
        "contemporaneous_var": PriorRecipe(Shrinkage, (2 * pair_ratios, 0.1), pair_ratios.shape),
    }
