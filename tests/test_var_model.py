"""`VAR` against R's BVAR, statsmodels and the dense oracle."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.tsa.api import VAR as PeerVAR

import jaxssm
import var_oracle
from jaxssm.models import VAR, Minnesota, compare
from jaxssm.spec.aggregation import AGGREGATION_WEIGHTS
from jaxssm.testing import check_model
from jaxssm.var.gap_plan import interpolate_gaps, mark_unknown, presample_sds
from marks import slow_but

pytestmark = [
    pytest.mark.usefixtures("native"),
    pytest.mark.filterwarnings("ignore::jaxssm.models.OutlierWarning"),
    pytest.mark.filterwarnings("ignore::jaxssm.models.ConvergenceWarning"),
]

MACRO = jaxssm.datasets.us_macro()
LEVELS = (100 * np.log(MACRO[["realgdp", "cpi"]])).assign(rate=MACRO["tbilrate"])
SPENDING = 100 * np.log(MACRO[["realgovt"]])
QUIET = {"progress_bar": False}
SHORT = {"num_samples": 100, "num_warmup": 100, **QUIET}


@pytest.fixture
def bvar(data_folder):
    return json.loads((data_folder / "reference" / "minnesota_bvar.json").read_text())


def monthly_sample(periods=72):
    """Two monthly series and a third that is seen as quarterly growth, and a regressor."""
    rng = np.random.default_rng(0)
    months = pd.period_range("2000-01", periods=periods + 6, freq="M")
    x = pd.DataFrame({"price": rng.normal(size=len(months))}, months)
    y = rng.normal(size=(periods, 3)) @ np.array([[1, 0.5, 0.5], [0, 1, 0.3], [0, 0, 0.5]])
    for t in range(1, periods):
        y[t] += 0.5 * y[t - 1] + 0.2 * y[t - 1, 0] + 0.5 * x["price"].iloc[t]
    frame = pd.DataFrame(y, months[:periods], ["a", "b", "gdp"])
    growth = np.convolve(frame["gdp"], AGGREGATION_WEIGHTS["growth"])[2:periods:3]
    quarters = pd.DataFrame(
        {"gdp": growth}, pd.period_range("2000Q1", periods=len(growth), freq="Q")
    )
    monthly = frame[["a", "b"]].copy()
    monthly.iloc[[1, 20, -1], 0] = np.nan
    return monthly, quarters.iloc[:-1], x


def oracle_moments(fit, coefficients, cov, x, given):
    """The means and variances of all rows and their aggregates, and the data's log-density."""
    lags, y = fit.model.lags, fit.data.to_numpy()
    n, weights = y.shape[1], fit.model._aggregation(fit.data.columns)
    periods = len(y) + len(given) - lags
    intercepts = coefficients[:, 0] + x[lags : lags + periods] @ coefficients[:, 1 + n * lags :].T
    prior = var_oracle.joint_moments(
        interpolate_gaps(y, lags, weights)[:lags],
        mark_unknown(y, weights)[:lags] * presample_sds(y) ** 2,
        intercepts,
        [coefficients[:, 1 : 1 + n * lags]] * periods,
        [cov] * periods,
    )
    all_rows = np.vstack([y, given])
    mean, cov, log_density = var_oracle.condition(
        *prior, *var_oracle.observation_rows(all_rows, lags, weights)
    )
    future_rows, _ = var_oracle.observation_rows(np.zeros(all_rows.shape), len(y), weights)
    future_rows = future_rows.reshape(-1, all_rows.size)
    future = future_rows @ mean, np.diag(future_rows @ cov @ future_rows.T)
    return (mean[: y.size], np.diag(cov)[: y.size]), future, log_density


# The conjugate prior.


@pytest.mark.contract
@pytest.mark.parametrize("case", range(5))
def test_a_fixed_tightness_gives_the_evidence_and_the_posterior_of_bvar(case, bvar):
    expected = bvar["fixed_lambda"][case]
    dummies = 1.0 if expected["soc_and_sur"] else None
    prior = Minnesota(expected["lambda"], 1.0, bvar["psi"], dummies, dummies)
    fit = VAR(4, prior).fit(LEVELS, num_samples=5000)
    evidence = fit.marginal_likelihood()
    assert_allclose(evidence.log_value, expected["log_marginal_likelihood"], rtol=0, atol=1e-6)
    assert evidence.std_error == 0
    cov_mean = np.divide(expected["posterior_scale"], expected["posterior_df"] - 4)
    for name, mean in (
        ("coefficients", np.transpose(expected["coefficient_mean"])),
        ("obs_cov", cov_mean),
    ):
        draws = fit.idata.posterior[name].values
        assert np.max(abs(draws.mean((0, 1)) - mean) / draws.std((0, 1))) < 4 / 100


def test_a_learnt_tightness_gives_the_posterior_and_the_forecasts_of_bvar(bvar):
    """BVAR's draws have an effective size of about 100 for the tightness, and 4,000 otherwise."""
    expected, fit = bvar["hierarchical"], VAR(4).fit(LEVELS)
    assert_allclose(fit.model._build_prior_terms(fit._inputs).scales, bvar["psi"], atol=5e-5)
    posterior = fit.idata.posterior
    assert (
        abs(posterior["tightness"].mean() - expected["lambda_mean"]) < 0.3 * expected["lambda_sd"]
    )
    for name, key in ("coefficients", "coefficients"), ("obs_cov", "covariance"):
        mean, sd = np.transpose(expected[key]["mean"]), np.transpose(expected[key]["sd"])
        assert np.max(abs(posterior[name].values.mean((0, 1)) - mean) / sd) < 0.12
        assert_allclose(posterior[name].values.std((0, 1)), sd, rtol=0.08)
    free, held = fit.forecast(8), fit.forecast(8, given={"rate": 2.0})
    assert (abs(free["mean"] - np.array(expected["forecast"]["mean"])) < 0.08 * free["sd"]).all(
        axis=None
    )
    scenario = expected["forecast_given_rate_2"]
    assert (abs(held["mean"] - np.array(scenario["mean"])) <= 0.08 * held["sd"]).all(axis=None)
    assert_allclose(held["sd"], scenario["sd"], rtol=0.06, atol=1e-12)


def test_a_learnt_tightness_is_integrated_out_of_the_evidence():
    def fit(tightness):
        prior = Minnesota(tightness, sum_of_coefficients=1, single_unit_root=2)
        return VAR(2, prior, regressors=SPENDING).fit(LEVELS, num_samples=1, outliers="keep")

    grid = np.geomspace(0.05, 3, 41)
    given_tightness = np.array([fit(value).marginal_likelihood().log_value for value in grid])
    joint = np.exp(given_tightness + 650) * stats.gamma.pdf(grid, 1.640388203, scale=0.312310563)
    expected = np.log(integrate.trapezoid(joint * grid, np.log(grid))) - 650
    assert_allclose(fit(None).marginal_likelihood().log_value, expected, rtol=0, atol=1e-6)


def test_the_evidence_with_a_regressor_is_a_matrix_t_density():
    data, x = LEVELS.iloc[:12] - LEVELS.iloc[0], SPENDING.iloc[:12] - 615
    prior = Minnesota(0.3, own_lag={"rate": 0.5}, scales=[0.5, 1, 2])
    fit = VAR(1, prior).fit(data, regressors=x, num_samples=1)
    y, design = data.to_numpy()[1:], np.column_stack([np.ones(11), data[:-1], x[1:]])
    variances = np.r_[1e7, 0.09 / np.array([0.5, 1, 2]), 100 / x.to_numpy()[1:].var()]
    errors = y - data.to_numpy()[:-1] * [1, 1, 0.5]
    expected, scale = 0, np.diag([0.5, 1, 2])
    white = np.linalg.solve(
        root := np.linalg.cholesky(np.eye(11) + design * variances @ design.T), errors
    )
    for t, row in enumerate(white):  # Each whitened row is a Student-t, given those before it.
        expected += stats.multivariate_t.logpdf(row, shape=scale / (3 + t), df=3 + t)
        scale = scale + np.outer(row, row)
    expected -= 3 * np.log(np.diag(root)).sum()
    assert_allclose(fit.marginal_likelihood().log_value, expected, rtol=0, atol=1e-6)


def test_more_series_than_periods_have_a_posterior_and_no_least_squares():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 25)).cumsum(axis=0))
    fit = VAR(2, Minnesota(0.2, scales=1)).fit(data, num_samples=500)
    y = data.to_numpy()
    x = np.column_stack([np.ones(18), y[1:-1], y[:-2]])
    precisions = np.r_[1e-7, np.full(25, 25), np.full(25, 100)]
    deviations = np.linalg.solve(x.T @ x + np.diag(precisions), x.T @ (y[2:] - y[1:-1]))
    expected = np.eye(25, 51, 1) + deviations.T
    draws = fit.idata.posterior["coefficients"].values
    assert np.max(abs(draws.mean((0, 1)) - expected) / draws.std((0, 1))) < 4.5 / 1000**0.5
    assert "of the 1,275 in .coefficients" in str(fit)
    with pytest.raises(ValueError, match="use fit, whose prior"):
        VAR(2).fit_mle(data)


def test_lags_are_compared_on_the_same_periods():
    fits = {lags: VAR(lags).fit(LEVELS.iloc[4 - lags :], num_samples=200) for lags in (1, 4)}
    assert compare(fits).index[0] == compare(fits, by="loo").index[0] == 4
    draw = {name: draws[:1, :1] for name, draws in fits[1]._draws().items()}
    y = LEVELS.to_numpy()[3:]
    errors = y[1:] - np.column_stack([np.ones(len(y) - 1), y[:-1]]) @ draw["coefficients"][0, 0].T
    expected = stats.multivariate_normal.logpdf(errors, cov=draw["obs_cov"][0, 0])
    assert_allclose(fits[1]._log_likelihood_terms(draw)[0, 0], expected)


# Least squares.


@pytest.mark.contract
@pytest.mark.parametrize("has_regressor", [False, True])
def test_least_squares_is_that_of_statsmodels(has_regressor):
    data, x = LEVELS.iloc[:-4], SPENDING if has_regressor else None
    fit = VAR(3).fit_mle(data, regressors=x)
    past, future = np.split(x.to_numpy(), [-4]) if has_regressor else (None, None)
    peer = PeerVAR(data.to_numpy(), past).fit(3)
    order = [0, *range(1 + has_regressor, 10 + has_regressor), *range(1, 1 + has_regressor)]
    assert_allclose(fit.params["coefficients"], peer.params[order].T, rtol=1e-7)
    assert_allclose(fit.std_errors["coefficients"], peer.stderr[order].T, rtol=1e-6)
    assert_allclose(fit.params["obs_cov"], peer.sigma_u, rtol=1e-9)
    assert_allclose(fit.log_likelihood, peer.llf, rtol=1e-11)
    assert_allclose(fit.fitted().iloc[3:], peer.fittedvalues, atol=1e-8)
    expected = peer.forecast_interval(data.to_numpy()[-3:], 4, 0.1, future)
    for statistic, values in zip(["mean", "lower", "upper"], expected, strict=True):
        assert_allclose(fit.forecast(4)[statistic], values, atol=1e-7)


@pytest.fixture(scope="module")
def mixed_estimate():
    monthly, quarters, x = monthly_sample()
    return VAR(2, aggregation="growth").fit_mle(monthly, quarterly=quarters, regressors=x)


def test_estimates_with_gaps_and_quarters_maximise_the_oracles_likelihood(mixed_estimate):
    fit, x = mixed_estimate, monthly_sample()[2].to_numpy()
    coefficients, cov = fit._point_estimate().values()

    def log_likelihood(coefficients, cov):
        return oracle_moments(fit, coefficients, cov, x, np.zeros((0, 3)))[2]

    assert fit.converged
    assert_allclose(fit.log_likelihood, log_likelihood(coefficients, cov), rtol=1e-9)
    for step in np.random.default_rng(0).normal(size=(5, *coefficients.shape)) / 100:
        scaled_cov = (1 + step[0, 0]) * cov
        assert log_likelihood(coefficients + step, scaled_cov) < fit.log_likelihood
        assert log_likelihood(coefficients - step, scaled_cov) < fit.log_likelihood


@pytest.mark.parametrize("is_conditional", slow_but([False, True], True))
def test_gaps_and_conditions_at_the_estimates_equal_the_oracle(mixed_estimate, is_conditional):
    fit, x = mixed_estimate, monthly_sample()[2].to_numpy()
    given = np.full((5, 3), np.nan)
    if is_conditional:
        given[[0, 4, 2], [0, 1, 2]] = 1.0, -2.0, 6.0
    past, future, _ = oracle_moments(fit, *fit.params.values(), x, given)
    ahead = fit.forecast(5, given=given)
    assert_allclose(ahead["mean"].to_numpy().ravel(), future[0], atol=1e-8)
    assert_allclose(ahead["sd"].to_numpy().ravel() ** 2, future[1], atol=1e-8)
    past, *_ = oracle_moments(fit, *fit.params.values(), x, np.zeros((0, 3)))
    assert_allclose(fit.paths()["mean"].to_numpy().ravel(), past[0], atol=1e-8)
    assert_allclose(fit.paths()["sd"].to_numpy().ravel() ** 2, past[1], atol=1e-8)
    paths = fit.sample_forecast(5, given=given, num_samples=4000)
    assert_allclose(paths.std(("chain", "draw")), ahead["sd"], rtol=0.06, atol=1e-9)


# Chains.


@pytest.mark.parametrize("is_conditional", [False, True])
@pytest.mark.slow
def test_the_draws_of_a_forecast_with_quarters_are_the_oracles(is_conditional):
    """Each draw is standardised by the oracle's moments at its own parameters."""
    monthly, quarters, x = monthly_sample(36)
    model = VAR(2, Minnesota(own_lag=0), aggregation="growth")
    fit = model.fit(monthly, quarterly=quarters, regressors=x, **SHORT | {"num_samples": 250})
    given = np.full((3, 3), np.nan)
    given[2, 0] = 6.0 if is_conditional else np.nan
    paths, draws = fit.sample_forecast(3, given=given).values, fit._draws()
    scores = []
    for draw in np.ndindex(paths.shape[:2]):
        parameters = draws["coefficients"][draw], draws["obs_cov"][draw]
        _, (mean, variances), _ = oracle_moments(fit, *parameters, x.to_numpy(), given)
        is_free = np.isnan(given).ravel()
        scores.append((paths[draw].ravel() - mean)[is_free] / variances[is_free] ** 0.5)
    assert_allclose(np.mean(scores, axis=0), 0, atol=0.17)
    assert_allclose(np.std(scores, axis=0), 1, atol=0.12)
    months = fit.paths()["mean"]["gdp"]
    sums = np.convolve(months, AGGREGATION_WEIGHTS["growth"])[5:33:3]
    assert_allclose(sums, quarters["gdp"].iloc[1:], atol=1e-9)


def test_a_forecasts_log_score_is_the_density_of_its_paths():
    fit = VAR(2, Minnesota(0.2)).fit(LEVELS, num_samples=5000)
    paths, ahead = fit.sample_forecast(4).values.reshape(-1, 4, 3), fit.forecast(4)
    actual = (ahead["mean"] + 0.5 * ahead["sd"]).to_numpy()
    share = np.mean(abs(paths - actual) < 0.2 * ahead["sd"].to_numpy(), axis=0)
    densities = np.exp(fit._log_scores(fit._read_future(4), actual))
    assert_allclose(densities * 0.4 * ahead["sd"], share, rtol=0.08)


@pytest.mark.slow
def test_a_chain_with_one_late_gap_has_the_exact_posterior():
    """The last row says nothing if all of it is missing."""
    model = VAR(2, Minnesota(sum_of_coefficients=1))
    exact = model.fit(LEVELS.iloc[:-1]).summary()
    chain = model.fit(LEVELS.iloc[:-1].reindex(LEVELS.index), **QUIET).summary()
    assert (abs(chain["mean"] - exact["mean"]) < 0.12 * exact["sd"]).all()
    assert_allclose(chain["sd"], exact["sd"], rtol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["normal", "student_t"])
def test_an_update_moves_the_volatility_as_a_new_fit_does(errors):
    """The rate's shocks grow several times over in the periods that are added."""
    model, data = VAR(2, volatility="stochastic", errors=errors), LEVELS.iloc[:86]
    updated = model.fit(data.iloc[:-4], num_samples=500, **QUIET).update(data.iloc[-4:])
    expected = model.fit(data, num_samples=500, **QUIET).paths("log_volatility").iloc[-6:]
    actual = updated.paths("log_volatility").iloc[-6:]
    assert (abs(actual["mean"] - expected["mean"]) < 0.6 * expected["sd"]).all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize("volatility", ["constant", "stochastic"])
def test_student_t_errors_keep_an_outlier_from_the_coefficients(volatility):
    data = LEVELS.diff().iloc[100:]
    with_outlier = data.copy()
    with_outlier.iloc[-1] += [30, 0, 0]

    def largest_shift(*settings):
        model = VAR(1, Minnesota(own_lag=0, scales=0.3), *settings)
        clean, spoilt = (model.fit(frame, **QUIET).coefficients for frame in (data, with_outlier))
        return (abs(clean["mean"] - spoilt["mean"]) / clean["sd"]).max()

    # Some shift remains, because the outlier also lowers the degrees of freedom.
    assert largest_shift(volatility, "student_t") < 1 < 4 < largest_shift()


# The laws, and bad input.


LAW_CASES = ["plain", "awkward", "quarterly", "volatile", "student", "volatile student", "one"]


@pytest.mark.parametrize("case", slow_but(LAW_CASES, "plain"))
def test_the_laws_hold(case):
    monthly, quarters, x = monthly_sample()
    complete = LEVELS.iloc[100:170]
    model, data, options = {
        "plain": (VAR(2), complete, {"regressors": SPENDING}),
        "awkward": (VAR(2, Minnesota(own_lag="auto")), monthly, {"regressors": x}),
        "quarterly": (VAR(2, aggregation="growth"), monthly, {"quarterly": quarters}),
        "volatile": (VAR(2, Minnesota(single_unit_root=1), "stochastic"), complete, {}),
        "student": (VAR(2, errors="student_t"), monthly, {"regressors": x}),
        "volatile student": (VAR(1, Minnesota(0.2), "stochastic", "student_t"), monthly, {}),
        "one": (VAR(2, volatility="stochastic"), complete["rate"], {}),
    }[case]
    verdicts = check_model(model, data, **options)
    assert verdicts["update"] == verdicts["files"] == verdicts["units"] == "holds"


def test_the_print_leads_with_the_coefficients_and_says_what_the_prior_assumes():
    growth = LEVELS.diff()
    with pytest.warns(UserWarning, match="The sample starts at 1959Q2"):
        lines = str(VAR(1).fit(growth, num_samples=10)).splitlines()
    assert lines[1].startswith("Coefficients") and lines[3].startswith("intercept")
    assert "suits levels. But ['realgdp', 'rate'] have little memory" in lines[-1]
    mixed = LEVELS.assign(realgdp=growth["realgdp"]).dropna()
    (note,) = VAR(1, Minnesota(own_lag="auto")).fit(mixed, num_samples=10).notes
    assert "0 for ['realgdp'], and 1 for ['cpi', 'rate']" in note


def test_a_very_large_default_run_keeps_fewer_draws(monkeypatch):
    monkeypatch.setattr(jaxssm.models.common.outcomes, "_MAX_DEFAULT_BYTES", 450_000)
    assert VAR(1).fit(LEVELS).idata.posterior.sizes["draw"] == 500
    assert VAR(1).fit(LEVELS, num_samples=600).idata.posterior.sizes["draw"] == 600


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: VAR(0), "lags"),
        (lambda: VAR(1, prior=None), "call fit_mle"),
        (lambda: VAR(1, errors="t"), "errors must be one of"),
        (lambda: VAR(1, aggregation="mean"), "aggregation must be one of"),
        (lambda: Minnesota(-1.0), "tightness"),
        (lambda: Minnesota(sum_of_coefficients=True), "positive number or None"),
        (lambda: Minnesota(own_lag="levels"), "own_lag must be numbers"),
        (lambda: Minnesota(scales=[1, 0]), "must be positive"),
        (lambda: VAR(1, Minnesota(own_lag=[1, 0])).fit(LEVELS), "2 numbers, but there are 3"),
        (lambda: VAR(1, Minnesota(scales={"gdp": 1})).fit(LEVELS), r"scales names \['gdp'\]"),
        (lambda: VAR(1, volatility="stochastic").fit_mle(LEVELS), "Use fit"),
        (lambda: VAR(1).fit(LEVELS, dtype="float32"), "float64"),
        (lambda: VAR(4).fit(LEVELS.iloc[:9]), "too few"),
        (lambda: VAR(2).fit(LEVELS.assign(t=np.arange(203.0))), "'t' follows exactly"),
        (lambda: VAR(1).fit_mle(LEVELS.assign(twin=2 * LEVELS["cpi"])), "'twin.*exact combination"),
        (lambda: VAR(1).fit(LEVELS, regressors=0 * SPENDING + 1), "told from the intercept"),
        (lambda: VAR(1).fit(LEVELS, regressors=SPENDING).forecast(2), "needs regressors="),
        (
            lambda: VAR(1).fit(LEVELS.drop("1970Q1"), regressors=SPENDING.drop("1970Q1")),
            "no value at 1970Q1",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
def test_the_bands_of_estimates_with_quarters_are_about_those_of_a_loose_prior():
    monthly, quarters, _ = monthly_sample(360)
    model = VAR(1, Minnesota(5.0, own_lag=0), aggregation="growth")
    estimate, posterior = (
        model.fit_mle(monthly, quarterly=quarters),
        model.fit(monthly, quarterly=quarters, num_samples=500, **QUIET),
    )
    sds = [result.impulse_responses(3, shock="a")["sd"] for result in (estimate, posterior)]
    # The impact on the latent months is the one number whose posterior is far from normal.
    assert_allclose(*(table.to_numpy().ravel()[np.arange(12) != 2] for table in sds), rtol=0.15)
    assert_allclose(*sds, rtol=0.35)
