"""The Metropolis–Hastings decision, which every sampler makes here."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.native import random

T = TypeVar("T")


def decide(key: Array, log_ratio: Array) -> tuple[Array, Array]:
    """Returns, for each ratio, whether to accept and the probability min(1, ratio) of doing so.

    A ratio of NaN is rejected.
    """
    probability = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    is_accepted = random.uniform(key, probability.shape, probability.dtype) < probability
    return is_accepted, probability


def accept(key: Array, log_ratio: Array, new: T, old: T) -> tuple[T, Array]:
    """Returns the chain's next point, `new` or `old`, and the mean probability of acceptance.

    A point is a pytree. An array of ratios decides the leading axes of its arrays entry by entry.
    """
    is_accepted, probability = decide(key, log_ratio)

    def choose(new_array: Array, old_array: Array) -> Array:
        trailing_axes = (1,) * (jnp.ndim(new_array) - is_accepted.ndim)
        mask = is_accepted.reshape(is_accepted.shape + trailing_axes)
        return jnp.where(mask, new_array, old_array)

    return jax.tree.map(choose, new, old), jnp.mean(probability)
