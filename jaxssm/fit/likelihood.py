"""The loss of a fit by maximum likelihood, in a form that many fits can share."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.fit.objective import Data
from jaxssm.fit.space import Params, Space, joined
from jaxssm.inference.checks import check_likelihood_method
from jaxssm.inference.likelihood import unchecked_log_likelihood
from jaxssm.programs.lengthening import lengthened, lengthened_code
from jaxssm.programs.lengths import trimmed
from jaxssm.programs.staged import Staged, stage
from jaxssm.spec.kinds import linear_part
from jaxssm.spec.linear_gaussian import LinearGaussian, replace, time_varying
from jaxssm.spec.non_gaussian import NonGaussian, with_signal
from jaxssm.spec.padding import padded_length


class Likelihood(NamedTuple):
    """The negative log-likelihood, as a `Target`.

    Attributes:
        build: a pytree that makes the model from the parameters and the data after y.
        picks: whether the selection only picks a state for each disturbance. The state noise can
            then stay diagonal, which saves a tenth of the time.
    """

    build: Any
    space: Space
    method: str = "auto"
    picks: bool = False

    def __call__(self, x: Array, data: Data) -> tuple[Array, Array]:
        y, *others = data
        params = self.space.constrain(x)
        model = self.build(params, *others)
        if self.picks:
            own = linear_part(model)
            variances = jnp.sum(own.selection**2 * own.state_var[..., None, :], axis=-1)  # type: ignore[operator, index]
            own = replace(own, selection=None, state_var=variances)
            model = with_signal(model, own) if isinstance(model, NonGaussian) else own
        loss = -unchecked_log_likelihood(model, y, self.method)
        return loss.astype(x.dtype), joined(params).astype(x.dtype)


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


def _picks(build: Staged, method: str) -> bool:
    sources = linear_part(jax.tree.unflatten(build.structure, build.code.outputs))
    source: Any = sources.selection
    if (
        method == "precision"
        or source is None
        or source.kind != "constant"
        or sources.state_var is None
    ):
        return False
    used = np.asarray(build.constants[source.place]) != 0
    return bool((used.sum(axis=-2) == 1).all() and (used.sum(axis=-1) <= 1).all())


def shared_likelihood(
    build: Staged, model: Any, params: Params, space: Space, method: str, periods: int
) -> tuple[Likelihood, int]:
    """For a concrete `build`: the loss, and the length to which its data must be padded."""
    length, picks = padded_length(model, periods, method), _picks(build, method)
    if (longer := _longer_build(build, model, params, periods, length)) is None:
        return Likelihood(build, space, method, picks), periods
    return Likelihood(longer, space, method, picks), length


def _longer_build(
    build: Staged, model: Any, params: Params, periods: int, length: int
) -> Staged | None:
    """`build` for `length` periods, or None if that could change the model's own periods.

    Its other arguments must be lengthened to match.
    """
    states = linear_part(model)
    shapes = [leaf.shape for leaf in jax.tree.leaves((states, params))]
    if sum(shape.count(periods) for shape in shapes) > len(time_varying(states)):
        return None  # Something other than time is as long as the data.
    if (longer := lengthened(build, periods, length)) is None:
        return None
    if isinstance(model, NonGaussian):
        if (code := lengthened_code(model.observation.code, periods, length)) is None:
            return None
        observation = dataclasses.replace(model.observation, code=code)
        model = eqx.tree_at(lambda own: own.observation, model, observation)
        longer = dataclasses.replace(longer, structure=jax.tree.structure(model))
    return longer


def cut_to(model: Any, like: Any) -> Any:
    """The model of a longer build, with the shapes of the original."""
    pairs = zip(jax.tree.leaves(model), jax.tree.leaves(like), strict=True)
    leaves = [trimmed(leaf, own.shape) for leaf, own in pairs]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
