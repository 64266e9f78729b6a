"""Regions of the state space."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.linalg.small import matmul
from jaxssm.linalg.stability import is_stable
from jaxssm.native import axes
from jaxssm.programs.staged import Staged, stage
from jaxssm.programs.trees import is_traced
from jaxssm.spec.arrays import as_floats, check_finite


class Region(eqx.Module):
    """A set of states. `a & b` is the intersection of two."""

    def contains(self, states: Any) -> Array:
        """Whether states lie in the region.

        Args:
            states: (…, m).

        Returns:
            Booleans, (…).
        """
        raise NotImplementedError

    def __and__(self, other: "Region") -> "Region":
        return _Intersection(self, other) if isinstance(other, Region) else NotImplemented

    def _check(self, size: int) -> None:
        """Raises unless the region suits this many states."""

    def _of_size(self, size: int) -> "Region":
        """The region as a model holds it."""
        self._check(size)
        return self

    def _inequalities(self, size: int) -> tuple[Array, Array, Array] | None:
        """The matrix and the bounds, if the region is linear."""
        return None

    def _towards(self, states: Array, spread: Array) -> Array:
        """(k, m) states moved nearer to the inside, going by their standard deviations (m,)."""
        return states


def _bounds(lower: Any, upper: Any) -> tuple[Array, Array]:
    lower = as_floats("lower", -np.inf if lower is None else lower)
    upper = as_floats("upper", np.inf if upper is None else upper)
    if max(lower.ndim, upper.ndim) > 1 or len({lower.size, upper.size} - {1}) > 1:
        raise ValueError(
            f"lower and upper have shapes {lower.shape} and {upper.shape}, not one (m,)."
        )
    if not is_traced((lower, upper)) and not np.all(lower < upper):
        raise ValueError(
            f"The region is empty: lower is {lower}, which is not below upper, {upper}."
        )
    return jnp.asarray(lower), jnp.asarray(upper)


def _inside(values: Array, lower: Array, upper: Array, spread: Array) -> Array:
    margin = jnp.minimum(0.1 * spread, 0.25 * (upper - lower))
    return jnp.clip(values, lower + margin, upper - margin)


class Box(Region):
    """The states with lower ≤ x ≤ upper.

    Args:
        lower: a number, or a bound for each state, (m,). None or −inf is no bound.
        upper: likewise.

    Example:
        >>> import jaxssm
        >>> jaxssm.Box(lower=0).contains([[1.0, 2.0], [1.0, -2.0]]).tolist()
        [True, False]
    """

    lower: Array
    upper: Array

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.lower, self.upper = _bounds(lower, upper)

    def contains(self, states: Any) -> Array:
        states = jnp.asarray(states)
        return jnp.all((states >= self.lower) & (states <= self.upper), axis=-1)

    def _check(self, size: int) -> None:
        if {self.lower.size, self.upper.size} - {1, size}:
            raise ValueError(
                f"Box has {max(self.lower.size, self.upper.size)} bounds, but there are "
                f"{size} states."
            )

    def _inequalities(self, size: int) -> tuple[Array, Array, Array]:
        return jnp.eye(size), jnp.broadcast_to(self.lower, size), jnp.broadcast_to(self.upper, size)

    def _towards(self, states: Array, spread: Array) -> Array:
        return _inside(states, self.lower, self.upper, spread)


class Linear(Region):
    """The states with lower ≤ matrix x ≤ upper.

    Args:
        matrix: (k, m), a row for each restriction.
        lower: a number, or (k,). None or −inf is no bound.
        upper: likewise.
    """

    matrix: Array
    lower: Array
    upper: Array

    def __init__(self, matrix: Any, lower: Any = None, upper: Any = None) -> None:
        matrix = as_floats("matrix", matrix)
        check_finite("matrix", matrix)
        self.matrix = jnp.atleast_2d(matrix)
        lower, upper = _bounds(lower, upper)
        if self.matrix.ndim > 2 or {lower.size, upper.size} - {1, len(self.matrix)}:
            raise ValueError(
                f"matrix has shape {matrix.shape}: expected a row for each pair of bounds."
            )
        self.lower, self.upper = (jnp.broadcast_to(x, len(self.matrix)) for x in (lower, upper))

    def contains(self, states: Any) -> Array:
        values = matmul(jnp.asarray(states), self.matrix.T)
        return jnp.all((values >= self.lower) & (values <= self.upper), axis=-1)

    def _check(self, size: int) -> None:
        if self.matrix.shape[1] != size:
            raise ValueError(f"matrix has shape {self.matrix.shape}, but there are {size} states.")

    def _inequalities(self, size: int) -> tuple[Array, Array, Array]:
        return self.matrix, self.lower, self.upper

    def _towards(self, states: Array, spread: Array) -> Array:
        def project(states: Array, own: tuple[Array, Array, Array]) -> tuple[Array, None]:
            row, lower, upper = own
            values, variance = matmul(states, row), jnp.sum((row * spread) ** 2)
            change = _inside(values, lower, upper, variance**0.5) - values
            return states + (change[:, None] * row * spread**2 / variance).astype(
                states.dtype
            ), None

        return axes.scan(project, states, (self.matrix, self.lower, self.upper))[0]


class Stable(Region):
    """The states are the coefficients of a stable VAR, equation by equation: an intercept if there
    is one, then every series at lag one, at lag two, and so on.

    Args:
        series: how many the VAR has.
        lags: its order.
        intercept: whether each equation begins with one.
    """

    series: int = eqx.field(static=True)
    lags: int = eqx.field(static=True, default=1)
    intercept: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        counts = all(isinstance(own, int | np.integer) for own in (self.series, self.lags))
        if not counts or self.intercept not in (True, False):
            raise TypeError(f"{self} needs whole numbers, and True or False for its intercept.")

    def contains(self, states: Any) -> Array:
        states = jnp.asarray(states, float)
        self._check(states.shape[-1])
        return is_stable(
            states.reshape(*states.shape[:-1], self.series, -1)[..., int(self.intercept) :]
        )

    def _check(self, size: int) -> None:
        wanted = self.series * (self.intercept + self.series * self.lags)
        if size != wanted or self.lags < 1:
            raise ValueError(
                f"{self} needs {wanted} states and at least one lag, but there are {size} states."
            )

    def _towards(self, states: Array, spread: Array) -> Array:
        lags = np.tile(
            np.repeat(np.arange(self.lags + 1), [self.intercept] + [self.series] * self.lags),
            self.series,
        )
        return jnp.where(
            self.contains(states)[:, None], states, states * (0.97**lags).astype(states.dtype)
        )


class Predicate(Region):
    """The states (m,) for which a JAX function returns True.

    What the function closes over is read when a `Restricted` is made of it.

    Args:
        function: takes a state (m,) and returns a boolean. It is traced by JAX.
    """

    function: Callable[[Array], Array] = eqx.field(static=True)

    def contains(self, states: Any) -> Array:
        return jnp.vectorize(self.function, signature="(m)->()")(jnp.asarray(states))

    def _of_size(self, size: int) -> Region:
        staged, found = stage(self.function, np.zeros(size))
        if found.shape or found.dtype != bool:
            raise ValueError(
                f"A predicate must return one boolean, not {found.dtype}{list(found.shape)}."
            )
        return _StagedPredicate(staged)


class _StagedPredicate(Region):
    function: Staged

    def contains(self, states: Any) -> Array:
        return jnp.vectorize(lambda x: self.function(x), signature="(m)->()")(
            jnp.asarray(states, float)
        )


class _Intersection(Region):
    first: Region
    second: Region

    def contains(self, states: Any) -> Array:
        return self.first.contains(states) & self.second.contains(states)

    def _of_size(self, size: int) -> Region:
        return _Intersection(self.first._of_size(size), self.second._of_size(size))

    def _inequalities(self, size: int) -> tuple[Array, Array, Array] | None:
        parts = self.first._inequalities(size), self.second._inequalities(size)
        return (
            None
            if any(part is None for part in parts)
            else jax.tree.map(lambda *x: jnp.concatenate(x), *parts)
        )

    def _towards(self, states: Array, spread: Array) -> Array:
        return self.second._towards(self.first._towards(states, spread), spread)
