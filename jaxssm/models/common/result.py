"""`Result`, a fitted model: its summary, its notes, its update and its plots.

Its other methods come from its bases, which have a file each.
"""

import contextlib
import itertools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from jaxssm import plots
from jaxssm.aliases import DataInput
from jaxssm.inference.checks import check_options
from jaxssm.labelled import calendars, frames, idata
from jaxssm.models.common import mixing, outlier_treatment, state_programs, tables
from jaxssm.models.common.fit import ModelDescription
from jaxssm.models.common.forecasting import ForecastMethods
from jaxssm.models.common.inputs import DataOptions, Inputs, update_inputs
from jaxssm.models.common.model_evidence import EvidenceMethods
from jaxssm.models.common.responses import ImpulseResponseMethods
from jaxssm.models.common.result_checks import DiagnosticMethods
from jaxssm.spec.restricted import Restricted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_PANELS = 42  # in one figure, unless the user chooses the variables


class Result(DiagnosticMethods, ForecastMethods, ImpulseResponseMethods, EvidenceMethods):
    """A fitted model. Print it for a summary.

    Methods that give bands return a DataFrame with a row for each period and two levels of
    columns: `table["mean"]`, `"sd"`, `"lower"`, `"upper"` and `"median"` each have a column for
    each variable. `prob` is the probability between "lower" and "upper".

    Attributes:
        model: the model that was fitted.
        data: the data, as a DataFrame with a row for each period.
    """

    # Whether `update` moves the old draws by a few sweeps, and so depends a little on the old data.
    _updates_by_mcmc = False

    @property
    def _fitted_path(self) -> str:
        """The name of the path that is on the scale of the data."""
        return "mean" if "mean" in self._path_names else "signal"

    def _summarise_draws(self, draws: np.ndarray, labels: list[str], prob: float) -> pd.DataFrame:
        """Returns rows of the summary for draws (chains, draws, …), one for each label."""
        draws = draws.reshape(*draws.shape[:2], -1)
        # In this table of bands the labels stand for periods, and there is only one variable.
        bands = tables.from_draws(draws, pd.Index(labels), [0], prob).droplevel(1, axis=1)
        rows = bands.drop(columns="median").assign(**mixing.measure_mixing(draws))
        return rows.rename_axis(columns=None)

    def _summarise_state_coefficients(self, prob: float) -> list[pd.DataFrame]:
        """Returns the first rows of the summary, which are for coefficients that are states."""
        return []

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Summarises the posterior of the regression coefficients and the parameters, not paths.

        Args:
            prob: the probability between "lower" and "upper".

        Returns:
            A row for each number, with its effective sample size and split R-hat too.
        """
        parts = self._summarise_state_coefficients(prob) + [
            self._summarise_draws(draws.values, tables.row_labels(draws, 2), prob)
            for draws in self._group("posterior").values()
            if "time" not in draws.dims and "gap" not in draws.dims
        ]
        if not parts:
            return pd.DataFrame(columns=["mean", "sd", "lower", "upper", "ess", "r_hat"])
        return pd.concat(parts)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The rows of `summary()` for the regression coefficients, by the regressors' names. One
        that drifts is given at the last period."""
        table = self.summary()
        coefficient_rows = table[[label.startswith("coefficients[") for label in table.index]]
        return coefficient_rows.rename(lambda label: label[len("coefficients[") : -1])

    def __repr__(self) -> str:
        periods, num_series = self.data.shape
        span = f"{periods} periods from {self.data.index[0]} to {self.data.index[-1]}"
        return f"{self.model!r} on {num_series} series, {span}"

    @property
    def notes(self) -> list[str]:
        """What a reader of this fit should know, in sentences. They are printed with it."""
        return self._notes()

    def _warning_notes(self) -> list[str]:
        """Returns those of the notes that a new fit also gives as warnings."""
        return self._blind_spots.notes(self._inputs)

    def _notes(self) -> list[str]:
        """Returns the `notes`. A ready-made model's result adds its own here."""
        notes = self._warning_notes()
        if outlier_treatment.GROUP in self._stored_groups:
            notes += outlier_treatment.describe_outliers(
                self.data, self._group_arrays(outlier_treatment.GROUP)
            )
        return notes

    def _residuals_for_outliers(self) -> np.ndarray | None:
        """Returns the residuals if they are cheap and outliers would stand out in them."""
        try:
            return self.residuals().to_numpy()
        except TypeError:  # The model has no filter.
            return None

    def _record_outliers(self, set_aside: np.ndarray | None) -> None:
        """Stores the values that the fit took as missing: (T, series), with NaN elsewhere."""
        if set_aside is not None:
            self._stored_groups[outlier_treatment.GROUP] = outlier_treatment.to_group(set_aside)

    def _finish_fit(self, treated: outlier_treatment.TreatedInputs) -> Self:
        """Finishes a new fit: records the outliers that it set aside, gives its warnings, and
        returns itself."""
        self._record_outliers(treated.set_aside)
        if treated.dominance and not self._is_non_gaussian:
            residuals = self._residuals_for_outliers()
            remedy = self.model._outlier_remedy
            outlier_treatment.warn_unless_explained(treated.dominance, self.data, residuals, remedy)
        for note in self._warning_notes():
            frames.warn(note)
        return self

    def __str__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, max_rows=60)
        return "\n".join([repr(self), table, *(f"Note: {note}" for note in self.notes)])

    def update(self, data: DataInput, **known: object) -> Self:
        """Adds new rows of data at the same parameters, in a new result. This one stays as it is.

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
        with self._inputs.use_date_forms():
            frame, passed_periods = frames.merge_new_data(
                self.data, data, self.model.seasonal_periods
            )
            return self._apply_update(frame, passed_periods, known)

    def _apply_update(
        self, frame: pd.DataFrame, passed_periods: pd.Index, options: DataOptions
    ) -> Self:
        """Returns the result of an update.

        Args:
            frame: the old data combined with the new.
            passed_periods: the periods of the new data.
            options: the new or revised regressors, as the user gave them.
        """
        if outlier_treatment.GROUP in self._stored_groups:
            frame = outlier_treatment.mask_outliers_again(
                frame, self._group_arrays(outlier_treatment.GROUP)
            )
        new_sources = self.model._read_option_sources(
            frame.columns, self._inputs.sources, **options
        )
        inputs = self.model._validate_inputs(
            update_inputs(self._inputs, frame, passed_periods, new_sources)
        )
        if not self.model._is_library_method("build"):
            fresh_fingerprint = self._fingerprint({})
            if not np.isclose(fresh_fingerprint, self._fingerprint(), 1e-9):
                raise ValueError(
                    "Something that the model reads has changed since the fit. Fit it again."
                )
        return self._condition_on(inputs)

    def _condition_on(self, inputs: Inputs) -> Self:
        """Returns the result of other data at the same parameters, with the states drawn again."""
        specification = self._build_specification(inputs, self._fit.traces)
        if specification.layout.model_class is Restricted:
            raise self._make_update_error()
        with self._use_float64():
            problem = specification.problem(
                specification.padded_length(specification.periods, None, 8)
            )
        padded_states = self._map_draws(
            state_programs.states_of_draw, (problem,), self._parameter_draws()
        )
        states = padded_states[:, :, : specification.periods]
        draws = self._draws_for(inputs) | {self.model._states_name: states}
        posterior = self._fit.axes.make_group(specification.inputs.frame, draws, idata.DRAW_DIMS)
        return self._with_groups(inputs, {"posterior": posterior})

    def _draws_for(self, inputs: Inputs) -> dict[str, np.ndarray]:
        """Returns the draws that go with other inputs. The caller replaces their states."""
        return self._draws()

    def _make_update_error(self) -> TypeError:
        """Returns the error for a model whose states cannot be drawn again for other data."""
        name = type(self.model).__name__
        return TypeError(f"The paths of a {name} cannot be carried to other data. Fit it again.")

    def _saved_tables(self) -> ModelDescription:
        # A model that has no filter raises a TypeError for filtered paths and for residuals.
        paths = {}
        for name, filtered in itertools.product(self._path_names, (False, True)):
            with contextlib.suppress(TypeError):
                table = self.paths(name, filtered=filtered)
                paths[name, filtered] = table.to_numpy(), list(table["mean"])
        fitted_and_residuals = None
        with contextlib.suppress(TypeError):
            fitted_and_residuals = self._predict_one_step()
        return {
            "presample": self.model._presample,
            "seasonal_periods": list(self.model.seasonal_periods),
            "notes": self.notes,
            "paths": paths,
            "checks": fitted_and_residuals,
            "fingerprint": self._fingerprint(),
        }

    def _plot_columns(self, name: str) -> int | None:
        """Returns how many columns of panels suit the plot of a path; None leaves it open."""
        return None

    def _plot_contents(
        self, name: str, prob: float, all_variables: bool
    ) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """Returns the table of bands for the plot of a path, and any data to draw with them.

        Args:
            all_variables: whether to include every variable that the user may choose.
        """
        table = self.paths(name, prob)
        data = self.data if name == self._fitted_path else None
        return table, data

    def plot(
        self,
        name: str | None = None,
        *,
        prob: float = 0.9,
        variables: Sequence[Hashable] | None = None,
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
        table, data = self._plot_contents(name, prob, variables is not None)
        table = _select_variables(table, variables)
        columns = self._plot_columns(name) if variables is None else None
        if name == "components" and table["mean"].shape[1] <= 7:
            columns = 1
        title = name.replace("_", " ").capitalize()
        return plots.plot_bands(table, prob, title=title, data=data, num_columns=columns)

    def plot_forecast(
        self,
        steps: int,
        *,
        prob: float = 0.9,
        variables: Sequence[Hashable] | None = None,
        **options: object,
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
        table = _select_variables(self.forecast(steps, prob=prob, **options), variables)
        data = self.data
        if not calendars.is_ordered(data.index):
            data = data.reset_index(drop=True)
        recent_data = data.iloc[-max(40, 4 * steps) :]
        return plots.plot_bands(table, prob, title="Forecast", data=recent_data)


def _select_variables(table: pd.DataFrame, variables: Sequence[Hashable] | None) -> pd.DataFrame:
    """Returns the columns of a table of bands for one variable or several. By default they are as
    many of the first as fit on a page."""
    names = list(table["mean"])
    if variables is None:
        if len(names) > _MAX_PANELS:
            frames.warn(
                f"Only the first {_MAX_PANELS} of {len(names)} variables are drawn. Choose some "
                "with variables=."
            )
        variables = names[:_MAX_PANELS]
    # A tuple may be the name of one variable, such as (response, shock), or may hold several names.
    is_one_name = (
        not np.iterable(variables)
        or isinstance(variables, str)
        or (isinstance(variables, tuple) and variables in names)
    )
    chosen_names = [variables] if is_one_name else list(variables)
    unknown_names = [name for name in chosen_names if name not in names]
    if unknown_names:
        raise ValueError(f"variables names {unknown_names}, but the choices are {names}.")
    return table.loc[:, [name in chosen_names for _, name in table.columns]]
