"""The Gibbs sampler of a `DynamicFactor`, as a chain."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxssm.factor import dynamics, gibbs
from jaxssm.factor.dynamics import Params
from jaxssm.factor.panel import Panel
from jaxssm.factor.posterior import factors_of
from jaxssm.mcmc.chains import Chain, Draw
from jaxssm.models.common.priors import Prior, made
from jaxssm.models.dynamic_factor.layout import shapes_of


def priors_of(model: Any, variances: np.ndarray) -> dict[str, Prior]:
    """The defaults scale with the variances of the series."""
    size, n = model.factors, len(variances)
    defaults = {
        "loadings": (dist.Normal, (0, variances[:, None] ** 0.5)),
        "factor_ar": (dist.Normal, (0, 1)),
        "factor_ma": (dist.Normal, (0, 0.5)),
        "state_cov": (dist.InverseWishart, (size + 2.0, 0.5 * np.eye(size))),
        "idiosyncratic_ar": (dist.Normal, (0, 1)),
        "obs_var": (dist.InverseGamma, (2, 0.02 * variances)),
    }
    if model.noise == "full":
        defaults["obs_cov"] = dist.InverseWishart, (n + 3.0, 0.2 * np.diag(variances))
    return {
        name: Prior(*defaults[name], shape).unless(model.priors.get(name))  # type: ignore[arg-type]
        for name, shape in shapes_of(model, n).items()
    }


def chain(arguments: tuple[Panel, dict[str, Prior], Params], num_warmup: Any) -> Chain:
    panel, priors, first = arguments[0], made(arguments[1]), arguments[2]

    def step(key: Array, params: Params) -> tuple[Params, tuple]:
        params, *others = gibbs.sweep(key, panel, priors, params)
        return params, tuple(others)

    def record(key: Array, params: Params, others: tuple) -> Draw:
        unknowns, acceptance = others
        draw, inverse = dynamics.identified(params)
        draw["factors"] = jnp.linalg.solve(inverse, factors_of(params, unknowns.path).T).T
        draw["coefficients"] = unknowns.coefficients
        if panel.intercept:
            draw["intercept"] = panel.centre + unknowns.intercept
        return {name: value for name, value in draw.items() if value.size}, acceptance

    return Chain(lambda key: first, step, record)
