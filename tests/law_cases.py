"""Models and data for the tests of `check_model`."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import own_models
from jaxssm import models
from jaxssm.components import Level, Seasonal

FAMILIES = ("poisson", "negative_binomial", "binomial", "gamma", "student_t")


def sample(periods, series=1, family="gaussian", awkward=False):
    """Monthly data and the options of their fit. `awkward` adds regressors and gaps."""
    rng, months = np.random.default_rng(1), pd.period_range("2000-01", periods=periods, freq="M")
    x = pd.DataFrame(rng.normal(size=(periods, 2)), months, ["price", "advert"])
    signal = 2 + 0.15 * rng.normal(size=(periods, 1)).cumsum(0) + np.zeros(series)
    signal += 0.3 * awkward * x[["price"]].to_numpy()
    options = {"regressors": x} if awkward else {}
    mixed = np.exp(signal) * rng.gamma(5, 0.2, signal.shape)
    values = {
        "gaussian": signal + 0.3 * rng.normal(size=signal.shape),
        "student_t": signal + 0.2 * rng.standard_t(4, signal.shape),
        "returns": 0.5 * (signal - signal.mean()) ** 3
        + np.exp(signal / 2) * rng.normal(size=signal.shape),
        "poisson": rng.poisson(np.exp(signal)),
        "negative_binomial": rng.poisson(mixed),
        "gamma": mixed,
        "binomial": rng.binomial(20, 1 / (1 + np.exp(2 - signal))),
    }[family]
    frame = pd.DataFrame(values.astype(float), months, [f"y{i}" for i in range(series)])
    if family == "binomial":
        options["trials"] = 20
    elif family == "poisson" and awkward:
        options["exposure"] = pd.Series(rng.uniform(0.9, 1.1, periods), months)
    if awkward:
        frame.iloc[4], frame.iloc[7, 0], x.iloc[4] = np.nan, np.nan, np.nan
    return frame, options


class Effects(models.Model):
    def parameters(self, data, regressors):
        size = dist.HalfNormal(data.diff().std().mean())
        effects = models.Parameter(dist.Normal(0, 5), dims={"regressor": list(regressors)})
        noise = models.Parameter(size, dims="series")
        return {"drift": size, "noise": noise} | ({"effects": effects} if regressors else {})

    def build(self, params, regressors):
        n, mean = len(params["noise"]), None
        if regressors:
            mean = jnp.outer(
                jnp.column_stack([*regressors.values()]) @ params["effects"], np.ones(n)
            )
        return Level(params["drift"] ** 2).build(obs_var=params["noise"] ** 2, obs_intercept=mean)


# Each has its family of data, and a length that is padded to itself.
ONE_SERIES = {
    "own": (Effects(), "gaussian", 256),
    "own counts": (own_models.Counts(), "poisson", 64),
    "structural": (models.Structural(Level() + Seasonal(4, 0.0)), "gaussian", 256),
    "sarimax": (models.SARIMAX((0, 1, 1), constant=True), "gaussian", 161),
    "volatility": (models.StochasticVolatility(constant=True), "returns", 192),
    **{name: (models.Structural(Level(), family=name), name, 64) for name in FAMILIES},
}
