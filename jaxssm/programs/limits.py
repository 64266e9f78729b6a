"""Sizes that are refused at once, before they take the machine's memory or hours of its time.

docs/limits.md lists them.
"""

import contextlib
import functools
import math
import os
from pathlib import Path

MOST = {  # by the name of an argument
    "steps": 10**7,
    "num_steps": 10**8,
    "num_samples": 10**7,
    "num_warmup": 10**7,
    "num_simulations": 10**7,
    "num_chains": 10**4,
    "thin": 10**6,
    "lags": 10**4,
}
MOST_STATES = 10_000
MOST_COEFFICIENTS = 500  # of an ARMA, that are estimated
MOST_LAGS = 10**6  # that a component reaches back, as by its period

_COPIES = 2  # of a result that are held while it is made


@functools.cache
def _machine_memory() -> float:
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)


def available_memory() -> float:
    """In bytes: the machine's, its container's, or this process's limit."""
    try:
        import resource
    except ImportError:  # on Windows
        return _machine_memory()
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return _machine_memory() if limit == resource.RLIM_INFINITY else min(limit, _machine_memory())


def check_memory(what: str, numbers: float, remedy: str) -> None:
    """Raises if so many floats cannot be held."""
    needed = 8.0 * _COPIES * numbers
    if needed > 2**28 and needed > (available := available_memory()):
        raise ValueError(
            f"{what} would take about {needed / 1e9:,.0f} GB of memory, and there are "
            f"{available / 1e9:,.0f} GB. {remedy}"
        )


def check_states(count: int) -> None:
    if count > MOST_STATES:
        raise ValueError(
            f"The model has {count:,} states, and the limit is {MOST_STATES:,}. For a long season "
            "take a TrigSeasonal with a few harmonics, and for many series a batch or factors."
        )


def check_coefficients(count: int) -> None:
    if count > MOST_COEFFICIENTS:
        raise ValueError(
            f"The model has {count:,} AR and MA coefficients, and the limit is "
            f"{MOST_COEFFICIENTS}. For a long lag, use a seasonal order."
        )
