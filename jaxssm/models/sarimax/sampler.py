"""The default priors of a `SARIMAX`, its posterior, and the NUTS sampler of that."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxssm.aliases import AnyArray
from jaxssm.fit.space import flatten_parameters
from jaxssm.mcmc.chains import Chain, Sampler
from jaxssm.mcmc.context import SiteValues
from jaxssm.mcmc.density import Density, nuts_chain
from jaxssm.mcmc.from_modes import NutsProblem
from jaxssm.mcmc.nuts import NegativeLogPosterior, PosteriorPeak, find_peak
from jaxssm.models.common.fit import Setup
from jaxssm.models.common.parameter import Parameter, build_parameter_space, make_parameter
from jaxssm.models.common.priors import PriorRecipe, half_normal_variance, stationary
from jaxssm.models.common.sampling import log_prior
from jaxssm.models.sarimax import engine
from jaxssm.models.sarimax.engine import Orders
from jaxssm.models.sarimax.estimation import build_arma_space
from jaxssm.models.sarimax.series import DifferencedSeries
from jaxssm.models.sarimax.starts import default_start
from jaxssm.var.regression import least_squares

if TYPE_CHECKING:
    from jaxssm.models.sarimax.model import SARIMAX


class _SarimaxPosterior(NamedTuple):
    """All that the posterior depends on but y, which the samplers pass by itself."""

    orders: Orders
    priors: dict[str, PriorRecipe]
    series_without_y: tuple[AnyArray, ...]  # the other fields of a `DifferencedSeries`


def declare_parameters(
    model: "SARIMAX", series: DifferencedSeries[np.ndarray]
) -> dict[str, Parameter]:
    """Returns the parameters with their starts, and the priors that `SARIMAX` describes."""
    space = build_arma_space(model)
    orders = Orders.from_model(model)
    y = series.y[~np.isnan(series.y)]
    mean_square = (y**2).mean()
    start = default_start(space, orders.period, series)
    priors = {
        name: stationary(constraint.side, space.shapes[name])
        for name, constraint in space.constraints.items()
    }
    priors["var"] = half_normal_variance(4 * mean_square, ())
    start["var"] = mean_square
    num_coefficients = orders.num_coefficients
    if num_coefficients:
        x = series.columns[: len(y), -num_coefficients:]
        inverse_gram = least_squares(y[:, None], x).inverse_gram
        # These scales give the prior a hundredth of one observation's information.
        scales = 10 * np.sqrt(mean_square * len(y) * np.diag(inverse_gram))
        means = series.ols_coefficients[-num_coefficients:]
        priors["coefficients"] = PriorRecipe(dist.Normal, (means, scales), (num_coefficients,))
        start["coefficients"] = means
    return {
        name: make_parameter(name, prior, start[name], model.priors.get(name))
        for name, prior in priors.items()
    }


def _make_density(posterior: _SarimaxPosterior, y: Array, params: SiteValues) -> Density:
    """Returns the joint log-density of the parameters and y, positioned at `params`."""
    series = DifferencedSeries(y, *posterior.series_without_y)

    def log_joint(params: SiteValues) -> Array:
        prior_term = log_prior(posterior.priors, params)
        return prior_term + engine.log_likelihood(posterior.orders, params, series)

    return Density(log_joint, params)


def _make_chain(
    arguments: tuple[_SarimaxPosterior, Array, PosteriorPeak], num_warmup: Array
) -> Chain:
    posterior, y, peak = arguments
    return nuts_chain(_make_density(posterior, y, {}), peak, num_warmup)


def _make_posterior(
    model: "SARIMAX", setup: Setup, series: DifferencedSeries[np.ndarray]
) -> _SarimaxPosterior:
    priors = {name: parameter._prior for name, parameter in setup.parameters.items()}
    series_without_y = series.columns, series.last_levels, series.ols_coefficients
    return _SarimaxPosterior(Orders.from_model(model), priors, series_without_y)


def make_nuts_problem(
    model: "SARIMAX", setup: Setup, series: DifferencedSeries[np.ndarray]
) -> NutsProblem:
    """Returns the posterior in the form in which a batch samples it."""
    posterior = _make_posterior(model, setup, series)
    target = NegativeLogPosterior(
        _make_density, posterior, build_parameter_space(setup.parameters), {}
    )
    return NutsProblem(
        target, series.y.astype(jnp.result_type(float)), flatten_parameters(setup.start)
    )


def make_sampler(model: "SARIMAX", setup: Setup, series: DifferencedSeries[np.ndarray]) -> Sampler:
    """Returns a NUTS sampler that starts at the posterior's mode."""
    posterior = _make_posterior(model, setup, series)
    y = series.y.astype(jnp.result_type(float))
    peak = find_peak(
        _make_density, posterior, y, build_parameter_space(setup.parameters), setup.start
    )
    if peak is None:
        raise ValueError(
            f"The priors have no density at the starting values, {setup.start}. Pass priors= that "
            "allow those values, or leave the default priors."
        )
    return Sampler(_make_chain, (posterior, y, peak), {})
