"""Polynomials in the lag operator B, as their coefficients from B¹ on, along the last axis."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxssm.programs.trees import namespace


def shifted(coefficients: Any, before: int, size: int) -> Any:
    """With zeros before and after, `size` in all."""
    after = size - before - coefficients.shape[-1]
    margins = [(0, 0)] * (coefficients.ndim - 1) + [(before, after)]
    return namespace(coefficients).pad(coefficients, margins)


def product(plain: Any, seasonal: Any, period: int, sign: int) -> Any:
    """The c for which 1 + sign Σ c B = (1 + sign Σ plain B) (1 + sign Σ seasonal B^period)."""
    count = seasonal.shape[-1]
    size = plain.shape[-1] + period * count
    total = shifted(plain, 0, size)
    for j in range(1, count + 1):
        factor = np.eye(1, size, j * period - 1)[0] + sign * shifted(plain, j * period, size)
        total = total + seasonal[..., j - 1 : j] * factor
    return total


def differencing(plain: int, seasonal: int, period: int) -> np.ndarray:
    """The c for which 1 − Σ c B = (1 − B)^plain (1 − B^period)^seasonal."""
    total = np.zeros(0)
    for lag in [1] * plain + [period] * seasonal:
        total = product(total, np.ones(1), lag, -1)
    return total


def lag_polynomials(values: Mapping[str, Any], period: int) -> tuple[Any, Any]:
    """The AR and MA coefficients of a seasonal ARMA, from whichever of its four parts it has."""
    none = np.zeros(0)
    return (
        product(values.get("ar", none), values.get("seasonal_ar", none), period, -1),
        product(values.get("ma", none), values.get("seasonal_ma", none), period, 1),
    )
