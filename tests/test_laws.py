"""Every model obeys the laws of `check_model`, and a broken one is named for the law it breaks."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxssm
import own_models
from jaxssm import models
from jaxssm.components import ARMA, Level, Regression, Seasonal
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.testing import check_model
from results import macro

pytestmark = pytest.mark.usefixtures("native")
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


@pytest.mark.parametrize("name", ONE_SERIES)
@pytest.mark.parametrize(
    "awkward", [False, True], ids=["plain, at a padded size", "awkward, beyond it"]
)
def test_maximum_likelihood(name, awkward):
    model, family, periods = ONE_SERIES[name]
    data, options = sample(periods + awkward, 1, family, awkward)
    if name == "own counts":
        options.pop("exposure", None)
    verdicts = check_model(model, data, methods=["mle"], **options)
    untried = {law for law, verdict in verdicts.items() if verdict != "holds"}
    assert untried <= {"units", "column_order"}


@pytest.mark.parametrize(
    ("name", "awkward"),
    [
        pytest.param(name, awkward, marks=() if awkward else pytest.mark.slow)
        for name in ONE_SERIES
        for awkward in (False, True)
    ],
)
def test_mcmc(name, awkward):
    model, family, _ = ONE_SERIES[name]
    data, options = sample(64 + awkward, 1, family, awkward)
    if name == "own counts":
        options.pop("exposure", None)
    laws = ["methods", "intervals", "jit", "update", "no_look_ahead", "files"]
    verdicts = check_model(model, data, methods=["mcmc"], laws=laws, **options)
    assert set(verdicts.values()) == {"holds"}


@pytest.mark.parametrize(
    ("model", "family"),
    [
        (Effects(), "gaussian"),
        (models.Structural(Level()), "gaussian"),
        (models.Structural(Level(), family="poisson"), "poisson"),
    ],
    ids=["own", "structural", "poisson"],
)
def test_as_many_periods_as_series(model, family):
    data, options = sample(12, 12, family, awkward=True)
    assert check_model(model, data, methods=["mle"], **options)["column_order"] == "holds"


@pytest.mark.parametrize("series", [4, 5])
def test_as_many_series_as_a_forecast_has_padded_periods(series):
    data = sample(40, series)[0]
    check_model(models.Structural(Level(np.linspace(0.01, 0.03, 40))), data, methods=["mle"])


def test_regressors_that_the_components_hold():
    data, options = sample(60, 2, awkward=True)
    parts = Level(correlated=True) + Regression(options["regressors"]) + ARMA(ar=0.5, var=0.0)
    check_model(models.Structural(parts, noise="full"), data, methods=["mle"])


@pytest.mark.parametrize(
    ("model", "periods"),
    [
        (models.FactorVAR(), 65),
        (models.TVPVAR(), 66),
        (models.TVPVAR(volatility="stochastic"), 65),
        (models.DynamicFactor(), 64),
        pytest.param(models.FactorVAR(), 66, marks=pytest.mark.slow),
        pytest.param(
            models.TVPVAR(prior="primiceri", restriction="stable"), 120, marks=pytest.mark.slow
        ),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, models.Model) else value,
)
def test_models_of_several_series(model, periods):
    verdicts = check_model(model, macro().iloc[:periods, [0, 2, 3]])
    assert all(verdicts[law] == reason for law, reason in model.exempt_laws.items())


def test_a_factor_model_with_regressors_and_gaps():
    data = sample(65, 4, awkward=True)[0]
    x = np.random.default_rng(0).normal(size=(65, 4, 1))
    check_model(models.DynamicFactor(), data, methods=["mle"], regressors=x)


def test_an_output_gap_and_a_yield_curve():
    check_model(own_models.OutputGap(), own_models.log_output())
    check_model(own_models.NelsonSiegel(own_models.MONTHS), own_models.yields(80))


def test_numpyro_functions():
    data, _ = sample(48, 3, awkward=True)
    prices = pd.DataFrame(
        np.random.default_rng(0).normal(size=data.shape), data.index, data.columns
    )
    check_model(models.from_numpyro(own_models.shops), data + prices, regressors={"price": prices})
    check_model(models.from_numpyro(own_models.drifting_noise), data["y0"])
    check_model(models.from_numpyro(own_models.trend_and_seasonal), jaxssm.datasets.co2()[:60])


class WithJitter(Effects):
    def build(self, params, regressors):
        return Level(params["drift"] ** 2).build(obs_var=params["noise"] ** 2 + 1e-3)


class Peeking(Effects):
    """Its fitted values use the smoothed states."""

    def _result_type(self, is_estimate):
        class Result(LikelihoodResult):
            def _one_step(self):
                return self.paths("signal")["mean"].to_numpy(), super()._one_step()[1]

        return Result


@pytest.mark.parametrize(("model", "law"), [(WithJitter(), "units"), (Peeking(), "no_look_ahead")])
def test_a_broken_law_is_named(model, law):
    with pytest.raises(AssertionError, match=f"breaks the law '{law}'"):
        check_model(model, sample(60)[0], methods=["mle"])


def test_a_law_that_cannot_hold_is_declared():
    class Declared(WithJitter):
        exempt_laws: ClassVar = {"units": "Its noise has a floor."}

    data = sample(60)[0]
    assert check_model(Declared(), data, laws=["units"]) == {"units": "Its noise has a floor."}
    with pytest.raises(ValueError, match="no law 'unit'"):
        check_model(Declared(), data, laws=["unit"])
