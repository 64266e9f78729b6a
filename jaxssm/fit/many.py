"""The search for many problems of one shape, on the devices that suit them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxssm.fit.lanes import Lanes
from jaxssm.fit.objective import Data, HostObjective, Target
from jaxssm.fit.optimizer import DeviceSearch, as_structure, search_one
from jaxssm.fit.search import Found, search_from_host
from jaxssm.native import devices


def lanes_for(count: int, most: int) -> int:
    """A power of four, so that batches of many sizes share a few programs."""
    return min(4 ** -(-(count - 1).bit_length() // 2), most)


def searcher(
    target: Target,
    width: int,
    most: int,
    continuous: bool,
    chosen: Sequence[Any],
    optimizer: Any = None,
) -> Callable[[Data, np.ndarray], Found]:
    """A function of the problems' data and constrained starts, which takes `width` at a time."""
    settings = DeviceSearch(target, as_structure(optimizer), np.int32(most), continuous)
    on_device = Lanes(search_one, settings, width, chosen, devices.is_cpu(chosen[0]))

    def search(data: Data, starts: np.ndarray) -> Found:
        with jax.default_device(chosen[0]):
            if optimizer is not None or not devices.is_cpu(chosen[0]):
                return on_device(starts, data, np.arange(len(starts)))
            objective = HostObjective(target, data, starts, width, chosen, continuous)
            return search_from_host(objective, most)

    return search


def search_many(
    target: Target, data: Data, starts: np.ndarray, width: int, most: int, continuous: bool = True
) -> Found:
    """On the device in use."""
    return searcher(target, width, most, continuous, devices.resolve(None)[:1])(tuple(data), starts)
