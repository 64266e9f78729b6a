"""A factor model with known effects as a `LinearGaussian` (the paper's section 2.2)."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxssm.factor.dynamics import Params, companion, factor_map, state_order
from jaxssm.factor.noise import whitening_rows
from jaxssm.linalg.banded_scans import shifted
from jaxssm.linalg.small import matmul
from jaxssm.spec.aggregation import with_aggregates
from jaxssm.spec.linear_gaussian import LinearGaussian


def build(
    params: Params, y: np.ndarray, mean: Array, aggregates: Mapping[int, np.ndarray]
) -> LinearGaussian:
    model = _of_months(params, y, mean, np.isin(range(y.shape[1]), list(aggregates)))
    return with_aggregates(model, aggregates) if aggregates else model


def _of_months(params: Params, y: np.ndarray, mean: Array, hidden: np.ndarray) -> LinearGaussian:
    """For data y, whose mean apart from the factors is `mean`, (T, N).

    Quasi-differencing cannot cross a gap, nor whiten correlated series one by one. The terms of
    such series join the state.
    """
    ar, size, n = params["idiosyncratic_ar"], len(params["state_cov"]), y.shape[1]
    lags, full, seen = ar.shape[1], "obs_cov" in params, ~np.isnan(y)
    order = state_order(params, lags)
    weights = factor_map(params, order)
    each_lag = [matmul(params["loadings"], jnp.roll(weights, j * size, 1)) for j in range(lags + 1)]
    arrays = {
        "transition": companion(params["factor_ar"], order),
        "selection": np.eye(order * size, size),
        "state_cov": params["state_cov"],
    }
    names = [f"z{i + 1}" + f"_lag{j}" * bool(j) for j in range(order) for i in range(size)]
    if not lags:
        noise = {name: params[name] for name in ("obs_var", "obs_cov") if name in params}
        return LinearGaussian(
            design=each_lag[0],
            obs_intercept=mean,
            initial="stationary",
            state_names=names,
            **arrays,
            **noise,
        )

    broken = full | hidden | (np.sum(seen & ~np.pad(seen, ((1, 0), (0, 0)))[:-1], axis=0) > 1)
    cov = params["obs_cov"] if full else None
    variance = jnp.diagonal(cov) if cov is not None else params["obs_var"]
    orders = np.clip(np.cumsum(seen, axis=0) - 1, 0, lags) * ~broken
    rows = whitening_rows(ar, variance)[np.arange(n), orders]
    taps = rows / rows[..., :1]
    design = sum(taps[..., j, None] * each_lag[j] for j in range(lags + 1))
    past = jnp.where(seen, np.nan_to_num(y) - mean, 0)
    intercept = mean - sum(taps[..., j] * shifted(past, j) for j in range(1, lags + 1))
    if broken.any():
        own = np.flatnonzero(broken)
        more = {
            "transition": companion(jax.vmap(jnp.diag)(ar[own].T), lags),
            "selection": np.eye(lags * len(own), len(own)),
            "state_cov": jnp.diag(variance[own]) if cov is None else cov,
        }
        arrays = {name: block_diag(arrays[name], more[name]) for name in arrays}
        direct = np.eye(n)[:, own] @ more["selection"].T
        design = jnp.concatenate(
            [design, np.broadcast_to(direct, (len(y), *direct.shape))], axis=-1
        )
        names += [f"e{i}" + f"_lag{j}" * bool(j) for j in range(lags) for i in own]
    return LinearGaussian(
        design=design,
        obs_intercept=intercept,
        obs_var=jnp.where(broken, 0, rows[..., 0] ** -2),
        initial="stationary",
        state_names=names,
        **arrays,
    )
