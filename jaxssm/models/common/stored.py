"""The base of every result: its data, its groups of arrays, its compiled programs and its file."""

import functools
import math
import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Self, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxssm.aliases import AnyArray, PyTree
from jaxssm.inference.checks import as_count, check_options
from jaxssm.labelled import calendars, idata, storage
from jaxssm.mcmc.chunks import map_draws
from jaxssm.models.common import outlier_treatment, state_programs
from jaxssm.models.common.blind_spots import BlindSpots
from jaxssm.models.common.fit import (
    Fit,
    FitGroup,
    ModelDescription,
    build_data_groups,
    use_precision_and_device,
)
from jaxssm.models.common.inputs import DataOptions, Future, Inputs, continue_regressors
from jaxssm.models.common.specification import Problem, Specification, TraceCache
from jaxssm.native import random
from jaxssm.programs import limits
from jaxssm.programs.cache import run

if TYPE_CHECKING:
    import xarray as xr

    from jaxssm.models.common.model import Model

# An attribute that marks a group which is worked out from the others, and so is not saved.
_DERIVED_MARK = "jaxssm_derived"

# The groups that a result passes on to the result of other data.
_INHERITED_GROUPS = (
    "posterior",
    "sample_stats",
    "estimate",
    "std_error",
    "search",
    outlier_treatment.GROUP,
)

_Output = TypeVar("_Output")


class StoredResult:
    """What every result holds.

    Its arrays are in ArviZ's groups. Each stays a plain `idata.DatasetParts` for as long as it
    can, because xarray is slow. Once the user has read `idata`, and so may have changed it, the
    groups are read from there.
    """

    def __init__(self, model: "Model", fit: Fit) -> None:
        self.model = model
        self.data = fit.inputs.frame
        self._fit = fit
        self._inputs = fit.inputs
        self._regressor_arrays = fit.inputs.regressors
        self._stored_groups: dict[str, FitGroup] = dict(fit.groups)

    def __getstate__(self) -> dict[str, object]:
        """Leaves the traces out of a pickle. They are made again when they are needed."""
        state = {name: field for name, field in vars(self).items() if name != "_specification"}
        return state | {"_fit": self._fit._replace(traces={})}

    # The groups.

    @functools.cached_property
    def idata(self) -> Any:
        """The result as ArviZ data, with dates and series names as coordinates. After MCMC its
        group `log_likelihood` has the terms of `loo`, which are worked out when first read."""
        derived_groups = {
            name: group.assign_attrs({_DERIVED_MARK: 1})
            for name, group in self._derived_groups().items()
        }
        return idata.from_groups(derived_groups | self._groups)

    @property
    def _has_built_idata(self) -> bool:
        """Whether `idata` has been read, and so is cached."""
        return "idata" in vars(self)

    def _derived_groups(self) -> storage.Groups:
        """Returns the groups of `idata` that are worked out from the others."""
        return {}

    @property
    def _groups(self) -> storage.Groups:
        """The groups that a file keeps, with whatever the user has added to `idata`."""
        if not self._has_built_idata:
            return {name: self._group(name) for name in self._stored_groups}
        groups = idata.to_groups(self.idata)
        return {name: group for name, group in groups.items() if _DERIVED_MARK not in group.attrs}

    def _group(self, name: str) -> "xr.Dataset":
        """Returns one group as a Dataset, which is kept for the next call."""
        if self._has_built_idata:
            return self._groups[name]
        group = self._stored_groups[name]
        if isinstance(group, idata.DatasetParts):
            group = group.to_dataset()
            self._stored_groups[name] = group
        return group

    def _group_contents(self, name: str) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Returns a group's arrays and its attributes, without making a Dataset of it."""
        if not self._has_built_idata:
            group = self._stored_groups[name]
            if isinstance(group, idata.DatasetParts):
                return dict(group.values), group.attrs
        dataset = self._group(name)
        return {str(key): variable.values for key, variable in dataset.items()}, dataset.attrs

    def _group_arrays(self, name: str) -> dict[str, np.ndarray]:
        """Returns a group's arrays, without making a Dataset of it."""
        arrays, _ = self._group_contents(name)
        return arrays

    def _with_groups(self, inputs: Inputs, new_groups: Mapping[str, FitGroup]) -> Self:
        """Returns a result like this one for other inputs, with `new_groups` in place of its own
        groups of those names."""
        old_groups = self._groups if self._has_built_idata else self._stored_groups
        groups = {name: old_groups[name] for name in _INHERITED_GROUPS if name in old_groups}
        groups.update(build_data_groups(inputs, self._fit.axes))
        groups.update(new_groups)
        return type(self)(self.model, self._fit._replace(inputs=inputs, groups=groups))

    # The draws.

    @property
    def _state_periods(self) -> pd.Index:
        """The periods that have states: all but the model's presample."""
        return self.data.index[self.model._presample :]

    @property
    def _posterior_with_paths(self) -> "xr.Dataset":
        """The draws that have paths, with those paths. `thin_paths` leaves out the others."""
        posterior = self._group("posterior")
        if "paths" not in self._stored_groups:
            return posterior
        paths = self._group("paths")
        if not len(paths):
            return posterior
        thinned_posterior = posterior.isel(draw=slice(None, None, int(paths.attrs["every"])))
        return thinned_posterior.assign_coords(draw=paths["draw"]).assign(paths.data_vars)

    def _draws(self, period: int | slice = slice(None)) -> dict[str, np.ndarray]:
        """Returns the draws that have paths, (chains, draws, …), with each path cut to `period`."""
        posterior = self._posterior_with_paths.isel(time=period, missing_dims="ignore")
        return {str(name): np.asarray(variable, float) for name, variable in posterior.items()}

    def _parameter_draws(self) -> dict[str, np.ndarray]:
        """Returns the draws of the parameters that `build` takes."""
        states_name = self.model._states_name
        return {name: draws for name, draws in self._draws().items() if name != states_name}

    def _point_estimate(self) -> dict[str, np.ndarray]:
        """Returns a point estimate of the parameters: after MCMC, their posterior mean."""
        return {name: draws.mean(axis=(0, 1)) for name, draws in self._parameter_draws().items()}

    # The model, as compiled programs take it.

    def _use_float64(self) -> AbstractContextManager[None]:
        """Returns the context of a result's work, which is always in double precision."""
        return use_precision_and_device("float64", None, self.data.shape[1], 1)

    def _build_specification(self, inputs: Inputs, traces: TraceCache) -> Specification:
        """Returns the model's specification on some inputs, with its blind spots."""
        shapes = {name: estimate.shape for name, estimate in self._point_estimate().items()}
        with self._use_float64():
            specification = self.model._specification(inputs, shapes, traces)
            candidates = self.model._possible_blind_spots(inputs)
            return specification.look_for_blind_spots(candidates, self._point_estimate)

    @functools.cached_property
    def _specification(self) -> Specification:
        """The model's specification on the data of this result."""
        return self._build_specification(self._inputs, self._fit.traces)

    @functools.cached_property
    def _blind_spots(self) -> BlindSpots:
        """The seasons and dummies that the data do not determine. The model is built only if the
        data have some candidates."""
        if self.model._has_code and self.model._possible_blind_spots(self._inputs):
            return self._specification.blind_spots
        return BlindSpots()

    def _blind_cells(self, future: Future | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Returns a mask of the cells in blind spots, and the data's values there. Both are
        (periods, series), for the periods that have states or else for those of the `future`."""
        periods, num_series = self.data.shape
        steps = future.steps if future else 0
        regressors = future.regressors if future else self._regressor_arrays
        is_blind, values = self._blind_spots.mask_and_values(
            (periods + steps, num_series), regressors
        )
        first_period = periods if future else self.model._presample
        return is_blind[first_period:], values[first_period:]

    def _problem(
        self, numbers_per_period: int | None = 0, future: Future | None = None, min_padding: int = 0
    ) -> Problem:
        """Returns the padded problem over the data and any `future`.

        Args:
            numbers_per_period: how many numbers the work keeps for each period, as for
                `Specification.padded_length`.
            min_padding: the fewest periods of padding.
        """
        specification = self._specification
        steps = future.steps if future else 0
        periods = specification.periods + min_padding + steps
        with self._use_float64():
            problem = specification.problem(
                specification.padded_length(periods, numbers_per_period), future
            )
            if future and specification.may_change_with(future):
                with_future = self._run_at_estimate(state_programs.log_likelihood, problem)
                self._check_past_is_unchanged(self._fingerprint(), with_future)
        return problem

    def _check_past_is_unchanged(
        self, without_future: AnyArray | float, with_future: AnyArray | float
    ) -> None:
        """Raises if adding the future's periods has changed the data's log-likelihood."""
        if not np.isclose(with_future, without_future, 1e-9):
            raise ValueError(
                "With the future's periods added, the model of the past is no longer the one that "
                "was fitted. Either it uses all periods at once, as x - x.mean() and len(x) do, "
                "which is best done before the fit; or something that it reads has been changed."
            )

    def _fingerprint(self, traces: TraceCache | None = None) -> float:
        """Returns the log-likelihood at the point estimate, by which a changed model shows. With an
        empty cache of `traces`, it is that of the model's code as it stands at this call."""
        if traces is None:
            specification = self._specification
        else:
            specification = self._build_specification(self._inputs, traces)
        with self._use_float64():
            problem = specification.problem(specification.padded_length(specification.periods))
        return float(self._run_at_estimate(state_programs.log_likelihood, problem))

    def _run_at_estimate(self, program: Callable[..., _Output], problem: Problem) -> _Output:
        """Runs `program(problem, params)`, such as one of `state_programs`, at the point
        estimate."""
        with self._use_float64():
            return run(program, problem, self._point_estimate())

    def _map_draws(
        self, function: Callable[..., PyTree], shared: tuple, draws: PyTree, seed: int = 0
    ) -> PyTree:
        """Returns `function(*shared, key, draw)` for each draw, as NumPy arrays (chains, draws, …).

        Args:
            function: it must close over nothing, because its compiled program is kept.
            draws: arrays (chains, draws, …).
        """
        chains_and_draws = jax.tree.leaves(draws)[0].shape[:2]
        flat_draws = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), draws)
        with self._use_float64():
            key = random.key(as_count("seed", seed, 0))
            outputs = map_draws(function, key, flat_draws, shared)
        return jax.tree.map(lambda leaf: leaf.reshape(*chains_and_draws, *leaf.shape[1:]), outputs)

    # The periods of a forecast.

    def _read_future(self, steps: int, call: str = "The forecast", **options: object) -> Future:
        """Returns the `steps` periods after the data, with their regressors.

        Args:
            call: the name of the user's call, for the error about an unknown option.
            **options: the future regressors, exposure or trials, as the user gave them.
        """
        check_options(call, options, self.model._data_options)
        steps = as_count("steps", steps)
        self._check_horizon(steps)
        return self._future_for_periods(calendars.continue_index(self.data.index, steps), options)

    def _check_horizon(self, steps: int, num_paths: int = 1) -> None:
        """Raises if a forecast would not fit in memory. After MCMC it has a path for each draw."""
        num_series, num_states = self.model._count_series_and_states(self.data)
        if "posterior" in self._stored_groups:
            any_draws = next(iter(self._group_arrays("posterior").values()))
            num_paths = math.prod(any_draws.shape[:2])
        per_step = num_paths * (num_series + num_states) + self._numbers_per_step(num_states)
        limits.check_memory(
            f"A forecast of {steps:,} steps", steps * per_step, "Take fewer steps or paths."
        )

    def _numbers_per_step(self, num_states: int) -> int:
        """Returns how many numbers a forecast keeps for each step, beside its paths."""
        return 0

    def _future_for_periods(self, periods: pd.Index, options: DataOptions) -> Future:
        """Returns some later periods with their regressors, from the user's `options`."""
        if not options and not self._regressor_arrays:
            return Future(periods, {})
        with self._inputs.use_date_forms():
            sources = self.model._read_option_sources(
                self.data.columns, self._inputs.sources, **options
            )
        return continue_regressors(self._inputs, periods, sources)

    # The file.

    def _saved_tables(self) -> ModelDescription:
        """Returns the tables that a file keeps of a user's model, so that it opens without the
        model's code."""
        raise NotImplementedError

    def _groups_to_save(self) -> storage.Groups:
        """Returns the groups in the form that a file keeps."""
        return self._groups

    def save(self, path: str | os.PathLike, *, compress: bool = True) -> None:
        """Writes a netCDF file that `jaxssm.models.load` and ArviZ both open.

        Args:
            path: where to write. If writing fails, a file that is there already stays as it is.
            compress: whether to compress it. That loses nothing, and takes about a second for
                50 MB.
        """
        description = self.model._description()
        if "user" in description:
            description |= self._saved_tables()
        description |= {
            "index": self.data.index,
            "columns": self.data.columns,
            "date_forms": dict(self._inputs.date_forms),
            "sources": dict(self._inputs.sources),
        }
        storage.save(path, self._groups_to_save(), description, compress)
