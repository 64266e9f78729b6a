"""Forecasts from many past origins, and their scores."""

import dataclasses
import warnings
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from jaxssm import plots
from jaxssm.aliases import DateInput
from jaxssm.inference.checks import as_count
from jaxssm.labelled import calendars, dates, frames
from jaxssm.models.common import outlier_treatment, tables
from jaxssm.models.common.inputs import Future, Inputs
from jaxssm.models.common.tables import BandColumns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxssm.models.common.model import Model
    from jaxssm.models.common.result import Result

_FitFunction: TypeAlias = Callable[["Model", Inputs], "Result"]

_MAX_SERIES_IN_A_MESSAGE = 20
_MAX_ORIGINS_IN_A_MESSAGE = 12


@dataclasses.dataclass(frozen=True, repr=False)
class Backtest:
    """The result of a model's `backtest`. Print it for its scores.

    Attributes:
        forecasts: a row for each origin, which is the last period seen, and each horizon. Its
            columns are "time", "series", "actual", the bands, "error" (actual less mean),
            "scaled_error", "crps" and "log_score".
        data: the data, with a row for each period.
        prob: the probability of the bands.
    """

    forecasts: pd.DataFrame
    data: pd.DataFrame
    prob: float

    def scores(self, series: Hashable = None) -> pd.DataFrame:
        """Averages the scores over the origins. Values that are missing do not count.

        Args:
            series: a column of the data. By default all are pooled, which suits "mase", "coverage"
                and "log_score", but not the scores that have units.

        Returns:
            A row for each horizon, with "count", "bias", "mae", "rmse", "mase", "coverage", "crps"
            and "log_score". MASE is the absolute error over that of the naive forecast in
            the origin's own sample. The log score is the log of each value's predictive density, so
            higher is better; for CRPS lower is.
        """
        forecasts = self._forecasts_of(series).dropna(subset=["actual", "lower"])
        terms = {
            "bias": forecasts["error"],
            "mae": forecasts["error"].abs(),
            "rmse": forecasts["error"] ** 2,
            "mase": forecasts["scaled_error"].abs(),
            "coverage": forecasts["actual"].between(forecasts["lower"], forecasts["upper"]),
        }
        all_terms = pd.DataFrame(terms).assign(**forecasts[["crps", "log_score"]])
        by_horizon = all_terms.groupby(level="horizon")
        table = by_horizon.mean()
        table.insert(0, "count", by_horizon.size())
        return table.assign(rmse=table["rmse"] ** 0.5)

    @property
    def _names(self) -> pd.Index:
        """The names of the series."""
        return self.data.columns

    def _values_of(self, series: Hashable) -> pd.Series:
        """Returns the data of one series."""
        return self.data[series]

    def _forecasts_of(self, series: Hashable) -> pd.DataFrame:
        """Returns the rows of `forecasts` for one series, or all of them for None."""
        if series is None:
            return self.forecasts
        if series not in self._names:
            first_names = list(self._names[:_MAX_SERIES_IN_A_MESSAGE])
            ellipsis = ", …" if len(self._names) > _MAX_SERIES_IN_A_MESSAGE else ""
            raise ValueError(f"series must be one of {first_names}{ellipsis}, not {series!r}.")
        return self.forecasts[self.forecasts["series"].isin([series])]

    def __repr__(self) -> str:
        origins = self.forecasts.index.unique("origin")
        scores = self.scores().to_string(float_format="{:.4g}".format)
        return f"Backtest from {len(origins)} origins, {origins[0]} to {origins[-1]}\n{scores}"

    def plot(self, series: Hashable = None, horizon: int = 1) -> "Figure":
        """Plots each origin's forecast over the data, and the scores by horizon.

        Args:
            series: a column of the data; by default the first.
            horizon: the horizon whose band is drawn.

        Returns:
            The Matplotlib figure.
        """
        series = self.forecasts["series"].iloc[0] if series is None else series
        forecasts = self._forecasts_of(series)
        scores = self.scores(series)
        if horizon not in scores.index:
            raise ValueError(f"horizon must be from 1 to {scores.index[-1]}, not {horizon!r}.")
        actual = self._values_of(series)
        return plots.plot_backtest(actual, forecasts, scores, horizon, self.prob)


class BacktestPlan(NamedTuple):
    """The arguments of `Model.backtest`. A `refit` of zero fits only at the first origin."""

    steps: int
    every: int
    window: int | None
    refit: int
    prob: float
    season: int

    @classmethod
    def from_arguments(
        cls, steps: int, every: int, window: int | None, refit: bool | int, prob: float, season: int
    ) -> "BacktestPlan":
        """Returns the plan of the user's arguments, or raises if one of them is not valid."""
        tables.band_probabilities(prob)  # It raises unless prob is a probability.
        return cls(
            as_count("steps", steps),
            as_count("every", every),
            None if window is None else as_count("window", window),
            as_count("refit", refit, 0),
            prob,
            as_count("season", season),
        )


def _position_of_date(index: pd.Index, start: DateInput) -> int | None:
    """Returns the position of the first row at or after a date. It is None if the date cannot be
    read, or lies outside the data."""
    try:
        positions = np.arange(len(index))[index.get_loc(start)]
        return int(np.ravel(positions)[0])
    except (KeyError, TypeError, ValueError, IndexError):
        if not calendars.is_dated(index):
            return None
    try:
        label = frames.match_labels(dates.as_index([start]), index)[0]
        if isinstance(label, pd.Period):
            has_periods = isinstance(index, pd.PeriodIndex)
            label = label.asfreq(index.freq, "start") if has_periods else label.start_time
        return int(index.searchsorted(label)) if index[0] < label <= index[-1] else None
    except (TypeError, ValueError):
        return None


def _is_year(index: pd.Index, start: int | np.integer) -> bool:
    """Returns whether a whole number is one of the years of a dated index."""
    return calendars.is_dated(index) and max(1000, index[0].year) <= int(start) <= index[-1].year


def is_label(index: pd.Index, start: int | np.integer) -> bool:
    """Returns whether a whole number names a period, rather than counting periods. In an index
    that merely numbers its rows from 0 or 1, it counts."""
    if _is_year(index, start):
        return True
    return bool(index.dtype.kind in "iu" and index[0] > 1 and start in index)


def find_first_forecast(
    index: pd.Index, start: DateInput | np.integer, may_count: bool = True
) -> int:
    """Returns the position of the first period to forecast.

    Args:
        start: a date, which may be text; a year; or, if `may_count`, a number of periods. A
            negative number counts from the end.
    """
    if not isinstance(start, int | np.integer):
        position = _position_of_date(index, start)
    elif _is_year(index, start):
        position = int(np.argmax(index.year >= start))
    elif is_label(index, start):
        position = int(index.get_loc(start))
    elif may_count and abs(int(start)) < len(index):
        position = int(start) % len(index)
    else:
        position = None
    if position is None:
        raise ValueError(
            f"start must be a period from {index[0]} to {index[-1]}, or a number of periods "
            f"below {len(index)}, not {start!r}."
        )
    return position


def naive_errors(y: np.ndarray, season: int) -> np.ndarray:
    """Returns the scale of MASE for each of some series (series, T): the mean absolute change over
    a season. For a quarterly series among monthly ones, the change is over whole quarters."""
    is_observed = ~np.isnan(y)
    # A series that never has two values in a row is spaced by their distances' common divisor.
    is_sparse = ~(is_observed[:, 1:] & is_observed[:, :-1]).any(axis=1)
    offsets = np.arange(y.shape[1]) - is_observed[is_sparse].argmax(axis=1, keepdims=True)
    spacings = np.ones(len(y), int)
    spacings[is_sparse] = np.maximum(1, np.gcd.reduce(offsets * is_observed[is_sparse], axis=1))
    lags = np.lcm(season, spacings)
    errors = np.full(len(y), np.nan)
    for lag in np.unique(lags):
        rows = y[lags == lag]
        changes = np.abs(rows[:, lag:] - rows[:, :-lag])
        counts = np.count_nonzero(~np.isnan(changes), axis=1)
        errors[lags == lag] = np.nansum(changes, axis=1) / np.where(counts, counts, np.nan)
    return errors


def _varying_columns(inputs: Inputs, key: Hashable) -> np.ndarray:
    """Returns a mask of the columns of one key's regressors that vary over the rows with data."""
    rows = inputs.regressors[key][inputs.frame.notna().to_numpy().any(axis=1)]
    varies = np.fmax.reduce(rows) > np.fmin.reduce(rows)
    return np.atleast_1d(varies.any(axis=tuple(range(rows.ndim - 2))))


def _idle_columns(inputs: Inputs, sample: Inputs) -> dict[Hashable, np.ndarray]:
    """Returns masks of the regressors' columns that vary in the data, but not yet in a sample."""
    return {
        key: _varying_columns(inputs, key) & ~_varying_columns(sample, key)
        for key in inputs.regressors
    }


def _fit_span(
    model: "Model", inputs: Inputs, span: slice, fit: _FitFunction
) -> tuple["Result", Inputs]:
    """Fits a span of the periods. If that fails and some regressors have not varied yet, it tries
    again without them.

    Returns:
        The result, and the inputs of the model that was fitted, over all the periods.
    """
    try:
        return fit(model, inputs.select_periods(span)), inputs
    except ValueError:
        idle_columns = _idle_columns(inputs, inputs.select_periods(span))
        if not any(is_idle.any() for is_idle in idle_columns.values()):
            raise
    smaller_model, smaller_inputs = model._drop_regressors(inputs, idle_columns)
    result = fit(smaller_model, smaller_inputs.select_periods(span))
    frames.warn("Regressors that had not varied yet were left out.", RuntimeWarning)
    return result, smaller_inputs


def _apply_to_sample(result: "Result", sample: Inputs, masks_outliers: bool) -> "Result":
    """Returns the result of a later sample at the parameters of an earlier fit."""
    sample = result.model._validate_inputs(sample)
    if masks_outliers:
        sample = outlier_treatment.treat_outliers(result.model, sample, "missing").inputs
    return result._condition_on(sample)


def _score_origin(result: "Result", inputs: Inputs, span: slice, plan: BacktestPlan) -> BandColumns:
    """Forecasts the periods after a span, and returns the table's columns for that origin, each
    with a value for every horizon and series."""
    frame = inputs.frame
    end = span.stop
    actual = frame.to_numpy()[end : end + plan.steps]
    first_row = end - len(result.data)  # The model may have dropped rows at the span's start.
    regressors = {
        key: rows[first_row : end + plan.steps] for key, rows in inputs.regressors.items()
    }
    future = Future(frame.index[end : end + plan.steps], regressors)
    forecast = result._forecast_columns(future, plan.prob, actual)
    result._warn_of_explosion(future, forecast)
    errors = actual - forecast["mean"]
    steps, series = np.indices(actual.shape)
    columns = {
        "end": np.full_like(series, end),
        "horizon": steps + 1,
        "series": series,
        "actual": actual,
        **forecast,
        "error": errors,
        "scaled_error": errors / naive_errors(frame.to_numpy()[span].T, plan.season),
    }
    return {name: np.ravel(column) for name, column in columns.items()}


def _report_failures(failures: dict[str, Exception], has_forecasts: bool) -> None:
    """Warns of the origins whose fit failed, or raises if no origin is left."""
    origin, cause = next(iter(failures.items()))
    if not has_forecasts:
        raise type(cause)(f"No origin has a forecast. At {origin}: {cause}") from cause
    origins = ", ".join(list(failures)[:_MAX_ORIGINS_IN_A_MESSAGE])
    if len(failures) > _MAX_ORIGINS_IN_A_MESSAGE:
        origins += ", …"
    frames.warn(
        f"{len(failures)} origins have no forecast, and are left out: {origins}. "
        f"At {origin}: {cause}",
        RuntimeWarning,
    )


def _tabulate_forecasts(origin_columns: list[BandColumns], frame: pd.DataFrame) -> pd.DataFrame:
    """Joins what `_score_origin` gave for each origin into `Backtest.forecasts`, with the data's
    labels in place of positions."""
    columns = {}
    for name in origin_columns[0]:
        columns[name] = np.concatenate([of_origin[name] for of_origin in origin_columns])
    origins = columns.pop("end") - 1
    horizons = columns.pop("horizon")
    series = columns.pop("series")
    index = pd.MultiIndex.from_arrays([frame.index[origins], horizons], names=["origin", "horizon"])
    labels = {"time": frame.index[origins + horizons], "series": frame.columns[series]}
    return pd.DataFrame(labels | columns, index)


def run_backtest(
    model: "Model",
    inputs: Inputs,
    fit: _FitFunction,
    start: DateInput,
    plan: BacktestPlan,
    progress_bar: bool,
    masks_outliers: bool,
) -> Backtest:
    """Fits, forecasts and scores at each origin in turn. The fits' warnings are gathered into one.

    Args:
        fit: returns the result of a model on a sample.
        masks_outliers: whether an origin that is not refitted takes its outliers as missing.
    """
    frame = inputs.frame
    with inputs.use_date_forms():
        ends = range(find_first_forecast(frame.index, start), len(frame), plan.every)
    if plan.window is not None and plan.window > ends[0]:
        raise ValueError(
            f"window is {plan.window}, but there are only {ends[0]} periods before start. Take a "
            "shorter window, or a later start."
        )
    origin_columns = []
    first_warnings = []
    failures: dict[str, Exception] = {}
    last_fit = None
    for i, end in enumerate(tqdm(ends, unit=" origins", disable=not progress_bar, delay=2)):
        span = slice(0 if plan.window is None else end - plan.window, end)
        origin = frame.index[end - 1]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            warnings.simplefilter("always", outlier_treatment.OutlierWarning)
            try:
                if last_fit is None or (plan.refit and i % plan.refit == 0):
                    last_fit, model_inputs = _fit_span(model, inputs, span, fit)
                    result = last_fit
                else:
                    result = _apply_to_sample(
                        last_fit, model_inputs.select_periods(span), masks_outliers
                    )
                origin_columns.append(_score_origin(result, model_inputs, span, plan))
            except (ValueError, FloatingPointError) as error:
                failures[calendars.format_label(origin)] = error
        if caught:
            first_warnings.append(f"at {origin}: {caught[0].message}")
    if failures:
        _report_failures(failures, has_forecasts=bool(origin_columns))
    if first_warnings:
        frames.warn(
            f"{len(first_warnings)} fits warned, the first {first_warnings[0]}", RuntimeWarning
        )
    return Backtest(_tabulate_forecasts(origin_columns, frame), frame, plan.prob)
