"""What the three kinds of model have in common."""

import jax.numpy as jnp
from jax import Array

from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted
from jaxssm.spec.system import System, assemble

AnyModel = LinearGaussian | NonGaussian | Restricted


def linear_part(model: AnyModel) -> LinearGaussian:
    if not isinstance(model, AnyModel):
        raise TypeError(
            f"model must be a jaxssm.LinearGaussian, NonGaussian or Restricted, "
            f"not {type(model).__name__}."
        )
    if isinstance(model, NonGaussian):
        return model.signal
    return model.model if isinstance(model, Restricted) else model


def linear_system(model: AnyModel, y: Array) -> System:
    """For a `NonGaussian`, that of its signal, with no data."""
    blank = jnp.full((len(y), linear_part(model).num_series), jnp.nan, jnp.result_type(y))
    return assemble(linear_part(model), blank if isinstance(model, NonGaussian) else jnp.asarray(y))
