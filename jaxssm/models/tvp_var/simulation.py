"""Simulates a `TVPVAR` from one posterior draw, for its forecasts.

A draw holds the noises, and each path's value in one period. `past` is the vector of the lags that
the next period sees, the latest first, (n lags,).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxssm.inference.prediction import simulate
from jaxssm.linalg.small import mm
from jaxssm.models.common import var
from jaxssm.models.tvp_var.chain import VARForm
from jaxssm.models.tvp_var.sampler import error_root
from jaxssm.native import random
from jaxssm.spec.initial import Initial
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.restricted import Restricted


def step_covariance(draw: dict[str, Array], prefix: str, size: int) -> Array:
    """Returns the covariance of a walk's steps, (size, size). It is zero for a constant path."""
    variances = draw.get(f"{prefix}_var", jnp.zeros(size))
    return draw.get(f"{prefix}_cov", jnp.diag(variances))


def random_walk(initial: Initial, step_cov: Array) -> LinearGaussian:
    """Returns a model whose states are a random walk. Its observations are not used."""
    identity = np.eye(len(step_cov))
    return LinearGaussian(
        design=identity[:1], obs_var=1, transition=identity, state_cov=step_cov, initial=initial
    )


def _walk_after(draw: dict[str, Array], prefix: str, path_name: str) -> LinearGaussian:
    """Returns the random walk that starts one step after the draw's value of a path."""
    last_value = draw[path_name]
    step_cov = step_covariance(draw, prefix, last_value.size)
    return random_walk(Initial(last_value.ravel(), step_cov), step_cov)


def _simulate_states(key: Array, walk: LinearGaussian | Restricted, steps: int) -> Array:
    _, states = simulate(key, walk, steps, return_states=True)
    return states


def simulate_period(
    form: VARForm,
    x: Array,
    coefficients: Array,
    root: Array,
    uniforms: Array,
    pulse: Array | int = 0,
) -> Array:
    """Returns one period's values, coefficients x + root shocks + pulse, (n,).

    The shocks are the normal quantiles of `uniforms`. The first is that of a bounded series, and
    is truncated so that the series respects its bound.
    """
    mean = mm(coefficients, x)
    shocks = ndtri(uniforms)
    if form.bound is None:
        return mean + mm(root, shocks) + pulse
    bounded = form.order[0]
    low = (form.bound - mean[bounded]) / root[bounded, 0]
    # Far in the tail the normal's mass underflows, and its excess over `low` is exponential.
    truncated_shock = jnp.where(
        low < 30, -ndtri(uniforms[0] * ndtr(-low)), low - jnp.log(uniforms[0]) / low
    )
    values = mean + mm(root, shocks.at[0].set(truncated_shock)) + pulse
    return values.at[bounded].max(form.bound)


def factor_covariance(form: VARForm, cov: Array) -> Array:
    """Returns the Cholesky factor for the triangle's order, with its rows in the columns' order."""
    return jnp.linalg.cholesky(cov[np.ix_(form.order, form.order)])[np.argsort(form.order)]


def simulate_forecast(
    form: VARForm, past: Array, steps: int, key: Array, draw: dict[str, Array]
) -> Array:
    """Returns a future path, and each value's mean and variance given the path before it.

    The three are stacked, (3, steps, n). The mean and the variance ignore a bound.
    """
    coefficient_key, volatility_key, contemporaneous_key, shock_key = random.split(key, 4)
    order = np.array(form.order)
    n = len(order)

    walk = _walk_after(draw, "state", "coefficients")
    region = form.region
    restricted_walk = walk if region is None else Restricted(walk, region)
    coefficients = _simulate_states(coefficient_key, restricted_walk, steps)

    roots = jnp.broadcast_to(factor_covariance(form, draw["obs_cov"]), (steps, n, n))
    if "log_volatility" in draw:
        volatility_walk = _walk_after(draw, "volatility", "log_volatility")
        log_volatility = _simulate_states(volatility_key, volatility_walk, steps)
        contemporaneous = jnp.zeros((steps, 0))
        if n > 1:
            contemporaneous_walk = _walk_after(draw, "contemporaneous", "contemporaneous")
            contemporaneous = _simulate_states(contemporaneous_key, contemporaneous_walk, steps)
        roots = error_root(log_volatility[:, order], contemporaneous)[:, np.argsort(order)]

    uniforms = jax.random.uniform(shock_key, (steps, n), minval=1e-16)
    by_period = coefficients.reshape(steps, n, -1), roots, uniforms
    path = var.iterate_var(past, lambda x, period: simulate_period(form, x, *period), by_period)

    # Given the path before it, a value is normal. Unless the coefficients are restricted their last
    # step is normal too, so it is integrated out: it adds to the variance, and leaves the mean.
    rows = jnp.concatenate([past.reshape(-1, n)[::-1], path])
    lagged_rows = [rows[form.lags - lag : len(rows) - lag] for lag in range(1, form.lags + 1)]
    regressors = jnp.column_stack([jnp.ones(steps), *lagged_rows])
    variances = jnp.sum(roots**2, axis=-1)
    if region is None:
        assert walk.state_cov is not None
        n, k = draw["coefficients"].shape
        step_cov = walk.state_cov.reshape(n, k, n, k)
        variances += jnp.einsum(
            "tj,ijik,tk->ti", regressors, step_cov, regressors, precision="highest"
        )
        coefficients = jnp.vstack([draw["coefficients"].ravel(), coefficients[:-1]])
    means = jnp.sum(coefficients.reshape(steps, n, -1) * regressors[:, None], -1)
    return jnp.stack([path, means, variances])
