"""Rows of many series that differ in length, in one array."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def starts_of(counts: np.ndarray) -> np.ndarray:
    """Where runs of these lengths begin, if one follows another."""
    return np.cumsum(counts) - counts


class Ragged(NamedTuple):
    """Series i has the `counts[i]` rows of `values` from `starts[i]`. Series may share rows, and a
    row that a series lacks reads as NaN."""

    values: np.ndarray
    starts: np.ndarray
    counts: np.ndarray

    @classmethod
    def of_parts(cls, parts: Sequence[np.ndarray]) -> "Ragged":
        counts = np.fromiter(map(len, parts), int, len(parts))
        return cls(np.concatenate(parts), starts_of(counts), counts)

    @classmethod
    def of_cells(
        cls, series: np.ndarray, periods: np.ndarray, values: np.ndarray, counts: np.ndarray
    ) -> "Ragged":
        """From a row of `values` for some periods of some series."""
        starts, rows = starts_of(counts), np.full((counts.sum(), *values.shape[1:]), np.nan)
        rows[starts[series] + periods] = values
        return cls(rows, starts, counts)

    def rows_of(self, series: int) -> np.ndarray:
        start = self.starts[series]
        return self.values[start : start + self.counts[series]]

    def take(self, series: np.ndarray) -> "Ragged":
        return Ragged(self.values, self.starts[series], self.counts[series])

    def after(self, skipped: np.ndarray) -> "Ragged":
        """Without the first rows of each series."""
        skipped = np.minimum(skipped, self.counts)
        return Ragged(self.values, self.starts + skipped, self.counts - skipped)

    def window(self, length: int) -> np.ndarray:
        """A new array (series, length, …) of the first rows."""
        values, starts = self.values, np.where(self.counts > 0, self.starts, len(self.values))
        if starts.max() + length > len(values):
            margin = np.full((length, *values.shape[1:]), np.nan)
            values, starts = np.concatenate([values[starts.min() :], margin]), starts - starts.min()
        windows = np.moveaxis(sliding_window_view(values, length, axis=0), -1, 1)
        rows = np.ascontiguousarray(windows[starts])
        shortest = self.counts.min()
        rows[:, shortest:][np.arange(shortest, length) >= self.counts[:, None]] = np.nan
        return rows

    def places(self, starts: np.ndarray) -> np.ndarray:
        """Of all the rows, series by series, if each series began at one of these `starts`."""
        shifts = np.repeat(starts - starts_of(self.counts), self.counts)
        return shifts + np.arange(len(shifts))

    def blanked_before(self, ends: np.ndarray) -> "Ragged":
        """With NaN in the first rows of each series."""
        values = self.values[self.places(self.starts)]
        values[self.places(0 * self.starts) < np.repeat(ends, self.counts)] = np.nan
        return Ragged(values, starts_of(self.counts), self.counts)

    def revised_by(self, newer: "Ragged") -> "Ragged":
        """With the values of `newer` wherever it has any."""
        counts = np.maximum(self.counts, newer.counts)
        starts, rows = starts_of(counts), np.full((counts.sum(), *self.values.shape[1:]), np.nan)
        rows[self.places(starts)] = self.values[self.places(self.starts)]
        places, values = newer.places(starts), newer.values[newer.places(newer.starts)]
        rows[places] = np.where(np.isnan(values), rows[places], values)
        return Ragged(rows, starts, counts)

    def observed_spans(self) -> tuple[np.ndarray, np.ndarray]:
        """Of series of single numbers: the first period with a value, and the end of the last. A
        series without values keeps all its rows."""
        is_seen = ~np.isnan(self.values)
        if is_seen.all() or not is_seen.any():
            return np.zeros_like(self.counts), self.counts
        seen = np.flatnonzero(is_seen)
        low, high = np.searchsorted(seen, [self.starts, self.starts + self.counts])
        first = seen[np.minimum(low, len(seen) - 1)] - self.starts
        end = seen[high - 1] + 1 - self.starts
        return np.where(high > low, first, 0), np.where(high > low, end, self.counts)
