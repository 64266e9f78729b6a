"""The base class of a batch's results, with their statuses, forecasts, updates and files."""

import os
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxssm.fit.space import Space
from jaxssm.inference.checks import as_count, check_options
from jaxssm.labelled import frames
from jaxssm.labelled.panels import ManySeries, format_series_name
from jaxssm.models.batch import files, forecasting, reading, updating
from jaxssm.models.batch.groups import Grouping
from jaxssm.models.batch.inputs import SeriesProblems
from jaxssm.models.batch.outliers import (
    describe_outliers,
    describe_set_aside,
    extract_set_aside,
    find_dominated_series,
)
from jaxssm.models.common import tables
from jaxssm.models.common.fit import Setup
from jaxssm.models.common.outlier_treatment import OutlierWarning
from jaxssm.programs import limits

if TYPE_CHECKING:
    from jaxssm.models.batch.engine import BatchFits
    from jaxssm.models.batch.posteriors import PosteriorRows
    from jaxssm.models.common.result import Result

_FORECAST_COLUMNS = ["mean", "sd", "lower", "upper"]
_MAX_LISTED_NAMES = 8  # in a warning


def _warn_of_series(
    names: pd.Index,
    problems: SeriesProblems,
    predicate: str,
    category: type[Warning] = UserWarning,
) -> None:
    """Warns of the series that have `problems`, by name, and quotes the first one's problem.

    Args:
        predicate: completes a sentence that begins "3 series".
    """
    if not problems:
        return
    listed_names = [
        format_series_name(names, series) for series in list(problems)[:_MAX_LISTED_NAMES]
    ]
    if len(problems) > _MAX_LISTED_NAMES:
        listed_names.append("…")
    first_name = listed_names[0]
    first_problem = next(iter(problems.values()))
    if not first_problem.startswith(first_name):
        first_problem = f"For {first_name}: {first_problem}"
    frames.warn(
        f"{len(problems)} series {predicate}: {', '.join(listed_names)}. {first_problem}", category
    )


class Batch(Mapping):
    """A model's results for many series. `batch[name]` is the result of one.

    Attributes:
        model: the model that was fitted.
        names: the names of the series, in the order in which they first came.
    """

    def __init__(self, grouping: Grouping, rows: "BatchFits | PosteriorRows") -> None:
        self.model = grouping.model
        self.names = grouping.inputs.panel.names
        self._grouping = grouping
        self._rows = rows

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.names)

    def __contains__(self, name: object) -> bool:
        # The first part of a name with several levels matches many series, and so names none.
        return name in self.names and isinstance(self.names.get_loc(name), int | np.integer)

    def __getitem__(self, name: Hashable) -> Any:
        if name not in self:
            raise KeyError(name)
        series = int(self.names.get_loc(name))
        if not self._has_estimates[series]:
            raise ValueError(f"Series {name!r} has no estimates: {self.status.iloc[series]}")
        fit = self._make_result(series, self._grouping.make_setup(series), is_for_user=True)
        fit._record_outliers(extract_set_aside(self._grouping.inputs, series))
        return fit

    def _make_result(self, series: int, setup: Setup, is_for_user: bool = False) -> "Result":
        """Returns one series' result. Unless it `is_for_user`, it may lack what only a summary
        needs."""
        raise NotImplementedError

    @property
    def _has_estimates(self) -> np.ndarray:
        """For each series, whether it has estimates or draws."""
        raise NotImplementedError

    def _describe_convergence(self) -> np.ndarray:
        """Returns how each fit ended, in words. It holds only for a series that has no problem."""
        raise NotImplementedError

    def _get_parameter_draws(self, series: np.ndarray) -> np.ndarray:
        """Returns the parameters over which a forecast mixes, (series, draws, size)."""
        raise NotImplementedError

    def _with_grouping(self, grouping: Grouping) -> Self:
        """Returns the batch on other data, at the same parameters."""
        raise NotImplementedError

    def _fingerprint(self) -> float:
        """Returns the number by which `load` knows a user's model again."""
        if not self._has_estimates.any():
            return 0.0
        series = int(np.argmax(self._has_estimates))
        return self._make_result(series, self._grouping.make_setup(series))._fingerprint()

    @property
    def status(self) -> pd.Series:
        """How each fit ended, or why there was none, in words."""
        problems = self._grouping.inputs.panel.problems
        outcomes = self._describe_convergence() + self._grouping.regressor_notes
        return pd.Series(np.where(problems == "", outcomes, problems), self.names)

    def _collect_notes(self) -> np.ndarray:
        """Returns each series' notes as one string, in which a newline ends each note."""
        inputs = self._grouping.inputs
        notes = np.full(len(self), "", object)
        for series, blind_spot_notes in self._grouping.blind_spot_notes.items():
            notes[series] = "".join(f"{note}\n" for note in blind_spot_notes)
        for series, note in describe_set_aside(inputs):
            notes[series] += f"{note}\n"
        for series in self._find_dominated_series():
            notes[series] += f"{describe_outliers(self.model, inputs, series)}\n"
        return notes

    def _find_dominated_series(self) -> np.ndarray:
        """Returns the fitted series that a few values dominate, if the model is Gaussian."""
        if self.model._outlier_remedy is None or not self.model._has_code:
            return np.zeros(0, int)
        series = find_dominated_series(self.model, self._grouping.inputs)
        if len(series) and self._grouping.groups[0].engine.workload.is_gaussian:
            return series[self._has_estimates[series]]
        return series[:0]

    @property
    def notes(self) -> pd.Series:
        """What a reader of each series' fit should know, as one text; mostly empty."""
        lines = pd.Series(np.where(self._has_estimates, self._collect_notes(), ""), self.names)
        return lines.str.replace("\n", " ").str.strip()

    @property
    def converged(self) -> pd.Series:
        """For each series, whether its fit can be trusted."""
        raise NotImplementedError

    def summary(self) -> pd.DataFrame:
        """Tabulates the estimates.

        Returns:
            A row for each series.
        """
        raise NotImplementedError

    def _label_columns(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Returns the columns of the parameters, (series, size), by their labels in a table."""
        shapes, axes = self._grouping.labels
        columns: dict[str, np.ndarray] = {}
        for name, parameter in Space({}, dict(shapes)).split_by_name(values).items():
            dims_and_sizes = zip(axes.dims.get(name, ()), parameter.shape[1:], strict=True)
            coordinates = [
                axes.coords.get(dim, range(size))
                for dim, size in dims_and_sizes
                if "series" not in dim
            ]
            elements = parameter.reshape(len(parameter), -1).T
            columns |= zip(tables.label_elements(name, coordinates), elements, strict=True)
        return columns

    def __repr__(self) -> str:
        return f"{self.model!r} on {len(self)} series, of which {self.converged.sum()} converged"

    def __str__(self) -> str:
        return f"{self!r}\n{self.summary().to_string(float_format='{:.4g}'.format, max_rows=20)}"

    def _warn_after_fit(self, outliers: str, convergence_category: type[Warning]) -> None:
        """Warns of blind spots, of outliers if `outliers` is "warn", and of nonconvergence."""
        blind_spots = {
            series: notes[0] for series, notes in self._grouping.blind_spot_notes.items()
        }
        _warn_of_series(self.names, blind_spots, "have periods that the data do not determine")
        dominated = self._find_dominated_series().tolist() if outliers == "warn" else []
        if dominated:
            # The warning quotes only the first series' note, so no other is worked out.
            first_note = describe_outliers(self.model, self._grouping.inputs, dominated[0])
            _warn_of_series(
                self.names,
                dict.fromkeys(dominated, first_note),
                "are dominated by a few values, which the batch's notes name",
                OutlierWarning,
            )
        converged = self.converged.to_numpy()
        if not converged.all():
            series = int(np.argmin(converged))
            frames.warn(
                f"{np.sum(~converged)} of {len(self)} series have not converged. The batch's "
                f"status says why. For {format_series_name(self.names, series)}: "
                f"{self.status.iloc[series]}",
                convergence_category,
            )

    def _keep_fitted(self, problems: SeriesProblems) -> SeriesProblems:
        """Returns the problems of only those series that have estimates."""
        return {series: text for series, text in problems.items() if self._has_estimates[series]}

    def _quote_first(self, problems: SeriesProblems) -> str:
        series, problem = next(iter(problems.items()))
        return f"For {format_series_name(self.names, series)}: {problem}"

    def forecast(self, steps: int, *, prob: float = 0.9, **known: object) -> pd.DataFrame:
        """Forecasts each series from its own last date.

        Args:
            steps: the number of periods to forecast.
            prob: the probability between "lower" and "upper".
            **known: the future `regressors`, `exposure` or `trials`: a long frame like the data, a
                dict by the series' names, or one value for all. Where they have no value, those
                that the fit was given serve.

        Returns:
            A table indexed by the ids and the time, with columns "mean", "sd", "lower" and
            "upper". A series that has no forecast has NaN, and is named in a warning.
        """
        steps = as_count("steps", steps)
        tables.band_probabilities(prob)  # It raises unless prob is a probability.
        request = f"A forecast of {steps:,} steps for {len(self):,} series"
        limits.check_memory(request, 8 * steps * len(self), "Take fewer steps.")
        inputs, regressor_problems = reading.read_for_forecast(
            self.model, self._grouping.inputs, steps, known
        )
        horizons = np.full(len(self), steps)
        horizons[list(regressor_problems)] = 0
        grouping = self._grouping.with_inputs(inputs) if inputs.regressors else self._grouping
        forecasts = forecasting.Forecaster(self, grouping, steps, prob).forecast(horizons)
        problems = self._keep_fitted(forecasts.problems | regressor_problems)
        if problems and np.isnan(forecasts.columns["lower"]).all():
            raise ValueError(f"No series has a forecast. {self._quote_first(problems)}")
        num_unfitted = int(np.sum(~self._has_estimates))
        if num_unfitted:
            frames.warn(
                f"{num_unfitted} series have no estimates, and so no forecast. The batch's status "
                "says why."
            )
        _warn_of_series(self.names, problems, "lack some or all of their forecast")
        _warn_of_series(self.names, forecasts.explosions, "have a forecast that explodes")
        series = forecasting.find_series_with_future(inputs, self._has_estimates)
        table = {name: forecasts.columns[name][series].ravel() for name in _FORECAST_COLUMNS}
        return pd.DataFrame(table, forecasting.make_future_index(inputs, series, steps), copy=False)

    def update(self, data: ManySeries, **known: object) -> Self:
        """Returns a batch with new rows, at the same parameters. This one stays as it is.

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
        old_inputs = self._grouping.inputs
        new_inputs, problems = updating.update_inputs(self.model, old_inputs, data, known)
        checked_inputs = self._grouping.with_inputs(new_inputs).flag_refused_series().inputs
        is_refused = checked_inputs.panel.problems != new_inputs.panel.problems
        for series in np.flatnonzero(is_refused):
            problems[int(series)] = checked_inputs.panel.problems[series]
        problems = self._keep_fitted(problems)
        if problems and len(problems) == self._has_estimates.sum():
            raise ValueError(f"No series can take its new rows. {self._quote_first(problems)}")
        _warn_of_series(self.names, problems, "cannot take their new rows, and stay as they were")
        accepted_inputs = updating.restore_series(new_inputs, old_inputs, is_refused)
        return self._with_grouping(self._grouping.with_inputs(accepted_inputs))

    def save(self, path: str | os.PathLike, *, compress: bool = False) -> None:
        """Writes a netCDF file that `jaxssm.models.load` opens.

        Args:
            path: where to write. If writing fails, a file that is there already stays as it is.
            compress: whether to compress. That loses nothing, and takes about a second for 50 MB.
        """
        description = self.model._description()
        if "user" in description and "fingerprint" not in description:
            description["fingerprint"] = self._fingerprint()
        files.save_batch(path, self._grouping, self._rows, description, compress)
