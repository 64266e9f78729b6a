"""The one search: poor starts, local maxima, its verdicts, and the branch that a GPU takes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints

import jaxssm
from jaxssm.components import Level, Seasonal, Trend
from jaxssm.fit.descent import BfgsInverse, LbfgsInverse, descend
from test_mle import GDP, NILE, ONES, POSITIVE, arma, level

pytestmark = pytest.mark.usefixtures("native")
RNG = np.random.default_rng(0)
PAIR = RNG.normal(size=(80, 2)) @ [[1, 30], [0, 50]]
PAIR += np.cumsum(RNG.normal(size=(80, 2)), 0) * [0.3, 9]


def two_levels(p):
    eye = np.eye(2)
    return jaxssm.LinearGaussian(
        design=eye, transition=eye, obs_cov=p["cov"], state_var=p["drift"], initial="diffuse"
    )


def seasonal(p):
    return (Trend(p["level"], p["slope"]) + Seasonal(4, p["season"])).build(obs_var=p["noise"])


FOUR = dict.fromkeys(["level", "slope", "season", "noise"], constraints.positive)
# The model, its data, its diffuse states, a start made of some variances, and the constraints.
PROBLEMS = {
    "deviations": (
        lambda p: level({name: value**2 for name, value in p.items()}),
        NILE.to_numpy(),
        1,
        lambda draw: {name: draw() for name in ONES},
        POSITIVE,
    ),
    "softplus": (
        level,
        NILE.to_numpy(),
        1,
        lambda draw: {name: draw() for name in ONES},
        dict.fromkeys(ONES, constraints.softplus_positive),
    ),
    "a mean far off": (
        arma,
        np.diff(GDP) + 30,
        0,
        lambda draw: {"mean": 0.0, "ar": np.zeros(2), "ma": 0.0, "variance": draw()},
        {"variance": constraints.positive, "ma": constraints.interval(-1, 1)},
    ),
    "covariance": (
        two_levels,
        PAIR,
        2,
        lambda draw: {"cov": np.diag([draw(), draw()]), "drift": np.array([draw(), draw()])},
        {"cov": constraints.positive_definite, "drift": constraints.positive},
    ),
    "seasonal": (seasonal, GDP, 5, lambda draw: {name: draw() for name in FOUR}, FOUR),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_random_starts_and_scales_reach_one_maximum(name):
    build, y, diffuse, start, given = PROBLEMS[name]
    rng, values = np.random.default_rng(1), []
    for spread in 0, 2, 10:
        for factor in 1e-8, 1e-3, 1.0, 1e8:
            init = start(lambda spread=spread: 10 ** rng.uniform(-spread, spread))
            fit = jaxssm.fit_mle(build, factor * y, init, constraints=given)
            assert fit.converged
            values.append(fit.log_likelihood + (y.size - diffuse) * np.log(factor))
    assert np.ptp(values) < 1e-4


def test_a_variance_at_zero_gets_a_second_opinion(monkeypatch):
    """A level and a slope stand in for each other, so some of these have two maxima."""
    rng = np.random.default_rng(0)
    slopes = np.cumsum(0.03 * rng.normal(size=(300, 60)), axis=1)
    ys = np.cumsum(slopes + 0.2 * rng.normal(size=slopes.shape), 1) + rng.normal(size=slopes.shape)

    def values():
        init = dict.fromkeys(FOUR, 1.0)
        fit = jaxssm.fit_mle_batch(seasonal, ys, init, constraints=FOUR, progress_bar=False)
        assert fit.converged.all()
        return fit.log_likelihood

    both = values()
    monkeypatch.setattr(
        "jaxssm.fit.search._descend_from_opposite_corner", lambda _, search, __: search
    )
    gains = both - values()
    assert gains.min() > -1e-6
    assert np.sum(gains > 0.01) >= 2


@pytest.mark.parametrize("traced", [False, True])
def test_no_maximum_is_never_called_converged(traced):
    gaps = np.full(59, np.nan)
    ys = np.array([np.zeros(60), np.full(60, 0.1), np.full(60, 5.0), np.r_[1.0, gaps]])
    if traced:
        fits = jax.jit(jax.vmap(lambda y: jaxssm.fit_mle(level, y, ONES, constraints=POSITIVE)))(ys)
        assert not fits.converged.any()
        return
    with pytest.warns(RuntimeWarning, match="4 of 4 series"):
        fits = jaxssm.fit_mle_batch(level, ys, ONES, constraints=POSITIVE, progress_bar=False)
    assert all("fits the data exactly" in status for status in fits.status[:3])
    assert "depends on none of the parameters" in fits.status[3]


def test_one_variance_whose_maximum_is_zero_has_converged():
    y = np.resize([1.0, -1.0], 50)
    fit = jaxssm.fit_mle(
        lambda p: Level(p["q"]).build(obs_var=1.0),
        y,
        {"q": 1.0},
        constraints={"q": constraints.positive},
    )
    assert fit.converged
    assert fit.params["q"] < 1e-10


@pytest.mark.parametrize(
    ("metric", "lanes"),
    [(BfgsInverse(np.tile(np.eye(2), (3, 1, 1))), 3), (LbfgsInverse.identity(2), 1)],
)
def test_both_metrics_descend_rosenbrock_valleys(metric, lanes):
    ends = np.array([1.0, -0.5, 2.0])[:lanes]

    def evaluate(x, index):
        (a, b), end = x.T, ends[index]
        slope = [2 * (a - end) - 400 * a * (b - a * a), 200 * (b - a * a)]
        return (a - end) ** 2 + 100 * (b - a * a) ** 2, np.transpose(slope)

    x, index = np.tile([-1.2, 1.0], (lanes, 1)), np.arange(lanes)
    start, budget = (x, *evaluate(x, index)), np.full(lanes, 2000)
    with np.errstate(all="ignore"):
        minimum = descend(evaluate, index, start, metric, budget, tolerance=1e-13, eps=1e-16)
    assert_allclose(minimum.x, np.transpose([ends, ends**2]), atol=1e-4)
