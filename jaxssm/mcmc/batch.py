"""NUTS for many series at once."""

import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import NUTS

from jaxssm.fit import series
from jaxssm.inference.checks import as_count, check_key
from jaxssm.labelled.checkpoints import Checkpoint
from jaxssm.native import devices


class BatchDraws(NamedTuple):
    """The result of `nuts_batch`. Each field has a leading axis for the series.

    Attributes:
        samples: by site, (B, chains, draws, …); NaN for a series that has no density.
        converged: whether R-hat is below 1.05 and the effective sample size above 100 throughout.
        r_hat, ess: the worst over all sites.
        divergences: how many draws diverged.
        names: the columns of a DataFrame, or else the positions.
    """

    samples: dict[str, np.ndarray]
    converged: np.ndarray
    r_hat: np.ndarray
    ess: np.ndarray
    divergences: np.ndarray
    names: pd.Index


def _worst_mixing(samples: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    flat = np.concatenate([x.reshape(*x.shape[:3], -1) for x in samples.values()], axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        draws = np.moveaxis(flat, 0, 2).astype(float)
        return np.fmax.reduce(split_gelman_rubin(draws), -1), np.fmin.reduce(
            effective_sample_size(draws), -1
        )


def nuts_batch(
    key: Array,
    model: Callable[..., Any],
    ys: Any,
    *,
    num_samples: int = 1000,
    num_warmup: int = 500,
    num_chains: int = 2,
    regressors: Any = None,
    device: Any = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress_bar: bool = True,
    **nuts_options: Any,
) -> BatchDraws:
    """Runs NUTS on each series by itself, with its own tuning. Warns if any has not converged.

    Args:
        model: a NumPyro model, called as `model(y)`, or as `model(y, regressors)`.
        ys, regressors, device, checkpoint: as for `fit_mle_batch`.
        chunk_size: the series in work at one time; by default 8 for each CPU device, or 1024 for
            each other.
        nuts_options: passed to `NUTS`.
    """
    check_key(key)
    (ys, names), chosen = series.as_batch(ys), devices.resolve(device)
    draws, warmup = as_count("num_samples", num_samples, 4), as_count("num_warmup", num_warmup, 0)
    chains, on_cpu = as_count("num_chains", num_chains), chosen[0].platform == "cpu"
    chunk_size = as_count("chunk_size", chunk_size or len(chosen) * (8 if on_cpu else 1024))
    lanes = len(chosen) * (1 if on_cpu else -(-min(chunk_size, len(ys)) // len(chosen)))
    args = (
        (ys,) if regressors is None else (ys, series.per_series("regressors", regressors, len(ys)))
    )

    def one_chain(key: Array, args: tuple) -> tuple[dict[str, Array], Array]:
        kernel = NUTS(model, **nuts_options)
        first = kernel.init(key, warmup, None, args, {})
        valid = jnp.isfinite(first.potential_energy)

        def step(state: Any, _: None) -> tuple[Any, tuple]:
            state = kernel.sample(state, args, {})
            return state, (state.z, state.diverging)

        z, diverging = series.take(
            jax.lax.scan(step, first, length=warmup + draws)[1], slice(warmup, None)
        )
        values = jax.vmap(kernel.postprocess_fn(args, {}))(z)
        return jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.nan), values), jnp.sum(
            diverging
        )

    def one_series(index: Array, args: tuple) -> tuple[dict[str, Array], Array]:
        keys = jax.random.split(jax.random.fold_in(key, index), chains)
        if on_cpu:
            return jax.lax.map(lambda key: one_chain(key, args), keys)
        return jax.vmap(one_chain, (0, None))(keys, args)

    data = np.arange(len(ys), dtype=np.int32), args
    traced = devices.spread(one_series, chosen, loops=True).trace(
        *series.take(data, np.zeros(lanes, int))
    )
    program = traced.lower().compile()
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), traced.out_info
    )

    def work(index: np.ndarray) -> tuple:
        samples, divergences = series.in_lanes(program, lanes, data, index)
        return samples, divergences, *_worst_mixing(samples)

    samples, divergences, r_hat, ess = series.run_chunks(
        work,
        (*shapes, np.float64(0), np.float64(0)),
        len(ys),
        chunk_size,
        Checkpoint(checkpoint, lambda: (traced, data)),
        progress_bar,
        threads=max(1, (os.cpu_count() or 1) // len(chosen)) if on_cpu else 1,
    )
    converged = (r_hat < 1.05) & (ess > 100)
    if not converged.all():
        warnings.warn(
            f"{np.sum(~converged)} of {len(ys)} series have not converged. See the result's "
            "r_hat and ess.",
            RuntimeWarning,
            stacklevel=2,
        )
    return BatchDraws(samples, converged, r_hat, ess, divergences.sum(axis=1), names)
