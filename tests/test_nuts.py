"""NUTS from the mode, as `Structural.fit` runs it, against quadrature."""

import numpy as np
import pytest
import scipy.stats

import jaxssm
from jaxssm.components import Level
from jaxssm.mcmc import nuts
from jaxssm.models import Structural
from jaxssm.programs import cache

pytestmark = [
    pytest.mark.usefixtures("native"),
    pytest.mark.filterwarnings("ignore::jaxssm.models.ConvergenceWarning"),
]
Y = jaxssm.datasets.nile().to_numpy()[:25]


def posterior_of_the_roots():
    """Their means and sds on a grid, from the density of the changes and the default priors."""
    changes, size = np.diff(Y), len(Y) - 1
    scale = np.sqrt(np.mean(changes**2))
    level, noise = np.meshgrid(*[(np.arange(300) + 0.5) * scale / 120] * 2)
    values, vectors = np.linalg.eigh(2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1))
    variances = level[..., None] ** 2 + noise[..., None] ** 2 * values
    logs = scipy.stats.norm.logpdf(changes @ vectors, 0, variances**0.5).sum(axis=-1)
    weights = np.exp(logs - logs.max() - 0.5 * (level**2 + noise**2) / scale**2)
    means = np.array([np.average(root, weights=weights) for root in (level, noise)])
    squares = np.array([np.average(root**2, weights=weights) for root in (level, noise)])
    return means, np.sqrt(squares - means**2)


def worst_error(**options):
    """Of the roots' means and sds, in Monte Carlo errors."""
    result = Structural(Level()).fit(Y, num_samples=10_000, progress_bar=False, **options)
    posterior, (means, sds) = result.idata.posterior, posterior_of_the_roots()
    roots = np.sqrt([posterior["level_var"].values, posterior["obs_var"].values[..., 0]])
    errors = sds / np.sqrt(result.summary()["ess"].to_numpy())
    misses = [roots.mean(axis=(1, 2)) - means, roots.std(axis=(1, 2)) - sds]
    return np.max(np.abs(misses) / errors)


@pytest.mark.parametrize("num_warmup", [None, 0])
def test_the_posterior_equals_quadrature(num_warmup):
    assert worst_error(num_warmup=num_warmup) < 4


def test_the_quadrature_check_fails_without_the_jacobian(monkeypatch):
    coordinates = nuts.Nuts._coordinates
    monkeypatch.setattr(nuts.Nuts, "_coordinates", lambda *args: (coordinates(*args)[0], 0.0))
    cache.clear()
    try:
        assert worst_error() > 4
    finally:
        cache.clear()
