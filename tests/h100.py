"""Compiles the library's own programs for an NVIDIA H100, with no device, and counts their work.

It needs `ptxas` on the PATH, `JAX_PLATFORMS=cpu`, and jaxlib's version of the packages
jax-cuda13-plugin and jax-cuda13-pjrt. Running this file prints the counts. Nothing runs on a GPU.
"""

import contextlib
import importlib.util
import math
import re
import shutil
import types
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.experimental import topologies

import jaxssm
from jaxssm.components import Level, Seasonal, Trend
from jaxssm.fit import lanes
from jaxssm.models import SARIMAX, Structural
from jaxssm.native import devices
from jaxssm.programs import cache

COUNT, PERIODS, MEMORY = 4096, 200, 84_942_979_072
_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": MEMORY,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    **{f"block_dim_limit_{k}": n for k, n in zip("xyz", (2**31 - 1, 65535, 65535), strict=True)},
    **{f"thread_dim_limit_{k}": n for k, n in zip("xyz", (1024, 1024, 64), strict=True)},
    **{f"{k}_version": '"13.0.0"' for k in ("driver", "runtime", "compile_time_toolkit")},
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
}
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?(%\S+) = (.*?) ([a-z-]+)\((.*)")


def why_unavailable():
    if importlib.util.find_spec("jax_cuda13_plugin") is None:
        return "the packages jax-cuda13-plugin and jax-cuda13-pjrt are not installed"
    return None if shutil.which("ptxas") else "ptxas is not on the PATH"


class _Captured(BaseException):
    pass


@contextlib.contextmanager
def as_a_gpu():
    """The first CPU device takes the branches of a GPU that has an H100's memory."""
    with (
        mock.patch.object(devices, "is_cpu", lambda device: False),
        mock.patch.object(devices, "_UNKNOWN_MEMORY", MEMORY),
        jax.default_device(jax.devices()[0]),
        jax.enable_x64(True),
        jaxssm.use_backend("scan"),
    ):
        yield


def compile_program_of(job, is_wanted):
    """Runs a job until it asks for a program that is wanted, and compiles that for the GPU."""
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    config = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "H100"'
    gpu = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    sharding = jax.sharding.NamedSharding(jax.sharding.Mesh(gpu.devices, ("x",)), jax.P())
    compile_for_cpu = cache._compile_program

    def capture(function, structure, arrays):
        if not is_wanted(function, arrays):
            return compile_for_cpu(function, structure, arrays)
        shapes = [
            jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype, sharding=sharding)
            for x in arrays
        ]
        with jax.default_device(None):
            raise _Captured(cache._trace_program(function, structure, shapes).lower().compile())

    cache.clear()
    try:
        with as_a_gpu(), mock.patch.object(cache, "_compile_program", capture):
            job()
    except _Captured as captured:
        return captured.args[0]
    raise AssertionError("The job asked for no such program.")


class Counts(NamedTuple):
    """What a program does.

    Attributes:
        launches: in each period, over all the loops through time.
        numbers: that those launches read and write, for one series.
        other_launches: outside those loops, with the body of any other loop counted once.
        memory: the bytes of a call, for one series.
    """

    launches: float
    numbers: float
    other_launches: int
    memory: float
    library_calls: set


def _bytes(shapes):
    return sum(
        max(1, int(bits or 8) // 8) * math.prod(map(int, re.findall(r"\d+", sizes)))
        for bits, sizes in re.findall(r"(?:[fsu](\d+)|pred)\[([\d,]*)\]", shapes)
    )


def counts_of(program, width, periods):
    """An array with an axis for the periods counts by one period's part. Both sides of a branch
    count."""
    text, computations = program.as_text(), {}
    for header, body in re.findall(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S):
        computations[header] = [m.groups() for m in map(_INSTRUCTION.match, body.split("\n")) if m]
    totals = types.SimpleNamespace(launches=0, bytes=0, other=0)

    def is_timed(shape, turns):
        return f"[{turns}," in shape or f"[{periods}," in shape

    def traffic(shapes, turns):
        parts = re.findall(r"\w+\[[\d,]*\]", re.sub(r"s8\[\d+\]", "", shapes))  # less scratch space
        return sum(_bytes(part) / (turns if is_timed(part, turns) else 1) for part in parts)

    def visit(name, repeats):
        shapes = {target: shape for target, shape, _, _ in computations[name]}
        for _, shape, operation, rest in computations[name]:
            if operation in ("while", "call", "conditional"):
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                is_in_time = trips and periods / int(trips[1]) in (1, 4, 8)
                share = int(trips[1]) / periods if is_in_time else 0
                called = (
                    set(re.findall(r"%[\w.-]+", rest.split("metadata")[0])) & computations.keys()
                )
                condition = re.findall(r"condition=(%[\w.-]+)", rest) if trips else []
                for inner in called - set(condition):  # XLA runs a counted loop without its test.
                    visit(inner, repeats or share)
            elif operation not in _FREE and repeats:
                operands = set(re.findall(r"%[\w.-]+", rest.split(")")[0]))
                turns = round(repeats * periods)
                read = [shapes[x] for x in operands]
                if is_timed(shape, turns) and shape in read:  # It is updated in place.
                    read.remove(shape)
                totals.launches += repeats
                totals.bytes += repeats * traffic(" ".join([shape, *read]), turns)
            elif operation not in _FREE:
                totals.other += 1

    visit(re.search(r"^ENTRY (%\S+)", text, re.M)[1], 0)
    sizes = program.memory_analysis()
    memory = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    calls = set(re.findall(r'custom_call_target="(.*?)"', text))
    return Counts(totals.launches, totals.bytes / 8 / width, totals.other, memory / width, calls)


def _data(count=COUNT):
    return np.random.default_rng(0).normal(size=(count, PERIODS)).cumsum(axis=1)


def _likelihoods(variances, ys):
    def one(variance, y):
        return jaxssm.log_likelihood(Level(variance).build(obs_var=1.0), y)

    return jax.vmap(jax.value_and_grad(one))(variances, ys)


def _numpyro_model(y):
    noise, drift = (numpyro.sample(name, dist.HalfNormal(3.0)) for name in ("noise", "drift"))
    numpyro.sample("y", jaxssm.StateSpace(Level(drift**2).build(obs_var=noise**2), len(y)), obs=y)


def _is_in_lanes(function, arrays):
    return function is lanes._map_over_lanes


def _has_seeds(function, arrays):
    return any(np.ndim(x) == 2 and jax.typeof(x).dtype == np.uint32 for x in arrays)


def _is_wide(function, arrays):
    return any(np.shape(x)[:1] == (64,) for x in arrays)


QUIET = {"progress_bar": False}
# The job, which of its programs, and that program's lanes and periods.
PROGRAMS = {
    "likelihood": (
        lambda: cache.run(_likelihoods, np.ones(COUNT), _data()),
        lambda *_: True,
        COUNT,
        200,
    ),
    "level": (
        lambda: Structural(Level()).fit_mle_batch(_data(), **QUIET),
        _is_in_lanes,
        COUNT,
        224,
    ),
    "trend and seasonal": (
        lambda: Structural(Trend() + Seasonal(12)).fit_mle_batch(_data(), **QUIET),
        _is_in_lanes,
        COUNT,
        224,
    ),
    "airline": (
        lambda: SARIMAX((0, 1, 1), (0, 1, 1, 12)).fit_mle_batch(_data(), **QUIET),
        _is_in_lanes,
        COUNT,
        192,
    ),
    "fit_batch": (lambda: Structural(Level()).fit_batch(_data(32), **QUIET), _has_seeds, 64, 224),
    "nuts_batch": (
        lambda: jaxssm.nuts_batch(jax.random.key(0), _numpyro_model, _data(64), **QUIET),
        _is_wide,
        128,
        200,
    ),
}


def program_and_counts(name):
    job, is_wanted, width, periods = PROGRAMS[name]
    program = compile_program_of(job, is_wanted)
    return program, counts_of(program, width, periods)


if __name__ == "__main__":
    for name in PROGRAMS:
        print(name, program_and_counts(name)[1], flush=True)
