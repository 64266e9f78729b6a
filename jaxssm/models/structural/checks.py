"""The predictions, auxiliary residuals and criteria of a `Structural`, at one value of its
parameters."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.components import Level, Trend
from jaxssm.kalman.disturbances import period_scores
from jaxssm.kalman.moments import filter_moments
from jaxssm.laplace.expansion import Rule
from jaxssm.laplace.likelihood import laplace
from jaxssm.models.structural.form import Form
from jaxssm.models.structural.paths import coefficient_states
from jaxssm.precision.terms import LOG_TWO_PI
from jaxssm.spec.diffuse import diffuse_states, loadings_on
from jaxssm.spec.kinds import linear_system
from jaxssm.spec.system import System, variances


def _system(form: Form, values: dict[str, Any], y: Array) -> tuple[System, Any]:
    """With a family, that of the approximation, and how its rows are ordered."""
    if form.is_gaussian:
        return linear_system(form(values), y), None
    found = laplace(form(values), y, Rule.CLIPPED)
    return dataclasses.replace(found.posterior.system, signed=False), found.rows.directions  # type: ignore[union-attr]


def predictions(form: Form, values: dict[str, Any], y: Array) -> tuple[Array, Array, Array]:
    """The signal's mean and variance given the periods before, NaN while it is diffuse; and the
    standardised residuals. Each is (T, n)."""
    found, design = filter_moments(_system(form, values, y)[0]), form.linear(values).design
    pairs = design[..., None] * design[..., None, :]
    cov = found.predicted_cov[:, None]
    var = jnp.sum(jnp.where(pairs != 0, pairs * cov, 0), axis=(2, 3))
    mean = jnp.sum(design * found.predicted_mean[:, None], axis=-1)
    # States that are unknown one by one may have a known sum, which the residual shows.
    known = jnp.isfinite(var) | ~jnp.isnan(found.standardized_residuals) & form.is_gaussian
    return (
        jnp.where(known, mean, jnp.nan),
        jnp.where(known, var, jnp.nan),
        found.standardized_residuals,
    )


def shock_scores(form: Form, values: dict[str, Any], y: Array) -> tuple[Array, Array]:
    """The slopes and curvatures in each period's observations, (2, T, n), and states, (2, T, m)."""
    system, directions = _system(form, values, y)
    u, of_obs, r, of_state = period_scores(system, "auto")
    d, shocks = u**2 - 2 * variances(of_obs), jnp.stack([r, r**2 - 2 * variances(of_state)])
    if directions is not None:
        u, d = (jnp.sum(own[..., None] * directions, axis=1) for own in (u, d))
    return jnp.stack([u, d]), jnp.pad(shocks[:, :-1], ((0, 0), (1, 0), (0, 0)))


def breaking_states(form: Form) -> dict[str, int]:
    """The places of the levels and slopes."""
    parts = [part for part in form.components if isinstance(part, Level | Trend)]
    places = [i for part in parts for i in range(form.num_states)[form.slices[part.name]]]
    return {form.state_names[i]: i for i in places}


def _log_volume(model: Any, states: np.ndarray, seen: np.ndarray) -> float:
    """log |det| of how the first observations that determine some initial states load on them."""
    basis, total = np.zeros((0, len(states))), 0.0
    for row in loadings_on(model, states, seen):
        if len(basis) == len(states):
            break
        rest = row - basis.T @ (basis @ row)
        if (size := np.linalg.norm(rest)) > 1e-9 * np.linalg.norm(row):
            basis, total = np.vstack([basis, rest / size]), total + np.log(size)
    return total


def comparable(
    form: Form, values: dict[str, Any], seen: np.ndarray, diffuse: float, first_cov: Any
) -> tuple[float, int]:
    """A log-likelihood that moves alike in all models with the data's units, and not at all with a
    regressor's; and how many coefficients it has maximised over.

    The other diffuse states use up the first values. The density of the rest is scaled to as many
    values as a level for each series would leave.

    Args:
        diffuse: the diffuse log-likelihood.
        first_cov: gives the smoothed covariance of the first state.
    """
    model = form.linear(values)
    unknown = diffuse_states(model)
    fitted = np.isin(unknown, list(coefficient_states(form).values()))
    if fitted.any():
        diffuse -= np.linalg.slogdet(first_cov()[np.ix_(unknown[fitted], unknown[fitted])])[1] / 2
    used = unknown[~fitted]
    value = diffuse + len(used) * LOG_TWO_PI / 2 + _log_volume(model, used, seen)
    if form.is_gaussian or form.noise == "student_t":  # The other signals have no units.
        value *= (seen.sum() - form.series) / (seen.sum() - len(used))
    return float(value - form.series * LOG_TWO_PI / 2), int(fitted.sum())
