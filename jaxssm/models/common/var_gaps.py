"""What the result of a VAR knows of the gaps in its data.

The posterior's "gaps" hold the draws of the unknown values, row by row: the missing ones, and every
month of a quarterly series.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxssm.models.common import tables
from jaxssm.models.common.ready_made import CustomEngineResult
from jaxssm.var.gap_plan import Aggregation, mark_unknown

if TYPE_CHECKING:
    from jaxssm.models.common.var import VARBase


class GapMethods(CustomEngineResult):
    """A VAR's data with their gaps filled by the draws, which are its path "data"."""

    model: "VARBase"

    @property
    def _aggregation(self) -> Aggregation:
        return self.model._aggregation(self.data.columns)

    @property
    def _is_unknown(self) -> np.ndarray:
        """A mask (T, n) of the cells that "gaps" hold."""
        return mark_unknown(self.data.to_numpy(), self._aggregation)

    @property
    def _fitted_path(self) -> str:
        return "data"

    def _gap_draws(self) -> np.ndarray:
        """Returns "gaps", (chains, draws, unknown cells), for the draws that have paths."""
        posterior = self._posterior_with_paths
        if "gaps" in posterior:
            return posterior["gaps"].values
        return np.zeros((posterior.sizes["chain"], posterior.sizes["draw"], 0))

    def _completed_data(self, first_row: int = 0) -> np.ndarray:
        """Returns draws of the data from a row on, without gaps, (chains, draws, rows, n).

        A quarterly series has its monthly values. Where nothing is unknown this is a read-only
        view, which takes no memory. A negative `first_row` counts from the end.
        """
        gaps = self._gap_draws()
        y = self.data.to_numpy()[first_row:]
        is_unknown = self._is_unknown[first_row:]
        completed = np.broadcast_to(y, (*gaps.shape[:2], *y.shape))
        if is_unknown.any():
            completed = completed.copy()
            completed[:, :, is_unknown] = gaps[..., -is_unknown.sum() :]
        return completed

    def _data_table(self, prob: float) -> pd.DataFrame:
        """Returns the bands of the path "data". A value that is known has no spread."""
        y = self.data.to_numpy()
        is_unknown = self._is_unknown
        statistics = {name: y.copy() for name in tables.STATISTICS} | {"sd": np.zeros(y.shape)}
        tables.band_probabilities(prob)  # It raises unless prob is a probability.
        if is_unknown.any():
            cells = pd.RangeIndex(is_unknown.sum())
            of_gaps = tables.from_draws(self._gap_draws(), cells, ["gaps"], prob)
            for name, statistic in statistics.items():
                statistic[is_unknown] = of_gaps[name, "gaps"]
        return tables.from_statistics(list(statistics.values()), self.data.index, self.data.columns)


def find_earlier_rows(old_periods: pd.Index, new_periods: pd.Index) -> np.ndarray:
    """Returns, for each new period, the row of an old path from which to start it: the same period,
    or else the last."""
    rows = old_periods.get_indexer(new_periods)
    return np.where(rows < 0, len(old_periods) - 1, rows)
