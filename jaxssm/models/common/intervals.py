"""Confidence intervals of estimates, which stay inside their parameters' bounds."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpyro.distributions import constraints

from jaxssm.models.common import tables
from jaxssm.models.common.priors import DEGREES_OF_FREEDOM_RANGE, PriorRecipe
from jaxssm.spec.stationarity import Stationary

if TYPE_CHECKING:
    import xarray as xr

# A parameter's lower bound and then its upper bound: one for all its elements, or one for each.
ParameterBounds: TypeAlias = Sequence[np.ndarray | float]

_BOUNDS_BY_LAST_WORD = {
    "var": (0, np.inf),
    "dispersion": (0, np.inf),
    "period": (2, np.inf),
    "damping": (0, 1),
    "frequency": (0, np.pi),
    "df": DEGREES_OF_FREEDOM_RANGE,
}


def _polynomial_bounds(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns bounds on the coefficients of a polynomial whose roots lie outside the unit circle.
    The coefficient of lag k is within ± (order choose k)."""
    upper = np.array([math.comb(order, k + 1) for k in range(order)])
    return -upper, upper


def _covariance_bounds(size: int) -> ParameterBounds:
    """Returns the bounds of a covariance's elements: only its diagonal is bounded, by zero."""
    return np.where(np.eye(size), 0, -np.inf), np.inf


def _bounds_from_support(
    support: constraints.Constraint, shape: tuple[int, ...]
) -> ParameterBounds:
    """Returns the bounds that a NumPyro constraint puts on each element of a parameter."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if isinstance(support, Stationary):
        return _polynomial_bounds(shape[-1])
    if support in (constraints.positive_definite, constraints.lower_cholesky):
        return _covariance_bounds(shape[-1])
    if support in (constraints.corr_matrix, constraints.corr_cholesky, constraints.simplex):
        return (0, 1) if support == constraints.simplex else (-1, 1)
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def bounds_as_attributes(priors: Mapping[str, PriorRecipe]) -> dict[str, np.ndarray]:
    """Returns the bounds of the priors' supports, as attributes for a group. The attribute
    "<name>_bounds" is a vector of the lower bounds followed by the upper."""
    attributes = {}
    for name, prior in priors.items():
        lower, upper = np.broadcast_arrays(*_bounds_from_support(prior.support, prior.shape))
        if lower.ndim:
            lower = np.broadcast_to(lower, prior.shape)
            upper = np.broadcast_to(upper, prior.shape)
        attributes[f"{name}_bounds"] = np.ravel((lower, upper)).astype(float)
    return attributes


def _bounds_from_name(name: str, shape: tuple[int, ...], is_matrix: bool) -> ParameterBounds:
    """Returns the bounds that a parameter's name implies. A `DynamicFactor` stores no bounds, and
    nor does a file in format 1 or 2."""
    last_word = name.rsplit("_", 1)[-1]
    if last_word == "cov" or (last_word == "var" and is_matrix):
        return _covariance_bounds(shape[-1])
    if last_word == "loadings" and name != last_word:
        return 0, 1
    if last_word in ("ar", "ma") and not name.startswith("factor_"):
        return _polynomial_bounds(shape[-1])
    if last_word in ("ar", "ma") and shape[-1] == 1:  # The lags of a single factor.
        lower, upper = _polynomial_bounds(shape[0])
        return lower.reshape(shape), upper.reshape(shape)
    return _BOUNDS_BY_LAST_WORD.get(last_word, (-np.inf, np.inf))


def read_bounds(variable: "xr.DataArray", attributes: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """Returns a vector of the lower bounds of a parameter's elements, and one of the upper.

    Args:
        attributes: what `bounds_as_attributes` gave, if the result has stored that.
    """
    name = str(variable.name)
    shape = variable.shape
    if f"{name}_bounds" in attributes:
        stored_bounds = np.split(attributes[f"{name}_bounds"], 2)
        return [np.resize(bound, shape).ravel() for bound in stored_bounds]
    implied_bounds = _bounds_from_name(name, shape, "series_2" in variable.dims)
    return [np.broadcast_to(bound, shape).ravel() for bound in implied_bounds]


def bounded_interval(
    estimate: np.ndarray, std_error: np.ndarray, bounds: ParameterBounds, prob: float
) -> list[np.ndarray]:
    """Returns the lower and the upper ends of the estimates' confidence intervals.

    By the delta method an interval is normal in log((estimate − low) / (high − estimate)). An
    infinite bound drops out of that ratio, and without bounds it is the usual normal interval.
    """
    low, high = bounds
    room_below = estimate - low
    room_above = high - estimate
    lower_step, upper_step, _ = tables.normal_quantiles(0, std_error**2, prob)
    interval = []
    for step in lower_step, upper_step:
        with np.errstate(all="ignore"):
            # The ratio grows by this share. The clip keeps the exponential finite.
            growth = np.expm1(np.clip(step * (1 / room_below + 1 / room_above), -700, 700))
            denominator = 1 / room_below + (1 + growth) / room_above
            interval.append(estimate + np.where(denominator > 0, growth / denominator, step))
    return [np.clip(end, low, high) for end in interval]
