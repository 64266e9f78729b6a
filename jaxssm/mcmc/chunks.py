"""Maps a function over posterior draws in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_CHUNK_BYTES = 2**25


def map_draws(function: Callable[..., Any], *draws: Any) -> Any:
    """`function` of each draw, as NumPy arrays. Draws lie along the leading axis of each leaf.

    One draw is worked on at a time, and results leave the device in chunks.
    """
    count = len(jax.tree.leaves(draws)[0])
    function = jax.jit(function)
    shapes = function.eval_shape(*jax.tree.map(lambda leaf: leaf[0], draws))
    results = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape), leaf.dtype), shapes)
    size = sum(leaf[0].nbytes for leaf in jax.tree.leaves(results))
    chunks = -(-count * size // _CHUNK_BYTES) or 1
    length = -(-count // chunks)
    mapped = jax.jit(lambda chunk: jax.lax.map(lambda draw: function(*draw), chunk))
    for start in range(0, count, length):
        index = np.minimum(np.arange(start, start + length), count - 1)
        found = mapped(jax.tree.map(lambda leaf, index=index: leaf[index], draws))
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            whole[start : start + length] = np.asarray(part)[: count - start]
    return results
