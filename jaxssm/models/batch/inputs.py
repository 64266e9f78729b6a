"""The data of a batch with their regressors, as arrays."""

from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxssm.aliases import AnyArray
from jaxssm.labelled.panels import Panel
from jaxssm.labelled.ragged import Ragged
from jaxssm.labelled.regressors import Regressors
from jaxssm.models.common.inputs import Inputs, RegressorSource

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model

# For some series, by their positions, a sentence that says what is wrong with each.
SeriesProblems: TypeAlias = dict[int, str]
# For options such as `regressors=`, the column or the columns of a long frame that they name.
OptionColumns: TypeAlias = dict[str, str | list[str]]

_MAX_BLOCK_NUMBERS = 2**21


class BatchInputs(NamedTuple):
    """The data and regressors of many series, as `Inputs` holds those of one.

    Attributes:
        panel: the series, with their names, calendars and problems.
        regressors: by key, from each series' first period on. They may reach beyond its data. An
            exposure or a number of trials counts as a regressor.
        sources: the regressors' names and the shapes of their rows, without any rows.
        embedded_key: the key of the `regressors=` that a ready-made model takes into itself.
        option_columns: the columns of a long frame that `regressors=` and the like named.
        absent: what a period without a row is: "missing" or "zero".
        date_forms: how dates that were text have been read.
        set_aside: the outliers that have become gaps. Each has a row, of its period and its value.
    """

    panel: Panel
    regressors: dict[Hashable, Ragged]
    sources: dict[Hashable, RegressorSource]
    embedded_key: Hashable | None
    option_columns: OptionColumns
    absent: str
    date_forms: Mapping[str, int]
    set_aside: Ragged | None = None

    @property
    def lengths(self) -> np.ndarray:
        """The number of periods of each series."""
        return self.panel.y.counts

    @property
    def row_size(self) -> int:
        """How many numbers a series has for one period: its value and its regressors."""
        return 1 + sum(int(np.prod(rows.values.shape[1:])) for rows in self.regressors.values())

    def take(self, series: np.ndarray) -> "BatchInputs":
        """Returns the inputs of some series, which may repeat."""
        regressors = {key: rows.take(series) for key, rows in self.regressors.items()}
        set_aside = None if self.set_aside is None else self.set_aside.take(series)
        panel = self.panel.take(series)
        return self._replace(panel=panel, regressors=regressors, set_aside=set_aside)

    def cut(self, first: np.ndarray, end: np.ndarray) -> "BatchInputs":
        """Cuts each series to its periods from `first` up to `end`. Its later regressors stay."""
        regressors = {key: rows.drop_first(first) for key, rows in self.regressors.items()}
        panel = self.panel.cut(first, end)
        return self._replace(panel=panel, regressors=regressors, set_aside=None)

    def with_problems(self, problems: Mapping[int, str]) -> "BatchInputs":
        """Records why some series cannot be fitted. One that has a problem already keeps it."""
        all_problems = self.panel.problems.copy()
        for series, problem in problems.items():
            all_problems[series] = all_problems[series] or problem
        return self._replace(panel=self.panel._replace(problems=all_problems))

    def split_into_blocks(self, series: np.ndarray, extra_periods: int = 0) -> Iterator[np.ndarray]:
        """Yields some series, the longest first, in blocks that take bounded memory.

        The bound holds if a block is padded to its longest series and `extra_periods` beyond.
        """
        remaining = series[np.argsort(-self.lengths[series], stable=True)]
        while len(remaining):
            numbers_per_series = self.row_size * max(1, self.lengths[remaining[0]] + extra_periods)
            block_size = max(1, _MAX_BLOCK_NUMBERS // numbers_per_series)
            yield remaining[:block_size]
            remaining = remaining[block_size:]

    def fill_regressors(self, length: int) -> dict[Hashable, np.ndarray]:
        """Returns the regressors as (series, length, …), without NaN.

        Where one has no value, and so is not needed, it gets that of its first period, at which the
        model is valid.
        """
        windows = {key: rows.window(length) for key, rows in self.regressors.items()}
        for window in windows.values():
            np.copyto(window, np.nan_to_num(window[:, :1]), where=np.isnan(window))
        return windows

    def extract_series(self, series: int) -> Inputs:
        """Returns one series' inputs, whose sources reach as far as its regressors do."""
        frame = self.panel.frame_of(series)
        past_regressors, sources = {}, {}
        for key, source in self.sources.items():
            rows = self.regressors[key].take(np.array([series]))
            values = rows.window(max(1, len(frame), rows.counts[0]))[0]
            has_row = ~np.isnan(values).reshape(len(values), -1).all(axis=1)
            last_row = np.flatnonzero(has_row).max(initial=0)
            values = values[: max(len(frame), last_row + 1)]
            labels = self.panel.timeline.index_of(series, len(values))
            past_regressors[key] = values[: len(frame)]
            sources[key] = source._replace(rows=source.rows._replace(values=values, labels=labels))
        return Inputs(frame, past_regressors, sources, self.date_forms)

    def extend_constant_regressors(self, new_lengths: np.ndarray) -> "BatchInputs":
        """Continues to `new_lengths` each exposure or the like that a series has never changed."""
        regressors = dict(self.regressors)
        for key, source in self.sources.items():
            if source.carries_forward:
                constants = self._find_constant_rows(regressors[key])
                starts = np.cumsum(new_lengths) - new_lengths
                repeated = Ragged(np.repeat(constants, new_lengths, axis=0), starts, new_lengths)
                regressors[key] = repeated.revise_with(regressors[key])
        return self._replace(regressors=regressors)

    def _find_constant_rows(self, regressor: Ragged) -> np.ndarray:
        """Returns each series' one value of a regressor over its data; NaN where that varies."""
        constants = np.full((len(self.lengths), *regressor.values.shape[1:]), np.nan)
        for block in self.split_into_blocks(np.flatnonzero(self.lengths)):
            rows = regressor.take(block)
            rows = rows._replace(counts=np.minimum(rows.counts, self.lengths[block]))
            past = rows.window(self.lengths[block].max())
            minimum = np.fmin.reduce(past, axis=1)
            constants[block] = np.where(minimum == np.fmax.reduce(past, axis=1), minimum, np.nan)
        return constants


def strip_rows(source: RegressorSource, row_shape: tuple[int, ...]) -> RegressorSource:
    """Returns a source with its name and columns, and with no rows of this shape."""
    return source._replace(rows=Regressors(np.zeros((0, *row_shape)), None, source.rows.columns))


def embed_regressors(
    model: "Model", inputs: BatchInputs, series_inputs: Inputs | None = None
) -> "Model":
    """Returns a ready-made model with the batch's regressors in it, and any other model as it is.

    They are those of `series_inputs`, or else two rows of zeros that stand for those of any series.
    """
    key = inputs.embedded_key
    if key is None:
        return model
    rows = (series_inputs or inputs).sources[key].rows
    num_columns = rows.values.shape[-1]
    values: AnyArray
    if series_inputs is None:
        values = np.zeros((2, num_columns))
    elif rows.columns is None:  # An array has no dates to match, so it must end with the data.
        values = series_inputs.regressors[key].reshape(-1, num_columns)
    else:
        values = rows.values.reshape(-1, num_columns)
    if rows.columns is None:
        return model._with_regressors(values)
    return model._with_regressors(pd.DataFrame(values, rows.labels, rows.columns))
