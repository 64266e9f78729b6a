"""The distribution of the first state."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxssm.programs.trees import is_traced, to_device
from jaxssm.spec.arrays import as_floats, check_covariance, check_finite

Mask = tuple[bool, ...]


def _as_mask(name: str, mask: Any) -> Mask | bool:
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
        self, mean: Any = None, cov: Any = None, *, diffuse: Any = None, stationary: Any = None
    ) -> None:
        if mean is not None:
            mean = as_floats("initial mean", mean)
            check_finite("initial mean", mean)
            mean = to_device(mean.reshape(mean.shape or (1,)))
        if cov is not None:
            cov = as_floats("initial cov", cov)
            cov = cov.reshape(1, 1) if cov.ndim == 0 else cov
            if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
                raise ValueError(f"initial cov has shape {cov.shape}, but must be (m, m).")
            check_finite("initial cov", cov)
            check_covariance("initial cov", cov)
            cov = to_device(cov)
        self.mean, self.cov = mean, cov
        self.diffuse = _as_mask("diffuse", diffuse)
        self.stationary = _as_mask("stationary", stationary)


def masks(initial: Initial, num_states: int) -> tuple[np.ndarray, np.ndarray]:
    """Which states are diffuse, and which stationary."""
    shape = (num_states,)
    return np.broadcast_to(initial.diffuse, shape), np.broadcast_to(initial.stationary, shape)


def as_initial(initial: Initial | str, num_states: int) -> Initial:
    """`initial` as an `Initial`, checked against the number of states."""
    if isinstance(initial, str) and initial in ("diffuse", "stationary"):
        return Initial(**{initial: True})
    if not isinstance(initial, Initial):
        raise ValueError(
            f'initial must be "diffuse", "stationary" or a jaxssm.Initial, not {initial!r}.'
        )
    for name, rank in ("mean", 1), ("cov", 2), ("diffuse", 1), ("stationary", 1):
        value, wanted = getattr(initial, name), (num_states,) * rank
        if value is not None and not isinstance(value, bool) and np.shape(value) != wanted:
            raise ValueError(
                f"initial {name} has shape {np.shape(value)}, but the model has {num_states} "
                f"states: expected {wanted}."
            )
    diffuse, stationary = masks(initial, num_states)
    if (diffuse & stationary).any():
        both = np.flatnonzero(diffuse & stationary).tolist()
        raise ValueError(f"initial marks states {both} as both diffuse and stationary.")
    if initial.mean is None and initial.cov is None and not (diffuse | stationary).all():
        rest = np.flatnonzero(~(diffuse | stationary)).tolist()
        raise ValueError(
            f"initial says nothing of states {rest}: mark them diffuse or stationary, or give a "
            "mean and a cov."
        )
    return initial
