"""Priors and starting values for what a sum of components leaves to be estimated."""

from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import biject_to

from jaxssm.components import ARMA, Cycle, Regression
from jaxssm.models.base import shaped
from jaxssm.spec.component import Component, Parameter, Sum
from jaxssm.spec.stationarity import StationaryTransform


class Free(NamedTuple):
    kind: str
    prior: dist.Distribution
    start: np.ndarray
    dims: list[str]


def half_normal_variance(scale: Any) -> dist.Distribution:
    """The distribution of a variance whose root is half-normal, with this mean."""
    return dist.Gamma(0.5, 0.5 / np.asarray(scale))


def step_variances(frame: pd.DataFrame) -> np.ndarray:
    """The mean square of each series' changes, which is the scale of all default priors."""
    return np.array([np.mean(np.diff(column.dropna()) ** 2) for _, column in frame.items()])


def _strongest_frequency(frame: pd.DataFrame, low: float, high: float) -> float:
    """Where the smoothed periodogram of the changes most exceeds its general level."""
    changes = frame.interpolate(limit_direction="both").diff().iloc[1:]
    values = ((changes - changes.mean()) / changes.std().where(lambda x: x > 0, 1)).to_numpy()
    grid = np.linspace(low, high, 402)[1:-1]
    power = np.sum(
        np.abs(np.exp(1j * np.outer(grid, np.arange(len(values)))) @ values) ** 2, axis=1
    )
    # Differencing amplifies high frequencies; this takes back half of that, in logs.
    return float(
        grid[np.argmax(np.convolve(power, np.hanning(9), "same") / np.sin(grid / 2 + 0.1))]
    )


def _default(
    part: Component, key: str, parameter: Parameter, frame: pd.DataFrame
) -> tuple[dist.Distribution, Any]:
    """A prior and a starting value."""
    kind = parameter.kind
    if kind == "variance":
        steps = step_variances(frame)
        scale = np.mean(steps) if part.shared else steps.reshape(-1, *[1] * len(parameter.shape))
        if isinstance(part, Regression):
            scale = scale / np.maximum(np.mean(np.square(part._design), axis=(0, 1)), 1e-300)
        start = 0.2 if isinstance(part, ARMA | Cycle) else 0.001 if key == "slope_var" else 0.05
        return half_normal_variance(scale), start * scale
    if kind in ("ar", "ma"):
        transform = StationaryTransform(1 if kind == "ar" else -1)
        base = dist.Normal(np.zeros(parameter.shape), 0.8).to_event(1)
        return dist.TransformedDistribution(base, transform), 0.2 * (
            np.arange(*parameter.shape) == 0
        )
    if kind in ("damping", "loadings"):
        return dist.Uniform(0.0, 1.0), 0.85
    prior = parameter.value or dist.Uniform(0.0, np.pi)
    bounds = [getattr(prior.support, end, None) for end in ("lower_bound", "upper_bound")]
    bounds = bounds[::-1] if kind == "period" else bounds
    low, high = (
        default if x is None else 2 * np.pi / max(np.mean(x), 2) if kind == "period" else np.mean(x)
        for x, default in zip(bounds, (0, np.pi), strict=True)
    )
    if not isinstance(prior, dist.Uniform):
        return prior, prior.mean
    frequency = _strongest_frequency(frame, float(low), float(high))
    return prior, 2 * np.pi / frequency if kind == "period" else frequency


def inside(prior: dist.Distribution, start: Any) -> np.ndarray:
    """A starting value of the prior's shape, moved into its support where it lies outside."""
    transform = biject_to(prior.support)
    x = np.asarray(transform.inv(np.broadcast_to(np.asarray(start, float), prior.shape())))
    return np.asarray(
        transform(np.where(np.isfinite(x) & np.all(prior.support(transform(x))), x, 0))
    )


def free_parameters(
    components: Sum, frame: pd.DataFrame, priors: dict[str, dist.Distribution]
) -> dict[str, Free]:
    found = {}
    for part in components:
        for key, parameter in part._parameters.items():
            if parameter.is_free:
                name = f"{part.name}_{key}"
                given = parameter._replace(value=priors.get(name, parameter.value))
                default, start = _default(part, key, given, frame)
                shape = part._shape(parameter, frame.shape[1])
                prior = shaped(name, default if given.value is None else given.value, shape)
                dims = ["series"] * (len(shape) > len(parameter.shape))
                dims += [f"{name}_index"] * len(parameter.shape)
                found[name] = Free(parameter.kind, prior, inside(prior, start), dims)
    return found
