"""The programs behind the conditional forecasts of a `LinearGaussian`.

The given values are observations of the periods after the data, and the free ones are gaps among
them. So a conditional forecast is the smoothed distribution of those gaps.

Throughout, `given` is (horizon.steps, series), with NaN in free cells. Arrays have time first, as
in `state_programs.py`. The results are NaN if the model leaves a given value no variance.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.aliases import Params
from jaxssm.kalman.forecast import future_system, slice_system
from jaxssm.kalman.missing import draw_missing, missing_moments
from jaxssm.kalman.sampler import sample
from jaxssm.kalman.smoother import smooth
from jaxssm.models.common.specification import Problem
from jaxssm.models.common.state_programs import Horizon, for_each_series
from jaxssm.spec.kinds import AnyModel, linear_system
from jaxssm.spec.system import System


def _observe_conditions(model: AnyModel, y: Array, given: Array, horizon: Horizon) -> System:
    """Returns the system of the data followed by the given values."""
    y = jax.lax.dynamic_update_slice_in_dim(y, given, horizon.last_period + 1, axis=0)
    return linear_system(model, y)


def _future_rows(array: Array, horizon: Horizon) -> Array:
    return jax.lax.dynamic_slice_in_dim(array, horizon.last_period + 1, horizon.steps)


def conditional_moments(
    problem: Problem, horizon: Horizon, given: Array, params: Params
) -> tuple[Array, Array]:
    """Returns the means and the variances of the free cells, (steps, series)."""

    def series_moments(_: None, model: AnyModel, y: Array, given: Array) -> tuple[Array, Array]:
        system = _observe_conditions(model, y, given, horizon)
        states = smooth(system, "auto")
        future = slice_system(system, horizon.last_period + 1, horizon.steps)
        return missing_moments(
            future, _future_rows(states.mean, horizon), _future_rows(states.cov, horizon)
        )

    return for_each_series(series_moments, None, problem(params), problem.y, given)


def draw_with_all_states(
    problem: Problem, horizon: Horizon, given: Array, num_paths: int, key: Array, params: Params
) -> Array:
    """Draws the free cells, (steps, series, paths). All the states are drawn with them, because the
    given values inform the last of the data's too. For one path that is the cheapest way."""

    def draw_series(key: Array, model: AnyModel, y: Array, given: Array) -> Array:
        state_key, noise_key = jax.random.split(key)
        system = _observe_conditions(model, y, given, horizon)
        states = sample(state_key, system, num_paths, "auto")
        future_states = jax.vmap(lambda path: _future_rows(path, horizon))(states)
        future = slice_system(system, horizon.last_period + 1, horizon.steps)
        return jnp.moveaxis(draw_missing(noise_key, future, future_states), 0, -1)

    return for_each_series(draw_series, key, problem(params), problem.y, given)


def draw_with_future_states(
    problem: Problem, horizon: Horizon, given: Array, num_paths: int, key: Array, params: Params
) -> Array:
    """Draws as `draw_with_all_states` does, but from the distribution of the first future state,
    which all paths share. The data alone must determine that."""

    def draw_series(key: Array, model: AnyModel, y: Array, given: Array) -> Array:
        state_key, noise_key = jax.random.split(key)
        future = future_system(linear_system(model, y), horizon.last_period + 1, horizon.steps)
        future = dataclasses.replace(future, y=given)
        states = sample(state_key, future, num_paths, "auto")
        return jnp.moveaxis(draw_missing(noise_key, future, states), 0, -1)

    return for_each_series(draw_series, key, problem(params), problem.y, given)
