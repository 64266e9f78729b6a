"""Chooses the devices that a fit runs on, and spreads a batch of series over them."""

import os
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxssm.native import backend, loader

T = TypeVar("T")

# What a user may pass as `device`: "auto", "cpu", "gpu" or one device. None means "auto".
DeviceChoice: TypeAlias = str | jax.Device | None

# A GPU takes tens of microseconds for each period of a scan, however small the model. The kernels
# do this many multiplications in that time.
_MULTIPLICATIONS_PER_GPU_PERIOD = 10**6
# The bytes of memory assumed for a device that does not report any.
_UNKNOWN_MEMORY = 2**32


def configured_device() -> jax.Device | str | None:
    """Returns the device or platform that was set with `jax.default_device`, if any."""
    return jax.default_device.value


def resolve(device: DeviceChoice) -> list[jax.Device]:
    """Returns this process's devices of the kind asked for."""
    if isinstance(device, jax.Device):
        return [device]
    if device is None or device == "auto":
        jax_default = configured_device()
        if isinstance(jax_default, jax.Device):
            return [jax_default]
        return jax.local_devices(backend=jax_default)
    if device not in ("cpu", "gpu"):
        raise ValueError(f'device must be "auto", "cpu", "gpu" or a jax.Device, not {device!r}.')
    try:
        return jax.local_devices(backend=device)
    except RuntimeError:
        raise RuntimeError(
            f'JAX finds no {device.upper()}. For an NVIDIA GPU, run: pip install "jax[cuda12]", '
            'and check that JAX_PLATFORMS does not exclude it. Or pass device="auto".'
        ) from None


def is_cpu(device: jax.Device) -> bool:
    return device.platform == "cpu"


def has_kernels(device: DeviceChoice = None) -> bool:
    """Returns whether the C++ kernels run on a device, by default the one in use."""
    return is_cpu(resolve(device)[0]) and backend.kernels_enabled()


def is_for_accelerator() -> bool:
    """Returns whether the code being traced will run on a GPU or another accelerator.

    Only the speed of that code may depend on the answer, and never its result.
    """
    return backend.is_replacing_kernel() or not is_cpu(resolve(None)[0])


def periods_to_unroll(carry: object) -> int:
    """Returns how many periods to unroll in a scan that carries this pytree of arrays.

    On a GPU, the unrolled periods of a small state share their launches, and the state stays in
    the registers between them.
    """
    carry_size = sum(array.size for array in jax.tree.leaves(carry))
    if not is_for_accelerator() or carry_size > 64:
        return 1
    return 8 if carry_size <= 8 else 4


def cpus_instead_of_gpu(device: DeviceChoice) -> list[jax.Device]:
    """Returns the CPUs if they may take the place of a GPU, and otherwise an empty list.

    They may if the user left the choice to us, JAX would choose a GPU, and the kernels run.
    """
    has_user_chosen = device not in (None, "auto") or configured_device() is not None
    if has_user_chosen or is_cpu(resolve(device)[0]):
        return []
    try:
        cpus = resolve("cpu")
    except RuntimeError:  # JAX_PLATFORMS excludes them.
        return []
    return cpus if has_kernels(cpus[0]) else []


def choose_for_one_fit(device: DeviceChoice, num_series: int, num_states: int) -> jax.Device:
    """Returns the device for fitting one model. Unless the user chose, a small one gets the CPU."""
    multiplications_per_period = (num_series + num_states) * num_states**2
    if multiplications_per_period <= _MULTIPLICATIONS_PER_GPU_PERIOD:
        cpus = cpus_instead_of_gpu(device)
        if cpus:
            return cpus[0]
    return resolve(device)[0]


def cores() -> int:
    """Returns the number of CPU cores that this process may use."""
    get_affinity = getattr(os, "sched_getaffinity", None)
    if get_affinity:
        return len(get_affinity(0))
    return os.cpu_count() or 1


def _memory_limit(device: jax.Device) -> int:
    statistics = device.memory_stats() or {}
    return statistics.get("bytes_limit", _UNKNOWN_MEMORY)


def lanes_that_fit(devices: Sequence[jax.Device], bytes_per_series: int) -> int:
    """Returns how many series each device takes at once: a power of two, within half its memory."""
    memory = min(_memory_limit(device) for device in devices)
    max_series = memory // 2 // bytes_per_series
    return 1 << max(0, max_series.bit_length() - 1)


def map_series(
    function: Callable[..., T],
    devices: Sequence[jax.Device],
    *args: object,
    sequential: bool = False,
) -> T:
    """Maps `function` over the leading axis of its arguments, of which each device takes a part.

    With `sequential`, a device takes its series one by one, so that none waits for the slowest.
    """

    def map_on_one_device(*args: object) -> T:
        if sequential:
            return jax.lax.map(lambda series_args: function(*series_args), args)
        return jax.vmap(function)(*args)

    if len(devices) == 1:
        return map_on_one_device(*args)
    mesh = Mesh(np.array(devices), ("series",))
    by_series = PartitionSpec("series")
    map_on_all_devices = jax.shard_map(
        map_on_one_device, mesh=mesh, in_specs=by_series, out_specs=by_series, check_vma=False
    )
    return map_on_all_devices(*args)


def describe() -> dict[str, str]:
    """Returns a description of the devices, the precision and the back end, by heading."""
    instruction_set, reason = loader.load()
    if backend.selected_backend() == "scan":
        cpu_backend = "JAX scans, by setting"
    elif instruction_set:
        cpu_backend = f"C++ kernels ({instruction_set})"
    else:
        cpu_backend = f"JAX scans, as {reason}"
    device_names = [
        f"{device.platform}:{device.id} ({device.device_kind})" for device in jax.local_devices()
    ]
    return {
        "devices": ", ".join(device_names),
        "processes": str(jax.process_count()),
        "precision": f"{jnp.result_type(float)}; ready-made models default to float64",
        "CPU back end": cpu_backend,
    }
