"""A program is compiled once for a structure, is never stale, and is not kept for ever."""

import gc
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxssm
from counting import compiles
from jaxssm.components import ARMA, Cycle, Level, Regression, Seasonal, Trend
from jaxssm.models import TVPVAR, VAR, DynamicFactor, FactorVAR, Structural
from jaxssm.programs import cache
from jaxssm.programs.lengths import shared_length
from marks import slow_but
from results import macro

pytestmark = [
    pytest.mark.usefixtures("native"),
    pytest.mark.filterwarnings("ignore::jaxssm.models.ConvergenceWarning"),
]
RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 2))
Y = np.cumsum(RNG.normal(size=200)) + 3 * X[:, 0] + RNG.normal(size=200)
ONES = {"q": 1.0, "h": 1.0}
POSITIVE = dict.fromkeys(ONES, dist.constraints.positive)


def check_fit(fit, build, y):
    """It is the maximum for this very `build`, whatever program found it."""

    def value(params):
        return jaxssm.log_likelihood(build(params), y)

    expected, slope = jax.jit(jax.value_and_grad(value))(fit.params)
    assert fit.converged
    assert_allclose(fit.log_likelihood, expected, rtol=1e-10)
    assert all(abs(slope[k] * fit.std_errors[k]) < 1e-3 for k in slope)
    leaves, expected = map(jax.tree.leaves, (fit.model, build(fit.params)))
    for a, b in zip(leaves, expected, strict=True):
        assert_allclose(a, b, strict=True)


def test_a_first_fit_and_forecast_take_two_programs_and_a_backtest_none():
    cache.clear()
    with compiles(2):
        Structural(Trend() + Seasonal(12)).fit_mle(Y[:60]).forecast(12)
    with compiles():
        for n in range(61, 200, 23):
            fit = Structural(Trend() + Seasonal(12)).fit_mle(n * Y[:n], max_iterations=100 + n)
            fit.forecast(1 + n % 17), fit.paths(), fit.paths("states"), fit.summary()


def test_regressors_given_values_and_bounds_are_arguments():
    def job(n, scale):
        parts = Level() + Regression(scale * X[:n]) + ARMA(ar=0.1 * scale, var=scale)
        parts += Cycle(dist.Uniform(4.0, 9.0 * scale), 0.5, scale, initial=(0, scale))
        fit = Structural(parts).fit_mle(Y[:n])
        fit.forecast(3, regressors=X[:3])
        return fit, parts

    job(100, 1.0)
    with compiles():
        fit, parts = job(130, 2.0)
    params = fit.params
    model = parts.build(params, obs_var=params.pop("obs_var"))
    assert_allclose(fit.log_likelihood, jaxssm.log_likelihood(model, Y[:130]), rtol=1e-12)


def with_intercept(x, scale=1.0):
    return lambda p: Level(scale * p["q"]).build(obs_var=p["h"], obs_intercept=p["b"] * x)


def with_product(x, scale=1.0):
    def build(p):
        mean = jnp.exp(jnp.hstack([x, x**2]) @ jnp.stack([p["b"], 0.0]) / 9)[:, None]
        return Level(p["q"]).build(obs_var=p["h"], obs_intercept=scale * 9 * mean)

    return build


def with_updates(x, scale=1.0):
    def build(p):
        effects = jnp.stack([p["b"], -p["b"]])[(x[:, 0] < 0).astype(int)]
        mean = jnp.zeros((len(x), 2)).at[:, 1].set(scale * effects)
        return Level(p["q"]).build(obs_var=p["h"], obs_intercept=mean.sum(1, keepdims=True))

    return build


@pytest.mark.parametrize("make", [with_intercept, with_product, with_updates])
def test_regressors_are_arguments_at_any_length_and_closures_at_one(make):
    def fit(n, scale, declared):
        x, init = scale * X[:n, :1], {"q": scale, "h": 1.0, "b": 0.0}
        build = (lambda p, x: make(x, scale)(p)) if declared else make(x, scale)
        options = {"constraints": POSITIVE, "regressors": x if declared else None}
        return jaxssm.fit_mle(build, Y[:n], init, **options), make(x, scale), Y[:n]

    fit(100, 1.5, True), fit(100, 1.5, False)
    with compiles():
        fits = fit(157, 2.5, True), fit(100, 2.5, False)
    for arguments in fits:
        check_fit(*arguments)


MIXING = {
    "mean": lambda x: x - jnp.mean(x),
    "reversed": lambda x: jnp.cumsum(x[::-1], axis=0),
    "product": lambda x: x / jnp.sum(x.T @ x),
    "shift": lambda x: jnp.concatenate([x[1:], x[:1]]),
    "row before the last": lambda x: x * x[-2],
    "length": lambda x: x / len(x),
    "count": lambda x: x * jnp.sqrt(90.0 - jnp.arange(len(x)))[:, None],
    "closure": lambda x: x * np.linspace(1, 2, 90)[:, None],
}


@pytest.mark.parametrize("name", MIXING)
def test_a_build_that_mixes_its_periods_is_still_right(name):
    def build(p, x):
        return Level(p["q"]).build(obs_var=p["h"], obs_intercept=p["b"] * MIXING[name](x))

    x = X[:90, :1] + 1
    fit = jaxssm.fit_mle(build, Y[:90], ONES | {"b": 0.0}, constraints=POSITIVE, regressors=x)
    check_fit(fit, lambda p: build(p, x), Y[:90])


def test_a_closure_does_not_run_on_into_the_padding():
    def build(p):
        share = jnp.arange(90) / 90
        return Level(0.01).build(obs_var=p["q"] * (1 - share) + p["h"] * share, num_series=1)

    y = X[:90, 0] * np.sqrt(9 - 8.5 * np.arange(90) / 90)
    check_fit(jaxssm.fit_mle(build, y, ONES, constraints=POSITIVE), build, y)


@pytest.mark.parametrize(
    ("observation", "y"),
    [
        (
            lambda s, t: dist.Categorical(logits=s[0] * X[:5, 0], validate_args=False),
            np.arange(5.0),
        ),
        (lambda s, t: dist.Poisson(jnp.exp(s[0] + X[:3, 0])), np.arange(9.0).reshape(3, 3)),
    ],
    ids=["categories", "series"],
)
def test_an_axis_as_long_as_the_data_is_not_time(observation, y):
    model = jaxssm.NonGaussian(
        observation=observation, transition=0.9, state_var=0.3, initial="stationary"
    )
    assert_allclose(jaxssm.log_likelihood(model, y), jax.jit(jaxssm.log_likelihood)(model, y))


def test_regressors_go_by_date_and_keep_their_order():
    def build(p, x):
        assert list(x) == ["z", "a"]
        return with_intercept(x["z"][:, None])(p)

    months = pd.period_range("2000-01", periods=200, freq="M")
    y, x = pd.Series(Y, months)[20:], pd.DataFrame(X, months, ["z", "a"])[::-1]
    fit = jaxssm.fit_mle(build, y, ONES | {"b": 0.0}, constraints=POSITIVE, regressors=x)
    check_fit(fit, with_intercept(X[20:, :1]), y)


def test_a_state_as_long_as_the_data_is_not_padded():
    def build(p):
        parts = Level(p["q"], initial=(0, 1)) + Seasonal(12, 0.1, initial=(0, 1))
        return parts.build(obs_var=p["h"])

    fit = jaxssm.fit_mle(build, Y[:12], ONES, constraints=POSITIVE)
    assert_allclose(fit.log_likelihood, jaxssm.log_likelihood(build(fit.params), Y[:12]))


@pytest.mark.parametrize("offset", [0, 16])
@pytest.mark.parametrize("wrap", [False, True], ids=["plain", "in a branch"])
def test_a_refilled_buffer_is_not_stale(offset, wrap):
    raw = np.empty(216)
    first = (offset - raw.ctypes.data) % 64 // 8
    buffer = raw[first : first + 200].reshape(200, 1)

    def fit(x):
        def build(p):
            def shift():
                return p["b"] * x

            mean = jax.lax.cond(p["h"] > 0, shift, shift) if wrap else shift()
            return Level(p["q"]).build(obs_var=p["h"], obs_intercept=mean)

        return jaxssm.fit_mle(build, Y, ONES | {"b": 0.0}, constraints=POSITIVE).params["b"]

    coefficients = []
    for column in 0, 1:
        buffer[:, 0] = X[:, column]
        coefficients.append(fit(buffer))
    assert_allclose(coefficients, [2.9511, 0.3395], atol=1e-4)
    assert_allclose(fit(X[:, :1].copy()), coefficients[0])


def test_a_predicate_sees_a_changed_variable():
    def above(x):
        return x[0] > floor

    walk = Level(0.5, initial=(3, 4)).build(obs_var=0.5)
    for floor in 0.0, 2.0:
        model = jaxssm.Restricted(walk, jaxssm.regions.Predicate(above))
        with compiles(0 if floor else 9):
            states = jaxssm.simulate(KEY, model, 200, return_states=True)[1]
        assert floor < np.min(np.asarray(states)) < floor + 0.5


KEY = jax.random.key(0)


def counts_of(exposure, growth=1.0):
    def build(p):
        def observation(x, t):
            return dist.Poisson(jnp.asarray(exposure)[t] * jnp.exp(x[0]))

        return jaxssm.NonGaussian(
            observation=observation, transition=growth, state_var=p["q"], initial="diffuse"
        )

    return build


def test_a_non_gaussian_fit_of_another_length_compiles_nothing():
    exposure = RNG.uniform(1, 3, 150)
    y = RNG.poisson(exposure * np.exp(2 + np.cumsum(0.1 * RNG.normal(size=150)))).astype(float)

    def job(n):
        def build(p, x):
            return counts_of(x)(p)

        options = {"constraints": {"q": POSITIVE["q"]}, "regressors": exposure[:n]}
        return jaxssm.fit_mle(build, y[:n], {"q": 0.1}, **options), counts_of(exposure[:n])

    job(150)
    with compiles():
        fit, build = job(131)
    check_fit(fit, build, y[:131])
    assert_allclose(jaxssm.log_likelihood(fit.model, y[:131]), fit.log_likelihood)


def test_padding_does_not_let_a_state_explode(backend):
    gaussian = jaxssm.LinearGaussian(
        design=[[1.0, 1.0]],
        transition=np.diag([1e9, 0.5]),
        obs_var=1.0,
        state_var=[1.0, 1.0],
        initial=jaxssm.Initial(np.zeros(2), np.eye(2)),
    )
    y = np.array([1.0, 3.0])
    assert_allclose(jaxssm.smooth(gaussian, y).mean, jax.jit(jaxssm.smooth)(gaussian, y).mean)
    if backend == "native":
        model, y = counts_of(np.ones(5), 3.0)({"q": 1.0}), np.array([1.0, 2, 1, 4, 9])
        with compiles(3):
            padded = jaxssm.log_likelihood(model, y)
        assert_allclose(padded, jax.jit(jaxssm.log_likelihood)(model, y))


def test_a_new_optimiser_that_takes_the_same_steps_compiles_nothing():
    def fit(rate, **options):
        build, optimizer = with_intercept(X[:, :1]), optax.sgd(rate)
        init = ONES | {"b": 0.0}
        return jaxssm.fit_mle(build, Y, init, constraints=POSITIVE, optimizer=optimizer, **options)

    assert fit(0.3).converged
    with compiles():
        assert fit(0.3, max_iterations=999).converged
    with pytest.warns(RuntimeWarning, match="ran out of iterations"):
        fit(1e-9, max_iterations=200)


def test_a_batch_of_another_size_compiles_nothing():
    def fit(count, n):
        def build(p, x):
            return (Level(p["q"]) + Regression(x)).build(obs_var=p["h"])

        x = RNG.normal(size=(count, n, 2))
        ys = np.cumsum(RNG.normal(size=(count, n)), 1) + x[..., 0] + RNG.normal(size=(count, n))
        batch = jaxssm.fit_mle_batch(
            build, ys, ONES, constraints=POSITIVE, regressors=x, progress_bar=False
        )
        return batch, build({k: v[-1] for k, v in batch.params.items()}, x[-1]), ys[-1]

    fit(20, 70)
    with compiles():
        batch, model, y = fit(29, 111)
    assert_allclose(batch.log_likelihood[-1], jaxssm.log_likelihood(model, y))


MODELS = {
    "structural": lambda s: Structural(Level() + Cycle(), priors={"obs_var": dist.Gamma(2.0, s)}),
    "conditional": lambda s: Structural(Level(), noise="full", scheme="conditional"),
    "tvp": lambda s: TVPVAR(prior="primiceri", drift_scale=0.01 * s),
    "volatility": lambda s: TVPVAR(volatility="stochastic"),
    "var": lambda s: VAR(volatility="stochastic"),
    "factor var": lambda s: FactorVAR(scheme=1),
    "factors": lambda s: DynamicFactor(),
}


@pytest.mark.parametrize("name", slow_but(MODELS, "structural", "tvp", "factor var"))
def test_a_second_run_of_a_sampler_and_its_results_compile_nothing(name):
    def job(scale, rows):
        model, frame = MODELS[name](scale), scale * macro().iloc[:rows, 1:]
        run = {"num_samples": rows // 9, "num_warmup": rows // 7, "progress_bar": False}
        run |= {"thin": int(scale), "seed": rows, "num_chains": int(scale)}
        result = (model.fit_mcmc if name == "factors" else model.fit)(frame, **run)
        assert len(result.paths()) == result.idata.posterior.sizes["time"] <= rows
        ahead = result.forecast(4 + int(scale))
        assert np.isfinite(ahead).all(axis=None) and len(ahead) == 4 + int(scale)
        # A program that kept the first run's data would forecast in the first run's units.
        assert_allclose(ahead["median"]["unemp"].iloc[0], frame["unemp"].iloc[-1], rtol=0.3)
        if hasattr(model, "lags"):
            assert len(result.impulse_responses(4 + int(scale), size=scale)) == 5 + int(scale)

    job(1.0, 160)
    with compiles():
        job(2.0, 155)


@pytest.mark.slow
def test_a_second_factor_model_compiles_nothing():
    def job(frame):
        result = DynamicFactor(idiosyncratic_lags=1).fit(frame, progress_bar=False)
        return result.forecast(2), result.paths(), result.update(macro().iloc[len(frame) :][:1])

    job(macro().iloc[:150])
    with compiles():
        job(3 * macro().iloc[:155])


def test_lengths_share_a_few_sizes_and_waste_little():
    lengths = np.arange(1, 5000)
    sizes = np.array([shared_length(int(n)) for n in lengths])
    assert (sizes >= lengths).all()
    assert (sizes <= np.maximum(1.25 * lengths, lengths + 31)).all()
    assert len(set(sizes)) == 25
    assert {shared_length(int(n), 1) for n in lengths} == {256, 512, 1024, 2048, 4096, 8192}


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="counts Linux's memory maps")
def test_old_programs_are_let_go(monkeypatch):
    def maps_after(sizes):
        for size in sizes:
            cache.run(lambda x: jnp.sin(x).sum(), np.zeros(size))
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    monkeypatch.setattr(cache, "MAX_PROGRAMS", 4)
    before = maps_after(range(1, 9))
    assert maps_after(range(9, 49)) < before + 40


def test_a_program_runs_though_xla_lacks_an_option(monkeypatch):
    monkeypatch.setattr(cache, "_OPTIONS", {"xla_no_such_option": ""})
    assert cache.run(lambda x: 2 * x, 1.5) == 3


def test_two_threads_that_fit_at_once_agree():
    def fit(scale):
        result = Structural(Level(name=f"level{scale}")).fit(scale * Y, progress_bar=False)
        return result.summary()["mean"].to_numpy() / scale**2

    with ThreadPoolExecutor(2) as pool:
        assert_allclose(*pool.map(fit, (1, 10)), rtol=0.1)


def test_importing_leaves_out_the_slow_libraries():
    slow = ["scipy.stats", "scipy.optimize", "optax", "xarray", "arviz", "matplotlib"]
    code = f"import sys, jaxssm; print([name for name in {slow} if name in sys.modules])"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[]"
