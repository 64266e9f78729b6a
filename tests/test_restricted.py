"""`Restricted`: regions, the chance R, the samplers and the Bayes factor."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import MCMC
from scipy import stats
from scipy.special import logsumexp

import grid
import jaxssm
from factor_oracle import companion
from jaxssm import Box, Restricted, blocks
from jaxssm.linalg.stability import is_stable
from jaxssm.regions import Linear, Predicate, Stable
from jaxssm.spec.restricted import log_chance_inside
from joint import LIMIT, chain_z

pytestmark = pytest.mark.usefixtures("native")
KEY = jax.random.key(0)
Y = np.array([0.2, -0.1, 0.1, np.nan, 0.3, 0.9, 0.6, 0.0])


@pytest.mark.parametrize(("n", "lags"), [(1, 1), (1, 5), (2, 2), (3, 1), (3, 2), (5, 3)])
def test_stability_equals_eigenvalues_near_the_boundary(n, lags):
    rng = np.random.default_rng(0)
    blocks_ = rng.normal(size=(600, lags, n, n))
    blocks_[:100] = np.eye(n) * (np.arange(lags) == 0)[:, None, None]
    blocks_[:50] += 1e-3 * rng.normal(size=(50, lags, n, n))
    radius = np.array([np.abs(np.linalg.eigvals(companion(b, lags))).max() for b in blocks_])
    wanted = 1 + rng.choice([-1, 1], 600) * 10 ** rng.uniform(-9, -0.3, 600)
    blocks_ *= ((wanted / radius)[:, None] ** np.arange(1, lags + 1))[..., None, None]
    matrices = blocks_.swapaxes(1, 2).reshape(600, n, -1)
    assert_array_equal(jax.jit(is_stable)(matrices), wanted < 1)
    assert_array_equal(jax.jit(lambda x: jax.lax.map(is_stable, x))(matrices), wanted < 1)
    assert not is_stable(np.eye(n, n * lags))


def test_the_chance_of_landing_inside_equals_normal_probabilities():
    cov, mean = np.array([[1.0, 0.6], [0.6, 2.0]]), np.array([[0.2, -0.1]])

    def chance(region, noise=cov):
        return np.exp(log_chance_inside(KEY, region, mean, noise[None], 100000)[0])

    box = Box([0, -np.inf], [2, 1])
    expected = stats.multivariate_normal(mean[0], cov).cdf([2, 1], lower_limit=[0, -50])
    assert_allclose(chance(box), expected, rtol=3e-3)
    assert_allclose(chance(Predicate(lambda x: box.contains(x))), expected, rtol=0.015)
    assert_allclose(chance(Linear([1, 1], 12)), stats.norm.sf(12, 0.1, 4.2**0.5))
    assert_allclose(
        chance(box, np.array([[1.0, 4.0]])),
        np.diff(stats.norm.cdf([0, 2], 0.2)) * stats.norm.cdf(0.55),
    )
    triangle = Box(0) & Linear([1, 1], upper=2)
    assert_allclose(chance(triangle), chance(triangle & Predicate(lambda x: x[0] < 99)), rtol=0.03)


def walk(variance, region=None):
    model = jaxssm.LinearGaussian(
        design=1, transition=1, obs_var=0.1, state_var=variance, initial=jaxssm.Initial(0.5, 1.0)
    )
    return model if region is None else Restricted(model, region)


def bounded(y, region=Box(0, 1)):  # noqa: B008
    variance = numpyro.sample("variance", dist.InverseGamma(3.0, 0.3))
    numpyro.sample("y", jaxssm.StateSpace(walk(variance, region), len(y)), obs=y)


def on_grid(variance, low=0.0, high=1.0, renormalised=True):
    nodes, weights = np.polynomial.legendre.leggauss(150)
    nodes, weights = low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2
    start, transition = (
        stats.norm.pdf(nodes, 0.5),
        stats.norm.pdf(nodes, nodes[:, None], variance**0.5),
    )
    if renormalised:
        start, transition = start / (start @ weights), transition / (transition @ weights)[:, None]
    rows = [
        np.ones_like(nodes) if np.isnan(value) else stats.norm.pdf(value, nodes, 0.1**0.5)
        for value in Y
    ]
    return grid.on_grid(nodes, weights, start, transition, rows)


def posterior(**options):
    """The log evidence, and the means of the log variance and of the states."""
    values = np.geomspace(0.01, 30, 80)
    grid_results = [on_grid(v, **options) for v in values]
    logs = (
        np.array([log_value for log_value, _ in grid_results])
        + stats.invgamma.logpdf(values, 3, scale=0.3)
        + np.log(values)
    )
    means = [[np.log(v), *states] for v, (_, states) in zip(values, grid_results, strict=True)]
    return logsumexp(logs), np.average(means, axis=0, weights=np.exp(logs - logs.max()))


def run(kernel, *args):
    mcmc = MCMC(kernel, num_warmup=500, num_samples=40000, progress_bar=False)
    mcmc.run(KEY, Y, *args)
    return jax.device_get(mcmc.get_samples(group_by_chain=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    ["auto", "multi_move", "single_move", "switch", "cogley_sargent", "cogley_sargent_single"],
)
def test_a_bounded_walk_equals_quadrature(method):
    draws = run(
        jaxssm.CollapsedGibbs(bounded, [blocks.States(method), "variance"], keep_states=True)
    )
    assert np.all(Box(0, 1).contains(draws["states"]))
    means = np.array([np.log(draws["variance"]).mean(), *draws["states"][0].mean(axis=0)[:, 0]])
    exact, approximate = posterior()[1], posterior(renormalised=False)[1]
    assert abs(exact[0] - approximate[0]) > 0.3
    expected = approximate if method.startswith("cogley") else exact
    assert_allclose(means[0], expected[0], atol=0.05)
    assert_allclose(means[1:], expected[1:], atol=0.012)


def test_the_bayes_factor_equals_quadrature():
    draws = run(jaxssm.CollapsedGibbs(bounded, ["variance"], keep_states=True), None)
    states = draws.pop("states")
    factor = jaxssm.bayes_factor(KEY, lambda p: walk(p["variance"], Box(0, 1)), draws, states)
    expected = posterior()[0] - posterior(low=-4, high=5, renormalised=False)[0]
    assert abs(factor.log_bayes_factor - expected) < 4 * factor.std_error < 0.4
    assert_allclose(factor.probability, np.mean(Box(0, 1).contains(states).all(axis=-1)))


def stable_var(y):
    x = np.random.default_rng(0).normal(size=(6, 2))
    model = jaxssm.LinearGaussian(
        design=np.stack([np.kron(np.eye(2), row) for row in x]),
        transition=np.eye(4),
        obs_cov=numpyro.sample("noise", dist.InverseWishart(6.0, 3 * np.eye(2))),
        state_cov=numpyro.sample("drift", dist.InverseWishart(9.0, 0.3 * np.eye(4) + 0.1)),
        initial=jaxssm.Initial([0.7, 0, 0, 0.7], 0.1 * np.eye(4)),
    )
    numpyro.sample("y", jaxssm.StateSpace(Restricted(model, Stable(2, intercept=False)), 6), obs=y)


@pytest.mark.slow
def test_a_stable_var_keeps_the_joint_distribution():
    gaps = np.zeros((6, 2))
    gaps[2, 0] = np.nan
    assert chain_z(stable_var, ["noise", "drift"], gaps) < LIMIT


@pytest.mark.slow
def test_the_joint_test_sees_the_approximation():
    assert chain_z(stable_var, [blocks.States("cogley_sargent"), "drift"], np.zeros((6, 2))) > LIMIT


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chain is stuck")
def test_a_start_is_found_far_from_the_data_and_an_empty_region_is_reported():
    options = {"num_samples": 200, "num_warmup": 200}
    draws = jaxssm.sample_states_mcmc(KEY, walk(1e-4, Box(50, 51)), Y, **options).states
    assert 50 <= draws.min() < draws.max() < 50.1
    with pytest.raises(ValueError, match="No state inside the region"):
        jaxssm.sample_states_mcmc(KEY, walk(0.1, Box(0, 1) & Box(2, 3)), Y, **options)
    with pytest.warns(RuntimeWarning, match="stuck"):
        jaxssm.sample_states_mcmc(KEY, walk(0.1, Box(5, 6)), Y, method="multi_move", **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Box(1, 0), "region is empty"),
        (lambda: walk(1.0, Box([0, 0])), "2 bounds, but there are 1 states"),
        (lambda: walk(1.0, Stable(2)), "needs 6 states"),
        (lambda: walk(1.0, Predicate(jnp.sum)), "one boolean"),
        (lambda: jaxssm.log_likelihood(walk(1.0, Box(0)), Y), "sample_states_mcmc"),
        (lambda: run(jaxssm.CollapsedGibbs(bounded)), r"\['variance'\] need blocks"),
    ],
)
def test_a_bad_region_or_argument_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
