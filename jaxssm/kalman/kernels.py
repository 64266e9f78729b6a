"""Calls the C++ Kalman kernels. native/src/kalman.cc is the other side."""

import itertools

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.native import kernel_call
from jaxssm.native.kernel_call import ResultShapes
from jaxssm.spec.system import System

# The option by which the kernels know each method.
METHOD_CODES = {"kalman": 0, "univariate": 1, "collapsed": 2, "signed": 3}


def fastest_method(system: System) -> str:
    """Returns the method that "auto" stands for in the kernels."""
    _, n, m = system.sizes
    return "collapsed" if n > m else "univariate"


def _call(
    kernel: str, shapes: ResultShapes, system: System, method: str, *extra_arrays: Array
) -> list[Array]:
    """Runs a kernel on the system's leaves, its mask of diffuse states and any further arrays."""
    if system.signed:
        method = "signed"
    elif method == "auto":
        method = fastest_method(system)
    arrays = (*jax.tree.leaves(system), jnp.array(system.diffuse), *extra_arrays)
    return list(kernel_call.call(kernel, shapes, *arrays, option=METHOD_CODES[method]))


def value_and_score(
    system: System, method: str, is_wanted: tuple[bool, ...]
) -> tuple[Array, list[Array]]:
    """Returns the log-likelihood, and its gradients in the leaves that `is_wanted` marks."""
    # An empty result tells the kernel to skip that gradient.
    shapes = [
        leaf.shape if wants_leaf else (0,) * leaf.ndim
        for leaf, wants_leaf in zip(jax.tree.leaves(system), is_wanted, strict=True)
    ]
    log_likelihood, *gradients = _call("score", [(), *shapes], system, method)
    return log_likelihood, list(itertools.compress(gradients, is_wanted))


def filter_fields(system: System, with_moments: bool) -> list[Array]:
    """Returns the fields of `FilterResult`. Without moments, all but the last are empty."""
    num_periods, n, m = system.sizes
    num_rows = num_periods if with_moments else 0
    state_shapes = [(num_rows, m), (num_rows, m, m)]
    shapes = [(num_periods,), *state_shapes, *state_shapes, (num_rows, n)]
    method = "univariate" if with_moments else "auto"
    likelihood_terms, *moments_and_residuals = _call("filter", shapes, system, method)
    return [*moments_and_residuals, likelihood_terms]


def forecast_moments(system: System, start: Array, steps: int) -> Array:
    """Returns the means and the variances of one series from period `start`, (2, steps)."""
    (moments,) = _call("forecast", [(2, steps)], system, "auto", start.astype(jnp.uint32))
    return moments


def smoothed_means(system: System, method: str) -> list[Array]:
    """Returns the log-likelihood and the smoothed means, (T, m)."""
    num_periods, _, m = system.sizes
    return _call("means", [(), (num_periods, m)], system, method)


def smooth(system: System, method: str) -> list[Array]:
    """Returns the smoothed means, covariances and lag covariances, as in `SmoothResult`."""
    num_periods, _, m = system.sizes
    shapes = [(num_periods, m), (num_periods, m, m), (num_periods - 1, m, m)]
    return _call("smooth", shapes, system, method)


def sample(
    key: Array, system: System, num_draws: int, method: str, normals: Array | None = None
) -> Array:
    """Draws paths of the states, (draws, T, m).

    If `normals` are given, (draws, (T + 2)(n + m)), each draw is a linear function of its row.
    """
    num_periods, _, m = system.sizes
    if normals is None:
        normals = jnp.zeros((num_draws, 0), system.y.dtype)
    shapes = [(num_draws, num_periods, m)]
    (paths,) = _call("sample", shapes, system, method, jax.random.key_data(key), normals)
    return paths
