"""Priors and starting values for what a sum of components leaves to be estimated."""

from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import constraints

from jaxssm.components import ARIMA, ARMA, Cycle, Regression
from jaxssm.models.common.priors import (
    DEGREES,
    Prior,
    Priors,
    degrees_of_freedom,
    half_normal_variance,
    inside,
    stationary,
)
from jaxssm.models.structural.families import FAMILIES
from jaxssm.spec.component import Component, Parameter
from jaxssm.spec.stationarity import Stationary
from jaxssm.spec.sums import Sum


class Free(NamedTuple):
    kind: str
    prior: Prior
    support: constraints.Constraint
    start: np.ndarray


def _step_variances(frame: pd.DataFrame) -> np.ndarray:
    """The mean square of each series' changes, which is the scale of all default priors."""
    return np.array([np.mean(np.diff(y[~np.isnan(y)]) ** 2) for y in frame.to_numpy().T])


def _step_covariance(frame: pd.DataFrame, steps: np.ndarray) -> np.ndarray:
    """Of the series' changes, drawn a little towards its diagonal so that it is regular."""
    changes = frame.interpolate(limit_direction="both").diff().to_numpy()[1:]
    changes = changes * np.sqrt(steps / np.sum(changes**2, axis=0))
    return 0.99 * changes.T @ changes + 0.01 * np.diag(steps)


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


def _variance(kind: str, scale: Any, share: float, shape: tuple[int, ...]) -> Free:
    scale = np.asarray(scale)
    prior = half_normal_variance(scale, shape)
    return Free(kind, prior, constraints.positive, share * scale)


def _covariance(kind: str, guess: np.ndarray) -> Free:
    n = len(guess)
    prior = Prior(dist.InverseWishart, (n + 1.0, (n + 1) * guess), (n, n))
    return Free(kind, prior, constraints.positive_definite, guess)


def _uniform(kind: str, high: float, start: Any, shape: tuple[int, ...]) -> Free:
    return Free(
        kind, Prior(dist.Uniform, (0.0, high), shape), constraints.interval(0.0, high), start
    )


def _cycle_start(kind: str, prior: dist.Distribution | None, frame: pd.DataFrame) -> Any:
    """A period or a frequency."""
    if prior is None:
        return _strongest_frequency(frame, 0, np.pi)
    if not isinstance(prior, dist.Uniform):
        return prior.mean
    low, high = (float(np.mean(np.asarray(end))) for end in (prior.low, prior.high))
    if kind == "frequency":
        return _strongest_frequency(frame, low, high)
    return 2 * np.pi / _strongest_frequency(frame, *(2 * np.pi / max(x, 2) for x in (high, low)))


def _default(
    part: Component, key: str, parameter: Parameter, frame: pd.DataFrame, steps: np.ndarray
) -> Free:
    kind, shape = parameter.kind, part._shape(parameter, frame.shape[1])
    if kind == "variance":
        scale = np.mean(steps) if part.shared else steps.reshape(-1, *[1] * len(parameter.shape))
        if isinstance(part, Regression):
            scale = scale / np.maximum(np.mean(np.square(part._design), axis=(0, 1)), 1e-300)
        share = (
            0.2 if isinstance(part, ARIMA | ARMA | Cycle) else 0.001 if key == "slope_var" else 0.05
        )
        if part.correlated:
            return _covariance(kind, share * _step_covariance(frame, steps))
        return _variance(kind, scale, share, shape)
    if kind in ("ar", "ma"):
        side, size = 1 if kind == "ar" else -1, shape[-1]
        return Free(kind, stationary(side, shape), Stationary(side), 0.2 * (np.arange(size) == 0))
    if kind in ("damping", "loadings"):
        return _uniform(kind, 1.0, 0.85, shape)
    return _uniform(kind, np.pi, _cycle_start(kind, parameter.value, frame), shape)


def _noise(noise: str | None, frame: pd.DataFrame, steps: np.ndarray) -> dict[str, Free]:
    n = len(steps)
    if noise != "full":
        return {} if noise is None else {"obs_var": _variance("noise", steps, 0.25, (n,))}
    return {"obs_cov": _covariance("noise", _step_covariance(frame, steps) / 4)}


def _with_prior(name: str, free: Free, given: dist.Distribution | None) -> Free:
    start = inside(name, given, np.broadcast_to(free.start, free.prior.shape))
    return Free(
        free.kind, free.prior.unless(given), given.support if given else free.support, start
    )


def _of_family(family: str, steps: np.ndarray) -> dict[str, Free]:
    variance = _variance("family", steps, 0.25, steps.shape)
    degrees = Free(
        "family", degrees_of_freedom(steps.shape), constraints.interval(*DEGREES), np.array(8.0)
    )
    return {name: degrees if name == "df" else variance for name in FAMILIES[family].parameters}


def free_parameters(
    components: Sum, noise: str | None, priors: Priors, frame: pd.DataFrame
) -> dict[str, Free]:
    """`noise` may be a family, and then `frame` holds a rough signal."""
    steps, free = _step_variances(frame), {}
    for part in components:
        for key, parameter in part._parameters.items():
            if parameter.is_free:
                name = f"{part.name}_{key}"
                given = parameter._replace(value=priors.get(name, parameter.value))
                free[name] = _with_prior(
                    name, _default(part, key, given, frame, steps), given.value
                )
    own = _of_family(noise, steps) if noise in FAMILIES else _noise(noise, frame, steps)
    return free | {
        name: _with_prior(name, default, priors.get(name)) for name, default in own.items()
    }


def parameter_dims(components: Sum) -> dict[str, list[str]]:
    dims = {}
    for part in components:
        for key, parameter in part._parameters.items():
            name = f"{part.name}_{key}"
            own = [f"{name}_index"] * len(parameter.shape)
            dims[name] = [
                *["series", "series_2"][: len(part._shape(parameter, 1)) - len(own)],
                *own,
            ]
    return (
        dims
        | {name: ["series"] for name in ("obs_var", "dispersion", "df")}
        | {"obs_cov": ["series", "series_2"]}
    )
