"""The sets of states to which a `Restricted` model can be confined."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import ArrayInput
from jaxssm.linalg.small import matmul
from jaxssm.linalg.stability import is_stable
from jaxssm.native import axes
from jaxssm.programs.staged import Staged, stage
from jaxssm.programs.trees import is_traced
from jaxssm.spec.arrays import as_floats, check_finite


class Region(eqx.Module):
    """A set of states. `a & b` is the intersection of two."""

    def contains(self, states: ArrayInput) -> Array:
        """Returns whether states lie in the region.

        Args:
            states: (…, m).

        Returns:
            Booleans, (…).
        """
        raise NotImplementedError

    def __and__(self, other: "Region") -> "Region":
        return _Intersection(self, other) if isinstance(other, Region) else NotImplemented

    def _check_num_states(self, num_states: int) -> None:
        """Raises a ValueError unless the region suits this many states."""

    def _prepare(self, num_states: int) -> "Region":
        """Checks the region, and returns it in the form that a `Restricted` holds."""
        self._check_num_states(num_states)
        return self

    def _inequalities(self, num_states: int) -> tuple[Array, Array, Array] | None:
        """Returns (matrix, lower, upper) if the region is lower ≤ matrix x ≤ upper, or None."""
        return None

    def _move_towards(self, states: Array, std: Array) -> Array:
        """Moves states (k, m) towards the region, scaled by their standard deviations (m,)."""
        return states


def _as_bounds(lower: ArrayInput | None, upper: ArrayInput | None) -> tuple[Array, Array]:
    """Returns the checked bounds, with an infinity for None."""
    low = as_floats("lower", -np.inf if lower is None else lower)
    high = as_floats("upper", np.inf if upper is None else upper)
    lengths = {low.size, high.size} - {1}
    if max(low.ndim, high.ndim) > 1 or len(lengths) > 1:
        raise ValueError(
            f"lower and upper have shapes {low.shape} and {high.shape}. Each must be a number or "
            "a row, and two rows must have the same length."
        )
    if not is_traced((low, high)) and not np.all(low < high):
        raise ValueError(f"The region is empty: lower is {low}, which is not below upper, {high}.")
    return jnp.asarray(low), jnp.asarray(high)


def _clip_with_margin(values: Array, lower: Array, upper: Array, std: Array) -> Array:
    """Clips values to a tenth of `std` inside the bounds, or a quarter of their gap if less."""
    margin = jnp.minimum(0.1 * std, 0.25 * (upper - lower))
    return jnp.clip(values, lower + margin, upper - margin)


class Box(Region):
    """The states with lower ≤ x ≤ upper.

    Args:
        lower: a number, or a bound for each state, (m,). None or −inf is no bound.
        upper: a number, or (m,). None or inf is no bound.

    Example:
        >>> import jaxssm
        >>> jaxssm.Box(lower=0).contains([[1.0, 2.0], [1.0, -2.0]]).tolist()
        [True, False]
    """

    lower: Array
    upper: Array

    def __init__(self, lower: ArrayInput | None = None, upper: ArrayInput | None = None) -> None:
        self.lower, self.upper = _as_bounds(lower, upper)

    def contains(self, states: ArrayInput) -> Array:
        states = jnp.asarray(states)
        return jnp.all((states >= self.lower) & (states <= self.upper), axis=-1)

    def _check_num_states(self, num_states: int) -> None:
        if {self.lower.size, self.upper.size} - {1, num_states}:
            raise ValueError(
                f"Box has {max(self.lower.size, self.upper.size)} bounds, but there are "
                f"{num_states} states."
            )

    def _inequalities(self, num_states: int) -> tuple[Array, Array, Array]:
        return (
            jnp.eye(num_states),
            jnp.broadcast_to(self.lower, num_states),
            jnp.broadcast_to(self.upper, num_states),
        )

    def _move_towards(self, states: Array, std: Array) -> Array:
        return _clip_with_margin(states, self.lower, self.upper, std)


class Linear(Region):
    """The states with lower ≤ matrix x ≤ upper.

    Args:
        matrix: (k, m), a row for each restriction.
        lower: a number, or (k,). None or −inf is no bound.
        upper: a number, or (k,). None or inf is no bound.
    """

    matrix: Array
    lower: Array
    upper: Array

    def __init__(
        self, matrix: ArrayInput, lower: ArrayInput | None = None, upper: ArrayInput | None = None
    ) -> None:
        matrix = as_floats("matrix", matrix)
        check_finite("matrix", matrix)
        self.matrix = jnp.atleast_2d(matrix)
        low, high = _as_bounds(lower, upper)
        num_rows = len(self.matrix)
        if self.matrix.ndim > 2 or {low.size, high.size} - {1, num_rows}:
            raise ValueError(
                f"matrix has shape {matrix.shape}: expected a row for each pair of bounds, whose "
                f"shapes are {low.shape} and {high.shape}."
            )
        self.lower = jnp.broadcast_to(low, num_rows)
        self.upper = jnp.broadcast_to(high, num_rows)

    def contains(self, states: ArrayInput) -> Array:
        combinations = matmul(jnp.asarray(states), self.matrix.T)
        return jnp.all((combinations >= self.lower) & (combinations <= self.upper), axis=-1)

    def _check_num_states(self, num_states: int) -> None:
        if self.matrix.shape[1] != num_states:
            raise ValueError(
                f"matrix has shape {self.matrix.shape}, but there are {num_states} states."
            )

    def _inequalities(self, num_states: int) -> tuple[Array, Array, Array]:
        return self.matrix, self.lower, self.upper

    def _move_towards(self, states: Array, std: Array) -> Array:
        """Projects the states onto each inequality in turn, with distances in units of `std`."""

        def project(states: Array, inequality: tuple[Array, Array, Array]) -> tuple[Array, None]:
            row, lower, upper = inequality
            combinations = matmul(states, row)
            variance = jnp.sum((row * std) ** 2)
            shortfall = _clip_with_margin(combinations, lower, upper, variance**0.5) - combinations
            correction = shortfall[:, None] * row * std**2 / variance
            return states + correction.astype(states.dtype), None

        projected_states, _ = axes.scan(project, states, (self.matrix, self.lower, self.upper))
        return projected_states


class Stable(Region):
    """The states that are the coefficients of a stable VAR.

    They are ordered equation by equation: an intercept if there is one, then every series at lag
    one, at lag two, and so on.

    Args:
        series: the number of series in the VAR.
        lags: the order of the VAR.
        intercept: whether each equation begins with an intercept.
    """

    series: int = eqx.field(static=True)
    lags: int = eqx.field(static=True, default=1)
    intercept: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        are_whole = all(isinstance(count, int | np.integer) for count in (self.series, self.lags))
        if not are_whole or self.intercept not in (True, False):
            raise TypeError(
                f"{self} needs whole numbers for series and lags, and True or False for intercept."
            )

    def contains(self, states: ArrayInput) -> Array:
        states = jnp.asarray(states, float)
        self._check_num_states(states.shape[-1])
        equations = states.reshape(*states.shape[:-1], self.series, -1)
        first_lag_column = 1 if self.intercept else 0
        return is_stable(equations[..., first_lag_column:])

    def _check_num_states(self, num_states: int) -> None:
        num_coefficients = self.series * (self.intercept + self.series * self.lags)
        if num_states != num_coefficients or self.lags < 1:
            raise ValueError(
                f"{self} needs {num_coefficients} states and at least one lag, but there are "
                f"{num_states} states."
            )

    def _move_towards(self, states: Array, std: Array) -> Array:
        """Multiplies an unstable VAR's lag k by 0.97ᵏ, and so each of its eigenvalues by 0.97."""
        columns_per_lag = [self.intercept] + [self.series] * self.lags  # The intercept is lag 0.
        lag_of_column = np.repeat(np.arange(self.lags + 1), columns_per_lag)
        shrinkage = (0.97 ** np.tile(lag_of_column, self.series)).astype(states.dtype)
        return jnp.where(self.contains(states)[:, None], states, states * shrinkage)


class Predicate(Region):
    """The states (m,) for which a JAX function returns True.

    What the function closes over is read when a `Restricted` is made of it.

    Args:
        function: takes a state (m,) and returns a boolean. It is traced by JAX.
    """

    function: Callable[[Array], Array] = eqx.field(static=True)

    def contains(self, states: ArrayInput) -> Array:
        return jnp.vectorize(self.function, signature="(m)->()")(jnp.asarray(states))

    def _prepare(self, num_states: int) -> Region:
        staged, output = stage(self.function, np.zeros(num_states))
        if output.shape or output.dtype != bool:
            raise ValueError(
                f"A predicate must return one boolean, not {output.dtype}{list(output.shape)}."
            )
        return _StagedPredicate(staged)


class _StagedPredicate(Region):
    """A `Predicate` whose function has been traced, so that its arrays are leaves of the model."""

    function: Staged

    def contains(self, states: ArrayInput) -> Array:
        holds_for_each = jnp.vectorize(lambda state: self.function(state), signature="(m)->()")
        return holds_for_each(jnp.asarray(states, float))


class _Intersection(Region):
    """The states that lie in both of two regions."""

    first: Region
    second: Region

    def contains(self, states: ArrayInput) -> Array:
        return self.first.contains(states) & self.second.contains(states)

    def _prepare(self, num_states: int) -> Region:
        return _Intersection(self.first._prepare(num_states), self.second._prepare(num_states))

    def _inequalities(self, num_states: int) -> tuple[Array, Array, Array] | None:
        first = self.first._inequalities(num_states)
        second = self.second._inequalities(num_states)
        if first is None or second is None:
            return None
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), first, second)

    def _move_towards(self, states: Array, std: Array) -> Array:
        return self.second._move_towards(self.first._move_towards(states, std), std)
