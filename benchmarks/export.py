"""`to_arviz` against bare draws of the states, and `kalman_filter` against statsmodels' filter."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxssm
from jaxssm.components import Seasonal, Trend
from peers import correct_settings
from timing import compiled, medians, once, table
from workloads import WORKLOADS, build

PERIODS, DRAWS, STEPS = 144, 4000, 12


def structural(scales):
    level, slope, season, noise = scales**2
    return (Trend(level, slope) + Seasonal(12, season)).build(obs_var=noise)


def model(y):
    scales = numpyro.sample("scales", dist.HalfNormal(np.ones(4)))
    numpyro.sample("y", jaxssm.StateSpace(structural(scales), len(y)), obs=y)


def draw(key, scales, y):
    return jaxssm.sample_states(key, structural(scales), y)


def measure_export():
    key, typical = jax.random.key(0), np.array([0.03, 0.001, 0.01, 0.01])
    y = np.asarray(jaxssm.simulate(key, structural(typical), PERIODS))
    draws = {"scales": typical * np.random.default_rng(0).lognormal(0, 0.2, (2, DRAWS // 2, 4))}

    def export():
        jaxssm.to_arviz(key, model, draws, y, steps=STEPS)

    first = once(export)[0]
    one_draw = compiled(draw, jax.device_put((key, typical, y)))[0]
    t = medians({"export": export, "draw": one_draw})
    return [first, t["export"] / 1e3, t["draw"], t["export"] / DRAWS / t["draw"]]


def run_filter(arrays, y):
    return jaxssm.kalman_filter(build(arrays), y)


def peer_filter(peer):
    """The compiled filter alone, without the copying that `filter` adds."""
    return lambda: np.asarray(peer._filter().filtered_state).T


def measure_filter(workload):
    args = jax.device_put((workload.arrays, workload.y))
    ours = compiled(run_filter, args)[0]
    last = ours().filtered_mean[-1]
    peers = correct_settings(workload, peer_filter, lambda means: np.allclose(means[-1], last))
    tried = medians(peers, seconds=0.08, rounds=2)
    best = min(tried, key=tried.get)
    t = medians({"ours": ours, "peer": peers[best]})
    return [t["ours"], t["peer"], best, t["peer"] / t["ours"]]


def main():
    numpyro.enable_x64()
    table(
        f"to_arviz: a trend and seasonal, {PERIODS} periods, {DRAWS:,} draws, {STEPS} steps ahead",
        ["first, s", "second, s", "one state draw, ms", "state draws for each draw"],
        [measure_export()],
    )
    table(
        "kalman_filter",
        ["workload", "jaxssm, ms", "statsmodels, ms", "its best setting", "statsmodels ÷ jaxssm"],
        [[name, *measure_filter(make())] for name, make in WORKLOADS.items()],
    )


if __name__ == "__main__":
    main()
