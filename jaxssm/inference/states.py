"""The distribution of the states and disturbances given all the data: its moments, and draws."""

import functools
import math

import jax
from jax import Array

from jaxssm.aliases import DataInput
from jaxssm.inference import checks
from jaxssm.inference.explanations import raise_if_nan
from jaxssm.inference.lengths import run_padded
from jaxssm.kalman import disturbances, sampler, smoother
from jaxssm.kalman.disturbances import DisturbanceResult
from jaxssm.kalman.smoother import SmoothResult
from jaxssm.laplace import importance
from jaxssm.laplace.likelihood import approximate_at_mode
from jaxssm.precision.diagnosis import companion_order
from jaxssm.precision.posterior import StatePosterior, make_posterior
from jaxssm.programs.cache import run
from jaxssm.programs.lengths import trim_to_shape
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.system import array_with_time_axis, as_matrix, assemble, noise_array


@jax.jit
def unchecked_posterior(model: LinearGaussian | NonGaussian, y: Array) -> StatePosterior:
    """Returns `state_posterior` of y, (T, n), with no checks: it is NaN for an invalid model."""
    if isinstance(model, NonGaussian):
        return approximate_at_mode(model, y).posterior
    return make_posterior(assemble(model, y), companion_order(model))


def state_posterior(model: LinearGaussian | NonGaussian, y: DataInput) -> StatePosterior:
    """Returns the distribution of all the states given y, factored once for repeated use.

    Choose it over `sample_states` to draw again and again, or to evaluate the density. The
    covariances of the observation noise, the state noise and the start must not be singular. The
    one exception is a VAR(p) in companion form whose `selection` has shape (m, m / p), for which it
    uses a wider band.

    For a `NonGaussian` it is the Laplace **approximation**, whose mean is the mode. That allows
    any state noise, though it has a density only if the noise is not singular.

    Args:
        model: the state space model.
        y: the data, (T, n), or (T,) for one series. NaN is a missing value.

    Returns:
        The distribution, with `mean`, `sample` and `log_prob`.
    """
    observations = checks.validate_observations(
        model, y, allow_any_model=isinstance(model, NonGaussian)
    )
    posterior = run(unchecked_posterior, model, observations)
    method = "auto" if isinstance(model, NonGaussian) else "precision"
    raise_if_nan(posterior.log_likelihood, model, observations, method, y)
    return posterior


@functools.partial(jax.jit, static_argnames="method")
def _smooth(model: LinearGaussian | NonGaussian, y: Array, method: str) -> SmoothResult:
    if isinstance(model, NonGaussian):
        return smoother.smooth(approximate_at_mode(model, y).posterior.system, "auto")
    if method != "precision":
        return smoother.smooth(assemble(model, y), method)
    posterior = unchecked_posterior(model, y)
    return SmoothResult(posterior.mean, posterior.cov, posterior.lag_cov)


@functools.partial(jax.jit, static_argnames="num_samples")
def _smooth_by_importance(
    model: NonGaussian, y: Array, key: Array, num_samples: int
) -> tuple[SmoothResult, Array]:
    """Returns the moments of weighted draws of the states, and their effective sample size."""
    draws = importance.importance_sample(key, model, y, num_samples)
    return importance.weighted_moments(draws), draws.effective_sample_size


def smooth(
    model: LinearGaussian | NonGaussian,
    y: DataInput,
    key: Array | None = None,
    *,
    method: str = "auto",
    num_samples: int = 2000,
) -> SmoothResult:
    """Returns the means, covariances and lag-one covariances of the states given all of y.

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
    observations = checks.validate_observations(
        model, y, allow_any_model=isinstance(model, NonGaussian)
    )
    if key is not None and isinstance(model, NonGaussian):
        checks.check_key(key)
        num_samples = checks.as_count("num_samples", num_samples, 2)
        moments, effective_size = run(_smooth_by_importance, model, observations, key, num_samples)
        raise_if_nan(moments.mean, model, observations, method, y)
        checks.check_weights(effective_size, num_samples)
        return moments
    padded_moments = run_padded(
        _smooth, model, observations, method, method=method, with_moments=True
    )
    if padded_moments is None:
        moments = run(_smooth, model, observations, method)
    else:
        periods = len(observations)
        moments = SmoothResult(
            trim_to_shape(padded_moments.mean, (periods,)),
            trim_to_shape(padded_moments.cov, (periods,)),
            trim_to_shape(padded_moments.lag_cov, (periods - 1,)),
        )
    raise_if_nan(moments.mean, model, observations, method, y)
    return moments


@functools.partial(jax.jit, static_argnames="method")
def _smooth_disturbances(model: LinearGaussian, y: Array, method: str) -> DisturbanceResult:
    system = assemble(model, y)
    state_cov = as_matrix(noise_array(model, system.y.dtype, "state"))
    selection = array_with_time_axis(model, system.y.dtype, "selection")
    return disturbances.smooth_disturbances(system, state_cov, selection, method)


def smooth_disturbances(
    model: LinearGaussian, y: DataInput, *, method: str = "auto"
) -> DisturbanceResult:
    """Returns estimates of the observation noise and the state disturbances given all of y.

    An estimate that is large relative to its standard deviation marks an outlier or a break.

    Args:
        model: the state space model.
        y: the data, (T, n), or (T,) for one series. NaN is a missing value.
        method: as for `log_likelihood`, but not "precision".

    Returns:
        The means and the spreads of both, with a row for each period.
    """
    checks.check_method(method, checks.FILTERS)
    observations = checks.validate_observations(model, y)
    estimates = run(_smooth_disturbances, model, observations, method)
    raise_if_nan(estimates.state_mean, model, observations)
    return estimates


@functools.partial(jax.jit, static_argnames=("shape", "method"))
def unchecked_sample(
    key: Array, model: LinearGaussian, y: Array, shape: tuple[int, ...] = (), method: str = "auto"
) -> Array:
    """Returns `sample_states` for y, (T, n), with no checks: it is NaN for an invalid model."""
    if method == "precision":
        return unchecked_posterior(model, y).sample(key, shape)
    draws = sampler.sample(key, assemble(model, y), math.prod(shape), method)
    return draws.reshape(*shape, *draws.shape[1:])


def sample_states(
    key: Array,
    model: LinearGaussian,
    y: DataInput,
    sample_shape: tuple[int, ...] | int = (),
    *,
    method: str = "auto",
) -> Array:
    """Returns exact joint draws of the states given y.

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
    observations = checks.validate_observations(model, y)
    shape = checks.as_shape(sample_shape)
    checks.check_draws(shape, len(observations), model)
    draws = run(unchecked_sample, key, model, observations, shape, method)
    raise_if_nan(draws, model, observations, method)
    return draws
