"""Says why a model has no likelihood on some data, for the error that the user gets."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxssm.kalman.filter import run_filter
from jaxssm.kalman.passes import make_plan
from jaxssm.kalman.start import make_start, natural_information
from jaxssm.linalg.covariance import rank_tolerance
from jaxssm.spec.system import System, has_valid_covariances


def _find_dependent_columns(loadings: np.ndarray, tolerance: float) -> np.ndarray:
    """Returns a mask of the columns of a matrix that take part in a linear dependence."""
    lengths = np.linalg.norm(loadings, axis=0)
    num_columns = len(lengths)
    unit_columns = loadings / np.where(lengths > 0, lengths, 1)
    # Rows of zeros ensure a singular vector for every column, however few the observations.
    padded = np.vstack([unit_columns, np.zeros((num_columns, num_columns))])
    _, singular_values, right_vectors = np.linalg.svd(padded, full_matrices=False)
    null_space = right_vectors[singular_values <= 2 * tolerance]
    return np.linalg.norm(null_space, axis=0) > np.sqrt(tolerance)


def with_unit_noise(system: System, has_data: np.ndarray) -> System:
    """Returns a signal's system with unit noise, and zeros for data where `has_data`, (T,).

    Whether such a system has a likelihood depends only on the states, and on where the gaps are.
    """
    y = np.where(has_data[:, None], np.zeros(system.y.shape, system.y.dtype), np.nan)
    return dataclasses.replace(system, y=jnp.asarray(y), obs_noise=jnp.ones_like(system.obs_noise))


def _explain_undetermined(
    system: System, states: np.ndarray, state_names: Sequence[str] | None
) -> str:
    """Returns the message for the diffuse states with these indices, which no data determine."""
    labels = [f"{i} ({state_names[i]!r})" if state_names else str(i) for i in states]
    design = np.asarray(system.design)[..., states]
    is_constant = (design == design[:1]).all()
    if is_constant and design.any():
        advice = (
            "Look for two components that describe the same thing: two levels, a level and a "
            "constant regressor, or seasonals that share a wave, as those of periods 24 and 168 do "
            "from harmonics=7 on. Or some season has too few observations. Drop the overlap, or "
            "give these states a known start."
        )
    else:
        advice = (
            "Look for a regressor that is zero throughout, or zero but for rounding, or collinear "
            "with other states. Or there are too few observations. Drop that regressor, or give "
            "these states a known start."
        )
    noun = "states" if len(states) > 1 else "state"
    return (
        f"The data never determine diffuse {noun} {', '.join(labels)}, so the diffuse likelihood "
        f"does not exist. {advice}"
    )


def explain_nan_likelihood(system: System, state_names: Sequence[str] | None) -> str:
    """Returns a message with the cause of a NaN log-likelihood. The system must not be traced."""
    if np.isnan(system.cov).any():
        return (
            "A stationary start needs a stable transition, but this one has a unit root or an "
            "explosive one. Start such states as diffuse."
        )
    if not has_valid_covariances(system):
        return (
            "A covariance of the model is not positive semidefinite. Check the observation noise, "
            "the state noise and the start for a negative variance, a NaN, or a correlation "
            "beyond ±1."
        )
    start = make_start(system, natural_information(system), split_vague=system.given_cov)
    rows = make_plan(system, "univariate").rows
    innovations = run_filter(system, rows, start, sequential=True).innovations
    without_density = np.argwhere(~np.isfinite(innovations.values[..., 0]))
    if len(without_density):
        period, series = without_density[0]
        return (
            f"y[{period}, {series}] has no density: given the observations before it, its "
            "variance is zero or has overflowed. The model is singular there; give that series "
            "some observation noise, or check the transition."
        )
    diffuse_states = np.flatnonzero(system.diffuse)
    num_diffuse = len(diffuse_states)
    if num_diffuse:
        loadings = np.asarray(innovations.loadings[..., :num_diffuse]).reshape(-1, num_diffuse)
        is_undetermined = _find_dependent_columns(loadings, rank_tolerance(system.y.dtype))
        if is_undetermined.any():
            return _explain_undetermined(system, diffuse_states[is_undetermined], state_names)
    return "The log-likelihood overflowed. Check the scale of the data and of the model."
