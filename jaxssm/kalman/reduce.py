"""Turns correlated or numerous observations into a few independent ones, and their score back.

- Decorrelating (Strickland et al. 2009, equation 11). With H = L D L', the rows of L⁻¹ y have
  independent noise, and the unit triangle L adds no Jacobian. D may hold zeros.
- Collapsing (Jungbacker and Koopman 2008, section 3.1). With D^-½ L⁻¹ Z = Q R, the projections
  Q' D^-½ L⁻¹ y have design R and unit noise, and the rest of y is noise alone (their lemma 2).
  QR serves where their Cholesky factor of Z' H⁻¹ Z does not exist: a design of deficient rank.

One transformation serves all periods, unless the design or the noise varies or a row is partly
missing. Then each period gets its own, made from the series it has.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.kalman.backward import RowMoments
from jaxssm.kalman.filter import ObservationRows
from jaxssm.kalman.start import natural_noise
from jaxssm.linalg.branch import run_general_if
from jaxssm.linalg.covariance import ldl
from jaxssm.linalg.small import householder_qr, lower_inverse, matmul
from jaxssm.native import devices
from jaxssm.spec.system import System, is_full, map_periods

PerPeriod = TypeVar("PerPeriod")
Summed = TypeVar("Summed")


class _RowTransform(NamedTuple):
    """The factors that turn a period's n rows into k new ones."""

    decorrelator: Array | None  # L⁻¹, (n, n), or None for diagonal noise
    pivots: Array  # the diagonal of D, (n,)
    basis: Array | None  # Q, (n, k), or None unless collapsing
    design: Array  # of the new rows, (k, m)


class ObservationScore(NamedTuple):
    """The gradients in the observation equation's arrays, for each period or summed over them."""

    u: Array  # the gradient in the intercept, (T, n)
    design: Array  # (T or 1, n, m)
    noise: Array  # (T or 1, n, n) or (T or 1, 1, n)


def original_rows(system: System) -> ObservationRows:
    """Returns the system's observations as rows, one for each series."""
    is_observed = ~jnp.isnan(system.y)
    values = jnp.where(is_observed, system.y - system.obs_intercept, 0)
    return ObservationRows(values, is_observed, system.design, system.obs_noise)


def _make_transform(
    design: Array, noise: Array, is_observed: Array, collapse: bool
) -> _RowTransform:
    """Returns one period's transformation, from its design (n, m) and its noise array."""
    design = jnp.where(is_observed[:, None], design, 0)
    if is_full(noise):
        identity = jnp.eye(len(is_observed), dtype=noise.dtype)
        lower, pivots = ldl(jnp.where(is_observed[:, None] & is_observed, noise, identity))
        decorrelator = lower_inverse(lower)
        design = matmul(decorrelator, design)
    else:
        decorrelator = None
        pivots = jnp.where(is_observed, noise[0], 1)
    if not collapse:
        return _RowTransform(decorrelator, pivots, None, design)
    qr = householder_qr if devices.is_for_accelerator() else jnp.linalg.qr
    basis, triangle = qr(design / jnp.sqrt(pivots)[:, None])
    return _RowTransform(decorrelator, pivots, basis, triangle)


def is_stiff(system: System) -> Array:
    """Returns whether collapsing would lose digits, as a series' signal dwarfs its noise."""
    min_noise_ratio = 1e-6 if system.y.dtype == jnp.float64 else 1e-3
    all_series = jnp.ones(system.y.shape[1], bool)
    state_variances = natural_noise(system)

    def find_stiff_rows(design: Array, noise: Array) -> Array:
        transform = _make_transform(design, noise, all_series, collapse=False)
        signal_variances = matmul(transform.design**2, state_variances)
        return ~(transform.pivots > min_noise_ratio * signal_variances)

    return jnp.any(map_periods(find_stiff_rows, system.design, system.obs_noise))


def _map_groups(
    rows: ObservationRows,
    collapse: bool,
    work: Callable[..., tuple[PerPeriod, Summed]],
    *arrays: Array | RowMoments,
) -> tuple[PerPeriod, Summed]:
    """Calls `work(transform, *arrays)` on each group of periods that share a transformation.

    Either all periods form one group, or each period is a group. `arrays` have a row for each
    period. `work` returns a part with a row for each period of the group, and a part that is summed
    over them. The latter comes back with a time axis: of length T if the design or the noise
    varies, and otherwise of length one.
    """
    is_time_varying = len(rows.design) > 1 or len(rows.noise) > 1

    def run_one_period(
        design: Array, noise: Array, is_observed: Array, *period_arrays: Array | RowMoments
    ) -> tuple[PerPeriod, Summed]:
        group_arrays = jax.tree.map(lambda leaf: leaf[None], period_arrays)
        transform = _make_transform(design, noise, is_observed, collapse)
        per_period, sums = work(transform, *group_arrays)
        return jax.tree.map(lambda leaf: leaf[0], per_period), sums

    def run_separately() -> tuple[PerPeriod, Summed]:
        per_period, sums = map_periods(
            run_one_period, rows.design, rows.noise, rows.is_observed, *arrays
        )
        if not is_time_varying:
            sums = jax.tree.map(lambda leaf: leaf.sum(0, keepdims=True), sums)
        return per_period, sums

    def run_together() -> tuple[PerPeriod, Summed]:
        all_series = jnp.ones_like(rows.is_observed[0])
        transform = _make_transform(rows.design[0], rows.noise[0], all_series, collapse)
        per_period, sums = work(transform, *arrays)
        return per_period, jax.tree.map(lambda leaf: leaf[None], sums)

    if is_time_varying:
        return run_separately()
    has_partial_period = jnp.any(rows.is_observed.any(axis=1) & ~rows.is_observed.all(axis=1))
    return run_general_if(has_partial_period, run_separately, run_together)


def _project(transform: _RowTransform, values: Array) -> tuple[Array, Array]:
    """Returns the new rows (T, k) of values (T, n), and the whitened noise (T, n) that they omit.

    Only collapsing omits any.
    """
    if transform.decorrelator is not None:
        values = matmul(values, transform.decorrelator.T)
    if transform.basis is None:
        return values, jnp.zeros_like(values)
    whitened = values / jnp.sqrt(transform.pivots)
    projections = matmul(whitened, transform.basis)
    return projections, whitened - matmul(projections, transform.basis.T)


def reduce_rows(rows: ObservationRows, collapse: bool) -> tuple[ObservationRows, Array]:
    """Returns rows with diagonal noise, and the part of −2 log-likelihood that they leave out."""

    def reduce_group(
        transform: _RowTransform, values: Array, is_observed: Array
    ) -> tuple[ObservationRows, Array]:
        values, omitted_noise = _project(transform, values)
        deviance = jnp.sum(omitted_noise**2)
        variances = transform.pivots
        if collapse:
            deviance += jnp.sum(jnp.where(is_observed, jnp.log(variances), 0))
            is_observed = jnp.broadcast_to(is_observed.any(axis=1, keepdims=True), values.shape)
            variances = jnp.ones_like(values[0])
        design = jnp.broadcast_to(transform.design, (len(values), *transform.design.shape))
        noise = jnp.broadcast_to(variances, values.shape)[:, None]
        return ObservationRows(values, is_observed, design, noise), deviance

    new_rows, deviances = _map_groups(rows, collapse, reduce_group, rows.values, rows.is_observed)
    return new_rows, deviances.sum()


def score_original_rows(
    rows: ObservationRows, collapse: bool, moments: RowMoments, states: Array
) -> ObservationScore:
    """Returns the score of the original rows, from the moments of the reduced ones.

    The moments u and d are taken back through each transformation, and score.py's formulas are
    applied. With M = D^-½ Q, and ε the whitened noise that collapsing omits:

        undoing the collapse:         u ← D^-½ ε + M u,    d ← D⁻¹ + M (d − I) M'
        undoing the decorrelation:    u ← L⁻ᵀ u,           d ← L⁻ᵀ d L⁻¹

    Args:
        rows: the original rows.
        collapse: whether they were collapsed, and not only decorrelated.
        moments: of the reduced rows, as one block for each period, (T, k, …).
        states: the smoothed means, (T, m).
    """
    has_full_noise = is_full(rows.noise)

    def score_group(
        transform: _RowTransform,
        values: Array,
        is_observed: Array,
        moments: RowMoments,
        states: Array,
    ) -> tuple[Array, tuple[Array, Array]]:
        # The score is linear in d and the cross-covariance, so these are summed over the group.
        has_data = is_observed.any(axis=1)
        u = moments.u
        cross_cov = moments.cross_cov.sum(axis=0)
        d = jnp.where(has_data[:, None, None], moments.d, 0).sum(axis=0)
        if transform.basis is not None:
            inverse_sds = 1 / jnp.sqrt(transform.pivots)
            M = inverse_sds[:, None] * transform.basis
            _, omitted_noise = _project(transform, values)
            u = inverse_sds * omitted_noise + matmul(u, M.T)
            cross_cov = matmul(M, cross_cov)
            num_periods = has_data.sum(dtype=d.dtype)
            left_product = matmul(M, d - num_periods * jnp.eye(len(d), dtype=d.dtype))
            if has_full_noise:
                d = matmul(left_product, M.T) + jnp.diag(num_periods * inverse_sds**2)
            else:  # Only the diagonal is needed.
                d = jnp.sum(left_product * M, axis=1) + num_periods * inverse_sds**2

        is_in_group = is_observed.any(axis=0)
        decorrelator = transform.decorrelator
        if decorrelator is None:
            twice_noise_score = jnp.where(is_in_group, jnp.sum(u**2, axis=0) - d, 0)[None]
        else:
            u = matmul(u, decorrelator)
            cross_cov = matmul(decorrelator.T, cross_cov)
            d = matmul(decorrelator.T, matmul(d, decorrelator))
            twice_noise_score = jnp.where(is_in_group[:, None] & is_in_group, matmul(u.T, u) - d, 0)
        design_score = jnp.where(is_in_group[:, None], matmul(u.T, states) + cross_cov, 0)
        return jnp.where(is_observed, u, 0), (design_score, 0.5 * twice_noise_score)

    u, summed_scores = _map_groups(
        rows, collapse, score_group, rows.values, rows.is_observed, moments, states
    )
    return ObservationScore(u, *summed_scores)
