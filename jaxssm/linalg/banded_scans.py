"""Block-banded factors, solves and inverses as scans: the definition of the C++ kernels.

A band has shape (T, p + 1, b, b), and `band[t, k]` is block (t + k, t). Reshaped to
((p + 1) b, b), `band[t]` is the panel of column t: the diagonal block above the p blocks below it.
A `factor` is the band of a lower triangular L, and a right side has shape (T, b, k).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.linalg.small import each_mm, lower_inverse, matmul, mm, symmetrize
from jaxssm.native import axes

# Up to this block size, elimination written out beats a call to LAPACK in the loop.
_MAX_UNROLLED_SIZE = 8


def zero_past_end(band: Array) -> Array:
    """Returns the band with zeros for the blocks that lie past the end of the matrix."""
    block_rows = jnp.arange(band.shape[0])[:, None] + jnp.arange(band.shape[1])
    is_in_matrix = block_rows < len(band)
    return jnp.where(is_in_matrix[..., None, None], band, 0)


def complete_band(band: Array) -> Array:
    """Returns the band with symmetric diagonal blocks, and zeros past the end of the matrix.

    Only the lower triangle of a diagonal block is read.
    """
    diagonal_blocks = band[:, :1]
    is_lower = np.tri(band.shape[-1], dtype=bool)
    symmetric_blocks = jnp.where(is_lower, diagonal_blocks, diagonal_blocks.mT)
    return zero_past_end(jnp.concatenate([symmetric_blocks, band[:, 1:]], axis=1))


def _as_panels(band: Array) -> Array:
    return band.reshape(len(band), -1, band.shape[-1])


def _factor_panel(panel: Array) -> Array:
    """Returns [L; B L'⁻¹] for a panel [D; B], where L is the Cholesky factor of the block D."""
    size = panel.shape[1]
    if size > _MAX_UNROLLED_SIZE:
        lower = jax.lax.linalg.cholesky(panel[:size], symmetrize_input=False)
        below = jax.lax.linalg.triangular_solve(lower, panel[size:], lower=True, transpose_a=True)
        return jnp.concatenate([lower, below])
    columns = []
    for j in range(size):
        column = jnp.where(np.arange(len(panel)) >= j, panel[:, j] / jnp.sqrt(panel[j, j]), 0)
        panel -= column[:, None] * column[:size]
        columns.append(column)
    return jnp.stack(columns, axis=1)


def cholesky(band: Array) -> Array:
    """Returns the band of the lower factor; all NaN unless the matrix is positive definite.

    The scan carries what the columns so far subtract from the next p block columns, (p b, p b).
    """
    size = band.shape[-1]
    rows_below = (band.shape[1] - 1) * size

    def factor_column(updates: Array, panel: Array) -> tuple[Array, Array]:
        updates = jnp.pad(updates, (0, size))
        panel = _factor_panel(panel - updates[:, :size])
        return updates[size:, size:] + mm(panel[size:], panel[size:].T), panel

    no_updates = jnp.zeros((rows_below, rows_below), band.dtype)
    _, panels = axes.scan(factor_column, no_updates, _as_panels(complete_band(band)))
    return jnp.where(jnp.isnan(panels).any(), jnp.nan, panels.reshape(band.shape))


def solve_lower(factor: Array, right: Array) -> Array:
    """Returns L⁻¹ right, by forward substitution."""
    size = factor.shape[-1]

    def substitute(updates: Array, column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        diagonal_inverse, below, right_block = column
        updates = jnp.pad(updates, ((0, size), (0, 0)))
        solution_block = mm(diagonal_inverse, right_block - updates[:size])
        return updates[size:] + mm(below, solution_block), solution_block

    below = _as_panels(factor)[:, size:]
    no_updates = jnp.zeros((below.shape[1], right.shape[2]), right.dtype)
    _, solution = axes.scan(substitute, no_updates, (lower_inverse(factor[:, 0]), below, right))
    return solution


def solve_upper(factor: Array, right: Array) -> Array:
    """Returns L'⁻¹ right, by back substitution. The scan carries the p later blocks of it."""

    def substitute(later_blocks: Array, column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        diagonal_inverse, below, right_block = column
        solution_block = mm(diagonal_inverse.T, right_block - mm(below.T, later_blocks))
        return jnp.concatenate([solution_block, later_blocks])[: len(later_blocks)], solution_block

    below = _as_panels(factor)[:, factor.shape[-1] :]
    past_the_end = jnp.zeros((below.shape[1], right.shape[2]), right.dtype)
    columns = lower_inverse(factor[:, 0]), below, right
    _, solution = axes.scan(substitute, past_the_end, columns, reverse=True)
    return solution


def inverse(factor: Array) -> Array:
    """Returns the band of S = (L L')⁻¹, from S L = L'⁻¹, whose right side is upper triangular.

    Let L's panel t be [D; B], let G = B D⁻¹, and let W be the window of S over the next p blocks.
    Then S's panel t is [D'⁻¹ D⁻¹ + G' W G; −W G].
    """
    diagonal_inverses = lower_inverse(factor[:, 0])
    gains = matmul(_as_panels(factor)[:, factor.shape[-1] :], diagonal_inverses)
    rows_below = gains.shape[1]

    def invert_column(window: Array, column: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot_inverse, gain = column
        below = -mm(window, gain)
        panel = jnp.concatenate([symmetrize(pivot_inverse - mm(gain.T, below)), below])
        wider_window = jnp.concatenate([panel, jnp.concatenate([below.T, window])], axis=1)
        return wider_window[:rows_below, :rows_below], panel

    past_the_end = jnp.zeros((rows_below, rows_below), factor.dtype)
    columns = matmul(diagonal_inverses.mT, diagonal_inverses), gains
    _, panels = axes.scan(invert_column, past_the_end, columns, reverse=True)
    return panels.reshape(factor.shape)


def shift_first_axis(array: Array, offset: int) -> Array:
    """Returns the array moved `offset` rows down, or up if it is negative, with zeros coming in."""
    offset = max(-len(array), min(offset, len(array)))
    zero = jnp.zeros((), array.dtype)
    return jax.lax.pad(array, zero, [(offset, -offset, 0)] + [(0, 0, 0)] * (array.ndim - 1))


def multiply_lower(band: Array, right: Array, skip: int = 0) -> Array:
    """Returns L right, for the L that has this band without its first `skip` block diagonals."""
    product = jnp.zeros_like(right)
    for k in range(skip, min(band.shape[1], len(band))):
        product = product + shift_first_axis(each_mm(band[:, k], right), k)
    return product


def multiply_upper(band: Array, right: Array) -> Array:
    """Returns L' right, for the lower triangular L that has this band."""
    product = jnp.zeros_like(right)
    for k in range(min(band.shape[1], len(band))):
        product = product + each_mm(band[:, k].mT, shift_first_axis(right, -k))
    return product


def multiply_symmetric(band: Array, right: Array) -> Array:
    """Returns M right, for the symmetric M whose lower triangle has this band."""
    band = complete_band(band)
    return multiply_upper(band, right) + multiply_lower(band, right, skip=1)
