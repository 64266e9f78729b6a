"""Calls the C++ Kalman kernels. native/src/kalman.cc is the other side."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.native import kernel_call
from jaxssm.spec.system import System

METHOD_CODES = {"kalman": 0, "univariate": 1, "collapsed": 2, "signed": 3}


def fastest_method(system: System) -> str:
    _, n, m = system.sizes
    return "collapsed" if n > m else "univariate"


def _call(
    kernel: str, shapes: list[tuple[int, ...]], system: System, method: str, *more: Array
) -> list[Array]:
    method = "signed" if system.signed else method
    code = METHOD_CODES[fastest_method(system) if method == "auto" else method]
    arrays = (*jax.tree.leaves(system), jnp.array(system.diffuse), *more)
    return list(kernel_call.call(kernel, shapes, *arrays, option=code))


def value_and_score(
    system: System, method: str, wanted: tuple[bool, ...]
) -> tuple[Array, list[Array]]:
    """The log-likelihood, and its gradient for each wanted leaf of the system."""
    shapes = [
        leaf.shape if flag else (0,) * leaf.ndim
        for leaf, flag in zip(jax.tree.leaves(system), wanted, strict=True)
    ]
    value, *gradients = _call("score", [(), *shapes], system, method)
    return value, [gradient for gradient, flag in zip(gradients, wanted, strict=True) if flag]


def filter_fields(system: System, moments: bool) -> list[Array]:
    """The fields of `FilterResult`. Without `moments`, all but the last are empty."""
    periods, n, m = system.sizes
    rows = periods if moments else 0
    shapes = [(periods,), *[(rows, m), (rows, m, m)] * 2, (rows, n)]
    terms, *others = _call("filter", shapes, system, "univariate" if moments else "auto")
    return [*others, terms]


def forecast_moments(system: System, start: Array, steps: int) -> Array:
    """The means and the variances of one series from period `start`, (2, steps)."""
    return _call("forecast", [(2, steps)], system, "auto", start.astype(jnp.uint32))[0]


def means(system: System, method: str) -> list[Array]:
    """The log-likelihood and the smoothed means."""
    periods, _, m = system.sizes
    return _call("means", [(), (periods, m)], system, method)


def smooth(system: System, method: str) -> list[Array]:
    """The means, covariances and lag covariances."""
    periods, _, m = system.sizes
    return _call("smooth", [(periods, m), (periods, m, m), (periods - 1, m, m)], system, method)


def sample(
    key: Array, system: System, draws: int, method: str, normals: Array | None = None
) -> Array:
    """A draw is linear in its row of `normals`, (draws, (T + 2)(n + m)), if they are given."""
    periods, _, m = system.sizes
    normals = jnp.zeros((draws, 0), system.y.dtype) if normals is None else normals
    noise = jax.random.key_data(key), normals
    return _call("sample", [(draws, periods, m)], system, method, *noise)[0]
