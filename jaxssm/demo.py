"""`python -m jaxssm.demo`: fits a local level to the Nile by maximum likelihood and by NUTS."""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from matplotlib.figure import Figure
from numpyro.infer import MCMC, NUTS

import jaxssm
from jaxssm.aliases import Params


def local_level(params: Params) -> jaxssm.LinearGaussian:
    """Returns a random walk plus noise, from the standard deviations "drift" and "noise"."""
    return jaxssm.LinearGaussian(
        design=[[1.0]],
        transition=[[1.0]],
        obs_var=[params["noise"] ** 2],
        state_var=[params["drift"] ** 2],
        initial="diffuse",
    )


def bayesian_level(y: np.ndarray) -> None:
    """States the local level as a NumPyro model, with half-normal priors."""
    params = {name: numpyro.sample(name, dist.HalfNormal(200.0)) for name in ("noise", "drift")}
    numpyro.sample("y", jaxssm.StateSpace(local_level(params), len(y)), obs=y)


def plot(flow: pd.Series, fit: jaxssm.MLEResult, draws: Params) -> Figure:
    """Plots the smoothed level, and beside it the parameters' draws and estimates."""
    figure = Figure(figsize=(11, 4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    states = jaxssm.smooth(fit.model, flow)
    years = flow.index.year
    level = states.mean[:, 0]
    half_width = 1.645 * np.sqrt(states.cov[:, 0, 0])
    left.plot(years, flow, ".", color="0.4", label="flow")
    left.plot(years, level, label="level")
    left.fill_between(years, level - half_width, level + half_width, alpha=0.2, label="90 % band")
    left.set(title="The Nile at Aswan", ylabel="10⁸ m³ a year")
    right.plot(draws["noise"], draws["drift"], ".", alpha=0.25, markersize=4, label="NUTS")
    right.plot(fit.params["noise"], fit.params["drift"], "X", markersize=10, label="MLE")
    right.set(title="Standard deviations", xlabel="noise", ylabel="drift")
    left.legend()
    right.legend()
    return figure


def main() -> None:
    """Runs both fits, prints them, and writes the plot to a file."""
    parser = argparse.ArgumentParser(prog="python -m jaxssm.demo", description=__doc__)
    parser.add_argument("--output", type=Path, default="jaxssm-demo.png", help="the plot's file")
    output = parser.parse_args().output
    if not output.parent.is_dir():
        parser.error(f"the folder {output.parent} does not exist")
    numpyro.enable_x64()
    flow = jaxssm.datasets.nile()

    print("A local level for the yearly flow of the Nile, 1871-1970.\n\nMaximising ...")
    start = time.perf_counter()
    init = {"noise": 1.0, "drift": 1.0}
    positive = dict.fromkeys(init, dist.constraints.positive)
    fit = jaxssm.fit_mle(local_level, flow, init, constraints=positive)
    print(f"{fit}\n{time.perf_counter() - start:.1f} s with compiling.\n\nSampling by NUTS ...")

    start = time.perf_counter()
    mcmc = MCMC(
        NUTS(bayesian_level),
        num_warmup=1000,
        num_samples=1000,
        num_chains=2,
        chain_method="vectorized",
    )
    mcmc.run(jax.random.key(0), flow.to_numpy())
    mcmc.print_summary()
    print(f"{time.perf_counter() - start:.1f} s with compiling.\n")

    try:
        plot(flow, fit, mcmc.get_samples()).savefig(output, dpi=120)
    except (OSError, ValueError) as error:
        parser.exit(1, f"The plot could not be written to {output}: {error}\n")
    print(f"The plot is in {output}.")


if __name__ == "__main__":
    main()
