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
from jaxssm.kalman.passes import Plan, run_backward, run_forward, with_plan, with_start
from jaxssm.kalman.replay import replayed
from jaxssm.kalman.start import Start
from jaxssm.native.backend import differentiable_dispatch, dispatch, kernels_enabled
from jaxssm.spec.simulation import colour
from jaxssm.spec.system import System


def _scan_draws(key: Array, system: System, draws: int, plan: Plan) -> Array:
    periods, k = plan.rows.values.shape
    # A line for each period and one for the first state; a column for each row and each state.
    normals = jax.random.normal(key, (draws, periods + 1, k + system.sizes[2]), system.y.dtype)

    def draw(start: Start, normals: Array) -> Array:
        rows = plan.rows
        values = rows.values - jnp.where(rows.seen, colour(rows.noise, normals[:-1, :k]), 0)
        shocks = system.state_intercept + colour(system.state_noise, normals[:-1, k:])
        noisy = dataclasses.replace(system, state_intercept=shocks)
        start = start._replace(mean=start.mean + colour(system.cov[None], normals[-1:, k:])[0])
        own = plan._replace(rows=rows._replace(values=values))
        forward = run_forward(noisy, own, start)
        smoothed = run_backward(noisy, own, forward)[1]
        return smoothed.mean + 0 * forward.log_likelihood

    return with_start(system, lambda start: jax.vmap(draw, (None, 0))(start, normals))


def sample(key: Array, system: System, draws: int, method: str) -> Array:
    """(draws, T, m)."""

    def kernel(key: Array, system: System) -> Array:
        return kernels.sample(key, system, draws, method)

    def scan(key: Array, system: System) -> Array:
        return with_plan(system, method, lambda plan: _scan_draws(key, system, draws, plan))

    def like_kernel(key: Array, system: System) -> Array:
        again = replayed(key, system, draws, method)
        drawn = dispatch(kernel, scan, *jax.lax.stop_gradient((key, system)))
        # Where rounding has made the two take different normals, there is no derivative.
        room = jnp.finfo(drawn.dtype).eps ** 0.25 * jnp.max(jnp.abs(drawn), initial=0)
        again *= jnp.where(jnp.all(jnp.abs(again - drawn) <= room), 1, jnp.nan).astype(drawn.dtype)
        return drawn + (again - jax.lax.stop_gradient(again))

    def definition(key: Array, system: System) -> Array:
        return jax.lax.platform_dependent(key, system, cpu=like_kernel, default=scan)

    if method == "parallel" or not kernels_enabled():
        return scan(key, system)
    return differentiable_dispatch(kernel, scan, definition, key, system)
