"""Factors and tests covariance matrices that may be singular.

No result depends on the units of a variable.
"""

from types import ModuleType

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxssm.aliases import AnyArray
from jaxssm.linalg.small import symmetrize
from jaxssm.native import axes

# Two halves of a covariance matrix may differ by this much, as correlations. That admits
# rounding and finite differences, and catches a Cholesky factor passed by mistake.
_MAX_ASYMMETRY = 1e-3


def rank_tolerance(dtype: DTypeLike) -> float:
    """Returns the tolerance for deciding a rank.

    A column adds no rank if the earlier ones explain all but this share of its length.
    """
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


def ldl(cov: Array) -> tuple[Array, Array]:
    """Returns a unit lower triangular L, (k, k), and d ≥ 0, (k,), with L diag(d) L' = cov.

    A pivot that is zero up to rounding is set to zero, and so is the column of L below it.
    """
    size = cov.shape[0]
    indices = jnp.arange(size)
    rounding_errors = size * jnp.finfo(cov.dtype).eps * jnp.diagonal(cov)

    def eliminate(remainder: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        row = remainder[j]
        is_zero = row[j] <= rounding_errors[j]
        column = jnp.where((indices > j) & ~is_zero, row / jnp.where(is_zero, 1, row[j]), 0)
        remainder = remainder - jnp.outer(column, row)
        pivot = jnp.where(is_zero, 0, row[j])
        return remainder, (column, pivot)

    _, (columns, pivots) = axes.scan(eliminate, symmetrize(cov), indices)
    return columns.T + jnp.eye(size, dtype=cov.dtype), pivots


def safe_sqrt(x: Array) -> Array:
    """Returns the square root, with a derivative at zero that is zero rather than infinite."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def square_root(cov: Array) -> Array:
    """Returns a lower triangular S, (k, k), with S S' = cov."""
    lower, pivots = ldl(cov)
    return lower * safe_sqrt(pivots)


def is_symmetric(cov: AnyArray, xp: ModuleType = jnp) -> Array:
    """Returns whether all matrices (…, k, k) are nearly symmetric.

    `xp` is the module to compute with: `numpy` or `jax.numpy`.
    """
    std = xp.sqrt(xp.abs(xp.diagonal(cov, axis1=-2, axis2=-1)))
    return xp.all(xp.abs(cov - cov.mT) <= _MAX_ASYMMETRY * std[..., None] * std[..., None, :])


def jittered_correlation(cov: AnyArray, xp: ModuleType = jnp) -> Array:
    """Returns the correlations (…, k, k), with √eps added to their diagonal.

    They are positive definite if `cov` is positive semidefinite up to rounding.
    """
    variance = xp.diagonal(cov, axis1=-2, axis2=-1)
    std = xp.sqrt(xp.where(variance > 0, variance, 1))
    correlation = symmetrize(cov) / std[..., None] / std[..., None, :]
    # A variable without variance can have no covariance.
    correlation = xp.where((variance[..., None] <= 0) & (cov != 0), xp.nan, correlation)
    return correlation + xp.finfo(cov.dtype).eps ** 0.5 * xp.eye(cov.shape[-1], dtype=cov.dtype)


def is_covariance(cov: Array) -> Array:
    """Returns whether all matrices (…, k, k) are symmetric and positive semidefinite."""
    factor = jnp.linalg.cholesky(jittered_correlation(cov))
    return is_symmetric(cov) & jnp.all(jnp.isfinite(factor))
