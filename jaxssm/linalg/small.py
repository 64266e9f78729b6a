"""Operations on the small matrices inside a scan.

Given only NumPy's arrays, `matmul`, `cholesky` and `lower_inverse` compute in NumPy, and so compile
nothing.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray, ArrayT
from jaxssm.programs.trees import array_namespace

# Up to this many multiplications, XLA fuses a product written as a sum into its neighbours,
# which beats calling a matrix routine.
_MAX_FUSED_MULTIPLICATIONS = 600


def mm(a: AnyArray, b: AnyArray) -> Array:
    """Returns a @ b for a matrix `a` and a matrix or vector `b`, in full precision everywhere."""
    if b.ndim == 1:
        return jnp.sum(a * b, axis=-1)
    if a.shape[1] == 1 or a.size * b.shape[1] <= _MAX_FUSED_MULTIPLICATIONS:
        return jnp.sum(a[:, :, None] * b, axis=1)
    return matmul(a, b)


def each_mm(a: AnyArray, b: AnyArray) -> Array:
    """Returns a[t] @ b[t] for each t along the leading axis.

    Over many periods, the sums of `mm` beat a matrix routine only for the smallest matrices.
    """
    return jax.vmap(mm)(a, b) if a.shape[1] <= 4 or a.shape[2] == 1 else matmul(a, b)


def matmul(a: AnyArray, b: AnyArray) -> Array:
    """Returns a @ b without the rounding to ten bits that GPUs apply to float32 by default."""
    if array_namespace(a, b) is np:
        return a @ b  # type: ignore[return-value]
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def symmetrize(matrices: ArrayT) -> ArrayT:
    """Returns (A + A') / 2 for each matrix A in (…, k, k)."""
    return 0.5 * (matrices + matrices.mT)


def diagonal(matrices: ArrayT) -> ArrayT:
    """Returns the diagonals (…, k) of matrices (…, k, k)."""
    return array_namespace(matrices).diagonal(matrices, axis1=-2, axis2=-1)


def lower_inverse(lower: ArrayT) -> ArrayT:
    """Returns the inverses of lower triangular matrices, (…, k, k)."""
    if lower.shape[-1] == 1:
        return 1 / lower
    if not isinstance(lower, Array):
        return np.tril(np.linalg.inv(lower))
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    return jax.lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def cholesky(matrices: ArrayT) -> ArrayT:
    """Returns the lower Cholesky factors of matrices (…, k, k); NaN unless positive definite."""
    xp = array_namespace(matrices)
    try:
        return xp.sqrt(matrices) if matrices.shape[-1] == 1 else xp.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return matrices * np.nan


def householder_qr(matrix: Array) -> tuple[Array, Array]:
    """Returns the reduced Q and R of a matrix of any rank. They have no derivative.

    A GPU's routine for Q takes a batch one matrix at a time. This forms Q from the reflections V as
    the first columns of I − V W V′, for a triangular W (Schreiber and Van Loan 1989).
    """
    packed, scales = jnp.linalg.qr(matrix, mode="raw")
    num_reflections = len(scales)
    identity_columns = jnp.eye(len(matrix), num_reflections, dtype=matrix.dtype)
    v = jnp.tril(packed.T[:, :num_reflections], -1) + identity_columns
    overlaps = scales * jnp.tril(matmul(v.T, v), -1)
    w = lower_inverse(identity_columns[:num_reflections] + overlaps).T * scales
    q = identity_columns - matmul(v, matmul(w, v[:num_reflections].T))
    return q, jnp.triu(packed.T[:num_reflections])


def block_diagonal(blocks: Sequence[AnyArray]) -> AnyArray:
    """Returns the matrix with these square blocks on its diagonal.

    The blocks that are NumPy's arrays make one constant, to which each of JAX's is added.
    """
    block_ends = np.cumsum([len(block) for block in blocks])
    size = block_ends[-1]
    constant_part = np.zeros((size, size))
    padded_blocks = []
    for block, end in zip(blocks, block_ends, strict=True):
        start = end - len(block)
        if isinstance(block, Array):
            padded_blocks.append(jnp.pad(block, (start, size - end)))
        else:
            constant_part[start:end, start:end] = block
    return sum(padded_blocks, constant_part)
