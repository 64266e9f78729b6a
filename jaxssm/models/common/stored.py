"""What every result holds: its data, its groups of arrays, and their file."""

import functools
import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
import pandas as pd

from jaxssm.fit.space import Params
from jaxssm.inference.checks import as_count, check_options
from jaxssm.labelled import calendars, idata, storage
from jaxssm.mcmc.chunks import map_draws
from jaxssm.models.common import dominance, state_programs
from jaxssm.models.common.blind_spots import BlindSpots
from jaxssm.models.common.fit import Fit, computing, observed
from jaxssm.models.common.inputs import Future, Inputs, continued
from jaxssm.models.common.specification import Problem, Specification
from jaxssm.native import random
from jaxssm.programs import limits
from jaxssm.programs.cache import run

if TYPE_CHECKING:
    import xarray as xr

_DERIVED = "jaxssm_derived"  # marks a group that is worked out from the others, and is not saved


class Stored:
    def __init__(self, model: Any, fit: Fit) -> None:
        self.model, self.data, self._fit = model, fit.inputs.frame, fit
        self._inputs, self._known, self._stored = fit.inputs, fit.inputs.known, dict(fit.groups)

    def __getstate__(self) -> dict[str, Any]:
        """Traces are made again when they are needed."""
        state = {name: value for name, value in vars(self).items() if name != "_specification"}
        return state | {"_fit": self._fit._replace(traces={})}

    @functools.cached_property
    def idata(self) -> Any:
        """The result as ArviZ data, with dates and series names as coordinates. After MCMC its
        group `log_likelihood` has the terms of `loo`, which are worked out when first read."""
        derived = {k: group.assign_attrs({_DERIVED: 1}) for k, group in self._derived().items()}
        return idata.from_groups(derived | self._groups)

    def _derived(self) -> storage.Groups:
        return {}

    @property
    def _groups(self) -> storage.Groups:
        """With whatever the user has added to `idata`."""
        if "idata" not in vars(self):
            return {name: self._group(name) for name in self._stored}
        groups = idata.to_groups(self.idata)
        return {name: group for name, group in groups.items() if _DERIVED not in group.attrs}

    def _group(self, name: str) -> "xr.Dataset":
        if "idata" in vars(self):
            return self._groups[name]
        if isinstance(self._stored[name], idata.Group):
            self._stored[name] = self._stored[name].dataset()
        return self._stored[name]

    def _contents(self, name: str) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """A group's arrays and attributes, without making a Dataset of it."""
        if "idata" not in vars(self) and isinstance(group := self._stored[name], idata.Group):
            return dict(group.values), group.attrs
        dataset = self._group(name)
        return {str(key): variable.values for key, variable in dataset.items()}, dataset.attrs

    def _with_groups(self, inputs: Inputs, changed: dict[str, Any]) -> Self:
        """A result like this one, of other data."""
        groups = self._groups if "idata" in vars(self) else self._stored
        kept = ("posterior", "sample_stats", "estimate", "std_error", "search", dominance.GROUP)
        groups = {name: groups[name] for name in kept if name in groups}
        groups |= observed(inputs, self._fit.axes) | changed
        return type(self)(self.model, self._fit._replace(inputs=inputs, groups=groups))

    @property
    def _times(self) -> pd.Index:
        """The periods that have states."""
        return self.data.index[self.model._presample :]

    def _computing(self) -> AbstractContextManager[None]:
        return computing("float64", None, self.data.shape[1], 1)

    @property
    def _joint(self) -> "xr.Dataset":
        """The draws that have paths."""
        posterior = self._group("posterior")
        if "paths" not in self._stored or not len(paths := self._group("paths")):
            return posterior
        chosen = posterior.isel(draw=slice(None, None, int(paths.attrs["every"])))
        return chosen.assign_coords(draw=paths["draw"]).assign(paths.data_vars)

    def _draws(self, period: int | slice = slice(None)) -> dict[str, np.ndarray]:
        """The posterior, (chains, draws, …), with each path at some period."""
        posterior = self._joint.isel(time=period, missing_dims="ignore")
        return {str(name): np.asarray(variable, float) for name, variable in posterior.items()}

    def _parameter_draws(self) -> Params:
        """Those of what `build` takes."""
        return {k: draws for k, draws in self._draws().items() if k != self.model._states_name}

    def _point(self) -> Params:
        """One value of the parameters: their posterior mean."""
        return {name: draws.mean(axis=(0, 1)) for name, draws in self._parameter_draws().items()}

    def _specify(self, inputs: Inputs, traces: dict) -> Specification:
        shapes = {name: value.shape for name, value in self._point().items()}
        with self._computing():
            specification = self.model._specification(inputs, shapes, traces)
            spots = self.model._possible_blind_spots(inputs)
            return specification.look_for_blind_spots(spots, self._point)

    @functools.cached_property
    def _specification(self) -> Specification:
        return self._specify(self._inputs, self._fit.traces)

    @functools.cached_property
    def _blind_spots(self) -> BlindSpots:
        if self.model._knows_code and self.model._possible_blind_spots(self._inputs):
            return self._specification.blind_spots
        return BlindSpots()

    def _blind_cells(self, future: Future | None = None) -> tuple[np.ndarray, np.ndarray]:
        """`BlindSpots.values` for the periods that have states, or for those of the future."""
        (periods, series), steps = self.data.shape, future.steps if future else 0
        known = future.known if future else self._known
        cells, values = self._blind_spots.values((periods + steps, series), known)
        first = periods if future else self.model._presample
        return cells[first:], values[first:]

    def _problem(
        self, kept: int | None = 0, future: Future | None = None, spare: int = 0
    ) -> Problem:
        """Padded for work that keeps so many numbers a period, by at least `spare` periods."""
        specification = self._specification
        periods = specification.periods + spare + (future.steps if future else 0)
        with self._computing():
            problem = specification.problem(specification.length(periods, kept), future)
            if future and specification.may_change_with(future):
                longer = self._run(state_programs.log_likelihood, problem)
                self._check_past_is_unchanged(self._fingerprint(), longer)
        return problem

    def _check_past_is_unchanged(self, before: float, after: float) -> None:
        """From the likelihood without and with the future's periods."""
        if not np.isclose(after, before, 1e-9):
            raise ValueError(
                "With the future's periods added, the model of the past is no longer the one that "
                "was fitted. Either it uses all periods at once, as x - x.mean() and len(x) do, "
                "which is best done before the fit; or something that it reads has been changed."
            )

    def _fingerprint(self, traces: dict | None = None) -> float:
        """The likelihood at one point, by which a changed model shows. With new `traces`, that of
        the model as it is now."""
        specification = (
            self._specification if traces is None else self._specify(self._inputs, traces)
        )
        with self._computing():
            problem = specification.problem(specification.length(specification.periods))
        return float(self._run(state_programs.log_likelihood, problem))

    def _run(self, program: Callable[..., Any], problem: Problem) -> Any:
        """A program of `state_programs`, at one value of the parameters."""
        with self._computing():
            return run(program, problem, self._point())

    def _future(self, steps: int, call: str = "The forecast", **options: Any) -> Future:
        """`options` are the future regressors and the like, as the user gave them."""
        check_options(call, options, self.model._data_options)
        self._check_horizon(steps := as_count("steps", steps))
        return self._continued(calendars.following(self.data.index, steps), options)

    def _check_horizon(self, steps: int, paths: int = 1) -> None:
        """That a forecast can be held. After MCMC there is a path for each draw."""
        series, states = self.model._size(self.data)
        if "posterior" in self._stored:
            paths = math.prod(next(iter(self._contents("posterior")[0].values())).shape[:2])
        numbers = steps * (paths * (series + states) + self._numbers_in_a_step(states))
        limits.check_memory(f"A forecast of {steps:,} steps", numbers, "Take fewer steps or paths.")

    def _numbers_in_a_step(self, states: int) -> int:
        """That a forecast keeps for each, beside its paths."""
        return 0

    def _continued(self, periods: pd.Index, options: dict[str, Any]) -> Future:
        if not options and not self._known:
            return Future(periods, {})
        with self._inputs.reading_dates():
            given = self.model._given_sources(self.data.columns, self._inputs.sources, **options)
        return continued(self._inputs, periods, given)

    def _map(self, function: Callable[..., Any], shared: tuple, draws: Any, seed: int = 0) -> Any:
        """`function(*shared, key, draw)` for each draw. It must close over nothing."""
        grid = jax.tree.leaves(draws)[0].shape[:2]
        flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), draws)
        with self._computing():
            results = map_draws(function, random.key(as_count("seed", seed, 0)), flat, shared)
        return jax.tree.map(lambda leaf: leaf.reshape(*grid, *leaf.shape[1:]), results)

    def _saved_tables(self) -> dict[str, Any]:
        """What a file keeps of a user's model, so that it opens without the model's code."""
        raise NotImplementedError

    def save(self, path: str | os.PathLike, *, compress: bool = True) -> None:
        """Writes a netCDF file that `jaxssm.models.load` and ArviZ both open.

        Args:
            path: of the file. If writing fails, one that is there already stays as it is.
            compress: loses nothing, and takes about a second for 50 MB.
        """
        description = self.model._description()
        description |= self._saved_tables() if "user" in description else {}
        description |= {"index": self.data.index, "columns": self.data.columns}
        description |= {"date_forms": dict(self._inputs.date_forms)}
        description |= {"sources": dict(self._inputs.sources)}
        storage.save(path, self._groups, description, compress)
