"""Lets the package's arithmetic mix dtypes and ranks as NumPy does, whatever a user has set."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Sets JAX's default rules for mixing dtypes and ranks, in a `with` block or as a decorator.

    A custom derivative needs the decorator, as JAX may trace it after its function has returned.
    """
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
