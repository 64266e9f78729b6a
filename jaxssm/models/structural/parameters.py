"""The default priors and starting values of the parameters that a `Structural` estimates.

Their scale is each series' "step variance": the mean square of its changes.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxssm.aliases import AnyArray
from jaxssm.components import ARIMA, ARMA, Cycle, Regression
from jaxssm.models.common.parameter import Parameter, make_parameter
from jaxssm.models.common.priors import (
    PriorRecipe,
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

_SERIES_DIMS = ("series", "series_2")


class _PriorAndStart(NamedTuple):
    """A parameter's default prior, and the value at which a search for it starts."""

    prior: PriorRecipe
    start: ArrayLike


def _step_variances(frame: pd.DataFrame) -> np.ndarray:
    """Returns the mean square of the changes between each series' observed values, (n,)."""
    observed_by_series = [y[~np.isnan(y)] for y in frame.to_numpy().T]
    return np.array([np.mean(np.diff(y) ** 2) for y in observed_by_series])


def _step_covariance(frame: pd.DataFrame, step_variances: np.ndarray) -> np.ndarray:
    """Returns the covariance of the series' changes, (n, n), with `step_variances` on its diagonal.

    It is shrunk a little towards that diagonal, so that it is not singular.
    """
    changes = frame.interpolate(limit_direction="both").diff().to_numpy()[1:]
    changes = changes * np.sqrt(step_variances / np.sum(changes**2, axis=0))
    return 0.99 * changes.T @ changes + 0.01 * np.diag(step_variances)


def _strongest_frequency(frame: pd.DataFrame, low: float, high: float) -> float:
    """Returns the frequency between two limits, in radians, at which the smoothed periodogram of
    the changes most exceeds its general level."""
    changes = frame.interpolate(limit_direction="both").diff().iloc[1:]
    sds = changes.std().where(lambda sd: sd > 0, 1)
    standardised = ((changes - changes.mean()) / sds).to_numpy()
    frequencies = np.linspace(low, high, 402)[1:-1]
    waves = np.exp(1j * np.outer(frequencies, np.arange(len(standardised))))
    periodogram = np.sum(np.abs(waves @ standardised) ** 2, axis=1)
    smoothed = np.convolve(periodogram, np.hanning(9), "same")
    # Differencing amplifies high frequencies; this takes back half of that, in logs.
    levelled = smoothed / np.sin(frequencies / 2 + 0.1)
    return float(frequencies[np.argmax(levelled)])


def _default_variance(scale: ArrayLike, share: float, shape: tuple[int, ...]) -> _PriorAndStart:
    """Returns a prior whose mean is `scale`, with a start at a `share` of that."""
    scale = np.asarray(scale)
    return _PriorAndStart(half_normal_variance(scale, shape), share * scale)


def _default_covariance(start: np.ndarray) -> _PriorAndStart:
    """Returns a weak inverse-Wishart prior about a starting covariance."""
    n = len(start)
    degrees_and_scale = n + 1.0, (n + 1) * start
    prior = PriorRecipe(
        dist.InverseWishart, degrees_and_scale, (n, n), constraints.positive_definite
    )
    return _PriorAndStart(prior, start)


def _choose_cycle_start(
    kind: str, user_prior: dist.Distribution | None, frame: pd.DataFrame
) -> ArrayLike:
    """Returns the start of a cycle's "period" or "frequency", whichever `kind` names.

    It is that of the data's strongest cycle, within the bounds of a uniform prior. With any other
    prior of the user's it is that prior's mean.
    """
    if user_prior is None:
        return _strongest_frequency(frame, 0, np.pi)
    if not isinstance(user_prior, dist.Uniform):
        return user_prior.mean
    low = float(np.mean(np.asarray(user_prior.low)))
    high = float(np.mean(np.asarray(user_prior.high)))
    if kind == "frequency":
        return _strongest_frequency(frame, low, high)
    # No cycle can be seen that is shorter than two periods.
    lowest_frequency = 2 * np.pi / max(high, 2)
    highest_frequency = 2 * np.pi / max(low, 2)
    return 2 * np.pi / _strongest_frequency(frame, lowest_frequency, highest_frequency)


def _starting_share(part: Component, argument: str) -> float:
    """Returns the share of the step variance at which a component's variance starts."""
    if isinstance(part, ARIMA | ARMA | Cycle):
        return 0.2
    return 0.001 if argument == "slope_var" else 0.05


def _choose_default(
    part: Component,
    argument: str,
    parameter: component.Parameter,
    frame: pd.DataFrame,
    step_variances: np.ndarray,
    design: AnyArray,
) -> _PriorAndStart:
    """Returns the default of one parameter of a component. `design` is that component's."""
    shape = part._shape(parameter, frame.shape[1])
    if parameter.kind == "variance":
        if part.shared:
            scale = np.mean(step_variances)
        else:
            scale = step_variances.reshape(-1, *[1] * len(parameter.shape))
        if isinstance(part, Regression):
            mean_squares = np.mean(np.nan_to_num(design) ** 2, axis=(0, 1))
            scale = scale / np.maximum(mean_squares, 1e-300)
        share = _starting_share(part, argument)
        if part.correlated:
            return _default_covariance(share * _step_covariance(frame, step_variances))
        return _default_variance(scale, share, shape)
    if parameter.kind in ("ar", "ma"):
        side = 1 if parameter.kind == "ar" else -1
        is_first_lag = np.arange(shape[-1]) == 0
        return _PriorAndStart(stationary(side, shape), np.where(is_first_lag, 0.2, 0.0))
    if parameter.kind in ("damping", "loadings"):
        return _PriorAndStart(uniform(1.0, shape), 0.85)
    start = _choose_cycle_start(parameter.kind, parameter.value, frame)
    return _PriorAndStart(uniform(np.pi, shape), start)


def _choose_noise_defaults(
    noise: str | None, frame: pd.DataFrame, step_variances: np.ndarray
) -> dict[str, _PriorAndStart]:
    """Returns the defaults of the noise's parameters, or of the family's."""
    if noise is None:
        return {}
    if noise == "full":
        return {"obs_cov": _default_covariance(_step_covariance(frame, step_variances) / 4)}
    names = FAMILIES[noise].parameters if noise in FAMILIES else ("obs_var",)
    variance = _default_variance(step_variances, 0.25, step_variances.shape)
    degrees = _PriorAndStart(degrees_of_freedom(step_variances.shape), 8.0)
    return {name: degrees if name == "df" else variance for name in names}


def _label_axes(
    part: Component, argument: str, parameter: component.Parameter
) -> dict[str, np.ndarray | None]:
    """Returns the names of a parameter's axes, with their labels if it sets them.

    The coefficients of a polynomial are labelled by their lags.
    """
    num_series_axes = len(part._shape(parameter, 1)) - len(parameter.shape)
    dims: dict[str, np.ndarray | None] = dict.fromkeys(_SERIES_DIMS[:num_series_axes])
    if parameter.shape:
        lag_step = 1
        if isinstance(part, ARIMA) and "seasonal" in argument:
            *_, lag_step = part.seasonal_order
        lags = lag_step * np.arange(1, parameter.shape[0] + 1)
        dims[f"{part.name}_{argument}_index"] = lags if parameter.kind in ("ar", "ma") else None
    return dims


def free_parameters(
    components: Sum,
    noise: str | None,
    priors: Priors,
    frame: pd.DataFrame,
    regressors: Mapping[Hashable, np.ndarray],
) -> dict[str, Parameter]:
    """Returns the parameters that are estimated, each with its prior, start and axes.

    A prior in `priors` comes before one that the component was given, and that before the default.
    `noise` may name a family, and then `frame` holds a rough signal in place of the data.
    """
    step_variances = _step_variances(frame)
    parameters = {}
    for part in components:
        design = regressors.get(design_key(part), part._design)
        for argument, declared in part._parameters.items():
            if not declared.is_free:
                continue
            name = f"{part.name}_{argument}"
            user_prior = priors.get(name, declared.value)
            parameter = declared._replace(value=user_prior)
            prior, start = _choose_default(part, argument, parameter, frame, step_variances, design)
            dims = _label_axes(part, argument, parameter)
            parameters[name] = make_parameter(name, prior, start, user_prior, dims)
    for name, (prior, start) in _choose_noise_defaults(noise, frame, step_variances).items():
        noise_dims = _SERIES_DIMS[: len(prior.shape)]
        parameters[name] = make_parameter(name, prior, start, priors.get(name), noise_dims)
    return parameters
