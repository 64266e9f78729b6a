"""Whatever fits can be saved, whatever is saved loads equal, and damage is found."""

import datetime
import os
import pickle

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal, assert_index_equal

import jaxssm
from jaxssm.components import ARMA, Level, Regression, Trend
from jaxssm.labelled import idata, storage
from jaxssm.labelled.parse_dates import build_datetime_index
from jaxssm.models import DynamicFactor, FactorVAR, Structural, load

pytestmark = pytest.mark.contract
T = 30
INDEXES = [
    pd.date_range("2000-01-01", periods=T, freq="MS", name="date"),
    pd.period_range("2000Q1", periods=T, freq="Q-NOV"),
    pd.period_range("1600", periods=T, freq="Y", name=("a", 1)),
    build_datetime_index(np.arange("2400-01", "2402-07", dtype="M8[M]")),
    pd.bdate_range("2020-01-06", periods=T, freq="C", holidays=["2020-01-20", "2020-02-19"]),
    pd.bdate_range("2020-01-06", periods=T, freq="C", weekmask="Sun Mon Tue Wed Thu"),
    pd.date_range("2020-01-06 09:00", periods=T, freq="bh"),
    pd.date_range("2001-10-27 12:00", periods=T, freq="h", tz="Europe/Paris"),
    pd.date_range(
        "2001-01-01", periods=T, tz=("dateutil/" if pd.__version__ >= "3" else "") + "Asia/Tokyo"
    ),
    pd.date_range("2001-01-01", periods=T, tz=datetime.timezone(datetime.timedelta(hours=5.5))),
    pd.date_range("2001-01-15", periods=T, freq=pd.DateOffset(months=3), unit="s"),
    pd.timedelta_range(0, periods=T, freq="250ms"),
    pd.RangeIndex(3, 3 + 2 * T, 2),
    pd.Index(np.arange(T, dtype="int32") + 1950, name=0),
    pd.Index(1949 + np.arange(T) / 4),
    pd.Index([f"week {k}" for k in range(T)]),
    pd.interval_range(0, T),
]
NAMES = [
    ["USD/EUR", "Öl 日本"],
    ["time", "y"],
    [1, "1"],
    [("a", 1), ("a", 2)],
    [0.5, None if pd.__version__ >= "3" else True],  # Before, NaN is not equal to itself.
    ["", "a\0b\n"],
    [pd.Timestamp("2000-01-01"), pd.Period("2000Q1")],
    [datetime.date(2000, 1, 1), b"raw"],
]
SHORT = {"num_samples": 4, "num_warmup": 4, "progress_bar": False}


def fitted(kind, data, name):
    if kind == 0:
        return Structural(Level(name=name, shared=False), noise="full").fit_mle(data)
    if kind == 1:
        x = data.iloc[::-1].set_axis(data.index) ** 2
        return Structural(Trend(0.0, 0.0) + Regression(x, name=name)).fit_mle(data.iloc[:-2])
    if kind == 2:
        return Structural(ARMA(order=(1, 0), name=name)).fit(data, **SHORT)
    return (
        FactorVAR().fit(data, **SHORT)
        if kind == 3
        else DynamicFactor().fit(data, progress_bar=False)
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:The rows' labels")
@pytest.mark.parametrize(
    "seed",
    [*range(len(INDEXES)), *(pytest.param(k, marks=pytest.mark.slow) for k in range(17, 85))],
)
def test_whatever_fits_saves_and_loads_equal(seed, tmp_path):
    rng, index = np.random.default_rng(seed), INDEXES[seed % len(INDEXES)]
    columns = pd.Index(NAMES[seed % len(NAMES)], object, tupleize_cols=False)
    data = pd.DataFrame(rng.normal(size=(T, 2)).cumsum(0), index, columns)
    kind = seed % 2 if seed < len(INDEXES) else seed % 5
    result = fitted(kind, data, str(rng.choice(["USD/EUR", "10% é", "/", "time"])))
    result.save(tmp_path / "a.nc")
    future = {"regressors": np.ones((3, 2))} if kind == 1 else {}
    for again in load(tmp_path / "a.nc"), pickle.loads(pickle.dumps(result)):
        assert_frame_equal(again.data, result.data)
        assert str(again) == str(result)
        assert_frame_equal(again.paths(), result.paths())
        assert_frame_equal(again.forecast(3, **future), result.forecast(3, **future))
        groups = idata.to_groups(again.idata)
        for name, group in idata.to_groups(result.idata).items():
            xr.testing.assert_equal(groups[name], group)
    assert_index_equal(load(tmp_path / "a.nc").data.index, result.data.index, exact=True)
    assert idata.import_arviz().from_netcdf(str(tmp_path / "a.nc"))["observed_data"]["y"].size


def test_old_dates_keep_their_century():
    y = jaxssm.datasets.nile().set_axis(pd.period_range("1600", periods=100, freq="Y"))
    assert (
        str(Structural(Level()).fit_mle(y).idata["observed_data"]["time"].values[0])[:4] == "1600"
    )


GROUPS = {"observed_data": idata.build_dataset({"y": np.arange(99.0)}, {}, {}, ())}


def test_files_that_cannot_be_opened(tmp_path, monkeypatch):
    path = tmp_path / "a.nc"
    with pytest.raises(FileNotFoundError, match="no file"):
        load(path)
    GROUPS["observed_data"].to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not written by a jaxssm result"):
        load(path)
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT", 99)
        storage.save(path, GROUPS, {})
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        load(path)


def test_any_flipped_bit_and_any_cut_is_found(tmp_path):
    path = tmp_path / "a.nc"
    storage.save(path, GROUPS, {})
    whole = path.read_bytes()
    for place in np.random.default_rng(0).integers(0, len(whole) - 45, 40):
        flipped = whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :]
        for content in flipped, whole[:place]:
            path.write_bytes(content)
            with pytest.raises(ValueError, match="damaged"):
                storage.load(path)
    path.write_bytes(whole[:-1])
    with pytest.warns(UserWarning, match="lost its checksum"):
        storage.load(path)


def test_a_failed_save_raises_and_keeps_the_older_file(tmp_path):
    resource, path = pytest.importorskip("resource"), tmp_path / "a.nc"
    storage.save(path, GROUPS, {"kept": True})
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size // 2, limits[1]))
    try:
        with pytest.raises(OSError, match=r"a\.nc"):
            storage.save(path, GROUPS, {})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    with pytest.raises(TypeError):
        storage.save(path, {"observed_data": GROUPS["observed_data"].assign_attrs(a=object())}, {})
    assert storage.load(path)[1] == {"kept": True}
    assert os.listdir(tmp_path) == ["a.nc"]


@pytest.mark.skipif(os.name != "posix", reason="modes and links")
def test_saving_again_keeps_a_mode_and_a_link(tmp_path):
    path, link = tmp_path / "a.nc", tmp_path / "link.nc"
    storage.save(path, GROUPS, {})
    path.chmod(0o600)
    link.symlink_to(path)
    storage.save(link, GROUPS, {"new": 1})
    assert (path.stat().st_mode & 0o777, storage.load(path)[1]) == (0o600, {"new": 1})


@pytest.mark.parametrize("spoil", [lambda raw: b"", lambda raw: raw[:-99] + b"\1" + raw[-98:]])
def test_a_damaged_piece_of_a_checkpoint_is_computed_again(spoil, tmp_path):
    def run():
        return (
            jaxssm.fit_mle_batch(
                lambda p: Level(p["q"]).build(obs_var=1.0),
                np.random.default_rng(0).normal(size=(2, 40)).cumsum(1),
                {"q": 1.0},
                constraints={"q": dist.constraints.positive},
                checkpoint=tmp_path,
                progress_bar=False,
            )
            .params["q"]
            .tolist()
        )

    first, piece = run(), tmp_path / "series-0-1.nc"
    piece.write_bytes(spoil(piece.read_bytes()))
    with pytest.warns(UserWarning, match="computed again"):
        assert run() == first
    assert run() == first
