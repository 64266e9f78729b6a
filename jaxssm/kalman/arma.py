"""The filter of an ARMA with no gaps and no noise, in O(m) a period where the general takes O(m²).

From a stationary start the covariance changes by a matrix of rank one, so only that need be kept
(Morf, Sidhu and Kailath 1974; Mélard 1984). The innovations have variance one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.linalg.small import mm, symmetrize
from jaxssm.linalg.solving import solve
from jaxssm.native import axes, devices, kernel_call
from jaxssm.spec.polynomials import shifted


class Predictor(NamedTuple):
    """For several columns of data at once."""

    states: Array  # (m, columns); the first row is the prediction
    variance: Array  # of its error
    link: Array  # (m,), the covariance of the next states with that error
    change: Array  # (m,), by whose square over the variance the states' covariance falls


def _hankel(values: Array, rows: int, columns: int) -> Array:
    """values[i + j], and zero past their end. Unlike a gather, it has a cheap derivative."""
    size = max(len(values), rows + columns)
    tiled = jnp.tile(shifted(values, 0, size), rows + 1)
    return tiled[: rows * (size + 1)].reshape(rows, size + 1)[:, :columns]


def _lower_toeplitz(values: Array, size: int) -> Array:
    return _hankel(shifted(values[:size], size - 1, 2 * size - 1), size, size)[:, ::-1]


def _moments_by_algebra(ar: Array, ma: Array) -> tuple[Array, Array, Array]:
    p, q, one = len(ar), len(ma), jnp.ones(1, jnp.result_type(ar, ma))
    left, right, size = jnp.concatenate([one, -ar]), jnp.concatenate([one, ma]), max(p, q, 1)
    responses = solve(_lower_toeplitz(left, q + 1), right) if p else right
    moments = mm(_hankel(right, size + 1, q + 1), responses)
    if not p:
        return moments[0], moments[1:], one[0]
    is_lagged = np.arange(p + 1) > 0
    equations = _lower_toeplitz(left, p + 1) + _hankel(left, p + 1, p + 1) * is_lagged
    covariances, of_ar = solve(equations, jnp.column_stack([moments[: p + 1], ~is_lagged])).T
    return covariances[0], moments[1:] + mm(_hankel(ar, size, p + 1), covariances), of_ar[0]


def _moments_forward(ar: Array, ma: Array) -> tuple[tuple[Array, Array, Array], tuple]:
    shapes = [ar.shape, (len(ar) + 1, 2)]
    link, covariances = kernel_call.call("arma_moments", shapes, ar, ma)
    return (covariances[0, 0], link, covariances[0, 1]), (ar, ma, covariances)


def _moments_backward(arrays: tuple, slopes: tuple[Array, Array, Array]) -> tuple:
    shapes = [arrays[0].shape] * 2
    return tuple(kernel_call.call("arma_moments", shapes, *arrays, *slopes, option=1))


@jax.custom_vjp
def _moments_by_kernel(ar: Array, ma: Array) -> tuple[Array, Array, Array]:
    return _moments_forward(ar, ma)[0]


_moments_by_kernel.defvjp(_moments_forward, _moments_backward)


def _stationary_moments(ar: Array, ma: Array) -> tuple[Array, Array, Array]:
    """The first predictor's variance and link, and the variance that the AR would have alone."""
    if not devices.has_kernels():
        return _moments_by_algebra(ar, ma)
    size, dtype = max(len(ar), len(ma), 1), jnp.result_type(ar, ma)
    return _moments_by_kernel(*(jnp.asarray(shifted(x, 0, size), dtype) for x in (ar, ma)))


def first_predictor(ar: Array, ma: Array, columns: int) -> Predictor:
    """For the coefficients (p,) and (q,) of a stationary ARMA."""
    variance, link, _ = _stationary_moments(ar, ma)
    return Predictor(jnp.zeros((len(link), columns), link.dtype), variance, link, link)


def _advanced(ar: Array, old: Predictor, errors: Array) -> Predictor:
    def moved(x: Array) -> Array:
        rest = jnp.concatenate([x[1:], jnp.zeros_like(x[:1])])
        return rest + (shifted(ar, 0, len(x)) * x[0][..., None]).T if len(ar) else rest

    ratio, change = old.change[0] / old.variance, moved(old.change)
    return Predictor(
        moved(old.states) + old.link[:, None] * (errors / old.variance),
        old.variance - ratio * old.change[0],
        old.link - ratio * change,
        change - ratio * old.link,
    )


def scanned(ar: Array, first: Predictor, data: Array, count: Array | None = None) -> tuple:
    """`filtered`, and the predictor after the first `count` rows."""

    def step(old: Predictor, now: tuple[Array, Array]) -> tuple[Predictor, tuple[Array, Array]]:
        errors = now[1] - old.states[0]
        new = _advanced(ar, old, errors)
        if count is not None:
            new = jax.tree.map(lambda *own: jnp.where(now[0] < count, *own), new, old)
        return new, (errors, old.variance)

    last, found = axes.scan(
        step, first, (jnp.arange(len(data)), data), unroll=devices.periods_per_turn(first)
    )
    return *found, last


def _by_scan(ar: Array, variance: Array, link: Array, data: Array) -> list[Array]:
    states = jnp.zeros((len(link), data.shape[1]), data.dtype)
    return list(scanned(ar, Predictor(states, variance, link, link), data)[:2])


def filtered(ar: Array, ma: Array, data: Array) -> list[Array]:
    """The errors (T, columns) of predicting the data, and their variances (T,). It has no
    derivative."""
    _, variance, link, _ = first_predictor(ar, ma, 0)
    if not devices.has_kernels():
        return _by_scan(ar, variance, link, data)
    ar, shapes = shifted(ar, 0, len(link)), [data.shape, data.shape[:1]]
    return list(kernel_call.call("arma", shapes, ar, variance, link, data))


@jax.custom_vjp
def _sums_by_kernel(ar: Array, variance: Array, link: Array, data: Array) -> list[Array]:
    shapes = [(), (data.shape[1], data.shape[1])]
    return list(kernel_call.call("arma_sums", shapes, ar, variance, link, data))


def _forward(*arrays: Array) -> tuple[list[Array], tuple]:
    return _sums_by_kernel(*arrays), arrays


def _backward(arrays: tuple, slopes: list[Array]) -> tuple:
    shapes, slopes = [(), arrays[0].shape, arrays[0].shape], [slopes[0], symmetrize(slopes[1])]
    of_variance, of_ar, of_link = kernel_call.call("arma_sums", shapes, *arrays, *slopes, option=1)
    return of_ar, of_variance, of_link, None


_sums_by_kernel.defvjp(_forward, _backward)


def standardized(errors: Array, variances: Array, is_seen: Array) -> tuple[Array, Array]:
    """Errors of variance one, and the variances. In the other periods they are zero and one."""
    variances = jnp.where(is_seen, variances, 1)
    return jnp.where(is_seen[:, None], errors / jnp.sqrt(variances)[:, None], 0), variances


class ErrorSums(NamedTuple):
    """Over the periods. They have a gradient in the coefficients alone.

    Attributes:
        log_det: of the logs of the errors' variances. None of those can be below the innovations'
            own; where one is, rounding error has taken over, and this is NaN.
        products: of the standardised errors, (columns, columns).
        excess: how far, in logs, the roots are inside the zone by the unit circle in which the sums
            begin to lose their digits. Elsewhere it is zero.
    """

    log_det: Array
    products: Array
    excess: Array


def _excess(variance: Array, variance_of_ar: Array) -> Array:
    """Rounding errors grow with the variance of the AR alone, and sooner if the MA cancels it."""
    digits = -float(np.log(jnp.finfo(variance.dtype).eps))
    cancelled, whole = jnp.log(variance_of_ar / variance), jnp.log(variance_of_ar)
    return jnp.maximum(cancelled - 0.45 * digits, 0) + jnp.maximum(whole - 0.7 * digits, 0)


def error_sums(ar: Array, ma: Array, data: Array) -> ErrorSums:
    """For data (T, columns). After their end, the last column is NaN."""
    variance, link, variance_of_ar = _stationary_moments(ar, ma)
    excess = _excess(variance, variance_of_ar) if len(ar) else 0 * variance_of_ar
    if devices.has_kernels():
        log_det, products = _sums_by_kernel(shifted(ar, 0, len(link)), variance, link, data)
        return ErrorSums(log_det, products, excess)
    is_seen = ~jnp.isnan(data[:, -1])
    errors, variances = _by_scan(ar, variance, link, jnp.where(is_seen[:, None], data, 0))
    errors, variances = standardized(errors, variances, is_seen)
    is_accurate = variances > (0.999 if data.dtype == jnp.float64 else 0.9)
    log_det = jnp.sum(jnp.log(jnp.where(is_accurate, variances, jnp.nan)))
    return ErrorSums(log_det, mm(errors.T, errors), excess)


def continued(ar: Array, predictor: Predictor, shocks: Array) -> Array:
    """The next rows of data, whose standardised errors are `shocks`, (steps, columns)."""

    def step(old: Predictor, shock: Array) -> tuple[Predictor, Array]:
        errors = jnp.sqrt(old.variance) * shock
        return _advanced(ar, old, errors), old.states[0] + errors

    return axes.scan(step, predictor, shocks)[1]
