"""The log-likelihood and the filter."""

import functools
import warnings

import jax
from jax import Array

from jaxssm.aliases import DataInput
from jaxssm.inference.checks import (
    as_count,
    check_draws,
    check_key,
    check_likelihood_method,
    validate_observations,
)
from jaxssm.inference.explanations import raise_if_nan
from jaxssm.inference.lengths import run_padded
from jaxssm.kalman import likelihood
from jaxssm.kalman.moments import FilterResult, filter_moments
from jaxssm.laplace import importance
from jaxssm.laplace import likelihood as laplace
from jaxssm.laplace.importance import ImportanceResult
from jaxssm.precision.diagnosis import companion_order
from jaxssm.precision.posterior import make_posterior
from jaxssm.programs.cache import run
from jaxssm.programs.lengths import trim_to_shape
from jaxssm.programs.trees import Static
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.system import System, assemble


def system_log_likelihood(model: LinearGaussian, system: System, method: str) -> Array:
    """Returns the log-likelihood of a model whose `System` is assembled already."""
    if method == "precision":
        return make_posterior(system, companion_order(model)).log_likelihood
    return likelihood.log_likelihood(system, method)


@functools.partial(jax.jit, static_argnames="method")
def unchecked_log_likelihood(model: LinearGaussian | NonGaussian, y: Array, method: str) -> Array:
    """Returns `log_likelihood` of y, (T, n), with no checks: it is NaN for an invalid model."""
    if isinstance(model, NonGaussian):
        return laplace.log_likelihood(model, y)
    return system_log_likelihood(model, assemble(model, y), method)


def log_likelihood(
    model: LinearGaussian | NonGaussian,
    y: DataInput,
    *,
    method: str = "auto",
    key: Array | None = None,
    num_samples: int = 1000,
    df: float | None = None,
) -> Array:
    """Returns the log-likelihood, which is exact for a `LinearGaussian`.

    It works under `grad`, `jvp` and `hessian`. With q diffuse states it is the limit of
    log p(y) + (q/2) log κ as their variance κ grows.

    Args:
        model: the state space model.
        y: the data, (T, n), or (T,) for one series. NaN is a missing value.
        method: for a `LinearGaussian` every one gives the same number, and "auto" picks the fastest
            from the shapes. "kalman" updates with all series at once, at a cost of n³ a period.
            "univariate" takes them one at a time, and suits a few series. "collapsed" first reduces
            them to the rank of the design, and suits many more series than states. "precision"
            factors the banded precision of all the states, as `state_posterior` does. "parallel"
            has depth log T, for a long series on a GPU; on a CPU it is the slowest. For a
            `NonGaussian`, "auto" is "laplace", an **approximation** at the mode of the states, and
            "importance" is the estimate of `importance_sample`.
        key: a JAX random key, for "importance".
        num_samples: the number of draws, for "importance".
        df: as for `importance_sample`.

    Returns:
        A number. Under tracing it is NaN for a model that is not valid.

    Example:
        >>> import jaxssm
        >>> flow = jaxssm.datasets.nile()
        >>> model = jaxssm.components.Level(1469.0).build(obs_var=15099.0)
        >>> print(f"{jaxssm.log_likelihood(model, flow):.2f}")
        -633.46
    """
    if method == "importance" and isinstance(model, NonGaussian):
        check_key(key)
        assert key is not None
        return importance_sample(key, model, y, num_samples, df=df).log_likelihood
    check_likelihood_method(model, method)
    if isinstance(model, NonGaussian) and method == "auto" and (key is not None or df is not None):
        warnings.warn(
            'key and df serve only method="importance", and are not used. Pass that method, or '
            "leave them out.",
            stacklevel=2,
        )
    observations = validate_observations(model, y, allow_any_model=isinstance(model, NonGaussian))
    log_density = run_padded(unchecked_log_likelihood, model, observations, method, method=method)
    if log_density is None:
        log_density = run(unchecked_log_likelihood, model, observations, method)
    raise_if_nan(log_density, model, observations, method, y)
    return log_density


@functools.partial(jax.jit, static_argnums=(3, 4))
def _importance_sample(
    key: Array, model: NonGaussian, y: Array, num_samples: int, df: Static
) -> ImportanceResult:
    return importance.importance_sample(key, model, y, num_samples, df.value)


def importance_sample(
    key: Array,
    model: NonGaussian,
    y: DataInput,
    num_samples: int = 1000,
    *,
    df: float | None = None,
) -> ImportanceResult:
    """Returns weighted draws of the states, and an unbiased estimate of the likelihood.

    The proposal is the Laplace approximation. The weights degenerate as T grows, so look at
    `effective_sample_size`.

    Args:
        key: a JAX random key.
        model: the state space model.
        y: the data, (T, n), or (T,) for one series. NaN is a missing value.
        num_samples: how many paths.
        df: makes the proposal a Student-t of the same shape, with these degrees of freedom. The
            covariance of the state noise must then not be singular.

    Returns:
        `log_likelihood`, `effective_sample_size`, `states`, (num_samples, T, m), and their
        `weights`.
    """
    check_key(key)
    if not isinstance(model, NonGaussian):
        raise TypeError(f"model must be a jaxssm.NonGaussian, not {type(model).__name__}.")
    if df is not None and not df > 0:
        raise ValueError(f"df must be positive or None, not {df!r}.")
    observations = validate_observations(model, y, allow_any_model=True)
    num_samples = as_count("num_samples", num_samples)
    check_draws((num_samples,), len(observations), model)
    draws = run(_importance_sample, key, model, observations, num_samples, Static(df, df))
    method = "auto" if df is None else "precision"
    raise_if_nan(draws.log_likelihood, model, observations, method, y)
    return draws


@jax.jit
def _kalman_filter(model: LinearGaussian, y: Array) -> FilterResult:
    return filter_moments(assemble(model, y))


def kalman_filter(model: LinearGaussian, y: DataInput) -> FilterResult:
    """Returns predicted and filtered states, standardised residuals and log-likelihood terms.

    For the likelihood alone, `log_likelihood` is much faster.

    Args:
        model: the state space model.
        y: the data, (T, n), or (T,) for one series. NaN is a missing value.

    Returns:
        Arrays with a row for each period.
    """
    observations = validate_observations(model, y)
    padded_moments = run_padded(_kalman_filter, model, observations, with_moments=True)
    if padded_moments is None:
        moments = run(_kalman_filter, model, observations)
    else:
        moments = FilterResult(
            *(trim_to_shape(array, (len(observations),)) for array in padded_moments)
        )
    raise_if_nan(moments.log_likelihood_terms, model, observations)
    return moments
