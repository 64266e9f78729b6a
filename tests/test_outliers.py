"""A few values that dominate a Gaussian fit: the warning, and `outliers=`."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxssm
from jaxssm.components import Level, Seasonal
from jaxssm.models import SARIMAX, DynamicFactor, FactorVAR, OutlierWarning, Structural, load
from jaxssm.models.common import outlier_detection

MONTHS = pd.period_range("2008-01", periods=168, freq="M")
PANDEMIC = (MONTHS >= "2020-03") & (MONTHS <= "2020-06")
AIRLINE = SARIMAX((0, 1, 1), (0, 1, 1, 12))


def seasonal_series(seed=0):
    rng = np.random.default_rng(seed)
    values = 0.5 * rng.normal(size=168).cumsum() + 30 * np.sin(MONTHS.month) + rng.normal(size=168)
    return pd.Series(values, MONTHS, name="sales")


CLEAN = seasonal_series()
HIT = CLEAN - PANDEMIC * np.resize([25, 20, 15, 30], 168)


@pytest.mark.parametrize("model", [AIRLINE, Structural(Level() + Seasonal(12))])
def test_a_pandemic_within_the_seasonal_range_is_named_and_set_aside(model, tmp_path):
    with pytest.warns(
        OutlierWarning, match="'sales'.* 2020-03 to 2020-06. Pass outliers=\"missing\""
    ):
        model.fit_mle(HIT)
    with warnings.catch_warnings(action="error"):
        model.fit_mle(CLEAN)
        assert model.fit_mle(HIT, outliers="keep").data.notna().all(axis=None)
        fit = model.fit_mle(HIT, outliers="missing")
    assert_allclose(fit.forecast(6), model.fit_mle(HIT.mask(PANDEMIC)).forecast(6))
    fit.save(tmp_path / "fit.nc")
    for result in fit, load(tmp_path / "fit.nc").update(HIT):
        assert "4 outlying value(s) are taken as missing, at 2020-03 to 2020-06." in result.notes
        assert_allclose(result.idata["outliers"]["value"], HIT[PANDEMIC])
        assert_allclose(result.log_likelihood, fit.log_likelihood)
    assert fit.update(CLEAN[PANDEMIC]).data.notna().all(axis=None)


def test_a_dummy_for_the_outliers_ends_the_warning():
    dummies = pd.DataFrame(np.eye(168)[:, PANDEMIC], MONTHS)
    with warnings.catch_warnings(action="error"):
        AIRLINE.fit_mle(HIT, regressors=dummies)
        AIRLINE.fit_mle_batch({"a": HIT}, regressors=dummies, progress_bar=False)


def test_a_shift_in_level_is_not_taken_for_outliers():
    shifted = CLEAN + 25 * (MONTHS >= "2015-01")
    with pytest.warns(OutlierWarning, match="level shifts at 2015-01: give regressors= a step"):
        assert AIRLINE.fit_mle(shifted, outliers="missing").data.notna().all(axis=None)


@pytest.mark.parametrize("row", [0, 1, 80, 166, 167])
@pytest.mark.parametrize("persistence", [0.0, 1.0])
def test_an_outlier_is_found_anywhere_and_in_any_units(row, persistence):
    y = np.random.default_rng(row).normal(size=168)
    y = y.cumsum() if persistence else y
    y[[30, 31, 79]] = np.nan
    y[row] += 40
    for unit in 1e-9, 1e9:
        is_outlying, is_shift = outlier_detection.find_extremes(
            unit * y[None], None, ()
        ).mark_outliers_and_shifts((1, 168))
        assert np.flatnonzero(is_outlying).tolist() == [row] and not is_shift.any()


@pytest.mark.parametrize("periods", [24, 40, 200])
def test_normal_data_hardly_ever_warn(periods):
    noise = np.random.default_rng(0).normal(size=(2000, periods))
    for y, seasons in (
        (noise, ()),
        (noise.cumsum(axis=1), ()),
        (noise + np.arange(periods) % 4, [4]),
    ):
        dominated = outlier_detection.find_extremes(y, None, seasons)
        assert dominated is None or len(dominated.series) <= 10


def test_a_factor_keeps_its_persistence():
    rng = np.random.default_rng(0)
    factor = np.convolve(0.6 * rng.normal(size=168), 0.8 ** np.arange(40))[:168]
    panel = pd.DataFrame(factor[:, None] + rng.normal(size=(168, 10)), MONTHS)
    panel.loc["2020-04":"2020-05"] += np.array([[-25.0], [15.0]]) * rng.uniform(0.3, 1.5, 10)
    for data in panel, jaxssm.datasets.standardize(panel):
        with pytest.warns(OutlierWarning, match="10 series.* 2020-04, 2020-05"):
            assert DynamicFactor(1).fit_mle(data).params["factor_ar"].item() < 0.4
        fit = DynamicFactor(1).fit_mle(data, outliers="missing")
        assert fit.params["factor_ar"].item() > 0.7
        assert fit.data.count().tolist() == [166] * 10


def test_a_batch_names_its_series_and_sets_aside_what_single_fits_do():
    table = pd.DataFrame({"calm": seasonal_series(1), "hit": HIT})
    with pytest.warns(OutlierWarning, match="1 series are dominated.*'hit'.*2020-03 to 2020-06"):
        batch = AIRLINE.fit_mle_batch(table, progress_bar=False)
    assert batch.notes.str.contains("dominate").tolist() == [False, True]
    with warnings.catch_warnings(action="error"):
        batch = AIRLINE.fit_mle_batch(table, outliers="missing", progress_bar=False)
    assert_allclose(batch["hit"].forecast(3), AIRLINE.fit_mle(HIT, outliers="missing").forecast(3))
    assert table.notna().all(axis=None)


@pytest.mark.parametrize(
    "method", ["fit_mle_batch", pytest.param("fit_batch", marks=pytest.mark.slow)]
)
def test_a_batch_records_what_it_set_aside_through_files_and_updates(method, tmp_path):
    table = pd.DataFrame({"calm": seasonal_series(1), "hit": HIT, "late": HIT[7:]})
    batch = getattr(AIRLINE, method)(table[:-1], outliers="missing", progress_bar=False)
    batch.save(tmp_path / "batch.nc")
    loaded = load(tmp_path / "batch.nc")
    repeated = loaded.update(table)
    assert_allclose(repeated.forecast(3), batch.update(table[-1:]).forecast(3))
    note = "taken as missing, at 2020-03 to 2020-06"
    assert repeated.notes.str.contains(note).tolist() == [False, True, True]
    assert note in str(repeated["late"])
    assert_allclose(repeated["late"].idata["outliers"]["value"], HIT[PANDEMIC])
    revised = loaded.update(table.assign(hit=seasonal_series(0) + 0.01))
    assert revised["hit"].data.notna().all(axis=None)
    assert revised.notes.str.contains(note).tolist() == [False, False, True]


@pytest.mark.parametrize("refit", [True, 100])
def test_a_backtest_sets_outliers_aside_at_each_origin(refit):
    options = {"start": "2020-02", "every": 6, "refit": refit}
    expected = AIRLINE.backtest(HIT.mask(PANDEMIC), **options).forecasts["mean"]
    assert_allclose(
        AIRLINE.backtest(HIT, outliers="missing", **options).forecasts["mean"], expected
    )


def test_a_model_that_cannot_have_gaps_or_needs_none_says_so():
    with pytest.raises(ValueError, match='volatility="stochastic"'):
        FactorVAR().fit(HIT, outliers="missing")
    with pytest.raises(ValueError, match="errors are not normal"):
        Structural(Level(), family="student_t").fit_mle(HIT, outliers="missing")
    with pytest.raises(ValueError, match='"warn", "missing" or "keep"'):
        AIRLINE.fit_mle(HIT, outliers="drop")
