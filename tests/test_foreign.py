"""Polars, Arrow and xarray data give what pandas' do; and zones, periods and names are kept."""

import importlib.util
import io
from decimal import Decimal

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxssm
from jaxssm.components import Level, Regression
from jaxssm.labelled import frames
from jaxssm.models import SARIMAX, DynamicFactor, Structural, load
from law_cases import Effects

pytestmark = [pytest.mark.contract, pytest.mark.usefixtures("native")]
RNG = np.random.default_rng(0)
HOURS = pd.date_range("2021-10-29", periods=80, freq="h", tz="Europe/Berlin", name="when")
X = pd.DataFrame(RNG.normal(size=(80, 2)), HOURS, ["a", "b"])
Y = (2 * X["a"] - X["b"] + 0.3 * RNG.normal(size=80)).to_frame("y")
AR = SARIMAX((1, 0, 0))


def arrow_backed(frame):
    table = pa.Table.from_pandas(frame.reset_index()).to_pandas(types_mapper=pd.ArrowDtype)
    return table.set_index("when")


FORMS = {
    "polars": lambda frame: pl.from_pandas(frame.reset_index()),
    "lazy": lambda frame: pl.from_pandas(frame.reset_index()).lazy(),
    "arrow": lambda frame: pa.Table.from_pandas(frame.reset_index()),
    "arrow-backed": arrow_backed,
    "xarray": lambda frame: xr.DataArray(frame),
    "time last": lambda frame: xr.DataArray(frame).T,
    "dataset": lambda frame: xr.Dataset.from_dataframe(frame),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "model", [AR, Structural(Level()), Effects()], ids=["arima", "parts", "own"]
)
def test_fits_updates_and_forecasts_equal_pandas(model, form):
    def forecast(convert):
        fit = model.fit_mle(convert(Y[:60]), regressors=convert(X[:60][::-1]))
        fit = fit.update(convert(Y[50:70]), regressors=convert(X[50:70][["b", "a"]]))
        return fit.forecast(3, regressors=convert(X[::-1][["b", "a"]]))

    actual, expected = forecast(FORMS[form]), forecast(lambda frame: frame)
    assert_frame_equal(actual, expected, check_index_type=False, check_freq=False)
    assert str(actual.index.tz) == "Europe/Berlin"


@pytest.mark.parametrize("form", FORMS)
def test_a_wide_batch_equals_pandas(form):
    wide = Y.assign(z=Y["y"] ** 2)

    def forecast(convert):
        options = {"regressors": convert(wide.cumsum()[::-1]), "progress_bar": False}
        return (
            AR.fit_mle_batch(convert(wide[:60]), **options).update(convert(wide[55:70])).forecast(3)
        )

    assert_allclose(forecast(FORMS[form]), forecast(lambda frame: frame))


@pytest.mark.parametrize("form", ["polars", "lazy", "arrow", "arrow-backed"])
def test_a_long_batch_equals_pandas(form):
    long = pd.concat([Y.join(X).assign(id="p"), (Y**2).join(X).assign(id="q")])
    columns = {"id": "id", "time": "when", "value": "y", "progress_bar": False}

    def forecast(convert):
        first, later = (convert(long[long.index.isin(span)]) for span in (HOURS[:60], HOURS[60:70]))
        batch = AR.fit_mle_batch(first, regressors=["a", "b"], **columns).update(later)
        return batch.forecast(3, regressors=convert(long.drop(columns="y")))

    actual, expected = forecast(FORMS[form]), forecast(lambda frame: frame)
    assert_allclose(actual, expected)
    assert list(actual.index) == list(expected.index)


def test_rows_without_dates_follow_the_data_by_their_names():
    table = X.reset_index(drop=True)
    fit = Structural(Level()).fit_mle(pl.from_pandas(table[:60]))
    assert_allclose(fit.update(pl.from_pandas(table[60:][["b", "a"]])).data, table)
    one = AR.fit_mle(pl.Series("a", table["a"][:60]))
    assert_allclose(one.update(pl.Series(table["a"][60:].to_numpy())).data, table[["a"]])
    batch = AR.fit_mle_batch(pl.from_pandas(table[:60]), progress_bar=False)
    assert_allclose(batch.update(pl.from_pandas(table[60:]))["b"].data, table[["b"]])


def test_polars_keeps_its_zone_without_arrow(monkeypatch):
    table = FORMS["polars"](Y)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert frames.as_frame(table).index.equals(HOURS)


def test_a_component_and_a_plain_batch_take_polars(tmp_path):
    fit = Structural(Level() + Regression(FORMS["polars"](X[::-1]))).fit_mle(Y[:70])
    fit.save(tmp_path / "fit.nc")
    assert_allclose(
        load(tmp_path / "fit.nc").coefficients["estimate"][["a", "b"]], [2, -1], atol=0.1
    )
    batch = jaxssm.fit_mle_batch(
        lambda params: Level(0.0).build(obs_var=params["var"]),
        FORMS["polars"](X),
        {"var": 1.0},
        constraints={"var": dist.constraints.positive},
        progress_bar=False,
    )
    assert_allclose(batch.params["var"], X.var(), rtol=1e-5)


MONTHS = pd.date_range("2015", periods=63, freq="MS")
YEARS = pd.Index(1990 + np.arange(63) / 12)
CLOCK = pd.date_range("2021", periods=8760, freq="h")


@pytest.mark.parametrize(
    ("index", "labels", "convert"),
    [
        (MONTHS, MONTHS, Decimal),
        (CLOCK[:63].tz_localize("Europe/Berlin"), CLOCK, float),
        (MONTHS.tz_localize("Europe/London"), MONTHS.tz_localize("UTC"), float),
        (YEARS, YEARS, float),
        (YEARS, YEARS.round(3), float),
    ],
)
def test_good_regressors_are_matched(index, labels, convert):
    x = np.random.default_rng(1).normal(size=len(labels))
    y = pd.Series(3 * x[:60] + 0.01 * X["a"].to_numpy()[:60], index[:60])
    fit = AR.fit_mle(y, regressors=pd.Series(x, labels).map(convert))
    assert_allclose(fit.forecast(3)["mean"].squeeze(), 3 * x[60:63], atol=0.02)


def test_an_hour_that_the_clocks_show_twice_takes_its_one_row():
    x = pd.Series(np.random.default_rng(1).normal(size=8760), CLOCK, name="x")
    y = pd.Series(x[HOURS.tz_localize(None)].to_numpy() + 0.01 * X["a"].to_numpy(), HOURS)
    assert_allclose(AR.fit_mle(y, regressors=x).coefficients["estimate"]["x"], 1, atol=0.01)


def test_zones_are_named_in_arrays_and_used_in_plots():
    fit = AR.fit_mle(Y)
    times = fit.idata["observed_data"]["time"], fit.sample_forecast(1)["time"]
    assert times[1].values[0] - times[0].values[-1] == np.timedelta64(1, "h")
    assert [time.attrs["time_zone"] for time in times] == ["UTC", "UTC"]
    tokyo = AR.fit_mle(Y[:20].tz_convert("Asia/Tokyo"))
    assert tokyo.idata["observed_data"]["time"].attrs["time_zone"] == "Asia/Tokyo"
    ticks = [x for x in tokyo.plot_forecast(3).axes[0].get_xticklabels() if ":" in x.get_text()]
    local = [f"{mdates.num2date(x.get_position()[0], tokyo.data.index.tz):%H:%M}" for x in ticks]
    assert ticks and [tick.get_text() for tick in ticks] == local
    plt.close("all")


def test_names_and_time_spans_are_drawn_as_people_read_them():
    name, spans = "price $ (% of $)", pd.timedelta_range(0, periods=80, freq="15min")
    fit = AR.fit_mle(pd.Series(Y["y"].to_numpy(), spans, name=name))
    for figure in fit.plot_forecast(3), fit.plot_diagnostics():
        with plt.rc_context({"svg.fonttype": "none"}):
            figure.savefig(drawn := io.StringIO(), format="svg")
        assert name in drawn.getvalue() and figure.axes[0].get_xlabel() == "hours"
        assert max(float(tick.get_text()) for tick in figure.axes[0].get_xticklabels()) <= 30
    plt.close("all")


def test_quarter_hours_as_periods_keep_working_hours():
    times = pd.date_range("2021-03-01", periods=96 * 5, freq="15min")
    y = pd.Series(1.0, times)[(times.hour >= 9) & (times.hour < 17)].to_period("15min")
    assert frames.as_frame(y).index.equals(y.index)


def test_three_centuries_are_saved(tmp_path):
    y = pd.Series(np.resize(Y, 309), pd.period_range("1700", periods=309, freq="Y"))
    AR.fit_mle(y).save(tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc")
    assert loaded.data.index.equals(y.index)
    assert loaded.idata["observed_data"]["time"].values[-1] == np.datetime64("2008")


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("date;sales\n2021-01-01;1201,26\n2021-02-01;1199,5\n", r"sep=';', decimal=','"),
        ("date;a;b\n2021-01-01;1,2;3,4\n2021-02-01;1,5;2,5\n", r"sep=';', decimal=','"),
        ("date,sales\n2021-01-01,1\n2021-02-01,#DIV/0!\n2021-03-01,2\n", "na_values='#DIV/0!'"),
        ('date,sales\n2021-01-01,"1,201.5"\n2021-02-01,3\n', "thousands="),
    ],
)
def test_a_misread_file_gets_the_advice_that_mends_it(text, advice):
    with pytest.raises((ValueError, TypeError), match=advice):
        AR.fit_mle(pd.read_csv(io.StringIO(text)))


def test_fiscal_quarters_keep_their_months_and_years_are_refused():
    months = pd.period_range("2015-01", "2021-08", freq="M")
    monthly = pd.DataFrame(X.to_numpy() + Y.to_numpy(), months).assign(c=Y.to_numpy())
    ends = pd.date_range("2015-04-30", periods=25, freq="QE-JAN")
    sales, model = pd.DataFrame({"q": X["a"].to_numpy()[:25]}, ends), DynamicFactor(1)
    fit = model.fit_mle(monthly, quarterly=sales, method="two_step")
    assert fit.data["q"].dropna().index.equals(ends.to_period("M"))
    with pytest.warns(UserWarning, match="taken as ends of quarters"):
        same = model.fit_mle(monthly, quarterly=sales.set_axis(list(ends)), method="two_step")
    assert_frame_equal(same.data, fit.data)
    assert str(fit.news(monthly, series="q", date="2021-06-15").date) == "2021-07"
    with pytest.raises(ValueError, match="date must be one period"):
        fit.news(monthly, series="q", date="2021Q2")
    for years in pd.period_range("2015", periods=6, freq="Y"), ends[::4][:6]:
        with pytest.raises(ValueError, match="a row every 12 months"):
            model.fit_mle(monthly, quarterly=sales[:6].set_axis(years))
