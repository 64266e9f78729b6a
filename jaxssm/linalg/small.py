"""Operations on the small matrices inside a scan.

`matmul`, `cholesky` and `lower_inverse` leave NumPy's arrays to NumPy.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.programs.trees import namespace

# Below this many multiplications, XLA fuses a product written as a sum into its neighbours,
# which beats calling a matrix routine.
_FUSED_PRODUCT = 600


def mm(a: Array, b: Array) -> Array:
    """a @ b for a matrix `a` and a matrix or vector `b`, at full precision on every device."""
    if b.ndim == 1:
        return jnp.sum(a * b, axis=-1)
    if a.shape[1] == 1 or a.size * b.shape[1] <= _FUSED_PRODUCT:
        return jnp.sum(a[:, :, None] * b, axis=1)
    return matmul(a, b)


def each_mm(a: Array, b: Array) -> Array:
    """`mm` along a leading axis. Over many periods, sums beat the routine only for the smallest."""
    return jax.vmap(mm)(a, b) if a.shape[1] <= 4 or a.shape[2] == 1 else matmul(a, b)


def matmul(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """a @ b without the rounding to ten bits that GPUs apply to float32 by default."""
    if namespace(a, b) is np:
        return a @ b  # type: ignore[return-value]
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def symmetrize(a: Array) -> Array:
    return 0.5 * (a + a.mT)


def diagonal(a: Array) -> Array:
    return namespace(a).diagonal(a, axis1=-2, axis2=-1)


def lower_inverse(lower: Array) -> Array:
    """The inverses of lower triangular matrices."""
    if lower.shape[-1] == 1:
        return 1 / lower
    if namespace(lower) is np:
        return np.tril(np.linalg.inv(lower))  # type: ignore[return-value]
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    return jax.lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def cholesky(a: Array) -> Array:
    """The lower Cholesky factors of positive definite matrices; NaN for any other."""
    xp = namespace(a)
    try:
        return xp.sqrt(a) if a.shape[-1] == 1 else xp.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        return a * np.nan


def householder_qr(a: Array) -> tuple[Array, Array]:
    """The reduced Q and R of a matrix of any rank. They have no derivative.

    A GPU's routine for Q takes a batch one matrix at a time. This forms it from the reflections V
    as I − V W V′ (Schreiber and Van Loan 1989).
    """
    packed, weights = jnp.linalg.qr(a, mode="raw")
    size = len(weights)
    first_columns = jnp.eye(len(a), size, dtype=a.dtype)
    reflections = jnp.tril(packed.T[:, :size], -1) + first_columns
    overlaps = weights * jnp.tril(matmul(reflections.T, reflections), -1)
    mixing = lower_inverse(first_columns[:size] + overlaps).T * weights
    basis = first_columns - matmul(reflections, matmul(mixing, reflections[:size].T))
    return basis, jnp.triu(packed.T[:size])


def block_diagonal(blocks: list[Any]) -> Any:
    """Of square blocks. Those that are NumPy arrays make one constant."""
    ends = np.cumsum([len(block) for block in blocks])
    matrix, traced = np.zeros((ends[-1], ends[-1])), []
    for block, end in zip(blocks, ends, strict=True):
        start = end - len(block)
        if isinstance(block, Array):
            traced.append(jnp.pad(block, (start, ends[-1] - end)))
        else:
            matrix[start:end, start:end] = block
    return sum(traced, matrix)
