"""The model and the sampler of `StochasticVolatility`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from jaxssm import blocks
from jaxssm.distributions import StateSpace
from jaxssm.mcmc.chains import Chain
from jaxssm.mcmc.context import Block, Context, Program, Values
from jaxssm.mcmc.sweep_chain import scattered, sweep_chain
from jaxssm.models.common.priors import Prior, made
from jaxssm.spec.initial import Initial
from jaxssm.spec.non_gaussian import NonGaussian

DYNAMICS = ("mean", "persistence", "spread")


class Returns(dist.Distribution):
    """Errors of variance exp(h): normal or, with `df`, Student-t. Only their density."""

    support = dist.constraints.real
    pytree_data_fields = ("loc", "h", "df")

    def __init__(self, loc: Any, h: Any, df: Any = None) -> None:
        self.loc, self.h, self.df = loc, h, df
        super().__init__(jnp.shape(h))

    def log_prob(self, value: Array) -> Array:
        squares = (value - self.loc) ** 2 * jnp.exp(-self.h)
        if self.df is None:
            return -0.5 * (squares + self.h + float(np.log(2 * np.pi)))
        peak = dist.StudentT(self.df, 0, jnp.sqrt(1 - 2 / self.df), validate_args=False).log_prob(0)
        return peak - 0.5 * (self.h + (self.df + 1) * jnp.log1p(squares / (self.df - 2)))


def volatility_model(values: Values, x: Any) -> NonGaussian:
    """`x` is (T, k), and may have no columns."""
    mean, persistence, spread = (values[name] for name in DYNAMICS)
    centres = jnp.sum(x * values["coefficients"], axis=1) if x.shape[1] else None
    return NonGaussian(
        observation=lambda h, t: Returns(
            0.0 if centres is None else centres[t], h[0], values.get("df")
        ),
        transition=persistence,
        state_intercept=mean * (1 - persistence),
        state_var=spread**2,
        initial=Initial(mean, spread**2 / ((1 - persistence) * (1 + persistence))),
    )


def model(priors: dict[str, Prior], x: Any, y: Array) -> None:
    values = {name: numpyro.sample(name, prior) for name, prior in made(priors).items()}
    numpyro.sample("y", StateSpace(volatility_model(values, x), len(y), validate_args=False), obs=y)


def gibbs_blocks(names: Any) -> list[Block]:
    """As the persistence nears one the mean's spread grows without bound, which no one proposal for
    both can follow. So the mean is also drawn given the states."""
    joint = blocks.CrossEntropy([name for name in names if name != "coefficients"])
    given = [blocks.Tailored(k, given_states=True) for k in ("mean", "coefficients") if k in names]
    return [blocks.States(), joint, *given]


class Arguments(NamedTuple):
    priors: dict[str, Prior]
    x: np.ndarray
    y: np.ndarray
    start: Values


def chain(arguments: Arguments, num_warmup: Any) -> Chain:
    priors, x, y, start = arguments
    program = Program(model, (priors, x, y), {}, independent=True)

    def first_values(key: Array) -> Values:
        return scattered(key, Context(program, start), list(start))

    def rename(draw: Values) -> Values:
        return {k: v for k, v in draw.items() if k != "states"} | {"log_volatility": draw["states"]}

    return sweep_chain(program, gibbs_blocks(list(priors)), num_warmup, first_values, rename)
