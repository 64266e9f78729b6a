"""Many problems as the lanes of one array: loops over them, and programs for a fixed number."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import numpy as np

from jaxssm.native import devices
from jaxssm.programs.cache import Bound
from jaxssm.programs.lengths import padded

State = TypeVar("State")


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def chosen(xp: ModuleType, first: Any, a: Any, b: Any) -> Any:
    """Lane by lane, `a` where `first` holds, and else `b`."""
    return xp.where(first.reshape(-1, *[1] * (a.ndim - 1)), a, b)


def host_loop(going: Callable[[State], Any], body: Callable[[State], State], state: State) -> State:
    """Applies `body` to each lane for as long as it is going."""
    places, finished = None, []
    while True:
        active = going(state)
        if active.all():
            state = body(state)
            continue
        if not active.any():
            break
        places = np.arange(len(active)) if places is None else places
        finished.append((places[~active], take(state, ~active)))
        places, state = places[active], body(take(state, active))
    if places is None:
        return state
    order = np.argsort(np.concatenate([*(own for own, _ in finished), places]))
    parts = (*(own for _, own in finished), state)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts)


def _in_lanes(fixed: tuple[Callable[..., Any], Any, Sequence[Any], bool], *args: Any) -> Any:
    function, first, spread_over, in_turn = fixed
    if len(args[0]) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(first, *take(args, 0)))
    return devices.each_series(
        lambda *own: function(first, *own), spread_over, *args, in_turn=in_turn
    )


def _gathered(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Some rows, aligned in memory so that XLA need not copy them again."""
    size = len(rows) * array[0].nbytes
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    out = memory[start : start + size].view(array.dtype).reshape(len(rows), *array.shape[1:])
    return np.take(array, rows, axis=0, out=out, mode="wrap")


class Lanes:
    """`function(first, x, …)` for any number of problems, by a program for `width` of them."""

    def __init__(
        self,
        function: Callable[..., Any],
        first: Any,
        width: int,
        spread_over: Sequence[Any] = (),
        in_turn: bool = False,
        keep: bool = True,
    ) -> None:
        self._keep = keep
        self._fixed, self._width = (function, first, tuple(spread_over or [None]), in_turn), width
        self._program: Bound | None = None

    def program(self, *examples: Any) -> Bound:
        if self._program is None:
            self._program = Bound(_in_lanes, self._fixed, *examples, keep=self._keep)
        return self._program

    def __call__(self, x: np.ndarray, data: Any, index: np.ndarray, spare: int = -1) -> Any:
        """Row i of x goes with row `index[i]` of the data. Idle lanes get row `spare`."""
        parts = []
        for start in range(0, len(x), self._width):
            own, rows = x[start : start + self._width], index[start : start + self._width]
            if len(own) < self._width:
                own, rows = padded(own, self._width), padded(rows, self._width, spare)
            args = own, jax.tree.map(lambda leaf, rows=rows: _gathered(leaf, rows), data)
            parts.append(self.program(*args)(*args))
            if len(parts) > 2:  # The device works while the next call is prepared, but no further.
                jax.block_until_ready(parts[-3])
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(x)], *parts)
