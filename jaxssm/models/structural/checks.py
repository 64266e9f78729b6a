"""The auxiliary residuals and the criteria of a `Structural`, at one value of its parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.fit.space import Params
from jaxssm.kalman.disturbances import period_scores
from jaxssm.laplace.expansion import Rule
from jaxssm.laplace.likelihood import laplace
from jaxssm.models.common.specification import Problem
from jaxssm.precision.terms import LOG_TWO_PI
from jaxssm.spec.diffuse import diffuse_states, loadings_on
from jaxssm.spec.kinds import AnyModel, linear_system
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.system import variances


def shock_scores(problem: Problem, params: Params) -> tuple[Array, Array]:
    """The slopes and curvatures in each period's observations, (2, T, n), and states, (2, T, m).
    With a family they are those of the Laplace approximation."""
    model, directions = problem(params), None
    system = linear_system(model, problem.y)
    if isinstance(model, NonGaussian):
        near: Any = laplace(model, problem.y, Rule.CLIPPED)
        system, directions = (
            dataclasses.replace(near.posterior.system, signed=False),
            near.rows.directions,
        )
    u, of_obs, r, of_state = period_scores(system, "auto")
    d, shocks = u**2 - 2 * variances(of_obs), jnp.stack([r, r**2 - 2 * variances(of_state)])
    if directions is not None:
        u, d = (jnp.sum(rows[..., None] * directions, axis=1) for rows in (u, d))
    return jnp.stack([u, d]), jnp.pad(shocks[:, :-1], ((0, 0), (1, 0), (0, 0)))


def _log_volume(model: Any, states: np.ndarray, seen: np.ndarray) -> float:
    """log |det| of how the first observations that determine some initial states load on them."""
    basis, total = np.zeros((0, len(states))), 0.0
    for row in loadings_on(model, states, seen):
        if len(basis) == len(states):
            break
        rest = row - basis.T @ (basis @ row)
        if (size := np.linalg.norm(rest)) > 1e-9 * np.linalg.norm(row):
            basis, total = np.vstack([basis, rest / size]), total + np.log(size)
    return total


def comparable(
    model: AnyModel,
    coefficients: list[int],
    seen: np.ndarray,
    diffuse: float,
    first_cov: Callable[[], np.ndarray],
    has_units: bool,
) -> tuple[float, int]:
    """A log-likelihood that moves alike in all models with the data's units, and not at all with a
    regressor's; and how many coefficients it has maximised over.

    The other diffuse states use up the first values. The density of the rest is scaled to as many
    values as a level for each series would leave.

    Args:
        coefficients: the places of the regressions' states.
        diffuse: the diffuse log-likelihood.
        first_cov: gives the smoothed covariance of the first state.
        has_units: whether the signal is in those of the data.
    """
    unknown = diffuse_states(model)
    fitted = np.isin(unknown, coefficients)
    if fitted.any():
        diffuse -= np.linalg.slogdet(first_cov()[np.ix_(unknown[fitted], unknown[fitted])])[1] / 2
    used = unknown[~fitted]
    value = diffuse + len(used) * LOG_TWO_PI / 2 + _log_volume(model, used, seen)
    if has_units:
        value *= (seen.sum() - seen.shape[1]) / (seen.sum() - len(used))
    return float(value - seen.shape[1] * LOG_TWO_PI / 2), int(fitted.sum())
