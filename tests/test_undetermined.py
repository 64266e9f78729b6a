"""What the data do not determine: regressors of rounding error, unseen seasons, closed days."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from jaxssm.components import Level, Seasonal, TrigSeasonal
from jaxssm.models import SARIMAX, Model, Structural, load
from jaxssm.testing import check_model
from results import QUICK

DAYS = pd.date_range("2024-01-01", periods=140)
IS_SUNDAY = DAYS.day_of_week == 6
SALES = pd.Series(
    50 + np.tile([0, 1, 2, 3, 8, 12, 0], 20) + np.random.default_rng(0).normal(size=140), DAYS
).mask(IS_SUNDAY)
COUNTS = pd.Series(np.random.default_rng(1).poisson(np.tile([5, 6, 5, 7, 9, 12, 0], 20)), DAYS)
WALK = np.random.default_rng(2).normal(size=144).cumsum()
NO_SUNDAYS = "has no value on Sundays"


def waves(harmonics, dtype=float):
    angles = np.arange(144, dtype=dtype)[:, None] * np.array(harmonics, dtype) * (2 * np.pi / 12)
    return np.hstack([np.sin(angles), np.cos(angles)])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_waves_that_differences_remove_are_refused_as_dummies_are(dtype):
    model = SARIMAX((0, 1, 1), (0, 1, 1, 12))
    with pytest.raises(ValueError, match="'x0' is zero, or a combination"):
        model.fit_mle(WALK, regressors=waves([1, 2], dtype))
    with pytest.raises(ValueError, match="'x0' is zero"):
        model.fit_mle_batch([WALK], regressors=waves([1], dtype), progress_bar=False)[0]


def test_a_sine_of_pi_t_is_zero():
    x = waves([1, 6])
    with pytest.raises(ValueError, match="'x1' is zero"):
        SARIMAX((0, 1, 1)).fit_mle(WALK, regressors=x)
    with pytest.raises(ValueError, match=r"regressors_1.*for rounding"):
        Structural(Level()).fit_mle(WALK, regressors=x)
    with pytest.raises(ValueError, match="'x0' is zero"):
        SARIMAX((0, 1, 1)).fit_mle(WALK, regressors=(WALK + 0.1) - WALK - 0.1)
    batch = SARIMAX((0, 1, 1)).fit_mle_batch([WALK], regressors=x, progress_bar=False)
    assert batch.status[0] == "converged; left out for never varying: 'x1'"


def test_small_units_and_small_differences_are_not_rounding():
    x, model = np.random.default_rng(3).normal(size=(144, 2)), SARIMAX((0, 1, 1))
    expected = model.fit_mle(WALK, regressors=x).log_likelihood
    for units in [1e-14, 1e-14], [1e-8, 1e8]:
        assert_allclose(model.fit_mle(WALK, regressors=x * units).log_likelihood, expected)
    assert_allclose(model.fit_mle(WALK, regressors=x + 1e9).log_likelihood, expected, rtol=1e-6)


def test_overlapping_harmonics_are_named():
    parts = TrigSeasonal(4, name="short") + TrigSeasonal(12, harmonics=3, name="long")
    with pytest.raises(ValueError, match=r"short_1.*long_3.*share a wave"):
        Structural(Level() + parts).fit_mle(WALK)


class Weekly(Model):
    seasonal_periods = (7,)

    def parameters(self, data):
        return {"noise": dist.HalfNormal(data.std().item())}

    def build(self, params, regressors):
        return (Level(0.0) + Seasonal(7, 0.0)).build(obs_var=params["noise"] ** 2)


@pytest.mark.parametrize(
    "model",
    [
        Structural(Level(0.0) + Seasonal(7, 0.0)),
        Structural(Level(0.0) + TrigSeasonal(7, 0.0)),
        Weekly(),
    ],
)
def test_an_unseen_season_leaves_the_others_their_least_squares(model, backend):
    with pytest.warns(UserWarning, match=NO_SUNDAYS):
        fit = model.fit_mle(SALES)
    by_day = SALES.groupby(DAYS.day_of_week)
    sd = np.sqrt(by_day.var().mean() * (1 + 1 / 20))
    bands = fit.forecast(7)
    assert_allclose(bands["mean"].squeeze(), by_day.mean(), rtol=1e-9)
    assert_allclose(bands["sd"].squeeze(), [*[sd] * 6, np.nan], rtol=1e-5)
    assert (fit.paths("signal")["mean"].isna().squeeze() == IS_SUNDAY).all()
    assert NO_SUNDAYS in str(fit)


def test_an_arima_without_sundays_equals_one_of_a_six_day_week(tmp_path):
    with pytest.warns(UserWarning, match=NO_SUNDAYS):
        seven = SARIMAX((0, 0, 0), (0, 1, 1, 7)).fit_mle(SALES)
    six = SARIMAX((0, 0, 0), (0, 1, 1, 6)).fit_mle(SALES.dropna().to_numpy())
    assert_allclose([seven.log_likelihood, seven.bic], [six.log_likelihood, six.bic])
    seven.save(tmp_path / "fit.nc")
    assert_allclose(load(tmp_path / "fit.nc").forecast(14).dropna(), six.forecast(12), rtol=1e-5)
    assert np.isnan(seven.sample_forecast(7).values[0, :, :, 0]).all(axis=0).tolist() == [
        *[0] * 6,
        1,
    ]
    assert_allclose(seven.paths()["mean"].squeeze(), SALES)
    opened = seven.update(
        pd.Series(40.0, [DAYS[-1] + pd.Timedelta(days=7)]).reindex(DAYS[-7:].shift(7))
    )
    assert not any(NO_SUNDAYS in note for note in opened.notes)
    assert_allclose(opened.forecast(7)["mean"].iloc[-1], 40)


def test_few_harmonics_determine_an_unseen_season():
    fit = Structural(Level() + TrigSeasonal(7, 0.0, harmonics=1)).fit_mle(SALES)
    ahead = fit.forecast(7)
    assert fit.notes == [] and ahead.notna().all(axis=None)
    # The level hardly moves, so the forecast is that of a regression on the harmonic.
    angles = 2 * np.pi * np.arange(140) / 7
    x = np.column_stack([np.ones(140), np.sin(angles), np.cos(angles)])
    expected = sm.OLS(SALES.to_numpy(), x, missing="drop").fit().predict(x[:7])
    assert_allclose(ahead["mean"].squeeze(), expected, rtol=1e-3)


def test_closed_days_and_holidays_equal_a_glm():
    x = pd.DataFrame(
        {"holiday": 1.0 * (np.arange(147) % 45 == 6)}, pd.date_range(DAYS[0], periods=147)
    )
    counts = COUNTS * (1 - x["holiday"][:140])
    with pytest.warns(UserWarning, match="always zero on Sundays, where regressor 'holiday' is"):
        fit = Structural(Level(0.0) + Seasonal(7, 0.0), family="poisson").fit_mle(
            counts, regressors=x
        )
    design = (
        pd.get_dummies(x.index.day_of_week, dtype=float).assign(holiday=x["holiday"].values).values
    )
    glm = sm.GLM(counts.values, design[:140], sm.families.Poisson()).fit()
    assert_allclose([fit.aic, fit.bic], [glm.aic, glm.bic_llf], atol=1e-4)
    bands = fit.forecast(7)
    assert_allclose(bands["mean"].squeeze(), glm.predict(design[140:]), rtol=0.01, atol=1e-7)
    assert (bands.iloc[[1, 6]] == 0).all(axis=None)
    assert (fit.paths("mean")["upper"][IS_SUNDAY] == 0).all(axis=None)


def test_a_day_on_which_every_trial_succeeds_goes_on_so():
    wins = COUNTS.clip(upper=9).mask(IS_SUNDAY, 10)
    with pytest.warns(UserWarning, match="equals its trials on Sundays"):
        fit = Structural(Level() + Seasonal(7, 0.0), family="binomial").fit_mle(wins, trials=10)
    assert (fit.forecast(7, trials=20).iloc[-1].drop("sd", level=0) == 20).all()


def test_mcmc_leaves_closed_days_out():
    with pytest.warns(UserWarning, match="always zero on Sundays"):
        fit = Structural(Level() + Seasonal(7, 0.0), family="poisson").fit(COUNTS, **QUICK)
    assert_allclose(fit.forecast(7)["mean"].squeeze(), [5, 6, 5, 7, 9, 12, 0], rtol=0.3)


@pytest.mark.parametrize(
    ("model", "series"),
    [
        (Structural(Level() + Seasonal(7, 0.0)), SALES),
        (SARIMAX((1, 0, 0), (0, 1, 1, 7)), SALES),
        (Structural(Level() + Seasonal(7, 0.0), family="poisson"), COUNTS),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(on Sundays|lack some)")
def test_a_batch_and_the_laws_hold_with_a_blind_spot(model, series):
    table = pd.DataFrame(
        {"open": series.mask(IS_SUNDAY, np.arange(140) % 3 + series.max() // 2), "shut": series}
    )
    with pytest.warns(UserWarning, match="1 series have periods .* 'shut'"):
        batch = model.fit_mle_batch(table, progress_bar=False)
    assert batch.converged.all()
    assert batch.notes.str.contains("on Sundays").tolist() == [False, True]
    alone = model.fit_mle(series[: series.last_valid_index()])
    assert_allclose(batch.forecast(7).loc["shut"], alone.forecast(7).iloc[:, :4], rtol=1e-3)
    assert_allclose(batch.criteria().loc["shut"], [alone.aic, alone.bic], rtol=1e-6)
    check_model(model, series, methods=["mle"])
