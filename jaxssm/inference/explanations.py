"""Finds out why a concrete call gave NaN, and raises an error that says so."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxssm.aliases import AnyArray, DataInput
from jaxssm.kalman import diagnosis, likelihood
from jaxssm.laplace.mode import first_signal
from jaxssm.precision import diagnosis as precision_diagnosis
from jaxssm.programs.trees import is_traced
from jaxssm.spec import non_gaussian
from jaxssm.spec.kinds import AnyModel, linear_part, linear_system
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted


def _explain_short_array(period: int) -> str:
    return (
        f"observation indexes an array past its end at period {period}. Give it a value for every "
        "period, those of a forecast included."
    )


def _explain_row(fault: str, row: int, y: AnyArray, dates: pd.Index | None) -> str:
    """Returns the message for a row of y that has no density.

    `fault` is a key of `non_gaussian.find_density_faults`, or "start".
    """
    date = "" if dates is None or row >= len(dates) else f" ({dates[row]})"
    subject = f"y[{row}]{date} is {np.asarray(y)[row]}"
    messages = {
        "beyond": _explain_short_array(row),
        "partial": (
            f"Row {row}{date} of y is partly missing, but is one event: observation gives its "
            "series one joint density. Give all of the row, or mark all of it as NaN."
        ),
        "unknown": (
            f"{subject}, but its distribution has a parameter that is NaN, or is not valid at the "
            "initial mean of the state."
        ),
        "support": (
            f"{subject}, which has no density: it lies outside the support of its distribution. A "
            "count must be whole, and from zero up to its trials."
        ),
        "start": (
            f"{subject}, which has no density at the initial mean of the state. Move that mean."
        ),
    }
    return messages[fault]


def _explain_non_gaussian(
    model: NonGaussian, y: AnyArray, method: str, dates: pd.Index | None
) -> str:
    """Returns the first cause that applies: the data, the linear part, the method or the mode."""
    y = jnp.asarray(y)
    signal = first_signal(model, y)
    system = linear_system(model, y)
    faulty_rows = {
        fault: np.asarray(mask)
        for fault, mask in non_gaussian.find_density_faults(model, y, signal).items()
    }
    faulty_rows["start"] = ~np.isfinite(non_gaussian.observation_terms(model, y, signal))
    for fault in "beyond", "partial", "unknown", "support", "start":
        if faulty_rows[fault].any():
            return _explain_row(fault, int(np.argmax(faulty_rows[fault])), y, dates)
    # Those checks skip rows without data, but a forecast calls `observation` for such rows too.
    is_covered = np.asarray(
        non_gaussian.has_observation_rows(model, jnp.arange(len(y), dtype=jnp.int32))
    )
    if method == "forecast" and not is_covered.all():
        return _explain_short_array(int(np.argmin(is_covered)))
    has_data = np.any(~np.isnan(y), axis=1).reshape(-1)
    unit_noise_system = diagnosis.with_unit_noise(system, has_data)
    if not np.isfinite(likelihood.log_likelihood(unit_noise_system, "auto")):
        return diagnosis.explain_nan_likelihood(unit_noise_system, model.signal.state_names)
    if method == "precision":
        order = precision_diagnosis.companion_order(model.signal)
        if band_fault := precision_diagnosis.find_structural_fault(unit_noise_system, order):
            return (
                f"This method needs the banded precision of the states, but {band_fault} "
                'The method "auto", without df, does not.'
            )
    return (
        "Newton's method found no mode of the states. The data may not determine a diffuse state, "
        "as when all counts are zero."
    )


def raise_if_nan(
    output: AnyArray,
    model: AnyModel,
    y: AnyArray,
    method: str = "auto",
    original_y: DataInput | None = None,
) -> None:
    """Raises a ValueError that names the cause if a concrete output holds NaN.

    Args:
        output: an array that was computed from the model and y.
        model: the state space model.
        y: the data, (T, n).
        method: the method that computed it, or "forecast" if it covers periods without data.
        original_y: y as the user gave it, whose dates the message may name.
    """
    if is_traced(output) or not np.isnan(output).any():
        return
    if isinstance(model, NonGaussian):
        dates = getattr(original_y, "index", None) if hasattr(original_y, "iloc") else None
        raise ValueError(_explain_non_gaussian(model, y, method, dates))
    system = linear_system(model, y)
    state_names = linear_part(model).state_names
    if not np.isfinite(likelihood.log_likelihood(system, "auto")):
        raise ValueError(diagnosis.explain_nan_likelihood(system, state_names))
    if isinstance(model, Restricted):
        if band_fault := precision_diagnosis.find_structural_fault(system, 1):
            raise ValueError(f"The states of this Restricted model cannot be drawn: {band_fault}")
        raise ValueError(
            "No state inside the region was found: it is empty, or too small or far to find."
        )
    if method == "parallel":
        raise ValueError(
            "The parallel method cannot be used for this model: an observation has no variance "
            f"given the state of the period before. {precision_diagnosis.OTHER_METHODS_ADVICE}"
        )
    if method == "precision":
        order = precision_diagnosis.companion_order(model)
        raise ValueError(precision_diagnosis.explain_missing_band(system, order))
    raise ValueError(diagnosis.explain_nan_likelihood(system, state_names))
