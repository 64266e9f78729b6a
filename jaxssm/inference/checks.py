"""Checks of the arguments and results of the public functions."""

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.labelled import frames
from jaxssm.labelled.positions import check_dates
from jaxssm.programs import limits
from jaxssm.programs.trees import is_traced
from jaxssm.spec.arrays import as_observations
from jaxssm.spec.kinds import linear_part
from jaxssm.spec.linear_gaussian import LinearGaussian, batch_shape, check_periods
from jaxssm.spec.non_gaussian import NonGaussian

FILTERS = ("auto", "kalman", "univariate", "collapsed", "parallel")
METHODS = (*FILTERS, "precision")


def check_method(method: str, methods: tuple[str, ...] = METHODS) -> None:
    if method not in methods:
        raise ValueError(f"method must be one of {methods}, not {method!r}.")


def check_likelihood_method(model: Any, method: str) -> None:
    check_method(method, ("auto", "laplace") if isinstance(model, NonGaussian) else METHODS)


def as_count(name: str, value: Any, least: int = 1) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a Python integer, not {value!r}.") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, not {count}.")
    if count > limits.MOST.get(name, count):
        raise ValueError(f"{name} must be at most {limits.MOST[name]:,}, not {count:,}.")
    return count


def as_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | int | np.bool_ | np.integer) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def as_positive(name: str, value: Any) -> float:
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 < value < np.inf:
        raise ValueError(f"{name} must be positive, not {value!r}.")
    return float(value)


def check_options(call: str, options: Mapping[str, Any], known: Sequence[str]) -> None:
    """For a public call that passes its options on."""
    if unknown := [name for name in options if name not in known]:
        choices = f"Its options here are {', '.join(known)}" if known else "It has none here"
        raise TypeError(f"{call} has no option {unknown[0]!r}. {choices}.")


def as_shape(sample_shape: Any) -> tuple[int, ...]:
    sizes = sample_shape if isinstance(sample_shape, tuple | list) else (sample_shape,)
    return tuple(as_count("Each size in sample_shape", size, least=0) for size in sizes)


def check_draws(shape: tuple[int, ...], periods: int, model: Any) -> None:
    """That so many paths of the states and the data can be held."""
    numbers = math.prod(shape) * periods * max(linear_part(model).design.shape[-2:])
    what = f"{math.prod(shape):,} paths of {periods:,} periods"
    limits.check_memory(what, numbers, "Ask for fewer at a time.")


def check_key(key: Any) -> None:
    dtype = getattr(key, "dtype", None)
    if dtype is None or not (dtype == np.uint32 or jnp.issubdtype(dtype, jax.dtypes.prng_key)):
        raise TypeError(
            f"key must be a JAX random key, such as jax.random.key(0), not {type(key).__name__}."
        )


def check_single(model: Any, any_kind: bool = False) -> None:
    if batch_shape(linear_part(model)):
        raise ValueError(
            f"model is a batch of shape {batch_shape(linear_part(model))}. Map over it with "
            "jax.vmap."
        )
    if not any_kind and not isinstance(model, LinearGaussian):
        more = ", and importance_sample weights them" * isinstance(model, NonGaussian)
        raise TypeError(
            f"This needs a LinearGaussian, not a {type(model).__name__}. sample_states_mcmc and "
            f"CollapsedGibbs draw the states of such a model{more}."
        )


def checked_data(model: Any, y: Any, any_kind: bool = False) -> Array:
    check_single(model, any_kind)
    check_dates(y, model)
    y = as_observations(y, model.num_series)
    check_periods(linear_part(model), len(y), "y has")
    return y


def check_weights(effective: Any, count: int, share: float = 0.02) -> None:
    """Warns of importance weights that are too uneven."""
    if not is_traced(effective) and effective < min(max(30, share * count), 0.5 * count):
        frames.warn(
            f"The importance weights are too uneven to trust: {count} draws are worth "
            f"{float(effective):.1f}. Take more draws or, in a long series, draw the states with "
            "sample_states_mcmc or CollapsedGibbs.",
            RuntimeWarning,
        )
