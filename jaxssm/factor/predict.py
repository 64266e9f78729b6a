"""Predictions of the values that a panel lacks: gaps, ragged edges, and periods added after it.

A "flat index" names the value of series i in period t as t N + i.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxssm.factor.dynamics import JaxParams
from jaxssm.factor.noise import IndependentNoise, whitening_rows
from jaxssm.factor.panel import FactorPanel, slots_to_series
from jaxssm.factor.posterior import FactorPosterior, Unknowns, compute_signal
from jaxssm.linalg.banded_scans import shift_first_axis
from jaxssm.native import axes, random
from jaxssm.programs.cache import mark_quick_to_compile


def _extend_errors(panel: FactorPanel, params: JaxParams, errors: Array, normals: Array) -> Array:
    """Returns the idiosyncratic terms (T, N), filled in where they have neither a value nor a slot.

    Each term's autoregression is run forwards after its series ends, and backwards before it
    starts. With correlated noise every missing value has a slot, so nothing is left to fill in.
    """
    if "obs_cov" in params:
        return errors
    ar = params["idiosyncratic_ar"]
    is_in_span = panel.is_in_span
    errors = IndependentNoise(panel, ar, params["obs_var"]).fill_bridged_gaps(errors, normals)
    shocks = normals / whitening_rows(ar, params["obs_var"])[:, -1, 0]
    if not ar.shape[1]:
        return jnp.where(is_in_span, errors, shocks)

    def step(lagged_errors: Array, period: tuple[Array, ...]) -> tuple[Array, Array]:
        is_known, known_error, shock = period
        error = jnp.where(is_known, known_error, jnp.sum(ar.T * lagged_errors, axis=1) + shock)
        return jnp.concatenate([error[:, None], lagged_errors], axis=1)[:, :-1], error

    # One scan runs in both directions of time, which stand side by side on the second axis.
    both_ways = tuple(
        jnp.stack([array, array[::-1]], axis=1) for array in (is_in_span, errors, shocks)
    )
    _, paths = axes.scan(step, jnp.zeros((2, *ar.T.shape)), both_ways)
    has_started = jnp.arange(len(is_in_span))[:, None] >= jnp.argmax(is_in_span, axis=0)
    return jnp.where(has_started, paths[:, 0], paths[::-1, 1])


def _complete_data(
    panel: FactorPanel, params: JaxParams, unknowns: Unknowns, normals: Array
) -> Array:
    """Returns the data (T, N) without gaps. They are affine in the unknowns and the normals (T, N).

    An aggregate gets a value in every period, which is that of the periods up to it.
    """
    errors = panel.y - compute_signal(panel, params, unknowns)
    monthly = panel.centre + panel.y + _extend_errors(panel, params, errors, normals) - errors
    if panel.is_unused_slot.shape[1]:
        slots = unknowns.path[-len(panel.y) :, len(params["state_cov"]) :]
        monthly += slots_to_series(panel, slots)
    terms = (
        weight * shift_first_axis(monthly, lag)
        for lag, weight in enumerate(panel.aggregation_weights)
    )
    return sum(terms, jnp.zeros(()))


@mark_quick_to_compile
def means(panel: FactorPanel, params: JaxParams) -> Array:
    """Returns the mean of every value given the data, (T, N)."""
    posterior = FactorPosterior(panel, params)
    return _complete_data(panel, params, posterior.mean, jnp.zeros_like(panel.y))


@mark_quick_to_compile
def moments(
    panel: FactorPanel, params: JaxParams, flat_indices: Array, count: Array
) -> tuple[Array, Array]:
    """Returns all the means, (T, N), and the variances at the first `count` of the flat indices."""
    posterior = FactorPosterior(panel, params)
    mean, pull_back = axes.vjp(
        lambda sources: _complete_data(panel, params, *sources), (posterior.mean, 0 * panel.y)
    )

    def store_variance(i: Array, variances: Array) -> Array:
        unit = (jnp.arange(mean.size) == flat_indices[i]).astype(mean.dtype).reshape(mean.shape)
        ((slope_in_unknowns, slope_in_normals),) = pull_back(unit)
        variance = posterior.variance(slope_in_unknowns) + jnp.sum(slope_in_normals**2)
        return variances.at[i].set(variance)

    return mean, axes.fori_loop(0, count, store_variance, jnp.zeros(len(flat_indices)))


@mark_quick_to_compile
def means_and_weights(
    panel: FactorPanel, params: JaxParams, flat_index: Array
) -> tuple[Array, Array]:
    """Returns all the means, and the weight of each value of `panel.y` in the mean at one index.

    Both are (T, N).
    """
    mean, pull_back = axes.vjp(lambda y: means(dataclasses.replace(panel, y=y), params), panel.y)
    unit = (jnp.arange(mean.size) == flat_index).astype(mean.dtype).reshape(mean.shape)
    (weights,) = pull_back(unit)
    return mean, weights


def sample(key: Array, posterior: FactorPosterior) -> Array:
    """Returns the data, (T, N), with a joint draw in place of the values that they lack."""
    normals_key, unknowns_key = random.split(key)
    panel = posterior.panel
    normals = random.normal(normals_key, panel.y.shape, panel.y.dtype)
    return _complete_data(panel, posterior.params, posterior.sample(unknowns_key), normals)
