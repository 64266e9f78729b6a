"""Digests that tell whether two runs compute the same thing."""

import hashlib
from collections.abc import Iterator

import jax
import numpy as np

from jaxssm.aliases import AnyArray
from jaxssm.unstable import ClosedJaxpr, Jaxpr


def is_random_key(array: AnyArray) -> bool:
    """Returns whether the array holds JAX's typed random keys, which NumPy cannot."""
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def as_numpy(array: AnyArray) -> np.ndarray:
    """Returns a NumPy array of the values, or of the bits of random keys."""
    return np.asarray(jax.random.key_data(array) if is_random_key(array) else array)


def _find_constants(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[AnyArray]:
    """Yields the arrays that a jaxpr, or one inside it, closes over."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        for parameter in jax.tree.leaves(equation.params):
            if isinstance(parameter, Jaxpr | ClosedJaxpr):
                yield from _find_constants(parameter)


def digest(tree: object) -> str:
    """Returns the SHA-256, in hex, of the traced programs, arrays and plain values in a pytree."""
    hasher = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.stages.Traced):
            # JAX 0.12 leaves large constants out of the text.
            program = leaf.lower().as_text(), *_find_constants(leaf.jaxpr)
            hasher.update(digest(program).encode())
        elif hasattr(leaf, "dtype"):
            hasher.update(repr(leaf.shape).encode() + as_numpy(leaf).tobytes())
        else:
            hasher.update(repr(leaf).encode())
    return hasher.hexdigest()
