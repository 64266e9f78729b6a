"""The loss of a fit by maximum likelihood, in a form that many fits can share."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.fit.objective import Data
from jaxssm.fit.space import Params, Space, joined
from jaxssm.inference.checks import check_likelihood_method
from jaxssm.inference.likelihood import unchecked_log_likelihood
from jaxssm.programs.lengths import padded, trimmed
from jaxssm.programs.staged import Staged, stage
from jaxssm.programs.trees import TreeFunction
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.linear_gaussian import LinearGaussian, batch_shape, replace, time_varying
from jaxssm.spec.non_gaussian import NonGaussian, with_signal
from jaxssm.spec.padding import allows_padding, padded_length, sources_of


class Likelihood(NamedTuple):
    """The negative log-likelihood, as a `Target`.

    Attributes:
        build: a pytree that makes the model from the parameters and the data after y.
    """

    build: TreeFunction[Any]
    space: Space
    method: str = "auto"

    def __call__(self, x: Array, data: Data) -> tuple[Array, Array]:
        y, *others = data
        params = self.space.constrain(x)
        loss = -total_log_likelihood(self.build(params, *others), y, self.method)
        return loss.astype(x.dtype), joined(params).astype(x.dtype)


def total_log_likelihood(model: AnyModel, y: Array, method: str = "auto") -> Array:
    """Of one model, or of a batch that has a model for each column of y."""
    if not batch_shape(linear_part(model)):
        return unchecked_log_likelihood(model, y, method)
    of_each = jax.vmap(lambda member, column: unchecked_log_likelihood(member, column, method))
    return jnp.sum(of_each(model, y.T[..., None]))


class _DiagonalNoise(NamedTuple):
    """A build whose selection only picks a state for each disturbance. Without that selection the
    state noise stays diagonal, which saves a tenth of the time."""

    build: Staged

    def __call__(self, *arguments: Any) -> AnyModel:
        model = self.build(*arguments)
        linear: Any = linear_part(model)
        variances = jnp.sum(linear.selection**2 * linear.state_var[..., None, :], axis=-1)
        linear = replace(linear, selection=None, state_var=variances)
        return with_signal(model, linear) if isinstance(model, NonGaussian) else linear


def with_diagonal_noise(build: Staged) -> TreeFunction[AnyModel]:
    """The same build, with diagonal state noise if its selection allows that."""
    sources: Any = linear_part(sources_of(build))
    if sources.selection is None or sources.selection.kind != "constant" or not sources.state_var:
        return build
    used = np.asarray(build.constants[sources.selection.place]) != 0
    only_picks = used.ndim == 2 and (used.sum(axis=0) == 1).all() and (used.sum(axis=1) <= 1).all()
    return _DiagonalNoise(build) if only_picks else build


def staged_build(build: Callable[..., Any], method: str, *examples: Any) -> tuple[Staged, Any]:
    """A user's `build`, and its model with shapes in place of arrays."""

    def checked(*args: Any) -> Any:
        model = build(*args)
        if not isinstance(model, LinearGaussian | NonGaussian):
            raise TypeError(
                f"build must return a LinearGaussian or a NonGaussian, not {type(model).__name__}."
            )
        check_likelihood_method(model, method)
        return model

    return stage(checked, *examples)


def padded_regressors(regressors: Any, periods: int, length: int, axis: int = 0) -> Any:
    """Those that have a row for each period, with copies of their last row."""

    def pad(array: np.ndarray) -> np.ndarray:
        has_periods = array.shape[axis : axis + 1] == (periods,)
        return padded(array, length, axis=axis) if has_periods else array

    return jax.tree.map(pad, regressors)


def shared_build(
    build: Callable[..., Any],
    staged: tuple[Staged, AnyModel],
    method: str,
    periods: int,
    params: Params,
    *regressors: Any,
) -> tuple[Staged, int]:
    """A `build` staged for a length that other data share, and that length. If padding could
    change the model's own periods, it stays as it was `staged`."""
    short_build, model = staged
    length = padded_length(model, periods, method)
    if length == periods or not jax.tree.leaves(regressors):
        return short_build, periods if time_varying(linear_part(model)) else length
    try:
        longer = padded_regressors(regressors, periods, length)
        long = staged_build(build, method, params, *longer)
    except (TypeError, ValueError):  # It combines the regressors with an array of its own.
        return short_build, periods
    if allows_padding(staged, long, (periods, length)):
        # An observation's numbers include the length of its arrays, which `cut_to` gives back.
        pairs = zip(short_build.constants, long[0].constants, strict=True)
        constants = [first if first.shape == second.shape else second for first, second in pairs]
        return dataclasses.replace(long[0], constants=constants), length
    return short_build, periods


def likelihood_of(build: Staged, space: Space, method: str) -> Likelihood:
    return Likelihood(build if method == "precision" else with_diagonal_noise(build), space, method)


def cut_to(model: Any, like: Any) -> Any:
    """The model of a longer build, with the shapes of the original."""
    pairs = zip(jax.tree.leaves(model), jax.tree.leaves(like), strict=True)
    leaves = [trimmed(leaf, shaped.shape) for leaf, shaped in pairs]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
