"""Both passes as associative scans, of depth log T.

The scans give only the predicted states and the adjoints. Every period is then finished at once,
by the same steps as in filter.py and backward.py.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.kalman.backward import Adjoint, Smoothed, backward_arrays, backward_step
from jaxssm.kalman.filter import Innovations, Rows, State, Tape, blocks, predict, update
from jaxssm.kalman.start import Delta, Start
from jaxssm.linalg.small import matmul, symmetrize
from jaxssm.spec.system import System, as_matrix, each_period


class _Stretch(NamedTuple):
    """Given the state x before it and δ, a stretch's last state is N(A x + b (1, δ), C), and its
    data's log-density is x' η (1, δ) − x' J x / 2."""

    A: Array
    b: Array
    C: Array
    eta: Array
    J: Array


def _join(i: _Stretch, j: _Stretch) -> _Stretch:
    size, columns = i.b.shape[-2:]
    right = jnp.concatenate([i.A, i.b + matmul(i.C, j.eta), i.C], axis=-1)
    solved = jnp.linalg.solve(jnp.eye(size, dtype=right.dtype) + matmul(i.C, j.J), right)
    A, b, C = jnp.split(solved, [size, size + columns], axis=-1)
    return _Stretch(
        matmul(j.A, A),
        matmul(j.A, b) + j.b,
        symmetrize(matmul(matmul(j.A, C), j.A.mT)) + j.C,
        matmul(A.mT, j.eta - matmul(j.J, i.b)) + i.eta,
        symmetrize(matmul(A.mT, matmul(j.J, i.A))) + i.J,
    )


def _condition(state: State, rows: Rows, start: Start) -> tuple[State, Innovations]:
    block = jax.tree.map(lambda leaf: leaf[0], blocks(rows, sequential=False))
    return update(state, block, jnp.maximum(jnp.diagonal(state.cov), jnp.diagonal(start.cov)))


def _after(first: Array, rest: Array, periods: int) -> Array:
    """`first`, and then all but the last period of an array."""
    return jnp.concatenate([first[None], jnp.broadcast_to(rest, (periods, *rest.shape[1:]))[:-1]])


def run_filter(system: System, rows: Rows, start: Start) -> Tape:
    periods, _, m = system.sizes
    moved = jnp.pad(system.transition, ((0, 0), (0, 0), (0, len(start.prior))))
    steps = State(
        _after(start.mean, system.state_intercept, periods),
        _after(jnp.pad(start.loadings, ((0, 0), (m, 0))), moved, periods),
        _after(start.cov, as_matrix(system.state_noise), periods),
    )
    own, seen = each_period(lambda state, rows: _condition(state, rows, start), steps, rows)
    before = seen.loadings[..., :m]
    values = jnp.concatenate([seen.values[..., None], seen.loadings[..., m:]], axis=-1)
    means = jnp.concatenate([own.mean[..., None], own.loadings[..., m:]], axis=-1)
    single = _Stretch(
        own.loadings[..., :m],
        means,
        symmetrize(own.cov),
        -matmul(before.mT, values),
        matmul(before.mT, before),
    )
    whole = jax.lax.associative_scan(_join, single)

    arrays = system.transition, system.state_intercept, system.state_noise
    later = each_period(predict, State(whole.b[..., 0], whole.b[..., 1:], whole.C), *arrays)
    first = State(start.mean, start.loadings, start.cov)
    predicted = jax.tree.map(lambda a, b: _after(a, b, periods), first, later)
    filtered, innovations = each_period(
        lambda state, rows: _condition(state, rows, start), predicted, rows
    )
    return Tape(predicted, filtered, jax.tree.map(lambda leaf: leaf[:, None], innovations))


def _chain(later: tuple[Array, ...], earlier: tuple[Array, ...]) -> tuple[Array, ...]:
    """Each maps ([r | D], N) after a stretch to (L' [r | D] + s, L' N L + S) before it."""
    link, sums, information = earlier
    moved = matmul(matmul(link.mT, later[2]), link)
    return matmul(later[0], link), sums + matmul(link.mT, later[1]), information + moved


def run_backward(system: System, rows: Rows, tape: Tape, delta: Delta) -> tuple[Adjoint, Smoothed]:
    arrays = backward_arrays(system, rows, tape, delta, joint=True)
    values, loadings, gain, inverse, _ = (part[:, 0] for part in arrays[1])
    design = matmul(inverse, jnp.where(rows.seen[..., None], rows.design, 0))
    link = system.transition - matmul(matmul(system.transition, gain.mT), design)
    own = matmul(design.mT, jnp.concatenate([values[..., None], loadings], axis=-1))
    _, sums, N = jax.lax.associative_scan(
        _chain, (link, own, matmul(design.mT, design)), reverse=True
    )
    before = Adjoint(
        sums[..., 0], symmetrize(N - matmul(sums[..., 1:], sums[..., 1:].mT)), sums[..., 1:]
    )
    after = jax.tree.map(lambda leaf: jnp.concatenate([leaf[1:], jnp.zeros_like(leaf[:1])]), before)
    return jax.tree.map(lambda leaf: leaf[0], before), each_period(backward_step, after, arrays)[1]
