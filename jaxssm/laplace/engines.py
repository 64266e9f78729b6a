"""The Gaussian posterior of the states under an expansion, from either of two engines.

The Kalman engine serves any state noise. The band needs regular noise, and gives what the moves on
stretches of a path work with. Both are called as `engine(model, system, expansion, rule,
slope_factor)`, where `system` is that of the model's signal, `rule` is a `CurvatureRule` for
negative curvatures, and `slope_factor` multiplies the expansion's slopes.
"""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxssm.kalman.posterior import KalmanPosterior
from jaxssm.kalman.smoother import smoothed_means
from jaxssm.laplace.expansion import CurvatureRule, Expansion, ExpansionRows, as_rows
from jaxssm.linalg.branch import run_general_if
from jaxssm.linalg.small import each_mm, matmul
from jaxssm.precision.diagnosis import companion_order
from jaxssm.precision.posterior import BandPosterior, StatePosterior, solve_posterior
from jaxssm.precision.terms import LOG_TWO_PI, make_prior
from jaxssm.spec.non_gaussian import NonGaussian, observation_signal, observation_terms
from jaxssm.spec.system import System

EnginePosterior = TypeVar("EnginePosterior", bound=StatePosterior, covariant=True)


class Approximation(NamedTuple, Generic[EnginePosterior]):
    """A Gaussian posterior. The exact one is this Gaussian times a weight for each period.

    Attributes:
        posterior: the Gaussian, whose log-likelihood is that of the data under the expansion.
        expansion: the expansion as the engine used it, after the rule for negative curvatures.
        rows: the same expansion as the Kalman engine took it; None from the band.
    """

    posterior: EnginePosterior
    expansion: Expansion
    rows: ExpansionRows | None = None

    def log_weights(self, model: NonGaussian, y: Array, states: Array) -> Array:
        """Returns each period's log weight, (T,), for one path of the states, (T, m)."""
        return self.signal_log_weights(model, y, observation_signal(model, y, states))

    def signal_log_weights(self, model: NonGaussian, y: Array, signal: Array) -> Array:
        """Returns each period's exact log-density less its expansion, (T,), at a signal (T, k)."""
        return observation_terms(model, y, signal) - self.expansion.terms(signal)


ApproximationEngine: TypeAlias = Callable[..., Approximation[EnginePosterior]]


def make_pseudo_system(
    model: NonGaussian, system: System, expansion: Expansion, rows: ExpansionRows
) -> tuple[System, Array]:
    """Returns a system of normal observations whose log-density is the expansion, up to constants.

    A row g r − ½ c r² becomes an observation g / c of r, with variance 1 / c, or a gap if c = 0.
    The second result is each period's constant, (T,): the expansion less that log-density.
    """
    is_active = rows.curvatures != 0
    variances = 1 / jnp.where(is_active, rows.curvatures, 1)
    errors = rows.slopes * variances
    design = system.design
    if rows.directions is not None:
        design = jnp.broadcast_to(design, (len(errors), *design.shape[1:]))
        design = rows.directions if model._whole else each_mm(rows.directions, design)
    centre = rows.project(expansion.centre - system.obs_intercept)
    y = jnp.where(is_active, centre + errors, jnp.nan)
    deviances = LOG_TWO_PI + jnp.log(jnp.abs(variances)) + rows.slopes * errors
    deviances = jnp.where(is_active, deviances, 0)
    pseudo_system = dataclasses.replace(
        system,
        y=y,
        design=design,
        obs_intercept=jnp.zeros_like(y[:1]),
        obs_noise=variances[:, None],
        signed=True,
    )
    return pseudo_system, expansion.values + 0.5 * jnp.sum(deviances, axis=1)


def _band_order(model: NonGaussian) -> int:
    """Returns the order of the companion form that the model's shapes allow, or else one."""
    selection = model.signal.selection
    if selection is None or model.num_states % selection.shape[-1]:
        return 1
    return model.num_states // selection.shape[-1]


def approximate_by_kalman(
    model: NonGaussian,
    system: System,
    expansion: Expansion,
    rule: int | Array = CurvatureRule.EXACT,
    slope_factor: int | Array = 1,
) -> Approximation[KalmanPosterior]:
    """Returns the approximation from smoothing the expansion's pseudo-observations."""
    rows = as_rows(expansion, rule)
    rows = rows._replace(slopes=slope_factor * rows.slopes)
    pseudo_system, constants = make_pseudo_system(model, system, expansion, rows)
    pseudo_log_likelihood, mean = smoothed_means(pseudo_system)
    log_likelihood = pseudo_log_likelihood + jnp.sum(constants)
    posterior = KalmanPosterior(log_likelihood, pseudo_system, mean, _band_order(model))
    return Approximation(posterior, rows.as_expansion(expansion), rows)


def _with_absolute_eigenvalues(curvatures: Array) -> Array:
    """Returns symmetric matrices (T, k, k) with their negative eigenvalues made positive."""
    if curvatures.shape[-1] == 1:
        return jnp.abs(curvatures)
    eigenvalues, eigenvectors = jnp.linalg.eigh(curvatures)
    return matmul(eigenvectors * jnp.abs(eigenvalues)[:, None], eigenvectors.mT)


def approximate_by_band(
    model: NonGaussian,
    system: System,
    expansion: Expansion,
    rule: int | Array = CurvatureRule.EXACT,
    slope_factor: int | Array = 1,
) -> Approximation[BandPosterior]:
    """Returns the approximation from adding the curvatures to the states' banded precision.

    The band can be drawn from with some curvatures negative, so it treats CLIPPED as EXACT.
    """
    exact_curvatures = expansion.curvatures
    is_absolute = jnp.asarray(rule == CurvatureRule.ABSOLUTE.value)
    curvatures = run_general_if(
        is_absolute,
        lambda: jnp.where(
            is_absolute, _with_absolute_eigenvalues(exact_curvatures), exact_curvatures
        ),
        lambda: exact_curvatures,
    )
    expansion = expansion._replace(slopes=slope_factor * expansion.slopes, curvatures=curvatures)
    if model._whole:  # The signal is the state.
        information = curvatures
    else:
        design = jnp.broadcast_to(system.design, (len(curvatures), *system.design.shape[1:]))
        information = each_mm(design.mT, each_mm(curvatures, design))

    def data_terms(states: Array) -> Array:
        if model._whole:
            return expansion.terms(states)
        return expansion.terms(system.obs_intercept + jnp.sum(system.design * states[:, None], -1))

    order = companion_order(model.signal, 'The method "auto" serves any state noise.')
    posterior = solve_posterior(make_prior(system, order), data_terms, information)
    return Approximation(posterior, expansion)
