"""Draws the figures of bands, decompositions, residuals and backtests with matplotlib.

It is private: users call the `plot` methods of results. matplotlib is slow to import, so each
function imports what it needs of it.
"""

import math
from collections.abc import Hashable, Mapping
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxssm.labelled.parse_dates import to_period_starts

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GREY = "0.3"
_SECONDS_IN = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1, "milliseconds": 1e-3}


def _to_x_values(times: pd.Index | pd.Series) -> pd.Index:
    """Returns times in a form that matplotlib can place: periods as dates, spans as seconds."""
    index = pd.Index(times)
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds()
    return to_period_starts(index) if isinstance(index, pd.PeriodIndex) else index


def _create_figure(
    rows: int, columns: int, row_height: float, height_ratios: list[int] | None = None
) -> tuple["Figure", np.ndarray]:
    """Returns a figure and its panels, as an array (rows, columns). The height is in inches."""
    import matplotlib.pyplot as plt

    size = max(9, 3.2 * columns), 0.8 + rows * row_height
    return plt.subplots(
        rows,
        columns,
        figsize=size,
        squeeze=False,
        layout="constrained",
        height_ratios=height_ratios,
    )


def _set_time_span_ticks(panel: "Axes", max_ticks: int) -> None:
    """Ticks an axis of seconds in the largest unit of which it covers at least three."""
    from matplotlib import ticker

    low, high = panel.get_xlim()
    fitting_units = (name for name, length in _SECONDS_IN.items() if high - low >= 3 * length)
    unit = next(fitting_units, "milliseconds")
    unit_seconds = _SECONDS_IN[unit]
    ticks = ticker.MaxNLocator(max_ticks).tick_values(low / unit_seconds, high / unit_seconds)
    panel.xaxis.set_major_locator(ticker.FixedLocator([tick * unit_seconds for tick in ticks]))
    panel.xaxis.set_major_formatter(lambda seconds, _: f"{seconds / unit_seconds:g}")
    panel.set_xlabel(unit, size=8)


def _set_title_and_ticks(
    panel: "Axes", title: Hashable, times: pd.Index | None = None, max_ticks: int = 9
) -> None:
    """Gives a panel its title, and ticks that suit `times`: dates, spans or whole numbers."""
    from matplotlib import dates, ticker

    text = ", ".join(map(str, title)) if isinstance(title, tuple) else str(title)
    panel.set_title(text, size=10, parse_math=False)
    panel.tick_params(labelsize=8)
    if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        zone = getattr(times, "tz", None)
        locator = dates.AutoDateLocator(zone, minticks=2, maxticks=max_ticks + 1)
        formatter = dates.ConciseDateFormatter(locator, zone)
        panel.xaxis.set(major_locator=locator, major_formatter=formatter)
    elif isinstance(times, pd.TimedeltaIndex):
        _set_time_span_ticks(panel, max_ticks)
    elif times is not None:
        panel.xaxis.set_major_locator(ticker.MaxNLocator(max_ticks, integer=True))


def _add_series(panel: "Axes", series: pd.Series) -> None:
    """Draws a series as a line. A value between two gaps gets a dot, since no line reaches it."""
    is_observed = series.notna().to_numpy()
    has_next = np.append(is_observed[1:], False)
    has_previous = np.append(False, is_observed[:-1])
    is_isolated = is_observed & ~has_next & ~has_previous
    dots = {"marker": ".", "markevery": list(is_isolated)} if is_isolated.any() else {}
    (line,) = panel.plot(_to_x_values(series.index), series, color=_GREY, linewidth=0.8)
    line.set(label="data", **dots)


def _add_band(
    panel: "Axes",
    x_values: pd.Index,
    mean_and_limits: list[pd.Series],
    prob: float,
    label: str = "mean",
) -> None:
    """Draws a mean, and shades from its lower to its upper limit.

    A single period gets a dot and a bar. Only under the label "mean" is the band in the legend.
    """
    mean, lower, upper = mean_and_limits
    is_single_period = len(x_values) == 1
    (line,) = panel.plot(x_values, mean, label=label, marker="o" if is_single_period else None)
    panel.fill_between(
        x_values,
        lower,
        upper,
        alpha=0.25,
        linewidth=8 if is_single_period else 0,
        color=line.get_color(),
        label=f"{prob:.0%} band" if label == "mean" else "",
    )


def _add_legend(figure: "Figure") -> None:
    """Puts one legend below all the panels, with each label once."""
    handles_by_label: dict[str, Artist] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        handles_by_label.update(zip(labels, handles, strict=True))
    legend = figure.legend(
        handles_by_label.values(), handles_by_label, loc="outside lower center", ncols=5
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def plot_bands(
    tables: pd.DataFrame | Mapping[str, pd.DataFrame],
    prob: float,
    *,
    title: str,
    data: pd.DataFrame | None = None,
    num_columns: int | None = None,
    zero_line: bool = False,
) -> "Figure":
    """Returns a figure with a panel for each variable of a table of bands.

    Args:
        tables: one table, or a dict of them to lay over each other, with its keys as their labels.
        prob: the probability of the bands, for the legend.
        title: of the figure.
        data: observed series. Each is drawn in the panel of the variable that has its name.
        num_columns: the number of panels in a row. By default it suits the number of variables.
        zero_line: whether to draw a horizontal line at zero.
    """
    tables = {"mean": tables} if isinstance(tables, pd.DataFrame) else tables
    first_table = next(iter(tables.values()))
    variables = list(first_table["mean"])
    x_values = _to_x_values(first_table.index)
    if not num_columns:
        num_columns = 1 if len(variables) <= 3 else math.ceil(math.sqrt(len(variables) / 1.5))
    rows = math.ceil(len(variables) / num_columns)
    row_height = 2.4 if num_columns == 1 and rows <= 3 else 1.8
    figure, panels = _create_figure(rows, num_columns, row_height)
    for panel, variable in zip(panels.flat, variables, strict=False):
        for label, table in tables.items():
            band = [table[statistic][variable] for statistic in ("mean", "lower", "upper")]
            _add_band(panel, x_values, band, prob, label)
        if data is not None and variable in data:
            _add_series(panel, data[variable])
        if zero_line:
            panel.axhline(0, color=_GREY, linewidth=0.8)
        _set_title_and_ticks(panel, variable, first_table.index, 9 if num_columns == 1 else 5)
    for unused_panel in panels.flat[len(variables) :]:
        unused_panel.remove()
    figure.suptitle(title, parse_math=False)
    _add_legend(figure)
    return figure


def _add_stack(panel: "Axes", parts: pd.DataFrame, grey_part: Hashable) -> None:
    """Stacks the columns of a table: their positive values upwards, and the negative downwards."""
    from matplotlib import colormaps

    # The palette's own greys are left out. Its light shades follow all its dark ones.
    palette = colormaps["tab20"]
    colours = [palette(2 * hue + shade) for shade in (0, 1) for hue in range(10) if hue != 7]
    x_values = _to_x_values(parts.index)
    is_single_period = len(x_values) == 1
    tops = np.zeros(len(parts))
    bottoms = np.zeros(len(parts))
    for position, (name, column) in enumerate(parts.items()):
        heights = column.to_numpy()
        colour = "0.8" if name == grey_part else colours[position % len(colours)]
        starts = np.where(heights >= 0, tops, bottoms)
        if is_single_period:
            panel.bar(x_values, heights, bottom=starts, color=colour, label=str(name))
        else:
            ends = starts + heights
            panel.fill_between(x_values, starts, ends, step="mid", color=colour, linewidth=0)
            panel.collections[-1].set_label(str(name))
        tops += np.maximum(heights, 0)
        bottoms += np.minimum(heights, 0)
    panel.margins(x=1 if is_single_period else 0)


def plot_stacks(
    tables: Mapping[Hashable, pd.DataFrame],
    *,
    title: str,
    grey_part: Hashable,
    sum_label: str | None = None,
) -> "Figure":
    """Returns a figure of decompositions, with a panel for each.

    Args:
        tables: by the panels' titles. Each has the same columns, one for each part.
        title: of the figure.
        grey_part: the name of the part that is a remainder.
        sum_label: the label of a line at the sum of the parts. Without it the parts are shares,
            and the panels are narrower.
    """
    if sum_label:
        num_columns = 1 if len(tables) <= 4 else 2
    else:
        num_columns = min(len(tables), max(3, math.ceil(math.sqrt(len(tables) / 1.5))))
        num_columns = 2 if len(tables) == 4 else num_columns
    rows = math.ceil(len(tables) / num_columns)
    figure, panels = _create_figure(rows, num_columns, 2.4 if rows <= 3 else 1.8)
    if sum_label and num_columns > 1:
        figure.set_figwidth(7 * num_columns)
    for panel, (name, parts) in zip(panels.flat, tables.items(), strict=False):
        _add_stack(panel, parts, grey_part)
        if sum_label:
            x_values = _to_x_values(parts.index)
            panel.plot(x_values, parts.sum(axis=1), color="black", linewidth=0.8, label=sum_label)
        else:
            panel.set_ylim(0, 1)
        _set_title_and_ticks(panel, name, parts.index, 9 if sum_label else 5)
    for unused_panel in panels.flat[len(tables) :]:
        unused_panel.remove()
    figure.suptitle(title, parse_math=False)
    _add_legend(figure)
    return figure


def plot_residual_checks(residuals: pd.Series, autocorrelations: np.ndarray) -> "Figure":
    """Returns a figure of standardised residuals: their path, histogram, quantiles and correlogram.

    The autocorrelations start at lag one.
    """
    figure, ((path, histogram), (quantiles, correlogram)) = _create_figure(2, 2, 2.8)
    ordered = np.sort(residuals.dropna())
    count = len(ordered)
    normal = NormalDist()

    _add_series(path, residuals)
    path.axhspan(-1.96, 1.96, alpha=0.15, linewidth=0)
    _set_title_and_ticks(path, "Standardised residuals", residuals.index, 5)

    grid = np.linspace(min(ordered[0], -3.5), max(ordered[-1], 3.5), 200)
    histogram.hist(ordered, bins="auto", density=True, alpha=0.5)
    histogram.plot(grid, list(map(normal.pdf, grid)), color=_GREY)
    _set_title_and_ticks(histogram, "Histogram, and the standard normal")

    normal_quantiles = [normal.inv_cdf((rank + 0.5) / count) for rank in range(count)]
    quantiles.plot(normal_quantiles, ordered, ".")
    quantiles.axline((0, 0), slope=1, color=_GREY, linewidth=0.8)
    _set_title_and_ticks(quantiles, "Quantiles, against the normal's")

    lags = pd.RangeIndex(1, len(autocorrelations) + 1)
    limit = 1.96 / count**0.5
    correlogram.axhspan(-limit, limit, alpha=0.15, linewidth=0)
    correlogram.bar(lags, autocorrelations, width=0.4)
    _set_title_and_ticks(correlogram, "Autocorrelations, by lag", lags)

    title = f"{residuals.name}: a right model leaves 95 % within the shading"
    figure.suptitle(title, parse_math=False)
    return figure


def plot_backtest(
    series: pd.Series, forecasts: pd.DataFrame, scores: pd.DataFrame, horizon: int, prob: float
) -> "Figure":
    """Returns a figure of one series' backtest: its forecasts above, and three scores below.

    Args:
        series: the observed values.
        forecasts: with a row for each origin and horizon.
        scores: with a row for each horizon.
        horizon: the one whose band is drawn.
        prob: the probability of the bands.
    """
    figure, (upper_panels, score_panels) = _create_figure(2, 3, 2.6, height_ratios=[3, 2])
    for panel in upper_panels:
        panel.remove()
    grid = score_panels[0].get_gridspec()
    top = figure.add_subplot(grid[0, :])

    at_horizon = forecasts.xs(horizon, level=1)
    band = [at_horizon[statistic] for statistic in ("mean", "lower", "upper")]
    label = f"horizon {horizon}, with its {prob:.0%} band"
    _add_band(top, _to_x_values(at_horizon["time"]), band, prob, label)
    for _, forecast in forecasts.groupby(level="origin"):
        x_values = _to_x_values(forecast["time"])
        top.plot(x_values, forecast["mean"], "C1", alpha=0.35, linewidth=0.7, label="forecasts")
    periods_shown = int(1.5 * forecasts["time"].nunique()) + 5
    _add_series(top, series.iloc[-periods_shown:])
    _set_title_and_ticks(top, series.name, series.index)

    titles = {"mase": "MASE", "crps": "CRPS", "coverage": "coverage"}
    for panel, (score, title) in zip(score_panels, titles.items(), strict=True):
        panel.plot(scores[score], "o-", markersize=4)
        highest = 1 if score == "coverage" else np.nan_to_num(scores[score].max(), nan=1)
        panel.set_ylim(0, 1.05 * highest)
        _set_title_and_ticks(panel, f"{title} by horizon", scores.index)
    coverage_panel = score_panels[-1]
    coverage_panel.axhline(prob, color=_GREY, linewidth=0.8)
    _add_legend(figure)
    return figure


def plot_bars(bars: Mapping[str, float], title: str) -> "Figure":
    """Returns a figure with a horizontal bar for each labelled number. Negative ones are red."""
    figure, ((panel,),) = _create_figure(1, 1, 0.5 + 0.25 * len(bars))
    positions = range(len(bars))
    lengths = list(bars.values())
    panel.barh(positions, lengths, color=["C3" if length < 0 else "C0" for length in lengths])
    panel.set_yticks(positions, list(bars), parse_math=False)
    panel.axvline(0, color=_GREY, linewidth=0.8)
    panel.invert_yaxis()
    _set_title_and_ticks(panel, title)
    return figure
