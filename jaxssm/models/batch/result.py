"""What the results of a batch share: statuses, forecasts, updates and files."""

import os
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxssm.fit.space import Space
from jaxssm.inference.checks import as_count, check_options
from jaxssm.labelled import frames
from jaxssm.labelled.panels import ManySeries, quoted
from jaxssm.models.batch import files, forecasting, reading, updating
from jaxssm.models.batch.groups import Grouping
from jaxssm.models.batch.outliers import dominated_series, note_on, notes_on_set_aside, set_aside_in
from jaxssm.models.common import tables
from jaxssm.models.common.dominance import OutlierWarning
from jaxssm.models.common.fit import Setup
from jaxssm.programs import limits

if TYPE_CHECKING:
    from jaxssm.models.common.result import Result

_FORECAST_COLUMNS = ["mean", "sd", "lower", "upper"]


def warn_of_series(
    names: pd.Index, problems: Mapping[int, str], what: str, category: type[Warning] = UserWarning
) -> None:
    if problems:
        listed = [quoted(names, series) for series in list(problems)[:8]]
        listed += ["…"] if len(problems) > 8 else []
        series, problem = next(iter(problems.items()))
        name = quoted(names, series)
        example = problem if problem.startswith(name) else f"For {name}: {problem}"
        frames.warn(f"{len(problems)} series {what}: {', '.join(listed)}. {example}", category)


class Batch(Mapping):
    """A model's results for many series. `batch[name]` is that of one.

    Attributes:
        model: the model that was fitted.
        names: of the series, in the order in which they first came.
    """

    def __init__(self, grouping: Grouping, rows: Any) -> None:
        """`rows` is a named tuple of arrays that have a row for each series."""
        self.model, self.names = grouping.model, grouping.inputs.panel.names
        self._grouping, self._rows = grouping, rows

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.names)

    def __contains__(self, name: object) -> bool:
        return name in self.names and isinstance(self.names.get_loc(name), int | np.integer)

    def __getitem__(self, name: Hashable) -> Any:
        if name not in self:
            raise KeyError(name)
        series = int(self.names.get_loc(name))
        if not self._has_estimates[series]:
            raise ValueError(f"Series {name!r} has no estimates: {self.status.iloc[series]}")
        result = self._result(series, self._grouping.setup_of(series), is_for_user=True)
        result._record_outliers(set_aside_in(self._grouping.inputs, series))
        return result

    def _result(self, series: int, setup: Setup, is_for_user: bool = False) -> "Result":
        raise NotImplementedError

    @property
    def _has_estimates(self) -> np.ndarray:
        raise NotImplementedError

    def _verdicts(self) -> np.ndarray:
        """In words, for each series that has no problem."""
        raise NotImplementedError

    def _parameter_rows(self, series: np.ndarray) -> np.ndarray:
        """(series, draws, size), of which a forecast is the mixture."""
        raise NotImplementedError

    def _given(self, grouping: Grouping) -> Self:
        """The batch on other data, at the same parameters."""
        raise NotImplementedError

    def _fingerprint(self) -> float:
        """By which `load` knows a user's model again."""
        if not self._has_estimates.any():
            return 0.0
        series = int(np.argmax(self._has_estimates))
        return self._result(series, self._grouping.setup_of(series))._fingerprint()

    @property
    def status(self) -> pd.Series:
        """How each fit ended, or why there was none, in words."""
        inputs, verdicts = self._grouping.inputs, self._verdicts() + self._grouping.notes
        return pd.Series(
            np.where(inputs.panel.problems == "", verdicts, inputs.panel.problems), self.names
        )

    def _note_lines(self) -> np.ndarray:
        lines = np.full(len(self), "", object)
        for series, notes in self._grouping.blind_spot_notes.items():
            lines[series] = "".join(f"{note}\n" for note in notes)
        for series, note in notes_on_set_aside(self._grouping.inputs):
            lines[series] += f"{note}\n"
        for series in self._dominated_series():
            lines[series] += f"{self._note_on_outliers(series)}\n"
        return lines

    def _dominated_series(self) -> np.ndarray:
        if self.model._outlier_remedy is None or not self.model._knows_code:
            return np.zeros(0, int)
        series = dominated_series(self.model, self._grouping.inputs)
        is_gaussian = len(series) and self._grouping.groups[0].engine.workload.is_gaussian
        return series[self._has_estimates[series]] if is_gaussian else series[:0]

    def _note_on_outliers(self, series: int) -> str:
        return note_on(self.model, self._grouping.inputs, series)

    @property
    def notes(self) -> pd.Series:
        """What a reader of each series' fit should know, as one text; mostly empty."""
        lines = pd.Series(np.where(self._has_estimates, self._note_lines(), ""), self.names)
        return lines.str.replace("\n", " ").str.strip()

    @property
    def converged(self) -> pd.Series:
        """For each series, whether its fit can be trusted."""
        raise NotImplementedError

    def summary(self) -> pd.DataFrame:
        """The estimates.

        Returns:
            A row for each series.
        """
        raise NotImplementedError

    def _by_label(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The columns of parameters (series, size)."""
        (shapes, (dims, coords)), columns = self._grouping.labels, dict[str, np.ndarray]()
        for name, part in Space({}, dict(shapes)).by_name(values).items():
            sizes = zip(dims.get(name, ()), part.shape[1:], strict=True)
            axes = [coords.get(dim, range(size)) for dim, size in sizes if "series" not in dim]
            columns |= zip(tables.labels(name, axes), part.reshape(len(part), -1).T, strict=True)
        return columns

    def __repr__(self) -> str:
        return f"{self.model!r} on {len(self)} series, of which {self.converged.sum()} converged"

    def __str__(self) -> str:
        return f"{self!r}\n{self.summary().to_string(float_format='{:.4g}'.format, max_rows=20)}"

    def _announce(self, outliers: str, category: type[Warning]) -> None:
        """The warnings of a new fit. The `category` is that for series that have not converged."""
        notes = {series: lines[0] for series, lines in self._grouping.blind_spot_notes.items()}
        warn_of_series(self.names, notes, "have periods that the data do not determine")
        if outliers == "warn" and len(dominated := self._dominated_series()):
            causes = dict.fromkeys(dominated.tolist(), self._note_on_outliers(dominated[0]))
            what = "are dominated by a few values, which the batch's notes name"
            warn_of_series(self.names, causes, what, OutlierWarning)
        if not (converged := self.converged.to_numpy()).all():
            series = int(np.argmin(converged))
            frames.warn(
                f"{np.sum(~converged)} of {len(self)} series have not converged. See status. "
                f"For {quoted(self.names, series)}: {self.status.iloc[series]}",
                category,
            )

    def forecast(self, steps: int, *, prob: float = 0.9, **known: object) -> pd.DataFrame:
        """Bands for each series, from its own last date.

        Args:
            steps: how many periods.
            prob: the probability between "lower" and "upper".
            **known: the future `regressors`, `exposure` or `trials`: a long frame like the data, a
                dict by the series' names, or one value for all. Where they have no value, those
                that the fit was given serve.

        Returns:
            A table indexed by the ids and the time, with columns "mean", "sd", "lower" and
            "upper". A series that has no forecast has NaN, and is named in a warning.
        """
        steps, grouping = as_count("steps", steps), self._grouping
        tables.tails(prob)
        what = f"A forecast of {steps:,} steps for {len(self):,} series"
        limits.check_memory(what, 8 * steps * len(self), "Take fewer steps.")
        inputs, unread = reading.for_forecast(self.model, grouping.inputs, steps, known)
        wanted = np.full(len(self), steps)
        wanted[list(unread)] = 0
        grouping = grouping.on(inputs) if inputs.known else grouping
        columns, problems, explosions = forecasting.Forecaster(self, grouping, steps, prob).run(
            wanted
        )
        problems = {k: v for k, v in (problems | unread).items() if self._has_estimates[k]}
        if problems and np.isnan(columns["lower"]).all():
            series, problem = next(iter(problems.items()))
            raise ValueError(
                f"No series has a forecast. For {quoted(self.names, series)}: {problem}"
            )
        if lacking := int(np.sum(~self._has_estimates)):
            frames.warn(f"{lacking} series have no estimates, and so no forecast. See status.")
        warn_of_series(self.names, problems, "lack some or all of their forecast")
        warn_of_series(self.names, explosions, "have a forecast that explodes")
        listed = forecasting.with_future_labels(inputs, self._has_estimates)
        table = {name: columns[name][listed].ravel() for name in _FORECAST_COLUMNS}
        return pd.DataFrame(table, forecasting.future_index(inputs, listed, steps), copy=False)

    def update(self, data: ManySeries, **known: object) -> Self:
        """The batch with new rows, at the same parameters. This one stays as it is.

        Args:
            data: later periods, or revisions of earlier ones, laid out as for the fit. A long
                frame's columns of regressors are found by the names that they had there. Values
                without dates follow their series' last. A series that cannot take its rows stays
                as it was, and is named in a warning.
            **known: `regressors`, `exposure` or `trials`, as for `forecast`.

        Returns:
            A batch of the same kind.
        """
        check_options("update", known, self.model._data_options)
        old = self._grouping.inputs
        inputs, problems = updating.updated(self.model, old, data, known)
        checked = self._grouping.on(inputs).checked().inputs.panel.problems
        is_refused = checked != inputs.panel.problems
        problems |= {int(series): checked[series] for series in np.flatnonzero(is_refused)}
        problems = {k: problem for k, problem in problems.items() if self._has_estimates[k]}
        if problems and len(problems) == self._has_estimates.sum():
            series, problem = next(iter(problems.items()))
            raise ValueError(
                f"No series can take its new rows. For {quoted(self.names, series)}: {problem}"
            )
        warn_of_series(self.names, problems, "cannot take their new rows, and stay as they were")
        grouping = self._grouping.on(updating.restored(inputs, old, is_refused))
        return self._given(grouping)

    def save(self, path: str | os.PathLike, *, compress: bool = False) -> None:
        """Writes a netCDF file that `jaxssm.models.load` opens.

        Args:
            path: of the file. If writing fails, one that is there already stays as it is.
            compress: loses nothing, and takes about a second for 50 MB.
        """
        description = self.model._description()
        if "user" in description and "fingerprint" not in description:
            description["fingerprint"] = self._fingerprint()
        files.save(path, self._grouping, self._rows, description, compress)
