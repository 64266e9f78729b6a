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
    """The loadings of each observation that is `seen`, (T, n), on some states' first values."""
    model = linear_part(model)
    if seen.shape[1] != model.num_series:  # The series share some signals.
        seen = np.repeat(seen.any(axis=1, keepdims=True), model.num_series, axis=1)
    m = model.num_states
    designs = np.broadcast_to(model.design, (*seen.shape, m))
    transitions, loadings = (
        np.broadcast_to(model.transition, (len(seen), m, m)),
        np.eye(m)[:, states],
    )
    for design, transition, cells in zip(designs, transitions, seen, strict=True):
        yield from design[cells] @ loadings
        loadings = transition @ loadings
