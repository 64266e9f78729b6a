"""The state space model, the priors and the blocks of `FactorVAR`."""

from collections.abc import Hashable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxssm import blocks
from jaxssm.linalg.small import matmul
from jaxssm.mcmc.context import Block, Values
from jaxssm.models.common.priors import Prior
from jaxssm.spec.initial import Initial
from jaxssm.spec.linear_gaussian import LinearGaussian


def factor_model(values: Values, initial: Any, **more: Any) -> LinearGaussian:
    identity = np.eye(len(values["persistence"]), dtype=bool)
    return LinearGaussian(
        design=values["loadings"],
        transition=values["persistence"] * identity,
        obs_var=values["obs_var"],
        state_var=values["state_var"],
        initial=initial,
        **more,
    )


def _within_unit_circle(loc: Any, scale: Any, **options: Any) -> dist.Distribution:
    return dist.TruncatedNormal(loc, scale, low=-1.0, high=1.0, **options)


def default_priors(y: np.ndarray, spread: np.ndarray, factors: int, lags: int) -> dict[str, Prior]:
    """`spread` is each series' variance about its least-squares VAR."""
    ratios = np.sqrt(spread[:, None] / spread)
    scales = np.column_stack([10 * np.sqrt(spread + np.mean(y**2, axis=0)), *[ratios] * lags])
    loadings = 2 * ratios[np.tril_indices(len(spread), -1, factors)]
    return {
        "coefficients": Prior(dist.Normal, (0, scales), scales.shape),
        "free_loadings": Prior(dist.Normal, (0, loadings), loadings.shape),
        "obs_var": Prior(dist.InverseGamma, (3, spread), spread.shape),
        "persistence": Prior(_within_unit_circle, (0, 1), (factors,)),
        "state_var": Prior(dist.InverseGamma, (3, spread[:factors]), (factors,)),
    }


def with_loadings(values: Values) -> Values:
    shape = len(values["obs_var"]), len(values["persistence"])
    free = np.tril_indices(shape[0], -1, shape[1])
    places = np.zeros((*shape, len(free[0])), bool)
    places[(*free, np.arange(len(free[0])))] = True
    loadings = np.eye(*shape, dtype=bool) + jnp.sum(places * values["free_loadings"], axis=-1)
    return values | {"loadings": loadings}


def build(params: Values, regressors: Mapping[Hashable, Any]) -> LinearGaussian:
    values = with_loadings(params)
    variances = values["state_var"] / (1 - values["persistence"] ** 2)
    start = Initial(cov=variances * np.eye(len(variances), dtype=bool))
    return factor_model(
        values, start, obs_intercept=matmul(regressors["lags"], values["coefficients"].T)
    )


def record(draw: Values) -> Values:
    draw = with_loadings(draw) | {"factors": draw["states"]}
    return {name: value for name, value in draw.items() if name not in ("free_loadings", "states")}


def scheme_blocks(scheme: int) -> list[Block]:
    return [
        blocks.Regression("coefficients", given_states=scheme < 3),
        (blocks.Loadings if scheme == 1 else blocks.Tailored)("free_loadings"),
        blocks.InverseGamma("obs_var"),
        blocks.Autoregression("persistence"),
        blocks.InverseGamma("state_var"),
    ]
