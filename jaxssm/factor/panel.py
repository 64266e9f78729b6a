"""The data of a factor model, and what their pattern of gaps implies.

Quasi-differencing needs each series unbroken. So a series counts from its first value to its
last, and each value missing in between is an unknown beside the factors, held in a "slot" of its
period. With correlated noise every missing value is one. With white, independent noise none is.

A panel may begin with periods in which no series counts, so that many lengths share a program.
The factors are stationary, so those periods change nothing.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.linalg.small import matmul
from jaxssm.programs.lengths import shared_length
from jaxssm.programs.trees import to_device


class Panel(eqx.Module):
    y: Array  # (T, N), less `centre`, and zero in the gaps
    centre: Array
    x: Array  # (T, N, K)
    # How many lags a value is differenced by: up to k, or k + 1 where the series does not count.
    order: Array
    slot: Array  # (T, N), each value's slot, or S if it has none
    unused: Array  # (T, S)
    # Periods are of one kind if their orders agree, and those of the k periods after them.
    kinds: Array | None  # (T, J), one-hot; None if each period is its own kind
    windows: Array  # (J, k + 1, N, k + 1), the orders of each kind, one-hot
    counts: Array  # (N, k + 1), of the values of each order
    first: Array  # the period at which the data begin
    intercept: bool = eqx.field(static=True)

    @property
    def lags(self) -> int:
        return self.counts.shape[1] - 1

    @property
    def inside(self) -> Array:
        return self.order <= self.lags

    @property
    def begun(self) -> Array:
        """(T,), false in the periods before the data."""
        return jnp.arange(len(self.y)) >= self.first

    def each_period(self, values: Array) -> Array:
        """From an array over the kinds."""
        if self.kinds is None:
            return values
        return matmul(self.kinds, values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def make_panel(
    y: np.ndarray, x: np.ndarray | None, lags: int, intercept: bool, full: bool, pad: bool = False
) -> Panel:
    seen = ~np.isnan(y)
    if not seen.any(axis=0).all():
        raise ValueError(f"Series {np.flatnonzero(~seen.any(axis=0))[0]} has no value.")
    inside = np.ones_like(seen) if full else seen
    if lags and not full:
        inside = (np.cumsum(seen, axis=0) > 0) & (np.cumsum(seen[::-1], axis=0)[::-1] > 0)
    order = np.where(inside, np.minimum(np.cumsum(inside, axis=0) - 1, lags), lags + 1)
    missing = inside & ~seen
    slots = missing.sum(axis=1).max()

    padded = np.pad(order, ((0, lags), (0, 0)), constant_values=lags + 1)
    windows, kinds = np.stack([padded[j : j + len(y)] for j in range(lags + 1)], axis=1), None
    labels: dict[bytes, int] = {}
    kind = np.array([labels.setdefault(window.tobytes(), len(labels)) for window in windows])
    if len(labels) <= 64:
        count = (
            len(labels)
            if len(labels) < 4 or not pad
            else shared_length(32 * len(labels), steps=2) // 32
        )
        windows = windows[np.unique(kind, return_index=True)[1]]
        windows = np.pad(
            windows, ((0, count - len(windows)), (0, 0), (0, 0)), constant_values=lags + 1
        )
        kinds = np.eye(count)[kind]
    centre = np.nanmean(y, axis=0) * intercept
    first = (
        shared_length(len(y), steps=16 if len(y) > 256 else 8) - len(y) if pad and not full else 0
    )

    def after_padding(array: np.ndarray, fill: Any, dtype: Any = float) -> Array:
        margins = [(first, 0)] + [(0, 0)] * (array.ndim - 1)
        return to_device(np.pad(array, margins, constant_values=fill).astype(dtype))

    one_hot = windows[..., None] == np.arange(lags + 1)
    return Panel(
        after_padding(np.where(seen, y - centre, 0), 0),
        to_device(centre.astype(float)),
        after_padding(np.zeros((*y.shape, 0)) if x is None else x, 0),
        after_padding(order, lags + 1, np.int32),
        after_padding(np.where(missing, np.cumsum(missing, axis=1) - 1, slots), slots, np.int32),
        after_padding(np.arange(slots) >= missing.sum(axis=1)[:, None], True, bool),
        None if kinds is None else after_padding(kinds, 0),
        after_padding(one_hot, False) if kinds is None else to_device(one_hot.astype(float)),
        to_device((order[..., None] == np.arange(lags + 1)).sum(axis=0).astype(float)),
        to_device(np.int32(first)),
        intercept,
    )
