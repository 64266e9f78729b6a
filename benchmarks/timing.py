"""Timing and printing, shared by the benchmarks."""

import functools
import multiprocessing
import platform
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np


def once(function):
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def compiled(function, args):
    """The compiled function with its arguments bound, and the seconds of its first call."""
    seconds, program = once(lambda: jax.jit(function).lower(*args).compile())
    bound = functools.partial(program, *args)
    return bound, seconds + once(bound)[0]


def medians(functions, seconds=0.4, rounds=4):
    """Each function's median milliseconds. They take turns, so that drift affects all alike."""
    times = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            function()
            deadline = time.perf_counter() + seconds / rounds
            times[name].append(once(function)[0])
            while time.perf_counter() < deadline:
                times[name].append(once(function)[0])
    return {name: 1e3 * np.median(values) for name, values in times.items()}


def _configure(devices):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices)


def in_fresh_process(function, *args, devices=1):
    """Calls a function where nothing has been traced or compiled yet."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, _configure, (devices,)) as pool:
        return pool.submit(function, *args).result()


def table(title, header, rows):
    def cell(value):
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"

    print(f"\n{title} (Python {platform.python_version()}, JAX {jax.__version__})\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)
