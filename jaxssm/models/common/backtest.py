"""Forecasts from many past origins, and their scores."""

import dataclasses
import numbers
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from jaxssm import plots
from jaxssm.labelled import calendars, dates, frames
from jaxssm.models.common.fit import Inputs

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
        own = self._of(series).dropna(subset="actual")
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

    def _of(self, series: Any) -> pd.DataFrame:
        if series is None:
            return self.forecasts
        if series not in self.data.columns:
            raise ValueError(f"series must be one of {list(self.data)}, not {series!r}.")
        return self.forecasts[[own == series for own in self.forecasts["series"]]]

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
        series = self.data.columns[0] if series is None else series
        own, scores = self._of(series), self.scores(series)
        if horizon not in scores.index:
            raise ValueError(f"horizon must be from 1 to {scores.index[-1]}, not {horizon!r}.")
        return plots.backtest_panels(self.data[series], own, scores, horizon, self.prob)


def _first_forecast(index: pd.Index, start: Any) -> int:
    """The position of a date, which may be spelt; or a number of periods."""
    counts = isinstance(start, numbers.Integral)
    if counts and index.dtype.kind in "iu" and index[0] > 1 and start in index:
        return int(index.get_loc(start))
    if counts and abs(start) < len(index):
        return int(start) % len(index)
    try:
        label = str(start) if counts and calendars.is_dated(index) else start
        return int(np.ravel(np.arange(len(index))[index.get_loc(label)])[0])
    except (KeyError, TypeError, ValueError, IndexError):
        try:
            return int(index.get_loc(frames.like(dates.as_index([start]), index)[0]))
        except (KeyError, TypeError, ValueError):
            raise ValueError(
                f"start must be a period from {index[0]} to {index[-1]}, or a number of periods "
                f"below {len(index)}, not {start!r}."
            ) from None


def _naive_error(past: np.ndarray, lag: int) -> np.ndarray:
    return pd.DataFrame(np.abs(past[lag:] - past[:-lag])).mean().to_numpy()


def run(
    model: Any,
    inputs: Inputs,
    fit: Callable[[Inputs], Any],
    start: Any,
    steps: int,
    every: int,
    window: int | None,
    refit: int,
    prob: float,
    season: int,
    progress_bar: bool,
) -> Backtest:
    """The arguments are those of `Model.backtest`. A `refit` of zero is never."""
    frame, parts, troubles = inputs.frame, [], []
    ends, values = range(_first_forecast(frame.index, start), len(frame), every), frame.to_numpy()
    if window is not None and window > ends[0]:
        raise ValueError(f"window is {window}, but there are only {ends[0]} periods before start.")
    for i, end in enumerate(tqdm(ends, unit=" origins", disable=not progress_bar, delay=2)):
        past = inputs.rows(slice(0 if window is None else end - window, end))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            if i == 0 or (refit and i % refit == 0):
                fitted = result = fit(past)
            else:
                result = fitted._given(model._checked(past))
        troubles += [f"at {frame.index[end - 1]}: {own.message}" for own in caught[:1]]
        actual, ahead = values[end : end + steps], inputs.rows(slice(end, end + steps))
        columns = result._scored(actual, prob, **model._future_options(ahead))
        columns["error"] = actual - columns["mean"]
        columns["scaled_error"] = columns["error"] / _naive_error(past.frame.to_numpy(), season)
        horizons, series = np.indices(actual.shape)
        places = {
            "end": end + 0 * series,
            "horizon": horizons + 1,
            "series": series,
            "actual": actual,
        }
        parts.append({name: np.ravel(own) for name, own in (places | columns).items()})
    if troubles:
        frames.warn(f"{len(troubles)} fits warned, the first {troubles[0]}", RuntimeWarning)
    table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    last, horizon = table.pop("end") - 1, table.pop("horizon")
    index = pd.MultiIndex.from_arrays([frame.index[last], horizon], names=["origin", "horizon"])
    labels = {"time": frame.index[last + horizon], "series": frame.columns[table.pop("series")]}
    return Backtest(pd.DataFrame(labels | table, index), frame, prob)
