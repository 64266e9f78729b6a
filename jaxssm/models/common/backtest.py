"""Forecasts from many past origins, and their scores."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from jaxssm import plots
from jaxssm.inference.checks import as_count
from jaxssm.labelled import calendars, dates, frames
from jaxssm.models.common import dominance, tables
from jaxssm.models.common.inputs import Future, Inputs

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False)
class Backtest:
    """The result of a model's `backtest`. Print it for its scores.

    Attributes:
        forecasts: a row for each origin, which is the last period seen, and each horizon. Its
            columns are "time", "series", "actual", the bands, "error" (actual less mean),
            "scaled_error", "crps" and "log_score".
        data: with a row for each period.
        prob: the probability of the bands.
    """

    forecasts: pd.DataFrame
    data: pd.DataFrame
    prob: float

    def scores(self, series: Any = None) -> pd.DataFrame:
        """The means over the origins. Values that are missing do not count.

        Args:
            series: a column of the data. By default all are pooled, which suits "mase", "coverage"
                and "log_score", but not the scores that have units.

        Returns:
            A row for each horizon, with "count", "bias", "mae", "rmse", "mase", "coverage", "crps"
            and "log_score". MASE is the absolute error over that of the naive forecast in
            the origin's own sample. The log score is the log of each value's predictive density, so
            higher is better; for CRPS lower is.
        """
        own = self._of(series).dropna(subset=["actual", "lower"])
        columns = {
            "bias": own["error"],
            "mae": own["error"].abs(),
            "rmse": own["error"] ** 2,
            "mase": own["scaled_error"].abs(),
            "coverage": own["actual"].between(own["lower"], own["upper"]),
        }
        groups = pd.DataFrame(columns).assign(**own[["crps", "log_score"]]).groupby(level="horizon")
        table = groups.mean()
        table.insert(0, "count", groups.size())
        return table.assign(rmse=table["rmse"] ** 0.5)

    @property
    def _names(self) -> pd.Index:
        return self.data.columns

    def _values_of(self, series: Any) -> pd.Series:
        return self.data[series]

    def _of(self, series: Any) -> pd.DataFrame:
        if series is None:
            return self.forecasts
        if series not in self._names:
            ellipsis = ", …" if len(self._names) > 20 else ""
            raise ValueError(
                f"series must be one of {list(self._names[:20])}{ellipsis}, not {series!r}."
            )
        return self.forecasts[self.forecasts["series"].isin([series])]

    def __repr__(self) -> str:
        origins = self.forecasts.index.unique("origin")
        scores = self.scores().to_string(float_format="{:.4g}".format)
        return f"Backtest from {len(origins)} origins, {origins[0]} to {origins[-1]}\n{scores}"

    def plot(self, series: Any = None, horizon: int = 1) -> "Figure":
        """Plots each origin's forecast over the data, and the scores by horizon.

        Args:
            series: a column of the data; by default the first.
            horizon: the one whose band is drawn.

        Returns:
            The Matplotlib figure.
        """
        series = self.forecasts["series"].iloc[0] if series is None else series
        own, scores = self._of(series), self.scores(series)
        if horizon not in scores.index:
            raise ValueError(f"horizon must be from 1 to {scores.index[-1]}, not {horizon!r}.")
        return plots.backtest_panels(self._values_of(series), own, scores, horizon, self.prob)


class Plan(NamedTuple):
    """The arguments of `Model.backtest`. A `refit` of zero is never."""

    steps: int
    every: int
    window: int | None
    refit: int
    prob: float
    season: int

    @classmethod
    def checked(
        cls, steps: int, every: int, window: int | None, refit: bool | int, prob: float, season: int
    ) -> "Plan":
        tables.tails(prob)
        return cls(
            as_count("steps", steps),
            as_count("every", every),
            None if window is None else as_count("window", window),
            as_count("refit", refit, 0),
            prob,
            as_count("season", season),
        )


def _position_from(index: pd.Index, start: Any) -> int | None:
    """Of the first row at or after a date that lies within the data."""
    try:
        return int(np.ravel(np.arange(len(index))[index.get_loc(start)])[0])
    except (KeyError, TypeError, ValueError, IndexError):
        if not calendars.is_dated(index):
            return None
    try:
        label = dates.as_index([start])
        label = frames.like(label, index)[0]
        if isinstance(label, pd.Period):
            is_periods = isinstance(index, pd.PeriodIndex)
            label = label.asfreq(index.freq, "start") if is_periods else label.start_time
        return int(index.searchsorted(label)) if index[0] < label <= index[-1] else None
    except (TypeError, ValueError):
        return None


def _is_year(index: pd.Index, start: int | np.integer) -> bool:
    return calendars.is_dated(index) and max(1000, index[0].year) <= int(start) <= index[-1].year


def is_label(index: pd.Index, start: int | np.integer) -> bool:
    """Whether a whole number names a period, or else counts periods."""
    return _is_year(index, start) or bool(
        index.dtype.kind in "iu" and index[0] > 1 and start in index
    )


def first_forecast(index: pd.Index, start: Any, may_count: bool = True) -> int:
    """The position of a date, which may be spelt; of a year; or a number of periods."""
    if not isinstance(start, int | np.integer):
        position = _position_from(index, start)
    elif _is_year(index, start):
        position = int(np.argmax(index.year >= start))
    elif is_label(index, start):
        position = int(index.get_loc(start))
    else:
        position = int(start) % len(index) if may_count and abs(int(start)) < len(index) else None
    if position is None:
        raise ValueError(
            f"start must be a period from {index[0]} to {index[-1]}, or a number of periods "
            f"below {len(index)}, not {start!r}."
        )
    return position


def naive_errors(y: np.ndarray, season: int) -> np.ndarray:
    """The mean absolute change over a season, for series (series, T). That of a quarterly series
    among monthly ones is over whole quarters."""
    is_seen, errors = ~np.isnan(y), np.full(len(y), np.nan)
    spacings = np.ones(len(y), int)
    is_sparse = ~(is_seen[:, 1:] & is_seen[:, :-1]).any(axis=1)
    offsets = np.arange(y.shape[1]) - is_seen[is_sparse].argmax(axis=1, keepdims=True)
    spacings[is_sparse] = np.maximum(1, np.gcd.reduce(offsets * is_seen[is_sparse], axis=1))
    lags = np.lcm(season, spacings)
    for lag in np.unique(lags):
        rows = y[lags == lag]
        changes = np.abs(rows[:, lag:] - rows[:, :-lag])
        counts = np.count_nonzero(~np.isnan(changes), axis=1)
        errors[lags == lag] = np.nansum(changes, axis=1) / np.where(counts, counts, np.nan)
    return errors


def _idle_columns(inputs: Inputs, past: Inputs) -> dict[Any, np.ndarray]:
    """For each regressor's columns, whether they vary in the data, but not yet in the past."""

    def varies(part: Inputs, key: Any) -> np.ndarray:
        rows = part.known[key][part.frame.notna().to_numpy().any(axis=1)]
        return np.atleast_1d(
            (np.fmax.reduce(rows) > np.fmin.reduce(rows)).any(axis=tuple(range(rows.ndim - 2)))
        )

    return {key: varies(inputs, key) & ~varies(past, key) for key in inputs.known}


def _fit_at(model: Any, inputs: Inputs, span: slice, fit: Callable[..., Any]) -> tuple[Any, Inputs]:
    """The fit to some periods, and the inputs of its model over all. If regressors that have not
    varied yet make it fail, it does without them."""
    try:
        return fit(model, inputs.rows(span)), inputs
    except ValueError:
        idle = _idle_columns(inputs, inputs.rows(span))
        if not any(columns.any() for columns in idle.values()):
            raise
    smaller, inputs = model._without(inputs, idle)
    result = fit(smaller, inputs.rows(span))
    frames.warn("Regressors that had not varied yet were left out.", RuntimeWarning)
    return result, inputs


def _scored(result: Any, inputs: Inputs, span: slice, plan: Plan) -> dict[str, np.ndarray]:
    """The columns of the table for one origin."""
    end, frame = span.stop, inputs.frame
    actual, first = frame.to_numpy()[end : end + plan.steps], end - len(result.data)
    known = {key: rows[first : end + plan.steps] for key, rows in inputs.known.items()}
    future = Future(frame.index[end : end + plan.steps], known)
    columns = result._forecast_columns(future, plan.prob, actual)
    result._warn_of_explosion(future, columns)
    naive = naive_errors(frame.to_numpy()[span].T, plan.season)
    horizons, series = np.indices(actual.shape)
    places = {"end": end + 0 * series, "horizon": horizons + 1, "series": series, "actual": actual}
    errors = {"error": actual - columns["mean"], "scaled_error": (actual - columns["mean"]) / naive}
    return {name: np.ravel(column) for name, column in (places | columns | errors).items()}


def run(
    model: Any,
    inputs: Inputs,
    fit: Callable[..., Any],
    start: Any,
    plan: Plan,
    progress_bar: bool,
    masks_outliers: bool,
) -> Backtest:
    """`fit(model, inputs)` gives a result."""
    frame, parts, warned, failed, fitted = inputs.frame, [], [], {}, None
    with inputs.reading_dates():
        ends = range(first_forecast(frame.index, start), len(frame), plan.every)
    if plan.window is not None and plan.window > ends[0]:
        raise ValueError(
            f"window is {plan.window}, but there are only {ends[0]} periods before start."
        )
    for i, end in enumerate(tqdm(ends, unit=" origins", disable=not progress_bar, delay=2)):
        span, origin = (
            slice(0 if plan.window is None else end - plan.window, end),
            frame.index[end - 1],
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            warnings.simplefilter("always", dominance.OutlierWarning)
            try:
                if fitted is None or (plan.refit and i % plan.refit == 0):
                    fitted, used = _fit_at(model, inputs, span, fit)
                    result = fitted
                else:
                    past = fitted.model._checked(used.rows(span))
                    if masks_outliers:
                        past = dominance.treated(fitted.model, past, "missing").inputs
                    result = fitted._given(past)
                parts.append(_scored(result, used, span, plan))
            except (ValueError, FloatingPointError) as error:
                failed[calendars.shown(origin)] = error
        warned += [f"at {origin}: {warning.message}" for warning in caught[:1]]
    if failed:
        origin, cause = next(iter(failed.items()))
        if not parts:
            raise type(cause)(f"No origin has a forecast. At {origin}: {cause}") from cause
        names = ", ".join(list(failed)[:12]) + (", …" if len(failed) > 12 else "")
        frames.warn(
            f"{len(failed)} origins have no forecast, and are left out: {names}. "
            f"At {origin}: {cause}",
            RuntimeWarning,
        )
    if warned:
        frames.warn(f"{len(warned)} fits warned, the first {warned[0]}", RuntimeWarning)
    table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    last, horizon = table.pop("end") - 1, table.pop("horizon")
    index = pd.MultiIndex.from_arrays([frame.index[last], horizon], names=["origin", "horizon"])
    labels = {"time": frame.index[last + horizon], "series": frame.columns[table.pop("series")]}
    return Backtest(pd.DataFrame(labels | table, index), frame, plan.prob)
