"""The discrete Lyapunov equation P = A P A' + Q."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxssm.linalg.small import mm, symmetrize


def unit_root_margin(dtype: DTypeLike) -> float:
    """An eigenvalue this close to the unit circle cannot be told from one on it."""
    return float(64 * jnp.finfo(dtype).eps ** 0.9)


def _doubling(a: Array, q: Array) -> Array:
    """Sums A^k Q A'^k, doubling the number of terms each round. NaN if A^k does not vanish."""
    negligible = float(jnp.finfo(a.dtype).eps) ** 2
    rounds = int(np.log2(-np.log(negligible) / unit_root_margin(a.dtype)))

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] < rounds) & (jnp.max(jnp.abs(state[1])) > negligible)

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, power, total = state
        return count + 1, mm(power, power), total + mm(mm(power, total), power.T)

    _, power, total = jax.lax.while_loop(unfinished, double, (jnp.int32(0), a, q))
    return jnp.where(jnp.max(jnp.abs(power)) <= negligible, total, jnp.nan)


def solve_lyapunov(a: Array, q: Array) -> Array:
    """The stationary covariance, in O(m³ log(1/(1 − ρ))); NaN unless the spectral radius ρ < 1.

    Derivatives of any order solve the same equation again, with another right side.
    """
    if a.shape[0] == 1:
        stable = jnp.abs(a) < 1 - unit_root_margin(a.dtype)
        return q / jnp.where(stable, (1 - a) * (1 + a), jnp.nan)
    solution = jax.lax.custom_linear_solve(
        lambda p: p - mm(mm(a, p), a.T),
        q,
        solve=lambda _, right: _doubling(a, right),
        transpose_solve=lambda _, right: _doubling(a.T, right),
    )
    return symmetrize(solution)
