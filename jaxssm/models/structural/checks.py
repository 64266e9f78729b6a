"""The auxiliary residuals and the criteria of a `Structural`, at one value of its parameters."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.kalman.disturbances import period_scores
from jaxssm.laplace.expansion import CurvatureRule
from jaxssm.laplace.likelihood import approximate_at_mode
from jaxssm.models.common.criteria import profile_likelihood
from jaxssm.models.common.specification import Problem
from jaxssm.precision.terms import LOG_TWO_PI
from jaxssm.spec.diffuse import diffuse_states
from jaxssm.spec.kinds import linear_system
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.system import variances


def shock_scores(problem: Problem, params: dict[str, Array]) -> tuple[Array, Array]:
    """Returns the log-likelihood's slopes and curvatures in a shock to each period.

    The first array is for the observations, (2, T, n), and the second for the states, (2, T, m).
    Each has the slopes and then the curvatures. A curvature is minus the second derivative, which
    equals slope² − 2 × the score of that shock's variance. With a family they are those of the
    Laplace approximation.
    """
    model = problem(params)
    system = linear_system(model, problem.y)
    directions = None
    if isinstance(model, NonGaussian):
        approximation = approximate_at_mode(model, problem.y, CurvatureRule.CLIPPED)
        system = dataclasses.replace(approximation.posterior.system, signed=False)
        assert approximation.rows is not None
        directions = approximation.rows.directions
    obs_slopes, obs_noise_scores, state_slopes, state_noise_scores = period_scores(system, "auto")
    obs_curvatures = obs_slopes**2 - 2 * variances(obs_noise_scores)
    state_curvatures = state_slopes**2 - 2 * variances(state_noise_scores)
    state_scores = jnp.stack([state_slopes, state_curvatures])
    if directions is not None:  # These take the pseudo-observations back to the series.
        obs_slopes = jnp.sum(obs_slopes[..., None] * directions, axis=1)
        obs_curvatures = jnp.sum(obs_curvatures[..., None] * directions, axis=1)
    obs_scores = jnp.stack([obs_slopes, obs_curvatures])
    # A shock to the states is dated by the period in which it first shows, which is the next.
    return obs_scores, jnp.pad(state_scores[:, :-1], ((0, 0), (1, 0), (0, 0)))


class Equations(NamedTuple):
    """The matrices of several models of one shape.

    Attributes:
        design: (models, T or 1, n, m).
        transition: (models, T or 1, m, m).
        diffuse: the indices of the diffuse states.
    """

    design: np.ndarray
    transition: np.ndarray
    diffuse: np.ndarray

    @classmethod
    def from_model(cls, model: LinearGaussian) -> "Equations":
        """Returns the equations of one model, with an axis of models of length one."""
        design = np.asarray(model.design)
        transition = np.asarray(model.transition)
        return cls(
            design.reshape(1, -1, *design.shape[-2:]),
            transition.reshape(1, -1, *transition.shape[-2:]),
            diffuse_states(model),
        )


def _select_period(matrices: np.ndarray, models: np.ndarray, t: int) -> np.ndarray:
    """Returns some models' matrices in period t, from an array (models, T or 1, …)."""
    return matrices[models, min(t, matrices.shape[1] - 1)]


def _log_volumes(equations: Equations, states: np.ndarray, is_observed: np.ndarray) -> np.ndarray:
    """Returns log |det X| for each model, (models,).

    X holds the loadings on some initial `states` of the first observations that determine them.
    Gram–Schmidt takes the observations in turn, and skips each that adds no new direction. The
    determinant is the product of the new directions' lengths. `is_observed` is (models, T, n).
    """
    num_models, periods, n = is_observed.shape
    size = len(states)
    log_volumes = np.zeros(num_models)
    ranks = np.zeros(num_models, int)
    bases = np.zeros((num_models, size, size))  # Each has orthonormal rows, up to its rank.
    active = np.arange(num_models)  # These models still lack some direction.
    # How the states of period t load on the initial ones. All models share the first value.
    loadings = np.eye(equations.design.shape[-1])[:, states]
    for t in range(periods):
        lacks_rank = ranks[active] < size
        if not lacks_rank.all():
            active = active[lacks_rank]
            if loadings.ndim > 2:
                loadings = loadings[lacks_rank]
        if not len(active):
            break
        rows = _select_period(equations.design, active, t) @ loadings
        for j in range(n):
            basis = bases[active]
            row = rows[:, j]
            residual = row - np.einsum("bki,bk->bi", basis, np.vecdot(basis, row[:, None]))
            norms = np.linalg.norm(residual, axis=1)
            is_new = (
                is_observed[active, t, j]
                & (ranks[active] < size)
                & (norms > 1e-9 * np.linalg.norm(row, axis=1))
            )
            gainers = active[is_new]
            bases[gainers, ranks[gainers]] = residual[is_new] / norms[is_new, None]
            log_volumes[gainers] += np.log(norms[is_new])
            ranks[gainers] += 1
        loadings = _select_period(equations.transition, active, t) @ loadings
    return log_volumes


def comparable_likelihood(
    equations: Equations,
    coefficient_states: list[int],
    is_observed: np.ndarray,
    diffuse_likelihood: np.ndarray,
    get_first_cov: Callable[[], np.ndarray],
) -> tuple[np.ndarray, int]:
    """Returns a log-likelihood by which models with different diffuse states can be compared.

    It is for a signal in the data's units. A change of those units moves it by the same amount in
    all models, and a change of a regressor's units does not move it.

    It is maximised over the regressions' diffuse coefficients. The other diffuse states use up the
    first values. The density of the remaining values is scaled to as many values as a level for
    each series would leave.

    Args:
        equations: of the models.
        coefficient_states: the indices of the regressions' states.
        is_observed: (models, T, n).
        diffuse_likelihood: each model's diffuse log-likelihood.
        get_first_cov: gives each model's smoothed covariance of the first state. It is called only
            if a coefficient is diffuse.

    Returns:
        Each model's log-likelihood, and the number of coefficients that it is maximised over.
    """
    is_coefficient = np.isin(equations.diffuse, coefficient_states)
    profiled = equations.diffuse[is_coefficient]
    integrated = equations.diffuse[~is_coefficient]
    log_likelihood = diffuse_likelihood
    if len(profiled):
        log_likelihood = profile_likelihood(diffuse_likelihood, get_first_cov(), profiled)
    log_volumes = _log_volumes(equations, integrated, is_observed)
    conditional = log_likelihood + len(integrated) * LOG_TWO_PI / 2 + log_volumes
    num_observed = is_observed.sum(axis=(1, 2))
    n = is_observed.shape[2]
    rescaled = conditional * (num_observed - n) / (num_observed - len(integrated))
    return rescaled - n * LOG_TWO_PI / 2, len(profiled)
