"""Loops and compiled programs over many problems side by side.

The arrays of all problems are stacked along a leading axis. One row of that axis is a lane.
"""

import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from types import ModuleType
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

from jaxssm.aliases import AnyArray, ArrayT, PyTree
from jaxssm.native import devices
from jaxssm.programs.cache import BoundProgram, run
from jaxssm.programs.lengths import pad_to_length

# An array of a search, with a leading axis of lanes. The search is typed as it runs on the host.
# Where the same code is traced, JAX's tracers stand in for these arrays.
LaneArray: TypeAlias = np.ndarray
# Any pytree of arrays, where a function returns the structure that it is given.
TreeT = TypeVar("TreeT")

# A thread that works on a chunk stops between two calls once this event is set.
stop_signal = contextvars.ContextVar[threading.Event | None]("stop_signal", default=None)

_NARROWING_FACTOR = 16  # between the widths of a GPU's programs
_FEWEST_GPU_LANES = 1024  # With fewer, a call takes the time of its launches alone.
_ALIGNMENT = 64  # in bytes. XLA copies an argument that is not so aligned.


def take(tree: TreeT, index: int | slice | AnyArray | None) -> TreeT:
    """Returns `leaf[index]` of each array in a pytree. An index of None adds a leading axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def select_lanes(xp: ModuleType, condition: AnyArray, if_true: ArrayT, if_false: ArrayT) -> ArrayT:
    """Returns the lanes of `if_true` where `condition`, (lanes,), holds, and else of `if_false`."""
    trailing_axes = [1] * (if_true.ndim - 1)
    return xp.where(condition.reshape(-1, *trailing_axes), if_true, if_false)


def loop_on_host(
    is_active: Callable[[TreeT], AnyArray], body: Callable[[TreeT], TreeT], state: TreeT
) -> TreeT:
    """Applies `body` to each lane of `state` for as long as the lane is active.

    A lane that has finished is set aside, so that `body` spends no time on it. The state that is
    returned has all lanes, in their first order.
    """
    positions = None  # of the remaining lanes in the first state, once any has been set aside
    finished_positions, finished_states = [], []
    while True:
        active = is_active(state)
        if active.all():
            state = body(state)
            continue
        if not active.any():
            break
        if positions is None:
            positions = np.arange(len(active))
        finished_positions.append(positions[~active])
        finished_states.append(take(state, ~active))
        positions = positions[active]
        state = body(take(state, active))
    if positions is None:
        return state
    order = np.argsort(np.concatenate([*finished_positions, positions]))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *finished_states, state)


class _LaneSettings(NamedTuple):
    """What all calls of a `LaneProgram` have in common. The fields are its arguments."""

    function: Callable[..., object]
    shared: object
    batch_devices: tuple[jax.Device | None, ...]
    in_turn: bool


def _map_over_lanes(settings: _LaneSettings, x: jax.Array, data: object) -> object:
    """Applies the function of `settings` to each lane of x and the data, within a trace."""

    def run_one_lane(*arguments: object) -> object:
        return settings.function(settings.shared, *arguments)

    if len(x) == 1:
        outputs = run_one_lane(*take((x, data), 0))
        return take(outputs, None)
    return devices.map_series(
        run_one_lane, settings.batch_devices, x, data, sequential=settings.in_turn
    )


def _take_rows_on_device(data: TreeT, rows: jax.Array) -> TreeT:
    return jax.tree.map(lambda leaf: leaf.at[rows].get(mode="promise_in_bounds"), data)


def _copy_rows(array: np.ndarray, rows: np.ndarray, width: int, pad_with_nan: bool) -> np.ndarray:
    """Returns `array[rows]`, aligned in memory so that XLA need not copy it again.

    It is padded to `width` rows, with NaN or else with copies of the last row.
    """
    num_bytes = width * array[0].nbytes
    memory = np.empty(num_bytes + _ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % _ALIGNMENT
    aligned = memory[offset : offset + num_bytes].view(array.dtype).reshape(width, *array.shape[1:])
    np.take(array, rows, axis=0, out=aligned[: len(rows)], mode="wrap")
    aligned[len(rows) :] = np.nan if pad_with_nan else aligned[len(rows) - 1]
    return aligned


def _gather_rows(data: TreeT, rows: np.ndarray, width: int, pad_y_with_nan: bool) -> TreeT:
    """Returns some rows of the data, padded to `width`. Data that lie on a device stay there."""
    leaves, structure = jax.tree.flatten(data)
    if leaves and all(isinstance(leaf, jax.Array) for leaf in leaves):
        return run(_take_rows_on_device, data, pad_to_length(rows.astype(np.int32), width))
    copies = [
        _copy_rows(np.asarray(leaf), rows, width, pad_with_nan=pad_y_with_nan and position == 0)
        for position, leaf in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, copies)


class LaneProgram:
    """Computes `function(shared, x, data)` for any number of problems, `width` of them in a call.

    A call with fewer problems is padded with idle lanes. On a GPU an idle lane moves as many bytes
    as any other, so there a few problems get a narrower program.

    Args:
        function: a pure function of one problem.
        shared: its first argument, which is the same for all problems.
        width: the lanes of the compiled program, over all devices.
        batch_devices: the devices that share the lanes; by default the one in use.
        in_turn: whether a device takes its lanes one by one, so that none waits for the slowest.
        use_cache: whether the program goes into the cache. If not, it may hold closures.
    """

    def __init__(
        self,
        function: Callable[..., object],
        shared: object,
        width: int,
        batch_devices: Sequence[jax.Device] = (),
        in_turn: bool = False,
        use_cache: bool = True,
    ) -> None:
        self._settings = _LaneSettings(function, shared, tuple(batch_devices or [None]), in_turn)
        self._use_cache = use_cache
        self._programs: dict[int, BoundProgram] = {}  # by width
        self._widths = [width]  # the narrowest first
        num_devices = len(batch_devices)
        if batch_devices and not devices.is_cpu(batch_devices[0]):
            while self._widths[0] >= _NARROWING_FACTOR * _FEWEST_GPU_LANES * num_devices:
                lanes_per_device = self._widths[0] // (_NARROWING_FACTOR * num_devices)
                self._widths.insert(0, lanes_per_device * num_devices)

    def compile_for(self, x: np.ndarray, data: object) -> BoundProgram:
        """Returns the compiled program for as many lanes as these examples have."""
        width = len(x)
        if width not in self._programs:
            self._programs[width] = BoundProgram(
                _map_over_lanes, self._settings, x, data, use_cache=self._use_cache
            )
        return self._programs[width]

    def _choose_width(self, num_problems: int) -> int:
        """Returns the narrowest width that needs at most four calls, or else the widest."""
        for width in self._widths:
            if num_problems <= 4 * width:
                return width
        return self._widths[-1]

    def __call__(
        self, x: np.ndarray, data: object, index: np.ndarray, pad_y_with_nan: bool = False
    ) -> PyTree:
        """Returns the function's outputs as NumPy arrays, with a row for each row of x.

        Args:
            x: (problems, …).
            data: a pytree of arrays. Row `index[i]` of each goes with row i of x.
            index: (problems,).
            pad_y_with_nan: whether an idle lane gets only NaN for the first array of the data,
                which must then be y. The kernels spend no time on missing values.
        """
        outputs = []
        stop = stop_signal.get()
        start = 0
        while start < len(x):
            if stop is not None and stop.is_set():
                raise CancelledError
            width = self._choose_width(len(x) - start)
            rows = slice(start, start + width)
            lane_x = pad_to_length(x[rows], width)
            lane_data = _gather_rows(data, index[rows], width, pad_y_with_nan)
            program = self.compile_for(lane_x, lane_data)
            if width == 1 or self._settings.in_turn:
                outputs.append(program(lane_x, lane_data))
            else:
                outputs.append(program.call_on_batch(lane_x, lane_data))
            start += width
            # The device works while the next call is prepared, but the host gets no further ahead.
            if len(outputs) > 2:
                jax.block_until_ready(outputs[-3])
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(x)], *outputs)
