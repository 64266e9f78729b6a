"""Plots of tables of bands, residuals and backtests. Private; results have the `plot` methods."""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxssm.labelled.spelling import first_moments

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GREY = "0.3"
_SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1, "milliseconds": 1e-3}


def _axis(index: Any) -> Any:
    index = pd.Index(index)
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds()
    return first_moments(index) if isinstance(index, pd.PeriodIndex) else index


def _figure(rows: int, columns: int, height: float, **options: Any) -> tuple["Figure", Any]:
    import matplotlib.pyplot as plt

    size = max(9, 3.2 * columns), 0.8 + rows * height
    return plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained", **options)


def _mark_time_spans(axis: Any, most: int) -> None:
    """Its numbers are seconds."""
    from matplotlib import ticker

    low, high = axis.get_xlim()
    unit = next((k for k, size in _SECONDS.items() if high - low >= 3 * size), "milliseconds")
    ticks = ticker.MaxNLocator(most).tick_values(low / _SECONDS[unit], high / _SECONDS[unit])
    axis.xaxis.set_major_locator(ticker.FixedLocator([tick * _SECONDS[unit] for tick in ticks]))
    axis.xaxis.set_major_formatter(lambda seconds, _: f"{seconds / _SECONDS[unit]:g}")
    axis.set_xlabel(unit, size=8)


def _finish(axis: Any, title: Any, time: pd.Index | None = None, most: int = 9) -> None:
    from matplotlib import dates, ticker

    text = ", ".join(map(str, title)) if isinstance(title, tuple) else str(title)
    axis.set_title(text, size=10, parse_math=False)
    axis.tick_params(labelsize=8)
    if isinstance(time, pd.DatetimeIndex | pd.PeriodIndex):
        zone = getattr(time, "tz", None)
        locator = dates.AutoDateLocator(zone, minticks=2, maxticks=most + 1)
        formatter = dates.ConciseDateFormatter(locator, zone)
        axis.xaxis.set(major_locator=locator, major_formatter=formatter)
    elif isinstance(time, pd.TimedeltaIndex):
        _mark_time_spans(axis, most)
    elif time is not None:
        axis.xaxis.set_major_locator(ticker.MaxNLocator(most, integer=True))


def _history(axis: Any, values: pd.Series) -> None:
    """A line, with a dot for a value that has no neighbour."""
    seen = values.notna().to_numpy()
    alone = seen & ~np.append(seen[1:], False) & ~np.append(False, seen[:-1])
    style = {"marker": ".", "markevery": list(alone)} if alone.any() else {}
    axis.plot(_axis(values.index), values, color=_GREY, linewidth=0.8, label="data", **style)


def _band(axis: Any, time: Any, parts: Any, prob: float, label: str = "mean") -> None:
    mean, lower, upper = parts
    (line,) = axis.plot(time, mean, label=label, marker="o" if len(time) == 1 else None)
    style = {"alpha": 0.25, "linewidth": 8 if len(time) == 1 else 0, "color": line.get_color()}
    axis.fill_between(time, lower, upper, **style, label=f"{prob:.0%} band" * (label == "mean"))


def _legend(figure: "Figure") -> None:
    each = (zip(*axis.get_legend_handles_labels(), strict=True) for axis in figure.axes)
    entries = {label: handle for own in each for handle, label in own}
    legend = figure.legend(entries.values(), entries, loc="outside lower center", ncols=5)
    for text in legend.get_texts():
        text.set_parse_math(False)


def band_panels(
    tables: pd.DataFrame | Mapping[str, pd.DataFrame],
    prob: float,
    *,
    title: str,
    data: pd.DataFrame | None = None,
    columns: int | None = None,
    zero: bool = False,
) -> "Figure":
    """A panel for each variable of a table, with the data of the same name if there are any.

    Tables in a dict are laid over each other, with its keys as their labels.
    """
    tables = {"mean": tables} if isinstance(tables, pd.DataFrame) else tables
    first = next(iter(tables.values()))
    names, time = list(first["mean"]), _axis(first.index)
    columns = columns or (1 if len(names) <= 3 else math.ceil(math.sqrt(len(names) / 1.5)))
    rows = math.ceil(len(names) / columns)
    figure, axes = _figure(rows, columns, 2.4 if columns == 1 and rows <= 3 else 1.8)
    for axis, name in zip(axes.flat, names, strict=False):
        for label, table in tables.items():
            _band(axis, time, [table[k][name] for k in ("mean", "lower", "upper")], prob, label)
        if data is not None and name in data:
            _history(axis, data[name])
        if zero:
            axis.axhline(0, color=_GREY, linewidth=0.8)
        _finish(axis, name, first.index, 9 if columns == 1 else 5)
    for axis in axes.flat[len(names) :]:
        axis.remove()
    figure.suptitle(title, parse_math=False)
    _legend(figure)
    return figure


def diagnostic_panels(errors: pd.Series, correlations: np.ndarray) -> "Figure":
    figure, ((path, histogram), (quantiles, correlogram)) = _figure(2, 2, 2.8)
    seen, normal = np.sort(errors.dropna()), NormalDist()
    _history(path, errors)
    path.axhspan(-1.96, 1.96, alpha=0.15, linewidth=0)
    _finish(path, "Standardised residuals", errors.index, 5)
    grid = np.linspace(min(seen[0], -3.5), max(seen[-1], 3.5), 200)
    histogram.hist(seen, bins="auto", density=True, alpha=0.5)
    histogram.plot(grid, list(map(normal.pdf, grid)), color=_GREY)
    _finish(histogram, "Histogram, and the standard normal")
    expected = [normal.inv_cdf((k + 0.5) / len(seen)) for k in range(len(seen))]
    quantiles.plot(expected, seen, ".")
    quantiles.axline((0, 0), slope=1, color=_GREY, linewidth=0.8)
    _finish(quantiles, "Quantiles, against the normal's")
    lags = pd.RangeIndex(1, len(correlations) + 1)
    correlogram.axhspan(*np.array([-1.96, 1.96]) / len(seen) ** 0.5, alpha=0.15, linewidth=0)
    correlogram.bar(lags, correlations, width=0.4)
    _finish(correlogram, "Autocorrelations, by lag", lags)
    figure.suptitle(
        f"{errors.name}: a right model leaves 95 % within the shading", parse_math=False
    )
    return figure


def backtest_panels(
    values: pd.Series, forecasts: pd.DataFrame, scores: pd.DataFrame, horizon: int, prob: float
) -> "Figure":
    figure, axes = _figure(2, 3, 2.6, height_ratios=[3, 2])
    for axis in axes[0]:
        axis.remove()
    top, chosen = (
        figure.add_subplot(axes[1, 0].get_gridspec()[0, :]),
        forecasts.xs(horizon, level=1),
    )
    parts = [chosen[name] for name in ("mean", "lower", "upper")]
    _band(top, _axis(chosen["time"]), parts, prob, f"horizon {horizon}, with its {prob:.0%} band")
    for _, own in forecasts.groupby(level="origin"):
        top.plot(
            _axis(own["time"]), own["mean"], "C1", alpha=0.35, linewidth=0.7, label="forecasts"
        )
    _history(top, values.iloc[-int(1.5 * forecasts["time"].nunique()) - 5 :])
    _finish(top, values.name, values.index)
    for axis, name in zip(axes[1], ("mase", "crps", "coverage"), strict=True):
        axis.plot(scores[name], "o-", markersize=4)
        axis.set_ylim(
            0, 1.05 * (1 if name == "coverage" else np.nan_to_num(scores[name].max(), nan=1))
        )
        _finish(axis, f"{name if name == 'coverage' else name.upper()} by horizon", scores.index)
    axes[1, 2].axhline(prob, color=_GREY, linewidth=0.8)
    _legend(figure)
    return figure


def bar_panel(values: Mapping[str, float], title: str) -> "Figure":
    figure, ((axis,),) = _figure(1, 1, 0.5 + 0.25 * len(values))
    axis.barh(
        range(len(values)),
        list(values.values()),
        color=["C3" if v < 0 else "C0" for v in values.values()],
    )
    axis.set_yticks(range(len(values)), list(values), parse_math=False)
    axis.axvline(0, color=_GREY, linewidth=0.8)
    axis.invert_yaxis()
    _finish(axis, title)
    return figure
