"""The posterior of a `SARIMAX`, and its sampler."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxssm.fit.space import joined
from jaxssm.mcmc.chains import Chain, Sampler
from jaxssm.mcmc.context import Values
from jaxssm.mcmc.density import Density, nuts_chain
from jaxssm.mcmc.from_modes import NutsProblem
from jaxssm.mcmc.nuts import NegativeLogPosterior, Peak, find_peak
from jaxssm.models.common import parameter, var
from jaxssm.models.common.fit import Setup
from jaxssm.models.common.parameter import Parameter, default_or_given
from jaxssm.models.common.priors import Prior, half_normal_variance, stationary
from jaxssm.models.common.sampling import log_prior
from jaxssm.models.sarimax import engine
from jaxssm.models.sarimax.estimation import space_of
from jaxssm.models.sarimax.series import Series
from jaxssm.models.sarimax.starts import usual_start


class Posterior(NamedTuple):
    """The model with its priors and all of its `Series` but y."""

    orders: engine.Orders
    priors: dict[str, Prior]
    rest: tuple


def log_joint(posterior: Posterior, y: Array, values: Values) -> Array:
    orders, priors, rest = posterior
    return log_prior(priors, values) + engine.log_likelihood(orders, values, Series(y, *rest))


def parameters_of(model: Any, series: Series) -> dict[str, Parameter]:
    space, orders, y = space_of(model), engine.Orders.of(model), series.y[~np.isnan(series.y)]
    start, spread = usual_start(space, orders.period, series), np.mean(y**2)
    priors = {k: stationary(side.side, space.shapes[k]) for k, side in space.constraints.items()}
    priors["var"], start["var"] = half_normal_variance(4 * spread, ()), spread
    if count := orders.coefficients:
        x, start["coefficients"] = series.others[: len(y), -count:], series.origin[-count:]
        widths = 10 * np.sqrt(
            spread * len(y) * np.diag(var.least_squares(y[:, None], x).inverse_gram)
        )
        priors["coefficients"] = Prior(dist.Normal, (start["coefficients"], widths), (count,))
    return {
        k: default_or_given(k, prior, start[k], model.priors.get(k)) for k, prior in priors.items()
    }


def _density(posterior: Posterior, y: Array, values: Values) -> Density:
    return Density(lambda values: log_joint(posterior, y, values), values)


def _chain(arguments: tuple[Posterior, Any, Peak], num_warmup: Any) -> Chain:
    posterior, y, peak = arguments
    return nuts_chain(_density(posterior, y, {}), peak, num_warmup)


def nuts_problem(setup: Setup, series: Series) -> NutsProblem:
    priors = {name: x._prior for name, x in setup.parameters.items()}
    posterior = Posterior(engine.Orders.of(setup.model), priors, tuple(series[1:]))
    target = NegativeLogPosterior(_density, posterior, parameter.space_of(setup.parameters), {})
    return NutsProblem(target, series.y.astype(jnp.result_type(float)), joined(setup.start))


def sampler(setup: Setup, series: Series) -> Sampler:
    (_, posterior, space, *_), y, *_ = nuts_problem(setup, series)
    if (peak := find_peak(_density, posterior, y, space, setup.start)) is None:
        raise ValueError("The priors have no density at the starting values.")
    return Sampler(_chain, (posterior, y, peak), {})
