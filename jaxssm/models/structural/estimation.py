"""Maximum likelihood for a `Structural`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxssm.fit.likelihood import Likelihood
from jaxssm.fit.mle import maximise
from jaxssm.fit.space import checked_parameters, joined
from jaxssm.fit.verdict import Status
from jaxssm.inference.likelihood import log_likelihood
from jaxssm.models.structural.form import Form
from jaxssm.models.structural.parameters import Free
from jaxssm.programs.lengths import padded


class Estimate(NamedTuple):
    values: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    log_likelihood: float
    num_params: int
    status: Status


def _spread(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        return np.broadcast_to(value, shape)
    except ValueError:
        raise ValueError(f"init[{name!r}] has shape {np.shape(value)}: expected {shape}.") from None


def estimated(
    form: Form, free: dict[str, Free], y: np.ndarray, init: Mapping[str, Any], most: int
) -> Estimate:
    if unknown := [name for name in init if name not in free]:
        raise ValueError(f"init names {unknown}, but the parameters are {list(free)}.")
    if not free:  # as in a regression of counts
        return Estimate({}, {}, float(log_likelihood(form({}), y)), 0, Status.CONVERGED)
    start, space = checked_parameters(
        {k: _spread(k, init.get(k, own.start), own.start.shape) for k, own in free.items()},
        {name: own.support for name, own in free.items()},
    )
    length = form.length_for(len(y))
    target, rows = Likelihood(form.over(length), space), padded(y, length, np.nan)
    found = maximise(target, rows, joined(start), most, continuous=form.is_gaussian)
    if found.status == Status.INVALID_START:
        log_likelihood(form(start), y)  # raises, with the cause
    values, errors = (
        space.by_name(x.astype(jnp.result_type(float))) for x in (found.values, found.errors)
    )
    return Estimate(
        values, errors, -float(found.search.loss), len(found.search.x), Status(found.status)
    )
