"""The Gaussian approximation of a non-Gaussian model (Chan and Strachan 2012, sections 3.1–3.2)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.linalg.banded import BandedCholesky
from jaxssm.linalg.branch import general_if
from jaxssm.linalg.covariance import rank_tolerance
from jaxssm.linalg.small import matmul
from jaxssm.native import axes
from jaxssm.precision.diagnosis import companion_order
from jaxssm.precision.layout import to_states
from jaxssm.precision.posterior import StatePosterior, at_mode
from jaxssm.precision.terms import Prior, make_prior, times
from jaxssm.spec.kinds import linear_system
from jaxssm.spec.non_gaussian import NonGaussian, log_density, observation_terms, periods

MOST_STEPS = 200


class Target(NamedTuple):
    """A density of the path: a banded Gaussian, times exp of a weight for each period's state."""

    mean: Array
    cholesky: BandedCholesky
    log_weights: Callable[[Array], Array]  # from a path to (T,)


class _Expansion(NamedTuple):
    """Of each period's log-density, to second order."""

    states: Array
    values: Array
    slopes: Array
    curvatures: Array


class Mode(NamedTuple):
    """A pytree from which the approximation can be had again at no cost."""

    prior: Prior
    path: Array  # the point of the last expansion, plus Newton's step from it
    expansion: _Expansion
    cholesky: BandedCholesky
    gain: Array  # of the expansion, along that step
    converged: Array


def state_prior(model: NonGaussian, y: Array) -> Prior:
    return make_prior(
        linear_system(model, y), companion_order(model.states, "NonGaussian has no other.")
    )


def _expand(model: NonGaussian, y: Array, states: Array) -> _Expansion:
    def one(x: Array, t: Array, row: Array) -> tuple[Array, Array, Array]:
        (value, slope), change = jax.linearize(
            axes.value_and_grad(lambda x: log_density(model, x, t, row)), x
        )
        return value, slope, -jax.vmap(change)(jnp.eye(len(x), dtype=x.dtype))[1]

    return _Expansion(states, *jax.vmap(one)(states, periods(y), y))


def _absolute(curvatures: Array) -> Array:
    if curvatures.shape[-1] == 1:
        return jnp.abs(curvatures)
    values, vectors = jnp.linalg.eigh(curvatures)
    return matmul(vectors * jnp.abs(values)[:, None], vectors.mT)


def _newton(model: NonGaussian, y: Array, prior: Prior, path: Array) -> tuple[Mode, Array]:
    """Newton's step. Where the density is not concave, each curvature counts by its size."""
    expansion = _expand(model, y, to_states(path, prior.order))
    cholesky = BandedCholesky(prior.band(expansion.curvatures))
    concave = ~jnp.isnan(cholesky._lower[0, 0, 0, 0])

    def repaired() -> tuple[Array, BandedCholesky]:
        curvatures = jnp.where(concave, expansion.curvatures, _absolute(expansion.curvatures))
        return curvatures, BandedCholesky(prior.band(curvatures))

    curvatures, cholesky = general_if(~concave, repaired, lambda: (expansion.curvatures, cholesky))
    slope = axes.grad(
        lambda p: prior.log_prob(p) + jnp.sum(expansion.slopes * to_states(p, prior.order))
    )(path)
    step = cholesky.solve(slope)
    expansion = expansion._replace(curvatures=curvatures)
    mode = Mode(prior, path + step, expansion, cholesky, 0.5 * jnp.sum(slope * step), concave)
    return mode, prior.log_prob(path) + jnp.sum(expansion.values)


def find_mode(
    model: NonGaussian, y: Array, start: Array | None = None, tolerance: float | None = None
) -> Mode:
    """Newton's method, halving a step until it gains. It has no derivative.

    It ends when a step would gain less than `tolerance`, and far less than the last did: the
    gains towards a mode at infinity vanish too, but only geometrically.
    """
    model, y = jax.lax.stop_gradient((model, y))
    prior = state_prior(model, y)
    tolerance = tolerance or rank_tolerance(prior.mean.dtype) * len(y) ** 0.5
    if start is None:
        start = jnp.broadcast_to(prior.mean[: prior.size], prior.shape)

    def log_joint(path: Array) -> Array:
        return prior.log_prob(path) + jnp.sum(
            observation_terms(model, y, to_states(path, prior.order))
        )

    def iterate(carry: tuple[Array, Mode, Array, Array]) -> tuple[Array, Mode, Array, Array]:
        path, last, _, count = carry
        mode, value = _newton(model, y, prior, path)
        small = (mode.gain < tolerance) & (
            (mode.gain <= 0.1 * last.gain) | (mode.gain < tolerance**2)
        )
        slack = 100 * jnp.finfo(value.dtype).eps * jnp.abs(value)

        def too_long(length: Array) -> Array:
            found = log_joint(path + length * (mode.path - path))
            enough = jnp.isfinite(found) & (found >= value + 0.2 * length * mode.gain - slack)
            return ~enough & (length > 1e-30)

        going = ~small & jnp.isfinite(mode.gain + value)
        length = axes.while_loop(
            too_long, lambda x: x / 2, jnp.where(going, 1, 0).astype(value.dtype)
        )
        mode = mode._replace(converged=mode.converged & small & jnp.isfinite(value))
        return path + length * (mode.path - path), mode, going & (length > 1e-30), count + 1

    shapes = jax.eval_shape(lambda: _newton(model, y, prior, start)[0])
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    first = start, blank._replace(gain=blank.gain + jnp.inf), jnp.bool_(True), jnp.int32(0)
    return axes.while_loop(lambda c: c[2] & (c[3] < MOST_STEPS), iterate, first)[1]


def as_target(model: NonGaussian, y: Array, mode: Mode) -> Target:
    """The exact posterior. The Gaussian is that of the expansion, wherever the search ended."""
    at, values, slopes, curvatures = mode.expansion

    def log_weights(path: Array) -> Array:
        states = to_states(path, mode.prior.order)
        change = states - at
        expected = values + jnp.sum((slopes - 0.5 * times(curvatures, change)) * change, axis=1)
        return observation_terms(model, y, states) - expected

    return Target(mode.path, mode.cholesky, log_weights)


def expansion_posterior(model: NonGaussian, y: Array, mode: Mode) -> StatePosterior:
    """The same Gaussian, with the likelihood that the mean weight turns into the exact one."""
    exact = observation_terms(model, y, to_states(mode.path, mode.prior.order))
    expected = jnp.sum(exact - as_target(model, y, mode).log_weights(mode.path))
    return at_mode(mode.path, mode.cholesky, mode.prior.log_prob(mode.path) + expected)


def laplace(model: NonGaussian, y: Array) -> StatePosterior:
    """The Gaussian at the mode, differentiated implicitly there. NaN if no mode was found."""
    mode, prior = find_mode(model, y), state_prior(model, y)

    def log_joint(path: Array) -> Array:
        return prior.log_prob(path) + jnp.sum(
            observation_terms(model, y, to_states(path, prior.order))
        )

    def solve(hessian: Callable[[Array], Array], right: Array) -> Array:
        return jax.lax.custom_linear_solve(
            hessian, right, lambda _, b: -mode.cholesky.solve(b), symmetric=True
        )

    path = jax.lax.custom_root(axes.grad(log_joint), mode.path, lambda _, path: path, solve)
    expansion = _expand(model, y, to_states(path, prior.order))
    joint = prior.log_prob(path) + jnp.sum(expansion.values)
    joint *= jnp.where(mode.converged, 1, jnp.nan).astype(joint.dtype)
    return at_mode(path, BandedCholesky(prior.band(expansion.curvatures)), joint)
