"""`SARIMAX`, against R's `arima`, statsmodels and the general filter."""

import json

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxssm
from counting import compiles
from differences import derivative
from jaxssm.components import ARIMA
from jaxssm.fit.convergence import Status
from jaxssm.models import SARIMAX
from jaxssm.models.common import outcomes
from jaxssm.models.common.fit import Estimate, Setup
from jaxssm.models.sarimax import engine
from marks import slow_but
from results import QUICK, check_result

NILE = jaxssm.datasets.nile()


@pytest.mark.parametrize(
    "name", slow_but(["airline", "huron", "sunspot", "nile"], "airline", "nile")
)
def test_estimates_and_forecasts_equal_r(name, data_folder):
    theirs = json.loads((data_folder / "reference" / "arima.json").read_text())[name]
    y = NILE if name == "nile" else pd.read_csv(data_folder / "reference" / f"{name}.csv")
    fit = SARIMAX(theirs["order"], (*theirs["seasonal"], theirs["period"])).fit_mle(y)
    labels = {"intercept": "coefficients[constant]", "sma1": "seasonal_ma[12]"}
    table = fit.summary().loc[[labels.get(k, f"{k[:2]}[{k[2]}]") for k in theirs["coef"]]]
    errors = np.array(list(theirs["se"].values()))
    assert fit.converged
    assert_allclose((table["estimate"] - list(theirs["coef"].values())) / errors, 0, atol=2e-3)
    assert_allclose(table["std_error"], errors, rtol=5e-3)
    assert_allclose([fit.log_likelihood, fit.aic], [theirs["loglik"], theirs["aic"]], atol=1e-5)
    assert_allclose(fit.params["var"], theirs["sigma2"], rtol=1e-4)
    last = fit.forecast(12).iloc[-1]
    assert_allclose(last["mean"], theirs["forecast_12"], atol=2e-3 * theirs["forecast_se_12"])
    assert_allclose(last["sd"], theirs["forecast_se_12"], rtol=1e-3)


def at(model, y, values):
    setup, estimate = (
        Setup(*model._read_inputs("fit", y, {})),
        Estimate(values, values, 0.0, 0, Status.CONVERGED),
    )
    return model._make_result(outcomes.label_estimate(setup, estimate, model._axes(setup), {}))


@pytest.mark.parametrize("seed", slow_but(range(8), 1))
def test_the_arma_engine_equals_the_general_filter_with_any_gaps(seed, backend):
    rng = np.random.default_rng(seed)
    order, seasonal = tuple(rng.integers(0, 3, 3)), (*rng.integers(0, 2, 3), 4)
    x, y = rng.normal(size=(53, 2)), rng.normal(size=50).cumsum()
    y[rng.choice(50, [6, 0][seed == 3], replace=False)] = y[: seed % 2] = y[50 - seed % 3 :] = (
        np.nan
    )
    model = SARIMAX(order, seasonal, constant=False, regressors=x[:50])
    shapes = {k: x.shape for k, x in model.component._parameters.items()} | {"coefficients": (2,)}
    values = {k: rng.uniform(-0.45, 0.45, shape) for k, shape in shapes.items()} | {"var": 0.7}
    fit, effect = at(model, y, values), x @ values["coefficients"]
    arma_values = {name: value for name, value in values.items() if name != "coefficients"}
    general, rest = ARIMA(order, seasonal, **arma_values).build(obs_var=0.0), y - effect[:50]
    lost = (order[1] + 4 * seasonal[1]) * np.log(2 * np.pi) / 2
    assert_allclose(
        fit._condition_on(fit._inputs).log_likelihood, jaxssm.log_likelihood(general, rest) + lost
    )
    ahead, table = jaxssm.forecast(general, rest, 3), fit.forecast(3, regressors=x[50:])
    assert_allclose(table["mean"], ahead.mean + effect[50:, None], atol=1e-8)
    assert_allclose(table["sd"] ** 2, ahead.var)
    states, filled, row = jaxssm.smooth(general, rest), fit.paths(), general.design[0]
    assert_allclose(filled["mean"].iloc[:, 0], states.mean @ row + effect[:50], atol=1e-7)
    assert_allclose(filled["sd"].iloc[:, 0] ** 2, states.cov @ row @ row, atol=1e-7)
    steps = jaxssm.kalman_filter(general, rest)
    assert_allclose(fit.residuals(), steps.standardized_residuals, atol=1e-8)
    seen = fit.residuals().notna().to_numpy()[:, 0]
    assert_allclose(fit.fitted()[seen].iloc[:, 0], (steps.predicted_mean @ row + effect[:50])[seen])
    paths = fit.sample_forecast(3, regressors=x[50:], num_samples=20000).values[0]
    assert_allclose(paths.std(axis=0), table["sd"], rtol=0.03)

    def value(h):
        moved = jax.tree.map(lambda leaf: leaf * (1 + h), values)
        return engine.log_likelihood(fit._orders, moved, fit._series())

    assert_allclose(jax.jit(jax.grad(value))(0.0), derivative(jax.jit(value)), rtol=1e-6)


def test_regressors_checks_and_outliers_equal_statsmodels(tmp_path):
    macro = jaxssm.datasets.us_macro()
    y, x = macro["unemp"].iloc[:200], macro[["tbilrate", "infl"]]
    fit = SARIMAX((1, 1, 1), constant=True, regressors=x).fit_mle(y)
    exog = np.column_stack([np.arange(200), x.iloc[:200]])
    model = sm.tsa.SARIMAX(y.to_numpy(), exog, order=(1, 1, 1), simple_differencing=True)
    theirs = model.smooth(fit.summary()["estimate"].to_numpy(), cov_type="approx")
    assert list(fit.coefficients.index) == ["drift", "tbilrate", "infl"]
    assert_allclose([fit.log_likelihood, fit.aic, fit.bic], [theirs.llf, theirs.aic, theirs.bic])
    assert model.fit(disp=False).llf < fit.log_likelihood + 1e-6
    assert_allclose(fit.summary()["std_error"], theirs.bse, rtol=1e-3)
    assert_allclose(fit.residuals()[1:].T, theirs.standardized_forecasts_error, atol=1e-6)
    tests = fit.diagnostics().iloc[0]
    expected = {
        "ljung_box": theirs.test_serial_correlation("ljungbox")[0, :, -1],
        "jarque_bera": theirs.test_normality("jarquebera")[0, :2],
        "heteroskedasticity": theirs.test_heteroskedasticity("breakvar")[0],
    }
    for name, values in expected.items():
        assert_allclose(tests[[name, f"{name}_p"]], values, rtol=1e-4, atol=1e-12)
    check_result(fit, tmp_path)
    step = np.diff(np.column_stack([exog, y.index >= "1975Q1"]), axis=0)
    cov = sm.tsa.ArmaProcess([1, -fit.params["ar"][0]], [1, fit.params["ma"][0]]).acovf(199)
    gls = sm.GLS(np.diff(y), step, cov[np.abs(np.subtract.outer(range(199), range(199)))]).fit()
    shift = fit.outliers().query("kind == 'break'").loc["1975Q1"]
    assert_allclose(shift["size"], gls.params[-1], rtol=1e-5)
    assert_allclose(
        shift["statistic"], gls.tvalues[-1] * (gls.scale / fit.params["var"]) ** 0.5, 1e-5
    )


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_other_units_scale_the_fit_and_later_fits_compile_nothing(unit):
    model = SARIMAX((0, 1, 1))
    first = model.fit_mle(NILE)
    first.forecast(3)
    with compiles(0):
        fit = model.fit_mle(unit * NILE)
        model.fit_mle(NILE.iloc[:70]).forecast(4)
    assert_allclose(fit.log_likelihood + 99 * np.log(unit), first.log_likelihood)
    assert_allclose(fit.forecast(3), unit * first.forecast(3), rtol=1e-6)


def test_a_random_walk_with_drift_has_its_closed_form():
    fit, changes = SARIMAX((0, 1, 0), constant=True).fit_mle(NILE), np.diff(NILE)
    assert_allclose(fit.coefficients.iloc[0, :2], [changes.mean(), changes.std() / 99**0.5])
    assert_allclose(fit.forecast(4)["sd"].iloc[-1], 2 * changes.std())


@pytest.mark.slow
def test_mcmc_equals_quadrature(tmp_path):
    y, priors = NILE.iloc[:40].copy(), {"var": dist.InverseGamma(3.0, 4e4)}
    y.iloc[20] = np.nan
    fit = SARIMAX((0, 1, 1), priors=priors).fit(y, **QUICK | {"num_samples": 3000})
    x, logs = np.meshgrid(np.linspace(-4, 4, 80), np.linspace(9, 12, 60))

    def density(x, log):
        model = ARIMA((0, 1, 1), ma=-jax.numpy.tanh(x), var=jax.numpy.exp(log)).build(obs_var=0.0)
        prior = -0.5 * (x / 0.8) ** 2 + priors["var"].log_prob(jax.numpy.exp(log)) + log
        return prior + jaxssm.log_likelihood(model, y.to_numpy())

    weights = jax.nn.softmax(jax.vmap(density)(x.ravel(), logs.ravel()))
    draws = fit.idata.posterior
    assert_allclose(draws["ma"].mean(), -weights @ np.tanh(x.ravel()), atol=0.01)
    assert_allclose(np.log(draws["var"]).mean(), weights @ logs.ravel(), atol=0.015)
    check_result(fit, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("period", [24, 52, 168])
def test_a_long_season_recovers_its_parameters(period):
    truth = ARIMA((1, 0, 0), (0, 1, 1, period), ar=0.6, seasonal_ma=-0.7, var=1.0)
    y = np.array(jaxssm.simulate(jax.random.key(0), truth.build(obs_var=0.0), 12 * period))
    y[[5, 100, 101]] = np.nan
    fit = SARIMAX((1, 0, 0), (0, 1, 1, period)).fit_mle(y)
    table = fit.summary()
    assert (np.abs(table["estimate"] - [0.6, -0.7, 1]) < 3.5 * table["std_error"]).all()
    assert fit.diagnostics()["ljung_box_p"].iloc[0] > 0.001
    assert_allclose(fit.forecast(period)["sd"].iloc[0], 1, rtol=0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SARIMAX((1, 1)), r"order must be \(p, d, q\)"),
        (lambda: SARIMAX((0, 1, 1), (0, 1, 1)), r"\(P, D, Q, period\)"),
        (lambda: SARIMAX((0, 1, 1), (0, 1, 1, 1)), "period of seasonal_order"),
        (lambda: SARIMAX((0, 1, 1), regressors=np.ones(100)).fit_mle(NILE), "'x0' is zero"),
        (lambda: SARIMAX((0, 1, 1), (0, 1, 1, 12)).fit_mle(NILE[:14]), "too few"),
        (lambda: SARIMAX((0, 1, 1), constant=True).fit_mle(np.arange(30.0)), "exactly"),
        (lambda: SARIMAX((0, 1, 1)).fit_mle(np.c_[NILE, NILE]), "one series.*fit_mle_batch"),
        (lambda: SARIMAX((0, 1, 1)).fit_mle(NILE, init={"ma": 2.0}), "not strictly inside"),
        (
            # Two differences need two values of each season, and one has only 1900.
            lambda: SARIMAX((0, 0, 0), (0, 2, 0, 4)).fit_mle(
                NILE.mask((NILE.index.year % 4 == 0) & (NILE.index.year != 1900))
            ),
            "do not determine the gap",
        ),
    ],
)
def test_a_bad_order_or_argument_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
