"""Finds the blind spots that leave diffuse states undetermined, and gives those a fixed start.

Each cell's signal is linear in the first values of the diffuse states, with a row of loadings. A
direction of those values is undetermined if it lies in the null space of the rows of all the cells
that carry information. Pinning one state for each such direction determines all the others.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.models.common.blind_spots import FULL, UNSEEN, ZERO, BlindSpots, Spot, mark_cells
from jaxssm.models.common.inputs import Inputs
from jaxssm.programs.trees import TreeFunction
from jaxssm.spec import non_gaussian
from jaxssm.spec.diffuse import diffuse_states, loadings_on_initial_states
from jaxssm.spec.initial import Initial, start_masks
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.non_gaussian import NonGaussian


class PinnedBuild(NamedTuple):
    """A `build` in whose model some diffuse `states` start at a fixed value instead."""

    build: TreeFunction[AnyModel]
    states: tuple[int, ...]

    def __call__(
        self, params: Mapping[str, Array], regressors: Mapping[Hashable, Array]
    ) -> AnyModel:
        model = self.build(params, regressors)
        initial = linear_part(model).initial
        num_states = model.num_states
        is_free = ~np.isin(np.arange(num_states), self.states)
        is_diffuse, is_stationary = start_masks(initial, num_states)
        mean = (
            np.zeros(num_states, jnp.result_type(float)) if initial.mean is None else initial.mean
        )
        cov = None if initial.cov is None else initial.cov * np.outer(is_free, is_free)
        pinned_initial = Initial(mean, cov, diffuse=is_diffuse & is_free, stationary=is_stationary)
        if isinstance(model, NonGaussian):
            return eqx.tree_at(lambda model: model.signal.initial, model, pinned_initial)
        return eqx.tree_at(lambda model: model.initial, model, pinned_initial)


def _tolerance() -> float:
    """Returns the size below which a singular value counts as zero, at JAX's present precision."""
    return float(jnp.finfo(float).eps) ** 0.5


def _null_space(matrix: np.ndarray) -> np.ndarray:
    """Returns an orthonormal basis (k, nullity) of the null space of a matrix (rows, k). The
    tolerance is absolute, so the matrix's columns must be of length one at most."""
    size = matrix.shape[1]
    # The rows of zeros make the triangle square, however few rows the matrix has.
    triangle = np.linalg.qr(np.vstack([matrix, np.zeros((size, size))]), mode="r")
    _, singular_values, right_vectors = np.linalg.svd(triangle)
    return right_vectors[singular_values < _tolerance()].T


def _can_diverge(projections: np.ndarray, signs: np.ndarray) -> bool:
    """Returns whether one direction takes each of some signals to the infinity of its sign.

    That is so if some d has signs[i] * projections[i] @ d > 0 for all i: a linear program.
    """
    from scipy.optimize import linprog  # It is slow to import.

    rows = signs[:, None] * projections / np.linalg.norm(projections, axis=1, keepdims=True)
    rows = np.unique(rows.round(9), axis=0)
    solution = linprog(np.zeros(rows.shape[1]), -rows, -np.ones(len(rows)), bounds=(None, None))
    return solution.success


def _choose_pivots(null_space: np.ndarray) -> list[int]:
    """Chooses a row of the basis for each of its columns, by Gram–Schmidt with pivoting: each is
    the longest row once those before it are projected out."""
    remainder = null_space.copy()
    pivots = []
    for _ in range(remainder.shape[1]):
        pivot = int(np.argmax(np.sum(remainder**2, axis=1).round(9)))
        pivots.append(pivot)
        pivot_row = remainder[pivot]
        remainder -= np.outer(remainder @ pivot_row, pivot_row) / (pivot_row @ pivot_row)
    return pivots


def _has_counts(model: AnyModel) -> bool:
    """Returns whether the model's observations are discrete."""
    if not isinstance(model, NonGaussian):
        return False
    signal = jnp.zeros(model.signal.num_series)
    return bool(
        non_gaussian.observation_distribution(model, signal, jnp.int32(0)).support.is_discrete
    )


def find_undetermined(model: AnyModel, inputs: Inputs, spots: list[Spot]) -> BlindSpots:
    """Returns those of the candidate `spots` whose signal the other data leave free.

    If anything else is free too, as the coefficient of a regressor of zeros is, it returns none,
    and the fit names that cause.
    """
    is_observed = inputs.frame.notna().to_numpy()
    states = diffuse_states(model)
    if not len(states) or linear_part(model).num_series != is_observed.shape[1]:
        return BlindSpots()
    if not _has_counts(model):
        spots = [spot for spot in spots if spot.kind == UNSEEN]
    loadings = np.array(list(loadings_on_initial_states(model, states, np.ones_like(is_observed))))
    column_norms = np.linalg.norm(loadings, axis=0)
    loadings = loadings / np.where(column_norms > 0, column_norms, 1)
    loadings = loadings.reshape(*is_observed.shape, -1)  # (T, series, diffuse states)

    def mark_kinds(*kinds: str) -> np.ndarray:
        """Returns a mask of the cells of the remaining spots of these kinds."""
        chosen_spots = [spot for spot in spots if spot.kind in kinds]
        return mark_cells(chosen_spots, is_observed.shape, inputs.regressors)

    # A candidate that is dropped returns its cells to the data, which may determine another.
    while spots:
        null_space = _null_space(loadings[is_observed & ~mark_kinds(ZERO, FULL)])
        projections = loadings @ null_space
        threshold = 10 * _tolerance() * np.linalg.norm(loadings, axis=2)
        is_free = np.linalg.norm(projections, axis=2) > threshold
        free_spots = [
            spot
            for spot in spots
            if is_free[spot.mark_rows(len(is_observed), inputs.regressors), spot.series].all()
        ]
        if free_spots != spots:
            spots = free_spots
            continue
        is_certain = is_observed & mark_kinds(ZERO, FULL)
        if is_certain.any():
            signs = np.where(mark_kinds(FULL), 1, -1)
            if not _can_diverge(projections[is_certain], signs[is_certain]):
                spots = [spot for spot in spots if spot.kind == UNSEEN]
                continue
        if not null_space.size or _null_space(projections[mark_kinds(UNSEEN, ZERO, FULL)]).size:
            break  # Either nothing is free, or something is free that the spots do not explain.
        pinned = tuple(states[_choose_pivots(null_space)].tolist())
        num_without_estimate = _null_space(projections[is_certain]).shape[1]
        return BlindSpots(tuple(spots), pinned, len(pinned) - num_without_estimate)
    return BlindSpots()
