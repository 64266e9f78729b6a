"""Works through a batch in chunks, with checkpoints, on one machine or on several."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from tqdm.auto import tqdm

from jaxssm.aliases import PyTree
from jaxssm.fit import machines
from jaxssm.fit.lanes import stop_signal
from jaxssm.fit.plan import divide_rounding_up
from jaxssm.labelled.checkpoints import Checkpoint
from jaxssm.labelled.digests import digest
from jaxssm.native import backend, devices


class BatchJob(NamedTuple):
    """A computation for each series of a batch, in a form that can be cut into chunks.

    Attributes:
        compute: takes the indices of some series, and returns a pytree with a row for each.
        result_shapes: a pytree with the shapes and types of one series' results.
        num_series: how many series there are.
        trace_program: returns the traced program and the arrays that it closes over. With
            `inputs`, they tell whether a checkpoint or another process has the same job.
        inputs: all other arrays and settings that decide the results.
    """

    compute: Callable[[np.ndarray], object]
    result_shapes: object
    num_series: int
    trace_program: Callable[[], tuple[object, Sequence[object]]]
    inputs: object


def run_chunks(
    job: BatchJob,
    chunk_size: int,
    folder: str | os.PathLike | None,
    progress_bar: bool,
    local: bool,
    num_threads: int = 1,
) -> PyTree:
    """Returns the results of all series, as a pytree of NumPy arrays with a row for each.

    Args:
        chunk_size: the most series in one chunk.
        folder: that of the checkpoint, which keeps each finished chunk.
        local: under `jax.distributed`, whether each process has series of its own. They then only
            wait for each other at the end. Otherwise they share out the chunks, and each gets all
            the results.
        num_threads: how many chunks are in work at once.
    """
    num_series = job.num_series
    results = jax.tree.map(
        lambda leaf: np.zeros((num_series, *leaf.shape), leaf.dtype), job.result_shapes
    )
    this_process = 0 if local else jax.process_index()
    num_processes = 1 if local else jax.process_count()
    chunk_size = min(chunk_size, divide_rounding_up(num_series, num_processes))
    process_of_series = np.arange(num_series) // chunk_size % num_processes
    if num_processes > 1:
        _, program_arrays = job.trace_program()
        machines.check_same_inputs(digest((program_arrays, job.inputs, chunk_size)))
    elif folder is not None and jax.process_count() > 1:
        folder = Path(folder, f"process-{jax.process_index()}")

    # Another thread does not see these settings, so each chunk sets them again.
    is_x64 = jnp.result_type(float) == np.float64
    device = devices.configured_device()
    back_end = backend.selected_backend()

    def run_chunk(first_series: int) -> int:
        """Fills in the results of one chunk, and returns its number of series."""
        series = np.arange(first_series, min(first_series + chunk_size, num_series))
        with jax.enable_x64(is_x64), jax.default_device(device), backend.use_backend(back_end):
            chunk_results = checkpoint.load_or_compute(
                f"series-{first_series}-{series[-1]}",
                job.result_shapes,
                lambda: job.compute(series),
            )
        pairs = zip(jax.tree.leaves(results), jax.tree.leaves(chunk_results), strict=True)
        for all_rows, chunk_rows in pairs:
            all_rows[series] = chunk_rows
        return len(series)

    chunk_starts = range(this_process * chunk_size, num_series, num_processes * chunk_size)
    num_series_here = int(np.sum(process_of_series == this_process))
    with machines.wait_for_all_processes():
        checkpoint = Checkpoint(folder, lambda: (job.trace_program(), job.inputs))
        stop = threading.Event()
        pool = ThreadPoolExecutor(num_threads, initializer=stop_signal.set, initargs=(stop,))
        map_chunks = pool.map if num_threads > 1 else map
        try:
            with tqdm(total=num_series_here, unit=" series", disable=not progress_bar) as bar:
                for num_finished in map_chunks(run_chunk, chunk_starts):
                    bar.update(num_finished)
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
    if num_processes == 1:
        return results
    results_by_process = multihost_utils.process_allgather(results)
    return jax.tree.map(
        lambda leaf: np.asarray(leaf)[process_of_series, np.arange(num_series)], results_by_process
    )
