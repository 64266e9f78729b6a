"""Which devices a fit runs on, and how a batch is spread over them."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxssm.native import backend, loader


def resolve(device: Any) -> list[Any]:
    """This process's devices of the kind asked for."""
    if isinstance(device, jax.Device):
        return [device]
    if device is None or device == "auto":
        chosen = jax.config.values["jax_default_device"]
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


@contextlib.contextmanager
def running_on(device: Any) -> Iterator[None]:
    with jax.default_device(resolve(device)[0]):
        yield


def spread(function: Callable[..., Any], devices: list[Any], loops: bool = False) -> Any:
    """`function` over the leading axis of its arguments, of which each device takes a part.

    With `loops`, a CPU takes its members one by one, so that none waits for the slowest.
    """

    def each(*args: Any) -> Any:
        if loops and devices[0].platform == "cpu":
            return jax.lax.map(lambda own: function(*own), args)
        return jax.vmap(function)(*args)

    mesh, part = Mesh(np.array(devices), ("series",)), PartitionSpec("series")
    sharded = jax.shard_map(each, mesh=mesh, in_specs=part, out_specs=part, check_vma=False)
    return jax.jit(sharded, in_shardings=jax.NamedSharding(mesh, part))


def describe() -> dict[str, str]:
    instructions, reason = loader.load()
    kernels = f"C++ kernels ({instructions})" if instructions else f"JAX scans, as {reason}"
    return {
        "devices": ", ".join(f"{d.platform}:{d.id} ({d.device_kind})" for d in jax.local_devices()),
        "processes": str(jax.process_count()),
        "precision": f"{jnp.result_type(float)}; ready-made models default to float64",
        "CPU back end": "JAX scans, by setting" if backend.setting() == "scan" else kernels,
    }
