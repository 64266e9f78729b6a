"""A `NonGaussian` as a signal and a distribution: any state noise, weights and forecasts."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxssm
import oracle
from cases import make_case, to_model
from differences import derivative
from jaxssm import blocks
from jaxssm.components import ARMA, Level, Regression, Seasonal, Trend
from jaxssm.laplace import hamiltonian
from jaxssm.mcmc import state_chain
from joint import LIMIT, chain_z
from marks import slow_but

KEY = jax.random.key(0)
X = np.cos(np.arange(12.0))
Y = np.array([1, 0, 0, np.nan, 2, 5, 1, 0, 1, 3])


def poisson(signal, t):
    return dist.Poisson(jnp.exp(signal[0]))


@pytest.mark.parametrize(
    ("seed", "start"), slow_but([(0, "diffuse"), (1, "stationary"), (2, "known")], (0, "diffuse"))
)
def test_a_normal_density_is_exact_under_singular_noise(seed, start, backend):
    spec, y = make_case(seed, 9, 2, 4, r=1, gaps="cells", start=start, varying=["design"])
    arrays = {name: value for name, value in spec.items() if name != "obs_var"}
    arrays["initial"] = to_model(spec).initial
    model = jaxssm.NonGaussian(
        observation=lambda s, t: dist.Normal(s, spec["obs_var"] ** 0.5), **arrays
    )
    assert_allclose(jaxssm.log_likelihood(model, y), oracle.log_likelihood(spec, y), rtol=1e-9)
    assert_allclose(jaxssm.smooth(model, y).mean, oracle.posterior(spec, y)[0], atol=1e-8)


@pytest.mark.slow
def test_negative_curvatures_give_the_dense_answer(backend):
    """A Student-t's outliers have them."""
    y, x = np.array([0.1, 6.0, -0.2, 0.3, np.nan, -5.0, 0.2, 0.4]), X[:8]
    parts = Regression(x, initial=(0.0, 1.0)) + Level(0.1, initial=(0.0, 1.0))
    model = parts.build(observation=lambda s, t: dist.StudentT(3.0, s[0], 0.5))
    smoothed, seen = jaxssm.smooth(model, y), ~np.isnan(y)
    signal = (smoothed.mean[:, 0] * x + smoothed.mean[:, 1])[seen]
    cov = (np.outer(x, x) + 1 + 0.1 * np.minimum.outer(range(8), range(8)))[seen][:, seen]
    errors = y[seen] - signal
    bend = 4 * (0.75 - errors**2) / (0.75 + errors**2) ** 2
    assert (bend < 0).any()
    assert_allclose(cov @ (4 * errors / (0.75 + errors**2)), signal, atol=1e-7)
    value = stats.t.logpdf(errors, 3, scale=0.5).sum() - 0.5 * signal @ np.linalg.solve(cov, signal)
    value -= 0.5 * np.linalg.slogdet(np.eye(7) + cov * bend)[1]
    assert_allclose(jaxssm.log_likelihood(model, y), value, rtol=1e-8)
    spread = 1 - x[seen] @ np.linalg.solve(cov + np.diag(1 / bend), x[seen])
    assert_allclose(smoothed.cov[:, 0, 0], spread, rtol=1e-6)


def test_the_gradient_with_fixed_states_equals_finite_differences(native):
    def value(h):
        parts = Regression(X[:10] * (1 + h)) + Trend(0.1 + h, 0.0) + Seasonal(2, 0.0)
        model = parts.build(observation=lambda s, t: dist.NegativeBinomial2(jnp.exp(s[0]), 3 + h))
        return jaxssm.log_likelihood(model, Y)

    assert_allclose(jax.jit(jax.grad(value))(0.0), derivative(jax.jit(value)), rtol=1e-6)


def regression(length):
    return Regression(X[:length], initial=(0.0, 4.0)).build(observation=poisson)


def on_a_grid(y):
    """The posterior of the one coefficient."""
    grid = np.linspace(-8, 8, 4001)
    terms = stats.poisson.logpmf(y, np.exp(np.outer(grid, X[: len(y)])))
    weights = np.exp(np.nansum(terms, axis=1)) * stats.norm.pdf(grid, 0, 2)
    return grid, weights / weights.sum()


@pytest.mark.slow
def test_weights_give_the_exact_smoother_and_forecast(native):
    y = np.array([3.0, 0.0, 0.0])
    grid, weights = on_a_grid(y)
    mean, rates = weights @ grid, np.exp(np.outer(grid, X[3:5]))
    assert abs(jaxssm.smooth(regression(3), y).mean[0, 0] - mean) > 0.03
    smoothed = jaxssm.smooth(regression(3), y, KEY, num_samples=100000)
    assert_allclose(smoothed.mean[:, 0], mean, atol=0.01)
    assert_allclose(smoothed.cov[:, 0, 0], weights @ (grid - mean) ** 2, rtol=0.04)
    ahead = jaxssm.forecast(regression(5), y, 2, KEY, num_samples=100000)
    assert_allclose(ahead.mean[:, 0], weights @ rates, rtol=0.02)
    assert_allclose(
        ahead.var[:, 0], weights @ (rates + rates**2) - (weights @ rates) ** 2, rtol=0.1
    )
    paths = jaxssm.sample_forecast(KEY, regression(5), y, 2, 40000, num_samples=40000)
    assert_allclose(np.mean(paths[..., 0] == 0, 0), weights @ np.exp(-rates), atol=0.012)


def test_the_laplace_forecast_is_that_of_a_lognormal_rate(native):
    model = Level(0.2).build(observation=poisson)
    last, ahead = jaxssm.smooth(model, Y), jaxssm.forecast(model, Y, 3)
    var = last.cov[-1, 0, 0] + 0.2 * np.arange(1, 4)
    mean = np.exp(last.mean[-1, 0] + var / 2)
    assert_allclose(ahead.mean[:, 0], mean, rtol=1e-8)
    assert_allclose(ahead.var[:, 0], mean + mean**2 * np.expm1(var), rtol=1e-8)


def sparse(periods):
    x = np.random.default_rng(0).normal(size=periods)
    parts = Regression(x) + ARMA([0.8], var=0.49) + Level(1e-6)
    model = parts.build(observation=lambda s, t: dist.Poisson(jnp.exp(s[0] - 1)))
    return model, jaxssm.simulate(KEY, model, periods)


def test_uneven_weights_warn(native):
    with pytest.warns(RuntimeWarning, match="too uneven to trust"):
        jaxssm.smooth(*sparse(1500), KEY, num_samples=200)


@pytest.mark.slow
def test_fixed_and_slow_states_mix_in_a_long_series(native):
    model, y = sparse(5000)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        chain = jaxssm.sample_states_mcmc(KEY, model, y, num_samples=300, num_warmup=100)
    states, spread = np.asarray(chain.states)[:, ::500], jaxssm.smooth(model, y).cov[::500]
    assert np.ptp(states[:, :, 0], axis=1).max() < 1e-9
    assert_allclose(states.var(axis=0), np.diagonal(spread, axis1=1, axis2=2), rtol=0.5)
    assert np.median(jaxssm.diagnostics.inefficiency_factor(states[None]), axis=0).max() < 5


def test_a_chain_that_explores_too_little_is_named(native):
    model = regression(10)
    posterior = jaxssm.state_posterior(model, Y)
    draws = np.asarray(posterior.sample(KEY, (200,)))
    assert state_chain.describe_stuck_state(model, Y[:, None], draws) is None
    frozen = posterior.mean + 0.01 * (draws - posterior.mean)
    assert "'regression_0' explores only 1." in state_chain.describe_stuck_state(
        model, Y[:, None], frozen
    )


def with_fixed_states(y):
    variance = numpyro.sample("variance", dist.InverseGamma(4.0, 1.0))
    parts = Regression(X[: len(y)], initial=(0.5, 0.5))
    parts += Trend(variance, 0.0, initial=(0.0, np.array([0.5, 0.01])))
    model = parts.build(observation=lambda s, t: dist.Normal(0, jnp.exp(s[0] / 2)))
    numpyro.sample("y", jaxssm.StateSpace(model, len(y)), obs=y)


GAPS = 0 * Y[:6, None]
SWEEPS = {
    "cross-entropy": [blocks.States(), blocks.CrossEntropy("variance")],
    "random-walk": [blocks.States(), blocks.Metropolis("variance")],
}


@pytest.mark.parametrize("name", slow_but(SWEEPS, "cross-entropy"))
def test_sweeps_with_fixed_states_keep_the_joint_distribution(name, native):
    assert chain_z(with_fixed_states, SWEEPS[name], GAPS) < LIMIT


@pytest.mark.slow
def test_the_joint_test_sees_a_move_that_is_never_refused(native, monkeypatch):
    monkeypatch.setattr(
        hamiltonian, "accept", lambda key, ratio, new, old: (new, jnp.exp(0 * ratio))
    )
    monkeypatch.setattr(hamiltonian.axes, "grad", lambda f: jnp.zeros_like)
    assert chain_z(with_fixed_states, [blocks.States()], GAPS) > LIMIT


def drifting(y):
    variance = numpyro.sample("variance", dist.InverseGamma(4.0, 1.0))
    model = (Level(variance) + Seasonal(2, 0.0)).build(observation=poisson)
    numpyro.sample("y", jaxssm.StateSpace(model, len(y)), obs=y)


@pytest.mark.slow
def test_to_arviz_agrees_after_an_exact_and_an_approximate_sampler(native):
    summaries = []
    for kernel in (
        NUTS(drifting),
        jaxssm.CollapsedGibbs(drifting, [blocks.CrossEntropy("variance")]),
    ):
        mcmc = MCMC(kernel, num_warmup=500, num_samples=4000, progress_bar=False)
        mcmc.run(KEY, Y)
        idata = jaxssm.to_arviz(KEY, drifting, mcmc, Y, steps=2)
        paths = idata.predictions["y"].values
        assert (paths % 1 == 0).all()
        summaries.append(
            [*idata.posterior["states"].mean(("chain", "draw"))[:, 0], np.mean(paths < 2)]
        )
    assert_allclose(*summaries, atol=0.06)


@pytest.mark.parametrize("rate", [1e3, 1e6, 1e9])
def test_large_counts_have_a_likelihood(rate, native):
    rng, model = np.random.default_rng(0), Level(0.01).build(observation=poisson)
    for _ in range(30):
        y = rng.poisson(rate * np.exp(0.1 * np.cumsum(rng.normal(size=100))))
        spec = {"design": 1.0, "transition": 1.0, "state_var": 0.01, "initial": "diffuse"}
        near = jaxssm.LinearGaussian(obs_var=1 / y[:, None], **spec)
        limit = jaxssm.log_likelihood(near, np.log(y)) - np.log(y).sum()
        assert_allclose(jaxssm.log_likelihood(model, y), limit, atol=2e-3 + 300 / rate)


def exposed(size):
    return Level(0.1).build(
        observation=lambda s, t: dist.Poisson(jnp.asarray(size)[t] * jnp.exp(s[0]))
    )


@pytest.mark.slow
def test_an_exposure_is_needed_for_each_count_and_no_more(native):
    size = np.arange(1.0, 11)
    value = jaxssm.log_likelihood(exposed(size), Y)
    assert_allclose(jaxssm.log_likelihood(exposed(size + 0 * Y), Y), value)
    with pytest.raises(ValueError, match="past its end at period 8"):
        jaxssm.log_likelihood(exposed(size[:8]), Y)
    with pytest.raises(ValueError, match="past its end at period 10"):
        jaxssm.forecast(exposed(size), Y, 2)
    with pytest.raises(ValueError, match=r"y\[3\] is \[0.\], but its distribution has a param"):
        jaxssm.log_likelihood(exposed(size + 0 * Y), np.nan_to_num(Y))


@pytest.mark.parametrize("value", [-1, 0.5, 7])
def test_an_impossible_count_is_named_by_its_date(value, native):
    y = pd.Series(Y, pd.period_range("2001-01", periods=10, freq="M"))
    y["2001-05"] = value
    model = Level(0.1).build(observation=lambda s, t: dist.Binomial(6, logits=s[0]))
    with pytest.raises(ValueError, match=r"\(2001-05\).*outside the support"):
        jaxssm.log_likelihood(model, y)
