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

from jaxssm.fit.chunks import Job, run_chunks
from jaxssm.fit.lanes import Lanes, take
from jaxssm.inference.checks import as_count, as_flag, check_key
from jaxssm.labelled.batches import as_batch
from jaxssm.mcmc.chains import Chain, advance, begin
from jaxssm.mcmc.sites import state_space, trace_at
from jaxssm.native import devices
from jaxssm.programs.cache import Bound, identity
from jaxssm.spec.linear_gaussian import LinearGaussian

_CPU_CHUNK = 8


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


def _nuts_chain(kernel: NUTS, args: tuple, num_warmup: int) -> Chain:
    """NumPyro's state carries its own key."""
    return Chain(
        lambda key: kernel.init(key, num_warmup, None, args, {}),
        lambda _, state: (kernel.sample(state, args, {}), None),
        lambda _, state, __: (kernel.postprocess_fn(args, {})(state.z), state.diverging),
    )


def _fills_packs(example: Callable[[], object]) -> bool:
    try:
        model = example()
    except Exception:  # The first series may be unusable. The sampler reports any other error.
        return False
    return isinstance(model, LinearGaussian) and model.num_series == 1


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
    local: bool = False,
    **nuts_options: Any,
) -> BatchDraws:
    """Runs NUTS on each series by itself, with its own tuning. Warns if any has not converged.

    Args:
        key: a JAX random key.
        model: a NumPyro model, called as `model(y)`, or as `model(y, regressors)`.
        ys: the series, as for `fit_mle_batch`.
        num_samples: the draws kept from each chain.
        num_warmup: the sweeps dropped first.
        num_chains: for each series.
        regressors: as for `fit_mle_batch`.
        device: as for `fit_mle_batch`.
        chunk_size: the series in work at one time; by default 8 for each CPU device, and on a GPU
            what fits into half of its memory.
        checkpoint: as for `fit_mle_batch`.
        progress_bar: whether to show one.
        local: as for `fit_mle_batch`.
        **nuts_options: passed to `NUTS`.

    Returns:
        `samples` by site, (B, chains, draws, …), and for each series `converged`, `r_hat`, `ess`
        and `divergences`.
    """
    check_key(key)

    def example(y: np.ndarray, own: tuple) -> Any:
        sites = map(state_space, trace_at(model, {}, (y, *own), {}, use_medians=True).values())
        return next((site.model for site in sites if site), None)

    (ys, others, names), chosen = as_batch(ys, regressors, example), devices.resolve(device)
    if as_flag("local", local):
        key = jax.random.fold_in(key, jax.process_index())
    draws, warmup = as_count("num_samples", num_samples, 4), as_count("num_warmup", num_warmup, 0)
    chains, on_cpu = as_count("num_chains", num_chains), devices.is_cpu(chosen[0])
    data = ys, *others
    # Chains side by side wait for the longest path, which only the kernels' packs repay.
    in_turn = on_cpu and not (
        devices.has_kernels(chosen[0]) and _fills_packs(lambda: example(ys[0], take(others, 0)))
    )

    def one_chain(key: Array, args: tuple) -> tuple[dict[str, Array], Array]:
        chain = _nuts_chain(NUTS(model, **nuts_options), args, warmup)
        first = begin(chain, key)
        values, diverging = advance(chain, first, draws, skip=warmup)[1]
        valid = jnp.isfinite(first.state.potential_energy)
        return jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.nan), values), diverging.sum()

    def one_series(key: Array, index: Array, args: tuple) -> tuple[dict[str, Array], Array]:
        keys = jax.random.split(jax.random.fold_in(key, index), chains)
        if in_turn:
            return jax.lax.map(lambda key: one_chain(key, args), keys)
        return jax.vmap(one_chain, (0, None))(keys, args)

    def lanes_of(each: int) -> tuple[Lanes, Bound]:
        lanes = Lanes(one_series, key, len(chosen) * each, chosen, in_turn, keep=False)
        rows = np.zeros(len(chosen) * each, np.int32)
        return lanes, lanes.program(rows, take(data, rows))

    if chunk_size is None:
        each = _CPU_CHUNK if on_cpu else devices.lanes_that_fit(chosen, lanes_of(1)[1].memory)
        chunk_size = len(chosen) * each
    chunk_size = as_count("chunk_size", chunk_size)
    each = -(-min(chunk_size, len(ys)) // len(chosen))
    lanes, program = lanes_of(1 if in_turn else min(each, _CPU_CHUNK) if on_cpu else each)
    shapes = jax.tree.map(lambda s: jax.ShapeDtypeStruct(s.shape[1:], s.dtype), program.shapes)

    def work(index: np.ndarray) -> tuple:
        samples, divergences = lanes(index.astype(np.int32), data, index)
        return samples, divergences, *_worst_mixing(samples)

    job = Job(
        work,
        (*shapes, np.float64(0), np.float64(0)),
        len(ys),
        lambda: identity(one_series, key, np.int32(0), take(data, 0)),
        data,
    )
    threads = max(1, devices.cores() // len(chosen)) if on_cpu else 1
    samples, divergences, r_hat, ess = run_chunks(
        job, chunk_size, checkpoint, progress_bar, local, threads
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
