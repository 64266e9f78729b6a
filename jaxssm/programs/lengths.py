"""Pads series of many lengths to a few lengths, so that they share a few programs."""

import jax
import numpy as np

from jaxssm.aliases import ArrayInput

# Padding of up to this many numbers costs less time than another compilation would.
_AFFORDABLE_PADDING = 2**17


def _floor_power_of_two(number: int) -> int:
    """Returns the largest power of two that is at most `number`, and at least 1."""
    return 1 << max(0, number.bit_length() - 1)


def shared_length(length: int, row_size: int | None = None, steps: int = 4) -> int:
    """Returns the length that a series is padded to.

    By default, lengths are rounded up to 32, 64, 96, 128, 160, 192, 224, 256, 320, and so on.

    Args:
        length: the number of periods.
        row_size: how many numbers a period holds. Give it only if a padded period costs little
            beyond that memory. Lengths then share fewer sizes, down to the powers of two from 256.
        steps: how many sizes there may be between one power of two and the next; a power of two.
    """
    power_below = _floor_power_of_two(length - 1)
    spacing = max(power_below, 128) // steps
    if row_size is not None:
        affordable_rows = _floor_power_of_two(_AFFORDABLE_PADDING // row_size)
        spacing = max(spacing, min(affordable_rows, max(power_below, 256)))
    return -(-length // spacing) * spacing


def shared_count(count: int) -> int:
    """Rounds a small count, such as a horizon, up to a power of two that is at least 4."""
    return 1 << max(2, (count - 1).bit_length())


def trim_to_shape(array: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Cuts the first axes of a JAX array down to `shape`. Unlike a slice, this compiles nothing."""
    if array.shape[: len(shape)] == shape:
        return array
    unpadded = np.asarray(array)[tuple(map(slice, shape))]
    return jax.device_put(unpadded, array.sharding if array.committed else None)


def pad_to_length(
    array: ArrayInput, length: int, fill: float | None = None, axis: int = 0
) -> np.ndarray:
    """Extends an axis of an array to `length`, with `fill` or else with copies of the last row."""
    array = np.asarray(array)
    size = array.shape[axis]
    if size == length:
        return array
    extended = np.empty((*array.shape[:axis], length, *array.shape[axis + 1 :]), array.dtype)
    extended_rows = extended.swapaxes(0, axis)
    rows = array.swapaxes(0, axis)
    extended_rows[:size] = rows
    extended_rows[size:] = rows[-1] if fill is None else fill
    return extended
