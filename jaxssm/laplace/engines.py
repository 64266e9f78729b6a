"""The Gaussian posterior of the states under an expansion, from either engine.

An engine is `engine(model, system, expansion, rule, pull)`. `system` is that of the signal, and
`pull` multiplies the slopes. The Kalman engine serves any state noise. The band needs regular
noise, and gives what the moves on stretches of a path work with.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxssm.kalman.posterior import KalmanPosterior
from jaxssm.kalman.smoother import smoothed_means
from jaxssm.laplace.expansion import Expansion, Rows, Rule, as_rows
from jaxssm.linalg.branch import general_if
from jaxssm.linalg.small import each_mm, matmul
from jaxssm.precision.diagnosis import companion_order
from jaxssm.precision.posterior import solve_posterior
from jaxssm.precision.terms import LOG_TWO_PI, make_prior
from jaxssm.spec.non_gaussian import NonGaussian, observation_terms, seen_signal
from jaxssm.spec.system import System


class Approximation(NamedTuple):
    """The exact posterior is this Gaussian times exp of a weight for each period.

    Attributes:
        posterior: a `StatePosterior`, whose log-likelihood is that of the data under the expansion.
        expansion: as the engine used it.
        rows: the same as the Kalman engine took it; None from the band.
    """

    posterior: Any
    expansion: Expansion
    rows: Rows | None = None

    def log_weights(self, model: NonGaussian, y: Array, states: Array) -> Array:
        """(T,), for one path."""
        return self.of_signal(model, y, seen_signal(model, y, states))

    def of_signal(self, model: NonGaussian, y: Array, signal: Array) -> Array:
        return observation_terms(model, y, signal) - self.expansion.terms(signal)


Engine = Callable[..., Approximation]


def pseudo_system(
    model: NonGaussian, system: System, expansion: Expansion, rows: Rows
) -> tuple[System, Array]:
    """Observations whose density is exp of the expansion, and each period's log of the factor
    between the two."""
    active = rows.curvatures != 0
    variances = 1 / jnp.where(active, rows.curvatures, 1)
    errors, design = rows.slopes * variances, system.design
    if rows.directions is not None:
        design = jnp.broadcast_to(design, (len(errors), *design.shape[1:]))
        design = rows.directions if model._whole else each_mm(rows.directions, design)
    y = jnp.where(active, rows.of(expansion.at - system.obs_intercept) + errors, jnp.nan)
    deviance = jnp.where(active, LOG_TWO_PI + jnp.log(jnp.abs(variances)) + rows.slopes * errors, 0)
    own = dataclasses.replace(
        system,
        y=y,
        design=design,
        obs_intercept=jnp.zeros_like(y[:1]),
        obs_noise=variances[:, None],
        signed=True,
    )
    return own, expansion.values + 0.5 * jnp.sum(deviance, axis=1)


def by_kalman(
    model: NonGaussian, system: System, expansion: Expansion, rule: Any = Rule.EXACT, pull: Any = 1
) -> Approximation:
    rows = as_rows(expansion, rule)
    rows = rows._replace(slopes=pull * rows.slopes)
    own, factors = pseudo_system(model, system, expansion, rows)
    value, mean = smoothed_means(own)
    selection, m = model.signal.selection, model.num_states
    order = 1 if selection is None or m % selection.shape[-1] else m // selection.shape[-1]
    posterior = KalmanPosterior(value + jnp.sum(factors), own, mean, order)
    return Approximation(posterior, rows.as_expansion(expansion), rows)


def _absolute(curvatures: Array) -> Array:
    if curvatures.shape[-1] == 1:
        return jnp.abs(curvatures)
    values, vectors = jnp.linalg.eigh(curvatures)
    return matmul(vectors * jnp.abs(values)[:, None], vectors.mT)


def by_band(
    model: NonGaussian, system: System, expansion: Expansion, rule: Any = Rule.EXACT, pull: Any = 1
) -> Approximation:
    given, careful = expansion.curvatures, jnp.asarray(rule == Rule.ABSOLUTE.value)
    information = curvatures = general_if(
        careful, lambda: jnp.where(careful, _absolute(given), given), lambda: given
    )
    expansion = expansion._replace(slopes=pull * expansion.slopes, curvatures=curvatures)
    if not model._whole:
        design = jnp.broadcast_to(system.design, (len(given), *system.design.shape[1:]))
        information = each_mm(design.mT, each_mm(curvatures, design))

    def terms(states: Array) -> Array:
        if model._whole:
            return expansion.terms(states)
        return expansion.terms(system.obs_intercept + jnp.sum(system.design * states[:, None], -1))

    order = companion_order(model.signal, 'The method "auto" serves any state noise.')
    return Approximation(solve_posterior(make_prior(system, order), terms, information), expansion)
