"""Plots of tables of bands. Private; results have the `plot` methods."""

import math
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxssm.labelled.spelling import first_moments

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _axis(index: pd.Index) -> Any:
    return first_moments(index) if isinstance(index, pd.PeriodIndex) else index


def band_panels(
    table: pd.DataFrame,
    prob: float,
    *,
    title: str,
    data: pd.DataFrame | None = None,
    columns: int | None = None,
) -> "Figure":
    """A panel for each variable of a table, with the data of the same name if there are any."""
    import matplotlib.pyplot as plt

    names = list(table["mean"])
    columns = columns or (1 if len(names) <= 3 else math.ceil(math.sqrt(len(names) / 1.5)))
    rows = math.ceil(len(names) / columns)
    size = max(9, 3.2 * columns), 0.8 + rows * (2.4 if columns == 1 else 1.9)
    figure, axes = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    time = _axis(table.index)
    for axis, name in zip(axes.flat, names, strict=False):
        lower, upper = table["lower"][name], table["upper"][name]
        axis.fill_between(time, lower, upper, alpha=0.25, linewidth=0, label=f"{prob:.0%} band")
        axis.plot(time, table["mean"][name], label="mean", marker="o" if len(time) == 1 else None)
        if data is not None and name in data:
            axis.plot(_axis(data.index), data[name], ".", color="0.3", markersize=3, label="data")
        axis.set_title(", ".join(map(str, name)) if isinstance(name, tuple) else str(name), size=10)
        axis.tick_params(labelsize=8)
        _thin_ticks(axis, time, 9 if columns == 1 else 5)
    for axis in axes.flat[len(names) :]:
        axis.remove()
    figure.suptitle(title)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _thin_ticks(axis: Any, time: pd.Index, most: int) -> None:
    from matplotlib import dates, ticker

    if isinstance(time, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=2, maxticks=most + 1)
        axis.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        axis.xaxis.set_major_locator(ticker.MaxNLocator(most, integer=True))
