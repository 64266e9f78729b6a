"""Tests whether a VAR is stable, without an eigensolver, so that it runs on any device.

Small systems take the Schur–Cohn test of det(I − Σ A[k] z^(k+1)). That loses digits where several
roots lie near the unit circle, so such cases, and larger systems, square the companion matrix
until its norm or its trace settles the matter.

The private functions take N systems as `matrices`, (n, n lags, N), with the batch axis last.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.native import axes


def _is_stable_by_squaring(matrices: Array) -> Array:
    """Returns whether each system is stable, (N,), from the powers of its companion matrix.

    A norm below one proves stability, and a trace above the matrix's order proves instability. A
    system that neither test settles counts as unstable.
    """
    n, order, num_systems = matrices.shape
    shift = np.eye(order - n, order, dtype=matrices.dtype)
    shift_rows = np.broadcast_to(shift[..., None], (order - n, order, num_systems))
    max_rounds = jnp.finfo(matrices.dtype).nmant - 2

    def is_unfinished(carry: tuple[Array, Array, Array, Array]) -> Array:
        _, _, undecided, rounds = carry
        return undecided.any() & (rounds < max_rounds)

    def test_and_square(
        carry: tuple[Array, Array, Array, Array],
    ) -> tuple[Array, Array, Array, Array]:
        power, stable, undecided, rounds = carry
        stable |= undecided & (jnp.sum(power**2, axis=(0, 1)) < 1)
        undecided &= ~stable & (jnp.abs(jnp.trace(power)) <= order)
        power = jnp.where(undecided, power, 0)
        return jnp.sum(power[:, :, None] * power, axis=1), stable, undecided, rounds + 1

    companion = jnp.concatenate([matrices, shift_rows])
    start = companion, jnp.zeros(num_systems, bool), jnp.ones(num_systems, bool), jnp.int32(0)
    _, stable, _, _ = axes.while_loop(is_unfinished, test_and_square, start)
    return stable


def _determinant_polynomial(matrices: Array) -> list[Array]:
    """Returns the coefficients, each (N,), of z, z², … in det(I − Σ A[k] z^(k+1)).

    It sums Leibniz's formula: a signed product of n elements for each permutation of the columns.
    """
    n, order, num_systems = matrices.shape
    coefficients = [jnp.zeros(num_systems, matrices.dtype)] * (order + 1)
    for columns in itertools.permutations(range(n)):
        num_inversions = sum(a > b for a, b in itertools.combinations(columns, 2))
        # A polynomial, as its coefficients by their degrees.
        product = {0: jnp.full(num_systems, (-1) ** num_inversions, matrices.dtype)}
        for i, j in enumerate(columns):
            next_product = dict(product) if i == j else {}  # The identity's part of element (i, j).
            for degree, coefficient in product.items():
                for k in range(order // n):
                    term = coefficient * matrices[i, k * n + j]
                    next_product[degree + k + 1] = next_product.get(degree + k + 1, 0) - term
            product = next_product
        coefficients = [total + product.get(degree, 0) for degree, total in enumerate(coefficients)]
    return coefficients[1:]


def _retest_doubtful(matrices: Array, stable: Array, doubtful: Array) -> Array:
    """Returns `stable` with the doubtful cases decided by squaring.

    Such cases are rare, so it squares only those, a few at a time.
    """

    def has_doubtful(carry: tuple[Array, Array]) -> Array:
        _, doubtful = carry
        return doubtful.any()

    def retest_some(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        stable, doubtful = carry
        indices = jnp.flatnonzero(doubtful, size=min(len(stable), 64))
        answers = _is_stable_by_squaring(matrices[..., indices])
        return stable.at[indices].set(answers), doubtful.at[indices].set(False)

    stable, _ = axes.while_loop(has_doubtful, retest_some, (stable, doubtful))
    return stable


def is_stable(coefficients: Array) -> Array:
    """Returns whether all eigenvalues of each VAR's companion matrix lie inside the unit circle.

    `coefficients` is (…, n, n lags): the matrices [A[0], A[1], …] side by side. The result is (…).
    """
    *batch_shape, n, order = coefficients.shape
    matrices = jnp.moveaxis(coefficients.reshape(-1, n, order), 0, -1)
    if n > 3 or order > 12:
        return _is_stable_by_squaring(matrices).reshape(batch_shape)
    num_systems = matrices.shape[2]
    polynomial = jnp.stack(_determinant_polynomial(matrices))
    stable = jnp.ones(num_systems, bool)
    # Each step divides by its margin, so a small product of margins means that digits were lost.
    margin_product = jnp.ones(num_systems, matrices.dtype)
    for _ in range(order):
        earlier, last = polynomial[:-1], polynomial[-1]
        margin = (1 - last) * (1 + last)
        margin_product *= jnp.where(stable, jnp.minimum(jnp.abs(margin), 1), 1)
        stable &= margin > 0
        polynomial = (earlier - last * earlier[::-1]) / margin
    doubtful = margin_product < 1e4 * jnp.finfo(matrices.dtype).eps
    return _retest_doubtful(matrices, stable, doubtful).reshape(batch_shape)
