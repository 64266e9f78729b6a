"""The examples of KFAS's documentation, stated as they are written there (Helske 2017)."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag

import jaxssm
from jaxssm.components import ARMA, Level, Regression, Seasonal, Trend, TrigSeasonal
from jaxssm.models import Structural
from marks import slow_but

pytestmark = pytest.mark.usefixtures("native")


@pytest.fixture
def read(data_folder):
    return lambda name: pd.read_csv(data_folder / "reference" / f"{name}.csv")


@pytest.fixture
def figures(data_folder):
    return json.loads((data_folder / "reference" / "kfas.json").read_text())


def example(name, read):
    """The components, the family, the data and their exposures or trials."""
    if name.startswith("alcohol"):
        deaths, people = (read("alcohol").iloc[:39, k] for k in (1, 5))
        if name == "alcohol_gaussian":
            return Trend(slope_var=0.0), "gaussian", deaths / people, {}
        parts = Trend(slope_var=0.0) + ARMA() if name.endswith("noise") else Trend(slope_var=0.0)
        return parts, "poisson", deaths, {"exposure": people}
    if name == "boat":
        return Level(), "binomial", read("boat")["x"], {}
    if name == "sexratio":
        return Level(), "binomial", read(name)["Male"], {"trials": read(name)["Total"]}
    belts = read("seatbelts")
    if name == "van":
        return Regression(belts["law"]) + Level() + Seasonal(12), "poisson", belts["VanKilled"], {}
    x = np.column_stack([np.log(belts["PetrolPrice"]), belts["law"]])
    return Regression(x) + Level() + TrigSeasonal(12), "gaussian", np.log(belts["drivers"]), {}


def ours(name, params):
    """The parameters under our names."""
    names = {"level_var": "trend_level_var", "noise_var": "arma_var"} if "alc" in name else {}
    return {names.get(key, key): value for key, value in params.items()}


def stated(name, read, params):
    if name == "alcohol_multivariate":
        table = read("alcohol").to_numpy()[:39]
        levels = np.kron(np.array(params["level_cov"]), np.diag([1.0, 0.0]))
        model = jaxssm.NonGaussian(
            design=np.hstack([np.kron(np.eye(4), [1.0, 0.0]), np.eye(4)]),
            observation=lambda s, t: dist.Poisson(jnp.asarray(table[:, 4:])[t] * jnp.exp(s)),
            transition=block_diag(*[[[1.0, 1.0], [0.0, 1.0]]] * 4, np.zeros((4, 4))),
            state_cov=block_diag(levels, params["noise_cov"]),
            initial=jaxssm.Initial(diffuse=np.arange(12) < 8, stationary=np.arange(12) >= 8),
        )
        return model, table[:, :4]
    if name.startswith("glm"):
        table = read(name)
        u = table["u"][0]
        observation = {
            "glm_poisson": lambda s, t: dist.Poisson(jnp.exp(s[0])),
            "glm_gamma": lambda s, t: dist.Gamma(u, u * jnp.exp(-s[0])),
            "glm_negbin": lambda s, t: dist.NegativeBinomial2(jnp.exp(s[0]), u),
        }[name]
        return Regression(table.iloc[:, 2:]).build(observation=observation), table["y"]
    parts, family, y, sizes = example(name, read)
    size = jnp.asarray(next(iter(sizes.values()), np.ones(len(y))))
    observation = {
        "poisson": lambda s, t: dist.Poisson(size[t] * jnp.exp(s[0])),
        "binomial": lambda s, t: dist.Binomial(size[t], logits=s[0]),
    }.get(family)
    return parts.build(ours(name, params), observation=observation), y


def expected_likelihood(kfas, key="loglik"):
    return kfas[key] - kfas["diffuse"] * np.log(2 * np.pi) / 2


def chosen(result, kfas):
    rows, count = np.array(kfas["rows"]), len(kfas["mean"][0])
    variances = np.diagonal(result.cov, axis1=1, axis2=2)
    return np.asarray(result.mean)[rows, :count], np.sqrt(variances[rows, :count])


FITTED = ["alcohol_gaussian", "alcohol_poisson", "alcohol_poisson_noise"]
FITTED += ["van", "drivers", "boat", "sexratio"]
ALL = [*FITTED, "alcohol_multivariate", "glm_poisson", "glm_gamma", "glm_negbin"]


@pytest.mark.parametrize("name", slow_but(ALL, "van", "alcohol_multivariate", "glm_gamma"))
def test_likelihood_and_states_equal_kfas(name, read, figures):
    kfas = figures[name]
    model, y = stated(name, read, kfas["params"])
    assert_allclose(jaxssm.log_likelihood(model, y), expected_likelihood(kfas), rtol=2e-7)
    mean, sd = chosen(jaxssm.smooth(model, y), kfas)
    assert_allclose(mean, kfas["mean"], atol=1e-6)
    assert_allclose(sd, kfas["sd"], rtol=1e-5)


def test_the_last_digits_are_those_of_the_dense_formula(read, figures):
    """KFAS takes its curvatures one step before the mode, which moves its likelihood by 3e-5."""
    model, y = stated("alcohol_poisson_noise", read, figures["alcohol_poisson_noise"]["params"])
    size = read("alcohol").iloc[:39, 5]
    signal = np.sum(jaxssm.smooth(model, y).mean * model.signal.design, axis=1)
    rate, params = size.to_numpy() * np.exp(signal), figures["alcohol_poisson_noise"]["params"]
    steps, x = np.arange(39), np.column_stack([np.ones(39), np.arange(39)])
    cov = params["level_var"] * np.minimum.outer(steps, steps)
    inverse = np.linalg.inv(cov + np.diag(params["noise_var"] + 1 / rate))
    pseudo = signal + (y.to_numpy() - rate) / rate
    errors = pseudo - x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ pseudo)
    value = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(x.T @ inverse @ x)[1]
    value += np.sum((y - rate) ** 2 / rate - np.log(rate)) - errors @ inverse @ errors
    value = value / 2 + stats.poisson.logpmf(y, rate).sum()
    assert_allclose(jaxssm.log_likelihood(model, y), value, atol=1e-8, rtol=0)


@pytest.mark.parametrize("name", slow_but([k for k in ALL[1:8] if k != "drivers"], "boat"))
def test_importance_weighted_likelihood_and_states_equal_kfas(name, read, figures):
    kfas, key = figures[name], jax.random.key(0)
    model, y = stated(name, read, kfas["params"])
    value = jaxssm.log_likelihood(model, y, method="importance", key=key, num_samples=8000)
    assert_allclose(value, expected_likelihood(kfas, "loglik_is"), atol=0.03)
    mean, sd = chosen(jaxssm.smooth(model, y, key, num_samples=8000), kfas)
    assert np.abs((mean - kfas["mean_is"]) / sd).max() < 0.04
    assert_allclose(sd, kfas["sd_is"], rtol=0.12)  # KFAS's are from far fewer draws.


@pytest.mark.parametrize("name", slow_but(FITTED, "van"))
def test_estimates_equal_kfas(name, read, figures):
    parts, family, y, sizes = example(name, read)
    fit = Structural(parts, family=family).fit_mle(y, **sizes)
    assert fit.converged
    assert -1e-6 < fit.log_likelihood - expected_likelihood(figures[name]) < 1e-3
    for key, value in ours(name, figures[name]["params"]).items():
        assert_allclose(fit.params[key], value, rtol=0.01, atol=1e-8)


@pytest.mark.slow
def test_the_multivariate_maximum_is_at_least_that_of_kfas(read, figures):
    kfas = figures["alcohol_multivariate"]

    def build(p):
        roots = {name: jnp.tril(root) for name, root in p.items()}
        table = read("alcohol").to_numpy()[:39]
        levels, noise = (root @ root.T for root in (roots["level"], roots["noise"]))
        return jaxssm.NonGaussian(
            design=np.hstack([np.eye(4), np.zeros((4, 4)), np.eye(4)]),
            observation=lambda s, t: dist.Poisson(jnp.asarray(table[:, 4:])[t] * jnp.exp(s)),
            transition=block_diag(np.eye(8) + np.eye(8, k=4), np.zeros((4, 4))),
            state_cov=jax.scipy.linalg.block_diag(levels, jnp.zeros((4, 4)), noise),
            initial=jaxssm.Initial(diffuse=np.arange(12) < 8, stationary=np.arange(12) >= 8),
        )

    rows = np.tril_indices(4)
    start = dict.fromkeys(["level", "noise"], 0.05 * np.eye(4)[rows])
    fit = jaxssm.fit_mle(
        lambda p: build({k: jnp.zeros((4, 4)).at[rows].set(v) for k, v in p.items()}),
        read("alcohol").to_numpy()[:39, :4],
        start,
    )
    assert -1e-6 < fit.log_likelihood - expected_likelihood(kfas) < 0.05
