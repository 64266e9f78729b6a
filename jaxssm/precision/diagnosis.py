"""Says why a model has no banded precision."""

import jax.numpy as jnp
import numpy as np

from jaxssm.precision.terms import is_companion, make_evidence, make_prior
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.system import System

ALTERNATIVE = 'method="univariate" and "auto" serve every linear Gaussian model.'
_COMPANION = (
    "Fewer disturbances than states are served only in companion form: each disturbance drives "
    "one of the first r states, and the others are their lags."
)


def companion_order(model: LinearGaussian, alternative: str = ALTERNATIVE) -> int:
    """The number of lags that the state holds, going by shapes alone."""
    m = model.num_states
    size = m if model.selection is None else min(m, model.selection.shape[-1])
    if m % size:
        raise ValueError(
            f"The precision method cannot serve {m} states with {size} disturbances. "
            f"{_COMPANION} {alternative}"
        )
    return m // size


def structural_fault(system: System, order: int) -> str | None:
    """What keeps a concrete, valid system from having a band, if anything."""
    prior = make_prior(system, order)
    if not is_companion(system, order):
        return f"its state noise is singular. {_COMPANION}"
    if not np.isfinite(prior.noise).all():
        return (
            "its state noise is singular, so the states have no precision matrix. For lagged "
            "states, give the companion form a `selection` of shape (m, r)."
        )
    if not np.isfinite(prior.start).all():
        return "the covariance of its first state is singular."
    if not jnp.isfinite(make_evidence(system).constant):
        return "its observation noise is zero or singular."
    return None


def explain(system: System, order: int) -> str:
    """The cause of a NaN, for a system that the Kalman filter can serve."""
    fault = structural_fault(system, order) or (
        "its variances differ so much in size that the band would lose most of its digits."
    )
    return f"The precision method cannot serve this model: {fault} {ALTERNATIVE}"
