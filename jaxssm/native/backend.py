"""Chooses between the two back ends: C++ kernels on the CPU, and JAX scans on any device."""

import functools
import os
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TypeVar

import jax

from jaxssm.native import axes, loader
from jaxssm.native.platform import call_by_platform
from jaxssm.native.promotion import standard_promotion

T = TypeVar("T")
BACKENDS = ("auto", "native", "scan")

# JAX keys its caches on these values, so a jitted function is traced again when they change.
_forced_backend = jax.make_user_context(default_value=None)
_tracing_off_cpu = jax.make_user_context(default_value=False)


def _check_name(name: str, source: str) -> str:
    """Returns `name` if it is a back end's. `source` tells the user where a wrong one was set."""
    if name not in BACKENDS:
        raise ValueError(f"{source} must be one of {BACKENDS}, not {name!r}.")
    return name


def use_backend(name: str) -> AbstractContextManager[None]:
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
    return _forced_backend(_check_name(name, "The back end"))


@functools.cache
def _warn_once_of_missing_kernels(reason: str) -> None:
    warnings.warn(
        f"jaxssm is running without its C++ kernels: {reason}. Results are the same, but "
        "slower on a CPU. Install a C++17 compiler and reinstall jaxssm, or set "
        "JAXSSM_BACKEND=scan to silence this notice.",
        stacklevel=2,
    )


def selected_backend() -> str:
    """Returns the name given to `use_backend`, or else that in `JAXSSM_BACKEND`, or "auto"."""
    if _forced_backend.value:
        return _forced_backend.value
    return _check_name(os.environ.get("JAXSSM_BACKEND") or "auto", "JAXSSM_BACKEND")


def kernels_enabled() -> bool:
    """Returns whether the CPU should run the kernels, under the present setting."""
    name = selected_backend()
    if name == "scan":
        return False
    instruction_set, reason = loader.load()
    if instruction_set is None:
        if name == "native":
            raise RuntimeError(
                f"The native back end was asked for, but has no kernels: {reason}. Install a C++17 "
                'compiler and reinstall jaxssm, or choose the back end "auto" or "scan".'
            )
        _warn_once_of_missing_kernels(reason)
    return instruction_set is not None


def dispatch(kernel: Callable[..., T], scan: Callable[..., T], *args: object) -> T:
    """Calls `kernel` where the computation is compiled for a CPU, and `scan` elsewhere."""
    if not kernels_enabled():
        return scan(*args)

    def scan_off_cpu(*args: object) -> T:
        with _tracing_off_cpu(True):
            return scan(*args)

    return call_by_platform(kernel, scan_off_cpu, *args)


def is_replacing_kernel() -> bool:
    """Returns whether `dispatch` is tracing a scan for a device that has no kernels."""
    return bool(_tracing_off_cpu.value)


def differentiable_dispatch(
    kernel: Callable[..., T], scan: Callable[..., T], definition: Callable[..., T], *args: object
) -> T:
    """Calls `dispatch`, but under differentiation runs and differentiates `definition` instead."""

    @standard_promotion()
    def differentiate(primals: tuple[object, ...], tangents: tuple[object, ...]) -> tuple[T, T]:
        return jax.jvp(definition, primals, tangents)

    function = jax.custom_jvp(lambda *args: dispatch(kernel, scan, *args))
    function.defjvp(differentiate)
    return function(*axes.with_shared_axes(args))
