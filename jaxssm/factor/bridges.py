"""Short gaps inside a series, which are "bridged": integrated out of that series' own density.

Missing values within k periods of each other form a cluster, which an AR(k) term links only to the
k values on either side. Eliminating it widens the series' banded precision and adds no unknown, so
scattered gaps cost the same factor however many series have them.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.precision.terms import LOG_TWO_PI
from jaxssm.programs.lengths import pad_to_length, shared_count
from jaxssm.programs.trees import to_device

_FEW_SERIES = 4  # For this many series, slots cost less than a wider band.
_MAX_CLUSTER_LENGTH = 12  # in periods


class Bridges(eqx.Module):
    """C clusters of at most L periods, each in a window of W = L + 2 k periods."""

    periods: Array  # (W, C)
    series: Array  # (C,)
    is_missing: Array  # (L, C), for the middle of the window


class _Clusters(NamedTuple):
    """The series, period and cluster number of each missing value, sorted in that order."""

    series: np.ndarray
    periods: np.ndarray
    labels: np.ndarray


def _find_clusters(is_missing: np.ndarray, lags: int) -> _Clusters:
    series, periods = np.nonzero(is_missing.T)
    starts_cluster = (np.diff(series, prepend=-1) > 0) | (np.diff(periods, prepend=0) > lags)
    return _Clusters(series, periods, np.cumsum(starts_cluster) - 1)


def find_short_gaps(is_missing: np.ndarray, lags: int) -> np.ndarray:
    """Returns a mask (T, N) of those missing values that are worth bridging.

    The longest bridged cluster sets the width of every series' band. So the few series with the
    longest clusters have no say in that limit, and get slots for the clusters that exceed it.
    """
    series, periods, labels = _find_clusters(is_missing, lags)
    cluster_starts = periods[np.searchsorted(labels, labels)]
    length_by_cluster = np.zeros(len(series), int)
    np.maximum.at(length_by_cluster, labels, periods - cluster_starts + 1)
    lengths = length_by_cluster[labels]

    # The extra zeros make the limit zero if no more than a few series have gaps.
    longest_by_series = np.zeros(is_missing.shape[1] + _FEW_SERIES + 1, int)
    np.maximum.at(longest_by_series, series, np.where(lengths <= _MAX_CLUSTER_LENGTH, lengths, 0))
    is_short = lengths <= np.sort(longest_by_series)[-1 - _FEW_SERIES]

    is_bridged = np.zeros_like(is_missing)
    is_bridged[periods[is_short], series[is_short]] = True
    return is_bridged


def make_bridges(is_bridged: np.ndarray, lags: int, padding: int) -> Bridges | None:
    """Returns the windows about the gaps in a mask (T, N), or None if it marks none.

    Their periods are those of a panel that begins with `padding` empty periods.
    """
    if not is_bridged.any():
        return None
    series, periods, labels = _find_clusters(is_bridged, lags)
    _, first_indices = np.unique(labels, return_index=True)
    cluster_starts = periods[first_indices]
    offsets = periods - cluster_starts[labels]
    num_clusters = shared_count(len(first_indices))
    is_missing = np.zeros((offsets.max() + 1, num_clusters), bool)
    is_missing[offsets, labels] = True

    window_offsets = np.arange(-lags, len(is_missing) + lags)[:, None]
    windows = pad_to_length(padding + cluster_starts, num_clusters, 0) + window_offsets
    # A negative index would wrap round, whereas one past the end is ignored.
    windows = np.where(windows < 0, padding + len(is_bridged), windows)
    cluster_series = pad_to_length(series[first_indices], num_clusters, 0)
    return Bridges(
        periods=to_device(windows.astype(np.int32)),
        series=to_device(cluster_series.astype(np.int32)),
        is_missing=to_device(is_missing),
    )


class Elimination:
    """Gaussian elimination of the clusters from each series' banded precision.

    With m the missing values and o the observed ones, the precision of o is the Schur complement
    P_oo − P_om P_mm⁻¹ P_mo. The band given is (T, k + 1, N), laid out as in `IndependentNoise`.

    Attributes:
        band: (T, W, N), the precision of the values that are left.
        log_dets: (N,), what the elimination adds to minus twice each series' log-density.
    """

    def __init__(self, bridges: Bridges, band: Array) -> None:
        lags = band.shape[1] - 1
        width = len(bridges.periods)
        self._bridges = bridges
        self._lags = lags

        # The rows of the precision at the missing values, written out in full: (L, W, C).
        window_band = band.mT.at[bridges.periods, bridges.series].get(mode="fill", fill_value=0)
        row_index = np.arange(lags, width - lags)[:, None]
        column_index = np.arange(width)
        distance = np.abs(row_index - column_index)
        rows = window_band[np.minimum(row_index, column_index), :, np.minimum(distance, lags)]
        rows *= (distance <= lags)[..., None] * bridges.is_missing[:, None]

        # Row j whitens the j-th value, given all but those of its cluster that come before it.
        self._whitening_rows: list[Array] = []
        self._pivots: list[Array] = []
        for j, is_missing in enumerate(bridges.is_missing):
            pivot = jnp.sqrt(jnp.where(is_missing, rows[0, lags + j], 1))
            pivot_row = rows[0] / pivot
            later_rows = rows[1:]
            multipliers = pivot_row[lags + j + 1 : width - lags] * bridges.is_missing[j + 1 :]
            rows = later_rows - multipliers[:, None] * pivot_row
            self._pivots.append(pivot)
            self._whitening_rows.append(pivot_row)

        whitener = jnp.stack(self._whitening_rows)
        padded_whitener = jnp.pad(whitener, ((0, 0), (0, width), (0, 0)))
        lost_diagonals = [sum(whitener * padded_whitener[:, d : d + width]) for d in range(width)]
        wide_band = jnp.pad(band.mT, ((0, 0), (0, 0), (0, width - 1 - lags)))
        at_windows = wide_band.at[bridges.periods, bridges.series]
        self.band = at_windows.add(-jnp.stack(lost_diagonals, axis=-1), mode="drop").mT

        log_pivots = jnp.log(jnp.stack(self._pivots))
        cluster_log_dets = jnp.sum(2 * log_pivots - LOG_TWO_PI * bridges.is_missing, axis=0)
        self.log_dets = jnp.zeros_like(band[0, 0]).at[bridges.series].add(cluster_log_dets)

    def fill_gaps(self, errors: Array, normals: Array) -> Array:
        """Returns the errors (T, N), with those in the clusters drawn given the others.

        `normals` are standard normals of the same shape. Zeros give the conditional means.
        """
        windows = self._bridges.periods, self._bridges.series
        old_errors = errors.at[windows].get(mode="fill", fill_value=0)
        shocks = normals.at[windows].get(mode="fill", fill_value=0)
        new_errors = old_errors
        for j in reversed(range(len(self._whitening_rows))):
            position = self._lags + j
            shortfall = shocks[position] - jnp.sum(self._whitening_rows[j] * new_errors, 0)
            change = shortfall / self._pivots[j]
            new_errors = new_errors.at[position].add(self._bridges.is_missing[j] * change)
        return errors.at[windows].add(new_errors - old_errors, mode="drop")
