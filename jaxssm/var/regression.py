"""A VAR as a regression on its own lags, and least squares."""

from typing import NamedTuple

import numpy as np

from jaxssm.aliases import AnyArray, ArrayT
from jaxssm.programs.trees import array_namespace


def build_lag_regression(
    y: ArrayT, lags: int, exogenous: AnyArray | None = None
) -> tuple[ArrayT, ArrayT]:
    """Returns the rows of y after the first `lags`, and their regressors x.

    Args:
        y: (T, n).
        exogenous: (T, m), which become the last columns of x.

    Returns:
        (T − lags, n) and (T − lags, 1 + n lags + m), where x[t] is [1, y[t − 1], …, y[t − lags],
        exogenous[t]].
    """
    xp = array_namespace(y, exogenous)
    columns = [xp.ones(len(y) - lags), *(y[lags - k : len(y) - k] for k in range(1, lags + 1))]
    if exogenous is not None:
        columns.append(exogenous[lags:])
    return y[lags:], xp.column_stack(columns)


class LeastSquares(NamedTuple):
    """The regression of n series on k regressors.

    Attributes:
        coefficients: (n, k).
        cov: the covariance of the errors, (n, n), with no correction for degrees of freedom.
        inverse_gram: the inverse of xᵀx, (k, k).
    """

    coefficients: np.ndarray
    cov: np.ndarray
    inverse_gram: np.ndarray


def least_squares(y: np.ndarray, x: np.ndarray) -> LeastSquares:
    """Regresses y (T, n) on x (T, k). The columns of x are scaled to length one first, so that
    their units do not decide which of them count as collinear."""
    norms = np.linalg.norm(x, axis=0)
    norms = np.where(norms > 0, norms, 1)
    pseudo_inverse = np.linalg.pinv(x / norms) / norms[:, None]
    coefficients = pseudo_inverse @ y
    errors = y - x @ coefficients
    cov = errors.T @ errors / len(y)
    return LeastSquares(coefficients.T, cov, pseudo_inverse @ pseudo_inverse.T)
