"""Finds a model's diffuse states, and the loadings of its observations on them."""

from collections.abc import Iterator

import numpy as np

from jaxssm.spec.initial import start_masks
from jaxssm.spec.kinds import AnyModel, linear_part


def diffuse_states(model: AnyModel) -> np.ndarray:
    """Returns the indices of the states that have a diffuse start."""
    is_diffuse, _ = start_masks(linear_part(model).initial, model.num_states)
    return np.flatnonzero(is_diffuse)


def diffuse_names(model: AnyModel) -> tuple[str, ...]:
    """Returns the names of the diffuse states; "state 2" and so on if the model names none."""
    names = linear_part(model).state_names
    return tuple(names[i] if names else f"state {i}" for i in diffuse_states(model))


def loadings_on_initial_states(
    model: AnyModel, state_indices: np.ndarray, is_observed: np.ndarray
) -> Iterator[np.ndarray]:
    """Yields each observed value's loadings on the first values of some states, in order of time.

    Those of period t are the rows of Z[t] A[t−1] … A[0], in the columns `state_indices`.
    `is_observed` is (T, n).
    """
    linear = linear_part(model)
    if is_observed.shape[1] != linear.num_series:
        # The series share some signals, so any observed series may depend on every signal.
        has_data = is_observed.any(axis=1, keepdims=True)
        is_observed = np.repeat(has_data, linear.num_series, axis=1)
    m = linear.num_states
    designs = np.broadcast_to(linear.design, (*is_observed.shape, m))
    transitions = np.broadcast_to(linear.transition, (len(is_observed), m, m))
    state_loadings = np.eye(m)[:, state_indices]
    for design, transition, observed_rows in zip(designs, transitions, is_observed, strict=True):
        yield from design[observed_rows] @ state_loadings
        state_loadings = transition @ state_loadings
