"""Checks of the arguments and results of the public functions."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.kalman import diagnosis, likelihood
from jaxssm.labelled.positions import check_dates
from jaxssm.precision import diagnosis as precision_diagnosis
from jaxssm.programs.trees import is_traced
from jaxssm.spec.arrays import as_observations
from jaxssm.spec.kinds import linear_part, linear_system
from jaxssm.spec.linear_gaussian import LinearGaussian, batch_shape, check_periods
from jaxssm.spec.non_gaussian import NonGaussian, is_joint, observation_terms
from jaxssm.spec.restricted import Restricted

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


def _explain_non_gaussian(model: NonGaussian, y: Array) -> str:
    system = linear_system(model, y)
    if fault := precision_diagnosis.structural_fault(
        system, precision_diagnosis.companion_order(model.states)
    ):
        return f"This NonGaussian model cannot be served: {fault}"
    gaps = np.isnan(y)
    partial = gaps.any(axis=1) & ~gaps.all(axis=1)
    if is_joint(model) and partial.any():
        return f"Row {np.argmax(partial)} of y is partly missing, but its series have one density."
    bad = ~np.isfinite(observation_terms(model, jnp.asarray(y), jnp.tile(system.mean, (len(y), 1))))
    if bad.any():
        return (
            f"y[{np.argmax(bad)}] is {np.asarray(y)[np.argmax(bad)]}, which has no density at the "
            "initial mean of the state. Check the support of the observation, or move that mean."
        )
    return (
        "Newton's method found no mode of the states. The data may not determine a diffuse state, "
        "as when all counts are zero, or the state noise may be too small for the band."
    )


def raise_if_nan(result: Array, model: Any, y: Array, method: str = "auto") -> None:
    if is_traced(result) or not np.isnan(result).any():
        return
    if isinstance(model, NonGaussian):
        raise ValueError(_explain_non_gaussian(model, y))
    system, linear = linear_system(model, y), linear_part(model)
    if not np.isfinite(likelihood.log_likelihood(system, "auto")):
        raise ValueError(diagnosis.explain(system, linear.state_names))
    if isinstance(model, Restricted):
        fault = precision_diagnosis.structural_fault(system, 1)
        raise ValueError(
            f"This Restricted model cannot be served: {fault}"
            if fault
            else "No state inside the region was found: it is empty, or too small or far to find."
        )
    if method == "parallel":
        raise ValueError(
            "The parallel method cannot serve this model: an observation has no variance given the "
            f"state of the period before. {precision_diagnosis.ALTERNATIVE}"
        )
    if method == "precision":
        raise ValueError(
            precision_diagnosis.explain(system, precision_diagnosis.companion_order(model))
        )
    raise ValueError(diagnosis.explain(system, linear.state_names))
