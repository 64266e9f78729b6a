"""Polynomials in the lag operator B, as their coefficients from B¹ on, along the last axis."""

import numpy as np

from jaxssm.aliases import AnyArray, ArrayT, Params
from jaxssm.programs.trees import array_namespace


def pad_last_axis(array: ArrayT, offset: int, size: int) -> ArrayT:
    """Pads the last axis to `size` with zeros, of which `offset` come first."""
    trailing_zeros = size - offset - array.shape[-1]
    pad_widths = [(0, 0)] * (array.ndim - 1) + [(offset, trailing_zeros)]
    return array_namespace(array).pad(array, pad_widths)


def multiply_polynomials(ordinary: ArrayT, seasonal: ArrayT, period: int, sign: int) -> ArrayT:
    """Returns the coefficients c, (…, p + period P), of the product of two lag polynomials.

        1 + sign Σ c[k] Bᵏ = (1 + sign Σ ordinary[i] Bⁱ) (1 + sign Σ seasonal[j] B^(j period))

    `ordinary` is (…, p) and `seasonal` (…, P). `sign` is −1 for an AR and 1 for an MA.
    """
    seasonal_order = seasonal.shape[-1]
    degree = ordinary.shape[-1] + period * seasonal_order
    coefficients = pad_last_axis(ordinary, 0, degree)
    for j in range(1, seasonal_order + 1):
        seasonal_lag = np.eye(1, degree, j * period - 1)[0]
        lagged_polynomial = seasonal_lag + sign * pad_last_axis(ordinary, j * period, degree)
        coefficients = coefficients + seasonal[..., j - 1 : j] * lagged_polynomial
    return coefficients


def differencing_polynomial(order: int, seasonal_order: int, period: int) -> np.ndarray:
    """Returns the c for which 1 − Σ c[k] Bᵏ = (1 − B)^order (1 − B^period)^seasonal_order."""
    coefficients: np.ndarray = np.zeros(0)
    for lag in [1] * order + [period] * seasonal_order:
        coefficients = multiply_polynomials(coefficients, np.ones(1), lag, -1)
    return coefficients


def lag_polynomials(params: Params, period: int) -> tuple[AnyArray, AnyArray]:
    """Returns the AR and the MA coefficients of a seasonal ARMA, with its factors multiplied out.

    `params` may hold any of "ar", "ma", "seasonal_ar" and "seasonal_ma".
    """
    empty = np.zeros(0)
    ar = multiply_polynomials(params.get("ar", empty), params.get("seasonal_ar", empty), period, -1)
    ma = multiply_polynomials(params.get("ma", empty), params.get("seasonal_ma", empty), period, 1)
    return ar, ma
