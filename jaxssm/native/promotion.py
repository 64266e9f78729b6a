"""The package's own arithmetic mixes dtypes and ranks as NumPy does, whatever a user has set."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Also a decorator, for rules of derivatives, which JAX may trace after their function has
    returned."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
