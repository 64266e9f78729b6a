"""The data of a factor model, and what their pattern of gaps implies.

Quasi-differencing needs each series unbroken. So a series counts from its first value to its
last, and each value missing in between is an unknown beside the factors, held in a "slot" of its
period. With correlated noise every missing value is one. With white, independent noise none is.
Slots cost the cube of their number, so where many series have short gaps, those are bridged.

A quarterly aggregate is a monthly series whose values all have slots, but for one in each quarter:
the middle one of its sum, which is in no other, follows from the aggregate and the rest.

A panel may begin with periods in which no series counts, so that many lengths share a program.
The factors are stationary, so those periods change nothing.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.factor.bridges import Bridges, make_bridges, short_gaps
from jaxssm.linalg.banded_scans import shifted
from jaxssm.linalg.small import matmul
from jaxssm.programs.lengths import shared_length
from jaxssm.programs.trees import to_device


class Panel(eqx.Module):
    y: Array  # (T, N), less `centre`, and zero in the gaps
    centre: Array
    x: Array  # (T, N, K)
    # How many lags a value is differenced by: up to k, or k + 1 where the series does not count.
    order: Array
    gappy: Array  # (G, N), one-hot: the series that have slots
    slot: Array  # (T, G), each value's slot, or S if it has none
    pivots: Array  # (T, G), whether a value follows from an aggregate
    taps: Array  # (2 h + 1, G): the weights in that of the values about it, over its own
    weights: Array  # (1 or more, N): those of each series' aggregate, from its last period back
    log_jacobian: Array  # of those values by the aggregates
    unused: Array  # (T, S)
    # Periods are of one kind if their orders agree, and those of the k periods after them.
    kinds: Array | None  # (T, J), one-hot; None if each period is its own kind
    windows: Array  # (J, k + 1, N, k + 1), the orders of each kind, one-hot
    counts: Array  # (N, k + 1), of the values of each order
    first: Array  # the period at which the data begin
    bridges: Bridges | None
    intercept: bool = eqx.field(static=True)

    @property
    def lags(self) -> int:
        return self.counts.shape[1] - 1

    @property
    def reach(self) -> int:
        """How far apart the values are that a series' own density links."""
        return self.lags if self.bridges is None else len(self.bridges.periods) - 1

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


def of_slots(panel: Panel, slots: Array) -> Array:
    """What the slots (T, S) add to the values of the series that have any, (T, G)."""
    own = jnp.take_along_axis(
        jnp.pad(slots, ((0, 0), (0, 1))), panel.slot, 1, mode="promise_in_bounds"
    )
    half = len(panel.taps) // 2
    others = (tap * shifted(own, k - half) for k, tap in enumerate(panel.taps) if k != half)
    return own - panel.pivots * sum(others) if half else own


def in_gaps(panel: Panel, slots: Array) -> Array:
    """The same for all series, (T, N)."""
    return matmul(of_slots(panel, slots), panel.gappy)


class _Latent(NamedTuple):
    """The data with each aggregate at the middle of its sum, and divided by the weight there."""

    y: np.ndarray
    covered: np.ndarray  # (T, N), whether a period is in a value
    weights: np.ndarray
    taps: np.ndarray
    middles: np.ndarray  # (N,), that weight


def _latent(y: np.ndarray, aggregates: Mapping[int, np.ndarray]) -> _Latent:
    n, length = y.shape[1], max(map(len, aggregates.values()), default=1)
    y, weights, taps = (
        np.pad(y, ((length - 1, 0), (0, 0)), constant_values=np.nan),
        np.eye(length, 1) * np.ones(n),
        np.zeros((length, n)),
    )
    covered, middles = ~np.isnan(y), np.ones(n)
    for series, own in aggregates.items():
        half, seen = len(own) // 2, covered[:, series].copy()
        weights[: len(own), series], middles[series] = own, own[half]
        taps[length // 2 - half : length // 2 + half + 1, series] = own / own[half]
        covered[:, series] = np.any([np.roll(seen, -k) for k in range(len(own))], axis=0)
        y[:, series] = np.roll(y[:, series], -half) / own[half]
    return _Latent(y, covered, weights, taps, middles)


def make_panel(
    y: np.ndarray,
    x: np.ndarray | None,
    lags: int,
    intercept: bool,
    full: bool,
    pad: bool = False,
    aggregates: Mapping[int, np.ndarray] | None = None,
    centre: np.ndarray | None = None,
) -> Panel:
    """`aggregates` are symmetric weights of odd length, by series. `centre` is a known mean."""
    if not (~np.isnan(y)).any(axis=0).all():
        raise ValueError(f"Series {np.flatnonzero(np.isnan(y).all(axis=0))[0]} has no value.")
    latent = _latent(y, aggregates or {})
    totals = latent.weights.sum(axis=0)
    centre = np.nanmean(y, axis=0) / totals * intercept if centre is None else centre
    y = latent.y - centre * totals / latent.middles
    seen, inside = ~np.isnan(y), latent.covered | full
    if lags:
        inside = (np.cumsum(inside, axis=0) > 0) & (np.cumsum(inside[::-1], axis=0)[::-1] > 0)
    order = np.where(inside, np.minimum(np.cumsum(inside, axis=0) - 1, lags), lags + 1)
    plain = ~np.isin(range(y.shape[1]), list(aggregates or ())) & (not full)
    short = short_gaps(inside & ~seen & plain, lags)
    gappy = (inside & ~seen & ~short).any(axis=0)
    missing = (inside & ~seen & ~short)[:, gappy]
    slots = missing.sum(axis=1).max()

    padded = np.pad(order, ((0, lags), (0, 0)), constant_values=lags + 1)
    windows, kinds = np.stack([padded[j : j + len(y)] for j in range(lags + 1)], axis=1), None
    labels: dict[bytes, int] = {}
    kind = np.array([labels.setdefault(window.tobytes(), len(labels)) for window in windows])
    if len(labels) <= 64 and not short.any():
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
    first = (
        shared_length(len(y), steps=16 if len(y) > 256 else 8) - len(y) if pad and not full else 0
    )

    def after_padding(array: np.ndarray, fill: Any, dtype: Any = float) -> Array:
        margins = [(first, 0)] + [(0, 0)] * (array.ndim - 1)
        return to_device(np.pad(array, margins, constant_values=fill).astype(dtype))

    one_hot = windows[..., None] == np.arange(lags + 1)
    return Panel(
        after_padding(np.where(seen, y, 0), 0),
        to_device(centre.astype(float)),
        after_padding(np.zeros((*y.shape, 0)) if x is None else x, 0),
        after_padding(order, lags + 1, np.int32),
        to_device(np.eye(len(gappy))[gappy]),
        after_padding(np.where(missing, np.cumsum(missing, axis=1) - 1, slots), slots, np.int32),
        after_padding(seen[:, gappy], 0),
        to_device(latent.taps[:, gappy]),
        to_device(latent.weights),
        to_device(-seen.sum(axis=0) @ np.log(latent.middles)),
        after_padding(np.arange(slots) >= missing.sum(axis=1)[:, None], True, bool),
        None if kinds is None else after_padding(kinds, 0),
        after_padding(one_hot, False) if kinds is None else to_device(one_hot.astype(float)),
        to_device((order[..., None] == np.arange(lags + 1)).sum(axis=0).astype(float)),
        to_device(np.int32(first)),
        make_bridges(short, lags, first),
        intercept,
    )
