"""`Structural` with a family."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import grid
import jaxssm
from counting import compiles
from jaxssm.components import ARMA, Level, Regression
from jaxssm.models import Structural
from jaxssm.models.structural import densities
from marks import slow_but
from results import QUICK, check_result

pytestmark = pytest.mark.usefixtures("native")
INDEX = pd.period_range("2001-01", periods=120, freq="M")
SIZE = pd.Series(np.random.default_rng(1).integers(20, 60, 120), INDEX)
SIZES = {"binomial": "trials", "student_t": None}
TRUTH = {"level_var": 0.01, "dispersion": 0.1, "df": 4.0, "obs_var": 0.05}
DENSITIES = {
    "poisson": lambda s, u, p: dist.Poisson(u * jnp.exp(s)),
    "negative_binomial": lambda s, u, p: dist.NegativeBinomial2(
        u * jnp.exp(s), 1 / p["dispersion"]
    ),
    "binomial": lambda s, u, p: dist.Binomial(u, logits=s),
    "gamma": lambda s, u, p: dist.Gamma(1 / p["dispersion"], jnp.exp(-s) / u / p["dispersion"]),
    "student_t": lambda s, u, p: dist.StudentT(p["df"], s, p["obs_var"] ** 0.5),
}


def stated(family, params):
    size = jnp.asarray(SIZE)
    return Level(params["level_var"]).build(
        observation=lambda s, t: DENSITIES[family](s, size[t], params)
    )


def series(family):
    y = pd.Series(np.ravel(jaxssm.simulate(jax.random.key(0), stated(family, TRUTH), 120)), INDEX)
    return y.astype(float).mask(INDEX == "2003-01")


def sized(family, size):
    name = SIZES.get(family, "exposure")
    return {name: size} if name else {}


@pytest.mark.parametrize("family", slow_but(DENSITIES, "binomial"))
def test_the_fit_is_that_of_the_model_as_stated(family, tmp_path):
    y, model = series(family), Structural(Level(), family=family)
    fit = model.fit_mle(y, **sized(family, SIZE))
    assert fit.converged
    assert_allclose(fit.log_likelihood, jaxssm.log_likelihood(stated(family, fit.params), y))
    check_result(fit, tmp_path, **sized(family, 30))
    table = fit.forecast(2, **sized(family, [10, 1000]))
    paths = fit.sample_forecast(2, num_samples=20000, **sized(family, [10, 1000])).values[0]
    assert_allclose((paths.mean(axis=0) - table["mean"]) / table["sd"], 0, atol=0.03)
    assert_allclose(paths.std(axis=0), table["sd"], rtol=0.1)
    inside = (paths >= table["lower"].to_numpy()) & (paths <= table["upper"].to_numpy())
    assert inside.mean(axis=0).min() > 0.885
    assert_allclose(inside.mean(axis=0)[1], 0.9, atol=0.015)
    with compiles(0):
        model.fit_mle(y.iloc[5:], **sized(family, SIZE)).forecast(2, **sized(family, 30))


@pytest.mark.slow
def test_mcmc_equals_quadrature(tmp_path):
    y = pd.Series([1, 0, 0, np.nan, 2, 5, 1, 0, 1, 3, 0, 0], INDEX[:12])
    model = Structural(ARMA([0.7]), family="poisson", priors={"arma_var": dist.InverseGamma(3, 2)})
    fit = model.fit(y, exposure=2, **QUICK | {"num_samples": 6000})
    values = np.geomspace(0.05, 10, 50)
    on_grid = [
        grid.autoregression(lambda y, x: stats.poisson.pmf(y, 2 * np.exp(x)), y, 0, 0.7, value)
        for value in values
    ]
    weights = (
        np.exp([log_value for log_value, _ in on_grid])
        * stats.invgamma.pdf(values, 3, scale=2)
        * values
    )
    draws = fit.idata.posterior["arma_var"]
    assert_allclose(np.log(draws).mean(), np.average(np.log(values), 0, weights), atol=0.03)
    means = np.average([signal for _, signal in on_grid], 0, weights)
    assert_allclose(fit.paths("signal")["mean"].iloc[:, 0], means, atol=0.035)
    assert (fit.sample_forecast(3).values % 1 == 0).all()
    check_result(fit, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["negative_binomial", "gamma", "student_t"])
def test_mcmc_mixes_and_covers_the_truth(family):
    y, model = series(family), Structural(Level(), family=family)
    table = model.fit(y, progress_bar=False, **sized(family, SIZE)).summary()
    truth = pd.Series({name: TRUTH[name.removesuffix("[y]")] for name in table.index})
    assert table["ess"].min() > 300
    assert (np.abs(truth - table["mean"]) < 3 * table["sd"]).all()


@pytest.mark.slow
def test_a_regression_has_nothing_else_to_estimate():
    import statsmodels.api as sm

    y, x = series("poisson").dropna().to_numpy(), np.column_stack([np.ones(119), np.arange(119)])
    fit = Structural(Regression(x), family="poisson").fit_mle(y)
    theirs = sm.GLM(y, x, sm.families.Poisson()).fit()
    assert_allclose(fit.paths("states")["mean"].iloc[0], theirs.params, rtol=1e-6)
    assert_allclose(fit.paths("states")["sd"].iloc[0], theirs.bse, rtol=1e-5)


@pytest.mark.parametrize("dispersion", [1e-14, 1e-3, 0.02, 5.0])
def test_densities_keep_their_digits(dispersion):
    y, r = jnp.array([0.0, 1.0, 7.0, 40.0]), 1 / dispersion
    log_density = densities.NegativeBinomial(jnp.full(4, np.log(6)), dispersion).log_prob(y)
    exact = stats.nbinom(r, r / (r + 6)) if r < 1e9 else stats.poisson(6)
    assert_allclose(log_density, exact.logpmf(y), rtol=1e-9)
    y = 6 + (y / 10 - 0.1) * dispersion**0.5
    log_density = densities.Gamma(jnp.full(4, np.log(6)), dispersion).log_prob(y)
    exact = stats.gamma(r, scale=6 / r) if r < 1e9 else stats.norm(6, 6 / r**0.5)
    assert_allclose(log_density, exact.logpdf(y), rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "value", "options", "message"),
    [
        ("poisson", -1, {}, "is -1 at 2001-05, but it must be whole"),
        ("negative_binomial", 0.5, {}, "is 0.5 at 2001-05"),
        ("binomial", 99, {"trials": 60}, "is 99 at 2001-05, but that is more than its trials"),
        ("gamma", 0, {}, "is 0 at 2001-05"),
        ("poisson", 3, {"exposure": SIZE * (INDEX != "2001-05")}, "2001-05, but its exposure is"),
        ("poisson", 3, {"exposure": SIZE.iloc[:100]}, "2009-05"),
        ("poisson", 3, {"trials": 3}, "takes exposure="),
        ("gaussian", 3, {"exposure": 3}, "has none"),
    ],
)
def test_data_outside_a_familys_support_are_named(family, value, options, message):
    y = SIZE.astype(float).mask(INDEX == "2001-05", value)
    with pytest.raises(ValueError, match=message):
        Structural(Level(), family=family).fit_mle(y, **options)
