"""What every result holds: its data, its groups of arrays, and their file."""

import functools
import inspect
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxssm.inference.checks import as_count
from jaxssm.labelled import calendars, idata, storage
from jaxssm.mcmc.chunks import map_draws
from jaxssm.models.common.fit import Fit, Inputs, computing, observed
from jaxssm.native import random

if TYPE_CHECKING:
    import xarray as xr


class Stored:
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
    def _inputs(self) -> Inputs:
        return Inputs(self.data, self._known)

    def _with_groups(self, inputs: Inputs, changed: dict[str, Any]) -> Any:
        """A result like this one, of other data."""
        own = self._groups if "idata" in vars(self) else self._own
        kept = ("posterior", "sample_stats", "estimate", "std_error", "search")
        groups = {name: own[name] for name in kept if name in own} | changed
        groups |= observed(inputs, self.model._axes(inputs.frame))
        return type(self)(self.model, self._fit._replace(data=inputs.frame, groups=groups))

    def _point(self) -> dict[str, np.ndarray]:
        """One value of the parameters: their posterior mean."""
        return {name: own.mean(axis=(0, 1)) for name, own in self._draws(-1).items()}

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

    @property
    def _joint(self) -> "xr.Dataset":
        """The draws that have paths."""
        posterior = self._group("posterior")
        if "paths" not in self._own or not len(paths := self._group("paths")):
            return posterior
        chosen = posterior.isel(draw=slice(None, None, int(paths.attrs["every"])))
        return chosen.assign_coords(draw=paths["draw"]).assign(paths.data_vars)

    def _draws(self, period: int | slice) -> dict[str, np.ndarray]:
        """The posterior, (chains, draws, …), with each path at some period."""
        posterior = self._joint.isel(time=period, missing_dims="ignore")
        return {str(name): np.asarray(variable, float) for name, variable in posterior.items()}

    def _map(
        self, function: Callable[..., Any], shared: tuple, draws: dict[str, Any], seed: int = 0
    ) -> Any:
        """`function(*shared, key, draw)` for each draw. It must close over nothing."""
        grid = next(iter(draws.values())).shape[:2]
        flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), draws)
        with self._computing():
            found = map_draws(function, random.key(as_count("seed", seed, 0)), flat, shared)
        return jax.tree.map(lambda own: own.reshape(*grid, *own.shape[1:]), found)

    def save(self, path: str | os.PathLike, *, compress: bool = True) -> None:
        """Writes a netCDF file that `jaxssm.models.load` and ArviZ both open.

        Args:
            path: of the file. If writing fails, one that is there already stays as it is.
            compress: loses nothing, and takes about a second for 50 MB.
        """
        labels = {"index": self.data.index, "columns": self.data.columns}
        storage.save(path, self._groups, self._fit.description | labels, compress)


def options_of(method: Callable[..., Any]) -> list[str]:
    """The names of its arguments that have a default."""
    return [
        k for k, own in inspect.signature(method).parameters.items() if own.default is not own.empty
    ]
