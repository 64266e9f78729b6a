"""A branch that stays a branch under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.native import axes

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Array) -> Array:
    return flag


@_in_any_lane.def_vmap
def _reduce_lanes(axis_size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _in_any_lane(jnp.any(flag)), False


def general_if(needed: Array, general: Callable[[], T], fast: Callable[[], T]) -> T:
    """Runs `general`, which is right for every input, only if some member of a batch needs it.

    `lax.cond` with a batched condition would run both.
    """
    return axes.cond(_in_any_lane(needed), general, fast, unbatched=True)
