"""The log-density of each period's data to second order in its signal.

A slope is a first derivative of that log-density, and a curvature is minus a second derivative. So
the curvature is positive where the density is log-concave. The Kalman filter takes the expansion
as independent rows, each of which acts as an observation with variance 1 / curvature.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.linalg.branch import run_general_if
from jaxssm.linalg.small import diagonal, each_mm
from jaxssm.native import axes
from jaxssm.precision.terms import multiply_each_period
from jaxssm.spec.non_gaussian import (
    NonGaussian,
    log_density,
    observation_periods,
    replace_nan_constants,
)


class Expansion(NamedTuple):
    """For each period's signal s, with Δ = s − centre: values + slopes' Δ − ½ Δ' curvatures Δ."""

    centre: Array  # (T, k)
    values: Array  # (T,)
    slopes: Array  # (T, k)
    curvatures: Array  # (T, k, k)

    def terms(self, signal: Array) -> Array:
        """Returns the value of each period's expansion, (T,), at a signal (T, k)."""
        change = signal - self.centre
        mean_slopes = self.slopes - 0.5 * multiply_each_period(self.curvatures, change)
        return self.values + jnp.sum(mean_slopes * change, 1)


def nudge_off_zero(signal: Array) -> Array:
    """Returns the signal with a tiny number in place of each exact zero.

    NumPyro writes some densities with |s| and max(s, 0), whose curvature at zero is wrong.
    """
    nudge = jnp.where(signal == 0, jnp.finfo(signal.dtype).tiny ** 0.5, 0)
    return signal + nudge.astype(signal.dtype)


def expand(model: NonGaussian, y: Array, signal: Array) -> Expansion:
    """Returns the expansion of the log-density of y (T, n) about a signal (T, k)."""
    model = replace_nan_constants(model)

    def expand_period(centre: Array, t: Array, row: Array) -> tuple[Array, Array, Array]:
        value_and_slope = axes.value_and_grad(lambda s: log_density(model, s, t, row))
        unit_vectors = axes.with_shared_axes(jnp.eye(len(centre), dtype=centre.dtype), centre)
        if len(centre) == 1:
            (value, slope), (_, hessian) = jax.jvp(value_and_slope, (centre,), (unit_vectors[0],))
            return value, slope, -hessian[None]
        (value, slope), differentiate_along = jax.linearize(value_and_slope, centre)
        _, hessian = jax.vmap(differentiate_along)(unit_vectors)
        return value, slope, -hessian

    return Expansion(
        signal, *jax.vmap(expand_period)(nudge_off_zero(signal), observation_periods(y), y)
    )


def _differentiate(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Returns the derivative of a function of one number, in forward mode."""

    def derivative(x: Array) -> Array:
        _, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        return slope

    return derivative


def guess_signal(model: NonGaussian, y: Array, signal: Array) -> Array:
    """Moves each period's signal towards what its own data say, which saves steps of the search.

    Along one direction it fits a s − b exp(κ s) to the log-density. That is exact for the normal,
    and for counts and variances in logs, where Newton's step would be far too long or too short.
    The fit's peak is at log(1 + κ h) / κ, for Newton's step h. A move that gains nothing is undone.
    """
    model = replace_nan_constants(model)
    expansion = expand(model, y, signal)
    curvature_sizes = jnp.abs(diagonal(expansion.curvatures))
    directions = jnp.where(curvature_sizes > 0, expansion.slopes / curvature_sizes, 0)

    def guess_period(start: Array, direction: Array, t: Array, row: Array) -> Array:
        def log_density_at(length: Array) -> Array:
            return log_density(model, start + length * direction, t, row)

        zero = 0 * start[0]
        slope_at = _differentiate(log_density_at)
        second_derivative, third_derivative = jax.jvp(
            _differentiate(slope_at), (zero,), (zero + 1,)
        )
        newton_step = slope_at(zero) / jnp.abs(second_derivative)
        growth = newton_step * third_derivative / second_derivative  # κ h
        is_exponential = (second_derivative < 0) & (growth > -0.999) & (jnp.abs(growth) > 1e-6)
        length = newton_step * jnp.where(is_exponential, jnp.log1p(growth) / growth, 1)
        is_better = log_density_at(length) > log_density_at(zero)
        return jnp.where(is_better, start + length * direction, start)

    return jax.vmap(guess_period)(nudge_off_zero(signal), directions, observation_periods(y), y)


class CurvatureRule(enum.IntEnum):
    """What becomes of a negative curvature. In traced code, a rule is an array of its number."""

    EXACT = 0  # It is kept.
    ABSOLUTE = 1  # Its sign is changed, which makes a Newton step safe.
    CLIPPED = 2  # It is raised to about zero, which gives a proposal that can be drawn from.


class ExpansionRows(NamedTuple):
    """An expansion as independent terms g r − ½ c r², in the rows r = directions (s − centre).

    Attributes:
        directions: (T, k, k), or None for the identity.
        slopes, curvatures: g and c, (T, k). A term with c = 0 has g = 0.
    """

    directions: Array | None
    slopes: Array
    curvatures: Array

    def project(self, signal: Array) -> Array:
        """Returns `directions` times a signal, (T, k)."""
        return signal if self.directions is None else multiply_each_period(self.directions, signal)

    def to_row_gradient(self, signal_gradient: Array) -> Array:
        """Returns a function's gradient in the rows, from that in the signal. Both are (T, k)."""
        if self.directions is None:
            return signal_gradient
        return jnp.linalg.solve(self.directions.mT, signal_gradient[..., None])[..., 0]

    def as_expansion(self, original: Expansion) -> Expansion:
        """Returns the expansion that these rows add up to, with the original centre and values."""
        directions = self.directions
        if directions is None:
            return original._replace(slopes=self.slopes, curvatures=self.curvatures[..., None])
        curvatures = each_mm(directions.mT, self.curvatures[..., None] * directions)
        return original._replace(
            slopes=multiply_each_period(directions.mT, self.slopes), curvatures=curvatures
        )


class _RemainingTerms(NamedTuple):
    """What is left of an expansion after some rows have been taken out of it."""

    slopes: Array  # (T, k)
    curvatures: Array  # (T, k, k)
    diagonal: Array  # of the curvatures, (T, k)
    is_unused: Array  # which entries of the signal have not yet been a pivot, (T, k)


def _factor_into_rows(slopes: Array, curvatures: Array) -> ExpansionRows:
    """Returns the rows of the factorisation L D L' of each period's curvatures, (T, k, k).

    Each pivot is the diagonal entry that has kept the largest share of its original size, so that
    a low rank is found in any units. What is left at the size of rounding error counts as zero.
    """
    k = slopes.shape[1]
    tolerance = jnp.finfo(slopes.dtype).eps ** 0.75
    diagonal_sizes, slope_sizes = jax.lax.stop_gradient(
        (jnp.abs(diagonal(curvatures)), jnp.abs(slopes))
    )

    def take_row(remainder: _RemainingTerms, _: Array) -> tuple[_RemainingTerms, ExpansionRows]:
        is_unused = remainder.is_unused
        shares = jnp.abs(remainder.diagonal) / jnp.where(diagonal_sizes > 0, diagonal_sizes, 1)
        priorities = jnp.where(is_unused, jnp.minimum(shares, 1), -1)
        pivot_index = jnp.argmax(priorities, axis=1, keepdims=True)

        def at_pivot(array: Array) -> Array:
            return jnp.take_along_axis(array, pivot_index, axis=1, mode="promise_in_bounds")

        pivot_row = jnp.take_along_axis(
            remainder.curvatures, pivot_index[..., None], axis=1, mode="promise_in_bounds"
        )[:, 0]
        is_pivot = jnp.arange(k) == pivot_index
        is_flat = at_pivot(shares) <= tolerance
        scaled_row = is_unused * pivot_row / jnp.where(is_flat, 1, at_pivot(pivot_row))
        direction = jnp.where(is_flat, is_pivot, scaled_row)
        slope_size = jnp.abs(at_pivot(remainder.slopes))
        has_no_slope = slope_size <= tolerance**0.75 * at_pivot(slope_sizes)
        slope = jnp.where(is_flat & has_no_slope, 0, at_pivot(remainder.slopes))
        # A saddle with nothing on its diagonal has no such factorisation.
        is_coupled = pivot_row**2 > tolerance * at_pivot(diagonal_sizes) * diagonal_sizes
        is_saddle = is_flat & jnp.any(is_unused & is_coupled, 1, keepdims=True)
        curvature = jnp.where(is_saddle, jnp.nan, jnp.where(is_flat, 0, at_pivot(pivot_row)))
        remaining_curvatures = run_general_if(
            ~is_flat.all(),
            lambda: remainder.curvatures - (curvature * direction)[..., None] * direction[:, None],
            lambda: remainder.curvatures,
        )
        next_remainder = _RemainingTerms(
            slopes=remainder.slopes - slope * direction,
            curvatures=remaining_curvatures,
            diagonal=remainder.diagonal - curvature * direction**2,
            is_unused=is_unused & ~is_pivot,
        )
        return next_remainder, ExpansionRows(direction, slope[:, 0], curvature[:, 0])

    whole = _RemainingTerms(slopes, curvatures, diagonal(curvatures), jnp.ones(slopes.shape, bool))
    _, rows = axes.scan(take_row, whole, jnp.arange(k))
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), rows)


def as_rows(expansion: Expansion, rule: int | Array = CurvatureRule.EXACT) -> ExpansionRows:
    """Returns the expansion as independent rows. `rule` is a `CurvatureRule`.

    An observation cannot have a slope without curvature, as a return of zero has. Such a term gets
    a curvature that is as small, beside the others, as rounding allows.
    """
    rows = ExpansionRows(None, expansion.slopes, expansion.curvatures[..., 0])
    if expansion.slopes.shape[1] > 1:
        rows = _factor_into_rows(expansion.slopes, expansion.curvatures)
    directions, slopes, curvatures = rows
    limits = jnp.finfo(slopes.dtype)
    mean_size = jnp.sum(jnp.abs(curvatures), 0) / jnp.maximum(jnp.sum(curvatures != 0, 0), 1)
    scale = jnp.where(mean_size > 0, jnp.minimum(slopes**2, mean_size), slopes**2)
    floor = jax.lax.stop_gradient(limits.eps**0.5 * scale)
    replacements = jnp.where(rule == CurvatureRule.ABSOLUTE.value, -curvatures, 0)
    curvatures = jnp.where(
        (curvatures < 0) & (rule != CurvatureRule.EXACT.value), replacements, curvatures
    )
    curvatures = jnp.where(jnp.abs(curvatures) < floor, floor, curvatures)
    is_negligible = jnp.abs(curvatures) < limits.tiny**0.5
    return ExpansionRows(
        directions, jnp.where(is_negligible, 0, slopes), jnp.where(is_negligible, 0, curvatures)
    )
