"""Maps a function over posterior draws in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.native import axes
from jaxssm.programs.cache import Bound
from jaxssm.programs.lengths import padded

_CHUNK_BYTES, _CHUNK_DRAWS = 2**25, 512


def _room(draw: Any) -> int:
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(draw))
    return min(_CHUNK_DRAWS, max(1, _CHUNK_BYTES // max(1, size)))


def _chunk(fixed: tuple, draws: Any, first: Array, count: Array) -> Any:
    function, shared, key = fixed

    @jax.jit
    def one(i: Array) -> Any:
        draw = jax.tree.map(lambda leaf: leaf[i], draws)
        return function(*shared, jax.random.fold_in(key, first + i), draw)

    def write(i: Array, results: Any) -> Any:
        return jax.tree.map(lambda rows, value: rows.at[i].set(value), results, one(i))

    shapes = one.eval_shape(count)
    room = min([_room(shapes), *map(len, jax.tree.leaves(draws))])
    blank = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape), leaf.dtype), shapes)
    return axes.fori_loop(0, count, write, blank)


def map_draws(
    function: Callable[..., Any],
    key: Array,
    draws: Any,
    shared: tuple | None = None,
    count: int | None = None,
) -> Any:
    """`function(*shared, key, draw)` of each draw, as NumPy arrays.

    One draw is worked on at a time, and results leave the device in chunks.

    Args:
        draws: along the leading axis of each leaf. If there is no leaf, give their `count`.
        shared: pytrees. If given, the function must close over nothing, and its program is kept.
    """
    draws = jax.tree.map(np.asarray, draws)
    count = count or len(jax.tree.leaves(draws)[0])
    width = _room(jax.tree.map(lambda leaf: leaf[0], draws))

    def arguments(start: int, size: int) -> tuple:
        part = jax.tree.map(lambda leaf: padded(leaf[start : start + size], width), draws)
        return part, np.int32(start), np.int32(size)

    fixed = function, shared or (), key
    program = Bound(_chunk, fixed, *arguments(0, 1), keep=shared is not None)
    room = jax.tree.leaves(program.shapes)[0].shape[0]
    results = jax.tree.map(lambda s: np.empty((count, *s.shape[1:]), s.dtype), program.shapes)
    for start in range(0, count, room):
        size = min(room, count - start)
        found = program(*arguments(start, size))
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            whole[start : start + size] = np.asarray(part)[:size]
    return results
