"""`TVPVAR`'s sweeps by equation, with gaps and with constant coefficients."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxssm
from jaxssm.mcmc.context import Latent
from jaxssm.models import TVPVAR, load
from jaxssm.models.common.mixing import measure_mixing
from jaxssm.models.tvp_var import by_equation, chain, constant, regressions
from jaxssm.models.tvp_var.priors import choose_priors
from jaxssm.models.tvp_var.sampler import error_covariance
from jaxssm.models.tvp_var.shrinkage import Shrinkage
from jaxssm.var import equations
from joint import LIMIT, joint_z
from marks import slow_but
from results import macro

pytestmark = [
    pytest.mark.usefixtures("native"),
    pytest.mark.filterwarnings("ignore::jaxssm.models.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::jaxssm.models.OutlierWarning"),
]
SV = {"volatility": "stochastic"}
PERIODS, N = 8, 3
WALKS = {
    "coefficients": ("state_var", "initial"),
    "contemporaneous": ("contemporaneous_var", "initial_contemporaneous"),
    "volatility": ("volatility_var", "initial_volatility"),
}


def small_model(features):
    """Three series with strongly correlated errors, under priors that seldom explode."""
    priors = {
        "initial": dist.Normal(np.linspace(-0.1, 0.1, 12), 0.3),
        "state_var": dist.InverseGamma(4.0, np.linspace(0.01, 0.05, 12)),
    }
    if "shrinkage" in features:
        priors["state_var"] = Shrinkage(np.linspace(5, 20, 12), 0.03)
    if "volatility" not in features:
        return TVPVAR(priors=priors | {"obs_cov": dist.InverseWishart(8.0, 2 + 0.5 * np.eye(3))})
    priors |= {
        "initial_volatility": dist.Normal(np.array([-0.5, -1.0, -2.0]), 0.7),
        "volatility_var": dist.Gamma(0.5, np.array([4.0, 8.0, 20.0])),
        "initial_contemporaneous": dist.Normal(np.array([1.0, -0.5, 0.7]), 0.5),
        "contemporaneous_var": dist.InverseGamma(4.0, np.array([0.2, 0.1, 0.4])),
    }
    if "shrinkage" in features:
        priors["contemporaneous_var"] = Shrinkage(np.array([20.0, 10.0, 30.0]), 0.05)
    return TVPVAR(priors=priors, **SV)


def sweep_z(features):
    """The data are simulated as a VAR, so their lags are part of the joint distribution. The last
    period is only padding."""
    is_gap = np.zeros((1 + PERIODS, N), bool)
    if "gaps" in features:
        is_gap[[2, 3, 3, 3, 5, 7, 7], [0, 0, 1, 2, 1, 1, 2]] = True
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=is_gap.shape)).mask(is_gap)
    arguments = chain.build_chain_arguments(small_model(features), frame, 1, pad=False)
    arguments = arguments._replace(by_equation="joint" not in features)
    sweep = dataclasses.replace(arguments.build_sweep(0), holds_noises="held" in features)
    parts = list(WALKS) if sweep.stochastic else ["coefficients"]
    padding = np.where(np.arange(PERIODS) < PERIODS - 1, 0, np.nan)[:, None]
    blank = chain.build_first_state(jax.random.key(0), sweep, arguments)

    def simulate(key, state):
        coefficients = sweep.paths(state)["coefficients"].reshape(PERIODS, N, -1)
        triangle, precisions = sweep.factor_errors(state)
        shocks = jax.random.normal(key, (PERIODS, N)) / precisions**0.5
        errors = jnp.linalg.solve(triangle, shocks[..., None])[..., 0]
        rows = [jnp.array([0.5, -0.3, 0.2])]
        for t in range(PERIODS):
            rows.append(coefficients[t] @ jnp.append(1.0, rows[-1]) + errors[t])
        return jnp.stack(rows)

    def start(key):
        data_key, cov_key, *part_keys = jax.random.split(key, 5)
        state = {}
        for part, part_key in zip(parts, part_keys, strict=False):
            noise, first = WALKS[part]
            keys = jax.random.split(part_key, 3)
            values = {noise: sweep.priors[noise].sample(keys[0])}
            steps = values[noise] ** 0.5 * jax.random.normal(keys[1], (PERIODS, len(values[noise])))
            path = jnp.cumsum(steps.at[0].set(sweep.priors[first].sample(keys[2])), axis=0)
            if not sweep.stochastic:
                values["obs_cov"] = sweep.priors["obs_cov"].sample(cov_key)

            state[part] = blank[part]._replace(values=values, latent=Latent(path))
        return state, simulate(data_key, state)

    def step(key, state_and_data):
        data_key, sweep_key = jax.random.split(key)
        state, _ = state_and_data
        data = simulate(data_key, state)
        x = jnp.column_stack([jnp.ones(PERIODS), data[:-1]])
        plan = arguments.gaps and arguments.gaps._replace(base=jnp.where(is_gap, 0, data))
        sampler = chain.SweepWithGaps(
            dataclasses.replace(sweep, x=x), arguments._replace(y=data[1:] + padding, gaps=plan)
        )
        moved, _ = jax.lax.scan(
            lambda state, key: sampler.step(key, state),
            chain.TVPChainState(state, plan and data),
            jax.random.split(sweep_key),
        )
        state = {
            name: part._replace(memories=blank[name].memories) for name, part in moved.parts.items()
        }
        return state, moved.complete_data if plan else data

    def statistics(state_and_data):
        state, data = state_and_data
        paths = sweep.paths(state)
        x = jnp.column_stack([jnp.ones(PERIODS), data[:-1]])
        errors = data[1:] - jnp.sum(paths["coefficients"].reshape(PERIODS, N, -1) * x[:, None], -1)
        triangle, precisions = sweep.factor_errors(state)
        shocks = (jnp.sum(triangle * errors[:, None], -1) * precisions**0.5)[:-1]
        values = jax.tree.leaves({name: part.values for name, part in state.items()})
        noises = [jnp.log(jnp.abs(value)) for value in values]
        noises += [noise.mean() for noise in noises]
        ends = {name: path[np.array([0, -2])] for name, path in paths.items()}
        return [] if sweep.holds_noises else noises, ends, data[1:-1], shocks, jnp.sum(shocks**2, 0)

    return joint_z(start, step, statistics, replicates=3000, steps=3)


@pytest.mark.parametrize(
    "features",
    slow_but(
        [
            "gaps",
            "held gaps",
            "shrinkage",
            "volatility",
            "volatility shrinkage gaps",
            "volatility held gaps",
            "joint gaps",
            "joint volatility gaps",
            "joint volatility held",
        ],
        "held gaps",
    ),
)
def test_the_sweep_keeps_the_joint_distribution(features):
    assert sweep_z(features) < LIMIT


@pytest.mark.parametrize("features", slow_but(["held", "volatility"], "held"))
def test_the_step_of_2019_does_not(features, monkeypatch):
    """It leaves out what the later equations say of each one."""

    def keep_own_shock(column, axis):
        return column * (jnp.cumsum(column != 0, axis) == 1)

    precisions, slope = equations.equation_precisions, equations.equation_slope
    monkeypatch.setattr(
        equations, "equation_precisions", lambda a, *rest: precisions(keep_own_shock(a, -2), *rest)
    )
    monkeypatch.setattr(
        equations, "equation_slope", lambda a, *rest: slope(keep_own_shock(a, -1), *rest)
    )
    assert sweep_z(features) > 1.5 * LIMIT


def test_only_large_models_with_independent_priors_go_by_equation():
    def goes_by_equation(lags=2, **options):
        model = TVPVAR(lags, **options)
        return by_equation.suits_equations(model, choose_priors(model, macro()))

    assert goes_by_equation() and goes_by_equation(**SV)
    assert goes_by_equation(priors={"state_var": dist.LogNormal(-8, 1).expand((36,)).to_event()})
    assert not goes_by_equation(1)
    for options in (
        {"sampler": "gibbs"},
        {"prior": "primiceri"},
        {"prior": "chan-jeliazkov", "restriction": "stable"},
        {"lower_bound": {"tbilrate": 0}, **SV},
        {"priors": {"initial": dist.MultivariateNormal(np.zeros(36), 1 + np.eye(36))}},
        {"priors": {"state_var": dist.Uniform(0, 0.01)}},
    ):
        assert not goes_by_equation(**options)


def require_same_posterior(first, second):
    """Each mean and each log-variance agrees within its Monte Carlo error."""
    first, second = first.idata.posterior, second.idata.posterior
    assert {name: first[name].dims for name in first} == {
        name: second[name].dims for name in second
    }
    for name in first:
        summaries = []
        for posterior in first, second:
            draws = posterior[name].isel(time=[0, 90, -1], missing_dims="ignore").values
            draws = draws.reshape(*draws.shape[:2], -1)
            draws = draws**0.25 if name.endswith("_var") else draws
            moments = np.concatenate([draws, np.abs(draws - draws.mean((0, 1)))], axis=2)
            ess = measure_mixing(moments)["ess"]
            summaries.append((moments.mean((0, 1)), moments.var((0, 1)) / ess))
        (mean, error), (other_mean, other_error) = summaries
        assert np.max(np.abs(mean - other_mean) / np.sqrt(error + other_error)) < LIMIT, name


@pytest.mark.slow
@pytest.mark.parametrize("options", [SV, {"prior": "shrinkage"}])
def test_the_posterior_by_equation_is_that_of_the_joint_sweep(options, monkeypatch):
    data, results = macro()[["growth", "infl", "tbilrate"]], []
    data.iloc[[50, 51, -1], 1] = np.nan
    for size in 0, 1000:
        monkeypatch.setattr(by_equation, "MIN_COEFFICIENTS", size)
        results.append(TVPVAR(**options).fit(data, thin=3, progress_bar=False))
    require_same_posterior(*results)


@pytest.mark.slow
@pytest.mark.parametrize("options", [SV, {}])
def test_the_sampler_of_var_gives_constant_coefficients_their_posterior(options, monkeypatch):
    data, model = (
        macro()[["growth", "infl", "tbilrate"]],
        TVPVAR(coefficients="constant", **options),
    )
    data.iloc[[50, 51, -1], 1] = np.nan
    assert constant.shares_var_sampler(model, data)
    shared = model.fit(data, progress_bar=False)
    monkeypatch.setattr(constant, "shares_var_sampler", lambda model, frame: False)
    require_same_posterior(shared, model.fit(data, progress_bar=False))


@pytest.mark.parametrize(
    ("options", "thin_paths"), slow_but([({}, 1), ({}, 3), (SV, 1), (SV, 3)], ({}, 1))
)
def test_a_constant_path_is_kept_once(options, thin_paths, tmp_path):
    data = macro()
    result = TVPVAR(2, coefficients="constant", **options).fit(
        data, num_samples=300, num_warmup=50, thin_paths=thin_paths, progress_bar=False
    )
    result.save(tmp_path / "result.nc", compress=False)
    loaded = load(tmp_path / "result.nc")
    group = "posterior" if thin_paths == 1 else "paths"
    for version in result, loaded:
        path = version.idata[group]["coefficients"]
        assert path.dims == ("chain", "draw", "time", "series", "regressor")
        assert path.shape == (2, 300 // thin_paths, len(data) - 2, 4, 9)
        assert path.values.strides[2] == 0
    assert loaded.idata[group].equals(result.idata[group])
    assert (tmp_path / "result.nc").stat().st_size < 0.7 * path.size * 8
    assert_array_equal(loaded.forecast(2), result.forecast(2))
    assert_allclose(result.paths()["mean"], path.mean(("chain", "draw")).values.reshape(-1, 36))


def test_a_draw_of_the_volatilities_calls_no_batched_solver():
    """With a chain on each core, LAPACK's batches can leave all of XLA's threads waiting."""
    rng = np.random.default_rng(0)
    log_variances, entries = rng.normal(size=(5, 4)), rng.normal(size=(5, 6))
    program = jax.jit(error_covariance)
    assert "lapack" not in program.lower(log_variances, entries).as_text()
    triangle = np.asarray(equations.unit_triangle(entries, 4))
    shock_cov = triangle @ program(log_variances, entries) @ triangle.mT
    assert_allclose(shock_cov, np.exp(log_variances)[..., None] * np.eye(4), atol=1e-12)


@pytest.mark.parametrize("level", [0.0, 400.0, 1e5])
def test_an_equation_keeps_the_digits_of_its_likelihood(level):
    """Lags far from zero make the start vague, of which the filter is told only the excess."""
    rng = np.random.default_rng(0)
    walks = level + np.cumsum(0.1 * rng.normal(size=(101, 5)), axis=0)
    x, y = np.column_stack([np.ones(100), walks[:-1]]), walks[1:, :1]
    variances = 1e-4 / np.mean(x**2, axis=0)
    layout = regressions.RegressionLayout(np.ones((1, 6), bool))
    start_prior = dist.Normal(np.zeros(6), 2.0)
    problem = regressions.DriftingRegressions(layout, x, np.eye(1), 100 + 0 * y, start_prior)
    paths = regressions.RegressionPaths(np.zeros((1, 100, 6)), y)
    model = jaxssm.LinearGaussian(
        design=x[:, None],
        obs_var=0.01,
        transition=np.eye(6),
        state_var=variances,
        initial=jaxssm.Initial(np.zeros(6), 4 * np.eye(6)),
    )
    log_likelihood = regressions._OneRegression(problem, paths, 0).log_likelihood(variances)
    assert_allclose(log_likelihood, jaxssm.log_likelihood(model, y), atol=1e-5, rtol=0)
