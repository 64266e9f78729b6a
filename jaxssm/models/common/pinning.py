"""Finds the blind spots that leave diffuse states undetermined, and gives those a fixed start."""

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
from jaxssm.spec.diffuse import diffuse_states, loadings_on
from jaxssm.spec.initial import Initial, masks
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.non_gaussian import NonGaussian


class PinnedBuild(NamedTuple):
    """A `build` in whose model some diffuse states start at a fixed value."""

    build: TreeFunction[AnyModel]
    states: tuple[int, ...]

    def __call__(
        self, params: Mapping[str, Array], regressors: Mapping[Hashable, Array]
    ) -> AnyModel:
        model = self.build(params, regressors)
        initial, size = linear_part(model).initial, model.num_states
        is_free = ~np.isin(np.arange(size), self.states)
        diffuse, stationary = masks(initial, size)
        mean = np.zeros(size, jnp.result_type(float)) if initial.mean is None else initial.mean
        cov = None if initial.cov is None else initial.cov * np.outer(is_free, is_free)
        pinned = Initial(mean, cov, diffuse=diffuse & is_free, stationary=stationary)
        if isinstance(model, NonGaussian):
            return eqx.tree_at(lambda model: model.signal.initial, model, pinned)
        return eqx.tree_at(lambda model: model.initial, model, pinned)


def _tolerance() -> float:
    return float(jnp.finfo(float).eps) ** 0.5


def _null_space(rows: np.ndarray) -> np.ndarray:
    """Of columns that are at most of length one."""
    size = rows.shape[1]
    triangle = np.linalg.qr(np.vstack([rows, np.zeros((size, size))]), mode="r")
    _, values, vectors = np.linalg.svd(triangle)
    return vectors[values < _tolerance()].T


def _can_run_off(projections: np.ndarray, signs: np.ndarray) -> bool:
    """Whether one direction takes each of some signals to the infinity of its sign."""
    from scipy.optimize import linprog  # It is slow to import.

    rows = signs[:, None] * projections / np.linalg.norm(projections, axis=1, keepdims=True)
    rows = np.unique(rows.round(9), axis=0)
    return linprog(np.zeros(rows.shape[1]), -rows, -np.ones(len(rows)), bounds=(None, None)).success


def _pivots(null_space: np.ndarray) -> list[int]:
    """As many rows as it has columns, each the longest once those before it are taken out."""
    rest, pivots = null_space.copy(), []
    for _ in range(rest.shape[1]):
        pivots.append(pivot := int(np.argmax(np.sum(rest**2, axis=1).round(9))))
        rest -= np.outer(rest @ rest[pivot], rest[pivot]) / (rest[pivot] @ rest[pivot])
    return pivots


def _has_counts(model: AnyModel) -> bool:
    if not isinstance(model, NonGaussian):
        return False
    signal = jnp.zeros(model.signal.num_series)
    return bool(non_gaussian.distribution(model, signal, jnp.int32(0)).support.is_discrete)


def find_undetermined(model: AnyModel, inputs: Inputs, spots: list[Spot]) -> BlindSpots:
    """Those of the `spots` whose signal the rest of the data leave free. If anything else is free
    too, as a regressor of zeros is, there are none, and the fit names that cause."""
    is_seen, states = inputs.frame.notna().to_numpy(), diffuse_states(model)
    if not len(states) or linear_part(model).num_series != is_seen.shape[1]:
        return BlindSpots()
    if not _has_counts(model):
        spots = [spot for spot in spots if spot.kind == UNSEEN]
    loadings = np.array(list(loadings_on(model, states, np.ones_like(is_seen))))
    lengths = np.linalg.norm(loadings, axis=0)
    loadings = (loadings / np.where(lengths > 0, lengths, 1)).reshape(*is_seen.shape, -1)

    def cells(*kinds: str) -> np.ndarray:
        return mark_cells([x for x in spots if x.kind in kinds], is_seen.shape, inputs.known)

    while spots:
        null_space = _null_space(loadings[is_seen & ~cells(ZERO, FULL)])
        projections = loadings @ null_space
        is_free = np.linalg.norm(projections, axis=2) > 10 * _tolerance() * np.linalg.norm(
            loadings, axis=2
        )
        free = [x for x in spots if is_free[x.rows(len(is_seen), inputs.known), x.series].all()]
        is_certain = is_seen & cells(ZERO, FULL)
        if free != spots:
            spots = free
        elif is_certain.any() and not _can_run_off(
            projections[is_certain], np.where(cells(FULL), 1, -1)[is_certain]
        ):
            spots = [spot for spot in spots if spot.kind == UNSEEN]
        elif not null_space.size or _null_space(projections[cells(UNSEEN, ZERO, FULL)]).size:
            break
        else:
            pinned = tuple(states[_pivots(null_space)].tolist())
            without_estimate = _null_space(projections[is_certain]).shape[1]
            return BlindSpots(tuple(spots), pinned, len(pinned) - without_estimate)
    return BlindSpots()
