"""A result's paths over time, and what a `NonGaussian` model's signal says of its data."""

import functools
from collections.abc import Hashable, Sequence
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxssm.fit.space import Params
from jaxssm.inference.checks import as_flag
from jaxssm.laplace.prediction import quadrature_nodes
from jaxssm.models.common import blind_spots, state_programs, tables
from jaxssm.models.common.inputs import Future
from jaxssm.models.common.state_programs import Moments, Parts
from jaxssm.models.common.stored import StoredResult
from jaxssm.programs.lengths import padded, shared_count
from jaxssm.spec import non_gaussian
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted

_NODES_AT_ONCE = 512


def covariance_root(cov: np.ndarray) -> np.ndarray:
    """Of matrices (…, k, k) that may be singular, and whose variables differ in their units."""
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    units = np.sqrt(np.where(variances > 0, variances, 1))[..., None]
    values, vectors = np.linalg.eigh(cov / units / units.mT)
    return units * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


@functools.cache
def stratified_normals(count: int, size: int) -> np.ndarray:
    """(count, size): each column has evenly spaced quantiles, in an order of its own."""
    levels = np.array([NormalDist().inv_cdf((k + 0.5) / count) for k in range(count)])
    return np.random.default_rng(0).permuted(np.tile(levels, (size, 1)), axis=1).T


class PathMethods(StoredResult):
    @property
    def _is_non_gaussian(self) -> bool:
        return self._specification.layout.kind is NonGaussian

    @property
    def _signal_has_units(self) -> bool:
        """Whether the signal is known to be in those of the data."""
        return not self._is_non_gaussian

    @functools.cached_property
    def _is_discrete(self) -> bool:
        if not self._is_non_gaussian:
            return False
        problem, supports = self._problem(), []

        def look(_: None, model: NonGaussian, y: jax.Array) -> jax.Array:
            signal = jnp.zeros(model.signal.num_series)
            supports.append(non_gaussian.distribution(model, signal, jnp.int32(0)).support)
            return y

        with self._computing():
            jax.eval_shape(
                lambda x: state_programs.for_each_series(look, None, problem(x), problem.y),
                self._point(),
            )
        return bool(supports[0].is_discrete)

    @property
    def _path_names(self) -> tuple[str, ...]:
        """The first is the default."""
        return ("states", "signal", "mean") if self._is_non_gaussian else ("states", "signal")

    def _path_name(self, name: str | None) -> str:
        if name is not None and name not in self._path_names:
            raise ValueError(f"name must be one of {self._path_names}, not {name!r}.")
        return name or self._path_names[0]

    def paths(
        self, name: str | None = None, prob: float = 0.9, *, filtered: bool = False
    ) -> pd.DataFrame:
        """Bands over time of what the model tracks.

        Args:
            name: each model lists its names; the first is the default.
            prob: the probability of the bands.
            filtered: whether each period's band rests only on the data up to that period, as it
                would have in real time at these parameters. It is NaN until the diffuse states are
                determined, and approximate for a `NonGaussian`.

        Returns:
            A table of bands.
        """
        name = self._path_name(name)
        if as_flag("filtered", filtered):
            self._check_filter()
        table = self._paths(name, prob, bool(filtered))
        if (unknown := self._unknown(name)).any():
            unknown = np.broadcast_to(unknown, table["mean"].shape)
            table = table.mask(np.tile(unknown, len(tables.STATISTICS)))
        return self._with_blind_spots(name, table) if self._blind_spots.spots else table

    def _with_blind_spots(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        cells, values = self._blind_cells()
        if name not in ("signal", "mean", "components"):
            return table
        if name == "components":
            cells, values = cells.sum(axis=1, keepdims=True) > 0, values[:, :1]
        columns = {statistic: table[statistic].to_numpy() for statistic in tables.STATISTICS}
        columns = blind_spots.in_columns(
            columns, cells, values if name == "mean" else np.nan * values
        )
        return pd.DataFrame(np.hstack(list(columns.values())), table.index, table.columns)

    def _check_filter(self) -> None:
        """Raises if the model has no filter."""
        if self._specification.layout.kind is Restricted:
            raise TypeError(
                "A Restricted model has no filter, and so no filtered paths or residuals."
            )

    def _unknown(self, name: str) -> np.ndarray:
        """Where a path rests on a regressor that is missing, (T, 1 or variables)."""
        unknown = np.zeros((len(self._times), 1), bool)
        for key, rows in self._known.items() if name in ("signal", "mean") else ():
            is_by_series = name == "mean" or not self._is_non_gaussian
            is_by_series &= self._inputs.sources[key].needed == "cells"
            shape = len(rows), rows.shape[1] if is_by_series else 1, -1
            unknown = unknown | np.isnan(rows).reshape(shape).any(axis=2)
        return unknown

    def _variables(self, name: str, count: int) -> Sequence[Hashable]:
        """The names of a path's `count` variables."""
        if name == self.model._states_name:
            return self._specification.layout.state_names
        is_by_series = count == self.data.shape[1]
        return list(self.data.columns) if is_by_series else [f"signal {i}" for i in range(count)]

    def _parts(self, name: str) -> Parts | str:
        """What a path is made of, for `Moments.path`."""
        return "states" if name == self.model._states_name else "signal"

    def _paths(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        if name in self._joint and not filtered:
            variable = self._joint[name]
            axes = [variable[dim].values.tolist() for dim in variable.dims[3:]] or [[name]]
            names = axes[0] if len(axes) == 1 else list(pd.MultiIndex.from_product(axes))
            return tables.from_draws(variable.values, self._times, names, prob)
        draws = self._path_draws(name, filtered)
        return tables.from_draws(draws, self._times, self._variables(name, draws.shape[-1]), prob)

    def _path_draws(self, name: str, filtered: bool = False) -> np.ndarray:
        """(chains, draws, T, variables)."""
        params, wanted = self._parameter_draws(), self._parts(name)
        problem = self._problem(256 * len(self._specification.layout.state_names))
        if filtered:
            draws = self._map(state_programs.filtered_of_draw, (problem, wanted), params)
        else:
            states = padded(self._draws()[self.model._states_name], len(problem.y), axis=2)
            draws = self._map(state_programs.path_of_draw, (problem, wanted), (params, states))
        draws = draws[:, :, : len(self._times)]
        return self._observed("mean", draws)[0] if name == "mean" else draws

    def _observed(
        self,
        wanted: str,
        signal: np.ndarray,
        future: Future | None = None,
        point: Params | None = None,
        seed: int = 0,
        y: np.ndarray | None = None,
    ) -> list[np.ndarray]:
        """What `observation_of_draw` gives for signals (chains, draws, periods, k) over the data or
        the `future`. Each goes with its draw of the parameters, or all with one `point`."""
        periods, problem = signal.shape[2], self._problem(future=future)
        first, length = (len(self._times), shared_count(periods)) if future else (0, len(problem.y))
        y = padded(np.ones((1, self.data.shape[1])) if y is None else y, length)
        shared = problem, wanted, np.int32(first), y, point or {}
        params = {} if point is not None else (future and future.draws) or self._parameter_draws()
        draws = params, padded(signal, length, axis=2)
        results = self._map(state_programs.observation_of_draw, shared, draws, seed)
        return [rows[:, :, :periods] for rows in results]

    def _signal_size(self, states: Moments) -> int:
        """How many independent normals `_signals` takes."""
        return 1 if self._specification.layout.is_separable else states.by_member()[2].shape[2]

    def _signals(self, states: Moments, normals: np.ndarray) -> np.ndarray:
        """Each period's normal signal at some standard normals, (1, points, periods, k)."""
        mean, var = states.path("signal")
        if normals.shape[1] == 1:
            return (mean + np.sqrt(var) * normals[:, None])[None]
        _, cov, design = states.by_member()
        root = covariance_root(design @ np.where(np.isinf(cov), 0, cov) @ design.mT)
        offsets = np.einsum("tbij,nj->ntbi", root, normals)
        return (mean + offsets.reshape(len(normals), *mean.shape))[None]

    def _data_moments(
        self, states: Moments, future: Future | None = None, wanted: str = "moments"
    ) -> list[np.ndarray]:
        """Under normal states: the mean of the data, the variance of their expected value and, if
        their "moments" are wanted, the rest of their variance."""
        points, weights = quadrature_nodes(self._signal_size(states))
        point, sums = self._point(), []
        centre = self._observed(wanted, self._signals(states, 0 * points[:1]), future, point)[0][0]
        with np.errstate(over="ignore", invalid="ignore"):
            for start in range(0, len(points), _NODES_AT_ONCE):
                nodes = slice(start, start + _NODES_AT_ONCE)
                signals = self._signals(states, points[nodes])
                means, *variances = self._observed(wanted, signals, future, point)
                terms = means - centre, (means - centre) ** 2, *variances
                sums.append([np.tensordot(weights[nodes], term[0], 1) for term in terms])
            shift, squares, *noise = np.sum(sums, axis=0)
            return [centre[0] + shift, np.maximum(squares - shift**2, 0), *noise]
