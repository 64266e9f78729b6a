"""The forward pass, as a scan.

A period's observations are taken in blocks: all at once by the conventional filter, and one at
a time by the univariate filter (Strickland et al. 2009, equations 13 and 14). Both give the
same standardised innovations, because both factor their covariance in the order of the series.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.kalman.start import Start
from jaxssm.linalg.small import cholesky, lower_inverse, mm, symmetrize
from jaxssm.native import axes
from jaxssm.spec.system import System, as_matrix, scan_periods

Carry = TypeVar("Carry")


class Rows(NamedTuple):
    """The observations that the filter takes, with time axes as in `System`."""

    values: Array  # (T, k), less the intercept, and zero in the gaps
    seen: Array  # (T, k)
    design: Array  # (…, k, m)
    noise: Array  # (…, k, k) or (…, 1, k)


class State(NamedTuple):
    """Given δ, the state is N(mean + loadings δ, cov)."""

    mean: Array
    loadings: Array
    cov: Array


class Innovations(NamedTuple):
    """A block's innovations v, with covariance ±L L', standardised."""

    values: Array  # L⁻¹ v at δ = 0, (k,)
    loadings: Array  # its loadings on δ, (k, q)
    gain: Array  # its covariance with the state, (k, m)
    inverse: Array  # L⁻¹, (k, k)
    scale: Array  # the diagonal of L, times that sign


class Tape(NamedTuple):
    """What the forward pass leaves. Innovations have leading axes (T, blocks)."""

    predicted: State
    filtered: State
    innovations: Innovations


def blocks(rows: Rows, sequential: bool) -> Rows:
    """One period's rows as a stack of blocks. A gap becomes an observation of pure noise."""
    values, seen, design, noise = rows
    design = jnp.where(seen[:, None], design, 0)
    if sequential:
        noise = jnp.where(seen, noise[0], 1)
        return Rows(values[:, None], seen[:, None], design[:, None], noise[:, None, None])
    identity = jnp.eye(len(seen), dtype=values.dtype)
    noise = jnp.where(seen[:, None] & seen, as_matrix(noise), identity)
    return Rows(values[None], seen[None], design[None], noise[None])


def scan_blocks(
    step: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, stack: Any, reverse: bool = False
) -> tuple[Carry, Any]:
    """`lax.scan`, but with no loop around a single block."""
    if len(jax.tree.leaves(stack)[0]) > 1:
        return axes.scan(step, carry, stack, reverse=reverse)
    carry, result = step(carry, jax.tree.map(lambda leaf: leaf[0], stack))
    return carry, jax.tree.map(lambda leaf: leaf[None], result)


def update(
    state: State, block: Rows, reference: Array, signed: bool = False
) -> tuple[State, Innovations]:
    """Conditions the state on a block of observations.

    An innovation whose variance is rounding error beside the states' variances `reference`
    has no density, and makes the result NaN.
    """
    design = block.design
    moment = mm(design, state.cov)
    cov = mm(moment, design.T) + block.noise
    sign = jnp.sign(cov[0, 0]) if signed else 1
    lower = cholesky(sign * cov)
    scale = jnp.diagonal(lower)
    rounding = 4 * jnp.finfo(scale.dtype).eps * mm(design**2, reference)
    inverse = lower_inverse(lower) * jnp.where(scale**2 > rounding, 1, jnp.nan).astype(scale.dtype)
    values = mm(inverse, block.values - mm(design, state.mean))
    loadings = -mm(inverse, mm(design, state.loadings))
    gain = mm(inverse, moment)

    # Joseph's form: the last term is zero but for the rounding error of the one before.
    pull = sign * gain.T
    cov, kalman_gain = state.cov - mm(pull, gain), mm(pull, inverse)
    cov -= mm(mm(cov, design.T) - mm(kalman_gain, block.noise), kalman_gain.T)
    filtered = State(state.mean + mm(pull, values), state.loadings + mm(pull, loadings), cov)
    return filtered, Innovations(values, loadings, gain, inverse, sign * scale)


def predict(state: State, transition: Array, intercept: Array, noise: Array) -> State:
    """The next period's state, A x + c + η, from A (m, m), c (m,) and the noise array of η."""
    cov = symmetrize(mm(mm(transition, state.cov), transition.T)) + as_matrix(noise)
    return State(mm(transition, state.mean) + intercept, mm(transition, state.loadings), cov)


def run_filter(system: System, rows: Rows, start: Start, sequential: bool) -> Tape:
    def step(predicted: State, now: tuple[Rows, Array, Array, Array]) -> tuple[State, Tape]:
        reference = jnp.maximum(jnp.diagonal(predicted.cov), jnp.diagonal(start.cov))
        filtered, innovations = scan_blocks(
            lambda state, block: update(state, block, reference, system.signed),
            predicted,
            blocks(now[0], sequential),
        )
        return predict(filtered, *now[1:]), Tape(predicted, filtered, innovations)

    arrays = (rows, system.transition, system.state_intercept, system.state_noise)
    return scan_periods(step, State(start.mean, start.loadings, start.cov), arrays)[1]
