"""Filtered moments and residuals, with δ integrated out given the data so far."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.kalman import kernels
from jaxssm.kalman.filter import State
from jaxssm.kalman.passes import Forward, direct_method, make_plan, with_forward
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
        predicted_cov: (T, m, m).
        filtered_mean: (T, m), the mean of x[t] given the periods up to and including t.
        filtered_cov: (T, m, m).
        standardized_residuals: (T, n), each observation's prediction error given the earlier
            periods and the earlier series of its own, over its standard deviation. NaN in a gap,
            and for an observation that is used up in determining a diffuse state.
        log_likelihood_terms: (T,), log p(y[t] | earlier periods). They sum to `log_likelihood`.
    """

    predicted_mean: Array
    predicted_cov: Array
    filtered_mean: Array
    filtered_cov: Array
    standardized_residuals: Array
    log_likelihood_terms: Array


class Knowledge(NamedTuple):
    """What is known of δ: the least-squares problem |R δ + b|². Rows of R may still be empty."""

    triangle: Array  # [R | b], (q, q + 1)
    squares: Array  # the squared length of each column of the problem, (q,)


class DeltaMoments(NamedTuple):
    mean: Array  # (q,)
    root: Array  # a square root of the finite part of the variance
    unknown: Array  # an orthonormal basis of the directions not yet determined, and zeros
    log_det: Array  # of the precision, over the directions determined


def _absorb(known: Knowledge, row: Array) -> tuple[Knowledge, tuple[Array, Array]]:
    """Rotates in one equation. Gives its recursive residual, and whether it added to the rank."""
    squares = known.squares + row[:-1] ** 2
    floor = rank_tolerance(row.dtype) ** 2 * squares

    def rotate(row: Array, pivot: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        j, upper = pivot
        skip = (upper[j] == 0) & (row[j] ** 2 <= floor[j])
        radius = jnp.sqrt(jnp.where(skip, 1, upper[j] ** 2 + row[j] ** 2))
        cosine, sine = jnp.where(skip, 1, upper[j] / radius), jnp.where(skip, 0, row[j] / radius)
        rest = jnp.where(jnp.arange(len(row)) > j, cosine * row - sine * upper, 0)
        return rest, (cosine * upper + sine * row, (upper[j] == 0) & ~skip)

    row, rotated = axes.scan(rotate, row, (jnp.arange(len(squares)), known.triangle))
    triangle, new = rotated
    return Knowledge(triangle, squares), (row[-1], new.any())


def recursive_residuals(rows: Array) -> tuple[Array, Array]:
    """Of the last column of (T, q + 1) on the others, with the ratio of each one's standard
    deviation to that of its noise. NaN for a row that adds to the rank."""

    def step(known: Knowledge, row: Array) -> tuple[Knowledge, Array]:
        after, (residual, new) = _absorb(known, row)
        old, pivots = (jnp.diagonal(own.triangle) for own in (known, after))
        ratio = jnp.prod(jnp.where(old != 0, pivots / jnp.where(old != 0, old, 1), 1))
        return after, jnp.where(new, jnp.nan, jnp.stack([residual, ratio]))

    if not (q := rows.shape[1] - 1):
        return rows[:, 0], jnp.ones_like(rows[:, 0])
    first = Knowledge(jnp.zeros((q, q + 1), rows.dtype), jnp.zeros(q, rows.dtype))
    return tuple(axes.scan(step, first, rows)[1].T)


def _delta_moments(triangle: Array) -> DeltaMoments:
    upper, right = triangle[:, :-1], triangle[:, -1]
    empty = jnp.diagonal(upper) == 0
    filled = upper + jnp.diag(empty)
    inverse = lower_inverse(filled.T).T
    basis, factor = jnp.linalg.qr(jnp.concatenate([inverse * empty, jnp.diag(~empty)]))
    unknown = basis[: len(empty)] * empty
    root = inverse * ~empty
    root -= matmul(unknown, matmul(unknown.T, root))
    log_det = 2 * jnp.sum(jnp.log(jnp.abs(jnp.diagonal(filled) * jnp.diagonal(factor))))
    return DeltaMoments(-matmul(root, right), root, unknown, log_det)


def with_infinities(cov: Array, unknown: Array) -> Array:
    """The limit of cov + κ unknown unknown' as κ grows."""
    infinite = matmul(unknown, unknown.T)
    size = safe_sqrt(diagonal(infinite))
    unbounded = jnp.abs(infinite) > rank_tolerance(cov.dtype) * jnp.outer(size, size)
    return jnp.where(unbounded, jnp.where(infinite > 0, jnp.inf, -jnp.inf), symmetrize(cov))


def _marginal(state: State, delta: DeltaMoments, added: Array) -> tuple[Array, Array]:
    """The state's moments. `added` is the finite variance that δ's diffuse states were given."""
    tolerance = rank_tolerance(state.cov.dtype)
    known, unknown = matmul(state.loadings, delta.root), matmul(state.loadings, delta.unknown)
    rounding = tolerance * matmul(jnp.abs(state.loadings), jnp.abs(delta.unknown))
    unknown = jnp.where(jnp.abs(unknown) > rounding, unknown, 0)
    projected = matmul(unknown, delta.unknown.T)
    cov = state.cov + matmul(known, known.T) - matmul(projected * added, projected.T)
    return state.mean + matmul(state.loadings, delta.mean), with_infinities(cov, unknown)


def learn(forward: Forward, shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """[R | b] before each period and after the last; recursive residuals; which added rank."""
    innovations, prior = forward.tape.innovations, forward.start.prior
    rows = jnp.concatenate([innovations.loadings, innovations.values[..., None]], axis=-1)

    def period(known: Knowledge, rows: Array) -> tuple[Knowledge, tuple[Array, ...]]:
        after, found = axes.scan(_absorb, known, rows)
        return after, (known.triangle, *found)

    first = Knowledge(jnp.pad(jnp.diag(prior), ((0, 0), (0, 1))), prior)
    last, history = axes.scan(period, first, rows.reshape(*shape, -1))
    triangles, residuals, new = history
    return jnp.concatenate([triangles, last.triangle[None]]), residuals, new


def _scan_moments(system: System) -> FilterResult:
    plan = make_plan(system, direct_method(system))
    seen = plan.rows.seen

    def finish(forward: Forward) -> FilterResult:
        predicted, filtered, innovations = forward.tape
        deviance = 2 * jnp.log(innovations.scale).reshape(seen.shape)
        deviance = jnp.sum(jnp.where(seen, deviance + float(np.log(2 * np.pi)), 0), axis=1)
        q = len(forward.start.prior)
        if q == 0:
            residuals, used = innovations.values.reshape(seen.shape), jnp.zeros_like(seen)
            moments = predicted.mean, predicted.cov, filtered.mean, symmetrize(filtered.cov)
        else:
            triangles, residuals, used = learn(forward, seen.shape)
            delta = jax.vmap(_delta_moments)(triangles)
            deviance += jnp.diff(delta.log_det)
            added = added_variance(system, natural_information(system))[np.array(system.diffuse)]
            marginal = jax.vmap(lambda s, d: _marginal(s, d, jnp.pad(added, (0, q - len(added)))))
            moments = (
                *marginal(predicted, jax.tree.map(lambda leaf: leaf[:-1], delta)),
                *marginal(filtered, jax.tree.map(lambda leaf: leaf[1:], delta)),
            )
        terms = -0.5 * (deviance + jnp.sum(residuals**2, axis=1))
        result = FilterResult(*moments, jnp.where(seen & ~used, residuals, jnp.nan), terms)
        invalid = jnp.isnan(forward.log_likelihood)
        return jax.tree.map(lambda leaf: jnp.where(invalid, jnp.nan, leaf), result)

    return with_forward(system, plan, finish)


def filter_moments(system: System) -> FilterResult:
    def kernel(system: System) -> FilterResult:
        return FilterResult(*kernels.filter_fields(system, moments=True))

    return differentiable_dispatch(kernel, _scan_moments, _scan_moments, system)


def likelihood_terms(system: System) -> Array:
    """log p(y[t] | earlier periods), (T,), in a fraction of the time of `filter_moments`."""

    def kernel(system: System) -> Array:
        return kernels.filter_fields(system, moments=False)[-1]

    def scan(system: System) -> Array:
        return _scan_moments(system).log_likelihood_terms

    return differentiable_dispatch(kernel, scan, scan, system)


def one_step(system: System) -> tuple[Array, Array]:
    """Each value's prediction from the periods before, and its error over its standard deviation.
    No state may be diffuse."""
    states, design = filter_moments(system), system.design
    mean = system.obs_intercept + jnp.sum(design * states.predicted_mean[:, None], axis=-1)
    var = variances(system.obs_noise) + jnp.sum(matmul(design, states.predicted_cov) * design, -1)
    return mean, (system.y - mean) / jnp.sqrt(var)
