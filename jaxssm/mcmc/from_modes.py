"""NUTS on many posteriors of one kind, side by side, each from its own mode."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxssm.fit import plan
from jaxssm.fit.lanes import Lanes
from jaxssm.fit.many import search_many
from jaxssm.fit.objective import Separate
from jaxssm.fit.plan import Workload
from jaxssm.fit.space import joined
from jaxssm.fit.verdict import Status
from jaxssm.mcmc import nuts
from jaxssm.mcmc.chains import advance, begin
from jaxssm.mcmc.density import nuts_chain
from jaxssm.mcmc.nuts import NegativeLogPosterior, Peak
from jaxssm.native import devices, random
from jaxssm.programs.stacks import Template, stacks_of

# Chains in one call wait for the one whose path is longest, but share the cost of each step.
_CPU_LANES = 32


class NutsProblem(NamedTuple):
    """One posterior.

    Attributes:
        start: the constrained values from which the mode is sought, as a vector.
        may_be_unbounded: as for `find_peak`.
    """

    target: NegativeLogPosterior
    y: np.ndarray
    start: np.ndarray
    may_be_unbounded: bool = False


class Lengths(NamedTuple):
    num_samples: int
    num_warmup: int


class _Fixed(NamedTuple):
    template: Template
    num_samples: int
    num_warmup: np.int32


def one_chain(fixed: _Fixed, seed: Array, data: tuple) -> tuple[Array, Array]:
    """The draws (draws, size), and how many diverged."""
    y, arrays, moments = data
    target = fixed.template.filled(arrays)
    density = target.context(target.arguments, y, {})
    chain = nuts_chain(density, Peak(target.space, *moments), fixed.num_warmup)
    chain = chain._replace(record=lambda key, state, draw: (joined(draw[0]), draw[1]["diverging"]))
    position = begin(chain, random.from_seed(seed))
    draws, diverging = advance(chain, position, fixed.num_samples, skip=fixed.num_warmup)[1]
    return draws, diverging.sum()


def gpu_chunk_size(
    workload: Workload, chosen: Sequence[jax.Device], chains: int, numbers: int
) -> int:
    """For chains that each keep so many `numbers`. The host holds them too."""
    lanes = devices.lanes_that_fit(chosen, workload.scan_bytes + 16 * numbers)
    return max(1, min(len(chosen) * lanes, 2**27 // max(1, numbers)) // chains)


def _width(stack: Workload, chains: int, total: int, chosen: Sequence[jax.Device]) -> int:
    """On a CPU it goes by the `total` of the batch, so that all its chunks share a program."""
    if devices.is_cpu(chosen[0]):
        return len(chosen) * plan.lanes_for(-(-chains * total // len(chosen)), _CPU_LANES)
    return plan.width_for(stack._replace(size=chains * stack.size), chosen)


def sample(
    problems: Sequence[NutsProblem],
    seeds: np.ndarray,
    lengths: Lengths,
    workload: Workload,
    chosen: Sequence[jax.Device],
) -> tuple[np.ndarray, np.ndarray]:
    """The draws, (problems, chains, draws, size), and how many of each problem's diverged. They are
    NaN where there is no density at the start.

    Args:
        seeds: (problems, chains, 2).
    """
    chains = seeds.shape[1]
    draws = np.full((len(problems), chains, lengths.num_samples, len(problems[0].start)), np.nan)
    divergences = np.zeros(len(problems), int)
    kinds = [(x.y.shape, x.target.space.kinds()[1].tobytes()) for x in problems]
    for places, template, arrays in stacks_of([problem.target for problem in problems], kinds):
        first = problems[places[0]]
        y, starts = (
            np.stack([getattr(problems[k], name) for k in places]) for name in ("y", "start")
        )
        stack = workload._replace(size=len(places), periods=y.shape[1])
        target = Separate(template, first.target.space)
        ends = search_many(
            target, (y, arrays), starts, stack, nuts.MOST_STEPS, chosen, is_continuous=False
        )
        x = ends.search.x.copy()
        is_lost = (ends.status != Status.CONVERGED) & first.may_be_unbounded
        for k in np.flatnonzero(is_lost):
            x[k] = nuts.unconstrained(problems[places[k]].target.space, starts[k])
        with np.errstate(all="ignore"):
            moments = nuts.peak_moments(first.target.space, ends, x, is_lost)
        if not len(valid := np.flatnonzero(ends.status != Status.INVALID_START)):
            continue
        width = _width(stack, chains, workload.size, chosen)
        fixed = _Fixed(template, lengths.num_samples, np.int32(lengths.num_warmup))
        lanes = Lanes(one_chain, fixed, width, chosen)
        values, counts = lanes(
            seeds[places[valid]].reshape(-1, 2), (y, arrays, moments), np.repeat(valid, chains)
        )
        draws[places[valid]] = values.reshape(len(valid), *draws.shape[1:])
        divergences[places[valid]] = counts.reshape(-1, chains).sum(axis=1)
    return draws, divergences
