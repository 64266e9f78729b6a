"""How states map to the unknowns of the band.

A state in companion form, x[t] = (z[t], z[t−1], …, z[t−p+1]), repeats each z[t] p times. The
unknowns are the distinct values, a path z of shape (T + p − 1, r), in time order. Their precision
has p blocks below the diagonal. With p = 1 the path is the states.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array


def to_states(path: Array, order: int) -> Array:
    periods = path.shape[-2] - order + 1
    return jnp.concatenate([path[..., k : k + periods, :] for k in reversed(range(order))], axis=-1)


def to_path(states: Array, order: int) -> Array:
    size = states.shape[-1] // order
    earlier = states[..., 0, size:].reshape(*states.shape[:-2], order - 1, size)
    return jnp.concatenate([earlier[..., ::-1, :], states[..., :size]], axis=-2)


def to_band(windows: Array, size: int, order: int, length: int) -> Array:
    """Adds up square matrices, of which the i-th is over (z[i + k − 1], …, z[i]) for some k."""
    count, blocks = len(windows), windows.shape[-1] // size
    windows = windows.reshape(count, blocks, size, blocks, size)[:, ::-1, :, ::-1]
    band = jnp.zeros((length, order + 1, size, size), windows.dtype)
    for j in range(blocks):
        margins = (j, length - count - j), (0, order + 1 - blocks + j), (0, 0), (0, 0)
        band += jnp.pad(windows[:, j:, :, j], margins)
    return band


def to_covariances(band: Array, lag: int) -> Array:
    """Cov(x[t + lag], x[t]) for a lag of 0 or 1, from the band of the path's covariance."""
    length, depth, size, _ = band.shape
    order = depth - 1
    rows, columns = order - 1 - np.indices((order, order))
    rows += lag
    times = jnp.arange(length - order + 1 - lag)[:, None, None]
    blocks = band[times + np.minimum(rows, columns), np.abs(rows - columns)]
    blocks = jnp.where((rows >= columns)[..., None, None], blocks, blocks.mT)
    return blocks.swapaxes(2, 3).reshape(len(times), order * size, order * size)
