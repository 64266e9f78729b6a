"""The change in a nowcast between two vintages."""

import dataclasses
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxssm import plots
from jaxssm.labelled.calendars import shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BARS = 15


@dataclasses.dataclass(frozen=True, repr=False)
class News:
    """The result of `news`, in the series' units: `before + revisions + table["impact"].sum()` is
    `after`. Print it for the table.

    Attributes:
        series: the one that is nowcast.
        date: its period; for a quarter, the last month.
        before: the nowcast from the older vintage.
        revisions: the effect of the changes to values that were out already.
        after: the nowcast from the newer vintage.
        table: a row for each new value, by (date, series): the "actual", what was "expected" given
            the revised data, their difference, which is the "surprise", its "weight" and its
            "impact".
    """

    series: Any
    date: Any
    before: float
    revisions: float
    after: float
    table: pd.DataFrame

    @property
    def _title(self) -> str:
        return f"{self.series} at {shown(self.date)}: from {self.before:.4g} to {self.after:.4g}"

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.4g}".format, max_rows=60)
        return f"{self._title}, of which revisions make {self.revisions:.4g}\n{table}"

    def plot(self) -> "Figure":
        """Plots the largest impacts, series by series, and the revisions.

        Returns:
            The Matplotlib figure.
        """
        impacts = self.table["impact"].groupby(level="series").sum()
        impacts = impacts.sort_values(key=abs, ascending=False).rename(str)
        rest = (
            {"other series": impacts.iloc[_MOST_BARS:].sum()} if len(impacts) > _MOST_BARS else {}
        )
        bars = impacts.iloc[:_MOST_BARS].to_dict() | rest | {"revisions": self.revisions}
        return plots.bar_panel(bars, self._title)
