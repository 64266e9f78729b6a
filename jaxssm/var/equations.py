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
from jaxssm.linalg.small import cholesky, diagonal, lower_inverse, matmul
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


def draw_coefficients(
    key: Array,
    prior: CoefficientPrior,
    x: Array,
    coefficients: Array,
    triangle: Array,
    shocks: Array,
    shock_precisions: Array,
) -> Array:
    """Returns new coefficients, (n, k), of which each row is drawn given the latest other rows.

    Args:
        x: the regressors, (T, k), whose first column is ones.
        coefficients: the present ones.
        triangle: A, (n, n).
        shocks, shock_precisions: u at the present coefficients, and d, both (T, n).
    """
    n, k = coefficients.shape
    # The lags of a series in levels are nearly collinear with the intercept. So the regressors are
    # centred, which makes the intercept's prior a dummy row like the others.
    centre = jnp.mean(x, axis=0).at[0].set(0)
    centred_x = x - centre
    prior_rows = jnp.vstack([np.eye(1, k), prior.dummy_x])
    prior_rows = prior_rows - prior_rows[:, :1] * centre
    row_precisions = jnp.vstack(
        [1 / prior.variances[:, 0], jnp.ones_like(prior.dummy_y) / prior.dummy_variances]
    )
    row_errors = jnp.vstack(
        [prior.mean[:, 0] - coefficients[:, 0], prior.dummy_errors(coefficients)]
    )
    diagonal_precisions = jnp.where(np.arange(k) > 0, 1 / prior.variances, 0)
    prior_slopes = diagonal_precisions * (prior.mean - coefficients)
    prior_slopes += matmul((row_precisions * row_errors).T, prior_rows)
    all_rows = jnp.vstack([centred_x, prior_rows])
    weights = jnp.vstack([equation_precisions(triangle, shock_precisions), row_precisions])

    def draw_change(shocks: Array, equation: tuple[Array, ...]) -> tuple[Array, Array]:
        column, row_weights, prior_precisions, prior_slope, normals = equation
        precision = weighted_cross_product(all_rows, row_weights) + jnp.diag(prior_precisions)
        slope = prior_slope + matmul(equation_slope(column, shock_precisions, shocks), centred_x)
        change = solve_and_perturb(factor_precision(precision), slope, normals)
        return shocks - matmul(centred_x, change)[:, None] * column, change

    normals = random.normal(key, (n, k), coefficients.dtype)
    equations = triangle.T, weights.T, diagonal_precisions, prior_slopes, normals
    _, changes = axes.scan(draw_change, shocks, equations)
    return (coefficients + changes).at[:, 0].add(-matmul(changes, centre))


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
