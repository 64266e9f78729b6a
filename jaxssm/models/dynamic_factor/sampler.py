"""The Gibbs sampler of a `DynamicFactor`, as a chain."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from jaxssm.factor import dynamics, gibbs
from jaxssm.factor.blocks import Blocks
from jaxssm.factor.dynamics import HostParams as Params
from jaxssm.factor.panel import Panel
from jaxssm.factor.posterior import factors_of
from jaxssm.mcmc.chains import Chain, Draw, Sampler
from jaxssm.models.common.fit import Setup
from jaxssm.models.common.priors import Prior, made
from jaxssm.models.dynamic_factor.arguments import regressors_in
from jaxssm.models.dynamic_factor.layout import (
    blocks_of,
    noise_prior_of,
    panel_of,
    shapes_of,
    totals_of,
)


def priors_of(model: Any, frame: pd.DataFrame) -> dict[str, Prior]:
    """The defaults scale with the variances of the series."""
    variances = frame.var().to_numpy() / totals_of(model, frame.columns) ** 2
    size, n = model.factors, len(variances)
    defaults = {
        "loadings": (dist.Normal, (0, variances[:, None] ** 0.5)),
        "factor_ar": (dist.Normal, (0, 1)),
        "factor_ma": (dist.Normal, (0, 0.5)),
        "state_cov": (dist.InverseWishart, (size + 2.0, 0.5 * np.eye(size))),
        "idiosyncratic_ar": (dist.Normal, (0, 1)),
        "obs_var": (dist.InverseGamma, (2, 0.02 * variances)),
    }
    if prior := noise_prior_of(model, frame):
        shape, rate = 2 + prior.counts / 2, 0.02 * variances + prior.counts * prior.variances / 2
        defaults["obs_var"] = dist.InverseGamma, (shape, rate)
    if model.noise == "full":
        defaults["obs_cov"] = dist.InverseWishart, (n + 3.0, 0.2 * np.diag(variances))
    return {
        name: Prior(*defaults[name], shape).unless(model.priors.get(name))  # type: ignore[arg-type]
        for name, shape in shapes_of(model, n).items()
    }


class Arguments(NamedTuple):
    panel: Panel
    priors: dict[str, Prior]
    blocks: Blocks
    start: Params
    units: Any  # by which the series were divided
    is_centred: bool


def in_units(params: Params, units: Any) -> Params:
    """For series that are multiplied by these."""
    sizes = {"loadings": units[:, None], "intercept": units, "obs_var": units**2}
    sizes["obs_cov"] = units[:, None] * units
    return {name: own * sizes[name] if name in sizes else own for name, own in params.items()}


def chain(arguments: Arguments, num_warmup: Any) -> Chain:
    panel, _, blocks, first, units, is_centred = arguments
    priors = made(arguments.priors)

    def step(key: Array, params: Params) -> tuple[Params, tuple]:
        params, *others = gibbs.sweep(key, panel, priors, blocks, params)
        return params, tuple(others)

    def record(key: Array, params: Params, others: tuple) -> Draw:
        unknowns, acceptance = others
        draw, inverse = dynamics.identified(params, blocks)
        draw["factors"] = jnp.linalg.solve(inverse, factors_of(params, unknowns.path).T).T
        draw["coefficients"] = unknowns.coefficients
        if panel.intercept or is_centred:
            draw["intercept"] = panel.centre + unknowns.intercept
        return {
            name: value for name, value in in_units(draw, units).items() if value.size
        }, acceptance

    return Chain(lambda key: first, step, record)


def sampler(setup: Setup, init: Any) -> Sampler:
    """Of the z-scores, if the model is standardised. `init` is as for a fit."""
    model: Any = setup.model
    frame, x = setup.inputs.frame, regressors_in(setup.inputs.known)
    units = frame.std().to_numpy() if model.standardize else np.ones(frame.shape[1])
    scores, scaled_x = frame / units, None if x is None else x / units[:, None]
    start = in_units(model._start(frame, x, init), 1 / units)
    arguments = Arguments(
        panel_of(model, scores, scaled_x, centre=model._means(frame) / units),
        priors_of(model, scores),
        blocks_of(model, frame.columns),
        {name: value.astype(jnp.result_type(float)) for name, value in start.items()},
        units,
        model._is_centred,
    )
    return Sampler(chain, arguments, {"factors": slice(-len(frame), None)})
