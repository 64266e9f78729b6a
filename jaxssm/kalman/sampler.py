"""The simulation smoother of Durbin and Koopman, on any of the filters.

A draw is x⁺ + E[x | y − y⁺] for a simulated pair (x⁺, y⁺), smoothed with zero means (Strickland et
al. 2009, section 3.1.2). That equals the smoothed mean of the model with the simulated noise
added to its intercepts and its start, which is the form used here: x⁺ itself, which grows without
bound in a trending model, is never formed. Noise is simulated for the filter's own rows, so a
collapsed model needs few normals (Jungbacker and Koopman 2008, equation 36).

No covariance depends on the noise, so all draws share one covariance pass.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.kalman import kernels
from jaxssm.kalman.passes import FilterPlan, run_backward, run_forward, with_plan, with_start
from jaxssm.kalman.replay import replay_draws
from jaxssm.kalman.start import Start
from jaxssm.native.backend import differentiable_dispatch, dispatch, kernels_enabled
from jaxssm.spec.simulation import scale_normals
from jaxssm.spec.system import System


def _scan_draws(key: Array, system: System, num_draws: int, plan: FilterPlan) -> Array:
    """Draws paths (draws, T, m) by the scans."""
    rows = plan.rows
    num_periods, k = rows.values.shape
    _, _, m = system.sizes
    # A draw has a line of normals for each period, and a last line for the first state. The first k
    # columns are for the rows' noise, and the others for the states'.
    all_normals = jax.random.normal(key, (num_draws, num_periods + 1, k + m), system.y.dtype)

    def draw(start: Start, normals: Array) -> Array:
        obs_noise = jnp.where(rows.is_observed, scale_normals(rows.noise, normals[:-1, :k]), 0)
        noisy_plan = plan._replace(rows=rows._replace(values=rows.values - obs_noise))
        state_noise = scale_normals(system.state_noise, normals[:-1, k:])
        noisy_system = dataclasses.replace(
            system, state_intercept=system.state_intercept + state_noise
        )
        start_noise = scale_normals(system.cov[None], normals[-1:, k:])[0]
        noisy_start = start._replace(mean=start.mean + start_noise)
        forward = run_forward(noisy_system, noisy_plan, noisy_start)
        _, smoothed = run_backward(noisy_system, noisy_plan, forward)
        # Zero times the log-likelihood is NaN where the model is not valid.
        return smoothed.mean + 0 * forward.log_likelihood

    return with_start(system, lambda start: jax.vmap(draw, (None, 0))(start, all_normals))


def sample(key: Array, system: System, num_draws: int, method: str) -> Array:
    """Draws paths of the states given the data, (draws, T, m).

    For one key, the draws are a differentiable function of the system.
    """

    def draw_by_kernel(key: Array, system: System) -> Array:
        return kernels.sample(key, system, num_draws, method)

    def draw_by_scan(key: Array, system: System) -> Array:
        return with_plan(system, method, lambda plan: _scan_draws(key, system, num_draws, plan))

    def draw_and_replay(key: Array, system: System) -> Array:
        """Returns the kernel's draws, with the derivative of their replay in JAX."""
        replay = replay_draws(key, system, num_draws, method)
        draws = dispatch(draw_by_kernel, draw_by_scan, *jax.lax.stop_gradient((key, system)))
        # Where rounding has made the two take different normals, there is no derivative.
        tolerance = jnp.finfo(draws.dtype).eps ** 0.25 * jnp.max(jnp.abs(draws), initial=0)
        is_faithful = jnp.all(jnp.abs(replay - draws) <= tolerance)
        replay *= jnp.where(is_faithful, 1, jnp.nan).astype(draws.dtype)
        return draws + (replay - jax.lax.stop_gradient(replay))

    def draw_differentiably(key: Array, system: System) -> Array:
        return jax.lax.platform_dependent(key, system, cpu=draw_and_replay, default=draw_by_scan)

    if method == "parallel" or not kernels_enabled():
        return draw_by_scan(key, system)
    return differentiable_dispatch(draw_by_kernel, draw_by_scan, draw_differentiably, key, system)
