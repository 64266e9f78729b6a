"""Checks of the arguments and results of the public functions."""

import math
import operator
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxssm.aliases import AnyArray, DataInput
from jaxssm.labelled import frames
from jaxssm.labelled.date_warnings import check_dates
from jaxssm.programs import limits
from jaxssm.programs.trees import is_traced
from jaxssm.spec.arrays import as_observations
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.linear_gaussian import LinearGaussian, batch_shape, check_periods
from jaxssm.spec.non_gaussian import NonGaussian

FILTERS = ("auto", "kalman", "univariate", "collapsed", "parallel")
METHODS = (*FILTERS, "precision")


def check_method(method: str, methods: tuple[str, ...] = METHODS) -> None:
    """Raises a ValueError unless `method` is one of `methods`."""
    if method not in methods:
        raise ValueError(f"method must be one of {methods}, not {method!r}.")


def check_likelihood_method(model: AnyModel, method: str) -> None:
    """Raises a ValueError unless the method gives this kind of model a likelihood with no key."""
    check_method(method, ("auto", "laplace") if isinstance(model, NonGaussian) else METHODS)


def as_count(name: str, argument: object, minimum: int = 1) -> int:
    """Returns an argument as an int, checked against a minimum and any limit set for its name."""
    try:
        count = operator.index(argument)  # type: ignore[arg-type]  # This is the test of its type.
    except TypeError:
        raise TypeError(f"{name} must be a Python integer, not {argument!r}.") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {count}.")
    maximum = limits.MAX_COUNTS.get(name)
    if maximum is not None and count > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, not {count:,}.")
    return count


def as_flag(name: str, argument: object) -> bool:
    """Returns an argument as a bool. It must be True, False, 1 or 0."""
    if not isinstance(argument, bool | int | np.bool_ | np.integer) or argument not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {argument!r}.")
    return bool(argument)


def as_positive(name: str, argument: float) -> float:
    """Returns an argument as a float. It must be one positive, finite number."""
    if np.ndim(argument) or np.asarray(argument).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, not {argument!r}.")
    if not 0 < argument < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {argument!r}.")
    return float(argument)


def check_options(call: str, options: Mapping[str, object], option_names: Sequence[str]) -> None:
    """Raises a TypeError for an unknown keyword among those that a public call passes on."""
    if unknown_names := [name for name in options if name not in option_names]:
        if option_names:
            advice = f"Its options for this model are: {', '.join(option_names)}."
        else:
            advice = "It takes no further options for this model."
        raise TypeError(f"{call} has no option {unknown_names[0]!r}. {advice}")


def as_shape(sample_shape: tuple[int, ...] | list[int] | int) -> tuple[int, ...]:
    """Returns a number of draws, or a shape of them, as a checked shape."""
    sizes = sample_shape if isinstance(sample_shape, tuple | list) else (sample_shape,)
    return tuple(as_count("Each size in sample_shape", size, minimum=0) for size in sizes)


def check_draws(shape: tuple[int, ...], periods: int, model: AnyModel) -> None:
    """Raises an error if `shape` paths of the states, or of the data, would not fit in memory."""
    num_paths = math.prod(shape)
    linear = linear_part(model)
    num_values = num_paths * periods * max(linear.num_series, linear.num_states)
    description = f"{num_paths:,} paths of {periods:,} periods"
    limits.check_memory(description, num_values, "Ask for fewer at a time.")


def check_key(key: object) -> None:
    """Raises a TypeError unless `key` is a JAX random key, typed or raw."""
    dtype = getattr(key, "dtype", None)
    if dtype is None or not (dtype == np.uint32 or jnp.issubdtype(dtype, jax.dtypes.prng_key)):
        raise TypeError(
            f"key must be a JAX random key, such as jax.random.key(0), not {type(key).__name__}."
        )


def check_single_model(model: AnyModel, allow_any_model: bool = False) -> None:
    """Raises an error for a batch of models and, by default, for any but a `LinearGaussian`."""
    if shape := batch_shape(linear_part(model)):
        raise ValueError(f"model is a batch of shape {shape}. Map over it with jax.vmap.")
    if not allow_any_model and not isinstance(model, LinearGaussian):
        ending = ", and importance_sample weights them" if isinstance(model, NonGaussian) else ""
        raise TypeError(
            f"This function needs a LinearGaussian, not a {type(model).__name__}. "
            f"sample_states_mcmc and CollapsedGibbs draw the states of such a model{ending}."
        )


def validate_observations(model: AnyModel, y: DataInput, allow_any_model: bool = False) -> AnyArray:
    """Checks one model and its data against each other, and returns y as an array, (T, n).

    By default the model must be a `LinearGaussian`.
    """
    check_single_model(model, allow_any_model)
    check_dates(y, model)
    observations = as_observations(y, model.num_series)
    check_periods(linear_part(model), len(observations), "y has")
    return observations


def check_weights(
    effective_size: float | AnyArray, num_draws: int, min_share: float = 0.02
) -> None:
    """Warns if importance weights are too uneven.

    Their effective sample size must reach 30 and `min_share` of the draws, or else half the draws.
    """
    if is_traced(effective_size):
        return
    if effective_size < min(max(30, min_share * num_draws), 0.5 * num_draws):
        frames.warn(
            f"The importance weights are too uneven to trust: {num_draws} draws are worth "
            f"{float(effective_size):.1f}. Take more draws or, in a long series, draw the states "
            "with sample_states_mcmc or CollapsedGibbs.",
            RuntimeWarning,
        )
