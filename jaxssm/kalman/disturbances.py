"""The disturbances given all the data, read off the score of each period's intercepts and noise.

By the formulas in score.py, those gradients are u and ½ (u u' − d) for the observations, and r and
½ (r r' − N) for the states. So the observation noise has mean H u and variance H − H d H, and
likewise for the states. These letters are those of backward.py. In the public `DisturbanceResult`
and in shapes, u[t] is instead the state's disturbance, and r is its length.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxssm.kalman.likelihood import log_likelihood
from jaxssm.linalg.small import diagonal, matmul, symmetrize
from jaxssm.native import axes
from jaxssm.spec.system import System, as_matrix, is_full


class DisturbanceResult(NamedTuple):
    """The result of `smooth_disturbances`: moments of e[t] and u[t] given all the data.

    Attributes:
        obs_mean: (T, n), the mean of the observation noise e[t].
        obs_var: (T, n), its variances.
        state_mean: (T, r), the mean of the disturbance u[t] that leads from t to t + 1.
        state_cov: (T, r, r), its covariance.
    """

    obs_mean: Array
    obs_var: Array
    state_mean: Array
    state_cov: Array


def _smoothed_moments(
    cov: Array, cross_cov: Array, intercept_score: Array, noise_score: Array
) -> tuple[Array, Array]:
    """Returns a disturbance's mean (T, r) and covariance (T, r, r) given all the data.

    Args:
        cov: its covariance before any data, (…, r, r).
        cross_cov: its covariance with the noise term of the equation that it enters, (…, r, k).
        intercept_score: the gradient in that equation's intercept, (T, k).
        noise_score: the gradient in that equation's noise, (T, k, k).
    """
    mean = matmul(cross_cov, intercept_score[..., None])
    reduction = matmul(mean, mean.mT) - 2 * matmul(matmul(cross_cov, noise_score), cross_cov.mT)
    return mean[..., 0], symmetrize(cov - reduction)


def period_scores(system: System, method: str) -> list[Array]:
    """Returns the gradients in obs_intercept, obs_noise, state_intercept and state_noise.

    Each has a row for every period, even if the system's array does not vary.
    """
    names = ("obs_intercept", "obs_noise", "state_intercept", "state_noise")
    arrays = [getattr(system, name) for name in names]
    full_arrays = [jnp.broadcast_to(array, (len(system.y), *array.shape[1:])) for array in arrays]

    def log_likelihood_at(arrays: list[Array]) -> Array:
        obs_intercept, obs_noise, state_intercept, state_noise = arrays
        changed_system = dataclasses.replace(
            system,
            obs_intercept=obs_intercept,
            obs_noise=obs_noise,
            state_intercept=state_intercept,
            state_noise=state_noise,
        )
        return log_likelihood(changed_system, method)

    return axes.grad(log_likelihood_at)(full_arrays)


def smooth_disturbances(
    system: System, state_cov: Array, selection: Array | None, method: str
) -> DisturbanceResult:
    """Returns the moments of both disturbances given all the data.

    A `System` holds only the product R Q R', so its factors are passed too: the disturbance's
    covariance `state_cov`, (…, r, r), and `selection`, (…, m, r), or None for the identity.
    """
    system = dataclasses.replace(system, state_noise=as_matrix(system.state_noise))
    u, obs_noise_score, r, state_noise_score = period_scores(system, method)
    if is_full(system.obs_noise):
        H = system.obs_noise
        obs_mean, obs_cov = _smoothed_moments(H, H, u, obs_noise_score)
        obs_var = diagonal(obs_cov)
    else:
        noise_variances = system.obs_noise[:, 0]
        obs_mean = noise_variances * u
        obs_var = noise_variances - noise_variances**2 * (u**2 - 2 * obs_noise_score[:, 0])
    cross_cov = state_cov if selection is None else matmul(state_cov, selection.mT)
    state_moments = _smoothed_moments(state_cov, cross_cov, r, state_noise_score)
    return DisturbanceResult(obs_mean, obs_var, *state_moments)
