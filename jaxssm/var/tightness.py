"""Moves the Minnesota prior's tightness λ inside a Gibbs sweep.

With dummy rows the prior of the coefficients is their normal prior times the density of those rows,
divided by the rows' marginal density. That divisor depends on λ, and so enters every step here.

The conjugate prior has one λ. Any other learns two: "tightness" for each series' own lags, and
"cross_tightness" for those of the other series, which are far more numerous and mostly idle.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray
from jaxssm.linalg.small import matmul
from jaxssm.native import axes, random
from jaxssm.precision.acceptance import accept
from jaxssm.var.conjugate import Spectrum, log_evidence_kernel
from jaxssm.var.equations import factor_precision
from jaxssm.var.minnesota import MinnesotaTerms, log_tightness_prior

_NUM_STEPS = 3
# The best step of a random walk in one dimension, in standard deviations of its target.
_STEP_IN_SDS = 2.4


def _walk(
    key: Array, log_density: Callable[[Array], AnyArray], start: Array, sd: AnyArray | float
) -> Array:
    """Returns a number after a few random-walk Metropolis steps. `sd` is about its target's."""

    def take_step(
        point: tuple[Array, AnyArray], step_key: Array
    ) -> tuple[tuple[Array, AnyArray], None]:
        position, density = point
        proposal_key, accept_key = random.split(step_key)
        proposal = position + _STEP_IN_SDS * sd * random.normal(proposal_key, (), start.dtype)
        new_density = log_density(proposal)
        log_ratio = jnp.subtract(new_density, density)
        next_point, _ = accept(accept_key, log_ratio, (proposal, new_density), point)
        return next_point, None

    keys = jnp.stack(random.split(key, _NUM_STEPS))
    (end, _), _ = axes.scan(take_step, (start, log_density(start)), keys)
    return end


class LearntTightness(NamedTuple):
    """What the step of a conjugate prior's tightness needs.

    Attributes:
        dummies: the spectrum of the dummy rows alone.
        sd: roughly the posterior standard deviation of log λ.
    """

    dummies: Spectrum
    sd: AnyArray | float

    def move(
        self, key: Array, prior: MinnesotaTerms, spectrum: Spectrum, tightness: Array
    ) -> Array:
        """Returns a new λ, moved with the coefficients and the covariance integrated out."""

        def log_density(log_tightness: Array) -> AnyArray:
            with_data = log_evidence_kernel(prior, spectrum, jnp.exp(log_tightness))
            dummies_alone = log_evidence_kernel(prior, self.dummies, jnp.exp(log_tightness))
            return with_data - dummies_alone + log_tightness_prior(log_tightness)

        return jnp.exp(_walk(key, log_density, jnp.log(tightness), self.sd))


def _log_dummy_density(prior: MinnesotaTerms, tightness: Array, cross_tightness: Array) -> Array:
    """Returns the marginal log-density of the dummy rows, up to a constant."""
    if not len(prior.dummy_y):
        return jnp.zeros(())
    normal_prior = prior.with_known_variances(tightness, cross_tightness)

    def of_equation(variances: Array, error_variance: Array, errors: Array) -> Array:
        cov = matmul(variances * prior.dummy_x, prior.dummy_x.T)
        factor = factor_precision(cov + error_variance * np.eye(len(cov)))
        return -(factor.log_det() + jnp.sum(factor.solve_triangular(errors[None]) ** 2)) / 2

    errors = normal_prior.dummy_errors(prior.mean).T
    by_equation = jnp.asarray(normal_prior.variances), jnp.asarray(prior.scales), errors
    return jnp.sum(jax.vmap(of_equation)(*by_equation))


def move_given_coefficients(
    key: Array, prior: MinnesotaTerms, values: dict[str, Array]
) -> dict[str, Array]:
    """Returns the values with a new "tightness" and any "cross_tightness", given "coefficients"."""
    values = dict(values)
    unit_variances = prior.with_known_variances(np.ones(()), np.ones(())).variances
    squares = (values["coefficients"] - prior.mean) ** 2 / unit_variances
    groups = {"tightness": prior.is_own_lag, "cross_tightness": prior.is_cross_lag}
    for group_key, (name, is_member) in zip(random.split(key), groups.items(), strict=True):
        if name in values:
            count = int(is_member.sum())
            group_squares = jnp.sum(squares * is_member)
            values[name] = _move_one(group_key, prior, values, name, count, group_squares)
    return values


def _move_one(
    key: Array,
    prior: MinnesotaTerms,
    values: dict[str, Array],
    name: str,
    count: int,
    squares: Array,
) -> Array:
    """Returns a new λ of this name, which governs so many coefficients with this sum of squares."""

    def log_density(log_tightness: Array) -> Array:
        moved = values | {name: jnp.exp(log_tightness)}
        of_coefficients = -count * log_tightness - squares / (2 * moved[name] ** 2)
        divisor = _log_dummy_density(prior, *read_tightnesses(moved))
        return of_coefficients - divisor + log_tightness_prior(log_tightness)

    return jnp.exp(_walk(key, log_density, jnp.log(values[name]), (2 * count) ** -0.5))


def read_tightnesses(values: dict[str, Array]) -> tuple[Array, Array]:
    """Returns λ for the own lags and for the others. They are the same unless both are learnt."""
    return values["tightness"], values.get("cross_tightness", values["tightness"])


def rescale_cross_lags(
    key: Array,
    prior: MinnesotaTerms,
    values: dict[str, Array],
    x: Array,
    triangle: Array,
    shocks: Array,
    shock_precisions: Array,
) -> dict[str, Array]:
    """Returns the values with "cross_tightness" and its coefficients multiplied by one factor.

    Where the data say little of those coefficients, they and λ hold each other in place, and this
    step frees them. The intercepts move too, to keep the mean fitted values.
    The arguments are those of `equations.draw_coefficients`.
    """
    tightness, cross_tightness = read_tightnesses(values)
    coefficients = values["coefficients"]
    direction = coefficients * prior.is_cross_lag / cross_tightness
    direction = direction.at[:, 0].set(-matmul(direction, jnp.mean(x, axis=0)))

    # Each of these normal terms is linear in λ, so their log-density is a parabola.
    normal_prior = prior.with_known_variances(tightness, cross_tightness)
    terms = [
        (shocks, matmul(x, matmul(triangle, direction).T), shock_precisions),
        (normal_prior.dummy_errors(coefficients), prior.dummy_x @ direction.T, 1 / prior.scales),
        (-coefficients[:, 0], direction[:, 0], 1 / normal_prior.variances[:, 0]),
    ]
    slope = sum(jnp.sum(errors * fall * precisions) for errors, fall, precisions in terms)
    curvature = sum(jnp.sum(fall**2 * precisions) for _, fall, precisions in terms)

    def log_density(proposal: Array) -> Array:
        change = proposal - cross_tightness
        log_prior = log_tightness_prior(jnp.log(proposal)) - jnp.log(proposal)  # NaN below zero
        divisor = _log_dummy_density(prior, tightness, proposal)
        return change * (slope - curvature * change / 2) - divisor + log_prior

    # The prior's own spread, of about a half, bounds the step where the data do not.
    moved = _walk(key, log_density, cross_tightness, (curvature + 4) ** -0.5)
    new_coefficients = coefficients + (moved - cross_tightness) * direction
    return values | {"coefficients": new_coefficients, "cross_tightness": moved}
