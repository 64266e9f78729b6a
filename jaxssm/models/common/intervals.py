"""Intervals of estimates that stay inside their parameters' bounds."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpyro.distributions import constraints

from jaxssm.models.common import tables
from jaxssm.models.common.priors import DEGREES

_BY_LAST_WORD = {
    "var": (0, np.inf),
    "dispersion": (0, np.inf),
    "period": (2, np.inf),
    "damping": (0, 1),
    "frequency": (0, np.pi),
    "df": DEGREES,
}


def stated(priors: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The ends of the priors' supports, as attributes of a group: the lower, then the upper."""
    found = {}
    for name, prior in priors.items():
        own = prior.support
        while isinstance(own, constraints.independent):
            own = own.base_constraint
        if not own.event_dim:
            ends = getattr(own, "lower_bound", -np.inf), getattr(own, "upper_bound", np.inf)
            found[f"{name}_bounds"] = np.ravel(np.broadcast_arrays(*ends)).astype(float)
    return found


def bounds_of(name: str, shape: tuple[int, ...], given: Mapping[str, Any]) -> tuple[Any, Any]:
    """Flat, for a parameter of a ready-made model. `given` is from `stated`."""
    word = name.rsplit("_", 1)[-1]
    low: Any
    high: Any
    low, high = _BY_LAST_WORD.get(word, (-np.inf, np.inf))
    if (ends := given.get(f"{name}_bounds")) is not None:
        low, high = (np.resize(own, shape) for own in np.split(ends, 2))
    elif word == "cov":
        low = np.where(np.eye(shape[-1]), 0, -np.inf)
    elif word == "loadings" and name != word:
        low, high = 0, 1
    elif word in ("ar", "ma") and (not name.startswith("factor_") or shape[-1] == 1):
        order = shape[0] if name in ("factor_ar", "factor_ma") else shape[-1]
        high = np.array([math.comb(order, k + 1) for k in range(order)])
        low, high = -np.resize(high, shape), np.resize(high, shape)
    return np.broadcast_to(low, shape).ravel(), np.broadcast_to(high, shape).ravel()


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
