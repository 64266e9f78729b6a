"""The density of the factors' path, and its part of the score.

All of it is small matrices. EM leaves them to NumPy, since they would be a third of its program.
"""

from typing import Any

import numpy as np

from jaxssm.factor.dynamics import Params, companion, side_by_side, state_order, stationary_cov
from jaxssm.linalg.covariance import is_symmetric
from jaxssm.linalg.lyapunov import solve_lyapunov
from jaxssm.linalg.small import symmetrize
from jaxssm.precision.terms import Prior, normaliser, whitener
from jaxssm.programs.trees import namespace


def factor_prior(params: Params, periods: int) -> Prior:
    """NaN unless the factors are stationary, with a regular covariance."""
    ar, cov, order = params["factor_ar"], params["state_cov"], state_order(params)
    start, noise, xp = whitener(stationary_cov(ar, cov, order)), whitener(cov)[None], namespace(cov)
    constant = xp.where(is_symmetric(cov, xp), normaliser(start, noise, periods), np.nan)
    mean: Any = np.zeros(len(start), cov.dtype)
    transition = side_by_side(ar, order)[None]
    return Prior(mean, start, transition, mean[None, : len(cov)], noise, constant, periods)


def _of_cov(root: Any, slope: Any, count: int) -> np.ndarray:
    """From the slope in a whitener W, and `count` terms log |W|, to the slope in (W' W)⁻¹."""
    return -0.5 * root.T @ (symmetrize(slope @ root.T) + count * np.eye(len(root))) @ root


def prior_score(params: Params, prior: Prior, slopes: Prior) -> Params:
    """The slopes in Φ and Q of a function of the prior's density, from those in its arrays."""
    ar, cov, order = params["factor_ar"], params["state_cov"], state_order(params)
    size, transition = len(cov), companion(ar, order)
    # The start's covariance solves a Lyapunov equation, and its slope the transposed one.
    adjoint: Any = _of_cov(prior.start, slopes.start, 1).astype(cov.dtype)
    adjoint = solve_lyapunov(transition.T, adjoint)[:size]
    row = slopes.transition[0] + 2 * adjoint @ transition @ stationary_cov(ar, cov, order)
    own = _of_cov(prior.noise[0], slopes.noise[0], prior.periods - 1) + adjoint[:, :size]
    return {
        "factor_ar": row.reshape(size, order, size).swapaxes(0, 1)[: len(ar)],
        "state_cov": own.astype(cov.dtype),
    }
