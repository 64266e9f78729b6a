"""The result of fitting a ready-made model."""

import functools
import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from jaxssm import plots
from jaxssm.inference.checks import as_count
from jaxssm.labelled import dates, idata, storage
from jaxssm.mcmc.chunks import map_draws
from jaxssm.models import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxssm.models.base import Model

R_HAT_LIMIT, LEAST_ESS = 1.05, 100


class ConvergenceWarning(RuntimeWarning):
    """A sampler mixed too poorly for its results to be trusted."""


def _mixing(draws: np.ndarray) -> dict[str, np.ndarray]:
    """For draws (chains, draws, variables). NaN for a constant."""
    ess, r_hat = np.full((2, draws.shape[2]), np.nan)
    varies = np.ptp(draws, axis=(0, 1)) > 0
    if draws.shape[1] >= 4 and varies.any():
        with np.errstate(divide="ignore", invalid="ignore"):
            own = draws[..., varies].astype(float)
            ess[varies], r_hat[varies] = effective_sample_size(own), split_gelman_rubin(own)
    return {"ess": ess, "r_hat": r_hat}


class Result:
    """A fitted model. Print it for a summary.

    Methods that give bands return a DataFrame with a row for each period and two levels of
    columns: `table["mean"]`, `"sd"`, `"lower"` and `"upper"` each have a column for each variable.
    `prob` is the probability between the last two.

    Attributes:
        model: the model that was fitted.
        data: the data, as a DataFrame with a row for each period.
    """

    def __init__(self, model: "Model", data: pd.DataFrame, groups: storage.Groups) -> None:
        self.model, self.data, self._own = model, data, groups

    @functools.cached_property
    def idata(self) -> Any:
        """The result as ArviZ data, with dates and series names as coordinates."""
        return idata.from_groups(self._own)

    @property
    def _groups(self) -> storage.Groups:
        """With whatever the user has added to `idata`."""
        return idata.to_groups(self.idata) if "idata" in vars(self) else self._own

    def _group(self, name: str) -> xr.Dataset:
        return self._groups[name]

    @property
    def _times(self) -> pd.Index:
        """The periods that have states."""
        return self.data.index[self.model._presample :]

    def _map(self, function: Any, seed: int = 0, period: int | slice = -1) -> Any:
        """`function(key, draw)` for each draw, which holds each path at one period."""
        posterior = self._group("posterior")
        grid = posterior.sizes["chain"], posterior.sizes["draw"]
        posterior = posterior.isel(time=period, missing_dims="ignore")
        draws = {str(k): v.values.reshape(-1, *v.shape[2:]) for k, v in posterior.items()}
        with jax.enable_x64(True):
            draws = jax.tree.map(lambda leaf: leaf.astype(float), draws)
            found = map_draws(
                function, jax.random.split(jax.random.key(seed), grid[0] * grid[1]), draws
            )
        return jax.tree.map(lambda leaf: leaf.reshape(*grid, *leaf.shape[1:]), found)

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Each parameter's posterior, effective sample size and split R-hat. Paths are left out."""
        parts = []
        for variable in self._group("posterior").values():
            if "time" not in variable.dims:
                draws = variable.values.reshape(*variable.shape[:2], -1)
                labels = pd.Index(tables.row_labels(variable, 2))
                table = tables.from_draws(draws, labels, [0], prob).droplevel(1, axis=1)
                parts.append(table.assign(**_mixing(draws)).rename_axis(columns=None))
        return pd.concat(parts)

    def _problems(self) -> list[str]:
        table = self.summary()[["ess", "r_hat"]]
        for name, variable in self._group("posterior").items():
            if "time" in variable.dims:
                ends = variable.isel(time=[0, len(self._times) // 2, -1]).values
                own = pd.DataFrame(_mixing(ends.reshape(*ends.shape[:2], -1)))
                table.loc[str(name)] = own["ess"].min(), own["r_hat"].max()
        problems = []
        if table["r_hat"].max() > R_HAT_LIMIT:
            problems.append(f"R-hat is {table['r_hat'].max():.2f} for {table['r_hat'].idxmax()}")
        if table["ess"].min() < LEAST_ESS:
            worst = table["ess"].idxmin()
            problems.append(f"the effective sample size is {table['ess'][worst]:.0f} for {worst}")
        if table["ess"].isna().all():
            problems.append("there are too few draws to judge the chains by")
        for name, values in self._groups.get("sample_stats", {}).items():
            if name == "diverging" and values.any():
                problems.append(f"NUTS diverged in {int(values.sum())} draws")
            elif name == "gave_up" and values.any():
                problems.append(f"a search reached its bound in {int(values.sum())} draws")
            elif str(name).startswith("acceptance") and values.mean("draw").min() < 0.01:
                problems.append(f"a chain is stuck: {name} is below 1 %")
        return problems

    def _warn(self) -> None:
        if problems := self._problems():
            warnings.warn(
                f"The draws may not represent the posterior: {'; '.join(problems)}. Run longer "
                "chains, with num_samples, thin and num_warmup.",
                ConvergenceWarning,
                stacklevel=4,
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
        return self.model._paths(self, self._path_name(name), prob)

    def _path_name(self, name: str | None) -> str:
        names = self.model._path_names
        if name is not None and name not in names:
            raise ValueError(f"name must be one of {names}, not {name!r}.")
        return name or names[0]

    def _forecast_draws(self, steps: int, seed: int, **options: Any) -> np.ndarray:
        return self.model._sample_forecast(self, steps, seed, **options)

    def sample_forecast(self, steps: int, *, seed: int = 0, **options: Any) -> xr.DataArray:
        """A joint path of the periods after the data for each draw: (chain, draw, time, series)."""
        steps = as_count("steps", steps)
        with jax.enable_x64(True):
            paths = self._forecast_draws(steps, seed, **options)
        coords = {"time": dates.following(self.data.index, steps), "series": self.data.columns}
        return idata.dataset({"y": paths}, {"y": ["time", "series"]}, coords)["y"]

    def forecast(self, steps: int, *, prob: float = 0.9, **options: Any) -> pd.DataFrame:
        """Bands for the periods after the data. `options` are as for `sample_forecast`."""
        paths = self.sample_forecast(steps, **options).values
        index = dates.following(self.data.index, steps)
        return tables.from_draws(paths, index, self.data.columns, prob)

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
        responses, shocks = self._responses(steps, self._period(date), **options)
        names = [(response, shock) for response in columns for shock in shocks]
        return tables.from_draws(responses, pd.RangeIndex(steps + 1, name="horizon"), names, prob)

    def _responses(self, steps: int, period: int, **options: Any) -> tuple[np.ndarray, list[Any]]:
        return self.model._responses(self, steps, period, **options)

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
        columns = self.model._plot_columns(self, name) if variables is None else None
        data = self.data if name == "signal" else None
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
        if not dates.is_ordered(data.index):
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
        description = {
            "model": type(self.model).__name__,
            "settings": self.model._settings(),
            "priors": self.model._given_priors(),
            "index": self.data.index,
            "columns": self.data.columns,
        }
        storage.save(path, self._groups, description)


def _chosen(table: pd.DataFrame, variables: Sequence[Any] | None) -> pd.DataFrame:
    """The table's columns for some variables; by default, for no more than fit on a page."""
    names = list(table["mean"])
    variables = names[:42] if variables is None else variables
    variables = [variables] if isinstance(variables, str) else variables
    if unknown := [name for name in variables if name not in names]:
        raise ValueError(f"variables names {unknown}, but the choices are {names}.")
    return table.loc[:, [name in variables for _, name in table.columns]]
