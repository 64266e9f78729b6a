"""Draws and smoothed moments from new parameters, on the six workloads, against statsmodels."""

import functools

import jax
import numpy as np
import numpyro
from statsmodels.tsa.statespace import kalman_smoother as flags
from statsmodels.tsa.statespace.simulation_smoother import SIMULATION_STATE

import jaxssm
from peers import correct_settings, statsmodels_model
from timing import compiled, medians, table
from workloads import WORKLOADS, build

MOMENTS = flags.SMOOTHER_STATE | flags.SMOOTHER_STATE_COV | flags.SMOOTHER_STATE_AUTOCOV


def draw(key, arrays, y, method="auto", shape=()):
    return jaxssm.sample_states(key, build(arrays), y, shape, method=method)


def smooth(key, arrays, y, method="auto"):
    return jaxssm.smooth(build(arrays), y, method=method)


def peer_smoother(peer):
    """The compiled smoother alone, without the copying that `smooth` adds."""

    def run():
        peer._filter()
        return np.asarray(peer._smooth(MOMENTS).smoothed_state).T

    return run


def peer_sampler(peer, method="kfs"):
    sampler = peer.simulation_smoother(SIMULATION_STATE, method=method)
    return lambda: sampler.simulate() or sampler.simulated_state.T


def fastest(functions):
    tried = medians(functions, seconds=0.08, rounds=2)
    return min(tried, key=tried.get)


def measure(name, workload):
    args = jax.device_put((jax.random.key(0), workload.arrays, workload.y))
    exact = smooth(*args)
    spread = np.sqrt(np.diagonal(exact.cov, axis1=1, axis2=2))

    def is_a_draw(states):
        return 0.7 < np.std((states - exact.mean) / spread) < 1.3

    samplers = correct_settings(workload, peer_sampler, is_a_draw)
    ours = {"draw": draw, "smooth": smooth, "100": functools.partial(draw, shape=100)}
    if name not in ("seasonal", "weekly"):
        samplers["cfa"] = peer_sampler(statsmodels_model(workload), "cfa")
        ours |= {(k, "band"): functools.partial(f, method="precision") for k, f in ours.items()}
    smoothers = correct_settings(workload, peer_smoother, lambda x: np.allclose(x, exact.mean))
    functions = {key: compiled(function, args)[0] for key, function in ours.items()}
    with jaxssm.use_backend("scan"):
        functions |= {(k, "scan"): compiled(ours[k], args)[0] for k in ("draw", "smooth")}
    assert all(is_a_draw(f()) for k, f in functions.items() if "smooth" not in k)
    best = {"draw": fastest(samplers), "smooth": fastest(smoothers)}
    functions["draw", "peer"] = samplers[best["draw"]]
    functions["smooth", "peer"] = smoothers[best["smooth"]]
    return medians(functions, seconds=0.3), best


def main():
    numpyro.enable_x64()
    rows = {"draw": [], "smooth": [], "100": []}
    for name, make in WORKLOADS.items():
        t, best = measure(name, make())
        for job in best:
            peer = [t[job, "peer"], best[job], t[job, "peer"] / t[job]]
            rows[job].append([name, t[job], *peer, t.get((job, "band"), "–"), t[job, "scan"]])
        rows["100"].append([name, t["100"], t.get(("100", "band"), "–")])
    header = ["workload", "auto, ms", "statsmodels, ms", "its best setting", "statsmodels ÷ auto"]
    header += ["precision, ms", "scans alone, ms"]
    table("One draw", header, rows["draw"])
    table("Means, covariances and lag covariances", header, rows["smooth"])
    table("A hundred draws", ["workload", "auto, ms", "precision, ms"], rows["100"])


if __name__ == "__main__":
    main()
