"""Data as users hold them."""

import io

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxssm
from jaxssm.components import Level, Regression
from jaxssm.labelled import frames
from jaxssm.models import TVPVAR, FactorVAR, Structural

pytestmark = pytest.mark.contract
DATES = pd.date_range("2000-01-01", periods=12, freq="MS", name="date")
DATA = pd.DataFrame(np.random.default_rng(0).integers(0, 99, (12, 2)), DATES, ["a", "b"]) * 1.0


@pytest.mark.parametrize(
    "data",
    [
        DATA.astype("Int64"),
        DATA.astype({"a": int, "b": object}),
        DATA.iloc[::-1],
        DATA.reset_index(),
        DATA.set_axis(DATES.strftime("%d/%m/%Y").rename("date")).reset_index(),
        DATA.set_axis(pd.Index(DATES.date, name="date")),
    ],
)
def test_every_form_of_the_data_gives_one_frame(data):
    assert_frame_equal(frames.as_frame(data), DATA, check_freq=False, check_index_type=False)


def test_series_and_arrays_get_names_and_na_is_a_gap():
    assert list(frames.as_frame(DATA["a"])) == ["a"]
    assert list(frames.as_frame(DATA.to_numpy())) == ["y0", "y1"]
    assert frames.as_frame(pd.Series([1, None, 3], dtype="Int64"))["y"].isna().tolist() == [0, 1, 0]


def test_a_skipped_date_is_a_gap():
    with pytest.warns(UserWarning, match="skips 1 period.*2000-04-01"):
        frame = frames.as_frame(DATA.drop(DATES[3]))
    assert frame.isna().all(axis=1).to_numpy().nonzero()[0] == [3]


def test_a_var_starts_where_all_series_have():
    with pytest.warns(UserWarning, match="starts at 2000-02-01.*'b'"):
        assert len(TVPVAR()._read_inputs("fit", DATA.assign(b=DATA["b"].diff()), {})[1].frame) == 11


def changed(value):
    return DATA.astype(object).mask((DATES[5] == DATES)[:, None] & (DATA.columns == "b"), value)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (TVPVAR(), changed("n/a"), "Column 'b' must hold numbers.*2000-06-01.*'n/a'"),
        (TVPVAR(), changed(np.inf), "Column 'b' is infinite at 2000-06-01"),
        (FactorVAR(), changed(np.nan), "Column 'b' has no value at 2000-06-01.*own lags"),
        (FactorVAR(), DATA.iloc[[0, 1, 1, 2]], "two rows for 2000-02-01"),
        (FactorVAR(), DATA.assign(a=1), "Column 'a' is constant"),
        (FactorVAR(), DATA.assign(a=np.nan), "Column 'a' has fewer than two"),
        (FactorVAR(factors=2), DATA, "2 factors need more series"),
        (TVPVAR(lags=4), DATA, "12 rows, too few"),
        (TVPVAR(), DATA.set_axis(["a", "a"], axis=1), "Two columns are named 'a'"),
        (TVPVAR(), DATA.reset_index(drop=True).drop(4), "first one skipped is 4"),
        (TVPVAR(), DATA.iloc[:0], "needs rows and columns"),
        (Structural(Level() + Regression(np.ones(5))), DATA, "5 rows, but the data have 12"),
        (Structural(Level() + Regression(np.ones(12))), DATA, "never determine.*'regression_0'"),
        (Structural(Regression(DATA["a"].shift(1, "MS"))), DATA, "no row for 2000-01-01"),
        (Structural(Regression(np.arange(12))), DATA[::-1], "the same dates, in order"),
    ],
)
def test_unusable_data_are_refused_with_their_cause(model, data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(data)


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("text", "options", "last"),
    [
        ("date,x\n1990-01-01,1\n1991-01-01,2\n1992-01-01,4\n,\n", {}, "1992-01-01"),
        ("date,x\n1990-01-01,1\n,\n1991-01-01,2\n1992-01-01,4\n", {"index_col": 0}, "1992-01-01"),
        ("year,x,\n1990,1,\n1991,2,\n1992,4,\n,,\n", {}, "1992"),
        ("x,Year\n4,1602\n2,1601\n1,1600\n", {}, "1602"),
        ("date,x\n43466,1\n43497,2\n43525,4\n", {}, "2019-03-01"),
        ("t,x\n1990,1\n1991,2\n1992,4\n", {}, "1992"),
        (",date,x\n0,199011, 1\n1,199012, 2\n2,199101, 4\n", {}, "1991-01-01"),
        ("year,quarter,x\n1990,3,1\n1990,4,2\n1991,1,4\n", {}, "1991Q1"),
        ("Year,Month,x\n1990,Nov,1\n1990,Dec,2\n1991,Jan,4\n", {}, "1991-01-01"),
        ("rownames,time,x\n1,1949,1\n2,1949.0833,2\n3,1949.1667,4\n", {}, "1949.1667"),
    ],
)
def test_files_are_understood_as_read_csv_gives_them(text, options, last):
    frame = frames.as_frame(read(text, **options))
    assert frame.to_dict("list") == {"x": [1, 2, 4]}
    assert str(frame.index[-1]).startswith(last)


LONG = DATA.reset_index().melt("date", var_name="shop", value_name="sales")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (read("sasdate,x\nTransform:,5\n1/1/59,1\n2/1/59,2\n"), "'Transform:'.*read_fred"),
        (read("date,x\n1990Q1,1\n1990Q2,2\nTotal,3\n"), r"'Total'.*iloc\[:-1\]"),
        (read("date,x\n1990Q1,1\n1990Q2,2\n1990M7,3\n"), "'1990M7'.*another kind"),
        (read("date,x\n1990Q1,1\n,2\n1990Q3,3\n"), "Row 1 has values but no date"),
        (read("date;x\n1990;1\n1991;2\n"), "sep=';'"),
        (read("date,x\n1990Q1,1\n1990Q2,.\n"), "na_values='.'"),
        (LONG, "stacked.*pivot.index='date', columns='shop', values='sales'"),
        (LONG.set_index(["shop", "date"]), "MultiIndex.*unstack"),
        (pd.concat([DATA.to_period("M"), DATA.to_period("Q")]), "mix periods.*2000Q1"),
    ],
)
def test_what_is_not_understood_is_named(data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        frames.as_frame(data)


def test_text_labels_go_by_position_with_a_warning():
    with pytest.warns(UserWarning, match="'l', are not dates.*reset_index"):
        assert (
            frames.as_frame(DATA.set_axis(list("lkjihgfedcba")))["a"].iloc[0] == DATA["a"].iloc[0]
        )


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (DATA["a"][::-1], "not in order"),
        (DATA["a"].drop(DATES[3]), "skips 1 period.*2000-04-01"),
        (DATA["a"].set_axis(DATES.strftime("%b-%y"))[::-1], "not in order"),
    ],
)
def test_the_functions_warn_of_dates_that_they_do_not_follow(y, message):
    model = Level(1.0).build(obs_var=1.0)
    for call in (
        lambda: jaxssm.log_likelihood(model, y),
        lambda: jaxssm.forecast(model, y, 1),
        lambda: jaxssm.StateSpace(model, len(y)).log_prob(y),
    ):
        with pytest.warns(UserWarning, match=message):
            call()


def test_labels_that_miss_every_uneven_timestamp_are_left_as_they_are():
    index = pd.to_datetime("2020-01-01") + pd.to_timedelta([0, 1, 2, 3, 50, 97, 144, 191], "D")
    labels = pd.to_datetime(["2021-03-04", "2021-03-09"])
    with pytest.warns(UserWarning, match="numbered instead"):
        assert frames.match_labels(labels, index).equals(labels)
