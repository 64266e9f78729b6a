"""JAX's strict promotion of dtypes and ranks holds for a user's code, and does not break ours."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxssm
from jaxssm import models
from jaxssm.components import ARMA, Level, Seasonal
from marks import slow_but

pytestmark = pytest.mark.contract
COUNTS = np.array([2, 3, np.nan, 7, 4, 0, 5, 6])
DATES = pd.period_range("2000Q1", periods=60, freq="Q")
PANEL = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 4)), DATES, list("abcd"))
PANEL += np.sin(np.arange(60) / 3)[:, None]
SHORT = {"num_samples": 20, "num_warmup": 20}


@contextlib.contextmanager
def strictly():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def counts(q):
    return Level(q).build(observation=lambda signal, t: dist.Poisson(jax.nn.softplus(signal[0])))


def linear(q):
    return (Level(q) + Seasonal(3, q) + ARMA(jnp.array([0.5, -0.2]), var=q)).build(obs_var=1.0)


def likelihood(build):
    return lambda q: jaxssm.log_likelihood(build(q), COUNTS)


def forecast_of(result):
    return result.forecast(2).to_numpy()


CALLS = {
    "likelihood": lambda: likelihood(counts)(0.5),
    "gradient": lambda: jax.jit(jax.grad(likelihood(counts)))(0.5),
    "gradient of jit": lambda: jax.grad(jax.jit(likelihood(counts)))(0.5),
    "linear gradient of jit": lambda: jax.grad(jax.jit(likelihood(linear)))(0.5),
    "smooth": lambda: jaxssm.smooth(counts(0.5), COUNTS).mean,
    "forecast": lambda: jaxssm.forecast(counts(0.5), COUNTS, 2).mean,
    "sample_forecast": lambda: jaxssm.sample_forecast(jax.random.key(0), counts(0.5), COUNTS, 2),
    "simulate": lambda: jaxssm.simulate(jax.random.key(0), counts(0.5), 3)[1],
    "fit_mle": lambda: jaxssm.fit_mle(lambda p: counts(p["s"] ** 2), COUNTS, {"s": 1.0}).aic,
    "SARIMAX": lambda: forecast_of(models.SARIMAX((1, 0, 1)).fit_mle(PANEL["a"])),
    "Structural": lambda: forecast_of(models.Structural(Level()).fit_mle(PANEL["a"])),
    "Structural by MCMC": lambda: forecast_of(models.Structural(Level()).fit(PANEL["a"], **SHORT)),
    "volatility": lambda: forecast_of(models.StochasticVolatility().fit(PANEL["a"], **SHORT)),
    "DynamicFactor": lambda: forecast_of(models.DynamicFactor().fit(PANEL)),
    "TVPVAR": lambda: forecast_of(models.TVPVAR(1).fit(PANEL[["a", "b"]], **SHORT)),
    "FactorVAR": lambda: forecast_of(models.FactorVAR(1, 1).fit(PANEL, **SHORT)),
}


@pytest.mark.filterwarnings("ignore::jaxssm.models.ConvergenceWarning")
@pytest.mark.parametrize("name", slow_but(CALLS, "likelihood", "gradient of jit", "SARIMAX"))
def test_strict_promotion_changes_no_number(name, native):
    jax.clear_caches()
    with strictly():
        strict = CALLS[name]()
    assert_allclose(strict, CALLS[name](), rtol=1e-9)


def test_a_function_of_a_user_is_held_to_strict_promotion():
    with strictly(), pytest.raises(jax.dtypes.TypePromotionError):
        Level(1.0).build(observation=lambda signal, t: dist.Normal(signal[0] * t))
