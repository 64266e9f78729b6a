"""A result's paths over time, and what a `NonGaussian` model's signal says of its data."""

import functools
from collections.abc import Hashable, Sequence
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxssm.aliases import AnyArray, Params
from jaxssm.inference.checks import as_flag
from jaxssm.laplace.prediction import quadrature_nodes
from jaxssm.models.common import blind_spots, state_programs, tables
from jaxssm.models.common.inputs import Future
from jaxssm.models.common.state_programs import Moments, StateParts
from jaxssm.models.common.stored import StoredResult
from jaxssm.programs.lengths import pad_to_length, shared_count
from jaxssm.spec import non_gaussian
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted

# A quadrature takes its nodes in chunks of this many, which bounds its memory.
_NODES_AT_ONCE = 512


def covariance_root(cov: AnyArray) -> np.ndarray:
    """Returns R with R Rᵀ = cov, for matrices (…, k, k) that may be singular. It decomposes the
    correlations, because the variables may differ greatly in their units."""
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    sds = np.sqrt(np.where(variances > 0, variances, 1))[..., None]
    eigenvalues, eigenvectors = np.linalg.eigh(cov / sds / sds.mT)
    return sds * eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :]


@functools.cache
def stratified_normals(num_points: int, size: int) -> np.ndarray:
    """Returns a Latin hypercube of standard normals, (num_points, size). Each column has the same
    evenly spaced quantiles, in a different order."""
    quantiles = np.array([NormalDist().inv_cdf((k + 0.5) / num_points) for k in range(num_points)])
    return np.random.default_rng(0).permuted(np.tile(quantiles, (size, 1)), axis=1).T


class PathMethods(StoredResult):
    """A result's `paths`, and the steps from states to data that its forecasts and checks share."""

    @property
    def _is_non_gaussian(self) -> bool:
        """Whether the model is a `NonGaussian`."""
        return self._specification.layout.model_class is NonGaussian

    @property
    def _signal_has_units(self) -> bool:
        """Whether the signal is known to be in the units of the data."""
        return not self._is_non_gaussian

    @functools.cached_property
    def _is_discrete(self) -> bool:
        """Whether the observations are counts. The model is traced to find out, but not run."""
        if not self._is_non_gaussian:
            return False
        problem = self._problem()
        supports = []

        def record_support(_: None, model: NonGaussian, y: jax.Array) -> jax.Array:
            signal = jnp.zeros(model.signal.num_series)
            supports.append(
                non_gaussian.observation_distribution(model, signal, jnp.int32(0)).support
            )
            return y

        def visit_series(params: Params) -> jax.Array:
            return state_programs.for_each_series(record_support, None, problem(params), problem.y)

        with self._use_float64():
            jax.eval_shape(visit_series, self._point_estimate())
        return bool(supports[0].is_discrete)

    @property
    def _path_names(self) -> tuple[str, ...]:
        """The names that `paths` takes. The first is the default."""
        return ("states", "signal", "mean") if self._is_non_gaussian else ("states", "signal")

    def _path_name(self, name: str | None) -> str:
        """Returns the user's name of a path after checking it, or the default for None."""
        if name is not None and name not in self._path_names:
            raise ValueError(f"name must be one of {self._path_names}, not {name!r}.")
        return name or self._path_names[0]

    def paths(
        self, name: str | None = None, prob: float = 0.9, *, filtered: bool = False
    ) -> pd.DataFrame:
        """Returns bands over time for something that the model tracks, such as its states.

        Args:
            name: which path. Each model lists its names, and the first is the default.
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
        table = self._path_table(name, prob, bool(filtered))
        is_unknown = self._mark_unknown(name)
        if is_unknown.any():
            is_unknown = np.broadcast_to(is_unknown, table["mean"].shape)
            table = table.mask(np.tile(is_unknown, len(tables.STATISTICS)))
        return self._fill_blind_spots(name, table) if self._blind_spots.spots else table

    def _fill_blind_spots(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        """Returns a path's table with NaN in the blind spots, or for "mean" their certain count."""
        is_blind, blind_values = self._blind_cells()
        if name not in ("signal", "mean", "components"):
            return table
        if name == "components":  # They are all unknown in a period that is blind in any series.
            is_blind = is_blind.sum(axis=1, keepdims=True) > 0
            blind_values = blind_values[:, :1]
        if name != "mean":
            blind_values = np.nan * blind_values
        columns = {statistic: table[statistic].to_numpy() for statistic in tables.STATISTICS}
        columns = blind_spots.fill_columns(columns, is_blind, blind_values)
        return pd.DataFrame(np.hstack(list(columns.values())), table.index, table.columns)

    def _check_filter(self) -> None:
        """Raises a TypeError if the model has no filter."""
        if self._specification.layout.model_class is Restricted:
            raise TypeError(
                "A Restricted model has no filter, and so no filtered paths or residuals. "
                "paths() gives its states given all the data."
            )

    def _mark_unknown(self, name: str) -> np.ndarray:
        """Returns a mask (T, 1 or variables) of where a path rests on a missing regressor."""
        is_unknown = np.zeros((len(self._state_periods), 1), bool)
        if name not in ("signal", "mean"):
            return is_unknown
        for key, rows in self._regressor_arrays.items():
            path_is_by_series = name == "mean" or not self._is_non_gaussian
            is_by_series = path_is_by_series and self._inputs.sources[key].required_in == "cells"
            num_columns = rows.shape[1] if is_by_series else 1
            is_missing = np.isnan(rows).reshape(len(rows), num_columns, -1).any(axis=2)
            is_unknown = is_unknown | is_missing
        return is_unknown

    def _variable_names(self, name: str, count: int) -> Sequence[Hashable]:
        """Returns the names of a path's `count` variables."""
        if name == self.model._states_name:
            return self._specification.layout.state_names
        is_by_series = count == self.data.shape[1]
        return list(self.data.columns) if is_by_series else [f"signal {i}" for i in range(count)]

    def _path_parts(self, name: str) -> StateParts | str:
        """Returns what a path is made of, in the form that `Moments.path` takes."""
        return "states" if name == self.model._states_name else "signal"

    def _path_table(self, name: str, prob: float, filtered: bool) -> pd.DataFrame:
        """Returns a path's table of bands, before its unknown cells are masked."""
        if name in self._posterior_with_paths and not filtered:  # The sampler has kept this path.
            variable = self._posterior_with_paths[name]
            axes = [variable[dim].values.tolist() for dim in variable.dims[3:]] or [[name]]
            names = axes[0] if len(axes) == 1 else list(pd.MultiIndex.from_product(axes))
            return tables.from_draws(variable.values, self._state_periods, names, prob)
        draws = self._path_draws(name, filtered)
        return tables.from_draws(
            draws, self._state_periods, self._variable_names(name, draws.shape[-1]), prob
        )

    def _path_draws(self, name: str, filtered: bool = False) -> np.ndarray:
        """Computes the draws of a path, (chains, draws, T, variables)."""
        params = self._parameter_draws()
        parts = self._path_parts(name)
        problem = self._problem(256 * len(self._specification.layout.state_names))
        if filtered:
            draws = self._map_draws(state_programs.filter_one_draw, (problem, parts), params)
        else:
            states = pad_to_length(self._draws()[self.model._states_name], len(problem.y), axis=2)
            draws = self._map_draws(state_programs.path_of_draw, (problem, parts), (params, states))
        draws = draws[:, :, : len(self._state_periods)]
        if name == "mean":  # So far the draws are of the signal.
            (draws,) = self._observe_signals("mean", draws)
        return draws

    # From the signal of a `NonGaussian` to its data.

    def _observe_signals(
        self,
        wanted: str,
        signal: np.ndarray,
        future: Future | None = None,
        point: Params | None = None,
        seed: int = 0,
        y: np.ndarray | None = None,
    ) -> list[np.ndarray]:
        """Returns what the model says of the data given draws of their signal.

        Args:
            wanted: "mean", "moments", "draw" or "density", as for `observation_of_draw`.
            signal: (chains, draws, periods, k), over the data's periods or those of the `future`.
            point: the parameters for all the signals. By default each goes with its own draw.
            y: the values whose "density" is wanted.

        Returns:
            One array (chains, draws, periods, series), or two for "moments".
        """
        periods = signal.shape[2]
        problem = self._problem(future=future)
        first_period = len(self._state_periods) if future else 0
        length = shared_count(periods) if future else len(problem.y)
        y = pad_to_length(np.ones((1, self.data.shape[1])) if y is None else y, length)
        shared = problem, wanted, np.int32(first_period), y, point or {}
        if point is not None:
            drawn_params = {}
        elif future and future.draws:
            drawn_params = future.draws
        else:
            drawn_params = self._parameter_draws()
        draws = drawn_params, pad_to_length(signal, length, axis=2)
        outputs = self._map_draws(state_programs.observation_of_draw, shared, draws, seed)
        return [output[:, :, :periods] for output in outputs]

    def _num_signal_normals(self, states: Moments) -> int:
        """Returns how many independent normals `_signals_at` takes for each point. Separable
        signals can share one, because no series depends on another's."""
        if self._specification.layout.is_separable:
            return 1
        _, _, design = states.split_by_member()
        return design.shape[2]

    def _signals_at(self, states: Moments, normals: np.ndarray) -> np.ndarray:
        """Maps standard normals (points, size) to each period's normal signal. The result has the
        shape of the draws of one chain, (1, points, periods, k)."""
        mean, var = states.path("signal")
        if normals.shape[1] == 1:
            return (mean + np.sqrt(var) * normals[:, None])[None]
        _, cov, design = states.split_by_member()
        root = covariance_root(design @ np.where(np.isinf(cov), 0, cov) @ design.mT)
        offsets = np.einsum("tbij,nj->ntbi", root, normals)
        return (mean + offsets.reshape(len(normals), *mean.shape))[None]

    def _data_moments(
        self, states: Moments, future: Future | None = None, wanted: str = "moments"
    ) -> list[np.ndarray]:
        """Integrates normal states out by quadrature, at the point estimate of the parameters.

        Returns:
            E[y] and var(E[y | signal]), each (periods, series). If "moments" are wanted and not
            just the "mean", a third array has the rest of the data's variance, E[var(y | signal)].
        """
        nodes, weights = quadrature_nodes(self._num_signal_normals(states))
        point = self._point_estimate()
        # The sums are of deviations from the mean at the central signal, so that they lose no
        # digits when the squared mean is taken from the mean square.
        central_signal = self._signals_at(states, 0 * nodes[:1])
        central_means, *_ = self._observe_signals(wanted, central_signal, future, point)
        centre = central_means[0, 0]
        chunk_sums = []
        with np.errstate(over="ignore", invalid="ignore"):
            for first_node in range(0, len(nodes), _NODES_AT_ONCE):
                chunk = slice(first_node, first_node + _NODES_AT_ONCE)
                signals = self._signals_at(states, nodes[chunk])
                means, *variances = self._observe_signals(wanted, signals, future, point)
                terms = means - centre, (means - centre) ** 2, *variances
                chunk_sums.append([np.tensordot(weights[chunk], term[0], 1) for term in terms])
            mean_deviation, mean_square, *noise_var = np.sum(chunk_sums, axis=0)
            var_of_mean = np.maximum(mean_square - mean_deviation**2, 0)
            return [centre + mean_deviation, var_of_mean, *noise_var]
