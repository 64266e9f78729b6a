"""The backward pass, as a scan: the disturbance smoother, with δ integrated out.

It carries r and N of Durbin and Koopman (2012, section 4.5): a disturbance with covariance Q
that enters the state has mean Q r and variance Q − Q N Q given all the data. No covariance is
inverted, so any may be singular. Given δ the recursions are the usual ones and r is linear in
δ. The pass therefore carries D = Cov(r, δ) too, and N is net of the variance of r over δ.
Throughout, δ is whitened to unit variance.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.kalman.filter import (
    AugmentedState,
    FilterHistory,
    Innovations,
    ObservationRows,
    scan_blocks,
    split_into_blocks,
)
from jaxssm.kalman.start import DeltaPosterior
from jaxssm.linalg.small import lower_inverse, matmul, mm, symmetrize
from jaxssm.spec.system import System, scan_periods


class Adjoint(NamedTuple):
    """What the later data say about a disturbance to the state, in the letters above."""

    r: Array  # (m,)
    N: Array  # (m, m)
    D: Array  # (m, q)


class RowMoments(NamedTuple):
    """Moments of H⁻¹ e given all the data, for a block's noise e. They exist for singular H."""

    u: Array  # its mean, (k,)
    d: Array  # H⁻¹ less its variance, (k, k)
    cross_cov: Array  # its covariance with the state, (k, m)


class Smoothed(NamedTuple):
    """Each period's results. `rows` has leading axes (T, blocks), and the others (T,)."""

    mean: Array  # E[x[t] | y], (m,)
    disturbance: Adjoint  # of the disturbance η[t], which leads to t + 1
    cross_cov: Array  # the covariance of Q⁻¹ η[t] with x[t], (m, m)
    rows: RowMoments


class BackwardInputs(NamedTuple):
    """What the backward pass takes for each period, at the mean of δ and with δ whitened."""

    rows: ObservationRows
    innovations: Innovations
    filtered: AugmentedState
    transition: Array


# The adjoint, with the state's covariance (m, m) and loadings (m, q) at the same point of a period.
_BlockCarry: TypeAlias = tuple[Adjoint, Array, Array]


def _undo_update(
    carry: _BlockCarry, block: tuple[Array, Innovations]
) -> tuple[_BlockCarry, RowMoments]:
    """Moves the adjoint and the state from after a block's update to before it.

    With v, W and G the standardised innovations, their loadings and their gain, and with the design
    Z standardised too:

        u = v − G r,    c = W − G D,    g = G N + W D',    d = I + G g' − W c'
        r ← r + Z' u,    D ← D + Z' c,    N ← N + Z' d Z − Z' g − g' Z

    If the block's variance is negative, v, W, G and I change sign.
    """
    (r, N, D), cov, loadings = carry
    design, innovations = block
    whitener = innovations.whitener
    sign = jnp.sign(innovations.scale[0])
    v = sign * innovations.values
    W = sign * innovations.loadings
    G = sign * innovations.gain
    Z = mm(whitener, design)

    u = v - mm(G, r)
    c = W - mm(G, D)
    g = mm(G, N) + mm(W, D.T)
    d = symmetrize(sign * jnp.eye(len(u), dtype=u.dtype) + mm(G, g.T) - mm(W, c.T))
    cross_cov = mm(g, cov) + mm(c, loadings.T) - G
    half_change = mm(Z.T, 0.5 * mm(d, Z) - g)
    adjoint = Adjoint(r + mm(Z.T, u), N + half_change + half_change.T, D + mm(Z.T, c))
    moments = RowMoments(
        mm(whitener.T, u), mm(mm(whitener.T, d), whitener), mm(whitener.T, cross_cov)
    )
    cov_before = cov + sign * mm(G.T, G)
    loadings_before = loadings - sign * mm(G.T, W)
    return (adjoint, cov_before, loadings_before), moments


def _merge_blocks(rows: ObservationRows, innovations: Innovations) -> Innovations:
    """Returns the conventional filter's innovations (T, 1, k, …) from the univariate filter's.

    Below its diagonal, the Cholesky factor L of a period's innovations is Z G'.
    """
    values, loadings, gain, _, scale = (field[:, None, :, 0] for field in innovations)
    design = jnp.where(rows.is_observed[..., None], rows.design, 0)[:, None]
    lower = jnp.tril(matmul(design, gain.mT), -1)
    lower += scale[..., None] * jnp.eye(scale.shape[-1], dtype=scale.dtype)
    return Innovations(values, loadings, gain, lower_inverse(lower), scale)


def make_backward_inputs(
    system: System,
    rows: ObservationRows,
    history: FilterHistory,
    delta: DeltaPosterior,
    as_one_block: bool,
) -> BackwardInputs:
    """Returns the inputs of `backward_step` for all periods.

    With `as_one_block`, a period's rows come as one block, whichever filter made the history.
    """
    innovations = history.innovations._replace(values=delta.residuals, loadings=delta.loadings)
    num_blocks = innovations.values.shape[1]
    if as_one_block and num_blocks > 1:
        innovations = _merge_blocks(rows, innovations)
    loadings = matmul(history.filtered.loadings, delta.cov_root)
    mean = history.filtered.mean + matmul(loadings, delta.whitened_mean)
    filtered = AugmentedState(mean, loadings, history.filtered.cov)
    return BackwardInputs(rows, innovations, filtered, system.transition)


def backward_step(after: Adjoint, period: BackwardInputs) -> tuple[Adjoint, Smoothed]:
    """Returns the adjoint before a period, and that period's results, from the adjoint after it.

    The adjoint goes back through the transition, as A' r, A' N A and A' D, and then through each
    block. The smoothed mean is the filtered mean plus P A' r, for the filtered covariance P.
    """
    rows, innovations, filtered, transition = period
    NA = mm(after.N, transition)
    r = mm(transition.T, after.r)
    D = mm(transition.T, after.D)
    adjoint = Adjoint(r, symmetrize(mm(transition.T, NA)), D)
    cross_cov = mm(after.D, filtered.loadings.T) - mm(NA, filtered.cov)
    blocks = split_into_blocks(rows, sequential=len(innovations.values) > 1)
    (before, _, _), row_moments = scan_blocks(
        _undo_update,
        (adjoint, filtered.cov, filtered.loadings),
        (blocks.design, innovations),
        reverse=True,
    )
    return before, Smoothed(filtered.mean + mm(filtered.cov, r), after, cross_cov, row_moments)


def run_backward(
    system: System,
    rows: ObservationRows,
    history: FilterHistory,
    delta: DeltaPosterior,
    as_one_block: bool,
    diagonal_only: bool = False,
) -> tuple[Adjoint, Smoothed]:
    """Returns the adjoint of the first state, and each period's results.

    With `diagonal_only`, the results hold only the diagonal of each period's N, (1, m).
    """
    inputs = make_backward_inputs(system, rows, history, delta, as_one_block)
    zeros = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), inputs.filtered)
    last_adjoint = Adjoint(r=zeros.mean, N=zeros.cov, D=zeros.loadings)

    def step(after: Adjoint, period: BackwardInputs) -> tuple[Adjoint, Smoothed]:
        before, smoothed = backward_step(after, period)
        if diagonal_only:
            smoothed = smoothed._replace(disturbance=after._replace(N=jnp.diagonal(after.N)[None]))
        return before, smoothed

    return scan_periods(step, last_adjoint, inputs, reverse=True)
