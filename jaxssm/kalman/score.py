"""The log-likelihood and its exact gradient, from one forward and one backward scan.

The gradient is the expected gradient of log p(y, x) given y (Koopman and Shephard 1992). In the
letters of backward.py, and with x̂ the smoothed mean, the gradient in each period's arrays is:

    obs_intercept      u                          state_intercept    r
    obs_noise, H       ½ (u u' − d)               state_noise, Q     ½ (r r' − N)
    design, Z          u x̂' + Cov(H⁻¹ e, x)       transition, A      r x̂' + Cov(Q⁻¹ η, x)
    y                  −u

The start is a disturbance into x[0], so its mean and covariance take the formulas of the state's
intercept and noise.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.kalman.backward import Adjoint, RowMoments, Smoothed
from jaxssm.kalman.passes import FilterPlan, ForwardPass, run_backward, with_forward, with_plan
from jaxssm.kalman.reduce import ObservationScore, score_original_rows
from jaxssm.spec.system import System, is_full, variances


def _outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]


def _noise_score(mean: Array, information: Array, full: bool) -> Array:
    """Returns ½ (mean mean' − information): in full, (…, k, k), or its diagonal, (…, 1, k)."""
    if full:
        return 0.5 * (_outer(mean, mean) - information)
    return 0.5 * (mean**2 - variances(information))[..., None, :]


def _observation_score(plan: FilterPlan, smoothed: Smoothed) -> ObservationScore:
    """Returns the gradients in the intercept, design and noise of the original rows."""
    if plan.is_reduced:
        moments = RowMoments(*(field[:, 0] for field in smoothed.rows))
        return score_original_rows(plan.original_rows, plan.is_collapsed, moments, smoothed.mean)
    is_observed = plan.rows.is_observed
    u, d, cross_cov = smoothed.rows
    if is_full(plan.rows.noise):
        are_both_observed = _outer(is_observed, is_observed)
        noise_score = jnp.where(are_both_observed, _noise_score(u, d, full=True)[:, 0], 0)
    else:
        variance_score = _noise_score(u, d, full=False).reshape(is_observed.shape)
        noise_score = jnp.where(is_observed, variance_score, 0)[:, None]
    u = u.reshape(is_observed.shape)
    design_score = _outer(u, smoothed.mean) + cross_cov.reshape(*is_observed.shape, -1)
    return ObservationScore(u, design_score, noise_score)


def match_leaves(system: System, log_likelihood: Array, gradients: Sequence[Array]) -> list[Array]:
    """Returns the gradients in the shapes of the system's leaves; NaN if the log-likelihood is.

    The gradient in an array that does not vary is summed over the periods.
    """
    zero_or_nan = log_likelihood - log_likelihood
    leaf_gradients = []
    for gradient, leaf in zip(gradients, jax.tree.leaves(system), strict=True):
        if len(gradient) != len(leaf):
            gradient = gradient.sum(axis=0, keepdims=True)
        leaf_gradients.append(zero_or_nan + gradient)
    return leaf_gradients


def log_likelihood(system: System, method: str) -> Array:
    """Returns the log-likelihood from the forward scan alone, or NaN if the model is not valid."""

    def run(plan: FilterPlan) -> Array:
        return with_forward(system, plan, lambda forward: forward.log_likelihood)

    return with_plan(system, method, run)


def value_and_score(system: System, method: str) -> tuple[Array, list[Array]]:
    """Returns the log-likelihood and its gradient in each leaf; all NaN if the model is invalid."""
    has_full_state_noise = is_full(system.state_noise)

    def run(plan: FilterPlan) -> tuple[Array, list[Array]]:
        def smooth(forward: ForwardPass) -> tuple[Array, Adjoint, Smoothed]:
            start_adjoint, smoothed = run_backward(
                system,
                plan,
                forward,
                as_one_block=plan.is_reduced,
                diagonal_only=not has_full_state_noise,
            )
            # D has a column for each entry of δ, so its shape differs between the branches of the
            # start. The score does not need it, so an array of fixed shape takes its place.
            placeholder = start_adjoint.r
            smoothed = smoothed._replace(disturbance=smoothed.disturbance._replace(D=placeholder))
            return forward.log_likelihood, start_adjoint._replace(D=placeholder), smoothed

        log_likelihood, start_adjoint, smoothed = with_forward(system, plan, smooth)
        observation_score = _observation_score(plan, smoothed)
        r, N, _ = smoothed.disturbance
        gradients = (
            -observation_score.u,  # y
            observation_score.u,  # obs_intercept
            observation_score.design,
            observation_score.noise,
            _outer(r, smoothed.mean) + smoothed.cross_cov,  # transition
            r,  # state_intercept
            _noise_score(r, N, has_full_state_noise),  # state_noise
            start_adjoint.r,  # mean
            _noise_score(start_adjoint.r, start_adjoint.N, full=True),  # cov
        )
        return log_likelihood, match_leaves(system, log_likelihood, gradients)

    return with_plan(system, method, run)
