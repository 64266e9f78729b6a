"""The default priors of a `DynamicFactor`, and its Gibbs sampler as a `Chain`."""

from typing import TYPE_CHECKING, Generic, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from jaxssm.aliases import ArrayT
from jaxssm.factor import dynamics, gibbs
from jaxssm.factor.blocks import FactorBlocks
from jaxssm.factor.dynamics import JaxParams
from jaxssm.factor.panel import FactorPanel
from jaxssm.factor.posterior import Unknowns, factors_from_path
from jaxssm.mcmc.chains import Chain, Draw, Sampler
from jaxssm.models.common.inputs import Inputs
from jaxssm.models.common.priors import PriorRecipe, build_priors
from jaxssm.models.dynamic_factor.arguments import FactorInit, regressor_array
from jaxssm.models.dynamic_factor.layout import (
    build_blocks,
    build_noise_prior,
    build_panel,
    monthly_means,
    parameter_shapes,
    weight_sums,
)

if TYPE_CHECKING:
    from jaxssm.models.dynamic_factor.model import DynamicFactor

# What a sweep gives beside the parameters: the unknowns, and the shares of proposals accepted.
_SweepExtras: TypeAlias = tuple[Unknowns, dict[str, Array]]


def choose_priors(model: "DynamicFactor", frame: pd.DataFrame) -> dict[str, PriorRecipe]:
    """Returns each parameter's prior: the user's, or a default that scales with the data."""
    variances = frame.var().to_numpy() / weight_sums(model, frame.columns) ** 2
    num_series = len(variances)
    # Each is a family of distributions with its arguments.
    defaults: dict[str, tuple[type[dist.Distribution], tuple]] = {
        "loadings": (dist.Normal, (0, variances[:, None] ** 0.5)),
        "factor_ar": (dist.Normal, (0, 1)),
        "factor_ma": (dist.Normal, (0, 0.5)),
        "state_cov": (dist.InverseWishart, (model.factors + 2.0, 0.5 * np.eye(model.factors))),
        "idiosyncratic_ar": (dist.Normal, (0, 1)),
        "obs_var": (dist.InverseGamma, (2, 0.02 * variances)),
    }
    noise_prior = build_noise_prior(model, frame)
    if noise_prior is not None:
        concentration = 2 + noise_prior.counts / 2
        rate = 0.02 * variances + noise_prior.counts * noise_prior.variances / 2
        defaults["obs_var"] = dist.InverseGamma, (concentration, rate)
    if model.noise == "full":
        defaults["obs_cov"] = dist.InverseWishart, (num_series + 3.0, 0.2 * np.diag(variances))
    priors = {}
    for name, shape in parameter_shapes(model, num_series).items():
        family, arguments = defaults[name]
        priors[name] = PriorRecipe(family, arguments, shape).overridden_by(model.priors.get(name))
    return priors


class _FactorChainInputs(NamedTuple, Generic[ArrayT]):
    """The arguments of the chain's program."""

    panel: FactorPanel
    priors: dict[str, PriorRecipe]
    blocks: FactorBlocks
    start: dict[str, ArrayT]
    scales: ArrayT  # (N,), by which the series were divided
    has_fixed_means: bool


def _rescale(params: dict[str, ArrayT], scales: ArrayT) -> dict[str, ArrayT]:
    """Returns the parameters of the same model for series that are multiplied by these scales."""
    multipliers = {
        "loadings": scales[:, None],
        "intercept": scales,
        "obs_var": scales**2,
        "obs_cov": scales[:, None] * scales,
    }
    return {
        name: array * multipliers[name] if name in multipliers else array
        for name, array in params.items()
    }


def _make_chain(inputs: _FactorChainInputs[Array], num_warmup: int | Array) -> Chain:
    """Returns the chain. It tunes nothing, so the length of the warm-up does not matter."""
    priors = build_priors(inputs.priors)

    def step(key: Array, params: JaxParams) -> tuple[JaxParams, _SweepExtras]:
        params, unknowns, acceptance = gibbs.sweep(key, inputs.panel, priors, inputs.blocks, params)
        return params, (unknowns, acceptance)

    def record(key: Array, params: JaxParams, extras: _SweepExtras) -> Draw:
        unknowns, acceptance = extras
        draw, to_chain_factors = dynamics.identify_factors(params, inputs.blocks)
        chain_factors = factors_from_path(params, unknowns.path)
        draw["factors"] = jnp.linalg.solve(to_chain_factors, chain_factors.T).T
        draw["coefficients"] = unknowns.coefficients
        if inputs.panel.intercept or inputs.has_fixed_means:
            draw["intercept"] = inputs.panel.centre + unknowns.intercept
        in_data_units = _rescale(draw, inputs.scales)
        return {name: array for name, array in in_data_units.items() if array.size}, acceptance

    return Chain(lambda key: inputs.start, step, record)


def make_sampler(model: "DynamicFactor", inputs: Inputs, init: FactorInit) -> Sampler:
    """Returns the Gibbs sampler. If the model is standardised, it works on the z-scores."""
    frame = inputs.frame
    x = regressor_array(inputs.regressors)
    scales = frame.std().to_numpy() if model.standardize else np.ones(frame.shape[1])
    scaled_frame = frame / scales
    scaled_x = None if x is None else x / scales[:, None]
    start = _rescale(model._start(frame, x, init), 1 / scales)
    chain_inputs = _FactorChainInputs(
        panel=build_panel(
            model, scaled_frame, scaled_x, centre=monthly_means(model, frame) / scales
        ),
        priors=choose_priors(model, scaled_frame),
        blocks=build_blocks(model, frame.columns),
        start={name: array.astype(jnp.result_type(float)) for name, array in start.items()},
        scales=scales,
        has_fixed_means=model._has_fixed_means,
    )
    rows_after_padding = slice(-len(frame), None)
    return Sampler(_make_chain, chain_inputs, {"factors": rows_after_padding})
