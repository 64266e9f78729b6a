"""Data from the model: with nothing to go on, or after the data seen."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.inference import checks
from jaxssm.inference.explanations import raise_if_nan
from jaxssm.inference.lengths import run_padded
from jaxssm.kalman import forecast as forecasting
from jaxssm.kalman.forecast import Forecast
from jaxssm.labelled.positions import check_dates
from jaxssm.laplace import prediction as weighted
from jaxssm.programs.cache import run
from jaxssm.programs.trees import is_traced, namespace
from jaxssm.spec.arrays import as_observations
from jaxssm.spec.future import extend_model
from jaxssm.spec.kinds import AnyModel, linear_part, linear_system
from jaxssm.spec.linear_gaussian import LinearGaussian, check_periods
from jaxssm.spec.non_gaussian import NonGaussian, draw_observations, is_within, with_signal
from jaxssm.spec.restricted import MOST_TRIES, Restricted, draw_restricted_states
from jaxssm.spec.simulation import draw_paths, observe
from jaxssm.spec.system import assemble


@functools.partial(jax.jit, static_argnames="num_steps")
def _simulate(key: Array, model: AnyModel, num_steps: int) -> tuple[Array, Array]:
    dtype = jnp.result_type(*jax.tree.leaves(linear_part(model)))
    system = linear_system(model, jnp.zeros((num_steps, model.num_series), dtype))
    if isinstance(model, LinearGaussian):
        return draw_paths(key, system)
    first, second = jax.random.split(key)
    if isinstance(model, NonGaussian):
        states = draw_paths(first, system)[0]
        within = is_within(model, jnp.arange(num_steps, dtype=jnp.int32)).all()
        return jnp.where(within, states, jnp.nan), draw_observations(second, model, states)
    states = draw_restricted_states(first, system, model.region)
    return states, observe(system, states, jax.random.normal(second, system.y.shape, dtype))


def simulate(key: Array, model: AnyModel, num_steps: int, *, return_states: bool = False) -> Any:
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
    checks.check_single(model, any_kind=True)
    num_steps = checks.as_count("num_steps", num_steps)
    checks.check_draws((), num_steps, model)
    check_periods(linear_part(model), num_steps, "num_steps asks for")
    states, y = run(_simulate, key, model, num_steps)
    if isinstance(model, Restricted) and not is_traced(states) and np.isnan(states).any():
        raise ValueError(f"No draw of a state fell inside the region in {MOST_TRIES} tries.")
    if isinstance(model, NonGaussian):
        raise_if_nan(states, model, np.full((num_steps, model.num_series), np.nan), "forecast")
    return (y, states) if return_states else y


def with_future(
    model: Any, y: Any, steps: int, future: Mapping[str, Any] | None
) -> tuple[Any, Array]:
    """The model and the data over the future periods too, which are gaps."""
    checks.check_single(model, any_kind=isinstance(model, NonGaussian))
    check_dates(y, model)
    y = as_observations(y, model.num_series)
    padded = namespace(y).pad(y, ((0, steps), (0, 0)), constant_values=np.nan)
    longer = extend_model(linear_part(model), len(y), steps, future)
    return with_signal(model, longer) if isinstance(model, NonGaussian) else longer, padded


def _ahead(function: Any, model: Any, y: Array, steps: int, *options: Any) -> Any:
    """`function` for the last `steps` periods of y."""
    options = np.int32(len(y) - steps), steps, *options
    result = run_padded(function, model, y, *options, moments=True)
    return run(function, model, y, *options) if result is None else result


@functools.partial(jax.jit, static_argnames="steps")
def _forecast(model: Any, y: Array, start: Array, steps: int) -> Forecast:
    if isinstance(model, NonGaussian):
        return weighted.forecast(model, y, start, steps)
    return forecasting.forecast(assemble(model, y), start, steps)


def forecast(
    model: LinearGaussian | NonGaussian,
    y: Any,
    steps: int,
    key: Array | None = None,
    *,
    future: Mapping[str, Any] | None = None,
    num_samples: int = 2000,
) -> Forecast:
    """The mean and covariance of each of the `steps` periods after y.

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
    steps, given = checks.as_count("steps", steps), y
    checks.check_draws((linear_part(model).num_states,), steps, model)
    model, y = with_future(model, y, steps, future)
    if key is not None and isinstance(model, NonGaussian):
        checks.check_key(key)
        count = checks.as_count("num_samples", num_samples, 2)
        result, effective = run(
            weighted.corrected_forecast, model, y, np.int32(len(y) - steps), steps, key, count
        )
        checks.check_weights(effective, count)
    else:
        result = _ahead(_forecast, model, y, steps)
    raise_if_nan(result.mean, model, y, "forecast", given)
    return result


@functools.partial(jax.jit, static_argnames=("steps", "shape"))
def _sample_forecast(
    model: LinearGaussian, y: Array, start: Array, steps: int, shape: tuple[int, ...], key: Array
) -> Array:
    paths = forecasting.sample_forecast(key, assemble(model, y), start, steps, math.prod(shape))
    return paths.reshape(*shape, *paths.shape[1:])


def sample_forecast(
    key: Array,
    model: LinearGaussian | NonGaussian,
    y: Any,
    steps: int,
    sample_shape: tuple[int, ...] | int = (),
    *,
    future: Mapping[str, Any] | None = None,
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
    steps, shape, given = checks.as_count("steps", steps), checks.as_shape(sample_shape), y
    checks.check_draws(shape, steps, model)
    model, y = with_future(model, y, steps, future)
    if isinstance(model, NonGaussian):
        start, count = np.int32(len(y) - steps), checks.as_count("num_samples", num_samples, 2)
        paths, effective = run(_weighted_paths, model, y, start, steps, key, count, shape)
        checks.check_weights(effective, count)
    else:
        paths = _ahead(_sample_forecast, model, y, steps, shape, key)
    raise_if_nan(paths, model, y, "forecast", given)
    return paths


def _weighted_paths(
    model: NonGaussian, y: Array, start: Array, steps: int, key: Array, count: int, shape: tuple
) -> tuple[Array, Array]:
    paths, effective = weighted.sample_forecast(
        model, y, start, steps, key, count, math.prod(shape)
    )
    return paths.reshape(*shape, *paths.shape[1:]), effective
