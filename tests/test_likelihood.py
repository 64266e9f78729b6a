"""The log-likelihood and its derivatives, for every method and back end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxssm
import oracle
from cases import CASES, METHODS, make_case, random_case, to_model, to_statsmodels
from differences import check_gradient, derivative, direction, split
from marks import slow_but


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CASES)
def test_value_and_gradient_equal_the_oracle(name, method, backend):
    check_gradient(*CASES[name], method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CASES)
def test_value_equals_statsmodels(name, method, backend):
    spec, y = CASES[name]
    value = jaxssm.log_likelihood(to_model(spec), y, method=method)
    assert_allclose(value, to_statsmodels(spec, y).loglike(), rtol=1e-8)


@pytest.mark.parametrize("seed", slow_but(range(12), *range(6)))
def test_random_models_equal_the_oracle(seed, backend):
    check_gradient(*random_case(seed), (*METHODS, "auto")[seed // 3])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12, 100))
def test_many_random_models_equal_the_oracle_by_every_method(seed, backend):
    for method in METHODS:
        check_gradient(*random_case(seed), method)
    jax.clear_caches()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("full", [False, True])
def test_a_series_without_noise_equals_the_oracle(full, method, backend):
    spec, y = make_case(7, 10, 6, 2, full_obs=full, start="diffuse", gaps="cells")
    if full:
        root = np.random.default_rng(0).normal(size=(6, 5))
        spec["obs_cov"] = root @ root.T
    else:
        spec["obs_var"][1] = 0
    check_gradient(spec, y, method, step=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_series_with_next_to_no_noise_keeps_its_gradient(method, backend):
    spec, y = make_case(7, 10, 6, 2, start="diffuse", gaps="cells")
    spec["obs_var"][1] = 1e-18
    check_gradient(spec, y, method, step=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_fewer_observed_series_than_states_and_a_zero_column_equal_the_oracle(method, backend):
    spec, y = make_case(8, 10, 5, 4, gaps="cells")
    spec["design"][:, 1] = 0
    y[3, 1:] = y[4, 2:] = np.nan
    check_gradient(spec, y, method)


def test_no_observation_at_all_has_log_likelihood_zero(backend):
    spec, y = make_case(9)
    assert jaxssm.log_likelihood(to_model(spec), y * np.nan) == 0


def test_an_integrated_model_without_observation_noise_equals_the_oracle(backend):
    """A seasonal random walk with drift: only the finite variance added to the diffuse lags
    keeps the first innovations' variances above zero."""
    transition = np.eye(5, k=-1)
    transition[0, 3:] = transition[4, 4] = 1
    transition[4, 3] = 0
    spec = {
        "design": np.eye(5)[:1],
        "transition": transition,
        "obs_var": [0.0],
        "state_var": [0.7, 0, 0, 0, 0],
        "initial": "diffuse",
    }
    y = np.random.default_rng(1).normal(size=20).cumsum()
    check_gradient(spec, y, "auto", step=1e-5)


def test_nearly_collinear_diffuse_states_equal_the_oracle(backend):
    """Harmonics of a long period look alike at first, which defeats a tolerance on early steps."""
    blocks = [np.eye(1)]
    for angle in 2 * np.pi * np.arange(1, 5) / 120:
        blocks.append(np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]))
    spec = {
        "design": [[1.0] + [1.0, 0.0] * 4],
        "transition": jax.scipy.linalg.block_diag(*blocks),
        "obs_var": [1.0],
        "state_var": [0.1] + [0.01] * 8,
        "initial": "diffuse",
    }
    y = np.random.default_rng(2).normal(size=150)
    check_gradient(spec, y, "auto", names=["obs_var", "state_var", "y"], step=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_vast_known_variance_gives_the_diffuse_limit(method, backend):
    spec, y = make_case(10, 15, 4, 3, start="diffuse", gaps="cells")
    vast = spec | {"initial": {"cov": 1e20 * np.eye(3)}}
    value = jaxssm.log_likelihood(to_model(vast), y, method=method)
    assert_allclose(value + 1.5 * np.log(1e20), oracle.log_likelihood(spec, y), rtol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_a_vague_start_beside_a_diffuse_one_equals_the_oracle(method, backend):
    spec, y = CASES["correlated"]
    spec = spec | {"initial": spec["initial"] | {"cov": 2e4 * spec["initial"]["cov"]}}
    check_gradient(spec, y, method, step=1e-3 / 3)


def test_a_level_far_from_zero_loses_no_digits(backend):
    model = jaxssm.LinearGaussian(
        design=1.0, transition=1.0, obs_var=1.0, state_var=0.5, initial="diffuse"
    )
    y = np.random.default_rng(3).integers(-5, 5, 50)
    assert_allclose(jaxssm.log_likelihood(model, y + 1e8), jaxssm.log_likelihood(model, y), 1e-8)


@pytest.mark.parametrize("name", slow_but(["scalar", "correlated", "deficient", "panel"], "scalar"))
def test_forward_and_second_derivatives_equal_finite_differences(name, backend):
    numbers, join = split(*CASES[name])
    rng = np.random.default_rng(4)
    changes = [{k: direction(rng, k, v) for k, v in numbers.items()} for _ in range(2)]

    def moved(steps):
        return join(
            {k: v + steps[0] * changes[0][k] + steps[1] * changes[1][k] for k, v in numbers.items()}
        )

    def function(steps):
        spec, y = moved(steps)
        return jaxssm.log_likelihood(to_model(spec), y, method="collapsed")

    def along(a, b):
        return oracle.log_likelihood(*moved((a, b)))

    origin = jnp.zeros(2)
    _, slope = jax.jit(lambda x: jax.jvp(function, (x,), (jnp.array([1.0, 0.0]),)))(origin)
    assert_allclose(slope, derivative(lambda a: along(a, 0), 1e-6), rtol=1e-6)
    hessian = jax.jit(jax.hessian(function))(origin)
    mixed = derivative(lambda a: derivative(lambda b: along(a, b), 1e-5), 1e-5)
    assert_allclose([hessian[0, 1], hessian[1, 0]], mixed, rtol=1e-5)


@pytest.mark.slow
def test_second_and_third_derivatives_equal_their_closed_forms(backend):
    """One observation of variance v: the log-likelihood is −(log v + y²/v)/2 and a constant."""

    def function(v):
        start = jaxssm.Initial(mean=0.0, cov=1.0)
        model = jaxssm.LinearGaussian(
            design=1.0, transition=1.0, obs_var=v - 1, state_var=1.0, initial=start
        )
        return jaxssm.log_likelihood(model, [3.0])

    second = jax.grad(jax.grad(function))
    assert_allclose(jax.jit(second)(2.0), 0.5 / 4 - 9 / 8)
    assert_allclose(jax.jit(jax.jacfwd(second))(2.0), -1 / 8 + 27 / 16)


@pytest.mark.parametrize("method", METHODS)
def test_nested_vmap_over_parameters_and_data_equals_the_oracle(method, backend):
    spec, y = make_case(11, 8, 5, 2, start="diffuse")
    ys = np.stack([y, -y, 2 * y])
    ys[1, 2, 1] = np.nan
    variances = np.stack([spec["obs_var"], spec["obs_var"] * [0, 1, 2, 3, 4]])

    def function(h, y):
        return jaxssm.log_likelihood(to_model(spec | {"obs_var": h}), y, method=method)

    inner = jax.vmap(jax.value_and_grad(function), (None, 0))
    values, gradients = jax.jit(jax.vmap(inner, (0, None)))(variances, ys)
    for i, j in np.ndindex(2, 3):

        def exact(step, i=i, j=j):
            return oracle.log_likelihood(spec | {"obs_var": variances[i] + step}, ys[j])

        assert_allclose(values[i, j], exact(0), rtol=1e-9)
        assert_allclose(gradients[i, j].sum(), derivative(exact, 1e-5), rtol=1e-6)


def test_the_likelihood_inside_a_scan_equals_the_oracle(backend):
    spec, y = CASES["scalar"]
    model = to_model(spec)
    total, _ = jax.lax.scan(
        lambda total, y: (total + jaxssm.log_likelihood(model, y), None), 0.0, np.stack([y, 2 * y])
    )
    assert_allclose(total, sum(oracle.log_likelihood(spec, k * y) for k in (1, 2)), rtol=1e-9)


@pytest.mark.parametrize("method", ["univariate", "collapsed", "auto"])
def test_diagonal_noise_forms_no_square_matrix_and_the_program_does_not_grow(method):
    def program(periods, n):
        spec, y = make_case(12, periods, n, 2)
        with jaxssm.use_backend("scan"):
            function = jax.grad(lambda m, y: jaxssm.log_likelihood(m, y, method=method))
            return jax.jit(function).lower(to_model(spec), y).as_text()

    small, large = program(50, 401), program(500, 1009)
    assert "1009x1009" not in large
    assert large.count("\n") == small.count("\n")
