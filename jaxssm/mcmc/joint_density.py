"""Writes the joint density of the data and the states as a sum of Gaussian terms.

Given the states x, every equation of the model has known errors:

    observations    y[t] − obs_intercept[t] − design[t] x[t]
    transitions     x[t + 1] − state_intercept[t] − transition[t] x[t]
    start           x[0] − mean

Blocks that condition on the states read their conditional distributions from these terms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray
from jaxssm.linalg.small import cholesky, diagonal, lower_inverse, matmul, mm
from jaxssm.native import random
from jaxssm.precision.restriction import Rejections, expected_states
from jaxssm.precision.terms import multiply_each_period
from jaxssm.programs.trees import is_traced
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.system import (
    System,
    array_with_time_axis,
    drop_last_period,
    is_full,
    noise_array,
    variances,
)


class Term(NamedTuple):
    """N rows of k errors, each row N(0, noise). A variable of zero variance is left out.

    Attributes:
        errors: (N, k), and zero where the count is zero.
        noise: as in `System`: (N or 1, 1, k) for variances, or (N or 1, k, k) for covariances.
        counts: (N, k), how many errors each entry stands for. Under a full covariance they are the
            same along a row.
        scatter: (N or 1, k, k), the sum of the outer products of further errors, which `counts`
            include.
    """

    errors: Array
    noise: Array
    counts: Array
    scatter: Array | None = None

    def _whitener(self) -> Array:
        """Returns the inverse Cholesky factor of the noise, with zero variances taken as one."""
        has_noise = variances(self.noise) != 0
        if not is_full(self.noise):
            return jax.lax.rsqrt(jnp.where(has_noise, self.noise[:, 0], 1))
        regular_noise = self.noise + ~has_noise[:, None] * jnp.eye(has_noise.shape[1], dtype=bool)
        return lower_inverse(cholesky(regular_noise))

    def _noisy_errors(self) -> Array:
        """Returns the errors, with zeros for the variables of zero variance."""
        return jnp.where(variances(self.noise) != 0, self.errors, 0)

    def whitened(self) -> Array:
        """Returns the errors as independent standard normals, (N, k)."""
        whitener = self._whitener()
        errors = self._noisy_errors()
        return multiply_each_period(whitener, errors) if is_full(self.noise) else whitener * errors

    def deviance_parts(self) -> Array:
        """Returns Σ log|noise| and Σ e' noise⁻¹ e, whose sum is −2 log-density less a constant."""
        whitener = self._whitener()
        errors = self._noisy_errors()
        if not is_full(self.noise):
            log_det = -2 * jnp.sum(self.counts * jnp.log(whitener))
            scatter_squares = (
                0 if self.scatter is None else jnp.sum(whitener**2 * diagonal(self.scatter))
            )
            return jnp.stack([log_det, scatter_squares + jnp.sum((whitener * errors) ** 2)])
        if len(whitener) == 1:
            squares = jnp.sum(mm(whitener[0], mm(errors.T, errors)) * whitener[0])
        else:
            squares = jnp.sum(multiply_each_period(whitener, errors) ** 2)
        if self.scatter is not None:
            squares += jnp.sum(matmul(whitener, self.scatter) * whitener)
        log_det = -2 * jnp.sum(self.counts * jnp.log(diagonal(whitener)))
        return jnp.stack([log_det, squares])

    def noiseless_errors(self) -> Array:
        """Returns the errors of the variables of zero variance.

        They must be zero, so conditioning on the states fixes any site that moves them.
        """
        return self.errors - self._noisy_errors()


def observation_term(system: System, states: Array) -> Term:
    """Returns the term of the observations.

    Under a full covariance, each row of `system.y` must be wholly observed or wholly missing.
    """
    is_observed = ~jnp.isnan(system.y)
    residuals = system.y - system.obs_intercept - multiply_each_period(system.design, states)
    errors = jnp.where(is_observed, residuals, 0)
    return Term(errors, system.obs_noise, is_observed.astype(errors.dtype))


def start_term(system: System, states: Array) -> Term:
    """Returns the term of the first state, in which diffuse states do not count."""
    is_proper = ~np.array([system.diffuse])
    errors = jnp.where(is_proper, states[:1] - system.mean, 0)
    return Term(errors, system.cov[None], jnp.asarray(is_proper, errors.dtype))


def state_errors(system: System, states: Array) -> Array:
    """Returns the errors of the transitions, (T − 1, m)."""
    return states[1:] - expected_states(system, states)


def rejection_term(system: System, states: Array, rejections: Rejections) -> Term:
    """Returns the term of the draws that fell outside the region of a `Restricted` model."""
    counts = jnp.broadcast_to(rejections.counts[:, None], rejections.means.shape)
    errors = jnp.sqrt(counts) * (rejections.means - expected_states(system, states))
    return Term(errors, drop_last_period(system.state_noise), counts, rejections.scatter)


def state_terms(model: LinearGaussian, system: System, errors: Array) -> list[Term]:
    """Returns the terms of the transitions, whose errors are e = R u for a selection matrix R.

    With fewer disturbances u than states there are three: that of u = (R'R)⁻¹ R' e, the Jacobian
    log|R'R|, and the remainder e − R u, which has no noise.
    """
    selection = array_with_time_axis(model, errors.dtype, "selection")
    if selection is None or selection.shape[2] >= selection.shape[1]:
        return [Term(errors, drop_last_period(system.state_noise), jnp.ones_like(errors))]
    selection = drop_last_period(selection)
    gram = matmul(selection.mT, selection)
    disturbances = multiply_each_period(jnp.linalg.solve(gram, selection.mT), errors)
    noise = drop_last_period(noise_array(model, errors.dtype, "state"))
    counts = jnp.ones_like(disturbances)
    remainder = errors - multiply_each_period(selection, disturbances)
    return [
        Term(disturbances, noise, counts),
        Term(jnp.zeros_like(disturbances), gram, counts),
        Term(remainder, jnp.zeros_like(remainder[:1, None]), jnp.zeros_like(remainder)),
    ]


def find_partial_rows(y: AnyArray) -> np.ndarray:
    """Returns the indices of the partly observed rows of y (T, n), or of all if y is traced."""
    if is_traced(y):
        return np.arange(len(y))
    is_missing = np.isnan(y)
    return np.flatnonzero(is_missing.any(axis=1) & ~is_missing.all(axis=1))


def fill_gaps(key: Array, system: System, rows: AnyArray, states: Array) -> Array:
    """Draws the missing values in some rows of y, given the states and the observed values.

    Correlated noise has a conjugate posterior only when rows are whole. With P the inverse of the
    noise's covariance, the missing errors e₁ are N(−P₁₁⁻¹ P₁₂ e₂, P₁₁⁻¹) given the observed e₂.

    Returns:
        (T, n), and zero outside `rows`. Only the entries where y is missing are draws.
    """
    filled_values = jnp.zeros_like(system.y)
    if not len(rows):
        return filled_values

    def take_rows(array: Array) -> Array:
        return array if len(array) == 1 else array[rows]

    signal = take_rows(system.obs_intercept) + multiply_each_period(
        take_rows(system.design), states[rows]
    )
    is_missing = jnp.isnan(system.y[rows])
    whitener = lower_inverse(cholesky(take_rows(system.obs_noise)))
    white_errors = multiply_each_period(whitener, jnp.where(is_missing, 0, system.y[rows] - signal))
    # Noise on the right side of the normal equations turns their solution into a draw.
    white_errors += random.normal(key, white_errors.shape, white_errors.dtype)
    identity = jnp.eye(is_missing.shape[1], dtype=white_errors.dtype)
    are_both_missing = is_missing[:, :, None] & is_missing[:, None]
    precision = jnp.where(are_both_missing, matmul(whitener.mT, whitener), identity)
    right_side = jnp.where(is_missing, multiply_each_period(whitener.mT, white_errors), 0)[
        ..., None
    ]
    root = jnp.linalg.cholesky(precision)
    negated_errors = jax.scipy.linalg.cho_solve((root, True), right_side)[..., 0]
    return filled_values.at[rows].set(signal - negated_errors)
