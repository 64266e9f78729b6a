"""Lets the processes of `jax.distributed` wait for each other, however far apart they arrive.

A collective operation gives up on a process that is half a minute late. So they exchange messages
through the coordinator's store, which waits for as long as the other process lives.
"""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager

import jax

from jaxssm.unstable import coordinator_client

_TIMEOUT_MILLISECONDS = 1000 * 3600 * 24 * 365
_exchange_numbers = itertools.count()  # They give each exchange its own keys in the store.


def _exchange_messages(message: str) -> list[str]:
    """Sends this process's message, and returns those of all processes once all have sent one."""
    if jax.process_count() == 1:
        return [message]
    client = coordinator_client()
    prefix = f"jaxssm/{next(_exchange_numbers)}"
    client.key_value_set(f"{prefix}/{jax.process_index()}", message)
    return [
        client.blocking_key_value_get(f"{prefix}/{process}", _TIMEOUT_MILLISECONDS)
        for process in range(jax.process_count())
    ]


@contextmanager
def wait_for_all_processes() -> Iterator[None]:
    """Ends a `with` block once every process has run it. If one fails in it, all raise."""
    try:
        yield
    except Exception as error:
        _exchange_messages(f"{type(error).__name__}: {error}")
        raise
    for process, outcome in enumerate(_exchange_messages("done")):
        if outcome != "done":
            raise RuntimeError(f"Process {process} failed in its share of the batch: {outcome}")


def check_same_inputs(input_digest: str) -> None:
    """Raises unless every process has the same digest of its data and settings."""
    digests = _exchange_messages(input_digest)
    for process, digest in enumerate(digests):
        if digest != digests[0]:
            raise ValueError(
                f"Processes 0 and {process} were given different data or settings. Give every "
                "process the same, or pass local=True for each to fit only the series that it is "
                "given."
            )
