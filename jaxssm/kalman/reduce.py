"""Turns correlated or numerous observations into a few independent ones, and a score back.

- Decorrelating (Strickland et al. 2009, equation 11). With H = L D L', the rows of L⁻¹ y have
  independent noise, and the unit triangle L adds no Jacobian. D may hold zeros.
- Collapsing (Jungbacker and Koopman 2008, section 3.1). With D^-½ L⁻¹ Z = Q R, the projections
  Q' D^-½ L⁻¹ y have design R and unit noise, and the rest of y is noise alone (their lemma 2).
  QR serves where their Cholesky factor of Z' H⁻¹ Z does not exist: a design of deficient rank.

One transformation serves all periods, unless the design or the noise varies or a row is partly
missing. Then each period gets its own, made from the series it has.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.kalman.backward import RowMoments
from jaxssm.kalman.filter import Rows
from jaxssm.kalman.start import natural_noise
from jaxssm.linalg.branch import general_if
from jaxssm.linalg.covariance import ldl
from jaxssm.linalg.small import householder_qr, lower_inverse, matmul
from jaxssm.native import devices
from jaxssm.spec.system import System, each_period, is_full


class Transform(NamedTuple):
    inverse: Array | None  # L⁻¹, or None for diagonal noise
    pivots: Array  # D
    basis: Array | None  # Q, or None unless collapsing
    design: Array


class ObservationScore(NamedTuple):
    """Gradients for each period, or summed over them. That of the intercept is u."""

    u: Array
    design: Array
    noise: Array


def plain_rows(system: System) -> Rows:
    seen = ~jnp.isnan(system.y)
    values = jnp.where(seen, system.y - system.obs_intercept, 0)
    return Rows(values, seen, system.design, system.obs_noise)


def _transform(design: Array, noise: Array, seen: Array, collapse: bool) -> Transform:
    design = jnp.where(seen[:, None], design, 0)
    if is_full(noise):
        identity = jnp.eye(len(seen), dtype=noise.dtype)
        lower, pivots = ldl(jnp.where(seen[:, None] & seen, noise, identity))
        inverse = lower_inverse(lower)
        design = matmul(inverse, design)
    else:
        inverse, pivots = None, jnp.where(seen, noise[0], 1)
    if not collapse:
        return Transform(inverse, pivots, None, design)
    qr = householder_qr if devices.is_for_accelerator() else jnp.linalg.qr
    basis, triangle = qr(design / jnp.sqrt(pivots)[:, None])
    return Transform(inverse, pivots, basis, triangle)


def is_stiff(system: System) -> Array:
    """Whether a series has so little noise beside its signal that collapsing would lose digits."""
    limit = 1e-6 if system.y.dtype == jnp.float64 else 1e-3
    everything = jnp.ones(system.y.shape[1], bool)
    state_noise = natural_noise(system)

    def stiff(design: Array, noise: Array) -> Array:
        transform = _transform(design, noise, everything, collapse=False)
        return ~(transform.pivots > limit * matmul(transform.design**2, state_noise))

    return jnp.any(each_period(stiff, system.design, system.obs_noise))


def _by_groups(
    rows: Rows, collapse: bool, work: Callable[..., tuple[Any, Any]], *timed: Any
) -> tuple[Any, Any]:
    """Calls `work(transform, *timed)` on each group of periods that share a transformation.

    `work` returns a part with a row for each period, and a part that is summed over them.
    The latter comes back with a time axis only if the design or the noise has one.
    """
    varies = len(rows.design) > 1 or len(rows.noise) > 1

    def alone(design: Array, noise: Array, seen: Array, *now: Any) -> tuple[Any, Any]:
        now = jax.tree.map(lambda leaf: leaf[None], now)
        each, total = work(_transform(design, noise, seen, collapse), *now)
        return jax.tree.map(lambda leaf: leaf[0], each), total

    def separately() -> tuple[Any, Any]:
        each, total = each_period(alone, rows.design, rows.noise, rows.seen, *timed)
        return each, total if varies else jax.tree.map(lambda x: x.sum(0, keepdims=True), total)

    def together() -> tuple[Any, Any]:
        everything = jnp.ones_like(rows.seen[0])
        each, total = work(_transform(rows.design[0], rows.noise[0], everything, collapse), *timed)
        return each, jax.tree.map(lambda leaf: leaf[None], total)

    if varies:
        return separately()
    partly_missing = jnp.any(rows.seen.any(axis=1) & ~rows.seen.all(axis=1))
    return general_if(partly_missing, separately, together)


def _project(transform: Transform, values: Array) -> tuple[Array, Array]:
    """The new rows of each period and, if collapsing, the whitened noise that they leave out."""
    if transform.inverse is not None:
        values = matmul(values, transform.inverse.T)
    if transform.basis is None:
        return values, jnp.zeros_like(values)
    white = values / jnp.sqrt(transform.pivots)
    values = matmul(white, transform.basis)
    return values, white - matmul(values, transform.basis.T)


def reduce_rows(rows: Rows, collapse: bool) -> tuple[Rows, Array]:
    """Rows with diagonal noise, and the part of −2 log-likelihood that they leave out."""

    def work(transform: Transform, values: Array, seen: Array) -> tuple[Rows, Array]:
        values, rest = _project(transform, values)
        deviance, variances = jnp.sum(rest**2), transform.pivots
        if collapse:
            deviance += jnp.sum(jnp.where(seen, jnp.log(variances), 0))
            seen = jnp.broadcast_to(seen.any(axis=1, keepdims=True), values.shape)
            variances = jnp.ones_like(values[0])
        design = jnp.broadcast_to(transform.design, (len(values), *transform.design.shape))
        return Rows(
            values, seen, design, jnp.broadcast_to(variances, values.shape)[:, None]
        ), deviance

    reduced, deviance = _by_groups(rows, collapse, work, rows.values, rows.seen)
    return reduced, deviance.sum()


def carry_back(rows: Rows, collapse: bool, moments: RowMoments, states: Array) -> ObservationScore:
    """The score of the original rows, from the moments of the reduced ones."""
    full = is_full(rows.noise)

    def work(
        transform: Transform, values: Array, seen: Array, moments: RowMoments, states: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        present = seen.any(axis=1)
        u, cross = moments.u, moments.cross.sum(axis=0)
        d = jnp.where(present[:, None, None], moments.d, 0).sum(axis=0)
        if transform.basis is not None:
            weights = 1 / jnp.sqrt(transform.pivots)
            mapping = weights[:, None] * transform.basis
            u = weights * _project(transform, values)[1] + matmul(u, mapping.T)
            cross = matmul(mapping, cross)
            periods = present.sum(dtype=d.dtype)
            half = matmul(mapping, d - periods * jnp.eye(len(d), dtype=d.dtype))
            if full:
                d = matmul(half, mapping.T) + jnp.diag(periods * weights**2)
            else:
                d = jnp.sum(half * mapping, axis=1) + periods * weights**2
        series = seen.any(axis=0)
        if transform.inverse is None:
            noise = jnp.where(series, jnp.sum(u**2, axis=0) - d, 0)[None]
        else:
            u, cross = matmul(u, transform.inverse), matmul(transform.inverse.T, cross)
            d = matmul(transform.inverse.T, matmul(d, transform.inverse))
            noise = jnp.where(series[:, None] & series, matmul(u.T, u) - d, 0)
        design = jnp.where(series[:, None], matmul(u.T, states) + cross, 0)
        return jnp.where(seen, u, 0), (design, 0.5 * noise)

    u, (design, noise) = _by_groups(rows, collapse, work, rows.values, rows.seen, moments, states)
    return ObservationScore(u, design, noise)
