"""The posterior of a `SARIMAX`, and its sampler."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxssm.fit.space import Space
from jaxssm.mcmc.chains import Chain, Sampler
from jaxssm.mcmc.context import Values
from jaxssm.mcmc.density import Density, nuts_chain
from jaxssm.mcmc.nuts import Peak, find_peak
from jaxssm.models.common import var
from jaxssm.models.common.priors import Prior, half_normal_variance, inside, made, stationary
from jaxssm.models.sarimax import engine
from jaxssm.models.sarimax.estimation import space_of, starts_of
from jaxssm.models.sarimax.series import Series


class Statement(NamedTuple):
    """The model with its priors and all of its `Series` but y."""

    orders: engine.Orders
    priors: dict[str, Prior]
    rest: tuple


def log_joint(statement: Statement, y: Array, values: Values) -> Array:
    orders, priors, rest = statement
    total = sum(jnp.sum(own.log_prob(values[name])) for name, own in made(priors).items())
    return total + engine.log_likelihood(orders, values, Series(y, *rest))


def posterior_of(model: Any, series: Series) -> tuple[Statement, Space, Values]:
    """With the parameters' space, and values at which to start."""
    space, orders, y = space_of(model), engine.Orders.of(model), series.y[~np.isnan(series.y)]
    start, spread = starts_of(space, orders.period, series)[0], np.mean(y**2)
    priors = {k: stationary(own.side, space.shapes[k]) for k, own in space.constraints.items()}
    priors["var"], start["var"] = half_normal_variance(4 * spread, ()), spread
    supports = space.constraints | {"var": dist.constraints.positive}
    if count := orders.coefficients:
        x, start["coefficients"] = series.others[: len(y), -count:], series.origin[-count:]
        widths = 10 * np.sqrt(
            spread * len(y) * np.diag(var.least_squares(y[:, None], x).inverse_gram)
        )
        priors["coefficients"] = Prior(dist.Normal, (start["coefficients"], widths), (count,))
        supports["coefficients"] = dist.constraints.real
    for name, given in model.priors.items():
        priors[name], supports[name] = priors[name].unless(given), given.support
        start[name] = inside(name, given, start[name])
    shapes = {name: own.shape for name, own in priors.items()}
    return Statement(orders, priors, tuple(series[1:])), Space(supports, shapes), start


def _density(statement: Statement, y: Array, values: Values) -> Density:
    return Density(lambda own: log_joint(statement, y, own), values)


def _chain(arguments: tuple[Statement, Any, Peak], num_warmup: Any) -> Chain:
    statement, y, peak = arguments
    return nuts_chain(_density(statement, y, {}), peak, num_warmup)


def sampler(model: Any, series: Series) -> Sampler:
    statement, space, start = posterior_of(model, series)
    y, start = series.y.astype(jnp.result_type(float)), jax.tree.map(np.asarray, start)
    if (peak := find_peak(_density, statement, y, space, start)) is None:
        raise ValueError("The priors have no density at the starting values.")
    return Sampler(_chain, (statement, y, peak), {})
