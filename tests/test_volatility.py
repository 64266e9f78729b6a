"""`StochasticVolatility`."""

import json
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from counting import compiles
from jaxssm.models import StochasticVolatility
from joint import LIMIT, chain_z
from results import QUICK, as_numpyro, check_result

pytestmark = pytest.mark.usefixtures("native")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_the_posterior_is_that_of_stochvol(seed, data_folder):
    theirs = json.loads((data_folder / "reference" / "stochvol.json").read_text())
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        fit = StochasticVolatility().fit(
            pd.read_csv(data_folder / "reference" / "sp500.csv"), seed=seed, progress_bar=False
        )
    table = fit.summary().loc[theirs["names"]]
    errors = np.sqrt(table["sd"] ** 2 / table["ess"] + np.square(theirs["mcse"]))
    assert np.abs((table["mean"] - theirs["mean"]) / errors).max() < 4
    assert_allclose(table["sd"], theirs["sd"], rtol=0.12)  # Quadrature puts theirs 3–5 % off.
    path = fit.paths("log_volatility").iloc[theirs["rows"]]
    assert_allclose(path["mean"].iloc[:, 0], theirs["h_mean"], atol=0.05)
    assert_allclose(path["sd"].iloc[:, 0], theirs["h_sd"], rtol=0.1)


def returns(periods=600):
    rng, h = np.random.default_rng(0), np.zeros(periods)
    for t in range(1, periods):
        h[t] = 0.95 * h[t - 1] + 0.3 * rng.normal()
    index = pd.bdate_range("2020-01-01", periods=periods)
    x = pd.Series(rng.normal(size=periods), index, name="market")
    return 0.01 * (0.5 + 2 * x + np.exp(h / 2) * rng.standard_t(5, periods) * 0.6**0.5), x, h


@pytest.mark.slow
def test_a_mean_and_a_regressor_are_recovered_under_heavy_tails(tmp_path):
    y, x, h = returns()
    y.iloc[7] = np.nan
    model = StochasticVolatility("student_t", constant=True, regressors=x)
    fit = model.fit(y, progress_bar=False)
    table = fit.summary()
    truth = {"coefficients[constant]": 0.005, "coefficients[market]": 0.02, "persistence": 0.95}
    for name, value in truth.items():
        assert abs(table["mean"][name] - value) < 4 * table["sd"][name]
    assert np.corrcoef(fit.paths("log_volatility")["mean"].iloc[:, 0], h)[0, 1] > 0.75
    check_result(fit, tmp_path, regressors=[0, 1, 2])
    levels = fit.quantiles(2, [0.05, 0.5], regressors=[0, 1])
    paths = fit.sample_forecast(2, regressors=[0, 1]).values
    assert_allclose(np.mean(paths < levels.to_numpy(), axis=(0, 1)), [[0.05, 0.5]] * 2, atol=0.025)


def test_forecasts_agree_with_each_other_and_other_units_compile_nothing(tmp_path):
    y, model = returns()[0], StochasticVolatility()
    fit = model.fit(y, **QUICK)
    check_result(fit, tmp_path)
    with compiles(0):
        other = model.fit(100 * y, **QUICK)
    assert_allclose(other.paths()["mean"], 100 * fit.paths()["mean"], rtol=0.1)
    volatility, ahead = fit.forecast_volatility(3), fit.forecast(3)
    assert_allclose(ahead["sd"], np.hypot(volatility["mean"], volatility["sd"]), rtol=0.1)
    assert_allclose(fit.quantiles(3, 0.05), ahead["lower"], rtol=0.15)
    assert ahead.index[0] == y.index[-1] + pd.offsets.BDay()


@pytest.mark.slow
def test_the_blocks_keep_the_joint_distribution():
    priors = {
        "mean": dist.Normal(0.0, 1.0),
        "persistence": dist.Beta(5.0, 3.0),
        "spread": dist.Gamma(6.0, 10.0),
        "df": dist.Uniform(4.0, 12.0),
        "coefficients": dist.Normal(0.0, 1.0).expand([1]),
    }
    volatility = StochasticVolatility("student_t", constant=True)
    model, steps = as_numpyro(volatility, priors), volatility.gibbs_blocks(priors)
    assert chain_z(model, steps, np.zeros((6, 1)), steps=8) < LIMIT


def test_several_series_unknown_errors_and_zero_returns_are_named():
    y = returns()[0]
    with pytest.raises(ValueError, match="takes one series"):
        StochasticVolatility().fit(pd.DataFrame({"a": y, "b": -y}))
    with pytest.raises(ValueError, match="errors must be one of"):
        StochasticVolatility("t")
    with pytest.warns(UserWarning, match="exactly zero"):
        StochasticVolatility()._read_inputs("fit", y.mask(y.index.month == 3, 0), {})
