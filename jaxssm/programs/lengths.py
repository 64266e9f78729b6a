"""Lets series of many lengths share a few programs, by padding them."""

from typing import Any

import jax
import numpy as np

_SPARE_NUMBERS = 2**17  # of padding that take no time worth a compilation


def shared_length(length: int, row_size: int | None = None, steps: int = 4) -> int:
    """The size that a length is padded to.

    Args:
        row_size: if a padded period costs little beyond the memory of this many numbers. Lengths
            then share fewer sizes, down to the powers of two from 256.
        steps: the most sizes from one size to its double; a power of two.
    """
    half = 1 << max(0, (length - 1).bit_length() - 1)
    unit = max(half, 128) // steps
    if row_size is not None:
        affordable = 1 << max(0, (_SPARE_NUMBERS // row_size).bit_length() - 1)
        unit = max(unit, min(affordable, max(half, 256)))
    return -(-length // unit) * unit


def shared_count(count: int) -> int:
    """The power of two that a small count, such as a horizon, is raised to."""
    return 1 << max(2, (count - 1).bit_length())


def trimmed(array: Any, shape: tuple[int, ...]) -> Any:
    """The start of a JAX array along its first axes. Unlike a slice, it compiles nothing."""
    if array.shape[: len(shape)] == shape:
        return array
    part = np.asarray(array)[tuple(map(slice, shape))]
    return jax.device_put(part, array.sharding if array.committed else None)


def padded(array: Any, length: int, fill: float | None = None, axis: int = 0) -> np.ndarray:
    """An array with more rows: of `fill`, or else copies of the last."""
    array = np.asarray(array)
    size = array.shape[axis]
    if size == length:
        return array
    result = np.empty((*array.shape[:axis], length, *array.shape[axis + 1 :]), array.dtype)
    rows, given = result.swapaxes(0, axis), array.swapaxes(0, axis)
    rows[:size], rows[size:] = given, given[-1] if fill is None else fill
    return result
