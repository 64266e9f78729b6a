"""The periods of which the data say nothing, or say that a count is certain.

A season that is never observed has no estimate. Nor has a season, or a dummy, whose counts are all
zero: its effect is minus infinity. `pinning.py` finds out which of these a model cannot determine.
Their counts then leave the likelihood, and their forecasts are NaN or the certain count.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled.calendars import is_dated, shown
from jaxssm.models.common.inputs import Inputs, Known

UNSEEN, ZERO, FULL = "unseen", "zero", "full"  # "full" counts equal their trials

_SHORTEST_SEASON = 2
_MOST_NAMES = 8


class Season(NamedTuple):
    """Every `period`-th row of one series."""

    series: int
    kind: str
    period: int
    first: int

    def rows(self, count: int, known: Known) -> np.ndarray:
        return np.arange(count) % self.period == self.first

    def name(self, inputs: Inputs) -> str:
        index = inputs.frame.index
        if is_dated(index):
            moments = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
            for form in "on %As", "in %B", "at %H:%M", "on %As at %H:%M":
                labels = moments[: 3 * self.period].strftime(form)
                if np.array_equal(labels == labels[self.first], self.rows(len(labels), {})):
                    return labels[self.first]
        return f"at {shown(index[self.first])} and every {self.period} periods after"


class Dummy(NamedTuple):
    """The rows of one series in which a regressor has one sign."""

    series: int
    kind: str
    key: Hashable
    column: int
    sign: float

    def rows(self, count: int, known: Known) -> np.ndarray:
        return _columns_of(known[self.key], self.series)[:count, self.column] * self.sign > 0

    def name(self, inputs: Inputs) -> str:
        source = inputs.sources[self.key]
        label = source.name
        if inputs.known[self.key].ndim > 1:
            label = f"regressor {source.rows.names[self.column]!r}"
        return f"where {label} is not zero"


Spot = Season | Dummy


def _columns_of(rows: np.ndarray, series: int) -> np.ndarray:
    if rows.ndim == 3:
        return rows[:, min(series, rows.shape[1] - 1)]
    return rows.reshape(len(rows), -1)


def whole_periods(periods: Sequence[float], length: int) -> list[int]:
    """Those that come round within so many rows, the shortest first."""
    return sorted({int(x) for x in periods if _SHORTEST_SEASON <= x < length and x % 1 == 0})


def count_by_season(is_counted: np.ndarray, period: int) -> np.ndarray:
    """(series, period), from (series, T)."""
    whole = np.pad(is_counted, ((0, 0), (0, -is_counted.shape[1] % period)))
    return whole.reshape(len(whole), -1, period).sum(axis=1)


def _dummies(inputs: Inputs, series: int, kind: str, is_other: np.ndarray) -> Iterator[Dummy]:
    """Regressors of one sign, which are zero wherever the series has a count of another kind."""
    is_seen = inputs.frame.iloc[:, series].notna().to_numpy()
    for key, rows in inputs.known.items():
        if inputs.sources[key].needed != "rows":
            continue
        for column, x in enumerate(_columns_of(rows, series).T):
            signs = np.unique(np.sign(x[is_seen & (x != 0)]))
            if len(signs) == 1 and not x[is_other].any():
                yield Dummy(series, kind, key, column, float(signs[0]))


def find_candidates(inputs: Inputs, periods: Sequence[float], may_be_counts: bool) -> list[Spot]:
    """From the data alone, at little cost."""
    y, spots = inputs.frame.to_numpy().T, list[Spot]()
    is_seen = ~np.isnan(y)
    others = {UNSEEN: is_seen}  # the values that rule a kind out
    if may_be_counts:
        others[ZERO] = is_seen & (y != 0)
        if "trials" in inputs.known and inputs.sources["trials"].persists:
            others[FULL] = is_seen & (y != inputs.known["trials"].T)
    for kind, is_other in others.items():
        if is_other.all():
            continue
        for period in whole_periods(periods, y.shape[1]):
            has_values = count_by_season(is_seen, period) > 0
            is_spot = (count_by_season(is_other, period) == 0) & (has_values == (kind != UNSEEN))
            spots += [Season(int(i), kind, period, int(t)) for i, t in np.argwhere(is_spot)]
        for series in range(len(y)) if kind != UNSEEN else ():
            spots += _dummies(inputs, series, kind, is_other[series])
    return spots


def mark_cells(spots: Sequence[Spot], shape: tuple[int, ...], known: Known) -> np.ndarray:
    """(periods, series), from the first period of the data."""
    cells = np.zeros(shape, bool)
    for spot in spots:
        cells[:, spot.series] |= spot.rows(shape[0], known)
    return cells


class BlindSpots(NamedTuple):
    """Those that a model cannot determine.

    Attributes:
        pinned: the diffuse states that get a fixed start, so that the rest are determined.
        infinite: how many of those stand for an estimate at infinity, and not for none.
    """

    spots: tuple[Spot, ...] = ()
    pinned: tuple[int, ...] = ()
    infinite: int = 0

    def of_kinds(self, *kinds: str) -> list[Spot]:
        return [spot for spot in self.spots if spot.kind in kinds]

    def values(self, shape: tuple[int, ...], known: Known) -> tuple[np.ndarray, np.ndarray]:
        """Which cells they are, and the data's values there: NaN, or the certain count."""
        values = np.full(shape, np.nan)
        if full := self.of_kinds(FULL):
            values = np.where(mark_cells(full, shape, known), known["trials"][: shape[0]], values)
        values[mark_cells(self.of_kinds(ZERO), shape, known)] = 0
        return mark_cells(self.spots, shape, known), values

    def notes(self, inputs: Inputs) -> list[str]:
        findings = {
            UNSEEN: "has no value {}, so it has no forecast there",
            ZERO: "is always zero {}, so its forecast there is zero",
            FULL: "always equals its trials {}, and so does its forecast there",
        }
        notes = []
        for series, kind in dict.fromkeys(spot[:2] for spot in self.spots):
            spots = [spot for spot in self.of_kinds(kind) if spot.series == series]
            names = ", ".join(spot.name(inputs) for spot in spots[:_MOST_NAMES])
            names += f" and in {len(spots) - _MOST_NAMES} more seasons" * (len(spots) > _MOST_NAMES)
            note = f"{inputs.frame.columns[series]!r} {findings[kind].format(names)}."
            if any(isinstance(spot, Season) for spot in spots):
                note += " Any split of a path into level and seasonal is then arbitrary."
            notes.append(note)
        return notes


def in_draws(draws: np.ndarray, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Forecasts (…, steps, series), with the values of their blind spots."""
    return np.where(cells, values, draws) if cells.any() else draws


def in_columns(
    columns: dict[str, np.ndarray],
    cells: np.ndarray,
    values: np.ndarray,
    actual: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """The same for bands and their scores."""
    special = {"sd": 0 * values}
    if actual is not None:
        errors = np.abs(actual - values)
        special |= {"crps": errors, "log_score": np.where(errors > 0, -np.inf, errors)}
    return {name: in_draws(x, cells, special.get(name, values)) for name, x in columns.items()}
