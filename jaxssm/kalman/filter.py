"""The forward pass of the Kalman filter, as a scan.

A period's observations are taken in blocks: all at once by the conventional filter, and one at
a time by the univariate filter (Strickland et al. 2009, equations 13 and 14). Both give the
same standardised innovations, because both factor their covariance in the order of the series.

The filter runs given δ, the diffuse or vague part of the first state, which start.py explains.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.kalman.start import Start
from jaxssm.linalg.small import cholesky, lower_inverse, mm, symmetrize
from jaxssm.native import axes
from jaxssm.spec.system import System, as_matrix, scan_periods

Carry = TypeVar("Carry")
BlockStack = TypeVar("BlockStack")
Output = TypeVar("Output")


class ObservationRows(NamedTuple):
    """The observations that the filter takes, with time axes as in `System`."""

    values: Array  # (T, k), less the intercept, and zero in the gaps
    is_observed: Array  # (T, k)
    design: Array  # (…, k, m)
    noise: Array  # (…, k, k) or (…, 1, k)


class AugmentedState(NamedTuple):
    """Given δ, the state is N(mean + loadings δ, cov)."""

    mean: Array  # (m,)
    loadings: Array  # (m, q)
    cov: Array  # (m, m)


class Innovations(NamedTuple):
    """A block's innovations v, with covariance ±L L', standardised."""

    values: Array  # L⁻¹ v at δ = 0, (k,)
    loadings: Array  # its loadings on δ, (k, q)
    gain: Array  # its covariance with the state, (k, m)
    whitener: Array  # L⁻¹, (k, k)
    scale: Array  # the diagonal of L, times the sign of the covariance, (k,)


class FilterHistory(NamedTuple):
    """The forward pass's record. States have a leading axis (T,), and innovations (T, blocks)."""

    predicted: AugmentedState
    filtered: AugmentedState
    innovations: Innovations


def split_into_blocks(rows: ObservationRows, sequential: bool) -> ObservationRows:
    """Returns one period's rows as a stack of blocks: one for each row if `sequential`, else one.

    A gap becomes an observation of pure noise, which leaves the state as it is.
    """
    values, is_observed, design, noise = rows
    design = jnp.where(is_observed[:, None], design, 0)
    if sequential:
        noise = jnp.where(is_observed, noise[0], 1)
        return ObservationRows(
            values[:, None], is_observed[:, None], design[:, None], noise[:, None, None]
        )
    identity = jnp.eye(len(is_observed), dtype=values.dtype)
    noise = jnp.where(is_observed[:, None] & is_observed, as_matrix(noise), identity)
    return ObservationRows(values[None], is_observed[None], design[None], noise[None])


def scan_blocks(
    step: Callable[[Carry, BlockStack], tuple[Carry, Output]],
    carry: Carry,
    blocks: BlockStack,
    reverse: bool = False,
) -> tuple[Carry, Output]:
    """Scans over a stack of blocks as `lax.scan` does, but with no loop around a single block."""
    num_blocks = len(jax.tree.leaves(blocks)[0])
    if num_blocks > 1:
        return axes.scan(step, carry, blocks, reverse=reverse)
    carry, output = step(carry, jax.tree.map(lambda leaf: leaf[0], blocks))
    return carry, jax.tree.map(lambda leaf: leaf[None], output)


def update(
    state: AugmentedState, block: ObservationRows, reference_variances: Array, signed: bool = False
) -> tuple[AugmentedState, Innovations]:
    """Conditions the state N(a, P) on a block of observations, and returns it with the innovations.

        v = y − Z a,    F = Z P Z' + H,    K = P Z' F⁻¹,    a ← a + K v,    P ← P − K Z P

    Args:
        state: the state before the block.
        block: k rows, whose noise is a matrix (k, k).
        reference_variances: of the states, (m,). An innovation whose variance is rounding error
            beside these has no density, and makes the result NaN.
        signed: whether F may be negative.
    """
    design = block.design
    cross_cov = mm(design, state.cov)
    innovation_cov = mm(cross_cov, design.T) + block.noise
    sign = jnp.sign(innovation_cov[0, 0]) if signed else 1
    lower = cholesky(sign * innovation_cov)
    scale = jnp.diagonal(lower)
    rounding_error = 4 * jnp.finfo(scale.dtype).eps * mm(design**2, reference_variances)
    whitener = lower_inverse(lower)
    whitener *= jnp.where(scale**2 > rounding_error, 1, jnp.nan).astype(scale.dtype)
    values = mm(whitener, block.values - mm(design, state.mean))
    loadings = -mm(whitener, mm(design, state.loadings))
    gain = mm(whitener, cross_cov)

    signed_gain = sign * gain.T
    cov = state.cov - mm(signed_gain, gain)
    kalman_gain = mm(signed_gain, whitener)
    # Joseph's form: this term is zero but for the rounding error in `cov`, which it takes out.
    cov -= mm(mm(cov, design.T) - mm(kalman_gain, block.noise), kalman_gain.T)
    filtered = AugmentedState(
        state.mean + mm(signed_gain, values), state.loadings + mm(signed_gain, loadings), cov
    )
    return filtered, Innovations(values, loadings, gain, whitener, sign * scale)


def predict(
    state: AugmentedState, transition: Array, intercept: Array, noise: Array
) -> AugmentedState:
    """Returns the next period's state, A x + c + η, from A (m, m), c (m,) and η's noise array."""
    cov = symmetrize(mm(mm(transition, state.cov), transition.T)) + as_matrix(noise)
    mean = mm(transition, state.mean) + intercept
    return AugmentedState(mean, mm(transition, state.loadings), cov)


def run_filter(
    system: System, rows: ObservationRows, start: Start, sequential: bool
) -> FilterHistory:
    """Filters `rows` under the system's state equation: one row at a time if `sequential`."""

    def step(
        predicted: AugmentedState, period: tuple[ObservationRows, Array, Array, Array]
    ) -> tuple[AugmentedState, FilterHistory]:
        period_rows, transition, intercept, noise = period
        reference_variances = jnp.maximum(jnp.diagonal(predicted.cov), jnp.diagonal(start.cov))
        filtered, innovations = scan_blocks(
            lambda state, block: update(state, block, reference_variances, system.signed),
            predicted,
            split_into_blocks(period_rows, sequential),
        )
        next_state = predict(filtered, transition, intercept, noise)
        return next_state, FilterHistory(predicted, filtered, innovations)

    first_state = AugmentedState(start.mean, start.loadings, start.cov)
    arrays = (rows, system.transition, system.state_intercept, system.state_noise)
    _, history = scan_periods(step, first_state, arrays)
    return history
