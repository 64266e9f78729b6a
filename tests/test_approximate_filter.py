"""The one-pass filter of a `NonGaussian`."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxssm
from cases import CASES, to_model
from jaxssm.laplace.filter import filter_states
from jaxssm.programs.cache import run
from marks import slow_but

SEASON = 200 * np.exp(-0.5 * ((np.arange(120) % 52 - 26) / 3) ** 2)
COUNTS = np.random.default_rng(3).poisson(SEASON).astype(float)


def poisson(signal, t):
    return dist.Poisson(jnp.exp(signal[0]))


def volatility(signal, t):
    return dist.Normal(0.0, jnp.exp(signal[0] / 2))


def filtered(observation, y, state_var=1.0, initial="diffuse", transition=1.0, **arrays):
    model = jaxssm.NonGaussian(
        observation=observation,
        transition=transition,
        state_var=state_var,
        initial=initial,
        **arrays,
    )
    return jax.tree.map(np.asarray, run(filter_states, model, np.reshape(y, (len(y), -1))))


def assert_same_moments(result, expected, tolerance=1e-7):
    for ours, theirs in zip(result[:4], expected[:4], strict=True):
        assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance * 0.1, equal_nan=False)


@pytest.mark.parametrize("name", slow_but(list(CASES), "scalar", "varying", "deficient"))
def test_normal_observations_give_the_kalman_filter(name):
    spec, y = CASES[name]
    if "obs_cov" in spec:  # A joint density takes no partial rows.
        y = np.where(np.isnan(y).any(axis=1, keepdims=True), np.nan, y)
    noise = jnp.asarray(spec.get("obs_cov", spec.get("obs_var")))

    def observation(signal, t):
        if "obs_cov" in spec:
            return dist.MultivariateNormal(signal, noise[t] if noise.ndim == 3 else noise)
        return dist.Normal(signal, (noise[t] if noise.ndim == 2 else noise) ** 0.5)

    linear = to_model(spec)
    arrays = {k: v for k, v in spec.items() if k not in ("obs_var", "obs_cov", "initial")}
    model = jaxssm.NonGaussian(observation=observation, initial=linear.initial, **arrays)
    assert_same_moments(run(filter_states, model, y), jaxssm.kalman_filter(linear, y))


def test_diffuse_regressors_of_any_size_give_the_kalman_filter():
    rng = np.random.default_rng(0)
    design = np.stack([np.ones(30), 1e6 * rng.normal(size=30), np.arange(30) >= 20], axis=1)
    arrays = {"design": design[:, None], "transition": np.eye(3), "state_var": [0.1, 0, 0]}
    y = rng.normal(size=30)
    result = filtered(lambda signal, t: dist.Normal(signal[0], 1.0), y, **arrays)
    linear = jaxssm.LinearGaussian(obs_var=[1.0], initial="diffuse", **arrays)
    expected = jaxssm.kalman_filter(linear, y)
    assert_allclose(result.filtered_mean[1:], expected.filtered_mean[1:], rtol=1e-6)
    assert_allclose(result.filtered_cov[1:], expected.filtered_cov[1:], rtol=1e-6, atol=1e-20)
    assert np.isinf(result.filtered_cov[:, 2, 2]).sum() == 20


@pytest.mark.parametrize("family", ["poisson", "volatility"])
def test_the_filter_is_close_to_one_on_a_grid(family):
    rng, states = np.random.default_rng(1), np.zeros(120)
    for t in range(1, 120):
        states[t] = 0.9 * states[t - 1] + 0.3 * rng.normal()
    grid = np.linspace(-6, 6, 601)
    if family == "poisson":
        y = rng.poisson(np.exp(states)).astype(float)
        likelihoods = stats.poisson.pmf(y[:, None], np.exp(grid))
    else:
        y = rng.normal(0, np.exp(states / 2)) * (np.arange(120) % 10 > 0)
        likelihoods = stats.norm.pdf(y[:, None], 0, np.exp(grid / 2))
    y[40:44], likelihoods[40:44] = np.nan, 1
    result = filtered(globals()[family], y, 0.09, "stationary", 0.9)
    mass = stats.norm.pdf(grid, 0, 0.3 / 0.19**0.5)
    transition = stats.norm.pdf(grid, 0.9 * grid[:, None], 0.3)
    for t, likelihood in enumerate(likelihoods):
        mass = mass * likelihood / (mass @ likelihood)
        mean = mass @ grid
        sd = (mass @ (grid - mean) ** 2) ** 0.5
        assert abs(result.filtered_mean[t, 0] - mean) < 0.1 * sd
        assert_allclose(result.filtered_cov[t, 0, 0] ** 0.5, sd, rtol=0.1)
        mass = mass @ transition


def test_no_moment_moves_with_later_data():
    whole = filtered(poisson, COUNTS)
    for later in np.nan, 60.0:
        changed = filtered(poisson, np.where(np.arange(120) < 100, COUNTS, later))
        assert_same_moments([x[:100] for x in changed], [x[:100] for x in whole], 1e-12)
        assert changed.predicted_mean[100] == whole.predicted_mean[100]
    assert_same_moments(filtered(poisson, COUNTS[:9]), [x[:9] for x in whole], 1e-10)


@pytest.mark.parametrize("start", ["diffuse", jaxssm.Initial(cov=1e7)])
@pytest.mark.parametrize("variance", [1e-4, 0.3, 1.0])
def test_expected_counts_stay_sane_over_zeros_and_jumps(start, variance):
    y = np.where(np.arange(120) == 110, 1e5, COUNTS)
    result = filtered(poisson, y, variance, start)
    expected = np.exp(result.predicted_mean[1:, 0] + result.predicted_cov[1:, 0, 0] / 2)
    assert (expected < 2 * np.maximum.accumulate(y)[:-1] + 3).all()
    assert (expected[5:12] < 0.5).all()
    assert_allclose(result.filtered_mean[0], np.log(0.5), rtol=1e-5)


def test_student_errors_ignore_an_outlier_in_any_units():
    rng = np.random.default_rng(2)
    y = 50 + rng.normal(size=120).cumsum() + rng.standard_t(3, size=120)
    y[60] += 1000

    def means(unit):
        result = filtered(lambda s, t: dist.StudentT(3.0, s[0], unit), unit * y, unit**2)
        return result.filtered_mean[:, 0] / unit

    usual = means(1.5)
    assert abs(usual[60] - usual[59]) < 0.1
    assert np.median(np.abs(usual - y)) < 1
    for unit in 1e-9, 1e9:
        assert_allclose(means(unit), usual, rtol=1e-6)


def test_a_zero_return_leaves_a_diffuse_volatility_unknown():
    result = filtered(volatility, np.r_[0.0, 0.01, np.zeros(118)], 0.1)
    assert np.isinf(result.filtered_cov[0]) and np.isfinite(result.filtered_cov[1:]).all()
    assert abs(result.filtered_mean[1, 0] - np.log(1e-4)) < 1
    # The log-density of a zero has no curvature, so each period adds the state's variance.
    assert_allclose(np.diff(result.filtered_cov[1:, 0, 0]), 0.1, rtol=1e-6)


@pytest.mark.parametrize(
    ("observation", "y"),
    [
        (lambda s, t: dist.BinomialLogits(s, 5), [[0, 5], [0, np.nan], [4, 5], [np.nan, 0]]),
        (lambda s, t: dist.Gamma(2.0, jnp.exp(-s)), [[1e-3, 1e17], [1e-2, 3e17], [1e-3, np.nan]]),
    ],
    ids=["binomial", "gamma"],
)
def test_independent_series_are_filtered_as_if_alone(observation, y):
    y = np.array(y)
    together = filtered(observation, y, np.ones(2), transition=np.eye(2))
    for j in range(2):
        alone = filtered(observation, y[:, j])
        assert np.isfinite(alone.filtered_cov).all()
        assert_allclose(together.filtered_mean[:, j], alone.filtered_mean[:, 0], rtol=1e-6)
        assert_allclose(together.filtered_cov[:, j, j], alone.filtered_cov[:, 0, 0], rtol=1e-6)


def test_a_row_without_a_density_gives_nan_from_there_on():
    result = filtered(poisson, np.where(np.arange(120) == 50, 2.5, COUNTS))
    assert np.isnan(result.filtered_mean[:, 0]).tolist() == [False] * 50 + [True] * 70
    assert np.isfinite(result.predicted_cov[50])
    assert_allclose(result.predicted_cov[:51], filtered(poisson, COUNTS).predicted_cov[:51])
