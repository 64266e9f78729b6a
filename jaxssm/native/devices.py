"""Which devices a fit runs on, and how a batch is spread over them."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxssm.native import backend, loader

# A GPU takes tens of microseconds for each period of a scan, however small the model. The kernels
# do this many multiplications in that time.
_SMALL_PERIOD = 10**6
_UNKNOWN_MEMORY = 2**32


def default() -> Any:
    """The default device or platform, if one has been set."""
    return jax.default_device.value


def resolve(device: Any) -> list[Any]:
    """This process's devices of the kind asked for."""
    if isinstance(device, jax.Device):
        return [device]
    if device is None or device == "auto":
        chosen = default()
        return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)
    if device not in ("cpu", "gpu"):
        raise ValueError(f'device must be "auto", "cpu", "gpu" or a jax.Device, not {device!r}.')
    try:
        return jax.local_devices(backend=device)
    except RuntimeError:
        raise RuntimeError(
            f'JAX finds no {device.upper()}. For an NVIDIA GPU, run: pip install "jax[cuda12]", '
            'and see that JAX_PLATFORMS does not exclude it. Or pass device="auto".'
        ) from None


def is_cpu(device: Any) -> bool:
    return device.platform == "cpu"


def has_kernels(device: Any = None) -> bool:
    """Whether the kernels run on a device, by default the one in use."""
    return is_cpu(resolve(device)[0]) and backend.kernels_enabled()


def is_for_accelerator() -> bool:
    """Whether what is being traced is for a GPU or the like. Only its speed may depend on it."""
    return backend.is_replacing_kernel() or not is_cpu(resolve(None)[0])


def periods_per_turn(carry: Any) -> int:
    """Of a scan. On a GPU a small state's periods share their launches, and never leave the
    registers between them."""
    size = sum(leaf.size for leaf in jax.tree.leaves(carry))
    return (8 if size <= 8 else 4 if size <= 64 else 1) if is_for_accelerator() else 1


def kernels_instead_of(device: Any) -> list[Any]:
    """The CPUs, if the choice of a device is ours, would fall on a GPU, and the kernels run."""
    if device not in (None, "auto") or default() is not None or is_cpu(resolve(device)[0]):
        return []
    try:
        cpus = resolve("cpu")
    except RuntimeError:  # JAX_PLATFORMS excludes them.
        return []
    return cpus if has_kernels(cpus[0]) else []


def for_one_fit(device: Any, series: int, states: int) -> Any:
    """The device for one model of this size. Left to choose, a small one stays on the kernels."""
    is_small = (series + states) * states**2 <= _SMALL_PERIOD
    return ((is_small and kernels_instead_of(device)) or resolve(device))[0]


def running_on(device: Any) -> AbstractContextManager[Any]:
    return jax.default_device(resolve(device)[0])


def cores() -> int:
    """Those that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def lanes_that_fit(devices: Sequence[Any], bytes_each: int) -> int:
    """How many series each device takes at once: a power of two, within half of its memory."""
    memory = min((own.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY) for own in devices)
    return 1 << max(0, (memory // 2 // bytes_each).bit_length() - 1)


def each_series(
    function: Callable[..., Any], devices: Sequence[Any], *args: Any, in_turn: bool = False
) -> Any:
    """`function` over the leading axis of its arguments, of which each device takes a part.

    `in_turn` takes a device's members one by one, so that none waits for the slowest.
    """

    def each(*args: Any) -> Any:
        if in_turn:
            return jax.lax.map(lambda own: function(*own), args)
        return jax.vmap(function)(*args)

    if len(devices) == 1:
        return each(*args)
    mesh, part = Mesh(np.array(devices), ("series",)), PartitionSpec("series")
    return jax.shard_map(each, mesh=mesh, in_specs=part, out_specs=part, check_vma=False)(*args)


def describe() -> dict[str, str]:
    instructions, reason = loader.load()
    kernels = f"C++ kernels ({instructions})" if instructions else f"JAX scans, as {reason}"
    return {
        "devices": ", ".join(f"{d.platform}:{d.id} ({d.device_kind})" for d in jax.local_devices()),
        "processes": str(jax.process_count()),
        "precision": f"{jnp.result_type(float)}; ready-made models default to float64",
        "CPU back end": "JAX scans, by setting" if backend.setting() == "scan" else kernels,
    }
