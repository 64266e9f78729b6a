"""Simulates data from a model, and forecasts the periods after observed data."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Literal, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray, ArrayInput, DataInput
from jaxssm.inference import checks
from jaxssm.inference.explanations import raise_if_nan
from jaxssm.inference.lengths import run_padded
from jaxssm.kalman import forecast as kalman_forecast
from jaxssm.kalman.forecast import Forecast
from jaxssm.labelled.date_warnings import check_dates
from jaxssm.laplace import prediction as laplace_prediction
from jaxssm.programs.cache import run
from jaxssm.programs.trees import array_namespace, is_traced
from jaxssm.spec.arrays import as_observations
from jaxssm.spec.future import extend_model
from jaxssm.spec.kinds import AnyModel, linear_part, linear_system
from jaxssm.spec.linear_gaussian import LinearGaussian, check_periods
from jaxssm.spec.non_gaussian import (
    NonGaussian,
    draw_observations,
    has_observation_rows,
    with_signal,
)
from jaxssm.spec.restricted import MAX_REJECTION_TRIES, Restricted, draw_restricted_states
from jaxssm.spec.simulation import draw_paths, observe
from jaxssm.spec.system import assemble

_Output = TypeVar("_Output")


@functools.partial(jax.jit, static_argnames="num_steps")
def _simulate(key: Array, model: AnyModel, num_steps: int) -> tuple[Array, Array]:
    """Draws the states, (T, m), and the data, (T, n)."""
    dtype = jnp.result_type(*jax.tree.leaves(linear_part(model)))
    system = linear_system(model, jnp.zeros((num_steps, model.num_series), dtype))
    if isinstance(model, LinearGaussian):
        return draw_paths(key, system)
    state_key, observation_key = jax.random.split(key)
    if isinstance(model, NonGaussian):
        states, _ = draw_paths(state_key, system)
        covers_all_periods = has_observation_rows(
            model, jnp.arange(num_steps, dtype=jnp.int32)
        ).all()
        # NaN states make `simulate` look for the cause, and report it.
        marked_states = jnp.where(covers_all_periods, states, jnp.nan)
        return marked_states, draw_observations(observation_key, model, states)
    states = draw_restricted_states(state_key, system, model.region)
    normals = jax.random.normal(observation_key, system.y.shape, dtype)
    return states, observe(system, states, normals)


@overload
def simulate(
    key: Array, model: AnyModel, num_steps: int, *, return_states: Literal[False] = False
) -> Array: ...


@overload
def simulate(
    key: Array, model: AnyModel, num_steps: int, *, return_states: Literal[True]
) -> tuple[Array, Array]: ...


def simulate(
    key: Array, model: AnyModel, num_steps: int, *, return_states: bool = False
) -> Array | tuple[Array, Array]:
    """Draws data from the model.

    A diffuse state has no distribution to draw from, so it starts at `Initial.mean`, or at zero.

    Args:
        key: a JAX random key.
        model: the state space model.
        num_steps: the number of periods, T.
        return_states: whether to give the states too.

    Returns:
        The data, (T, n); or a pair of them and the states, (T, m).
    """
    checks.check_key(key)
    checks.check_single_model(model, allow_any_model=True)
    num_steps = checks.as_count("num_steps", num_steps)
    checks.check_draws((), num_steps, model)
    check_periods(linear_part(model), num_steps, "num_steps asks for")
    states, y = run(_simulate, key, model, num_steps)
    if isinstance(model, Restricted) and not is_traced(states) and np.isnan(states).any():
        raise ValueError(
            f"No draw of a state fell inside the region in {MAX_REJECTION_TRIES} tries. Widen the "
            "region, or give the model a start and a transition that stay near it."
        )
    if isinstance(model, NonGaussian):
        all_missing = np.full((num_steps, model.num_series), np.nan)
        raise_if_nan(states, model, all_missing, "forecast")
    return (y, states) if return_states else y


def append_future(
    model: AnyModel, y: DataInput, steps: int, future: Mapping[str, ArrayInput] | None
) -> tuple[LinearGaussian | NonGaussian, AnyArray]:
    """Returns the model and the data over `steps` more periods, in which the data are missing."""
    checks.check_single_model(model, allow_any_model=isinstance(model, NonGaussian))
    check_dates(y, model)
    observations = as_observations(y, model.num_series)
    xp = array_namespace(observations)
    extended_y = xp.pad(observations, ((0, steps), (0, 0)), constant_values=np.nan)
    extended_linear = extend_model(linear_part(model), len(observations), steps, future)
    if isinstance(model, NonGaussian):
        return with_signal(model, extended_linear), extended_y
    return extended_linear, extended_y


def _run_forecast(
    function: Callable[..., _Output],
    model: AnyModel,
    extended_y: AnyArray,
    steps: int,
    *arguments: object,
) -> _Output:
    """Returns `function(model, extended_y, start, steps, *arguments)`, with padding if possible.

    The last `steps` rows of `extended_y` are those of the forecast, and `start` is the first.
    """
    start = np.int32(len(extended_y) - steps)
    output = run_padded(function, model, extended_y, start, steps, *arguments, with_moments=True)
    return run(function, model, extended_y, start, steps, *arguments) if output is None else output


@functools.partial(jax.jit, static_argnames="steps")
def _forecast(model: LinearGaussian | NonGaussian, y: Array, start: Array, steps: int) -> Forecast:
    if isinstance(model, NonGaussian):
        return laplace_prediction.forecast(model, y, start, steps)
    return kalman_forecast.forecast(assemble(model, y), start, steps)


def forecast(
    model: LinearGaussian | NonGaussian,
    y: DataInput,
    steps: int,
    key: Array | None = None,
    *,
    future: Mapping[str, ArrayInput] | None = None,
    num_samples: int = 2000,
) -> Forecast:
    """Returns the mean and covariance of each of the `steps` periods after y.

    A time-varying array needs future values. Either give it T + steps periods in the model, or
    give it T and pass the others in `future`.

    Args:
        model: the state space model.
        y: the data, (T, n), or (T,) for one series. NaN is a missing value.
        steps: how many periods ahead.
        key: for a `NonGaussian`, as for `smooth`. The moments are those of y itself.
        future: system arrays for the periods T … T + steps − 1, by their argument names, such as
            `{"design": Z}`. An array that is constant in the model may change here too. Arrays that
            an `observation` indexes must have T + steps periods.
        num_samples: for a `NonGaussian` with a key, how many weighted draws.

    Returns:
        `mean` and `var`, (steps, n), and `cov`, (steps, n, n).

    Example:
        >>> import jaxssm
        >>> flow = jaxssm.datasets.nile()
        >>> model = jaxssm.components.Level(1469.0).build(obs_var=15099.0)
        >>> ahead = jaxssm.forecast(model, flow, 3)
        >>> print(f"{ahead.mean[0, 0]:.0f} ± {ahead.var[0, 0] ** 0.5:.0f}")
        798 ± 144
    """
    steps = checks.as_count("steps", steps)
    # A state covariance for each step takes as much memory as m paths.
    checks.check_draws((linear_part(model).num_states,), steps, model)
    model, extended_y = append_future(model, y, steps, future)
    if key is not None and isinstance(model, NonGaussian):
        checks.check_key(key)
        num_samples = checks.as_count("num_samples", num_samples, 2)
        start = np.int32(len(extended_y) - steps)
        moments, effective_size = run(
            laplace_prediction.forecast_by_importance,
            model,
            extended_y,
            start,
            steps,
            key,
            num_samples,
        )
        checks.check_weights(effective_size, num_samples)
    else:
        moments = _run_forecast(_forecast, model, extended_y, steps)
    raise_if_nan(moments.mean, model, extended_y, "forecast", y)
    return moments


@functools.partial(jax.jit, static_argnames=("steps", "shape"))
def _sample_forecast(
    model: LinearGaussian, y: Array, start: Array, steps: int, shape: tuple[int, ...], key: Array
) -> Array:
    system = assemble(model, y)
    paths = kalman_forecast.sample_forecast(key, system, start, steps, math.prod(shape))
    return paths.reshape(*shape, *paths.shape[1:])


def sample_forecast(
    key: Array,
    model: LinearGaussian | NonGaussian,
    y: DataInput,
    steps: int,
    sample_shape: tuple[int, ...] | int = (),
    *,
    future: Mapping[str, ArrayInput] | None = None,
    num_samples: int = 2000,
) -> Array:
    """Draws joint paths of the periods after y.

    Choose it over `forecast` for anything that spans periods, such as a total or a maximum, and for
    quantiles of counts.

    Args:
        key: a JAX random key.
        model: the state space model.
        y: the data, (T, n), or (T,) for one series. NaN is a missing value.
        steps: how many periods ahead.
        sample_shape: how many draws, as a number or a shape.
        future: as for `forecast`.
        num_samples: for a `NonGaussian`, the weighted draws of its last state from which the paths
            start. It warns if their weights are too uneven.

    Returns:
        `sample_shape` + (steps, n).
    """
    checks.check_key(key)
    steps = checks.as_count("steps", steps)
    shape = checks.as_shape(sample_shape)
    checks.check_draws(shape, steps, model)
    model, extended_y = append_future(model, y, steps, future)
    if isinstance(model, NonGaussian):
        start = np.int32(len(extended_y) - steps)
        num_samples = checks.as_count("num_samples", num_samples, 2)
        paths, effective_size = run(
            _sample_non_gaussian_forecast, model, extended_y, start, steps, key, num_samples, shape
        )
        checks.check_weights(effective_size, num_samples)
    else:
        paths = _run_forecast(_sample_forecast, model, extended_y, steps, shape, key)
    raise_if_nan(paths, model, extended_y, "forecast", y)
    return paths


def _sample_non_gaussian_forecast(
    model: NonGaussian,
    y: Array,
    start: Array,
    steps: int,
    key: Array,
    num_samples: int,
    shape: tuple[int, ...],
) -> tuple[Array, Array]:
    """Returns the paths, and the effective sample size of the draws from which they start."""
    paths, effective_size = laplace_prediction.sample_forecast(
        model, y, start, steps, key, num_samples, math.prod(shape)
    )
    return paths.reshape(*shape, *paths.shape[1:]), effective_size
