"""The values that a panel lacks: its gaps, its ragged edges, and periods added after it."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxssm.factor.dynamics import Params
from jaxssm.factor.noise import IndependentNoise, whitening_rows
from jaxssm.factor.panel import Panel, in_gaps
from jaxssm.factor.posterior import FactorPosterior, Unknowns, explained
from jaxssm.linalg.banded_scans import shifted
from jaxssm.native import axes, random
from jaxssm.programs.cache import quick_to_compile


def _continued(panel: Panel, params: Params, errors: Array, normals: Array) -> Array:
    """The idiosyncratic terms, run on by their autoregressions after a series and before it. With
    correlated noise every value has a slot, and nothing is left to run on."""
    if "obs_cov" in params:
        return errors
    ar, inside = params["idiosyncratic_ar"], panel.inside
    errors = IndependentNoise(panel, ar, params["obs_var"]).filled(errors, normals)
    shocks = normals / whitening_rows(ar, params["obs_var"])[:, -1, 0]
    if not ar.shape[1]:
        return jnp.where(inside, errors, shocks)

    def step(past: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        value = jnp.where(now[0], now[1], jnp.sum(ar.T * past, axis=1) + now[2])
        return jnp.concatenate([value[:, None], past], axis=1)[:, :-1], value

    both = tuple(jnp.stack([own, own[::-1]], axis=1) for own in (inside, errors, shocks))
    found = axes.scan(step, jnp.zeros((2, *ar.T.shape)), both)[1]
    begun = jnp.arange(len(inside))[:, None] >= jnp.argmax(inside, axis=0)
    return jnp.where(begun, found[:, 0], found[::-1, 1])


def values(panel: Panel, params: Params, unknowns: Unknowns, normals: Array) -> Array:
    """All the data, (T, N). An aggregate has a value in every period, of the periods up to it."""
    errors = panel.y - explained(panel, params, unknowns)
    total = panel.centre + panel.y + _continued(panel, params, errors, normals) - errors
    if panel.unused.shape[1]:
        total += in_gaps(panel, unknowns.path[-len(panel.y) :, len(params["state_cov"]) :])
    return sum((w * shifted(total, k) for k, w in enumerate(panel.weights)), jnp.zeros(()))


@quick_to_compile
def means(panel: Panel, params: Params) -> Array:
    return values(panel, params, FactorPosterior(panel, params).mean, jnp.zeros_like(panel.y))


@quick_to_compile
def moments(panel: Panel, params: Params, places: Array, count: Array) -> tuple[Array, Array]:
    """All the means, and the variances at the first `count` of some flat places."""
    posterior = FactorPosterior(panel, params)
    mean, pull = axes.vjp(lambda own: values(panel, params, *own), (posterior.mean, 0 * panel.y))

    def write(i: Array, variances: Array) -> Array:
        unit = (jnp.arange(mean.size) == places[i]).astype(mean.dtype).reshape(mean.shape)
        ((slope, of_normals),) = pull(unit)
        return variances.at[i].set(posterior.variance(slope) + jnp.sum(of_normals**2))

    return mean, axes.fori_loop(0, count, write, jnp.zeros(len(places)))


@quick_to_compile
def means_and_weights(panel: Panel, params: Params, place: Array) -> tuple[Array, Array]:
    """With the weight of each entry of `panel.y` in the mean at one flat place."""
    mean, pull = axes.vjp(lambda y: means(dataclasses.replace(panel, y=y), params), panel.y)
    return mean, pull((jnp.arange(mean.size) == place).astype(mean.dtype).reshape(mean.shape))[0]


def sample(key: Array, posterior: FactorPosterior) -> Array:
    (first, second), panel = random.split(key), posterior.panel
    normals = random.normal(first, panel.y.shape, panel.y.dtype)
    return values(panel, posterior.params, posterior.sample(second), normals)
