"""Concrete bad input raises an error that names the cause; traced bad input gives NaN."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxssm
from cases import METHODS
from jaxssm import Initial

GOOD = {
    "design": [[1.0, 0.0], [1.0, 1.0], [0.5, 2.0]],
    "transition": [[0.5, 0.1], [0.0, 0.3]],
    "obs_var": [1.0, 2.0, 3.0],
    "state_var": [1.0, 1.0],
    "initial": "stationary",
}
Y = np.arange(15.0).reshape(5, 3)
INDEFINITE = [[1.0, 1.01], [1.01, 1.0]]


def model(**changes):
    return jaxssm.LinearGaussian(**(GOOD | changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"design": [1.0, 0.0]}, r"design has shape \(2,\): expected \(n, m\)"),
        ({"design": np.ones((3, 4))}, r"design has shape \(3, 4\).*expected \(3, 2\)"),
        ({"transition": np.ones((3, 2))}, r"transition has shape \(3, 2\).*expected \(2, 2\)"),
        ({"obs_var": [1.0]}, r"obs_var has shape \(1,\).*expected \(3,\), or \(T, 3\)"),
        ({"obs_var": 1.0}, r"obs_var has shape \(\).*expected \(3,\)"),
        ({"selection": [[1.0], [0.0]]}, r"state_var has shape \(2,\).*expected \(1,\)"),
        ({"obs_intercept": np.ones((3, 5))}, r"obs_intercept has shape \(3, 5\).*\(T, 3\)"),
        ({"obs_var": np.ones((4, 3)), "state_var": np.ones((5, 2))}, "same length T"),
        ({"obs_cov": np.eye(3)}, "exactly one of obs_var"),
        ({"state_var": None}, "exactly one of state_var"),
        ({"obs_var": [1.0, -2.0, 3.0]}, r"negative, but obs_var\[1\] is -2"),
        ({"design": np.full((3, 2), np.nan)}, r"design must be finite, but design\[0, 0\] is nan"),
        ({"state_var": None, "state_cov": INDEFINITE}, "state_cov must be positive semidefinite"),
        ({"state_var": None, "state_cov": [[0, 1e-9], [1e-9, 1]]}, "positive semidefinite"),
        ({"state_var": None, "state_cov": [[1, 0], [0.5, 1]]}, "state_cov must be symmetric"),
        ({"transition": np.eye(2)}, "stationary start.*unit root"),
        ({"initial": "flat"}, "initial must be"),
        ({"initial": Initial(mean=[1.0])}, r"initial mean has shape \(1,\).*expected \(2,\)"),
        ({"initial": Initial(diffuse=[True])}, r"initial diffuse has shape \(1,\)"),
        ({"initial": Initial(diffuse=[True, False])}, r"says nothing of states \[1\]"),
        ({"initial": Initial(diffuse=True, stationary=[0, 1])}, r"states \[1\] as both"),
        ({"state_names": ["a"]}, "state_names has 1 names"),
    ],
)
def test_a_bad_array_of_a_model_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        model(**changes)


def test_a_bad_initial_distribution_is_named():
    with pytest.raises(ValueError, match="initial cov must be positive semidefinite"):
        Initial(cov=INDEFINITE)
    with pytest.raises(ValueError, match=r"initial cov has shape \(2,\)"):
        Initial(cov=[1.0, 1.0])
    with pytest.raises(ValueError, match="True or False"):
        Initial(diffuse=[0, 2])
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda mask: Initial(diffuse=mask))(np.ones(2, bool))


@pytest.mark.parametrize("function", [jaxssm.log_likelihood, jaxssm.kalman_filter])
@pytest.mark.parametrize(
    ("y", "error", "message"),
    [
        (Y.T, ValueError, r"y has shape \(3, 5\).*expected \(T, 3\)"),
        (Y[:, 0], ValueError, r"y has shape \(5,\)"),
        (Y[None], ValueError, "use jax.vmap"),
        (Y[:0], ValueError, "at least one period"),
        (np.where(Y == 7, np.inf, Y), ValueError, r"y\[2, 1\] is inf"),
        (Y.astype(complex), TypeError, "real numbers"),
        ([[1, 2, 3], [4, 5]], TypeError, "rectangular"),
        (pd.DataFrame({"a": [1], "when": ["May"], "c": [1]}), TypeError, "Column 'when'"),
        (pd.DataFrame({"a": [1], "day": [pd.Timestamp(0)], "c": [1]}), TypeError, "Column 'day'"),
    ],
)
def test_bad_observations_are_named(function, y, error, message):
    with pytest.raises(error, match=message):
        function(model(), y)


def test_a_bad_argument_of_a_function_is_named():
    with pytest.raises(ValueError, match=r"obs_var has shape \(4, 3\).*expected \(5, 3\)"):
        jaxssm.log_likelihood(model(obs_var=np.ones((4, 3))), Y)
    with pytest.raises(ValueError, match="method must be one of"):
        jaxssm.log_likelihood(model(), Y, method="fast")
    with pytest.raises(TypeError, match="model must be"):
        jaxssm.log_likelihood(Y, model())
    with pytest.raises(ValueError, match=r"batch of shape \(4,\)"):
        jaxssm.log_likelihood(jax.vmap(lambda h: model(obs_var=h))(np.ones((4, 3))), Y)
    with pytest.raises(TypeError, match="num_steps must be"):
        jaxssm.simulate(jax.random.key(0), model(), 2.5)
    with pytest.raises(AttributeError):
        model().design = np.ones((3, 2))


def test_frames_lists_and_masked_arrays_give_one_likelihood():
    gappy = np.where(Y == 4, np.nan, Y)
    frame = pd.DataFrame(gappy, index=pd.period_range("2000", periods=5, freq="Q"))
    listed = [[None if np.isnan(value) else value for value in row] for row in gappy]
    expected = jaxssm.log_likelihood(model(), gappy)
    for y in (frame, frame.astype("Int64"), frame.astype(object), listed, np.ma.masked_equal(Y, 4)):
        assert jaxssm.log_likelihood(model(), y) == expected
    assert jaxssm.log_likelihood(model(), Y.astype(int)) == jaxssm.log_likelihood(model(), Y)
    assert_allclose(frame, gappy)


TRACED_FAULTS = {
    "obs_var": [1.0, -1e-3, 3.0],
    "state_var": [1.0, -1e-3],
    "transition": [[1.0, 0.0], [0.0, 0.3]],
    "design": np.full((3, 2), np.nan),
    "y": np.where(Y == 7, np.inf, Y),
}


@pytest.mark.parametrize("method", METHODS)
def test_traced_bad_values_give_nan(method, backend):
    good = {name: np.asarray((GOOD | {"y": Y})[name]) for name in TRACED_FAULTS}

    @jax.jit
    @jax.value_and_grad
    def function(numbers):
        y = numbers.pop("y")
        return jaxssm.log_likelihood(model(**numbers), y, method=method)

    good_value, _ = function(good)
    assert_allclose(good_value, jaxssm.log_likelihood(model(), Y), equal_nan=False)
    for name, value in TRACED_FAULTS.items():
        value, gradient = function(good | {name: np.asarray(value)})
        assert np.isnan(value), name
        assert np.isnan(gradient["obs_var"]).all(), name


def test_traced_bad_covariances_give_nan(backend):
    @jax.jit
    def function(obs_cov, state_cov, cov):
        noise = {"obs_var": None, "obs_cov": obs_cov, "state_var": None, "state_cov": state_cov}
        changed = model(design=np.eye(2), initial=Initial(cov=cov), **noise)
        return jaxssm.log_likelihood(changed, Y[:, :2])

    for position in range(3):
        for matrix in (np.ones((2, 2)), INDEFINITE, [[1, 0], [0.5, 1]], [[0, 0.1], [0.1, 1]]):
            arguments = [np.eye(2)] * 3
            arguments[position] = np.array(matrix, float)
            assert np.isnan(function(*arguments)) == isinstance(matrix, list)


def test_a_selection_does_not_hide_a_negative_variance(backend):
    def function(variances):
        changed = model(selection=[[1.0, 1.0], [0.0, 0.0]], state_var=variances)
        return jaxssm.log_likelihood(changed, Y)

    assert np.isnan(jax.jit(function)(np.array([2.0, -1.0])))


@pytest.mark.parametrize("method", METHODS)
def test_a_singular_model_has_no_density(method, backend):
    with pytest.raises(ValueError, match=r"y\[0, 2\] has no density"):
        jaxssm.log_likelihood(model(obs_var=[0, 0, 0]), Y, method=method)


def test_collinear_diffuse_states_are_named(backend):
    collinear = jaxssm.LinearGaussian(
        design=np.column_stack([np.ones(30), np.arange(30), np.full(30, 0.3)])[:, None],
        transition=np.eye(3),
        obs_var=1.0,
        state_var=[1.0, 0.0, 0.0],
        initial="diffuse",
        state_names=["level", "time", "constant"],
    )
    for function in (jaxssm.log_likelihood, jaxssm.kalman_filter):
        with pytest.raises(ValueError, match=r"states 0 \('level'\), 2 \('constant'\), so"):
            function(collinear, np.sin(np.arange(30)))
