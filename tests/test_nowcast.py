"""Quarterly series, blocks and news, against the dense oracle and DynamicFactorMQ."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import jaxssm
import oracle
from counting import compiles
from factor_oracle import Aggregated
from jaxssm.models import DynamicFactor
from marks import slow_but
from results import check_result

pytestmark = pytest.mark.usefixtures("native")

GROWTH = np.array([1, 2, 3, 2, 1]) / 3
BLOCKS = {"all": [*"abcde", "gdp"], "real": [*"cde", "gdp"]}
QUIET = {"progress_bar": False}


def vintages(periods=72):
    """An older and a newer one: a quarter's last month comes out, and the last GDP is revised."""
    rng = np.random.default_rng(3)
    z = rng.normal(size=(periods + 4, 8))
    for t in range(1, len(z)):
        z[t] += np.array([0.8, 0.5, *[0.3] * 6]) * z[t - 1]
    y = z[:, :1] + z[:, 1:2] * [0, 0, 1, -1, 0.7, 0.8] + 0.7 * z[:, 2:]
    months = pd.period_range("2011-01", periods=periods, freq="M")
    new = pd.DataFrame(y[4:, :5] * [1, 10, 0.1, 1, 2] + np.arange(5), months, list("abcde"))
    gdp = 2 + np.convolve(y[:, 5], GROWTH, "valid")[2::3]
    quarterly = pd.DataFrame({"gdp": gdp}, months[2::3].asfreq("Q")).iloc[:-1]
    new.iloc[:7, 1] = new.iloc[20, 2] = new.iloc[-1, 3:] = np.nan
    old = new.iloc[:-1].copy()
    old.iloc[-1, 2:] = np.nan
    old.iloc[-3, 0] += 0.5
    return (old, quarterly + np.eye(len(quarterly))[-1:].T), (new, quarterly)


OLD, NEW = vintages()


def model_of(**options):
    return DynamicFactor(blocks=BLOCKS, idiosyncratic_lags=1, standardize=True, **options)


@pytest.fixture(scope="module")
def fit():
    return model_of().fit(OLD[0], quarterly=OLD[1], **QUIET)


def together(monthly, quarterly):
    both = monthly.reindex(NEW[0].index)
    return both.join(quarterly.set_axis(quarterly.index.asfreq("M", "end"))).to_numpy()


def test_the_likelihood_smoothed_values_and_bands_equal_the_oracle(fit):
    dense, y = Aggregated(fit._select_params(fit.params), 72, True, {5: GROWTH}), together(*OLD)
    assert fit.converged
    assert_allclose(fit.log_likelihood, dense.log_likelihood(y), rtol=1e-9)
    mean, cov = dense.given(y)
    assert_allclose(fit.smoothed(), mean[:-1], atol=1e-8)
    table = fit.nowcast()
    assert table.index[-1] == pd.Period("2016-12")
    assert_allclose(table["mean"], mean[-len(table) :], atol=1e-8)
    assert_allclose(table["sd"] ** 2, np.diag(cov).reshape(y.shape)[-len(table) :], atol=1e-8)
    assert_allclose(fit.forecast(1)["mean"].iloc[0], mean[-1], atol=1e-8)


def test_blocks_keep_their_zeros(fit):
    assert list(fit.loadings) == ["all", "real"]
    assert (fit.loadings.loc[["a", "b"], "real"] == 0).all()
    assert (fit.loadings.drop(["a", "b"]) != 0).all(axis=None)
    for matrix in fit.params["factor_ar"][0], fit.params["state_cov"]:
        assert_allclose(matrix, np.diag(np.diag(matrix)), atol=1e-12)


def test_news_equals_the_oracle(fit):
    news = fit.news(NEW[0], quarterly=NEW[1], series="gdp", date="2016Q4")
    dense = Aggregated(fit._select_params(fit.params), 72, True, {5: GROWTH})
    old, new = together(*OLD), together(*NEW)
    revised, released = np.where(np.isnan(old), np.nan, new), np.isnan(old) & ~np.isnan(new)
    (mean, cov), places = dense.given(revised), np.flatnonzero(released)
    levels = [dense.given(y)[0][-1, -1] for y in (old, revised, new)]
    assert_allclose([news.before, news.before + news.revisions, news.after], levels, atol=1e-8)
    assert_allclose(news.table["surprise"], (new - mean)[released], atol=1e-8)
    weights = np.linalg.solve(cov[np.ix_(places, places)], cov[places, -1])
    assert_allclose(news.table["weight"], weights, atol=1e-8)
    assert_allclose(news.before + news.revisions + news.table["impact"].sum(), news.after)
    assert abs(news.revisions) > 0.01
    assert news.table.loc[pd.Period("2016-12"), "impact"].abs().sum() > 0.01
    path = fit.over_vintages({"old": OLD, "new": NEW}, series="gdp", date="2016Q4")
    assert_allclose(path["mean"]["gdp"], [news.before, news.after])


def test_a_released_quarter_is_news_for_the_next(fit):
    out = pd.DataFrame({"gdp": [7.0]}, pd.PeriodIndex(["2016Q4"], freq="Q"))
    now = fit.news(quarterly=out, series="gdp", date="2016Q4")
    assert_allclose([now.after, now.table["weight"].item()], [7, 1])
    later = fit.news(quarterly=out, series="gdp", date="2017Q1")
    assert_allclose(later.before + later.table["impact"].sum(), later.after)
    assert_allclose(later.after, fit.update(quarterly=out).forecast(3)["mean"]["gdp"].iloc[-1])


def test_likelihood_smoothed_values_and_news_equal_statsmodels():
    owners = {name: [k for k in BLOCKS if name in BLOCKS[k]] for name in BLOCKS["all"]}
    peer = DynamicFactorMQ(OLD[0], endog_quarterly=OLD[1], factors=owners)
    theirs = peer.smooth(peer.start_params)
    p, spreads = theirs.params, pd.concat([OLD[0].std(), OLD[1].std()])
    units = spreads.to_numpy() * [1, 1, 1, 1, 1, 3]  # its weights are three times ours
    params = {
        "loadings": units[:, None]
        * [[p.get(f"loading.{k}->{c}", 0) for k in BLOCKS] for c in owners],
        "factor_ar": np.diag([p[f"L1.{k}->{k}"] for k in BLOCKS]),
        "state_cov": np.diag(p.filter(like="cov.chol") ** 2),
        "idiosyncratic_ar": p.filter(like="L1.eps").to_numpy(),
        "obs_var": p.filter(like="sigma2").to_numpy() * units**2,
    }
    options = {"init": params, "em_iterations": 0, "max_iterations": 0} | QUIET
    with pytest.warns(RuntimeWarning, match="After 0 steps"):
        ours = model_of(intercept=False).fit(OLD[0], quarterly=OLD[1], **options)
    assert_allclose(ours.log_likelihood + ours.data.count() @ np.log(spreads), theirs.llf)
    smoothed = theirs.get_prediction(information_set="smoothed").predicted_mean
    assert_allclose(ours.smoothed(), smoothed, atol=1e-6)

    newer = theirs.apply(NEW[0], endog_quarterly=NEW[1])
    expected = newer.news(
        theirs, impact_date="2016-12", impacted_variable="gdp", comparison_type="previous"
    )
    news, impacts = ours.news(NEW[0], quarterly=NEW[1], series="gdp"), expected.impacts.iloc[0]
    assert_allclose(
        [news.before, news.revisions, news.after],
        impacts[["estimate (prev)", "impact of revisions", "estimate (new)"]],
        atol=1e-6,
    )
    assert_allclose(
        news.table[["surprise", "weight"]],
        expected.details_by_impact[["news", "weight"]],
        atol=1e-6,
    )


def test_units_and_the_dating_of_quarters_do_not_matter(fit):
    monthly, quarterly = OLD
    for index in (
        quarterly.index.to_timestamp(),
        quarterly.index.to_timestamp(how="end").normalize(),
        quarterly.index.asfreq("M", "end"),
        quarterly.index.astype(str),
        quarterly.index.strftime("Q%q %Y"),
    ):
        assert_frame_equal(
            model_of()._join_quarterly(monthly, quarterly.set_axis(index)[::-1])[1], fit.data
        )
    other = model_of().fit(monthly.to_timestamp() / 50, quarterly=100 * quarterly["gdp"], **QUIET)
    assert other.nowcast().index[-1] == pd.Timestamp("2016-12-01")
    assert_allclose(other.nowcast()["mean"]["gdp"], 100 * fit.nowcast()["mean"]["gdp"], rtol=1e-3)


def test_a_refit_from_the_last_is_short_and_compiles_nothing(fit):
    again = model_of().fit(OLD[0], quarterly=OLD[1], init=fit, **QUIET)
    assert len(again.history) < 5
    with compiles():
        moved = model_of().fit(OLD[0] + 0.01 * np.sin(OLD[0]), quarterly=OLD[1], init=fit, **QUIET)
    assert moved.converged


@pytest.mark.slow
def test_a_loaded_result_gives_the_same_nowcast_and_news_and_plots_them(fit, tmp_path):
    loaded = check_result(fit, tmp_path)
    assert_frame_equal(loaded.nowcast(), fit.nowcast())
    news = loaded.news(NEW[0], quarterly=NEW[1], series="gdp")
    assert_frame_equal(news.table, fit.news(NEW[0], quarterly=NEW[1], series="gdp").table)
    assert "revisions" in str(news)
    path = loaded.plot_vintages({"old": OLD, "new": NEW}, series="gdp")
    for figure in news.plot(), loaded.plot_nowcast("gdp", steps=1), path:
        figure.canvas.draw()
        assert figure.axes[0].patches or figure.axes[0].collections
        plt.close(figure)


@pytest.mark.slow
def test_the_built_model_aggregates_quarters_as_the_oracle_does(fit):
    built = fit.model.build(fit.params, OLD[0], quarterly=OLD[1])
    dense = Aggregated(fit._select_params(fit.params), 71, False, {5: GROWTH})
    means = fit.params["intercept"] * [1, 1, 1, 1, 1, 3]
    expected = dense.log_likelihood(fit.data.to_numpy() - means)
    assert_allclose(jaxssm.log_likelihood(built, fit.data), expected, rtol=1e-9)
    assert_allclose(fit.residuals().std(), 1, atol=0.15)


@pytest.mark.slow
def test_draws_nowcast_like_the_estimates_with_wider_bands(fit, tmp_path):
    draws = model_of().fit_mcmc(OLD[0], quarterly=OLD[1], init=fit, num_samples=4000, **QUIET)
    loaded = check_result(draws, tmp_path)
    table, point = (
        result.nowcast().xs("gdp", axis=1, level=1).iloc[-1] for result in (loaded, fit)
    )
    assert abs(table["mean"] - point["mean"]) < 0.5 * point["sd"]
    assert point["sd"] < table["sd"] < 1.5 * point["sd"]
    assert (draws.idata.posterior["loadings"].sel(series="a", factor="real") == 0).all()
    news = loaded.news(NEW[0], quarterly=NEW[1], series="gdp")
    assert_allclose(news.before + news.revisions + news.table["impact"].sum(), news.after)
    assert abs(news.before - table["mean"]) < 0.2 * table["sd"]


@pytest.mark.slow
def test_a_backtest_takes_quarters():
    backtest = model_of().backtest(
        NEW[0], quarterly=NEW[1], start="2016-01", steps=3, every=3, refit=False
    )
    assert np.isfinite(backtest.scores()).all(axis=None)
    gdp = backtest.forecasts.query("series == 'gdp'").dropna(subset="actual")
    released = NEW[1]["gdp"]["2016Q1":].dropna()
    assert list(gdp["time"]) == list(released.index.asfreq("M", "end"))
    assert_allclose(gdp["actual"], released)
    assert_allclose(
        backtest.scores("gdp").loc[3, "mae"], (gdp["mean"] - gdp["actual"]).abs().mean()
    )


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"blocks": {"all": list("abcde")}}, {}, r"\['gdp'\] are in no block"),
        ({"blocks": BLOCKS | {"x": ["a", "z"]}}, {}, r"names \['z'\]"),
        ({"blocks": BLOCKS | {"x": ["a"]}}, {}, "needs more series"),
        ({"blocks": BLOCKS, "factors": {"soft": 2}}, {}, "the blocks are"),
        ({"aggregation": "mean"}, {}, "aggregation"),
        ({"aggregation": {"GDP": "sum"}}, {}, "not among the series"),
        ({"aggregation": {"a": "sum"}}, {}, "'a' is quarterly, but has values"),
        ({"noise": "full"}, {}, "neither regressors"),
        ({}, {"quarterly": OLD[1].to_numpy()}, "must be dated"),
        ({}, {"quarterly": OLD[0][["a"]].add_prefix("x")}, "two rows"),
        ({}, {"quarterly": OLD[1].set_axis(["a"], axis=1)}, "both the monthly"),
        ({}, {"data": OLD[0].to_numpy()}, "a row for each month"),
        ({}, {"init": {"loading": 1}}, "init names"),
    ],
)
def test_bad_input_is_named(options, arguments, message):
    with pytest.raises(ValueError, match=message):
        DynamicFactor(**options).fit(**{"data": OLD[0], "quarterly": OLD[1]} | arguments | QUIET)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"series": "GDP"}, "series must be one of"),
        ({"series": "gdp", "date": "soon"}, "date must be"),
        ({"series": "gdp", "date": "1999Q1"}, "before the data"),
        ({"series": "gdp", "quarterly": NEW[1].add_prefix("x")}, "not fitted as quarterly"),
    ],
)
def test_a_bad_argument_of_news_is_named(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.news(NEW[0], **options)


@pytest.mark.parametrize(
    ("weights", "backend"),
    slow_but([("growth", "native"), ([0.5, 2.0], "native"), ("sum", "scan")], ("growth", "native")),
    indirect=["backend"],
)
@pytest.mark.parametrize(
    "initial",
    [{"stationary": [True, True]}, {"diffuse": [True, False], "stationary": [False, True]}],
)
def test_aggregates_in_a_users_model_equal_the_oracle(weights, initial, backend):
    spec = {
        "design": np.array([[1.0, 0.5], [2.0, -1.0]]),
        "transition": np.diag([1.0 if "diffuse" in initial else 0.9, 0.4]),
        "state_var": np.array([0.3, 1.0]),
        "obs_var": np.array([0.2, 0.7]),
        "obs_intercept": np.array([1.0, -2.0]),
    }
    y = np.random.default_rng(0).normal(size=(15, 2))
    y[(np.arange(15) % 3 != 2) | (np.arange(15) < 4), 1] = np.nan
    row = {"growth": GROWTH, "sum": np.ones(3)}[weights] if isinstance(weights, str) else weights
    whole, sums = oracle.joint(spec | {"initial": initial}, 15), np.eye(30)
    sums[1::2, 1::2] = sum(w * np.eye(15, k=-k) for k, w in enumerate(row))
    dense = Aggregated.__new__(Aggregated)
    dense.cov, dense.effects = sums @ whole.y_cov @ sums.T, sums @ whole.y_loadings
    expected = dense.log_likelihood(y - (sums @ whole.y_mean).reshape(15, 2))

    def value(arrays):
        model = jaxssm.LinearGaussian(**arrays, initial=jaxssm.Initial(**initial))
        return jaxssm.log_likelihood(jaxssm.aggregate(model, y, {1: weights}), y)

    assert_allclose([value(spec), jax.jit(value)(spec)], expected, rtol=1e-9)


def test_an_aggregate_may_not_reach_before_a_diffuse_start():
    model = jaxssm.components.Level(1.0).build(obs_var=1.0)
    with pytest.raises(ValueError, match="reaches back"):
        jaxssm.aggregate(model, [np.nan, np.nan, 1.0], {0: "growth"})
