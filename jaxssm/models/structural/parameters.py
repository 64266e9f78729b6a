"""Priors and starting values for what a sum of components leaves to be estimated."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import constraints

from jaxssm.components import ARIMA, ARMA, Cycle, Regression
from jaxssm.models.common.parameter import Parameter, default_or_given
from jaxssm.models.common.priors import (
    Prior,
    Priors,
    degrees_of_freedom,
    half_normal_variance,
    stationary,
    uniform,
)
from jaxssm.models.structural.families import FAMILIES
from jaxssm.models.structural.form import design_key
from jaxssm.spec import component
from jaxssm.spec.component import Component
from jaxssm.spec.sums import Sum

Default = tuple[Prior, Any]  # with the starting value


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


def _variance(scale: Any, share: float, shape: tuple[int, ...]) -> Default:
    return half_normal_variance(np.asarray(scale), shape), share * np.asarray(scale)


def _covariance(guess: np.ndarray) -> Default:
    n = len(guess)
    arguments = n + 1.0, (n + 1) * guess
    return Prior(dist.InverseWishart, arguments, (n, n), constraints.positive_definite), guess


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
    part: Component,
    key: str,
    parameter: component.Parameter,
    frame: pd.DataFrame,
    steps: np.ndarray,
    x: np.ndarray,
) -> Default:
    """`x` is the component's design."""
    kind, shape = parameter.kind, part._shape(parameter, frame.shape[1])
    if kind == "variance":
        scale = np.mean(steps) if part.shared else steps.reshape(-1, *[1] * len(parameter.shape))
        if isinstance(part, Regression):
            scale = scale / np.maximum(np.mean(np.nan_to_num(x) ** 2, axis=(0, 1)), 1e-300)
        share = (
            0.2 if isinstance(part, ARIMA | ARMA | Cycle) else 0.001 if key == "slope_var" else 0.05
        )
        if part.correlated:
            return _covariance(share * _step_covariance(frame, steps))
        return _variance(scale, share, shape)
    if kind in ("ar", "ma"):
        return stationary(1 if kind == "ar" else -1, shape), 0.2 * (np.arange(shape[-1]) == 0)
    if kind in ("damping", "loadings"):
        return uniform(1.0, shape), 0.85
    return uniform(np.pi, shape), _cycle_start(kind, parameter.value, frame)


def _noise(noise: str | None, frame: pd.DataFrame, steps: np.ndarray) -> dict[str, Default]:
    if noise == "full":
        return {"obs_cov": _covariance(_step_covariance(frame, steps) / 4)}
    names = FAMILIES[noise].parameters if noise in FAMILIES else ["obs_var"] if noise else []
    variance, degrees = _variance(steps, 0.25, steps.shape), (degrees_of_freedom(steps.shape), 8.0)
    return {name: degrees if name == "df" else variance for name in names}


def _dims(part: Component, key: str, parameter: component.Parameter) -> dict[str, Any]:
    """The coefficients of a polynomial are labelled by their lags."""
    series_axes = len(part._shape(parameter, 1)) - len(parameter.shape)
    dims: dict[str, Any] = dict.fromkeys(["series", "series_2"][:series_axes])
    if parameter.shape:
        step = part.seasonal_order[3] if isinstance(part, ARIMA) and "seasonal" in key else 1
        lags = step * np.arange(1, parameter.shape[0] + 1)
        dims[f"{part.name}_{key}_index"] = lags if parameter.kind in ("ar", "ma") else None
    return dims


def free_parameters(
    components: Sum,
    noise: str | None,
    priors: Priors,
    frame: pd.DataFrame,
    regressors: Mapping[Hashable, np.ndarray],
) -> dict[str, Parameter]:
    """`noise` may be a family, and then `frame` holds a rough signal."""
    steps, free = _step_variances(frame), {}
    for part in components:
        x = regressors.get(design_key(part), part._design)
        for key, parameter in part._parameters.items():
            if parameter.is_free:
                name = f"{part.name}_{key}"
                given = parameter._replace(value=priors.get(name, parameter.value))
                default = _default(part, key, given, frame, steps, x)
                free[name] = default_or_given(name, *default, given.value, _dims(part, key, given))
    for name, (prior, start) in _noise(noise, frame, steps).items():
        dims = ["series", "series_2"][: len(prior.shape)]
        free[name] = default_or_given(name, prior, start, priors.get(name), dims)
    return free
