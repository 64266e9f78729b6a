"""The forecasts of a batch, and their scores."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxssm.labelled import calendars
from jaxssm.models.batch import screening
from jaxssm.models.batch.groups import Group, Grouping
from jaxssm.models.batch.inputs import BatchInputs
from jaxssm.models.common import predictive, tables
from jaxssm.models.common.inputs import Future
from jaxssm.models.common.tables import Columns

if TYPE_CHECKING:
    from jaxssm.models.batch.result import Batch

_SCORES = ("crps", "log_score")
_MOST_MOMENTS = 2**21  # that are held at one time
_QUANTILE_STEPS = 40


def _mixture_quantile(
    means: np.ndarray, sds: np.ndarray, share: float, guess: np.ndarray
) -> np.ndarray:
    """Of normals (draws, cells) with equal weights, by Newton's steps within a bracket."""
    quantiles, cells = guess.copy(), np.flatnonzero(np.isfinite(guess))
    low, high = (means - 8 * sds).min(axis=0), (means + 8 * sds).max(axis=0)
    for _ in range(_QUANTILE_STEPS):
        point, spreads = quantiles[cells], sds[:, cells]
        z = (point - means[:, cells]) / spreads
        excess = ndtr(z).mean(axis=0) - share
        density = np.mean(np.exp(-0.5 * z**2) / spreads, axis=0) / np.sqrt(2 * np.pi)
        low[cells] = np.where(excess < 0, point, low[cells])
        high[cells] = np.where(excess > 0, point, high[cells])
        step = point - excess / density
        is_inside = (step >= low[cells]) & (step <= high[cells])
        quantiles[cells] = np.where(is_inside, step, (low[cells] + high[cells]) / 2)
        if not len(cells := cells[~is_inside | (np.abs(excess) > 1e-2 * min(share, 1 - share))]):
            break
    return quantiles


def of_normals(moments: np.ndarray, prob: float, actual: np.ndarray | None) -> Columns:
    """From the means and variances of each draw, (series, draws, 2, steps)."""
    means, variances = moments.transpose(2, 1, 0, 3)
    with np.errstate(all="ignore"):
        sds = np.sqrt(variances)
        if len(means) == 1:
            mean, sd = means[0], sds[0]
        else:
            mean, sd = means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))
        levels = tables.normal_levels(mean, sd**2, prob)
        if len(means) > 1:
            flat = [x.reshape(len(x), -1) for x in (means, sds)]
            levels = [
                _mixture_quantile(flat[0], flat[1], share, guess.ravel()).reshape(mean.shape)
                for share, guess in zip(tables.tails(prob), levels, strict=True)
            ]
        columns = dict(zip(tables.STATISTICS, [mean, sd, *levels], strict=True))
        if actual is None:
            return columns
        logs = predictive.normal_mixture(actual, means[None], variances[None])
        return columns | {"crps": predictive.crps_of_mixture(actual, means, sds), "log_score": logs}


class Forecasts(NamedTuple):
    """Of all the series of a batch.

    Attributes:
        columns: NaN where there is no forecast.
        problems: why some series that have estimates lack one.
        explosions: why those of some are far beyond their data.
    """

    columns: Columns
    problems: dict[int, str]
    explosions: dict[int, str]


class Forecaster:
    """Forecasts a batch in parts of bounded size.

    Args:
        grouping: the batch's, with the future's regressors.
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
        self._batch, self._grouping = batch, grouping
        self._steps, self._prob, self._actual = steps, prob, actual
        self._names = tables.STATISTICS + (() if actual is None else _SCORES)
        self._problems: dict[int, str] = {}
        self._explosions: dict[int, str] = {}

    def run(self, wanted: np.ndarray) -> Forecasts:
        """So many steps of each series, as far as its regressors reach."""
        columns = self._blank(len(wanted))
        fitted = np.flatnonzero(self._batch._has_estimates & (wanted > 0))
        moments_each = self._batch._parameter_rows(fitted[:0]).shape[1] * self._steps
        for block in self._grouping.inputs.blocks(fitted, self._steps):
            for series in np.array_split(block, -(-len(block) * moments_each // _MOST_MOMENTS)):
                for group, members, places in self._grouping.among(series):
                    part = self._of_group(group, members, wanted[series[places]])
                    for name, rows in part.items():
                        columns[name][series[places]] = rows
        problems, explosions = (dict(sorted(x.items())) for x in (self._problems, self._explosions))
        return Forecasts(columns, problems, explosions)

    def _blank(self, count: int) -> Columns:
        return {name: np.full((count, self._steps), np.nan) for name in self._names}

    def _known_steps(self, series: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """How many of them have their regressors. One that is left out is not needed."""
        inputs, idle = self._grouping.inputs, self._grouping.idle
        for key, rows in inputs.known.items():
            future = rows.take(series).after(inputs.lengths[series]).window(self._steps)
            unknown = ~np.isfinite(future.reshape(len(series), self._steps, -1))
            unknown &= (np.arange(self._steps) < wanted[:, None])[..., None]
            if key in idle:
                unknown &= ~idle[key][series, None]
            is_unknown = unknown.any(axis=2)
            option = inputs.sources[key].name if inputs.sources[key].persists else "regressors"
            for place in np.flatnonzero(is_unknown.any(axis=1)):
                member = int(series[place])
                message = screening.first_unknown(
                    inputs, key, unknown[place], member, inputs.lengths[member]
                )
                self._problems[member] = f"{message} Pass the future's rows as {option}=."
            wanted = np.where(is_unknown.any(axis=1), is_unknown.argmax(axis=1), wanted)
        return wanted

    def _of_group(self, group: Group, members: np.ndarray, wanted: np.ndarray) -> Columns:
        series = group.series[members]
        wanted = self._known_steps(series, wanted)
        values = group.narrowed(members, self._batch._parameter_rows(series))
        with group.engine.computing():
            moments = group.engine.forecast_moments(members, values, self._steps)
        if moments is None:
            columns = self._of_each(series, wanted)
        else:
            columns = of_normals(
                moments, self._prob, None if self._actual is None else self._actual[series]
            )
        is_wanted = np.arange(self._steps) < wanted[:, None]
        is_valid = np.isfinite(columns["upper"] - columns["lower"])
        for member in series[(is_wanted & ~is_valid).any(axis=1)].tolist():
            self._problems.setdefault(
                member, "At its estimates, the model is not valid in the future's periods."
            )
        if (is_kept := is_wanted & is_valid).all():
            return columns
        return {name: np.where(is_kept, rows, np.nan) for name, rows in columns.items()}

    def _of_each(self, series: np.ndarray, wanted: np.ndarray) -> Columns:
        """By each series' own result."""
        columns, traces = self._blank(len(series)), dict(self._grouping.traces)
        for place in np.flatnonzero(wanted):
            member, steps = int(series[place]), int(wanted[place])
            setup = self._grouping.setup_of(member, traces)
            periods = len(setup.inputs.frame) + steps
            known = {
                key: source.rows.values[:periods] for key, source in setup.inputs.sources.items()
            }
            future = Future(calendars.following(setup.inputs.frame.index, steps), known)
            try:
                result = self._batch._result(member, setup)
                actual = None if self._actual is None else self._actual[member, :steps, None]
                part = result._forecast_columns(future, self._prob, actual)
            except (ValueError, FloatingPointError) as error:
                self._problems[member] = str(error)
                continue
            if result._blind_spots.spots and np.isnan(part["lower"]).any():
                self._problems[member] = result._blind_spots.notes(setup.inputs)[0]
            if explosion := result._explosion(future, part):
                self._explosions[member] = explosion
            for name in self._names:
                columns[name][place, :steps] = part[name][:, 0]
        return columns


def with_future_labels(inputs: BatchInputs, has_estimates: np.ndarray) -> np.ndarray:
    """The series whose next periods are known."""
    indexes, number, _ = inputs.panel.timeline
    has_step = np.array([calendars.is_ordered(index) for index in indexes])
    return np.flatnonzero(has_estimates | ((number >= 0) & has_step[number]))


def future_index(inputs: BatchInputs, series: np.ndarray, steps: int) -> pd.MultiIndex:
    """Each name with the periods after its own."""
    names, (ids, time, _) = inputs.panel.names[series], inputs.panel.columns
    periods = inputs.lengths[series, None] + np.arange(steps)
    times, time_codes = inputs.panel.timeline.label_codes(series[:, None], periods)
    if not isinstance(names, pd.MultiIndex):
        id_name = ids[0] if isinstance(ids, list) else "id" if ids is None else ids
        names = pd.MultiIndex.from_arrays([names], names=[id_name])
    codes = [*(np.repeat(level, steps) for level in names.codes), time_codes.ravel()]
    level_names = [*names.names, "time" if time is None or isinstance(time, list) else time]
    return pd.MultiIndex([*names.levels, times], codes, names=level_names, verify_integrity=False)
