"""What a sampler is, and the one loop that runs it.

The ready-made models run it through `run_chains`: compiled once for a structure, in chunks, with
each chain on its own thread.
"""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from jaxssm.inference.checks import as_count
from jaxssm.labelled.checkpoints import Checkpoint
from jaxssm.native import axes, devices, random
from jaxssm.programs import limits
from jaxssm.programs.cache import Bound, identity

_CHUNK_BYTES, _CHUNK_SWEEPS = 2**23, 200
_CALL_SECONDS = 0.2  # A compiled call cannot be interrupted, so each is kept about this short.
Draw = tuple[dict[str, Any], dict[str, Any]]  # values, and the sampler's statistics


class Chain(NamedTuple):
    """A sampler, as three pure functions.

    Attributes:
        init: from a key, the first state.
        step: from a key and a state, the next state and whatever else a draw is made of.
        record: from a key and both results of a step, the draw.
    """

    init: Callable[[Array], Any]
    step: Callable[[Array, Any], tuple[Any, Any]]
    record: Callable[[Array, Any, Any], Any]


class Position(NamedTuple):
    """Where a chain is."""

    key: Array
    state: Any


def begin(chain: Chain, key: Array) -> Position:
    def strongly_typed(leaf: Any) -> Any:
        leaf = jnp.asarray(leaf)
        return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf

    first, second = random.split(key)
    return Position(first, jax.tree.map(strongly_typed, chain.init(second)))


def advance(
    chain: Chain,
    position: Position,
    count: Any,
    thin: Any = 1,
    skip: Any = 0,
    room: Callable[[int], int] | None = None,
) -> tuple[Position, Any]:
    """`count` draws, each `thin` steps after the last, and the first `skip` steps later still.

    Args:
        room: for a traced count: from the bytes of a draw, for how many to make room.
    """
    step, record = jax.jit(chain.step), jax.jit(chain.record)  # Each is traced once.
    others = step.eval_shape(*position)[1]
    shapes = record.eval_shape(*position, others)
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
    length = count if room is None else room(size)

    def one_step(_: Array, carry: tuple[Position, Array, Any]) -> tuple[Position, Array, Any]:
        key, for_step, for_record = random.split(carry[0].key, 3)
        state, others = step(for_step, carry[0].state)
        return Position(key, state), for_record, others

    def one_draw(i: Array, carry: tuple[Position, Any, Any]) -> tuple[Position, Any, Any]:
        position, others, draws = carry
        steps = thin + jnp.where(i == 0, skip, 0) if isinstance(skip, Array) or skip else thin
        position, key, others = axes.fori_loop(0, steps, one_step, (position, position.key, others))

        def write(rows: Array, value: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(
                rows, value, i, 0, allow_negative_indices=False
            )

        return position, others, jax.tree.map(write, draws, record(key, position.state, others))

    others = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), others)
    draws = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), shapes)
    position, _, draws = axes.fori_loop(0, count, one_draw, (position, others, draws))
    return position, draws


class Sampler(NamedTuple):
    """A chain as data, so that runs on other data share its program.

    Attributes:
        make: a function at the top of a module, which gives the `Chain` from `arguments` and the
            number of warm-up sweeps.
        arguments: a pytree.
        rows: for each value with a time axis first, the part of it to keep.
    """

    make: Callable[[Any, Any], Chain]
    arguments: Any
    rows: dict[str, slice]


class Schedule(NamedTuple):
    num_samples: int
    num_warmup: int
    num_chains: int
    thin: int
    progress_bar: bool
    checkpoint: Any = None
    thin_paths: int = 1

    def checked(self) -> "Schedule":
        least = {"num_samples": 1, "num_warmup": 0, "num_chains": 1, "thin": 1, "thin_paths": 1}
        counts: Any = {name: as_count(name, getattr(self, name), k) for name, k in least.items()}
        return self._replace(**counts)


def _begin(fixed: tuple, seed: Array) -> Position:
    make, arguments, num_warmup = fixed
    key, state = begin(make(arguments, num_warmup), random.from_seed(seed))
    return Position(jax.random.key_data(key), state)


def _advance(
    fixed: tuple, position: Position, count: Array, thin: Array
) -> tuple[Any, Array, Draw]:
    """The next position, the draws as rows of numbers, and no draws in their own shapes.

    One buffer compiles sooner than one for each value.
    """
    make, arguments, num_warmup = fixed
    chain, empty = make(arguments, num_warmup), []

    def row(key: Array, state: Any, others: Any) -> Array:
        draw = jax.tree.map(jnp.asarray, chain.record(key, state, others))
        empty.append(jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape), leaf.dtype), draw))
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(draw)], dtype=float)

    (key, state), rows = advance(
        chain._replace(record=row),
        position._replace(key=random.from_seed(position.key)),
        count,
        thin,
        room=lambda size: max(1, min(_CHUNK_BYTES // size, _CHUNK_SWEEPS)),
    )
    return Position(jax.random.key_data(key), state), rows, empty[0]


def _unpacked(table: np.ndarray, shapes: Draw, kept: dict[str, slice]) -> Draw:
    leaves, structure = jax.tree.flatten(shapes)
    ends = np.cumsum([math.prod(leaf.shape[1:]) for leaf in leaves])
    parts = [
        part.reshape(len(table), *leaf.shape[1:]).astype(leaf.dtype, copy=False)
        for part, leaf in zip(np.split(table, ends[:-1], axis=1), leaves, strict=True)
    ]
    values, stats = jax.tree.unflatten(structure, parts)
    return {k: v[:, kept[k]] if k in kept else v for k, v in values.items()}, stats


class _Pacer:
    """Advances one chain in short calls, and stops between them when told to.

    A position holds its key, so the draws are the same wherever the calls end.
    """

    def __init__(self, program: Bound, stop: threading.Event) -> None:
        self._program, self._stop = program, stop
        self._sweeps = 1  # the most that the next call may take

    def _call(self, position: Position, count: int, thin: int) -> tuple[Position, np.ndarray]:
        if self._stop.is_set():
            raise CancelledError
        start = time.perf_counter()
        position, table, _ = self._program(position, np.int32(count), np.int32(thin))
        table = np.asarray(table)[:count]
        seconds = time.perf_counter() - start
        affordable = count * thin * _CALL_SECONDS / seconds if seconds else _CHUNK_SWEEPS
        self._sweeps = max(1, min(int(affordable), 4 * self._sweeps))
        return position, table

    def advance(self, position: Position, count: int, thin: int) -> tuple[Position, np.ndarray]:
        """The position after `count` draws that are `thin` sweeps apart, and their rows."""
        tables = []
        while count:
            size, left = min(count, max(1, self._sweeps // thin)), thin
            while size == 1 and left > self._sweeps:
                left -= self._sweeps
                position, _ = self._call(position, 1, self._sweeps)
            position, table = self._call(position, size, left)
            tables.append(table)
            count -= size
        return position, tables[0] if len(tables) == 1 else np.concatenate(tables)


def run_chains(seed: int, make_sampler: Callable[[], Sampler], schedule: Schedule) -> Draw:
    """The draws and the statistics, as NumPy arrays with axes for chains and draws."""
    num_samples, num_warmup, num_chains, thin, progress_bar, folder, thin_paths = schedule
    total = num_chains * (num_warmup + num_samples * thin)
    with tqdm(total=total, desc="compiling", unit=" sweeps", disable=not progress_bar) as bar:
        make, arguments, rows = make_sampler()
        fixed, seeds = (make, arguments, np.int32(num_warmup)), random.seeds(seed, num_chains)
        positions = list(map(Bound(_begin, fixed, seeds[0]), seeds))
        examples = positions[0], np.int32(0), np.int32(0)
        program = Bound(_advance, fixed, *examples)
        checkpoint = Checkpoint(folder, lambda: (identity(_advance, fixed, *examples), seeds, thin))

        (room, width), shapes = program.shapes[1].shape, program.shapes[2]
        like = _unpacked(np.zeros((1, width)), shapes, rows)
        length = max(1, min(room, _CHUNK_SWEEPS // thin))
        strides = {k: thin_paths if k in rows else 1 for k in like[0]}, dict.fromkeys(like[1], 1)
        sizes = jax.tree.leaves(jax.tree.map(lambda leaf, k: leaf.size / k, like, strides))
        limits.check_memory(
            f"{num_chains:,} chains of {num_samples:,} draws",
            num_chains * num_samples * sum(sizes) / 2,  # They are not copied.
            "Keep fewer draws, with thin= or thin_paths=.",
        )
        results = jax.tree.map(
            lambda leaf, k: np.empty(
                (num_chains, -(-num_samples // k), *leaf.shape[1:]), leaf.dtype
            ),
            like,
            strides,
        )
        bar.reset()
        bar.set_description("sampling")
        stop, x64 = threading.Event(), jax.enable_x64.value

        def chunk(
            name: str, pacer: _Pacer, position: Position, count: int, steps: int
        ) -> tuple[Position, Draw]:
            def compute() -> tuple[Position, Draw]:
                after, table = pacer.advance(position, count, steps)
                return after, _unpacked(table, shapes, rows)

            if stop.is_set():
                raise CancelledError
            piece = checkpoint.piece(f"{name}-{count * steps}", (position, like), compute)
            bar.update(count * steps)
            return piece

        def run(index: int) -> None:
            position, pacer = positions[index], _Pacer(program, stop)
            for done in range(0, num_warmup, _CHUNK_SWEEPS):
                steps = min(_CHUNK_SWEEPS, num_warmup - done)
                position, _ = chunk(f"chain-{index}-warmup-{done}", pacer, position, 1, steps)
            for done in range(0, num_samples, length):
                count = min(length, num_samples - done)
                position, draws = chunk(f"chain-{index}-draws-{done}", pacer, position, count, thin)
                each = map(jax.tree.leaves, (results, draws, strides))
                for whole, part, k in zip(*each, strict=True):
                    whole[index, -(-done // k) : -(-(done + count) // k)] = part[-done % k :: k]

        def in_thread(index: int) -> None:
            with jax.enable_x64(x64):
                run(index)

        with ThreadPoolExecutor(min(num_chains, devices.cores())) as pool:
            try:
                list(pool.map(in_thread, range(num_chains)))
            finally:
                stop.set()
    return results
