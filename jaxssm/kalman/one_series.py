"""The log-likelihood and score of one series on a GPU, whose time goes to launches and to memory.

These are the recursions of filter.py and backward.py, arranged so that a period makes few passes
over its matrices, and leaves one vector. The backward pass is the smoother given δ, for the
innovations at δ's mean and for their loadings on δ. With one series, the design is a vector z.

No matrix is made symmetric. Each is multiplied from both sides instead, under which a rounding
error that is not symmetric dies away as any other does.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.kalman.passes import with_start
from jaxssm.kalman.start import Start, integrate_delta
from jaxssm.linalg.small import symmetrize
from jaxssm.spec.system import System, as_matrix, has_valid_covariances, is_full, scan_periods

# The state's covariance P, (m, m), and its loadings on δ beside its mean, (m, q + 1).
_ForwardCarry: TypeAlias = tuple[Array, Array]
# N, (m, m); r for each column of the errors, (m, q + 1); and a full state noise's score so far.
_BackwardCarry: TypeAlias = tuple[Array, Array, Array]

# Positions among the leaves of a `System`.
_DESIGN_LEAF = 2
_TRANSITION_LEAF = 4
# With more states, matrix routines beat the sums below.
_MAX_STATES = 32


def can_serve(system: System, is_wanted: tuple[bool, ...]) -> bool:
    """Returns whether this file can give the gradients in the leaves that `is_wanted` marks."""
    _, n, m = system.sizes
    # float32 needs the general filter's care for rounding.
    is_simple = n == 1 and m <= _MAX_STATES and not system.signed and system.y.dtype == np.float64
    wants_matrices = is_wanted[_DESIGN_LEAF] or is_wanted[_TRANSITION_LEAF]
    has_varying_full_noise = is_full(system.state_noise) and len(system.state_noise) > 1
    return is_simple and not wants_matrices and not has_varying_full_noise


def _multiply(a: Array, b: Array) -> Array:
    """Returns a @ b as a sum, which XLA fuses with its neighbours."""
    return jnp.sum(a[:, :, None] * b, axis=1)


def _sandwich(a: Array, square: Array) -> Array:
    """Returns a @ square @ a.T as sums."""
    return jnp.sum(_multiply(a, square)[:, None] * a, axis=2)


def _run_filter(system: System, start: Start) -> Array:
    """Runs the filter, and returns a row for each period, (T, m + q + 2), which is zero in a gap.

    A row holds the gain P z / F (m), the standardised innovation's loadings on δ (q), its value at
    δ = 0, and 1 / √F, where F = z' P z + H is the innovation's variance.
    """
    first_means = jnp.column_stack([start.loadings, start.mean])
    num_columns = first_means.shape[1]
    is_mean_column = np.arange(num_columns) == num_columns - 1

    def step(state: _ForwardCarry, period: tuple[Array, ...]) -> tuple[_ForwardCarry, Array]:
        cov, means = state
        y, z, obs_variance, transition, intercept, state_noise = period
        is_observed = ~jnp.isnan(y)
        z = jnp.where(is_observed, z, 0)
        Pz = jnp.sum(cov * z, axis=1)
        zP = jnp.sum(z[:, None] * cov, axis=0)
        errors = jnp.where(is_mean_column & is_observed, y, 0) - jnp.sum(z[:, None] * means, axis=0)
        variance = jnp.sum(Pz * z) + jnp.where(is_observed, obs_variance, 1)
        rounding_error = 4 * np.finfo(float).eps * jnp.sum(z**2 * jnp.diagonal(start.cov))
        variance = jnp.where(variance > rounding_error, variance, jnp.nan)
        inverse_sd = jnp.where(is_observed, jax.lax.rsqrt(variance), 0)
        gain = Pz * inverse_sd**2
        cov = _sandwich(transition, cov - gain[:, None] * zP) + as_matrix(state_noise)
        means = _multiply(transition, means + gain[:, None] * errors)
        means += jnp.where(is_mean_column, intercept[:, None], 0)
        return (cov, means), jnp.concatenate([gain, inverse_sd * errors, inverse_sd[None]])

    arrays = (
        (system.y - system.obs_intercept)[:, 0],
        system.design[:, 0],
        system.obs_noise[:, 0, 0],
        system.transition,
        system.state_intercept,
        system.state_noise,
    )
    _, history = scan_periods(step, (start.cov, first_means), arrays)
    return history


def _noise_score(N: Array, r: Array, full: bool) -> Array:
    """Returns ½ (r r' − N) in full, (m, m), or its diagonal, (1, m).

    N is that given δ. The columns of r for δ's loadings take the variance of r over δ off it.
    """
    if full:
        return 0.5 * (_multiply(r, r.T) - symmetrize(N))
    return 0.5 * (jnp.sum(r**2, axis=1) - jnp.diagonal(N))[None]


def _run_backward(system: System, gains: Array, errors: Array, inverse_sds: Array) -> list[Array]:
    """Returns the gradient in each of the system's leaves, with zeros for design and transition.

    After r ← A' r and N ← A' N A, a period with gain K and innovations v of variance F does

        u = v / F − K' r,    d = 1 / F + K' N K,    r ← r + z u,    N ← N + d z z' − z K' N − N K z'

    Args:
        system: has one series.
        gains: K, (T, m).
        errors: (T, q + 1), the standardised innovations' loadings and then their values.
        inverse_sds: 1 / √F, (T,), and zero in a gap.
    """
    m = gains.shape[1]
    has_full_noise = is_full(system.state_noise)

    def step(carry: _BackwardCarry, period: tuple[Array, ...]) -> tuple[_BackwardCarry, Array]:
        N, r, full_noise_score = carry
        gain, error, inverse_sd, z, transition = period
        z = jnp.where(inverse_sd == 0, 0, z)
        noise_score = _noise_score(N, r, has_full_noise)
        state_scores = [r[:, -1]] if has_full_noise else [r[:, -1], noise_score[0]]
        N = _sandwich(transition.T, N)
        r = _multiply(transition.T, r)
        NK = jnp.sum(N * gain, axis=1)
        KN = jnp.sum(gain[:, None] * N, axis=0)
        u = inverse_sd * error - jnp.sum(gain[:, None] * r, axis=0)
        d = inverse_sd**2 + jnp.sum(gain * NK)
        N += z[:, None] * (d * z - KN) - NK[:, None] * z
        obs_scores = jnp.stack([u[-1], 0.5 * (jnp.sum(u**2) - d)])
        if has_full_noise:
            full_noise_score += noise_score
        r += z[:, None] * u
        return (N, r, full_noise_score), jnp.concatenate([obs_scores, *state_scores])

    zeros = jnp.zeros_like(system.cov)
    last_r = jnp.zeros((m, errors.shape[1]), gains.dtype)
    no_score = zeros[: m if has_full_noise else 0]
    arrays = gains, errors, inverse_sds, system.design[:, 0], system.transition
    (first_N, first_r, full_noise_score), scores = scan_periods(
        step, (zeros, last_r, no_score), arrays, reverse=True
    )
    u, obs_noise_score, r, variance_scores = jnp.split(scores, [1, 2, 2 + m], axis=1)
    state_noise_score = full_noise_score[None] if has_full_noise else variance_scores[:, None]
    mean_score = first_r[:, -1]
    cov_score = _noise_score(first_N, first_r, full=True)
    return [
        -u,  # y
        u,  # obs_intercept
        0 * system.design,
        obs_noise_score[:, None],
        0 * system.transition,
        r,  # state_intercept
        state_noise_score,
        mean_score,
        cov_score,
    ]


def value_and_score(system: System) -> tuple[Array, list[Array]]:
    """Returns the log-likelihood and its gradients, before `score.match_leaves` sums over time."""

    def run(start: Start) -> tuple[Array, list[Array]]:
        history = _run_filter(system, start)
        m = len(start.mean)
        gains = history[:, :m]
        loadings = history[:, m:-2]
        innovations = history[:, -2]
        inverse_sds = history[:, -1]
        delta = integrate_delta(start, innovations, loadings)
        is_observed = ~jnp.isnan(system.y[:, 0])
        log_terms = float(np.log(2 * np.pi)) - 2 * jnp.log(jnp.where(is_observed, inverse_sds, 1))
        log_likelihood = -0.5 * (delta.deviance + jnp.sum(jnp.where(is_observed, log_terms, 0)))
        is_valid = has_valid_covariances(system) & jnp.isfinite(log_likelihood)
        log_likelihood = jnp.where(is_valid, log_likelihood, jnp.nan)
        errors = jnp.column_stack([delta.loadings, delta.residuals])
        return log_likelihood, _run_backward(system, gains, errors, inverse_sds)

    return with_start(system, run)
