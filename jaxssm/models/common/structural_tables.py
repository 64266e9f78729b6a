"""Tables of bands whose variables are pairs (series, shock), and the user's choice among them."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxssm.labelled import frames
from jaxssm.mcmc.chunks import split_into_chunks
from jaxssm.models.common import tables
from jaxssm.programs import limits

# The parts of a decomposition that are not one shock's.
OTHER = "other"
BASELINE = "baseline"

# One name, several, or None for all.
NameChoice: TypeAlias = Hashable | Iterable[Hashable]


def find_positions(argument: str, choice: NameChoice, names: Sequence[Hashable]) -> list[int]:
    """Returns the positions of the names that the user's `argument` chooses, in its order."""
    if choice is None:
        return list(range(len(names)))
    # A tuple may be one name, or may hold several.
    is_one_name = isinstance(choice, str) or (isinstance(choice, tuple) and choice in names)
    chosen = list(choice) if isinstance(choice, Iterable) and not is_one_name else [choice]
    unknown_names = [name for name in chosen if name not in names]
    if unknown_names or not chosen:
        raise ValueError(f"{argument} names {unknown_names}, but the choices are {names}.")
    return list(dict.fromkeys(names.index(name) for name in chosen))


def mark_cumulative(cumulative: bool | NameChoice, series: Sequence[Hashable]) -> np.ndarray:
    """Returns whether each series' responses are to be summed, from the user's `cumulative`."""
    if isinstance(cumulative, bool | np.bool_) or cumulative is None:
        return np.full(len(series), bool(cumulative))
    if isinstance(cumulative, list) and not cumulative:
        return np.full(len(series), False)
    return np.isin(np.arange(len(series)), find_positions("cumulative", cumulative, series))


def limit_for_plot(
    argument: str, choice: NameChoice, names: Sequence[Hashable], limit: int
) -> list[Hashable]:
    """Returns the names to plot: those chosen, or else as many of the first as stay legible."""
    if choice is not None:
        return [names[position] for position in find_positions(argument, choice, names)]
    if len(names) > limit:
        noun = "shocks" if argument == "shock" else "series"
        frames.warn(
            f"Only the first {limit} of {len(names)} {noun} are drawn. Choose some with "
            f"{argument}=."
        )
    return list(names[:limit])


class PairTable:
    """A table of bands that is filled one row and one block of shocks at a time.

    Args:
        index: the labels of the rows.
        all_series, all_shocks: the names to choose from.
        variables, shock: the user's choices among them.
        prob: the probability of the bands.

    Attributes:
        series, shocks: the positions of those chosen.
    """

    def __init__(
        self,
        index: pd.Index,
        all_series: Sequence[Hashable],
        all_shocks: Sequence[Hashable],
        variables: NameChoice,
        shock: NameChoice,
        prob: float,
    ) -> None:
        self.series = find_positions("variables", variables, all_series)
        self.shocks = find_positions("shock", shock, all_shocks)
        self._index = index
        self._pairs = [(all_series[i], all_shocks[j]) for i in self.series for j in self.shocks]
        self._probabilities = tables.band_probabilities(prob)
        shape = len(tables.STATISTICS), len(index), len(self.series), len(self.shocks)
        limits.check_memory(
            f"A table of {len(index):,} rows and {len(self._pairs):,} variables",
            np.prod(shape, dtype=float),
            "Take fewer steps, or choose some with shock= and variables=.",
        )
        self._statistics = np.empty(shape)

    def fill(self, shocks: list[int], rows: Iterable[np.ndarray], has_estimate: bool) -> None:
        """Summarises the draws of some of the chosen shocks.

        Args:
            rows: for each row of the table, draws (draws, all series, those shocks).
            has_estimate: whether the first draw is a point estimate. It is then the mean and the
                median, and the others give the sd and the band.
        """
        columns = [self.shocks.index(shock) for shock in shocks]
        for row, draws in enumerate(rows):
            has_all_series = self.series == list(range(draws.shape[1]))
            chosen = draws if has_all_series else draws[:, self.series]
            cells = chosen.reshape(len(chosen), -1)
            statistics = _summarise(cells[int(has_estimate) :], self._probabilities)
            if has_estimate:
                statistics[[0, -1]] = cells[0]
            self._statistics[:, row][..., columns] = statistics.reshape(-1, *chosen.shape[1:])

    def to_frame(self, attrs: Mapping[str, float]) -> pd.DataFrame:
        """Returns the table with some attributes, once all of it is filled."""
        frame = tables.from_statistics(list(self._statistics), self._index, self._pairs)
        frame.attrs.update(attrs)
        return frame


def _summarise(draws: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Returns the `STATISTICS` (5, cells) of draws (draws, cells), as `tables.from_draws` does.

    Nearly all of a decomposition's time goes here, and one sort is several times faster than
    NumPy's selection of three quantiles.
    """
    count, num_cells = draws.shape
    ranks = probabilities * (count - 1)
    below = np.floor(ranks).astype(int)
    above = np.ceil(ranks).astype(int)
    statistics = np.empty((len(tables.STATISTICS), num_cells))
    for cells in split_into_chunks(num_cells, count):
        ordered = np.array(draws[:, cells].T, order="C")
        ordered.sort()
        quantiles = ordered[:, below] + (ranks - below) * (ordered[:, above] - ordered[:, below])
        means = ordered.mean(axis=1)
        ordered -= means[:, None]
        statistics[:, cells] = means, np.sqrt(np.vecdot(ordered, ordered) / count), *quantiles.T
    return statistics
