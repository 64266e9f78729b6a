"""The loss of a fit by maximum likelihood, in a form whose program many fits can share."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray, Params
from jaxssm.fit.lanes import TreeT
from jaxssm.fit.objective import ProblemData
from jaxssm.fit.space import Space, flatten_parameters
from jaxssm.inference.checks import check_likelihood_method
from jaxssm.inference.likelihood import unchecked_log_likelihood
from jaxssm.programs.lengths import pad_to_length, trim_to_shape
from jaxssm.programs.staged import Staged, stage
from jaxssm.programs.trees import TreeFunction
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.linear_gaussian import LinearGaussian, batch_shape, replace, time_axis_lengths
from jaxssm.spec.non_gaussian import NonGaussian, with_signal
from jaxssm.spec.padding import allows_padding, model_of_sources, padded_length

# A user's `build`: it takes the parameters, and the regressors if there are any.
BuildFunction: TypeAlias = Callable[..., LinearGaussian | NonGaussian]


class Likelihood(NamedTuple):
    """The negative log-likelihood, as a `LossFunction` that reports the parameters.

    Attributes:
        build: a pytree that makes the model from the parameters and from the data after y.
        space: the parameters' constraints and shapes.
        method: as for `log_likelihood`.
    """

    build: TreeFunction[AnyModel]
    space: Space
    method: str = "auto"

    def __call__(self, x: Array, data: ProblemData) -> tuple[Array, Array]:
        y, *regressors = data
        params = self.space.constrain(x)
        loss = -total_log_likelihood(self.build(params, *regressors), y, self.method)
        return loss.astype(x.dtype), flatten_parameters(params).astype(x.dtype)


def total_log_likelihood(model: AnyModel, y: Array, method: str = "auto") -> Array:
    """Returns the log-likelihood of y, (T, n). A batch of models has one for each column of y, and
    their log-likelihoods are summed."""
    if not batch_shape(linear_part(model)):
        return unchecked_log_likelihood(model, y, method)
    by_column = jax.vmap(lambda member, column: unchecked_log_likelihood(member, column, method))
    return jnp.sum(by_column(model, y.T[..., None]))


class _DiagonalNoise(NamedTuple):
    """Wraps a build whose selection only picks a state for each disturbance.

    Its models have a variance for each state and no selection. The state noise then stays diagonal,
    which saves a tenth of the time.
    """

    build: Staged

    def __call__(self, *arguments: object) -> AnyModel:
        model = self.build(*arguments)
        linear = linear_part(model)
        assert linear.selection is not None
        assert linear.state_var is not None
        variances = jnp.sum(linear.selection**2 * linear.state_var[..., None, :], axis=-1)
        linear = replace(linear, selection=None, state_var=variances)
        return with_signal(model, linear) if isinstance(model, NonGaussian) else linear


def with_diagonal_noise(build: Staged) -> TreeFunction[AnyModel]:
    """Returns the same build, with diagonal state noise if its selection allows that."""
    sources: Any = linear_part(model_of_sources(build))  # Each array is an `OperandSource`.
    if sources.selection is None or sources.selection.kind != "constant" or not sources.state_var:
        return build
    is_nonzero = np.asarray(build.constants[sources.selection.position]) != 0
    if is_nonzero.ndim != 2:
        return build
    states_per_disturbance = is_nonzero.sum(axis=0)
    disturbances_per_state = is_nonzero.sum(axis=1)
    if (states_per_disturbance == 1).all() and (disturbances_per_state <= 1).all():
        return _DiagonalNoise(build)
    return build


def stage_build(
    build: BuildFunction, method: str, *examples: object
) -> tuple[Staged, LinearGaussian | NonGaussian]:
    """Traces a user's `build` on examples of its arguments.

    Returns:
        The staged function, and its model with shapes in place of arrays.
    """

    def build_and_check(*arguments: object) -> LinearGaussian | NonGaussian:
        model = build(*arguments)
        if not isinstance(model, LinearGaussian | NonGaussian):
            raise TypeError(
                f"build must return a LinearGaussian or a NonGaussian, not {type(model).__name__}."
            )
        check_likelihood_method(model, method)
        return model

    return stage(build_and_check, *examples)


def pad_regressors(regressors: TreeT, periods: int, length: int, axis: int = 0) -> TreeT:
    """Pads the regressors that have `periods` rows to `length`, with copies of their last row."""

    def pad(array: AnyArray) -> AnyArray:
        has_time_axis = array.shape[axis : axis + 1] == (periods,)
        return pad_to_length(array, length, axis=axis) if has_time_axis else array

    return jax.tree.map(pad, regressors)


def stage_for_shared_length(
    build: BuildFunction,
    unpadded: tuple[Staged, AnyModel],
    method: str,
    periods: int,
    params: Params,
    *regressors: object,
) -> tuple[Staged, int]:
    """Returns `build` staged for a padded length that other data share, and that length.

    If padding could change the model in the periods of the data, it returns the unpadded build and
    `periods`.

    Args:
        unpadded: what `stage_build` returned for the data's own length, `periods`.
    """
    short_build, model = unpadded
    length = padded_length(model, periods, method)
    if length == periods or not jax.tree.leaves(regressors):
        if time_axis_lengths(linear_part(model)):
            return short_build, periods
        return short_build, length
    try:
        long_regressors = pad_regressors(regressors, periods, length)
        long_build, long_model = stage_build(build, method, params, *long_regressors)
    except (TypeError, ValueError):  # It combines the regressors with an array of its own.
        return short_build, periods
    if not allows_padding(unpadded, (long_build, long_model), (periods, length)):
        return short_build, periods
    # An observation's numbers include the length of its arrays, which `trim_model` gives back. So
    # the short build's constants stay wherever their shapes allow.
    constants = [
        short if short.shape == long.shape else long
        for short, long in zip(short_build.constants, long_build.constants, strict=True)
    ]
    return dataclasses.replace(long_build, constants=constants), length


def make_likelihood(build: Staged, space: Space, method: str) -> Likelihood:
    """Returns the loss of a staged build, with diagonal state noise where the filter can use it."""
    if method == "precision":
        return Likelihood(build, space, method)
    return Likelihood(with_diagonal_noise(build), space, method)


def trim_model(padded_model: AnyModel, model_shapes: TreeT) -> TreeT:
    """Cuts the arrays of a padded build's model back to those of the unpadded model's shapes."""
    pairs = zip(jax.tree.leaves(padded_model), jax.tree.leaves(model_shapes), strict=True)
    arrays = [trim_to_shape(array, unpadded.shape) for array, unpadded in pairs]
    return jax.tree.unflatten(jax.tree.structure(model_shapes), arrays)
