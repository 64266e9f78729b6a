"""The seam between the two back ends: C++ kernels on the CPU, and JAX scans anywhere."""

import functools
import os
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax

from jaxssm.native import axes, loader
from jaxssm.native.platform import by_platform
from jaxssm.native.promotion import standard_promotion

T = TypeVar("T")
BACKENDS = ("auto", "native", "scan")

# JAX keys its caches on this value, so a jitted function is traced again when it changes.
_choice = jax.make_user_context(default_value=None)
_off_cpu = jax.make_user_context(default_value=False)


def _checked(name: str, source: str) -> str:
    if name not in BACKENDS:
        raise ValueError(f"{source} must be one of {BACKENDS}, not {name!r}.")
    return name


def use_backend(name: str) -> AbstractContextManager[Any]:
    """Forces a back end inside a `with` block, overriding the variable `JAXSSM_BACKEND`.

    - "native": the C++ kernels on the CPU, or an error if they are not there.
    - "scan": JAX alone. Choose it to export a function to a machine without jaxssm.
    - "auto", the default: the kernels if they load, otherwise the scans and one warning.

    Devices other than the CPU always run the scans.

    Args:
        name: "native", "scan" or "auto".

    Returns:
        A context manager.

    Example:
        >>> import jaxssm
        >>> with jaxssm.use_backend("scan"):
        ...     model = jaxssm.components.Level(1.0).build(obs_var=1.0)
        ...     print(f"{jaxssm.log_likelihood(model, [0.0, 1.0]):.3f}")
        -2.554
    """
    return _choice(_checked(name, "The back end"))


@functools.cache
def _notice(reason: str) -> None:
    warnings.warn(
        f"jaxssm is running without its C++ kernels: {reason}. Results are the same, but "
        "slower on a CPU. Install a C++17 compiler and reinstall jaxssm, or set "
        "JAXSSM_BACKEND=scan to silence this notice.",
        stacklevel=2,
    )


def setting() -> str:
    return _choice.value or _checked(os.environ.get("JAXSSM_BACKEND") or "auto", "JAXSSM_BACKEND")


def kernels_enabled() -> bool:
    """Whether the CPU should run the kernels, under the present setting."""
    name = setting()
    if name == "scan":
        return False
    instructions, reason = loader.load()
    if instructions is None:
        if name == "native":
            raise RuntimeError(f"The native back end was asked for, but has no kernels: {reason}.")
        _notice(reason)
    return instructions is not None


def dispatch(kernel: Callable[..., T], scan: Callable[..., T], *args: Any) -> T:
    """Calls `kernel` where the computation is compiled for a CPU, and `scan` elsewhere."""
    if not kernels_enabled():
        return scan(*args)

    def scan_off_cpu(*args: Any) -> T:
        with _off_cpu(True):
            return scan(*args)

    return by_platform(kernel, scan_off_cpu, *args)


def is_replacing_kernel() -> bool:
    """Whether a scan is being traced for a device that has no kernels."""
    return bool(_off_cpu.value)


def differentiable_dispatch(
    kernel: Callable[..., T], scan: Callable[..., T], definition: Callable[..., T], *args: Any
) -> T:
    """`dispatch`, which under differentiation runs `definition` instead."""
    function = jax.custom_jvp(lambda *args: dispatch(kernel, scan, *args))
    function.defjvp(standard_promotion()(lambda *point: jax.jvp(definition, *point)))
    return function(*axes.alike(args))
