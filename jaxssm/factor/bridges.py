"""Short gaps inside a series, integrated out of that series' own density.

Missing values within k periods of each other form a cluster, which an AR(k) term links only to the
k values on either side. Eliminating it widens the series' banded precision and adds no unknown, so
scattered gaps cost the same factor however many series have them.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.precision.terms import LOG_TWO_PI
from jaxssm.programs.lengths import padded, shared_count
from jaxssm.programs.trees import to_device

_FEW_SERIES = 4  # for so many, slots cost less
_LONGEST = 12


class Bridges(eqx.Module):
    """C clusters, each in a window of W = L + 2 k periods."""

    periods: Array  # (W, C)
    series: Array  # (C,)
    missing: Array  # (L, C), in the middle of the window


def short_gaps(missing: np.ndarray, lags: int) -> np.ndarray:
    """Those of the missing values, (T, N), that are worth bridging."""
    series, periods, cluster = _clusters(missing, lags)
    spans = np.zeros(len(series), int)
    np.maximum.at(spans, cluster, periods - periods[np.searchsorted(cluster, cluster)] + 1)
    spans, longest = spans[cluster], np.zeros(missing.shape[1] + _FEW_SERIES + 1, int)
    np.maximum.at(longest, series, spans * (spans <= _LONGEST))
    chosen, short = spans <= np.sort(longest)[-1 - _FEW_SERIES], np.zeros_like(missing)
    short[periods[chosen], series[chosen]] = True
    return short


def _clusters(missing: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The series, period and cluster of each missing value."""
    series, periods = np.nonzero(missing.T)
    opens = (np.diff(series, prepend=-1) > 0) | (np.diff(periods, prepend=0) > lags)
    return series, periods, np.cumsum(opens) - 1


def make_bridges(short: np.ndarray, lags: int, first: int) -> Bridges | None:
    """For a panel with `first` periods of padding."""
    if not short.any():
        return None
    series, periods, cluster = _clusters(short, lags)
    heads = np.unique(cluster, return_index=True)[1]
    places, count = periods - periods[heads][cluster], shared_count(len(heads))
    missing = np.zeros((places.max() + 1, count), bool)
    missing[places, cluster] = True
    window = padded(first + periods[heads], count, 0) + np.c_[-lags : len(missing) + lags]
    window = np.where(window < 0, first + len(short), window)  # outside, like those past the end
    indices = (own.astype(np.int32) for own in (window, padded(series[heads], count, 0)))
    return Bridges(*map(to_device, (*indices, missing)))


class Elimination:
    """Of the clusters from a band (T, k + 1, N), laid out like that of `IndependentNoise`.

    Attributes:
        band: (T, W, N), the precision of the values that are left.
        log_dets: (N,), what that adds to minus twice each series' log-density.
    """

    def __init__(self, bridges: Bridges, band: Array) -> None:
        self._bridges, self._lags = bridges, band.shape[1] - 1
        (width, _), lags = bridges.periods.shape, self._lags
        own = band.mT.at[bridges.periods, bridges.series].get(mode="fill", fill_value=0)
        middle, column = np.c_[lags : width - lags], np.arange(width)
        apart = np.abs(middle - column)
        rows = own[np.minimum(middle, column), :, np.minimum(apart, lags)]
        rows *= (apart <= lags)[..., None] * bridges.missing[:, None]
        # Row j whitens the j-th value, given all but those of its cluster that come before it.
        self._rows, self._pivots = [], []
        for j, missing in enumerate(bridges.missing):
            self._pivots.append(jnp.sqrt(jnp.where(missing, rows[0, lags + j], 1)))
            self._rows.append(row := rows[0] / self._pivots[j])
            rows = (
                rows[1:]
                - (row[lags + j + 1 : width - lags] * bridges.missing[j + 1 :])[:, None] * row
            )
        stack = jnp.stack(self._rows)
        later = jnp.pad(stack, ((0, 0), (0, width), (0, 0)))
        lost = [sum(stack * later[:, d : d + width]) for d in range(width)]
        wide = jnp.pad(band.mT, ((0, 0), (0, 0), (0, width - 1 - lags)))
        places = wide.at[bridges.periods, bridges.series]
        self.band = places.add(-jnp.stack(lost, axis=-1), mode="drop").mT
        logs = jnp.sum(2 * jnp.log(jnp.stack(self._pivots)) - LOG_TWO_PI * bridges.missing, axis=0)
        self.log_dets = jnp.zeros_like(band[0, 0]).at[bridges.series].add(logs)

    def filled(self, errors: Array, normals: Array) -> Array:
        """The errors (T, N), with those in the clusters drawn given the others."""
        places = self._bridges.periods, self._bridges.series
        old, shocks = (own.at[places].get(mode="fill", fill_value=0) for own in (errors, normals))
        new = old
        for j in reversed(range(len(self._rows))):
            move = (shocks[self._lags + j] - jnp.sum(self._rows[j] * new, 0)) / self._pivots[j]
            new = new.at[self._lags + j].add(self._bridges.missing[j] * move)
        return errors.at[places].add(new - old, mode="drop")
