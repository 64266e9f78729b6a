"""The six workloads. Each has data drawn from its own model, and a known start, which every
peer can take. `free` holds what a user would estimate, and so what the gradient is taken for."""

from typing import NamedTuple

import jax
import numpy as np

import jaxssm


class Workload(NamedTuple):
    free: dict
    fixed: dict
    y: np.ndarray

    @property
    def arrays(self):
        return self.free | self.fixed

    def matrix(self, prefix):
        arrays = self.arrays
        return (
            arrays[f"{prefix}_cov"]
            if f"{prefix}_cov" in arrays
            else np.diag(arrays[f"{prefix}_var"])
        )


def build(arrays):
    arrays = dict(arrays)
    initial = jaxssm.Initial(mean=arrays.pop("mean"), cov=arrays.pop("cov"))
    return jaxssm.LinearGaussian(**arrays, initial=initial)


def _workload(periods, free, **fixed):
    m = (free | fixed)["transition"].shape[0]
    fixed |= {"mean": np.zeros(m), "cov": 10 * np.eye(m)}
    y = jaxssm.simulate(jax.random.key(0), build(free | fixed), periods)
    return Workload(free, fixed, np.array(y))


def level(periods=1000):
    free = {"obs_var": np.array([1.0]), "state_var": np.array([0.1])}
    return _workload(periods, free, design=np.eye(1), transition=np.eye(1))


def seasonal(periods=500, period=12):
    m = period + 1
    transition = np.eye(m, k=-1)
    transition[:3] = 0
    transition[0, :2] = transition[1, 1] = 1
    transition[2, 2:] = -1
    design = np.zeros((1, m))
    design[0, [0, 2]] = 1
    free = {"obs_var": np.array([1.0]), "state_var": np.array([0.1, 0.001, 0.01])}
    return _workload(periods, free, design=design, transition=transition, selection=np.eye(m, 3))


def weekly():
    return seasonal(520, 52)


def pixels():
    angle = 2 * np.pi / 23
    transition = np.eye(3)
    transition[1:, 1:] = 0.9 * np.array(
        [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    )
    grid = np.indices((5, 5)).reshape(2, 25).T
    distance = np.linalg.norm(grid[:, None] - grid, axis=-1)
    free = {
        "obs_cov": 0.5 * np.exp(-distance / 2) + 0.1 * np.eye(25),
        "state_var": np.array([0.02, 0.2, 0.2]),
        "transition": transition,
    }
    return _workload(171, free, design=np.tile([1.0, 1.0, 0.0], (25, 1)))


def tvp():
    rng = np.random.default_rng(0)
    regressors = np.column_stack([np.ones(228), rng.normal(size=(228, 4))])
    design = np.stack([np.kron(np.eye(4), row) for row in regressors])
    free = {"obs_cov": 0.7 * np.eye(4) + 0.3, "state_var": np.full(20, 0.005)}
    return _workload(228, free, design=design, transition=np.eye(20))


def panel(series=132, factors=7, periods=528):
    rng = np.random.default_rng(0)
    transition = rng.normal(size=(factors, factors))
    free = {
        "design": rng.normal(size=(series, factors)) / np.sqrt(factors),
        "transition": 0.9 * transition / np.abs(np.linalg.eigvals(transition)).max(),
        "obs_var": rng.uniform(0.3, 1.0, series),
        "state_var": np.ones(factors),
    }
    return _workload(periods, free)


WORKLOADS = {make.__name__: make for make in (level, seasonal, weekly, pixels, tvp, panel)}
