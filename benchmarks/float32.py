"""The relative error in float32 of the log-likelihood / its gradient, against float64."""

import warnings

import jax
import numpy as np
import numpyro
from jax.flatten_util import ravel_pytree

import jaxssm
from timing import table
from workloads import WORKLOADS, Workload, build


def vague_trend():
    """A start whose variance is 1e10 times the noise."""
    free = {"obs_var": np.array([1e-4]), "state_var": np.array([1e-4, 1e-4])}
    fixed = {"design": np.eye(1, 2), "transition": np.triu(np.ones((2, 2))), "mean": np.zeros(2)}
    y = jaxssm.simulate(jax.random.key(0), build(free | fixed | {"cov": np.zeros((2, 2))}), 1000)
    return Workload(free, fixed | {"cov": 1e6 * np.eye(2)}, y)


def evaluate(workload, method):
    def function(free, fixed, y):
        return jaxssm.log_likelihood(build(free | fixed), y, method=method)

    value, gradient = jax.jit(jax.value_and_grad(function))(*workload)
    return float(value), np.asarray(ravel_pytree(gradient)[0], float)


def main():
    numpyro.enable_x64()
    warnings.filterwarnings("ignore", "jaxssm is computing in float32")
    rows, ways = [], [("native", "auto"), ("scan", "auto"), ("scan", "parallel")]
    for name, make in (WORKLOADS | {"vague trend": vague_trend}).items():
        single = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), make())
        value, gradient = evaluate(jax.tree.map(lambda leaf: leaf.astype(float), single), "auto")
        rows.append([name])
        for backend, method in ways:
            with jax.enable_x64(False), jaxssm.use_backend(backend):
                single_value, single_gradient = evaluate(single, method)
            error = np.linalg.norm(single_gradient - gradient) / np.linalg.norm(gradient)
            rows[-1].append(f"{abs(single_value / value - 1):.0e} / {error:.0e}")
    table("Float32", ["workload", "kernels", "scans", "parallel"], rows)


if __name__ == "__main__":
    main()
