"""For the owner of a GPU: sequential against parallel scans, and a batch fit, beside the CPU."""

import functools
import sys

import jax
import numpyro

import batch
import jaxssm
import workloads
from timing import compiled, medians, table


def value(free, fixed, y, method):
    return jaxssm.log_likelihood(workloads.build(free | fixed), y, method=method)


def main():
    numpyro.enable_x64()
    if jax.default_backend() != "gpu":
        sys.exit('JAX finds no GPU. Install jaxssm with pip install ".[cuda]".')
    ways, rows = [("cpu", "auto"), ("gpu", "auto"), ("gpu", "parallel")], []
    for name, make in (
        workloads.WORKLOADS | {"level, T = 100,000": lambda: workloads.level(10**5)}
    ).items():
        workload, functions = tuple(make()), {}
        for platform, method in ways:
            args = jax.device_put(workload, jax.devices(platform)[0])
            function = jax.value_and_grad(functools.partial(value, method=method))
            functions[platform, method] = compiled(function, args)[0]
        rows.append([name, *medians(functions).values()])
    table("Value and gradient, ms", ["workload", *map(" ".join, ways)], rows)
    table(
        "100,000 local levels, s",
        ["cpu", "gpu"],
        [[batch.from_array(10**5, device)["seconds"] for device in ("cpu", "gpu")]],
    )


if __name__ == "__main__":
    main()
