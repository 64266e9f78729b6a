"""The backward pass, as a scan: the disturbance smoother, with δ integrated out.

It carries r and N of Durbin and Koopman (2012, section 4.5): a disturbance with covariance Q
that enters the state has mean Q r and variance Q − Q N Q given all the data. No covariance is
inverted, so any may be singular. Given δ the recursions are the usual ones and r is linear in
δ. The pass therefore carries D = Cov(r, δ) too, and N is net of the variance of r over δ.
Throughout, δ is whitened to unit variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.kalman.filter import Innovations, Rows, State, Tape, blocks, scan_blocks
from jaxssm.kalman.start import Delta
from jaxssm.linalg.small import lower_inverse, matmul, mm, symmetrize
from jaxssm.spec.system import System, scan_periods


class Adjoint(NamedTuple):
    r: Array  # (m,)
    N: Array  # (m, m)
    D: Array  # (m, q)


class RowMoments(NamedTuple):
    """Moments of H⁻¹ e given all the data, for a block's noise e. They exist for singular H."""

    u: Array  # its mean, (k,)
    d: Array  # H⁻¹ less its variance, (k, k)
    cross: Array  # its covariance with the state, (k, m)


class Smoothed(NamedTuple):
    """Each period's results; `rows` has leading axes (T, blocks)."""

    mean: Array  # E[x[t] | y]
    disturbance: Adjoint  # of the disturbance that leads to t + 1
    cross: Array  # the covariance of Q⁻¹ times that disturbance with x[t]
    rows: RowMoments


def _through_block(
    carry: tuple[Adjoint, Array, Array], block: tuple[Array, Innovations]
) -> tuple[tuple[Adjoint, Array, Array], RowMoments]:
    """Moves from after an update to before it, undoing it in `cov` and `loadings` too."""
    (r, N, D), cov, loadings = carry
    design, (values, w, gain, inverse, scale) = block
    sign = jnp.sign(scale[0])
    values, w, gain = sign * values, sign * w, sign * gain
    design = mm(inverse, design)
    u = values - mm(gain, r)
    c = w - mm(gain, D)
    g = mm(gain, N) + mm(w, D.T)
    d = symmetrize(sign * jnp.eye(len(u), dtype=u.dtype) + mm(gain, g.T) - mm(w, c.T))
    cross = mm(g, cov) + mm(c, loadings.T) - gain
    change = mm(design.T, 0.5 * mm(d, design) - g)
    adjoint = Adjoint(r + mm(design.T, u), N + change + change.T, D + mm(design.T, c))
    moments = RowMoments(mm(inverse.T, u), mm(mm(inverse.T, d), inverse), mm(inverse.T, cross))
    return (adjoint, cov + sign * mm(gain.T, gain), loadings - sign * mm(gain.T, w)), moments


def _as_one_block(rows: Rows, innovations: Innovations) -> Innovations:
    """The conventional filter's innovations, from the univariate filter's."""
    values, loadings, gain, _, scale = (part[:, None, :, 0] for part in innovations)
    design = jnp.where(rows.seen[..., None], rows.design, 0)[:, None]
    lower = jnp.tril(matmul(design, gain.mT), -1)
    lower += scale[..., None] * jnp.eye(scale.shape[-1], dtype=scale.dtype)
    return Innovations(values, loadings, gain, lower_inverse(lower), scale)


def backward_arrays(
    system: System, rows: Rows, tape: Tape, delta: Delta, joint: bool
) -> tuple[Rows, Innovations, State, Array]:
    """What `backward_step` takes for each period, at the mean of δ and with δ whitened.

    With `joint`, a period's rows come as one block whichever filter made the tape.
    """
    innovations = tape.innovations._replace(values=delta.residuals, loadings=delta.loadings)
    if joint and innovations.values.shape[1] > 1:
        innovations = _as_one_block(rows, innovations)
    loadings = matmul(tape.filtered.loadings, delta.inverse)
    mean = tape.filtered.mean + matmul(loadings, delta.shift)
    return rows, innovations, State(mean, loadings, tape.filtered.cov), system.transition


def backward_step(
    after: Adjoint, now: tuple[Rows, Innovations, State, Array]
) -> tuple[Adjoint, Smoothed]:
    period, innovations, state, transition = now
    half = mm(after.N, transition)
    r, D = mm(transition.T, after.r), mm(transition.T, after.D)
    adjoint = Adjoint(r, symmetrize(mm(transition.T, half)), D)
    cross = mm(after.D, state.loadings.T) - mm(half, state.cov)
    (before, _, _), moments = scan_blocks(
        _through_block,
        (adjoint, state.cov, state.loadings),
        (blocks(period, sequential=len(innovations.values) > 1).design, innovations),
        reverse=True,
    )
    return before, Smoothed(state.mean + mm(state.cov, r), after, cross, moments)


def run_backward(
    system: System, rows: Rows, tape: Tape, delta: Delta, joint: bool, keeps_diagonal: bool = False
) -> tuple[Adjoint, Smoothed]:
    """The adjoint of the first state, and each period's results. With `keeps_diagonal`, each
    period's N is its diagonal alone, (1, m)."""
    arrays = backward_arrays(system, rows, tape, delta, joint)
    last = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), arrays[2])
    first = Adjoint(last.mean, last.cov, last.loadings)

    def step(after: Adjoint, now: tuple) -> tuple[Adjoint, Smoothed]:
        before, smoothed = backward_step(after, now)
        kept = after._replace(N=jnp.diagonal(after.N)[None]) if keeps_diagonal else after
        return before, smoothed._replace(disturbance=kept)

    return scan_periods(step, first, arrays, reverse=True)
