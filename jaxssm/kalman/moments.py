"""Filtered moments and residuals, with δ integrated out given the data so far.

The filter of filter.py runs given δ. Here each of its standardised innovations is one equation of
a recursive least-squares problem in δ, whose solution at each period completes the moments.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.kalman import kernels
from jaxssm.kalman.filter import AugmentedState
from jaxssm.kalman.passes import ForwardPass, direct_method, make_plan, with_forward
from jaxssm.kalman.start import added_variance, natural_information
from jaxssm.linalg.covariance import rank_tolerance, safe_sqrt
from jaxssm.linalg.small import diagonal, lower_inverse, matmul, symmetrize
from jaxssm.native import axes
from jaxssm.native.backend import differentiable_dispatch
from jaxssm.spec.system import System, variances


class FilterResult(NamedTuple):
    """The result of `kalman_filter`.

    Until the data determine a diffuse state its variance is infinite, and its mean is the limit
    under a prior variance that grows without bound.

    Attributes:
        predicted_mean: (T, m), the mean of x[t] given the periods before t.
        predicted_cov: (T, m, m), its covariance.
        filtered_mean: (T, m), the mean of x[t] given the periods up to and including t.
        filtered_cov: (T, m, m), its covariance.
        standardized_residuals: (T, n), each observation's prediction error, divided by its
            standard deviation. The prediction uses the earlier periods, and the earlier series of
            the same period. NaN in a gap, and for an observation that is used up in determining a
            diffuse state.
        log_likelihood_terms: (T,), log p(y[t] | earlier periods). They sum to `log_likelihood`.
    """

    predicted_mean: Array
    predicted_cov: Array
    filtered_mean: Array
    filtered_cov: Array
    standardized_residuals: Array
    log_likelihood_terms: Array


class _DeltaProblem(NamedTuple):
    """The equations in δ so far, as the least-squares problem |R δ + b|² with R upper triangular.

    Rows of R are zero until the equations reach full rank.
    """

    triangle: Array  # [R | b], (q, q + 1)
    column_squares: Array  # the squared length of each column of the equations, (q,)


class _DeltaMoments(NamedTuple):
    """δ given the data so far."""

    mean: Array  # (q,)
    root: Array  # a square root of the finite part of the variance, (q, q)
    diffuse_basis: Array  # (q, q): orthonormal directions not yet determined, and zero columns
    log_det: Array  # of the precision, over the directions determined


def _add_equation(
    problem: _DeltaProblem, equation: Array
) -> tuple[_DeltaProblem, tuple[Array, Array]]:
    """Adds one equation (q + 1,) by Givens rotations.

    Returns the new problem, the equation's recursive residual, and whether it added to the rank.
    """
    column_squares = problem.column_squares + equation[:-1] ** 2
    rounding_errors = rank_tolerance(equation.dtype) ** 2 * column_squares

    def rotate(
        equation: Array, numbered_row: tuple[Array, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        """Eliminates entry j of the equation against row j of the triangle."""
        j, row = numbered_row
        is_skipped = (row[j] == 0) & (equation[j] ** 2 <= rounding_errors[j])
        radius = jnp.sqrt(jnp.where(is_skipped, 1, row[j] ** 2 + equation[j] ** 2))
        cosine = jnp.where(is_skipped, 1, row[j] / radius)
        sine = jnp.where(is_skipped, 0, equation[j] / radius)
        remainder = jnp.where(jnp.arange(len(equation)) > j, cosine * equation - sine * row, 0)
        new_row = cosine * row + sine * equation
        fills_row = (row[j] == 0) & ~is_skipped
        return remainder, (new_row, fills_row)

    numbered_rows = jnp.arange(len(column_squares)), problem.triangle
    remainder, (triangle, fills_row) = axes.scan(rotate, equation, numbered_rows)
    return _DeltaProblem(triangle, column_squares), (remainder[-1], fills_row.any())


def recursive_residuals(rows: Array) -> tuple[Array, Array]:
    """Regresses the last column of (T, q + 1) on the others, one row after another.

    Returns the recursive residuals (T,), and the ratio of each prediction error's standard
    deviation to that of its noise. Both are NaN for a row that adds to the rank.
    """
    q = rows.shape[1] - 1
    if not q:
        return rows[:, 0], jnp.ones_like(rows[:, 0])

    def step(before: _DeltaProblem, row: Array) -> tuple[_DeltaProblem, Array]:
        after, (residual, adds_rank) = _add_equation(before, row)
        old_pivots = jnp.diagonal(before.triangle)
        new_pivots = jnp.diagonal(after.triangle)
        growth = jnp.where(
            old_pivots != 0, new_pivots / jnp.where(old_pivots != 0, old_pivots, 1), 1
        )
        sd_ratio = jnp.prod(growth)
        return after, jnp.where(adds_rank, jnp.nan, jnp.stack([residual, sd_ratio]))

    no_equations = _DeltaProblem(jnp.zeros((q, q + 1), rows.dtype), jnp.zeros(q, rows.dtype))
    _, history = axes.scan(step, no_equations, rows)
    residuals, sd_ratios = history.T
    return residuals, sd_ratios


def _solve_for_delta(triangle: Array) -> _DeltaMoments:
    """Returns the moments of δ from [R | b]. Its mean is the solution of least length."""
    upper = triangle[:, :-1]
    constants = triangle[:, -1]
    is_empty = jnp.diagonal(upper) == 0
    # Each empty row gets a one on the diagonal. Those columns of the inverse span R's null space.
    regular_upper = upper + jnp.diag(is_empty)
    inverse = lower_inverse(regular_upper.T).T
    basis, factor = jnp.linalg.qr(jnp.concatenate([inverse * is_empty, jnp.diag(~is_empty)]))
    diffuse_basis = basis[: len(is_empty)] * is_empty
    root = inverse * ~is_empty
    root -= matmul(diffuse_basis, matmul(diffuse_basis.T, root))
    log_det = 2 * jnp.sum(jnp.log(jnp.abs(jnp.diagonal(regular_upper) * jnp.diagonal(factor))))
    return _DeltaMoments(-matmul(root, constants), root, diffuse_basis, log_det)


def add_diffuse_cov(cov: Array, diffuse_loadings: Array) -> Array:
    """Returns the limit of cov + κ X X' as κ grows, for cov (m, m) and the loadings X, (m, q)."""
    diffuse_cov = matmul(diffuse_loadings, diffuse_loadings.T)
    sds = safe_sqrt(diagonal(diffuse_cov))
    is_infinite = jnp.abs(diffuse_cov) > rank_tolerance(cov.dtype) * jnp.outer(sds, sds)
    return jnp.where(is_infinite, jnp.where(diffuse_cov > 0, jnp.inf, -jnp.inf), symmetrize(cov))


def _marginal_moments(
    state: AugmentedState, delta: _DeltaMoments, added_variances: Array
) -> tuple[Array, Array]:
    """Returns the state's mean and covariance, with δ integrated out.

    `added_variances`, (q,), are the finite variances that start.py gave the diffuse states. They
    are taken out again along the directions of δ that are not yet determined.
    """
    tolerance = rank_tolerance(state.cov.dtype)
    finite_loadings = matmul(state.loadings, delta.root)
    diffuse_loadings = matmul(state.loadings, delta.diffuse_basis)
    rounding_errors = tolerance * matmul(jnp.abs(state.loadings), jnp.abs(delta.diffuse_basis))
    diffuse_loadings = jnp.where(jnp.abs(diffuse_loadings) > rounding_errors, diffuse_loadings, 0)
    projection = matmul(diffuse_loadings, delta.diffuse_basis.T)
    cov = state.cov + matmul(finite_loadings, finite_loadings.T)
    cov -= matmul(projection * added_variances, projection.T)
    mean = state.mean + matmul(state.loadings, delta.mean)
    return mean, add_diffuse_cov(cov, diffuse_loadings)


def _track_delta(forward: ForwardPass, data_shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Adds each innovation in turn to δ's least-squares problem, for data of shape (T, n).

    Returns [R | b] before each period and after the last, (T + 1, q, q + 1); the recursive
    residuals, (T, n); and which observations added to the rank, (T, n).
    """
    innovations = forward.history.innovations
    prior_precision = forward.start.prior_precision
    equations = jnp.concatenate([innovations.loadings, innovations.values[..., None]], axis=-1)

    def add_period(
        before: _DeltaProblem, period_equations: Array
    ) -> tuple[_DeltaProblem, tuple[Array, Array, Array]]:
        after, (residuals, adds_rank) = axes.scan(_add_equation, before, period_equations)
        return after, (before.triangle, residuals, adds_rank)

    prior = _DeltaProblem(jnp.pad(jnp.diag(prior_precision), ((0, 0), (0, 1))), prior_precision)
    last_problem, (triangles, residuals, adds_rank) = axes.scan(
        add_period, prior, equations.reshape(*data_shape, -1)
    )
    return jnp.concatenate([triangles, last_problem.triangle[None]]), residuals, adds_rank


def _scan_moments(system: System) -> FilterResult:
    """Computes `filter_moments` by the scans."""
    plan = make_plan(system, direct_method(system))
    is_observed = plan.rows.is_observed

    def compute_moments(forward: ForwardPass) -> FilterResult:
        predicted, filtered, innovations = forward.history
        log_variances = 2 * jnp.log(innovations.scale).reshape(is_observed.shape)
        log_terms = jnp.where(is_observed, log_variances + float(np.log(2 * np.pi)), 0)
        deviances = jnp.sum(log_terms, axis=1)
        q = len(forward.start.prior_precision)
        if q == 0:
            residuals = innovations.values.reshape(is_observed.shape)
            adds_rank = jnp.zeros_like(is_observed)
            moments = predicted.mean, predicted.cov, filtered.mean, symmetrize(filtered.cov)
        else:
            triangles, residuals, adds_rank = _track_delta(forward, is_observed.shape)
            deltas = jax.vmap(_solve_for_delta)(triangles)
            deviances += jnp.diff(deltas.log_det)
            added_variances = added_variance(system, natural_information(system))
            added_variances = added_variances[np.array(system.diffuse)]

            @jax.vmap
            def marginalize(state: AugmentedState, delta: _DeltaMoments) -> tuple[Array, Array]:
                # The entries of δ for a vague start come last, and were given no variance.
                padded_variances = jnp.pad(added_variances, (0, q - len(added_variances)))
                return _marginal_moments(state, delta, padded_variances)

            moments = (
                *marginalize(predicted, jax.tree.map(lambda leaf: leaf[:-1], deltas)),
                *marginalize(filtered, jax.tree.map(lambda leaf: leaf[1:], deltas)),
            )
        terms = -0.5 * (deviances + jnp.sum(residuals**2, axis=1))
        residuals = jnp.where(is_observed & ~adds_rank, residuals, jnp.nan)
        is_invalid = jnp.isnan(forward.log_likelihood)
        return jax.tree.map(
            lambda leaf: jnp.where(is_invalid, jnp.nan, leaf),
            FilterResult(*moments, residuals, terms),
        )

    return with_forward(system, plan, compute_moments)


def filter_moments(system: System) -> FilterResult:
    """Returns the filter's moments, residuals and likelihood terms; NaN if the model is invalid."""

    def kernel(system: System) -> FilterResult:
        return FilterResult(*kernels.filter_fields(system, with_moments=True))

    return differentiable_dispatch(kernel, _scan_moments, _scan_moments, system)


def likelihood_terms(system: System) -> Array:
    """Returns log p(y[t] | earlier periods), (T,), in a fraction of `filter_moments`' time."""

    def kernel(system: System) -> Array:
        fields = kernels.filter_fields(system, with_moments=False)
        return FilterResult(*fields).log_likelihood_terms

    def scan(system: System) -> Array:
        return _scan_moments(system).log_likelihood_terms

    return differentiable_dispatch(kernel, scan, scan, system)


def predict_one_step(system: System) -> tuple[Array, Array]:
    """Returns each observation's prediction from the earlier periods, and its standardised error.

    Both are (T, n). No state may be diffuse.
    """
    states = filter_moments(system)
    design = system.design
    predictions = system.obs_intercept + jnp.sum(design * states.predicted_mean[:, None], axis=-1)
    noise_variances = variances(system.obs_noise)
    signal_variances = jnp.sum(matmul(design, states.predicted_cov) * design, -1)
    error_variances = noise_variances + signal_variances
    return predictions, (system.y - predictions) / jnp.sqrt(error_variances)
