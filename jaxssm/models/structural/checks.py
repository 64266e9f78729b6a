"""The auxiliary residuals and the criteria of a `Structural`, at one value of its parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.fit.space import Params
from jaxssm.kalman.disturbances import period_scores
from jaxssm.laplace.expansion import Rule
from jaxssm.laplace.likelihood import laplace
from jaxssm.models.common.criteria import profile_likelihood
from jaxssm.models.common.specification import Problem
from jaxssm.precision.terms import LOG_TWO_PI
from jaxssm.spec.diffuse import diffuse_states
from jaxssm.spec.kinds import linear_system
from jaxssm.spec.linear_gaussian import LinearGaussian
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


class Equations(NamedTuple):
    """Of some models of one shape.

    Attributes:
        design, transition: (models, T or 1, …).
        diffuse: the places of the diffuse states.
    """

    design: np.ndarray
    transition: np.ndarray
    diffuse: np.ndarray

    @classmethod
    def of(cls, model: LinearGaussian) -> "Equations":
        design, transition = (np.asarray(x) for x in (model.design, model.transition))
        arrays = (x.reshape(1, -1, *x.shape[-2:]) for x in (design, transition))
        return cls(*arrays, diffuse_states(model))  # type: ignore[call-arg, arg-type]


def _log_volumes(equations: Equations, states: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """log |det| of how the first observations that determine some initial states load on them."""
    (count, periods, n), size = seen.shape, len(states)
    totals, ranks, models = np.zeros(count), np.zeros(count, int), np.arange(count)
    bases = np.zeros((count, size, size))  # orthonormal rows, up to each rank
    loadings = np.eye(equations.design.shape[-1])[:, states]
    for t in range(periods):
        if not (is_open := ranks[models] < size).all():
            models, loadings = (
                models[is_open],
                loadings if loadings.ndim == 2 else loadings[is_open],
            )
        if not len(models):
            break
        design, transition = (x[models, min(t, x.shape[1] - 1)] for x in equations[:2])
        rows = design @ loadings
        for j in range(n):
            basis, row = bases[models], rows[:, j]
            rest = row - np.einsum("bki,bk->bi", basis, np.vecdot(basis, row[:, None]))
            norms = np.linalg.norm(rest, axis=1)
            is_new = (
                seen[models, t, j]
                & (ranks[models] < size)
                & (norms > 1e-9 * np.linalg.norm(row, axis=1))
            )
            gaining = models[is_new]
            bases[gaining, ranks[gaining]] = rest[is_new] / norms[is_new, None]
            totals[gaining] += np.log(norms[is_new])
            ranks[gaining] += 1
        loadings = transition @ loadings
    return totals


def comparable(
    equations: Equations,
    coefficients: list[int],
    seen: np.ndarray,
    diffuse: np.ndarray,
    first_cov: Callable[[], np.ndarray],
) -> tuple[np.ndarray, int]:
    """For a signal in the data's units: a log-likelihood that moves alike in all models with those,
    and not at all with a regressor's; and how many coefficients it has maximised over.

    The other diffuse states use up the first values. The density of the rest is scaled to as many
    values as a level for each series would leave.

    Args:
        coefficients: the places of the regressions' states.
        seen: (models, T, n).
        diffuse: each model's diffuse log-likelihood.
        first_cov: gives each one's smoothed covariance of the first state.
    """
    is_fitted = np.isin(equations.diffuse, coefficients)
    fitted, used = equations.diffuse[is_fitted], equations.diffuse[~is_fitted]
    if len(fitted):
        diffuse = profile_likelihood(diffuse, first_cov(), fitted)
    values = diffuse + len(used) * LOG_TWO_PI / 2 + _log_volumes(equations, used, seen)
    counts, n = seen.sum(axis=(1, 2)), seen.shape[2]
    return values * (counts - n) / (counts - len(used)) - n * LOG_TWO_PI / 2, len(fitted)
