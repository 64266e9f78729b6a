"""Forecasts of many series from many past origins. Each origin of each is a series of one batch."""

import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxssm.labelled import frames
from jaxssm.labelled.panels import Panel, quoted
from jaxssm.labelled.ragged import starts_of
from jaxssm.models.batch import forecasting, groups, reading
from jaxssm.models.batch.groups import Grouping
from jaxssm.models.batch.inputs import BatchInputs
from jaxssm.models.batch.result import Batch
from jaxssm.models.common import backtest
from jaxssm.models.common.backtest import Backtest, Plan

if TYPE_CHECKING:
    from jaxssm.fit.plan import Device
    from jaxssm.models.common.model import Model


class BatchBacktest(Backtest):
    """A `Backtest` whose wide `data` are made only when they are asked for."""

    _panel: Panel

    def __init__(self, forecasts: pd.DataFrame, panel: Panel, prob: float) -> None:
        vars(self).update(forecasts=forecasts, prob=prob, _panel=panel)

    @functools.cached_property
    def data(self) -> pd.DataFrame:  # type: ignore[override]
        """With a column for each series."""
        _, _, timeline, y, _ = self._panel
        series = np.repeat(np.arange(len(y.counts)), y.counts)
        labels, codes = timeline.label_codes(series, y.places(0 * y.starts))
        used, codes = np.unique(codes, return_inverse=True)
        values = np.full((len(used), len(y.counts)), np.nan)
        values[codes, series] = y.values[y.places(y.starts)]
        return pd.DataFrame(values, labels[used], self._names)

    @property
    def _names(self) -> pd.Index:
        return self._panel.names.to_flat_index()

    def _values_of(self, series: Hashable) -> pd.Series:
        return self._panel.frame_of(self._names.get_loc(series)).iloc[:, 0]


def _first_origins(panel: Panel, start: object) -> np.ndarray:
    """For each series, how many of its periods come before `start`. That may be none, or all."""
    (indexes, number, first), lengths = panel.timeline, panel.y.counts
    positions, errors = np.full(len(indexes), np.iinfo(np.int32).max), []
    used = np.unique(number[number >= 0])
    if isinstance(start, int | np.integer) and not any(
        backtest.is_label(indexes[k], start) for k in used
    ):
        return lengths + start if start < 0 else np.full(len(lengths), start)
    for k in used:
        try:
            positions[k] = backtest.first_forecast(indexes[k], start, may_count=False)
        except ValueError as error:
            errors.append(error)
    if len(errors) == len(used):
        raise errors[0]
    return positions[number] - first


def _naive_errors(inputs: BatchInputs, season: int) -> np.ndarray:
    errors = np.full(len(inputs.lengths), np.nan)
    for block in inputs.blocks(np.arange(len(errors))):
        errors[block] = backtest.naive_errors(
            inputs.panel.y.take(block).window(inputs.lengths[block].max()), season
        )
    return errors


def _named(
    panel: Panel, owners: np.ndarray, ends: np.ndarray, reasons: np.ndarray, what: str
) -> str:
    """Of the origins that have a reason."""
    places = np.flatnonzero(reasons != "")
    series, count = owners[places[0]], len(np.unique(owners[places]))
    first = f"{quoted(panel.names, series)} at {panel.date_of(series, ends[places[0]] - 1)}"
    return f"{len(places)} origins of {count} series {what}. For {first}: {reasons[places[0]]}"


def run(
    model: "Model",
    inputs: BatchInputs,
    fit: Callable[[Grouping], Batch],
    start: object,
    plan: Plan,
    device: "Device",
) -> Backtest:
    panel, lengths = inputs.panel, inputs.lengths
    with reading.reading_dates(inputs):
        earliest = _first_origins(panel, start)
    # A series that begins later joins in at the first origin at which it has a sample.
    skipped = np.maximum(0, -((earliest - (plan.window or 1)) // plan.every))
    earliest = earliest + skipped * plan.every
    counts = np.where(panel.problems == "", np.maximum(0, -((earliest - lengths) // plan.every)), 0)
    if not counts.any():
        raise ValueError(f"No series has a sample before start={start!r}, and a period from it on.")
    owners = np.repeat(np.arange(len(counts)), counts)
    turns = np.arange(len(owners)) - starts_of(counts)[owners]
    ends = earliest[owners] + turns * plan.every
    origins = inputs.take(owners).cut(0 * ends if plan.window is None else ends - plan.window, ends)

    is_fitted = turns % plan.refit == 0 if plan.refit else turns == 0
    batch = fit(groups.grouping_for_fit(model, origins.take(np.flatnonzero(is_fitted)), device))
    reasons = np.where(batch._has_estimates, "", batch.status.to_numpy())[np.cumsum(is_fitted) - 1]
    doubts = np.where(batch.converged | ~batch._has_estimates, "", batch.status.to_numpy())
    if not is_fitted.all():
        latest = np.cumsum(is_fitted) - 1
        grouping = batch._grouping.on(origins.with_problems(dict(enumerate(reasons))), latest)
        batch = type(batch)(grouping, type(batch._rows)(*(rows[latest] for rows in batch._rows)))

    wanted = np.minimum(plan.steps, lengths[owners] - ends)
    actual = panel.y.take(owners).after(ends).window(plan.steps)
    columns, problems, explosions = forecasting.Forecaster(
        batch, batch._grouping, plan.steps, plan.prob, actual
    ).run(wanted)
    reasons[list(problems)] = list(problems.values())
    origin, horizon = np.nonzero(~np.isnan(columns["lower"]))
    if not len(origin):
        raise ValueError(_named(panel, owners, ends, reasons, "have no forecast, which is all"))
    if (reasons != "").any():
        frames.warn(
            _named(panel, owners, ends, reasons, "lack forecasts, which are left out"),
            RuntimeWarning,
        )
    if (doubts != "").any():
        frames.warn(
            _named(panel, owners[is_fitted], ends[is_fitted], doubts, "have not converged"),
            RuntimeWarning,
        )
    if explosions:
        causes = np.array([explosions.get(k, "") for k in range(len(owners))], object)
        frames.warn(_named(panel, owners, ends, causes, "explode"), RuntimeWarning)
    if not counts.all():
        first = int(np.argmin(counts))
        cause = panel.problems[first] or "It has no period to forecast from start on."
        example = f"For {quoted(panel.names, first)}: {cause}"
        frames.warn(f"{np.sum(counts == 0)} series have no origin. {example}", RuntimeWarning)

    series, errors = owners[origin], actual - columns["mean"]
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled = errors / _naive_errors(origins, plan.season)[:, None]
    values = {"actual": actual} | columns | {"error": errors, "scaled_error": scaled}
    last = panel.timeline.labels(series, ends[origin] - 1)
    labels = {
        "time": panel.timeline.labels(series, ends[origin] + horizon),
        "series": panel.names.to_flat_index()[series],
    }
    index = pd.MultiIndex.from_arrays([last, horizon + 1], names=["origin", "horizon"])
    table = pd.DataFrame(
        labels | {name: rows[origin, horizon] for name, rows in values.items()}, index
    )
    return BatchBacktest(table, panel, plan.prob)
