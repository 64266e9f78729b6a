"""A linear Gaussian signal, seen through any distribution."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxssm.programs.staged import Staged, stage
from jaxssm.programs.trees import split, to_device
from jaxssm.spec.arrays import as_floats
from jaxssm.spec.linear_gaussian import AXES, LinearGaussian, batch_shape


class NonGaussian(eqx.Module):
    """A model in which y[t] has any distribution given a signal. No derivative need be written.

        y[t] ~ observation(d[t] + Z[t] x[t], t),    with the states x as in `LinearGaussian`

    The state noise may be singular or zero, and the start is any.

    Args:
        observation: `observation(signal, t)` gives the NumPyro distribution of y[t], of shape () or
            (n,), from the signal (k,) and the period. It may close over parameters. `t` is traced,
            so index JAX arrays with it, not NumPy's. Its support must not depend on the signal.
        transition: A, (m, m) or (T, m, m).
        design: Z, (k, m) or (T, k, m). Without it the signal is the whole state, which is slower if
            there are several.
        **state_arguments: the rest of the state equation, `initial` and `obs_intercept`, which is
            d, as for `LinearGaussian`.

    Attributes:
        signal: the `LinearGaussian` of the signal, which has no observation noise.

    Example:
        >>> import jax.numpy as jnp, jaxssm, numpyro.distributions as dist
        >>> model = jaxssm.NonGaussian(
        ...     observation=lambda signal, t: dist.Poisson(jnp.exp(signal[0])),
        ...     transition=[[1.0]],
        ...     state_var=[0.0],
        ...     initial="diffuse",
        ... )
        >>> print(f"{jnp.exp(jaxssm.smooth(model, [2, 3, 7]).mean[0, 0]):.2f}")
        4.00
    """

    observation: Staged
    signal: LinearGaussian
    num_series: int = eqx.field(static=True)
    _whole: bool = eqx.field(static=True, repr=False)  # whether the signal is the state
    _joint: bool = eqx.field(static=True, repr=False)  # whether the series have one density

    def __init__(
        self,
        *,
        observation: Callable[..., Any],
        transition: Any,
        design: Any = None,
        **state_arguments: Any,
    ) -> None:
        if wrong := [name for name in state_arguments if name in ("obs_var", "obs_cov")]:
            raise TypeError(f"NonGaussian takes no {wrong[0]}. Put it into observation.")
        if not callable(observation):
            raise TypeError(f"observation must be a function of (signal, t), not {observation!r}.")
        self._whole = design is None and state_arguments.get("obs_intercept") is None
        if design is None:
            design = np.eye((1, *as_floats("transition", transition).shape)[-1], dtype=np.float32)
        size = (1, 1, *as_floats("design", design).shape)[-2]
        self.signal = LinearGaussian(
            design=design,
            obs_var=np.zeros(size, np.float32),
            transition=transition,
            **state_arguments,
        )
        found = []

        def checked(signal: Array, t: Array) -> dist.Distribution:
            own = observation(signal, t)
            if not isinstance(own, dist.Distribution):
                raise TypeError(
                    f"observation must return a NumPyro distribution, not {type(own).__name__}."
                )
            found.append((own.shape(), _elementwise(own).event_dim))
            return own

        try:
            self.observation = stage(checked, np.zeros(size), np.int32(0))[0]
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError(
                "observation gave the signal or t to NumPy. Use jax.numpy, and index with t "
                "as jnp.asarray(values)[t]."
            ) from error
        shape, self._joint = found[0][0], bool(found[0][1])
        if len(shape) > 1:
            raise ValueError(f"observation has shape {shape}: expected () or (n,).")
        self.num_series = (1, *shape)[-1]

    @property
    def num_states(self) -> int:
        """m, the length of the state."""
        return self.signal.num_states

    @property
    def states(self) -> LinearGaussian:
        """The state equation and the start, with one series that says nothing of the states."""
        batch = batch_shape(self.signal)
        design = np.zeros((*batch, 1, self.num_states), np.float32)
        arrays = to_device(design), to_device(np.ones((*batch, 1), np.float32)), None
        states = eqx.tree_at(
            lambda model: (model.design, model.obs_var, model.obs_intercept),
            self.signal,
            arrays,
            is_leaf=lambda node: node is None,
        )
        varying = set(states._time_varying) - {"design", "obs_intercept"}
        object.__setattr__(states, "_time_varying", tuple(k for k in AXES if k in varying))
        return states


def with_signal(model: NonGaussian, signal: LinearGaussian) -> NonGaussian:
    changed = eqx.tree_at(lambda own: own.signal, model, signal)
    if signal.design.shape != model.signal.design.shape:
        object.__setattr__(changed, "_whole", False)
    return changed


def _elementwise(found: dist.Distribution) -> dist.Distribution:
    while isinstance(found, dist.Independent):
        found = found.base_dist
    return found


def distribution(model: NonGaussian, signal: Array, t: Array) -> dist.Distribution:
    return _elementwise(model.observation(signal.astype(float), t))


def is_within(model: NonGaussian, times: Array) -> Array:
    """For each period, whether the arrays that `observation` indexes reach it. JAX would repeat
    their last row."""
    signal = jnp.zeros(model.signal.num_series)
    return jax.vmap(lambda t: model.observation.is_within(signal, t))(times)


def signal_of(model: NonGaussian, states: Array) -> Array:
    """(…, T, k), from states (…, T, m)."""
    if model._whole:
        return states
    design, intercept = model.signal.design, model.signal.obs_intercept
    signal = jnp.sum(design.astype(states.dtype) * states[..., None, :], axis=-1)
    return signal if intercept is None else signal + intercept.astype(states.dtype)


def _filled(found: dist.Distribution, y: Array) -> tuple[Array, Array]:
    """A row with values of the support in its gaps, and where it has none."""
    y = y.reshape(found.shape())
    spare = jax.lax.stop_gradient(found.support.feasible_like(jnp.ones_like(y)))
    return jnp.where(jnp.isnan(y), spare, y), ~jnp.isnan(y)


def log_density(model: NonGaussian, signal: Array, t: Array, y: Array) -> Array:
    """Of one period's row. A gap is left out."""
    found = distribution(model, signal, t)
    value, seen = _filled(found, y)
    terms = found.log_prob(value.astype(int) if found.support.is_discrete else value)
    return jnp.sum(jnp.where(seen.all() if found.event_dim else seen, terms, 0)).astype(
        signal.dtype
    )


def periods(y: Array) -> Array:
    """What `observation` is told of each row. It need not make sense at a row without data, so
    such a row, which counts for nothing, borrows the period of one that has some."""
    seen = ~jnp.isnan(y).all(axis=1)
    return jnp.where(seen, jnp.arange(len(y)), jnp.argmax(seen)).astype(jnp.int32)


def seen_signal(model: NonGaussian, y: Array, states: Array) -> Array:
    """The signal, which such a row borrows too."""
    signal, seen = signal_of(model, states), ~jnp.isnan(y).all(axis=1)
    first = jax.lax.dynamic_index_in_dim(signal, jnp.argmax(seen), axis=-2)
    return jnp.where(seen[:, None], signal, first)


def without_unknowns(model: NonGaussian) -> NonGaussian:
    """With ones for the NaN in the arrays of `observation`, such as the exposure of a series in its
    gap, which would spoil every gradient. `faults` sees those that matter."""
    own = model.observation
    if model.num_series == 1 or any(step.primitive.name == "ne" for step in own.code.steps):
        return model  # The function may be looking for NaN itself.
    constants = [
        jnp.where(jnp.isnan(x), 1, x) if jnp.issubdtype(x.dtype, jnp.floating) and x.ndim else x
        for x in own.constants
    ]
    return eqx.tree_at(
        lambda it: it.observation, model, dataclasses.replace(own, constants=constants)
    )


def observation_terms(model: NonGaussian, y: Array, signal: Array) -> Array:
    """log p(y[t] | signal[t]), (T,), for data that have no `faults`."""
    return jax.vmap(log_density, (None, 0, 0, 0))(without_unknowns(model), signal, periods(y), y)


def faults(model: NonGaussian, y: Array, signal: Array) -> dict[str, Array]:
    """For each way in which a row can have no density, the rows (T,) that have none."""

    def one(signal: Array, t: Array, row: Array) -> dict[str, Array]:
        found = distribution(model, signal, t)
        value, seen = _filled(found, row)
        inside = found.support(value) | ~(seen.all() if found.event_dim else seen)
        if found.support.is_discrete:
            inside &= jnp.all(value == jnp.round(value))
        leaves = [x for x in split(found)[0] if jnp.shape(x) in ((), seen.shape)]
        unknown = sum((jnp.any(jnp.isnan(x) & seen) for x in leaves), jnp.int32(0)) > 0
        partial = seen.any() & ~seen.all() & model._joint
        return {"unknown": unknown, "partial": partial, "support": ~jnp.all(inside)}

    times = periods(y)
    return {"beyond": ~is_within(model, times)} | jax.vmap(one)(signal, times, y)


def draw_observations(key: Array, model: NonGaussian, states: Array) -> Array:
    """(T, n), given the states (T, m)."""
    return draw_given_signal(key, model, signal_of(model, states))


def _draw(key: Array, law: dist.Distribution) -> Array:
    """JAX draws Poisson counts in float32, and their variance is 2 % too high at a rate of 1e6.
    Large ones are normal with a correction for skewness, whose error falls as 1 / rate."""
    value = law.sample(key)
    if type(law) is not dist.Poisson:
        return value
    rate, z = jnp.asarray(law.rate, float), jax.random.normal(key, value.shape)
    large = jnp.round(rate + jnp.sqrt(rate) * z + (z**2 - 1) / 6).astype(value.dtype)
    return jnp.where((rate > 1e4) & jnp.isfinite(rate), large, value)


def draw_given_signal(key: Array, model: NonGaussian, signal: Array, first: Any = 0) -> Array:
    """For the periods from `first`."""
    draw = jax.vmap(lambda key, row, t: _draw(key, distribution(model, row, t)))
    times = first + jnp.arange(len(signal), dtype=jnp.int32)
    return draw(jax.random.split(key, len(signal)), signal, times).reshape(len(signal), -1)
