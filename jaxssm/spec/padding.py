"""Periods without data after the end of a model, which leave its likelihood as it is."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxssm.native import devices
from jaxssm.programs.lengthening import lengthened
from jaxssm.programs.lengths import padded, shared_length
from jaxssm.spec.linear_gaussian import time_varying
from jaxssm.spec.non_gaussian import NonGaussian


def padded_length(model: Any, periods: int, method: str = "auto", moments: bool = False) -> int:
    """The length at which to compute the likelihood or, with `moments`, to smooth."""
    if isinstance(model, NonGaussian):  # Its density is worked out in the padding too.
        return shared_length(periods)
    if method == "precision":  # The band of an explosive model would lose its digits.
        return periods
    if method == "parallel" or not devices.has_kernels():
        return shared_length(periods)
    arrays = [getattr(model, name) for name in time_varying(model)]
    size = model.num_series + sum(int(np.prod(array.shape[1:])) for array in arrays)
    return shared_length(periods, size + 2 * model.num_states**2 * moments)


def padded_model(model: Any, periods: int, length: int) -> Any:
    """A concrete model whose arrays repeat their last period. None if its observation function
    mixes the periods."""
    if isinstance(model, NonGaussian):
        parts = (
            lengthened(model.observation, periods, length),
            padded_model(model.signal, 0, length),
        )
        return parts[0] and eqx.tree_at(lambda own: (own.observation, own.signal), model, parts)
    if not (names := list(time_varying(model))):
        return model
    arrays = [padded(getattr(model, name), length) for name in names]
    return eqx.tree_at(lambda own: [getattr(own, name) for name in names], model, arrays)
