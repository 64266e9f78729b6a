"""The density of the idiosyncratic terms, exact in their first periods. Errors are (T, N)."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.factor.bridges import Elimination
from jaxssm.factor.dynamics import Params, stationary_cov
from jaxssm.factor.panel import Panel
from jaxssm.linalg.banded_scans import shifted
from jaxssm.linalg.small import cholesky, diagonal, lower_inverse, matmul
from jaxssm.native import axes
from jaxssm.spec.stationarity import from_partials, to_partials


def innovations(errors: Array, ar: Array) -> Array:
    """Quasi-differences, right from the period that has all its lags."""
    return errors - sum(ar[:, j] * shifted(errors, j + 1) for j in range(ar.shape[1]))


def whitening_rows(ar: Array, variance: Array) -> Array:
    """(N, k + 1, k + 1): row o whitens a value with o values before it. NaN if not stationary."""
    lags = ar.shape[1]
    partials, rows = to_partials(ar) if lags else ar, []
    for order in reversed(range(lags + 1)):
        row = jnp.concatenate(
            [jnp.ones_like(variance)[:, None], -from_partials(partials[:, :order])], 1
        )
        rows.append(jnp.pad(row, ((0, 0), (0, lags - order))) * jax.lax.rsqrt(variance)[:, None])
        if order:
            variance = variance / ((1 - partials[:, order - 1]) * (1 + partials[:, order - 1]))
    return jnp.stack(rows[::-1], axis=1)


def banded_product(band: Array, errors: Array) -> Array:
    """For a symmetric band (T, depth, N) for each series."""
    total = band[:, 0] * errors
    for d in range(1, band.shape[1]):
        total += band[:, d] * shifted(errors, -d) + shifted(band[:, d] * errors, d)
    return total


class IndependentNoise:
    """Each series' precision over time is banded. `band[j, d]` links a period of kind j to the
    d-th after it."""

    def __init__(self, panel: Panel, ar: Array, variance: Array) -> None:
        self._panel, self._rows, size = panel, whitening_rows(ar, variance), panel.lags + 1
        rows = jnp.sum(panel.windows[..., None] * self._rows, axis=3)
        links = [
            sum(rows[:, o, :, o] * rows[:, o, :, o - d] for o in range(d, size))
            for d in range(size)
        ]
        self.band = jnp.stack(links, axis=1)
        # The precision times a constant: each row's weight on this period, times that row's sum.
        weights = [rows[:, o, :, o] * rows[:, o].sum(axis=-1) for o in range(size)]
        self.of_ones = sum(weights[1:], weights[0])
        self.each = panel.each_period(self.band)
        self.log_dets = -2 * jnp.sum(panel.counts * jnp.log(self._rows[..., 0]), axis=1)
        self._bridged = None if panel.bridges is None else Elimination(panel.bridges, self.each)
        if self._bridged is not None:
            self.band = self.each = self._bridged.band
            self.of_ones = self.apply(jnp.ones_like(panel.y))
            self.log_dets += self._bridged.log_dets

    def filled(self, errors: Array, normals: Array) -> Array:
        """The errors, with those in the bridged gaps drawn given the others."""
        return errors if self._bridged is None else self._bridged.filled(errors, normals)

    def apply(self, errors: Array) -> Array:
        """The precision times the errors."""
        return banded_product(self.each, errors)

    def whiten(self, errors: Array) -> Array:
        size = self._panel.lags + 1
        lagged = [shifted(errors, j) for j in range(size)]
        each = (sum(self._rows[:, o, j] * lagged[j] for j in range(o + 1)) for o in range(size))
        return jnp.select([self._panel.order == o for o in range(size)], list(each))


class CorrelatedNoise:
    def __init__(self, panel: Panel, ar: Array, cov: Array) -> None:
        self._ar, self._whitener = ar, lower_inverse(cholesky(cov))
        first = (
            stationary_cov(jax.vmap(jnp.diag)(ar.T), cov, panel.lags) if panel.lags else cov[:0, :0]
        )
        self._first = lower_inverse(cholesky(first)) if panel.lags else first
        logs = (len(panel.y) - panel.lags) * jnp.sum(jnp.log(diagonal(self._whitener)))
        self.log_dets = -2 * (logs + jnp.sum(jnp.log(diagonal(self._first))))

    def whiten(self, errors: Array) -> Array:
        lags = self._ar.shape[1]
        first = matmul(self._first, errors[:lags][::-1].ravel()).reshape(lags, errors.shape[1])
        return jnp.concatenate(
            [first, matmul(innovations(errors, self._ar)[lags:], self._whitener.T)]
        )

    def apply(self, errors: Array) -> Array:
        return axes.transposed(self.whiten, errors, self.whiten(errors))


Noise = IndependentNoise | CorrelatedNoise


def make_noise(panel: Panel, params: Params) -> Noise:
    if "obs_cov" in params:
        return CorrelatedNoise(panel, params["idiosyncratic_ar"], params["obs_cov"])
    return IndependentNoise(panel, params["idiosyncratic_ar"], params["obs_var"])
