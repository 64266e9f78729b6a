"""A VAR's unknown values, drawn from the band, against the dense oracle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import var_oracle
from jaxssm.spec.aggregation import AGGREGATION_WEIGHTS
from jaxssm.var.gap_plan import mark_unknown, plan_gaps
from jaxssm.var.gaps import GapPosterior, GaussianVAR
from marks import slow_but

SCHEMES = [(), ("growth", "average"), ("sum",), ("last", "growth")]


@pytest.mark.parametrize("seed", slow_but(list(range(16)), 1, 4))
def test_the_gaps_have_the_moments_of_the_dense_oracle(seed, backend):
    """The seeds run over the schemes, constant and drifting parameters, lags and sizes."""
    rng = np.random.default_rng(seed)
    n, lags, periods = rng.integers(2, 5), rng.integers(1, 6), rng.integers(14, 30)
    num_matrices = periods + 3 if seed // 4 % 2 else 1  # The last three periods are padding.
    weights = {i: AGGREGATION_WEIGHTS[name] for i, name in enumerate(SCHEMES[seed % 4])}
    y = rng.normal(size=(lags + periods, n))
    y[rng.random(y.shape) < rng.choice([0.05, 0.3])] = np.nan
    y[-2:, 1:] = np.nan
    y[np.ix_(np.arange(len(y)) % 3 != seed % 3, list(weights))] = np.nan
    model = GaussianVAR(
        rng.normal(size=(periods + 3, n)),
        rng.normal(size=(num_matrices, n, n * lags)) / (2 * n * lags) ** 0.5,
        np.eye(n) + np.tril(rng.normal(size=(num_matrices, n, n)), -1),
        rng.uniform(0.3, 3, (periods + 3, n)) * (np.arange(periods + 3) < periods)[:, None],
    )
    plan = plan_gaps(y, lags, weights, len(y) + 3)

    @jax.jit
    def moments(model):
        posterior = GapPosterior(plan, model)
        size = plan.series.size
        normals = jnp.eye(size + 1, size, -1).reshape(-1, *plan.series.shape)
        draws = jax.vmap(posterior.complete_data)(normals)[:, : len(y)].reshape(size + 1, -1)
        return draws[0], draws[1:] - draws[0], posterior.variances()[: len(y)].ravel()

    mean, root, variances = moments(model)
    inverse = np.linalg.inv(np.broadcast_to(model.triangle, (periods + 3, n, n))[:periods])
    prior = var_oracle.joint_moments(
        plan.base[:lags],
        mark_unknown(y, weights)[:lags] * plan.presample_sds**2,
        model.intercepts[:periods],
        np.broadcast_to(model.slopes, (periods + 3, n, n * lags)),
        inverse / model.shock_precisions[:periods, None] @ inverse.mT,
    )
    expected = var_oracle.condition(*prior, *var_oracle.observation_rows(y, lags, weights))
    assert_allclose(mean, expected[0], atol=1e-7)
    assert_allclose(root.T @ root, expected[1], atol=1e-7)
    assert_allclose(variances, np.diag(expected[1]), atol=1e-7)
