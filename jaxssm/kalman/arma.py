"""The filter of an ARMA with no gaps and no noise, in O(m) a period where the general takes O(m²).

From a stationary start the covariance changes by a matrix of rank one, so only that need be kept
(Morf, Sidhu and Kailath 1974; Mélard 1984). The model is

    y[t] = φ₁ y[t − 1] + … + φₚ y[t − p] + ε[t] + θ₁ ε[t − 1] + … + θ_q ε[t − q]

with `ar` = φ, (p,), and `ma` = θ, (q,). The innovations ε have variance one. There are
m = max(p, q, 1) states, and several columns of data are filtered at once.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.linalg.small import mm, symmetrize
from jaxssm.linalg.solving import solve
from jaxssm.native import axes, devices, kernel_call
from jaxssm.spec.polynomials import pad_last_axis

# The variance of y; the first predictor's `cross_cov`, (m,); and the variance of the AR alone.
_StationaryMoments: TypeAlias = tuple[Array, Array, Array]


class Predictor(NamedTuple):
    """The filter's state before a period, for several columns of data at once."""

    states: Array  # a, (m, columns); the first row is the prediction
    variance: Array  # F, of the prediction's error
    cross_cov: Array  # K, (m,), the covariance of the next states with that error
    cov_change_root: Array  # L, (m,): the states' covariance falls by L L' / F in this period


def _hankel(coefficients: Array, num_rows: int, num_columns: int) -> Array:
    """Returns the matrix of coefficients[i + j], with zeros past their end.

    It is made by tiling, since a gather would have a costly derivative.
    """
    length = max(len(coefficients), num_rows + num_columns)
    tiles = jnp.tile(pad_last_axis(coefficients, 0, length), num_rows + 1)
    return tiles[: num_rows * (length + 1)].reshape(num_rows, length + 1)[:, :num_columns]


def _lower_toeplitz(coefficients: Array, size: int) -> Array:
    """Returns the lower triangular matrix of coefficients[i − j], (size, size)."""
    return _hankel(pad_last_axis(coefficients[:size], size - 1, 2 * size - 1), size, size)[:, ::-1]


def _moments_by_algebra(ar: Array, ma: Array) -> _StationaryMoments:
    """Returns the stationary moments, by solving for the autocovariances γ of y.

    With ψ the impulse responses and θ₀ = 1, the equations are

        γ(k) − Σⱼ φⱼ γ(|k − j|) = Σⱼ θ[k + j] ψ[j],    for k = 0, …, p.
    """
    p = len(ar)
    q = len(ma)
    m = max(p, q, 1)
    one = jnp.ones(1, jnp.result_type(ar, ma))
    ar_polynomial = jnp.concatenate([one, -ar])
    ma_polynomial = jnp.concatenate([one, ma])
    responses = solve(_lower_toeplitz(ar_polynomial, q + 1), ma_polynomial) if p else ma_polynomial
    ma_terms = mm(_hankel(ma_polynomial, m + 1, q + 1), responses)
    if not p:
        return ma_terms[0], ma_terms[1:], one[0]
    is_lagged = np.arange(p + 1) > 0
    equations = _lower_toeplitz(ar_polynomial, p + 1)
    equations += _hankel(ar_polynomial, p + 1, p + 1) * is_lagged
    # The second right side, (1, 0, …, 0), is that of the AR without the MA.
    right_sides = jnp.column_stack([ma_terms[: p + 1], ~is_lagged])
    autocovariances, ar_autocovariances = solve(equations, right_sides).T
    variance = autocovariances[0]
    cross_cov = ma_terms[1:] + mm(_hankel(ar, m, p + 1), autocovariances)
    return variance, cross_cov, ar_autocovariances[0]


def _moments_forward(ar: Array, ma: Array) -> tuple[_StationaryMoments, tuple[Array, ...]]:
    """Returns the kernel's moments, and the arrays that `_moments_backward` needs."""
    shapes = [ar.shape, (len(ar) + 1, 2)]
    cross_cov, autocovariances = kernel_call.call("arma_moments", shapes, ar, ma)
    return (autocovariances[0, 0], cross_cov, autocovariances[0, 1]), (ar, ma, autocovariances)


def _moments_backward(
    saved_arrays: tuple[Array, ...], cotangents: _StationaryMoments
) -> tuple[Array, Array]:
    """Returns the gradients in `ar` and `ma`, from those in the moments."""
    ar, ma, autocovariances = saved_arrays
    ar_gradient, ma_gradient = kernel_call.call(
        "arma_moments", [ar.shape, ar.shape], ar, ma, autocovariances, *cotangents, option=1
    )
    return ar_gradient, ma_gradient


@jax.custom_vjp
def _moments_by_kernel(ar: Array, ma: Array) -> _StationaryMoments:
    """Returns what `_moments_by_algebra` does, for coefficients that are both padded to (m,)."""
    moments, _ = _moments_forward(ar, ma)
    return moments


_moments_by_kernel.defvjp(_moments_forward, _moments_backward)


def _stationary_moments(ar: Array, ma: Array) -> _StationaryMoments:
    """Returns the first predictor's `variance` and `cross_cov`, and the AR's variance alone."""
    if not devices.has_kernels():
        return _moments_by_algebra(ar, ma)
    m = max(len(ar), len(ma), 1)
    dtype = jnp.result_type(ar, ma)
    padded_ar = jnp.asarray(pad_last_axis(ar, 0, m), dtype)
    padded_ma = jnp.asarray(pad_last_axis(ma, 0, m), dtype)
    return _moments_by_kernel(padded_ar, padded_ma)


def first_predictor(ar: Array, ma: Array, num_columns: int) -> Predictor:
    """Returns the predictor of a stationary ARMA before any data."""
    variance, cross_cov, _ = _stationary_moments(ar, ma)
    states = jnp.zeros((len(cross_cov), num_columns), cross_cov.dtype)
    return Predictor(states, variance, cross_cov, cov_change_root=cross_cov)


def _advance(ar: Array, predictor: Predictor, errors: Array) -> Predictor:
    """Returns the next period's predictor, from this period's errors v, (columns,).

    With A the transition, and ρ = L[0] / F:

        a ← A a + K v / F,    F ← F − ρ L[0],    K ← K − ρ A L,    L ← A L − ρ K
    """

    def apply_transition(x: Array) -> Array:
        shifted_up = jnp.concatenate([x[1:], jnp.zeros_like(x[:1])])
        if not len(ar):
            return shifted_up
        return shifted_up + (pad_last_axis(ar, 0, len(x)) * x[0][..., None]).T

    a, F, K, L = predictor
    rho = L[0] / F
    AL = apply_transition(L)
    return Predictor(
        states=apply_transition(a) + K[:, None] * (errors / F),
        variance=F - rho * L[0],
        cross_cov=K - rho * AL,
        cov_change_root=AL - rho * K,
    )


def scan_filter(
    ar: Array, predictor: Predictor, columns: Array, num_rows: Array | None = None
) -> tuple[Array, Array, Predictor]:
    """Filters data (T, columns) by a scan that starts from `predictor`.

    Returns the prediction errors (T, columns), their variances (T,), and the predictor after the
    first `num_rows` rows, by default all.
    """

    def step(
        before: Predictor, numbered_row: tuple[Array, Array]
    ) -> tuple[Predictor, tuple[Array, Array]]:
        t, row = numbered_row
        errors = row - before.states[0]
        after = _advance(ar, before, errors)
        if num_rows is not None:
            after = jax.tree.map(lambda new, old: jnp.where(t < num_rows, new, old), after, before)
        return after, (errors, before.variance)

    numbered_rows = jnp.arange(len(columns)), columns
    last_predictor, (errors, variances) = axes.scan(
        step, predictor, numbered_rows, unroll=devices.periods_to_unroll(predictor)
    )
    return errors, variances, last_predictor


def _errors_by_scan(ar: Array, variance: Array, cross_cov: Array, columns: Array) -> list[Array]:
    """Returns the prediction errors and their variances, from the stationary moments."""
    states = jnp.zeros((len(cross_cov), columns.shape[1]), columns.dtype)
    errors, variances, _ = scan_filter(
        ar, Predictor(states, variance, cross_cov, cross_cov), columns
    )
    return [errors, variances]


def prediction_errors(ar: Array, ma: Array, columns: Array) -> list[Array]:
    """Returns the errors (T, columns) of predicting the data, and their variances (T,).

    It has no derivative.
    """
    _, variance, cross_cov, _ = first_predictor(ar, ma, 0)
    if not devices.has_kernels():
        return _errors_by_scan(ar, variance, cross_cov, columns)
    padded_ar = pad_last_axis(ar, 0, len(cross_cov))
    shapes = [columns.shape, columns.shape[:1]]
    return list(kernel_call.call("arma", shapes, padded_ar, variance, cross_cov, columns))


@jax.custom_vjp
def _sums_by_kernel(ar: Array, variance: Array, cross_cov: Array, columns: Array) -> list[Array]:
    """Returns `log_det` and `products` of `ErrorSums`, for `ar` padded to (m,)."""
    num_columns = columns.shape[1]
    shapes = [(), (num_columns, num_columns)]
    return list(kernel_call.call("arma_sums", shapes, ar, variance, cross_cov, columns))


def _sums_forward(*arguments: Array) -> tuple[list[Array], tuple[Array, ...]]:
    return _sums_by_kernel(*arguments), arguments


def _sums_backward(
    arguments: tuple[Array, ...], cotangents: list[Array]
) -> tuple[Array, Array, Array, None]:
    """Returns the gradients in the arguments of `_sums_by_kernel`, with none for the data."""
    ar, *_ = arguments
    log_det_cotangent, products_cotangent = cotangents
    variance_gradient, ar_gradient, cross_cov_gradient = kernel_call.call(
        "arma_sums",
        [(), ar.shape, ar.shape],
        *arguments,
        log_det_cotangent,
        symmetrize(products_cotangent),
        option=1,
    )
    return ar_gradient, variance_gradient, cross_cov_gradient, None


_sums_by_kernel.defvjp(_sums_forward, _sums_backward)


def standardize_errors(errors: Array, variances: Array, is_observed: Array) -> tuple[Array, Array]:
    """Returns the errors (T, columns) scaled to variance one, and the variances (T,).

    In a period that is not observed, the errors are zero and the variance is one.
    """
    variances = jnp.where(is_observed, variances, 1)
    return jnp.where(is_observed[:, None], errors / jnp.sqrt(variances)[:, None], 0), variances


class ErrorSums(NamedTuple):
    """The sums over the periods that make a likelihood. They have a gradient in φ and θ alone.

    Attributes:
        log_det: the sum of the logs of the errors' variances. None of those can be below the
            innovations' variance; where one is, rounding error has taken over, and this is NaN.
        products: the cross-products of the standardised errors, (columns, columns).
        excess: how far, in logs, the roots are inside the zone by the unit circle in which the sums
            begin to lose their digits. Elsewhere it is zero.
    """

    log_det: Array
    products: Array
    excess: Array


def _measure_excess(variance: Array, ar_variance: Array) -> Array:
    """Returns `ErrorSums.excess`, from the variances of the ARMA and of its AR alone.

    Rounding errors grow with the variance of the AR alone, and sooner if the MA cancels it.
    """
    log_precision = -float(np.log(jnp.finfo(variance.dtype).eps))
    log_cancellation = jnp.log(ar_variance / variance)
    log_ar_variance = jnp.log(ar_variance)
    cancellation_excess = jnp.maximum(log_cancellation - 0.45 * log_precision, 0)
    variance_excess = jnp.maximum(log_ar_variance - 0.7 * log_precision, 0)
    return cancellation_excess + variance_excess


def error_sums(ar: Array, ma: Array, columns: Array) -> ErrorSums:
    """Returns the sums for data (T, columns).

    Rows of padding may follow the data. They are marked by a NaN in the last column.
    """
    variance, cross_cov, ar_variance = _stationary_moments(ar, ma)
    excess = _measure_excess(variance, ar_variance) if len(ar) else 0 * ar_variance
    if devices.has_kernels():
        padded_ar = pad_last_axis(ar, 0, len(cross_cov))
        log_det, products = _sums_by_kernel(padded_ar, variance, cross_cov, columns)
        return ErrorSums(log_det, products, excess)
    is_observed = ~jnp.isnan(columns[:, -1])
    columns_without_nan = jnp.where(is_observed[:, None], columns, 0)
    errors, variances = _errors_by_scan(ar, variance, cross_cov, columns_without_nan)
    errors, variances = standardize_errors(errors, variances, is_observed)
    min_variance = 0.999 if columns.dtype == jnp.float64 else 0.9
    log_det = jnp.sum(jnp.log(jnp.where(variances > min_variance, variances, jnp.nan)))
    return ErrorSums(log_det, mm(errors.T, errors), excess)


def continue_series(ar: Array, predictor: Predictor, shocks: Array) -> Array:
    """Returns the next rows of data, whose standardised errors are `shocks`, (steps, columns)."""

    def step(before: Predictor, shock: Array) -> tuple[Predictor, Array]:
        errors = jnp.sqrt(before.variance) * shock
        return _advance(ar, before, errors), before.states[0] + errors

    _, rows = axes.scan(step, predictor, shocks)
    return rows
