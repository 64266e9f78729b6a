"""Each block of `CollapsedGibbs` under the joint-distribution test, and what they refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.infer import MCMC

import jaxssm
from jaxssm import blocks
from jaxssm.components import Cycle, Level, Seasonal
from jaxssm.mcmc import joint_density
from jaxssm.mcmc.regression import SharedNoise
from jaxssm.mcmc.variances import AnyVariance
from jaxssm.spec.system import assemble
from joint import LIMIT, sweep_z
from marks import slow_but

pytestmark = pytest.mark.usefixtures("native")
X = np.random.default_rng(0).normal(size=(7, 3, 2))
GAPS = np.zeros((7, 3))
GAPS[1, 0] = GAPS[3] = GAPS[4, 1:] = GAPS[5, 2] = np.nan
KNOWN = jaxssm.Initial([1.0, 0.0], np.eye(2))


def observe(y, method="auto", **arrays):
    defaults = {"design": X[0], "transition": 0.8 * np.eye(2), "initial": KNOWN}
    for noise, size in ("obs", 3), ("state", 2):
        if f"{noise}_cov" not in arrays:
            defaults[f"{noise}_var"] = np.full(size, 0.5)
    model = jaxssm.LinearGaussian(**(defaults | arrays))
    sample("y", jaxssm.StateSpace(model, 7, method=method), obs=y)


def variances(y):
    noise = sample("noise", dist.InverseGamma(3.0, 2.0).expand([2]))
    drift = sample("drift", dist.InverseGamma(2.0, 1.0))
    cycle = sample("cycle", dist.Gamma(2.0, 4.0))
    parts = (
        Level(drift, initial=(0, 1)) + Seasonal(3, 2 * drift, initial=(0, 1)) + Cycle(5, 0.7, cycle)
    )
    model = parts.build(obs_var=noise[np.array([0, 1, 0])] * np.linspace(1, 2, 7)[:, None])
    sample("y", jaxssm.StateSpace(model, 7), obs=y)


def covariances(y):
    noise = sample("noise", dist.InverseWishart(6.0, 0.5 * np.eye(3) + 2))
    observe(y, obs_cov=noise, state_cov=sample("drift", dist.InverseWishart(5.0, np.eye(2) - 0.3)))


def common_level(y):
    noise = sample("noise", dist.InverseWishart(5.0, np.diag([1.0, 2.0, 4.0]) + 1))
    model = Level(2.0, initial=(3, 4)).build(obs_cov=noise, obs_intercept=[1, 0, 2])
    sample("y", jaxssm.StateSpace(model, 7), obs=y)


def regression(y, method="auto"):
    beta = sample("beta", dist.MultivariateNormal(np.array([1.0, -1.0]), np.eye(2) + 0.5))
    drift = sample("drift", dist.InverseGamma(3.0, 2.0).expand([2]))
    observe(y, method, obs_intercept=X @ beta, state_intercept=beta / 2, state_var=drift)


def factors(y, noise=None):
    loadings = sample("loadings", dist.Normal(0.5, 1.0).expand([2, 2]))
    persistence = sample("persistence", dist.TruncatedNormal(0.3, 0.6, low=-1, high=1).expand([2]))
    design = jnp.vstack([np.array([1.0, 0.0]), loadings])
    observe(y, design=design, transition=jnp.diag(persistence), initial="stationary", **noise or {})


def redraw_drift(key, values, states):
    errors = states[1:] - 0.8 * states[:-1] - values["beta"] / 2
    return {"drift": (2 + jnp.sum(errors**2, axis=0) / 2) / jax.random.gamma(key, 6.0, (2,))}


SWEEPS = {
    "variances": (variances, ["noise", "drift", blocks.Metropolis("cycle")]),
    "covariances": (covariances, ["noise", "drift"]),
    "integrated regression": (regression, ["drift", "beta"]),
    "banded regression": (lambda y: regression(y, "precision"), ["beta", "drift"]),
    "own function": (
        regression,
        [blocks.Regression("beta", given_states=True), blocks.Custom("drift", redraw_drift)],
    ),
    "loadings by series": (factors, ["loadings", blocks.Autoregression("persistence")]),
    "loadings with correlated noise": (
        lambda y: factors(y, {"obs_cov": np.eye(3) + 0.7}),
        ["loadings", blocks.Metropolis("persistence", given_states=True)],
    ),
    "tailored": (factors, [blocks.Tailored("persistence")]),
}


@pytest.mark.parametrize("name", slow_but(SWEEPS, "covariances"))
def test_each_sweep_keeps_the_joint_distribution(name):
    assert sweep_z(*SWEEPS[name], GAPS) < LIMIT


@pytest.mark.slow
def test_a_variance_under_any_prior_keeps_the_joint_distribution():
    assert sweep_z(variances, [AnyVariance("cycle")], GAPS, vet=False) < LIMIT


@pytest.mark.slow
def test_the_joint_test_sees_stale_states():
    """The states must be drawn again after a step that integrates them out."""

    class Stale(blocks.Regression):
        def _likelihood(self, context):
            return blocks.Regression("beta")._likelihood(context)

    assert sweep_z(regression, [Stale("beta", given_states=True), "drift"], GAPS, vet=False) > LIMIT


@pytest.mark.slow
def test_the_joint_test_sees_gaps_filled_by_their_mean(monkeypatch):
    monkeypatch.setattr(
        joint_density.random,
        "normal",
        lambda key, shape, dtype: jax.random.normal(key, shape) * (shape != (7, 3)),
    )
    assert sweep_z(covariances, ["noise"], GAPS, vet=False) > LIMIT


def test_gaps_in_concrete_data_are_filled_from_their_conditional():
    cov, y = np.eye(3) + 0.7, X[..., 0] + GAPS
    system = assemble(Level(1.0).build(obs_cov=cov), jnp.asarray(y))
    keys = jax.random.split(jax.random.key(0), 40000)
    draws = jax.vmap(
        lambda key: joint_density.fill_gaps(
            key, system, joint_density.find_partial_rows(y), np.ones((7, 1))
        )
    )(keys)[:, 4, 1:]
    assert_allclose(draws.mean(axis=0), 1 + cov[1:, 0] / cov[0, 0] * (y[4, 0] - 1), atol=0.02)
    assert_allclose(np.cov(draws.T), np.linalg.inv(np.linalg.inv(cov)[1:, 1:]), atol=0.03)


@pytest.mark.slow
def test_a_noise_variance_shared_by_series_keeps_the_joint_distribution():
    assert sweep_z(common_level, [SharedNoise("noise")], GAPS, vet=False) < LIMIT


def positive(name="site"):
    return sample(name, dist.InverseGamma(3.0, 2.0))


def hierarchy(y):
    variance = positive()
    observe(
        y,
        obs_var=variance * jnp.ones(3),
        obs_intercept=sample("mean", dist.Normal(0, variance).expand([3])),
    )


@pytest.mark.parametrize(
    ("model", "block", "message"),
    [
        (variances, "cycle", "prior of 'cycle' is Gamma, which is not conjugate"),
        (variances, blocks.InverseGamma("cycle"), "needs InverseGamma"),
        (variances, blocks.InverseWishart("noise"), "needs InverseWishart"),
        (variances, blocks.Regression("noise"), "needs Normal"),
        (variances, "nosie", r"blocks names \['nosie'\]"),
        (lambda y: observe(y, obs_var=positive() ** 2 * jnp.ones(3)), "site", "not conjugate for"),
        (lambda y: observe(y, obs_var=positive() + jnp.ones(3)), "site", "not conjugate for"),
        (hierarchy, "site", "not conjugate for"),
        (factors, blocks.Regression("loadings"), "not conjugate for"),
        (
            lambda y: observe(y, obs_var=[0, 1, 1], design=sample("site", dist.Normal()) + X[0]),
            "site",
            "an equation that has no noise",
        ),
        (regression, blocks.Custom("drift", lambda *_: {"drift": 1.0}), "must return a dict with"),
    ],
)
def test_a_block_that_does_not_suit_its_site_is_refused(model, block, message):
    mcmc = MCMC(jaxssm.CollapsedGibbs(model, [block]), num_warmup=1, num_samples=1)
    with pytest.raises(ValueError, match=message):
        mcmc.run(jax.random.key(0), X[..., 0] + GAPS)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["eager", "traced"])
def test_a_block_cannot_integrate_out_the_states_of_counts(wrap):
    def counts(y):
        mean = sample("mean", dist.Normal())
        model = Level(0.1, initial=(0.0, 1.0)).build(
            observation=lambda signal, t: dist.Poisson(jnp.exp(mean + signal[0]))
        )
        sample("y", jaxssm.StateSpace(model, len(y)), obs=y)

    kernel = jaxssm.CollapsedGibbs(counts, [blocks.Regression("mean", given_states=False)])
    with pytest.raises(ValueError, match="only the states of a LinearGaussian"):
        wrap(lambda y: kernel.init(jax.random.key(0), 1, None, (y,)))(np.ones(8))
