"""The forward and backward passes as associative scans, of depth log T.

The scans give only the predicted states and the adjoints. Every period is then finished at once,
by the same steps as in filter.py and backward.py.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.kalman.backward import Adjoint, Smoothed, backward_step, make_backward_inputs
from jaxssm.kalman.filter import (
    AugmentedState,
    FilterHistory,
    Innovations,
    ObservationRows,
    predict,
    split_into_blocks,
    update,
)
from jaxssm.kalman.start import DeltaPosterior, Start
from jaxssm.linalg.small import matmul, symmetrize
from jaxssm.spec.system import System, as_matrix, map_periods


class _ForwardStretch(NamedTuple):
    """The filter over some consecutive periods, as a function of δ and the state x before them.

    The stretch's last state is N(A x + b (1, δ), C), and the log-density of its data is
    x' η (1, δ) − x' J x / 2, apart from terms without x.
    """

    A: Array  # (m, m)
    b: Array  # (m, 1 + q)
    C: Array  # (m, m)
    eta: Array  # (m, 1 + q)
    J: Array  # (m, m)


class _BackwardStretch(NamedTuple):
    """The backward pass over some consecutive periods, given δ.

    It maps [r | D] and N after the stretch to L' [r | D] + s and L' N L + S before it.
    """

    L: Array  # (m, m)
    s: Array  # (m, 1 + q)
    S: Array  # (m, m)


def _join_forward(earlier: _ForwardStretch, later: _ForwardStretch) -> _ForwardStretch:
    """Returns the stretch that two adjacent ones make.

    The earlier one's last state is conditioned on the later one's data, which gives
    [A | b | C] = (I + C₁ J₂)⁻¹ [A₁ | b₁ + C₁ η₂ | C₁], and then carried through the later one.
    """
    m, num_columns = earlier.b.shape[-2:]
    right_side = jnp.concatenate(
        [earlier.A, earlier.b + matmul(earlier.C, later.eta), earlier.C], axis=-1
    )
    coefficients = jnp.eye(m, dtype=right_side.dtype) + matmul(earlier.C, later.J)
    solution = jnp.linalg.solve(coefficients, right_side)
    A, b, C = jnp.split(solution, [m, m + num_columns], axis=-1)
    return _ForwardStretch(
        A=matmul(later.A, A),
        b=matmul(later.A, b) + later.b,
        C=symmetrize(matmul(matmul(later.A, C), later.A.mT)) + later.C,
        eta=matmul(A.mT, later.eta - matmul(later.J, earlier.b)) + earlier.eta,
        J=symmetrize(matmul(A.mT, matmul(later.J, earlier.A))) + earlier.J,
    )


def _join_backward(later: _BackwardStretch, earlier: _BackwardStretch) -> _BackwardStretch:
    """Returns the stretch that two adjacent ones make."""
    later_information = matmul(matmul(earlier.L.mT, later.S), earlier.L)
    return _BackwardStretch(
        L=matmul(later.L, earlier.L),
        s=earlier.s + matmul(earlier.L.mT, later.s),
        S=earlier.S + later_information,
    )


def _prepend(first_row: Array, array: Array, num_periods: int) -> Array:
    """Returns `first_row`, and then all but the last period of an array with T rows or one."""
    first_row = first_row[None]
    all_periods = jnp.broadcast_to(array, (num_periods, *array.shape[1:]))
    return jnp.concatenate([first_row, all_periods[:-1]])


def run_filter(system: System, rows: ObservationRows, start: Start) -> FilterHistory:
    """Returns the history of the conventional filter, as `filter.run_filter` would."""
    num_periods, _, m = system.sizes
    q = len(start.prior_precision)

    def condition(
        state: AugmentedState, period_rows: ObservationRows
    ) -> tuple[AugmentedState, Innovations]:
        blocks = split_into_blocks(period_rows, sequential=False)
        block = jax.tree.map(lambda leaf: leaf[0], blocks)
        reference_variances = jnp.maximum(jnp.diagonal(state.cov), jnp.diagonal(start.cov))
        return update(state, block, reference_variances)

    # Each period is first filtered by itself, given the state before it. That state is treated
    # like δ, so the loadings have m columns for it and then q for δ.
    padded_transition = jnp.pad(system.transition, ((0, 0), (0, 0), (0, q)))
    local_priors = AugmentedState(
        _prepend(start.mean, system.state_intercept, num_periods),
        _prepend(jnp.pad(start.loadings, ((0, 0), (m, 0))), padded_transition, num_periods),
        _prepend(start.cov, as_matrix(system.state_noise), num_periods),
    )
    local_states, local_innovations = map_periods(condition, local_priors, rows)
    state_loadings = local_innovations.loadings[..., :m]
    errors = jnp.concatenate(
        [local_innovations.values[..., None], local_innovations.loadings[..., m:]], axis=-1
    )
    means = jnp.concatenate([local_states.mean[..., None], local_states.loadings[..., m:]], axis=-1)
    single_periods = _ForwardStretch(
        A=local_states.loadings[..., :m],
        b=means,
        C=symmetrize(local_states.cov),
        eta=-matmul(state_loadings.mT, errors),
        J=matmul(state_loadings.mT, state_loadings),
    )
    from_start = jax.lax.associative_scan(_join_forward, single_periods)

    last_states = AugmentedState(from_start.b[..., 0], from_start.b[..., 1:], from_start.C)
    next_states = map_periods(
        predict, last_states, system.transition, system.state_intercept, system.state_noise
    )
    first_state = AugmentedState(start.mean, start.loadings, start.cov)
    predicted = jax.tree.map(
        lambda first, later: _prepend(first, later, num_periods), first_state, next_states
    )
    filtered, innovations = map_periods(condition, predicted, rows)
    return FilterHistory(predicted, filtered, jax.tree.map(lambda leaf: leaf[:, None], innovations))


def run_backward(
    system: System, rows: ObservationRows, history: FilterHistory, delta: DeltaPosterior
) -> tuple[Adjoint, Smoothed]:
    """Returns the adjoint of the first state, and each period's results, as in backward.py."""
    inputs = make_backward_inputs(system, rows, history, delta, as_one_block=True)
    values, loadings, gain, whitener, _ = (field[:, 0] for field in inputs.innovations)
    design = matmul(whitener, jnp.where(rows.is_observed[..., None], rows.design, 0))
    single_periods = _BackwardStretch(
        L=system.transition - matmul(matmul(system.transition, gain.mT), design),
        s=matmul(design.mT, jnp.concatenate([values[..., None], loadings], axis=-1)),
        S=matmul(design.mT, design),
    )
    _, s, S = jax.lax.associative_scan(_join_backward, single_periods, reverse=True)
    # S is N given δ, from which the variance of r over δ, D D', is taken off.
    before = Adjoint(r=s[..., 0], N=symmetrize(S - matmul(s[..., 1:], s[..., 1:].mT)), D=s[..., 1:])
    after = jax.tree.map(lambda leaf: jnp.concatenate([leaf[1:], jnp.zeros_like(leaf[:1])]), before)
    first_adjoint = jax.tree.map(lambda leaf: leaf[0], before)
    _, smoothed = map_periods(backward_step, after, inputs)
    return first_adjoint, smoothed
