"""The likelihood behind AIC and BIC where a diffuse state's first value counts as a parameter.

The diffuse likelihood integrates over those values, and so charges for each by its precision. That
charge would decide between models of counts, whose precision grows with their mean.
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
    diffuse: np.ndarray, first_cov: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """From the diffuse log-likelihood, that at the best first values of some diffuse states.

    Args:
        first_cov: the smoothed covariance of the first state, (…, m, m).
    """
    return diffuse - np.linalg.slogdet(first_cov[..., states[:, None], states])[1] / 2


def as_in_a_glm(result: "LikelihoodResult", dispersion: str | None) -> tuple[float, int]:
    """The log-likelihood, and the number of the first values that it has maximised over.

    Args:
        dispersion: a parameter to maximise over too, since the diffuse likelihood puts it higher.
    """
    from scipy.optimize import minimize_scalar  # It is slow to import.

    point, size = result._point(), len(result._specification.layout.state_names)
    problem, smoothing_problem = result._problem(), result._problem(2 * size**2)
    with result._computing():
        states = diffuse_states(jax.eval_shape(problem.__call__, point))
    if not len(states):
        return result.log_likelihood, result._blind_spots.infinite

    def loss(share: float) -> float:
        params = point | ({dispersion: share * point[dispersion]} if dispersion else {})
        with result._computing():
            diffuse = np.asarray(run(state_programs.log_likelihood, problem, params))
            first = run(state_programs.smoothed, smoothing_problem, params).rows(0, 1)
        return -float(profile_likelihood(diffuse, first.cov[0], states))

    least = loss(1.0)
    if dispersion:
        least = np.fmin(least, minimize_scalar(loss, bounds=(1e-9, 1.5)).fun)
    return -float(least), len(states) + result._blind_spots.infinite
