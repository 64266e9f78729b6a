"""Runs chains for the ready-made models: compiled once, in chunks, each chain on its own thread."""

import os
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to
from tqdm.auto import tqdm

from jaxssm.inference.checks import as_count
from jaxssm.labelled.checkpoints import Checkpoint
from jaxssm.mcmc.context import Context, Program, Values
from jaxssm.mcmc.kernel import CollapsedGibbs
from jaxssm.native import random

_CHUNK_BYTES, _CHUNK_DRAWS = 2**23, 200
# A sweep's arrays are too small for XLA's YNNPACK fusions, which take up to a third longer.
_COMPILER_OPTIONS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}


class Chain(NamedTuple):
    start: Callable[[Array], Any]  # from a key
    step: Callable[[Any], Any]
    record: Callable[[Any], tuple[dict[str, Array], dict[str, Array]]]  # a draw, and statistics


class Schedule(NamedTuple):
    num_samples: int
    num_warmup: int
    num_chains: int
    thin: int
    progress_bar: bool
    checkpoint: Any = None


def make_schedule(
    num_samples: int, num_warmup: int, num_chains: int, thin: int, progress_bar: bool
) -> Schedule:
    return Schedule(
        as_count("num_samples", num_samples),
        as_count("num_warmup", num_warmup, least=0),
        as_count("num_chains", num_chains),
        as_count("thin", thin),
        progress_bar,
    )


def kernel_chain(
    kernel: CollapsedGibbs,
    args: tuple,
    start: Mapping[str, Any],
    num_warmup: int,
    rename: Callable[[Values], Values] = dict,
) -> Chain:
    """A chain from near `start`, for a kernel whose blocks are known to suit its model."""
    kernel._vet = False
    program = Program(kernel.model, args, {})

    def begin(key: Array) -> Any:
        rest, trace = kernel._prepare(program)[1], Context(program, dict(start)).trace
        key, *keys = jax.random.split(key, len(start) + 1)
        values = {}
        for own, (name, value) in zip(keys, start.items(), strict=True):
            transform = biject_to(trace[name]["fn"].support)
            x = transform.inv(jnp.asarray(value, float))
            noise = 0.3 * (2 * random.uniform(own, x.shape, x.dtype) - 1)
            x += noise * jnp.minimum(jnp.abs(x), 1)
            values[name] = x if name in rest else transform(x)
        return kernel.init(key, num_warmup, values, args, {})

    def step(state: Any) -> Any:
        return kernel.sample(state, args, {})

    def record(state: Any) -> tuple[dict[str, Array], dict[str, Array]]:
        stats = {f"acceptance_{name}": value for name, value in state.acceptance.items()}
        return rename(kernel.postprocess_fn(args, {})(state.z)), stats | {
            "diverging": state.diverging
        }

    return Chain(begin, step, record)


def _advance(chain: Chain, length: int, state: Any, count: Array, thin: Array) -> tuple[Any, Any]:
    """`count` draws, each `thin` steps after the last, in buffers for `length` of them."""

    def draw(i: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state = jax.lax.fori_loop(0, thin, lambda _, state: chain.step(state), carry[0])
        return state, jax.tree.map(lambda a, b: a.at[i].set(b), carry[1], chain.record(state))

    shapes = jax.eval_shape(chain.record, state)
    buffers = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(0, count, draw, (state, buffers))


def _compile(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    try:
        return lowered.compile(_COMPILER_OPTIONS)
    except jax.errors.JaxRuntimeError:  # A later XLA may not know an experimental option.
        return lowered.compile()


def run_chains(key: Array, chain: Chain, schedule: Schedule) -> tuple[dict, dict]:
    """The draws and the statistics, as NumPy arrays with axes for chains and draws."""
    num_samples, num_warmup, num_chains, thin, progress_bar, folder = schedule
    total = num_chains * (num_warmup + num_samples * thin)
    with tqdm(total=total, desc="compiling", unit=" sweeps", disable=not progress_bar) as bar:
        start = jax.jit(lambda key: jax.tree.map(_strongly_typed, chain.start(key)))
        states = [start(own) for own in jax.random.split(key, num_chains)]
        shapes = jax.eval_shape(chain.record, states[0])
        results = jax.tree.map(
            lambda leaf: np.empty((num_chains, num_samples, *leaf.shape), leaf.dtype), shapes
        )
        size = sum(leaf[0, 0].nbytes for leaf in jax.tree.leaves(results))
        length = max(1, min(_CHUNK_BYTES // size, _CHUNK_DRAWS // thin))
        advance = jax.jit(lambda *args: _advance(chain, length, *args))
        traced = advance.trace(states[0], np.int32(0), np.int32(0))
        program = _compile(traced.lower())
        checkpoint = Checkpoint(folder, lambda: (traced, key, num_warmup, num_chains, thin))
        bar.reset()
        bar.set_description("sampling")
        stop, x64 = threading.Event(), jnp.result_type(float) == np.float64

        def chunk(name: str, state: Any, count: int, steps: int, kept: int) -> tuple[Any, Any]:
            def compute() -> tuple[Any, Any]:
                after, found = program(state, np.int32(count), np.int32(steps))
                return after, jax.tree.map(lambda leaf: np.asarray(leaf)[:kept], found)

            found = checkpoint.piece(f"{name}-{count * steps}", (state, shapes), compute)
            bar.update(count * steps)
            return found

        def run(index: int) -> None:
            state = states[index]
            for done in range(0, num_warmup, _CHUNK_DRAWS):
                if not stop.is_set():
                    steps = min(_CHUNK_DRAWS, num_warmup - done)
                    state, _ = chunk(f"chain-{index}-warmup-{done}", state, 1, steps, 1)
            for done in range(0, num_samples, length):
                if not stop.is_set():
                    count = min(length, num_samples - done)
                    state, found = chunk(f"chain-{index}-draws-{done}", state, count, thin, count)
                    for whole, part in zip(
                        jax.tree.leaves(results), jax.tree.leaves(found), strict=True
                    ):
                        whole[index, done : done + count] = part

        def in_thread(index: int) -> None:
            with jax.enable_x64(x64):
                run(index)

        with ThreadPoolExecutor(min(num_chains, os.cpu_count() or 1)) as pool:
            try:
                list(pool.map(in_thread, range(num_chains)))
            finally:
                stop.set()
    return results


def _strongly_typed(leaf: Array) -> Array:
    return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf
