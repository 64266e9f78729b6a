"""Says why a model has no likelihood on some data."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxssm.kalman.filter import run_filter
from jaxssm.kalman.passes import make_plan
from jaxssm.kalman.start import make_start, natural_information
from jaxssm.linalg.covariance import rank_tolerance
from jaxssm.spec.system import System, has_valid_covariances


def _undetermined(loadings: np.ndarray, tolerance: float) -> np.ndarray:
    """The columns that take part in a linear dependence."""
    lengths = np.linalg.norm(loadings, axis=0)
    size = len(lengths)
    scaled = np.vstack([loadings / np.where(lengths > 0, lengths, 1), np.zeros((size, size))])
    _, values, vectors = np.linalg.svd(scaled, full_matrices=False)
    return np.linalg.norm(vectors[values <= 2 * tolerance], axis=0) > np.sqrt(tolerance)


def with_unit_noise(system: System, seen: np.ndarray) -> System:
    """A signal's system, with some data in the periods `seen`."""
    y = np.where(seen[:, None], np.zeros(system.y.shape, system.y.dtype), np.nan)
    return dataclasses.replace(system, y=jnp.asarray(y), obs_noise=jnp.ones_like(system.obs_noise))


def _advice(design: np.ndarray) -> str:
    """From the columns of the undetermined states, (T or 1, n, states)."""
    if (design == design[:1]).all() and design.any():
        return (
            "Look for two parts that hold the same thing: two levels, a constant regressor, or "
            "seasonals that share a wave, as those of periods 24 and 168 do from harmonics=7 on. "
            "Or there are too few observations in some season. Drop the overlap"
        )
    return (
        "Look for a regressor that is zero throughout, if only but for rounding, or collinear "
        "with other states; or too few observations"
    )


def explain(system: System, state_names: Sequence[str] | None) -> str:
    """The cause of a NaN log-likelihood, for a concrete system."""
    if np.isnan(system.cov).any():
        return "A stationary start needs a stable transition, but this one has a unit root."
    if not has_valid_covariances(system):
        return "A covariance of the model is not positive semidefinite."
    start = make_start(system, natural_information(system), split=system.given_cov)
    rows = make_plan(system, "univariate").rows
    innovations = run_filter(system, rows, start, sequential=True).innovations
    broken = np.argwhere(~np.isfinite(innovations.values[..., 0]))
    if len(broken):
        period, series = broken[0]
        return (
            f"y[{period}, {series}] has no density: given the observations before it, its "
            "variance is zero or has overflowed. The model is singular there; give that series "
            "some observation noise, or check the transition."
        )
    diffuse = np.flatnonzero(system.diffuse)
    if len(diffuse):
        loadings = np.asarray(innovations.loadings[..., : len(diffuse)]).reshape(-1, len(diffuse))
        states = diffuse[_undetermined(loadings, rank_tolerance(system.y.dtype))]
        if len(states):
            names = (f"{i} ({state_names[i]!r})" if state_names else str(i) for i in states)
            return (
                f"The data never determine diffuse state{'s' * (len(states) > 1)} "
                f"{', '.join(names)}, so the diffuse likelihood does not exist. "
                f"{_advice(np.asarray(system.design)[..., states])}; or give them a known start."
            )
    return "The log-likelihood overflowed. Check the scale of the data and of the model."
