"""`Structural`."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from numpyro.infer import init_to_value

import jaxssm
from jaxssm.components import ARMA, Cycle, Level, Regression
from jaxssm.models import ConvergenceWarning, Structural
from jaxssm.spec.stationarity import Stationary, StationaryTransform
from joint import LIMIT, sweep_z
from results import QUICK, as_numpyro, check_agreement, check_result, macro, plain_nuts, summary_of

pytestmark = pytest.mark.usefixtures("native")
NILE = jaxssm.datasets.nile()


def test_the_nile_equals_statsmodels_in_float64_whatever_the_setting(tmp_path):
    with jax.enable_x64(False):
        result = Structural(Level()).fit_mle(NILE)
        check_result(result, tmp_path)
    assert result.converged
    assert_allclose(result.summary()["estimate"], [1469.18, 15098.5], rtol=1e-5)
    assert_allclose([result.log_likelihood, result.aic], [-633.4646, 1270.929], atol=1e-3)
    peer = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True)
    peer = peer.smooth([15098.5, 1469.18])
    table = result.forecast(2, prob=0.8)
    assert list(table.index.astype(str)) == ["1971", "1972"]
    assert_allclose(
        table["upper"]["volume"], peer.get_forecast(2).conf_int(alpha=0.2).iloc[:, 1], 1e-5
    )
    assert_allclose(result.paths()["sd"]["level"], peer.smoothed_state_cov[0, 0] ** 0.5, 1e-5)
    assert_allclose(result.sample_forecast(2, num_samples=9000).std("draw")[0], table["sd"], 0.03)


@pytest.mark.filterwarnings("ignore::UserWarning:statsmodels")
def test_a_regression_with_arma_errors_equals_statsmodels(tmp_path):
    data = macro()
    x = data[["unemp", "tbilrate"]].assign(one=1)
    model = Structural(Regression(x[:-3]) + ARMA(order=(2, 1)), noise=None)
    result = model.fit_mle(data["infl"][:-3])
    peer = sm.tsa.SARIMAX(
        data["infl"][:-3], x[:-3], (2, 0, 1), mle_regression=False, use_exact_diffuse=True
    )
    params = result.summary()["estimate"].to_numpy()[3:]  # after the coefficients
    assert_allclose(result.log_likelihood, peer.loglikeobs(params).sum(), rtol=1e-7)
    assert result.converged
    future = x[-3:].iloc[:, ::-1]
    check_result(result, tmp_path, regressors=future)
    expected = peer.smooth(params).forecast(3, exog=x[-3:])
    assert_allclose(result.forecast(3, regressors=future)["mean"]["infl"], expected, rtol=1e-6)
    with pytest.raises(ValueError, match="needs regressors= with 3 future rows"):
        result.forecast(3)


@pytest.mark.filterwarnings("ignore::jaxssm.models.ConvergenceWarning")
def test_mcmc_recovers_a_shared_cycle_beside_separate_levels_and_gaps(tmp_path):
    rng = np.random.default_rng(0)
    wave = 2 * np.sin(np.arange(80) * 2 * np.pi / 9)
    data = pd.DataFrame(wave[:, None] + rng.normal(size=(80, 2)) + [5, -5], columns=["a", "b"])
    data = data.mask(rng.random(data.shape) < 0.1)
    components = Level(shared=False) + Cycle(period=dist.Uniform(5, 20), damping=0.98)
    result = Structural(components).fit(data, **QUICK)
    assert_allclose(result.summary().loc["cycle_period", "mean"], 9, atol=0.3)
    assert np.std(result.paths()["mean"]["cycle"] - wave) < 0.35
    assert result.idata.posterior["level_var"].dims == ("chain", "draw", "series")
    loaded = check_result(result, tmp_path)
    with pytest.raises(ValueError, match=r"without its priors for \['cycle_period'\]"):
        loaded.model.fit(data)
    with pytest.raises(TypeError, match="not a VAR"):
        result.impulse_responses()


def test_a_short_run_warns_and_a_seed_repeats():
    model, draws = Structural(Level(), scheme="conditional"), []
    for thin, count in (1, 30), (3, 10):
        with pytest.warns(ConvergenceWarning, match="effective sample size"):
            result = model.fit(NILE, num_samples=count, num_warmup=5, thin=thin, progress_bar=False)
        draws.append(result.idata.posterior["level_var"].values)
    assert_allclose(draws[0][:, 2::3], draws[1])


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["conditional", "integrated"])
def test_the_schemes_keep_the_joint_distribution(scheme):
    components = Level(initial=(5, 9)) + Cycle(frequency=dist.Uniform(0.3, 1.5))
    model = Structural(components, noise="full", scheme=scheme)
    parameters = model.parameters(pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2))))
    gaps, blocks = np.zeros((8, 2)), model.gibbs_blocks(parameters)
    gaps[2, 1] = np.nan
    assert sweep_z(as_numpyro(model, parameters), blocks, gaps, False) < LIMIT


@pytest.mark.parametrize("sign", [1, -1])
def test_the_stationarity_transform_is_stable_and_has_its_inverse_and_jacobian(sign):
    transform, x = StationaryTransform(sign), np.random.default_rng(0).normal(size=4)
    y = transform(x)
    assert np.abs(np.roots([1, *(-sign * y)])).max() < 1
    assert Stationary(sign)(y)
    assert not Stationary(sign)(sign * np.array([0.6, 0.6]))
    assert_allclose(transform.inv(y), x)
    jacobian = np.linalg.slogdet(jax.jit(jax.jacfwd(transform))(x))[1]
    assert_allclose(transform.log_abs_det_jacobian(x, y), jacobian)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxssm.models.ConvergenceWarning")
def test_the_schemes_agree_with_plain_nuts_on_modis(data_folder):
    data = pd.read_csv(data_folder / "modis_ndvi.csv", index_col="date").iloc[:171, ::8] / 1000
    parts = Level(initial=(5, 9)) + Cycle(frequency=dist.Uniform(np.pi / 18, np.pi / 6))
    results = [
        Structural(parts, noise="full", scheme=scheme).fit(data, thin=thin, progress_bar=False)
        for scheme, thin in (("collapsed", 1), ("conditional", 15), ("integrated", 10))
    ]
    model, frame = results[0].model, results[0].data
    start = init_to_value(
        values={name: parameter.start for name, parameter in model.parameters(frame).items()}
    )
    program = as_numpyro(model, model.parameters(frame))
    plain = plain_nuts(program, frame.to_numpy(), init_strategy=start)
    check_agreement(summary_of(plain, results[0]), *(result.summary() for result in results))
