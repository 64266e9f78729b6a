"""The criteria of models of counts, and their forecasts that explode."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

from jaxssm.components import Level, Seasonal, Trend
from jaxssm.models import Model, Structural, compare
from results import QUICK

MONTHS = np.arange(120) % 12
RNG = np.random.default_rng(1)
LUMPS = (RNG.random(120) < 0.15) * RNG.poisson(10, 120)
FIXED = Level(0.0) + Seasonal(12, 0.0)


def regression(mean):
    rng = np.random.default_rng(4)
    x = 100 * rng.normal(size=120)
    means = mean * np.exp(0.002 * x + 0.2 * np.sin(MONTHS))
    return rng, x, means, np.column_stack([np.eye(12)[MONTHS], x])


@pytest.mark.parametrize("mean", [0.8, 1000])
def test_the_criteria_of_a_poisson_and_a_binomial_are_a_glms(mean):
    rng, x, means, design = regression(mean)
    y, exposure = rng.poisson(2 * means), np.full(120, 2.0)
    fit = Structural(FIXED, family="poisson").fit_mle(y, regressors=x, exposure=exposure)
    glm = sm.GLM(y, design, sm.families.Poisson(), exposure=exposure).fit()
    assert_allclose([fit.aic, fit.bic], [glm.aic, glm.bic_llf], atol=1e-5)
    trials = y.max() + 1
    fit = Structural(FIXED, family="binomial").fit_mle(y, regressors=x, trials=trials)
    glm = sm.GLM(np.column_stack([y, trials - y]), design, sm.families.Binomial()).fit()
    assert_allclose([fit.aic, fit.bic], [glm.aic, glm.bic_llf], atol=1e-5)


def test_a_dispersion_is_at_its_maximum_in_the_criteria():
    rng, x, means, design = regression(8)
    y = rng.negative_binomial(4, 4 / (4 + means))
    fit = Structural(FIXED, family="negative_binomial").fit_mle(y, regressors=x)
    glm = sm.NegativeBinomial(y, design / np.abs(design).max(0)).fit(disp=0, maxiter=500)
    assert_allclose([fit.aic, fit.bic], [glm.aic, glm.bic], atol=1e-3)
    y = rng.gamma(4, means / 4)
    fit = Structural(FIXED, family="gamma").fit_mle(y, regressors=x)
    fitted = sm.GLM(y, design, sm.families.Gamma(sm.families.links.Log())).fit().mu
    best = optimize.minimize_scalar(
        lambda shape: -stats.gamma.logpdf(y, shape, scale=fitted / shape).sum(), bounds=(1, 20)
    )
    assert_allclose(fit.aic, 2 * best.fun + 2 * 14, atol=1e-3)


class Counts(Model):
    def parameters(self, data):
        return {"drift": dist.HalfNormal(0.1)}

    def build(self, params, regressors):
        level = Level(params["drift"] ** 2)
        return level.build(observation=lambda signal, t: dist.Poisson(jnp.exp(signal[0])))


def test_a_users_model_of_counts_has_the_same_criteria():
    y = np.random.default_rng(0).poisson(np.exp(2 + np.sin(np.arange(120) / 15)))
    fits = {"mine": Counts().fit_mle(y), "ready": Structural(Level(), family="poisson").fit_mle(y)}
    assert_allclose(compare(fits)["difference"], 0, atol=1e-4)


@pytest.mark.parametrize("mean", [0.5, pytest.param(20, marks=pytest.mark.slow), 1000])
def test_the_criteria_choose_the_true_model(mean):
    """Each effect is as large as the counts' own noise allows to be seen."""
    rng, size = np.random.default_rng(0), min(mean**-0.5, 1.0)
    parts = {"constant": Level(0.0), "seasonal": FIXED, "drifting": Level()}
    months = np.arange(240)
    signals = {
        "constant": lambda: 0 * months,
        "seasonal": lambda: 0.9 * size * np.sin(months * np.pi / 6),
        "drifting": lambda: 0.2 * size * rng.normal(size=240).cumsum(),
    }
    for truth, signal in signals.items():
        series = [rng.poisson(mean * np.exp(x - x.mean())) for x in (signal() for _ in range(10))]
        with warnings.catch_warnings(action="ignore"):
            tables = {
                name: Structural(part, family="poisson")
                .fit_mle_batch(series, progress_bar=False)
                .criteria()
                for name, part in parts.items()
            }
        chosen = pd.concat(tables, axis=1).xs("aic", axis=1, level=1).idxmin(axis=1)
        assert (chosen == truth).sum() >= 8


def test_a_forecast_that_explodes_says_why_and_its_advice_works():
    model = Structural(Level(), family="poisson")
    fit = model.fit_mle(LUMPS)
    for forecast in (
        lambda: fit.forecast(1),
        lambda: fit.sample_forecast(3),
        lambda: model.backtest(LUMPS, start=-1),
        lambda: model.fit_mle_batch([LUMPS], progress_bar=False).forecast(1),
        lambda: model.backtest_batch([LUMPS], start=-1, progress_bar=False),
    ):
        with pytest.warns(
            Warning, match=r"explodes.*far tail.*negative_binomial.*Uniform\(0, 0.01"
        ):
            forecast()
    bounded = Structural(Level(), family="poisson", priors={"level_var": dist.Uniform(0, 0.01)})
    for remedy in Structural(Level(), family="negative_binomial"), bounded:
        with warnings.catch_warnings(action="error"):
            assert 0.5 < remedy.fit_mle(LUMPS).forecast(12)["mean"].max().item() < 3


@pytest.mark.slow
def test_a_posteriors_forecast_that_explodes_says_so():
    with warnings.catch_warnings(action="ignore"):
        fit = Structural(Level(), family="poisson").fit(LUMPS, **QUICK)
    with pytest.warns(RuntimeWarning, match="explodes"):
        fit.forecast(6)


def test_a_trend_that_runs_away_is_named_and_more_exposure_is_not():
    y = np.random.default_rng(0).poisson(np.exp(0.1 * np.arange(60)))
    fit = Structural(Trend(0.0, 0.0), family="poisson").fit_mle(y)
    with pytest.warns(RuntimeWarning, match=r"along a trend.*Trend\(damping"):
        fit.forecast(60)
    with warnings.catch_warnings(action="error"):
        fit.forecast(12, exposure=1e4)
