"""Simulates a `TVPVAR` from one posterior draw, for its forecasts.

A draw holds the noises, and each path's value in one period. `past` is the vector of the lags that
the next period sees, the latest first, (n lags,).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxssm.aliases import ArrayT
from jaxssm.inference.prediction import simulate
from jaxssm.linalg.small import mm
from jaxssm.models.common import var
from jaxssm.models.tvp_var.chain import VARForm
from jaxssm.models.tvp_var.errors import invert_triangles
from jaxssm.models.tvp_var.sampler import error_root
from jaxssm.native import random
from jaxssm.programs.trees import array_namespace
from jaxssm.spec.initial import Initial
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.regions import Region
from jaxssm.spec.restricted import Restricted
from jaxssm.var.gap_plan import GapPlan
from jaxssm.var.gaps import GapPosterior, GaussianVAR
from jaxssm.var.regression import build_lag_regression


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


def _continue_walk(
    key: Array,
    draw: dict[str, Array],
    prefix: str,
    path_name: str,
    steps: int,
    region: Region | None = None,
) -> Array:
    """Returns the values of a random walk after the draw's value of a path, (steps, size)."""
    last_value = draw[path_name].ravel()
    if region is None and f"{prefix}_cov" not in draw:
        normals = random.normal(key, (steps, len(last_value)), last_value.dtype)
        return last_value + jnp.sqrt(draw.get(f"{prefix}_var", 0.0)) * jnp.cumsum(normals, axis=0)
    step_cov = step_covariance(draw, prefix, len(last_value))
    walk = random_walk(Initial(last_value, step_cov), step_cov)
    restricted_walk = walk if region is None else Restricted(walk, region)
    _, states = simulate(key, restricted_walk, steps, return_states=True)
    return states


def drift_variances(draw: dict[str, ArrayT], x: ArrayT, n: int) -> ArrayT:
    """Returns the variance that one step of the coefficients adds to each of n series, (T, n), at
    the regressors x, (T, k)."""
    xp = array_namespace(x, *draw.values())
    k = x.shape[1]
    if "state_cov" in draw:
        blocks = draw["state_cov"].reshape(n, k, n, k)[np.arange(n), :, np.arange(n)]
        return xp.sum(x[:, None, :, None] * blocks * x[:, None, None], axis=(2, 3))
    variances = draw.get("state_var", xp.zeros(n * k))
    return xp.sum(x[:, None] ** 2 * variances.reshape(n, k), axis=2)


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


def _simulate_parameters(
    key: Array, form: VARForm, steps: int, draw: dict[str, Array]
) -> tuple[Array, Array]:
    """Returns the future coefficients, (steps, n, k), and roots of the errors' covariances, (steps,
    n, n), as `factor_covariance` gives them."""
    coefficient_key, volatility_key, contemporaneous_key = random.split(key, 3)
    order = np.array(form.order)
    n = len(order)
    states = _continue_walk(coefficient_key, draw, "state", "coefficients", steps, form.region)
    coefficients = states.reshape(steps, n, -1)
    if "log_volatility" not in draw:
        root = factor_covariance(form, draw["obs_cov"])
        return coefficients, jnp.broadcast_to(root, (steps, n, n))
    log_volatility = _continue_walk(volatility_key, draw, "volatility", "log_volatility", steps)
    contemporaneous = jnp.zeros((steps, 0))
    if n > 1:
        contemporaneous = _continue_walk(
            contemporaneous_key, draw, "contemporaneous", "contemporaneous", steps
        )
    return coefficients, error_root(log_volatility[:, order], contemporaneous)[:, np.argsort(order)]


def simulate_forecast(form: VARForm, steps: int, key: Array, draw: dict[str, Array]) -> Array:
    """Returns a future path, and each value's mean and variance given the path before it.

    The three are stacked, (3, steps, n). The mean and the variance ignore a bound. The draw also
    holds its "past".
    """
    parameter_key, shock_key = random.split(key)
    n = len(form.order)
    past = draw["past"]
    coefficients, roots = _simulate_parameters(parameter_key, form, steps, draw)
    uniforms = jax.random.uniform(shock_key, (steps, n), minval=1e-16)
    by_period = coefficients, roots, uniforms
    path = var.iterate_var(past, lambda x, period: simulate_period(form, x, *period), by_period)

    # Given the path before it, a value is normal. Unless the coefficients are restricted their last
    # step is normal too, so it is integrated out: it adds to the variance, and leaves the mean.
    _, x = build_lag_regression(jnp.concatenate([past.reshape(-1, n)[::-1], path]), form.lags)
    variances = jnp.sum(roots**2, axis=-1)
    if form.region is None:
        variances += drift_variances(draw, x, n)
        coefficients = jnp.concatenate([draw["coefficients"][None], coefficients[:-1]])
    return jnp.stack([path, jnp.sum(coefficients * x[:, None], -1), variances])


def simulate_conditional_forecast(
    form: VARForm, plan: GapPlan, steps: int, key: Array, draw: dict[str, Array]
) -> Array:
    """Returns a future path, (steps, n), that has the given values.

    The parameters drift on as in any forecast. Given them, the free values are drawn in one block
    with the gaps of any ragged end, which the given values inform too.

    Args:
        plan: of some last rows of the data followed by the future, with the free values as gaps.
        draw: if those rows go beyond their first lags, it also holds the paths over the later ones,
            as "recent_coefficients" and "recent_roots", the Cholesky factors of the covariances.
    """
    parameter_key, gaps_key = random.split(key)
    coefficients, roots = _simulate_parameters(parameter_key, form, steps, draw)
    if "recent_coefficients" in draw:
        coefficients = jnp.concatenate([draw["recent_coefficients"], coefficients])
        roots = jnp.concatenate([draw["recent_roots"], roots])
    model = GaussianVAR(
        coefficients[..., 0],
        coefficients[..., 1:],
        invert_triangles(roots),
        jnp.ones(roots.shape[:2]),
    )
    return GapPosterior(plan, model).sample(gaps_key)[-steps:]
