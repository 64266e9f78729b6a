"""The result of fitting a ready-made model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxssm import plots
from jaxssm.inference.checks import as_count, check_options
from jaxssm.labelled import calendars, frames, idata
from jaxssm.models.common import mixing, predictive, tables
from jaxssm.models.common.checking import Checking
from jaxssm.models.common.fit import Inputs
from jaxssm.models.common.responses import Responding
from jaxssm.models.common.stored import options_of
from jaxssm.models.common.weighing import Weighing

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

    _path_names: tuple[str, ...]  # the first is the default
    _fitted_path = "signal"  # the one that is on the scale of the data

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

    def __str__(self) -> str:
        return f"{self!r}\n{self.summary().to_string(float_format='{:.4g}'.format, max_rows=60)}"

    def paths(self, name: str | None = None, prob: float = 0.9) -> pd.DataFrame:
        """Bands over time of what the model tracks.

        Args:
            name: each model lists its names; the first is the default.
            prob: the probability of the bands.

        Returns:
            A table of bands.
        """
        return self._paths(self._path_name(name), prob)

    def _path_name(self, name: str | None) -> str:
        if name is not None and name not in self._path_names:
            raise ValueError(f"name must be one of {self._path_names}, not {name!r}.")
        return name or self._path_names[0]

    def _paths(self, name: str, prob: float) -> pd.DataFrame:
        variable = self._joint[name]
        axes = [variable[dim].values.tolist() for dim in variable.dims[3:]]
        names = axes[0] if len(axes) == 1 else list(pd.MultiIndex.from_product(axes))
        return tables.from_draws(variable.values, self._times, names, prob)

    def _plot_columns(self, name: str) -> int | None:
        return None

    def _forecast_draws(self, steps: int, seed: int, **options: Any) -> np.ndarray:
        """(chains, draws, steps, series)."""
        raise NotImplementedError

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
        steps, seed = as_count("steps", steps), as_count("seed", seed, 0)
        check_options("The forecast", options, options_of(self._forecast_draws))
        with self._computing():
            paths = self._forecast_draws(steps, seed, **options)
        coords = {"time": self._future(steps), "series": self.data.columns}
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
        return tables.from_draws(
            paths, self._future(steps), self.data.columns, prob, self._is_discrete
        )

    def _log_scores(self, actual: np.ndarray, **options: Any) -> np.ndarray:
        """The log of the predictive density of each of some future values, (steps, series)."""
        return predictive.kernel_density(actual, self._forecast_draws(len(actual), 0, **options))

    def _scored(self, actual: np.ndarray, prob: float, **options: Any) -> dict[str, np.ndarray]:
        """The bands of the forecast of some values, and its scores."""
        with self._computing():
            draws = self._forecast_draws(len(actual), 0, **options)
            logs = self._log_scores(actual, **options)
        flat = draws.reshape(-1, *actual.shape)
        bands = flat.mean(0), flat.std(0), *tables.levels_of(flat, prob, self._is_discrete)
        scores = {"crps": predictive.crps_of_draws(actual, draws), "log_score": logs}
        return dict(zip(tables.STATISTICS, bands, strict=True)) | scores

    def update(self, data: Any, **known: Any) -> Self:
        """The result with new rows, at the same parameters. This one stays as it is.

        After MCMC the draws of the parameters stay, and their states are drawn again.

        Args:
            data: later periods, or revisions of earlier ones: where it has a value, that is used.
                The rows of an array follow the last period.
            **known: `regressors`, `exposure` or `trials` for the periods added.

        Returns:
            A result of the same kind.
        """
        check_options("update", known, options_of(self._known_after))
        return self._updated(frames.combined(self.data, data, self.model._rhythm), known)

    def _updated(self, frame: pd.DataFrame, known: dict[str, Any]) -> Any:
        new, rows = frame.iloc[len(self.data) :], self._inputs.known
        inputs = Inputs(frame, rows | (self._known_after(new, **known) if len(new) else {}))
        inputs.check_known()
        return self._given(self.model._checked(inputs))

    def _known_after(self, new: pd.DataFrame) -> dict[str, np.ndarray]:
        """The regressors and the like, over the data and then these rows."""
        return {}

    def _given(self, inputs: Inputs) -> Any:
        """The result of other data at the same parameters."""
        raise TypeError(
            f"The paths of a {type(self.model).__name__} cannot be carried to other data. Fit it "
            "again."
        )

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
