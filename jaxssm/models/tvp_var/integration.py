"""The likelihood of a `TVPVAR` with its paths integrated out.

The Kalman filter integrates out the coefficients. The log-volatilities and the contemporaneous
coefficients are drawn from a proposal (Chan and Eisenstat 2018): their own random walk, given
pseudo-observations with the slope and the curvature that the data's log-density has on average
over the posterior. The walk's density then cancels from the importance weight.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray
from jaxssm.inference.likelihood import unchecked_log_likelihood
from jaxssm.inference.states import unchecked_sample
from jaxssm.models.tvp_var.errors import whitening_matrix
from jaxssm.models.tvp_var.sampler import TVPSweep, coefficient_design
from jaxssm.native import random
from jaxssm.precision.terms import LOG_TWO_PI, multiply_each_period
from jaxssm.spec.linear_gaussian import LinearGaussian

# The proposal keeps only this share of the curvature, as the coefficients take up some of an error.
_CURVATURE_SHARE = 0.9
# For each path that is drawn, the prefix of its walk's sites.
_SITE_PREFIXES = {"log_volatility": "volatility", "contemporaneous": "contemporaneous"}


class PathObservations(NamedTuple):
    """Pseudo-observations y[t] ~ N(design[t] path[t], I) of a path, (T, k)."""

    design: np.ndarray  # (T, k, k)
    y: np.ndarray  # (T, k)


class CoefficientModel(NamedTuple):
    """The state space model of the coefficients, given the other paths.

    Attributes:
        y: its data, (T, n). With stochastic volatility they are whitened.
        log_jacobians: the log-determinant of each period's whitening, (T,).
    """

    model: LinearGaussian
    y: AnyArray
    log_jacobians: Array


def _match_derivatives(
    path: np.ndarray, slope: np.ndarray, curvature: np.ndarray
) -> PathObservations:
    """Returns observations whose log-density has this slope at `path`, and most of this curvature.

    With designᵀ design = `_CURVATURE_SHARE` × curvature, they are design path + design⁻ᵀ slope.
    The path and the slope are (T, k). The curvature, (T, k, k), is minus the second derivative.
    """
    jitter = 1 + 1e-9 * np.eye(path.shape[1])
    design = np.linalg.cholesky(_CURVATURE_SHARE * curvature * jitter).mT
    shift = np.linalg.solve(design.mT, slope[..., None])
    return PathObservations(design, (design @ path[..., None] + shift)[..., 0])


def fit_pseudo_observations(
    y: np.ndarray, x: AnyArray, draws: Mapping[str, np.ndarray]
) -> dict[str, PathObservations]:
    """Returns the pseudo-observations of each path, from its draws, (chains, draws, T, …)."""
    n = y.shape[1]
    draw_axes = (0, 1)
    rows, columns = np.tril_indices(n, -1)
    errors = y - np.sum(draws["coefficients"] * x[:, None], axis=-1)
    h = draws["log_volatility"]
    contemporaneous = draws.get("contemporaneous", h[..., :0])
    shocks = errors + (contemporaneous * errors[..., columns]) @ np.eye(n)[rows]

    # A shock's log-density is −h / 2 − shock² exp(−h) / 2.
    half_squares = np.mean(shocks**2 * np.exp(-h), draw_axes) / 2
    observations = {
        "log_volatility": _match_derivatives(
            h.mean(draw_axes), half_squares - 0.5, half_squares[..., None] * np.eye(n)
        )
    }
    if n > 1:
        # Each equation's contemporaneous coefficients are those of a weighted regression.
        weights = np.exp(-h / 2)
        regressors = errors[..., columns] * weights[..., rows]
        slope = -np.mean(regressors * (shocks * weights)[..., rows], draw_axes)
        draw_count = np.prod(regressors.shape[:2])
        products = np.einsum("cdti,cdtj->tij", regressors, regressors) / draw_count
        is_same_equation = rows[:, None] == rows
        observations["contemporaneous"] = _match_derivatives(
            contemporaneous.mean(draw_axes), slope, products * is_same_equation
        )
    return observations


def split_contemporaneous_cov(draws: dict[str, np.ndarray], n: int) -> dict[str, np.ndarray]:
    """Returns the draws with a site for each equation's block of "contemporaneous_cov"."""
    cov = draws.get("contemporaneous_cov")
    if cov is None:
        return draws
    cov_blocks = {}
    for equation in range(1, n):
        first = equation * (equation - 1) // 2
        span = slice(first, first + equation)
        cov_blocks[f"contemporaneous_cov_{equation}"] = cov[..., span, span]
    return draws | cov_blocks


def condition_on_paths(
    sweep: TVPSweep, y: np.ndarray, values: Mapping[str, Array]
) -> CoefficientModel:
    """Returns the model of the coefficients at one draw of the noises and the other paths."""
    walk = sweep.walk_arguments("state", "initial", values)
    if not sweep.stochastic:
        design = coefficient_design(sweep.x, y, None)
        model = LinearGaussian(design=design, obs_cov=values["obs_cov"], **walk)
        return CoefficientModel(model, y, jnp.zeros(len(y)))
    h = values["log_volatility"]
    whitener = whitening_matrix(values.get("contemporaneous", h[:, :0]), h)
    design = coefficient_design(sweep.x, y, whitener)
    model = LinearGaussian(design=design, obs_var=np.ones(y.shape[1]), **walk)
    return CoefficientModel(model, multiply_each_period(whitener, y), -0.5 * jnp.sum(h, axis=1))


def log_weight(
    sweep: TVPSweep,
    y: np.ndarray,
    observations: dict[str, PathObservations],
    key: Array,
    values: Mapping[str, Array],
    paths: Mapping[str, Array] | None,
) -> Array:
    """Returns log p(y, paths | values) − log q(paths), where q is the proposal.

    For pseudo-observations z, that is log p(y | paths) + log p(z) − log p(z | paths). If `paths` is
    None, they are drawn from the proposal.
    """
    total = jnp.zeros(())
    draw = dict(values)
    for path_key, name in zip(random.split(key), observations, strict=False):
        design, z = observations[name]
        prefix = _SITE_PREFIXES[name]
        walk = sweep.walk_arguments(prefix, f"initial_{prefix}", draw)
        proposal = LinearGaussian(design=design, obs_var=np.ones(z.shape[1]), **walk)
        draw[name] = unchecked_sample(path_key, proposal, z) if paths is None else paths[name]
        deviance = jnp.sum((z - multiply_each_period(design, draw[name])) ** 2 + LOG_TWO_PI)
        total += unchecked_log_likelihood(proposal, z, "auto") + deviance / 2
    model, whitened_y, log_jacobians = condition_on_paths(sweep, y, draw)
    return total + jnp.sum(log_jacobians) + unchecked_log_likelihood(model, whitened_y, "auto")
