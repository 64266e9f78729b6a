"""The transition matrices, and the names of lagged states, that several components share."""

import numpy as np

from jaxssm.aliases import AnyArray
from jaxssm.programs.trees import array_namespace


def rotation_matrix(angle: AnyArray) -> AnyArray:
    """Returns [[cos, sin], [−sin, cos]], (…, 2, 2), for angles (…) in radians."""
    xp = array_namespace(angle)
    angle = angle[..., None, None]
    return xp.cos(angle) * np.eye(2) + xp.sin(angle) * np.array([[0.0, 1.0], [-1.0, 0.0]])


def companion_matrix(first_row: AnyArray) -> AnyArray:
    """Returns the matrices (…, m, m) with this first row (…, m), and ones below the diagonal."""
    size = first_row.shape[-1]
    return np.eye(size, 1) * first_row[..., None, :] + np.eye(size, k=-1)


def name_with_lags(name: str, num_states: int) -> list[str]:
    """Returns the names of a companion matrix's states: "x", "x_lag1", "x_lag2" and so on."""
    return [name, *(f"{name}_lag{k}" for k in range(1, num_states))]
