"""Later data are read as the first were, in updates and in backtests."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxssm.components import Level
from jaxssm.models import SARIMAX, DynamicFactor, Structural

pytestmark = pytest.mark.usefixtures("native")
WALKS = pytest.mark.parametrize(
    "model", [SARIMAX((0, 1, 1)), Structural(Level())], ids=["sarimax", "structural"]
)


def walk(index):
    rng = np.random.default_rng(0)
    return pd.Series(rng.normal(size=len(index)).cumsum() + rng.normal(size=len(index)), index)


def indicators():
    rng, months = np.random.default_rng(1), pd.period_range("2015-01", "2025-12", freq="M")
    cycle = np.convolve(rng.normal(size=132), 0.5 ** np.arange(30))[:132]
    return pd.DataFrame(cycle[:, None] + 0.5 * rng.normal(size=(132, 5)), months, [*"abcdq"])


@WALKS
def test_a_date_that_could_be_read_two_ways_is_read_as_in_the_fit(model):
    y = walk(pd.date_range("2024-01-01", "2024-03-02"))
    table = pd.DataFrame({"date": y.index.strftime("%d/%m/%Y"), "y": y.to_numpy()})
    assert_allclose(model.fit_mle(table[:-1]).update(table[-1:]).data["y"], y)


@WALKS
def test_rows_numbered_from_zero_again_are_refused(model):
    y = walk(range(95))
    fit = model.fit_mle(y[:90])
    with pytest.raises(ValueError, match="numbered"):
        fit.update(y[90:].reset_index(drop=True))
    for new in y[90:], y[90:].to_numpy(), y:
        assert_allclose(fit.update(new).data.squeeze(), y)


def test_a_vintage_that_starts_earlier_is_cut_to_the_sample():
    frame = indicators()
    fit = DynamicFactor(1).fit(frame["2018":"2025-11"], progress_bar=False)
    with pytest.warns(UserWarning, match="2018-01"):
        updated = fit.update(frame)
    assert_allclose(updated.nowcast(), fit.update(frame["2018":]).nowcast())


@pytest.mark.parametrize(
    ("rows", "start", "first"),
    [
        (slice(-900, None), 2024, "2024-01-01"),
        (slice(None), 2024, "2024-01-01"),
        (slice(1, None, 7), "2024-01-01", "2024-01-02"),
        (slice(None), 1500, "2022-02-09"),
    ],
)
def test_a_backtest_starts_at_the_period_that_start_names(rows, start, first):
    y = walk(pd.date_range("2018-01-01", periods=2600))[rows]
    tested = SARIMAX((0, 1, 0)).backtest(y, start=start, every=2000)
    assert tested.forecasts["time"].iloc[0] == pd.Timestamp(first)


@WALKS
def test_a_dummy_joins_a_backtest_once_it_has_varied(model):
    months = pd.period_range("2015-01", periods=92, freq="M")
    law = pd.Series(1.0 * (np.arange(92) >= 85), months, name="law")
    y = 30 * law + walk(months)
    with pytest.warns(RuntimeWarning, match="had not varied yet"):
        means = model.backtest(y, start=83, regressors=law).forecasts["mean"].to_numpy()
    assert len(means) == 9
    assert_allclose(means[0], model.fit_mle(y[:83]).forecast(1)["mean"].iloc[0, 0], rtol=1e-4)
    last = model.fit_mle(y[:91], regressors=law).forecast(1)["mean"].iloc[0, 0]
    assert_allclose(means[-1], last, rtol=1e-4)


def test_the_mase_of_a_quarterly_series_looks_back_a_quarter():
    frame = indicators()
    gdp = frame.pop("q").groupby(frame.index.asfreq("Q")).mean().to_frame()
    model = DynamicFactor(1, aggregation="average")
    tested = model.backtest(frame, quarterly=gdp, start="2025-01", refit=False, progress_bar=False)
    scores = tested.scores("q")
    assert_allclose(scores["mase"], scores["mae"] / gdp["q"][:-4].diff().abs().mean(), rtol=0.03)
