"""Runs NUTS on many posteriors of one kind side by side, starting each at its mode.

A lane is one place in a vectorised call, which here runs one chain of one posterior.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxssm.fit import plan
from jaxssm.fit.batch_search import search_many
from jaxssm.fit.convergence import Status
from jaxssm.fit.lanes import LaneProgram
from jaxssm.fit.objective import PerProblemLoss
from jaxssm.fit.plan import Workload
from jaxssm.fit.space import flatten_parameters
from jaxssm.mcmc import nuts
from jaxssm.mcmc.chains import Draw, advance, begin
from jaxssm.mcmc.density import nuts_chain
from jaxssm.mcmc.nuts import NegativeLogPosterior, PosteriorPeak
from jaxssm.native import devices, random
from jaxssm.programs.stacks import Template, stack_by_structure

# Chains in one call wait for the one whose path is longest, but share the cost of each step.
_CPU_LANES = 32


class NutsProblem(NamedTuple):
    """One posterior, with its data.

    Attributes:
        start: the constrained values from which the mode is sought, as a vector.
        may_be_unbounded: as for `find_peak`.
    """

    target: NegativeLogPosterior
    y: np.ndarray
    start: np.ndarray
    may_be_unbounded: bool = False


class ChainLengths(NamedTuple):
    """The draws that each chain keeps, and the sweeps that it drops first."""

    num_samples: int
    num_warmup: int


class _ChainSettings(NamedTuple):
    """What all lanes share. The warm-up is a NumPy scalar, so that its length is traced."""

    template: Template
    num_samples: int
    num_warmup: np.int32


def _run_chain(settings: _ChainSettings, seed: Array, lane_data: tuple) -> tuple[Array, Array]:
    """Returns one chain's draws, (draws, size), and how many of them diverged."""
    y, arrays, moments = lane_data
    target = settings.template.rebuild(arrays)
    density = target.build_context(target.arguments, y, {})

    def record_vector(key: Array, state: object, draw: Draw) -> tuple[Array, Array]:
        values, stats = draw
        return flatten_parameters(values), stats["diverging"]

    chain = nuts_chain(density, PosteriorPeak(target.space, *moments), settings.num_warmup)
    chain = chain._replace(record=record_vector)
    position = begin(chain, random.key_from_data(seed))
    _, (draws, diverging) = advance(chain, position, settings.num_samples, skip=settings.num_warmup)
    return draws, diverging.sum()


def gpu_chunk_size(
    workload: Workload, run_devices: Sequence[jax.Device], num_chains: int, numbers_per_chain: int
) -> int:
    """Returns how many posteriors to sample at once on GPUs.

    The draws must fit on the devices, and also on the host, which takes at most 2²⁷ numbers.
    """
    bytes_per_lane = workload.scan_bytes + 16 * numbers_per_chain
    device_lanes = len(run_devices) * devices.lanes_that_fit(run_devices, bytes_per_lane)
    host_lanes = 2**27 // max(1, numbers_per_chain)
    return max(1, min(device_lanes, host_lanes) // num_chains)


def _count_lanes(
    stack: Workload, num_chains: int, batch_size: int, run_devices: Sequence[jax.Device]
) -> int:
    """Returns the lanes of one call, over all devices.

    On a CPU it goes by the size of the whole batch, so that all its chunks share a program.
    """
    if devices.is_cpu(run_devices[0]):
        chains_per_device = -(-num_chains * batch_size // len(run_devices))
        return len(run_devices) * plan.round_up_lanes(chains_per_device, _CPU_LANES)
    return plan.choose_width(stack._replace(size=num_chains * stack.size), run_devices)


def _stack_key(problem: NutsProblem) -> tuple[tuple[int, ...], bytes]:
    """Returns what problems must share, besides their structure, to run in one program."""
    _, is_log = problem.target.space.coordinate_flags()
    return problem.y.shape, is_log.tobytes()


def sample_posteriors(
    problems: Sequence[NutsProblem],
    seeds: np.ndarray,
    lengths: ChainLengths,
    workload: Workload,
    run_devices: Sequence[jax.Device],
) -> tuple[np.ndarray, np.ndarray]:
    """Finds the mode of each posterior, and runs its chains from there.

    Args:
        seeds: (problems, chains, 2).

    Returns:
        The draws, (problems, chains, draws, size), which are NaN for a problem that has no density
        at its start; and for each problem the number of draws that diverged.
    """
    num_chains = seeds.shape[1]
    size = len(problems[0].start)
    draws = np.full((len(problems), num_chains, lengths.num_samples, size), np.nan)
    divergences = np.zeros(len(problems), int)
    stack_keys = [_stack_key(problem) for problem in problems]
    targets = [problem.target for problem in problems]
    for indices, template, arrays in stack_by_structure(targets, stack_keys):
        members = [problems[index] for index in indices]
        space = members[0].target.space
        y = np.stack([member.y for member in members])
        starts = np.stack([member.start for member in members])
        stack = workload._replace(size=len(indices), periods=y.shape[1])
        optima = search_many(
            PerProblemLoss(template, space),
            (y, arrays),
            starts,
            stack,
            nuts.MAX_MODE_ITERATIONS,
            run_devices,
            is_continuous=False,
        )

        x = optima.end_state.x.copy()
        has_no_mode = (optima.status != Status.CONVERGED) & members[0].may_be_unbounded
        for row in np.flatnonzero(has_no_mode):
            x[row] = nuts.unconstrain_vector(members[row].target.space, starts[row])
        with np.errstate(all="ignore"):
            moments = nuts.peak_moments(space, optima, x, has_no_mode)

        valid_rows = np.flatnonzero(optima.status != Status.INVALID_START)
        if not len(valid_rows):
            continue
        valid_indices = indices[valid_rows]
        num_lanes = _count_lanes(stack, num_chains, workload.size, run_devices)
        settings = _ChainSettings(template, lengths.num_samples, np.int32(lengths.num_warmup))
        run_lanes = LaneProgram(_run_chain, settings, num_lanes, run_devices)
        lane_draws, lane_divergences = run_lanes(
            seeds[valid_indices].reshape(-1, 2),
            (y, arrays, moments),
            np.repeat(valid_rows, num_chains),
        )
        draws[valid_indices] = lane_draws.reshape(len(valid_rows), *draws.shape[1:])
        divergences[valid_indices] = lane_divergences.reshape(-1, num_chains).sum(axis=1)
    return draws, divergences
