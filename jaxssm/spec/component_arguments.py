"""Checks the arguments of the ready-made components in `jaxssm.components`."""

import math
import numbers
from collections.abc import Iterable, Mapping

from numpyro.distributions import Distribution

from jaxssm.programs.limits import MAX_LAGS
from jaxssm.spec.arrays import as_floats
from jaxssm.spec.component import Parameter, ParameterInput


def as_whole_number(subject: str, number: object, minimum: int) -> int:
    """Returns an order or a period as an int. An error's message begins with `subject`."""
    if (
        not isinstance(number, numbers.Real)
        or not math.isfinite(number)
        or number != int(float(number))
        or int(float(number)) < minimum
    ):
        raise ValueError(f"{subject} must be a whole number of at least {minimum}, not {number!r}.")
    whole_number = int(float(number))
    if whole_number > MAX_LAGS:
        raise ValueError(f"{subject} must be at most {MAX_LAGS:,}, not {number!r}.")
    return whole_number


def as_orders(argument_name: str, orders: Iterable[object]) -> tuple[int, ...]:
    """Returns orders such as (p, d, q) as ints, none of which may be negative."""
    return tuple(as_whole_number(f"Each part of {argument_name}", order, 0) for order in orders)


def is_damped(component_name: str, damping: ParameterInput) -> bool:
    """Returns whether the damping is other than the plain number 1. A number must be in [0, 1]."""
    if not isinstance(damping, numbers.Real):
        return True
    if not 0 <= float(damping) <= 1:
        raise ValueError(
            f"The damping of a {component_name} must lie from 0 to 1, not {damping!r}."
        )
    return bool(damping != 1)


def make_lag_parameters(
    component_name: str, coefficients: Mapping[str, ParameterInput], orders: Iterable[int | None]
) -> dict[str, Parameter]:
    """Returns a parameter for each lag polynomial that has at least one coefficient.

    Args:
        component_name: the prefix of the parameters' names in messages.
        coefficients: each polynomial's values, prior or None, by a key that ends in "ar" or "ma".
        orders: each polynomial's number of coefficients, or None to read it from their shape.
    """
    parameters = {}
    for (key, argument), order in zip(coefficients.items(), orders, strict=True):
        name = f"{component_name}_{key}"
        shape: tuple[int, ...] = ()
        count = 0
        if argument is not None:
            if isinstance(argument, Distribution):
                shape = argument.shape()
            else:
                shape = as_floats(name, argument).shape
            count = shape[-1] if shape else 1
        if order is not None:
            if shape and count != order:  # A lone number or scalar prior serves any order.
                raise ValueError(f"{name} has {count} coefficients, but order is {order}.")
            count = order
        if count:
            parameters[key] = Parameter(key[-2:], argument, (count,))
    return parameters
