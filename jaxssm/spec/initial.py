"""The distribution of the first state."""

import equinox as eqx
import numpy as np
from jax import Array

from jaxssm.aliases import ArrayInput
from jaxssm.programs.trees import is_traced, to_device
from jaxssm.spec.arrays import as_floats, check_covariance, check_finite

Mask = tuple[bool, ...]


def _as_mask(name: str, mask: ArrayInput | None) -> Mask | bool:
    """Returns a flag for each state, or one for all, in a form that can be hashed."""
    if mask is None:
        return False
    if is_traced(mask):
        raise TypeError(
            f"Initial's {name} mask is part of the model's structure and cannot be traced. "
            "Pass a list or a NumPy array."
        )
    array = np.asarray(mask)
    if array.ndim > 1 or not (array.dtype == bool or np.isin(array, (0, 1)).all()):
        raise ValueError(f"Initial's {name} must be True or False for each state, not {mask!r}.")
    return bool(array) if array.ndim == 0 else tuple(map(bool, array.tolist()))


def _as_mean(mean: ArrayInput) -> Array:
    """Returns the checked initial mean. A number stands for one state."""
    vector = as_floats("initial mean", mean)
    check_finite("initial mean", vector)
    return to_device(vector.reshape(vector.shape or (1,)))


def _as_cov(cov: ArrayInput) -> Array:
    """Returns the checked initial covariance. A number stands for one state."""
    matrix = as_floats("initial cov", cov)
    if matrix.ndim == 0:
        matrix = matrix.reshape(1, 1)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"initial cov has shape {matrix.shape}, but must be (m, m).")
    check_finite("initial cov", matrix)
    check_covariance("initial cov", matrix)
    return to_device(matrix)


class Initial(eqx.Module):
    """The distribution of x[0], the state that the first observation sees.

    Each state is known, diffuse or stationary, and the three groups are independent.

    Args:
        mean: (m,) means of the known states; zero if left out. A diffuse state's entry has no
            effect on the likelihood, but is where simulations start.
        cov: (m, m) covariance of the known states, which may be singular. If left out, they
            equal `mean` exactly. The rows and columns of other states are ignored.
        diffuse: (m,) mask of the states about which nothing is known. Choose this for levels,
            trends, seasonals and regression effects: it is exact, where a large variance is not.
        stationary: (m,) mask of the states that start from the stationary distribution of their
            own block of the first period's transition, intercept and noise.
    """

    mean: Array | None
    cov: Array | None
    diffuse: Mask | bool = eqx.field(static=True)
    stationary: Mask | bool = eqx.field(static=True)

    def __init__(
        self,
        mean: ArrayInput | None = None,
        cov: ArrayInput | None = None,
        *,
        diffuse: ArrayInput | None = None,
        stationary: ArrayInput | None = None,
    ) -> None:
        self.mean = None if mean is None else _as_mean(mean)
        self.cov = None if cov is None else _as_cov(cov)
        self.diffuse = _as_mask("diffuse", diffuse)
        self.stationary = _as_mask("stationary", stationary)


def start_masks(initial: Initial, num_states: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns two masks (m,): of the diffuse states, and of the stationary ones."""
    shape = (num_states,)
    return np.broadcast_to(initial.diffuse, shape), np.broadcast_to(initial.stationary, shape)


def as_initial(initial: Initial | str, num_states: int) -> Initial:
    """Returns a model's argument `initial` as an `Initial` that suits its number of states."""
    if isinstance(initial, str) and initial in ("diffuse", "stationary"):
        return Initial(**{initial: True})
    if not isinstance(initial, Initial):
        raise ValueError(
            f'initial must be "diffuse", "stationary" or a jaxssm.Initial, not {initial!r}.'
        )
    for name, ndim in ("mean", 1), ("cov", 2), ("diffuse", 1), ("stationary", 1):
        field = getattr(initial, name)
        expected_shape = (num_states,) * ndim
        if field is not None and not isinstance(field, bool) and np.shape(field) != expected_shape:
            raise ValueError(
                f"initial {name} has shape {np.shape(field)}, but the model has {num_states} "
                f"states: expected {expected_shape}."
            )
    is_diffuse, is_stationary = start_masks(initial, num_states)
    if (is_diffuse & is_stationary).any():
        marked_twice = np.flatnonzero(is_diffuse & is_stationary).tolist()
        raise ValueError(
            f"initial marks states {marked_twice} as both diffuse and stationary. Choose one for "
            "each state."
        )
    if initial.mean is None and initial.cov is None and not (is_diffuse | is_stationary).all():
        unmarked = np.flatnonzero(~(is_diffuse | is_stationary)).tolist()
        raise ValueError(
            f"initial says nothing of states {unmarked}: mark them diffuse or stationary, or give "
            "a mean and a cov."
        )
    return initial
