"""Chan and Strachan's bounded TVP-VAR, and stochastic volatility against plain NUTS. Compiling is
included, and each sampler has one chain."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import data
import jaxssm
from jaxssm.models import TVPVAR
from timing import in_fresh_process, once, table

SITES = ["mean", "persistence", "spread"]


def bounded():
    warnings.simplefilter("ignore")
    frame = data.us_quarterly().loc["1947Q2":"2011Q2", ["rate", "inflation", "growth"]]
    model = TVPVAR(volatility="stochastic", lower_bound={"rate": 0.0}, sampler="accept_reject")
    options = {"num_samples": 4900, "thin": 10, "num_chains": 1, "progress_bar": False}
    return once(lambda: model.fit(frame, **options))[0]


def parameters():
    priors = dist.Normal(0, 10), dist.Beta(20, 1.5), dist.HalfNormal(1.0)
    return [numpyro.sample(name, prior) for name, prior in zip(SITES, priors, strict=True)]


def volatility(mean, persistence, spread):
    return jaxssm.NonGaussian(
        observation=lambda h, t: dist.Normal(0, jnp.exp(h[0] / 2)),
        transition=persistence,
        state_intercept=mean * (1 - persistence),
        state_var=spread**2,
        initial="stationary",
    )


def integrated(y):
    numpyro.sample("y", jaxssm.StateSpace(volatility(*parameters()), len(y)), obs=y)


def non_centred(y):
    mean, persistence, spread = parameters()
    shocks = spread * numpyro.sample("shocks", dist.Normal().expand(y.shape))
    shocks = shocks.at[0].divide(jnp.sqrt(1 - persistence**2))
    _, h = jax.lax.scan(lambda h, shock: (persistence * h + shock,) * 2, 0.0, shocks)
    numpyro.sample("y", dist.Normal(0, jnp.exp((mean + h) / 2)), obs=y)


def sample(name, draws):
    y = jaxssm.simulate(jax.random.key(0), volatility(-1.0, 0.97, 0.2), 2000)[:, 0]
    start = numpyro.infer.init_to_value(values={"mean": 0.0, "persistence": 0.9, "spread": 0.3})
    kernels = {
        "plain NUTS": lambda: NUTS(non_centred, init_strategy=start),
        "CrossEntropy": lambda: jaxssm.CollapsedGibbs(
            integrated, [jaxssm.blocks.CrossEntropy(SITES)]
        ),
    }
    mcmc = MCMC(kernels[name](), num_warmup=1000, num_samples=draws, progress_bar=False)
    seconds, found = once(lambda: mcmc.run(jax.random.key(1), y) or mcmc.get_samples(True))
    ess = min(effective_sample_size(np.asarray(found[site])) for site in SITES)
    return [
        name,
        draws,
        seconds,
        float(ess),
        float(ess / seconds),
        *(f"{found[site].mean():.3f}" for site in SITES),
    ]


def main():
    rows = [
        in_fresh_process(sample, *job) for job in (("plain NUTS", 4000), ("CrossEntropy", 20000))
    ]
    table(
        "Stochastic volatility, T = 2,000", ["", "draws", "s", "worst ESS", "per s", *SITES], rows
    )
    table("Accept-reject, 50,000 sweeps", ["s"], [[in_fresh_process(bounded)]])


if __name__ == "__main__":
    main()
