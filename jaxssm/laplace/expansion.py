"""The log-density of each period's data to second order in its signal, and that as observations."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.linalg.branch import general_if
from jaxssm.linalg.small import diagonal, each_mm
from jaxssm.native import axes
from jaxssm.precision.terms import times
from jaxssm.spec.non_gaussian import NonGaussian, log_density, periods, without_unknowns


class Expansion(NamedTuple):
    """values + slopes' (s − at) − ½ (s − at)' curvatures (s − at), for each period's signal s."""

    at: Array  # (T, k)
    values: Array  # (T,)
    slopes: Array  # (T, k)
    curvatures: Array  # (T, k, k)

    def terms(self, signal: Array) -> Array:
        change = signal - self.at
        return self.values + jnp.sum(
            (self.slopes - 0.5 * times(self.curvatures, change)) * change, 1
        )


def off_zero(signal: Array) -> Array:
    """NumPyro writes some densities with |s| and max(s, 0), whose curvature at zero is wrong."""
    return signal + jnp.where(signal == 0, jnp.finfo(signal.dtype).tiny ** 0.5, 0).astype(
        signal.dtype
    )


def expand(model: NonGaussian, y: Array, signal: Array) -> Expansion:
    model = without_unknowns(model)

    def one(own: Array, t: Array, row: Array) -> tuple[Array, Array, Array]:
        both = axes.value_and_grad(lambda own: log_density(model, own, t, row))
        units = axes.alike(jnp.eye(len(own), dtype=own.dtype), own)
        if len(own) == 1:
            (value, slope), (_, change) = jax.jvp(both, (own,), (units[0],))
            return value, slope, -change[None]
        (value, slope), linear = jax.linearize(both, own)
        return value, slope, -jax.vmap(linear)(units)[1]

    return Expansion(signal, *jax.vmap(one)(off_zero(signal), periods(y), y))


def guess(model: NonGaussian, y: Array, signal: Array) -> Array:
    """Moves each period's signal towards what its own data say, which saves steps of the search.

    Along one direction it fits a s − b exp(κ s) to the log-density. That is exact for the normal,
    and for counts and variances in logs, where Newton's step would be far too long or too short.
    """
    model = without_unknowns(model)
    _, _, slopes, curvatures = expand(model, y, signal)
    size = jnp.abs(diagonal(curvatures))
    directions = jnp.where(size > 0, slopes / size, 0)

    def one(start: Array, direction: Array, t: Array, row: Array) -> Array:
        def along(length: Array) -> Array:
            return log_density(model, start + length * direction, t, row)

        def derivative(function: Any) -> Any:
            return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

        zero, second = 0 * start[0], derivative(derivative(along))
        bend, third = jax.jvp(second, (zero,), (zero + 1,))
        newton = derivative(along)(zero) / jnp.abs(bend)
        growth = newton * third / bend
        curved = (bend < 0) & (growth > -0.999) & (jnp.abs(growth) > 1e-6)
        length = newton * jnp.where(curved, jnp.log1p(growth) / growth, 1)
        return jnp.where(along(length) > along(zero), start + length * direction, start)

    return jax.vmap(one)(off_zero(signal), directions, periods(y), y)


class Rule(enum.IntEnum):
    """What becomes of a negative curvature."""

    EXACT = 0
    ABSOLUTE = 1  # for a safe step
    CLIPPED = 2  # for a proposal


class Rows(NamedTuple):
    """An expansion as independent terms g r − ½ c r², in r = directions (s − at).

    Attributes:
        directions: (T, k, k), or None for the identity.
        slopes, curvatures: g and c, (T, k). A term with c = 0 has g = 0.
    """

    directions: Array | None
    slopes: Array
    curvatures: Array

    def of(self, signal: Array) -> Array:
        return signal if self.directions is None else times(self.directions, signal)

    def shares(self, forces: Array) -> Array:
        """The forces on the rows that add up to these on the signal."""
        if self.directions is None:
            return forces
        return jnp.linalg.solve(self.directions.mT, forces[..., None])[..., 0]

    def as_expansion(self, like: Expansion) -> Expansion:
        if (own := self.directions) is None:
            return like._replace(slopes=self.slopes, curvatures=self.curvatures[..., None])
        matrices = each_mm(own.mT, self.curvatures[..., None] * own)
        return like._replace(slopes=times(own.mT, self.slopes), curvatures=matrices)


def _eliminated(slopes: Array, curvatures: Array) -> tuple[Array, ...]:
    """L D L' with the largest remaining share of a diagonal entry as each pivot, so that a low rank
    is found in any units. What is left at the size of rounding error is zero."""
    size, small = slopes.shape[1], jnp.finfo(slopes.dtype).eps ** 0.75
    whole, first = jax.lax.stop_gradient((jnp.abs(diagonal(curvatures)), jnp.abs(slopes)))

    def step(carry: tuple[Array, ...], _: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        slopes, rest, own, left = carry
        shares = jnp.abs(own) / jnp.where(whole > 0, whole, 1)
        place = jnp.argmax(jnp.where(left, jnp.minimum(shares, 1), -1), axis=1, keepdims=True)

        def at(array: Array) -> Array:
            return jnp.take_along_axis(array, place, axis=1, mode="promise_in_bounds")

        row = jnp.take_along_axis(rest, place[..., None], axis=1, mode="promise_in_bounds")[:, 0]
        unit, zero = jnp.arange(size) == place, at(shares) <= small
        direction = jnp.where(zero, unit, left * row / jnp.where(zero, 1, at(row)))
        pull = jnp.where(zero & (jnp.abs(at(slopes)) <= small**0.75 * at(first)), 0, at(slopes))
        # A saddle with nothing on its diagonal has no such factor.
        lost = zero & jnp.any(left & (row**2 > small * at(whole) * whole), 1, keepdims=True)
        pivot = jnp.where(lost, jnp.nan, jnp.where(zero, 0, at(row)))
        rest = general_if(
            ~zero.all(),
            lambda: rest - (pivot * direction)[..., None] * direction[:, None],
            lambda: rest,
        )
        carry = slopes - pull * direction, rest, own - pivot * direction**2, left & ~unit
        return carry, (direction, pull[:, 0], pivot[:, 0])

    start: tuple[Array, ...] = (
        slopes,
        curvatures,
        diagonal(curvatures),
        jnp.ones(slopes.shape, bool),
    )
    return tuple(own.swapaxes(0, 1) for own in axes.scan(step, start, jnp.arange(size))[1])


def as_rows(expansion: Expansion, rule: Any = Rule.EXACT) -> Rows:
    """An observation cannot have a slope without curvature, as a return of zero has. Such a term
    gets a curvature that is as small, beside the others, as rounding allows."""
    directions, slopes, curvatures = None, expansion.slopes, expansion.curvatures[..., 0]
    if slopes.shape[1] > 1:
        directions, slopes, curvatures = _eliminated(slopes, expansion.curvatures)
    info = jnp.finfo(slopes.dtype)
    usual = jnp.sum(jnp.abs(curvatures), 0) / jnp.maximum(jnp.sum(curvatures != 0, 0), 1)
    floor = info.eps**0.5 * jnp.where(usual > 0, jnp.minimum(slopes**2, usual), slopes**2)
    floor = jax.lax.stop_gradient(floor)
    negative = jnp.where(rule == Rule.ABSOLUTE.value, -curvatures, 0)
    curvatures = jnp.where((curvatures < 0) & (rule != Rule.EXACT.value), negative, curvatures)
    curvatures = jnp.where(jnp.abs(curvatures) < floor, floor, curvatures)
    idle = jnp.abs(curvatures) < info.tiny**0.5
    return Rows(directions, jnp.where(idle, 0, slopes), jnp.where(idle, 0, curvatures))
