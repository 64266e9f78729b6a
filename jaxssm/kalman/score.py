"""The log-likelihood and its exact gradient, from one forward and one backward scan.

The gradient is the expected gradient of log p(y, x) given y (Koopman and Shephard 1992). In the
letters of backward.py, for each period:

    d: u        H: ½ (u u' − d)        Z: u x̂' + Cov(H⁻¹ e, x)        y: −u
    c: r        Q: ½ (r r' − N)        A: r x̂' + Cov(Q⁻¹ η, x)

The start is a disturbance into x[0], so its mean and covariance take the formulas of c and Q.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.kalman.backward import Adjoint, RowMoments, Smoothed
from jaxssm.kalman.passes import Forward, Plan, run_backward, with_forward, with_plan
from jaxssm.kalman.reduce import ObservationScore, carry_back
from jaxssm.spec.system import System, is_full, variances


def _outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]


def _noise_score(mean: Array, information: Array, full: bool) -> Array:
    if full:
        return 0.5 * (_outer(mean, mean) - information)
    return 0.5 * (mean**2 - variances(information))[..., None, :]


def _observation_score(plan: Plan, smoothed: Smoothed) -> ObservationScore:
    if plan.reduced:
        moments = RowMoments(*(part[:, 0] for part in smoothed.rows))
        return carry_back(plan.original, plan.collapsed, moments, smoothed.mean)
    seen = plan.rows.seen
    u, d, cross = smoothed.rows
    if is_full(plan.rows.noise):
        noise = jnp.where(_outer(seen, seen), _noise_score(u, d, True)[:, 0], 0)
    else:
        noise = jnp.where(seen, _noise_score(u, d, False).reshape(seen.shape), 0)[:, None]
    u = u.reshape(seen.shape)
    return ObservationScore(u, _outer(u, smoothed.mean) + cross.reshape(*seen.shape, -1), noise)


def as_leaves(system: System, value: Array, gradients: Sequence[Array]) -> list[Array]:
    """Summed over time for an array that does not vary, and all NaN if the value is."""
    poison = value - value
    return [
        poison + (each if len(each) == len(leaf) else each.sum(axis=0, keepdims=True))
        for each, leaf in zip(gradients, jax.tree.leaves(system), strict=True)
    ]


def log_likelihood(system: System, method: str) -> Array:
    return with_plan(
        system, method, lambda plan: with_forward(system, plan, lambda f: f.log_likelihood)
    )


def value_and_score(system: System, method: str) -> tuple[Array, list[Array]]:
    """The log-likelihood and its gradient for each leaf of the system, all NaN if invalid."""

    def score(plan: Plan) -> tuple[Array, list[Array]]:
        def backward(forward: Forward) -> tuple[Array, Adjoint, Smoothed]:
            first, smoothed = run_backward(
                system, plan, forward, plan.reduced, not is_full(system.state_noise)
            )
            # D has a column for each entry of δ, and so a shape that depends on the branch.
            smoothed = smoothed._replace(disturbance=smoothed.disturbance._replace(D=first.r))
            return forward.log_likelihood, first._replace(D=first.r), smoothed

        value, first, smoothed = with_forward(system, plan, backward)
        rows = _observation_score(plan, smoothed)
        r, N, _ = smoothed.disturbance
        gradients = (
            -rows.u,
            rows.u,
            rows.design,
            rows.noise,
            _outer(r, smoothed.mean) + smoothed.cross,
            r,
            _noise_score(r, N, is_full(system.state_noise)),
            first.r,
            _noise_score(first.r, first.N, True),
        )
        return value, as_leaves(system, value, gradients)

    return with_plan(system, method, score)
