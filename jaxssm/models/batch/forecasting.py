"""Computes the forecasts of a batch, and their scores."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxssm.fit.plan import divide_rounding_up
from jaxssm.labelled import calendars
from jaxssm.models.batch import screening
from jaxssm.models.batch.groups import Grouping, SeriesGroup
from jaxssm.models.batch.inputs import BatchInputs, SeriesProblems
from jaxssm.models.common import forecast_scores, tables
from jaxssm.models.common.inputs import Future
from jaxssm.models.common.tables import BandColumns

if TYPE_CHECKING:
    from jaxssm.models.batch.result import Batch

_SCORES = ("crps", "log_score")
_MAX_MOMENTS = 2**21  # in memory at one time, over all series, draws and steps
_MAX_QUANTILE_STEPS = 40


def _find_mixture_quantile(
    means: np.ndarray, sds: np.ndarray, level: float, guess: np.ndarray
) -> np.ndarray:
    """Returns a quantile of each cell's mixture of normals with equal weights.

    It solves mean Φ((q − mean) / sd) = `level` by Newton's steps, and bisects where a step would
    leave the bracket that is known to hold q.

    Args:
        means, sds: (draws, cells).
        guess: (cells,). A cell whose guess is not finite keeps it.
    """
    quantiles = guess.copy()
    cells = np.flatnonzero(np.isfinite(guess))
    low = (means - 8 * sds).min(axis=0)
    high = (means + 8 * sds).max(axis=0)
    tolerance = 1e-2 * min(level, 1 - level)
    for _ in range(_MAX_QUANTILE_STEPS):
        q = quantiles[cells]
        cell_sds = sds[:, cells]
        z = (q - means[:, cells]) / cell_sds
        excess = ndtr(z).mean(axis=0) - level
        density = np.mean(np.exp(-0.5 * z**2) / cell_sds, axis=0) / np.sqrt(2 * np.pi)
        low[cells] = np.where(excess < 0, q, low[cells])
        high[cells] = np.where(excess > 0, q, high[cells])
        newton_q = q - excess / density
        is_in_bracket = (newton_q >= low[cells]) & (newton_q <= high[cells])
        quantiles[cells] = np.where(is_in_bracket, newton_q, (low[cells] + high[cells]) / 2)
        cells = cells[~is_in_bracket | (np.abs(excess) > tolerance)]
        if not len(cells):
            break
    return quantiles


def _summarise_normals(moments: np.ndarray, prob: float, actual: np.ndarray | None) -> BandColumns:
    """Returns the columns, each (series, steps), of forecasts that mix a normal for each draw.

    Args:
        moments: the mean and the variance of each normal, (series, draws, 2, steps).
        actual: the values to be scored, if any.
    """
    means, variances = moments.transpose(2, 1, 0, 3)
    num_draws = len(means)
    with np.errstate(all="ignore"):
        sds = np.sqrt(variances)
        if num_draws == 1:
            mean, sd = means[0], sds[0]
        else:
            mean = means.mean(axis=0)
            sd = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
        quantiles = tables.normal_quantiles(mean, sd**2, prob)
        if num_draws > 1:  # The quantiles of one normal are only first guesses.
            flat_means = means.reshape(num_draws, -1)
            flat_sds = sds.reshape(num_draws, -1)
            quantiles = [
                _find_mixture_quantile(flat_means, flat_sds, level, guess.ravel()).reshape(sd.shape)
                for level, guess in zip(tables.band_probabilities(prob), quantiles, strict=True)
            ]
        columns = dict(zip(tables.STATISTICS, [mean, sd, *quantiles], strict=True))
        if actual is None:
            return columns
        log_score = forecast_scores.normal_mixture_log_density(actual, means[None], variances[None])
        crps = forecast_scores.crps_of_mixture(actual, means, sds)
        return columns | {"crps": crps, "log_score": log_score}


class BatchForecasts(NamedTuple):
    """The forecasts of all series of a batch.

    Attributes:
        columns: each (series, steps), with NaN where there is no forecast.
        problems: why some series that have estimates lack a forecast.
        explosions: why the forecasts of some series are far beyond their data.
    """

    columns: BandColumns
    problems: SeriesProblems
    explosions: SeriesProblems


class Forecaster:
    """Forecasts a batch in parts of bounded size.

    Args:
        batch: has the parameters.
        grouping: that of the batch, with the future's regressors.
        steps: the longest horizon.
        prob: the probability between the bands.
        actual: the values to be scored, if any: (series, steps).
    """

    def __init__(
        self,
        batch: "Batch",
        grouping: Grouping,
        steps: int,
        prob: float,
        actual: np.ndarray | None = None,
    ) -> None:
        self._batch = batch
        self._grouping = grouping
        self._steps = steps
        self._prob = prob
        self._actual = actual
        self._column_names = tables.STATISTICS + (() if actual is None else _SCORES)
        self._problems: SeriesProblems = {}
        self._explosions: SeriesProblems = {}

    def forecast(self, horizons: np.ndarray) -> BatchForecasts:
        """Forecasts series i for `horizons[i]` steps, or as far as its regressors reach."""
        columns = self._make_blank_columns(len(horizons))
        wanted_series = np.flatnonzero(self._batch._has_estimates & (horizons > 0))
        _, num_draws, _ = self._batch._get_parameter_draws(wanted_series[:0]).shape
        for block in self._grouping.inputs.split_into_blocks(wanted_series, self._steps):
            num_parts = divide_rounding_up(len(block) * num_draws * self._steps, _MAX_MOMENTS)
            for part in np.array_split(block, num_parts):
                for group, members, positions in self._grouping.split_by_group(part):
                    series = part[positions]
                    group_columns = self._forecast_group(group, members, horizons[series])
                    for name, rows in group_columns.items():
                        columns[name][series] = rows
        problems = dict(sorted(self._problems.items()))
        explosions = dict(sorted(self._explosions.items()))
        return BatchForecasts(columns, problems, explosions)

    def _make_blank_columns(self, num_series: int) -> BandColumns:
        return {name: np.full((num_series, self._steps), np.nan) for name in self._column_names}

    def _limit_to_regressors(self, series: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        """Cuts each horizon at the first step that lacks a regressor, and records that problem.

        A regressor that a series leaves out is not needed.
        """
        inputs, dropped = self._grouping.inputs, self._grouping.dropped
        for key, rows in inputs.regressors.items():
            future = rows.take(series).drop_first(inputs.lengths[series]).window(self._steps)
            is_missing = ~np.isfinite(future.reshape(len(series), self._steps, -1))
            is_missing &= (np.arange(self._steps) < horizons[:, None])[..., None]
            if key in dropped:
                is_missing &= ~dropped[key][series, None]
            is_incomplete = is_missing.any(axis=2)
            source = inputs.sources[key]
            option = source.name if source.carries_forward else "regressors"
            for position in np.flatnonzero(is_incomplete.any(axis=1)):
                number = int(series[position])
                message = screening.describe_first_missing(
                    inputs, key, is_missing[position], number, inputs.lengths[number]
                )
                self._problems[number] = f"{message} Pass the future's rows as {option}=."
            horizons = np.where(is_incomplete.any(axis=1), is_incomplete.argmax(axis=1), horizons)
        return horizons

    def _forecast_group(
        self, group: SeriesGroup, members: np.ndarray, horizons: np.ndarray
    ) -> BandColumns:
        """Forecasts some members of a group, with NaN beyond each one's horizon."""
        series = group.series[members]
        horizons = self._limit_to_regressors(series, horizons)
        values = group.to_engine_columns(members, self._batch._get_parameter_draws(series))
        with group.engine.use_devices():
            moments = group.engine.forecast_moments(members, values, self._steps)
        if moments is None:
            columns = self._forecast_separately(series, horizons)
        else:
            actual = None if self._actual is None else self._actual[series]
            columns = _summarise_normals(moments, self._prob, actual)
        is_wanted = np.arange(self._steps) < horizons[:, None]
        is_valid = np.isfinite(columns["upper"] - columns["lower"])
        for number in series[(is_wanted & ~is_valid).any(axis=1)].tolist():
            self._problems.setdefault(
                number, "At its estimates, the model is not valid in the future's periods."
            )
        is_kept = is_wanted & is_valid
        if is_kept.all():
            return columns
        return {name: np.where(is_kept, rows, np.nan) for name, rows in columns.items()}

    def _forecast_separately(self, series: np.ndarray, horizons: np.ndarray) -> BandColumns:
        """Forecasts some series one by one, each through its own result."""
        columns = self._make_blank_columns(len(series))
        traces = dict(self._grouping.traces)
        for position in np.flatnonzero(horizons):
            number = int(series[position])
            steps = int(horizons[position])
            setup = self._grouping.make_setup(number, traces)
            inputs = setup.inputs
            length = len(inputs.frame) + steps
            regressors: dict = {
                key: source.rows.values[:length] for key, source in inputs.sources.items()
            }
            future = Future(calendars.continue_index(inputs.frame.index, steps), regressors)
            try:
                fit = self._batch._make_result(number, setup)
                actual = None if self._actual is None else self._actual[number, :steps, None]
                series_columns = fit._forecast_columns(future, self._prob, actual)
            except (ValueError, FloatingPointError) as error:
                self._problems[number] = str(error)
                continue
            if fit._blind_spots.spots and np.isnan(series_columns["lower"]).any():
                self._problems[number] = fit._blind_spots.notes(inputs)[0]
            explosion = fit._explain_explosion(future, series_columns)
            if explosion:
                self._explosions[number] = explosion
            for name in self._column_names:
                columns[name][position, :steps] = series_columns[name][:, 0]
        return columns


def find_series_with_future(inputs: BatchInputs, has_estimates: np.ndarray) -> np.ndarray:
    """Returns the series whose next periods have labels, and so get rows in a forecast's table."""
    timeline = inputs.panel.timeline
    is_ordered = np.array([calendars.is_ordered(calendar) for calendar in timeline.calendars])
    has_ordered_calendar = (timeline.calendar_number >= 0) & is_ordered[timeline.calendar_number]
    return np.flatnonzero(has_estimates | has_ordered_calendar)


def make_future_index(inputs: BatchInputs, series: np.ndarray, steps: int) -> pd.MultiIndex:
    """Returns the index of a forecast's table: each series' name, with its next `steps` periods."""
    panel = inputs.panel
    id_columns, time_columns, _ = panel.columns
    periods = inputs.lengths[series, None] + np.arange(steps)
    times, time_codes = panel.timeline.label_codes(series[:, None], periods)
    names = panel.names[series]
    if not isinstance(names, pd.MultiIndex):
        if isinstance(id_columns, list):
            id_name = id_columns[0]
        else:
            id_name = "id" if id_columns is None else id_columns
        names = pd.MultiIndex.from_arrays([names], names=[id_name])
    time_name = "time" if time_columns is None or isinstance(time_columns, list) else time_columns
    name_codes = [np.repeat(codes, steps) for codes in names.codes]
    return pd.MultiIndex(
        [*names.levels, times],
        [*name_codes, time_codes.ravel()],
        names=[*names.names, time_name],
        verify_integrity=False,
    )
