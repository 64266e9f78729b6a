"""Faults met in other state space libraries, each on a small input that shows it."""

import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxssm
import oracle
from cases import METHODS, make_case, to_model
from differences import check_gradient

pytestmark = [
    pytest.mark.usefixtures("backend"),
    pytest.mark.parametrize("method", [*METHODS, "precision"]),
]

LEVEL = {
    "design": [[1.0]],
    "transition": [[1.0]],
    "obs_var": [1.0],
    "state_var": [0.5],
    "initial": "diffuse",
}


def check_value(spec, y, method):
    value = jaxssm.log_likelihood(to_model(spec), y, method=method)
    assert_allclose(value, oracle.log_likelihood(spec, y), rtol=1e-10)


def regression(regressor, method):
    """With a fixed coefficient, which only the precision method cannot have."""
    return LEVEL | {
        "design": np.column_stack([np.ones_like(regressor), regressor])[:, None],
        "transition": np.eye(2),
        "state_var": [0.5, 0.25 if method == "precision" else 0.0],
    }


def test_the_gradient_across_a_gap_equals_the_oracle(method):
    gradient = check_gradient(LEVEL, [1, np.nan, 2], method)
    assert all(np.isfinite(part).all() for part in gradient.values())


def test_a_partly_missing_row_has_the_density_of_what_is_seen(method):
    model = jaxssm.LinearGaussian(
        design=np.eye(2),
        transition=np.eye(2),
        obs_cov=[[1.0, 0.8], [0.8, 2.0]],
        state_var=[1.0, 1.0],
        obs_intercept=[0.0, 5.0],
        initial=jaxssm.Initial(cov=3 * np.eye(2)),
    )
    value = jaxssm.log_likelihood(model, [[1, np.nan]], method=method)
    assert_allclose(value, scipy.stats.norm.logpdf(1, 0, 2))


def check_sample(spec, y, method):
    draws = jaxssm.sample_states(jax.random.key(0), to_model(spec), y, 20000, method=method)[..., 0]
    mean, cov = oracle.posterior(spec, y)
    assert_allclose(draws.mean(axis=0), mean[:, 0], atol=0.025)
    assert_allclose(np.cov(draws.T), cov[:, 0, :, 0], atol=0.03)


def test_draws_across_a_gap_have_the_oracles_moments(method):
    check_sample(LEVEL, [0, np.nan, 0], method)


def test_intercepts_count_once_in_draws(method):
    spec = LEVEL | {"obs_intercept": [100.0], "initial": {"mean": [0.0], "cov": [[1.0]]}}
    check_sample(spec, [100, 100, 100], method)
    spec |= {"state_intercept": [7.0], "initial": {"mean": [5.0], "cov": [[1.0]]}}
    check_sample(spec, [100, 100, 100], method)


def test_the_constant_and_the_determinant_count_both_series(method):
    check_value(*make_case(0, 5, 2, 3, full_obs=True), method)


def test_initial_mean_is_kept(method):
    check_value(LEVEL | {"initial": {"mean": [100.0], "cov": [[1.0]]}}, [101.0, 99.0], method)


def test_a_varying_transition_acts_in_its_period(method):
    varying = {"transition": np.reshape([0.5, 2, -1], (3, 1, 1))}
    check_value(LEVEL | varying | {"initial": {"mean": [3.0], "cov": [[0.1]]}}, [1, 4, -2], method)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxssm is computing in float32")
@pytest.mark.parametrize("variance", [1e6, 1.234e6])
def test_a_float32_trend_with_a_vague_start_keeps_its_digits(method, variance):
    spec = {
        "design": [[1.0, 0.0]],
        "transition": [[1.0, 1.0], [0.0, 1.0]],
        "obs_var": [1e-4],
        "state_var": [1e-4, 1e-4],
        "initial": {"cov": variance * np.eye(2)},
    }
    start = to_model(spec | {"initial": {"mean": [0.0, 0.0]}})
    y = np.asarray(jaxssm.simulate(jax.random.key(0), start, 1000), np.float32)
    exact = jaxssm.log_likelihood(to_model(spec), y.astype(float), method=method)
    with jax.enable_x64(False):
        value = jaxssm.log_likelihood(to_model(spec), y, method=method)
        draws = jaxssm.sample_states(jax.random.key(0), to_model(spec), y, 3, method=method)
    assert value.dtype == draws.dtype == np.float32
    assert np.abs(draws[..., 0] - y[:, 0]).max() < 0.06
    assert_allclose(value, exact, rtol=1e-4)


def test_singular_state_noise_is_exact_or_refused(method):
    spec = {
        "design": [[1.0, 0.0]],
        "transition": [[0.5, 0.3], [1.0, 0.0]],
        "obs_var": [0.0],
        "state_cov": [[1.0, 0.0], [0.0, 0.0]],
        "initial": "stationary",
    }
    y = np.sin(np.arange(12.0))
    if method == "precision":
        with pytest.raises(ValueError, match=r"state noise is singular.*univariate"):
            check_value(spec, y, method)
        return
    check_gradient(spec, y, method, step=1e-5)
    draw = jaxssm.sample_states(jax.random.key(0), to_model(spec), y, method=method)
    assert_allclose(draw[1:], np.column_stack([y[1:], y[:-1]]), atol=1e-7)


def test_a_diffuse_start_with_correlated_noise_equals_the_oracle(method):
    spec = {
        "design": np.eye(2),
        "transition": np.eye(2),
        "obs_cov": [[1.0, 0.8], [0.8, 1.0]],
        "state_var": [0.3, 0.6],
        "initial": "diffuse",
    }
    check_value(spec, np.random.default_rng(0).normal(size=(10, 2)), method)


def test_a_diffuse_state_seen_late_is_exact_and_one_never_seen_is_named(method):
    y = np.random.default_rng(1).normal(size=60)
    check_value(regression(np.cos(np.arange(60)) * (np.arange(60) >= 40), method), y, method)
    never = to_model(regression(np.zeros(60), method))
    with pytest.raises(ValueError, match="never determine diffuse state 1,"):
        jaxssm.log_likelihood(never, y, method=method)
    assert np.isnan(jax.jit(lambda y: jaxssm.log_likelihood(never, y, method=method))(y))


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_the_likelihood_moves_with_units_by_their_jacobian_alone(method, factor):
    y, regressor = np.random.default_rng(2).normal(size=(2, 60))
    y[5] = np.nan
    base = jaxssm.log_likelihood(to_model(regression(regressor, method)), y, method=method)

    # Each observation brings a Jacobian, and each diffuse state that is rescaled takes one back.
    spec = regression(factor * regressor, method)
    spec["state_var"][1] /= factor**2
    value = jaxssm.log_likelihood(to_model(spec), y, method=method)
    assert_allclose(value + np.log(factor), base, rtol=1e-11)
    spec |= {"obs_var": [factor**2], "state_var": factor**2 * np.array(spec["state_var"])}
    value = jaxssm.log_likelihood(to_model(spec), factor * y, method=method)
    assert_allclose(value + (59 - 1) * np.log(factor), base, rtol=1e-11)


@pytest.mark.parametrize("full", [False, True])
def test_series_in_very_different_units_equal_the_oracle(method, full):
    spec, y = make_case(3, 12, 6, 2, full_obs=full, start="diffuse", gaps="cells")
    units = 10.0 ** np.array([-8, 8, 0, 4, -8, 1])
    scaled = spec | {"design": units[:, None] * spec["design"]}
    scaled["obs_intercept"] = units * spec["obs_intercept"]
    name = "obs_cov" if full else "obs_var"
    scaled[name] = spec[name] * (np.outer(units, units) if full else units**2)
    value = jaxssm.log_likelihood(to_model(scaled), units * y, method=method)
    jacobian = np.sum(~np.isnan(y) * np.log(units))
    assert_allclose(value + jacobian, oracle.log_likelihood(spec, y), rtol=1e-10)
