"""`StateSpace` in NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, log_likelihood
from numpyro.infer.util import log_density

import jaxssm
import oracle
from marks import slow_but

NILE = jaxssm.datasets.nile().to_numpy().copy()
NILE[[20, 21, 70]] = np.nan
pytestmark = pytest.mark.filterwarnings("error:Out-of-support")


def level(noise, drift=1.0, initial="diffuse"):
    return jaxssm.LinearGaussian(
        design=[[1.0]],
        transition=[[1.0]],
        obs_var=[noise**2],
        state_var=[drift**2],
        initial=initial,
    )


def exact(noise, y, drift=1.0):
    spec = {"design": [[1]], "transition": [[1]], "obs_var": [noise**2], "state_var": [drift**2]}
    return oracle.log_likelihood(spec | {"initial": "diffuse"}, y)


def trend(y=None):
    noise = numpyro.sample("noise", dist.HalfNormal(200.0))
    drift = numpyro.sample("drift", dist.HalfNormal(200.0))
    numpyro.sample("y", jaxssm.StateSpace(level(noise, drift), 100), obs=y)


@pytest.fixture(scope="module")
def quadrature():
    """The posterior means and standard deviations of `trend`, from the oracle on a grid."""
    grid = np.stack(np.meshgrid(np.arange(50.0, 200, 6), np.arange(2.0, 140, 5)), -1).reshape(-1, 2)
    logs = np.array([exact(noise, NILE, drift) for noise, drift in grid])
    weights = np.exp(logs - logs.max() - 0.5 * np.sum(grid**2, axis=1) / 200**2)
    mean = np.average(grid, axis=0, weights=weights)
    return mean, np.average((grid - mean) ** 2, axis=0, weights=weights) ** 0.5


@pytest.mark.parametrize(
    "chain_method", slow_but(["sequential", "vectorized", "parallel"], "vectorized")
)
def test_nuts_equals_quadrature_with_every_chain_method(chain_method, backend, quadrature):
    mcmc = MCMC(
        NUTS(trend),
        num_warmup=400,
        num_samples=1500,
        num_chains=2,
        chain_method=chain_method,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), NILE)
    draws = np.column_stack([mcmc.get_samples()[name] for name in ("noise", "drift")])
    mean, deviation = quadrature
    assert_allclose(draws.mean(axis=0) / deviation, mean / deviation, atol=0.15)
    assert_allclose(draws.std(axis=0), deviation, rtol=0.12)


def test_svi_comes_near_quadrature(quadrature):
    guide = autoguide.AutoMultivariateNormal(
        trend, init_loc_fn=numpyro.infer.init_to_value(values={"noise": 50.0, "drift": 100.0})
    )
    svi = SVI(trend, guide, numpyro.optim.Adam(0.01), Trace_ELBO(8))
    result = svi.run(jax.random.key(0), 1500, NILE, progress_bar=False)
    median, (mean, deviation) = guide.median(result.params), quadrature
    assert_allclose([median["noise"], median["drift"]] / deviation, mean / deviation, atol=0.4)


@pytest.mark.parametrize("form", [np.asarray, jnp.asarray, lambda y: y[:, None], list])
def test_gaps_pass_validation(form):
    distribution = jaxssm.StateSpace(level(120.0, 40.0), 100, validate_args=True)
    assert_allclose(distribution.log_prob(form(NILE)), exact(120, NILE, 40))
    assert distribution.support(form(NILE))


def test_a_pandas_series_serves_as_the_observation():
    series = jaxssm.datasets.nile()
    mcmc = MCMC(NUTS(trend), num_warmup=5, num_samples=5, progress_bar=False)
    mcmc.run(jax.random.key(0), series)
    draws = mcmc.get_samples()
    distribution = jaxssm.StateSpace(level(draws["noise"][0], draws["drift"][0]), 100)
    terms = log_likelihood(trend, draws, series)["y"]
    assert_allclose(terms[0], distribution.log_prob(series))


@pytest.mark.slow
def test_batch_shapes_broadcast(backend):
    noises = jnp.array([[1.0], [2.0]])
    distribution = jaxssm.StateSpace(jax.vmap(jax.vmap(level))(noises), 6)
    assert (distribution.batch_shape, distribution.event_shape) == ((2, 1), (6, 1))
    assert distribution.sample(jax.random.key(0), (5,)).shape == (5, 2, 1, 6, 1)
    assert distribution.expand((2, 3)).sample(jax.random.PRNGKey(0)).shape == (2, 3, 6, 1)
    ys = np.random.default_rng(0).normal(size=(3, 6, 1))
    expected = [[exact(noise, y) for y in ys] for noise in (1, 2)]
    assert_allclose(jax.jit(lambda d: d.log_prob(ys))(distribution), expected)
    assert_allclose(distribution.log_prob(ys[0]), np.array(expected)[:, :1])
    with pytest.raises(ValueError, match="do not broadcast"):
        distribution.log_prob(np.zeros((3, 1, 6, 1)))
    with pytest.raises(ValueError, match=r"y has shape \(7, 1\).*\(6, 1\)"):
        distribution.log_prob(np.zeros(7))


def test_a_batch_axis_is_not_taken_for_time():
    scales = jnp.array([1.0, 2.0, 3.0])
    batch = jax.vmap(level)(scales)
    y = np.array([1.0, 3.0, 2.0])
    assert_allclose(jaxssm.StateSpace(batch, 3).log_prob(y), [exact(s, y) for s in (1, 2, 3)])


def test_a_plate_sums_its_series_densities_and_draws_them_apart():
    ys = np.random.default_rng(1).normal(size=(3, 6, 1))

    def panel(ys=None):
        shared = numpyro.sample("shared", dist.Exponential(1.0))
        with numpyro.plate("series", 3):
            noises = numpyro.sample("noises", dist.Exponential(1.0))
            numpyro.sample("a", jaxssm.StateSpace(jax.vmap(level)(noises), 6), obs=ys)
            numpyro.sample("b", jaxssm.StateSpace(level(shared), 6), obs=ys)

    value, _ = log_density(panel, (ys,), {}, {"shared": 0.5, "noises": jnp.array([1.0, 2.0, 3.0])})
    expected = sum(exact(i + 1, y) + exact(0.5, y) for i, y in enumerate(ys)) - 6.5
    assert_allclose(value, expected)
    draws = Predictive(panel, num_samples=4)(jax.random.key(0))
    assert draws["a"].shape == draws["b"].shape == (4, 3, 6, 1)
    assert len(np.unique(draws["b"])) == draws["b"].size


def test_predictive_draws_have_the_models_variance():
    draws = {"noise": jnp.full(300, 3.0), "drift": jnp.full(300, 4.0)}
    y = Predictive(trend, draws)(jax.random.key(0))["y"]
    assert y.shape == (300, 100, 1)
    assert_allclose(np.diff(y, axis=1).var(), 2 * 9 + 16, rtol=0.03)


@pytest.mark.slow
def test_nuts_rejects_explosive_draws_instead_of_raising():
    def autoregression(y, fixed=None):
        phi = numpyro.sample("phi", dist.Normal(0, 1).expand([2]))
        model = jaxssm.LinearGaussian(
            design=[[1.0, 0.0]],
            transition=fixed or [[phi[0], phi[1]], [1.0, 0.0]],
            obs_var=0.0,
            state_var=[1.0, 0.0],
            initial="stationary",
        )
        numpyro.sample("y", jaxssm.StateSpace(model, len(y)), obs=y)

    y = np.random.default_rng(2).normal(size=30)
    mcmc = MCMC(NUTS(autoregression), num_warmup=100, num_samples=100, progress_bar=False)
    for seed in range(3):
        mcmc.run(jax.random.key(seed), y)
        first, second = mcmc.get_samples()["phi"].T
        assert np.all((np.abs(first) < 1 - second) & (second > -1))
    with pytest.raises(ValueError, match="unit root"):
        mcmc.run(jax.random.key(0), y, fixed=[[1.0, 0.0], [1.0, 0.0]])
