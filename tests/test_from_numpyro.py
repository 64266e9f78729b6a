"""A NumPyro function as a model: against NumPyro's own NUTS, and against known laws."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.diagnostics import summary
from numpyro.infer import MCMC, NUTS
from pandas.testing import assert_frame_equal

import jaxssm
import own_models
from jaxssm import models
from jaxssm.components import Level

pytestmark = pytest.mark.usefixtures("native")
FLOW = jaxssm.datasets.nile()
QUIET = {"progress_bar": False}


def observe(model, y):
    numpyro.sample("y", jaxssm.StateSpace(model, len(y)), obs=y)


def hierarchical_level(y):
    size = numpyro.sample("size", dist.Gamma(20.0, 20 / 30000))
    noise = numpyro.sample("noise", dist.InverseGamma(3.0, size))
    drift = numpyro.sample("drift", dist.HalfNormal(100.0))
    numpyro.deterministic("ratio", drift**2 / noise)
    observe(Level(drift**2).build(obs_var=noise), y)


def check_against_nuts(fit, function, *arguments):
    mcmc = MCMC(NUTS(function), num_warmup=500, num_samples=3000, **QUIET)
    mcmc.run(jax.random.key(0), *arguments)
    table = fit.summary()
    for name, peer in summary(mcmc.get_samples(True)).items():
        rows = table[table.index.str.split("[").str[0] == name]
        error = np.sqrt(rows["sd"] ** 2 / rows["ess"] + peer["std"] ** 2 / peer["n_eff"])
        assert len(rows) and (np.abs(rows["mean"] - peer["mean"]) < 4.5 * error).all(), name


@pytest.mark.contract
@pytest.mark.parametrize("blocks", [[], ["noise"]], ids=["NUTS", "blocks"])
def test_the_posterior_agrees_with_numpyros_nuts(blocks, tmp_path):
    fit = models.from_numpyro(hierarchical_level, blocks=blocks).fit(FLOW, **QUIET)
    check_against_nuts(fit, hierarchical_level, FLOW.to_numpy(float))
    fit.save(tmp_path / "fit.nc")
    assert_frame_equal(models.load(tmp_path / "fit.nc").forecast(3), fit.forecast(3))


def test_a_plate_with_regressors_for_each_series_agrees_with_nuts():
    rng, shops = np.random.default_rng(0), ["north", "south", "east"]
    price = pd.DataFrame(rng.normal(size=(42, 3)), columns=shops)
    sales = price[:40] * [-3, 0, 2] + 0.5 * rng.normal(size=(40, 3))
    model = models.from_numpyro(own_models.shops)
    fit = model.fit(sales, regressors={"price": price[:40].iloc[:, ::-1]}, **QUIET)
    check_against_nuts(fit, own_models.shops, sales.to_numpy(), {"price": price[:40].to_numpy()})
    effects = fit.summary()["mean"][[f"effect[{shop}]" for shop in shops]].to_numpy()
    level = fit.paths("states")["mean"].iloc[-1].to_numpy()
    ahead = fit.forecast(2, regressors={"price": price[40:]})["mean"]
    assert_allclose(ahead, level + effects * price[40:], atol=0.05)


def test_a_site_in_the_time_plate_is_a_path_and_goes_on():
    def known_walk(y):
        with numpyro.plate("time", len(y)):
            steps = numpyro.sample("steps", dist.Normal())
        walk = numpyro.deterministic("walk", 0.5 * steps.cumsum())
        observe(Level(0.0, initial=(0, 0)).build(obs_var=1.0, obs_intercept=walk[:, None]), y)

    y = pd.Series(np.linspace(0, 4, 12), pd.period_range("2020Q1", periods=12, freq="Q"))
    fit = models.from_numpyro(known_walk).fit(y, **QUIET)
    exact = Level(0.25, initial=(0, 0.25)).build(obs_var=1.0)
    assert fit.paths("walk").index.equals(y.index)
    assert_allclose(fit.paths("walk")["mean"], jaxssm.smooth(exact, y.values).mean, atol=0.05)
    table, ahead = fit.forecast(8), jaxssm.forecast(exact, y.values, 8)
    assert_allclose(table["mean"], ahead.mean, atol=0.1)
    assert_allclose(table["sd"], np.sqrt(ahead.cov[:, 0]), rtol=0.05)
    for refused in lambda: fit.update([1.0]), lambda: fit.paths("walk", filtered=True):
        with pytest.raises(TypeError, match="path of"):
            refused()


def test_maximum_likelihood_takes_the_priors_as_bounds():
    def level(y):
        noise, drift = (numpyro.sample(name, dist.HalfNormal(50.0)) for name in ("noise", "drift"))
        observe(Level(drift**2).build(obs_var=noise**2), y)

    fit, ready = (m.fit_mle(FLOW) for m in (models.from_numpyro(level), models.Structural(Level())))
    assert_allclose(fit.forecast(3), ready.forecast(3), rtol=1e-3)
    with pytest.raises(TypeError, match="prior of 'noise' depends on another site"):
        models.from_numpyro(hierarchical_level).fit_mle(FLOW)


@pytest.mark.slow
def test_a_plate_of_counts_recovers_each_rate():
    def counts(y):
        def shop(drift):
            return Level(drift**2).build(observation=lambda s, t: dist.Poisson(jnp.exp(s[0])))

        with numpyro.plate("shop", y.shape[1]):
            model = jax.vmap(shop)(numpyro.sample("drift", dist.HalfNormal(0.3)))
            numpyro.sample("y", jaxssm.StateSpace(model, len(y)), obs=y.T[..., None])

    y = np.random.default_rng(0).poisson([20, 200], (40, 2))
    fit = models.from_numpyro(counts).fit(y, num_samples=500, **QUIET)
    assert_allclose(fit.forecast(1)["mean"], [[20, 200]], rtol=0.2)
    assert_allclose(fit.paths("mean")["mean"].mean(), y.mean(0), rtol=0.03)


def with_level(observed=lambda y, size: y, site=lambda size: None):
    def function(y):
        size = numpyro.sample("size", dist.HalfNormal(100.0))
        site(size)
        space = jaxssm.StateSpace(Level(size**2).build(obs_var=1e4), len(y))
        numpyro.sample("y", space, obs=observed(y, size))

    return function


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y: numpyro.sample("y", dist.Normal(), obs=y), "one StateSpace site"),
        (with_level(lambda y, size: None), "needs obs=y"),
        (with_level(lambda y, size: np.log(y)), "observe the data as they are"),
        (with_level(lambda y, size: y - size), "observe the data as they are"),
        (with_level(site=lambda size: numpyro.param("a", 1.0)), "'a' is a param"),
        (with_level(site=lambda size: numpyro.sample("a", dist.Bernoulli(0.5))), "discrete"),
        (with_level(site=lambda size: numpyro.sample("a", dist.Uniform(0, size))), "bounds of 'a'"),
    ],
)
def test_a_function_that_cannot_be_a_model_is_refused_with_the_reason(function, message):
    with pytest.raises(ValueError, match=message):
        models.from_numpyro(function).fit(FLOW, **QUIET)
