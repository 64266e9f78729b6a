"""The moments of the states given all the data. No covariance is inverted.

With P and X the filtered covariance and loadings on δ, and C = Cov(Q⁻¹ η[t], x[t]) and D from
backward.py:

    Var(x[t])             V = P + P A' C + X X' + X D' A P
    Cov(x[t + 1], x[t])   A V + Q C
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
from jax import Array

from jaxssm.kalman import kernels
from jaxssm.kalman.backward import Smoothed
from jaxssm.kalman.passes import FilterPlan, ForwardPass, run_backward, with_forward, with_plan
from jaxssm.linalg.small import matmul, symmetrize
from jaxssm.native.backend import differentiable_dispatch
from jaxssm.spec.system import System, as_matrix

T = TypeVar("T")


class SmoothResult(NamedTuple):
    """The result of `smooth`: moments of the states given all the data.

    Attributes:
        mean: (T, m), each period's mean.
        cov: (T, m, m), each period's covariance.
        lag_cov: (T − 1, m, m), where `lag_cov[t]` is Cov(x[t + 1], x[t]).
    """

    mean: Array
    cov: Array
    lag_cov: Array


def _with_both_passes(system: System, method: str, work: Callable[[ForwardPass, Smoothed], T]) -> T:
    """Calls `work` on the results of the method's forward and backward scans."""

    def run(plan: FilterPlan) -> T:
        def finish(forward: ForwardPass) -> T:
            _, smoothed = run_backward(system, plan, forward)
            return work(forward, smoothed)

        return with_forward(system, plan, finish)

    return with_plan(system, method, run)


def _scan_smooth(system: System, method: str) -> SmoothResult:
    """Computes `smooth` by the scans, with the formulas above."""

    def compute_moments(forward: ForwardPass, smoothed: Smoothed) -> SmoothResult:
        filtered = forward.history.filtered
        C = smoothed.cross_cov
        X = matmul(filtered.loadings, forward.delta.cov_root)
        AP = matmul(system.transition, filtered.cov)
        cov = filtered.cov + matmul(AP.mT, C)
        cov += matmul(X, X.mT + matmul(smoothed.disturbance.D.mT, AP))
        cov = symmetrize(cov)
        lag_cov = matmul(system.transition, cov) + matmul(as_matrix(system.state_noise), C)
        moments = SmoothResult(smoothed.mean, cov, lag_cov[:-1])
        # Zero times the log-likelihood is NaN where the model is not valid.
        return jax.tree.map(lambda leaf: leaf + 0 * forward.log_likelihood, moments)

    return _with_both_passes(system, method, compute_moments)


def smooth(system: System, method: str) -> SmoothResult:
    """Returns the moments of the states given all the data; NaN if the model is not valid."""
    if method == "parallel":
        return _scan_smooth(system, method)
    return differentiable_dispatch(
        lambda system: SmoothResult(*kernels.smooth(system, method)),
        lambda system: _scan_smooth(system, method),
        lambda system: _scan_smooth(system, "direct"),
        system,
    )


def _scan_means(system: System, method: str) -> list[Array]:
    """Computes `smoothed_means` by the scans."""

    def select_means(forward: ForwardPass, smoothed: Smoothed) -> list[Array]:
        return [forward.log_likelihood, smoothed.mean + 0 * forward.log_likelihood]

    return _with_both_passes(system, method, select_means)


@jax.jit
def smoothed_means(system: System) -> list[Array]:
    """Returns the log-likelihood and the means (T, m), in a fraction of the time of `smooth`."""
    return differentiable_dispatch(
        lambda system: kernels.smoothed_means(system, "auto"),
        lambda system: _scan_means(system, "auto"),
        lambda system: _scan_means(system, "direct"),
        system,
    )
