"""Defines a sampler as three pure functions, and holds the one loop that runs it.

`begin` and `advance` are traced inside a caller's program. The ready-made models call `run_chains`,
which compiles them once for a model's structure and runs each chain on its own thread, in chunks.
"""

import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from jaxssm.aliases import ArrayInput, PyTree
from jaxssm.inference.checks import as_count
from jaxssm.labelled.checkpoints import Checkpoint
from jaxssm.native import axes, devices, random
from jaxssm.programs import limits
from jaxssm.programs.cache import BoundProgram, trace_for_digest

# A chunk of draws holds at most this many bytes, and at most this many sweeps.
_CHUNK_BYTES = 2**23
_CHUNK_SWEEPS = 200
# A compiled call cannot be interrupted, so each is kept about this short.
_CALL_SECONDS = 0.2

# A number of sweeps or draws. It is traced where one program should serve every number.
Count: TypeAlias = int | np.integer | Array
# One draw inside a program: the values by name, and the sampler's statistics by name.
Draw: TypeAlias = tuple[dict[str, Array], dict[str, Array]]
# The same pair on the host, with leading axes for many draws.
HostDraws: TypeAlias = tuple[dict[str, np.ndarray], dict[str, np.ndarray]]

ChainState = TypeVar("ChainState")
StepOutput = TypeVar("StepOutput")


class Chain(NamedTuple, Generic[ChainState, StepOutput]):
    """A sampler, as three pure functions.

    Attributes:
        init: takes a key, and returns the first state.
        step: takes a key and a state. It returns the next state, and an output: whatever else a
            draw is made of, which the next step does not need.
        record: takes a key and both results of a step, and returns the draw to keep.
    """

    init: Callable[[Array], ChainState]
    step: Callable[[Array, ChainState], tuple[ChainState, StepOutput]]
    record: Callable[[Array, ChainState, StepOutput], PyTree]


class Position(NamedTuple, Generic[ChainState]):
    """All that a chain needs in order to go on: its random key and its state."""

    key: Array
    state: ChainState


def begin(chain: Chain[ChainState, StepOutput], key: Array) -> Position[ChainState]:
    """Returns the chain's first position, with no weakly typed array, so a loop can carry it."""

    def drop_weak_type(leaf: ArrayInput) -> Array:
        array = jnp.asarray(leaf)
        return array.astype(array.dtype) if getattr(array, "weak_type", False) else array

    chain_key, init_key = random.split(key)
    return Position(chain_key, jax.tree.map(drop_weak_type, chain.init(init_key)))


def advance(
    chain: Chain[ChainState, StepOutput],
    position: Position[ChainState],
    count: Count,
    thin: Count = 1,
    skip: Count = 0,
    buffer_length: Callable[[int], int] | None = None,
) -> tuple[Position[ChainState], PyTree]:
    """Runs a chain, and returns its last position and its draws, stacked along a first axis.

    Args:
        count: the number of draws.
        thin: the steps from one draw to the next.
        skip: further steps before the first draw, such as a warm-up.
        buffer_length: needed if `count` is traced. It takes the bytes of one draw, and returns the
            length of the first axis. Rows beyond `count` are zero.
    """
    # Under `jit`, each function is traced once, for its shapes and for the loop.
    step = jax.jit(chain.step)
    record = jax.jit(chain.record)
    _, output_shapes = step.eval_shape(*position)
    draw_shapes = record.eval_shape(*position, output_shapes)
    draw_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(draw_shapes))
    num_rows = count if buffer_length is None else buffer_length(draw_bytes)

    def take_step(
        step_index: Array, carry: tuple[Position, Array, StepOutput]
    ) -> tuple[Position, Array, StepOutput]:
        position, _, _ = carry
        next_key, step_key, record_key = random.split(position.key, 3)
        state, output = step(step_key, position.state)
        return Position(next_key, state), record_key, output

    def take_draw(
        row: Array, carry: tuple[Position, StepOutput, PyTree]
    ) -> tuple[Position, StepOutput, PyTree]:
        position, output, draws = carry
        num_steps = thin
        if isinstance(skip, Array) or skip:
            num_steps = thin + jnp.where(row == 0, skip, 0)
        position, record_key, output = axes.fori_loop(
            0, num_steps, take_step, (position, position.key, output)
        )

        def write_row(buffer: Array, value: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(
                buffer, value, row, 0, allow_negative_indices=False
            )

        draw = record(record_key, position.state, output)
        return position, output, jax.tree.map(write_row, draws, draw)

    output = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), output_shapes)
    draws = jax.tree.map(lambda leaf: jnp.zeros((num_rows, *leaf.shape), leaf.dtype), draw_shapes)
    position, _, draws = axes.fori_loop(0, count, take_draw, (position, output, draws))
    return position, draws


class Sampler(NamedTuple):
    """A recipe for a `Chain`. Its arrays are arguments, so runs on other data share its program.

    Attributes:
        build_chain: takes `arguments` and the number of warm-up sweeps. It must be defined at the
            top of a module, because the cache of programs knows it by its identity.
        arguments: the data, the priors and all else that the chain needs.
        kept_periods: for each value whose first axis is time, the part of that axis to keep.
    """

    build_chain: Callable[..., Chain]
    arguments: PyTree
    kept_periods: dict[str, slice]


class Schedule(NamedTuple):
    """How long the chains run, and what they keep. The fields are the options of a model's fit."""

    num_samples: int
    num_warmup: int
    num_chains: int
    thin: int
    progress_bar: bool
    checkpoint: str | os.PathLike | None = None
    thin_paths: int = 1

    def validate(self) -> "Schedule":
        """Returns the schedule with plain integers, or raises if one of its counts is invalid."""
        return self._replace(
            num_samples=as_count("num_samples", self.num_samples, 1),
            num_warmup=as_count("num_warmup", self.num_warmup, 0),
            num_chains=as_count("num_chains", self.num_chains, 1),
            thin=as_count("thin", self.thin, 1),
            thin_paths=as_count("thin_paths", self.thin_paths, 1),
        )


# A sampler's `build_chain` with its two arguments.
_Recipe: TypeAlias = tuple[Callable[..., Chain], object, Count]


def _begin_from_seed(recipe: _Recipe, seed: Array) -> Position:
    """Returns a first position, whose key is raw integers so that a checkpoint can store it."""
    build_chain, arguments, num_warmup = recipe
    key, state = begin(build_chain(arguments, num_warmup), random.key_from_data(seed))
    return Position(jax.random.key_data(key), state)


def _advance_to_table(
    recipe: _Recipe, position: Position, count: Array, thin: Array
) -> tuple[Position, Array, Draw]:
    """Returns the next position, a table with a row of numbers for each draw, and a template.

    One buffer compiles sooner than a buffer for each value. The template holds zero draws of each
    value, and so tells `_unpack_table` their shapes and types.
    """
    build_chain, arguments, num_warmup = recipe
    chain = build_chain(arguments, num_warmup)
    templates = []

    def record_row(key: Array, state: object, output: object) -> Array:
        draw = jax.tree.map(jnp.asarray, chain.record(key, state, output))
        templates.append(jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape), leaf.dtype), draw))
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(draw)], dtype=float)

    (key, state), table = advance(
        chain._replace(record=record_row),
        position._replace(key=random.key_from_data(position.key)),
        count,
        thin,
        buffer_length=lambda draw_bytes: max(1, min(_CHUNK_BYTES // draw_bytes, _CHUNK_SWEEPS)),
    )
    return Position(jax.random.key_data(key), state), table, templates[0]


def _unpack_table(table: np.ndarray, template: Draw, kept_periods: dict[str, slice]) -> HostDraws:
    """Splits a table (draws, numbers) into the arrays of `template`, without padded periods."""
    leaves, structure = jax.tree.flatten(template)
    column_stops = np.cumsum([math.prod(leaf.shape[1:]) for leaf in leaves])
    column_groups = np.split(table, column_stops[:-1], axis=1)
    arrays = [
        columns.reshape(len(table), *leaf.shape[1:]).astype(leaf.dtype, copy=False)
        for columns, leaf in zip(column_groups, leaves, strict=True)
    ]
    values, stats = jax.tree.unflatten(structure, arrays)
    trimmed_values = {
        name: draws[:, kept_periods[name]] if name in kept_periods else draws
        for name, draws in values.items()
    }
    return trimmed_values, stats


class _Pacer:
    """Advances one chain in short calls, and stops between them when told to.

    A position holds its key, so the draws are the same wherever the calls end.
    """

    def __init__(self, program: BoundProgram, stop: threading.Event) -> None:
        self._program = program
        self._stop = stop
        self._max_sweeps = 1  # for the next call

    def _call(self, position: Position, count: int, thin: int) -> tuple[Position, np.ndarray]:
        """Calls the program once, and sets the length of the next call by the time it took."""
        if self._stop.is_set():
            raise CancelledError
        start_time = time.perf_counter()
        position, buffer, _ = self._program(position, np.int32(count), np.int32(thin))
        table = np.asarray(buffer)[:count]
        seconds = time.perf_counter() - start_time
        affordable_sweeps = count * thin * _CALL_SECONDS / seconds if seconds else _CHUNK_SWEEPS
        self._max_sweeps = max(1, min(int(affordable_sweeps), 4 * self._max_sweeps))
        return position, table

    def advance(self, position: Position, count: int, thin: int) -> tuple[Position, np.ndarray]:
        """Returns the position after `count` draws that are `thin` sweeps apart, and their rows."""
        tables = []
        while count:
            num_draws = min(count, max(1, self._max_sweeps // thin))
            sweeps_to_draw = thin
            # If even one draw takes too long, its sweeps are spread over several calls.
            while num_draws == 1 and sweeps_to_draw > self._max_sweeps:
                sweeps_to_draw -= self._max_sweeps
                position, _ = self._call(position, 1, self._max_sweeps)
            position, table = self._call(position, num_draws, sweeps_to_draw)
            tables.append(table)
            count -= num_draws
        return position, tables[0] if len(tables) == 1 else np.concatenate(tables)


# For each array of a draw, the k such that every k-th draw of it is kept.
_Strides: TypeAlias = tuple[dict[str, int], dict[str, int]]


def _allocate_draws(example: HostDraws, strides: _Strides, schedule: Schedule) -> HostDraws:
    """Returns empty arrays (chains, kept draws, …) for a run, or raises if they would not fit."""
    num_chains, num_samples = schedule.num_chains, schedule.num_samples
    sizes = jax.tree.leaves(jax.tree.map(lambda leaf, stride: leaf.size / stride, example, strides))
    limits.check_memory(
        f"{num_chains:,} chains of {num_samples:,} draws",
        num_chains * num_samples * sum(sizes) / 2,  # The check allows for copies. None is made.
        "Keep fewer draws, with thin= or thin_paths=.",
    )

    def allocate(leaf: np.ndarray, stride: int) -> np.ndarray:
        return np.empty((num_chains, _divide_up(num_samples, stride), *leaf.shape[1:]), leaf.dtype)

    return jax.tree.map(allocate, example, strides)


def _divide_up(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def run_chains(seed: int, make_sampler: Callable[[], Sampler], schedule: Schedule) -> HostDraws:
    """Runs all chains, and returns their values and statistics as arrays (chains, draws, …).

    `make_sampler` is called under the progress bar, since it may itself take a while.
    """
    num_samples, num_warmup, num_chains, thin, progress_bar, folder, thin_paths = schedule
    total_sweeps = num_chains * (num_warmup + num_samples * thin)
    with tqdm(
        total=total_sweeps, desc="compiling", unit=" sweeps", disable=not progress_bar
    ) as bar:
        build_chain, arguments, kept_periods = make_sampler()
        recipe = build_chain, arguments, np.int32(num_warmup)
        seeds = random.make_key_data(seed, num_chains)
        first_positions = list(map(BoundProgram(_begin_from_seed, recipe, seeds[0]), seeds))
        example_inputs = first_positions[0], np.int32(0), np.int32(0)
        program = BoundProgram(_advance_to_table, recipe, *example_inputs)
        checkpoint = Checkpoint(
            folder,
            lambda: (trace_for_digest(_advance_to_table, recipe, *example_inputs), seeds, thin),
        )

        _, buffer, template = program.output_shapes
        buffer_rows, row_width = buffer.shape
        chunk_draws = max(1, min(buffer_rows, _CHUNK_SWEEPS // thin))
        example_draw = _unpack_table(np.zeros((1, row_width)), template, kept_periods)
        example_values, example_stats = example_draw
        strides = (
            {name: thin_paths if name in kept_periods else 1 for name in example_values},
            dict.fromkeys(example_stats, 1),
        )
        all_draws = _allocate_draws(example_draw, strides, schedule)
        bar.reset()
        bar.set_description("sampling")
        stop = threading.Event()
        is_x64 = jax.enable_x64.value

        def run_chunk(
            name: str, pacer: _Pacer, position: Position, count: int, sweeps_per_draw: int
        ) -> tuple[Position, HostDraws]:
            """Returns the position after `count` draws, and those draws, stored or computed."""

            def compute() -> tuple[Position, HostDraws]:
                last_position, table = pacer.advance(position, count, sweeps_per_draw)
                return last_position, _unpack_table(table, template, kept_periods)

            if stop.is_set():
                raise CancelledError
            num_sweeps = count * sweeps_per_draw
            chunk = checkpoint.load_or_compute(
                f"{name}-{num_sweeps}", (position, example_draw), compute
            )
            bar.update(num_sweeps)
            return chunk

        def store_chunk(chain_index: int, start: int, count: int, draws: HostDraws) -> None:
            """Copies those of a chain's draws `start` to `start + count` that the strides keep."""
            leaves = map(jax.tree.leaves, (all_draws, draws, strides))
            for destination, source, stride in zip(*leaves, strict=True):
                rows = slice(_divide_up(start, stride), _divide_up(start + count, stride))
                destination[chain_index, rows] = source[-start % stride :: stride]

        def run_chain(chain_index: int) -> None:
            position = first_positions[chain_index]
            pacer = _Pacer(program, stop)
            for start in range(0, num_warmup, _CHUNK_SWEEPS):
                num_sweeps = min(_CHUNK_SWEEPS, num_warmup - start)
                name = f"chain-{chain_index}-warmup-{start}"
                position, _ = run_chunk(name, pacer, position, 1, num_sweeps)
            for start in range(0, num_samples, chunk_draws):
                count = min(chunk_draws, num_samples - start)
                name = f"chain-{chain_index}-draws-{start}"
                position, draws = run_chunk(name, pacer, position, count, thin)
                store_chunk(chain_index, start, count, draws)

        def run_in_thread(chain_index: int) -> None:
            # A new thread does not inherit the caller's precision.
            with jax.enable_x64(is_x64):
                run_chain(chain_index)

        with ThreadPoolExecutor(min(num_chains, devices.cores())) as pool:
            try:
                list(pool.map(run_in_thread, range(num_chains)))
            finally:
                stop.set()
    return all_draws
