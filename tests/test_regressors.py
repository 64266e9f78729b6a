"""Regressors are matched to the data by label, in fits, forecasts and batches."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxssm
from jaxssm.components import Level, Regression, Seasonal
from jaxssm.models import DynamicFactor, Structural

pytestmark = [pytest.mark.contract, pytest.mark.filterwarnings("ignore:data skips")]
RNG = np.random.default_rng(0)
X = RNG.normal(size=44)
Y = (3 * X + np.cumsum(RNG.normal(size=44)) + RNG.normal(size=44))[:40]
MONTHS = pd.period_range("2000-01", periods=44, freq="M")
STARTS = MONTHS.to_timestamp()
ENDS = STARTS + pd.offsets.MonthEnd()


def fit(x, y):
    return Structural(Level() + Regression(x)).fit_mle(y)


def ahead(result, x=None):
    return result.forecast(4, regressors=x)["mean"].to_numpy()


@pytest.mark.parametrize(
    ("regressor_index", "index"),
    [
        (MONTHS, MONTHS),
        (STARTS, MONTHS),
        (MONTHS, ENDS),
        (ENDS, STARTS),
        (MONTHS.strftime("%b-%y"), STARTS),
        (np.arange(1950, 1994), np.arange(1950, 1994)),
        (np.arange(1950, 1994), pd.period_range("1950", periods=44, freq="Y")),
        (pd.RangeIndex(44), pd.RangeIndex(44)),
    ],
)
def test_regressors_are_matched_in_any_order_by_any_kind_of_label(regressor_index, index):
    expected = ahead(fit(X[:40], Y), X[40:])
    x, y = pd.DataFrame({"x": X}, regressor_index), pd.Series(Y, index[:40])
    result = fit(x.iloc[:40][::-1], y.sample(frac=1, random_state=0))
    for rows in x.iloc[40:], x.iloc[40:][::-1], x, X[40:], pd.DataFrame({"x": X[40:]}):
        assert_allclose(ahead(result, rows), expected, rtol=1e-6)
    assert_allclose(ahead(fit(x, y)), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="has no row for"):
        ahead(result, x.iloc[39:43])


def test_a_gap_needs_no_regressor(tmp_path):
    expected = fit(X[:40], np.where(np.arange(40) == 20, np.nan, Y))
    frame = pd.DataFrame({"x": X[:40], "y": Y}, STARTS[:40]).drop(STARTS[20])
    flat = frame.reset_index(names="date")[::-1]
    for x, y in [
        (frame[["x"]], frame["y"]),
        (frame.asfreq("MS")[["x"]], frame["y"]),
        (frame["x"].to_numpy(), frame["y"]),
        (flat[["x"]], flat[["date", "y"]]),
        (flat[["date", "x"]], frame["y"]),
    ]:
        fit(x, y).save(tmp_path / "a.nc")
        result = jaxssm.models.load(tmp_path / "a.nc")
        assert_allclose(ahead(result, X[40:]), ahead(expected, X[40:]), rtol=1e-6)
        assert result.paths()["mean"].iloc[20].isna().tolist() == [False, True]
    with pytest.raises(ValueError, match="'x' has no finite value at 2000-02-01"):
        fit(frame[["x"]].mask(frame == X[1]), frame["y"])


def test_a_batch_is_sorted_and_keeps_its_calendar():
    days = pd.bdate_range("2021-01-04", periods=40)
    ys = pd.DataFrame({"a": Y + 9 * (days.day_of_week == 0), "b": Y[::-1]}, days)
    xs = pd.DataFrame({"b": X[:40][::-1], "a": X[:40]}, days)

    def run(ys, xs, **options):
        return jaxssm.fit_mle_batch(
            lambda p, x: (Level(p["q"]) + Seasonal(5, 0.0) + Regression(x)).build(obs_var=1.0),
            ys,
            {"q": 1.0},
            constraints={"q": dist.constraints.positive},
            regressors=xs,
            progress_bar=False,
            **options,
        ).log_likelihood

    short = ys.drop(days[7])
    expected = run(short.reindex(days).to_numpy().T, xs[["a", "b"]].to_numpy().T)
    assert_allclose(run(short[::-1], xs), expected)
    assert_allclose(run(short.reset_index(), xs.drop(days[7])[["a", "b"]].to_numpy().T), expected)
    assert_allclose(run(dict(short[::-1].items()), [xs["a"], xs["b"]]), expected)
    with pytest.raises(ValueError, match="no row for 'b'"):
        run(ys, xs, starts={"q": pd.Series({"a": 1.0, "c": 1.0})})
    with pytest.raises(ValueError, match="stacked"):
        run(ys.reset_index().melt("index"), None)


def test_the_factor_model_matches_an_xarray_by_label():
    x = RNG.normal(size=(44, 3, 1))
    data = pd.DataFrame(2 * x[:40, :, 0] + X[:40, None] + RNG.normal(size=(40, 3)), STARTS[:40])
    labelled = xr.DataArray(x, {"t": STARTS, "s": [0, 1, 2]}, ["t", "s", "k"])[::-1, ::-1]
    plain = DynamicFactor().fit(data, regressors=x[:40], progress_bar=False)
    result = DynamicFactor().fit(data[::-1], regressors=labelled, progress_bar=False)
    assert_allclose(ahead(result, labelled), ahead(plain, x[40:]))
