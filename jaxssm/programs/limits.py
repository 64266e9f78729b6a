"""Refuses sizes at once, before they take the machine's memory or hours of its time.

docs/limits.md lists the limits.
"""

import contextlib
import functools
import math
import os
from pathlib import Path

MAX_COUNTS = {  # The largest count that an argument may have, by its name.
    "steps": 10**7,
    "num_steps": 10**8,
    "num_samples": 10**7,
    "num_warmup": 10**7,
    "num_simulations": 10**7,
    "num_chains": 10**4,
    "thin": 10**6,
    "lags": 10**4,
}
MAX_STATES = 10_000
MAX_COEFFICIENTS = 500  # The estimated AR and MA coefficients of one model.
MAX_LAGS = 10**6  # How far a component may reach back, as it does by its period.

_COPIES = 2  # So many copies of a result are in memory while it is computed.


@functools.cache
def _machine_memory() -> float:
    """Returns the bytes of the machine or of its container, or infinity if neither is known."""
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)


def available_memory() -> float:
    """Returns the least of the machine's, its container's and this process's memory, in bytes."""
    try:
        import resource
    except ImportError:  # on Windows
        return _machine_memory()
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return _machine_memory() if limit == resource.RLIM_INFINITY else min(limit, _machine_memory())


def check_memory(subject: str, num_floats: float, remedy: str) -> None:
    """Raises if so many floats would not fit in memory.

    Args:
        subject: what would take the memory. It begins the message.
        num_floats: the size of the result.
        remedy: what the user can do. It ends the message.
    """
    needed = 8.0 * _COPIES * num_floats
    if needed <= 2**28:
        return
    available = available_memory()
    if needed > available:
        raise ValueError(
            f"{subject} would take about {needed / 1e9:,.0f} GB of memory, and there are "
            f"{available / 1e9:,.0f} GB. {remedy}"
        )


def check_states(count: int) -> None:
    """Raises if a model has too many states."""
    if count > MAX_STATES:
        raise ValueError(
            f"The model has {count:,} states, and the limit is {MAX_STATES:,}. For a long season "
            "take a TrigSeasonal with a few harmonics, and for many series a batch or factors."
        )


def check_coefficients(count: int) -> None:
    """Raises if a model has too many AR and MA coefficients."""
    if count > MAX_COEFFICIENTS:
        raise ValueError(
            f"The model has {count:,} AR and MA coefficients, and the limit is "
            f"{MAX_COEFFICIENTS}. For a long lag, use a seasonal order."
        )
