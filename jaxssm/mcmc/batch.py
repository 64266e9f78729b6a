"""`nuts_batch`: NumPyro's NUTS for many series at once, each with a posterior to itself."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState

from jaxssm.aliases import ArrayInput, DataInput
from jaxssm.fit.chunks import BatchJob, run_chunks
from jaxssm.fit.lanes import LaneProgram, take
from jaxssm.inference.checks import as_count, as_flag, check_key
from jaxssm.labelled.batches import as_batch
from jaxssm.mcmc.chains import Chain, advance, begin
from jaxssm.mcmc.context import SiteValues
from jaxssm.mcmc.sites import ModelFunction, find_state_space, trace_at
from jaxssm.native import devices
from jaxssm.programs.cache import BoundProgram, trace_for_digest
from jaxssm.spec.kinds import AnyModel
from jaxssm.spec.linear_gaussian import LinearGaussian

# The most series that one CPU device samples side by side.
_CPU_LANES = 8
# A series has converged if all its sites are within these limits.
_MAX_R_HAT = 1.05
_MIN_EFFECTIVE_DRAWS = 100


class BatchDraws(NamedTuple):
    """The result of `nuts_batch`. Each field has a leading axis for the series.

    Attributes:
        samples: by site, (B, chains, draws, …); NaN for a series that has no density.
        converged: whether R-hat is below 1.05 and the effective sample size above 100 throughout.
        r_hat, ess: the largest R-hat and the smallest effective sample size over all sites.
        divergences: how many draws diverged.
        names: the columns of a DataFrame, or else the positions.
    """

    samples: dict[str, np.ndarray]
    converged: np.ndarray
    r_hat: np.ndarray
    ess: np.ndarray
    divergences: np.ndarray
    names: pd.Index


def _measure_worst_mixing(samples: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Returns each series' largest R-hat and least effective sample size, ignoring NaN."""
    columns = [draws.reshape(*draws.shape[:3], -1) for draws in samples.values()]
    table = np.concatenate(columns, axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        by_chain = np.moveaxis(table, 0, 2).astype(float)  # (chains, draws, series, columns)
        r_hat = np.fmax.reduce(split_gelman_rubin(by_chain), -1)
        ess = np.fmin.reduce(effective_sample_size(by_chain), -1)
    return r_hat, ess


def _numpyro_chain(kernel: NUTS, args: tuple, num_warmup: int) -> Chain[HMCState, None]:
    """Returns NumPyro's kernel as a chain. Its state carries a key, so its steps ignore theirs."""

    def init(key: Array) -> HMCState:
        return kernel.init(key, num_warmup, None, args, {})

    def step(key: Array, state: HMCState) -> tuple[HMCState, None]:
        return kernel.sample(state, args, {}), None

    def record(key: Array, state: HMCState, output: None) -> tuple[SiteValues, Array]:
        return kernel.postprocess_fn(args, {})(state.z), state.diverging

    return Chain(init, step, record)


def _can_run_in_packs(build_example: Callable[[], AnyModel | None]) -> bool:
    """Returns whether the model is one that the kernels filter in packs of several series."""
    try:
        model = build_example()
    except Exception:  # The first series may be unusable. The sampler reports any other error.
        return False
    return isinstance(model, LinearGaussian) and model.num_series == 1


def nuts_batch(
    key: Array,
    model: ModelFunction,
    ys: DataInput | Sequence[DataInput] | Mapping[str, DataInput],
    *,
    num_samples: int = 1000,
    num_warmup: int = 500,
    num_chains: int = 2,
    regressors: ArrayInput | Mapping[str, ArrayInput] | None = None,
    device: "str | jax.Device | None" = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress_bar: bool = True,
    local: bool = False,
    **nuts_options: Any,
) -> BatchDraws:
    """Runs NUTS on each series by itself, with separate tuning. Warns if any has not converged.

    Args:
        key: a JAX random key.
        model: a NumPyro model, called as `model(y)`, or as `model(y, regressors)`.
        ys: the series, as for `fit_mle_batch`.
        num_samples: the draws kept from each chain.
        num_warmup: the sweeps dropped first.
        num_chains: the chains for each series.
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

    def build_example(y: np.ndarray, regressor_args: tuple) -> AnyModel | None:
        """Returns one series' first state space model, at the medians of the priors."""
        trace = trace_at(model, {}, (y, *regressor_args), {}, use_medians=True)
        for site in trace.values():
            distribution = find_state_space(site)
            if distribution:
                return distribution.model
        return None

    all_y, regressor_args, names = as_batch(ys, regressors, build_example)
    model_args = all_y, *regressor_args
    num_series = len(all_y)
    run_devices = devices.resolve(device)
    num_devices = len(run_devices)
    if as_flag("local", local):
        key = jax.random.fold_in(key, jax.process_index())
    num_samples = as_count("num_samples", num_samples, 4)
    num_warmup = as_count("num_warmup", num_warmup, 0)
    num_chains = as_count("num_chains", num_chains)

    # Chains side by side wait for the longest path, which on a CPU only the kernels' packs repay.
    is_cpu = devices.is_cpu(run_devices[0])
    is_sequential = is_cpu and not (
        devices.has_kernels(run_devices[0])
        and _can_run_in_packs(lambda: build_example(all_y[0], take(regressor_args, 0)))
    )

    def run_chain(key: Array, args: tuple) -> tuple[SiteValues, Array]:
        chain = _numpyro_chain(NUTS(model, **nuts_options), args, num_warmup)
        start = begin(chain, key)
        _, (draws, diverging) = advance(chain, start, num_samples, skip=num_warmup)
        has_density = jnp.isfinite(start.state.potential_energy)
        draws = jax.tree.map(lambda leaf: jnp.where(has_density, leaf, jnp.nan), draws)
        return draws, diverging.sum()

    def run_series(key: Array, index: Array, args: tuple) -> tuple[SiteValues, Array]:
        chain_keys = jax.random.split(jax.random.fold_in(key, index), num_chains)
        if is_sequential:
            return jax.lax.map(lambda chain_key: run_chain(chain_key, args), chain_keys)
        return jax.vmap(run_chain, (0, None))(chain_keys, args)

    def compile_lanes(lanes_per_device: int) -> tuple[LaneProgram, BoundProgram]:
        """Compiles the sampler for a number of series side by side on each device."""
        num_lanes = num_devices * lanes_per_device
        lanes = LaneProgram(run_series, key, num_lanes, run_devices, is_sequential, use_cache=False)
        indices = np.zeros(num_lanes, np.int32)
        return lanes, lanes.compile_for(indices, take(model_args, indices))

    if chunk_size is None and is_cpu:
        chunk_size = num_devices * _CPU_LANES
    elif chunk_size is None:
        _, one_lane_program = compile_lanes(1)
        chunk_size = num_devices * devices.lanes_that_fit(
            run_devices, one_lane_program.memory_bytes
        )
    chunk_size = as_count("chunk_size", chunk_size)
    lanes_per_device = -(-min(chunk_size, num_series) // num_devices)
    if is_sequential:
        lanes_per_device = 1
    elif is_cpu:
        lanes_per_device = min(lanes_per_device, _CPU_LANES)
    run_lanes, program = compile_lanes(lanes_per_device)
    series_shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), program.output_shapes
    )

    def sample_chunk(indices: np.ndarray) -> tuple:
        samples, divergences = run_lanes(indices.astype(np.int32), model_args, indices)
        return samples, divergences, *_measure_worst_mixing(samples)

    job = BatchJob(
        sample_chunk,
        (*series_shapes, np.float64(0), np.float64(0)),
        num_series,
        lambda: trace_for_digest(run_series, key, np.int32(0), take(model_args, 0)),
        model_args,
    )
    num_threads = max(1, devices.cores() // num_devices) if is_cpu else 1
    samples, divergences, r_hat, ess = run_chunks(
        job, chunk_size, checkpoint, progress_bar, local, num_threads
    )
    converged = (r_hat < _MAX_R_HAT) & (ess > _MIN_EFFECTIVE_DRAWS)
    if not converged.all():
        warnings.warn(
            f"{np.sum(~converged)} of {num_series} series have not converged. See the result's "
            "r_hat and ess, and try a larger num_warmup and num_samples.",
            RuntimeWarning,
            stacklevel=2,
        )
    return BatchDraws(samples, converged, r_hat, ess, divergences.sum(axis=1), names)
