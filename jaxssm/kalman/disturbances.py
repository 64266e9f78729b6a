"""The disturbances given all the data, read off the score of each period's intercepts and noise.

By the formulas in score.py those gradients are u and ½ (u u' − d), or r and ½ (r r' − N).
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
        obs_mean: (T, n), of the observation noise e[t].
        obs_var: (T, n), its variances.
        state_mean: (T, r), of the disturbance u[t] that leads from t to t + 1.
        state_cov: (T, r, r).
    """

    obs_mean: Array
    obs_var: Array
    state_mean: Array
    state_cov: Array


def _moments(cov: Array, link: Array, slope: Array, curvature: Array) -> tuple[Array, Array]:
    """Of noise with covariance `cov`, and `link` with the term that has this score."""
    mean = matmul(link, slope[..., None])
    change = matmul(mean, mean.mT) - 2 * matmul(matmul(link, curvature), link.mT)
    return mean[..., 0], symmetrize(cov - change)


def period_scores(system: System, method: str) -> list[Array]:
    """The gradients in each period's observation intercept and noise, and then the state's."""
    names = ("obs_intercept", "obs_noise", "state_intercept", "state_noise")
    arrays = [getattr(system, name) for name in names]
    return axes.grad(
        lambda arrays: log_likelihood(
            dataclasses.replace(system, **dict(zip(names, arrays, strict=True))), method
        )
    )([jnp.broadcast_to(array, (len(system.y), *array.shape[1:])) for array in arrays])


def smooth_disturbances(
    system: System, state_cov: Array, selection: Array | None, method: str
) -> DisturbanceResult:
    system = dataclasses.replace(system, state_noise=as_matrix(system.state_noise))
    u, of_obs, r, of_state = period_scores(system, method)
    if is_full(system.obs_noise):
        obs_mean, obs_cov = _moments(system.obs_noise, system.obs_noise, u, of_obs)
        obs_var = diagonal(obs_cov)
    else:
        noise = system.obs_noise[:, 0]
        obs_mean, obs_var = noise * u, noise - noise**2 * (u**2 - 2 * of_obs[:, 0])
    link = state_cov if selection is None else matmul(state_cov, selection.mT)
    return DisturbanceResult(obs_mean, obs_var, *_moments(state_cov, link, r, of_state))
