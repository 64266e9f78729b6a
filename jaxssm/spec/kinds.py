"""Functions that take a model of any of the three kinds."""

import jax.numpy as jnp

from jaxssm.aliases import AnyArray
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian
from jaxssm.spec.restricted import Restricted
from jaxssm.spec.system import System, assemble

AnyModel = LinearGaussian | NonGaussian | Restricted


def linear_part(model: AnyModel) -> LinearGaussian:
    """Returns the model itself, a `NonGaussian`'s signal, or a `Restricted` without its region."""
    if not isinstance(model, AnyModel):
        raise TypeError(
            f"model must be a jaxssm.LinearGaussian, NonGaussian or Restricted, "
            f"not {type(model).__name__}."
        )
    if isinstance(model, NonGaussian):
        return model.signal
    return model.model if isinstance(model, Restricted) else model


def linear_system(model: AnyModel, y: AnyArray) -> System:
    """Returns the `System` of the model's linear part and y, (T, n).

    The signal of a `NonGaussian` is never observed, so all the data of its system are missing.
    """
    linear = linear_part(model)
    all_missing = jnp.full((len(y), linear.num_series), jnp.nan, jnp.result_type(y))
    return assemble(linear, all_missing if isinstance(model, NonGaussian) else jnp.asarray(y))
