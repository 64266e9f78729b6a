"""A branch that stays a branch under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxssm.native import axes

_Output = TypeVar("_Output")


@jax.custom_batching.custom_vmap
def _any_in_batch(flag: Array) -> Array:
    """Returns the flag or, under `vmap`, whether it is true for any member of the batch."""
    return flag


@_any_in_batch.def_vmap
def _reduce_over_batch(axis_size: int, is_batched: list[bool], flag: Array) -> tuple[Array, bool]:
    # The call to itself serves an outer `vmap`. False says that the result has no batch axis.
    return _any_in_batch(jnp.any(flag)), False


def run_general_if(
    is_needed: ArrayLike, general: Callable[[], _Output], fast: Callable[[], _Output]
) -> _Output:
    """Runs `general` if some member of a batch needs it, and otherwise `fast`.

    `general` must be right for every input. `lax.cond` with a batched condition would run both.
    """
    return axes.cond(_any_in_batch(is_needed), general, fast, unbatched=True)
