"""Forecasts."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxssm
import oracle
from cases import CASES, make_case, to_model


def exact(spec, y, steps):
    """The mean and joint covariance of the last observations, given those before."""
    past = np.where(np.arange(len(y))[:, None] < len(y) - steps, y, np.nan)
    mean, cov = oracle.posterior(spec, past)
    s = oracle.expand(spec, len(y))
    joint = np.einsum("sia,satb,tjb->sitj", s.Z, cov, s.Z)
    joint += np.einsum("st,sij->sitj", np.eye(len(y)), s.H)
    return (s.d + np.einsum("tia,ta->ti", s.Z, mean))[-steps:], joint[-steps:, :, -steps:]


@pytest.mark.parametrize("name", ["scalar", "correlated", "varying"])
def test_moments_and_paths_equal_the_oracle(name, native):
    spec, y = CASES[name]
    mean, joint = exact(spec, y, 3)
    ahead = jaxssm.forecast(to_model(spec), y[:-3], 3)
    assert_allclose(ahead.mean, mean, rtol=1e-8)
    assert_allclose(ahead.cov, joint[range(3), :, range(3)], rtol=1e-8)
    assert_allclose(ahead.var, np.einsum("sisi->si", joint), rtol=1e-8)
    paths = jaxssm.sample_forecast(jax.random.key(0), to_model(spec), y[:-3], 3, 40000)
    lower = np.linalg.cholesky(joint.reshape(mean.size, -1))
    white = np.linalg.solve(lower, np.reshape(paths - mean, (40000, -1)).T)
    assert_allclose(white @ white.T / 40000, np.eye(mean.size), atol=0.03)


def test_future_regressors_do_not_overwrite_the_past(backend):
    spec, y = make_case(0, 12, 1, 2, varying=["design"], start="diffuse")
    past = to_model(spec | {"design": spec["design"][:9]})
    one = jaxssm.forecast(past, y[:9], 3, future={"design": spec["design"][9:]})
    other = jaxssm.forecast(past, y[:9], 3, future={"design": [[5.0, 0.0]], "obs_var": [9.0]})
    assert_allclose(one.mean, exact(spec, y, 3)[0])
    assert_allclose(one.state_mean, other.state_mean)
    assert_allclose(other.var[:, 0], 25 * one.state_cov[:, 0, 0] + 9)


def test_paths_have_the_right_covariance_when_the_data_fix_a_state():
    model = jaxssm.components.ARMA([0.5, 0.3, -0.2], var=1.0).build(obs_var=0.0)
    paths = jaxssm.sample_forecast(jax.random.key(0), model, np.sin(np.arange(9.0)), 2, 20000)
    assert_allclose(np.cov(paths[..., 0].T), [[1, 0.5], [0.5, 1.25]], atol=0.04)


@pytest.mark.parametrize(
    ("steps", "future", "message"),
    [
        (3, None, r"design has shape \(12, 1, 2\).*need \(15, 1, 2\).*future="),
        (3, {"design": np.ones((2, 1, 2))}, r"expected \(3, 1, 2\)"),
        (3, {"desing": 1}, r"future names \['desing'\]"),
        (0, None, "steps must be at least 1"),
    ],
)
def test_bad_steps_and_future_values_are_named(steps, future, message):
    spec, y = make_case(0, 12, 1, 2, varying=["design"])
    with pytest.raises(ValueError, match=message):
        jaxssm.forecast(to_model(spec), y, steps, future=future)
