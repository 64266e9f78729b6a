"""Every public function gives the same values and gradients under each of JAX's transformations.

A case is a number made from a parameter that all series share, one series and its key.
"""

import contextlib
import functools
import pickle
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxssm
from cases import make_case, to_model
from differences import derivative
from jaxssm.components import ARMA, Level
from jaxssm.native import axes
from jaxssm.programs.cache import run
from jaxssm.programs.staged import stage
from marks import slow_but

pytestmark = pytest.mark.contract
RNG = np.random.default_rng(0)
YS = RNG.poisson(4, (4, 9)).astype(float)
YS[1, 3] = np.nan
SEEDS = np.arange(8, dtype=np.uint32).reshape(4, 2)
PANEL = RNG.normal(size=(12, 3))


def linear(q):
    return (Level(q) + ARMA(jnp.array([0.5, -0.2]) * jnp.tanh(q), var=1.0)).build(obs_var=1.0)


def level(q):
    return Level(q, initial=(3, 4)).build(obs_var=1.0)


def counts(q):
    return jaxssm.NonGaussian(
        observation=lambda x, t: dist.Poisson(jax.nn.softplus(3 * x[0] + q / 9)),
        transition=1.0,
        state_var=q,
        initial="diffuse",
    )


def fitted(q, y, key):
    positive = {"h": dist.constraints.positive}
    fit = jaxssm.fit_mle(
        lambda p: Level(q).build(obs_var=p["h"]), y, {"h": 1.0}, constraints=positive
    )
    return fit.log_likelihood


def banded(q, y, key):
    band = ((2 + q + jnp.nan_to_num(y))[:, None] * np.array([1, 0]) + 1)[..., None, None]
    factor = jaxssm.linalg.BandedCholesky(band)
    right = np.ones((9, 1))
    return factor.log_det(), factor.inverse(), factor.solve(right), factor.solve_triangular(right)


def posterior(q, y, key):
    states = jaxssm.state_posterior(level(q), y)
    return states.cov, states.log_prob(states.sample(key)), states.mean


def factors(q, y, key):
    params = {"loadings": q + y[:3], "factor_ar": 0.5, "obs_var": np.ones(3)}
    return jaxssm.models.DynamicFactor().log_likelihood(params, PANEL)


def chain(model):
    def run(q, y, key):
        return jaxssm.sample_states_mcmc(key, model(q), y, num_samples=2, num_warmup=2).states

    return run


FUNCTIONS = {
    "log_likelihood": lambda q, y, key: jaxssm.log_likelihood(linear(q), y),
    **{
        method: lambda q, y, key, method=method: jaxssm.log_likelihood(level(q), y, method=method)
        for method in ("kalman", "collapsed", "precision", "parallel")
    },
    "laplace": lambda q, y, key: jaxssm.log_likelihood(counts(q), y),
    "kalman_filter": lambda q, y, key: jaxssm.kalman_filter(linear(q), y).log_likelihood_terms,
    "smooth": lambda q, y, key: jaxssm.smooth(linear(q), y),
    "smooth_disturbances": lambda q, y, key: jaxssm.smooth_disturbances(linear(q), y),
    "sample_states": lambda q, y, key: jaxssm.sample_states(key, linear(q), y, 2),
    "state_posterior": posterior,
    "simulate": lambda q, y, key: jaxssm.simulate(key, linear(q), 5),
    "forecast": lambda q, y, key: jaxssm.forecast(linear(q), y, 2).var,
    "sample_forecast": lambda q, y, key: jaxssm.sample_forecast(key, linear(q), y, 2),
    "importance_sample": lambda q, y, key: jaxssm.importance_sample(key, counts(q), y, 8).mean,
    "StateSpace": lambda q, y, key: jaxssm.StateSpace(level(q), 9).log_prob(y),
    "BandedCholesky": banded,
    "DynamicFactor": factors,
    "fit_mle": fitted,
    "counts chain": chain(counts),
    "restricted chain": chain(lambda q: jaxssm.Restricted(level(q), jaxssm.Box(lower=3))),
}
WITHOUT_GRADIENT = {"fit_mle", "counts chain", "restricted chain"}


def number(name, q, y, seed):
    leaves = jax.tree.leaves(FUNCTIONS[name](q, y, jax.random.wrap_key_data(seed)))
    return sum(jnp.sum(jnp.sin(leaf)) for leaf in leaves)


def mesh(kind):
    return jax.make_mesh((2,), ("i",), axis_types=(kind,))


def mapped(one):
    return lambda q: jax.vmap(one, (None, 0, 0))(q, YS, SEEDS).sum()


def under_shard_map(one):
    def part(q, ys, seeds):
        return jax.lax.psum(jax.vmap(one, (None, 0, 0))(q, ys, seeds).sum(), "i")

    specs = {"in_specs": (P(), P("i"), P("i")), "out_specs": P()}
    return lambda q: jax.shard_map(part, mesh=mesh(AxisType.Auto), **specs)(q, YS, SEEDS)


def on_sharded_inputs(kind, one):
    arrays = jax.device_put((YS, SEEDS), NamedSharding(mesh(kind), P("i")))
    return jax.tree_util.Partial(
        lambda ys, seeds, q: jax.vmap(one, (None, 0, 0))(q, ys, seeds).sum(), *arrays
    )


TRANSFORMATIONS = {
    "vmap": mapped,
    "shard_map": under_shard_map,
    "sharded": functools.partial(on_sharded_inputs, AxisType.Auto),
    "explicitly sharded": functools.partial(on_sharded_inputs, AxisType.Explicit),
}


@functools.cache
def plain(name, backend):
    """The sum over the series of plain calls, and its slope by differences."""

    def total(q):
        return sum(float(number(name, q, y, seed)) for y, seed in zip(YS, SEEDS, strict=True))

    return total(0.7), None if name in WITHOUT_GRADIENT else derivative(lambda h: total(0.7 + h))


@pytest.mark.filterwarnings("ignore:The chain is stuck")
@pytest.mark.parametrize(
    ("name", "backend", "transformation"),
    slow_but(
        [(n, b, t) for n in FUNCTIONS for b in ("native", "scan") for t in TRANSFORMATIONS],
        *(("log_likelihood", "native", t) for t in TRANSFORMATIONS),
        ("log_likelihood", "scan", "shard_map"),
        ("sample_states", "native", "shard_map"),
        ("precision", "native", "shard_map"),
        ("laplace", "native", "explicitly sharded"),
    ),
    indirect=["backend"],
)
def test_values_and_gradients_are_the_same_under_every_transformation(
    name, backend, transformation
):
    function = TRANSFORMATIONS[transformation](functools.partial(number, name))
    function = function if transformation.endswith("sharded") else jax.tree_util.Partial(function)
    value, slope = plain(name, backend)
    explicit = transformation == "explicitly sharded"  # JAX wants such a mesh to be set.
    with jax.set_mesh(mesh(AxisType.Explicit)) if explicit else contextlib.nullcontext():
        if slope is None:
            assert_allclose(jax.jit(lambda f, q: f(q))(function, 0.7), value, rtol=1e-6)
        else:
            transformed = jax.jit(jax.value_and_grad(lambda q, f: f(q)))(0.7, function)
            assert_allclose(transformed, [value, slope], rtol=1e-6)


RATES = {
    "rule": jax.nn.softplus,
    "loop": lambda x: jax.lax.fori_loop(0, 2, lambda i, x: jnp.logaddexp(x, 1.0), x),
    "branch": lambda x: jax.lax.cond(x > 1.1, lambda: jnp.sin(x), lambda: jnp.exp(x)),
}


@pytest.mark.parametrize("transformation", ["shard_map", "explicitly sharded"])
@pytest.mark.parametrize("name", [*RATES, "pickled rule"])
def test_a_staged_function_has_higher_derivatives_on_a_mesh(transformation, name):
    rate = RATES[name.removeprefix("pickled ")]

    def staged(q, x):
        return run(lambda f, x: f(x), stage(lambda x: rate(x + q), np.float64(0))[0], x)

    def curvature(function, q, y, seed):
        return run(lambda q, x: axes.grad(axes.grad(lambda x: function(q, x)))(x), q, y[0] / 9)

    if name.startswith("pickled"):
        staged = pickle.loads(pickle.dumps(stage(staged, np.float64(0), np.float64(0))[0]))
    expected = mapped(functools.partial(curvature, lambda q, x: rate(x + q)))
    function = TRANSFORMATIONS[transformation](functools.partial(curvature, staged))
    explicit = transformation == "explicitly sharded"
    function = function if explicit else jax.tree_util.Partial(function)
    with jax.set_mesh(mesh(AxisType.Explicit)) if explicit else contextlib.nullcontext():
        slope = jax.jit(jax.grad(lambda q, f: f(q)))(0.7, function)
    assert_allclose(slope, jax.jit(jax.grad(expected))(0.7), rtol=1e-12)


def test_a_batched_branch_may_read_what_all_devices_share():
    def branch(q, y, seed):
        return axes.cond(y[0] > 3, lambda: q * y[1], lambda: y[2])

    expected = np.where(YS[:, 0] > 3, 0.7 * YS[:, 1], YS[:, 2]).sum()
    assert_allclose(jax.jit(under_shard_map(branch))(0.7), expected)


def test_each_device_takes_its_own_share_of_a_sharded_batch(native):
    ys = jax.device_put(YS, NamedSharding(mesh(AxisType.Auto), P("i")))
    function = jax.jit(jax.vmap(lambda y: jaxssm.log_likelihood(level(1.0), y)))
    text = function.lower(ys).compile().as_text()
    assert "all-gather" not in text
    assert re.findall(r'= \(f64\[(\d+)\].*custom_call_target="jaxssm', text) == ["2"]


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_one_series_that_is_sharded_over_time_keeps_its_likelihood(kind, native):
    y = jax.device_put(YS[0, :8], NamedSharding(mesh(kind), P("i")))
    expected = jaxssm.log_likelihood(level(1.0), YS[0, :8])
    for wrap in jax.jit, lambda f: f:
        assert_allclose(wrap(lambda y: jaxssm.log_likelihood(level(1.0), y))(y), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "m", "options", "scale"),
    [
        (5, 2, {"start": "mixed", "gaps": "cells", "full_obs": True, "full_state": True}, 1),
        (6, 3, {"start": "diffuse", "gaps": "cells", "varying": ["design"]}, 1),
        (2, 3, {"start": "mixed", "gaps": "cells", "full_obs": True}, 1),
        (1, 3, {"start": "known"}, 1e7),
    ],
)
def test_a_draw_has_the_slope_of_its_differences(n, m, options, scale, backend):
    spec, y = make_case(1, 8, n, m, **options)
    model = to_model(spec)

    def draw(h):
        moved = jax.tree.map(lambda x: x * (1 + h * jnp.cos(x) / 9), model)
        moved = jax.tree.map(
            lambda x, old: old * (1 + h) if x.shape[-2:] in ((n, n), (m, m)) else x, moved, model
        )
        if scale > 1:
            moved = eqx.tree_at(lambda it: it.initial.cov, moved, scale * moved.initial.cov)
        method = "auto" if backend == "native" else "univariate"
        return jnp.sum(jnp.sin(jaxssm.sample_states(jax.random.key(0), moved, y, 2, method=method)))

    value, slope = jax.jit(jax.value_and_grad(draw))(0.0)
    assert_allclose([value, slope], [draw(0.0), derivative(draw)], rtol=1e-6)


def test_the_slope_of_a_draw_in_a_vague_start_keeps_its_digits(native):
    spec, y = make_case(1, 8, 1, 3, start="known")
    model = to_model(spec)

    def draw(h):
        vague = eqx.tree_at(lambda it: it.initial.cov, model, 1e7 * (1 + h) * model.initial.cov)
        return jnp.sum(jnp.sin(jaxssm.sample_states(jax.random.key(0), vague, y, 2)))

    assert_allclose(jax.jit(jax.grad(draw))(0.0), derivative(draw, 1e-2), rtol=0, atol=1e-7)
