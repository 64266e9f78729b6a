"""Holds the rows of many series that differ in length, in one array."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxssm.aliases import AnyArray


def compute_starts(counts: np.ndarray) -> np.ndarray:
    """Returns where runs of these lengths begin, if one follows another."""
    return np.cumsum(counts) - counts


def _allocate_rows(counts: np.ndarray, example: AnyArray) -> np.ndarray:
    """Returns rows of NaN for series of these lengths, each row shaped as those of `example`."""
    return np.full((counts.sum(), *example.shape[1:]), np.nan)


class Ragged(NamedTuple):
    """The rows of many series. Series may share rows, and a row that a series lacks reads as NaN.

    Attributes:
        values: all the rows, (rows, …).
        starts: each series' first row in `values`, (series,).
        counts: each series' number of rows, (series,).
    """

    values: np.ndarray
    starts: np.ndarray
    counts: np.ndarray

    @classmethod
    def from_parts(cls, parts: Sequence[np.ndarray]) -> "Ragged":
        """Builds it from an array for each series."""
        counts = np.fromiter(map(len, parts), int, len(parts))
        return cls(np.concatenate(parts), compute_starts(counts), counts)

    @classmethod
    def from_cells(
        cls, series: np.ndarray, periods: np.ndarray, values: AnyArray, counts: np.ndarray
    ) -> "Ragged":
        """Builds series of `counts` rows, with `values[i]` in `periods[i]` of `series[i]`."""
        starts = compute_starts(counts)
        rows = _allocate_rows(counts, values)
        rows[starts[series] + periods] = values
        return cls(rows, starts, counts)

    def rows_of(self, series: int) -> np.ndarray:
        """Returns a view of one series' rows."""
        start = self.starts[series]
        return self.values[start : start + self.counts[series]]

    def take(self, series: np.ndarray) -> "Ragged":
        """Returns some of the series, without copying their rows."""
        return Ragged(self.values, self.starts[series], self.counts[series])

    def drop_first(self, num_dropped: np.ndarray) -> "Ragged":
        """Returns the series without so many first rows of each."""
        num_dropped = np.minimum(num_dropped, self.counts)
        return Ragged(self.values, self.starts + num_dropped, self.counts - num_dropped)

    def window(self, length: int) -> np.ndarray:
        """Returns a new array (series, length, …) of each series' first rows, padded with NaN."""
        values = self.values
        starts = np.where(self.counts > 0, self.starts, len(values))
        if starts.max() + length > len(values):
            padding = np.full((length, *values.shape[1:]), np.nan)
            values = np.concatenate([values[starts.min() :], padding])
            starts = starts - starts.min()
        all_windows = np.moveaxis(sliding_window_view(values, length, axis=0), -1, 1)
        windows = np.ascontiguousarray(all_windows[starts])
        # The window of a short series has run on into the next one's rows.
        shortest = self.counts.min()
        is_past_end = np.arange(shortest, length) >= self.counts[:, None]
        windows[:, shortest:][is_past_end] = np.nan
        return windows

    def row_indices(self, starts: np.ndarray) -> np.ndarray:
        """Returns the index of every row, series by series, if the series began at `starts`."""
        shifts = np.repeat(starts - compute_starts(self.counts), self.counts)
        return shifts + np.arange(len(shifts))

    def _copy_rows(self) -> np.ndarray:
        """Returns the rows of one series after another, with none shared and none unused."""
        return self.values[self.row_indices(self.starts)]

    def blank_before(self, ends: np.ndarray) -> "Ragged":
        """Returns a copy with NaN in the periods of each series before its element of `ends`."""
        values = self._copy_rows()
        periods = self.row_indices(np.zeros_like(self.starts))
        values[periods < np.repeat(ends, self.counts)] = np.nan
        return Ragged(values, compute_starts(self.counts), self.counts)

    def revise_with(self, newer: "Ragged") -> "Ragged":
        """Returns a copy with the values of `newer` wherever it has any."""
        counts = np.maximum(self.counts, newer.counts)
        starts = compute_starts(counts)
        rows = _allocate_rows(counts, self.values)
        rows[self.row_indices(starts)] = self._copy_rows()
        new_indices = newer.row_indices(starts)
        new_rows = newer._copy_rows()
        rows[new_indices] = np.where(np.isnan(new_rows), rows[new_indices], new_rows)
        return Ragged(rows, starts, counts)

    def observed_spans(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns each series' first period with a value, and the period after its last.

        The rows must be single numbers. A series without values keeps all its rows.
        """
        is_observed = ~np.isnan(self.values)
        if is_observed.all() or not is_observed.any():
            return np.zeros_like(self.counts), self.counts
        observed = np.flatnonzero(is_observed)
        # The rows in which series i has values are observed[low[i] : high[i]].
        low, high = np.searchsorted(observed, [self.starts, self.starts + self.counts])
        first = observed[np.minimum(low, len(observed) - 1)] - self.starts
        end = observed[high - 1] + 1 - self.starts
        has_values = high > low
        return np.where(has_values, first, 0), np.where(has_values, end, self.counts)
