"""Adds periods without data after the end of a model, which leave its likelihood as it is.

Series of different lengths can then share one compiled program. Only what is declared to run over
time is padded: y, the regressors, and a model's time-varying arrays. An array that a function
closes over never is.
"""

import dataclasses
import math

import equinox as eqx
import jax
import numpy as np

from jaxssm.aliases import AnyArray
from jaxssm.native import devices
from jaxssm.programs import dataflow
from jaxssm.programs.lengths import pad_to_length, shared_length
from jaxssm.programs.staged import Staged
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.linear_gaussian import time_axis_lengths
from jaxssm.spec.non_gaussian import NonGaussian, with_signal


def padded_length(
    model: AnyModel, periods: int, method: str = "auto", with_moments: bool = False
) -> int:
    """Returns the length at which to compute the likelihood or, `with_moments`, to smooth."""
    if isinstance(model, NonGaussian):  # Its density is computed in the padding too.
        return shared_length(periods)
    if method == "precision":  # The band of an explosive model would lose its digits.
        return periods
    if method == "parallel" or not devices.has_kernels():
        return shared_length(periods)
    # To the kernels, a padded period costs little beyond the memory of its numbers.
    varying_arrays = [getattr(model, name) for name in time_axis_lengths(linear_part(model))]
    row_size = model.num_series + sum(math.prod(array.shape[1:]) for array in varying_arrays)
    if with_moments:
        row_size += 2 * model.num_states**2
    return shared_length(periods, row_size)


def pad_model(model: AnyModel, length: int) -> AnyModel:
    """Returns a concrete model whose time-varying arrays repeat their last period up to `length`.

    An observation function is not called for the added periods, which have no data.
    """
    names = list(time_axis_lengths(linear_part(model)))
    if not names:
        return model
    if isinstance(model, NonGaussian):
        return with_signal(model, linear_part(pad_model(model.signal, length)))
    arrays = [pad_to_length(getattr(model, name), length) for name in names]
    return eqx.tree_at(lambda linear: [getattr(linear, name) for name in names], model, arrays)


def model_of_sources(build: Staged) -> AnyModel:
    """Returns the model of a staged `build`, with each array replaced by its `OperandSource`."""
    return jax.tree.unflatten(build.structure, build.code.outputs)


def _split_off_observation(build: Staged) -> tuple[Staged, list[AnyArray]]:
    """Returns the observation function of a `NonGaussian`'s build, and the other constants."""
    # This is no true `NonGaussian`: each of its arrays is an `OperandSource`.
    sources = jax.tree.unflatten(build.structure, build.code.outputs)
    constants = list(build.constants)
    numbers = constants.pop(sources.observation.numbers.position)
    observation = dataclasses.replace(sources.observation, numbers=numbers)
    return dataflow.drop_negative_period_steps(observation), constants


def allows_padding(
    short: tuple[Staged, AnyModel], long: tuple[Staged, AnyModel], lengths: tuple[int, int]
) -> bool:
    """Returns whether more rows of regressors leave the first periods of a built model as they are.

    Args:
        short: the staged `build` and the shapes of its model, at the first of the lengths.
        long: the same at the second.
        lengths: the numbers of periods without the padding, and with it.
    """
    short_build, short_model = short
    long_build, long_model = long
    _, long_length = lengths
    short_sizes = short_model.num_series, short_model.num_states
    long_sizes = long_model.num_series, long_model.num_states
    expected_lengths = dict.fromkeys(time_axis_lengths(linear_part(short_model)), long_length)
    if short_sizes != long_sizes or time_axis_lengths(linear_part(long_model)) != expected_lengths:
        return False
    short_constants = short_build.constants
    long_constants = long_build.constants
    if isinstance(short_model, NonGaussian):
        short_function, short_constants = _split_off_observation(short_build)
        long_function, long_constants = _split_off_observation(long_build)
        if not np.array_equal(short_function.numbers, long_function.numbers, equal_nan=True):
            return False
        if not dataflow.is_row_by_row(
            short_function.code, long_function.code, lengths, takes_period=True
        ):
            return False
    return (
        dataflow.are_same_constants(short_constants, long_constants, lengths)
        and np.array_equal(short_build.numbers, long_build.numbers, equal_nan=True)
        and dataflow.is_row_by_row(short_build.code, long_build.code, lengths)
    )
