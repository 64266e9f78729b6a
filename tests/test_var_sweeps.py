"""The sweeps of a constant VAR keep the joint distribution of its parameters and its data.

Each replicate draws everything from the model in NumPy, lags included, and then takes a few sweeps.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from jaxssm.spec.aggregation import AGGREGATION_WEIGHTS
from jaxssm.var import equations, tightness
from jaxssm.var.conjugate import decompose_dummies
from jaxssm.var.gap_plan import mark_unknown, plan_gaps
from jaxssm.var.minnesota import MinnesotaTerms
from jaxssm.var.sweep import ConstantSweep, CovariancePrior, VARData, VolatileErrorsPrior
from jaxssm.var.volatility import VolatilityPrior
from joint import LIMIT, worst_z
from marks import slow_but

pytestmark = pytest.mark.usefixtures("native")

N, PERIODS, PADDING, DF_BOUNDS = 3, 8, 2, (3.0, 30.0)
SCALES, FIRST_ROW = np.array([0.5, 1.0, 2.0]), np.array([0.5, -1.0, 1.0])
EXOGENOUS = np.random.default_rng(0).normal(size=(1 + PERIODS + PADDING, 1))
BELOW = np.tril_indices(N, -1)
WISHART_SCALE = 0.4 * np.diag(SCALES) + 3.6 * np.outer(SCALES, SCALES) ** 0.5
TRIANGLE_MEAN = np.array([2.0, -1.5, 1.5])


def minnesota(has_dummies):
    rows = np.array([[0, 2, 0, 0, 0], [0, 0, -3, 0, 0], [1, 2, -3, 1, 0.5]])[: 3 * has_dummies]
    mean = np.pad(0.5 * np.eye(N), ((0, 0), (1, 1)))
    return MinnesotaTerms(mean, SCALES, 0.3 / SCALES, np.array([1.0, 0.3]), rows[:, 1:4], rows)


def given_dummies(prior, variances):
    """The mean and the covariance of an equation's coefficients, per unit of its error variance."""
    cov = np.linalg.inv(np.diag(1 / variances) + prior.dummy_x.T @ prior.dummy_x)
    return (prior.mean / variances + prior.dummy_y.T @ prior.dummy_x) @ cov, cov


def draw_parameters(rng, prior, kind):
    of_own_lags, of_cross_lags = rng.gamma(1.640388203, 0.312310563, 2)
    draw = {"tightness": of_own_lags}
    if kind == "conjugate":
        variances = np.r_[1.0, of_own_lags**2 * prior.lag_variances, 0.3]
        mean, cov = given_dummies(prior, variances)
        errors, deviations = prior.dummy_y - prior.dummy_x @ mean.T, mean - prior.mean
        scale = np.diag(SCALES) + errors.T @ errors + deviations / variances @ deviations.T
        draw["obs_cov"] = stats.invwishart.rvs(N + 2 + len(errors), scale, random_state=rng)
        noise = np.linalg.cholesky(draw["obs_cov"]) @ rng.normal(size=mean.shape)
        return draw | {"coefficients": mean + noise @ np.linalg.cholesky(cov).T}
    rows = []
    for i in range(N):
        lags = np.where(np.arange(N) == i, of_own_lags, of_cross_lags) ** 2 * prior.lag_variances
        mean, cov = given_dummies(prior, np.r_[1.0, lags, 0.3])
        rows.append(mean[i] + np.linalg.cholesky(SCALES[i] * cov) @ rng.normal(size=5))
    draw |= {"coefficients": np.array(rows), "cross_tightness": of_cross_lags}
    if kind == "wishart":
        return draw | {"obs_cov": stats.invwishart.rvs(7, WISHART_SCALE, random_state=rng)}
    step_variances = rng.gamma(2.0, 0.1, N)
    steps = step_variances**0.5 * rng.normal(size=(PERIODS + PADDING, N))
    steps[0] = np.log(SCALES) + 0.7 * rng.normal(size=N)
    return draw | {
        "contemporaneous": TRIANGLE_MEAN + 0.5 * rng.normal(size=3),
        "volatility_var": step_variances,
        "log_volatility": steps.cumsum(axis=0),
    }


def draw_replicate(rng, prior, kind, is_student):
    draw = draw_parameters(rng, prior, kind)
    weights = np.ones((PERIODS + PADDING, 1))
    if is_student:
        draw["df"] = np.exp(rng.uniform(*np.log(DF_BOUNDS), N if kind == "volatile" else 1))
        weights = rng.gamma(draw["df"] / 2, 2 / draw["df"], (len(weights), len(draw["df"])))
    shocks = rng.normal(size=(len(weights), N)) / weights**0.5
    if kind == "volatile":
        triangle = np.eye(N)
        triangle[BELOW] = draw["contemporaneous"]
        errors = shocks * np.exp(draw["log_volatility"] / 2) @ np.linalg.inv(triangle).T
    else:
        errors = shocks @ np.linalg.cholesky(draw["obs_cov"]).T
    y = [FIRST_ROW]
    for error, exogenous in zip(errors, EXOGENOUS[1:], strict=True):
        y.append(draw["coefficients"] @ np.r_[1, y[-1], exogenous] + error)
    return draw, np.array(y), weights


def largest_z(kind, extras, replicates=3000):
    prior = minnesota("dummies" in extras)
    rng = np.random.default_rng(0)
    samples = [draw_replicate(rng, prior, kind, "student" in extras) for _ in range(replicates)]
    stacked = jax.tree.map(lambda *leaves: np.array(leaves), *samples)
    typical_draw = {name: np.median(draws, axis=0) for name, draws in stacked[0].items()}
    plan, unknown_cells = None, ()
    if "gaps" in extras:
        pattern = rng.normal(size=(1 + PERIODS, N))
        pattern[[2, 3, 8], 0] = pattern[[1, 2, 4, 5, 7, 8], 2] = np.nan
        aggregation = {2: AGGREGATION_WEIGHTS["average"]}
        # The first row is known, so the unknowns in it are dropped from the plan.
        plan = plan_gaps(pattern, 1, aggregation, len(EXOGENOUS))
        plan = plan._replace(patterns=plan.patterns * (plan.first_period > 0)[..., None])
        unknown_cells = np.nonzero(mark_unknown(pattern, aggregation) * (np.arange(9) > 0)[:, None])
    volatility_prior = VolatilityPrior(
        np.log(SCALES), np.full(N, 0.49), dist.Gamma(np.full(N, 2.0), 10.0)
    )
    errors = {
        "conjugate": None,
        "wishart": CovariancePrior(7.0, WISHART_SCALE),
        "volatile": VolatileErrorsPrior(TRIANGLE_MEAN, np.full(3, 0.25), volatility_prior),
    }[kind]

    learnt = tightness.ConjugateTightness(decompose_dummies(prior), 0.5)
    if kind != "conjugate":
        x = np.column_stack([np.ones(PERIODS), 1 + rng.normal(size=(PERIODS, N + 1))])
        learnt = tightness.GroupTightnesses.from_regressors(prior, x)

    def replicate(inputs):
        key, (draw, y, weights) = inputs
        is_real = np.arange(PERIODS + PADDING) < PERIODS
        data = VARData(1, y, EXOGENOUS, is_real, plan and plan._replace(base=y), unknown_cells)
        sweep = ConstantSweep(data, prior, errors, learnt, DF_BOUNDS if "df" in draw else None)
        first = sweep.resume(draw)._replace(weights=weights)
        if kind == "volatile":  # A tuning must not depend on the draw that it moves.
            tuning = sweep.add_tuning(sweep.resume(typical_draw)).volatility.tuning
            first = first._replace(volatility=first.volatility._replace(tuning=tuning))

        def statistics(state):
            """The standardised shocks show whether the parameters still belong to the data."""
            triangle, precisions = sweep._factor_errors(state)
            shocks = (sweep._errors(state) @ triangle.T * (precisions * state.weights) ** 0.5)[:8]
            return sweep.record(state), jnp.sum(shocks**2, axis=0), shocks[-1], shocks.sum(axis=0)

        keys = jax.random.split(key, 4)
        last, _ = jax.lax.scan(lambda state, key: (sweep.step(key, state)[0], None), first, keys)
        return statistics(first), statistics(last)

    keys = jax.random.split(jax.random.key(0), replicates)
    return worst_z(*jax.lax.map(replicate, (keys, stacked)))


CASES = [
    ("conjugate", "student gaps dummies"),
    ("conjugate", "gaps"),
    ("conjugate", "student"),
    ("volatile", "student gaps dummies"),
    ("volatile", ""),
    ("volatile", "student"),
    ("volatile", "dummies"),
    ("wishart", "gaps"),
    ("wishart", "student dummies"),
]


@pytest.mark.parametrize(("kind", "extras"), slow_but(CASES, CASES[0], CASES[6]))
def test_the_sweep_keeps_the_joint_distribution(kind, extras):
    assert largest_z(kind, extras) < LIMIT


@pytest.mark.parametrize("kind", slow_but(["wishart", "volatile"], "wishart"))
def test_the_uncorrected_step_of_2019_fails(kind, monkeypatch):
    """That step left out what the later equations say of an earlier one."""

    def slope_of_one_shock(column, precisions, shocks):
        first_entry = jnp.argmax(column != 0)
        return (precisions * shocks)[:, first_entry]

    # The sweep is cut down to its draws by equation, which are right as they stand.
    monkeypatch.setattr("jaxssm.var.sweep.lower_inverse", lambda triangle: np.eye(N))
    monkeypatch.setattr(equations.CoefficientConditional, "draw_own_lags", lambda *args: args[2])
    if kind == "volatile":
        assert largest_z(kind, "") < LIMIT
    monkeypatch.setattr(equations, "equation_precisions", lambda triangle, precisions: precisions)
    monkeypatch.setattr(equations, "equation_slope", slope_of_one_shock)
    assert largest_z(kind, "") > 2 * LIMIT


@pytest.mark.slow
def test_a_tightness_that_ignores_the_dummy_rows_fails(monkeypatch):
    monkeypatch.setattr(tightness, "_log_dummy_density", lambda *arguments: 0.0)
    assert largest_z("wishart", "dummies") > 2 * LIMIT
