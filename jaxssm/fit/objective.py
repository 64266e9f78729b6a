"""What a search minimises, for many problems at once, and where the search keeps its books.

Every array of a search has a leading axis of lanes, each a problem, and `index` says which. The
search is written once, without masks, and runs in one of two ways:

- From the host, in NumPy. Only the loss is compiled, and a lane that has finished drops out.
- Wholly on the device, with one lane. That serves `jit`, `vmap` and optax.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.fit.lanes import Lanes, State, host_loop, take
from jaxssm.fit.space import Space
from jaxssm.native import axes, devices
from jaxssm.programs.cache import Bound, on_device_if_large
from jaxssm.programs.lengths import padded, shared_count
from jaxssm.programs.stacks import Template

Data = tuple[Any, ...]  # of one problem: y, (T, n), and then anything else


class Target(Protocol):
    """A pytree."""

    @property
    def space(self) -> Space: ...

    def __call__(self, x: Array, data: Data) -> tuple[Array, Array]:
        """The loss at unconstrained coordinates, and the values to report there."""


class Separate(NamedTuple):
    """A `Target` for each problem, whose data end with the arrays that fill a template.

    Attributes:
        space: of any one of them. They may differ in their bounds, but not in their `kinds`.
    """

    template: Template
    space: Space

    def __call__(self, x: Array, data: Data) -> tuple[Array, Array]:
        return self.template.filled(data[-1])(x, data[:-1])


class Point(NamedTuple):
    loss: Any
    slope: Any
    values: Any


def rounding(loss: Any, eps: float) -> Any:
    """Changes of the loss below this are rounding error."""
    return 8 * eps * (abs(loss) + 10)


class Objective:
    """The loss of some problems, and the loops that a search runs over them.

    Attributes:
        counts, periods: for each problem, how many values it has, and how many rows with any.
        continuous: whether the data may be moved by a rounding error.
    """

    xp: ModuleType = np
    eps: float
    counts: Any
    periods: Any
    continuous: bool
    logs: np.ndarray
    bounded: np.ndarray

    def _describe(self, y: Any, continuous: bool) -> None:
        seen = y == y
        self.counts = seen.sum(axis=(1, 2), dtype="int32")
        self.periods = self.counts if y.shape[2] == 1 else seen.any(axis=2).sum(axis=1)
        self.eps, self.continuous = float(jnp.finfo(float).eps), continuous

    def _shaken(self, y: Any) -> Any:
        info = jnp.finfo(float)
        signs = np.sign(np.sin(np.arange(1.0, y.shape[1] * y.shape[2] + 1) ** 2))
        signs = signs.reshape(y.shape[1:]).astype(y.dtype)
        shaken = y * (1 + 4 * float(info.eps) * signs)
        shaken += float(info.tiny) ** 0.4 * signs
        return shaken

    def evaluate(self, x: Any, index: Any, shaken: bool = False) -> Point:
        """With `shaken`, each datum moves by a few rounding errors."""
        raise NotImplementedError

    def loss(self, x: Any, index: Any) -> Any:
        return self.evaluate(x, index).loss

    def start(self, log_factor: Any, index: Any) -> tuple[Any, Any]:
        """`Space.rescaled` of the starting values."""
        raise NotImplementedError

    def loop(
        self, going: Callable[[State], Any], body: Callable[[State], State], state: State
    ) -> State:
        return host_loop(going, body, state)

    def where(self, lanes: Any, body: Callable[[State], State], state: State) -> State:
        """Applies `body` once to some lanes."""

        def once(pair: tuple[Any, State]) -> tuple[Any, State]:
            return self.xp.zeros_like(pair[0]), body(pair[1])

        return self.loop(lambda pair: pair[0], once, (lanes, state))[1]


def _packed(target: Target, x: Array, data: Data) -> Array:
    (loss, values), slope = axes.value_and_grad(target, has_aux=True)(x, data)
    return jnp.concatenate([loss[None], slope, values])


class HostObjective(Objective):
    """Problems whose search the host steps.

    Args:
        data: NumPy arrays with a leading axis for the problems.
        starts: their constrained starting values, (problems, size).
        width: how many the compiled loss takes at once.
    """

    def __init__(
        self,
        target: Target,
        data: Data,
        starts: np.ndarray,
        width: int = 1,
        spread_over: Sequence[Any] = (),
        continuous: bool = True,
    ) -> None:
        self._describe(data[0], continuous)
        self.bounded, self.logs = target.space.kinds()
        self._starts, self._dtype = starts, starts.dtype
        self._target, self._alone = target, len(starts) == width == 1
        self._data = self._resident = data
        if len(spread_over) == 1 and not devices.is_cpu(spread_over[0]) and not self._alone:
            # A GPU keeps the data, in a number of rows that other chunks share.
            rows = shared_count(len(starts))
            self._resident = jax.device_put(jax.tree.map(lambda leaf: padded(leaf, rows), data))
        self._lone: tuple[Bound, Any] | None = None
        self._slopes = Lanes(_packed, target, width, spread_over)
        self._width = width
        self._coordinates: np.ndarray | None = None

    def start_at(self, x: np.ndarray) -> None:
        """Replaces the starts by coordinates, which near a bound keep more digits than values."""
        self._coordinates = x

    def _evaluate_alone(self, x: np.ndarray, shaken: bool) -> np.ndarray:
        if self._lone is None:
            y, *others = take(self._data, 0)
            self._lone = (
                Bound(_packed_alone, (self._target, others), x[0], y),
                on_device_if_large(y),
            )
        program, y = self._lone
        y = self._shaken(self._data[0])[0] if shaken else y
        return np.array([np.asarray(program(row, y)) for row in x], float)

    def evaluate(self, x: np.ndarray, index: np.ndarray, shaken: bool = False) -> Point:
        size, x, data = x.shape[1], x.astype(self._dtype, copy=False), self._resident
        if self._alone:
            packed = self._evaluate_alone(x, shaken)
        else:
            if shaken:
                data = take(self._data, index)
                data, index = (self._shaken(data[0]), *data[1:]), np.arange(len(x))
            packed = self._slopes(x, data, index, blanks_idle=True).astype(float, copy=False)
        return Point(packed[:, 0], packed[:, 1 : size + 1], packed[:, size + 1 :])

    def start(self, log_factor: np.ndarray, index: np.ndarray) -> tuple[Any, Any]:
        if self._coordinates is None:
            x = self._target.space.on_host(self._starts[index].astype(float))
        else:
            x = self._coordinates[index]
        if x is not None:
            return x + np.where(self.logs, log_factor[:, None], 0), self.logs
        source = self._target if isinstance(self._target, Separate) else self._target.space
        arrays = self._data[-1] if isinstance(source, Separate) else []
        lanes = Lanes(_rescaled_lane, source, self._width)
        both = lanes(log_factor.astype(self._dtype), (self._starts, arrays), index).astype(float)
        return both[:, 0], both[:, 1]


def _packed_alone(fixed: tuple[Target, list[Any]], x: Array, y: Array) -> Array:
    return _packed(fixed[0], x, (y, *fixed[1]))


def _rescaled_lane(source: Space | Separate, log_factor: Array, data: tuple[Array, list]) -> Array:
    values, arrays = data
    space = source.template.filled(arrays).space if isinstance(source, Separate) else source
    return jnp.stack(space.rescaled(values, log_factor))


class DeviceObjective(Objective):
    """One problem, within a trace."""

    xp = jnp

    def __init__(self, target: Target, data: Data, start: Array, continuous: bool = True) -> None:
        self._describe(data[0][None], continuous)
        self.bounded, self.logs = target.space.kinds()
        self._data, self._start, self._space = data, start, target.space
        self._target = jax.jit(lambda x, data: target(x, data))

    def one_loss(self, x: Array) -> Array:
        return self._target(x, self._data)[0]

    def loss(self, x: Array, index: Array) -> Array:
        return self.one_loss(x[0])[None]

    def evaluate(self, x: Array, index: Array, shaken: bool = False) -> Point:
        data = self._data
        if shaken:
            data = self._shaken(data[0][None])[0], *data[1:]
            loss, values = self._target(x[0], data)
            return Point(loss[None], None, values[None])
        function = axes.value_and_grad(self._target, has_aux=True)
        (loss, values), slope = jax.lax.map(lambda row: function(row, data), x)
        return Point(loss, slope, values)

    def start(self, log_factor: Array, index: Array) -> tuple[Array, Array]:
        x, direction = self._space.rescaled(self._start, log_factor[0])
        return x[None], direction[None]

    def loop(
        self, going: Callable[[State], Any], body: Callable[[State], State], state: State
    ) -> State:
        return axes.while_loop(lambda state: going(state)[0], body, state)
