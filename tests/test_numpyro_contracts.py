"""What NumPyro and ArviZ expect of a distribution and a kernel: it works, or is refused by name."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import MCMC, Predictive, init_to_median, init_to_value
from numpyro.infer.util import log_density

import jaxssm
from jaxssm import blocks, regions
from jaxssm.components import Level, Seasonal, Trend
from jaxssm.labelled.idata import import_arviz
from jaxssm.models import TVPVAR, DynamicFactor, FactorVAR, Structural
from marks import slow_but

pytestmark = [pytest.mark.contract, pytest.mark.usefixtures("native")]
RNG, KEY, T = np.random.default_rng(0), jax.random.key(0), 12
YS = RNG.normal(size=(3, T, 1)).cumsum(1)
Y, SEEN, LEVEL = YS[0], np.arange(T) >= 5, Level(1.0).build(obs_var=1.0)


def density(y, *contexts, **options):
    def model():
        def site():
            numpyro.sample("y", jaxssm.StateSpace(LEVEL, T), obs=y, **options)

        for context in contexts:
            site = context()(site)
        site()

    return log_density(handlers.seed(model, 0), (), {}, {})[0]


def plate(size):
    return lambda: numpyro.plate("p", size)


def mask(value):
    return lambda: handlers.mask(mask=jnp.asarray(value))


def test_masks_scales_and_plates_apply_to_whole_series():
    each = np.array([jaxssm.log_likelihood(LEVEL, y) for y in YS])
    kept = np.array([True, False, True])
    assert_allclose(density(Y[:, 0], mask(True)), each[0])
    assert density(Y[:, 0], mask(False)) == 0
    assert_allclose(density(YS, plate(3), mask(kept)), each @ kept)
    assert_allclose(density(YS, mask(kept), plate(3)), each @ kept)
    assert_allclose(
        density(YS, plate(3), lambda: handlers.scale(scale=kept + 1.0)), each @ (kept + 1)
    )
    square = np.tile(Y, (T, 1, 1))
    assert_allclose(density(square, plate(T), mask(SEEN)), SEEN.sum() * each[0])


@pytest.mark.parametrize(
    ("contexts", "options", "message"),
    [
        ([mask(SEEN)], {}, "mask of shape.*NaN"),
        ([mask(SEEN[:, None])], {}, "mask of shape.*NaN"),
        ([], {"obs_mask": SEEN}, "mask of shape.*NaN"),
        ([plate(T)], {}, "plate of size 12"),
        ([plate(T), mask(SEEN)], {}, "plate of size 12"),
        ([mask(SEEN), plate(T)], {}, "plate of size 12"),
        ([lambda: handlers.scale(scale=1.0 + SEEN)], {}, "scale of shape"),
    ],
)
def test_masks_scales_and_plates_over_periods_are_refused(contexts, options, message):
    with pytest.raises(ValueError, match=message):
        density(Y, *contexts, **options)


def model(y, name="q"):
    h, q = (
        numpyro.sample("h", dist.InverseGamma(3.0, 3.0)),
        numpyro.sample(name, dist.HalfNormal(2)),
    )
    numpyro.sample("y", jaxssm.StateSpace(Level(q).build(obs_var=h), T), obs=y)


def counts(rate=jnp.exp):
    exposure = jnp.arange(1.0, T + 1)
    return jaxssm.NonGaussian(
        observation=lambda x, t: dist.Poisson(exposure[t] * rate(x[0])),
        transition=1.0,
        state_var=0.1,
        initial="diffuse",
    )


@pytest.mark.parametrize(
    ("wrap", "kind"),
    [(handlers.scale(scale=0.5), "scaled"), (handlers.mask(mask=jnp.array(True)), "masked")],
)
def test_the_tools_refuse_a_site_that_they_would_misread(wrap, kind):
    def wrapped(y):
        numpyro.sample("q", dist.Normal())
        with wrap:
            numpyro.sample("y", jaxssm.StateSpace(counts(), T), obs=y)

    with pytest.raises(ValueError, match=f"'y', which is {kind}"):
        jaxssm.importance_correction(KEY, wrapped, {"q": np.ones(2)}, np.ones(T))
    with pytest.raises(ValueError, match=f"'y', which is {kind}"):
        jaxssm.CollapsedGibbs(wrapped).init(KEY, 1, None, (np.ones(T),))


@pytest.mark.parametrize("name", ["state", "states", "time", "series"])
def test_a_site_may_have_the_name_of_an_axis(name):
    idata = jaxssm.to_arviz(KEY, model, {"h": np.ones(4), name: np.full(4, 2.0)}, Y, name)
    assert idata["posterior"][name].values.tolist() == [[2] * 4]
    assert len(idata["posterior"].data_vars) == 3


def test_the_kernel_takes_strategies_has_nuts_fields_and_pickles():
    kernel = jaxssm.CollapsedGibbs(model, ["h"], init_strategy=init_to_value(values={"h": 1234.0}))
    assert kernel.init(KEY, 5, None, (Y,), {}).z["h"] == 1234
    kernel = jaxssm.CollapsedGibbs(model, ["h"], init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=5, num_samples=5, progress_bar=False)
    mcmc.run(KEY, Y, extra_fields=("num_steps", "adapt_state.step_size", "potential_energy"))
    assert (mcmc.get_extra_fields()["num_steps"] > 0).all()
    runs = mcmc, pickle.loads(pickle.dumps(mcmc))
    for run in runs:
        run.post_warmup_state = run.last_state
        run.run(run.last_state.rng_key, Y)
    assert_allclose(*(run.get_samples()["q"] for run in runs))


@pytest.mark.parametrize(
    "steps",
    slow_but(
        cases := [
            lambda: [blocks.Metropolis(["part", "total"])],
            lambda: [blocks.Metropolis("part"), blocks.Metropolis("total")],
            lambda: [blocks.Metropolis("part")],
            lambda: [blocks.CrossEntropy(["total", "part"])],
            lambda: [blocks.Tailored(["total", "part"])],
        ],
        cases[0],
    ),
)
def test_a_support_that_depends_on_another_site_equals_quadrature(steps):
    def split(y):
        total = numpyro.sample("total", dist.Gamma(2.0, 2.0))
        part = numpyro.sample("part", dist.Uniform(0.0, total, validate_args=False))
        numpyro.sample("y", jaxssm.StateSpace(Level(part).build(obs_var=total - part), T), obs=y)

    total, share = (
        x.ravel() for x in np.meshgrid(np.arange(0.01, 8, 0.02), np.arange(0.005, 1, 0.01))
    )
    like = jax.vmap(lambda t, u: jaxssm.log_likelihood(Level(t * u).build(obs_var=t * (1 - u)), Y))
    weights = jax.nn.softmax(like(total, share) + dist.Gamma(2.0, 2.0).log_prob(total))
    kernel = jaxssm.CollapsedGibbs(split, steps())
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=40000, progress_bar=False)
    mcmc.run(KEY, Y)
    means = [mcmc.get_samples()[name].mean() for name in ("total", "part")]
    assert_allclose(means, [weights @ total, weights @ (total * share)], rtol=0.035)


def test_predictive_warns_of_a_diffuse_start_and_replicas_begin_at_the_data():
    draws = {"h": np.ones(200), "q": np.full(200, 0.1)}
    with pytest.warns(UserWarning, match="diffuse start.*replicate=True"):
        Predictive(model, draws)(KEY, None)
    idata = jaxssm.to_arviz(KEY, model, draws, Y + 900, replicate=True, states=False)
    replicas = idata["posterior_predictive"]["y"].values[0, :, :, 0]
    first = jaxssm.smooth(Level(0.1).build(obs_var=1.0), Y + 900)
    assert_allclose(replicas.mean(), first.mean[0, 0], atol=0.25)
    assert_allclose(replicas[:, -1].var(), first.cov[0, 0, 0] + 1.1 + 1, rtol=0.3)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_loo_is_near_the_likelihood_with_gaps_and_diffuse_periods():
    def batch(y):
        sd = numpyro.sample("sd", dist.HalfNormal())
        seasonal = (Trend(sd**2, 0.0) + Seasonal(4, 0.0)).build(obs_var=0.0)
        with numpyro.plate("series", 3):
            numpyro.sample("y", jaxssm.StateSpace(seasonal, T), obs=y)

    ys = YS.copy()
    ys[0, 9] = np.nan
    idata = jaxssm.to_arviz(KEY, batch, {"sd": RNG.normal(1, 0.02, 400)}, ys, states=False)
    loo = import_arviz().loo(idata, pointwise=True)
    assert loo.pareto_k.max() < 0.7
    total = idata["log_likelihood"]["y"].sum(("y_dim_0", "time")).mean()
    assert_allclose(getattr(loo, "elpd", None) or loo.elpd_loo, total, atol=0.5)


@pytest.mark.parametrize(
    "rate",
    [
        jnp.exp,
        jax.nn.softplus,
        lambda x: jax.lax.fori_loop(0, 2, lambda i, x: jnp.logaddexp(x, 1.0), x),
        lambda x: jax.lax.cond(x > 0, lambda: 1 + x + x * x / 2, lambda: jnp.exp(x)),
    ],
)
def test_a_model_with_a_lambda_pickles_with_its_derivatives(rate):
    def slope(model):
        return jax.jit(jax.value_and_grad(jaxssm.log_likelihood))(model, 9 + 3 * np.arange(T))

    original = counts(rate)
    unpickled, expected = (
        jax.tree.leaves(slope(m)) for m in (pickle.loads(pickle.dumps(original)), original)
    )
    for pair in zip(unpickled, expected, strict=True):
        assert_allclose(*pair, atol=1e-9)


def test_regions_distributions_and_ready_made_models_pickle():
    region = regions.Predicate(lambda x: x[0] > 2) & jaxssm.Box(upper=9)
    restricted = pickle.loads(pickle.dumps(jaxssm.Restricted(LEVEL, region)))
    assert restricted.region.contains(np.array([[1.0], [3.0], [10.0]])).tolist() == [0, 1, 0]
    space = pickle.loads(
        pickle.dumps(jaxssm.StateSpace(LEVEL, T).expand((3,)).mask(np.ones(3, bool)))
    )
    assert_allclose(space.log_prob(YS)[0], jaxssm.log_likelihood(LEVEL, Y))
    prior = {"level_var": dist.HalfNormal(1.0)}
    for ready_made in (
        Structural(Level() + Seasonal(4), priors=prior),
        TVPVAR(),
        FactorVAR(),
        DynamicFactor(),
    ):
        assert repr(pickle.loads(pickle.dumps(ready_made))) == repr(ready_made)
