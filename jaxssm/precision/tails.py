"""The standardised draws behind a proposal: normal, or Student-t for heavier tails."""

import math

import jax.numpy as jnp
from jax import Array

from jaxssm.native import random


def draw_standardized(key: Array, example: Array, num_draws: int, df: float | None) -> Array:
    """Returns draws with the shape and dtype of `example`, stacked along a last axis.

    A draw is standard normal or, with `df`, standard multivariate Student-t: a normal over
    √(χ² / df), with one χ² for the whole draw.
    """
    normal_key, gamma_key = random.split(key)
    normals = random.normal(normal_key, (*example.shape, num_draws), example.dtype)
    if df is None:
        return normals
    half_chi_squares = random.gamma(gamma_key, jnp.full(num_draws, 0.5 * df, example.dtype))
    return normals * jnp.sqrt(0.5 * df / half_chi_squares)


def log_kernel(squared_length: Array, dimension: int, df: float | None) -> Array:
    """Returns the log-density of such a draw, less that of the standard normal at zero."""
    if df is None:
        return -0.5 * squared_length
    log_gamma_ratio = math.lgamma((df + dimension) / 2) - math.lgamma(df / 2)
    constant = log_gamma_ratio - 0.5 * dimension * math.log(df / 2)
    return constant - 0.5 * (df + dimension) * jnp.log1p(squared_length / df)
