"""Draws a VAR's coefficients one equation at a time (Carriero, Chan, Clark and Marcellino 2022).

The shocks u[t] = A e[t] are independent, with precisions d[t], for a unit lower triangle A. The
error of equation j enters shock j and every later shock. So given the other equations it has

    precision[t] = Σ_i A[i, j]² d[t, i],      slope[t] = Σ_i A[i, j] d[t, i] u[t, i],

where the slope is that of the log-density in the equation's fitted value. The equation is then a
weighted regression, whose data are its fitted values plus slope / precision. The first form of this
algorithm, of 2019, kept only the term i = j of each sum, and so drew from another distribution.

A period that is only padding has shocks of precision zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray, ArrayT
from jaxssm.linalg.banded import BandedCholesky
from jaxssm.linalg.small import cholesky, diagonal, lower_inverse, matmul, mm
from jaxssm.linalg.solving import weighted_cross_product
from jaxssm.native import axes, random
from jaxssm.programs.trees import array_namespace


def equation_precisions(triangle: Array, shock_precisions: Array) -> Array:
    """Returns each equation's precision given the others, (T, n).

    Args:
        triangle: A, (n, n) or (T, n, n).
        shock_precisions: d, (T, n).
    """
    if triangle.ndim == 2:
        return matmul(shock_precisions, triangle**2)
    return jnp.sum(triangle**2 * shock_precisions[..., None], axis=1)


def equation_slope(column: Array, shock_precisions: Array, shocks: Array) -> Array:
    """Returns the slope of the log-density in one equation's fitted values, (T,).

    Args:
        column: that equation's column of A, (n,) or (T, n).
        shock_precisions, shocks: d and u, (T, n).
    """
    return jnp.sum(column * shock_precisions * shocks, axis=1)


def factor_precision(precision: Array) -> BandedCholesky:
    """Returns the Cholesky factor of one dense matrix, (k, k), as a band of a single block."""
    return BandedCholesky(precision[None, None])


def solve_and_perturb(factor: BandedCholesky, slope: Array, normals: Array) -> Array:
    """Returns P⁻¹ slope + L⁻ᵀ normals for a precision P = L L'. With standard normals, that is a
    draw from N(P⁻¹ slope, P⁻¹). The slope and the normals have the same shape as the draw."""
    block_shape = len(factor.band), -1
    whitened_mean = factor.solve_triangular(slope.reshape(block_shape))
    draw = factor.solve_triangular(whitened_mean + normals.reshape(block_shape), transpose=True)
    return draw.reshape(slope.shape)


class CoefficientPrior(NamedTuple):
    """Independent normal priors of the coefficients, times the likelihood of any dummy rows.

    Attributes:
        mean, variances: (n, k).
        dummy_y, dummy_x: (rows, n) and (rows, k). There may be no rows.
        dummy_variances: the variance of each equation's error in those rows, (n,).
    """

    mean: AnyArray
    variances: AnyArray
    dummy_y: AnyArray
    dummy_x: AnyArray
    dummy_variances: AnyArray

    def dummy_errors(self, coefficients: AnyArray) -> Array:
        """Returns the errors in the dummy rows, (rows, n)."""
        return jnp.subtract(self.dummy_y, matmul(self.dummy_x, coefficients.T))


class _Deviations(NamedTuple):
    """How far some coefficients are from the data and from their prior.

    Attributes:
        shocks: u, (T, n).
        row_errors: the errors in the prior's rows, (rows, n).
        from_prior: the prior mean less the coefficients, (n, k).
    """

    shocks: Array
    row_errors: Array
    from_prior: Array


class CoefficientConditional:
    """The normal distribution of the coefficients, (n, k), given all else, to be drawn in parts.

    The lags of a series in levels are nearly collinear with the intercept. So the work is on
    centred regressors, which makes the intercept's prior a dummy row like the others.

    Args:
        regression: y, (T, n), and x, (T, k), whose first column is ones.
        triangle: A, (n, n).
        shock_precisions: d, (T, n).
    """

    def __init__(
        self,
        prior: CoefficientPrior,
        regression: tuple[Array, Array],
        triangle: Array,
        shock_precisions: Array,
    ) -> None:
        self._prior = prior
        self._y, self._x = regression
        self._triangle = triangle
        self._shock_precisions = shock_precisions
        k = self._x.shape[1]
        self._centre = jnp.mean(self._x, axis=0).at[0].set(0)
        rows = jnp.vstack([self._x, np.eye(1, k), prior.dummy_x])
        self._rows = rows - rows[:, :1] * self._centre  # the data's, and then the prior's
        dummy_precisions = jnp.ones_like(prior.dummy_y) / prior.dummy_variances
        self._row_precisions = jnp.vstack([1 / prior.variances[:, 0], dummy_precisions])
        self._prior_precisions = jnp.where(np.arange(k) > 0, 1 / prior.variances, 0)

    def _deviations(self, coefficients: Array) -> _Deviations:
        from_prior = jnp.subtract(self._prior.mean, coefficients)
        errors = self._y - matmul(self._x, coefficients.T)
        row_errors = jnp.vstack([from_prior[:, 0], self._prior.dummy_errors(coefficients)])
        return _Deviations(matmul(errors, self._triangle.T), row_errors, from_prior)

    def _add_changes(self, coefficients: Array, changes: Array) -> Array:
        """Returns the coefficients after changes in those of the centred regressors."""
        return (coefficients + changes).at[:, 0].add(-matmul(changes, self._centre))

    def draw_by_equation(self, key: Array, coefficients: Array, directions: Array) -> Array:
        """Returns the coefficients after n draws of k numbers, each given the draws before it.

        Args:
            directions: (n, n). Draw j adds directions[i, j] times its numbers to equation i. With
                the identity it is a draw of equation j. With A⁻¹ it changes shock j alone, which
                mixes better where the errors are almost collinear, and worse under a tight prior.
        """
        periods = len(self._x)
        shock_loadings = matmul(self._triangle, directions)
        data_weights = equation_precisions(shock_loadings, self._shock_precisions)
        weights = jnp.vstack([data_weights, matmul(self._row_precisions, directions**2)])
        diagonals = matmul(directions.T**2, self._prior_precisions)

        def draw_change(state: _Deviations, step: tuple[Array, ...]) -> tuple[_Deviations, Array]:
            direction, loadings, row_weights, prior_precisions, normals = step
            data_slopes = equation_slope(loadings, self._shock_precisions, state.shocks)
            row_slopes = mm(self._row_precisions * state.row_errors, direction)
            slope = matmul(jnp.append(data_slopes, row_slopes), self._rows)
            slope += matmul(direction, self._prior_precisions * state.from_prior)
            precision = weighted_cross_product(self._rows, row_weights) + jnp.diag(prior_precisions)
            change = solve_and_perturb(factor_precision(precision), slope, normals)
            on_rows = matmul(self._rows, change)[:, None]
            next_state = _Deviations(
                state.shocks - on_rows[:periods] * loadings,
                state.row_errors - on_rows[periods:] * direction,
                state.from_prior - direction[:, None] * change,
            )
            return next_state, change

        normals = random.normal(key, coefficients.shape, coefficients.dtype)
        steps = directions.T, shock_loadings.T, weights.T, diagonals, normals
        _, changes = axes.scan(draw_change, self._deviations(coefficients), steps)
        return self._add_changes(coefficients, matmul(directions, changes))

    def draw_own_lags(self, key: Array, coefficients: Array, lags: int) -> Array:
        """Returns the coefficients with all intercepts and own lags drawn in one block.

        If one series is nearly a sum of others, as investment is of its parts, their own lags can
        move only together. No draw of one equation, or of one shock, does that.
        """
        n = len(coefficients)
        equations = np.arange(n)[:, None]
        columns = np.hstack([0 * equations, 1 + equations + n * np.arange(lags)])
        regressors = self._rows[:, columns]  # (rows, n, 1 + lags)
        flat_regressors = regressors.reshape(len(regressors), -1)
        triangle = self._triangle

        def form_precision_rows(equation: Array) -> Array:
            """Returns one equation's rows of the block's precision, (1 + lags, n (1 + lags))."""
            of_data = matmul(self._shock_precisions * triangle[:, equation], triangle)
            weights = jnp.vstack([of_data, self._row_precisions * (np.arange(n) == equation)])
            weighted = jnp.repeat(weights, 1 + lags, axis=1) * flat_regressors
            return matmul(regressors[:, equation].T, weighted)

        prior_precisions = self._prior_precisions[equations, columns]
        precision = jax.lax.map(form_precision_rows, jnp.arange(n)).reshape(columns.size, -1)
        precision += jnp.diag(prior_precisions.ravel())
        shocks, row_errors, from_prior = self._deviations(coefficients)
        row_slopes = jnp.vstack(
            [matmul(self._shock_precisions * shocks, triangle), self._row_precisions * row_errors]
        )
        slope = jnp.sum(row_slopes[..., None] * regressors, axis=0)
        slope += prior_precisions * from_prior[equations, columns]
        normals = random.normal(key, slope.shape, slope.dtype)
        changes = solve_and_perturb(factor_precision(precision), slope, normals)
        all_changes = jnp.zeros_like(coefficients).at[equations, columns].set(changes)
        return self._add_changes(coefficients, all_changes)


def draw_triangle(
    key: Array, prior_mean: AnyArray, prior_variances: AnyArray, errors: Array, precisions: Array
) -> Array:
    """Draws the entries of A below its diagonal, by rows, (n (n − 1) / 2,).

    Row i holds the coefficients of a weighted regression of error i on minus the errors before it.
    The rows are independent given the errors.

    Args:
        prior_mean, prior_variances: of the entries' independent normal priors.
        errors, precisions: e and the shocks' d, both (T, n).
    """
    n = errors.shape[1]
    rows, columns = np.tril_indices(n, -1)
    # Every regression has n coefficients. Those on and above the diagonal are idle.
    is_free = np.tri(n, k=-1, dtype=bool)
    prior_precisions = jnp.ones((n, n)).at[rows, columns].set(1 / prior_variances)
    prior_slopes = jnp.zeros((n, n)).at[rows, columns].set(prior_mean / prior_variances)
    products = jax.vmap(weighted_cross_product, (None, 1))(errors, precisions)
    slopes = prior_slopes - products[np.arange(n), np.arange(n)] * is_free
    row_precisions = products * (is_free[:, None] & is_free[..., None])
    row_precisions += prior_precisions[..., None] * np.eye(n)

    def draw_row(precision: Array, slope: Array, normals: Array) -> Array:
        return solve_and_perturb(factor_precision(precision), slope, normals)

    normals = random.normal(key, (n, n), errors.dtype)
    return jax.vmap(draw_row)(row_precisions, slopes, normals)[rows, columns]


def unit_triangle(contemporaneous: ArrayT, n: int) -> ArrayT:
    """Returns A, (…, n, n), from its entries below the diagonal, (…, n (n − 1) / 2), by rows."""
    xp = array_namespace(contemporaneous)
    # A is gathered from a zero, a one and the entries.
    positions = np.eye(n, dtype=int)
    positions[np.tril_indices(n, -1)] = 2 + np.arange(contemporaneous.shape[-1])
    zeros = xp.zeros((*contemporaneous.shape[:-1], 1), contemporaneous.dtype)
    return xp.concatenate([zeros, zeros + 1, contemporaneous], axis=-1)[..., positions]


def factor_errors(cov: ArrayT) -> tuple[ArrayT, ArrayT]:
    """Returns A, (…, n, n), and the shocks' variances, (…, n), for the errors' covariances."""
    root = cholesky(cov)
    sds = diagonal(root)
    return sds[..., None] * lower_inverse(root), sds**2
