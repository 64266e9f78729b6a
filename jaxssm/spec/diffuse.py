"""What a model's diffuse states are, and how its observations load on them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxssm.spec.initial import masks
from jaxssm.spec.kinds import linear_part


def diffuse_states(model: Any) -> np.ndarray:
    return np.flatnonzero(masks(linear_part(model).initial, model.num_states)[0])


def diffuse_names(model: Any) -> tuple[str, ...]:
    names = linear_part(model).state_names
    return tuple(names[i] if names else f"state {i}" for i in diffuse_states(model))


def loadings_on(model: Any, states: np.ndarray, seen: np.ndarray) -> Iterator[np.ndarray]:
    """For each observation that is `seen`, (T, n), its loadings on the first values of some states.
    The transition must be constant."""
    model = linear_part(model)
    design = np.broadcast_to(model.design, (*seen.shape, model.num_states))
    transition, loadings = np.asarray(model.transition), np.eye(model.num_states)[:, states]
    for rows, own in zip(design, seen, strict=True):
        yield from rows[own] @ loadings
        loadings = transition @ loadings
