"""Periods without data after the end of a model, which leave its likelihood as it is.

Only what is declared to run over time is padded: y, the regressors, and a model's time-varying
arrays. An array that a function closes over never is.
"""

import dataclasses
import math

import equinox as eqx
import jax
import numpy as np

from jaxssm.native import devices
from jaxssm.programs import dataflow
from jaxssm.programs.lengths import padded, shared_length
from jaxssm.programs.staged import Staged
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.linear_gaussian import time_varying
from jaxssm.spec.non_gaussian import NonGaussian, with_signal


def padded_length(
    model: AnyModel, periods: int, method: str = "auto", moments: bool = False
) -> int:
    """The length at which to compute the likelihood or, with `moments`, to smooth."""
    if isinstance(model, NonGaussian):  # Its density is worked out in the padding too.
        return shared_length(periods)
    if method == "precision":  # The band of an explosive model would lose its digits.
        return periods
    if method == "parallel" or not devices.has_kernels():
        return shared_length(periods)
    arrays = [getattr(model, name) for name in time_varying(linear_part(model))]
    size = model.num_series + sum(math.prod(array.shape[1:]) for array in arrays)
    return shared_length(periods, size + 2 * model.num_states**2 * moments)


def padded_model(model: AnyModel, length: int) -> AnyModel:
    """A concrete model whose time-varying arrays repeat their last period. An observation
    function is not called for the periods added, which have no data."""
    if not (names := list(time_varying(linear_part(model)))):
        return model
    if isinstance(model, NonGaussian):
        return with_signal(model, linear_part(padded_model(model.signal, length)))
    arrays = [padded(getattr(model, name), length) for name in names]
    return eqx.tree_at(lambda linear: [getattr(linear, name) for name in names], model, arrays)


def sources_of(build: Staged) -> AnyModel:
    """The model of a staged `build`, with the `Source` of each array in its place."""
    return jax.tree.unflatten(build.structure, build.code.outputs)


def _observation_of(build: Staged) -> tuple[Staged, list]:
    """The observation function of a `NonGaussian`'s build, and the build's other constants."""
    observation, constants = sources_of(build).observation, list(build.constants)  # type: ignore[union-attr]
    numbers = constants.pop(observation.numbers.place)
    with_numbers = dataclasses.replace(observation, numbers=numbers)
    return dataflow.without_negative_periods(with_numbers), constants


def allows_padding(
    short: tuple[Staged, AnyModel], long: tuple[Staged, AnyModel], lengths: tuple[int, int]
) -> bool:
    """Whether more rows of regressors leave the first periods of a `build`'s model as they are.

    Args:
        short, long: the staged build and the shapes of its model, for the two `lengths`.
    """
    (short_build, short_model), (long_build, long_model) = short, long
    sizes = [(model.num_series, model.num_states) for model in (short_model, long_model)]
    timed = time_varying(linear_part(short_model))
    if sizes[0] != sizes[1] or time_varying(linear_part(long_model)) != dict.fromkeys(
        timed, lengths[1]
    ):
        return False
    constants = short_build.constants, long_build.constants
    if isinstance(short_model, NonGaussian):
        (first, first_rest), (second, second_rest) = map(_observation_of, (short_build, long_build))
        constants = first_rest, second_rest
        if not np.array_equal(first.numbers, second.numbers, equal_nan=True):
            return False
        if not dataflow.is_row_by_row(first.code, second.code, lengths, period=True):
            return False
    return (
        dataflow.are_alike(*constants, lengths)
        and np.array_equal(short_build.numbers, long_build.numbers, equal_nan=True)
        and dataflow.is_row_by_row(short_build.code, long_build.code, lengths)
    )
