"""Inefficiency factors, on chains whose factor is known."""

import numpy as np
import pytest
import scipy.signal
import xarray as xr
from numpy.testing import assert_allclose

from jaxssm.diagnostics import inefficiency_factor

NOISE = np.random.default_rng(0).normal(size=(2, 100000))
DRAWS = np.stack([scipy.signal.lfilter([1], [1, -rho], NOISE) for rho in (0, 0.5, 0.9)], axis=-1)


@pytest.mark.parametrize("options", [{}, {"lags": 100}, {"method": "quadratic_spectral"}])
def test_autoregressions_have_their_known_inefficiency(options):
    assert_allclose(inefficiency_factor(DRAWS, **options), [1, 3, 19], rtol=0.1)


def test_the_quadratic_spectral_estimate_equals_its_formula():
    x = DRAWS[0, :500, 2] - DRAWS[0, :500, 2].mean()
    total = 0
    for i in range(1, 11):
        a = 6 * np.pi * (i / 10) / 5
        kernel = 25 / (12 * np.pi**2 * (i / 10) ** 2) * (np.sin(a) / a - np.cos(a))
        total += kernel * (x[i:] @ x[:-i]) / (x @ x)
    factor = inefficiency_factor(x, method="quadratic_spectral", lags=10)
    assert_allclose(factor, 1 + 2 * 10 / 9 * total)


def test_labels_are_kept_a_constant_gives_nan_and_few_draws_are_refused():
    draws = xr.DataArray(DRAWS * [0, 1, 1], {"x": list("abc")}, ("chain", "draw", "x"))
    factors = inefficiency_factor(xr.Dataset({"v": draws}))["v"]
    assert np.isnan(factors.sel(x="a"))
    assert_allclose(factors.sel(x="b"), 3, rtol=0.1)
    with pytest.raises(ValueError, match="at least four"):
        inefficiency_factor([1.0, 2.0])
