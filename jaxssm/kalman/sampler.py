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
from jaxssm.kalman.start import Start
from jaxssm.native.backend import differentiable_dispatch
from jaxssm.spec.simulation import colour
from jaxssm.spec.system import System


def _scan_draws(key: Array, system: System, draws: int, plan: Plan) -> Array:
    periods, k = plan.rows.values.shape
    # A line for each period, the first state and δ; a column for each row and each state.
    normals = jax.random.normal(key, (draws, periods + 2, k + system.sizes[2]), system.y.dtype)

    def draw(start: Start, normals: Array) -> Array:
        rows = plan.rows
        values = rows.values - jnp.where(rows.seen, colour(rows.noise, normals[:-2, :k]), 0)
        shocks = system.state_intercept + colour(system.state_noise, normals[:-2, k:])
        noisy = dataclasses.replace(system, state_intercept=shocks)
        start = start._replace(
            mean=start.mean + colour(start.cov[None], normals[-2:-1, k:])[0],
            offset=normals[-1, k : k + len(start.prior)],
        )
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

    if method == "parallel":
        return scan(key, system)
    return differentiable_dispatch(kernel, scan, scan, key, system)
