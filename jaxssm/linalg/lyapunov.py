"""The discrete Lyapunov equation P = A P A' + Q."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxssm.linalg.small import matmul, mm, symmetrize
from jaxssm.native import axes
from jaxssm.programs.trees import namespace


def unit_root_margin(dtype: DTypeLike) -> float:
    """An eigenvalue this close to the unit circle cannot be told from one on it."""
    return float(64 * jnp.finfo(dtype).eps ** 0.9)


def _doubling(a: Array, q: Array, is_two_sided: bool = True) -> Array:
    """Sums A^k Q A'^k, or else A^k Q, doubling the number of terms each round. NaN if A^k does not
    vanish."""
    xp, negligible = namespace(a, q), float(jnp.finfo(a.dtype).eps) ** 2
    times = matmul if xp is np else mm
    rounds = int(np.log2(-np.log(negligible) / unit_root_margin(a.dtype)))

    def unfinished(state: tuple[Any, Array, Array]) -> Array:
        return (state[0] < rounds) & (abs(state[1]).max() > negligible)

    def double(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        count, power, total = state
        later = times(power, total)
        later = times(later, power.T) if is_two_sided else later
        return count + 1, times(power, power), total + later

    state: Any = np.int32(0), a, q
    if xp is np:
        with np.errstate(all="ignore"):
            while unfinished(state):
                state = double(state)
    else:
        state = axes.while_loop(unfinished, double, state)
    return xp.where(abs(state[1]).max() <= negligible, state[2], np.nan)


def solve_lyapunov(a: Array, q: Array) -> Array:
    """The stationary covariance, in O(m³ log(1/(1 − ρ))); NaN unless the spectral radius ρ < 1.

    Derivatives of any order solve the same equation again, with another right side.
    """
    if a.shape[0] == 1:
        stable = abs(a) < 1 - unit_root_margin(a.dtype)
        return q / namespace(a).where(stable, (1 - a) * (1 + a), jnp.nan)
    if namespace(a, q) is np:
        return symmetrize(_doubling(a, q))
    a, q = axes.alike((a, q))
    solution = jax.lax.custom_linear_solve(
        lambda p: p - mm(mm(a, p), a.T),
        q,
        solve=lambda _, right: _doubling(a, right),
        transpose_solve=lambda _, right: _doubling(a.T, right),
    )
    return symmetrize(solution)


def stationary_mean(a: Array, c: Array) -> Array:
    """Solves x = A x + c, likewise. LAPACK would wake threads, which takes longer than a filter."""
    if a.shape[0] == 1:
        return c / (1 - a[0])
    a, column = axes.alike((a, c[:, None]))
    return jax.lax.custom_linear_solve(
        lambda x: x - mm(a, x),
        column,
        solve=lambda _, right: _doubling(a, right, False),
        transpose_solve=lambda _, right: _doubling(a.T, right, False),
    )[:, 0]
