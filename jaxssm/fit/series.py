"""A batch of series: taking it in, and working through it in chunks on every machine."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.experimental import multihost_utils
from tqdm.auto import tqdm

from jaxssm.labelled import frames
from jaxssm.labelled.checkpoints import Checkpoint
from jaxssm.spec.arrays import as_floats


def as_batch(ys: Any) -> tuple[np.ndarray, pd.Index]:
    """(B, T) or (B, T, n), with shorter series padded by NaN at the end, and their names."""
    names = None
    if isinstance(ys, pd.DataFrame):
        if not frames.is_in_order(ys):
            raise ValueError("The rows of ys are not in order of time. Call sort_index() first.")
        ys, names = as_floats("ys", ys).T, ys.columns
    elif isinstance(ys, list | tuple) and len(ys):
        each = [np.atleast_1d(as_floats(f"ys[{i}]", y)) for i, y in enumerate(ys)]
        if len({y.shape[1:] for y in each}) > 1:
            raise ValueError("The series in ys must all be (T,), or all (T, n) with one n.")
        ys = np.full((len(each), max(map(len, each)), *each[0].shape[1:]), np.nan)
        for row, y in zip(ys, each, strict=True):
            row[: len(y)] = y
    ys = np.asarray(as_floats("ys", ys), jnp.result_type(float))
    if ys.ndim not in (2, 3) or not ys.size:
        raise ValueError(f"ys has shape {ys.shape}: expected (B, T) or (B, T, n).")
    return ys, pd.RangeIndex(len(ys)) if names is None else names


def per_series(name: str, tree: Any, count: int) -> Any:
    """Arrays that have a leading axis for the series."""
    tree = jax.tree.map(np.asarray, tree, is_leaf=lambda x: isinstance(x, list))
    for leaf in jax.tree.leaves(tree):
        if leaf.shape[:1] != (count,):
            raise ValueError(
                f"{name} has shape {leaf.shape}: expected a leading axis of {count} series."
            )
    return tree


def run_chunks(
    work: Callable[[np.ndarray], Any],
    like: Any,
    count: int,
    chunk_size: int,
    checkpoint: Checkpoint,
    progress_bar: bool,
    threads: int = 1,
) -> Any:
    """`work(indices)` over all series. `like` has the shapes and types of one series' results.

    Under `jax.distributed` the processes share out the chunks, and each gets all the results.
    """
    results = jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape), leaf.dtype), like)
    processes, x64 = jax.process_count(), jnp.result_type(float) == np.float64
    chunk_size = min(chunk_size, -(-count // processes))
    owners = np.arange(count) // chunk_size % processes
    starts = range(jax.process_index() * chunk_size, count, processes * chunk_size)

    def one(start: int) -> int:
        index = np.arange(start, min(start + chunk_size, count))
        with jax.enable_x64(x64):
            found = checkpoint.piece(f"series-{start}-{index[-1]}", like, lambda: work(index))
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            whole[index] = part
        return len(index)

    total = int(np.sum(owners == jax.process_index()))
    pool = ThreadPoolExecutor(threads)
    try:
        with tqdm(total=total, unit=" series", disable=not progress_bar) as bar:
            for done in (pool.map if threads > 1 else map)(one, starts):
                bar.update(done)
    finally:
        pool.shutdown(cancel_futures=True)
    if processes == 1:
        return results
    gathered = multihost_utils.process_allgather(results)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[owners, np.arange(count)], gathered)
