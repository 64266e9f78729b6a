"""`NonGaussian`: the Laplace and importance likelihoods, and the samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS
from scipy import optimize, stats

import grid
import jaxssm
import oracle
from cases import make_case
from differences import derivative
from jaxssm import blocks
from jaxssm.mcmc import state_moves
from joint import LIMIT, chain_z

KEY = jax.random.key(0)
FAMILIES = {
    "poisson": (lambda x: dist.Poisson(jnp.exp(x)), lambda y, x: stats.poisson.pmf(y, np.exp(x))),
    "volatility": (
        lambda x: dist.Normal(0, jnp.exp(x / 2)),
        lambda y, x: stats.norm.pdf(y, 0, np.exp(x / 2)),
    ),
    "student": (lambda x: dist.StudentT(3, x, 0.7), lambda y, x: stats.t.pdf(y, 3, x, 0.7)),
    "truncated": (
        lambda x: dist.TruncatedNormal(x, 1.0, low=-0.1),
        lambda y, x: stats.norm.pdf(y, x) / stats.norm.cdf(x + 0.1),
    ),
}
Y = np.array([1, 0, 0, np.nan, 2, 5, 1, 0, 1, 3])


def scalar(name, variance=0.3, mean=0.3):
    return jaxssm.NonGaussian(
        observation=lambda x, t: FAMILIES[name][0](x[0] + mean),
        transition=0.7,
        state_var=variance,
        initial="stationary",
    )


def exact(name, variance=0.3, y=Y):
    return grid.autoregression(lambda y, x: FAMILIES[name][1](y, x + 0.3), y, 0, 0.7, variance)


def dense_laplace(name):
    cov = 0.3 / (1 - 0.7**2) * 0.7 ** np.abs(np.subtract.outer(range(len(Y)), range(len(Y))))
    prior = stats.multivariate_normal(cov=cov)

    def terms(x):
        return np.nan_to_num(np.log(FAMILIES[name][1](Y, x + 0.3)))

    mode = optimize.minimize(
        lambda x: -prior.logpdf(x) - terms(x).sum(), np.zeros(len(Y)), jac="3-point", tol=1e-9
    )
    curvature = (2 * terms(mode.x) - terms(mode.x + 1e-4) - terms(mode.x - 1e-4)) / 1e-8
    precision = np.linalg.inv(cov) + np.diag(curvature)
    return -mode.fun - 0.5 * np.linalg.slogdet(precision / (2 * np.pi))[1]


@pytest.mark.parametrize("joint", [False, True])
def test_gaussian_observations_give_the_exact_result(joint, native):
    spec, y = make_case(
        0,
        9,
        3,
        4,
        r=2,
        full_obs=joint,
        gaps="rows" if joint else "cells",
        start="diffuse",
        varying=["design"],
    )
    spec["transition"] = np.vstack([spec["transition"][:2], np.eye(2, 4)])
    spec["selection"][2:] = spec["state_intercept"][2:] = 0
    design, noise = jnp.asarray(spec["design"]), spec.get("obs_cov")

    def observation(x, t):
        mean = spec["obs_intercept"] + design[t] @ x
        return (
            dist.MultivariateNormal(mean, noise)
            if joint
            else dist.Normal(mean, spec["obs_var"] ** 0.5)
        )

    model = jaxssm.NonGaussian(
        observation=observation, **{k: v for k, v in spec.items() if k[:3] not in ("obs", "des")}
    )
    weighted = jaxssm.importance_sample(KEY, model, y, 5)
    posterior = jaxssm.state_posterior(model, y)
    assert_allclose(
        [posterior.log_likelihood, weighted.log_likelihood],
        oracle.log_likelihood(spec, y),
        rtol=1e-9,
    )
    assert_allclose(weighted.effective_sample_size, 5)
    assert_allclose(posterior.mean, oracle.posterior(spec, y)[0], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "df"),
    [
        ("poisson", "mh", 30.0),
        ("volatility", "accept_reject", None),
        ("student", "auto", 8.0),
        ("truncated", "mh", None),
    ],
)
def test_scalar_states_equal_quadrature(name, method, df, native):
    (value, means), model = exact(name), scalar(name)
    weighted = jaxssm.importance_sample(KEY, model, Y, 200000, df=df)
    assert_allclose(weighted.log_likelihood, value, atol=0.01)
    assert_allclose(weighted.mean[:, 0], means, atol=0.01)
    assert_allclose(jaxssm.log_likelihood(model, Y), dense_laplace(name), atol=1e-5)
    options = {"method": method, "df": df if method == "mh" else None}
    chain = jaxssm.sample_states_mcmc(KEY, model, Y, num_samples=30000, num_warmup=200, **options)
    assert_allclose(chain.states.mean(axis=0)[:, 0], means, atol=0.025)


@pytest.mark.slow
def test_derivatives_reach_what_the_function_closes_over(backend):
    function = jax.jit(lambda x: jaxssm.log_likelihood(scalar("student", 0.3 * x, x**2), Y))
    slope = jax.jit(jax.grad(function))
    assert_allclose(slope(0.8), derivative(lambda h: function(0.8 + h)), rtol=1e-6)
    if backend == "native":
        assert_allclose(
            jax.jit(jax.jacfwd(slope))(0.8), derivative(lambda h: slope(0.8 + h)), rtol=1e-5
        )


def test_maximum_likelihood_recovers_a_poisson_models_parameters(native):
    y = jaxssm.simulate(KEY, scalar("poisson", 0.3, 2.0), 1000)
    positive = {"variance": dist.constraints.positive}
    fit = jaxssm.fit_mle(
        lambda p: scalar("poisson", **p), y, {"variance": 1.0, "mean": 0.0}, constraints=positive
    )
    assert fit.converged
    table = fit.summary()
    assert (np.abs(table["estimate"] - [0.3, 2.0]) < 3 * table["std_error"]).all()


def walk(observation):
    return jaxssm.NonGaussian(
        observation=observation, transition=1.0, state_var=0.5, initial="diffuse"
    )


@pytest.mark.slow
def test_laplace_is_sane_on_extreme_counts_or_says_that_it_has_no_mode(native):
    model = walk(lambda x, t: dist.Poisson(jnp.exp(x)))
    assert -10 < jaxssm.log_likelihood(model, [0, 1, 1] + [0] * 49) < 0
    assert_allclose(jaxssm.state_posterior(model, np.full(52, 1e7)).mean, np.log(1e7))
    with pytest.raises(ValueError, match="found no mode"):
        jaxssm.log_likelihood(model, np.zeros(52))
    never = jaxssm.components.Level(0.1) + jaxssm.components.Seasonal(2, 0.0)
    with pytest.raises(ValueError, match="found no mode"):
        jaxssm.log_likelihood(
            never.build(observation=lambda s, t: dist.Poisson(jnp.exp(s))), [0, 3] * 9
        )
    with pytest.raises(ValueError, match=r"y\[51\] is \[-1.\], which has no density"):
        jaxssm.log_likelihood(model, [1] * 51 + [-1])


@pytest.mark.slow
def test_a_long_series_with_zero_returns_has_a_likelihood_in_any_units_and_mixes(native):
    model = walk(lambda x, t: dist.Normal(0, jnp.exp(x / 2)))
    y = np.random.default_rng(0).normal(size=5000) * (np.arange(5000) % 50 > 0)
    base = jaxssm.log_likelihood(model, y)
    for factor in 1e-8, 1e8:
        assert_allclose(
            jaxssm.log_likelihood(model, factor * y) + 5000 * np.log(factor), base, rtol=1e-9
        )
    chain = jaxssm.sample_states_mcmc(KEY, model, y, num_samples=400, num_warmup=200)
    factors = jaxssm.diagnostics.inefficiency_factor(chain.states[None, :, ::10])
    assert np.median(factors) < 5
    with pytest.warns(RuntimeWarning, match="stuck"):
        jaxssm.sample_states_mcmc(KEY, model, y, num_samples=400, num_warmup=200, method="mh")


def volatility(y):
    variance = numpyro.sample("variance", dist.InverseGamma(3.0, 3.0))
    numpyro.sample("y", jaxssm.StateSpace(scalar("volatility", variance), len(y)), obs=y)


SWEEPS = {
    "mh": [blocks.States("mh"), "variance"],
    "student-t": [blocks.States("mh", df=6), blocks.Metropolis("variance")],
    "accept-reject": [
        blocks.States("accept_reject"),
        blocks.CrossEntropy("variance", family="gamma"),
    ],
    "stretches": [blocks.CrossEntropy("variance")],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SWEEPS)
def test_each_sweep_keeps_the_joint_distribution(name, native):
    assert chain_z(volatility, SWEEPS[name], np.where(np.isnan(Y), np.nan, 0)[:, None]) < LIMIT


@pytest.mark.slow
def test_the_joint_test_sees_proposals_always_taken(native, monkeypatch):
    monkeypatch.setattr(state_moves.moves, "accept", lambda key, ratio, new, old: (new, ratio))
    assert chain_z(volatility, [blocks.States("mh")], np.zeros((10, 1))) > LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("way", ["nuts", "cross-entropy", "reweighted"])
def test_the_posterior_of_a_parameter_is_exact(way, native):
    y = Y + 0.5  # an exact zero would leave the variance no proper posterior
    values = np.geomspace(0.1, 40, 60)
    logs = np.array([exact("volatility", v, y)[0] for v in values]) + stats.invgamma.logpdf(
        values, 3, scale=3
    )
    expected = np.average(np.log(values), weights=values * np.exp(logs - logs.max()))
    kernel = jaxssm.CollapsedGibbs(
        volatility, [blocks.CrossEntropy("variance")] * (way == "cross-entropy")
    )
    mcmc = MCMC(
        NUTS(volatility) if way == "reweighted" else kernel,
        num_warmup=500,
        num_samples=12000,
        progress_bar=False,
    )
    mcmc.run(KEY, y)
    weights = (
        jaxssm.importance_correction(KEY, volatility, mcmc, y).weights[0]
        if way == "reweighted"
        else None
    )
    assert_allclose(
        np.average(np.log(mcmc.get_samples()["variance"]), weights=weights), expected, atol=0.025
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: walk(lambda x, t: x), "must return a NumPyro distribution"),
        (lambda: walk(lambda x, t: dist.Normal(Y[t])), r"jnp.asarray\(values\)\[t\]"),
        (
            lambda: jaxssm.sample_states(KEY, scalar("poisson"), Y),
            "needs a LinearGaussian.*sample_states_mcmc",
        ),
        (lambda: jaxssm.log_likelihood(scalar("poisson"), Y, method="kalman"), "must be one of"),
        (lambda: jaxssm.log_likelihood(scalar("poisson"), Y, method="importance"), "key must be"),
        (lambda: jaxssm.importance_sample(KEY, scalar("poisson", 0.0), Y, df=4), "is singular"),
    ],
)
def test_a_bad_model_or_argument_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
