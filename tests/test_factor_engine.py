"""The factor model's likelihood, score, moments and sampler, against its big-state form."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxssm
import oracle
from differences import derivative, direction
from factor_oracle import Aggregated, big_state, companion, random_params
from jaxssm.factor import bridges, dynamics, em, gibbs, predict
from jaxssm.factor.blocks import FactorBlocks
from jaxssm.factor.noise import make_noise
from jaxssm.factor.panel import FactorPanel, make_panel
from jaxssm.factor.posterior import FactorPosterior, Unknowns, compute_signal, factors_from_path
from jaxssm.factor.prior import factor_prior
from jaxssm.models import DynamicFactor
from jaxssm.models.common.priors import build_priors
from jaxssm.models.dynamic_factor.layout import (
    build_blocks,
    build_panel,
    weight_sums,
)
from jaxssm.models.dynamic_factor.sampler import choose_priors
from jaxssm.native import random
from jaxssm.programs.cache import run
from jaxssm.spec.aggregation import AGGREGATION_WEIGHTS
from joint import LIMIT, joint_z
from marks import slow_but

# The model, the number of series and of regressors, and whether there are gaps inside a series.
CASES = {
    "illustration 1": (DynamicFactor(1, 1, 1), 14, 0, False),
    "static": (DynamicFactor(2, 0, 0, intercept=False), 4, 1, True),
    "two lags of each": (DynamicFactor(2, 2, 2), 5, 2, False),
    "gaps and moving average": (DynamicFactor(2, 1, 2, factor_ma_lags=1), 4, 1, True),
    "correlated": (DynamicFactor(1, 1, 1, noise="full"), 3, 0, True),
}


ONE_BLOCK = FactorBlocks.from_members((2,), np.ones((4, 1), bool))


def make(name):
    model, n, k, gaps = CASES[name]
    rng = np.random.default_rng(0)
    y = 3 + rng.normal(size=(13, n))
    y[:3, 1] = y[-4:, 2] = y[-2:] = np.nan
    if gaps:
        y[4, 0] = y[6:8, 0] = y[4, 1] = np.nan
    return model, random_params(rng, model, n), y, rng.normal(size=(13, n, k)) if k else None


@pytest.mark.parametrize(
    ("name", "backend"),
    [(name, "native") for name in CASES] + [("illustration 1", "scan")],
    indirect=["backend"],
)
def test_likelihood_score_moments_and_gaps_equal_the_oracle(name, backend):
    model, params, y, x = make(name)
    panel = build_panel(model, y, x, pad=False)

    def exact(params):
        return oracle.log_likelihood(big_state(params, 13, model.intercept, x)[0], y)

    def everything(params):
        posterior = FactorPosterior(panel, params, first_order=True)
        effects = jax.vmap(jax.grad(lambda u, w: jnp.hstack(u[1:]) @ w), (None, 0))
        slopes = effects(posterior.mean, jnp.eye(len(jnp.hstack(posterior.mean[1:]))))
        moments = posterior.mean, posterior.factor_cov(), jax.vmap(posterior.variance)(slopes)
        return posterior.log_likelihood, moments

    (value, smoothed), score = jax.jit(jax.value_and_grad(everything, has_aux=True))(params)
    assert_allclose(value, exact(params), rtol=1e-9)
    for key in params:
        change = direction(np.random.default_rng(1), key, params[key])
        slope = derivative(lambda h, k=key, c=change: exact(params | {k: params[k] + h * c}), 1e-5)
        assert_allclose(np.sum(score[key] * change), slope, rtol=1e-5, atol=1e-6, err_msg=key)

    spec, weights = big_state(params, 13, model.intercept, x)
    mean, cov = oracle.posterior(spec, y)
    cov, z, effects = (
        cov[range(13), :, range(13)],
        slice(weights.shape[1]),
        spec["initial"]["diffuse"],
    )
    assert_allclose(factors_from_path(params, smoothed[0].path), mean[:, z] @ weights.T, atol=1e-8)
    assert_allclose(smoothed[1], weights @ cov[:, z, z] @ weights.T, atol=1e-8)
    estimated = slice(0 if model.intercept else y.shape[1], None)
    assert_allclose(
        np.hstack([smoothed[0].intercept + panel.centre, smoothed[0][2]])[estimated],
        mean[0, effects],
    )
    assert_allclose(smoothed[2][estimated], np.diag(cov[0])[effects])
    gaps, design = np.isnan(y), spec["design"]
    means, variances = jax.jit(predict.moments)(panel, params, np.flatnonzero(gaps), gaps.sum())
    assert_allclose(means, np.einsum("tia,ta->ti", design, mean), atol=1e-8)
    assert_allclose(variances, np.einsum("tia,tab,tib->ti", design, cov, design)[gaps], atol=1e-8)


@pytest.mark.parametrize("name", slow_but(list(CASES), "two lags of each"))
def test_the_e_step_on_a_padded_panel_equals_the_oracle(name, native):
    model, params, y, x = make(name)

    def exact(params):
        return oracle.log_likelihood(big_state(params, 13, model.intercept, x)[0], y)

    e_step = em.expect(build_panel(model, y, x), params)
    assert_allclose(e_step.log_likelihood, exact(params), rtol=1e-9)
    for key in params:
        change = direction(np.random.default_rng(1), key, params[key])
        slope = derivative(lambda h, k=key, c=change: exact(params | {k: params[k] + h * c}), 1e-5)
        assert_allclose(np.sum(e_step.score[key] * change), slope, 1e-5, 1e-6, err_msg=key)
    if model.intercept:
        cov = oracle.posterior(big_state(params, 13, True, x)[0], y)[1][0, :, 0]
        first = len(cov) - y.shape[1] - (0 if x is None else x.shape[2])
        assert_allclose(e_step.intercept_var, np.diag(cov)[first:][: y.shape[1]], rtol=1e-7)


@pytest.mark.parametrize("name", ["illustration 1", "gaps and moving average"])
def test_joint_draws_have_the_oracles_moments(name, native):
    model, params, y, x = make(name)
    spec, weights = big_state(params, 13, True, x)
    mean, cov = oracle.posterior(spec, y)
    rows = np.concatenate(
        [
            np.pad(weights, ((0, 0), (0, mean.shape[1] - weights.shape[1]))),
            np.eye(mean.shape[1])[spec["initial"]["diffuse"]],
        ]
    )
    panel = build_panel(model, y, x, pad=False)

    @jax.jit
    def draws(keys):
        posterior = FactorPosterior(panel, params)

        def one(key):
            draw = posterior.sample(key)
            first_period = jnp.hstack(
                [factors_from_path(params, draw.path)[0], draw.intercept + panel.centre, draw[2]]
            )
            return first_period, predict.sample(key, posterior)[-1]

        return jax.lax.map(one, keys)

    samples = draws(jax.random.split(jax.random.key(0), 40000))
    for values, t, linear in zip(samples, (0, -1), (rows, spec["design"][-1]), strict=True):
        lower = np.linalg.cholesky(linear @ cov[t, :, t] @ linear.T)
        white = np.linalg.solve(lower, (values - linear @ mean[t]).T)
        assert_allclose(white @ white.T / 40000, np.eye(len(white)), atol=0.03)


@pytest.mark.parametrize("name", CASES)
def test_the_builder_gives_the_same_model(name, native):
    model, params, y, x = make(name)
    effects = {
        "intercept": np.arange(y.shape[1]) * model.intercept,
        "coefficients": np.ones(CASES[name][2]),
    }
    built = jax.jit(lambda params: model.build(params, y, regressors=x))(params | effects)
    rest = y - effects["intercept"] - (0 if x is None else x.sum(axis=2))
    expected = oracle.log_likelihood(big_state(params, 13, False)[0], rest)
    assert_allclose(jaxssm.log_likelihood(built, y), expected, rtol=1e-9)
    if name == "illustration 1":
        assert built.num_states == 2


def test_free_parameters_are_stationary_and_identification_keeps_the_likelihood():
    free = 2 * np.random.default_rng(0).normal(size=(3, 2, 2))
    stationary = DynamicFactor(2, 3).stationary_factors(free)
    assert np.abs(np.linalg.eigvals(companion(stationary["factor_ar"], 3))).max() < 1
    assert_allclose(jax.jit(dynamics.var_to_free)(*stationary.values()), free, rtol=1e-6)

    _, params, y, x = make("gaps and moving average")
    new, _ = jax.device_get(jax.jit(lambda p: dynamics.identify_factors(p, ONE_BLOCK))(params))
    specs = [big_state(p, 13, True, x) for p in (params, new)]
    assert_allclose(*(oracle.log_likelihood(spec, y) for spec, _ in specs))
    weights, cov = specs[1][1], oracle.expand(specs[1][0], 13).cov
    assert_allclose(weights @ cov[:4, :4] @ weights.T, np.eye(2), atol=1e-10)
    assert new["loadings"][0, 1] == 0
    assert (np.diag(new["loadings"]) > 0).all()


def scattered(seed):
    """A model, its parameters, and data with gaps in every series and some aggregates."""
    rng = np.random.default_rng(seed)
    model = DynamicFactor(2, 1, 1 + seed % 3, seed % 2 == 0, factor_ma_lags=int(seed % 4 == 3))
    y = np.where(rng.random((24, 9)) < 0.2, np.nan, rng.normal(size=(24, 9)))
    y[3:17, 0] = np.nan
    weights = {8: list(AGGREGATION_WEIGHTS.values())[seed % 4]}
    y[np.arange(24) % 3 != seed % 3, 8] = np.nan
    panel = make_panel(y, None, model.idiosyncratic_lags, model.intercept, False, True, weights)
    return random_params(rng, model, 9), y, panel, weights


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "backend"),
    [(seed, "native") for seed in range(8)] + [(0, "scan")],
    indirect=["backend"],
)
def test_bridged_gaps_and_aggregates_equal_the_oracle(seed, backend):
    params, y, panel, weights = scattered(seed)
    assert panel.bridges is not None
    assert len(panel.slot_series) <= 6

    def dense(params):
        return Aggregated(params, 24, panel.intercept, weights)

    e_step = em.expect(panel, params)
    assert_allclose(e_step.log_likelihood, dense(params).log_likelihood(y), rtol=1e-9)
    for key in params:
        change = direction(np.random.default_rng(1), key, params[key])
        slope = derivative(
            lambda h, k=key, c=change: dense(params | {k: params[k] + h * c}).log_likelihood(y),
            1e-5,
        )
        assert_allclose(np.sum(e_step.score[key] * change), slope, 1e-5, 1e-6, err_msg=key)
    (mean, cov), gaps = dense(params).given(y), np.flatnonzero(np.isnan(y))
    means, variances = run(
        predict.moments, panel, params, panel.y.size - y.size + gaps, np.int32(len(gaps))
    )
    assert_allclose(means[-24:], mean, atol=1e-8)
    assert_allclose(variances, np.diag(cov)[gaps], atol=1e-8)


def test_draws_in_bridged_gaps_have_the_oracles_moments(native):
    params, y, panel, weights = scattered(1)
    (mean, cov), gaps = Aggregated(params, 24, False, weights).given(y), np.isnan(y)
    gaps[:, 8] = False

    @jax.jit
    def draws(keys):
        posterior = FactorPosterior(panel, params)
        return jax.lax.map(lambda key: predict.sample(key, posterior)[-24:][gaps], keys)

    errors = draws(jax.random.split(jax.random.key(0), 20000)) - mean[gaps]
    white = np.linalg.solve(np.linalg.cholesky(cov[gaps.ravel()][:, gaps.ravel()]), errors.T)
    assert_allclose(white @ white.T / 20000, np.eye(len(white)), atol=0.04)


def gibbs_z(model, sweep, seen=None):
    if seen is None:
        seen = np.ones((7, 3), bool)
        seen[0, 1] = seen[3, 0] = seen[6, 2] = False
    frame, size = pd.DataFrame(np.where(seen, 0, np.nan)), model.factors
    blank, blocks = build_panel(model, frame, None, pad=False), build_blocks(model, frame.columns)
    periods, n = blank.y.shape
    # The default priors scale with the data. These make each series' months have variance one.
    scaled = pd.DataFrame(np.outer([-1, 0, 1], weight_sums(model, frame.columns) * np.ones(n)))
    priors = build_priors(choose_priors(model, scaled))
    seen = np.pad(seen, ((periods - len(seen), 0), (0, 0)))

    def with_data(key, params, path):
        """New idiosyncratic terms, as the inverse of the library's whitening would give them."""
        whiten = jax.jacfwd(make_noise(blank, params).whiten)(blank.y).reshape(seen.size, -1)
        whiten += jnp.diag(~blank.is_in_span.ravel())
        errors = jnp.linalg.solve(whiten, random.normal(key, (seen.size,), float))
        unknowns = Unknowns(path.at[:, size:].set(0), jnp.zeros(n), jnp.zeros(0))
        months = compute_signal(blank, params, unknowns) + errors.reshape(seen.shape)
        y = jnp.where(seen, months, 0)
        for i, weights in model._aggregation(frame.columns).items():
            sums, half = (
                jnp.convolve(months[:, i], weights)[:periods] * seen[:, i],
                len(weights) // 2,
            )
            y = y.at[:, i].set(jnp.roll(sums, -half) / weights[half])
        return FactorPanel(**vars(blank) | {"y": y})

    def start(key):
        *keys, last = jax.random.split(key, 7)
        params = {}
        for prior_key, (name, prior) in zip(keys, priors.items(), strict=True):
            if name.endswith("_ar"):
                params[name] = jax.random.truncated_normal(prior_key, -1, 1, prior.shape())
            else:
                params[name] = prior.sample(prior_key)
        params["loadings"] *= blocks.is_free_loading
        params |= {name: params[name] * blocks.is_same_block for name in ("factor_ar", "state_cov")}
        prior = factor_prior(params, periods)
        normals = random.normal(last, prior.shape, float)
        z = jaxssm.linalg.BandedCholesky(prior.band(jnp.zeros((1, 1, 1)))).solve_triangular(
            normals, transpose=True
        )
        return params, jnp.pad(z, ((0, 0), (0, blank.is_unused_slot.shape[1])))

    def step(key, state):
        first, second = jax.random.split(key)
        params, unknowns, _ = sweep(second, with_data(first, *state), priors, blocks, state[0])
        return params, unknowns.path

    def statistics(state):
        params, path = state
        return params, path[:, :size], factor_prior(params, periods).terms(path[:, :size])

    return joint_z(start, step, statistics)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        DynamicFactor(1, 1, 1, intercept=False, factor_ma_lags=1),
        DynamicFactor(1, 1, 1, intercept=False, noise="full"),
    ],
)
def test_the_gibbs_sampler_keeps_the_joint_distribution(model, native):
    assert gibbs_z(model, gibbs.sweep) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("broken", [False, True])
def test_blocks_quarters_and_bridges_keep_the_joint_distribution_unless_broken(
    broken, native, monkeypatch
):
    monkeypatch.setattr(bridges, "_FEW_SERIES", 0)
    if broken:
        right = bridges.Elimination.fill_gaps
        monkeypatch.setattr(bridges.Elimination, "fill_gaps", lambda s, e, n: right(s, e, 0 * n))
    blocks = {"all": [0, 1, 2], "some": [1, 2]}
    model = DynamicFactor(1, 1, 1, False, blocks=blocks, aggregation={2: "growth"})
    seen = np.ones((7, 3), bool)
    seen[2:4, 0] = seen[4, 1] = seen[[1, 2, 4, 5], 2] = False
    assert (gibbs_z(model, gibbs.sweep, seen) > LIMIT) == broken


@pytest.mark.slow
def test_the_joint_test_sees_first_periods_ignored(native, monkeypatch):
    def careless(key, log_ratio, new, old):
        return jnp.where(jnp.isfinite(log_ratio)[..., None], new, old), jnp.ones(())

    monkeypatch.setattr(gibbs, "accept", careless)
    assert gibbs_z(DynamicFactor(1, 1, 1, intercept=False), gibbs.sweep) > LIMIT
