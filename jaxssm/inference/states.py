"""The states and disturbances given all the data."""

import functools
import math
from typing import Any

import jax
from jax import Array

from jaxssm.inference import checks
from jaxssm.inference.explanations import raise_if_nan
from jaxssm.inference.lengths import run_padded
from jaxssm.kalman import disturbances, sampler, smoother
from jaxssm.kalman.disturbances import DisturbanceResult
from jaxssm.kalman.smoother import SmoothResult
from jaxssm.laplace import importance
from jaxssm.laplace.likelihood import laplace
from jaxssm.precision.diagnosis import companion_order
from jaxssm.precision.posterior import StatePosterior, make_posterior
from jaxssm.programs.cache import run
from jaxssm.programs.lengths import trimmed
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.system import as_matrix, assemble, noise_array, timed_array


@jax.jit
def unchecked_posterior(model: LinearGaussian | NonGaussian, y: Array) -> StatePosterior:
    if isinstance(model, NonGaussian):
        return laplace(model, y).posterior
    return make_posterior(assemble(model, y), companion_order(model))


def state_posterior(model: LinearGaussian | NonGaussian, y: Any) -> StatePosterior:
    """The distribution of all the states given y, factored once for repeated use.

    Choose it over `sample_states` to draw again and again, or to evaluate the density. It needs
    regular observation noise, state noise and start. The one singular form that it serves is a
    VAR(p) in companion form whose `selection` has shape (m, m / p), by a wider band.

    For a `NonGaussian` it is the Laplace **approximation**, whose mean is the mode. That serves
    any state noise, though only regular noise has a density.

    Args:
        model: the state space model.
        y: the data, (T, n), or (T,) for one series. NaN is a missing value.

    Returns:
        The distribution, with `mean`, `sample` and `log_prob`.
    """
    given, y = y, checks.checked_data(model, y, any_kind=isinstance(model, NonGaussian))
    posterior = run(unchecked_posterior, model, y)
    method = "auto" if isinstance(model, NonGaussian) else "precision"
    raise_if_nan(posterior.log_likelihood, model, y, method, given)
    return posterior


@functools.partial(jax.jit, static_argnames="method")
def _smooth(model: LinearGaussian | NonGaussian, y: Array, method: str) -> SmoothResult:
    if isinstance(model, NonGaussian):
        return smoother.smooth(laplace(model, y).posterior.system, "auto")
    if method != "precision":
        return smoother.smooth(assemble(model, y), method)
    posterior = unchecked_posterior(model, y)
    return SmoothResult(posterior.mean, posterior.cov, posterior.lag_cov)


@functools.partial(jax.jit, static_argnames="count")
def _corrected(model: NonGaussian, y: Array, key: Array, count: int) -> tuple[SmoothResult, Array]:
    draws = importance.importance_sample(key, model, y, count)
    return importance.moments(draws), draws.effective_sample_size


def smooth(
    model: LinearGaussian | NonGaussian,
    y: Any,
    key: Array | None = None,
    *,
    method: str = "auto",
    num_samples: int = 2000,
) -> SmoothResult:
    """The means, covariances and lag-one covariances of the states given all of y.

    Args:
        model: the state space model.
        y: the data, (T, n), or (T,) for one series. NaN is a missing value.
        key: for a `NonGaussian`. Without it the answer is the Laplace **approximation**, whose mean
            is the mode. With it, `num_samples` weighted draws correct that, and it warns if their
            weights are too uneven.
        method: as for `log_likelihood`.
        num_samples: for a `NonGaussian` with a key, how many weighted draws.

    Returns:
        `mean`, (T, m), `cov`, (T, m, m), and `lag_cov`, (T − 1, m, m).

    Example:
        >>> import jaxssm
        >>> flow = jaxssm.datasets.nile()
        >>> model = jaxssm.components.Level(1469.0).build(obs_var=15099.0)
        >>> print(f"{jaxssm.smooth(model, flow).mean[0, 0]:.0f}")
        1112
    """
    checks.check_likelihood_method(model, method)
    given, y = y, checks.checked_data(model, y, any_kind=isinstance(model, NonGaussian))
    if key is not None and isinstance(model, NonGaussian):
        checks.check_key(key)
        count = checks.as_count("num_samples", num_samples, 2)
        result, effective = run(_corrected, model, y, key, count)
        raise_if_nan(result.mean, model, y, method, given)
        checks.check_weights(effective, count)
        return result
    result = run_padded(_smooth, model, y, method, method=method, moments=True)
    if result is None:
        result = run(_smooth, model, y, method)
    else:
        lengths = len(y), len(y), len(y) - 1
        result = SmoothResult(*(trimmed(x, (k,)) for x, k in zip(result, lengths, strict=True)))
    raise_if_nan(result.mean, model, y, method, given)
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

    Args:
        model: the state space model.
        y: the data, (T, n), or (T,) for one series. NaN is a missing value.
        method: as for `log_likelihood`.

    Returns:
        The means and the spreads of both, with a row for each period.
    """
    checks.check_method(method, checks.FILTERS)
    y = checks.checked_data(model, y)
    result = run(_smooth_disturbances, model, y, method)
    raise_if_nan(result.state_mean, model, y)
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
    """Exact joint draws of the states given y.

    The draws of one call share the covariance recursions, so ask for many at once. Every method and
    back end draws from the same distribution, but not the same numbers for one key.

    Args:
        key: a JAX random key.
        model: the state space model.
        y: the data, (T, n), or (T,) for one series. NaN is a missing value.
        sample_shape: how many draws, as a number or a shape.
        method: as for `log_likelihood`.

    Returns:
        `sample_shape` + (T, m).

    Example:
        >>> import jax, jaxssm
        >>> flow = jaxssm.datasets.nile()
        >>> model = jaxssm.components.Level(1469.0).build(obs_var=15099.0)
        >>> jaxssm.sample_states(jax.random.key(0), model, flow, 50).shape
        (50, 100, 1)
    """
    checks.check_key(key)
    checks.check_method(method)
    y = checks.checked_data(model, y)
    checks.check_draws(shape := checks.as_shape(sample_shape), len(y), model)
    draws = run(unchecked_sample, key, model, y, shape, method)
    raise_if_nan(draws, model, y, method)
    return draws
