"""The model whose observations have any distribution given a linear Gaussian signal."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxssm.aliases import AnyArray, ArrayInput
from jaxssm.programs.staged import Staged, stage
from jaxssm.programs.trees import split_arrays, to_device
from jaxssm.spec.arrays import as_floats
from jaxssm.spec.linear_gaussian import AXES, LinearGaussian, batch_shape

# A user's function from the signal (k,) and the period t to the distribution of y[t].
ObservationFunction: TypeAlias = Callable[[Array, Array], dist.Distribution]


class NonGaussian(eqx.Module):
    """A model in which y[t] has any distribution given a signal. No derivative need be written.

        y[t] ~ observation(d[t] + Z[t] x[t], t),    with the states x as in `LinearGaussian`

    The state noise may be singular or zero, and any initial distribution is allowed.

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
        observation: ObservationFunction,
        transition: ArrayInput,
        design: ArrayInput | None = None,
        **state_arguments: Any,
    ) -> None:
        if noise_names := [name for name in state_arguments if name in ("obs_var", "obs_cov")]:
            raise TypeError(
                f"NonGaussian takes no {noise_names[0]}. Put the noise into the distribution that "
                "observation returns."
            )
        if not callable(observation):
            raise TypeError(f"observation must be a function of (signal, t), not {observation!r}.")
        self._whole = design is None and state_arguments.get("obs_intercept") is None
        # The defaults are float32 so that they never widen the type of the user's arrays.
        if design is None:
            transition_shape = as_floats("transition", transition).shape
            design = np.eye(transition_shape[-1] if transition_shape else 1, dtype=np.float32)
        design_shape = as_floats("design", design).shape
        num_signals = design_shape[-2] if len(design_shape) >= 2 else 1
        self.signal = LinearGaussian(
            design=design,
            obs_var=np.zeros(num_signals, np.float32),
            transition=transition,
            **state_arguments,
        )
        self.observation, shape, event_dim = _stage_observation(observation, num_signals)
        self._joint = bool(event_dim)
        if len(shape) > 1:
            raise ValueError(
                f"The distribution from observation has shape {shape}: expected () or (n,)."
            )
        self.num_series = shape[0] if shape else 1

    @property
    def num_states(self) -> int:
        """m, the length of the state."""
        return self.signal.num_states

    @property
    def states(self) -> LinearGaussian:
        """The state equation and the start, with one series that says nothing of the states."""
        batch = batch_shape(self.signal)
        design = np.zeros((*batch, 1, self.num_states), np.float32)
        replacements = to_device(design), to_device(np.ones((*batch, 1), np.float32)), None
        state_model = eqx.tree_at(
            lambda model: (model.design, model.obs_var, model.obs_intercept),
            self.signal,
            replacements,
            is_leaf=lambda node: node is None,
        )
        still_varying = set(state_model._time_varying) - {"design", "obs_intercept"}
        varying_names = tuple(name for name in AXES if name in still_varying)
        # `tree_at` cannot change a static field.
        object.__setattr__(state_model, "_time_varying", varying_names)
        return state_model


def _stage_observation(
    observation: ObservationFunction, num_signals: int
) -> tuple[Staged, tuple[int, ...], int]:
    """Traces a user's function, and returns it with its distribution's shape and event rank."""
    traced_shapes = []

    def observe_and_record(signal: Array, t: Array) -> dist.Distribution:
        law = observation(signal, t)
        if not isinstance(law, dist.Distribution):
            raise TypeError(
                f"observation must return a NumPyro distribution, not {type(law).__name__}."
            )
        traced_shapes.append((law.shape(), _unwrap_independent(law).event_dim))
        return law

    try:
        staged, _ = stage(observe_and_record, np.zeros(num_signals), np.int32(0))
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            "observation gave the signal or t to NumPy. Use jax.numpy, and index with t "
            "as jnp.asarray(values)[t]."
        ) from error
    shape, event_dim = traced_shapes[0]
    return staged, shape, event_dim


def with_signal(model: NonGaussian, signal: LinearGaussian) -> NonGaussian:
    """Returns the model with another signal, and the same observation function."""
    new_model = eqx.tree_at(lambda old_model: old_model.signal, model, signal)
    if signal.design.shape != model.signal.design.shape:
        object.__setattr__(new_model, "_whole", False)
    return new_model


def _unwrap_independent(law: dist.Distribution) -> dist.Distribution:
    """Undoes `to_event`, so that independent series each have a density and may be missing."""
    while isinstance(law, dist.Independent):
        law = law.base_dist
    return law


def observation_distribution(model: NonGaussian, signal: Array, t: Array) -> dist.Distribution:
    """Returns the distribution of y[t] given that period's signal, (k,)."""
    return _unwrap_independent(model.observation(signal.astype(float), t))


def has_observation_rows(model: NonGaussian, times: Array) -> Array:
    """Returns, for each period, whether the arrays that `observation` indexes have a row for it.

    Past the end of an array, JAX would silently repeat its last row.
    """
    signal = jnp.zeros(model.signal.num_series)
    return jax.vmap(lambda t: model.observation.indices_in_bounds(signal, t))(times)


def signal_from_states(model: NonGaussian, states: Array) -> Array:
    """Returns the signal d[t] + Z[t] x[t], (…, T, k), of the states x, (…, T, m)."""
    if model._whole:
        return states
    design, intercept = model.signal.design, model.signal.obs_intercept
    signal = jnp.sum(design.astype(states.dtype) * states[..., None, :], axis=-1)
    return signal if intercept is None else signal + intercept.astype(states.dtype)


def _fill_gaps(law: dist.Distribution, row: Array) -> tuple[Array, Array]:
    """Returns a row of y with values of the support in its gaps, and a mask of what is observed."""
    row = row.reshape(law.shape())
    placeholder = jax.lax.stop_gradient(law.support.feasible_like(jnp.ones_like(row)))
    return jnp.where(jnp.isnan(row), placeholder, row), ~jnp.isnan(row)


def log_density(model: NonGaussian, signal: Array, t: Array, row: Array) -> Array:
    """Returns log p(y[t] | signal) for one period's row (n,). A missing value adds nothing."""
    law = observation_distribution(model, signal, t)
    filled_row, is_observed = _fill_gaps(law, row)
    terms = law.log_prob(filled_row.astype(int) if law.support.is_discrete else filled_row)
    is_counted = is_observed.all() if law.event_dim else is_observed
    return jnp.sum(jnp.where(is_counted, terms, 0)).astype(signal.dtype)


def observation_periods(y: Array) -> Array:
    """Returns the t that `observation` is called with for each row of y, (T,).

    The function need not make sense at a row without data. So such a row, which counts for
    nothing, borrows the period of the first row that has some.
    """
    has_data = ~jnp.isnan(y).all(axis=1)
    return jnp.where(has_data, jnp.arange(len(y)), jnp.argmax(has_data)).astype(jnp.int32)


def observation_signal(model: NonGaussian, y: Array, states: Array) -> Array:
    """Returns the signal that `observation` is called with for each row of y, (…, T, k).

    A row without data borrows the signal of the first row that has some, as it does the period.
    """
    signal = signal_from_states(model, states)
    has_data = ~jnp.isnan(y).all(axis=1)
    borrowed_signal = jax.lax.dynamic_index_in_dim(signal, jnp.argmax(has_data), axis=-2)
    return jnp.where(has_data[:, None], signal, borrowed_signal)


def replace_nan_constants(model: NonGaussian) -> NonGaussian:
    """Returns the model with ones for the NaN in the arrays that `observation` closes over.

    Such a NaN, like the exposure of a series in its gap, would spoil every gradient.
    `find_density_faults` finds those that matter.
    """
    staged = model.observation
    if model.num_series == 1:
        return model
    if any(step.primitive.name == "ne" for step in staged.code.steps):
        return model  # The function may be looking for NaN itself, as x != x.

    def replace_nan(constant: AnyArray) -> AnyArray:
        if jnp.issubdtype(constant.dtype, jnp.floating) and constant.ndim:
            return jnp.where(jnp.isnan(constant), 1, constant)
        return constant

    constants = [replace_nan(constant) for constant in staged.constants]
    observation = dataclasses.replace(staged, constants=constants)
    return eqx.tree_at(lambda old_model: old_model.observation, model, observation)


def observation_terms(model: NonGaussian, y: Array, signal: Array) -> Array:
    """Returns log p(y[t] | signal[t]), (T,). Every row must pass `find_density_faults`."""
    return jax.vmap(log_density, (None, 0, 0, 0))(
        replace_nan_constants(model), signal, observation_periods(y), y
    )


def find_density_faults(model: NonGaussian, y: Array, signal: Array) -> dict[str, Array]:
    """Returns a mask of rows, (T,), for each reason why a row of y can have no density.

    - "beyond": `observation` indexes an array past its end.
    - "unknown": a parameter of an observed value's distribution is NaN.
    - "partial": the series have one joint density, but only some of them are observed.
    - "support": a value lies outside the support of its distribution.
    """

    def find_row_faults(signal: Array, t: Array, row: Array) -> dict[str, Array]:
        law = observation_distribution(model, signal, t)
        filled_row, is_observed = _fill_gaps(law, row)
        is_supported = law.support(filled_row)
        is_counted = is_observed.all() if law.event_dim else is_observed
        is_supported = is_supported | ~is_counted
        if law.support.is_discrete:
            is_supported &= jnp.all(filled_row == jnp.round(filled_row))
        parameters, _ = split_arrays(law)
        num_nan_parameters = jnp.int32(0)
        for parameter in parameters:
            if jnp.shape(parameter) in ((), is_observed.shape):
                num_nan_parameters += jnp.any(jnp.isnan(parameter) & is_observed)
        return {
            "unknown": num_nan_parameters > 0,
            "partial": is_observed.any() & ~is_observed.all() & model._joint,
            "support": ~jnp.all(is_supported),
        }

    times = observation_periods(y)
    is_beyond = ~has_observation_rows(model, times)
    return {"beyond": is_beyond} | jax.vmap(find_row_faults)(signal, times, y)


def draw_observations(key: Array, model: NonGaussian, states: Array) -> Array:
    """Draws y, (T, n), given the states, (T, m)."""
    return draw_given_signal(key, model, signal_from_states(model, states))


def _draw_row(key: Array, law: dist.Distribution) -> Array:
    """Draws from one period's distribution.

    JAX draws Poisson counts in float32, and their variance is 2 % too high at a rate of 1e6. So a
    large count is rate + √rate z + (z² − 1) / 6, rounded, for a standard normal z. The last term
    corrects the skewness, and the error that is left falls as 1 / rate.
    """
    draw = law.sample(key)
    if type(law) is not dist.Poisson:
        return draw
    rate = jnp.asarray(law.rate, float)
    z = jax.random.normal(key, draw.shape)
    large_count = jnp.round(rate + jnp.sqrt(rate) * z + (z**2 - 1) / 6).astype(draw.dtype)
    return jnp.where((rate > 1e4) & jnp.isfinite(rate), large_count, draw)


def draw_given_signal(
    key: Array, model: NonGaussian, signal: Array, first_period: int | np.int32 | AnyArray = 0
) -> Array:
    """Draws y, (T, n), given the signal (T, k) of the periods from `first_period` on."""
    draw_rows = jax.vmap(
        lambda key, row, t: _draw_row(key, observation_distribution(model, row, t))
    )
    times = first_period + jnp.arange(len(signal), dtype=jnp.int32)
    keys = jax.random.split(key, len(signal))
    return draw_rows(keys, signal, times).reshape(len(signal), -1)
