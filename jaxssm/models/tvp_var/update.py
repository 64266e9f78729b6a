"""Carries the draws of a `TVPVAR` to other data, for `update` and for backtests without refits.

In each draw the variances and covariances of the noises stay. Its paths are extended at their last
values, and are then moved by some sweeps that leave their posterior on the new data invariant.
"""

import dataclasses
import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxssm.mcmc.chunks import map_draws
from jaxssm.models.common.var_gaps import find_earlier_rows
from jaxssm.models.tvp_var import chain, constant
from jaxssm.models.tvp_var.chain import ChainArguments, SweepWithGaps, TVPChainState
from jaxssm.models.tvp_var.integration import split_contemporaneous_cov
from jaxssm.native import axes, random
from jaxssm.programs.lengths import pad_to_length

if TYPE_CHECKING:
    from jaxssm.models.tvp_var.model import TVPVAR

# Each draw takes so many sweeps, one more for each few periods that are added, and some more for
# each factor of e in the largest surprise, up to which a volatility has to climb.
_MIN_SWEEPS = 6
_PERIODS_PER_SWEEP = 4
_SWEEPS_PER_LOG_SURPRISE = 6
# So many draws measure that surprise.
_NUM_PILOT_DRAWS = 50
# The paths are extended for so many draws at a time as hold about this many numbers.
_CHUNK_NUMBERS = 2**22


def _measure_surprise(
    arguments: ChainArguments, draws: dict[str, np.ndarray], positions: np.ndarray
) -> float:
    """Returns the largest error of the new data at the extended paths, in standard deviations."""
    pilot = 0, slice(-_NUM_PILOT_DRAWS, None)
    coefficients = draws["coefficients"][pilot].mean(axis=0)[positions]
    variances = np.diagonal(draws["obs_cov"][pilot], axis1=-2, axis2=-1).mean(axis=0)
    if arguments.stochastic:
        variances = variances[positions]
    errors = arguments.y - np.sum(coefficients * arguments.x[:, None], axis=-1)
    return float(np.nanmax(np.abs(errors) / np.sqrt(variances)))


def _count_sweeps(arguments: ChainArguments, num_added: int, surprise: float) -> int:
    """Returns the number of sweeps for each draw. One is enough if it is an exact draw."""
    has_one_block = not (arguments.stochastic or arguments.by_equation or arguments.form.stable)
    if has_one_block and arguments.gaps is None:
        return 1
    count = _MIN_SWEEPS + num_added // _PERIODS_PER_SWEEP
    return count + round(_SWEEPS_PER_LOG_SURPRISE * math.log(max(surprise, 1)))


def _move_paths(
    arguments: ChainArguments, num_sweeps: Array, key: Array, draw: dict[str, Array]
) -> dict[str, Array]:
    """Returns the paths and any gaps after some sweeps from a draw, whose noises are held."""
    parts_key, gaps_key, chain_key = random.split(key, 3)
    sweep = dataclasses.replace(arguments.build_sweep(num_warmup=0), holds_noises=True)
    periods = len(arguments.y)
    paths = {"coefficients": draw["coefficients"].reshape(periods, -1)}
    if arguments.stochastic:
        paths["volatility"] = draw["log_volatility"]
        paths["contemporaneous"] = draw.get("contemporaneous", jnp.zeros((periods, 0)))
    sampler = SweepWithGaps(sweep, arguments)

    def take_sweep(
        sweep_index: Array, carry: tuple[Array, TVPChainState]
    ) -> tuple[Array, TVPChainState]:
        key, state = carry
        next_key, sweep_key = random.split(key)
        state, _ = sampler.step(sweep_key, state)
        return next_key, state

    state = sampler.start(gaps_key, sweep.resume(parts_key, arguments.y, paths, draw))
    _, state = axes.fori_loop(0, num_sweeps, take_sweep, (chain_key, state))
    moved_draw = sampler.record(state)
    return {
        name: moved_draw[name] for name in (*arguments.path_names, "gaps") if name in moved_draw
    }


def carry_draws(
    model: "TVPVAR", draws: dict[str, np.ndarray], old_periods: pd.Index, frame: pd.DataFrame
) -> dict[str, np.ndarray]:
    """Returns the draws, (chains, draws, …), with paths and gaps that belong to other data.

    Args:
        old_periods: those of the draws' paths.
    """
    arguments = chain.build_chain_arguments(model, frame, model._presample)
    new_periods = frame.index[model._presample :]
    positions = pad_to_length(find_earlier_rows(old_periods, new_periods), len(arguments.y))
    noises = {name: draws[name] for name in draws if name not in (*arguments.path_names, "gaps")}
    # The errors' covariance follows from the other paths.
    paths = {
        name: draws[name] for name in arguments.path_names if name in draws.keys() - {"obs_cov"}
    }
    held_values = split_contemporaneous_cov(noises, frame.shape[1])
    num_chains, num_draws = draws["coefficients"].shape[:2]
    chunk_length = math.ceil(_CHUNK_NUMBERS / draws["coefficients"][0, 0].size)
    num_added = int(np.sum(~new_periods.isin(old_periods)))
    num_sweeps = _count_sweeps(arguments, num_added, _measure_surprise(arguments, draws, positions))
    shared = arguments, np.int32(num_sweeps)

    moved: dict[str, np.ndarray] = {}
    for chain_index in range(num_chains):
        for start in range(0, num_draws, chunk_length):
            rows = chain_index, slice(start, start + chunk_length)
            chunk = {name: array[rows] for name, array in held_values.items()}
            chunk |= {name: path[rows][:, positions] for name, path in paths.items()}
            key = random.key(chain_index * num_draws + start)
            for name, array in map_draws(_move_paths, key, chunk, shared).items():
                if name != "gaps":
                    array = array[:, : len(new_periods)]
                if name not in moved:
                    moved[name] = np.empty((num_chains, num_draws, *array.shape[1:]))
                moved[name][rows] = array
    if model.coefficients == "constant":
        moved = constant.repeat_constant_paths(moved, len(new_periods))
    return noises | moved
