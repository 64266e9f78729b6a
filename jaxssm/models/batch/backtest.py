"""Forecasts many series from many past origins.

The sample up to each origin of each series becomes a series of one large batch.
"""

import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxssm.aliases import DateInput
from jaxssm.fit.lanes import take
from jaxssm.fit.plan import Device
from jaxssm.labelled import frames
from jaxssm.labelled.panels import Panel, format_series_name
from jaxssm.labelled.ragged import compute_starts
from jaxssm.models.batch import forecasting, groups, reading
from jaxssm.models.batch.groups import Grouping
from jaxssm.models.batch.inputs import BatchInputs
from jaxssm.models.batch.result import Batch
from jaxssm.models.common import backtest
from jaxssm.models.common.backtest import Backtest, BacktestPlan

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model


class BatchBacktest(Backtest):
    """A `Backtest` whose wide `data` are made only when they are asked for."""

    _panel: Panel

    def __init__(self, forecasts: pd.DataFrame, panel: Panel, prob: float) -> None:
        vars(self).update(forecasts=forecasts, prob=prob, _panel=panel)

    @functools.cached_property
    def data(self) -> pd.DataFrame:
        """The data, with a column for each series."""
        y = self._panel.y
        series = np.repeat(np.arange(len(y.counts)), y.counts)
        labels, label_codes = self._panel.timeline.label_codes(series, y.row_indices(0 * y.starts))
        used_codes, rows = np.unique(label_codes, return_inverse=True)
        values = np.full((len(used_codes), len(y.counts)), np.nan)
        values[rows, series] = y.values[y.row_indices(y.starts)]
        return pd.DataFrame(values, labels[used_codes], self._names)

    @property
    def _names(self) -> pd.Index:
        return self._panel.names.to_flat_index()

    def _values_of(self, series: Hashable) -> pd.Series:
        return self._panel.frame_of(self._names.get_loc(series)).iloc[:, 0]


class _Origins(NamedTuple):
    """The origins of all series, series by series. Each array has an element for each origin."""

    series: np.ndarray
    turn: np.ndarray  # the number of earlier origins of its series
    end: np.ndarray  # the number of its series' periods before the first that is forecast

    def describe(self, panel: Panel, reasons: np.ndarray, predicate: str) -> str:
        """Returns a message that counts the origins that have a reason, and quotes the first.

        Args:
            reasons: for each origin, what is wrong with it, or "".
            predicate: completes a sentence that begins "5 origins of 2 series".
        """
        affected = np.flatnonzero(reasons != "")
        num_series = len(np.unique(self.series[affected]))
        first = affected[0]
        name = format_series_name(panel.names, self.series[first])
        date = panel.date_of(self.series[first], self.end[first] - 1)
        return (
            f"{len(affected)} origins of {num_series} series {predicate}. For {name} at {date}: "
            f"{reasons[first]}"
        )


def _count_periods_before(panel: Panel, start: DateInput) -> np.ndarray:
    """Returns how many of each series' periods come before `start`. That may be none, or all."""
    timeline, lengths = panel.timeline, panel.y.counts
    used_calendars = np.unique(timeline.calendar_number[timeline.calendar_number >= 0])
    if isinstance(start, int | np.integer):
        is_label = any(
            backtest.is_label(timeline.calendars[number], start) for number in used_calendars
        )
        if not is_label:
            return lengths + start if start < 0 else np.full(len(lengths), start)
    positions = np.full(len(timeline.calendars), np.iinfo(np.int32).max)  # beyond every series
    errors = []
    for number in used_calendars:
        calendar = timeline.calendars[number]
        try:
            positions[number] = backtest.find_first_forecast(calendar, start, may_count=False)
        except ValueError as error:
            errors.append(error)
    if len(errors) == len(used_calendars):
        raise errors[0]
    return positions[timeline.calendar_number] - timeline.first


def _find_origins(
    inputs: BatchInputs, start: DateInput, plan: BacktestPlan
) -> tuple[_Origins, np.ndarray]:
    """Returns all origins from `start` on, and how many of them each series has."""
    with reading.use_fitted_date_forms(inputs):
        first_ends = _count_periods_before(inputs.panel, start)
    # A series that begins later joins in at the first origin at which it has a sample. Here and
    # below, −(a // b) is −a / b rounded up.
    min_sample = plan.window or 1
    num_skipped = np.maximum(0, -((first_ends - min_sample) // plan.every))
    first_ends = first_ends + num_skipped * plan.every
    num_within_data = np.maximum(0, -((first_ends - inputs.lengths) // plan.every))
    counts = np.where(inputs.panel.problems == "", num_within_data, 0)
    if not counts.any():
        raise ValueError(
            f"No series has a sample before start={start!r}, and a period from it on. Choose a "
            "start inside the data, with a whole window before it if you set one."
        )
    series = np.repeat(np.arange(len(counts)), counts)
    turns = np.arange(len(series)) - compute_starts(counts)[series]
    return _Origins(series, turns, first_ends[series] + turns * plan.every), counts


def _compute_naive_errors(inputs: BatchInputs, season: int) -> np.ndarray:
    """Returns the error of each sample's naive forecast, which scales MASE."""
    errors = np.full(len(inputs.lengths), np.nan)
    for block in inputs.split_into_blocks(np.arange(len(errors))):
        y = inputs.panel.y.take(block).window(inputs.lengths[block].max())
        errors[block] = backtest.naive_errors(y, season)
    return errors


def _warn_of_series_without_origin(panel: Panel, origin_counts: np.ndarray) -> None:
    if not origin_counts.all():
        series = int(np.argmin(origin_counts))
        cause = panel.problems[series] or "It has no period to forecast from start on."
        frames.warn(
            f"{np.sum(origin_counts == 0)} series have no origin. "
            f"For {format_series_name(panel.names, series)}: {cause}",
            RuntimeWarning,
        )


def _tabulate(panel: Panel, origins: _Origins, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """Returns a row for each origin and horizon with a forecast, from columns (origins, steps)."""
    origin, step = np.nonzero(~np.isnan(columns["lower"]))
    series, end = origins.series[origin], origins.end[origin]
    origin_labels = panel.timeline.labels(series, end - 1)
    label_columns = {
        "time": panel.timeline.labels(series, end + step),
        "series": panel.names.to_flat_index()[series],
    }
    index = pd.MultiIndex.from_arrays([origin_labels, step + 1], names=["origin", "horizon"])
    number_columns = {name: rows[origin, step] for name, rows in columns.items()}
    return pd.DataFrame(label_columns | number_columns, index)


def run_backtest(
    model: "Model",
    inputs: BatchInputs,
    fit: Callable[[Grouping], Batch],
    start: DateInput,
    plan: BacktestPlan,
    device: Device,
) -> Backtest:
    """Fits the samples of all origins by `fit`, forecasts from each, and scores the forecasts."""
    panel = inputs.panel
    origins, origin_counts = _find_origins(inputs, start, plan)
    first_periods = 0 * origins.end if plan.window is None else origins.end - plan.window
    samples = inputs.take(origins.series).cut(first_periods, origins.end)

    is_fitted = origins.turn % plan.refit == 0 if plan.refit else origins.turn == 0
    latest_fit = np.cumsum(is_fitted) - 1  # whose parameters each origin uses
    batch = fit(groups.group_for_fit(model, samples.take(np.flatnonzero(is_fitted)), device))
    statuses = batch.status.to_numpy()
    failures = np.where(batch._has_estimates, "", statuses)[latest_fit]
    nonconvergence = np.where(batch.converged | ~batch._has_estimates, "", statuses)
    if not is_fitted.all():
        flagged_samples = samples.with_problems(dict(enumerate(failures)))
        grouping = batch._grouping.with_inputs(flagged_samples, latest_fit)
        batch = type(batch)(grouping, take(batch._rows, latest_fit))

    horizons = np.minimum(plan.steps, inputs.lengths[origins.series] - origins.end)
    actual = panel.y.take(origins.series).drop_first(origins.end).window(plan.steps)
    forecaster = forecasting.Forecaster(batch, batch._grouping, plan.steps, plan.prob, actual)
    columns, problems, explosions = forecaster.forecast(horizons)
    failures[list(problems)] = list(problems.values())

    if np.isnan(columns["lower"]).all():
        raise ValueError(
            origins.describe(panel, failures, "have no forecast, and there are no others")
        )
    if (failures != "").any():
        message = origins.describe(panel, failures, "lack forecasts, which are left out")
        frames.warn(message, RuntimeWarning)
    if (nonconvergence != "").any():
        message = take(origins, is_fitted).describe(panel, nonconvergence, "have not converged")
        frames.warn(message, RuntimeWarning)
    if explosions:
        causes = np.array([explosions.get(origin, "") for origin in range(len(horizons))], object)
        frames.warn(origins.describe(panel, causes, "explode"), RuntimeWarning)
    _warn_of_series_without_origin(panel, origin_counts)

    errors = actual - columns["mean"]
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled_errors = errors / _compute_naive_errors(samples, plan.season)[:, None]
    columns = {"actual": actual} | columns | {"error": errors, "scaled_error": scaled_errors}
    return BatchBacktest(_tabulate(panel, origins, columns), panel, plan.prob)
