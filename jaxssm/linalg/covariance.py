"""Covariance matrices that may be singular. No result depends on the units of a variable."""

from types import ModuleType

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxssm.linalg.small import symmetrize
from jaxssm.native import axes

# Two halves of a covariance matrix may differ by this much, as correlations. That admits
# rounding and finite differences, and catches a Cholesky factor passed by mistake.
ASYMMETRY = 1e-3


def rank_tolerance(dtype: DTypeLike) -> float:
    """A column that earlier ones explain to this share of its length adds no rank."""
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


def ldl(cov: Array) -> tuple[Array, Array]:
    """Unit lower triangular L and d ≥ 0 with L diag(d) L' = cov. A zero pivot is allowed."""
    size = cov.shape[0]
    index = jnp.arange(size)
    floor = size * jnp.finfo(cov.dtype).eps * jnp.diagonal(cov)

    def eliminate(rest: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        row = rest[j]
        zero = row[j] <= floor[j]
        column = jnp.where((index > j) & ~zero, row / jnp.where(zero, 1, row[j]), 0)
        return rest - jnp.outer(column, row), (column, jnp.where(zero, 0, row[j]))

    columns, pivots = axes.scan(eliminate, symmetrize(cov), index)[1]
    return columns.T + jnp.eye(size, dtype=cov.dtype), pivots


def safe_sqrt(x: Array) -> Array:
    """A square root whose derivative at zero is zero rather than infinite."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def square_root(cov: Array) -> Array:
    """A lower triangular S with S S' = cov."""
    lower, pivots = ldl(cov)
    return lower * safe_sqrt(pivots)


def is_symmetric(cov: Array, xp: ModuleType = jnp) -> Array:
    root = xp.sqrt(xp.abs(xp.diagonal(cov, axis1=-2, axis2=-1)))
    return xp.all(xp.abs(cov - cov.mT) <= ASYMMETRY * root[..., None] * root[..., None, :])


def padded_correlation(cov: Array, xp: ModuleType = jnp) -> Array:
    """A matrix that is positive definite if `cov` is positive semidefinite up to rounding."""
    variance = xp.diagonal(cov, axis1=-2, axis2=-1)
    root = xp.sqrt(xp.where(variance > 0, variance, 1))
    scaled = symmetrize(cov) / root[..., None] / root[..., None, :]
    # A variable without variance can have no covariance.
    scaled = xp.where((variance[..., None] <= 0) & (cov != 0), xp.nan, scaled)
    return scaled + xp.finfo(cov.dtype).eps ** 0.5 * xp.eye(cov.shape[-1], dtype=cov.dtype)


def is_covariance(cov: Array) -> Array:
    """Whether every matrix in the stack is symmetric and positive semidefinite."""
    factor = jnp.linalg.cholesky(padded_correlation(cov))
    return is_symmetric(cov) & jnp.all(jnp.isfinite(factor))
