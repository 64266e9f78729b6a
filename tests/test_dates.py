"""Dates as people write them, and the calendars behind them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxssm.components import Level, Seasonal, TrigSeasonal
from jaxssm.labelled import calendars, dates, frames
from jaxssm.models import Structural

pytestmark = pytest.mark.contract
MONTHS = pd.date_range("1949-01-01", "2019-09-01", freq="MS")


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "form",
    [
        *("%b-%y", "%B %Y", "%Y %b", "%b%y", "%m/%Y", "%Y-%m", "%Y%m", "%Y:%m", "%YM%m", "%Y%m%d"),
        *("%m/%d/%y", "%d/%m/%y", "%d.%m.%Y", "%y-%m-%d", "%d-%b-%y", "%A, %B %d, %Y"),
        *("%Y年%m月%d日", "%m/%d/%Y 12:00 AM", "%Y-%m-%dT00:00:00Z", " %Y/%m/%d "),
    ],
)
def test_months_are_read_in_any_spelling(form, order):
    index = dates.as_index(MONTHS.strftime(form)[::order])[::order]
    assert list(index.strftime("%Y-%m")) == list(MONTHS.strftime("%Y-%m"))


@pytest.mark.parametrize(
    "form", ["%YQ%q", "%Y-q%q", "Q%q %Y", "Q%q-%y", "%qQ%y", "%yQ%q", "%Y:%q", "Quarter %q, %Y"]
)
def test_quarters_are_read_in_any_spelling(form):
    quarters = pd.period_range("1947Q2", "2019Q3", freq="Q")
    assert dates.as_index(quarters.strftime(form)).equals(quarters)


@pytest.mark.parametrize(
    ("labels", "after"),
    [
        (["1999Q3", "1999 Q4", "2000:q1"], "2000Q2"),
        (["1999M11", "1999M12", "2000M1"], "2000-02"),
        (["1999-11-01", "1999-12-01", "2000-01-01"], "2000-02-01"),
        (["01/11/1999", "01/12/1999", "01/01/2000"], "2000-02-01"),
        (["11/1/1999", "12/1/1999", "1/1/2000"], "2000-02-01"),
        (["1/7/1990", "1/7/1991", "1/7/1992"], "1993-07-01"),
        (["1500-11-30", "1500-12-31", "1501-01-31"], "1501-02-28"),
        (["Nov 2400", "Dec 2400", "Jan 2401"], "2401-02-01"),
        (["2020-W52", "2020-W53", "2021-W01"], "2021-01-11"),
        (["2019H1", "2019H2", "2020H1"], "2020-07-01"),
        (["a", "b", "c"], "3"),
    ],
)
def test_dates_as_strings_go_on_by_their_calendar(labels, after):
    assert str(calendars.continue_index(dates.as_index(labels), 1)[0]).startswith(after)


def test_two_digit_years_may_span_more_than_a_century():
    months = pd.date_range("1871-01-01", "2019-01-01", freq="YS")
    assert list(dates.as_index(months.strftime("%m/%d/%y")).year) == list(months.year)


def test_days_without_a_year_are_refused():
    with pytest.raises(ValueError, match="'Jan-01', which has no year"):
        dates.as_index(pd.date_range("2001-01-01", periods=90).strftime("%b-%d"))


@pytest.mark.parametrize("step", ["h", "D"])
@pytest.mark.parametrize("start", ["2021-03-27", "2021-10-30"])
def test_times_with_offsets_keep_their_order_across_a_change_of_the_clocks(start, step):
    index = pd.date_range(start, periods=60, freq=step, tz="Europe/Paris")
    for labels in index.astype(str), [pd.Timestamp(str(time)).to_pydatetime() for time in index]:
        frame = frames.as_frame(pd.Series(np.arange(60.0), labels)[::-1])
        assert frame["y"].tolist() == list(range(60))


def stripped(index):
    return pd.DatetimeIndex(index, freq=None) if isinstance(index, pd.DatetimeIndex) else index


def working(mask, periods=60):
    return pd.bdate_range("2021-01-04", periods=periods, freq="C", weekmask=mask)


YEARS = [pd.date_range(f"{year}-01-01", periods=23, freq="16D") for year in (2003, 2004, 2005)]
HOURS = pd.date_range("2021-01-04", periods=24 * 26, freq="h")


@pytest.mark.filterwarnings("ignore:data skips")
@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("1990Q3", periods=30, freq="Q"),
        pd.period_range("1990-01", periods=30, freq="2M"),
        *(
            pd.date_range("2001-01-31", periods=40, freq=step)
            for step in ("MS", "ME", "BME", "BMS", "QE", "YS", "W", "2W", "4W", "h", "SMS", "SME")
        ),
        pd.date_range("2001-03-10", periods=30, freq="D", tz="Europe/Paris"),
        pd.date_range("2001-03-24", periods=90, freq="h", tz="Europe/Paris"),
        pd.date_range("2001-01-15", periods=30, freq=pd.DateOffset(months=3)),
        *map(working, ["1111100", "1111110", "1111001", "1010100"]),
        working("1111100").to_period("D"),
        HOURS[(HOURS.hour >= 9) & (HOURS.hour < 17) & (HOURS.day_of_week < 5)][:-6],
        YEARS[0].append(YEARS[1:])[:48],
        pd.timedelta_range(0, periods=30, freq="5min"),
    ],
)
def test_a_calendar_gives_its_following_and_its_skipped_periods(index):
    assert list(calendars.continue_index(stripped(index[:-3]), 3)) == list(index[-3:])
    whole = frames.complete_periods(stripped(index.delete([4, 5, 11])), seasonal_periods=[np.nan])
    assert list(whole) == list(index)


def test_numbers_go_on_by_their_step():
    assert list(calendars.continue_index(pd.Index(np.arange(1900, 1950, 5)), 2)) == [1950, 1955]


def test_without_a_seasonal_holidays_close_up_but_a_long_hole_does_not():
    trading = pd.bdate_range("2020-10-01", "2021-01-08").drop(["2020-12-25", "2021-01-01"])
    assert frames.complete_periods(trading).equals(trading)
    assert str(calendars.continue_index(trading, 1)[0].date()) == "2021-01-11"
    with pytest.warns(UserWarning, match="skips 21 period"):
        frames.complete_periods(trading[trading.month != 11])


@pytest.mark.parametrize(
    ("steps", "where"),
    [([7] * 69 + [1] * 50, "2020-05-03 and 2020-05-04"), ([7] * 30 + [5] * 30, "2019-08-04")],
)
def test_a_change_of_spacing_is_named(steps, where):
    index = pd.Timestamp("2019-01-06") + pd.to_timedelta(np.cumsum([0, *steps]), "D")
    with pytest.raises(ValueError, match=f"spacing changes between {where}"):
        frames.complete_periods(index)


def test_rows_that_are_only_roughly_even_are_periods_with_a_warning():
    days = 10 * np.arange(40) + np.random.default_rng(0).integers(-1, 2, 40)
    with pytest.warns(UserWarning, match="roughly even"):
        assert len(frames.complete_periods(pd.to_datetime(days, unit="D"))) == 40


@pytest.mark.parametrize("form", ["dates", "periods", "calendar"])
@pytest.mark.parametrize("mask", ["1111100", "1111110", "1111001"])
def test_a_seasonal_keeps_its_weekday_over_holidays(mask, form):
    days, length = working(mask, 120), mask.count("1")
    holidays = days[[17, 44, 45, 101]]
    days = pd.bdate_range(days[0], days[-1], freq="C", weekmask=mask, holidays=list(holidays))
    y = 100 + 40.0 * (days.day_of_week == 0) + np.random.default_rng(0).normal(size=len(days))
    index = {"dates": stripped(days), "periods": stripped(days).to_period("D"), "calendar": days}
    with pytest.warns(UserWarning, match="skips 4 period"):
        fit = Structural(Level() + Seasonal(length)).fit_mle(pd.Series(y, index[form]))
    mean = fit.forecast(length)["mean"]["y"]
    assert_allclose(mean, 100 + 40.0 * (mean.index.day_of_week == 0), atol=1.5)


def test_a_yearly_wave_counts_the_weekends_and_a_stray_day_is_named():
    y = pd.Series(np.random.default_rng(0).normal(size=100), stripped(working("1111100", 100)))
    with pytest.warns(UserWarning, match="skips 38 period"):
        assert (
            len(Structural(TrigSeasonal(365.25, harmonics=1))._read_inputs("fit", y, {})[1].frame)
            == 138
        )
    y[pd.Timestamp("2021-02-06")] = 0.0
    with pytest.raises(ValueError, match="2021-02-06 lies outside the working week"):
        Structural(Seasonal(5)).fit_mle(y)
