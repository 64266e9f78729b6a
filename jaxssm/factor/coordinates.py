"""Unconstrained coordinates for a factor model, in units of about a standard error.

There are two maps. `from_free` turns "free" parameters, which may take any real values, into valid
ones. `Coordinates` then scales the free parameters by their information. Each free parameter is a
matrix whose rows, such as one series' loadings, are scaled separately.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxssm.aliases import ArrayT
from jaxssm.factor import dynamics, em
from jaxssm.factor.blocks import FactorBlocks, decouple_fixed
from jaxssm.factor.dynamics import NumpyParams
from jaxssm.linalg.small import matmul
from jaxssm.programs.trees import array_namespace
from jaxssm.spec.stationarity import from_partials, to_partials


def to_free(params: NumpyParams, floor: np.ndarray) -> NumpyParams:
    """Returns the free parameters of the same model with Var z = I.

    Correlations of the noise are set to zero. `floor`, (N,), is the least of each noise variance.
    """
    ar = params["idiosyncratic_ar"]
    params = dynamics.with_unit_variance(params)
    free = {
        "loadings": params["loadings"],
        "factor_ar": dynamics.var_to_free(params["factor_ar"], params["state_cov"]).reshape(1, -1),
        "factor_ma": params["factor_ma"].reshape(-1, 1),
        "idiosyncratic_ar": np.arctanh(to_partials(ar)) if ar.shape[1] else ar,
        "variances": np.log(em.noise_variances(params) - floor)[:, None],
    }
    if "obs_cov" in params:
        num_pairs = len(floor) * (len(floor) - 1) // 2
        free["correlations"] = np.zeros((num_pairs, 1), floor.dtype)
    return free


def _build_noise_root(correlations: ArrayT, variances: ArrayT) -> ArrayT:
    """Returns a unit lower triangle L, with its rows rescaled so that L L' has these variances.

    `correlations`, (N (N − 1) / 2, 1), are the elements below the diagonal before the rescaling.
    """
    xp = array_namespace(correlations, variances)
    size = len(variances)
    pair_index = np.zeros((size, size), int)
    pair_index[np.tril_indices(size, -1)] = np.arange(size * (size - 1) // 2)
    is_below_diagonal = np.tri(size, k=-1, dtype=bool)
    lower = xp.where(is_below_diagonal, correlations[pair_index, 0], np.eye(size, dtype=bool))
    lower *= xp.sqrt(variances / xp.sum(lower**2, axis=1))[:, None]
    return lower


def from_free(free: dict[str, ArrayT], floor: ArrayT) -> dict[str, ArrayT]:
    """Returns parameters under which all is stationary, with noise variances above `floor`."""
    xp = array_namespace(free)
    size = free["loadings"].shape[1]
    ar_lags = free["factor_ar"].size // size**2
    ma_lags = free["factor_ma"].size // size**2
    ar, cov = dynamics.stationary_var(free["factor_ar"].reshape(ar_lags, size, size))
    variances = floor + xp.exp(free["variances"][:, 0])
    noise = {"obs_var": variances}
    if "correlations" in free:
        root = _build_noise_root(free["correlations"], variances)
        noise = {"obs_cov": matmul(root, root.T)}
    return noise | {
        "loadings": free["loadings"],
        "factor_ar": ar,
        "factor_ma": free["factor_ma"].reshape(ma_lags, size, size),
        "state_cov": cov,
        "idiosyncratic_ar": from_partials(xp.tanh(free["idiosyncratic_ar"])),
    }


class Coordinates(NamedTuple):
    """The map from a flat vector x to free parameters. Each row is origin + root x."""

    origin: NumpyParams  # the free parameters at x = 0, each (rows, size)
    roots: NumpyParams  # (rows, size, size): a square root of each row's covariance
    floor: np.ndarray  # (N,), of the noise variances

    @property
    def size(self) -> int:
        """The length of x."""
        return sum(array.size for array in self.origin.values())

    def split(self, x: np.ndarray) -> NumpyParams:
        """Returns x cut into arrays shaped like the origin, in the order of their names."""
        pieces = {}
        start = 0
        for name, array in sorted(self.origin.items()):
            pieces[name] = x[start : start + array.size].reshape(array.shape)
            start += array.size
        return pieces

    def free_at(self, x: np.ndarray) -> NumpyParams:
        """Returns the free parameters at x."""
        steps = self.split(x)
        return {
            name: origin + (self.roots[name] * steps[name][:, None]).sum(axis=-1)
            for name, origin in self.origin.items()
        }

    def params_at(self, x: np.ndarray) -> NumpyParams:
        """Returns the model's parameters at x."""
        return from_free(self.free_at(x), self.floor)


def _differentiate(free: NumpyParams, floor: np.ndarray, name: str) -> list[NumpyParams]:
    """Returns forward differences of the parameters, in each column of one free parameter."""
    params = from_free(free, floor)
    step = 1e-7 ** (free[name].itemsize / 8)  # In float32 it is the square root of that in float64.
    derivatives = []
    for unit in np.eye(free[name].shape[1], dtype=free[name].dtype):
        moved_params = from_free(free | {name: free[name] + step * unit}, floor)
        derivatives.append(jax.tree.map(lambda new, old: (new - old) / step, moved_params, params))
    return derivatives


def _inverse_root(information: np.ndarray) -> np.ndarray:
    """Returns R with R R' the inverse of each matrix, once its eigenvalues are made positive."""
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    least = 1e-9 * np.abs(eigenvalues).max(axis=-1, keepdims=True, initial=0)
    return eigenvectors / np.sqrt(np.maximum(np.abs(eigenvalues), least))[..., None, :]


def _series_information(
    free: NumpyParams,
    params: NumpyParams,
    floor: np.ndarray,
    expectation: em.Expectation[np.ndarray],
    counts: np.ndarray,
) -> NumpyParams:
    """Returns the information (N, size, size) about each series' free Λ, variance and ψ."""
    loadings = params["loadings"]
    # The factors follow a series with little noise, so it says less of its own parameters.
    missing_information = expectation.missing_information
    leverage = np.einsum("ia,iab,ib->i", loadings, missing_information, loadings) / counts
    retained_share = np.clip(1 - leverage, 1e-4, 1)[:, None, None]
    share_above_floor = (1 - floor / em.noise_variances(params))[:, None, None]

    derivatives = _differentiate(free, floor, "idiosyncratic_ar")
    columns = [derivative["idiosyncratic_ar"] for derivative in derivatives]
    jacobian = np.stack(columns, axis=-1) if columns else np.zeros((len(floor), 0, 0))
    ar_information = em.idiosyncratic_ar_information(expectation, params)
    free_ar_information = retained_share * jacobian.mT @ ar_information @ jacobian
    return {
        "loadings": retained_share * expectation.loading_information,
        "variances": 1 + 0.5 * counts[:, None, None] * (retained_share * share_above_floor) ** 2,
        "idiosyncratic_ar": free_ar_information + np.eye(len(columns)),
    }


def _factor_ar_information(
    free: NumpyParams,
    params: NumpyParams,
    floor: np.ndarray,
    expectation: em.Expectation[np.ndarray],
    num_periods: float,
) -> np.ndarray:
    """Returns the information (1, p r², p r²) about the free "factor_ar", which moves Φ and Q."""
    whitener = np.linalg.inv(np.linalg.cholesky(params["state_cov"]))
    lag_root = np.linalg.cholesky(em.lag_moments(expectation, len(params["factor_ar"])))
    rows = []
    for derivative in _differentiate(free, floor, "factor_ar"):
        through_ar = whitener @ np.hstack(list(derivative["factor_ar"])) @ lag_root
        through_cov = (num_periods / 2) ** 0.5 * (whitener @ derivative["state_cov"] @ whitener.T)
        rows.append(np.concatenate([through_ar.ravel(), through_cov.ravel()]))
    jacobian = np.array(rows).reshape(len(rows), -1 if rows else 0)
    return (jacobian @ jacobian.T + np.eye(len(rows)))[None]


def scale_by_information(
    free: NumpyParams,
    floor: np.ndarray,
    expectation: em.Expectation[np.ndarray],
    counts: np.ndarray,
    blocks: FactorBlocks,
) -> Coordinates:
    """Returns coordinates about `free`, scaled by the information in the E-step there.

    `counts`, (N,), are the numbers of periods in the series.
    """
    params = from_free(free, floor)
    num_periods = counts.max()
    # Θ and the correlations keep this rough guess: one unit of information in each period.
    information = {name: np.full((len(array), 1, 1), num_periods) for name, array in free.items()}
    information |= _series_information(free, params, floor, expectation, counts)
    information["factor_ar"] = _factor_ar_information(free, params, floor, expectation, num_periods)

    can_move = {name: np.ones(array.shape, bool) for name, array in free.items()}
    can_move["loadings"] = blocks.is_free_loading
    for name in "factor_ar", "factor_ma":
        can_move[name] = np.resize(blocks.is_same_block, free[name].shape)
    # A coordinate that must stay at zero gets no step.
    roots = {
        name: can_move[name][..., None] * _inverse_root(decouple_fixed(matrices, can_move[name]))
        for name, matrices in information.items()
    }
    return Coordinates(free, jax.tree.map(lambda root: root.astype(floor.dtype), roots), floor)
