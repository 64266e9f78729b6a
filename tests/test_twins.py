"""A factor that follows twin series: the warning, the prior on the noise, and the two steps."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxssm.models import DynamicFactor, load
from results import QUICK

pytestmark = pytest.mark.usefixtures("native")
RNG = np.random.default_rng(0)
FACTOR = np.convolve(0.6 * RNG.normal(size=300), 0.8 ** np.arange(40))[:300]
PLAIN = pd.DataFrame(FACTOR[:, None] + 1.5 * RNG.normal(size=(300, 8))).add_prefix("y")
PANEL = PLAIN.assign(twin=PLAIN["y3"] + 0.1 * RNG.normal(size=300))


def correlation(fit):
    return abs(np.corrcoef(fit.paths()["mean"].squeeze(), FACTOR)[0, 1])


def test_a_factor_that_follows_twins_is_named_and_the_advice_works(tmp_path):
    with pytest.warns(
        UserWarning, match="follows '(y3|twin)', whose twin is '(y3|twin)'"
    ) as caught:
        assert correlation(DynamicFactor(1).fit_mle(PANEL)) < 0.7
    weight = float(re.search(r"noise_prior=([\d.]+)", str(caught[0].message))[1])
    with warnings.catch_warnings(action="error"):
        DynamicFactor(1).fit_mle(PLAIN)
        cured = DynamicFactor(1, noise_prior=weight).fit_mle(PANEL)
        two_step = DynamicFactor(1).fit_mle(PANEL, method="two_step")
        drawn = DynamicFactor(1, noise_prior=weight).fit_mcmc(PANEL, **QUICK)
    assert min(map(correlation, (cured, two_step, drawn))) > 0.85
    cured.save(tmp_path / "fit.nc")
    assert load(tmp_path / "fit.nc").model.noise_prior == weight


def test_the_estimates_maximise_the_likelihood_times_the_prior_in_any_units():
    model, variances = DynamicFactor(1, noise_prior=0.5), PANEL.var(ddof=0).to_numpy()
    fit = model.fit_mle(PANEL)
    assert_allclose(fit.log_likelihood, model.log_likelihood(fit.params, PANEL))

    def log_posterior(log_factors):
        noise = fit.params["obs_var"] * np.exp(log_factors)
        prior = -0.5 * 150 * np.sum(np.log(noise) + variances / noise)
        return model.log_likelihood(fit.params | {"obs_var": noise}, PANEL) + prior

    slopes = [(log_posterior(h) - log_posterior(-h)) / 2e-4 for h in 1e-4 * np.eye(9)]
    assert_allclose(slopes, 0, atol=0.05)
    units = np.geomspace(1e-4, 1e4, 9)
    assert_allclose(model.fit_mle(PANEL * units).factors, fit.factors, atol=1e-3)


def test_two_step_estimates_are_those_of_the_principal_components():
    fit = DynamicFactor(1).fit_mle(PANEL, method="two_step")
    values, vectors = np.linalg.eigh(PANEL.corr())
    loadings = np.abs(vectors[:, -1]) * values[-1] ** 0.5
    assert_allclose(fit.loadings.squeeze() / PANEL.std(ddof=0), loadings, rtol=1e-6)
    assert_allclose(fit.params["obs_var"] / PANEL.var(ddof=0), 1 - loadings**2, rtol=1e-6)
    assert "two-step" in str(fit.update(PANEL[-1:]))
