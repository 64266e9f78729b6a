"""A factor model with known effects as a `LinearGaussian` (the paper's section 2.2)."""

from collections.abc import Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxssm.aliases import AnyArray, Params
from jaxssm.factor.dynamics import companion, factor_map, state_order
from jaxssm.factor.noise import whitening_rows
from jaxssm.linalg.banded_scans import shift_first_axis
from jaxssm.linalg.small import matmul
from jaxssm.spec.aggregation import with_aggregates
from jaxssm.spec.linear_gaussian import LinearGaussian


def build(
    params: Params, y: np.ndarray, mean: Array, aggregates: Mapping[int, np.ndarray]
) -> LinearGaussian:
    """Returns the state space form for the data y, (T, N). It holds their lags and their gaps.

    Args:
        mean: (T, N), the mean of y apart from the factors: μ + X β.
        aggregates: the weights of each quarterly series, by its position.
    """
    is_quarterly = np.isin(range(y.shape[1]), list(aggregates))
    model = _build_monthly(params, y, mean, is_quarterly)
    return with_aggregates(model, aggregates) if aggregates else model


def _name_states(prefix: str, numbers: Iterable[int], order: int) -> list[str]:
    """Returns names such as z1, z2, z1_lag1, z2_lag1."""
    stems = [f"{prefix}{number}" for number in numbers]
    return [f"{stem}_lag{lag}" if lag else stem for lag in range(order) for stem in stems]


def _build_monthly(
    params: Params, y: np.ndarray, mean: Array, is_quarterly: np.ndarray
) -> LinearGaussian:
    """Returns the model of the series before any is aggregated.

    Each series is quasi-differenced, which keeps its idiosyncratic term out of the state. That
    cannot cross a gap, nor whiten correlated series one by one. The terms of such series, and of
    the quarterly ones, join the state.
    """
    ar = params["idiosyncratic_ar"]
    lags = ar.shape[1]
    num_factors = len(params["state_cov"])
    num_periods, num_series = y.shape
    order = state_order(params, lags)
    to_factors = factor_map(params, order)
    design_by_lag = [
        matmul(params["loadings"], jnp.roll(to_factors, lag * num_factors, 1))
        for lag in range(lags + 1)
    ]
    state_equation: dict[str, AnyArray] = {
        "transition": companion(params["factor_ar"], order),
        "selection": np.eye(order * num_factors, num_factors),
        "state_cov": params["state_cov"],
    }
    state_names = _name_states("z", range(1, num_factors + 1), order)
    if not lags:
        return LinearGaussian(
            design=design_by_lag[0],
            obs_intercept=mean,
            obs_var=params.get("obs_var"),
            obs_cov=params.get("obs_cov"),
            initial="stationary",
            state_names=state_names,
            transition=state_equation["transition"],
            selection=state_equation["selection"],
            state_cov=state_equation["state_cov"],
        )

    obs_cov = params.get("obs_cov")
    is_correlated = obs_cov is not None
    variance = params["obs_var"] if obs_cov is None else jnp.diagonal(obs_cov)
    is_observed = ~np.isnan(y)
    was_observed = np.pad(is_observed, ((1, 0), (0, 0)))[:-1]
    has_inner_gap = np.sum(is_observed & ~was_observed, axis=0) > 1
    is_in_state = is_correlated | is_quarterly | has_inner_gap

    usable_lags = np.where(is_in_state, 0, np.clip(np.cumsum(is_observed, axis=0) - 1, 0, lags))
    rows = whitening_rows(ar, variance)[np.arange(num_series), usable_lags]
    lag_weights = rows / rows[..., :1]
    design = sum(lag_weights[..., lag, None] * design_by_lag[lag] for lag in range(lags + 1))
    deviations = jnp.where(is_observed, np.nan_to_num(y) - mean, 0)
    intercept = mean - sum(
        lag_weights[..., lag] * shift_first_axis(deviations, lag) for lag in range(1, lags + 1)
    )
    if is_in_state.any():
        series = np.flatnonzero(is_in_state)
        noise_selection = np.eye(lags * len(series), len(series))
        noise_equation: dict[str, AnyArray] = {
            "transition": companion(jax.vmap(jnp.diag)(ar[series].T), lags),
            "selection": noise_selection,
            "state_cov": jnp.diag(variance[series]) if obs_cov is None else obs_cov,
        }
        state_equation = {
            name: block_diag(matrix, noise_equation[name])
            for name, matrix in state_equation.items()
        }
        noise_design = np.eye(num_series)[:, series] @ noise_selection.T
        noise_designs = np.broadcast_to(noise_design, (num_periods, *noise_design.shape))
        design = jnp.concatenate([design, noise_designs], axis=-1)
        state_names += _name_states("e", series, lags)
    return LinearGaussian(
        design=design,
        obs_intercept=intercept,
        obs_var=jnp.where(is_in_state, 0, rows[..., 0] ** -2),
        initial="stationary",
        state_names=state_names,
        transition=state_equation["transition"],
        selection=state_equation["selection"],
        state_cov=state_equation["state_cov"],
    )
