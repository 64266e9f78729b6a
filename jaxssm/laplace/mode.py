"""Finds the mode of the signal given the data, by Newton's method.

The sources are Durbin and Koopman (2012, section 10.6) and Chan and Strachan (2012, section 3.1).

The search needs no density of the states, which singular noise would not have. At the mean of an
approximation, the slope of the signal's prior balances that of the expansion. So that slope is
known, and with it the change of the prior along a step.

That holds only for a signal that the prior allows, which the starting signal need not be. The first
step is therefore taken whole or not at all. From then on the search is said to be anchored.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.laplace.engines import Approximation, ApproximationEngine, approximate_by_kalman
from jaxssm.laplace.expansion import CurvatureRule, expand, guess_signal
from jaxssm.native import axes
from jaxssm.precision.terms import multiply_each_period
from jaxssm.spec.kinds import linear_system
from jaxssm.spec.non_gaussian import (
    NonGaussian,
    find_density_faults,
    observation_signal,
    observation_terms,
)
from jaxssm.spec.system import System

_MAX_STEPS = 200
_MAX_ATTEMPTS = 12  # at the first step
_MIN_STEP_LENGTH = 1e-30  # as a share of Newton's step


class Mode(NamedTuple):
    """The result of `find_mode`."""

    approximation: Approximation  # the engine's at the last step, wherever the search ended
    signal: Array  # at that approximation's mean, (T, k)
    converged: Array


class _ModeSearch(NamedTuple):
    """The search between two steps.

    Attributes:
        signal: the present point, (T, k).
        prior_pull: minus the slope of the signal's log prior there, (T, k).
        attempt: how to take the first step. At 0 it is Newton's. At 1 it only smooths the signal,
            and at each later attempt it stays closer to the signal. It is −1 once anchored.
        rule: the `CurvatureRule` for negative curvatures in the next step.
        gain: the rise in the log-density that the last anchored step promised.
    """

    signal: Array
    prior_pull: Array
    attempt: Array
    rule: Array
    gain: Array
    is_running: Array
    num_steps: Array


def first_signal(model: NonGaussian, y: Array) -> Array:
    """Returns the signal (T, k) of states that stay at their initial mean."""
    system = linear_system(model, y)
    return observation_signal(model, y, jnp.broadcast_to(system.mean, (len(y), len(system.mean))))


def _has_density(model: NonGaussian, y: Array, signal: Array) -> Array:
    """Returns whether every row of y has a density at this signal."""
    return ~jnp.any(jnp.stack(list(find_density_faults(model, y, signal).values())))


def _take_step(
    model: NonGaussian,
    y: Array,
    system: System,
    engine: ApproximationEngine,
    state: _ModeSearch,
    *,
    tolerance: float,
    needs_short_step: bool,
    drawable: bool,
) -> tuple[Mode, _ModeSearch]:
    """Takes one step of `find_mode`.

    Returns the `Mode` that the search gives if this step is its last, and the search's next state.
    """
    eps = float(jnp.finfo(system.mean.dtype).eps)

    # Newton's step goes to the mean of the approximation about the present signal.
    expansion = expand(model, y, state.signal)
    is_anchored = state.attempt < 0
    # A first step that overflowed is tried again, ever closer to where it started.
    stiffness = jnp.where(state.attempt > 0, 16.0 ** (state.attempt - 1), 1).astype(y.dtype)
    expansion = expansion._replace(curvatures=stiffness * expansion.curvatures)
    follows_slopes = state.attempt <= 0
    approximation = engine(model, system, expansion, state.rule, follows_slopes)
    new_signal = observation_signal(model, y, approximation.posterior.mean)
    step = new_signal - state.signal
    _, log_densities, slopes, curvatures = approximation.expansion
    new_prior_pull = slopes - multiply_each_period(curvatures, step)
    gain = 0.5 * jnp.sum((slopes - state.prior_pull) * step)
    is_solved = jnp.isfinite(approximation.posterior.log_likelihood)

    # Large counts make a density of terms that cancel, which are about as large as these.
    term_sizes = jnp.abs(jnp.diagonal(curvatures, axis1=1, axis2=2)) * (1 + jnp.abs(state.signal))
    magnitude = jnp.sum(jnp.abs(log_densities)) + jnp.sum(term_sizes * jnp.minimum(term_sizes, 1))
    rounding_error = 100 * eps * magnitude

    def is_acceptable(length: Array) -> Array:
        """Returns whether `length` times the step gains at least 0.2 `length` times `gain`.

        Before the search is anchored, a finite density of the data is enough.
        """
        mean_prior_pull = state.prior_pull + 0.5 * length * (new_prior_pull - state.prior_pull)
        prior_loss = length * jnp.sum(mean_prior_pull * step)
        trial_log_densities = observation_terms(model, y, state.signal + length * step)
        data_gain = jnp.sum(trial_log_densities - log_densities)
        gains_enough = data_gain - prior_loss >= 0.2 * length * gain - rounding_error
        return jnp.isfinite(data_gain) & (~is_anchored | gains_enough)

    is_at_peak = (gain < tolerance) & ((gain <= 0.1 * state.gain) | (gain < tolerance**2))
    is_at_peak &= is_anchored & is_solved
    if needs_short_step:
        is_at_peak &= jnp.all(jnp.abs(step) <= 1e-3 * (1 + jnp.abs(state.signal)))
    # The step is halved until it is acceptable. Before the search is anchored, it drops to zero.
    length = axes.while_loop(
        lambda length: (length > _MIN_STEP_LENGTH) & ~is_acceptable(length),
        lambda length: is_anchored * length / 2,
        jnp.where(is_solved & ~is_at_peak, 1, 0).astype(y.dtype),
    )
    has_moved = length > _MIN_STEP_LENGTH

    was_exact = state.rule == CurvatureRule.EXACT.value
    was_clipped = state.rule == CurvatureRule.CLIPPED.value
    # The Kalman engine cannot draw with negative variances, so a last step clips the curvatures.
    may_need_clipping = drawable and approximation.rows is not None
    cannot_draw = approximation.posterior.is_signed if may_need_clipping else False
    should_clip = is_at_peak & was_exact & cannot_draw
    next_rule = jnp.where(
        has_moved | is_at_peak, CurvatureRule.EXACT.value, CurvatureRule.ABSOLUTE.value
    )
    next_rule = jnp.where(should_clip, CurvatureRule.CLIPPED.value, next_rule).astype(
        state.rule.dtype
    )
    has_attempts_left = ~is_anchored & (state.attempt < _MAX_ATTEMPTS)
    should_retry = ~has_moved & ~is_at_peak & ((was_exact & ~is_solved) | has_attempts_left)
    # An exact step that could not be solved is first repeated with absolute curvatures.
    uses_attempt = is_solved | ~was_exact

    converged = (is_at_peak & was_exact) | (was_clipped & is_solved)
    moved_prior_pull = state.prior_pull + length * (new_prior_pull - state.prior_pull)
    next_state = _ModeSearch(
        signal=jnp.where(has_moved, state.signal + length * step, state.signal),
        prior_pull=jnp.where(has_moved, moved_prior_pull, state.prior_pull),
        attempt=jnp.where(has_moved | is_anchored, -1, state.attempt + uses_attempt),
        rule=next_rule,
        gain=jnp.where(has_moved & is_anchored, gain, state.gain),
        is_running=(has_moved | should_retry | should_clip) & ~was_clipped,
        num_steps=state.num_steps + 1,
    )
    return Mode(approximation, new_signal, converged), next_state


def _iterate(
    take_step: Callable[[_ModeSearch], tuple[Mode, _ModeSearch]], first_state: _ModeSearch
) -> Mode:
    """Takes steps until the search stops, and returns the result of the last."""
    # The loop needs a blank `Mode` to start from. With `jit`, the step is traced only once, for
    # both the shapes of that `Mode` and the body of the loop.
    compiled_step = jax.jit(take_step)
    mode_shapes, _ = compiled_step.eval_shape(first_state)
    blank_mode = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), mode_shapes)

    def should_continue(carry: tuple[Mode, _ModeSearch]) -> Array:
        _, state = carry
        return state.is_running & (state.num_steps < _MAX_STEPS)

    def advance(carry: tuple[Mode, _ModeSearch]) -> tuple[Mode, _ModeSearch]:
        _, state = carry
        return compiled_step(state)

    mode, _ = axes.while_loop(should_continue, advance, (blank_mode, first_state))
    return mode


def find_mode(
    model: NonGaussian,
    y: Array,
    engine: ApproximationEngine = approximate_by_kalman,
    start: Array | None = None,
    tolerance: float | None = None,
    drawable: bool = False,
) -> Mode:
    """Finds the mode by Newton's method, halving a step until it gains. It has no derivative.

    It ends when a step would gain less than `tolerance`, and far less than the last did. The gains
    towards a mode at infinity vanish too, but its steps do not, so a search without a `start` must
    also end with a short step.

    Args:
        model: the model.
        y: the data, (T, n).
        engine: `approximate_by_kalman` or `approximate_by_band`.
        start: a signal near the mode, (T, k). Without it, the first step only smooths a guess.
        tolerance: a gain in log-density, by default the square root of the machine epsilon.
        drawable: whether the approximation must be one that the engine can draw from.
    """
    model, y = jax.lax.stop_gradient((model, y))
    system = linear_system(model, y)
    min_gain = tolerance or float(jnp.finfo(system.mean.dtype).eps) ** 0.5
    y = y.astype(system.mean.dtype)
    is_cold_start = start is None

    def take_step(state: _ModeSearch) -> tuple[Mode, _ModeSearch]:
        return _take_step(
            model,
            y,
            system,
            engine,
            state,
            tolerance=min_gain,
            needs_short_step=is_cold_start,
            drawable=drawable,
        )

    signal = guess_signal(model, y, first_signal(model, y)) if start is None else start
    first_state = _ModeSearch(
        signal=signal,
        prior_pull=0 * signal,
        attempt=jnp.int32(1 if is_cold_start else 0),
        rule=jnp.int32(CurvatureRule.ABSOLUTE if is_cold_start else CurvatureRule.EXACT),
        gain=jnp.asarray(jnp.inf, y.dtype),
        is_running=jnp.bool_(True),
        num_steps=jnp.int32(0),
    )
    mode = _iterate(take_step, first_state)
    if not is_cold_start:
        return mode
    return mode._replace(converged=mode.converged & _has_density(model, y, mode.signal))
