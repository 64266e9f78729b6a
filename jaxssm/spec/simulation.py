"""Draws states and observations from the model itself, with no data to condition on."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.linalg.covariance import safe_sqrt, square_root
from jaxssm.linalg.small import mm
from jaxssm.spec.system import System, has_valid_covariances, is_full, scan_periods


def scale_normals(noise: Array, normals: Array) -> Array:
    """Returns S[t] normals[t], (T, k), where S[t] S[t]' is the covariance in a noise array."""
    if is_full(noise):
        return jnp.sum(jax.vmap(square_root)(noise) * normals[:, None, :], axis=-1)
    return safe_sqrt(noise[:, 0]) * normals


def draw_paths(key: Array, system: System) -> tuple[Array, Array]:
    """Draws states (T, m) and observations (T, n). Diffuse states start at their mean.

    Both are NaN if a covariance of the system is not valid.
    """
    periods, n, m = system.sizes
    normals = jax.random.normal(key, (periods + 1, n + m), system.y.dtype)
    first_state = system.mean + scale_normals(system.cov[None], normals[:1, n:])[0]
    shocks = system.state_intercept + scale_normals(system.state_noise, normals[1:, n:])

    def advance(state: Array, period_arrays: tuple[Array, Array]) -> tuple[Array, Array]:
        transition, shock = period_arrays
        return mm(transition, state) + shock, state

    _, states = scan_periods(advance, first_state, (system.transition, shocks))
    states = jnp.where(has_valid_covariances(system), states, jnp.nan)
    return states, observe(system, states, normals[1:, :n])


def observe(system: System, states: Array, normals: Array) -> Array:
    """Returns y[t] = d[t] + Z[t] states[t] + e[t], with e made from (T, n) standard normals."""
    signal = system.obs_intercept + jnp.sum(system.design * states[:, None, :], axis=-1)
    return signal + scale_normals(system.obs_noise, normals)
