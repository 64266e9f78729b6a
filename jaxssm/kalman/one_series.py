"""The score of one series on a GPU, whose time goes to launches and to memory.

These are the recursions of filter.py and backward.py, arranged so that a period makes few passes
over its matrices, and leaves one vector. The backward pass is the smoother given δ, for the
innovations at δ's mean and for their loadings on δ.

No matrix is made symmetric. Each is multiplied from both sides instead, under which a rounding
error that is not symmetric dies away as any other does.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.kalman.passes import with_start
from jaxssm.kalman.start import Start, integrate
from jaxssm.linalg.small import symmetrize
from jaxssm.spec.system import System, as_matrix, has_valid_covariances, is_full, scan_periods

Pair = tuple[Array, Array]
Triple = tuple[Array, Array, Array]

_DESIGN, _TRANSITION = 2, 4  # among the leaves of a `System`
_MOST_STATES = 32  # beyond which matrix routines beat the sums below


def suits(system: System, wanted: tuple[bool, ...]) -> bool:
    """float32 needs the general filter's care for rounding."""
    _, n, m = system.sizes
    is_plain = n == 1 and m <= _MOST_STATES and not system.signed and system.y.dtype == np.float64
    has_timed_matrix = is_full(system.state_noise) and len(system.state_noise) > 1
    return is_plain and not (wanted[_DESIGN] or wanted[_TRANSITION] or has_timed_matrix)


def _times(a: Array, b: Array) -> Array:
    """a @ b as a sum, which XLA fuses with its neighbours."""
    return jnp.sum(a[:, :, None] * b, axis=1)


def _sandwich(a: Array, square: Array) -> Array:
    return jnp.sum(_times(a, square)[:, None] * a, axis=2)


def _forward(system: System, start: Start) -> Array:
    """For each period: the gain (m), the standardised innovation's loadings on δ (q), its value at
    δ = 0, and the inverse of its standard deviation. In a gap they are zero."""
    means = jnp.column_stack([start.loadings, start.mean])
    is_mean = np.arange(means.shape[1]) == means.shape[1] - 1

    def step(state: Pair, now: tuple[Array, ...]) -> tuple[Pair, Array]:
        (cov, means), (value, z, noise, transition, intercept, state_noise) = state, now
        is_seen = ~jnp.isnan(value)
        z = jnp.where(is_seen, z, 0)
        left, right = jnp.sum(cov * z, axis=1), jnp.sum(z[:, None] * cov, axis=0)
        errors = jnp.where(is_mean & is_seen, value, 0) - jnp.sum(z[:, None] * means, axis=0)
        variance = jnp.sum(left * z) + jnp.where(is_seen, noise, 1)
        rounding = 4 * np.finfo(float).eps * jnp.sum(z**2 * jnp.diagonal(start.cov))
        scale = jnp.where(
            is_seen, jax.lax.rsqrt(jnp.where(variance > rounding, variance, jnp.nan)), 0
        )
        gain = left * scale**2
        cov = _sandwich(transition, cov - gain[:, None] * right) + as_matrix(state_noise)
        means = _times(transition, means + gain[:, None] * errors)
        means += jnp.where(is_mean, intercept[:, None], 0)
        return (cov, means), jnp.concatenate([gain, scale * errors, scale[None]])

    rows = (system.y - system.obs_intercept)[:, 0], system.design[:, 0], system.obs_noise[:, 0, 0]
    arrays = *rows, system.transition, system.state_intercept, system.state_noise
    return scan_periods(step, (start.cov, means), arrays)[1]


def _noise_score(N: Array, r: Array, is_matrix: bool) -> Array:
    """½ (r r' − N), with N net of r's variance over δ; or its diagonal, (1, m)."""
    if is_matrix:
        return 0.5 * (_times(r, r.T) - symmetrize(N))
    return 0.5 * (jnp.sum(r**2, axis=1) - jnp.diagonal(N))[None]


def _backward(system: System, gains: Array, errors: Array, scales: Array) -> list[Array]:
    """The gradient for each leaf, with zeros for the design and the transition.

    Args:
        errors: (T, q + 1), the standardised innovations' loadings and then their values.
    """
    m, is_matrix = gains.shape[1], is_full(system.state_noise)

    def step(carry: Triple, now: tuple[Array, ...]) -> tuple[Triple, Array]:
        (N, r, total), (gain, error, scale, z, transition) = carry, now
        z, of_noise = jnp.where(scale == 0, 0, z), _noise_score(N, r, is_matrix)
        of_states = [r[:, -1]] if is_matrix else [r[:, -1], of_noise[0]]
        N, r = _sandwich(transition.T, N), _times(transition.T, r)
        left, right = jnp.sum(N * gain, axis=1), jnp.sum(gain[:, None] * N, axis=0)
        u, d = scale * error - jnp.sum(gain[:, None] * r, axis=0), scale**2 + jnp.sum(gain * left)
        N += z[:, None] * (d * z - right) - left[:, None] * z
        of_value = jnp.stack([u[-1], 0.5 * (jnp.sum(u**2) - d)])
        total = total + of_noise if is_matrix else total
        return (N, r + z[:, None] * u, total), jnp.concatenate([of_value, *of_states])

    zeros = jnp.zeros_like(system.cov)
    last = zeros, jnp.zeros((m, errors.shape[1]), gains.dtype), zeros[: m if is_matrix else 0]
    arrays = gains, errors, scales, system.design[:, 0], system.transition
    (N, first, total), scores = scan_periods(step, last, arrays, reverse=True)
    u, of_obs_noise, r, of_variances = jnp.split(scores, [1, 2, 2 + m], axis=1)
    of_state_noise = total[None] if is_matrix else of_variances[:, None]
    of_start = first[:, -1], _noise_score(N, first, True)
    return [
        -u,
        u,
        0 * system.design,
        of_obs_noise[:, None],
        0 * system.transition,
        r,
        of_state_noise,
        *of_start,
    ]


def value_and_score(system: System) -> tuple[Array, list[Array]]:
    """As in score.py, but that each gradient over time has a row for each period."""

    def from_start(start: Start) -> tuple[Array, list[Array]]:
        tape, m = _forward(system, start), len(start.mean)
        gains, loadings, values, scales = tape[:, :m], tape[:, m:-2], tape[:, -2], tape[:, -1]
        delta, is_seen = integrate(start, values, loadings), ~jnp.isnan(system.y[:, 0])
        terms = float(np.log(2 * np.pi)) - 2 * jnp.log(jnp.where(is_seen, scales, 1))
        value = -0.5 * (delta.deviance + jnp.sum(jnp.where(is_seen, terms, 0)))
        value = jnp.where(has_valid_covariances(system) & jnp.isfinite(value), value, jnp.nan)
        errors = jnp.column_stack([delta.loadings, delta.residuals])
        return value, _backward(system, gains, errors, scales)

    return with_start(system, from_start)
