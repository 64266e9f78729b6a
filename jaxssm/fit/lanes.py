"""Many problems as the lanes of one array: loops over them, and programs for a fixed number."""

import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from types import ModuleType
from typing import Any, TypeVar

import jax
import numpy as np

from jaxssm.native import devices
from jaxssm.programs.cache import Bound, run
from jaxssm.programs.lengths import padded

State = TypeVar("State")

# A thread that works on a chunk stops between two calls once this event is set.
stop_signal = contextvars.ContextVar[threading.Event | None]("stop_signal", default=None)

_NARROWING = 16
_FEWEST_GPU_LANES = 1024  # With fewer, a call takes the time of its launches alone.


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


def _rows_of(data: Any, rows: jax.Array) -> Any:
    return jax.tree.map(lambda leaf: leaf.at[rows].get(mode="promise_in_bounds"), data)


def _copied_rows(array: np.ndarray, rows: np.ndarray, width: int, is_blanked: bool) -> np.ndarray:
    """Some rows, aligned in memory so that XLA need not copy them again. Up to `width`, they are
    followed by NaN or by copies of the last."""
    size = width * array[0].nbytes
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    out = memory[start : start + size].view(array.dtype).reshape(width, *array.shape[1:])
    np.take(array, rows, axis=0, out=out[: len(rows)], mode="wrap")
    out[len(rows) :] = np.nan if is_blanked else out[len(rows) - 1]
    return out


def _gathered(data: Any, rows: np.ndarray, width: int, blanks_idle: bool) -> Any:
    """Data that lie on a device stay there."""
    leaves, structure = jax.tree.flatten(data)
    if leaves and all(isinstance(leaf, jax.Array) for leaf in leaves):
        return run(_rows_of, data, padded(rows.astype(np.int32), width))
    copies = [
        _copied_rows(np.asarray(leaf), rows, width, blanks_idle and place == 0)
        for place, leaf in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, copies)


class Lanes:
    """`function(first, x, …)` for any number of problems, by a program for `width` of them.

    On a GPU an idle lane moves as many bytes as any other, so fewer problems get a narrower one.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        first: Any,
        width: int,
        spread_over: Sequence[Any] = (),
        in_turn: bool = False,
        keep: bool = True,
    ) -> None:
        self._keep, self._widths, self._is_in_turn = keep, [width], in_turn
        self._fixed = function, first, tuple(spread_over or [None]), in_turn
        self._programs: dict[int, Bound] = {}
        is_gpu = bool(spread_over) and not devices.is_cpu(spread_over[0])
        while is_gpu and self._widths[0] >= _NARROWING * _FEWEST_GPU_LANES * len(spread_over):
            narrower = self._widths[0] // (_NARROWING * len(spread_over)) * len(spread_over)
            self._widths.insert(0, narrower)

    def program(self, x: np.ndarray, data: Any) -> Bound:
        """For as many lanes as these examples have."""
        if len(x) not in self._programs:
            self._programs[len(x)] = Bound(_in_lanes, self._fixed, x, data, keep=self._keep)
        return self._programs[len(x)]

    def __call__(
        self, x: np.ndarray, data: Any, index: np.ndarray, blanks_idle: bool = False
    ) -> Any:
        """Row i of x goes with row `index[i]` of the data. With `blanks_idle`, the first array of
        the data is y, and an idle lane gets only gaps, on which the kernels spend no time."""
        parts, start, stop = [], 0, stop_signal.get()
        while start < len(x):
            if stop is not None and stop.is_set():
                raise CancelledError
            left = len(x) - start
            width = next((w for w in self._widths if left <= 4 * w), self._widths[-1])
            span = slice(start, start + width)
            args = padded(x[span], width), _gathered(data, index[span], width, blanks_idle)
            program = self.program(*args)
            parts.append(
                program(*args) if width == 1 or self._is_in_turn else program.on_batch(*args)
            )
            start += width
            if len(parts) > 2:  # The device works while the next call is prepared, but no further.
                jax.block_until_ready(parts[-3])
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(x)], *parts)
