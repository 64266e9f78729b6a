"""Draws all the unknown values of a VAR's data in one block (Chan, Poon and Zhu 2023).

The complete data are base + S z for the unknowns z of a `GapPlan`. The VAR's standardised shocks
are linear in them, r + G z, so z is normal with the precision GᵀG and the mean −(GᵀG)⁻¹ Gᵀ r. An
unknown enters only the shocks of a few periods, which makes that precision banded.

A conditional forecast is the same draw, on data that run on into the future.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray
from jaxssm.linalg.banded import BandedCholesky
from jaxssm.linalg.small import matmul
from jaxssm.native import axes, random
from jaxssm.var.equations import solve_and_perturb
from jaxssm.var.gap_plan import GapPlan
from jaxssm.var.regression import build_lag_regression


class GaussianVAR(NamedTuple):
    """A VAR given all its parameters and their paths, over the T periods after its first lags.

    With the errors e[t] = y[t] − intercepts[t] − slopes[t] @ [y[t − 1], …, y[t − lags]], the shocks
    triangle[t] @ e[t] are independent normals.

    Attributes:
        intercepts: (T, n), which include the effects of any regressors.
        slopes: (T, n, n lags), or (1, n, n lags) if they are constant.
        triangle: (T, n, n) or (1, n, n). Any invertible matrix will do.
        shock_precisions: (T, n), with zeros in periods that are only padding.
    """

    intercepts: Array
    slopes: Array
    triangle: Array
    shock_precisions: Array

    @classmethod
    def from_coefficients(
        cls, coefficients: Array, exogenous: AnyArray, triangle: Array, shock_precisions: Array
    ) -> "GaussianVAR":
        """Returns the VAR with constant coefficients, (n, k), on exogenous regressors (T, m), and
        with a constant triangle, (n, n)."""
        end_of_lags = coefficients.shape[1] - exogenous.shape[1]
        intercepts = coefficients[:, 0] + matmul(exogenous, coefficients[:, end_of_lags:].T)
        return cls(
            intercepts, coefficients[None, :, 1:end_of_lags], triangle[None], shock_precisions
        )

    @property
    def lags(self) -> int:
        _, n, num_slopes = self.slopes.shape
        return num_slopes // n


def _multiply_rows(matrices: Array, vectors: Array, periods: Array | slice = slice(None)) -> Array:
    """Returns matrices[periods] @ vectors for vectors (…, k). One matrix serves all periods."""
    if len(matrices) == 1:
        return matmul(vectors, matrices[0].T)
    return jnp.sum(matrices[periods] * vectors[..., None, :], axis=-1)


def _standardised_shocks(model: GaussianVAR, y: Array) -> Array:
    """Returns the shocks of complete data y, (lags + T, n), over their standard deviations."""
    current, x = build_lag_regression(y, model.lags)
    errors = current - model.intercepts - _multiply_rows(model.slopes, x[:, 1:])
    return _multiply_rows(model.triangle, errors) * jnp.sqrt(model.shock_precisions)


def _effects_on_shocks(plan: GapPlan, model: GaussianVAR, equations: Array) -> Array:
    """Returns the columns of G: each unknown's effect on the standardised shocks of the periods
    from its first, (blocks, block size, reach, n).

    Args:
        equations: the positions of those periods among the model's T, (blocks, block size, reach).
            They are negative in the first `lags` rows, whose shocks are those of the prior.
    """
    lags = model.lags
    periods, n = model.intercepts.shape
    pattern_length = plan.patterns.shape[-1]
    series = plan.series[..., None]
    clipped = jnp.clip(equations, 0, periods - 1)
    # The effect on the errors of a unit in series i, `lag` periods earlier, is weights[t, lag, i].
    slopes = model.slopes.reshape(-1, n, lags, n).transpose(0, 2, 3, 1)
    identity = jnp.broadcast_to(jnp.eye(n), (len(slopes), 1, n, n))
    weights = jnp.concatenate([identity, -slopes], axis=1)
    slope_periods = clipped if len(slopes) > 1 else 0
    on_errors = jnp.zeros(())
    for offset in range(pattern_length):
        lag = np.arange(lags + pattern_length) - offset
        is_reached = ((lag >= 0) & (lag <= lags))[:, None]
        unit_effects = weights[slope_periods, np.clip(lag, 0, lags), series] * is_reached
        on_errors += plan.patterns[..., offset, None, None] * unit_effects
    on_shocks = _multiply_rows(model.triangle, on_errors, clipped)
    on_shocks *= jnp.sqrt(model.shock_precisions)[clipped] * (equations < periods)[..., None]

    padded_patterns = jnp.pad(plan.patterns, ((0, 0), (0, 0), (0, lags)))
    on_prior = padded_patterns[..., None] * jnp.diag(1 / plan.presample_sds)[series]
    return jnp.where((equations < 0)[..., None], on_prior, on_shocks)


def _lay_on_ring(plan: GapPlan, effects: Array) -> Array:
    """Returns each unknown's effects, (blocks, block size, reach, n), as one row, in which a period
    has its place on a ring. The ring is too long for two linked unknowns to meet on it twice."""
    num_blocks, block_size, reach, _ = effects.shape
    ring_length = 2 * reach - 1
    offsets = (np.arange(ring_length) - plan.first_period[..., None]) % ring_length
    with_zeros = jnp.pad(effects, ((0, 0), (0, 0), (0, 1), (0, 0)))
    rows = jnp.minimum(offsets, reach)[..., None]
    on_ring = jnp.take_along_axis(with_zeros, rows, axis=2, mode="promise_in_bounds")
    return on_ring.reshape(num_blocks, block_size, -1)


def _build_band(plan: GapPlan, left: Array, right: Array) -> Array:
    """Returns the band of Fᵀ G, (blocks, depth, block size, block size), for two matrices whose
    columns are given as `_effects_on_shocks` gives them. Each block is one product of matrices."""
    reach = left.shape[2]
    left_rows = _lay_on_ring(plan, left)
    right_rows = _lay_on_ring(plan, right)
    blocks = []
    for distance in range(plan.depth):  # The blocks that wrap round the end are never read.
        later_periods = jnp.roll(plan.first_period, -distance, axis=0)
        is_linked = jnp.abs(later_periods[:, :, None] - plan.first_period[:, None]) < reach
        blocks.append(matmul(jnp.roll(left_rows, -distance, axis=0), right_rows.mT) * is_linked)
    return jnp.stack(blocks, axis=1)


class GapPosterior:
    """The distribution of the complete data, given what is observed and the model."""

    def __init__(self, plan: GapPlan, model: GaussianVAR) -> None:
        self._plan = plan
        reach = model.lags + plan.patterns.shape[-1]
        periods = plan.first_period[..., None] + jnp.arange(reach)
        effects = _effects_on_shocks(plan, model, periods - model.lags)
        # The prior of the first rows is centred on the base, so its shocks are zero there.
        base_shocks = _standardised_shocks(model, jnp.asarray(plan.base))
        base_shocks = jnp.pad(base_shocks, ((model.lags, reach), (0, 0)))
        self._slope = -jnp.sum(effects * base_shocks[periods], axis=(2, 3))
        is_filler = ~jnp.any(plan.patterns != 0, axis=-1)
        filler_precisions = is_filler[..., None] * np.eye(is_filler.shape[1])
        band = _build_band(plan, effects, effects).at[:, 0].add(filler_precisions)
        self._factor = BandedCholesky(band)

    def complete_data(self, normals: Array) -> Array:
        """Returns complete data, (lags + T, n), which are affine in the normals (blocks, block
        size). Zeros give their mean, and standard normals give a draw."""
        plan = self._plan
        unknowns = solve_and_perturb(self._factor, self._slope, normals)
        periods = plan.first_period[..., None] + np.arange(plan.patterns.shape[-1])
        changes = unknowns[..., None] * plan.patterns
        return jnp.asarray(plan.base).at[periods, plan.series[..., None]].add(changes, mode="drop")

    def sample(self, key: Array) -> Array:
        """Draws the complete data, (lags + T, n)."""
        return self.complete_data(random.normal(key, self._slope.shape, self._slope.dtype))

    def variances(self) -> Array:
        """Returns the variance of each value of the complete data, (lags + T, n).

        A value is a weighted sum of a few linked unknowns, so the band of the inverse precision has
        all the covariances that it needs.
        """
        plan = self._plan
        n = plan.base.shape[1]
        patterns = jnp.eye(n)[plan.series][..., None, :] * plan.patterns[..., None]
        periods = plan.first_period[..., None] + np.arange(plan.patterns.shape[-1])
        # A block below the diagonal counts for its mirror too.
        counts = np.where(np.arange(plan.depth) > 0, 2, 1)[:, None, None]
        covariances = counts * self._factor.inverse()

        def sum_variances(weights: Array) -> Array:
            """Returns Σ weights × variances, which is linear in the weights, (lags + T, n)."""
            weighted = patterns * weights.at[periods].get(mode="clip")
            return jnp.sum(covariances * _build_band(plan, weighted, patterns))

        return axes.grad(sum_variances)(jnp.zeros(plan.base.shape))
