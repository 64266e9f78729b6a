"""Block-banded factors, solves and inverses as scans: the definition of the C++ kernels.

A band has shape (T, p + 1, b, b), and `band[t, k]` is block (t + k, t). Reshaped to
((p + 1) b, b), `band[t]` is the panel of column t: the diagonal block above the p blocks below it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.linalg.small import each_mm, lower_inverse, matmul, mm, symmetrize
from jaxssm.native import axes

# Up to this block size, elimination written out beats a call to LAPACK in the loop.
_UNROLLED = 8


def trimmed(band: Array) -> Array:
    """The band with zeros for the blocks that lie past the end of the matrix."""
    inside = jnp.arange(band.shape[0])[:, None] + jnp.arange(band.shape[1]) < len(band)
    return jnp.where(inside[..., None, None], band, 0)


def completed(band: Array) -> Array:
    """The trimmed band, with each diagonal block made symmetric from its lower triangle."""
    first = band[:, :1]
    first = jnp.where(np.tri(band.shape[-1], dtype=bool), first, first.mT)
    return trimmed(jnp.concatenate([first, band[:, 1:]], axis=1))


def _panels(band: Array) -> Array:
    return band.reshape(len(band), -1, band.shape[-1])


def _factor_panel(panel: Array) -> Array:
    size = panel.shape[1]
    if size > _UNROLLED:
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
    """The band of the lower factor; all NaN unless the matrix is positive definite."""
    size = band.shape[-1]
    rest = (band.shape[1] - 1) * size

    def step(updates: Array, panel: Array) -> tuple[Array, Array]:
        updates = jnp.pad(updates, (0, size))
        panel = _factor_panel(panel - updates[:, :size])
        return updates[size:, size:] + mm(panel[size:], panel[size:].T), panel

    _, panels = axes.scan(step, jnp.zeros((rest, rest), band.dtype), _panels(completed(band)))
    return jnp.where(jnp.isnan(panels).any(), jnp.nan, panels.reshape(band.shape))


def solve_lower(factor: Array, right: Array) -> Array:
    """L⁻¹ right, for a right side of shape (T, b, k)."""
    size = factor.shape[-1]

    def step(updates: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse, below, right = now
        updates = jnp.pad(updates, ((0, size), (0, 0)))
        solved = mm(inverse, right - updates[:size])
        return updates[size:] + mm(below, solved), solved

    below = _panels(factor)[:, size:]
    start = jnp.zeros((below.shape[1], right.shape[2]), right.dtype)
    return axes.scan(step, start, (lower_inverse(factor[:, 0]), below, right))[1]


def solve_upper(factor: Array, right: Array) -> Array:
    """L'⁻¹ right."""

    def step(later: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse, below, right = now
        solved = mm(inverse.T, right - mm(below.T, later))
        return jnp.concatenate([solved, later])[: len(later)], solved

    below = _panels(factor)[:, factor.shape[-1] :]
    start = jnp.zeros((below.shape[1], right.shape[2]), right.dtype)
    return axes.scan(step, start, (lower_inverse(factor[:, 0]), below, right), reverse=True)[1]


def inverse(factor: Array) -> Array:
    """The band of S = (L L')⁻¹, from S L = L'⁻¹, whose right side is upper triangular."""
    inverses = lower_inverse(factor[:, 0])
    links = matmul(_panels(factor)[:, factor.shape[-1] :], inverses)
    rest = links.shape[1]

    def step(window: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        own, link = now
        below = -mm(window, link)
        panel = jnp.concatenate([symmetrize(own - mm(link.T, below)), below])
        wider = jnp.concatenate([panel, jnp.concatenate([below.T, window])], axis=1)
        return wider[:rest, :rest], panel

    start = jnp.zeros((rest, rest), factor.dtype)
    arrays = matmul(inverses.mT, inverses), links
    return axes.scan(step, start, arrays, reverse=True)[1].reshape(factor.shape)


def shifted(array: Array, offset: int) -> Array:
    """Moved `offset` places down its first axis, with zeros coming in."""
    offset = max(-len(array), min(offset, len(array)))
    zero = jnp.zeros((), array.dtype)
    return jax.lax.pad(array, zero, [(offset, -offset, 0)] + [(0, 0, 0)] * (array.ndim - 1))


def multiply_lower(band: Array, right: Array, skip: int = 0) -> Array:
    """L right, without the first `skip` block diagonals."""
    offsets = range(skip, min(band.shape[1], len(band)))
    return sum((shifted(each_mm(band[:, k], right), k) for k in offsets), jnp.zeros_like(right))


def multiply_upper(band: Array, right: Array) -> Array:
    """L' right."""
    offsets = range(min(band.shape[1], len(band)))
    return sum((each_mm(band[:, k].mT, shifted(right, -k)) for k in offsets), jnp.zeros_like(right))


def multiply_symmetric(band: Array, right: Array) -> Array:
    band = completed(band)
    return multiply_upper(band, right) + multiply_lower(band, right, skip=1)
