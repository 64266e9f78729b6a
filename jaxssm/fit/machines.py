"""The processes of `jax.distributed` meet here. They may come any time apart.

A collective operation gives up on a process that is half a minute late. So they meet through the
coordinator's store, which waits for as long as the other process lives.
"""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager

import jax

from jaxssm.unstable import coordinator_client

_MILLISECONDS = 1000 * 3600 * 24 * 365
_meetings = itertools.count()


def exchange(text: str) -> list[str]:
    """What each process says, once all have."""
    if jax.process_count() == 1:
        return [text]
    client, meeting = coordinator_client(), f"jaxssm/{next(_meetings)}"
    client.key_value_set(f"{meeting}/{jax.process_index()}", text)
    return [
        client.blocking_key_value_get(f"{meeting}/{process}", _MILLISECONDS)
        for process in range(jax.process_count())
    ]


@contextmanager
def together() -> Iterator[None]:
    """Ends when every process has done this block. If one fails in it, all raise."""
    try:
        yield
    except Exception as error:
        exchange(f"{type(error).__name__}: {error}")
        raise
    for process, outcome in enumerate(exchange("done")):
        if outcome != "done":
            raise RuntimeError(f"Process {process} failed in its share of the batch: {outcome}")


def check_same(digest: str) -> None:
    digests = exchange(digest)
    if odd := [process for process, own in enumerate(digests) if own != digests[0]]:
        raise ValueError(
            f"Processes 0 and {odd[0]} were given different data or settings. Give every process "
            "the same, or pass local=True for each to fit only the series that it is given."
        )
