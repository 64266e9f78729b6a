"""The likelihood behind AIC and BIC where a diffuse state's first value counts as a parameter.

The diffuse likelihood integrates over those values, and so charges for each by its precision. That
charge would decide between models of counts, whose precision grows with their mean. So their
criteria maximise over the first values instead, as a generalised linear model does.
"""

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxssm.models.common import state_programs
from jaxssm.programs.cache import run
from jaxssm.spec.diffuse import diffuse_states

if TYPE_CHECKING:
    from jaxssm.models.common.likelihood_result import LikelihoodResult


def profile_likelihood(
    diffuse_log_likelihood: np.ndarray, first_cov: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Returns the log-likelihood at the best first values of some diffuse states.

    It is the diffuse log-likelihood less log det(V) / 2, where V is the smoothed covariance of
    those values.

    Args:
        first_cov: the smoothed covariance of the whole first state, (…, m, m).
        states: the indices of the diffuse states.
    """
    _, log_det = np.linalg.slogdet(first_cov[..., states[:, None], states])
    return diffuse_log_likelihood - log_det / 2


def maximise_over_first_values(
    result: "LikelihoodResult", dispersion_name: str | None
) -> tuple[float, int]:
    """Returns a result's profile log-likelihood, and how many first values it has maximised over.

    Args:
        dispersion_name: a parameter to maximise over too, because the diffuse likelihood estimates
            it higher.
    """
    from scipy.optimize import minimize_scalar  # It is slow to import.

    estimates = result._point_estimate()
    num_states = len(result._specification.layout.state_names)
    problem = result._problem()
    smoothing_problem = result._problem(2 * num_states**2)
    with result._use_float64():
        states = diffuse_states(jax.eval_shape(problem.__call__, estimates))
    if not len(states):
        return result.log_likelihood, result._blind_spots.num_infinite

    def loss(dispersion_factor: float) -> float:
        params = dict(estimates)
        if dispersion_name:
            params[dispersion_name] = dispersion_factor * estimates[dispersion_name]
        with result._use_float64():
            diffuse_log_likelihood = np.asarray(run(state_programs.log_likelihood, problem, params))
            first_state = run(state_programs.smoothed_moments, smoothing_problem, params).rows(0, 1)
        return -float(profile_likelihood(diffuse_log_likelihood, first_state.cov[0], states))

    min_loss = loss(1.0)
    if dispersion_name:
        min_loss = np.fmin(min_loss, minimize_scalar(loss, bounds=(1e-9, 1.5)).fun)
    return -float(min_loss), len(states) + result._blind_spots.num_infinite
