"""How states map to the unknowns of the band.

A state in companion form of order p, x[t] = (z[t], z[t−1], …, z[t−p+1]), repeats each z[t] p times.
The unknowns are the distinct values, a path z of shape (T + p − 1, r), in time order. Their
precision has p blocks below the diagonal. With p = 1 the path is the states.

A band is an array (T + p − 1, p + 1, r, r), whose [i, k] is the block in row i + k and column i.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array


def to_states(path: Array, order: int) -> Array:
    """Returns the states (…, T, p r) of a path (…, T + p − 1, r)."""
    num_periods = path.shape[-2] - order + 1
    lags = [path[..., k : k + num_periods, :] for k in reversed(range(order))]
    return jnp.concatenate(lags, axis=-1)


def to_path(states: Array, order: int) -> Array:
    """Returns the path (…, T + p − 1, r) of states (…, T, p r)."""
    r = states.shape[-1] // order
    first_lags = states[..., 0, r:].reshape(*states.shape[:-2], order - 1, r)
    return jnp.concatenate([first_lags[..., ::-1, :], states[..., :r]], axis=-2)


def to_band(windows: Array, block_size: int, order: int, path_length: int) -> Array:
    """Returns the band of a sum of square matrices, each over a window of k values of the path.

    `windows` is (count, k r, k r), for r = `block_size`. Matrix i is over the path's rows
    i + k − 1, …, i, in that order.
    """
    count = len(windows)
    k = windows.shape[-1] // block_size
    # Each window as k × k blocks, turned into time order.
    blocks = windows.reshape(count, k, block_size, k, block_size)[:, ::-1, :, ::-1]
    band = jnp.zeros((path_length, order + 1, block_size, block_size), blocks.dtype)
    for j in range(k):
        padding = (j, path_length - count - j), (0, order + 1 - k + j), (0, 0), (0, 0)
        band += jnp.pad(blocks[:, j:, :, j], padding)
    return band


def to_covariances(band: Array, lag: int) -> Array:
    """Returns Cov(x[t + lag], x[t]), (T − lag, m, m), from the band of the path's covariance.

    The lag is 0 or 1.
    """
    path_length, num_diagonals, r, _ = band.shape
    order = num_diagonals - 1
    # Each block of the result is Cov(path[t + row], path[t + column]).
    rows, columns = order - 1 - np.indices((order, order))
    rows += lag
    periods = jnp.arange(path_length - order + 1 - lag)[:, None, None]
    blocks = band[periods + np.minimum(rows, columns), np.abs(rows - columns)]
    blocks = jnp.where((rows >= columns)[..., None, None], blocks, blocks.mT)
    return blocks.swapaxes(2, 3).reshape(len(periods), order * r, order * r)
