"""Seeded random models for the tests, as the dicts that the oracle takes."""

import numpy as np
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

import jaxssm
import oracle

METHODS = ("kalman", "univariate", "collapsed")
STARTS = ("known", "diffuse", "stationary", "mixed")
GAPS = ("none", "rows", "cells", "edges")
ARRAYS = ("design", "transition", "obs", "state", "selection", "obs_intercept", "state_intercept")


def to_model(spec):
    initial = spec["initial"]
    initial = initial if isinstance(initial, str) else jaxssm.Initial(**initial)
    return jaxssm.LinearGaussian(**{**spec, "initial": initial})


def covariance(rng, size, rank=None, leading=()):
    root = rng.normal(size=(*leading, size, rank or size + 2))
    return root @ root.mT / root.shape[-1]


def make_case(
    seed,
    periods=12,
    n=2,
    m=3,
    *,
    r=None,
    full_obs=False,
    full_state=False,
    start="known",
    gaps="none",
    varying=(),
    rank=None,
    sparse=False,
):
    """A model and data. `rank` limits that of the design; `r` adds a selection matrix."""
    rng = np.random.default_rng(seed)

    def lead(name):
        return (periods,) if name in varying else ()

    design = rng.normal(size=(*lead("design"), n, m))
    if rank:
        design = design[..., :rank] @ rng.normal(size=(rank, m))
    transition = rng.normal(size=(*lead("transition"), m, m))
    if sparse:
        transition *= np.eye(m, k=-1) + np.eye(m, k=m - 1) + np.eye(m)
    transition *= 0.85 / np.linalg.norm(transition, 2, axis=(-2, -1), keepdims=True)
    spec = {
        "design": design,
        "transition": transition,
        "obs_intercept": rng.normal(size=(*lead("obs_intercept"), n)),
        "state_intercept": rng.normal(size=(*lead("state_intercept"), m)),
    }
    for name, size, full in ("obs", n, full_obs), ("state", r or m, full_state):
        if full:
            spec[f"{name}_cov"] = covariance(rng, size, leading=lead(name))
        else:
            spec[f"{name}_var"] = rng.uniform(0.2, 1.5, (*lead(name), size))
    if r:
        spec["selection"] = rng.normal(size=(*lead("selection"), m, r))
    spec["initial"] = start
    if start in ("known", "mixed"):
        spec["initial"] = {"mean": 3 * rng.normal(size=m), "cov": covariance(rng, m)}
    if start == "mixed":
        kind = np.arange(m) * 3 // m
        spec["initial"] |= {"diffuse": kind == 0, "stationary": kind == 1}
    return spec, punch(rng, 2 * rng.normal(size=(periods, n)), gaps)


def punch(rng, y, gaps):
    if gaps == "rows":
        y[rng.random(len(y)) < 0.25] = np.nan
    elif gaps == "cells":
        y[rng.random(y.shape) < 0.25] = np.nan
        y[len(y) // 2] = np.nan
    elif gaps == "edges":
        y[: len(y) // 4, ::2] = np.nan
        y[-2:, -1] = np.nan
    return y


def random_case(seed):
    """A case with every choice made at random."""
    rng = np.random.default_rng([seed, 1])
    m = int(rng.integers(1, 6))
    return make_case(
        seed,
        periods=int(rng.integers(14, 24)),
        n=int(rng.integers(1, 10)),
        m=m,
        r=int(rng.integers(1, m + 1)) if rng.random() < 0.4 else None,
        full_obs=rng.random() < 0.5,
        full_state=rng.random() < 0.5,
        start=STARTS[seed % 4],
        gaps=rng.choice(GAPS),
        varying=[name for name in ARRAYS if rng.random() < 0.25],
    )


# Between them these reach every branch of both back ends.
CASES = {
    "scalar": make_case(0, 15, 1, 1, start="diffuse", gaps="rows"),
    "one period": make_case(1, 1, 3, 2, full_obs=True),
    "correlated": make_case(
        2, 12, 4, 3, full_obs=True, full_state=True, start="mixed", gaps="cells"
    ),
    "panel": make_case(3, 10, 9, 2, r=1, start="stationary", gaps="edges"),
    "deficient": make_case(4, 10, 7, 3, full_obs=True, rank=1, start="diffuse", gaps="rows"),
    "varying": make_case(5, 9, 5, 2, r=2, start="diffuse", gaps="cells", varying=ARRAYS),
    "varying full": make_case(6, 8, 3, 4, r=2, full_obs=True, full_state=True, varying=ARRAYS),
}


def to_statsmodels(spec, y):
    y = np.ascontiguousarray(np.reshape(y, (len(y), -1)), float)
    s = oracle.expand(spec, len(y))
    m = len(s.mean)
    peer = SimulationSmoother(y.shape[1], m, m, tolerance=0)
    peer.bind(y)
    arrays = {
        "design": s.Z,
        "transition": s.A,
        "obs_cov": s.H,
        "state_cov": s.Q,
        "obs_intercept": s.d,
        "state_intercept": s.c,
    }
    for name, value in arrays.items():
        peer[name] = np.moveaxis(value, 0, -1).copy(order="F")
    peer["selection"] = np.eye(m)
    start = Initialization(m)
    count = s.diffuse.sum()
    assert s.diffuse[:count].all()
    if count:
        start.set((0, count), "diffuse")
    if count < m:
        start.set(
            (count, m), "known", constant=s.mean[count:], stationary_cov=s.cov[count:, count:]
        )
    peer.initialize(start)
    return peer
