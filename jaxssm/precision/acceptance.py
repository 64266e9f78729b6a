"""The Metropolis–Hastings decision, which every sampler makes here."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.native import random

T = TypeVar("T")


def decide(key: Array, log_ratio: Array) -> tuple[Array, Array]:
    """For each ratio: whether to move, and the chance of it. A ratio of NaN rejects."""
    chance = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    return random.uniform(key, chance.shape, chance.dtype) < chance, chance


def accept(key: Array, log_ratio: Array, new: T, old: T) -> tuple[T, Array]:
    """The next point, and the mean chance that it was `new`.

    An array of ratios decides the leading axes of the point entry by entry.
    """
    taken, chance = decide(key, log_ratio)

    def choose(a: Array, b: Array) -> Array:
        return jnp.where(taken.reshape(taken.shape + (1,) * (jnp.ndim(a) - taken.ndim)), a, b)

    return jax.tree.map(choose, new, old), jnp.mean(chance)
