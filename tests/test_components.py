"""Components, against statsmodels' UnobservedComponents and SARIMAX."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.initialization import Initialization

import jaxssm
import oracle
from differences import derivative
from jaxssm.components import ARIMA, ARMA, Cycle, Level, Regression, Seasonal, Trend, TrigSeasonal

RNG = np.random.default_rng(0)
Y = np.cumsum(RNG.normal(size=60))
Y[[20, 41]] = np.nan
X = RNG.normal(size=(60, 2))


def compare(model, peer, params):
    peer.ssm.tolerance = 0
    result = peer.smooth(params)
    assert_allclose(jaxssm.log_likelihood(model, Y), result.llf_obs.sum(), rtol=1e-8)
    signal = np.sum(model.design * jaxssm.smooth(model, Y).mean[:, None], axis=-1)
    assert_allclose(signal, result.smoother_results.smoothed_forecasts.T, atol=1e-7)


@pytest.mark.parametrize(
    ("components", "settings", "params"),
    [
        (Level(0.3), {"level": "llevel"}, [0.3]),
        (Trend(0.3, 0.1) + Seasonal(4, 0.2), {"level": "lltrend", "seasonal": 4}, [0.3, 0.1, 0.2]),
        (
            Trend(0, 0.1) + TrigSeasonal(7.5, 0.2, harmonics=2),
            {"level": "strend", "freq_seasonal": [{"period": 7.5, "harmonics": 2}]},
            [0.1, 0.2],
        ),
        (
            Level(0.3) + Cycle(9, 1, 0.2),
            {"level": "llevel", "cycle": True, "stochastic_cycle": True},
            [0.3, 0.2, 2 * np.pi / 9],
        ),
        (
            Level(0.3) + ARMA([0.5, -0.2], var=0.4) + Regression(X),
            {"level": "llevel", "autoregressive": 2, "exog": X, "mle_regression": False},
            [0.3, 0.4, 0.5, -0.2],
        ),
    ],
)
def test_sums_of_components_equal_statsmodels(components, settings, params):
    peer = sm.tsa.UnobservedComponents(Y, use_exact_diffuse=True, **settings)
    compare(components.build(obs_var=0.7), peer, [0.7, *params])


def test_a_damped_cycle_starts_stationary():
    peer = sm.tsa.UnobservedComponents(
        Y, "llevel", cycle=True, stochastic_cycle=True, damped_cycle=True, use_exact_diffuse=True
    )
    peer.ssm.initialization = start = Initialization(3)
    start.set(0, "diffuse")
    start.set((1, 3), "stationary")
    model = (Level(0.3) + Cycle(frequency=0.6, damping=0.9, var=0.2)).build(obs_var=0.7)
    assert model.state_names == ("level", "cycle", "cycle*")
    compare(model, peer, [0.7, 0.3, 0.2, 0.6, 0.9])


@pytest.mark.parametrize(
    ("ar", "ma"), [([0.5, 0.3], [0.4]), ([0.9], [0.4, -0.2, 0.1]), ([], [0.5])]
)
def test_an_arma_equals_statsmodels(ar, ma):
    peer = sm.tsa.SARIMAX(Y, order=(len(ar), 0, len(ma)))
    compare(ARMA(ar, ma, 1.3).build(obs_var=0), peer, [*ar, *ma, 1.3])


def test_an_ar_with_a_drifting_regression_equals_statsmodels():
    peer = sm.tsa.SARIMAX(
        Y, X, (1, 0, 0), time_varying_regression=True, mle_regression=False, use_exact_diffuse=True
    )
    model = (ARMA(0.8, var=1.3) + Regression(X, [0.1, 0.2])).build(obs_var=0)
    compare(model, peer, [0.8, 0.1, 0.2, 1.3])


def test_fixed_seasonals_of_both_kinds_are_one_model():
    """With an even period, the last wave has a single state."""
    parts = []
    for seasonal in Seasonal(4, 0), TrigSeasonal(4, 0):
        components = Level(0.3) + seasonal
        model = components.build(obs_var=1)
        parts.append(components.decompose(model, jaxssm.smooth(model, Y).mean)["seasonal"])
    assert_allclose(*parts, atol=1e-9)


def test_unshared_components_make_independent_series():
    ys, xs = np.column_stack([Y, Y[::-1]]), np.stack([X, X**2], axis=1)
    values = {"level_var": [0.3, 0.5], "arma_ar": [[0.2], [-0.6]], "arma_ma": [[0.1], [0.7]]}

    def model(x, params, noise, **options):
        parts = [Level(**options), ARMA(var=0.4, order=(1, 1), **options), Regression(x, **options)]
        return sum(parts).build(params, obs_var=noise)

    together = model(xs, values, [1.0, 2.0], shared=False)
    apart = [model(xs[:, i], {k: v[i] for k, v in values.items()}, 1.0 + i) for i in range(2)]
    assert together.state_names[:3] == ("level[0]", "level[1]", "arma[0]")
    assert_allclose(
        jaxssm.log_likelihood(together, ys), sum(map(jaxssm.log_likelihood, apart, ys.T))
    )


def test_a_shared_component_keeps_its_loadings_and_its_known_start():
    components = Level(0.3, loadings=[1, 2], initial=(5, 9)) + Cycle(8, 0.5, 0.1)
    model = components.build(obs_cov=[[1, 0.5], [0.5, 1]])
    assert_allclose(model.design, [[1, 1, 0], [2, 1, 0]])
    first = jaxssm.kalman_filter(model, np.zeros((1, 2)))
    assert_allclose(first.predicted_mean[0], [5, 0, 0])
    assert_allclose(first.predicted_cov[0], np.diag([9, 0.1 / 0.75, 0.1 / 0.75]), atol=1e-12)


def test_the_gradient_in_traced_parameters_equals_finite_differences():
    @jax.jit
    def function(x):
        components = Trend(x, x**2) + Cycle(9 * x, 0.5 * x, x) + ARMA([0.3 * x], [x / 2], 1.0)
        return jaxssm.log_likelihood(components.build(obs_var=x), Y)

    assert_allclose(jax.jit(jax.grad(function))(1.0), derivative(lambda h: function(1 + h)), 1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Level(1) + Level(1), "Two components are named 'level'"),
        (lambda: Level(), "level_var has no value"),
        (lambda: Level(-1), "level_var is -1"),
        (lambda: Level([1, 2]).build(obs_var=[1, 1]), r"level_var has shape \(2,\).*shared=False"),
        (lambda: Seasonal(4.5, 1), "whole number"),
        (lambda: Seasonal(np.inf, 1), "whole number.*not inf"),
        (lambda: Seasonal(np.nan, 1), "whole number.*not nan"),
        (lambda: TrigSeasonal(4, 1, harmonics=3), "at most 2 harmonics"),
        (lambda: ARMA([1.0], var=1), "unit root"),
        (lambda: Regression(X) + Regression(X[1:], name="other"), "same number of rows"),
        (lambda: Regression(pd.DataFrame({"price": [1, None]}, ["a", "b"])), "'price'.* at b"),
    ],
)
def test_a_bad_setting_of_a_component_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make().build(obs_var=1.0)


@pytest.mark.parametrize(
    ("order", "seasonal"), [((2, 1, 1), (1, 1, 2, 4)), ((0, 2, 0), None), ((1, 0, 2), (2, 0, 0, 3))]
)
def test_arima_is_an_arma_of_the_differences(order, seasonal, native):
    rng, both = np.random.default_rng(0), (*order, *(seasonal or (0, 0, 0, 0)))
    sizes = {"ar": both[0], "ma": both[2], "seasonal_ar": both[3], "seasonal_ma": both[5]}
    values = {key: rng.uniform(-0.45, 0.45, size) for key, size in sizes.items() if size}
    y = rng.normal(size=40).cumsum()
    theirs = sm.tsa.SARIMAX(y, order=order, seasonal_order=both[3:], simple_differencing=True)
    expected = theirs.loglike(np.hstack([*values.values(), 0.7]))
    model = ARIMA(order, seasonal, var=0.7, **values).build(obs_var=0.0)
    lost = len(y) - theirs.nobs
    assert_allclose(jaxssm.log_likelihood(model, y) + lost * np.log(2 * np.pi) / 2, expected)


def test_variances_over_time_and_across_series_equal_the_oracle(native):
    rng = np.random.default_rng(0)
    y, scale, cov = rng.normal(size=(9, 2)), rng.uniform(1, 2, 9), np.array([[1, 0.6], [0.6, 2]])
    trend = Trend(scale[:, None, None] * cov, [0.1, 0.2], damping=0.8, correlated=True)
    model = (trend + ARMA(0.5, var=scale)).build(obs_var=[0.3, 0.4])
    noise = np.zeros((9, 5, 5))
    noise[:, :4:2, :4:2], noise[:, 4, 4] = scale[:, None, None] * cov, scale
    noise[:, 1, 1], noise[:, 3, 3] = 0.1, 0.2
    spec = {
        "design": np.array([[1.0, 0, 0, 0, 1], [0, 0, 1, 0, 1]]),
        "transition": np.diag([1, 0.8, 1, 0.8, 0.5]) + np.diag([1, 0, 1, 0], 1),
        "obs_var": np.array([0.3, 0.4]),
        "state_cov": noise,
        "initial": {
            "diffuse": np.isin(range(5), [0, 2]),
            "stationary": np.isin(range(5), [1, 3, 4]),
        },
    }
    assert_allclose(jaxssm.log_likelihood(model, y), oracle.log_likelihood(spec, y))
    unshared = Level(scale, shared=False).build(obs_var=[1.0, 1.0])
    assert_allclose(unshared.state_var, np.column_stack([scale, scale]))
    assert Level(scale).build(obs_var=scale, num_series=1).obs_var.shape == (9, 1)
    with pytest.raises(ValueError, match="same number of rows"):
        (Level(scale) + Regression(y[:5])).build(obs_var=1.0)
