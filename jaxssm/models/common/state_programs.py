"""The programs behind a result's paths, forecasts and checks, for any kind of model.

Each is a pure function of a `Problem`, to be compiled. Those whose names end in `_draw` take a
random key and one draw as their last arguments, and a result maps them over its draws.

Every array has time first. Where the model is a plate of series, their states and signals lie side
by side on the second axis, and the rows of a covariance or a design do too.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray, Params
from jaxssm.fit.likelihood import total_log_likelihood
from jaxssm.inference.states import sample_states, smooth
from jaxssm.kalman.forecast import forecast, slice_system
from jaxssm.kalman.moments import filter_moments
from jaxssm.laplace.filter import filter_states
from jaxssm.mcmc.posterior_extras import ExtrasRequest, draw_extras, draw_one_path
from jaxssm.models.common.specification import Problem
from jaxssm.native import random
from jaxssm.programs.trees import array_namespace
from jaxssm.spec import non_gaussian
from jaxssm.spec.kinds import AnyModel, linear_part, linear_system
from jaxssm.spec.linear_gaussian import LinearGaussian, batch_shape
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted, draw_restricted_states
from jaxssm.spec.simulation import draw_paths, observe
from jaxssm.spec.system import System, variances

_Output = TypeVar("_Output")


def for_each_series(
    function: Callable[..., _Output], key: Array | None, model: AnyModel, *arrays: Array
) -> _Output:
    """Returns `function(key, model, *arrays)` for one model, or for each member of a plate. The
    members' arrays lie side by side on the second axis, in the arguments and in the output."""
    plate_shape = batch_shape(linear_part(model))
    if not plate_shape:
        return function(key, model, *arrays)
    keys = None if key is None else jax.random.split(key, plate_shape)
    member_arrays = [jnp.reshape(array, (len(array), *plate_shape, -1)) for array in arrays]
    in_axes = (0, 0, *[1] * len(member_arrays))
    outputs = jax.vmap(function, in_axes, out_axes=1)(keys, model, *member_arrays)
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf), -1, *leaf.shape[3:]), outputs)


class StateParts(NamedTuple):
    """Some variables, such as a trend, each of which is what certain states add to one series.

    Attributes:
        series: the series of each variable, (variables,).
        states: a mask of each variable's states, (variables, m).
    """

    series: np.ndarray
    states: np.ndarray


class Moments(NamedTuple):
    """The moments of the states, with the observation equation that turns them into signals.

    The arrays are JAX's inside a program, and NumPy's after `rows`. Those of the observation
    equation have a time axis of length T or 1.

    Attributes:
        mean: (T, m).
        cov: (T, m, m), with an infinite variance for a state that is still diffuse. It is None if
            `mean` is a draw.
        noise: the variances of the observations' noise.
    """

    mean: Any
    cov: Any
    design: AnyArray
    intercept: AnyArray
    noise: AnyArray

    @classmethod
    def from_system(cls, system: System, mean: Array, cov: Array | None = None) -> "Moments":
        """Joins the moments of the states to the observation equation of a system."""
        return cls(mean, cov, system.design, system.obs_intercept, variances(system.obs_noise))

    def rows(self, first: int, end: int) -> "Moments":
        """Returns the periods from `first` up to `end`, as NumPy arrays."""
        arrays = map(np.asarray, self)
        return Moments(*(array[first:end] if len(array) > 1 else array for array in arrays))

    def split_by_member(self) -> tuple[Any, Any, AnyArray]:
        """Returns the mean, the covariance and the design, with a second axis for the members of
        the plate. One model is a plate of one."""
        periods = len(self.mean)
        m = self.design.shape[-1]
        mean = self.mean.reshape(periods, -1, m)
        cov = None if self.cov is None else self.cov.reshape(periods, -1, m, m)
        return mean, cov, self.design.reshape(len(self.design), mean.shape[1], -1, m)

    def path(self, wanted: StateParts | str) -> tuple[Any, Any]:
        """Returns the means and the variances, (T, variables), of the "states", the "signal" or
        some parts. Both are NaN where they rest on a state that is still diffuse. A draw has None
        for its variances.

        With loadings Z on the states, the mean is intercept + Z mean, and the variance is the
        diagonal of Z cov Zᵀ. Parts have no intercept.
        """
        xp = array_namespace(self)
        mean, cov, loadings = self.split_by_member()
        periods = len(mean)
        intercept: AnyArray | int = self.intercept
        if isinstance(wanted, StateParts):
            loadings = loadings[:, :, wanted.series] * wanted.states
            intercept = 0
        elif wanted == "states":
            if cov is None:
                return self.mean + 0, None  # A new array, as in every other case.
            state_var = xp.diagonal(cov, axis1=2, axis2=3).reshape(periods, -1)
            nan_if_diffuse = xp.where(xp.isinf(state_var), xp.nan, 0)
            return self.mean + nan_if_diffuse, xp.maximum(state_var, 0) + nan_if_diffuse
        if xp is np:
            loaded_mean = loadings @ mean[..., None]
        else:
            loaded_mean = xp.sum(loadings * mean[:, :, None], axis=-1)
        path_mean = intercept + loaded_mean.reshape(periods, -1)
        if cov is None:
            return path_mean, None
        is_diffuse = xp.isinf(xp.diagonal(cov, axis1=-2, axis2=-1))
        loads_on_diffuse = (loadings != 0) & is_diffuse[:, :, None]
        is_unknown = xp.any(loads_on_diffuse, axis=-1).reshape(path_mean.shape)
        path_var = xp.sum(loadings @ xp.where(xp.isinf(cov), 0, cov) * loadings, axis=-1)
        path_var = xp.maximum(path_var.reshape(path_mean.shape), 0)
        return xp.where(is_unknown, xp.nan, path_mean), xp.where(is_unknown, xp.nan, path_var)


def log_likelihood(problem: Problem, params: Params) -> Array:
    """Returns the log-likelihood. A `Restricted` has none, and gets that of the model without its
    restriction."""
    model = problem(params)
    return total_log_likelihood(model.model if isinstance(model, Restricted) else model, problem.y)


def smoothed_moments(problem: Problem, params: Params) -> Moments:
    """Returns the moments of the states given all the data."""

    def smooth_series(_: None, model: LinearGaussian | NonGaussian, y: Array) -> Moments:
        system = linear_system(model, y)
        smoothed = smooth(model, y)
        return Moments.from_system(system, smoothed.mean, smoothed.cov)

    return for_each_series(smooth_series, None, problem(params), problem.y)


def filtered_moments(problem: Problem, params: Params) -> tuple[Moments, Moments, Array]:
    """Returns the predicted states, the filtered states and the standardised residuals. Only a
    `LinearGaussian` has such residuals, and for another model y fills their place."""

    def filter_series(
        _: None, model: LinearGaussian | NonGaussian, y: Array
    ) -> tuple[Moments, Moments, Array]:
        system = linear_system(model, y)
        if isinstance(model, LinearGaussian):
            steps = filter_moments(system)
            residuals = steps.standardized_residuals
        else:
            steps = filter_states(model, y)
            residuals = y
        return (
            Moments.from_system(system, steps.predicted_mean, steps.predicted_cov),
            Moments.from_system(system, steps.filtered_mean, steps.filtered_cov),
            residuals,
        )

    return for_each_series(filter_series, None, problem(params), problem.y)


def states_of_draw(problem: Problem, key: Array, params: Params) -> Array:
    """Draws the states, (T, m), given the data and one draw of the parameters."""

    def draw_states(key: Array, model: LinearGaussian | NonGaussian, y: Array) -> Array:
        if isinstance(model, LinearGaussian):
            return sample_states(key, model, y)
        return draw_one_path(key, model, y)

    return for_each_series(draw_states, key, problem(params), problem.y)


def terms_of_draw(problem: Problem, key: Array, params: Params) -> Array:
    """Returns each period's log p(y[t] | earlier periods), summed over a plate, (T,)."""

    def likelihood_terms(key: Array, model: LinearGaussian | NonGaussian, y: Array) -> Array:
        terms_only = ExtrasRequest(states=False, replicate=False, steps=0, needs_weight=False)
        return draw_extras(key, model, y, terms_only)["terms"][:, None]

    return for_each_series(likelihood_terms, key, problem(params), problem.y).sum(axis=1)


def path_of_draw(
    problem: Problem, wanted: StateParts | str, key: Array, draw: tuple[Params, Array]
) -> Array:
    """Returns the `wanted` path, (T, variables), at one draw of the parameters and the states."""
    params, states = draw

    def as_moments(_: None, model: AnyModel, y: Array, states: Array) -> Moments:
        return Moments.from_system(linear_system(model, y), states)

    path, _ = for_each_series(as_moments, None, problem(params), problem.y, states).path(wanted)
    return path


def filter_one_draw(
    problem: Problem, wanted: StateParts | str, key: Array, params: Params
) -> Array:
    """Draws each variable in each period from its own filtered distribution, (T, variables)."""
    _, filtered, _ = filtered_moments(problem, params)
    mean, var = filtered.path(wanted)
    return mean + jnp.sqrt(var) * random.normal(key, mean.shape, mean.dtype)


class Horizon(NamedTuple):
    """The periods of a forecast, within a padded problem.

    Attributes:
        last_period: the position of the data's last period. It is traced, so that data of other
            lengths share the program.
        steps: the number of periods after it.
    """

    last_period: Any
    steps: int


def _forecast_system(model: AnyModel, y: Array, last_state: Array, horizon: Horizon) -> System:
    """Returns the system of the data's last period and the steps after it, which starts from a
    known state and has no observations."""
    system = slice_system(linear_system(model, y), horizon.last_period, horizon.steps + 1)
    system = system.starting_from(last_state)
    none_diffuse = (False,) * len(last_state)
    return dataclasses.replace(system, y=system.y * jnp.nan, diffuse=none_diffuse, given_cov=False)


def forecast_of_draw(
    problem: Problem, horizon: Horizon, fixed_params: Params, key: Array, draw: tuple[Params, Array]
) -> Array:
    """Draws a future path, (steps, series), of the data or, for a `NonGaussian`, of the signal.

    Args:
        draw: a draw of the parameters that are not among the `fixed_params`, and of the last state.
    """
    drawn_params, last_state = draw

    def draw_future(key: Array, model: AnyModel, y: Array, state: Array) -> Array:
        system = _forecast_system(model, y, state[0], horizon)
        if isinstance(model, Restricted):
            state_key, noise_key = jax.random.split(key)
            states = draw_restricted_states(state_key, system, model.region)
            observations = observe(system, states, jax.random.normal(noise_key, system.y.shape))
        else:
            _, observations = draw_paths(key, system)
        return observations[1:]  # The first row is the data's last period.

    model = problem({**fixed_params, **drawn_params})
    return for_each_series(draw_future, key, model, problem.y, last_state[None])


def forecast_moments_of_draw(
    problem: Problem, horizon: Horizon, fixed_params: Params, key: Array, draw: tuple[Params, Array]
) -> tuple[Array, Array]:
    """Returns the means and the variances of what `forecast_of_draw` draws, for a
    `LinearGaussian`."""
    drawn_params, last_state = draw

    def future_moments(_: None, model: AnyModel, y: Array, state: Array) -> tuple[Array, Array]:
        system = _forecast_system(model, y, state[0], horizon)
        moments = forecast(system, jnp.int32(1), horizon.steps)
        return moments.mean, moments.var

    model = problem({**fixed_params, **drawn_params})
    return for_each_series(future_moments, None, model, problem.y, last_state[None])


def observation_of_draw(
    problem: Problem,
    wanted: str,
    first_period: Array,
    y: Array,
    fixed_params: Params,
    key: Array,
    draw: tuple[Params, Array],
) -> list[Array]:
    """Returns what a `NonGaussian` says of the data in some periods, given their signal.

    Args:
        wanted: the data's "mean"; their "moments", which are the mean and the variance; a "draw" of
            them; or the log "density" of each value of y.
        first_period: the position of the signal's first row among the model's periods.
        draw: a draw of the parameters that are not among the `fixed_params`, and of the signal.

    Returns:
        One array (periods, series), or two for "moments". They are NaN in periods that the model
        does not reach.
    """
    drawn_params, signal = draw

    def observe_series(key: Array, model: NonGaussian, signal: Array, y: Array) -> list[Array]:
        def observe_period(signal: Array, t: Array, row: Array) -> list[Array]:
            distribution = non_gaussian.observation_distribution(model, signal, t)
            if wanted != "density":
                moments = [distribution.mean]
                if wanted == "moments":
                    moments.append(distribution.variance)
                shape = distribution.shape()
                return [jnp.broadcast_to(moment, shape).ravel() for moment in moments]
            if distribution.event_dim:  # The series have only a joint density.
                return [row * jnp.nan]
            # Each of these rows has one of the values, and gaps for the other series.
            lone_values = jnp.where(np.eye(len(row), dtype=bool), row, jnp.nan)
            log_densities = jax.vmap(lambda row: non_gaussian.log_density(model, signal, t, row))
            return [log_densities(lone_values)]

        times = first_period + jnp.arange(len(signal), dtype=jnp.int32)
        if wanted == "draw":
            outputs = [non_gaussian.draw_given_signal(key, model, signal, first_period)]
        else:
            outputs = jax.vmap(observe_period)(signal, times, y)
        is_reached = non_gaussian.has_observation_rows(model, times)[:, None]
        return jax.tree.map(lambda rows: jnp.where(is_reached, rows, jnp.nan), outputs)

    model = problem({**fixed_params, **drawn_params})
    return for_each_series(observe_series, key, model, signal, y)
