"""Whether a VAR is stable, without an eigensolver, so that it runs on any device.

Small systems take the Schur–Cohn test of det(I − Σ A[k] z^(k+1)). That loses digits where several
roots lie near the unit circle, so such cases, and larger systems, square the companion matrix
until its norm or its trace settles the matter.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.native import axes


def _by_squaring(blocks: Array) -> Array:
    """A norm below one proves stability, and a trace above the order instability."""
    n, size, count = blocks.shape
    shift = np.broadcast_to(
        np.eye(size - n, size, dtype=blocks.dtype)[..., None], (size - n, size, count)
    )

    def square(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        power, stable, open_, rounds = carry
        stable |= open_ & (jnp.sum(power**2, axis=(0, 1)) < 1)
        open_ &= ~stable & (jnp.abs(jnp.trace(power)) <= size)
        power = jnp.where(open_, power, 0)
        return jnp.sum(power[:, :, None] * power, axis=1), stable, open_, rounds + 1

    most = jnp.finfo(blocks.dtype).nmant - 2
    start = (
        jnp.concatenate([blocks, shift]),
        jnp.zeros(count, bool),
        jnp.ones(count, bool),
        jnp.int32(0),
    )
    return axes.while_loop(lambda c: c[2].any() & (c[3] < most), square, start)[1]


def _determinant(blocks: Array) -> list[Array]:
    """The coefficients of z, z², …"""
    n, size, count = blocks.shape
    total = [jnp.zeros(count, blocks.dtype)] * (size + 1)
    for columns in itertools.permutations(range(n)):
        sign = (-1) ** sum(a > b for a, b in itertools.combinations(columns, 2))
        product = {0: jnp.full(count, sign, blocks.dtype)}
        for i, j in enumerate(columns):
            longer = dict(product) if i == j else {}
            for (degree, value), k in itertools.product(product.items(), range(size // n)):
                longer[degree + k + 1] = (
                    longer.get(degree + k + 1, 0) - value * blocks[i, k * n + j]
                )
            product = longer
        total = [value + product.get(degree, 0) for degree, value in enumerate(total)]
    return total[1:]


def _settled(blocks: Array, stable: Array, unsure: Array) -> Array:
    """Squares only the doubtful cases, a few at a time, since they are rare."""

    def some(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen = jnp.flatnonzero(carry[1], size=min(len(stable), 64))
        found = _by_squaring(blocks[..., chosen])
        return carry[0].at[chosen].set(found), carry[1].at[chosen].set(False)

    return axes.while_loop(lambda c: c[1].any(), some, (stable, unsure))[0]


def is_stable(coefficients: Array) -> Array:
    """For (…, n, n lags) matrices [A[0], A[1], …]: whether all roots lie inside the circle."""
    *batch, n, size = coefficients.shape
    blocks = jnp.moveaxis(coefficients.reshape(-1, n, size), 0, -1)
    if n > 3 or size > 12:
        return _by_squaring(blocks).reshape(batch)
    polynomial = jnp.stack(_determinant(blocks))
    stable, room = jnp.ones(blocks.shape[2], bool), jnp.ones(blocks.shape[2], blocks.dtype)
    for _ in range(size):
        rest, last = polynomial[:-1], polynomial[-1]
        margin = (1 - last) * (1 + last)
        room *= jnp.where(stable, jnp.minimum(jnp.abs(margin), 1), 1)
        stable &= margin > 0
        polynomial = (rest - last * rest[::-1]) / margin
    return _settled(blocks, stable, room < 1e4 * jnp.finfo(blocks.dtype).eps).reshape(batch)
