"""Shocks that are identified by the signs of their responses, and by zeros.

A shock is a column q of a rotation, and each restricted response is a linear function r @ q. The
target is the joint distribution

    posterior(reduced form) × uniform(rotation), conditioned on all the restrictions.

So a reduced form counts in proportion to its chance of meeting them (Rubio-Ramírez, Waggoner and
Zha, 2010). Zeros have no chance, and are conditioned on as a limit: q is within ε of the subspace
that meets its zeros, and ε goes to zero.

The columns are drawn in turn, each uniformly among those that meet its zeros and are orthogonal to
the earlier ones, as by Arias, Rubio-Ramírez and Waggoner (2018). That alone would depend on the
order of the shocks. The weight det(Z P Zᵀ)^(−1/2) corrects it, where Z is an orthonormal basis of
the rows that must be zero, and P projects off the earlier columns. It is one if each shock's zeros
are among those of the shocks before it. The weights of that paper aim at another target, a density
on the structural coefficients, which changes with the units of the data.

After each column the survivors are resampled. So the costs of several shocks add, where those of
plain rejection would multiply.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxssm.mcmc.chunks import split_into_chunks
from jaxssm.var.propagation import ReducedForm, StructuralForm, iterate_responses

# There are as many rotations as draws, or the least multiple of that which reaches this.
_MIN_ROTATIONS = 1000
# The search for one shock ends when its candidates have held this many numbers: a few seconds.
_MAX_NUMBERS = 2**27


class SignTable(NamedTuple):
    """Restrictions on responses, with an entry for each in the first four arrays.

    Attributes:
        shocks, series, horizons: the position of the response.
        signs: 1, −1 or 0.
        is_cumulative: whether each series' responses are summed over the horizons, (series,).
    """

    shocks: np.ndarray
    series: np.ndarray
    horizons: np.ndarray
    signs: np.ndarray
    is_cumulative: np.ndarray

    def select(self, is_kept: np.ndarray) -> "SignTable":
        """Returns some of the restrictions."""
        *entries, is_cumulative = self
        shocks, series, horizons, signs = (entry[is_kept] for entry in entries)
        return SignTable(shocks, series, horizons, signs, is_cumulative)

    def count_zeros(self) -> np.ndarray:
        """Returns each shock's number of zeros."""
        return np.bincount(self.shocks, self.signs == 0).astype(int)

    def order_shocks(self) -> np.ndarray:
        """Returns the order in which to draw the shocks: the most zeros first, which need the most
        room, and then the most signs."""
        return np.lexsort((-np.bincount(self.shocks), -self.count_zeros()))


class SignSearch(NamedTuple):
    """What a search for rotations gave.

    Attributes:
        structure: the draws, or None if no candidate for some shock met its signs.
        shares: for each shock that was reached, in the order of the search, the share of its
            candidates that met its signs. Their product is the share that meets them all.
        num_candidates: how many were tried for the last of those shocks.
    """

    structure: StructuralForm | None
    shares: dict[int, float]
    num_candidates: int


def _build_rows(reduced: ReducedForm, draws: np.ndarray, table: SignTable) -> np.ndarray:
    """Returns the rows r of the restrictions, (draws, restrictions, rotated shocks). Each has
    length one, and its sign is turned so that r @ q must be positive or zero."""
    recursive = StructuralForm.recursive(reduced, draws)
    rows = np.empty((len(draws), len(table.signs), reduced.num_rotated))
    steps = int(table.horizons.max())
    for block in recursive.split_into_blocks(range(reduced.num_rotated)):
        columns = slice(block[0], block[-1] + 1)
        impacts = recursive.impacts(block)
        by_horizon = iterate_responses(recursive, impacts, steps, table.is_cumulative)
        for horizon, responses in enumerate(by_horizon):
            is_due = table.horizons == horizon
            rows[:, is_due, columns] = responses[:, table.series[is_due]]
    lengths = np.linalg.norm(rows, axis=2, keepdims=True)
    rows /= np.where(lengths > 0, lengths, 1)
    rows[:, table.signs < 0] *= -1
    return rows


def _span_excluded(earlier: np.ndarray, zero_rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns an orthonormal basis of the directions that a new column must be orthogonal to,
    (rotations, m, j + zeros), and the importance weights, (rotations,).

    Args:
        earlier: the columns so far, (rotations, m, j).
        zero_rows: (rotations, zeros, m).
    """
    if not zero_rows.shape[1]:
        return earlier, np.ones(len(earlier))
    zero_basis, _ = np.linalg.qr(zero_rows.mT)
    basis, triangle = np.linalg.qr(np.concatenate([earlier, zero_basis], axis=2))
    volumes = np.abs(np.diagonal(triangle, axis1=1, axis2=2).prod(axis=1))
    return basis, 1 / volumes


def _try_columns(
    rng: np.random.Generator,
    sign_rows: np.ndarray,
    draws: np.ndarray,
    excluded: np.ndarray,
    num_tries: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Tries the same number of uniform columns for each unfinished rotation.

    A column is as likely as its negative, so one with every sign wrong is turned round.

    Args:
        sign_rows: (draws of the reduced form, signs, m).
        draws: which of those goes with each rotation.
        excluded: as from `_span_excluded`.

    Returns:
        For each column that meets the signs, the position of its rotation, and itself, (…, m).
    """
    _, num_signs, m = sign_rows.shape
    parents = []
    columns = []
    for chunk in split_into_chunks(len(draws), num_tries * max(m, num_signs)):
        basis = excluded[chunk]
        candidates = rng.standard_normal((len(basis), m, num_tries))
        if basis.shape[2]:
            candidates -= basis @ (basis.mT @ candidates)
        responses = sign_rows[draws[chunk]] @ candidates
        is_right = (responses > 0).all(axis=1)
        parent, attempt = np.nonzero(is_right | (responses < 0).all(axis=1))
        accepted = candidates[parent, :, attempt]
        scales = np.where(is_right[parent, attempt], 1, -1) / np.linalg.norm(accepted, axis=1)
        parents.append(chunk.start + parent)
        columns.append(accepted * scales[:, None])
    return np.concatenate(parents), np.concatenate(columns)


def _search_columns(
    rng: np.random.Generator, sign_rows: np.ndarray, draws: np.ndarray, excluded: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Repeats `_try_columns` until there are as many columns as rotations, or the budget is spent.
    It returns them all, in the order of their rotations, and the number of tries for each."""
    count = len(draws)
    max_tries = max(1, _MAX_NUMBERS // (count * max(sign_rows.shape[1:])))
    rounds = []
    num_accepted = 0
    num_tries = 0
    while num_accepted < count and num_tries < max_tries:
        expected_tries = math.ceil(1.05 * num_tries * count / max(num_accepted, 1))
        new_total = max(1, min(expected_tries, 16 * num_tries, max_tries))
        rounds.append(_try_columns(rng, sign_rows, draws, excluded, new_total - num_tries))
        num_accepted += len(rounds[-1][0])
        num_tries = new_total
    parents, columns = (np.concatenate(arrays) for arrays in zip(*rounds, strict=True))
    order = np.argsort(parents, stable=True)
    return parents[order], columns[order], num_tries


def _resample(rng: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    """Returns `count` positions in proportion to their weights, by systematic resampling."""
    edges = np.cumsum(weights)
    points = (rng.uniform() + np.arange(count)) * (edges[-1] / count)
    return np.searchsorted(edges[:-1], points)


def _assemble(
    reduced: ReducedForm, draws: np.ndarray, columns: np.ndarray, order: Sequence[int] | np.ndarray
) -> StructuralForm:
    """Returns the form of columns (rotations, m, k) that are in the `order` of the search."""
    rotations = np.zeros((len(draws), reduced.size, len(order)))
    rotations[:, : reduced.num_rotated, order] = columns
    return StructuralForm(reduced, draws, rotations)


def identify_by_signs(reduced: ReducedForm, table: SignTable, seed: int) -> SignSearch:
    """Draws pairs of a reduced form and a rotation that meet the restrictions. A point estimate is
    no draw, and is left out."""
    rng = np.random.default_rng(seed)
    all_draws = np.arange(len(reduced.root))
    rows = _build_rows(reduced, all_draws, table)
    proper_draws = all_draws[int(reduced.has_estimate) :]
    draws = np.repeat(proper_draws, math.ceil(_MIN_ROTATIONS / len(proper_draws)))
    count = len(draws)
    earlier = np.zeros((count, reduced.num_rotated, 0))
    order = table.order_shocks()
    shares = {}
    for shock in order.tolist():
        is_zero = (table.shocks == shock) & (table.signs == 0)
        is_sign = (table.shocks == shock) & (table.signs != 0)
        excluded, weights = _span_excluded(earlier, rows[:, is_zero][draws])
        parents, columns, num_tries = _search_columns(rng, rows[:, is_sign], draws, excluded)
        shares[shock] = float(weights[parents].sum() / (num_tries * weights.sum()))
        if not len(parents):
            return SignSearch(None, shares, num_tries * count)
        survivors = _resample(rng, weights[parents], count)
        draws = draws[parents[survivors]]
        earlier = np.concatenate([earlier[parents[survivors]], columns[survivors, :, None]], axis=2)
    structure = _assemble(reduced._replace(has_estimate=False), draws, earlier, order)
    return SignSearch(structure, shares, num_tries * count)


def carry_rotations(
    structure: StructuralForm, reduced: ReducedForm, table: SignTable
) -> StructuralForm:
    """Returns the same rotations for the reduced form of another date. If there are zeros, each
    column in turn moves to the nearest that meets them at that date."""
    if table.signs.all():
        return structure._replace(reduced=reduced)
    zeros = table.select(table.signs == 0)
    rows = _build_rows(reduced, structure.draws, zeros)
    earlier = np.zeros((len(rows), reduced.num_rotated, 0))
    order = table.order_shocks()
    for shock in order:
        excluded, _ = _span_excluded(earlier, rows[:, zeros.shocks == shock])
        column = structure.rotations[:, : reduced.num_rotated, shock, None]
        column = column - excluded @ (excluded.mT @ column)
        column /= np.linalg.norm(column, axis=1, keepdims=True)
        earlier = np.concatenate([earlier, column], axis=2)
    return _assemble(reduced, structure.draws, earlier, order)


def meets_signs(structure: StructuralForm, table: SignTable) -> np.ndarray:
    """Returns whether each rotation meets all the signs, (rotations,)."""
    signs = table.select(table.signs != 0)
    rows = _build_rows(structure.reduced, structure.draws, signs)
    columns = structure.rotations[:, : structure.reduced.num_rotated, signs.shocks]
    return (np.einsum("drm,dmr->dr", rows, columns) > 0).all(axis=1)
