"""The stationary covariance P = A P A' + Q and mean x = A x + c of a VAR(1)."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxssm.aliases import AnyArray, ArrayT
from jaxssm.linalg.small import matmul, mm, symmetrize
from jaxssm.native import axes
from jaxssm.programs.trees import array_namespace

# The number of rounds done, the power of A that the next terms begin with, and the sum so far.
_DoublingState: TypeAlias = tuple[Array | np.int32, AnyArray, AnyArray]


def unit_root_margin(dtype: DTypeLike) -> float:
    """Returns the distance from the unit circle within which an eigenvalue counts as on it."""
    return float(64 * jnp.finfo(dtype).eps ** 0.9)


def _sum_by_doubling(a: AnyArray, q: ArrayT, is_two_sided: bool = True) -> ArrayT:
    """Returns Σ Aᵏ Q A'ᵏ over k ≥ 0 or, unless `is_two_sided`, Σ Aᵏ Q. NaN if Aᵏ does not vanish.

    Each round doubles the number of terms: it takes S to S + A S A', and then A to A².
    """
    xp = array_namespace(a, q)
    negligible = float(jnp.finfo(a.dtype).eps) ** 2
    multiply = matmul if xp is np else mm
    # About as many as make the powers of an eigenvalue at the margin negligible.
    max_rounds = int(np.log2(-np.log(negligible) / unit_root_margin(a.dtype)))

    def is_unfinished(state: _DoublingState) -> Array:
        rounds, power, _ = state
        return (rounds < max_rounds) & (xp.abs(power).max() > negligible)

    def double_terms(state: _DoublingState) -> _DoublingState:
        rounds, power, total = state
        later_terms = multiply(power, total)
        if is_two_sided:
            later_terms = multiply(later_terms, power.T)
        return rounds + 1, multiply(power, power), total + later_terms

    state: _DoublingState = np.int32(0), a, q
    if xp is np:
        with np.errstate(all="ignore"):
            while is_unfinished(state):
                state = double_terms(state)
    else:
        state = axes.while_loop(is_unfinished, double_terms, state)
    _, power, total = state
    return xp.where(xp.abs(power).max() <= negligible, total, np.nan)


def solve_lyapunov(a: AnyArray, q: ArrayT) -> ArrayT:
    """Returns the P, (m, m), for which P = A P A' + Q; NaN unless A's spectral radius ρ is below 1.

    It takes O(m³ log(1/(1 − ρ))). Derivatives of any order solve the same equation again, with
    another right side.
    """
    if a.shape[0] == 1:
        is_stable = array_namespace(a).abs(a) < 1 - unit_root_margin(a.dtype)
        return q / array_namespace(a).where(is_stable, (1 - a) * (1 + a), jnp.nan)
    if array_namespace(a, q) is np:
        return symmetrize(_sum_by_doubling(a, q))
    a, q = axes.with_shared_axes((a, q))
    solution = jax.lax.custom_linear_solve(
        lambda p: p - mm(mm(a, p), a.T),
        q,
        solve=lambda _, right: _sum_by_doubling(a, right),
        transpose_solve=lambda _, right: _sum_by_doubling(a.T, right),
    )
    return symmetrize(solution)


def stationary_mean(a: Array, c: Array) -> Array:
    """Returns the x, (m,), for which x = A x + c.

    It sums Aᵏ c by doubling, since LAPACK would wake threads, which takes longer than a filter.
    So with several states it is NaN unless A is stable. Derivatives solve the same equation again.
    """
    if a.shape[0] == 1:
        return c / (1 - a[0])
    a, column = axes.with_shared_axes((a, c[:, None]))
    solution = jax.lax.custom_linear_solve(
        lambda x: x - mm(a, x),
        column,
        solve=lambda _, right: _sum_by_doubling(a, right, is_two_sided=False),
        transpose_solve=lambda _, right: _sum_by_doubling(a.T, right, is_two_sided=False),
    )
    return solution[:, 0]
