"""`News`: the change in a nowcast between two vintages, split among the releases."""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING

import pandas as pd

from jaxssm import plots
from jaxssm.aliases import DateInput
from jaxssm.labelled.calendars import format_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_BARS = 15  # for single series; the other series share one bar


@dataclasses.dataclass(frozen=True, repr=False)
class News:
    """The result of `news`, in the units of the series. Print it to see the table.

    Its parts add up: `before + revisions + table["impact"].sum()` equals `after`.

    Attributes:
        series: the series that is nowcast.
        date: the period that is nowcast; for a quarter, its last month.
        before: the nowcast from the older vintage.
        revisions: the effect of the changes to values that the older vintage had already.
        after: the nowcast from the newer vintage.
        table: a row for each new value, by (date, series). It has the "actual" value, what was
            "expected" given the revised data, their difference, which is the "surprise", the
            "weight" of the value in the nowcast, and its "impact": the weight times the surprise.
    """

    series: Hashable
    date: DateInput
    before: float
    revisions: float
    after: float
    table: pd.DataFrame

    @property
    def _title(self) -> str:
        date = format_label(self.date)
        return f"{self.series} at {date}: from {self.before:.4g} to {self.after:.4g}"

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
        bars = impacts.iloc[:_MAX_BARS].to_dict()
        if len(impacts) > _MAX_BARS:
            bars["other series"] = impacts.iloc[_MAX_BARS:].sum()
        bars["revisions"] = self.revisions
        return plots.plot_bars(bars, self._title)
