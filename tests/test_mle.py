"""`fit_mle`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from numpyro.distributions import constraints

import jaxssm

NILE = jaxssm.datasets.nile()
POSITIVE = {"noise": constraints.positive, "drift": constraints.positive}
ONES = {"noise": 1.0, "drift": 1.0}
GDP = 100 * np.log(jaxssm.datasets.us_macro()["realgdp"].to_numpy())


def level(p):
    return jaxssm.LinearGaussian(
        design=1.0, transition=1.0, obs_var=p["noise"], state_var=p["drift"], initial="diffuse"
    )


def check_nile(fit, factor=1.0):
    assert fit.converged is True
    assert_allclose(fit.params["noise"] / factor**2, 15098.5, atol=0.06)
    assert_allclose(fit.params["drift"] / factor**2, 1469.18, atol=0.01)
    assert_allclose(fit.log_likelihood + 99 * np.log(factor), -633.4646, atol=5e-5)


def test_the_nile_has_its_published_estimates_with_errors_and_criteria(backend):
    fit = jaxssm.fit_mle(level, NILE, ONES, constraints=POSITIVE)
    check_nile(fit)
    hessian = jax.jit(
        jax.hessian(lambda v: jaxssm.log_likelihood(level({"noise": v[0], "drift": v[1]}), NILE))
    )(jnp.array(list(fit.params.values())))
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    assert_allclose(list(fit.std_errors.values()), errors, rtol=1e-5)
    assert_allclose([fit.aic, fit.bic], 2 * 633.4646 + np.array([4, 2 * np.log(100)]), atol=1e-3)
    assert_allclose(jaxssm.log_likelihood(fit.model, NILE), fit.log_likelihood)
    assert list(fit.summary().index) == ["noise", "drift"]
    assert all(part in str(fit) for part in ("-633.4646", "15098.5", "1469.18", ", converged"))


@pytest.mark.parametrize("factor", [1e-8, 1e-3, 1.0, 1e8])
def test_the_maximum_is_reached_at_any_scale_from_poor_starts(factor):
    for noise, drift in (1, 1), (1e-12, 1e9), (1e10, 1e-10), (1e-30, 1e-30), (1e4, 1e-40):
        init = {"noise": noise, "drift": drift}
        check_nile(jaxssm.fit_mle(level, factor * NILE, init, constraints=POSITIVE), factor)


@pytest.mark.parametrize("factor", [1e-8, 1.0, 1e8])
def test_logarithms_and_softplus_reach_the_same_maximum(factor):
    fit = jaxssm.fit_mle(lambda p: level(jax.tree.map(jnp.exp, p)), factor * NILE, ONES)
    assert fit.converged
    assert_allclose(np.exp(fit.params["drift"]) / factor**2, 1469.18, rtol=1e-4)
    softplus = dict.fromkeys(ONES, constraints.softplus_positive)
    check_nile(jaxssm.fit_mle(level, factor * NILE, ONES, constraints=softplus), factor)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(0.1),
        optax.sgd(0.3),
        optax.lbfgs(),
        optax.chain(optax.clip(1.0), optax.adabelief(0.1)),
    ],
)
def test_other_optimizers_reach_the_same_maximum(optimizer):
    fit = jaxssm.fit_mle(level, NILE, ONES, constraints=POSITIVE, optimizer=optimizer)
    assert fit.converged
    assert_allclose(fit.log_likelihood, -633.4646, atol=1e-4)


def arma(p):
    return jaxssm.LinearGaussian(
        design=[[1.0, 0.0]],
        transition=[[p["ar"][0], 1.0], [p["ar"][1], 0.0]],
        selection=[[1.0], [p["ma"]]],
        obs_var=0.0,
        state_var=p["variance"],
        obs_intercept=p["mean"],
        initial="stationary",
    )


@pytest.mark.filterwarnings("ignore::UserWarning:statsmodels")
@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 1e4)])
def test_arma_with_a_mean_equals_statsmodels(factor, offset):
    growth = np.diff(GDP)
    peer = sm.tsa.ARIMA(growth, order=(2, 0, 1)).fit(cov_type="approx")
    fit = jaxssm.fit_mle(
        arma,
        factor * growth + offset,
        {"mean": 0.0, "ar": np.zeros(2), "ma": 0.0, "variance": 1.0},
        constraints={"variance": constraints.positive, "ma": constraints.interval(-1, 1)},
    )
    assert fit.converged
    assert_allclose(fit.log_likelihood + len(growth) * np.log(factor), peer.llf, atol=1e-5)
    table, units = fit.summary(), np.array([factor, 1, 1, 1, factor**2])
    assert_allclose((table["estimate"] - [offset, 0, 0, 0, 0]) / units, peer.params, atol=5e-3)
    assert_allclose(table["std_error"] / units, peer.bse, rtol=1e-2)


@pytest.mark.parametrize("factor", [1e-6, 1, 1e6])
def test_a_full_covariance_is_the_sample_covariance_at_any_scale(factor):
    def build(p):
        eye = np.eye(2)
        return jaxssm.LinearGaussian(
            design=eye, transition=eye, obs_cov=p["cov"], state_var=[0, 0], initial="diffuse"
        )

    y = factor * np.random.default_rng(0).normal(size=(80, 2)) @ [[1, 30], [0, 50]]
    fit = jaxssm.fit_mle(
        build, y, {"cov": np.eye(2)}, constraints={"cov": constraints.positive_definite}
    )
    cov = np.cov(y.T)
    assert fit.converged
    assert fit.num_params == 3
    assert_allclose(fit.params["cov"], cov, rtol=1e-5)
    wishart = (cov**2 + np.outer(np.diag(cov), np.diag(cov))) / 79
    assert_allclose(fit.std_errors["cov"], np.sqrt(wishart), rtol=1e-4)


def test_a_variance_at_zero_has_no_standard_error():
    fit = jaxssm.fit_mle(level, GDP, ONES, constraints=POSITIVE)
    drift = np.mean(np.diff(GDP) ** 2)
    assert fit.converged
    assert fit.params["noise"] < 1e-8
    assert_allclose(fit.params["drift"], drift, rtol=1e-6)
    assert np.isnan(fit.std_errors["noise"])
    assert_allclose(fit.std_errors["drift"], drift * np.sqrt(2 / 202), rtol=1e-4)
    assert "edge of its constraint" in str(fit)


def test_parameters_that_are_not_identified_have_no_standard_errors():
    def build(p):
        return level({"noise": p["a"] * p["b"], "drift": p["drift"]})

    init = dict.fromkeys(["a", "b", "drift", "unused"], 1.0)
    fit = jaxssm.fit_mle(build, NILE, init, constraints=dict.fromkeys(init, constraints.positive))
    assert_allclose(fit.log_likelihood, -633.4646, atol=1e-4)
    assert fit.summary()["std_error"].isna().tolist() == [True, True, False, True]


def test_one_iteration_does_not_look_converged():
    with pytest.warns(RuntimeWarning, match="ran out of iterations"):
        fit = jaxssm.fit_mle(level, NILE, ONES, constraints=POSITIVE, max_iterations=1)
    assert fit.converged is False
    assert np.isnan(fit.std_errors["noise"])


def test_an_unbounded_likelihood_does_not_look_converged():
    with pytest.warns(RuntimeWarning, match="not converged"):
        fit = jaxssm.fit_mle(level, np.full(100, 3.0), ONES, constraints=POSITIVE)
    assert not fit.converged


def test_a_saddle_does_not_look_converged():
    """At a = b = 0 the score is zero and neither parameter helps alone."""

    def build(p):
        return level({"noise": jnp.exp(5 + p["a"] * p["b"]), "drift": 1469.0})

    with pytest.warns(RuntimeWarning, match="not a maximum"):
        fit = jaxssm.fit_mle(build, NILE, {"a": 0.0, "b": 0.0})
    assert not fit.converged


def test_a_changed_global_is_noticed():
    settings = {}

    def build(p):
        return jaxssm.LinearGaussian(
            design=1.0,
            transition=1.0,
            obs_var=p["noise"] * settings["weights"],
            state_var=p["drift"],
            initial="diffuse",
        )

    y, values = np.tile(NILE, 30), []
    for weight in (1.0, 50.0):
        settings["weights"] = np.where(np.arange(3000) == 1500, weight, 1)[:, None]
        fit = jaxssm.fit_mle(build, y, ONES, constraints=POSITIVE)
        assert_allclose(fit.log_likelihood, jaxssm.log_likelihood(build(fit.params), y), 1e-12)
        values.append(fit.log_likelihood)
    assert values[0] != values[1]


def test_a_fit_converges_under_jit_and_vmap_with_traced_constants():
    def fit(y, unit):
        return jaxssm.fit_mle(
            lambda p: level(jax.tree.map(lambda v: unit * v, p)), y, ONES, constraints=POSITIVE
        )

    ys = np.stack([NILE, 2 * NILE])
    result = jax.jit(jax.vmap(fit))(ys, jnp.array([1.0, 2.0]))
    assert result.converged.all()
    assert_allclose(result.params["noise"], [15098.5, 2 * 15098.5], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:jaxssm is computing in float32")
def test_float32_reaches_the_maximum_to_its_precision(backend):
    with jax.enable_x64(False):
        fit = jaxssm.fit_mle(level, NILE, ONES, constraints=POSITIVE)
    assert fit.converged
    assert_allclose(fit.log_likelihood, -633.4646, atol=2e-3)
    assert_allclose(fit.std_errors["noise"], 3146, rtol=0.05)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"init": [1.0, 1.0]}, TypeError, "init must be a dict"),
        ({"init": ONES | {"noise": 0.0}}, ValueError, r"init\['noise'\] is 0.0"),
        ({"constraints": {"nosie": constraints.positive}}, ValueError, r"names \['nosie'\]"),
        ({"constraints": {"noise": "positive"}}, TypeError, "NumPyro constraint"),
        ({"optimizer": "adam"}, TypeError, "optax optimiser"),
        ({"build": lambda p: p}, TypeError, "build must return"),
        ({"y": np.full(9, np.nan)}, ValueError, "no observed value"),
        ({"y": np.ones((9, 2))}, ValueError, r"y has shape \(9, 2\)"),
        ({"build": lambda p: level({"noise": 0.0, "drift": 0.0})}, ValueError, "no density"),
    ],
)
def test_a_bad_argument_is_named(changes, error, message):
    arguments = {"build": level, "y": NILE, "init": ONES, "constraints": POSITIVE}
    with pytest.raises(error, match=message):
        jaxssm.fit_mle(**(arguments | changes))
