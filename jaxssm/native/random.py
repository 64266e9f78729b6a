"""Random numbers for the samplers. On the CPU, where JAX's own are slow, a kernel draws them."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxssm.native import backend, kernel_call

# The option by which src/random.cc knows each distribution.
DISTRIBUTION_CODES = {"normal": 0, "uniform": 1, "gamma": 2}


@functools.partial(jax.jit, static_argnames=("shape", "distribution"))
def _draw(key: Array, concentrations: Array, shape: tuple[int, ...], distribution: str) -> Array:
    """Returns draws with the dtype of `concentrations`, which is empty but for the gamma."""

    def kernel(key: Array, concentrations: Array) -> Array:
        (draws,) = kernel_call.call(
            "random",
            [(math.prod(shape),)],
            concentrations.ravel(),
            jax.random.key_data(key),
            option=DISTRIBUTION_CODES[distribution],
        )
        return draws.reshape(shape)

    def draw_in_jax(key: Array, concentrations: Array) -> Array:
        if distribution == "gamma":
            return jax.random.gamma(key, concentrations, shape, concentrations.dtype)
        return getattr(jax.random, distribution)(key, shape, concentrations.dtype)

    return backend.dispatch(kernel, draw_in_jax, key, concentrations)


@functools.partial(jax.jit, static_argnames="count")
def split(key: Array, count: int = 2) -> list[Array]:
    """Returns `count` new keys.

    On a CPU, each use of `jax.random.split` takes longer to compile than most steps of a sampler.
    """

    def kernel(key: Array) -> list[Array]:
        key_data = jax.random.key_data(key)
        new_key_data = kernel_call.call("split", [key_data.shape] * count, key_data)
        return [
            jax.random.wrap_key_data(words, impl=jax.random.key_impl(key)) for words in new_key_data
        ]

    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    return backend.dispatch(kernel, lambda key: list(jax.random.split(key, count)), key)


def make_key_data(seed: int, count: int) -> np.ndarray:
    """Returns the data of some keys, (count, 2), made on the host.

    `key_from_data` turns a row into a key.
    """
    return np.random.SeedSequence(seed).generate_state(2 * count).reshape(count, 2)


def key(seed: int) -> Array:
    """Returns a key, without the two compilations of `jax.random.key`."""
    (key_data,) = make_key_data(seed, 1)
    return key_from_data(jax.device_put(key_data))


def key_from_data(key_data: Array) -> Array:
    """Returns the key that two 32-bit words stand for."""
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")


def normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draws standard normals."""
    return _draw(key, jnp.zeros(0, dtype), tuple(shape), "normal")


def uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draws uniformly between zero and one."""
    return _draw(key, jnp.zeros(0, dtype), tuple(shape), "uniform")


def gamma(key: Array, concentrations: Array) -> Array:
    """Draws a gamma variable with unit rate for each shape parameter. It has no derivative."""
    return _draw(key, jax.lax.stop_gradient(concentrations), concentrations.shape, "gamma")
