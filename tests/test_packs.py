"""The kernels with a series in each lane, which any `vmap` of a one-series model takes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxssm
import oracle
from cases import STARTS, make_case, to_model
from differences import derivative, direction, split
from jaxssm.components import Level, Regression, Seasonal, Trend, TrigSeasonal
from jaxssm.kalman import arma
from jaxssm.kalman.forecast import forecast_moments
from jaxssm.spec.system import assemble

pytestmark = pytest.mark.usefixtures("native")
COUNT = 11  # a whole pack, and part of another


def ragged(rng, y):
    """With gaps, and a length of its own."""
    y = np.where(rng.random(y.shape) < 0.15, np.nan, y)
    y[len(y) - rng.integers(0, 6) :] = np.nan
    return y


def random_batch(seed):
    rng = np.random.default_rng(seed)
    arrays = ("design", "obs", "state", "obs_intercept", "state_intercept")
    options = {
        "m": [1, 2, 5, 3, 4, 1][seed % 6],
        "start": STARTS[seed % 4],
        "full_state": rng.random() < 0.5,
        "sparse": rng.random() < 0.5,
        "varying": [name for name in arrays if rng.random() < 0.3],
    }
    cases = [make_case(100 * seed + i, 23, 1, **options) for i in range(COUNT)]
    return [(spec, ragged(rng, y)) for spec, y in cases]


def structural_batch(components, periods=60):
    rng, cases = np.random.default_rng(0), []
    for _ in range(COUNT):
        model = components(rng, periods).build(obs_var=rng.uniform(0.2, 1))
        names = ("design", "transition", "selection", "obs_var", "state_var")
        spec = {k: np.asarray(getattr(model, k)) for k in names if getattr(model, k) is not None}
        y = rng.normal(size=(periods, 1)).cumsum(axis=0)
        cases.append((spec | {"initial": "diffuse"}, ragged(rng, y)))
    return cases


def check_batch(cases, frozen):
    """Each member's value, and its derivative along a random direction, against the oracle."""
    numbers, joins = zip(*(split(*case) for case in cases), strict=True)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *numbers)

    def function(free, fixed):
        spec, y = joins[0](free | fixed)
        return jaxssm.log_likelihood(to_model(spec), y)

    fixed = {name: stacked.pop(name) for name in frozen}
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(function)))(stacked, fixed)
    assert_allclose(values, [oracle.log_likelihood(*case) for case in cases], rtol=1e-9)
    rng = np.random.default_rng(0)
    for i in range(0, COUNT, 2):
        for name, gradient in gradients.items():
            change = direction(rng, name, numbers[i][name])

            def moved(size, i=i, name=name, change=change):
                changed = numbers[i] | {name: numbers[i][name] + size * change}
                return oracle.log_likelihood(*joins[i](changed))

            tolerance = 2e-6 * (1 + np.linalg.norm(gradient[i]) * np.abs(change).max())
            expected = derivative(moved, 1e-5)
            assert_allclose(np.sum(gradient[i] * change), expected, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("seed", range(12))
def test_random_models_equal_the_oracle(seed):
    check_batch(random_batch(seed), ("design", "transition")[: 1 + (seed % 5 < 2)])


STRUCTURES = {
    "level": lambda rng, _: Level(rng.uniform(0.1, 1)),
    "trend and seasonal": lambda rng, _: Trend(rng.uniform(0.1, 1), 0.01) + Seasonal(12, 0.1),
    "two seasonals": lambda rng, _: (
        Level(0.3) + Seasonal(4, rng.uniform()) + Seasonal(3, 0.1, name="short")
    ),
    "late dummy": lambda rng, n: (
        Level(0.3) + Regression(np.c_[np.arange(n) > rng.integers(40), rng.normal(size=n)], 0.01)
    ),
}


@pytest.mark.parametrize("frozen", [("design",), ("design", "transition")], ids=len)
@pytest.mark.parametrize("name", STRUCTURES)
def test_structural_models_equal_the_oracle(name, frozen):
    check_batch(structural_batch(STRUCTURES[name]), frozen)


HARD = {
    "regressors of any size": lambda y, k: (
        Level(0.3) + Regression(jnp.cos(np.arange(60.0)) * 10 ** (3 * k - 15))
    ),
    "a regressor that grows": lambda y, k: Level(0.3) + Regression(jnp.exp(k / 20 * np.arange(60))),
    "nearly collinear": lambda y, k: (
        Level(0.3) + Regression(1 + 10 ** (-k / 2) * jnp.cos(np.arange(60.0)))
    ),
    "a slow harmonic": lambda y, k: Level(0.1 + k) + TrigSeasonal(200, 0.01, harmonics=2),
    "a vague start": lambda y, k: Trend(0.3, 0.1, initial=(np.zeros(2), 10**k * np.ones(2))),
    "never determined": lambda y, k: Level(0.3) + Regression((k > 4) * jnp.cos(np.arange(60.0))),
    "a negative variance": lambda y, k: Level(k - 1.5),
}


@pytest.mark.parametrize("name", HARD)
def test_a_hard_lane_is_as_exact_as_alone(name):
    y = np.random.default_rng(0).normal(size=60).cumsum()

    @jax.value_and_grad
    def function(noise, k):
        return jaxssm.log_likelihood(HARD[name](y, k).build(obs_var=noise), y)

    noises, levels = np.full(COUNT, 0.7), np.arange(float(COUNT))
    alone = [jax.jit(function)(*pair) for pair in zip(noises, levels, strict=True)]
    assert_allclose(np.transpose(jax.jit(jax.vmap(function))(noises, levels)), alone, rtol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_forecasts_equal_the_oracle(seed, backend):
    cases, starts, steps = random_batch(seed), 14 + np.arange(COUNT) % 5, 4
    for (_, y), start in zip(cases, starts, strict=True):
        y[start:] = np.nan
    systems = [assemble(to_model(spec), jnp.asarray(y)) for spec, y in cases]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *systems)
    together = jax.jit(jax.vmap(lambda *args: forecast_moments(*args, steps)))(stacked, starts)
    alone = forecast_moments(systems[0], jnp.asarray(starts[0]), steps)
    assert_allclose(alone, together[0], rtol=1e-8)
    for (spec, y), start, moments in zip(cases, starts, together, strict=True):
        arrays, (mean, cov) = oracle.expand(spec, len(y)), oracle.posterior(spec, y)
        expected = [
            (arrays.d[t] + z @ mean[t], arrays.H[t, 0] + z @ cov[t, :, t] @ z[0])
            for t in range(start, start + steps)
            for z in [arrays.Z[t]]
        ]
        assert_allclose(moments, np.squeeze(expected).T, rtol=1e-8)


def dense_arma_sums(ar, ma, data):
    data, responses = data[~np.isnan(data[:, -1])], np.r_[1, ma, np.zeros(300)]
    for k in range(1, len(responses)):
        responses[k] += sum(c * responses[k - 1 - j] for j, c in enumerate(ar[:k]))
    cov = scipy.linalg.toeplitz(
        [responses[k:] @ responses[: len(responses) - k] for k in range(len(data))]
    )
    return np.linalg.slogdet(cov)[1], data.T @ np.linalg.solve(cov, data)


@pytest.mark.parametrize("count", [1, COUNT])
@pytest.mark.parametrize(("p", "q", "columns"), [(0, 5, 1), (2, 0, 2), (3, 2, 3)])
def test_the_sums_of_an_arma_equal_dense_algebra(p, q, columns, count, backend):
    rng = np.random.default_rng(p)
    coefficients, data = (
        rng.uniform(-0.25, 0.25, (count, p + q)),
        rng.normal(size=(count, 30, columns)),
    )
    for i, rows in enumerate(data):
        rows[29 - i :, -1] = np.nan
        coefficients[i, max(p - i % 4, 0) : p] = 0  # as in a model of lower order
    weights = rng.normal(size=(columns, columns))

    def total(sums, x, data):
        log_det, products = sums(x[:p], x[p:], data)[:2]
        return 0.7 * log_det + (weights * products).sum()

    function = jax.value_and_grad(lambda *args: total(arma.error_sums, *args))
    for x, rows, value, slope in zip(
        coefficients, data, *jax.jit(jax.vmap(function))(coefficients, data), strict=True
    ):
        change = rng.normal(size=p + q)

        def moved(size, x=x, rows=rows, change=change):
            return total(dense_arma_sums, x + size * change, rows)

        assert_allclose([value, slope @ change], [moved(0), derivative(moved)], rtol=1e-7)
