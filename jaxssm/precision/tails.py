"""Standard normals, or a Student-t in their place."""

import math

import jax.numpy as jnp
from jax import Array

from jaxssm.native import random


def white_draws(key: Array, like: Array, count: int, df: float | None) -> Array:
    """(*like.shape, count) standard normals, or standard multivariate Student-t."""
    first, second = random.split(key)
    normals = random.normal(first, (*like.shape, count), like.dtype)
    if df is None:
        return normals
    return normals * jnp.sqrt(
        0.5 * df / random.gamma(second, jnp.full(count, 0.5 * df, like.dtype))
    )


def log_kernel(squares: Array, size: int, df: float | None) -> Array:
    """Their log-density, less that of the normal at its peak, from their squared length."""
    if df is None:
        return -0.5 * squares
    constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - 0.5 * size * math.log(df / 2)
    return constant - 0.5 * (df + size) * jnp.log1p(squares / df)
