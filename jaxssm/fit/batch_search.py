"""Runs the search for many problems of one shape, on the devices that suit them."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxssm.fit.device_search import DeviceSearch, as_static_optimizer, search_one
from jaxssm.fit.lanes import LaneProgram
from jaxssm.fit.objective import HostObjective, LossFunction, ProblemData
from jaxssm.fit.plan import Workload, choose_width
from jaxssm.fit.search import SearchResult, search_from_host
from jaxssm.native import devices

if TYPE_CHECKING:
    import optax


def make_batch_search(
    loss_function: LossFunction,
    width: int,
    max_iterations: int,
    is_continuous: bool,
    batch_devices: Sequence[jax.Device],
    optimizer: "optax.GradientTransformation | None" = None,
) -> Callable[[ProblemData, np.ndarray], SearchResult]:
    """Returns a function that searches problems from their data and constrained starting values.

    It evaluates `width` problems in a call. The host steps the search, whatever the devices, unless
    there is an `optimizer`.
    """
    settings = DeviceSearch(
        loss_function, as_static_optimizer(optimizer), np.int32(max_iterations), is_continuous
    )
    # On a CPU each device runs one whole search at a time, so that none waits for the slowest.
    is_cpu = devices.is_cpu(batch_devices[0])
    device_width = len(batch_devices) if is_cpu else width
    device_search = LaneProgram(search_one, settings, device_width, batch_devices, in_turn=is_cpu)

    def search(data: ProblemData, starts: np.ndarray) -> SearchResult:
        with jax.default_device(batch_devices[0]):
            if optimizer is not None:
                return device_search(starts, data, np.arange(len(starts)))
            objective = HostObjective(
                loss_function, data, starts, width, batch_devices, is_continuous
            )
            return search_from_host(objective, max_iterations)

    return search


def search_many(
    loss_function: LossFunction,
    data: ProblemData,
    starts: np.ndarray,
    workload: Workload,
    max_iterations: int,
    batch_devices: Sequence[jax.Device] = (),
    is_continuous: bool = True,
) -> SearchResult:
    """Searches many problems side by side, by default on the device in use.

    Args:
        data: NumPy arrays with a leading axis for the problems.
        starts: their constrained starting values, (problems, size).
        is_continuous: whether Gaussian data may be moved by a rounding error. Others never are.
    """
    batch_devices = batch_devices or devices.resolve(None)[:1]
    width = choose_width(workload, batch_devices)
    may_perturb = is_continuous and workload.is_gaussian
    search = make_batch_search(loss_function, width, max_iterations, may_perturb, batch_devices)
    return search(tuple(data), starts)
