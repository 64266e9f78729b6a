"""Smoothers and draws by every method, against the dense oracle and statsmodels."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxssm
import oracle
from cases import CASES, METHODS, make_case, random_case, to_model, to_statsmodels
from differences import check_gradient, derivative
from jaxssm.kalman import kernels
from jaxssm.native import random
from marks import slow_but

VAGUE = make_case(7, 10, 3, 2, start="known", gaps="edges")
VAGUE[0]["initial"]["cov"] *= 1e4
EXACT = make_case(8, 10, 5, 2, start="diffuse", gaps="cells")
EXACT[0]["obs_var"][1] = 0
MORE_CASES = CASES | {"vague": VAGUE, "one series without noise": EXACT}
# The scans are slow to compile, so each case meets one of their methods, and all of the kernels'.
PAIRS = [
    (name, method, backend)
    for i, name in enumerate(MORE_CASES)
    for j, method in enumerate(METHODS)
    for backend in (["native", "scan"] if (i + j) % 3 == 2 else ["native"])
]


def check_moments(spec, y, method, tolerance=1e-8):
    mean, cov = oracle.posterior(spec, y)
    smoothed, t = jaxssm.smooth(to_model(spec), y, method=method), np.arange(len(y))
    assert_allclose(smoothed.mean, mean, rtol=tolerance, atol=tolerance)
    assert_allclose(smoothed.cov, cov[t, :, t], rtol=tolerance, atol=tolerance)
    assert_allclose(smoothed.lag_cov, cov[t[1:], :, t[:-1]], rtol=tolerance, atol=tolerance)


def check_draws(spec, y, method, monkeypatch, tolerance=1e-8):
    """A draw is linear in its normals. Feeding unit vectors gives its exact joint covariance."""
    mean, cov = oracle.posterior(spec, y)
    model, (periods, m) = to_model(spec), mean.shape
    count = (periods + 2) * (model.num_series + m) + 1

    def units(key, shape, dtype):
        basis = jnp.eye(count, np.prod(shape) // count, k=-1, dtype=dtype)
        return (basis.T if method == "precision" else basis).reshape(shape)

    with monkeypatch.context() as patch:
        patch.setattr(jax.random, "normal", units)
        patch.setattr(random, "normal", units)
        normals = np.eye(count, count - 1, k=-1)
        patch.setattr(kernels, "sample", functools.partial(kernels.sample, normals=normals))
        draws = jaxssm.sample_states(jax.random.key(0), model, y, count, method=method)
    errors = np.reshape(draws[1:] - draws[0], (count - 1, -1))
    assert_allclose(draws[0], mean, rtol=tolerance, atol=tolerance)
    assert_allclose(errors.T @ errors, cov.reshape(mean.size, -1), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(("name", "method", "backend"), PAIRS, indirect=["backend"])
def test_moments_and_joint_draws_equal_the_oracle(name, method, backend, monkeypatch):
    check_moments(*MORE_CASES[name], method)
    check_draws(*MORE_CASES[name], method, monkeypatch)


@pytest.mark.parametrize("seed", range(16))
def test_moments_and_draws_of_random_models_equal_the_oracle(seed, native, monkeypatch):
    check_moments(*random_case(seed), "auto")
    check_draws(*random_case(seed), "auto", monkeypatch)


@pytest.mark.parametrize("m", [6, 13, 18, 27])
def test_moments_and_draws_of_wide_states_equal_the_oracle(m, native, monkeypatch):
    spec, y = make_case(
        m, 6, m // 2, m, full_state=m % 2, sparse=m < 20, start="mixed", gaps="cells"
    )
    check_moments(spec, y, "auto")
    check_draws(spec, y, "auto", monkeypatch)


def test_steady_stretches_equal_the_oracle(native):
    spec, y = make_case(1, 260, 3, 2, full_state=True, start="mixed")
    y[100] = y[170:, 1] = np.nan
    check_moments(spec, y, "auto")


def companion_case(size, order, start):
    m = size * order
    spec, y = make_case(m, 9, 3, m, r=size, full_state=True, start=start, gaps="cells")
    spec["transition"] = np.vstack([spec["transition"][:size] / order, np.eye(m - size, m)])
    spec["selection"][size:] = spec["state_intercept"][size:] = 0
    return spec, y


BANDED = {name: MORE_CASES[name] for name in MORE_CASES if name not in ("panel", "varying full")}
del BANDED["one series without noise"]
BANDED |= {"AR(3)": companion_case(1, 3, "diffuse"), "VAR(2)": companion_case(2, 2, "stationary")}


@pytest.mark.parametrize(
    ("name", "backend"),
    slow_but(
        [(name, "native") for name in BANDED] + [("correlated", "scan"), ("VAR(2)", "scan")],
        ("correlated", "native"),
        ("deficient", "native"),
        ("VAR(2)", "scan"),
    ),
    indirect=["backend"],
)
def test_precision_method_equals_the_oracle(name, backend, monkeypatch):
    spec, y = BANDED[name]
    check_moments(spec, y, "precision")
    check_draws(spec, y, "precision", monkeypatch)
    check_gradient(spec, y, "precision", names=free_arrays(spec), step=1e-5)


def free_arrays(spec):
    """Those that can move without leaving companion form."""
    names = [name for name in spec if name != "initial"]
    if "selection" in spec and spec["selection"].shape[-1] < spec["selection"].shape[-2]:
        names = [name for name in names if name[:3] in ("obs", "des") or name == "state_cov"]
    return [*names, "y", *(k for k in ("mean", "cov") if isinstance(spec["initial"], dict))]


@pytest.mark.parametrize("name", ["correlated", "VAR(2)"])
def test_the_factored_posterior_has_the_oracles_density(name, native):
    spec, y = BANDED[name]
    posterior = jaxssm.state_posterior(to_model(spec), y)
    mean, cov = oracle.posterior(spec, y)
    draws = jax.jit(lambda p: p.sample(jax.random.key(0), (2, 3)))(posterior)
    distinct = np.ones(mean.shape, bool)
    distinct[1:, spec.get("selection", mean).shape[-1] :] = False
    density = scipy.stats.multivariate_normal(mean[distinct], cov[distinct][:, distinct])
    assert_allclose(posterior.log_prob(draws), density.logpdf(np.asarray(draws)[..., distinct]))


@pytest.mark.slow
def test_the_precision_methods_hessian_equals_finite_differences(native):
    spec, y = BANDED["VAR(2)"]

    def function(x, method):
        scaled = spec["transition"] * jnp.array([x[0], x[0], 1, 1])[:, None]
        model = to_model(spec | {"transition": scaled, "obs_var": x[1] * spec["obs_var"]})
        return jaxssm.log_likelihood(model, y, method=method)

    score = jax.jit(jax.grad(lambda x: function(x, "auto")))
    hessian = jax.jit(jax.hessian(lambda x: function(x, "precision")))(np.ones(2))
    assert_allclose(hessian, [derivative(lambda h, e=e: score(1 + h * e)) for e in np.eye(2)], 1e-7)


@pytest.mark.slow
def test_the_precision_method_is_exact_or_refuses_with_tiny_state_noise(backend):
    spec = {"design": [[1.0]], "transition": [[1.0]], "obs_var": [1.0], "initial": "diffuse"}
    y = 1000 + np.random.default_rng(0).normal(size=100)
    tiny = spec | {"state_var": [1e-10]}
    value = jaxssm.log_likelihood(to_model(tiny), y, method="precision")
    assert_allclose(value, oracle.log_likelihood(tiny, y), rtol=1e-8)
    mean = jaxssm.smooth(to_model(tiny), y, method="precision").mean
    assert_allclose(mean, oracle.posterior(tiny, y)[0], atol=1e-7, rtol=0)
    with pytest.raises(ValueError, match=r"lose most of its digits.*univariate"):
        jaxssm.log_likelihood(to_model(spec | {"state_var": [1e-15]}), y, method="precision")


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (CASES["panel"], "state noise is singular. Fewer disturbances"),
        (make_case(0, m=3, r=2), "3 states with 2 disturbances"),
        (EXACT, "observation noise is zero"),
        ((VAGUE[0] | {"state_var": [1.0, 0.0]}, VAGUE[1]), "no precision matrix"),
        ((VAGUE[0] | {"initial": {"mean": [1.0, 0.0]}}, VAGUE[1]), "first state is singular"),
    ],
)
def test_the_precision_method_says_why_it_refuses_a_model(case, message, native):
    with pytest.raises(ValueError, match=f'{message}.*"univariate"'):
        jaxssm.smooth(to_model(case[0]), case[1], method="precision")


@pytest.mark.parametrize("name", ["scalar", "correlated", "panel", "varying full"])
def test_disturbances_equal_the_oracle(name, backend):
    spec, y = CASES[name]
    smoothed = jaxssm.smooth_disturbances(to_model(spec), y)
    noise, shocks = oracle.disturbances(spec, y)
    assert_allclose(smoothed.obs_mean, noise[0], atol=1e-9)
    assert_allclose(smoothed.obs_var, np.diagonal(noise[1], axis1=1, axis2=2), atol=1e-9)
    assert_allclose(smoothed.state_mean, shocks[0], atol=1e-9)
    assert_allclose(smoothed.state_cov, shocks[1], atol=1e-9)


@pytest.mark.parametrize("name", ["scalar", "panel", "varying full"])
def test_smoother_equals_statsmodels(name, native):
    spec, y = CASES[name]
    smoothed, peer = jaxssm.smooth(to_model(spec), y), to_statsmodels(spec, y).smooth()
    assert_allclose(smoothed.mean, peer.smoothed_state.T, rtol=1e-8, atol=1e-10)
    assert_allclose(smoothed.cov, peer.smoothed_state_cov.T, rtol=1e-8, atol=1e-10)
    skip = peer.nobs_diffuse
    lag_cov = np.moveaxis(peer.smoothed_state_autocov, -1, 0)
    assert_allclose(smoothed.lag_cov[skip:], lag_cov[skip:-1], rtol=1e-8, atol=1e-10)


def test_the_smoother_has_its_gradient_and_a_bad_member_of_a_batch_gives_nan(native):
    spec, y = CASES["scalar"]

    def function(scale):
        model = to_model(spec | {"obs_var": scale * spec["obs_var"]})
        return jaxssm.smooth(model, y).cov.sum(), jaxssm.sample_states(jax.random.key(0), model, y)

    totals, draws = jax.vmap(function)(np.array([1.0, 2.0, -1.0]))
    assert_allclose(draws[1], function(2.0)[1])
    assert np.isnan(totals[2])
    assert np.isnan(draws[2]).all()
    slope = jax.jit(jax.grad(lambda scale: function(scale)[0]))(1.0)
    assert_allclose(slope, derivative(lambda h: function(1 + h)[0]), rtol=1e-7)


@pytest.mark.parametrize("method", ["auto", "precision"])
def test_draws_have_the_shape_asked_for_and_the_oracles_covariance(method, native):
    spec, y = CASES["scalar"]
    mean, cov = oracle.posterior(spec, y)

    def draw(shape):
        return jaxssm.sample_states(jax.random.PRNGKey(0), to_model(spec), y, shape, method=method)

    assert [draw(shape).shape for shape in ((), (0,))] == [(15, 1), (0, 15, 1)]
    errors = np.reshape(draw((100, 200)) - mean, (20000, 15))
    white = np.linalg.solve(np.linalg.cholesky(cov.reshape(15, 15)), errors.T)
    assert_allclose(white @ white.T / 20000, np.eye(15), atol=0.04)
    with pytest.raises(TypeError, match="key must be a JAX random key"):
        jaxssm.sample_states(0, to_model(spec), y)
