"""The state space model, the default priors and the Gibbs blocks of `FactorVAR`.

The states are the factors, and the VAR's lags enter through the observations' intercept.
"""

from collections.abc import Hashable, Mapping

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxssm import blocks
from jaxssm.linalg.small import matmul
from jaxssm.mcmc.context import Block
from jaxssm.models.common.priors import PriorRecipe
from jaxssm.spec.initial import Initial
from jaxssm.spec.linear_gaussian import LinearGaussian


def factor_names(num_factors: int) -> list[str]:
    return [f"factor {j + 1}" for j in range(num_factors)]


def build_error_model(
    values: Mapping[str, Array], initial: Initial, obs_intercept: Array | None = None
) -> LinearGaussian:
    """Returns the model of the VAR's errors, plus an intercept. `values` has the "loadings"."""
    identity = np.eye(len(values["persistence"]), dtype=bool)
    return LinearGaussian(
        design=values["loadings"],
        transition=values["persistence"] * identity,
        obs_var=values["obs_var"],
        state_var=values["state_var"],
        initial=initial,
        obs_intercept=obs_intercept,
    )


def _stationary_normal(
    loc: float, scale: float, validate_args: bool | None = None
) -> dist.Distribution:
    """Returns a normal prior that is truncated to where an AR(1) is stationary."""
    return dist.TruncatedNormal(loc, scale, low=-1.0, high=1.0, validate_args=validate_args)


def default_priors(
    y: np.ndarray, error_variances: np.ndarray, num_factors: int, lags: int
) -> dict[str, PriorRecipe]:
    """Returns priors scaled by the data, (T, n), and their variances about a VAR, (n,)."""
    n = len(error_variances)
    sd_ratios = np.sqrt(error_variances[:, None] / error_variances)
    intercept_sds = 10 * np.sqrt(error_variances + np.mean(y**2, axis=0))
    coefficient_sds = np.column_stack([intercept_sds, *[sd_ratios] * lags])
    loading_sds = 2 * sd_ratios[np.tril_indices(n, -1, num_factors)]
    return {
        "coefficients": PriorRecipe(dist.Normal, (0, coefficient_sds), coefficient_sds.shape),
        "free_loadings": PriorRecipe(dist.Normal, (0, loading_sds), loading_sds.shape),
        "obs_var": PriorRecipe(dist.InverseGamma, (3, error_variances), error_variances.shape),
        "persistence": PriorRecipe(_stationary_normal, (0, 1), (num_factors,)),
        "state_var": PriorRecipe(
            dist.InverseGamma, (3, error_variances[:num_factors]), (num_factors,)
        ),
    }


def _add_loadings(values: Mapping[str, Array]) -> dict[str, Array]:
    """Returns the values with "loadings", (n, factors): a unit diagonal above "free_loadings"."""
    n = len(values["obs_var"])
    num_factors = len(values["persistence"])
    rows, columns = np.tril_indices(n, -1, num_factors)
    positions = np.zeros((n, num_factors, len(rows)), bool)
    positions[rows, columns, np.arange(len(rows))] = True
    below_diagonal = jnp.sum(positions * values["free_loadings"], axis=-1)
    diagonal = np.eye(n, num_factors, dtype=bool)
    return {**values, "loadings": jnp.add(diagonal, below_diagonal)}


def build(params: Mapping[str, Array], regressors: Mapping[Hashable, Array]) -> LinearGaussian:
    """Returns the model of the data, whose factors start from their stationary distribution."""
    values = _add_loadings(params)
    stationary_variances = values["state_var"] / (1 - values["persistence"] ** 2)
    initial = Initial(cov=stationary_variances * np.eye(len(stationary_variances), dtype=bool))
    obs_intercept = matmul(regressors["lags"], values["coefficients"].T)
    return build_error_model(values, initial, obs_intercept)


def record_draw(draw: dict[str, Array]) -> dict[str, Array]:
    """Returns a draw as the result keeps it: with all "loadings", and its states as "factors"."""
    draw = _add_loadings(draw) | {"factors": draw["states"]}
    return {name: array for name, array in draw.items() if name not in ("free_loadings", "states")}


def choose_scheme_blocks(scheme: int) -> list[Block]:
    """Returns the blocks of Chan and Jeliazkov's scheme 1, 2 or 3."""
    loadings_block_type = blocks.Loadings if scheme == 1 else blocks.Tailored
    return [
        blocks.Regression("coefficients", given_states=scheme < 3),
        loadings_block_type("free_loadings"),
        blocks.InverseGamma("obs_var"),
        blocks.Autoregression("persistence"),
        blocks.InverseGamma("state_var"),
    ]
