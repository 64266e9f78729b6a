"""Maps a function over posterior draws in bounded memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import PyTree
from jaxssm.native import axes
from jaxssm.programs.cache import BoundProgram
from jaxssm.programs.lengths import pad_to_length

# The draws in a chunk take at most this many bytes, and so do their results.
_CHUNK_BYTES = 2**25
_CHUNK_DRAWS = 512
_HOST_CHUNK_NUMBERS = 2**18


def _chunk_length(example: object) -> int:
    """Returns how many trees of arrays like `example` a chunk may hold."""
    num_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(example))
    return min(_CHUNK_DRAWS, max(1, _CHUNK_BYTES // max(1, num_bytes)))


def split_into_chunks(count: int, numbers_per_row: int) -> list[slice]:
    """Returns slices of so many rows for work in NumPy, each short enough to stay in the cache."""
    length = max(1, _HOST_CHUNK_NUMBERS // max(1, numbers_per_row))
    return [slice(start, start + length) for start in range(0, count, length)]


def _map_chunk(
    call: tuple[Callable[..., object], tuple, Array], draws: object, start: Array, count: Array
) -> object:
    """Returns the outputs for the first `count` draws of a chunk, followed by rows of zeros.

    A draw's key depends on its index in the whole run, so the chunks' length does not matter.
    """
    function, shared, key = call

    @jax.jit
    def compute_output(row: Array) -> object:
        draw = jax.tree.map(lambda leaf: leaf[row], draws)
        return function(*shared, jax.random.fold_in(key, start + row), draw)

    def write_output(row: Array, buffers: object) -> object:
        output = compute_output(row)
        return jax.tree.map(lambda buffer, value: buffer.at[row].set(value), buffers, output)

    shapes = compute_output.eval_shape(count)
    num_rows = min([_chunk_length(shapes), *map(len, jax.tree.leaves(draws))])
    buffers = jax.tree.map(lambda leaf: jnp.zeros((num_rows, *leaf.shape), leaf.dtype), shapes)
    return axes.fori_loop(0, count, write_output, buffers)


def map_draws(
    function: Callable[..., object],
    key: Array,
    draws: PyTree,
    shared: tuple | None = None,
    count: int | None = None,
) -> PyTree:
    """Returns `function(*shared, key, draw)` for each draw, stacked as NumPy arrays.

    One draw is worked on at a time, and the outputs leave the device in chunks.

    Args:
        draws: a tree of arrays with the draws along their first axis.
        shared: pytrees that are the same for all draws. If they are given, the function must close
            over nothing, and its compiled program is cached.
        count: the number of draws, which is needed only if `draws` has no arrays.
    """
    draws = jax.tree.map(np.asarray, draws)
    count = count or len(jax.tree.leaves(draws)[0])
    input_length = _chunk_length(jax.tree.map(lambda leaf: leaf[0], draws))

    def chunk_arguments(start: int, size: int) -> tuple:
        chunk = jax.tree.map(
            lambda leaf: pad_to_length(leaf[start : start + size], input_length), draws
        )
        return chunk, np.int32(start), np.int32(size)

    call = function, shared or (), key
    program = BoundProgram(_map_chunk, call, *chunk_arguments(0, 1), use_cache=shared is not None)
    first_buffer, *_ = jax.tree.leaves(program.output_shapes)
    chunk_length = first_buffer.shape[0]
    outputs = jax.tree.map(
        lambda buffer: np.empty((count, *buffer.shape[1:]), buffer.dtype), program.output_shapes
    )
    for start in range(0, count, chunk_length):
        size = min(chunk_length, count - start)
        buffers = program(*chunk_arguments(start, size))
        for output, buffer in zip(jax.tree.leaves(outputs), jax.tree.leaves(buffers), strict=True):
            output[start : start + size] = np.asarray(buffer)[:size]
    return outputs
