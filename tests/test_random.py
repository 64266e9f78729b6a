"""The random number kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jaxssm.native import random

pytestmark = pytest.mark.usefixtures("native")
KEY = jax.random.key(0)


def check(draws, distribution):
    """A chi-squared test on bins that reach far into both tails."""
    tail = np.geomspace(20 / draws.size, 0.005, 12)
    levels = np.concatenate([[0], tail, np.linspace(0.01, 0.99, 393), 1 - tail[::-1], [1]])
    counts, _ = np.histogram(draws, distribution.ppf(levels))
    assert scipy.stats.chisquare(counts, draws.size * np.diff(levels)).pvalue > 1e-3


def test_normals_and_uniforms_have_their_distributions():
    draws = np.asarray(random.normal(KEY, (2 * 10**7,), float))
    check(draws, scipy.stats.norm())
    assert abs(np.mean(draws[1:] * draws[:-1])) < 4 / len(draws) ** 0.5
    check(random.uniform(KEY, (10**6,), "float32"), scipy.stats.uniform())


@pytest.mark.parametrize("shape", [0.3, 1.0, 2.5, 1e6])
def test_gammas_have_their_distribution(shape):
    check(random.gamma(KEY, jnp.full(10**6, shape)), scipy.stats.gamma(shape))


def test_a_gamma_without_a_valid_shape_is_nan():
    assert np.isnan(random.gamma(KEY, jnp.array([0, -1, np.nan, np.inf]))).all()


@pytest.mark.parametrize("make", [jax.random.PRNGKey, lambda i: jax.random.key(i, impl="rbg")])
def test_neighbouring_keys_give_independent_streams(make):
    draws = jax.vmap(lambda i: random.normal(make(i), (2,), float))(np.arange(10**6))
    check(draws[:, 0], scipy.stats.norm())
    check((draws[1:, 0] + draws[:-1, 0] + draws[:-1, 1]) / 3**0.5, scipy.stats.norm())
