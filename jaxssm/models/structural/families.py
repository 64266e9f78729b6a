"""The distributions that a `Structural` can have given its signal."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxssm.labelled.calendars import shown
from jaxssm.models.structural import densities

Values = Mapping[str, Any]


class Family(NamedTuple):
    """The functions take a signal, its size (the exposure or the trials) and the parameters.

    Attributes:
        size: the keyword that gives the size, if it has one.
        parameters: its own, each with a value for each series.
        density: the NumPyro distribution.
        moments: the mean and the variance, in NumPy.
        draw: data from a NumPy generator, given the mean, the size and the parameters.
        link: from the data and the size, a rough signal.
    """

    size: str | None
    parameters: tuple[str, ...]
    is_discrete: bool
    density: Callable[[Any, Any, Values], dist.Distribution]
    moments: Callable[[Any, Any, Values], tuple[Any, Any]]
    draw: Callable[[np.random.Generator, Any, Any, Values], Any]
    link: Callable[[Any, Any], Any]


def _in_logs(variance: Callable[[Any, Values], Any]) -> Callable[..., tuple[Any, Any]]:
    def moments(signal: Any, size: Any, values: Values) -> tuple[Any, Any]:
        mean = size * np.exp(signal)
        return mean, variance(mean, values)

    return moments


def _binomial_moments(signal: Any, size: Any, _: Values) -> tuple[Any, Any]:
    chance = 0.5 + 0.5 * np.tanh(signal / 2)
    return size * chance, size * chance * (1 - chance)


def _counts(rng: np.random.Generator, mean: Any, *_: Any) -> Any:
    """NumPy draws no count above 1e18, where the noise is nothing beside the mean."""
    return np.where(mean < 1e18, rng.poisson(np.minimum(mean, 1e18)), mean)


def _gammas(rng: np.random.Generator, mean: Any, _: Any, values: Values) -> Any:
    return rng.gamma(1 / values["dispersion"], mean * values["dispersion"])


def _log_rate(y: Any, size: Any) -> Any:
    return np.log((y + 0.5) / size)


FAMILIES = {
    "poisson": Family(
        "exposure",
        (),
        True,
        lambda s, size, _: dist.Poisson(size * jnp.exp(s), validate_args=False),
        _in_logs(lambda mean, _: mean),
        _counts,
        _log_rate,
    ),
    "negative_binomial": Family(
        "exposure",
        ("dispersion",),
        True,
        lambda s, size, own: densities.NegativeBinomial(s + jnp.log(size), own["dispersion"]),
        _in_logs(lambda mean, own: mean + own["dispersion"] * mean**2),
        lambda rng, *args: _counts(rng, _gammas(rng, *args)),
        _log_rate,
    ),
    "binomial": Family(
        "trials",
        (),
        True,
        lambda s, size, _: dist.BinomialLogits(s, size, validate_args=False),
        _binomial_moments,
        lambda rng, mean, size, _: rng.binomial(size.astype(int), mean / np.maximum(size, 1)),
        lambda y, size: np.log((y + 0.5) / (size - y + 0.5)),
    ),
    "gamma": Family(
        "exposure",
        ("dispersion",),
        False,
        lambda s, size, own: densities.Gamma(s + jnp.log(size), own["dispersion"]),
        _in_logs(lambda mean, own: own["dispersion"] * mean**2),
        _gammas,
        lambda y, size: np.log(y / size),
    ),
    "student_t": Family(
        None,
        ("obs_var", "df"),
        False,
        lambda s, _, own: dist.StudentT(
            own["df"], s, jnp.sqrt(own["obs_var"]), validate_args=False
        ),
        lambda s, _, own: (s, 0 * s + own["obs_var"] * own["df"] / np.maximum(own["df"] - 2, 0)),
        lambda rng, mean, _, own: (
            mean + own["obs_var"] ** 0.5 * rng.standard_t(own["df"] + 0 * mean)
        ),
        lambda y, _: y,
    ),
}


def _refuse(bad: np.ndarray, frame: pd.DataFrame, what: str, values: np.ndarray, rule: str) -> None:
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"{what} of {frame.columns[column]!r} is {values[row, column]:g} at "
            f"{shown(frame.index[row])}, but {rule}."
        )


def check_sizes(name: str, frame: pd.DataFrame, size: np.ndarray) -> None:
    """For sizes (T, n) that are NaN where none is needed."""
    if FAMILIES[name].size == "trials":
        bad = (size < 0) | (size % 1 > 0)
        _refuse(bad, frame, "The number of trials", size, "it must be whole, and not negative")
    else:
        _refuse(size < 0, frame, "The exposure", size, "it cannot be negative")


def check_data(name: str, frame: pd.DataFrame, size: np.ndarray) -> None:
    y, family = frame.to_numpy(), FAMILIES[name]
    check_sizes(name, frame, size)
    if family.is_discrete:
        _refuse((y < 0) | (y % 1 > 0), frame, "The count", y, "it must be whole, and not negative")
    if name == "gamma":
        _refuse(y <= 0, frame, "The value", y, "a gamma's must be positive")
    if family.size == "trials":
        rule = "that is more than its trials, which are one unless given as trials="
        _refuse(y > size, frame, "The count", y, rule)
    elif family.size:
        _refuse((y > 0) & (size == 0), frame, "The value", y, "its exposure is zero")
