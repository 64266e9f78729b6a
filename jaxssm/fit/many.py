"""The search for many problems of one shape, on the devices that suit them."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxssm.fit.lanes import Lanes
from jaxssm.fit.objective import Data, HostObjective, Target
from jaxssm.fit.optimizer import DeviceSearch, as_structure, search_one
from jaxssm.fit.plan import Workload, width_for
from jaxssm.fit.search import Found, search_from_host
from jaxssm.native import devices

if TYPE_CHECKING:
    import optax


def searcher(
    target: Target,
    width: int,
    most: int,
    continuous: bool,
    chosen: Sequence[jax.Device],
    optimizer: "optax.GradientTransformation | None" = None,
) -> Callable[[Data, np.ndarray], Found]:
    """A function of the problems' data and constrained starts, which takes `width` at a time.

    The host steps the search on any device, unless there is an `optimizer`.
    """
    settings = DeviceSearch(target, as_structure(optimizer), np.int32(most), continuous)
    in_turn = devices.is_cpu(chosen[0])
    compiled = Lanes(search_one, settings, len(chosen) if in_turn else width, chosen, in_turn)

    def search(data: Data, starts: np.ndarray) -> Found:
        with jax.default_device(chosen[0]):
            if optimizer is not None:
                return compiled(starts, data, np.arange(len(starts)))
            objective = HostObjective(target, data, starts, width, chosen, continuous)
            return search_from_host(objective, most)

    return search


def search_many(
    target: Target,
    data: Data,
    starts: np.ndarray,
    workload: Workload,
    most: int,
    chosen: Sequence[jax.Device] = (),
    is_continuous: bool = True,
) -> Found:
    """By default on the device in use."""
    chosen = chosen or devices.resolve(None)[:1]
    width = width_for(workload, chosen)
    return searcher(target, width, most, is_continuous and workload.is_gaussian, chosen)(
        tuple(data), starts
    )
