"""Arguments that are too long, misspelt or of the wrong kind are errors at the public call."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxssm
from jaxssm import blocks, regions
from jaxssm.components import ARMA, Cycle, Level, Seasonal, Trend
from jaxssm.models import TVPVAR, DynamicFactor, Structural
from jaxssm.native import loader

NILE, RNG = jaxssm.datasets.nile(), np.random.default_rng(0)


@pytest.fixture(scope="module")
def fit():
    return Structural(Level()).fit_mle(NILE)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: ARMA(order=(0, 1, 1)), "pair.*ARIMA"),
        (lambda _: ARMA(order=2), "pair"),
        (lambda _: Level(sharde=False), "Level has no argument 'sharde'.*var, name, shared"),
        (lambda _: Level(shared="no"), "shared of level must be True or False"),
        (lambda _: Level(name=3), "name must be a string"),
        (lambda _: Cycle(10, 1.5), "damping.*from 0 to 1"),
        (lambda _: Trend() + Level(name="trend_level"), "Two parameters are named"),
        (lambda _: Structural(Level(name="obs")), "noise has the name"),
        (
            lambda _: jaxssm.log_likelihood(Level(np.ones(50)).build(obs_var=1.0), NILE),
            "plate.*vmap",
        ),
        (lambda _: Structural(Level()).fit_mle(NILE, init={"obs_var": [1, 2]}), "obs_var.*shape"),
        (lambda _: DynamicFactor(priors={"obs_cov": dist.Normal()}), "names 'obs_cov'"),
        (lambda _: TVPVAR(prior="primiceri", drift_scale="1"), "drift_scale must be a number"),
        (lambda _: blocks.States("stretch"), "method must be one of"),
        (lambda _: blocks.Tailored("a", df=-1), "df must be positive"),
        (lambda _: blocks.Metropolis("a", given_states="no"), "True or False"),
        (lambda _: blocks.Autoregression(["a", "b"]), "moves one site"),
        (lambda _: blocks.Custom("a", 3), "function must be"),
        (lambda _: regions.Stable(2, 1.5), "whole numbers"),
        (
            lambda fit: fit.forecast(2, regresors=1),
            "forecast has no option 'regresors'.*regressors",
        ),
        (lambda fit: fit.sample_forecast(2, draws=1), "no option 'draws'.*num_samples"),
        (lambda fit: fit.plot_forecast(2, alpha=0.1), "no option 'alpha'"),
        (lambda fit: fit.forecast(2, prob=[0.5, 0.9]), "prob must lie"),
        (lambda fit: fit.forecast(2, regressors=[1, 2]), "cannot be given: the model has none"),
    ],
)
def test_a_bad_argument_is_refused_by_name(call, message, fit):
    with pytest.raises((TypeError, ValueError), match=message):
        call(fit)


def test_estimates_build_their_model(fit):
    model = Level().build(fit.params)
    assert_allclose(jaxssm.log_likelihood(model, NILE), fit.log_likelihood)


def test_a_plot_says_what_it_leaves_out():
    with warnings.catch_warnings(action="ignore"):
        result = Structural(Seasonal(44, 0.0)).fit_mle(NILE)
    with pytest.warns(UserWarning, match="first 42 of 43 variables"):
        plt.close(result.plot("states"))


WALK = RNG.normal(size=60).cumsum()
PANEL = pd.DataFrame(WALK[:, None] / 3 + RNG.normal(size=(60, 4)))


@pytest.mark.parametrize(
    "call",
    [
        lambda: Structural(Trend()).fit_mle(0.1 * np.arange(40)),
        lambda: Structural(Level() + Seasonal(4)).fit_mle(np.tile([1.0, 5, 2, 7], 10)),
        lambda: Structural(ARMA(order=(2, 0)), noise=None).fit_mle(np.sin(np.arange(60))),
        lambda: Structural(Level()).fit_mle(np.c_[WALK, WALK]),
        lambda: Structural(Level(), noise="full").fit_mle(np.c_[WALK, WALK]),
        lambda: DynamicFactor().fit(PANEL.assign(copy=2 * PANEL[0]), progress_bar=False),
    ],
)
def test_an_unbounded_likelihood_has_not_converged(call):
    with pytest.warns(RuntimeWarning, match="not converged") as caught:
        assert not call().converged
    assert "max_iterations" not in str(caught[-1].message)


@pytest.mark.filterwarnings("ignore::jaxssm.models.ConvergenceWarning")
@pytest.mark.slow
def test_priors_keep_to_their_columns_under_a_bound():
    data, wanted = (
        jaxssm.datasets.us_macro()[["infl", "unemp", "tbilrate"]][1:41],
        [0.001, 0.01, 0.1],
    )
    priors = {"volatility_var": dist.InverseGamma(1e4, 1e4 * np.array(wanted))}
    result = TVPVAR(volatility="stochastic", lower_bound={"tbilrate": 0.0}, priors=priors).fit(
        data, num_samples=20, num_warmup=20, num_chains=1, progress_bar=False
    )
    assert_allclose(result.idata.posterior["volatility_var"].mean(("chain", "draw")), wanted, 0.03)


def test_the_portable_kernels_serve_when_the_others_are_missing(native, monkeypatch):
    def only_portable(instructions, original=loader._open):
        if instructions != "portable":
            raise OSError("not built")
        return original(instructions)

    monkeypatch.setattr(loader, "_open", only_portable)
    monkeypatch.setattr(loader, "KERNELS", ())
    assert loader.load.__wrapped__() == ("portable", "")
