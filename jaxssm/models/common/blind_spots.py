"""Blind spots: the periods of which the data say nothing, or say that a count is certain.

A season that is never observed has no estimate. Nor has a season, or a dummy, whose counts are all
zero: its effect is minus infinity. This file finds such candidates in the data, and `pinning.py`
finds out which of them a model cannot determine. Their counts then leave the likelihood, and their
forecasts are NaN or the certain count.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxssm.labelled.calendars import format_label, is_dated
from jaxssm.models.common.inputs import Inputs, RegressorArrays
from jaxssm.models.common.tables import BandColumns

# The kinds of blind spot.
UNSEEN = "unseen"  # It has no values.
ZERO = "zero"  # Its counts are all zero.
FULL = "full"  # Its counts all equal their trials.

_SHORTEST_SEASON = 2
_MAX_SPOTS_IN_A_NOTE = 8

_FINDINGS = {
    UNSEEN: "has no value {}, so it has no forecast there",
    ZERO: "is always zero {}, so its forecast there is zero",
    FULL: "always equals its trials {}, and so does its forecast there",
}


class SeasonSpot(NamedTuple):
    """A blind spot in every `period`-th row of one series, from `first_row` on."""

    series: int
    kind: str
    period: int
    first_row: int

    def mark_rows(self, num_rows: int, regressors: RegressorArrays) -> np.ndarray:
        """Returns a mask of its rows, among so many from the start of the data."""
        return np.arange(num_rows) % self.period == self.first_row

    def describe(self, inputs: Inputs) -> str:
        """Returns a phrase for its rows, such as "on Sundays" if the calendar has one."""
        index = inputs.frame.index
        if is_dated(index):
            timestamps = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
            for date_format in "on %As", "in %B", "at %H:%M", "on %As at %H:%M":
                phrases = timestamps[: 3 * self.period].strftime(date_format)
                phrase = phrases[self.first_row]
                if np.array_equal(phrases == phrase, self.mark_rows(len(phrases), {})):
                    return phrase
        return f"at {format_label(index[self.first_row])} and every {self.period} periods after"


class DummySpot(NamedTuple):
    """A blind spot in the rows of one series where a regressor has one sign.

    Attributes:
        key, column: which of the regressors it is.
    """

    series: int
    kind: str
    key: Hashable
    column: int
    sign: float

    def mark_rows(self, num_rows: int, regressors: RegressorArrays) -> np.ndarray:
        """Returns a mask of its rows, among so many from the start of the data."""
        columns = _columns_for_series(regressors[self.key], self.series)
        return columns[:num_rows, self.column] * self.sign > 0

    def describe(self, inputs: Inputs) -> str:
        """Returns a phrase for its rows, which names the regressor."""
        source = inputs.sources[self.key]
        label = source.name
        if inputs.regressors[self.key].ndim > 1:
            label = f"regressor {source.rows.names[self.column]!r}"
        return f"where {label} is not zero"


Spot: TypeAlias = SeasonSpot | DummySpot


def _columns_for_series(rows: np.ndarray, series: int) -> np.ndarray:
    """Returns one series' regressors (T, k), from an array (T,), (T, k) or (T, series or 1, k)."""
    if rows.ndim == 3:
        return rows[:, min(series, rows.shape[1] - 1)]
    return rows.reshape(len(rows), -1)


def whole_seasonal_periods(seasonal_periods: Sequence[float], num_rows: int) -> list[int]:
    """Returns the periods that are whole numbers and recur within so many rows, shortest first."""
    return sorted(
        {
            int(period)
            for period in seasonal_periods
            if _SHORTEST_SEASON <= period < num_rows and period % 1 == 0
        }
    )


def count_by_season(is_counted: np.ndarray, period: int) -> np.ndarray:
    """Counts the true values of a mask (series, T) in each season, to give (series, period)."""
    whole_cycles = np.pad(is_counted, ((0, 0), (0, -is_counted.shape[1] % period)))
    return whole_cycles.reshape(len(whole_cycles), -1, period).sum(axis=1)


def _find_dummy_spots(
    inputs: Inputs, series: int, kind: str, is_counterexample: np.ndarray
) -> Iterator[DummySpot]:
    """Yields the regressors of one sign that are zero wherever the series has a counterexample,
    which is a count that is not of this kind."""
    is_observed = inputs.frame.iloc[:, series].notna().to_numpy()
    for key, rows in inputs.regressors.items():
        if inputs.sources[key].required_in != "rows":
            continue
        for column, x in enumerate(_columns_for_series(rows, series).T):
            signs = np.unique(np.sign(x[is_observed & (x != 0)]))
            if len(signs) == 1 and not x[is_counterexample].any():
                yield DummySpot(series, kind, key, column, float(signs[0]))


def find_candidates(
    inputs: Inputs, seasonal_periods: Sequence[float], may_be_counts: bool
) -> list[Spot]:
    """Returns what might be blind spots. It looks at the data alone, and costs little."""
    y = inputs.frame.to_numpy().T
    is_observed = ~np.isnan(y)
    # For each kind of spot, a mask of the values that rule it out.
    counterexamples = {UNSEEN: is_observed}
    if may_be_counts:
        counterexamples[ZERO] = is_observed & (y != 0)
        if "trials" in inputs.regressors and inputs.sources["trials"].carries_forward:
            counterexamples[FULL] = is_observed & (y != inputs.regressors["trials"].T)
    spots: list[Spot] = []
    for kind, is_counterexample in counterexamples.items():
        if is_counterexample.all():
            continue
        for period in whole_seasonal_periods(seasonal_periods, y.shape[1]):
            is_spot = count_by_season(is_counterexample, period) == 0
            if kind != UNSEEN:
                is_spot &= count_by_season(is_observed, period) > 0
            for series, first_row in np.argwhere(is_spot):
                spots.append(SeasonSpot(int(series), kind, period, int(first_row)))
        if kind != UNSEEN:
            for series in range(len(y)):
                spots += _find_dummy_spots(inputs, series, kind, is_counterexample[series])
    return spots


def mark_cells(
    spots: Sequence[Spot], shape: tuple[int, ...], regressors: RegressorArrays
) -> np.ndarray:
    """Returns a mask (periods, series) of the spots' cells, from the first period of the data."""
    is_blind = np.zeros(shape, bool)
    for spot in spots:
        is_blind[:, spot.series] |= spot.mark_rows(shape[0], regressors)
    return is_blind


class BlindSpots(NamedTuple):
    """The blind spots that a model cannot determine.

    Attributes:
        pinned: the diffuse states that get a fixed start, so that the others are determined.
        num_infinite: how many of those states stand for an estimate at infinity, rather than for
            no estimate at all.
    """

    spots: tuple[Spot, ...] = ()
    pinned: tuple[int, ...] = ()
    num_infinite: int = 0

    def select(self, kind: str) -> list[Spot]:
        """Returns the spots of one kind."""
        return [spot for spot in self.spots if spot.kind == kind]

    def mask_and_values(
        self, shape: tuple[int, ...], regressors: RegressorArrays
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns a mask (periods, series) of the spots' cells, and the data's values there: the
        certain count, or NaN."""
        certain_counts = np.full(shape, np.nan)
        full_spots = self.select(FULL)
        if full_spots:
            is_full = mark_cells(full_spots, shape, regressors)
            certain_counts = np.where(is_full, regressors["trials"][: shape[0]], certain_counts)
        certain_counts[mark_cells(self.select(ZERO), shape, regressors)] = 0
        return mark_cells(self.spots, shape, regressors), certain_counts

    def notes(self, inputs: Inputs) -> list[str]:
        """Returns a note to the user for each series and each kind of spot that it has."""
        notes = []
        for series, kind in dict.fromkeys((spot.series, spot.kind) for spot in self.spots):
            spots = [spot for spot in self.select(kind) if spot.series == series]
            phrases = ", ".join(spot.describe(inputs) for spot in spots[:_MAX_SPOTS_IN_A_NOTE])
            if len(spots) > _MAX_SPOTS_IN_A_NOTE:
                phrases += f" and in {len(spots) - _MAX_SPOTS_IN_A_NOTE} more seasons"
            note = f"{inputs.frame.columns[series]!r} {_FINDINGS[kind].format(phrases)}."
            if any(isinstance(spot, SeasonSpot) for spot in spots):
                note += " Any split of a path into level and seasonal is then arbitrary."
            notes.append(note)
        return notes


def fill_draws(draws: np.ndarray, is_blind: np.ndarray, blind_values: np.ndarray) -> np.ndarray:
    """Puts the values of the blind spots into forecasts (…, steps, series)."""
    return np.where(is_blind, blind_values, draws) if is_blind.any() else draws


def fill_columns(
    columns: BandColumns,
    is_blind: np.ndarray,
    blind_values: np.ndarray,
    actual: np.ndarray | None = None,
) -> BandColumns:
    """Puts the values of the blind spots into bands, and into their scores for `actual` values.

    A certain count has no spread. Its CRPS is its absolute error, and its log score is zero if it
    is right and minus infinity if not. NaN stays NaN in all of these.
    """
    fills = {"sd": 0 * blind_values}
    if actual is not None:
        errors = np.abs(actual - blind_values)
        fills |= {"crps": errors, "log_score": np.where(errors > 0, -np.inf, errors)}
    return {
        name: fill_draws(column, is_blind, fills.get(name, blind_values))
        for name, column in columns.items()
    }
