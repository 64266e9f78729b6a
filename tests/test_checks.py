"""What results say of themselves: coefficients, residuals, outliers, criteria, updates, plots."""

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxssm
from jaxssm.components import ARIMA, ARMA, Level, Regression, Seasonal, Trend
from jaxssm.models import SARIMAX, TVPVAR, FactorVAR, StochasticVolatility, Structural
from marks import slow_but
from results import QUICK, check_result, macro

pytestmark = [
    pytest.mark.usefixtures("native"),
    pytest.mark.filterwarnings("ignore::jaxssm.models.ConvergenceWarning"),
]
NILE = jaxssm.datasets.nile()
X = pd.DataFrame(
    {"dam": 1.0 * (NILE.index.year > 1898), "junk": np.random.default_rng(0).normal(size=100)},
    NILE.index,
)


def test_residuals_and_their_tests_equal_statsmodels():
    fit = Structural(Level()).fit_mle(NILE)
    model = sm.tsa.UnobservedComponents(NILE.to_numpy(), "llevel", use_exact_diffuse=True)
    theirs = model.smooth([fit.params["obs_var"][0], fit.params["level_var"]])
    assert fit.residuals().index.equals(NILE.index)
    assert np.isnan([fit.residuals().iloc[0, 0], fit.fitted().iloc[0, 0]]).all()
    assert_allclose(fit.residuals()[1:].T, theirs.standardized_forecasts_error[:, 1:], atol=1e-7)
    assert_allclose(fit.fitted().iloc[1:, 0], theirs.fittedvalues[1:])
    tests = fit.diagnostics(9).iloc[0]
    assert_allclose(tests["ljung_box"], theirs.test_serial_correlation(None, lags=9)[0, 0, -1])
    assert_allclose(tests["jarque_bera_p"], theirs.test_normality(None)[0, 1])
    assert_allclose(tests["heteroskedasticity_p"], theirs.test_heteroskedasticity(None)[0, 1])
    auxiliary = fit.auxiliary_residuals()
    spread = np.sqrt(fit.params["obs_var"] - theirs.smoothed_measurement_disturbance_cov[0, 0])
    assert_allclose(
        auxiliary["outlier", "volume"], theirs.smoothed_measurement_disturbance[0] / spread
    )
    events = fit.outliers()
    assert list(zip(events.index.year, events["kind"], strict=True)) == [
        (1899, "break"),
        (1913, "outlier"),
    ]
    assert len(fit.plot_diagnostics().axes) == 4


def test_a_summary_leads_with_the_coefficients(tmp_path):
    fit = Structural(Level(0.0) + Regression(X)).fit_mle(NILE)
    theirs = sm.OLS(NILE, sm.add_constant(X)).fit()
    assert_allclose(fit.coefficients["estimate"], theirs.params[1:])
    assert_allclose(fit.coefficients["std_error"], theirs.bse[1:], rtol=1e-5)
    assert list(fit.summary().index[:2]) == ["coefficients[dam]", "coefficients[junk]"]
    assert f"AIC {fit.aic:.3f}, BIC" in str(fit)
    assert_allclose(fit.paths("effects")["mean"], X * theirs.params[1:], atol=1e-7)
    titles = [axis.get_title() for axis in fit.plot().axes]
    assert titles == ["data", "level", "dam", "junk", "irregular"]
    assert len(fit.plot(variables=["regression"]).axes) == 1
    check_result(fit, tmp_path, regressors=X.to_numpy()[:3])


def test_intervals_stay_inside_the_support(tmp_path):
    priors = {"level_var": dist.Uniform(1000.0, 2000.0)}
    fit = Structural(Level(), priors=priors).fit_mle(NILE)
    table = check_result(fit, tmp_path).summary(0.99)
    assert 1000 < table["lower"]["level_var"] < table["upper"]["level_var"] < 2000
    value, error, lower, upper = table.loc["obs_var[volume]"]
    assert_allclose(
        [lower, upper], value * np.exp(np.array([-1, 1]) * 2.575829 * error / value), 1e-6
    )
    assert SARIMAX((0, 1, 1)).fit_mle(NILE).summary(0.9999)["lower"]["ma[1]"] > -1


def test_the_criteria_do_not_depend_on_units():
    def criteria(unit, regressor):
        junk = Regression(regressor * X["junk"])
        sums = Level(), Level() + junk, Trend(slope_var=0.0), Level() + Seasonal(4, 0.0)
        fits = [Structural(parts).fit_mle(unit * NILE) for parts in sums]
        values = np.array([[fit.aic, fit.bic] for fit in fits])
        return values - values[0]

    first = criteria(1, 1)
    assert_allclose(criteria(1e-4, 1e5), first, atol=1e-5)
    assert (first[1:] > 0).all()

    def theirs(x):
        model = sm.tsa.UnobservedComponents(NILE.values, "llevel", exog=x, use_exact_diffuse=True)
        return model.fit(disp=False, method="nm", maxiter=2000).aic

    assert_allclose(first[1, 0], theirs(X["junk"].values) - theirs(None), atol=0.05)


CASES = {
    "structural": (lambda: Structural(Level() + Regression(X["junk"])), NILE),
    "poisson": (lambda: Structural(Level(), family="poisson"), NILE // 15),
    "sarimax": (lambda: SARIMAX((0, 1, 1), regressors=X["junk"]), NILE),
}


@pytest.mark.parametrize("name", slow_but(CASES, "structural", "sarimax"))
def test_an_update_keeps_the_parameters(name, tmp_path):
    model, y = CASES[name][0](), CASES[name][1]
    fit = model.fit_mle(y[:90])
    longer = fit.update(y[90:95]).update(y[95:96].to_numpy())
    assert_frame_equal(longer.data, y[:96].to_frame())
    assert longer.params.keys() == fit.params.keys() and len(fit.data) == 90
    assert longer.log_likelihood < fit.log_likelihood
    ahead = fit.forecast(1)
    assert_allclose(longer.fitted().iloc[90], ahead["mean"].iloc[0], rtol=0.02)
    if name != "poisson":
        term = dist.Normal(ahead["mean"].iloc[0, 0], ahead["sd"].iloc[0, 0]).log_prob(y.iloc[90])
        assert_allclose(fit.update(y.iloc[90]).log_likelihood - fit.log_likelihood, term)
    check_result(longer, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CASES, "volatility", "factors"])
def test_an_update_after_mcmc_draws_the_states_again(name, tmp_path):
    others = {
        "volatility": (StochasticVolatility, macro()["growth"]),
        "factors": (FactorVAR, macro()[:150]),
    }
    make, y = (CASES | others)[name]
    fit, whole = make().fit(y[:-6], **QUICK), make().fit(y[:-3], **QUICK)
    longer = fit.update(y[-6:-3])
    table, expected = longer.forecast(1), whole.forecast(1)
    assert_allclose((table["mean"] - expected["mean"]) / expected["sd"], 0, atol=0.25)
    assert_allclose(longer.residuals().std(), 1, atol=0.3)
    tests, residuals = longer.diagnostics(), longer.residuals()
    assert np.isfinite(tests.to_numpy()).all()
    normality = [sm.stats.jarque_bera(residuals[column].dropna())[0] for column in residuals]
    assert_allclose(tests["jarque_bera"], normality)
    check_result(longer, tmp_path)


def test_variances_that_vary_in_time_are_matched_by_date(tmp_path):
    steps = pd.Series(np.linspace(500, 3000, 103), pd.period_range("1871", periods=103, freq="Y"))
    fit = Structural(Level(steps[::-1])).fit_mle(NILE)
    model = Level(steps.to_numpy()).build(obs_var=fit.params["obs_var"])
    assert_allclose(fit.forecast(3)["sd"] ** 2, jaxssm.forecast(model, NILE, 3).var)
    check_result(fit, tmp_path)
    with pytest.raises(ValueError, match="5 future rows of level_var, from 1971"):
        fit.forecast(5)


@pytest.mark.slow
def test_new_components_are_estimated(tmp_path):
    y = macro()[["tbilrate", "infl"]]
    fit = Structural(Level(correlated=True)).fit_mle(y)
    assert fit.converged and fit.params["level_var"][0, 1] > 0
    assert fit.log_likelihood > Structural(Level(shared=False)).fit_mle(y).log_likelihood + 5
    draws = Structural(Level(correlated=True)).fit(y, **QUICK).idata.posterior["level_var"]
    assert_allclose(draws.mean(("chain", "draw")), fit.params["level_var"], rtol=0.3)
    damped = Structural(Trend(damping=None)).fit_mle(macro()["unemp"])
    assert 0.5 < damped.params["trend_damping"] < 0.8
    alone = Structural(ARIMA((0, 1, 1)), noise=None).fit_mle(NILE)
    assert_allclose(alone.params["arima_ma"], SARIMAX((0, 1, 1)).fit_mle(NILE).params["ma"], 1e-4)
    counts = Structural(ARIMA((1, 1, 0)) + ARMA(var=0.0), family="poisson").fit_mle(NILE)
    for result in fit, damped, alone, counts:
        check_result(result, tmp_path)


def test_responses_can_be_chosen_by_shock_and_plotted_at_several_dates():
    fit = TVPVAR().fit(macro().iloc[:60, :2], num_samples=20, num_warmup=5, progress_bar=False)
    figure = fit.plot_impulse_responses(4, date=["1965Q1", "1970Q1"], shock="unemp")
    assert "at 1965Q1, 1970Q1" in figure.get_suptitle()
    assert [len(axis.lines) for axis in figure.axes] == [3, 3]
    whole = fit.impulse_responses(4)["median"]
    assert_frame_equal(fit.impulse_responses(4, shock="unemp")["median"], whole.iloc[:, 1::2])
    assert fit.residuals().shape == (60, 2) and len(fit.coefficients) == 6
    plt.close("all")
