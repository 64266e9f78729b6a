"""The distributions that the data of a `Structural` can have, given its signal.

A "size" is an observation's exposure or its number of trials. `params` holds the model's parameters
by name, among them the family's own.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from jaxssm.aliases import Params
from jaxssm.labelled.calendars import format_label
from jaxssm.models.structural import densities

_MeanAndVariance: TypeAlias = tuple[np.ndarray, np.ndarray]


class Family(NamedTuple):
    """One distribution of the data. Only `density` is traced by JAX; the rest work in NumPy.

    Attributes:
        size_keyword: "exposure" or "trials", by which a user gives the size; None if it has none.
        parameters: the names of its own, each of which has a value for each series.
        is_discrete: whether the data are counts.
        density: from the signal, the size and the parameters, the NumPyro distribution.
        moments: from the same, the mean and the variance.
        draw: from a generator, the mean, the size and the parameters, random data.
        link: from the data and the size, a rough signal.
    """

    size_keyword: str | None
    parameters: tuple[str, ...]
    is_discrete: bool
    density: Callable[[Array, Array, Params], dist.Distribution]
    moments: Callable[[np.ndarray, np.ndarray, Params], _MeanAndVariance]
    draw: Callable[[np.random.Generator, np.ndarray, np.ndarray, Params], np.ndarray]
    link: Callable[[pd.DataFrame, np.ndarray], pd.DataFrame]


def _poisson_density(signal: Array, size: Array, params: Params) -> dist.Distribution:
    return dist.Poisson(size * jnp.exp(signal), validate_args=False)


def _poisson_moments(signal: np.ndarray, size: np.ndarray, params: Params) -> _MeanAndVariance:
    mean = size * np.exp(signal)
    return mean, mean


def _draw_poisson(
    rng: np.random.Generator, mean: np.ndarray, size: np.ndarray, params: Params
) -> np.ndarray:
    # NumPy draws no count above 1e18, where the noise is nothing beside the mean.
    return np.where(mean < 1e18, rng.poisson(np.minimum(mean, 1e18)), mean)


def _log_rate(y: pd.DataFrame, size: np.ndarray) -> pd.DataFrame:
    """Returns the log of the counts per unit of exposure. Half a count keeps a zero finite."""
    return np.log((y + 0.5) / size)


def _gamma_density(signal: Array, size: Array, params: Params) -> dist.Distribution:
    return densities.Gamma(signal + jnp.log(size), params["dispersion"])


def _gamma_moments(signal: np.ndarray, size: np.ndarray, params: Params) -> _MeanAndVariance:
    mean = size * np.exp(signal)
    return mean, params["dispersion"] * mean**2


def _draw_gamma(
    rng: np.random.Generator, mean: np.ndarray, size: np.ndarray, params: Params
) -> np.ndarray:
    return rng.gamma(1 / params["dispersion"], mean * params["dispersion"])


def _negative_binomial_density(signal: Array, size: Array, params: Params) -> dist.Distribution:
    return densities.NegativeBinomial(signal + jnp.log(size), params["dispersion"])


def _negative_binomial_moments(
    signal: np.ndarray, size: np.ndarray, params: Params
) -> _MeanAndVariance:
    mean = size * np.exp(signal)
    return mean, mean + params["dispersion"] * mean**2


def _draw_negative_binomial(
    rng: np.random.Generator, mean: np.ndarray, size: np.ndarray, params: Params
) -> np.ndarray:
    """Returns Poisson counts whose rates are gamma."""
    rates = _draw_gamma(rng, mean, size, params)
    return _draw_poisson(rng, rates, size, params)


def _binomial_density(signal: Array, size: Array, params: Params) -> dist.Distribution:
    return dist.BinomialLogits(signal, size, validate_args=False)


def _binomial_moments(signal: np.ndarray, size: np.ndarray, params: Params) -> _MeanAndVariance:
    chance = 0.5 + 0.5 * np.tanh(signal / 2)  # This form of the logistic cannot overflow.
    return size * chance, size * chance * (1 - chance)


def _draw_binomial(
    rng: np.random.Generator, mean: np.ndarray, size: np.ndarray, params: Params
) -> np.ndarray:
    return rng.binomial(size.astype(int), mean / np.maximum(size, 1))


def _student_t_density(signal: Array, size: Array, params: Params) -> dist.Distribution:
    return dist.StudentT(params["df"], signal, jnp.sqrt(params["obs_var"]), validate_args=False)


def _student_t_moments(signal: np.ndarray, size: np.ndarray, params: Params) -> _MeanAndVariance:
    variance = params["obs_var"] * params["df"] / np.maximum(params["df"] - 2, 0)
    return signal, 0 * signal + variance  # The variance gets the signal's shape and its NaN.


def _draw_student_t(
    rng: np.random.Generator, mean: np.ndarray, size: np.ndarray, params: Params
) -> np.ndarray:
    df = params["df"] + 0 * mean  # With the mean's shape, it gives a draw for each value.
    return mean + params["obs_var"] ** 0.5 * rng.standard_t(df)


FAMILIES = {
    "poisson": Family(
        size_keyword="exposure",
        parameters=(),
        is_discrete=True,
        density=_poisson_density,
        moments=_poisson_moments,
        draw=_draw_poisson,
        link=_log_rate,
    ),
    "negative_binomial": Family(
        size_keyword="exposure",
        parameters=("dispersion",),
        is_discrete=True,
        density=_negative_binomial_density,
        moments=_negative_binomial_moments,
        draw=_draw_negative_binomial,
        link=_log_rate,
    ),
    "binomial": Family(
        size_keyword="trials",
        parameters=(),
        is_discrete=True,
        density=_binomial_density,
        moments=_binomial_moments,
        draw=_draw_binomial,
        link=lambda y, size: np.log((y + 0.5) / (size - y + 0.5)),
    ),
    "gamma": Family(
        size_keyword="exposure",
        parameters=("dispersion",),
        is_discrete=False,
        density=_gamma_density,
        moments=_gamma_moments,
        draw=_draw_gamma,
        link=lambda y, size: np.log(y / size),
    ),
    "student_t": Family(
        size_keyword=None,
        parameters=("obs_var", "df"),
        is_discrete=False,
        density=_student_t_density,
        moments=_student_t_moments,
        draw=_draw_student_t,
        link=lambda y, size: y,
    ),
}


def _raise_at_first(
    is_invalid: np.ndarray, frame: pd.DataFrame, subject: str, values: np.ndarray, rule: str
) -> None:
    """Raises if any of the values, (T, n), is invalid, and names the first by its labels."""
    if is_invalid.any():
        row, column = np.argwhere(is_invalid)[0]
        raise ValueError(
            f"{subject} of {frame.columns[column]!r} is {values[row, column]:g} at "
            f"{format_label(frame.index[row])}, but {rule}."
        )


def _check_counts(frame: pd.DataFrame, subject: str, counts: np.ndarray) -> None:
    is_invalid = (counts < 0) | (counts % 1 > 0)
    _raise_at_first(is_invalid, frame, subject, counts, "it must be whole, and not negative")


def check_sizes(family_name: str, frame: pd.DataFrame, sizes: np.ndarray) -> None:
    """Raises if an exposure or a number of trials is impossible.

    The sizes are (T, n), with NaN where none is needed. The frame gives their labels.
    """
    if FAMILIES[family_name].size_keyword == "trials":
        _check_counts(frame, "The number of trials", sizes)
    else:
        _raise_at_first(sizes < 0, frame, "The exposure", sizes, "it cannot be negative")


def check_data(family_name: str, frame: pd.DataFrame, sizes: np.ndarray) -> None:
    """Raises if the family cannot have given these data, at these sizes."""
    y = frame.to_numpy()
    family = FAMILIES[family_name]
    check_sizes(family_name, frame, sizes)
    if family.is_discrete:
        _check_counts(frame, "The count", y)
    if family_name == "gamma":
        _raise_at_first(y <= 0, frame, "The value", y, "a gamma's must be positive")
    if family.size_keyword == "trials":
        rule = "that is more than its trials, which are one unless given as trials="
        _raise_at_first(y > sizes, frame, "The count", y, rule)
    elif family.size_keyword == "exposure":
        _raise_at_first((y > 0) & (sizes == 0), frame, "The value", y, "its exposure is zero")
