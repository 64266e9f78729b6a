"""The data of a batch with their regressors, as arrays."""

from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxssm.labelled.panels import Panel
from jaxssm.labelled.ragged import Ragged
from jaxssm.labelled.regressors import Regressors
from jaxssm.models.common.inputs import Inputs, Source

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model

_BLOCK_NUMBERS = 2**21


class BatchInputs(NamedTuple):
    """What `Inputs` is to one series.

    Attributes:
        known: the regressors from each series' first period on. They may reach beyond its data.
        sources: their names and the shapes of their rows, without any rows.
        held_key: that of the `regressors=` which a ready-made model takes into itself.
        option_columns: the columns of a long frame that `regressors=` and the like named.
        absent: what a period without a row is.
        set_aside: the outliers that have become gaps. Each has a row, of its period and its value.
    """

    panel: Panel
    known: dict[Hashable, Ragged]
    sources: dict[Hashable, Source]
    held_key: Hashable | None
    option_columns: dict[str, str | list[str]]
    absent: str
    date_forms: Mapping[str, int]
    set_aside: Ragged | None = None

    @property
    def lengths(self) -> np.ndarray:
        return self.panel.y.counts

    @property
    def row_size(self) -> int:
        """The numbers that a series has for one period."""
        return 1 + sum(int(np.prod(rows.values.shape[1:])) for rows in self.known.values())

    def take(self, series: np.ndarray) -> "BatchInputs":
        known = {key: rows.take(series) for key, rows in self.known.items()}
        set_aside = None if self.set_aside is None else self.set_aside.take(series)
        return self._replace(panel=self.panel.take(series), known=known, set_aside=set_aside)

    def cut(self, first: np.ndarray, end: np.ndarray) -> "BatchInputs":
        """Some periods of each series. Its later regressors stay."""
        known = {key: rows.after(first) for key, rows in self.known.items()}
        return self._replace(panel=self.panel.cut(first, end), known=known, set_aside=None)

    def with_problems(self, problems: Mapping[int, str]) -> "BatchInputs":
        """A series that has one already keeps it."""
        merged = self.panel.problems.copy()
        for series, problem in problems.items():
            merged[series] = merged[series] or problem
        return self._replace(panel=self.panel._replace(problems=merged))

    def blocks(self, series: np.ndarray, spare_periods: int = 0) -> Iterator[np.ndarray]:
        """Some series by length, in parts whose windows take bounded memory."""
        series = series[np.argsort(-self.lengths[series], stable=True)]
        while len(series):
            numbers = self.row_size * max(1, self.lengths[series[0]] + spare_periods)
            size = max(1, _BLOCK_NUMBERS // numbers)
            yield series[:size]
            series = series[size:]

    def filled_known(self, length: int) -> dict[Hashable, np.ndarray]:
        """The regressors, (series, length, …). Where one has no value, and so is not needed, it
        has that of its first period, at which the model is valid."""
        windows = {key: rows.window(length) for key, rows in self.known.items()}
        for window in windows.values():
            np.copyto(window, np.nan_to_num(window[:, :1]), where=np.isnan(window))
        return windows

    def of_series(self, series: int) -> Inputs:
        frame, known, sources = self.panel.frame_of(series), {}, {}
        for key, source in self.sources.items():
            rows = self.known[key].take(np.array([series]))
            values = rows.window(max(1, len(frame), rows.counts[0]))[0]
            has_row = ~np.isnan(values).reshape(len(values), -1).all(axis=1)
            values = values[: max(len(frame), np.flatnonzero(has_row).max(initial=0) + 1)]
            labels = self.panel.timeline.index_of(series, len(values))
            known[key] = values[: len(frame)]
            sources[key] = source._replace(rows=source.rows._replace(values=values, labels=labels))
        return Inputs(frame, known, sources, self.date_forms)

    def persisting_to(self, ends: np.ndarray) -> "BatchInputs":
        """With an exposure or the like that has never changed going on to these periods."""
        known = dict(self.known)
        for key in (key for key, source in self.sources.items() if source.persists):
            constants = np.full((len(ends), *known[key].values.shape[1:]), np.nan)
            for block in self.blocks(np.flatnonzero(self.lengths)):
                rows = known[key].take(block)
                rows = rows._replace(counts=np.minimum(rows.counts, self.lengths[block]))
                past = rows.window(self.lengths[block].max())
                least = np.fmin.reduce(past, axis=1)
                constants[block] = np.where(least == np.fmax.reduce(past, axis=1), least, np.nan)
            repeated = Ragged(np.repeat(constants, ends, axis=0), np.cumsum(ends) - ends, ends)
            known[key] = repeated.revised_by(known[key])
        return self._replace(known=known)


def without_rows(source: Source, row_shape: tuple[int, ...]) -> Source:
    return source._replace(rows=Regressors(np.zeros((0, *row_shape)), None, source.rows.columns))


def holding(model: "Model", inputs: BatchInputs, of_series: Inputs | None = None) -> "Model":
    """A ready-made model with the batch's regressors in it: those of one series, or else zeros
    that stand for any."""
    if inputs.held_key is None:
        return model
    _, labels, columns = rows = (of_series or inputs).sources[inputs.held_key].rows
    count = rows.values.shape[-1]
    if columns is None:
        past = np.zeros((2, count)) if of_series is None else of_series.known[inputs.held_key]
        return model._with_regressors(past.reshape(-1, count))
    values = np.zeros((2, count)) if of_series is None else rows.values.reshape(-1, count)
    return model._with_regressors(pd.DataFrame(values, labels, columns))
