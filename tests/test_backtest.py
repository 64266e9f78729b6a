"""`backtest`, and the scores of forecasts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import integrate, stats

import jaxssm
from jaxssm.components import Level, Regression
from jaxssm.models import SARIMAX, TVPVAR, DynamicFactor, StochasticVolatility, Structural
from jaxssm.models.common import forecast_scores
from results import QUICK, macro

pytestmark = [
    pytest.mark.usefixtures("native"),
    pytest.mark.filterwarnings("ignore:.*fits warned"),
]
NILE = jaxssm.datasets.nile()
X = np.random.default_rng(0).normal(size=100)


@pytest.mark.parametrize("window", [None, 50])
@pytest.mark.parametrize(
    "make",
    [lambda x: Structural(Level() + Regression(x)), lambda x: SARIMAX((0, 1, 1), regressors=x)],
)
def test_each_origin_is_a_fit_of_its_own(make, window):
    backtest = make(X).backtest(NILE, start="1961", steps=3, window=window)
    rows = slice(95 - (window or 95), 95)
    ahead = make(X[rows]).fit_mle(NILE[rows]).forecast(3, regressors=X[95:98]).droplevel(1, axis=1)
    at_origin, actual = backtest.forecasts.loc[NILE.index[94]], NILE[95:98].to_numpy()
    assert list(at_origin["time"]) == list(ahead.index)
    assert_allclose(at_origin[ahead.columns], ahead)
    assert_allclose(at_origin["log_score"], stats.norm.logpdf(actual, ahead["mean"], ahead["sd"]))
    assert_allclose(
        at_origin["scaled_error"] * NILE[rows].diff().abs().mean(), actual - ahead["mean"]
    )
    scores, errors = backtest.scores(), backtest.forecasts["error"].xs(2, level="horizon")
    assert list(scores["count"]) == [10, 9, 8]
    assert_allclose(
        scores.loc[2, ["mae", "rmse"]], [errors.abs().mean(), (errors**2).mean() ** 0.5]
    )
    assert len(backtest.plot().axes) == 4


@pytest.mark.parametrize("options", [{"refit": False}, {"method": "mcmc", "every": 4} | QUICK])
def test_no_origin_sees_later_data(options):
    changed = NILE * np.where(np.arange(100) < 96, 1, 50)
    first, second = (
        Structural(Level()).backtest(y, start=92, steps=2, **options).forecasts
        for y in (NILE, changed)
    )
    early = first.index.get_level_values("origin") <= NILE.index[95]
    assert_frame_equal(first[early][["mean", "sd"]], second[early][["mean", "sd"]])
    if "refit" in options:
        fit = Structural(Level()).fit_mle(NILE[:92]).update(NILE[92:])
        assert_allclose(first["mean"].xs(1, level="horizon"), fit.fitted().iloc[92:, 0])
    else:
        normal = stats.norm.logpdf(first["actual"], first["mean"], first["sd"])
        assert_allclose(first["log_score"], normal, atol=0.25)


def test_the_scores_equal_their_definitions():
    actual, draws = np.array([[0.7]]), stats.norm.ppf(np.arange(0.5, 4000) / 4000, 0.2, 1.5)
    exact = sum(
        integrate.quad(lambda x: (stats.norm.cdf(x, 0.2, 1.5) - (x > 0.7)) ** 2, *ends)[0]
        for ends in ((-20, 0.7), (0.7, 20))
    )
    assert_allclose(forecast_scores.crps_of_normal(actual, 0.2, 1.5), exact)
    assert_allclose(forecast_scores.crps_of_draws(actual, draws), exact, rtol=1e-5)
    density = forecast_scores.kernel_log_density(actual, draws.reshape(1, -1, 1, 1))
    assert_allclose(density, stats.norm.logpdf(0.7, 0.2, 1.5), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "data", "options"),
    [
        (Structural(Level(), family="poisson"), NILE // 30, {"exposure": 1 + 0.01 * X}),
        (Structural(Level(), family="poisson"), NILE // 30, {"method": "mcmc"} | QUICK),
        (SARIMAX((0, 1, 1)), NILE, {"method": "mcmc", "refit": False} | QUICK),
        (StochasticVolatility(), macro()["growth"][:150], QUICK),
        (TVPVAR(), macro().iloc[:150, :2], QUICK),
        (DynamicFactor(), macro()[:150], {"refit": 2}),
    ],
)
def test_every_models_scores_are_near_those_of_its_normal_bands(model, data, options):
    table = model.backtest(data, start=-4, steps=2, **options).forecasts
    normal = stats.norm.logpdf(table["actual"], table["mean"], table["sd"])
    assert np.abs(table["log_score"] - normal).mean() < 0.3
    assert_allclose(
        table["crps"],
        forecast_scores.crps_of_normal(table["actual"], table["mean"], table["sd"]),
        0.25,
    )


def test_the_start_is_a_year_a_position_or_a_date_within_the_data():
    model, years = SARIMAX((0, 1, 1)), pd.Series(NILE.to_numpy(), NILE.index.year)
    for data, start in (NILE, 1968), (NILE, 97), (years, 1968), (NILE, pd.Timestamp("1968")):
        assert len(model.backtest(data, start=start).forecasts) == 3
    with pytest.raises(ValueError, match="start must be a period from 1871 to 1970"):
        model.backtest(NILE, start="1990")
