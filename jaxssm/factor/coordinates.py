"""Coordinates on the real line for a factor model, in units of about a standard error.

Each parameter is a batch of vectors, (blocks, size), and each block has its own scaling.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxssm.factor import dynamics, em
from jaxssm.factor.blocks import Blocks, only
from jaxssm.factor.dynamics import Params
from jaxssm.linalg.small import matmul
from jaxssm.programs.trees import namespace
from jaxssm.spec.stationarity import from_partials, to_partials


def to_free(params: Params, floor: Any) -> Params:
    """For uncorrelated noise. The factors get unit variance."""
    params, own = dynamics.with_unit_variance(params), params["idiosyncratic_ar"]
    pairs = len(floor) * (len(floor) - 1) // 2
    return {
        "loadings": params["loadings"],
        "factor_ar": dynamics.free_form(params["factor_ar"], params["state_cov"]).reshape(1, -1),
        "factor_ma": params["factor_ma"].reshape(-1, 1),
        "idiosyncratic_ar": np.arctanh(to_partials(own)) if own.shape[1] else own,
        "variances": np.log(em.noise_variances(params) - floor)[:, None],
        **({"correlations": np.zeros((pairs, 1), floor.dtype)} if "obs_cov" in params else {}),
    }


def from_free(free: Params, floor: Any) -> Params:
    """Stationary factors and idiosyncratic terms, with noise variances above `floor`."""
    xp, (n, size) = namespace(free), free["loadings"].shape
    lags = [free[name].size // size**2 for name in ("factor_ar", "factor_ma")]
    ar, cov = dynamics.stationary_var(free["factor_ar"].reshape(lags[0], size, size))
    variances = floor + xp.exp(free["variances"][:, 0])
    noise = {"obs_var": variances}
    if "correlations" in free:
        places = np.zeros((n, n), int)
        places[np.tril_indices(n, -1)] = np.arange(n * (n - 1) // 2)
        rows = xp.where(
            np.tri(n, k=-1, dtype=bool), free["correlations"][places, 0], np.eye(n, dtype=bool)
        )
        rows *= xp.sqrt(variances / xp.sum(rows**2, axis=1))[:, None]
        noise = {"obs_cov": matmul(rows, rows.T)}
    return noise | {
        "loadings": free["loadings"],
        "factor_ar": ar,
        "factor_ma": free["factor_ma"].reshape(lags[1], size, size),
        "state_cov": cov,
        "idiosyncratic_ar": from_partials(xp.tanh(free["idiosyncratic_ar"])),
    }


class Coordinates(NamedTuple):
    origin: Params
    roots: Params  # (blocks, size, size): a square root of each block's variance
    floor: np.ndarray

    @property
    def size(self) -> int:
        return sum(value.size for value in self.origin.values())

    def split(self, x: Any) -> Params:
        parts, start = {}, 0
        for name, value in sorted(self.origin.items()):
            parts[name] = x[start : (start := start + value.size)].reshape(value.shape)
        return parts

    def free(self, x: Any) -> Params:
        steps = self.split(x)
        return {
            k: v + (self.roots[k] * steps[k][:, None]).sum(axis=-1) for k, v in self.origin.items()
        }

    def params(self, x: Any) -> Params:
        return from_free(self.free(x), self.floor)


def _differences(free: Params, floor: np.ndarray, name: str) -> list[Params]:
    """How the parameters change with each entry of one array's blocks."""
    at, step = from_free(free, floor), 1e-7 ** (free[name].itemsize / 8)
    moved = (
        from_free(free | {name: free[name] + step * unit}, floor)
        for unit in np.eye(free[name].shape[1], dtype=free[name].dtype)
    )
    return [jax.tree.map(lambda a, b: (a - b) / step, x, at) for x in moved]


def _root(information: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(information)
    least = 1e-9 * np.abs(values).max(axis=-1, keepdims=True, initial=0)
    return vectors / np.sqrt(np.maximum(np.abs(values), least))[..., None, :]


def scaled(
    free: Params, floor: np.ndarray, found: em.Expectation, counts: np.ndarray, blocks: Blocks
) -> Coordinates:
    params, periods = from_free(free, floor), counts.max()
    loadings, variances = params["loadings"], em.noise_variances(params)
    # The factors follow a series with little noise, so it says less of its own parameters.
    leverage = np.einsum("ia,iab,ib->i", loadings, found.uncertain, loadings) / counts
    kept = np.clip(1 - leverage, 1e-4, 1)[:, None, None]
    information = {
        "loadings": kept * found.loadings,
        "variances": 1
        + 0.5 * counts[:, None, None] * (kept * (1 - floor / variances)[:, None, None]) ** 2,
    }
    own = [change["idiosyncratic_ar"] for change in _differences(free, floor, "idiosyncratic_ar")]
    jacobian = np.stack(own, axis=-1) if own else np.zeros((len(floor), 0, 0))
    of_own = kept * jacobian.mT @ em.own_lag_information(found, params) @ jacobian
    information["idiosyncratic_ar"] = of_own + np.eye(len(own))

    whitener, lags = (
        np.linalg.inv(np.linalg.cholesky(params["state_cov"])),
        len(params["factor_ar"]),
    )
    past = np.linalg.cholesky(em.lag_moments(found, lags))
    rows = [
        np.concatenate(
            [
                (whitener @ np.hstack(change["factor_ar"]) @ past).ravel(),
                (periods / 2) ** 0.5 * (whitener @ change["state_cov"] @ whitener.T).ravel(),
            ]
        )
        for change in _differences(free, floor, "factor_ar")
    ]
    jacobian = np.array(rows).reshape(len(rows), -1 if rows else 0)
    information["factor_ar"] = (jacobian @ jacobian.T + np.eye(len(rows)))[None]
    default = {name: np.full((len(value), 1, 1), periods) for name, value in free.items()}
    masks = {name: np.ones(value.shape, bool) for name, value in free.items()}
    masks["loadings"] = blocks.loads
    for name in "factor_ar", "factor_ma":
        masks[name] = np.resize(blocks.linked, free[name].shape)
    # A coordinate that must stay at zero gets no step.
    roots = {
        k: masks[k][..., None] * _root(only(v, masks[k]))
        for k, v in (default | information).items()
    }
    return Coordinates(free, jax.tree.map(lambda leaf: leaf.astype(floor.dtype), roots), floor)
