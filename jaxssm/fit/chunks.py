"""Works through a batch in chunks, on every machine."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from tqdm.auto import tqdm

from jaxssm.fit import machines
from jaxssm.fit.lanes import stop_signal
from jaxssm.labelled.checkpoints import Checkpoint
from jaxssm.labelled.digests import digest
from jaxssm.native import backend, devices


class Job(NamedTuple):
    """A batch, as its chunks see it.

    Attributes:
        work: from the indices of some series, their results.
        like: the shapes and types of one series' results.
        size: how many series there are.
        program: gives the traced program and the arrays that it closes over.
        data: all other arrays and settings that decide the results.
    """

    work: Callable[[np.ndarray], Any]
    like: Any
    size: int
    program: Callable[[], tuple[Any, list[Any]]]
    data: Any


def run_chunks(
    job: Job,
    chunk_size: int,
    folder: str | os.PathLike | None,
    progress_bar: bool,
    local: bool,
    threads: int = 1,
) -> Any:
    """The results of all series.

    Under `jax.distributed` the processes share out the chunks, and each gets all the results. If
    the batch is `local`, each has series of its own, and they only wait for each other at the end.
    """
    work, like, count = job[:3]
    results = jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape), leaf.dtype), like)
    process, processes = (0, 1) if local else (jax.process_index(), jax.process_count())
    chunk_size, x64 = min(chunk_size, -(-count // processes)), jnp.result_type(float) == np.float64
    device, back_end = devices.default(), backend.setting()  # Another thread does not see them.
    owners = np.arange(count) // chunk_size % processes
    if processes > 1:
        machines.check_same(digest((job.program()[1], job.data, chunk_size)))
    elif folder is not None and jax.process_count() > 1:
        folder = Path(folder, f"process-{jax.process_index()}")

    def one(start: int) -> int:
        index = np.arange(start, min(start + chunk_size, count))
        with jax.enable_x64(x64), jax.default_device(device), backend.use_backend(back_end):
            found = checkpoint.piece(f"series-{start}-{index[-1]}", like, lambda: work(index))
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            whole[index] = part
        return len(index)

    starts, total = (
        range(process * chunk_size, count, processes * chunk_size),
        np.sum(owners == process),
    )
    with machines.together():
        checkpoint = Checkpoint(folder, lambda: (job.program(), job.data))
        stop = threading.Event()
        pool = ThreadPoolExecutor(threads, initializer=stop_signal.set, initargs=(stop,))
        try:
            with tqdm(total=int(total), unit=" series", disable=not progress_bar) as bar:
                for done in (pool.map if threads > 1 else map)(one, starts):
                    bar.update(done)
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
    if processes == 1:
        return results
    gathered = multihost_utils.process_allgather(results)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[owners, np.arange(count)], gathered)
