"""Intervals of estimates that stay inside their parameters' bounds."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpyro.distributions import constraints

from jaxssm.models.common import tables
from jaxssm.models.common.priors import DEGREES, Prior
from jaxssm.spec.stationarity import Stationary

if TYPE_CHECKING:
    import xarray as xr

_BY_LAST_WORD = {
    "var": (0, np.inf),
    "dispersion": (0, np.inf),
    "period": (2, np.inf),
    "damping": (0, 1),
    "frequency": (0, np.pi),
    "df": DEGREES,
}


def _polynomial_bounds(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the coefficients of a polynomial whose roots lie outside the unit circle."""
    high = np.array([math.comb(order, k + 1) for k in range(order)])
    return -high, high


def _covariance_bounds(size: int) -> tuple[np.ndarray, float]:
    return np.where(np.eye(size), 0, -np.inf), np.inf


def _ends(support: constraints.Constraint, shape: tuple[int, ...]) -> tuple[Any, Any]:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if isinstance(support, Stationary):
        return _polynomial_bounds(shape[-1])
    if support in (constraints.positive_definite, constraints.lower_cholesky):
        return _covariance_bounds(shape[-1])
    if support in (constraints.corr_matrix, constraints.corr_cholesky, constraints.simplex):
        return (0, 1) if support == constraints.simplex else (-1, 1)
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def bounds_as_attributes(priors: Mapping[str, Prior]) -> dict[str, np.ndarray]:
    """The ends of the priors' supports, as attributes of a group: the lower, then the upper."""
    attributes = {}
    for name, prior in priors.items():
        ends = np.broadcast_arrays(*_ends(prior.support, prior.shape))
        if ends[0].ndim:
            ends = tuple(np.broadcast_to(end, prior.shape) for end in ends)
        attributes[f"{name}_bounds"] = np.ravel(ends).astype(float)
    return attributes


def _usual_ends(name: str, shape: tuple[int, ...], is_matrix: bool) -> tuple[Any, Any]:
    """Those of a `DynamicFactor`, and of a file in format 1 or 2, follow from the names."""
    word = name.rsplit("_", 1)[-1]
    if word == "cov" or (word == "var" and is_matrix):
        return _covariance_bounds(shape[-1])
    if word == "loadings" and name != word:
        return 0, 1
    if word in ("ar", "ma") and not name.startswith("factor_"):
        return _polynomial_bounds(shape[-1])
    if word in ("ar", "ma") and shape[-1] == 1:
        lower, upper = _polynomial_bounds(shape[0])
        return lower.reshape(shape), upper.reshape(shape)
    return _BY_LAST_WORD.get(word, (-np.inf, np.inf))


def bounds_of(variable: "xr.DataArray", stored: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """The lower and the upper bound of each of a parameter's numbers."""
    name, shape = str(variable.name), variable.shape
    if f"{name}_bounds" in stored:
        return [np.resize(end, shape).ravel() for end in np.split(stored[f"{name}_bounds"], 2)]
    ends = _usual_ends(name, shape, "series_2" in variable.dims)
    return [np.broadcast_to(end, shape).ravel() for end in ends]


def within(value: np.ndarray, error: np.ndarray, bounds: Any, prob: float) -> list[Any]:
    """Normal in log((value − low) / (high − value)), with an infinite bound left out."""
    low, high = bounds
    above, below = value - low, high - value
    ends = []
    for step in tables.normal_levels(0, error**2, prob)[:2]:
        with np.errstate(all="ignore"):
            growth = np.expm1(np.clip(step * (1 / above + 1 / below), -700, 700))
            weights = 1 / above + (1 + growth) / below
            ends.append(value + np.where(weights > 0, growth / weights, step))
    return [np.clip(own, low, high) for own in ends]
