"""The states given all the data. No covariance is inverted.

With P and X the filtered covariance and loadings on δ, and C = Cov(Q⁻¹ η[t], x[t]) and D from
backward.py:

    Var(x[t])             V = P + P A' C + X X' + X D' A P
    Cov(x[t + 1], x[t])   A V + Q C
"""

from typing import NamedTuple

import jax
from jax import Array

from jaxssm.kalman import kernels
from jaxssm.kalman.passes import Forward, Plan, run_backward, with_forward, with_plan
from jaxssm.linalg.small import matmul, symmetrize
from jaxssm.native.backend import differentiable_dispatch
from jaxssm.spec.system import System, as_matrix


class SmoothResult(NamedTuple):
    """The result of `smooth`: moments of the states given all the data.

    Attributes:
        mean: (T, m).
        cov: (T, m, m).
        lag_cov: (T − 1, m, m), where `lag_cov[t]` is Cov(x[t + 1], x[t]).
    """

    mean: Array
    cov: Array
    lag_cov: Array


def _scan_smooth(system: System, method: str) -> SmoothResult:
    def moments(plan: Plan, forward: Forward) -> SmoothResult:
        _, smoothed = run_backward(system, plan, forward)
        filtered = forward.tape.filtered
        loadings = matmul(filtered.loadings, forward.delta.inverse)
        moved = matmul(system.transition, filtered.cov)
        cov = filtered.cov + matmul(moved.mT, smoothed.cross)
        cov += matmul(loadings, loadings.mT + matmul(smoothed.disturbance.D.mT, moved))
        cov = symmetrize(cov)
        lag = matmul(system.transition, cov) + matmul(as_matrix(system.state_noise), smoothed.cross)
        result = SmoothResult(smoothed.mean, cov, lag[:-1])
        return jax.tree.map(lambda leaf: leaf + 0 * forward.log_likelihood, result)

    return with_plan(
        system, method, lambda plan: with_forward(system, plan, lambda f: moments(plan, f))
    )


def smooth(system: System, method: str) -> SmoothResult:
    if method == "parallel":
        return _scan_smooth(system, method)
    return differentiable_dispatch(
        lambda system: SmoothResult(*kernels.smooth(system, method)),
        lambda system: _scan_smooth(system, method),
        lambda system: _scan_smooth(system, "direct"),
        system,
    )


def _scan_means(system: System, method: str) -> list[Array]:
    def means(plan: Plan, forward: Forward) -> list[Array]:
        value = forward.log_likelihood
        return [value, run_backward(system, plan, forward)[1].mean + 0 * value]

    return with_plan(
        system, method, lambda plan: with_forward(system, plan, lambda f: means(plan, f))
    )


@jax.jit
def smoothed_means(system: System) -> list[Array]:
    """The log-likelihood and the means alone, which take a fraction of the time."""
    return differentiable_dispatch(
        lambda system: kernels.means(system, "auto"),
        lambda system: _scan_means(system, "auto"),
        lambda system: _scan_means(system, "direct"),
        system,
    )
