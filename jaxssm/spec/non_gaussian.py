"""Linear Gaussian states, seen through any distribution."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxssm.programs.staged import Staged, stage
from jaxssm.spec.arrays import as_floats
from jaxssm.spec.linear_gaussian import LinearGaussian


class NonGaussian(eqx.Module):
    """A model in which y[t] has any distribution given x[t]. No derivative need be written.

    Args:
        observation: `observation(x, t)` gives the NumPyro distribution of y[t], of shape () or
            (n,), from the state (m,) and the period. It may close over parameters. `t` is traced,
            so index JAX arrays with it, not NumPy's. Its support must not depend on x.
        transition, state_arguments: the state equation and `initial`, as for `LinearGaussian`.
            The noise and the start must be regular, or in the companion form that
            `state_posterior` takes.
    """

    observation: Staged
    states: LinearGaussian  # with one series that says nothing
    num_series: int = eqx.field(static=True)

    def __init__(
        self, *, observation: Callable[..., Any], transition: Any, **state_arguments: Any
    ) -> None:
        if wrong := [
            name for name in state_arguments if name == "design" or name.startswith("obs_")
        ]:
            raise TypeError(f"NonGaussian takes no {wrong[0]}. Put it into observation.")
        if not callable(observation):
            raise TypeError(f"observation must be a function of (x, t), not {observation!r}.")
        size = (1, *as_floats("transition", transition).shape)[-1]
        self.states = LinearGaussian(
            design=np.zeros((1, size), np.float32),
            obs_var=np.float32(1),
            transition=transition,
            **state_arguments,
        )
        shapes = []

        def checked(x: Array, t: Array) -> dist.Distribution:
            found = observation(x, t)
            if not isinstance(found, dist.Distribution):
                raise TypeError(
                    f"observation must return a NumPyro distribution, not {type(found).__name__}."
                )
            shapes.append(found.shape())
            return found

        try:
            self.observation = stage(checked, np.zeros(size), np.int32(0))[0]
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError(
                "observation gave x or t to NumPy. Use jax.numpy, and index with t "
                "as jnp.asarray(values)[t]."
            ) from error
        if len(shapes[0]) > 1:
            raise ValueError(f"observation has shape {shapes[0]}: expected () or (n,).")
        self.num_series = (1, *shapes[0])[-1]

    @property
    def num_states(self) -> int:
        return self.states.num_states


def _distribution(model: NonGaussian, x: Array, t: Array) -> dist.Distribution:
    found = model.observation(x.astype(float), t)
    while isinstance(found, dist.Independent):
        found = found.base_dist
    return found


def is_joint(model: NonGaussian) -> bool:
    """Whether the series have one multivariate distribution, which a partial row cannot use."""
    return bool(
        jax.eval_shape(
            lambda: _distribution(model, jnp.zeros(model.num_states), jnp.int32(0))
        ).event_dim
    )


def log_density(model: NonGaussian, x: Array, t: Array, y: Array) -> Array:
    """Of one period's row. A gap is replaced by a value of the support, and then left out."""
    found = _distribution(model, x, t)
    y = y.reshape(found.shape())
    seen = ~jnp.isnan(y)
    value = jnp.where(seen, y, jax.lax.stop_gradient(found.support.feasible_like(jnp.ones_like(y))))
    if found.support.is_discrete:
        whole = jnp.all(value == jnp.round(value))
        terms = jnp.where(whole, found.log_prob(value.astype(int)), -jnp.inf)
    else:
        terms = found.log_prob(value)
    if found.event_dim:
        return jnp.where(seen.all(), terms, jnp.where(seen.any(), jnp.nan, 0)).astype(x.dtype)
    return jnp.sum(jnp.where(seen, terms, 0)).astype(x.dtype)


def periods(y: Array) -> Array:
    """What `observation` is told of each row. It need not make sense at a row without data, so
    such a row, which counts for nothing, borrows the period of one that has some."""
    seen = ~jnp.isnan(y).all(axis=1)
    return jnp.where(seen, jnp.arange(len(y)), jnp.argmax(seen)).astype(jnp.int32)


def observation_terms(model: NonGaussian, y: Array, states: Array) -> Array:
    return jax.vmap(log_density, (None, 0, 0, 0))(model, states, periods(y), y)


def draw_observations(key: Array, model: NonGaussian, states: Array) -> Array:
    draw = jax.vmap(lambda key, x, t: _distribution(model, x, t).sample(key))
    times = jnp.arange(len(states), dtype=jnp.int32)
    return draw(jax.random.split(key, len(states)), states, times).reshape(len(states), -1)
