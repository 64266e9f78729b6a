"""Periods without data after the end of a model, which leave its likelihood as it is."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.native import devices
from jaxssm.programs.lengthening import lengthened
from jaxssm.programs.lengths import padded, shared_length
from jaxssm.spec.linear_gaussian import replace, time_varying
from jaxssm.spec.non_gaussian import NonGaussian


def padded_length(model: Any, periods: int, method: str = "auto", moments: bool = False) -> int:
    """The length at which to compute the likelihood or, with `moments`, to smooth."""
    if isinstance(model, NonGaussian):
        return shared_length(periods)
    if method == "precision":  # The band of an explosive model would lose its digits.
        return periods
    if method == "parallel" or not devices.has_kernels():
        return shared_length(periods)
    arrays = [getattr(model, name) for name in time_varying(model)]
    size = model.num_series + sum(int(np.prod(array.shape[1:])) for array in arrays)
    return shared_length(periods, size + 2 * model.num_states**2 * moments)


def padded_model(model: Any, periods: int, length: int) -> Any:
    """A concrete model whose arrays repeat their last period. None if its observation function
    mixes the periods."""
    if isinstance(model, NonGaussian):
        parts = (
            lengthened(model.observation, periods, length),
            padded_model(model.states, 0, length),
        )
        return parts[0] and eqx.tree_at(lambda own: (own.observation, own.states), model, parts)
    if not (names := list(time_varying(model))):
        return model
    arrays = [padded(getattr(model, name), length) for name in names]
    return eqx.tree_at(lambda own: [getattr(own, name) for name in names], model, arrays)


def held_after(model: NonGaussian, y: Array) -> NonGaussian:
    """The model whose states walk at random once the data have ended. Otherwise an explosive state
    would overflow there, or a decaying one leave the range that the observation allows."""
    states, m = model.states, model.num_states
    size = m if states.selection is None else min(m, states.selection.shape[-1])
    times = jnp.arange(len(y))
    last = jnp.max(jnp.where(jnp.isnan(y).all(axis=1), 1, times))
    free = (times < last)[:, None] | (np.arange(m) >= size)
    changes = {"transition": jnp.where(free[..., None], states.transition, np.eye(m, dtype=bool))}
    if states.state_intercept is not None:
        changes["state_intercept"] = jnp.where(free, states.state_intercept, 0)
    return eqx.tree_at(lambda own: own.states, model, replace(states, **changes))
