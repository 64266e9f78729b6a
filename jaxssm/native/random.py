"""Random numbers for the samplers: from a kernel on the CPU, where JAX's own are slow."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxssm.native import backend, kernel_call

KINDS = {"normal": 0, "uniform": 1, "gamma": 2}


@functools.partial(jax.jit, static_argnames=("shape", "kind"))
def _draw(key: Array, shapes: Array, shape: tuple[int, ...], kind: str) -> Array:
    def kernel(key: Array, shapes: Array) -> Array:
        arrays = shapes.ravel(), jax.random.key_data(key)
        (values,) = kernel_call.call("random", [(math.prod(shape),)], *arrays, option=KINDS[kind])
        return values.reshape(shape)

    def in_jax(key: Array, shapes: Array) -> Array:
        if kind == "gamma":
            return jax.random.gamma(key, shapes, shape, shapes.dtype)
        return getattr(jax.random, kind)(key, shape, shapes.dtype)

    return backend.dispatch(kernel, in_jax, key, shapes)


@functools.partial(jax.jit, static_argnames="count")
def split(key: Array, count: int = 2) -> list[Array]:
    """New keys. On a CPU each use of `jax.random.split` takes longer to compile than most steps."""

    def kernel(key: Array) -> list[Array]:
        data = jax.random.key_data(key)
        parts = kernel_call.call("split", [data.shape] * count, data)
        return [jax.random.wrap_key_data(part, impl=jax.random.key_impl(key)) for part in parts]

    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    return backend.dispatch(kernel, lambda key: list(jax.random.split(key, count)), key)


def seeds(seed: int, count: int) -> np.ndarray:
    """The data of some keys, made on the host. `from_seed` turns a row into a key."""
    return np.random.SeedSequence(seed).generate_state(2 * count).reshape(count, 2)


def key(seed: int) -> Array:
    """A key, without the two compilations of `jax.random.key`."""
    return from_seed(jax.device_put(seeds(seed, 1)[0]))


def from_seed(data: Array) -> Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return _draw(key, jnp.zeros(0, dtype), tuple(shape), "normal")


def uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return _draw(key, jnp.zeros(0, dtype), tuple(shape), "uniform")


def gamma(key: Array, shapes: Array) -> Array:
    """A draw with unit rate for each shape parameter. It has no derivative."""
    return _draw(key, jax.lax.stop_gradient(shapes), shapes.shape, "gamma")
