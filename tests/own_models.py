"""Models as a user would write them, with statsmodels' versions of the first two."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel

import jaxssm
from jaxssm import models
from jaxssm.components import Level, Seasonal, Trend


class OutputGap(models.Model):
    """Clark's (1987): output is a trend with a drifting slope, plus an AR(2) gap."""

    def parameters(self, data):
        size = data.diff().std().item()
        shocks = {"trend": size / 2, "slope": size / 20, "gap": size / 2}
        priors = {name: dist.HalfNormal(scale) for name, scale in shocks.items()}
        partials = models.Parameter(dist.Uniform(-1, 1), start=[0.8, -0.3], dims={"lag": [1, 2]})
        return priors | {"partials": partials}

    def build(self, params, regressors):
        first, second = params["partials"]
        ar = [first * (1 - second), second]
        return jaxssm.LinearGaussian(
            design=[[1, 0, 1, 0]],
            obs_var=0.0,
            transition=[[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, *ar], [0, 0, 1, 0]],
            state_var=[params["trend"] ** 2, params["slope"] ** 2, params["gap"] ** 2, 0],
            initial=jaxssm.Initial(diffuse=[1, 1, 0, 0], stationary=[0, 0, 1, 1]),
            state_names=["potential", "growth", "gap", "last gap"],
        )


def curve_loadings(months, decay):
    x = decay * np.asarray(months, float)
    return np.column_stack([x**0, -np.expm1(-x) / x, -np.expm1(-x) / x - np.exp(-x)])


class NelsonSiegel(models.Model):
    """Diebold and Li's (2006) yield curve: a level, a slope and a curvature, each an AR(1)."""

    months: tuple[float, ...]
    decay: float = 0.0609

    def parameters(self, data):
        size, factors = data.diff().std().mean(), {"factor": ["level", "slope", "curvature"]}
        mean = np.linalg.lstsq(curve_loadings(self.months, self.decay), data.mean())[0]
        return {
            "mean": models.Parameter(dist.Normal(mean, 100 * size), dims=factors),
            "persistence": models.Parameter(dist.Uniform(-1, 1), start=0.9, dims=factors),
            "shock": models.Parameter(dist.HalfNormal(size), dims=factors),
            "noise": models.Parameter(dist.HalfNormal(size / 3), dims=["series"]),
        }

    def build(self, params, regressors):
        return jaxssm.LinearGaussian(
            design=curve_loadings(self.months, self.decay),
            obs_var=params["noise"] ** 2,
            transition=jnp.diag(params["persistence"]),
            state_intercept=params["mean"] * (1 - params["persistence"]),
            state_var=params["shock"] ** 2,
            initial="stationary",
            state_names=["level", "slope", "curvature"],
        )


class Counts(models.Model):
    """Poisson counts whose log rate is a random walk plus a regression."""

    def parameters(self, data, regressors):
        effects = {f"{name}_effect": dist.Normal(0, 1) for name in regressors}
        return {"drift": dist.HalfNormal(0.3)} | effects

    def build(self, params, regressors):
        effects = [params[f"{name}_effect"] * x[:, None] for name, x in regressors.items()]
        return Level(params["drift"] ** 2).build(
            observation=lambda signal, t: dist.Poisson(jnp.exp(signal[0])),
            obs_intercept=sum(effects) if effects else None,
        )


def trend_and_seasonal(y):
    size = np.nanstd(np.diff(y))
    names = "level", "slope", "seasonal", "noise"
    level, slope, seasonal, noise = (numpyro.sample(k, dist.HalfNormal(size)) ** 2 for k in names)
    model = (Trend(level, slope) + Seasonal(12, seasonal)).build(obs_var=noise)
    numpyro.sample("y", jaxssm.StateSpace(model, len(y)), obs=y)


def shops(y, regressors):
    """A plate of series, each with its own price, whose effects come from one distribution."""

    def shop(drift, effect, price):
        return Level(drift**2).build(obs_var=0.25, obs_intercept=effect * price[:, None])

    centre = numpyro.sample("centre", dist.Normal(0, 3))
    spread = numpyro.sample("spread", dist.HalfNormal(1.0))
    with numpyro.plate("shop", y.shape[1]):
        drift = numpyro.sample("drift", dist.HalfNormal(1.0))
        effect = numpyro.sample("effect", dist.Normal(centre, spread))
        model = jax.vmap(shop)(drift, effect, regressors["price"].T)
        numpyro.sample("y", jaxssm.StateSpace(model, len(y)), obs=y.T[..., None])


def drifting_noise(y):
    first = numpyro.sample("first", dist.Normal(0, 2))
    with numpyro.plate("time", len(y)):
        steps = numpyro.sample("steps", dist.Normal())
    sd = numpyro.deterministic("sd", jnp.exp(first + 0.2 * steps.cumsum()))
    model = Level(0.01).build(obs_var=sd[:, None] ** 2)
    numpyro.sample("y", jaxssm.StateSpace(model, len(y)), obs=y)


def log_output():
    return 100 * np.log(jaxssm.datasets.us_macro()["realgdp"])


MONTHS = (3, 6, 12, 24, 36, 60, 84, 120)


def yields(periods=240):
    rng, factors = np.random.default_rng(0), np.zeros((periods, 3))
    for t in range(1, periods):
        factors[t] = [0.97, 0.93, 0.8] * factors[t - 1] + [0.3, 0.4, 0.8] * rng.normal(size=3)
    curves = (factors + np.array([6, -2, 0.5])) @ curve_loadings(MONTHS, 0.0609).T
    index = pd.period_range("1990-01", periods=periods, freq="M")
    return pd.DataFrame(curves + 0.1 * rng.normal(size=curves.shape), index, MONTHS)


class PeerOutputGap(MLEModel):
    """Its parameters are the three standard deviations and the two partial autocorrelations."""

    def __init__(self, y):
        super().__init__(np.asarray(y), k_states=4, k_posdef=3)
        self["design"], self["selection"] = [1, 0, 1, 0], np.eye(4, 3)
        self["transition"] = [[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 1, 0]]
        self.ssm.initialization = Initialization(4)
        self.ssm.initialization.set((0, 2), "diffuse")
        self.ssm.initialization.set((2, 4), "stationary")

    @property
    def start_params(self):
        size = 0.8 * np.std(np.diff(self.endog[:, 0]))
        return np.array([size / 2, size / 20, size / 2, 0.8, -0.3])

    def transform_params(self, free):
        return np.append(free[:3], np.tanh(free[3:]))

    def untransform_params(self, params):
        return np.append(params[:3], np.arctanh(params[3:]))

    def update(self, params, **options):
        *shocks, first, second = super().update(params, **options)
        self["state_cov"] = np.diag(np.square(shocks))
        self["transition", 2, 2:] = first * (1 - second), second


class PeerNelsonSiegel(MLEModel):
    """Its parameters are in the order of `NelsonSiegel`'s."""

    def __init__(self, y):
        super().__init__(np.asarray(y), k_states=3, initialization="stationary")
        self["design"], self["selection"] = curve_loadings(MONTHS, 0.0609), np.eye(3)

    @property
    def start_params(self):
        size = 0.8 * np.nanstd(np.diff(self.endog, axis=0), axis=0).mean()
        mean = np.linalg.lstsq(self["design"], np.nanmean(self.endog, axis=0))[0]
        return np.append(mean, np.repeat([0.9, size, size / 3], [3, 3, len(MONTHS)]))

    def transform_params(self, free):
        return np.concatenate([free[:3], np.tanh(free[3:6]), free[6:]])

    def untransform_params(self, params):
        return np.concatenate([params[:3], np.arctanh(params[3:6]), params[6:]])

    def update(self, params, **options):
        mean, persistence, shock, noise = np.split(super().update(params, **options), [3, 6, 9])
        self["transition"], self["state_intercept"] = np.diag(persistence), mean * (1 - persistence)
        self["state_cov"], self["obs_cov"] = np.diag(shock**2), np.diag(noise**2)
