"""The shares of a VAR's shocks in its forecast errors, and their parts in its history.

The parts are numbered. The k identified shocks come first. Part k is all the other shocks
together, which is the same however they are rotated. In a history, part k + 1 is the baseline.
"""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxssm.var.propagation import (
    ReducedForm,
    StructuralForm,
    iterate_responses,
    multiply_draws,
    push_lags,
    take_draws,
)


def sum_variances(structure: StructuralForm, steps: int, is_cumulative: np.ndarray) -> np.ndarray:
    """Returns the variances of the forecast errors that all a structure's shocks cause,
    Σ_{s ≤ h} Σ_j Θ[s]ᵢⱼ², as (steps + 1, rotations, series)."""
    squares = np.zeros((steps + 1, len(structure.draws), len(is_cumulative)))
    for block in structure.split_into_blocks(range(structure.num_shocks)):
        by_horizon = iterate_responses(structure, structure.impacts(block), steps, is_cumulative)
        for horizon, responses in enumerate(by_horizon):
            squares[horizon] += np.einsum("dij,dij->di", responses, responses)
    return np.cumsum(squares, axis=0, out=squares)


def iterate_variance_shares(
    structure: StructuralForm, shocks: Sequence[int], totals: np.ndarray, is_cumulative: np.ndarray
) -> Iterator[np.ndarray]:
    """Yields some shocks' shares (rotations, series, shocks) of the `totals`, horizon by horizon.

    Args:
        totals: the whole variances, as from `sum_variances`.
    """
    impacts = structure.impacts(shocks)
    by_horizon = iterate_responses(structure, impacts, len(totals) - 1, is_cumulative)
    variances = np.zeros((*totals.shape[1:], len(shocks)))
    for total, responses in zip(totals, by_horizon, strict=True):
        variances += responses**2
        yield variances / total[:, :, None]


class VARHistory(NamedTuple):
    """What a VAR of n variables went through in T periods.

    Attributes:
        values: (draws, lags + T, n), which start with the first period's lags. If they are the
            same in all draws, the first axis may have length one.
        exogenous: the regressors, (T, m), if there are any.
    """

    values: np.ndarray
    exogenous: np.ndarray | None = None

    def skip(self, periods: int) -> "VARHistory":
        """Returns the history without its first periods."""
        exogenous = None if self.exogenous is None else self.exogenous[periods:]
        return VARHistory(self.values[:, periods:], exogenous)


def _recover_shocks(structure: StructuralForm, errors: np.ndarray) -> np.ndarray:
    """Returns rotationᵀ root⁻¹ errors, (rotations, k), for errors (rotations, n)."""
    root = take_draws(structure.reduced.root, structure.draws)
    recursive_shocks = np.empty_like(errors)
    for i in range(errors.shape[1]):
        explained = np.einsum("dj,dj->d", root[:, i, :i], recursive_shocks[:, :i])
        recursive_shocks[:, i] = (errors[:, i] - explained) / root[:, i, i]
    return np.einsum("di,dik->dk", recursive_shocks, structure.rotations)


def _split_errors(structure: StructuralForm, errors: np.ndarray, parts: list[int]) -> np.ndarray:
    """Returns what some parts, in rising order, add to one period's errors: (rotations, n, parts).
    The baseline adds nothing."""
    k = structure.num_shocks
    shocks = _recover_shocks(structure, errors)
    identified = [part for part in parts if part < k]
    pulses = np.zeros((*errors.shape, len(parts)))
    pulses[:, :, : len(identified)] = structure.impacts(identified) * shocks[:, None, identified]
    if k in parts:
        rotated_back = structure.rotations @ shocks[:, :, None]
        explained = multiply_draws(structure.reduced.root, structure.draws, rotated_back)
        pulses[:, :, parts.index(k)] = errors - explained[:, :, 0]
    return pulses


def iterate_history(
    structures: Iterable[StructuralForm], history: VARHistory, parts: list[int]
) -> Iterator[np.ndarray]:
    """Yields some parts of the series, (rotations, series, parts), period by period.

    Each part follows the VAR, at each period's coefficients. A shock's part starts at zero, and is
    driven by its share of the errors. The baseline starts at the first lags, and is driven by the
    intercept and the regressors. So all the parts add up to the values.

    Args:
        structures: one for each period, all with the same `draws`.
        parts: in rising order.
    """
    regressors_by_part = None
    for period, structure in enumerate(structures):
        reduced = structure.reduced
        draws = structure.draws
        lag_rows = slice(1, 1 + reduced.size * reduced.lags)
        window = history.values[:, period : period + reduced.lags + 1]
        window = window[draws if len(window) > 1 else np.zeros_like(draws)]
        x = np.ones((len(draws), reduced.coefficients.shape[2], 1))
        x[:, lag_rows, 0] = window[:, -2::-1].reshape(len(draws), -1)
        if history.exogenous is not None:
            x[:, lag_rows.stop :, 0] = history.exogenous[period]
        errors = window[:, -1] - multiply_draws(reduced.coefficients, draws, x)[:, :, 0]

        is_baseline = np.array(parts) > structure.num_shocks
        if regressors_by_part is None:
            regressors_by_part = x * is_baseline
        regressors_by_part[:, lag_rows.stop :] = x[:, lag_rows.stop :] * is_baseline
        latest = multiply_draws(reduced.coefficients, draws, regressors_by_part)
        latest += _split_errors(structure, errors, parts)
        push_lags(regressors_by_part[:, lag_rows], latest)
        yield latest[:, reduced.num_factors :]


def measure_excursions(
    reduced_forms: Iterable[ReducedForm], draws: np.ndarray, history: VARHistory
) -> np.ndarray:
    """Returns how far each draw's baseline strays from the data, (draws,), as a multiple of how far
    the median draw's does, in the series where that is largest.

    Args:
        reduced_forms: one for each period.
    """
    # Where no shock is identified, part 0 is all of them, which is the data less the baseline.
    no_rotations = np.zeros((len(draws), history.values.shape[2], 0))
    structures = (StructuralForm(reduced, draws, no_rotations) for reduced in reduced_forms)
    distances = functools.reduce(np.maximum, map(np.abs, iterate_history(structures, history, [0])))
    return np.max(distances / np.median(distances, axis=0), axis=(1, 2))
