"""The result of fitting a model."""

import contextlib
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxssm import plots
from jaxssm.inference.checks import check_options
from jaxssm.labelled import calendars, frames, idata
from jaxssm.models.common import (
    dominance,
    mixing,
    state_programs,
    tables,
)
from jaxssm.models.common.checking import Checking
from jaxssm.models.common.forecasting import Forecasting
from jaxssm.models.common.inputs import Inputs, updated
from jaxssm.models.common.responses import Responding
from jaxssm.models.common.weighing import Weighing
from jaxssm.spec.restricted import Restricted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 42


class Result(Checking, Forecasting, Responding, Weighing):
    """A fitted model. Print it for a summary.

    Methods that give bands return a DataFrame with a row for each period and two levels of
    columns: `table["mean"]`, `"sd"`, `"lower"`, `"upper"` and `"median"` each have a column for
    each variable. `prob` is the probability between "lower" and "upper".

    Attributes:
        model: the model that was fitted.
        data: the data, as a DataFrame with a row for each period.
    """

    @property
    def _fitted_path(self) -> str:
        """The one that is on the scale of the data."""
        return "mean" if "mean" in self._path_names else "signal"

    def _rows_of(self, draws: np.ndarray, labels: list[str], prob: float) -> pd.DataFrame:
        draws = draws.reshape(*draws.shape[:2], -1)
        table = tables.from_draws(draws, pd.Index(labels), [0], prob).droplevel(1, axis=1)
        return (
            table.drop(columns="median").assign(**mixing.measures(draws)).rename_axis(columns=None)
        )

    def _leading_rows(self, prob: float) -> list[pd.DataFrame]:
        """Of the summary, for coefficients that are states."""
        return []

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """The posterior of the regression coefficients and the parameters. Paths are left out.

        Args:
            prob: the probability between "lower" and "upper".

        Returns:
            A row for each number, with its effective sample size and split R-hat too.
        """
        parts = self._leading_rows(prob) + [
            self._rows_of(draws.values, tables.row_labels(draws, 2), prob)
            for draws in self._group("posterior").values()
            if "time" not in draws.dims
        ]
        columns = [*tables.STATISTICS[:4], "ess", "r_hat"]
        return pd.concat(parts) if parts else pd.DataFrame(columns=columns)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The rows of `summary()` for the regression coefficients, by the regressors' names. One
        that drifts is given at the last period."""
        table = self.summary()
        coefficient_rows = table[[label.startswith("coefficients[") for label in table.index]]
        return coefficient_rows.rename(lambda label: label[len("coefficients[") : -1])

    def __repr__(self) -> str:
        periods, series = self.data.shape
        span = f"{periods} periods from {self.data.index[0]} to {self.data.index[-1]}"
        return f"{self.model!r} on {series} series, {span}"

    @property
    def notes(self) -> list[str]:
        """What a reader of this fit should know, in sentences. They are printed with it."""
        return self._notes()

    def _cautions(self) -> list[str]:
        """The notes of which a new fit warns."""
        return self._blind_spots.notes(self._inputs)

    def _notes(self) -> list[str]:
        notes = self._cautions()
        if dominance.GROUP in self._stored:
            notes += dominance.notes(self.data, self._contents(dominance.GROUP)[0])
        return notes

    def _residuals_for_outliers(self) -> np.ndarray | None:
        """If they are cheap, and outliers would stand out in them."""
        try:
            return self.residuals().to_numpy()
        except TypeError:  # It has no filter.
            return None

    def _record_outliers(self, set_aside: np.ndarray | None) -> None:
        if set_aside is not None:
            self._stored[dominance.GROUP] = dominance.as_group(set_aside)

    def _announced(self, treated: dominance.Treated) -> Self:
        """A new fit, with the outliers that it has set aside, after its warnings to the user."""
        self._record_outliers(treated.set_aside)
        if treated.dominance and not self._is_non_gaussian:
            residuals, remedy = self._residuals_for_outliers(), self.model._outlier_remedy
            dominance.warn_unless_explained(treated.dominance, self.data, residuals, remedy)
        for note in self._cautions():
            frames.warn(note)
        return self

    def __str__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, max_rows=60)
        return "\n".join([repr(self), table, *(f"Note: {note}" for note in self.notes)])

    def _plot_columns(self, name: str) -> int | None:
        return None

    def update(self, data: Any, **known: Any) -> Self:
        """The result with new rows, at the same parameters. This one stays as it is.

        After MCMC the draws of the parameters stay, and their states are drawn again.

        Args:
            data: later periods, or revisions of earlier ones: where it has a value, that is used.
                The rows of an array follow the last period.
            **known: `regressors`, `exposure` or `trials` for the periods added. Where they have
                rows for earlier periods, those are revised.

        Returns:
            A result of the same kind.
        """
        check_options("update", known, self.model._data_options)
        with self._inputs.reading_dates():
            return self._updated(
                *frames.combined(self.data, data, self.model.seasonal_periods), known
            )

    def _updated(self, frame: pd.DataFrame, passed: pd.Index, known: dict[str, Any]) -> Self:
        if dominance.GROUP in self._stored:
            frame = dominance.masked_again(frame, self._contents(dominance.GROUP)[0])
        given = self.model._given_sources(frame.columns, self._inputs.sources, **known)
        inputs = self.model._checked(updated(self._inputs, frame, passed, given))
        if not self.model._is_tuned("build") and not np.isclose(
            self._fingerprint({}), self._fingerprint(), 1e-9
        ):
            raise ValueError(
                "Something that the model reads has changed since the fit. Fit it again."
            )
        return self._given(inputs)

    def _given(self, inputs: Inputs) -> Self:
        """The result of other data at the same parameters."""
        specification = self._specify(inputs, self._fit.traces)
        if specification.layout.kind is Restricted:
            raise self._cannot_update()
        with self._computing():
            problem = specification.problem(specification.length(specification.periods, None, 8))
        states = self._map(state_programs.states_of_draw, (problem,), self._parameter_draws())
        draws = self._draws_for(inputs) | {
            self.model._states_name: states[:, :, : specification.periods]
        }
        posterior = self._fit.axes.group(specification.inputs.frame, draws, idata.DRAWS)
        return self._with_groups(inputs, {"posterior": posterior})

    def _draws_for(self, inputs: Inputs) -> dict[str, np.ndarray]:
        """The posterior that goes with other data, but for the states."""
        return self._draws()

    def _cannot_update(self) -> TypeError:
        name = type(self.model).__name__
        return TypeError(f"The paths of a {name} cannot be carried to other data. Fit it again.")

    def _saved_tables(self) -> dict[str, Any]:
        paths, checks = {}, None
        for name, filtered in itertools.product(self._path_names, (False, True)):
            with contextlib.suppress(TypeError):  # It has no filter.
                table = self.paths(name, filtered=filtered)
                paths[name, filtered] = table.to_numpy(), list(table["mean"])
        with contextlib.suppress(TypeError):
            checks = self._one_step()
        facts: dict[str, Any] = {
            "presample": self.model._presample,
            "seasonal_periods": list(self.model.seasonal_periods),
        }
        facts["notes"] = self.notes
        return facts | {"paths": paths, "checks": checks, "fingerprint": self._fingerprint()}

    def _plotted(self, name: str, prob: float, everything: bool) -> tuple[pd.DataFrame, Any]:
        """The table of a plot, and its data. `everything` asks for all that may be chosen."""
        return self.paths(name, prob), self.data if name == self._fitted_path else None

    def plot(
        self, name: str | None = None, *, prob: float = 0.9, variables: Sequence[Any] | None = None
    ) -> "Figure":
        """Plots `paths(name)`. Components come with the data, each regressor and the irregular.

        Args:
            name: as for `paths`.
            prob: the probability of the bands.
            variables: the panels to draw; by default all.

        Returns:
            The Matplotlib figure.
        """
        name = self._path_name(name)
        table, data = self._plotted(name, prob, variables is not None)
        table = _chosen(table, variables)
        columns = self._plot_columns(name) if variables is None else None
        if name == "components" and table["mean"].shape[1] <= 7:
            columns = 1
        title = name.replace("_", " ").capitalize()
        return plots.band_panels(table, prob, title=title, data=data, columns=columns)

    def plot_forecast(
        self,
        steps: int,
        *,
        prob: float = 0.9,
        variables: Sequence[Any] | None = None,
        **options: Any,
    ) -> "Figure":
        """Plots `forecast(steps)` after the last data.

        Args:
            steps: how many periods.
            prob: the probability of the bands.
            variables: the series to draw; by default all.
            **options: as for `forecast`.

        Returns:
            The Matplotlib figure.
        """
        table = _chosen(self.forecast(steps, prob=prob, **options), variables)
        data = self.data
        if not calendars.is_ordered(data.index):
            data = data.reset_index(drop=True)
        return plots.band_panels(
            table, prob, title="Forecast", data=data.iloc[-max(40, 4 * steps) :]
        )


def _chosen(table: pd.DataFrame, variables: Sequence[Any] | None) -> pd.DataFrame:
    """The table's columns for some variables; by default, for no more than fit on a page."""
    names = list(table["mean"])
    if variables is None and len(names) > _MOST_PANELS:
        frames.warn(
            f"Only the first {_MOST_PANELS} of {len(names)} variables are drawn. Choose some with "
            "variables=."
        )
    variables = names[:_MOST_PANELS] if variables is None else variables
    single = not np.iterable(variables) or (
        isinstance(variables, str | tuple) and variables in names
    )
    variables = [variables] if single or isinstance(variables, str) else list(variables)
    if unknown := [name for name in variables if name not in names]:
        raise ValueError(f"variables names {unknown}, but the choices are {names}.")
    return table.loc[:, [name in variables for _, name in table.columns]]
