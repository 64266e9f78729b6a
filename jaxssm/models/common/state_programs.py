"""The programs behind a result's paths, forecasts and checks, for any kind of model.

Every array has time first. Where the model is a plate of series, their states and signals lie side
by side on the second axis, and the rows of a covariance or a design do too.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.fit.likelihood import total_log_likelihood
from jaxssm.fit.space import Params
from jaxssm.inference.states import sample_states, smooth
from jaxssm.kalman.forecast import forecast, window
from jaxssm.kalman.moments import filter_moments
from jaxssm.laplace.filter import filter_states
from jaxssm.mcmc.completion import Wanted, completed, redrawn
from jaxssm.models.common.specification import Problem
from jaxssm.native import random
from jaxssm.programs.trees import namespace
from jaxssm.spec import non_gaussian
from jaxssm.spec.kinds import AnyModel, linear_part, linear_system
from jaxssm.spec.linear_gaussian import LinearGaussian, batch_shape
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted, draw_restricted_states
from jaxssm.spec.simulation import draw_paths, observe
from jaxssm.spec.system import System, variances


def for_each_series(
    function: Callable[..., Any], key: Array | None, model: AnyModel, *arrays: Array
) -> Any:
    """`function(key, model, *arrays)` of one model, or of each in a plate."""
    if not (plate := batch_shape(linear_part(model))):
        return function(key, model, *arrays)
    keys = None if key is None else jax.random.split(key, plate)
    parts = [jnp.reshape(array, (len(array), *plate, -1)) for array in arrays]
    results = jax.vmap(function, (0, 0, *[1] * len(parts)), 1)(keys, model, *parts)
    return jax.tree.map(lambda x: x.reshape(len(x), -1, *x.shape[3:]), results)


class Parts(NamedTuple):
    """Some variables, each of which is what certain states add to one series."""

    series: np.ndarray  # (variables,)
    states: np.ndarray  # (variables, m), a mask


class Moments(NamedTuple):
    """Of the states, with the observation equation. That has a time axis of length T or 1."""

    mean: Any  # (T, m)
    cov: Any  # (T, m, m), or None for a draw
    design: Any
    intercept: Any
    noise: Any  # the variances

    @classmethod
    def of(cls, system: System, mean: Array, cov: Array | None = None) -> "Moments":
        return cls(mean, cov, system.design, system.obs_intercept, variances(system.obs_noise))

    def rows(self, first: int, end: int) -> "Moments":
        return Moments(*(x[first:end] if len(x) > 1 else x for x in map(np.asarray, self)))

    def by_member(self) -> tuple[Any, Any, Any]:
        """The mean, the covariance and the design, with a second axis for the plate."""
        periods, m = len(self.mean), self.design.shape[-1]
        mean = self.mean.reshape(periods, -1, m)
        cov = None if self.cov is None else self.cov.reshape(periods, -1, m, m)
        return mean, cov, self.design.reshape(len(self.design), mean.shape[1], -1, m)

    def path(self, wanted: Parts | str) -> tuple[Any, Any]:
        """The means and variances of the "states", the "signal" or some parts. They are NaN where
        they rest on a state that is still diffuse."""
        xp, (mean, cov, rows), intercept = namespace(self), self.by_member(), self.intercept
        if isinstance(wanted, Parts):
            rows, intercept = rows[:, :, wanted.series] * wanted.states, 0
        elif wanted == "states":
            var = None if cov is None else xp.diagonal(cov, axis1=2, axis2=3).reshape(len(mean), -1)
            unknown = 0 if var is None else xp.where(xp.isinf(var), xp.nan, 0)
            return self.mean + unknown, None if var is None else xp.maximum(var, 0) + unknown
        centres = intercept + (
            rows @ mean[..., None] if xp is np else xp.sum(rows * mean[:, :, None], axis=-1)
        ).reshape(len(mean), -1)
        if cov is None:
            return centres, None
        is_diffuse = xp.isinf(xp.diagonal(cov, axis1=-2, axis2=-1))
        unknown = xp.any((rows != 0) & is_diffuse[:, :, None], axis=-1).reshape(centres.shape)
        spreads = xp.sum(rows @ xp.where(xp.isinf(cov), 0, cov) * rows, axis=-1)
        spreads = xp.maximum(spreads.reshape(centres.shape), 0)
        return xp.where(unknown, xp.nan, centres), xp.where(unknown, xp.nan, spreads)


def log_likelihood(problem: Problem, params: Params) -> Array:
    """For a `Restricted`, which has none, that of the model without its restriction."""
    model = problem(params)
    return total_log_likelihood(model.model if isinstance(model, Restricted) else model, problem.y)


def smoothed(problem: Problem, params: Params) -> Moments:
    def of_series(_: None, model: Any, y: Array) -> Moments:
        return Moments.of(linear_system(model, y), *smooth(model, y)[:2])

    return for_each_series(of_series, None, problem(params), problem.y)


def filtered(problem: Problem, params: Params) -> tuple[Moments, Moments, Array]:
    """The predicted and the filtered states, and a `LinearGaussian`'s standardised residuals."""

    def of_series(_: None, model: Any, y: Array) -> tuple[Moments, Moments, Array]:
        system, is_linear = linear_system(model, y), isinstance(model, LinearGaussian)
        steps = filter_moments(system) if is_linear else filter_states(model, y)
        return (
            Moments.of(system, steps.predicted_mean, steps.predicted_cov),
            Moments.of(system, steps.filtered_mean, steps.filtered_cov),
            steps.standardized_residuals if is_linear else y,
        )

    return for_each_series(of_series, None, problem(params), problem.y)


def states_of_draw(problem: Problem, key: Array, draw: Params) -> Array:
    def of_series(key: Array, model: Any, y: Array) -> Array:
        return (sample_states if isinstance(model, LinearGaussian) else redrawn)(key, model, y)

    return for_each_series(of_series, key, problem(draw), problem.y)


def terms_of_draw(problem: Problem, key: Array, draw: Params) -> Array:
    """Each period's log p(y[t] | earlier periods), summed over a plate."""

    def of_series(key: Array, model: Any, y: Array) -> Array:
        return completed(key, model, y, Wanted(False, False, 0, False))["terms"][:, None]

    return for_each_series(of_series, key, problem(draw), problem.y).sum(axis=1)


def path_of_draw(problem: Problem, wanted: Parts | str, key: Array, draw: tuple) -> Array:
    """From a draw of the parameters and of the states."""

    def of_series(_: None, model: Any, y: Array, states: Array) -> Moments:
        return Moments.of(linear_system(model, y), states)

    return for_each_series(of_series, None, problem(draw[0]), problem.y, draw[1]).path(wanted)[0]


def filtered_of_draw(problem: Problem, wanted: Parts | str, key: Array, draw: Params) -> Array:
    """A draw of each variable from its own filtered distribution."""
    mean, var = filtered(problem, draw)[1].path(wanted)
    return mean + jnp.sqrt(var) * random.normal(key, mean.shape, mean.dtype)


class Horizon(NamedTuple):
    last: Any  # the position of the data's last period
    steps: int


def _from_last_state(model: AnyModel, y: Array, state: Array, horizon: Horizon) -> System:
    system = window(linear_system(model, y), horizon.last, horizon.steps + 1).known_from(state)
    known = (False,) * len(state)
    return dataclasses.replace(system, y=system.y * jnp.nan, diffuse=known, given_cov=False)


def forecast_of_draw(
    problem: Problem, horizon: Horizon, fixed: Params, key: Array, draw: tuple[Params, Array]
) -> Array:
    """A path of the data or, for a `NonGaussian`, of the signal; from a draw of the parameters
    that are not `fixed`, and of the last state."""

    def of_series(key: Array, model: Any, y: Array, state: Array) -> Array:
        system = _from_last_state(model, y, state[0], horizon)
        if not isinstance(model, Restricted):
            return draw_paths(key, system)[1][1:]
        first, second = jax.random.split(key)
        states = draw_restricted_states(first, system, model.region)
        return observe(system, states, jax.random.normal(second, system.y.shape))[1:]

    return for_each_series(of_series, key, problem(fixed | draw[0]), problem.y, draw[1][None])


def forecast_moments_of_draw(
    problem: Problem, horizon: Horizon, fixed: Params, key: Array, draw: tuple[Params, Array]
) -> tuple[Array, Array]:
    """The means and variances of the same, for a `LinearGaussian`."""

    def of_series(_: None, model: Any, y: Array, state: Array) -> tuple[Array, Array]:
        system = _from_last_state(model, y, state[0], horizon)
        moments = forecast(system, jnp.int32(1), horizon.steps)
        return moments.mean, moments.var

    return for_each_series(of_series, None, problem(fixed | draw[0]), problem.y, draw[1][None])


def observation_of_draw(
    problem: Problem, wanted: str, first: Array, y: Array, fixed: Params, key: Array, draw: tuple
) -> Any:
    """What a `NonGaussian` says of some periods given a draw of their signal: the data's "mean",
    both their "moments", a "draw" of them, or the "density" of each value of y."""

    def of_series(key: Array, model: NonGaussian, signal: Array, y: Array) -> Any:
        def of_period(signal: Array, t: Array, row: Array) -> list[Array]:
            law = non_gaussian.distribution(model, signal, t)
            if wanted != "density":
                moments = [law.mean, law.variance] if wanted == "moments" else [law.mean]
                return [jnp.broadcast_to(moment, law.shape()).ravel() for moment in moments]
            if law.event_dim:  # The series have only a joint density.
                return [row * jnp.nan]
            alone = jnp.where(np.eye(len(row), dtype=bool), row, jnp.nan)
            return [jax.vmap(lambda row: non_gaussian.log_density(model, signal, t, row))(alone)]

        times = first + jnp.arange(len(signal), dtype=jnp.int32)
        if wanted == "draw":
            results = [non_gaussian.draw_given_signal(key, model, signal, first)]
        else:
            results = jax.vmap(of_period)(signal, times, y)
        is_known = non_gaussian.is_within(model, times)[:, None]
        return jax.tree.map(lambda rows: jnp.where(is_known, rows, jnp.nan), results)

    return for_each_series(of_series, key, problem(fixed | draw[0]), draw[1], y)
