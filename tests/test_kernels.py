"""What only the C++ kernels have: vector widths, sparse products, steady states and buffers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxssm
import oracle
from cases import CASES, GAPS, METHODS, make_case, punch, to_model
from differences import check_gradient, library_gradient
from jaxssm.components import Level, Regression, Seasonal, Trend
from jaxssm.kalman.moments import likelihood_terms
from jaxssm.linalg.solving import weighted_cross_product
from jaxssm.native import kernel_call
from jaxssm.spec.system import assemble
from marks import slow_but
from test_states import check_draws, check_moments

pytestmark = [
    pytest.mark.usefixtures("native"),
    pytest.mark.filterwarnings("ignore:jaxssm is computing in float32"),
]
VARIANCES = ["obs_var", "state_var", "y"]


@pytest.mark.parametrize("m", [1, 3, 4, 5, 8, 11, 16, 17, 24, 25, 33, 47])
def test_every_state_dimension_equals_the_oracle(m):
    spec, y = make_case(m, 7, m % 7 + 2, m, full_obs=m % 2, full_state=m % 3, gaps="cells")
    check_gradient(spec, y, METHODS[m % 3])
    spec, y = make_case(m, 7, m + 3, m, start="mixed", sparse=True, gaps="edges")
    check_gradient(spec, y, METHODS[(m + 1) % 3], step=1e-5)


def shifting_case(m, offset, rows, start):
    """A transition of ones on one diagonal, but for some full rows."""
    spec, y = make_case(m, m + 5, m // 2 + 1, m, start=start, gaps="cells")
    rng = np.random.default_rng(m)
    transition = np.eye(m, k=offset)
    transition[rows] = rng.normal(size=(len(rows), m)) / m
    return spec | {"transition": transition}, y


@pytest.mark.parametrize("start", ["known", "diffuse"])
@pytest.mark.parametrize(
    ("m", "offset", "rows"),
    [(5, -1, [0]), (8, -2, [0, 1]), (12, 1, [11, 4]), (13, -1, [0, 1, 6]), (27, -3, [0, 1, 2])],
)
def test_transitions_that_shift_equal_the_oracle(m, offset, rows, start, monkeypatch):
    spec, y = shifting_case(m, offset, rows, start)
    check_gradient(spec, y, "auto", names=[*VARIANCES, "design"])
    check_gradient(spec, y, "auto", names=["transition"], step=1e-6)
    if m < 20:
        check_moments(spec, y, "auto", 1e-6)
        check_draws(spec, y, "auto", monkeypatch, 1e-6)


@pytest.mark.parametrize("period", slow_but([4, 7, 12, 52], 4, 7, 12))
def test_a_trend_with_a_dummy_seasonal_equals_the_oracle(period):
    model = (Trend(0.3, 0.01) + Seasonal(period, 0.1)).build(obs_var=0.5)
    names = ("design", "transition", "selection", "obs_var", "state_var")
    spec = {name: np.asarray(getattr(model, name)) for name in names} | {"initial": "diffuse"}
    y = np.random.default_rng(period).normal(size=(period + 12, 1))
    y[[period + 5, -2, -1]] = np.nan
    check_gradient(spec, y, "auto", VARIANCES)


@pytest.mark.parametrize("varying", [(), ("obs", "state", "obs_intercept", "state_intercept")])
@pytest.mark.parametrize("start", ["known", "diffuse", "stationary"])
def test_one_series_and_one_state_equal_the_oracle(start, varying):
    for seed, gaps in enumerate(GAPS):
        check_gradient(*make_case(seed, 40, 1, 1, start=start, gaps=gaps, varying=varying), "auto")


@pytest.mark.parametrize("n", [1, 2])
def test_the_likelihood_stops_at_the_last_observation(n):
    """The state's variance would overflow in the gaps that follow."""
    spec, y = make_case(0, 10, n, n, start="diffuse")
    spec["transition"] = 3 * np.eye(n)
    with_gaps = library_gradient(spec, np.vstack([y, np.full((990, n), np.nan)]), "auto")
    with_gaps[1]["y"] = with_gaps[1]["y"][:10]
    jax.tree.map(assert_allclose, with_gaps, library_gradient(spec, y, "auto"))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("full", [False, True])
def test_steady_stretches_between_gaps_equal_the_scans(method, full):
    spec, y = make_case(1, 700, 5, 2, full_obs=full, full_state=full, start="mixed")
    y[200] = y[300:450, 1] = y[450:560, 2] = y[620:] = np.nan
    by_kernels = library_gradient(spec, y, method)
    with jaxssm.use_backend("scan"):
        expected = library_gradient(spec, y, "kalman")
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9, atol=1e-10), by_kernels, expected)


def test_a_covariance_that_never_moves_still_has_a_gradient():
    """With no state noise and an exact start, P stays zero while its derivative grows."""
    spec = {
        "design": [[1.0]],
        "transition": [[1.0]],
        "obs_var": [1.0],
        "state_var": [0.0],
        "initial": {"mean": [0.0], "cov": [[0.0]]},
    }
    check_gradient(spec, np.random.default_rng(0).normal(size=40), "auto", step=1e-7)


def test_a_diffuse_regressor_that_is_tiny_at_first_keeps_its_digits():
    rng = np.random.default_rng(1)
    regressor = rng.normal(size=60) * np.where(np.arange(60) < 40, 1e-9, 1)
    spec = {
        "design": np.column_stack([np.ones(60), regressor])[:, None],
        "transition": np.eye(2),
        "obs_var": [1.0],
        "state_var": [0.3, 0.0],
        "initial": "diffuse",
    }
    check_gradient(spec, punch(rng, rng.normal(size=(60, 1)), "rows"), "auto", VARIANCES)


def filter_case(name):
    rng = np.random.default_rng(0)
    y = punch(rng, rng.normal(size=(60, 1)), "rows")
    if name == "seasonal":
        return (Trend(0.3, 0.01) + Seasonal(12, 0.1)).build(obs_var=0.5), y
    if name == "late regressor":
        regressors = np.column_stack([1e4 * rng.normal(size=60), np.arange(60) > 40])
        return (Level(0.3) + Regression(regressors)).build(obs_var=0.0), y
    if name == "vague":
        spec, y = make_case(0, 20, 2, 5, start="mixed", gaps="cells")
        spec["initial"]["cov"] *= 1e9
    elif name == "steady":
        spec, y = make_case(1, 300, 5, 2, full_obs=True, full_state=True, start="mixed")
        y[100] = y[150:220, 1] = y[280:] = np.nan
    else:
        spec, y = shifting_case(27, -3, [0, 1, 2], "diffuse")
    return to_model(spec), y


@pytest.mark.parametrize("name", ["seasonal", "late regressor", "vague", "steady", "wide"])
def test_the_filter_equals_the_scans(name):
    model, y = filter_case(name)
    result = jaxssm.kalman_filter(model, y)
    terms = jax.jit(lambda y: likelihood_terms(assemble(model, y)))(y)
    with jaxssm.use_backend("scan"):
        expected = jaxssm.kalman_filter(model, y)
    for field, ours, theirs in zip(result._fields, result, expected, strict=True):
        units = 1
        if field.endswith("cov"):  # A covariance is rounded on the scale of its variances.
            variances = np.nan_to_num(np.diagonal(theirs, axis1=1, axis2=2), posinf=1)
            sizes = np.sqrt(np.maximum(variances, 1))
            units = sizes[:, None] * sizes[..., None]
        assert_allclose(ours / units, theirs / units, rtol=1e-6, atol=1e-8, err_msg=field)
    assert_allclose(terms, expected.log_likelihood_terms, rtol=1e-8, atol=1e-10)


def test_one_filter_without_a_likelihood_harms_no_other_in_a_float32_batch():
    spec, y = CASES["varying"]
    model = to_model(spec)
    single = jax.tree.map(lambda leaf: leaf.astype("float32"), model)
    ys = np.stack([y, y * np.nan]).astype("float32")
    batch = jax.vmap(jaxssm.kalman_filter, (None, 0))(single, ys)
    for field, expected in zip(batch, jaxssm.kalman_filter(model, y), strict=True):
        assert field.dtype == jnp.float32 and np.isnan(field[1]).all()
        assert_allclose(field[0], expected, rtol=1e-3, atol=1e-3)


def test_a_batch_shared_among_threads_equals_its_series_one_by_one():
    spec, _ = make_case(2, 300, 3, 4, start="diffuse")
    ys = np.random.default_rng(2).normal(size=(101, 300, 3))
    ys[7] = np.nan
    function = jax.jit(jax.value_and_grad(jaxssm.log_likelihood, argnums=1))
    model = to_model(spec)
    together = jax.vmap(function, (None, 0))(model, ys)
    apart = jax.lax.map(lambda y: function(model, y), ys)
    jax.tree.map(np.testing.assert_array_equal, together, apart)
    assert np.flatnonzero(np.isnan(together[0])).tolist() == [7]


def test_an_empty_batch_gives_an_empty_result():
    spec, y = CASES["panel"]
    function = jax.vmap(jaxssm.log_likelihood, (None, 0))
    assert function(to_model(spec), y[None][:0]).shape == (0,)


def test_float32_buffers_give_float32_results_near_those_of_float64():
    spec, y = CASES["correlated"]
    model = jax.tree.map(lambda leaf: leaf.astype("float32"), to_model(spec))
    function = jax.value_and_grad(jaxssm.log_likelihood)
    single, double = function(model, y.astype("float32")), function(to_model(spec), y)
    assert single[0].dtype == jnp.float32
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-3, atol=1e-3), single, double)


def raw_call(change_arrays=None, change_shapes=None):
    spec, y = CASES["correlated"]
    system = assemble(to_model(spec), jnp.asarray(y))
    arrays = [*jax.tree.leaves(system), jnp.array(system.diffuse)]
    shapes = [(), *(array.shape for array in arrays[:-1])]
    arrays, shapes = (change_arrays or list)(arrays), (change_shapes or list)(shapes)
    return jax.block_until_ready(kernel_call.call("score", shapes, *arrays, option=1))


@pytest.mark.parametrize("index", range(10))
def test_every_buffer_is_checked(index):
    def spoil(function):
        return lambda items: [function(x) if i == index else x for i, x in enumerate(items)]

    value, *_ = raw_call()
    assert_allclose(value, oracle.log_likelihood(*CASES["correlated"]), rtol=1e-9)
    faults = [lambda x: x[..., 1:], lambda x: x[None], lambda x: x[0], lambda x: x.astype("int32")]
    for fault in faults:
        with pytest.raises(jax.errors.JaxRuntimeError, match="jaxssm kernel"):
            raw_call(change_arrays=spoil(fault))
    with pytest.raises(jax.errors.JaxRuntimeError, match="jaxssm kernel"):
        raw_call(change_shapes=spoil(lambda shape: (*shape[:-1], 7)))


def test_the_number_of_buffers_is_checked():
    with pytest.raises(jax.errors.JaxRuntimeError, match="too few"):
        raw_call(change_arrays=lambda arrays: arrays[:-1])
    with pytest.raises(jax.errors.JaxRuntimeError, match="too many"):
        raw_call(change_shapes=lambda shapes: [*shapes, ()])


@pytest.mark.parametrize("shape", [(1, 1), (5, 3), (33, 12), (70, 13), (64, 81)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_weighted_cross_product_is_numpys(shape, dtype, native):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=shape).astype(dtype), rng.random((3, shape[0])).astype(dtype)
    products = jax.vmap(weighted_cross_product, (None, 0))(x, weights)
    expected = (x.T * weights[:, None]) @ x
    np.testing.assert_allclose(products, expected, atol=1000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("noise", ["state_var", "state_cov"])
@pytest.mark.parametrize("first_variance", [None, 0.0, 3.0, 1e12])
def test_one_draw_of_a_scalar_model_is_the_first_of_several(noise, first_variance, native):
    """One draw has a kernel of its own, which must use the normals as the general one does."""
    y, obs_var, state_var = np.random.default_rng(0).random((3, 9, 1))
    y[[0, 1, 4, 8]], state_var[3], obs_var[5] = np.nan, 0, 0
    model = jaxssm.LinearGaussian(
        design=[[1.5]],
        transition=[[1.3]],
        obs_var=obs_var,
        state_intercept=[0.3],
        obs_intercept=[0.2],
        initial="diffuse" if first_variance is None else jaxssm.Initial([2.0], [[first_variance]]),
        **{noise: state_var if noise == "state_var" else state_var[..., None]},
    )
    one, several = (jaxssm.sample_states(jax.random.key(1), model, y, count) for count in (1, 2))
    np.testing.assert_allclose(one[0], several[0], atol=1e-8)
