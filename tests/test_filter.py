"""`kalman_filter`, `simulate` and the Lyapunov solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxssm
import oracle
from cases import CASES, covariance, make_case, to_model, to_statsmodels
from counting import compiles
from jaxssm.kalman.moments import likelihood_terms
from jaxssm.linalg.lyapunov import solve_lyapunov
from jaxssm.spec.system import assemble


@pytest.mark.parametrize("name", CASES)
def test_moments_equal_the_oracle(name, backend):
    spec, y = CASES[name]
    result = jaxssm.kalman_filter(to_model(spec), y)
    assert_allclose(result.log_likelihood_terms.sum(), oracle.log_likelihood(spec, y), rtol=1e-9)
    checked = 0
    for t in range(len(y)):
        for last, means, covs in (t, *result[:2]), (t + 1, *result[2:4]):
            if np.isfinite(covs[t]).all():
                past = np.where(np.arange(len(y))[:, None] < last, y, np.nan)
                mean, cov = oracle.posterior(spec, past)
                assert_allclose(means[t], mean[t], rtol=1e-7, atol=1e-8)
                assert_allclose(covs[t], cov[t, :, t], rtol=1e-7, atol=1e-8)
                checked += 1
    assert checked >= len(y)


@pytest.mark.parametrize("name", CASES)
def test_the_filter_equals_statsmodels_in_the_diffuse_periods_too(name, backend):
    spec, y = CASES[name]
    if "diffuse" in spec["initial"] and "mean" in spec["initial"]:
        # statsmodels has no mean for a diffuse state, and reports zero until it is determined.
        initial = spec["initial"]
        spec = spec | {"initial": initial | {"mean": initial["mean"] * ~initial["diffuse"]}}
    result = jaxssm.kalman_filter(to_model(spec), y)
    peer = to_statsmodels(spec, y).filter()
    assert_allclose(result.log_likelihood_terms, peer.llf_obs, rtol=1e-7, atol=1e-10)
    assert_allclose(result.filtered_mean, peer.filtered_state.T, rtol=1e-7, atol=1e-9)
    assert_allclose(result.predicted_mean, peer.predicted_state.T[:-1], rtol=1e-7, atol=1e-9)
    cov = peer.predicted_state_cov.T[:-1]
    if peer.nobs_diffuse:
        diffuse = peer.predicted_diffuse_state_cov.T[:-1]
        cov = np.where(np.abs(diffuse) > 1e-10, np.copysign(np.inf, diffuse), cov)
    assert_allclose(result.predicted_cov, cov, rtol=1e-7, atol=1e-9)


def test_standardized_residuals_are_the_whitened_data(backend):
    spec, y = make_case(0, full_obs=True, gaps="cells")
    joint, seen = oracle.joint(spec, len(y)), ~np.isnan(y.ravel())
    lower = np.linalg.cholesky(joint.y_cov[np.ix_(seen, seen)])
    expected = y.ravel().copy()
    expected[seen] = np.linalg.solve(lower, (expected - joint.y_mean)[seen])
    residuals = jaxssm.kalman_filter(to_model(spec), y).standardized_residuals
    assert_allclose(residuals.ravel(), expected, atol=1e-10)


@pytest.mark.parametrize("start", ["diffuse", jaxssm.Initial(cov=1e18)])
def test_a_local_level_equals_its_closed_form(start, backend):
    model = jaxssm.LinearGaussian(design=1, transition=1, obs_var=2, state_var=1, initial=start)
    result = jaxssm.kalman_filter(model, [np.nan, 3, 8])
    first = np.inf if isinstance(start, str) else 1e18
    assert_allclose(result.predicted_cov.ravel(), [first, first, 3])
    assert_allclose(result.filtered_cov.ravel(), [first, 2, 1.2])
    assert_allclose(result.filtered_mean.ravel(), [0, 3, 6])
    used = np.nan if isinstance(start, str) else 3e-9
    assert_allclose(result.standardized_residuals.ravel(), [np.nan, used, 5**0.5])


@pytest.mark.parametrize("name", CASES)
def test_the_terms_alone_equal_those_of_the_filter(name, backend):
    spec, y = CASES[name]
    model = to_model(spec)
    terms = jax.jit(lambda model, y: likelihood_terms(assemble(model, y)))(model, y)
    assert_allclose(terms, jaxssm.kalman_filter(model, y).log_likelihood_terms, 1e-9, 1e-11)


def test_neighbouring_lengths_share_a_program():
    spec, y = make_case(0, 40, start="diffuse")
    model = to_model(spec)
    whole = jaxssm.kalman_filter(model, y)
    with compiles(0):
        shorter = jaxssm.kalman_filter(model, y[:37])
    for part, field in zip(shorter, whole, strict=True):
        assert_allclose(part, np.asarray(field)[:37])


@pytest.mark.slow
def test_the_gradient_of_the_filters_terms_is_that_of_the_likelihood_under_vmap():
    spec, y = CASES["correlated"]
    model, ys = to_model(spec), np.stack([y, y[::-1]])

    def total(y):
        return jaxssm.kalman_filter(model, y).log_likelihood_terms.sum()

    expected = jax.vmap(jax.grad(jaxssm.log_likelihood, 1), (None, 0))(model, ys)
    assert_allclose(jax.jit(jax.vmap(jax.grad(total)))(ys), expected, rtol=1e-8, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["correlated", "panel", "varying full"])
def test_simulated_data_have_the_joint_moments_of_the_model(name):
    spec, y = CASES[name]
    model, count = to_model(spec), 40_000
    keys = jax.random.split(jax.random.key(0), count)
    draws = jax.vmap(lambda key: jaxssm.simulate(key, model, len(y)))(keys).reshape(count, -1)
    joint = oracle.joint(spec, len(y))
    white = np.linalg.solve(np.linalg.cholesky(joint.y_cov), (draws - joint.y_mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / count**0.5
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 6 / count**0.5


@pytest.mark.parametrize(("size", "radius"), [(1, 0.9), (4, 0.999999), (60, 0.98)])
def test_lyapunov_equals_scipy(size, radius):
    rng = np.random.default_rng(size)
    a = rng.normal(size=(size, size))
    a *= radius / np.abs(np.linalg.eigvals(a)).max()
    q = covariance(rng, size, rank=1)
    expected = scipy.linalg.solve_discrete_lyapunov(a, q)
    assert_allclose(solve_lyapunov(a, q), expected, atol=1e-8 * np.abs(expected).max())


def test_lyapunov_has_its_derivatives_and_gives_nan_at_a_unit_root():
    rng = np.random.default_rng(0)
    arguments = 0.3 * rng.normal(size=(3, 3)), covariance(rng, 3)
    check_grads(jax.jit(solve_lyapunov), arguments, order=2, eps=1e-5)
    turn = np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]])
    for a in (np.eye(1), -np.eye(1), turn, 1.2 * turn, np.array([[2.0, -1], [1, 0]])):
        assert jnp.isnan(solve_lyapunov(a, np.eye(len(a)))).all()
