"""Counts and stochastic volatility beside an earlier jaxssm, and Chan and Strachan's TVP-VAR.

The earlier one refuses fixed states, so it gets a small variance and a trigonometric seasonal.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC

import data
import jaxssm
from jaxssm import models
from jaxssm.components import Level, Regression, Seasonal, TrigSeasonal
from processes import COMPILATIONS, QUIET, fresh, main, median, with_release
from timing import medians, once, table

SITES = ["mean", "persistence", "spread"]
IS_EARLIER = not hasattr(models, "StochasticVolatility")


def van():
    numpyro.enable_x64()
    belts = pd.read_csv(data.path("reference/seatbelts.csv"))
    y, x = (belts[name].to_numpy(float) for name in ("VanKilled", "law"))

    def build(p):
        if not IS_EARLIER:
            parts = Regression(x) + Level(p["level"]) + Seasonal(12, p["seasonal"])
            return parts.build(observation=lambda s, t: dist.Poisson(jnp.exp(s[0])))
        parts = Regression(x, 1e-9) + Level(p["level"]) + TrigSeasonal(12, p["seasonal"])
        linear = parts.build(obs_var=1.0)
        return jaxssm.NonGaussian(
            observation=lambda state, t: dist.Poisson(jnp.exp(linear.design[t, 0] @ state)),
            transition=linear.transition,
            state_var=linear.state_var,
            initial="diffuse",
        )

    init = {"level": 0.01, "seasonal": 0.01}
    positive = dict.fromkeys(init, dist.constraints.positive)
    first, _ = once(lambda: jaxssm.fit_mle(build, y, init, constraints=positive))
    COMPILATIONS.clear()
    later, _ = once(lambda: jaxssm.fit_mle(build, y[::-1], init, constraints=positive))
    count, value = len(COMPILATIONS), jax.jit(lambda p: jaxssm.log_likelihood(build(p), y))
    at = {"level": 6e-4, "seasonal": 1e-7}
    warm = medians({"": lambda: value(at)}, seconds=1)[""]
    return {"likelihood, ms": warm, "first fit, s": first, "later, s": later, "compiled": count}


def _recipe(y):
    priors = dist.Normal(0, 10), dist.Beta(20, 1.5), dist.HalfNormal(1.0)
    mean, persistence, spread = map(numpyro.sample, SITES, priors)
    model = jaxssm.NonGaussian(
        observation=lambda h, t: dist.Normal(0, jnp.exp((mean + h[0]) / 2)),
        transition=persistence,
        state_var=spread**2,
        initial="stationary",
    )
    numpyro.sample("y", jaxssm.StateSpace(model, len(y)), obs=y)


def volatility():
    """At its defaults. The earlier jaxssm runs the recipe of its docs."""
    y = pd.read_csv(data.path("reference/sp500.csv"))["y"]
    if IS_EARLIER:
        numpyro.enable_x64()
        kernel = jaxssm.CollapsedGibbs(_recipe, [jaxssm.blocks.CrossEntropy(SITES)])
        mcmc = MCMC(kernel, num_warmup=1000, num_samples=1000, **QUIET)
        seconds, draws = once(lambda: mcmc.run(jax.random.key(0), y) or mcmc.get_samples(True))
    else:
        seconds, fit = once(lambda: models.StochasticVolatility().fit(y, **QUIET))
        draws = fit.idata.posterior
    ess = min(float(effective_sample_size(np.asarray(draws[site]))) for site in SITES)
    return {"s": seconds, "worst ESS": ess, "ESS/s": ess / seconds}


def bounded():
    frame = data.us_quarterly().loc["1947Q2":"2011Q2", ["rate", "inflation", "growth"]]
    options = {"volatility": "stochastic", "lower_bound": {"rate": 0.0}, "sampler": "accept_reject"}
    model = models.TVPVAR(**options)
    return once(lambda: model.fit(frame, num_samples=4900, thin=10, num_chains=1, **QUIET))[0]


def against_the_release():
    for job in van, volatility:
        runs = [version_runs for version_runs in with_release(job) if version_runs]
        rows = [
            [name, *(median(version_runs, name) for version_runs in runs)] for name in runs[0][0]
        ]
        table(job.__name__, ["", "jaxssm", "the earlier one"][: 1 + len(runs)], rows)


def accept_reject():
    table("Accept-reject, 50,000 sweeps", ["s"], [[fresh(bounded)]])


if __name__ == "__main__":
    main(globals(), against_the_release, accept_reject)
