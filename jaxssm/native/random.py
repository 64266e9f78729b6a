"""Random numbers for the samplers: from a kernel on the CPU, where JAX's own are slow."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxssm.native import backend

KINDS = {"normal": 0, "uniform": 1, "gamma": 2}


@functools.partial(jax.jit, static_argnames=("shape", "kind"))
def _draw(key: Array, shapes: Array, shape: tuple[int, ...], kind: str) -> Array:
    def kernel(key: Array, shapes: Array) -> Array:
        arrays = shapes.ravel(), jax.random.key_data(key)
        (values,) = backend.call("random", [(math.prod(shape),)], *arrays, option=KINDS[kind])
        return values.reshape(shape)

    def in_jax(key: Array, shapes: Array) -> Array:
        if kind == "gamma":
            return jax.random.gamma(key, shapes, shape, shapes.dtype)
        return getattr(jax.random, kind)(key, shape, shapes.dtype)

    return backend.dispatch(kernel, in_jax, key, shapes)


def normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return _draw(key, jnp.zeros(0, dtype), tuple(shape), "normal")


def uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return _draw(key, jnp.zeros(0, dtype), tuple(shape), "uniform")


def gamma(key: Array, shapes: Array) -> Array:
    """A draw with unit rate for each shape parameter. It has no derivative."""
    return _draw(key, jax.lax.stop_gradient(shapes), shapes.shape, "gamma")
