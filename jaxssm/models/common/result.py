"""The result of fitting a ready-made model."""

import functools
import inspect
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxssm import plots
from jaxssm.inference.checks import as_count, check_options
from jaxssm.labelled import calendars, frames, idata, storage
from jaxssm.mcmc.chunks import map_draws
from jaxssm.models.common import mixing, tables
from jaxssm.models.common.fit import Fit, computing
from jaxssm.native import random

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_MOST_PANELS = 42


class Result:
    """A fitted model. Print it for a summary.

    Methods that give bands return a DataFrame with a row for each period and two levels of
    columns: `table["mean"]`, `"sd"`, `"lower"` and `"upper"` each have a column for each variable.
    `prob` is the probability between the last two.

    Attributes:
        model: the model that was fitted.
        data: the data, as a DataFrame with a row for each period.
    """

    _path_names: tuple[str, ...]  # the first is the default
    _fitted_path = "signal"  # the one that is on the scale of the data

    def __init__(self, model: Any, fit: Fit) -> None:
        self.model, self.data, self._fit = model, fit.data, fit
        self._own = dict(fit.groups)

    @functools.cached_property
    def idata(self) -> Any:
        """The result as ArviZ data, with dates and series names as coordinates."""
        return idata.from_groups(self._groups)

    @property
    def _groups(self) -> storage.Groups:
        """With whatever the user has added to `idata`."""
        if "idata" in vars(self):
            return idata.to_groups(self.idata)
        return {name: self._group(name) for name in self._own}

    def _group(self, name: str) -> "xr.Dataset":
        if "idata" in vars(self):
            return self._groups[name]
        if isinstance(self._own[name], idata.Group):
            self._own[name] = self._own[name].dataset()
        return self._own[name]

    def _contents(self, name: str) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """A group's arrays and attributes, without making a Dataset of it."""
        if "idata" not in vars(self) and isinstance(own := self._own[name], idata.Group):
            return dict(own.values), own.attrs
        group = self._group(name)
        return {str(key): variable.values for key, variable in group.items()}, group.attrs

    @property
    def _is_discrete(self) -> bool:
        return False

    @property
    def _times(self) -> pd.Index:
        """The periods that have states."""
        return self.data.index[self._fit.presample :]

    @property
    def _known(self) -> dict[str, np.ndarray]:
        """The regressors and the like, with a row for each period."""
        return self._contents("constant_data")[0] if "constant_data" in self._own else {}

    def _future(self, steps: int) -> pd.Index:
        return calendars.following(self.data.index, steps)

    def _computing(self) -> AbstractContextManager[None]:
        return computing("float64", None, self.data.shape[1], 1)

    def _draws(self, period: int | slice) -> dict[str, np.ndarray]:
        """The posterior, (chains, draws, …), with each path at some period."""
        posterior = self._group("posterior").isel(time=period, missing_dims="ignore")
        return {str(name): np.asarray(variable, float) for name, variable in posterior.items()}

    def _map(
        self, function: Callable[..., Any], shared: tuple, draws: dict[str, Any], seed: int = 0
    ) -> np.ndarray:
        """`function(*shared, key, draw)` for each draw. It must close over nothing."""
        grid = next(iter(draws.values())).shape[:2]
        flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), draws)
        with self._computing():
            found = map_draws(function, random.key(as_count("seed", seed, 0)), flat, shared)
        return found.reshape(*grid, *found.shape[1:])

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Each parameter's posterior, effective sample size and split R-hat. Paths are left out."""
        parts = []
        for variable in self._group("posterior").values():
            if "time" not in variable.dims:
                draws = variable.values.reshape(*variable.shape[:2], -1)
                labels = pd.Index(tables.row_labels(variable, 2))
                table = tables.from_draws(draws, labels, [0], prob).droplevel(1, axis=1)
                parts.append(table.assign(**mixing.measures(draws)).rename_axis(columns=None))
        return (
            pd.concat(parts)
            if parts
            else pd.DataFrame(columns=[*tables.STATISTICS, "ess", "r_hat"])
        )

    def __repr__(self) -> str:
        periods, series = self.data.shape
        span = f"{periods} periods from {self.data.index[0]} to {self.data.index[-1]}"
        return f"{self.model!r} on {series} series, {span}"

    def __str__(self) -> str:
        return f"{self!r}\n{self.summary().to_string(float_format='{:.4g}'.format, max_rows=60)}"

    def paths(self, name: str | None = None, prob: float = 0.9) -> pd.DataFrame:
        """Bands over time of what the model tracks. Each model lists its names; the first is the
        default."""
        return self._paths(self._path_name(name), prob)

    def _path_name(self, name: str | None) -> str:
        if name is not None and name not in self._path_names:
            raise ValueError(f"name must be one of {self._path_names}, not {name!r}.")
        return name or self._path_names[0]

    def _paths(self, name: str, prob: float) -> pd.DataFrame:
        variable = self._group("posterior")[name]
        axes = [variable[dim].values.tolist() for dim in variable.dims[3:]]
        names = axes[0] if len(axes) == 1 else list(pd.MultiIndex.from_product(axes))
        return tables.from_draws(variable.values, self._times, names, prob)

    def _plot_columns(self, name: str) -> int | None:
        return None

    def _forecast_draws(self, steps: int, seed: int, **options: Any) -> np.ndarray:
        """(chains, draws, steps, series)."""
        raise NotImplementedError

    def sample_forecast(self, steps: int, *, seed: int = 0, **options: Any) -> "xr.DataArray":
        """A joint path of the periods after the data for each draw: (chain, draw, time, series)."""
        steps, seed = as_count("steps", steps), as_count("seed", seed, 0)
        check_options("The forecast", options, options_of(self._forecast_draws))
        with self._computing():
            paths = self._forecast_draws(steps, seed, **options)
        coords = {"time": self._future(steps), "series": self.data.columns}
        return idata.dataset({"y": paths}, {"y": ["time", "series"]}, coords)["y"]

    def forecast(self, steps: int, *, prob: float = 0.9, **options: Any) -> pd.DataFrame:
        """Bands for the periods after the data. `options` are as for `sample_forecast`."""
        paths = self.sample_forecast(steps, **options).values
        return tables.from_draws(
            paths, self._future(steps), self.data.columns, prob, self._is_discrete
        )

    def impulse_responses(
        self, steps: int = 20, *, date: Any = None, prob: float = 0.9, **options: Any
    ) -> pd.DataFrame:
        """Bands of a VAR's responses, from impact to `steps` periods on.

        The variables are pairs (response, shock). Correlated shocks are orthogonalised in the order
        of the columns. All are of one standard deviation, unless the option `size` gives the
        impact of each on its own series. Parameters stay at their values at `date`, by default
        the last.
        """
        steps, columns = as_count("steps", steps, least=0), self.data.columns
        if type(self)._responses is not Result._responses:
            check_options("impulse_responses", options, options_of(self._responses))
        responses, shocks = self._responses(steps, self._period(date), **options)
        names = [(response, shock) for response in columns for shock in shocks]
        return tables.from_draws(responses, pd.RangeIndex(steps + 1, name="horizon"), names, prob)

    def _responses(self, steps: int, period: int, **options: Any) -> tuple[np.ndarray, list[Any]]:
        """(chains, draws, horizon, response, shock), and the names of the shocks."""
        raise TypeError(f"{type(self.model).__name__} is not a VAR, and has no impulse responses.")

    def _period(self, date: Any) -> int:
        times = self._times
        if date is None:
            return len(times) - 1
        try:
            found = np.arange(len(times))[times.get_loc(date)]
        except (KeyError, TypeError, ValueError):
            found = np.zeros(0)
        if np.size(found) != 1:
            raise ValueError(
                f"date must be one period from {times[0]} to {times[-1]}, not {date!r}."
            )
        return int(np.ravel(found)[0])

    def plot(
        self, name: str | None = None, *, prob: float = 0.9, variables: Sequence[Any] | None = None
    ) -> "Figure":
        """Plots `paths(name)`, or only some of its variables."""
        name = self._path_name(name)
        table = _chosen(self.paths(name, prob), variables)
        columns = self._plot_columns(name) if variables is None else None
        data = self.data if name == self._fitted_path else None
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
        """Plots `forecast(steps)` after the last data."""
        table = _chosen(self.forecast(steps, prob=prob, **options), variables)
        data = self.data
        if not calendars.is_ordered(data.index):
            data = data.reset_index(drop=True)
        return plots.band_panels(
            table, prob, title="Forecast", data=data.iloc[-max(40, 4 * steps) :]
        )

    def plot_impulse_responses(
        self, steps: int = 20, *, prob: float = 0.9, **options: Any
    ) -> "Figure":
        """Plots `impulse_responses`, with a row for each response and a column for each shock."""
        table = self.impulse_responses(steps, prob=prob, **options)
        shocks = table["mean"].shape[1] // self.data.shape[1]
        return plots.band_panels(
            table, prob, title="Impulse responses (response, shock)", columns=shocks
        )

    def save(self, path: str | os.PathLike) -> None:
        """Writes a netCDF file that `jaxssm.models.load` and ArviZ both open."""
        labels = {"index": self.data.index, "columns": self.data.columns}
        storage.save(path, self._groups, self._fit.description | labels)


def options_of(method: Callable[..., Any]) -> list[str]:
    """The names of its arguments that have a default."""
    return [
        k for k, own in inspect.signature(method).parameters.items() if own.default is not own.empty
    ]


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
