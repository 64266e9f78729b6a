"""A user's `Model`: its numbers against peers and quadrature, its refusals, and its files."""

import subprocess
import sys

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import jaxssm
import own_models
from jaxssm import models
from jaxssm.components import Level, Regression
from jaxssm.labelled import storage

pytestmark = pytest.mark.usefixtures("native")
FLOW = jaxssm.datasets.nile()
QUIET = {"progress_bar": False}


class LocalLevel(models.Model):
    noise: float = 15099.0

    def parameters(self, data):
        return {"drift": dist.InverseGamma(3.0, 4000.0)}

    def build(self, params, regressors):
        return Level(params["drift"]).build(obs_var=self.noise)


@pytest.mark.parametrize(
    ("model", "data", "peer"),
    [
        (own_models.OutputGap(), own_models.log_output(), own_models.PeerOutputGap),
        (
            own_models.NelsonSiegel(own_models.MONTHS),
            own_models.yields(80),
            own_models.PeerNelsonSiegel,
        ),
    ],
    ids=["output gap", "yield curve"],
)
def test_a_users_model_equals_statsmodels(model, data, peer):
    fit, peer = model.fit_mle(data), peer(data)
    same = peer.smooth(np.concatenate([np.ravel(value) for value in fit.params.values()]))
    assert_allclose(fit.log_likelihood, same.llf, rtol=1e-8)
    assert_allclose(fit.log_likelihood, peer.fit(disp=False, maxiter=500).llf, atol=2e-3)
    assert_allclose(fit.paths("states")["mean"], same.smoothed_state.T, atol=1e-6)
    assert_allclose(fit.paths(filtered=True)["mean"][2:], same.filtered_state.T[2:], atol=1e-6)
    assert_allclose(fit.fitted()[2:].squeeze(), same.fittedvalues[2:], atol=1e-6)
    ahead, table = same.get_forecast(5), fit.forecast(5)
    assert_allclose(table["mean"].squeeze(), ahead.predicted_mean, atol=1e-6)
    assert_allclose(table["sd"].squeeze(), ahead.se_mean, atol=1e-6)
    assert table.index[0] == data.index[-1] + 1


def test_counts_equal_the_ready_made_model_in_any_order_of_the_future_columns():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(64, 2)), columns=["price", "advert"])
    y = rng.poisson(np.exp(2 + 0.1 * rng.normal(size=60).cumsum() - 0.3 * x["price"][:60]))
    fit = own_models.Counts().fit_mle(pd.Series(y), regressors=x[:60])
    exposure = np.exp(x @ [fit.params["price_effect"], fit.params["advert_effect"]])
    ready = models.Structural(Level(), family="poisson").fit_mle(y, exposure=exposure[:60].values)
    assert_allclose(fit.log_likelihood, ready.log_likelihood, atol=1e-4)
    assert_allclose(fit.params["price_effect"], -0.3, atol=0.1)
    assert_allclose(
        fit.forecast(4, regressors=x.iloc[60:, ::-1])["mean"],
        ready.forecast(4, exposure=exposure[60:].values)["mean"],
        rtol=0.05,
    )


def test_draws_of_large_counts_have_the_variance_of_their_mean():
    model = Level(0.0, initial=(np.log(1e9), 0.0)).build(
        observation=lambda signal, t: dist.Poisson(jnp.exp(signal[0]))
    )
    counts = np.asarray(jaxssm.simulate(jax.random.key(0), model, 20_000), float)
    assert_allclose([counts.mean(), counts.var()], 1e9, rtol=0.04)


class WithBlock(LocalLevel):
    def gibbs_blocks(self, parameters):
        return ["drift"]


@pytest.mark.parametrize("model", [LocalLevel(), WithBlock()], ids=["NUTS", "block"])
def test_the_posterior_and_the_evidence_equal_quadrature(model):
    y, grid = FLOW[:30].to_numpy(float), np.geomspace(50, 1e5, 600)
    band = 15099.0 * (2 * np.eye(29) - np.eye(29, k=1) - np.eye(29, k=-1))
    terms = [stats.multivariate_normal.logpdf(np.diff(y), cov=band + q * np.eye(29)) for q in grid]
    density = np.exp(terms) / np.sqrt(2 * np.pi) * stats.invgamma.pdf(grid, 3.0, scale=4000.0)
    evidence = np.trapezoid(density, grid)
    fit = model.fit(FLOW[:30], num_samples=4000, **QUIET)
    row = fit.summary().loc["drift"]
    error = row["mean"] - np.trapezoid(grid * density, grid) / evidence
    assert abs(error) < 4 * row["sd"] / np.sqrt(row["ess"])
    assert_allclose(fit.marginal_likelihood().log_value, np.log(evidence), atol=0.02)


def test_a_block_that_does_not_suit_is_refused():
    class Squared(WithBlock):
        def build(self, params, regressors):
            return Level(params["drift"] ** 2 / 1000).build(obs_var=self.noise)

    with pytest.raises(ValueError, match="drift"):
        Squared().fit(FLOW, **QUIET)


@pytest.mark.contract
@pytest.mark.filterwarnings("ignore::UserWarning:arviz")
def test_arviz_weighs_the_idata_itself():
    fit = LocalLevel().fit(FLOW, num_samples=300, **QUIET)
    assert str(arviz.loo(fit.idata)) == str(fit.loo())


@pytest.mark.filterwarnings("ignore::jaxssm.models.ConvergenceWarning")
def test_a_restricted_model_keeps_to_its_region():
    class Positive(LocalLevel):
        def parameters(self, data):
            return {"noise": dist.HalfNormal(1.0)}

        def build(self, params, regressors):
            walk = Level(0.3, initial=(1, 1)).build(obs_var=params["noise"] ** 2)
            return jaxssm.Restricted(walk, jaxssm.Box(lower=0))

    y = np.random.default_rng(0).normal(0, 0.7, 40)
    fit = Positive().fit(y, num_samples=300, num_warmup=200, num_chains=1, **QUIET)
    assert fit.paths("states", 0.999)["lower"].min(axis=None) > 0
    assert (fit.forecast(4)["mean"] > 0).all(axis=None)
    with pytest.raises(TypeError, match=r"Restricted|restricted"):
        Positive().fit_mle(y)


class Reading(LocalLevel):
    floor = 0.0

    def build(self, params, regressors):
        return Level(params["drift"] + Reading.floor).build(obs_var=self.noise)


def test_a_second_fit_sees_what_build_reads(monkeypatch):
    plain = Reading().fit_mle(FLOW).params["drift"]
    monkeypatch.setattr(Reading, "floor", 1000.0)
    assert_allclose(Reading().fit_mle(FLOW).params["drift"], plain - 1000, atol=1)


def test_a_build_whose_past_moves_with_the_future_is_fitted_but_not_forecast():
    class Centring(LocalLevel):
        def build(self, params, regressors):
            x = regressors["x"] / regressors["x"].std()
            return Level(params["drift"]).build(obs_var=self.noise, obs_intercept=50 * x[:, None])

    x = np.random.default_rng(0).normal(size=100)
    fit = Centring().fit_mle(FLOW, regressors={"x": x})
    plain = LocalLevel().fit_mle(FLOW - 50 * x / x.std())
    assert_allclose(fit.log_likelihood, plain.log_likelihood, rtol=1e-9)
    with pytest.raises(ValueError, match="past"):
        fit.forecast(2, regressors={"x": [5.0, 5.0]})


@pytest.mark.parametrize(
    ("parameters", "build", "error", "message"),
    [
        ({"a": 1.0}, None, TypeError, "a needs a NumPyro distribution"),
        ({"a": dist.Poisson(1.0)}, None, ValueError, "discrete"),
        ({"a": models.Parameter(dist.HalfNormal(), start=-1)}, None, ValueError, "not inside"),
        ({"a": models.Parameter(dist.Normal(), [1, 2], "series")}, None, ValueError, "disagree"),
        ({"time": dist.Normal()}, None, ValueError, "Rename"),
        ({"a": dist.Normal()}, lambda a: None, TypeError, "LinearGaussian"),
        ({"a": dist.Normal()}, lambda a: Level(a - 1).build(obs_var=1.0), ValueError, "var"),
        ({"a": dist.Normal()}, np.square, TypeError, "use jax.numpy"),
        ({"a": dist.Normal()}, lambda a: {}["price"], KeyError, "no regressors="),
    ],
)
def test_a_mistake_is_named(parameters, build, error, message):
    class Mistaken(models.Model):
        def parameters(self, data):
            return parameters

        def build(self, params, regressors):
            return build(params["a"])

    with pytest.raises(error, match=message):
        Mistaken().fit_mle(FLOW)


def test_a_setting_must_be_declared():
    class Undeclared(LocalLevel):
        def __init__(self, size):
            self.size = size

    with pytest.raises(AttributeError, match="Declare a setting"):
        Undeclared(1.0)


def test_the_tables_open_where_the_class_is_not_defined(tmp_path):
    fit = own_models.OutputGap().fit_mle(own_models.log_output())
    fit.save(tmp_path / "gap.nc")
    script = """
import sys, jaxssm
fit = jaxssm.models.load("gap.nc")
print(fit, fit.paths(), fit.paths(filtered=True), fit.diagnostics(), sep="\\n")
for options in {}, {"regressors": [1.0]}:
    try:
        fit.forecast(1, **options)
    except ValueError as error:
        print(error, "own_models" in sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    *tables, refusal, refusal_with_regressors = run.stdout.decode().splitlines()
    expected = [fit, fit.paths(), fit.paths(filtered=True), fit.diagnostics()]
    assert "\n".join(tables) == "\n".join(map(str, expected)), run.stderr.decode()
    assert refusal.startswith("This needs the code of OutputGap") and refusal.endswith("False")
    assert refusal_with_regressors == refusal


def test_a_file_finds_its_class_with_its_settings_and_no_other(tmp_path, monkeypatch):
    fit, path = Reading(noise=9000.0).fit_mle(FLOW), tmp_path / "fit.nc"
    fit.save(path)
    assert_frame_equal(models.load(path).forecast(3), fit.forecast(3))
    assert_frame_equal(models.load(path, model=LocalLevel(9000.0)).forecast(3), fit.forecast(3))
    with pytest.raises(ValueError, match="not the model that was saved"):
        models.load(path, model=LocalLevel())
    monkeypatch.setattr(Reading, "floor", 1000.0)
    with pytest.warns(UserWarning, match="Only the tables"):
        assert_frame_equal(models.load(path).paths(), fit.paths())


@pytest.mark.parametrize("name", ["__setattr__", "Component", "np"])
def test_a_file_cannot_choose_what_is_called(name, tmp_path):
    models.Structural(Level() + Regression(np.arange(100) > 27)).fit_mle(FLOW).save(
        path := tmp_path / "fit.nc"
    )
    groups, description = storage.load(path)
    description["settings"]["components"][0] |= {"class": name, "args": ["marker", "set"]}
    storage.save(path, groups, description)
    with pytest.raises(ValueError, match=name):
        models.load(path)
    assert not hasattr(jaxssm.components, "marker")


def test_a_component_of_a_user_is_fitted_with_its_own_settings():
    class Decay(jaxssm.spec.component.Component):
        _start = "stationary"

        def __init__(self, rate):
            self.rate = rate
            var = jaxssm.spec.component.Parameter("variance", None)
            super().__init__(["decay"], [1.0], {"var": var}, name="decay")

        def _dynamics(self, var):
            return np.array([[self.rate]]), var[..., None]

    for rate in 0.1, 0.9:
        parts = Decay(rate), jaxssm.components.ARMA(ar=[rate])
        values = [models.Structural(Level(0.0) + x).fit_mle(FLOW).log_likelihood for x in parts]
        assert_allclose(*values, atol=1e-4)
