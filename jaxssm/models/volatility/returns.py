"""The state space model of `StochasticVolatility`."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxssm.mcmc.context import Values
from jaxssm.spec.initial import Initial
from jaxssm.spec.non_gaussian import NonGaussian

DYNAMICS = ("mean", "persistence", "spread")


def _unit_student_t(df: Array) -> dist.Distribution:
    return dist.StudentT(df, 0, jnp.sqrt(1 - 2 / df), validate_args=False)


class Returns(dist.Distribution):
    """Errors of variance exp(h): normal or, with `df`, Student-t. Only their density."""

    support = dist.constraints.real
    pytree_data_fields = ("loc", "h", "df")

    def __init__(self, loc: Any, h: Any, df: Any = None) -> None:
        self.loc, self.h, self.df = loc, h, df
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
        peak = _unit_student_t(self.df).log_prob(0)
        return peak - 0.5 * (self.h + (self.df + 1) * jnp.log1p(squares / (self.df - 2)))


class ReturnsModel(NamedTuple):
    """A `build` that is a pytree."""

    has_constant: bool

    def __call__(self, values: Values, regressors: Mapping[Hashable, Any]) -> NonGaussian:
        mean, persistence, spread = (values[name] for name in DYNAMICS)
        centres = jnp.asarray(values["coefficients"][0] if self.has_constant else 0.0)
        if "regressors" in regressors:
            slopes = values["coefficients"][int(self.has_constant) :]
            centres += jnp.sum(regressors["regressors"] * slopes, axis=1)
        return NonGaussian(
            observation=lambda h, t: Returns(
                centres[t] if centres.ndim else centres, h[0], values.get("df")
            ),
            transition=persistence,
            state_intercept=mean * (1 - persistence),
            state_var=spread**2,
            initial=Initial(mean, spread**2 / ((1 - persistence) * (1 + persistence))),
        )
