"""A `TVPVAR` whose coefficients are constant, on the sampler that it shares with `VAR`.

Its draws have the shapes of a drifting model's. A sampler keeps one period of each constant path,
and the host repeats that period in a view, which takes no more memory.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxssm.mcmc.chains import Chain, Count, Draw, Sampler
from jaxssm.mcmc.variances import read_inverse_wishart_prior
from jaxssm.models.common.priors import build_priors
from jaxssm.models.tvp_var import chain
from jaxssm.models.tvp_var.by_equation import build_volatility_prior, has_separable_priors
from jaxssm.models.tvp_var.chain import ChainArguments
from jaxssm.models.tvp_var.priors import choose_priors
from jaxssm.models.tvp_var.sampler import error_covariance
from jaxssm.var.equations import CoefficientPrior
from jaxssm.var.sweep import ConstantSweep, CovariancePrior, VARData, VARState, VolatileErrorsPrior

if TYPE_CHECKING:
    from jaxssm.models.tvp_var.model import TVPVAR


class _ConstantArguments(NamedTuple):
    """The priors and the starting values of any `TVPVAR`, with the data as `VAR` takes them."""

    general: ChainArguments
    data: VARData


def shares_var_sampler(model: "TVPVAR", frame: pd.DataFrame) -> bool:
    """Returns whether `ConstantSweep` can draw this model, in the present precision."""
    if model.coefficients != "constant" or not jax.enable_x64.value:
        return False
    return has_separable_priors(model, choose_priors(model, frame))


def _build_chain(arguments: _ConstantArguments, num_warmup: Count) -> Chain:
    general, data = arguments
    priors = build_priors(general.priors)
    periods, n = len(data.is_real), data.y.shape[1]
    start_prior = priors["initial"]
    coefficient_prior = CoefficientPrior(
        mean=start_prior.mean.reshape(n, -1),
        variances=start_prior.variance.reshape(n, -1),
        dummy_y=np.zeros((0, n)),
        dummy_x=np.zeros((0, general.x.shape[1])),
        dummy_variances=np.ones(n),
    )
    levels = {name: jnp.asarray(level) for name, level in general.start_levels.items()}
    first_draw = {"coefficients": levels["coefficients"].reshape(n, -1)}
    errors_prior: CovariancePrior | VolatileErrorsPrior
    if general.stochastic:
        triangle_prior = priors["initial_contemporaneous"]
        errors_prior = VolatileErrorsPrior(
            triangle_prior.mean, triangle_prior.variance, build_volatility_prior(priors)
        )
        first_draw |= {
            "contemporaneous": levels["contemporaneous"],
            "log_volatility": jnp.broadcast_to(levels["volatility"], (periods, n)),
            "volatility_var": chain.typical_noise("volatility_var", priors["volatility_var"]),
        }
    else:
        first_draw["obs_cov"] = jnp.asarray(general.obs_cov)
        errors_prior = CovariancePrior(
            *read_inverse_wishart_prior("obs_cov", priors["obs_cov"], first_draw["obs_cov"])
        )
    sweep = ConstantSweep(data, coefficient_prior, errors_prior)

    def record(key: Array, state: VARState, statistics: dict[str, Array]) -> Draw:
        draw = sweep.record(state)
        draw |= {name: draw[name][None] for name in chain.CONSTANT_PATHS if name in draw}
        if general.stochastic:
            contemporaneous = state.values["contemporaneous"]
            draw["obs_cov"] = error_covariance(draw["log_volatility"], contemporaneous)
        return draw, statistics

    return sweep.to_chain(first_draw, num_warmup)._replace(record=record)


def build_sampler(model: "TVPVAR", frame: pd.DataFrame) -> Sampler:
    """Returns the sampler of a model that `shares_var_sampler`."""
    general = chain.build_chain_arguments(model, frame, model.lags)
    data = VARData.from_arrays(frame.to_numpy(), np.zeros((len(frame), 0)), model.lags, {})
    kept_periods = dict.fromkeys(general.path_names, slice(len(frame) - model.lags))
    return Sampler(_build_chain, _ConstantArguments(general, data), kept_periods)


def repeat_constant_paths(draws: dict[str, np.ndarray], periods: int) -> dict[str, np.ndarray]:
    """Returns the draws with each constant path, (chains, draws, 1, …), as a read-only view of so
    many periods."""
    return draws | {
        name: np.broadcast_to(path, (*path.shape[:2], periods, *path.shape[3:]))
        for name, path in draws.items()
        if name in chain.CONSTANT_PATHS
    }
