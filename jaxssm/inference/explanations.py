"""Says why a concrete call has no result."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.kalman import diagnosis, likelihood
from jaxssm.laplace.mode import first_signal
from jaxssm.precision import diagnosis as precision_diagnosis
from jaxssm.programs.trees import is_traced
from jaxssm.spec import non_gaussian
from jaxssm.spec.kinds import linear_part, linear_system
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted


def _beyond(row: Any) -> str:
    return (
        f"observation indexes an array past its end at period {row}. Give it a value for every "
        "period, those of a forecast included."
    )


def _explain_non_gaussian(model: NonGaussian, y: Array, method: str, labels: Any) -> str:
    y = jnp.asarray(y)
    signal, system = first_signal(model, y), linear_system(model, y)
    faults = {k: np.asarray(own) for k, own in non_gaussian.faults(model, y, signal).items()}
    faults["start"] = ~np.isfinite(non_gaussian.observation_terms(model, y, signal))
    for kind in "beyond", "partial", "unknown", "support", "start":
        if faults[kind].any():
            row = int(np.argmax(faults[kind]))
            date = "" if labels is None or row >= len(labels) else f" ({labels[row]})"
            value = f"y[{row}]{date} is {np.asarray(y)[row]}"
            return {
                "beyond": _beyond(row),
                "partial": f"Row {row}{date} of y is partly missing, but is one event.",
                "unknown": f"{value}, but its distribution has a parameter that is NaN, or is not "
                "valid at the initial mean of the state.",
                "support": f"{value}, which has no density: it lies outside the support of its "
                "distribution. A count must be whole, and from zero up to its trials.",
                "start": f"{value}, which has no density at the initial mean of the state. Move "
                "that mean.",
            }[kind]
    within = np.asarray(non_gaussian.is_within(model, jnp.arange(len(y), dtype=jnp.int32)))
    if method == "forecast" and not within.all():
        return _beyond(np.argmin(within))
    unit = diagnosis.with_unit_noise(system, np.any(~np.isnan(y), axis=1).reshape(-1))
    if not np.isfinite(likelihood.log_likelihood(unit, "auto")):
        return diagnosis.explain(unit, model.signal.state_names)
    if method == "precision":
        order = precision_diagnosis.companion_order(model.signal)
        fault = precision_diagnosis.structural_fault(unit, order)
        if fault:
            return (
                f'This method needs the band, but {fault} The method "auto", without df, does not.'
            )
    return (
        "Newton's method found no mode of the states. The data may not determine a diffuse state, "
        "as when all counts are zero."
    )


def raise_if_nan(
    result: Array, model: Any, y: Any, method: str = "auto", given: Any = None
) -> None:
    """`given` is y as the user gave it, whose dates the message may name."""
    if is_traced(result) or not np.isnan(result).any():
        return
    if isinstance(model, NonGaussian):
        labels = given.index if hasattr(given, "iloc") else None
        raise ValueError(_explain_non_gaussian(model, y, method, labels))
    system, linear = linear_system(model, y), linear_part(model)
    if not np.isfinite(likelihood.log_likelihood(system, "auto")):
        raise ValueError(diagnosis.explain(system, linear.state_names))
    if isinstance(model, Restricted):
        fault = precision_diagnosis.structural_fault(system, 1)
        raise ValueError(
            f"This Restricted model cannot be served: {fault}"
            if fault
            else "No state inside the region was found: it is empty, or too small or far to find."
        )
    if method == "parallel":
        raise ValueError(
            "The parallel method cannot serve this model: an observation has no variance given the "
            f"state of the period before. {precision_diagnosis.ALTERNATIVE}"
        )
    if method == "precision":
        raise ValueError(
            precision_diagnosis.explain(system, precision_diagnosis.companion_order(model))
        )
    raise ValueError(diagnosis.explain(system, linear.state_names))
