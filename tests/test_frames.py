"""Data as users hold them, and labels through a file and back."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_index_equal

from jaxssm.components import Level, Regression
from jaxssm.labelled import frames, idata, storage
from jaxssm.models import TVPVAR, FactorVAR, Structural, load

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
def test_forms_of_one_frame(data):
    assert_frame_equal(frames.as_frame(data), DATA, check_freq=False, check_index_type=False)


def test_series_arrays_and_missing_values():
    assert list(frames.as_frame(DATA["a"])) == ["a"]
    assert list(frames.as_frame(DATA.to_numpy())) == ["y0", "y1"]
    assert frames.as_frame(pd.Series([1, None, 3], dtype="Int64"))["y"].isna().tolist() == [0, 1, 0]


def test_a_skipped_date_is_a_gap():
    with pytest.warns(UserWarning, match="skips 1 period.*2000-04-01"):
        frame = frames.as_frame(DATA.drop(DATES[3]))
    assert frame.isna().all(axis=1).to_numpy().nonzero()[0] == [3]


def test_a_var_starts_where_all_series_have():
    with pytest.warns(UserWarning, match="starts at 2000-02-01.*'b'"):
        assert len(TVPVAR()._frame(DATA.assign(b=DATA["b"].diff()))) == 11


def changed(value):
    return DATA.astype(object).mask((DATES[5] == DATES)[:, None] & (DATA.columns == "b"), value)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (TVPVAR(), changed("n/a"), "Column 'b' must hold numbers.*2000-06-01.*'n/a'"),
        (TVPVAR(), changed(np.inf), "Column 'b' is infinite at 2000-06-01"),
        (TVPVAR(), changed(np.nan), "Column 'b' has no value at 2000-06-01.*own lags"),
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
        (Structural(Regression(DATA["a"].shift(1, "MS"))), DATA, "the same dates"),
        (Structural(Regression(np.arange(12))), DATA[::-1], "the same dates, in order"),
    ],
)
def test_bad_data(model, data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(data)


@pytest.mark.parametrize(
    "index",
    [
        DATES,
        DATES.to_period("M"),
        pd.period_range("2000Q1", periods=3, freq="Q-NOV"),
        pd.date_range("2001-10-27", periods=50, freq="h", tz="Europe/Paris"),
        pd.date_range("2001-01-15", periods=3, freq=pd.DateOffset(months=3)),
        pd.RangeIndex(3, 9, 2),
        pd.Index(["Öl", "日本", "a/b"]),
        pd.Index([("a", 1), ("a", 2)], tupleize_cols=False),
    ],
)
def test_labels_survive_a_file(index, tmp_path):
    group = idata.dataset({"y": np.zeros(len(index))}, {"y": ["time"]}, {"time": index}, ())
    storage.save(tmp_path / "a.nc", {"observed_data": group}, {"index": index})
    assert_index_equal(storage.load(tmp_path / "a.nc")[1]["index"], index)


def test_files_that_cannot_be_opened(tmp_path, monkeypatch):
    path, groups = tmp_path / "a.nc", {"observed_data": idata.dataset({"y": [1.0]}, {}, {}, ())}
    with pytest.raises(FileNotFoundError, match="no file"):
        load(path)
    groups["observed_data"].to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not written by a jaxssm result"):
        load(path)
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT", 99)
        storage.save(path, groups, {})
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        load(path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="damaged"):
        load(path)


def test_a_failed_save_keeps_the_older_file(tmp_path):
    group = idata.dataset({"y": [1.0]}, {}, {}, ())
    storage.save(tmp_path / "a.nc", {"observed_data": group}, {"kept": True})
    with pytest.raises(TypeError):
        storage.save(tmp_path / "a.nc", {"observed_data": group.assign_attrs(bad=object())}, {})
    assert storage.load(tmp_path / "a.nc")[1] == {"kept": True}
    assert [path.name for path in tmp_path.iterdir()] == ["a.nc"]
