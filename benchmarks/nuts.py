"""NUTS on the Nile, compiling included: two chains of 1000 + 1000, against dynamax."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxssm
from peers import dynamax_log_likelihood
from timing import in_fresh_process, once, table
from workloads import build

# dynamax has no diffuse start, so both get a wide known one.
FIXED = {"design": np.eye(1), "transition": np.eye(1), "mean": np.zeros(1), "cov": 1e7 * np.eye(1)}


def trend(library, y):
    noise = numpyro.sample("noise", dist.HalfNormal(200.0))
    drift = numpyro.sample("drift", dist.HalfNormal(200.0))
    arrays = FIXED | {"obs_var": jnp.square(noise)[None], "state_var": jnp.square(drift)[None]}
    if library == "dynamax":
        numpyro.factor("y", dynamax_log_likelihood(jax.device_put(arrays), y))
    else:
        numpyro.sample("y", jaxssm.StateSpace(build(arrays), len(y)), obs=y)


def run(library, chain_method):
    if library == "dynamax":
        import dynamax.linear_gaussian_ssm  # noqa: F401 (outside the timing)
    y = jnp.asarray(jaxssm.datasets.nile().to_numpy()[:, None])
    mcmc = MCMC(
        NUTS(lambda y: trend(library, y)),
        num_warmup=1000,
        num_samples=1000,
        num_chains=2,
        chain_method=chain_method,
        progress_bar=False,
    )
    with jaxssm.use_backend("scan" if library == "scan" else "native"):
        seconds, draws = once(lambda: mcmc.run(jax.random.key(0), y) or mcmc.get_samples())
    np.testing.assert_allclose(draws["noise"].mean(), 122, atol=3)
    return seconds


def main():
    seconds = {}
    for library in ("native", "scan", "dynamax"):
        tried = {
            method: in_fresh_process(run, library, method, devices=2)
            for method in ("sequential", "vectorized", "parallel")
        }
        best = min(tried, key=tried.get)
        again = [in_fresh_process(run, library, best, devices=2) for _ in range(2)]
        seconds[library] = [*tried.values(), float(np.median([tried[best], *again]))]
    rows = [[name, *row, seconds["dynamax"][-1] / row[-1]] for name, row in seconds.items()]
    header = ["", "sequential, s", "vectorized, s", "parallel, s", "best, median of 3, s"]
    table("NUTS on the Nile", [*header, "dynamax ÷ best"], rows)


if __name__ == "__main__":
    main()
