"""The state space model of `StochasticVolatility`, whose state is the log-variance h."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxssm.spec.initial import Initial
from jaxssm.spec.non_gaussian import NonGaussian

# The parameters of the log-variance's autoregression.
AUTOREGRESSION_NAMES = ("mean", "persistence", "spread")


def _unit_student_t(df: Array) -> dist.Distribution:
    """Returns the Student-t whose variance is one."""
    return dist.StudentT(df, 0, jnp.sqrt(1 - 2 / df), validate_args=False)


class Returns(dist.Distribution):
    """A return with the mean `loc` and the variance exp(h): normal or, with `df`, Student-t."""

    support = dist.constraints.real
    pytree_data_fields = ("loc", "h", "df")

    def __init__(self, loc: Array, h: Array, df: Array | None = None) -> None:
        self.loc = loc
        self.h = h
        self.df = df
        super().__init__(jnp.shape(h))

    @property
    def mean(self) -> Array:
        return self.loc + jnp.zeros_like(self.h)

    @property
    def variance(self) -> Array:
        return jnp.exp(self.h)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        errors = dist.Normal() if self.df is None else _unit_student_t(self.df)
        return self.loc + jnp.exp(self.h / 2) * errors.sample(key, self.shape(sample_shape))

    def log_prob(self, value: Array) -> Array:
        squares = (value - self.loc) ** 2 * jnp.exp(-self.h)
        if self.df is None:
            return -0.5 * (squares + self.h + float(np.log(2 * np.pi)))
        log_peak = _unit_student_t(self.df).log_prob(0)
        return log_peak - 0.5 * (self.h + (self.df + 1) * jnp.log1p(squares / (self.df - 2)))


class ReturnsModel(NamedTuple):
    """The model's `build` as a pytree, which a compiled program can take as an argument."""

    has_constant: bool

    def __call__(
        self, params: Mapping[str, Array], regressors: Mapping[Hashable, Array]
    ) -> NonGaussian:
        """Returns the model, in which h starts from its stationary distribution."""
        mean, persistence, spread = (params[name] for name in AUTOREGRESSION_NAMES)
        expected_returns = jnp.asarray(params["coefficients"][0] if self.has_constant else 0.0)
        if "regressors" in regressors:
            first_slope = 1 if self.has_constant else 0
            slopes = params["coefficients"][first_slope:]
            expected_returns += jnp.sum(regressors["regressors"] * slopes, axis=1)

        def observation(h: Array, t: Array) -> dist.Distribution:
            loc = expected_returns[t] if expected_returns.ndim else expected_returns
            return Returns(loc, h[0], params.get("df"))

        return NonGaussian(
            observation=observation,
            transition=persistence,
            state_intercept=mean * (1 - persistence),
            state_var=spread**2,
            initial=Initial(mean, spread**2 / ((1 - persistence) * (1 + persistence))),
        )


def mean_design(has_constant: bool, x: np.ndarray | None, periods: int) -> np.ndarray:
    """Returns the design of the returns' mean, (periods, k): the constant, then the regressors."""
    constant = np.ones((periods, 1 if has_constant else 0))
    regressors = np.zeros((periods, 0)) if x is None else np.nan_to_num(x)
    return np.column_stack([constant, regressors])
