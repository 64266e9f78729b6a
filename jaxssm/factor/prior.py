"""The density of the factors' path, and its part of the score.

All of it is small matrices. EM leaves them to NumPy, since they would be a third of its program.
"""

import numpy as np

from jaxssm.aliases import AnyArray, Params
from jaxssm.factor.dynamics import (
    companion,
    stack_lags,
    state_order,
    stationary_cov,
)
from jaxssm.linalg.covariance import is_symmetric
from jaxssm.linalg.lyapunov import solve_lyapunov
from jaxssm.linalg.small import symmetrize
from jaxssm.precision.terms import PathPrior, log_normalizing_constant, make_whitener
from jaxssm.programs.trees import array_namespace


def factor_prior(params: Params, periods: int) -> PathPrior:
    """Returns the density of the path of z, from a stationary start.

    It is NaN unless the factors are stationary, with a regular covariance.
    """
    ar = params["factor_ar"]
    cov = params["state_cov"]
    order = state_order(params)
    xp = array_namespace(cov)
    start_whitener = make_whitener(stationary_cov(ar, cov, order))
    noise_whitener = make_whitener(cov)[None]
    constant = xp.where(
        is_symmetric(cov, xp),
        log_normalizing_constant(start_whitener, noise_whitener, periods),
        np.nan,
    )
    mean = np.zeros(len(start_whitener), cov.dtype)
    transition = stack_lags(ar, order)[None]
    intercept = mean[None, : len(cov)]
    return PathPrior(mean, start_whitener, transition, intercept, noise_whitener, constant, periods)


def _slope_in_cov(root: AnyArray, slope: AnyArray, num_terms: int) -> AnyArray:
    """Returns the slope in a covariance (W' W)⁻¹, from the `slope` G in its whitener `root` W.

    With n further terms log |W| it is −½ W' (sym(G W') + n I) W.
    """
    return -0.5 * root.T @ (symmetrize(slope @ root.T) + num_terms * np.eye(len(root))) @ root


def prior_score(params: Params, prior: PathPrior, slopes: PathPrior) -> dict[str, AnyArray]:
    """Returns the slopes in Φ and Q of a function of the prior's density.

    `slopes` holds that function's slopes in the arrays of the `prior`.
    """
    ar = params["factor_ar"]
    cov = params["state_cov"]
    order = state_order(params)
    size = len(cov)
    transition = companion(ar, order)
    # The start's covariance solves a Lyapunov equation, and its slope the transposed one.
    start_slope = _slope_in_cov(prior.start, slopes.start, 1).astype(cov.dtype)
    adjoint = solve_lyapunov(transition.T, start_slope)[:size]
    ar_slope = slopes.transition[0] + 2 * adjoint @ transition @ stationary_cov(ar, cov, order)
    noise_slope = _slope_in_cov(prior.noise[0], slopes.noise[0], prior.periods - 1)
    cov_slope = noise_slope + adjoint[:, :size]
    return {
        "factor_ar": ar_slope.reshape(size, order, size).swapaxes(0, 1)[: len(ar)],
        "state_cov": cov_slope.astype(cov.dtype),
    }
