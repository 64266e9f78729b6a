"""The values that a panel lacks at its end: the ragged edge, and periods added after it."""

import jax.numpy as jnp
from jax import Array

from jaxssm.factor.dynamics import Params, state_order
from jaxssm.factor.noise import whitening_rows
from jaxssm.factor.panel import Panel
from jaxssm.factor.posterior import FactorPosterior, Unknowns, explained
from jaxssm.native import axes, random


def _continued(inside: Array, ar: Array, errors: Array, shocks: Array) -> Array:
    """The idiosyncratic terms, run on by their autoregressions where a series does not count."""

    def step(past: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        value = jnp.where(now[0], now[1], jnp.sum(ar.T * past, axis=0) + now[2])
        return jnp.concatenate([value[None], past])[: len(past)], value

    return axes.scan(step, jnp.zeros_like(ar.T), (inside, errors, shocks))[1]


def _values(panel: Panel, params: Params, unknowns: Unknowns, rows: int, shocks: Array) -> Array:
    """The last rows of the data. The first k of them must be whole."""
    last = {name: getattr(panel, name)[-rows:] for name in ("y", "x", "order", "slot", "unused")}
    panel = Panel(**vars(panel) | last)
    path = unknowns.path[1 - rows - state_order(params) :]
    errors = panel.y - explained(panel, params, unknowns._replace(path=path))
    own = _continued(panel.inside, params["idiosyncratic_ar"], errors, shocks)
    slots = path.at[:, : len(params["state_cov"])].set(0)
    filled = -explained(panel, params, Unknowns(slots, *(0 * part for part in unknowns[1:])))
    return panel.centre + panel.y + filled + jnp.where(panel.inside, 0, own - errors)


def _shock_sizes(params: Params) -> Array:
    """With correlated noise every value has a slot, and nothing is left to run on."""
    if "obs_cov" in params:
        return jnp.zeros(len(params["obs_cov"]))
    return 1 / whitening_rows(params["idiosyncratic_ar"], params["obs_var"])[:, -1, 0]


def last_moments(posterior: FactorPosterior, rows: int) -> tuple[Array, Array]:
    """The means and variances of the last rows of the data, given what is there."""
    panel, params = posterior.panel, posterior.params
    zeros, inside = jnp.zeros((rows, panel.y.shape[1])), panel.inside[-rows:]

    def values(unknowns: Unknowns) -> Array:
        return _values(panel, params, unknowns, rows, zeros)

    def response(period: Array) -> Array:
        shocks = (jnp.arange(rows)[:, None] == period) * _shock_sizes(params)
        return _continued(inside, params["idiosyncratic_ar"], zeros, shocks) ** 2

    own = axes.fori_loop(0, rows, lambda period, total: total + response(period), zeros)
    return values(posterior.mean), posterior.variances(values) + own


def sample_last(key: Array, posterior: FactorPosterior, rows: int) -> Array:
    (first, second), panel = random.split(key), posterior.panel
    shocks = _shock_sizes(posterior.params) * random.normal(
        first, (rows, panel.y.shape[1]), panel.y.dtype
    )
    return _values(panel, posterior.params, posterior.sample(second), rows, shocks)
