"""`TVPVAR` with gaps, with given future values, and on data that come after its fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import var_oracle
from jaxssm.models import TVPVAR, load
from jaxssm.models.tvp_var import by_equation, update
from jaxssm.models.tvp_var.priors import choose_priors
from marks import slow_but
from results import macro

pytestmark = [
    pytest.mark.usefixtures("native"),
    pytest.mark.filterwarnings("ignore::jaxssm.models.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::jaxssm.models.OutlierWarning"),
    pytest.mark.filterwarnings("ignore:Chan and Jeliazkov"),
]
SV = {"volatility": "stochastic"}
SHORT = {"num_samples": 100, "num_warmup": 100, "num_chains": 1, "progress_bar": False}
DATA = macro()[["infl", "tbilrate"]].loc["1972":]


def with_gaps(data):
    """A gap among the first lags, a missing row, and a ragged end."""
    data = data.copy()
    data.iloc[[1, 50, -3], 0] = data.iloc[[50, -2, -1], 1] = np.nan
    return data


GAPPY = with_gaps(DATA.iloc[:64])


@pytest.fixture(scope="module")
def gappy_fit():
    return TVPVAR(2, prior="shrinkage").fit(GAPPY, **SHORT)


def test_a_fit_fills_its_gaps_and_keeps_the_rest(gappy_fit, tmp_path):
    result = gappy_fit
    is_gap = GAPPY.isna().to_numpy()
    completed = result._completed_data()
    assert_array_equal(completed[:, :, is_gap], result.idata.posterior["gaps"])
    table = result.paths("data")
    assert_array_equal(table["sd"] > 0, is_gap)
    assert_array_equal(table["mean"].mask(is_gap), GAPPY)
    assert (np.abs(table["mean"] - DATA.iloc[:64]) <= 4 * table["sd"]).all(axis=None)
    assert result.fitted().iloc[2:].notna().all(axis=None)
    assert_array_equal(result.residuals().iloc[2:].isna(), is_gap[2:])
    assert "gaps" not in str(result)
    result.save(tmp_path / "result.nc")
    assert_array_equal(load(tmp_path / "result.nc").forecast(3), result.forecast(3))
    for method in result.loo, result.marginal_likelihood:
        with pytest.raises(TypeError, match="with gaps has no marginal likelihood"):
            method()


def test_a_forecast_runs_on_from_each_draw_of_a_ragged_end(gappy_fit):
    _, means, _ = gappy_fit._simulate_each_draw(1, 0)
    rows = gappy_fit._completed_data()[0]
    x = np.column_stack([np.ones(len(rows)), rows[:, -1], rows[:, -2]])
    coefficients = gappy_fit.idata.posterior["coefficients"].values[0, :, -1]
    assert_allclose(means[0, :, 0], np.einsum("dik,dk->di", coefficients, x))


def test_gaps_do_not_shrink_the_default_priors():
    half_missing = DATA.copy()
    half_missing.iloc[100:, 0] = np.nan
    model = TVPVAR(2, prior="shrinkage")
    scales = [choose_priors(model, y)["obs_cov"].arguments[1] for y in (half_missing, DATA[:100])]
    assert_allclose(*scales)


def test_a_bound_takes_no_gaps_conditions_or_updates(gappy_fit):
    bounded = TVPVAR(2, lower_bound={"tbilrate": 0.0}, **SV)
    with pytest.raises(ValueError, match="has no value at"):
        bounded.fit(GAPPY, **SHORT)
    with pytest.raises(TypeError, match=r"lower_bound.*cannot take given="):
        type(gappy_fit)(bounded, gappy_fit._fit).forecast(2, given={"infl": 1.0})
    with pytest.raises(TypeError, match=r"lower_bound.*Fit it again"):
        type(gappy_fit)(bounded, gappy_fit._fit)._condition_on(gappy_fit._inputs)


def repeat_one_draw(result, count, drifts):
    """The result whose draws all equal its last, perhaps without any future drift."""
    draws = {name: np.repeat(array[:1, -1:], count, 1) for name, array in result._draws().items()}
    for name in draws:
        draws[name] = draws[name] * (drifts or not name.endswith("_var"))
    rows = result.data.loc[result._state_periods]
    posterior = result._fit.axes.make_group(rows, draws, ("chain", "draw"))
    repeated = result._with_groups(result._inputs, {"posterior": posterior})
    return repeated, {name: array[0, 0] for name, array in draws.items()}


@pytest.mark.parametrize("case", slow_but(["ragged", "complete", "volatility"], "ragged"))
def test_a_conditional_forecast_equals_the_dense_oracle(case, gappy_fit):
    result = gappy_fit
    if case != "ragged":
        data = DATA.iloc[:64] if case == "complete" else GAPPY
        result = TVPVAR(2, **SV).fit(data, **SHORT)
    count, steps, rows = 20000, 3, 7
    repeated, draw = repeat_one_draw(result, count, drifts=False)
    given = np.array([[np.nan, 9.0], [np.nan, np.nan], [-1.0, np.nan]])
    paths = repeated.sample_forecast(steps, given=given).values.reshape(count, -1)

    y = np.vstack([result.data.iloc[-rows:], given])
    periods = np.minimum(np.arange(2 - rows, steps), -1)
    coefficients = draw["coefficients"][periods]
    covs = np.broadcast_to(draw["obs_cov"], (62, 2, 2))[periods]
    prior = var_oracle.joint_moments(
        y[:2], np.zeros(4), coefficients[..., 0], coefficients[..., 1:], covs
    )
    mean, cov, _ = var_oracle.condition(*prior, *var_oracle.observation_rows(y, 2))
    is_free = np.isnan(given).ravel()
    assert_array_equal(paths[0, ~is_free], [9.0, -1.0])
    root = np.linalg.cholesky(cov[-6:, -6:][np.ix_(is_free, is_free)])
    normals = np.linalg.solve(root, (paths - mean[-6:])[:, is_free].T)
    assert_allclose(normals.mean(axis=1), 0, atol=4 / count**0.5)
    assert_allclose(np.cov(normals), np.eye(4), atol=6 / count**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [SV, {"restriction": "stable", **SV}])
def test_a_far_condition_leaves_the_first_step_and_its_drift_alone(options):
    result = TVPVAR(2, **options).fit(DATA, **SHORT)
    repeated, _ = repeat_one_draw(result, 4000, drifts=True)
    free = repeated.forecast(60).iloc[0]
    last_step = pd.DataFrame({"infl": [np.nan] * 59 + [3.0]})
    conditional = repeated.forecast(60, given=last_step).iloc[0]
    for statistic in "lower", "median", "upper":
        assert (np.abs(conditional[statistic] - free[statistic]) < 0.25 * free["sd"]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "gibbs", **SV},
        {"sampler": "collapsed", **SV},
        {"sampler": "single_move"},
        {"prior": "primiceri", **SV},
        {"restriction": "stable"},
        {"restriction": "stable", "sampler": "multi_move", **SV},
        {"coefficients": "constant", "prior": "primiceri"},
    ],
)
def test_every_sampler_draws_gaps_and_takes_an_update(options):
    data = with_gaps(DATA.iloc[:120])
    result = TVPVAR(2, **options).fit(data, **SHORT | {"num_warmup": 400})
    table = result.paths("data")
    errors = (table["mean"] - DATA.iloc[:120]).abs()
    assert not (errors > 5 * table["sd"]).any(axis=None)
    is_trained = result.model.prior == "primiceri"
    assert table.iloc[1].isna().sum() == 5 * is_trained
    assert result.idata.posterior.sizes["gap"] == 6 - is_trained
    updated = result.update(DATA.iloc[117:123])
    assert updated.idata.posterior.sizes["gap"] == 3 - is_trained
    assert np.isfinite(updated.forecast(2, given={"infl": 3.0})).all(axis=None)


def test_an_update_keeps_the_variances_and_fills_the_ragged_end(gappy_fit):
    updated = gappy_fit.update(DATA.iloc[61:66])
    posterior = updated.idata.posterior
    assert_array_equal(updated.summary(), gappy_fit.summary())
    assert posterior.sizes["time"] == 64 and posterior.sizes["gap"] == 3
    assert updated.forecast(1).index[0] == DATA.index[66]
    with pytest.raises(TypeError, match="An update keeps the variances"):
        updated.stability_bayes_factor()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "min_coefficients"),
    [
        (SV, 1000),
        (SV, 0),
        ({"prior": "shrinkage"}, 0),
        ({"coefficients": "constant", **SV}, 1000),
        ({"restriction": "stable", **SV}, 1000),
    ],
)
def test_an_update_agrees_with_a_long_run(options, min_coefficients, monkeypatch):
    """The new rows hold the collapse of inflation in 2008."""
    monkeypatch.setattr(by_equation, "MIN_COEFFICIENTS", min_coefficients)
    data = DATA.loc["1990":"2009Q1"]
    run = SHORT | {"num_samples": 600, "num_warmup": 300}
    result = TVPVAR(training=20, **options).fit(data.iloc[:-4], **run)
    updated = result.update(data.iloc[-4:])
    monkeypatch.setattr(update, "_count_sweeps", lambda *arguments: 100)
    long_run = result.update(data.iloc[-4:])
    for name in updated._path_names[:2]:
        if name != "data":
            short, long = (
                version.paths(name).iloc[[0, -5, -2, -1]] for version in (updated, long_run)
            )
            spread = (long["upper"] - long["lower"]) / 3.3
            assert (np.abs(short["median"] - long["median"]) < 0.25 * spread).all(axis=None)
            assert_allclose((short["upper"] - short["lower"]) / 3.3, spread, rtol=0.25)


@pytest.mark.slow
def test_a_backtest_without_refits_runs_over_gaps_and_a_rolling_window():
    data = with_gaps(DATA.iloc[:90])
    options = {"start": -8, "steps": 2, "every": 2, **SHORT}
    for window in None, 70:
        kept, refitted = (
            TVPVAR(**SV).backtest(data, refit=refit, window=window, **options).scores()
            for refit in (False, True)
        )
        assert_allclose(kept["crps"], refitted["crps"], rtol=0.3)
