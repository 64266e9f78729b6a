"""The Gibbs samplers on real data, compiling included, with one chain each."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import scipy.stats

import data
from jaxssm.components import Cycle, Level
from jaxssm.models import TVPVAR, Structural
from peers import statsmodels_model
from timing import in_fresh_process, once, table
from workloads import Workload

ONE = {"num_chains": 1, "progress_bar": False}


def ours(frame):
    warnings.simplefilter("ignore")
    seconds, result = once(lambda: TVPVAR(sampler="gibbs").fit(frame, num_samples=10000, **ONE))
    return seconds, np.diag(result.idata.posterior["obs_cov"].mean(("chain", "draw")))


def on_statsmodels(frame):
    """The same sampler around statsmodels' banded simulation smoother."""
    rng, y = np.random.default_rng(0), frame.to_numpy()
    design, y = np.stack([np.kron(np.eye(4), [1, *row]) for row in y[:-1]]), y[1:]
    arrays = {
        "design": design,
        "transition": np.eye(20),
        "mean": np.zeros(20),
        "cov": 5 * np.eye(20),
    }
    peer = statsmodels_model(
        Workload({"obs_cov": np.eye(4), "state_var": np.full(20, 0.002)}, arrays, y)
    )
    sampler, paths, noise = (
        peer.simulation_smoother(method="cfa"),
        np.empty((11000, len(y), 20)),
        [],
    )
    for path in paths:
        sampler.simulate()
        path[:] = sampler.simulated_state.T
        errors = y - np.einsum("tij,tj->ti", design, path)
        noise.append(
            scipy.stats.invwishart.rvs(7 + len(y), np.eye(4) + errors.T @ errors, random_state=rng)
        )
        rates = 0.005 + np.sum(np.diff(path, axis=0) ** 2, axis=0) / 2
        peer["obs_cov"], peer["state_cov"] = (
            noise[-1],
            np.diag(rates / rng.gamma(3 + (len(y) - 1) / 2, size=20)),
        )
    return np.diag(np.mean(noise[1000:], axis=0))


def modis(scheme, thin):
    warnings.simplefilter("ignore")
    frame = pd.read_csv(data.path("modis_ndvi.csv"), index_col="date").iloc[:171] / 1000
    parts = Level(initial=(5, 9)) + Cycle(frequency=dist.Uniform(np.pi / 18, np.pi / 6))
    model = Structural(parts, noise="full", scheme=scheme)
    seconds, result = once(lambda: model.fit(frame, num_samples=3000, thin=thin, **ONE))
    ess = result.summary()["ess"]
    least_of_components = ess[~ess.index.str.startswith("obs_cov")].min()
    return [scheme, 3000 * thin, seconds, ess.min() / seconds, least_of_components / seconds]


def main():
    frame = data.us_quarterly().loc["1948Q1":"2005Q1"]
    runs = [in_fresh_process(ours, frame) for _ in range(3)]
    seconds, (peer, noise) = (
        np.median([run[0] for run in runs]),
        once(lambda: on_statsmodels(frame)),
    )
    np.testing.assert_allclose(runs[0][1], noise, rtol=0.03)
    table(
        "TVP-VAR, 11,000 sweeps",
        ["jaxssm, s", "on statsmodels, s", "ratio"],
        [[seconds, peer, peer / seconds]],
    )
    rows = [
        in_fresh_process(modis, *job)
        for job in (("collapsed", 1), ("integrated", 8), ("conditional", 12))
    ]
    header = ["scheme", "sweeps", "s", "worst ESS per s", "the same without obs_cov"]
    table("Level and cycle on 25 MODIS pixels", header, rows)


if __name__ == "__main__":
    main()
