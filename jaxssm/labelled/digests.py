"""Digests that tell whether two runs compute the same thing."""

import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxssm.unstable import ClosedJaxpr, Jaxpr


def is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def as_numpy(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def constants(program: Any) -> Iterator[Any]:
    """The arrays that a jaxpr, or one inside it, closes over."""
    yield from getattr(program, "consts", ())
    for equation in program.eqns:
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, Jaxpr | ClosedJaxpr):
                yield from constants(inner)


def _bytes(leaf: Any) -> bytes:
    if isinstance(leaf, jax.stages.Traced):
        # JAX 0.12 leaves large constants out of the text.
        return digest((leaf.lower().as_text(), *constants(leaf.jaxpr))).encode()
    if not hasattr(leaf, "dtype"):
        return repr(leaf).encode()
    return repr(leaf.shape).encode() + as_numpy(leaf).tobytes()


def digest(tree: Any) -> str:
    """Of the traced programs, arrays and plain values in a pytree."""
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        found.update(_bytes(leaf))
    return found.hexdigest()
