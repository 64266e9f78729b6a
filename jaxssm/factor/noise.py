"""The density of the idiosyncratic terms e, which is exact in their first periods.

Throughout, `errors` are values of e, (T, N), and `ar` is ψ, (N, k).
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxssm.aliases import AnyArray
from jaxssm.factor.bridges import Elimination
from jaxssm.factor.dynamics import JaxParams, stationary_cov
from jaxssm.factor.panel import FactorPanel
from jaxssm.linalg.banded_scans import shift_first_axis
from jaxssm.linalg.small import cholesky, diagonal, lower_inverse, matmul
from jaxssm.native import axes
from jaxssm.spec.stationarity import from_partials, to_partials


def quasi_difference(errors: Array, ar: Array) -> Array:
    """Returns e[t] − Σ ψ[j] e[t−1−j]: the innovations, from the period that has all its lags."""
    return errors - sum(ar[:, j] * shift_first_axis(errors, j + 1) for j in range(ar.shape[1]))


def whitening_rows(ar: AnyArray, variance: AnyArray) -> Array:
    """Returns the weights (N, k + 1, k + 1) that whiten a value, given the values before it.

    Row o is for a value with o values before it: (1, −ψ_o) / σ_o, where ψ_o is the best predictor
    of order o and σ_o² the variance of its error. A series that is not stationary gets NaN.
    """
    lags = ar.shape[1]
    partials = to_partials(ar) if lags else ar
    rows = []
    for order in reversed(range(lags + 1)):
        ones = jnp.ones_like(variance)[:, None]
        row = jnp.concatenate([ones, -from_partials(partials[:, :order])], 1)
        rows.append(jnp.pad(row, ((0, 0), (0, lags - order))) * jax.lax.rsqrt(variance)[:, None])
        if order:
            variance = variance / ((1 - partials[:, order - 1]) * (1 + partials[:, order - 1]))
    return jnp.stack(rows[::-1], axis=1)


def multiply_band(band: Array, errors: Array) -> Array:
    """Returns each series' symmetric banded matrix times its errors, for a band (T, depth, N)."""
    product = band[:, 0] * errors
    for d in range(1, band.shape[1]):
        product += band[:, d] * shift_first_axis(errors, -d) + shift_first_axis(
            band[:, d] * errors, d
        )
    return product


class IndependentNoise:
    """The density of e for a diagonal H, under which each series has a banded precision over time.

    Attributes:
        pattern_band: (J, reach + 1, N). Element [j, d] links a period of pattern j to the d-th
            period after it.
        period_band: (T, reach + 1, N), the same for each period.
        row_sums: (J, N), the precision times a vector of ones.
        log_dets: (N,), the log-determinant of each series' covariance, less log 2π for each
            bridged value, which `panel.counts` includes although it is integrated out.
    """

    def __init__(self, panel: FactorPanel, ar: Array, variance: Array) -> None:
        self._panel = panel
        self._whitening_rows = whitening_rows(ar, variance)
        depth = panel.lags + 1
        # rows[j, o] whitens the o-th period after one of pattern j, which is that row's lag o.
        rows = jnp.sum(panel.pattern_lags[..., None] * self._whitening_rows, axis=3)

        def diagonal_at(distance: int) -> ArrayLike:
            terms = (rows[:, o, :, o] * rows[:, o, :, o - distance] for o in range(distance, depth))
            return sum(terms)

        self.pattern_band = jnp.stack([diagonal_at(d) for d in range(depth)], axis=1)
        # Each row adds its weight on this period, times the sum of its weights.
        contributions = [rows[:, o, :, o] * rows[:, o].sum(axis=-1) for o in range(depth)]
        self.row_sums = sum(contributions[1:], contributions[0])
        self.period_band = panel.expand_patterns(self.pattern_band)
        self.log_dets = -2 * jnp.sum(panel.counts * jnp.log(self._whitening_rows[..., 0]), axis=1)

        self._elimination = None
        if panel.bridges is not None:
            # In a panel with bridges, each period is a pattern by itself.
            self._elimination = Elimination(panel.bridges, self.period_band)
            self.pattern_band = self.period_band = self._elimination.band
            self.row_sums = self.apply_precision(jnp.ones_like(panel.y))
            self.log_dets += self._elimination.log_dets

    def fill_bridged_gaps(self, errors: Array, normals: Array) -> Array:
        """Returns the errors, with those in the bridged gaps drawn given the others."""
        return errors if self._elimination is None else self._elimination.fill_gaps(errors, normals)

    def apply_precision(self, errors: Array) -> Array:
        """Returns the precision times the errors."""
        return multiply_band(self.period_band, errors)

    def whiten(self, errors: Array) -> Array:
        """Returns the errors as standard normals, and zeros outside each series' span."""
        depth = self._panel.lags + 1
        lagged_errors = [shift_first_axis(errors, j) for j in range(depth)]

        def whiten_with(lags: int) -> ArrayLike:
            return sum(self._whitening_rows[:, lags, j] * lagged_errors[j] for j in range(lags + 1))

        conditions = [self._panel.usable_lags == lags for lags in range(depth)]
        return jnp.select(conditions, [whiten_with(lags) for lags in range(depth)])


class CorrelatedNoise:
    """The density of e for a full H. The first k periods are whitened together.

    Attributes:
        log_dets: a scalar, the log-determinant of the covariance of all the errors.
    """

    def __init__(self, panel: FactorPanel, ar: Array, cov: Array) -> None:
        self._ar = ar
        self._whitener = lower_inverse(cholesky(cov))
        if panel.lags:
            start_cov = stationary_cov(jax.vmap(jnp.diag)(ar.T), cov, panel.lags)
            self._start_whitener = lower_inverse(cholesky(start_cov))
        else:
            self._start_whitener = cov[:0, :0]
        later_logs = (len(panel.y) - panel.lags) * jnp.sum(jnp.log(diagonal(self._whitener)))
        self.log_dets = -2 * (later_logs + jnp.sum(jnp.log(diagonal(self._start_whitener))))

    def whiten(self, errors: Array) -> Array:
        """Returns the errors as standard normals."""
        lags = self._ar.shape[1]
        white_start = matmul(self._start_whitener, errors[:lags][::-1].ravel())
        first_rows = white_start.reshape(lags, errors.shape[1])
        later_rows = matmul(quasi_difference(errors, self._ar)[lags:], self._whitener.T)
        return jnp.concatenate([first_rows, later_rows])

    def apply_precision(self, errors: Array) -> Array:
        """Returns the precision times the errors."""
        return axes.apply_transpose(self.whiten, errors, self.whiten(errors))


def make_noise(panel: FactorPanel, params: JaxParams) -> IndependentNoise | CorrelatedNoise:
    """Returns the density of the idiosyncratic terms at these parameters."""
    if "obs_cov" in params:
        return CorrelatedNoise(panel, params["idiosyncratic_ar"], params["obs_cov"])
    return IndependentNoise(panel, params["idiosyncratic_ar"], params["obs_var"])
