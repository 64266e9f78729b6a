"""Finds the compiled kernels and registers them with XLA."""

import contextlib
import ctypes
import functools
import os
import sys
from pathlib import Path

import jax

from jaxssm.native.digest import source_digest

_KALMAN_KERNELS = ("score", "filter", "forecast", "means", "smooth", "sample")
KERNELS = (
    *_KALMAN_KERNELS,
    "arma",
    "arma_moments",
    "arma_sums",
    "solve",
    "cholesky",
    "cross_product",
    "band",
    "band_solve",
    "random",
    "split",
)


def _open(instruction_set: str) -> ctypes.CDLL:
    """Opens the "portable" or "avx2" library, or raises an `OSError` that says why it cannot."""
    # A checkout in the working directory shadows the installed package, and may hold no
    # library. The installed one serves if it was built from the same sources.
    installed_folders = [Path(root, "jaxssm", "native") for root in sys.path]
    folders = [Path(__file__).parent, *installed_folders]
    digest = source_digest()
    problem = "they were not built, most likely for want of a C++17 compiler"
    for folder in folders:
        for path in sorted(folder.glob(f"_kernels_{instruction_set}.*")):
            try:
                library = ctypes.CDLL(str(path))
                library.jaxssm_digest.restype = ctypes.c_char_p
            except (OSError, AttributeError) as error:
                problem = f"they failed to load ({error})"
                continue
            if library.jaxssm_digest().decode() == digest:
                return library
            problem = "they were built from other sources"
    raise OSError(problem)


@functools.cache
def load() -> tuple[str | None, str]:
    """Registers the kernels with XLA, once.

    Returns the name of their instruction set and "", or None and the reason why they did not load.
    """
    try:
        instruction_set = "portable"
        library = _open(instruction_set)
        if library.jaxssm_has_avx2() and not os.environ.get("JAXSSM_PORTABLE"):
            with contextlib.suppress(OSError):
                library = _open("avx2")
                instruction_set = "avx2"
        jax.devices()  # Until XLA has started, a registration is queued and fails later.
        for kernel in KERNELS:
            name = f"jaxssm_{kernel}"
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[name]), platform="cpu")
            jax.ffi.register_ffi_target_as_batch_partitionable(name)
    except (OSError, RuntimeError) as error:
        return None, str(error)
    return instruction_set, ""
