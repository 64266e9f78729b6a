"""Says why a model has no banded precision, for the error that the user gets."""

import jax.numpy as jnp
import numpy as np

from jaxssm.precision.terms import is_companion, make_data_density, make_prior
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.system import System

OTHER_METHODS_ADVICE = 'Use method="univariate" or "auto", which serve every linear Gaussian model.'
_COMPANION_FORM_RULE = (
    "Fewer disturbances than states are served only in companion form: each of the r disturbances "
    "drives one of the first r states, and the other states are their lags."
)


def companion_order(model: LinearGaussian, advice: str = OTHER_METHODS_ADVICE) -> int:
    """Returns the number of lags that the state holds, going by shapes alone.

    If the shapes fit no companion form, it raises a `ValueError` that ends with `advice`.
    """
    m = model.num_states
    num_disturbances = m if model.selection is None else min(m, model.selection.shape[-1])
    if m % num_disturbances:
        raise ValueError(
            f"The precision method cannot serve {m} states with {num_disturbances} disturbances. "
            f"{_COMPANION_FORM_RULE} {advice}"
        )
    return m // num_disturbances


def find_structural_fault(system: System, order: int) -> str | None:
    """Returns the end of a sentence that says why a system has no band, or None if it has one.

    The system must be valid, and not traced.
    """
    prior = make_prior(system, order)
    if not is_companion(system, order):
        return f"its state noise is singular. {_COMPANION_FORM_RULE}"
    if not np.isfinite(prior.noise).all():
        return (
            "its state noise is singular, so the states have no precision matrix. For lagged "
            "states, give the companion form a `selection` of shape (m, r)."
        )
    if not np.isfinite(prior.start).all():
        return "the covariance of its first state is singular."
    if not jnp.isfinite(make_data_density(system).constant):
        return "its observation noise is zero or singular."
    return None


def explain_missing_band(system: System, order: int) -> str:
    """Returns a message with the cause of a NaN, for a system that the Kalman filter can serve."""
    fault = find_structural_fault(system, order)
    if fault is None:
        fault = "its variances differ so much in size that the band would lose most of its digits."
    return f"The precision method cannot serve this model: {fault} {OTHER_METHODS_ADVICE}"
