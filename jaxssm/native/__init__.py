"""The C++ kernels for the CPU, and what decides where a computation runs. Private.

Read `backend.py` first: it chooses between a kernel and the JAX scan that gives the same result.

- `src/`: the C++ sources of the kernels.
- `loader.py`, `digest.py`: find the compiled library, and check that it matches those sources.
- `kernel_call.py`: the JAX primitive that calls a kernel.
- `platform.py`: the primitive that picks a branch by the device that a program is compiled for.
- `devices.py`: chooses the devices of a fit, and spreads a batch over them.
- `axes.py`: loops, branches and gradients that also work inside `shard_map`.
- `random.py`: random numbers, from a kernel on the CPU.
- `promotion.py`: shields the package from a user's strict promotion rules.

Of the rest of the package, this folder may import only `unstable` and `aliases`.
"""
