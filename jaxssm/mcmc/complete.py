"""The density of the data and the states together, as a sum of Gaussian terms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.linalg.small import cholesky, diagonal, lower_inverse, matmul, mm
from jaxssm.native import random
from jaxssm.precision.restriction import Rejections, expected_states
from jaxssm.precision.terms import times
from jaxssm.programs.trees import is_traced
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.system import System, but_last, is_full, noise_array, timed_array, variances


class Term(NamedTuple):
    """Rows of errors that are N(0, noise). A variable without variance is left out."""

    errors: Array  # (N, k), zero where not counted
    noise: Array  # as in `System`
    counts: Array  # (N, k), the same along a row if the noise is full
    scatter: Array | None = None  # of further errors, which `counts` include; (N or 1, k, k)

    def _whitener(self) -> Array:
        noisy = variances(self.noise) != 0
        if not is_full(self.noise):
            return jax.lax.rsqrt(jnp.where(noisy, self.noise[:, 0], 1))
        filled = self.noise + ~noisy[:, None] * jnp.eye(noisy.shape[1], dtype=bool)
        return lower_inverse(cholesky(filled))

    def _noisy_errors(self) -> Array:
        return jnp.where(variances(self.noise) != 0, self.errors, 0)

    def whitened(self) -> Array:
        whitener, errors = self._whitener(), self._noisy_errors()
        return times(whitener, errors) if is_full(self.noise) else whitener * errors

    def parts(self) -> Array:
        """The log-determinants and the squares, whose sum is −2 log-density less a constant."""
        whitener, errors = self._whitener(), self._noisy_errors()
        if not is_full(self.noise):
            log_det = -2 * jnp.sum(self.counts * jnp.log(whitener))
            more = 0 if self.scatter is None else jnp.sum(whitener**2 * diagonal(self.scatter))
            return jnp.stack([log_det, more + jnp.sum((whitener * errors) ** 2)])
        if len(whitener) == 1:
            squares = jnp.sum(mm(whitener[0], mm(errors.T, errors)) * whitener[0])
        else:
            squares = jnp.sum(times(whitener, errors) ** 2)
        if self.scatter is not None:
            squares += jnp.sum(matmul(whitener, self.scatter) * whitener)
        return jnp.stack([-2 * jnp.sum(self.counts * jnp.log(diagonal(whitener))), squares])

    def exact_errors(self) -> Array:
        """Those of the variables without variance. Conditioning on the states fixes them."""
        return self.errors - self._noisy_errors()


def observation_term(system: System, states: Array) -> Term:
    """For full noise, each row of `system.y` must be whole or wholly missing."""
    seen = ~jnp.isnan(system.y)
    errors = jnp.where(seen, system.y - system.obs_intercept - times(system.design, states), 0)
    return Term(errors, system.obs_noise, seen.astype(errors.dtype))


def start_term(system: System, states: Array) -> Term:
    known = ~np.array([system.diffuse])
    errors = jnp.where(known, states[:1] - system.mean, 0)
    return Term(errors, system.cov[None], jnp.asarray(known, errors.dtype))


def state_errors(system: System, states: Array) -> Array:
    return states[1:] - expected_states(system, states)


def rejection_term(system: System, states: Array, rejections: Rejections) -> Term:
    counts = jnp.broadcast_to(rejections.counts[:, None], rejections.means.shape)
    errors = jnp.sqrt(counts) * (rejections.means - expected_states(system, states))
    return Term(errors, but_last(system.state_noise), counts, rejections.scatter)


def state_terms(model: LinearGaussian, system: System, errors: Array) -> list[Term]:
    """Of the disturbances u behind the errors R u, and of what R cannot account for."""
    selection = timed_array(model, errors.dtype, "selection")
    if selection is None or selection.shape[2] >= selection.shape[1]:
        return [Term(errors, but_last(system.state_noise), jnp.ones_like(errors))]
    selection = but_last(selection)
    squares = matmul(selection.mT, selection)
    shocks = times(jnp.linalg.solve(squares, selection.mT), errors)
    noise, ones = but_last(noise_array(model, errors.dtype, "state")), jnp.ones_like(shocks)
    rest = errors - times(selection, shocks)
    return [
        Term(shocks, noise, ones),
        Term(jnp.zeros_like(shocks), squares, ones),  # the Jacobian
        Term(rest, jnp.zeros_like(rest[:1, None]), jnp.zeros_like(rest)),
    ]


def partial_rows(y: Any) -> np.ndarray:
    """Those that are, or under tracing may be, partly seen."""
    if is_traced(y):
        return np.arange(len(y))
    return np.flatnonzero(np.isnan(y).any(axis=1) & ~np.isnan(y).all(axis=1))


def fill_gaps(key: Array, system: System, rows: Any, states: Array) -> Array:
    """Draws what is missing from some rows, given the states and the rest of the row.

    Correlated noise has a conjugate posterior only when rows are whole. Zero elsewhere.
    """
    filled = jnp.zeros_like(system.y)
    if not len(rows):
        return filled

    def at_rows(array: Array) -> Array:
        return array if len(array) == 1 else array[rows]

    signal = at_rows(system.obs_intercept) + times(at_rows(system.design), states[rows])
    missing = jnp.isnan(system.y[rows])
    whitener = lower_inverse(cholesky(at_rows(system.obs_noise)))
    white = times(whitener, jnp.where(missing, 0, system.y[rows] - signal))
    white += random.normal(key, white.shape, white.dtype)
    identity = jnp.eye(missing.shape[1], dtype=white.dtype)
    precision = jnp.where(
        missing[:, :, None] & missing[:, None], matmul(whitener.mT, whitener), identity
    )
    right = jnp.where(missing, times(whitener.mT, white), 0)[..., None]
    errors = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(precision), True), right)[..., 0]
    return filled.at[rows].set(signal - errors)
