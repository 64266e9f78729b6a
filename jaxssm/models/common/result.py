"""The result of fitting a model."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd

from jaxssm import plots
from jaxssm.inference.checks import as_count, check_options
from jaxssm.labelled import calendars, frames, idata
from jaxssm.models.common import (
    blind_spots,
    dominance,
    explosions,
    mixing,
    predictive,
    state_programs,
    tables,
)
from jaxssm.models.common.checking import Checking
from jaxssm.models.common.inputs import Future, Inputs, updated
from jaxssm.models.common.responses import Responding
from jaxssm.models.common.state_programs import Horizon
from jaxssm.models.common.tables import Columns
from jaxssm.models.common.weighing import Weighing
from jaxssm.programs.lengths import shared_count
from jaxssm.spec.restricted import Restricted

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_MOST_PANELS = 42


class Result(Checking, Responding, Weighing):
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
            self._rows_of(own.values, tables.row_labels(own, 2), prob)
            for own in self._group("posterior").values()
            if "time" not in own.dims
        ]
        columns = [*tables.STATISTICS[:4], "ess", "r_hat"]
        return pd.concat(parts) if parts else pd.DataFrame(columns=columns)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The rows of `summary()` for the regression coefficients, by the regressors' names. One
        that drifts is given at the last period."""
        table = self.summary()
        own = table[[label.startswith("coefficients[") for label in table.index]]
        return own.rename(lambda label: label[len("coefficients[") : -1])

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

    def _announced(self, treated: dominance.Treated) -> Self:
        """A new fit, with the outliers that it has set aside, after its warnings to the user."""
        if treated.set_aside is not None:
            self._stored[dominance.GROUP] = dominance.as_group(treated.set_aside)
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

    def _last_states(self, future: Future, seed: int, count: int | None) -> tuple[dict, tuple]:
        """For `forecast_of_draw`: the fixed parameters; draws of the rest and the state."""
        return {}, (
            future.draws or self._parameter_draws(),
            self._draws(-1)[self.model._states_name],
        )

    def _ahead(
        self, program: Callable[..., Any], future: Future, seed: int = 0, count: int | None = None
    ) -> Any:
        """A program that runs on from the last state, as arrays (chains, draws, steps, …)."""
        steps, periods = future.steps, len(self._times)
        problem = self._problem(future=future, spare=shared_count(steps) - steps)
        horizon = Horizon(np.int32(periods - 1), min(shared_count(steps), len(problem.y) - periods))
        fixed, draws = self._last_states(future, seed, count)
        results = self._map(program, (problem, horizon, fixed), draws, seed)
        return jax.tree.map(lambda rows: rows[:, :, :steps], results)

    def _forecast_draws(self, future: Future, seed: int, count: int | None = None) -> np.ndarray:
        """(chains, draws, steps, series). `count` is the number wanted after maximum likelihood."""
        paths = self._ahead(state_programs.forecast_of_draw, future, seed, count)
        if self._is_non_gaussian:
            point = None if count is None else self._point()
            paths = self._observed("draw", paths, future, point, seed + 1)[0]
        return check_forecast(paths)

    def _count_of_paths(self, num_samples: int | None) -> int | None:
        if num_samples is not None:
            frames.warn("num_samples is not used: there is one path for each draw.")
        return None

    def sample_forecast(self, steps: int, *, seed: int = 0, **options: Any) -> "xr.DataArray":
        """Joint paths of the periods after the data, for totals, maxima and the like.

        Args:
            steps: how many periods.
            seed: of the random numbers.
            **options: the future `regressors`, `exposure` or `trials`. After maximum likelihood
                also `num_samples`, by default 1000; after MCMC there is a path for each draw.

        Returns:
            An array (chain, draw, time, series).
        """
        check_options("The forecast", options, [*self.model._data_options, "num_samples"])
        count = self._count_of_paths(options.pop("num_samples", None))
        self._check_horizon(as_count("steps", steps), count or 1)
        future = self._future(steps, **options)
        with self._computing():
            paths = self._forecast_draws(future, as_count("seed", seed, 0), count)
        paths = blind_spots.in_draws(paths, *self._blind_cells(future))
        if self._is_non_gaussian:
            self._warn_of_explosion(future, self._bands_of_draws(paths, 0.9))
        coords = {
            "time": idata.in_its_zone(future.periods, self.data.index),
            "series": self.data.columns,
        }
        return idata.dataset({"y": paths}, {"y": ["time", "series"]}, coords)["y"]

    def forecast(self, steps: int, *, prob: float = 0.9, **options: Any) -> pd.DataFrame:
        """Bands for the periods after the data.

        Args:
            steps: how many periods.
            prob: the probability of the bands.
            **options: as for `sample_forecast`.

        Returns:
            A table of bands.
        """
        paths = self.sample_forecast(steps, **options).values
        periods = calendars.following(self.data.index, steps)
        return tables.from_draws(paths, periods, self.data.columns, prob, self._is_discrete)

    def _log_scores(self, future: Future, actual: np.ndarray) -> np.ndarray | None:
        """The log of the predictive density of each of some future values, if it has a formula."""
        if self._specification.is_gaussian:
            moments = self._ahead(state_programs.forecast_moments_of_draw, future)
            return predictive.normal_mixture(actual, *moments)
        if not self._is_non_gaussian:
            return None
        signals = self._ahead(state_programs.forecast_of_draw, future)
        return predictive.log_mean_exp(self._observed("density", signals, future, y=actual)[0])

    def _bands_of_draws(self, draws: np.ndarray, prob: float) -> Columns:
        flat = draws.reshape(-1, *draws.shape[2:])
        with np.errstate(over="ignore", invalid="ignore"):
            parts = flat.mean(0), flat.std(0), *tables.levels_of(flat, prob, self._is_discrete)
        return dict(zip(tables.STATISTICS, parts, strict=True))

    def _bands(self, future: Future, prob: float) -> Columns:
        with self._computing():
            return self._bands_of_draws(self._forecast_draws(future, 0), prob)

    def _scored(self, future: Future, actual: np.ndarray, prob: float) -> Columns:
        """The bands of the forecast of some values, and its scores."""
        with self._computing():
            draws, logs = self._forecast_draws(future, 0), self._log_scores(future, actual)
        return self._bands_of_draws(draws, prob) | predictive.scores_of_draws(actual, draws, logs)

    def _forecast_columns(
        self, future: Future, prob: float, actual: np.ndarray | None = None
    ) -> Columns:
        """The bands, with the scores of any `actual` values, as the user gets them."""
        columns = (
            self._bands(future, prob) if actual is None else self._scored(future, actual, prob)
        )
        if self._blind_spots.spots:
            return blind_spots.in_columns(columns, *self._blind_cells(future), actual)
        return columns

    def _explosion(self, future: Future, columns: Columns) -> str | None:
        if not self._is_non_gaussian:
            return None
        return explosions.explanation(self._inputs, future, columns, self.model._explosion_advice)

    def _warn_of_explosion(self, future: Future, columns: Columns) -> None:
        if explanation := self._explosion(future, columns):
            frames.warn(explanation, RuntimeWarning)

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


def check_forecast(values: np.ndarray) -> np.ndarray:
    if np.isnan(values).any():
        raise ValueError(
            "The model has no forecast for these periods. It may not be valid at their regressors, "
            "or its observation may index an array that ends before them: pass that as regressors=."
        )
    return values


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
