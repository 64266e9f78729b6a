"""`fit_mle_batch` on the ready-made models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxssm
from jaxssm.components import Level, Regression
from jaxssm.models import SARIMAX, Structural

pytestmark = pytest.mark.usefixtures("native")
QUIET = {"progress_bar": False}
MODELS = [Structural(Level()), SARIMAX((0, 1, 1))]
RNG = np.random.default_rng(0)
MONTHS = pd.date_range("2001-01-01", periods=70, freq="MS", name="month")
PRICES = {name: pd.Series(RNG.normal(size=70), MONTHS, name="price") for name in "abc"}
SERIES = {
    name: (RNG.normal(size=70).cumsum() + RNG.normal(size=70) + 2 * PRICES[name]).iloc[span]
    for name, span in zip("abc", np.s_[:60, 10:66, 5:50], strict=True)
}
SERIES["b"].iloc[7] = np.nan
LONG = pd.concat(
    {name: pd.DataFrame({"sales": y, "price": PRICES[name]}) for name, y in SERIES.items()},
    names=["shop"],
).reset_index()
COLUMNS = {"id": "shop", "time": "month", "value": "sales"}


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_every_layout_gives_each_series_its_own_fit(model, tmp_path):
    batch = model.fit_mle_batch(SERIES, **QUIET)
    table = batch.forecast(3)
    assert list(table.columns) == ["mean", "sd", "lower", "upper"] and batch.converged.all()
    for name, y in SERIES.items():
        alone = model.fit_mle(y)
        assert_allclose(batch[name].summary(), alone.summary(), rtol=1e-5)
        assert_allclose(table.loc[name], alone.forecast(3).iloc[:, :4], rtol=1e-6)
        assert table.loc[name].index.equals(alone.forecast(3).index)
        assert_allclose(batch.criteria()["aic"][name], alone.aic)
    text = LONG.sample(frac=1, random_state=0).assign(month=LONG["month"].dt.strftime("%b %Y"))
    others = [
        model.fit_mle_batch(pd.DataFrame(SERIES), **QUIET),
        model.fit_mle_batch(text, **COLUMNS, **QUIET),
        model.fit_mle_batch(LONG.set_index(["shop", "month"])[["sales"]], id="shop", **QUIET),
    ]
    for other in others:
        assert_allclose(other.forecast(3).loc[list("abc")], table, rtol=1e-6)
    batch.save(tmp_path / "batch.nc")
    loaded = jaxssm.models.load(tmp_path / "batch.nc")
    assert_frame_equal(loaded.forecast(3), table)
    assert str(loaded) == str(batch)


@pytest.mark.parametrize("kind", [0, 1])
def test_a_batch_with_regressors_equals_single_fits_and_survives_a_file(kind, tmp_path):
    batch = MODELS[kind].fit_mle_batch(LONG, **COLUMNS, regressors=["price"], **QUIET)
    x = PRICES["b"].to_frame()
    model = SARIMAX((0, 1, 1), regressors=x) if kind else Structural(Regression(x) + Level())
    alone, table = model.fit_mle(SERIES["b"]), batch.forecast(2)
    assert_frame_equal(batch["b"].coefficients, alone.coefficients, rtol=1e-5)
    assert_allclose(table.loc["b"], alone.forecast(2).iloc[:, :4], rtol=1e-6)
    assert_allclose(model.fit_mle_batch(SERIES, **QUIET).forecast(2).loc["b"], table.loc["b"], 1e-6)
    dearer = batch.forecast(2, regressors=LONG.assign(price=LONG["price"] + 1))
    assert_allclose((dearer - table)["mean"]["b"], alone.coefficients["estimate"]["price"], 1e-5)
    batch.save(tmp_path / "batch.nc")
    assert_frame_equal(jaxssm.models.load(tmp_path / "batch.nc").forecast(2), table)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_a_bad_series_gets_a_status_and_a_checkpoint_resumes(model, tmp_path, monkeypatch):
    y = SERIES["a"]
    bad = {"flat": 0 * y, "short": y[:2], "twice": pd.concat([y, y]), "huge": y * np.inf}
    options = {"chunk_size": 3, "checkpoint": tmp_path, **QUIET}
    with pytest.warns(RuntimeWarning, match="4 of 7 series have not converged"):
        batch = model.fit_mle_batch(bad | SERIES, **options)
    for name, cause in zip(bad, ("constant", "too few", "two rows", "infinite"), strict=True):
        assert cause in batch.status[name]
    with pytest.warns(UserWarning, match="4 series have no estimates"):
        table = batch.forecast(2)
    assert table.loc["flat"].isna().all(axis=None) and table.loc["a"].notna().all(axis=None)
    assert_allclose(table.loc["a"], model.fit_mle(y).forecast(2).iloc[:, :4], rtol=1e-4)
    with pytest.raises(ValueError, match="'flat' has no estimates"):
        batch["flat"]
    monkeypatch.setattr(model._batch_engine(), "fit_series", None)
    with pytest.warns(RuntimeWarning):
        assert_frame_equal(model.fit_mle_batch(bad | SERIES, **options).summary(), batch.summary())
    with pytest.raises(ValueError, match="other data"):
        model.fit_mle_batch(SERIES, **options)


@pytest.mark.slow
def test_counts_with_exposures_equal_single_fits():
    model, long = Structural(Level(), family="poisson"), LONG.dropna()
    long = long.assign(sales=(long["sales"] + 30).round(), size=np.exp(long["price"] / 15))
    long = long.query("shop != 'b'")
    batch = model.fit_mle_batch(long, **COLUMNS, exposure="size", **QUIET)
    shop = long.query("shop == 'c'").set_index("month")
    alone = model.fit_mle(shop["sales"], exposure=shop["size"])
    assert_allclose(batch["c"].log_likelihood, alone.log_likelihood)
    assert_allclose(
        batch.forecast(2, exposure=3).loc["c"], alone.forecast(2, exposure=3).iloc[:, :4], 1e-4
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"id": "store"}, "no column 'store'"),
        ({"id": "shop"}, r"value=: one of \['sales', 'price'\]"),
        ({}, "stacked|two rows"),
    ],
)
def test_a_bad_argument_of_a_batch_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        MODELS[1].fit_mle_batch(LONG, **options)
