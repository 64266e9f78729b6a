"""The states and disturbances given all the data."""

import functools
import math
from typing import Any

import jax
from jax import Array

from jaxssm.inference import checks
from jaxssm.inference.lengths import run_padded
from jaxssm.kalman import disturbances, sampler, smoother
from jaxssm.kalman.disturbances import DisturbanceResult
from jaxssm.kalman.smoother import SmoothResult
from jaxssm.precision.diagnosis import companion_order
from jaxssm.precision.laplace import laplace
from jaxssm.precision.posterior import StatePosterior, make_posterior
from jaxssm.programs.cache import run
from jaxssm.programs.lengths import trimmed
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.system import as_matrix, assemble, noise_array, timed_array


@jax.jit
def unchecked_posterior(model: LinearGaussian | NonGaussian, y: Array) -> StatePosterior:
    if isinstance(model, NonGaussian):
        return laplace(model, y)
    return make_posterior(assemble(model, y), companion_order(model))


def state_posterior(model: LinearGaussian | NonGaussian, y: Any) -> StatePosterior:
    """The distribution of all the states given y, factored once for repeated use.

    Choose it over `sample_states` to draw again and again, or to evaluate the density. It needs
    regular observation noise, state noise and start. The one singular form that it serves is a
    VAR(p) in companion form whose `selection` has shape (m, m / p), by a wider band.

    For a `NonGaussian` it is the Laplace **approximation**, whose mean is the mode.
    """
    y = checks.checked_data(model, y, any_kind=isinstance(model, NonGaussian))
    posterior = run(unchecked_posterior, model, y)
    checks.raise_if_nan(posterior.log_likelihood, model, y, "precision")
    return posterior


@functools.partial(jax.jit, static_argnames="method")
def _smooth(model: LinearGaussian, y: Array, method: str) -> SmoothResult:
    if method != "precision":
        return smoother.smooth(assemble(model, y), method)
    posterior = unchecked_posterior(model, y)
    return SmoothResult(posterior.mean, posterior.cov, posterior.lag_cov)


def smooth(model: LinearGaussian, y: Any, *, method: str = "auto") -> SmoothResult:
    """The means, covariances and lag-one covariances of the states given all of y.

    `y` and `method` are as for `log_likelihood`.
    """
    checks.check_method(method)
    y = checks.checked_data(model, y)
    result = run_padded(_smooth, model, y, method, method=method, moments=True)
    if result is None:
        result = run(_smooth, model, y, method)
    else:
        lengths = len(y), len(y), len(y) - 1
        result = SmoothResult(*(trimmed(x, (k,)) for x, k in zip(result, lengths, strict=True)))
    checks.raise_if_nan(result.mean, model, y, method)
    return result


@functools.partial(jax.jit, static_argnames="method")
def _smooth_disturbances(model: LinearGaussian, y: Array, method: str) -> DisturbanceResult:
    system = assemble(model, y)
    state_cov = as_matrix(noise_array(model, system.y.dtype, "state"))
    selection = timed_array(model, system.y.dtype, "selection")
    return disturbances.smooth_disturbances(system, state_cov, selection, method)


def smooth_disturbances(
    model: LinearGaussian, y: Any, *, method: str = "auto"
) -> DisturbanceResult:
    """The observation noise and the state disturbances given all of y.

    A large one, beside the standard deviation of its estimate, marks an outlier or a break.
    """
    checks.check_method(method, checks.FILTERS)
    y = checks.checked_data(model, y)
    result = run(_smooth_disturbances, model, y, method)
    checks.raise_if_nan(result.state_mean, model, y)
    return result


@functools.partial(jax.jit, static_argnames=("shape", "method"))
def unchecked_sample(
    key: Array, model: LinearGaussian, y: Array, shape: tuple[int, ...] = (), method: str = "auto"
) -> Array:
    if method == "precision":
        return unchecked_posterior(model, y).sample(key, shape)
    draws = sampler.sample(key, assemble(model, y), math.prod(shape), method)
    return draws.reshape(*shape, *draws.shape[1:])


def sample_states(
    key: Array,
    model: LinearGaussian,
    y: Any,
    sample_shape: tuple[int, ...] | int = (),
    *,
    method: str = "auto",
) -> Array:
    """Exact joint draws of the states given y, of shape (*sample_shape, T, m).

    The draws of one call share the covariance recursions, so ask for many at once. Every method
    and back end draws from the same distribution, but not the same numbers for one key.
    """
    checks.check_key(key)
    checks.check_method(method)
    y = checks.checked_data(model, y)
    draws = run(unchecked_sample, key, model, y, checks.as_shape(sample_shape), method)
    checks.raise_if_nan(draws, model, y, method)
    return draws
