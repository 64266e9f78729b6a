"""Evaluates the loss that a search minimises, for many problems at once.

Every array of a search has a leading axis of lanes, and `index` says which problem each lane works
on. The search is written once, without masks, and runs in one of two ways:

- From the host, in NumPy. Only the loss is compiled, and a lane that has finished drops out.
- Wholly on the device, with one lane. That serves `jit`, `vmap` and optax.

An `Objective` hides the difference: it supplies the array library, the loops and the loss.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray, ArrayT, PyTree
from jaxssm.fit.lanes import LaneArray, LaneProgram, TreeT, loop_on_host, take
from jaxssm.fit.space import Space
from jaxssm.native import axes, devices
from jaxssm.programs.cache import BoundProgram, to_device_if_large
from jaxssm.programs.lengths import pad_to_length, shared_count
from jaxssm.programs.stacks import Template

# The data of one problem: y, (T, n), and then any other pytrees that its loss takes.
ProblemData: TypeAlias = tuple[PyTree, ...]


class LossFunction(Protocol):
    """The loss of one problem. It is a pytree, so that a program takes it as an argument."""

    @property
    def space(self) -> Space:
        """The parameters that the coordinates stand for."""

    def __call__(self, x: Array, data: ProblemData) -> tuple[Array, Array]:
        """Returns the loss at the coordinates x, and a vector of the values to report there."""


class PerProblemLoss(NamedTuple):
    """A `LossFunction` for problems whose own loss functions differ in some of their arrays.

    Attributes:
        template: what the loss functions share. The last part of a problem's data holds the arrays
            that complete it.
        space: that of any one problem. They may differ in their bounds, but not in their
            `coordinate_flags`.
    """

    template: Template
    space: Space

    def __call__(self, x: Array, data: ProblemData) -> tuple[Array, Array]:
        loss_function = self.template.rebuild(data[-1])
        return loss_function(x, data[:-1])


class Evaluation(NamedTuple):
    """What an `Objective` computes at some coordinates."""

    loss: LaneArray  # (lanes,)
    gradient: LaneArray  # (lanes, size)
    values: LaneArray  # (lanes, reported): what the loss function reports


def rounding_error(loss: LaneArray, eps: float) -> LaneArray:
    """Returns the size below which a change of the loss may be rounding error."""
    return 8 * eps * (abs(loss) + 10)


def _perturb(y: ArrayT) -> ArrayT:
    """Moves each observation of y, (problems, T, n), by a few rounding errors.

    The signs of the moves look random, but are the same in every call.
    """
    float_info = jnp.finfo(float)
    _, num_periods, num_series = y.shape
    signs = np.sign(np.sin(np.arange(1.0, num_periods * num_series + 1) ** 2))
    signs = signs.reshape(num_periods, num_series).astype(y.dtype)
    perturbed = y * (1 + 4 * float(float_info.eps) * signs)
    perturbed += float(float_info.tiny) ** 0.4 * signs  # A factor alone would not move a zero.
    return perturbed


class Objective:
    """The loss of some problems, and the loops that a search runs over them.

    Attributes:
        xp: the array library, NumPy or `jax.numpy`.
        eps: the machine epsilon of the numbers that the loss is computed in.
        num_observed: (problems,), the number of observed values of each problem.
        observed_periods: (problems,), the number of its periods that have any.
        is_continuous: whether the data may be moved by a rounding error, as counts may not.
        is_bounded, is_log: (size,), as in `CoordinateFlags`.
    """

    xp: ModuleType = np
    eps: float
    num_observed: LaneArray
    observed_periods: LaneArray
    is_continuous: bool
    is_bounded: np.ndarray
    is_log: np.ndarray

    def _set_attributes(self, y: LaneArray, space: Space, is_continuous: bool) -> None:
        """Sets the attributes from y, (problems, T, n), and from the parameters' space."""
        is_observed = y == y  # This finds NaN in either array library.
        self.num_observed = is_observed.sum(axis=(1, 2), dtype="int32")
        if y.shape[2] == 1:
            self.observed_periods = self.num_observed
        else:
            self.observed_periods = is_observed.any(axis=2).sum(axis=1)
        self.eps = float(jnp.finfo(float).eps)
        self.is_continuous = is_continuous
        self.is_bounded, self.is_log = space.coordinate_flags()

    def evaluate(self, x: LaneArray, index: LaneArray, perturb_y: bool = False) -> Evaluation:
        """Evaluates the problems `index`, (lanes,), at the coordinates x, (lanes, size).

        With `perturb_y`, each observation first moves by a few rounding errors.
        """
        raise NotImplementedError

    def loss(self, x: LaneArray, index: LaneArray) -> LaneArray:
        """Returns the loss alone, (lanes,)."""
        return self.evaluate(x, index).loss

    def rescale_start(self, log_factor: LaneArray, index: LaneArray) -> tuple[LaneArray, LaneArray]:
        """Returns `Space.rescale_variances` of the starting values of the problems `index`."""
        raise NotImplementedError

    def loop(
        self, is_active: Callable[[TreeT], LaneArray], body: Callable[[TreeT], TreeT], state: TreeT
    ) -> TreeT:
        """Applies `body` to each lane of `state` for as long as the lane is active."""
        return loop_on_host(is_active, body, state)

    def apply_where(
        self, condition: LaneArray, body: Callable[[TreeT], TreeT], state: TreeT
    ) -> TreeT:
        """Applies `body` once to the lanes of `state` where `condition`, (lanes,), holds."""

        def is_pending(carry: tuple[LaneArray, TreeT]) -> LaneArray:
            pending, _ = carry
            return pending

        def apply_once(carry: tuple[LaneArray, TreeT]) -> tuple[LaneArray, TreeT]:
            pending, lanes = carry
            return self.xp.zeros_like(pending), body(lanes)

        _, state = self.loop(is_pending, apply_once, (condition, state))
        return state


def _evaluate_packed(loss_function: LossFunction, x: Array, data: ProblemData) -> Array:
    """Returns the loss, its gradient and the reported values as one vector."""
    (loss, values), gradient = axes.value_and_grad(loss_function, has_aux=True)(x, data)
    return jnp.concatenate([loss[None], gradient, values])


def _evaluate_packed_at_y(fixed: tuple[LossFunction, list[object]], x: Array, y: Array) -> Array:
    """Returns `_evaluate_packed` for a problem whose data other than y are `fixed`."""
    loss_function, other_data = fixed
    return _evaluate_packed(loss_function, x, (y, *other_data))


def _rescale_one_start(
    source: Space | PerProblemLoss, log_factor: Array, data: tuple[Array, list[np.ndarray]]
) -> Array:
    """Returns one problem's rescaled coordinates and their derivative, as (2, size)."""
    values, differing_arrays = data
    if isinstance(source, PerProblemLoss):
        space = source.template.rebuild(differing_arrays).space
    else:
        space = source
    return jnp.stack(space.rescale_variances(values, log_factor))


class HostObjective(Objective):
    """Problems whose search the host steps, in NumPy.

    Args:
        loss_function: that of every problem.
        data: NumPy arrays with a leading axis for the problems.
        starts: their constrained starting values, (problems, size).
        width: how many problems the compiled loss takes in a call.
        batch_devices: the devices that share those; by default the one in use.
        is_continuous: whether the data may be moved by a rounding error.
    """

    def __init__(
        self,
        loss_function: LossFunction,
        data: ProblemData,
        starts: LaneArray,
        width: int = 1,
        batch_devices: Sequence[jax.Device] = (),
        is_continuous: bool = True,
    ) -> None:
        self._set_attributes(data[0], loss_function.space, is_continuous)
        self._loss_function = loss_function
        self._starts = starts
        self._start_coordinates: np.ndarray | None = None
        self._dtype = starts.dtype
        self._width = width
        self._is_single = len(starts) == width == 1
        self._host_data = data
        self._resident_data = data
        is_one_gpu = len(batch_devices) == 1 and not devices.is_cpu(batch_devices[0])
        if is_one_gpu and not self._is_single:
            # A GPU keeps the data, padded to a number of rows that other chunks share.
            num_rows = shared_count(len(starts))
            padded_data = jax.tree.map(lambda leaf: pad_to_length(leaf, num_rows), data)
            self._resident_data = jax.device_put(padded_data)
        self._single_program_and_y: tuple[BoundProgram, AnyArray] | None = None
        self._batch_program = LaneProgram(_evaluate_packed, loss_function, width, batch_devices)

    def start_at(self, x: np.ndarray) -> None:
        """Replaces the starts by coordinates, which near a bound keep more digits than values."""
        self._start_coordinates = x

    def _evaluate_single(self, x: LaneArray, perturb_y: bool) -> np.ndarray:
        """Returns `_evaluate_packed` of the only problem at each row of x, with a call for each."""
        if self._single_program_and_y is None:
            y, *other_data = take(self._host_data, 0)
            program = BoundProgram(
                _evaluate_packed_at_y, (self._loss_function, other_data), x[0], y
            )
            self._single_program_and_y = program, to_device_if_large(y)
        program, y = self._single_program_and_y
        if perturb_y:
            stacked_y = self._host_data[0]
            y = _perturb(stacked_y)[0]
        return np.array([np.asarray(program(row, y)) for row in x], float)

    def _evaluate_batch(self, x: LaneArray, index: LaneArray, perturb_y: bool) -> np.ndarray:
        """Returns `_evaluate_packed` of the problems `index`, each at its row of x."""
        data = self._resident_data
        if perturb_y:
            y, *other_data = take(self._host_data, index)
            data = (_perturb(y), *other_data)
            index = np.arange(len(x))
        return self._batch_program(x, data, index, pad_y_with_nan=True).astype(float, copy=False)

    def evaluate(self, x: LaneArray, index: LaneArray, perturb_y: bool = False) -> Evaluation:
        size = x.shape[1]
        x = x.astype(self._dtype, copy=False)
        if self._is_single:
            packed = self._evaluate_single(x, perturb_y)
        else:
            packed = self._evaluate_batch(x, index, perturb_y)
        return Evaluation(packed[:, 0], packed[:, 1 : size + 1], packed[:, size + 1 :])

    def rescale_start(self, log_factor: LaneArray, index: LaneArray) -> tuple[LaneArray, LaneArray]:
        loss_function = self._loss_function
        if self._start_coordinates is None:
            x = loss_function.space.unconstrain_on_host(self._starts[index].astype(float))
        else:
            x = self._start_coordinates[index]
        if x is not None:
            return x + np.where(self.is_log, log_factor[:, None], 0), self.is_log
        # NumPy cannot invert some constraint, so a program does.
        if isinstance(loss_function, PerProblemLoss):
            program = LaneProgram(_rescale_one_start, loss_function, self._width)
            differing_arrays = self._host_data[-1]
        else:
            program = LaneProgram(_rescale_one_start, loss_function.space, self._width)
            differing_arrays = []
        data = self._starts, differing_arrays
        stacked = program(log_factor.astype(self._dtype), data, index).astype(float)
        return stacked[:, 0], stacked[:, 1]


class DeviceObjective(Objective):
    """One problem, whose whole search is traced. Its arrays have a single lane."""

    xp = jnp

    def __init__(
        self,
        loss_function: LossFunction,
        data: ProblemData,
        start: Array,
        is_continuous: bool = True,
    ) -> None:
        y = data[0]
        self._set_attributes(y[None], loss_function.space, is_continuous)
        self._data = data
        self._start = start
        self._space = loss_function.space
        self._loss_function = jax.jit(lambda x, data: loss_function(x, data))

    def scalar_loss(self, x: AnyArray) -> LaneArray:
        """Returns the loss at x, (size,), without an axis of lanes."""
        loss, _ = self._loss_function(x, self._data)
        return loss

    def loss(self, x: LaneArray, index: LaneArray) -> LaneArray:
        return self.scalar_loss(x[0])[None]

    def evaluate(self, x: LaneArray, index: LaneArray, perturb_y: bool = False) -> Evaluation:
        if perturb_y:
            y, *other_data = self._data
            perturbed_data = (_perturb(y[None])[0], *other_data)
            loss, values = self._loss_function(x[0], perturbed_data)
            # No caller reads this gradient within a trace, so none is compiled.
            return Evaluation(loss[None], None, values[None])  # type: ignore[arg-type]
        with_gradient = axes.value_and_grad(self._loss_function, has_aux=True)
        (loss, values), gradient = jax.lax.map(lambda row: with_gradient(row, self._data), x)
        return Evaluation(loss, gradient, values)

    def rescale_start(self, log_factor: LaneArray, index: LaneArray) -> tuple[LaneArray, LaneArray]:
        x, direction = self._space.rescale_variances(self._start, log_factor[0])
        return x[None], direction[None]  # type: ignore[return-value]  # tracers as lane arrays

    def loop(
        self, is_active: Callable[[TreeT], LaneArray], body: Callable[[TreeT], TreeT], state: TreeT
    ) -> TreeT:
        return axes.while_loop(lambda state: is_active(state)[0], body, state)
