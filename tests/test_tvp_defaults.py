"""`TVPVAR` as a macroeconomist first tries it, and the size of its results."""

import json
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxssm.models import TVPVAR, ConvergenceWarning
from jaxssm.models.tvp_var.priors import choose_priors
from jaxssm.models.tvp_var.shrinkage import Shrinkage
from results import check_result, macro

pytestmark = pytest.mark.usefixtures("native")
SV = {"volatility": "stochastic"}
FILES = ["primiceri_1953_2001", "koop_korobilis_1953_2006"]


def read(folder, name):
    return pd.read_csv(folder / f"{name}.csv", index_col="quarter")[["inf", "une", "tbi"]]


def test_the_shrinkage_density_is_that_of_its_draws():
    prior = Shrinkage(np.array([1.0, 30.0]))
    logs = np.stack(np.meshgrid(*[np.linspace(-71, 9, 500)] * 2), axis=-1).reshape(-1, 2)
    mass = np.exp(prior.log_prob(np.exp(logs)) + logs.sum(axis=1)) * (80 / 499) ** 2
    assert_allclose(mass.sum(), 1, rtol=1e-6)
    draws = np.log(prior.sample(jax.random.key(0), (500000,)))
    assert_allclose(np.cov(draws.T), np.cov(logs.T, aweights=mass), rtol=0.05)
    assert_allclose(draws.mean(axis=0), mass @ logs, atol=0.05)


def test_only_a_plain_call_takes_the_shrinkage_prior():
    assert TVPVAR(**SV).prior == TVPVAR(coefficients="constant").prior == "shrinkage"
    others = {"priors": {"initial": dist.Normal()}}, {"lower_bound": {"a": 0}}, {"sampler": "mh"}
    assert (
        {TVPVAR(**SV, **options).prior for options in others}
        == {TVPVAR().prior}
        == {"chan-jeliazkov"}
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", FILES)
def test_the_default_converges_in_any_units(name, seed, data_folder):
    data, volatilities = read(data_folder, name), []
    for unit in (1, 0.01):
        with warnings.catch_warnings():
            warnings.simplefilter("error", ConvergenceWarning)
            fit = TVPVAR(lags=2, **SV).fit(unit * data, seed=seed, progress_bar=False)
        volatilities.append(fit.paths("volatility") / unit)
    rate = volatilities[0]["mean"]["tbi"]
    assert 1980 <= rate.idxmax().year <= 1981 and 1.4 < rate["1981Q1"] < 2.6
    assert ((volatilities[0]["mean"] - volatilities[1]["mean"]) / volatilities[0]["sd"]).abs().max(
        axis=None
    ) < 0.3


@pytest.mark.slow
def test_the_posterior_is_that_of_bvarsv(data_folder):
    theirs = json.loads((data_folder / "reference" / "bvarsv.json").read_text())
    data, options = read(data_folder, FILES[0]), {"lags": 2, "prior": "primiceri", **SV}
    start = choose_priors(TVPVAR(**options), data)["initial_volatility"].arguments[0]
    priors = {
        "initial_volatility": dist.Normal(start, 1.0),
        "volatility_cov": dist.InverseWishart(5.0, 4e-4 * np.eye(3)),
    }
    fit = TVPVAR(drift_degrees=41, priors=priors, **options).fit(data, progress_bar=False)
    tables = {k: fit.paths(k).loc[theirs["dates"]] for k in ("volatility", "correlations")}
    tables["coefficients_1981Q4"] = fit.paths().loc[["1981Q4"]]
    responses = fit.impulse_responses(date="1981Q4", shock="tbi").loc[[0, 4, 8, 20]]
    # The variance of inflation's volatility steps mixes worst in a plain Gibbs run, such as
    # bvarsv's. It has 0.047, where 66,000 such sweeps have 0.033, as "auto" has. So inflation's
    # volatility and correlations are compared at bvarsv's value, by regression over our draws.
    posterior, dates = (
        fit.idata.posterior,
        fit.paths().index.get_indexer(tables["volatility"].index),
    )
    steps = posterior["volatility_cov"].values[..., 0, 0].ravel()
    covs = posterior["obs_cov"].values[:, :, dates].reshape(len(steps), -1, 3, 3)
    sds, (rows, columns) = np.sqrt(np.diagonal(covs, axis1=2, axis2=3)), np.triu_indices(3, 1)
    correlations = covs[..., rows, columns] / (sds[..., rows] * sds[..., columns])
    excess, shifts = theirs["volatility_cov_diagonal"][0] - steps.mean(), {}
    of_inflation = {"volatility": sds * [1, 0, 0], "correlations": correlations * (rows == 0)}
    for name, draws in of_inflation.items():
        shifts[name] = excess * np.polyfit(steps, draws.reshape(len(steps), -1), 1)[0]
    for name, table in (tables | {"responses_to_tbi_1981Q4_horizons_0_4_8_20": responses}).items():
        mean, sd = (np.ravel(theirs[name][k]) for k in ("mean", "sd"))
        gaps = np.abs(np.ravel(table["mean"]) + shifts.get(name, 0) - mean)
        is_inflation = (name == "volatility") & (np.arange(len(sd)) % 3 == 0)
        assert (gaps <= np.where(is_inflation, 0.45, 0.3) * sd).all(), name
        assert_allclose(np.ravel(table["sd"]), sd, rtol=0.3)


def test_absorbed_errors_warn_and_fewer_paths_are_kept(tmp_path):
    data = macro()[["infl", "tbilrate"]]
    options = {"num_samples": 230, "num_warmup": 100, "progress_bar": False}
    with pytest.warns(ConvergenceWarning, match="absorbed the errors.*shrinkage") as caught:
        whole, lean = (TVPVAR().fit(30 * data, thin_paths=k, **options) for k in (1, 7))
    assert not any("longer" in str(warning.message) for warning in caught)
    assert_array_equal(lean.summary(), whole.summary())
    assert_array_equal(
        lean.idata["paths"]["coefficients"], whole.idata.posterior["coefficients"][:, ::7]
    )
    assert_array_equal(lean.sample_forecast(1).shape[:2], (2, 33))
    check_result(lean, tmp_path)
    for name, compress in ("packed", True), ("plain", False):
        whole.save(tmp_path / name, compress=compress)
    sizes = [(tmp_path / name).stat().st_size for name in ("result.nc", "packed", "plain")]
    assert 4 * sizes[0] < sizes[1] < 0.95 * sizes[2]


@pytest.mark.filterwarnings("ignore::jaxssm.models.ConvergenceWarning")
def test_the_papers_prior_warns_where_it_does_not_suit():
    rng, options = np.random.default_rng(0), {"num_samples": 20, "num_warmup": 20}
    plain = pd.DataFrame(rng.normal(size=(150, 2)), columns=["a", "b"])
    cases = {
        "lets the drift add .* of 'tbilrate'.*shrinkage": macro()[["growth", "infl", "tbilrate"]],
        "to the error variance of": plain / 100,
        "sd from the intercept": 100 * (plain + 1),
    }
    for message, data in cases.items():
        with pytest.warns(UserWarning, match=f"does not suit.*{message}"):
            fit = TVPVAR(lags=2).fit(data, progress_bar=False, **options)
        assert "does not suit" in str(fit)
    assert TVPVAR().fit(plain, progress_bar=False, **options).notes == []


@pytest.mark.parametrize("step", [0.3, pytest.param(0.1, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore::jaxssm.models.ConvergenceWarning")
def test_the_bands_hold_an_intercept_that_drifts(step):
    shares = []
    for seed in range(100, 112):
        rng, y = np.random.default_rng(seed), np.zeros(201)
        path = np.cumsum(step * rng.normal(size=200))
        for t in range(200):
            y[t + 1] = path[t] + 0.5 * y[t] + rng.normal()
        fit = TVPVAR(**SV).fit(y, num_samples=300, num_warmup=300, progress_bar=False)
        lower, upper = (fit.paths()[end].iloc[:, 0] for end in ("lower", "upper"))
        shares.append(np.mean((lower < path) & (path < upper)))
    assert np.mean(shares) >= 0.8
