"""The observations that are missing from a system, given those that are not.

With correlated noise, a period's observed values say something of its missing ones that the state
does not. Let e = y − d − Z x be the noise, and o the observed series. Then

    e | e[o] ~ N(G e, H − G H),    G[:, o] = H[:, o] H[o, o]⁻,    and G is zero elsewhere.

Any generalised inverse gives the same distribution, so H may be singular.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.linalg.covariance import ldl
from jaxssm.linalg.small import diagonal, lower_inverse, matmul
from jaxssm.spec.simulation import observe
from jaxssm.spec.system import System, is_full, map_periods, variances


def _regress_on_observed_noise(noise: Array, is_observed: Array) -> Array:
    """Returns one period's G, (n, n), from its H."""
    identity = jnp.eye(len(noise), dtype=noise.dtype)
    lower, pivots = ldl(jnp.where(is_observed[:, None] & is_observed, noise, identity))
    decorrelator = lower_inverse(lower)
    is_informative = is_observed & (pivots > 0)
    precisions = jnp.where(is_informative, 1 / jnp.where(is_informative, pivots, 1), 0)
    return matmul(matmul(noise, decorrelator.T) * precisions, decorrelator)


def _noise_gains(system: System) -> Array:
    """Returns each period's G, (T, n, n), for a system with full noise."""
    return map_periods(_regress_on_observed_noise, system.obs_noise, ~jnp.isnan(system.y))


def _correct_by_observed(system: System, gains: Array, predictions: Array) -> Array:
    """Returns predictions + G (y − predictions), (T, n)."""
    errors = jnp.where(jnp.isnan(system.y), 0, system.y - predictions)
    return predictions + jnp.sum(gains * errors[:, None], axis=-1)


def missing_moments(system: System, state_mean: Array, state_cov: Array) -> tuple[Array, Array]:
    """Returns the means and the variances, (T, n), of the missing observations. Where there is an
    observation they mean nothing.

        mean = s + G (y − s), with s = d + Z a;    cov = (Z − G Z) V (Z − G Z)' + H − G H

    Args:
        state_mean, state_cov: the smoothed a, (T, m), and V, (T, m, m).
    """
    design = system.design
    mean = system.obs_intercept + jnp.sum(design * state_mean[:, None], axis=-1)
    noise_var = variances(system.obs_noise)
    if is_full(system.obs_noise):
        gains = _noise_gains(system)
        mean = _correct_by_observed(system, gains, mean)
        design = design - matmul(gains, design)
        noise_var = noise_var - diagonal(matmul(gains, system.obs_noise))
    return mean, jnp.sum(matmul(design, state_cov) * design, axis=-1) + noise_var


def draw_missing(key: Array, system: System, states: Array) -> Array:
    """Draws the missing observations, (draws, T, n), given draws of the states, (draws, T, m).
    Where there is an observation the result means nothing.

    A draw y⁺ that ignores the observed values becomes y⁺ + G (y − y⁺).
    """
    normals = jax.random.normal(key, (len(states), *system.y.shape), system.y.dtype)
    draws = jax.vmap(observe, (None, 0, 0))(system, states, normals)
    if not is_full(system.obs_noise):
        return draws
    return jax.vmap(_correct_by_observed, (None, None, 0))(system, _noise_gains(system), draws)
