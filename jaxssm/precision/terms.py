"""The Gaussian terms of the states' log-density (Chan and Jeliazkov 2009, equations 3 to 7).

Each is evaluated from its residuals, which keeps digits that the assembled precision has lost.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.linalg.branch import general_if
from jaxssm.linalg.covariance import rank_tolerance
from jaxssm.linalg.small import cholesky, diagonal, each_mm, lower_inverse, matmul, mm, symmetrize
from jaxssm.precision.layout import to_band, to_states
from jaxssm.programs.trees import namespace
from jaxssm.spec.system import System, but_last, has_valid_covariances, is_full

LOG_TWO_PI = float(np.log(2 * np.pi))


def whitener(cov: Array) -> Array:
    """L⁻¹ for cov = L L'; NaN if cov is singular to working precision."""
    lower = cholesky(symmetrize(cov))
    regular = diagonal(lower) ** 2 > rank_tolerance(cov.dtype) * diagonal(cov)
    return (
        lower_inverse(lower) * namespace(cov).where(regular, 1, np.nan).astype(cov.dtype)[..., None]
    )


def times(matrices: Array, vectors: Array) -> Array:
    """Each period's matrix times its vector. A time axis of length one serves every period."""
    if len(matrices) == 1:
        return mm(vectors, matrices[0].T)
    return jnp.sum(matrices * vectors[:, None, :], axis=-1)


def gram(left: Array, right: Array) -> Array:
    return each_mm(left.mT, right)


class Prior(eqx.Module):
    """The density of the path before any data. A diffuse state counts as in the likelihood."""

    mean: Array  # of x[0], (m,)
    start: Array  # whitens x[0], with zero rows for the diffuse states
    transition: Array  # the top r rows, (T − 1 or 1, r, m)
    intercept: Array  # (…, r)
    noise: Array  # whitens the disturbances: (…, r, r), or (…, 1, r) if diagonal
    constant: Array  # NaN if the model has no band
    periods: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.transition.shape[1]

    @property
    def order(self) -> int:
        return self.transition.shape[2] // self.size

    @property
    def shape(self) -> tuple[int, int]:
        """Of the path."""
        return self.periods + self.order - 1, self.size

    def expected(self, states: Array) -> Array:
        """The mean of each period's new values, given the period before."""
        return self.intercept + times(self.transition, states[:-1])

    def whiten(self, errors: Array) -> Array:
        return times(self.noise, errors) if is_full(self.noise) else self.noise[:, 0] * errors

    def terms(self, path: Array) -> Array:
        """log p(x[t] | x[t − 1]) without the constant, (T,)."""
        states = to_states(path, self.order)
        first = jnp.sum(mm(self.start, states[0] - self.mean) ** 2)
        errors = self.whiten(states[1:, : self.size] - self.expected(states))
        return -0.5 * jnp.concatenate([first[None], jnp.sum(errors**2, axis=1)])

    def log_prob(self, path: Array) -> Array:
        return self.constant + jnp.sum(self.terms(path))

    def band(self, information: Array) -> Array:
        """The path's precision, plus each period's (m, m) `information` about its state."""
        size, order, length = self.size, self.order, self.shape[0]
        identity = jnp.broadcast_to(
            jnp.eye(size, dtype=self.mean.dtype), (len(self.transition), size, size)
        )
        rows = jnp.concatenate([identity, -self.transition], axis=-1)
        rows = matmul(self.noise, rows) if is_full(self.noise) else self.noise.mT * rows
        moves = jnp.broadcast_to(gram(rows, rows), (self.periods - 1, *rows.shape[-1:] * 2))
        first = jnp.arange(self.periods)[:, None, None] == 0
        own = information + jnp.where(first, mm(self.start.T, self.start), 0)
        return to_band(moves, size, order, length) + to_band(own, size, order, length)


def is_companion(system: System, order: int) -> Array:
    """Whether all but the top rows of the state equation only copy the state downwards."""
    m = system.sizes[2]
    size = m // order
    copies = jnp.all(system.transition[:, size:] == np.eye(m - size, m))
    quiet = jnp.all(system.state_noise[:, size:] == 0)
    return copies & quiet & jnp.all(system.state_intercept[:, size:] == 0)


def normaliser(start: Array, noise: Array, periods: int) -> Array:
    """The log of the constant of a path's density, from its whiteners."""
    xp = namespace(start, noise)
    logs = xp.log(diagonal(noise) if is_full(noise) else noise[:, 0])
    constant = xp.sum(xp.log(diagonal(start))) + (periods - 1) * xp.sum(logs) / len(logs)
    return constant - 0.5 * (len(start) + (periods - 1) * logs.shape[1]) * LOG_TWO_PI


def make_prior(system: System, order: int) -> Prior:
    periods, _, m = system.sizes
    size, dtype = m // order, system.mean.dtype

    known = ~np.array(system.diffuse)
    start = whitener(system.cov + jnp.diag(jnp.asarray(~known, dtype)))
    noise = but_last(system.state_noise)[:, :size, :size]
    noise = whitener(noise) if is_full(noise) else jax.lax.rsqrt(noise)
    constant = normaliser(start, noise, periods)
    valid = is_companion(system, order) & jnp.isfinite(constant) & has_valid_covariances(system)
    return Prior(
        system.mean,
        jnp.where(known[:, None], start, 0),
        but_last(system.transition)[:, :size],
        but_last(system.state_intercept)[:, :size],
        noise,
        jnp.where(valid, constant, jnp.nan),
        periods,
    )


class Evidence(NamedTuple):
    """The observations, as independent rows: values = design x + N(0, 1 / weights)."""

    values: Array  # (T, n)
    design: Array  # (T or 1, n, m)
    weights: Array  # (T, n), zero in the gaps
    constant: Array

    def terms(self, states: Array) -> Array:
        """log p(y[t] | x[t]) without the constant, (T,)."""
        return -0.5 * jnp.sum(self.weights * (self.values - times(self.design, states)) ** 2, 1)

    def information(self) -> Array:
        """Z' H⁻¹ Z for each period."""
        if len(self.design) > 1:
            return gram(self.design, self.weights[..., None] * self.design)
        _, n, m = self.design.shape
        squares = self.design[0, :, :, None] * self.design[0, :, None, :]
        return mm(self.weights, squares.reshape(n, -1)).reshape(-1, m, m)


def make_evidence(system: System) -> Evidence:
    seen, noise = ~jnp.isnan(system.y), system.obs_noise
    values = jnp.where(seen, system.y - system.obs_intercept, 0)
    constant = -0.5 * LOG_TWO_PI * jnp.sum(seen, dtype=values.dtype)
    if not is_full(noise):
        constant -= 0.5 * jnp.sum(jnp.where(seen, jnp.log(jnp.abs(noise[:, 0])), 0))
        weights = jnp.where(seen, 1 / noise[:, 0], 0)
        return Evidence(values, system.design, weights, constant)

    def whitened(noise: Array) -> Evidence:
        inverse = whitener(noise)
        design = jnp.broadcast_to(matmul(inverse, system.design), (*seen.shape, system.sizes[2]))
        logs = jnp.sum(jnp.where(seen, jnp.log(diagonal(inverse)), 0))
        return Evidence(times(inverse, values), design, seen.astype(values.dtype), constant + logs)

    identity = jnp.eye(seen.shape[1], dtype=values.dtype)
    return general_if(
        jnp.any(seen.any(axis=1) & ~seen.all(axis=1)),
        lambda: whitened(jnp.where(seen[:, :, None] & seen[:, None], noise, identity)),
        lambda: whitened(noise),
    )
