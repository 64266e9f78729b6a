"""Finds what a model's Python gives for every series of a batch, from a sample of them.

`parameters`, and a NumPyro function, may read the data in any way. They run on a sample that has
the batch's extremes. If they do the same for all of it, they are taken to do so for the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxssm.fit.space import Space, joined
from jaxssm.models.batch.inputs import BatchInputs
from jaxssm.models.common.fit import Setup
from jaxssm.models.common.parameter import space_of
from jaxssm.programs.stacks import stacks_of

_SPREAD_SERIES = 16  # of the sample, beside the extremes
_FACTOR = 4.0  # by which the data are scaled, to see how a start follows


class Description(NamedTuple):
    """Of the series of a batch.

    Attributes:
        scales: of each series: the root mean square of its changes.
        sample: some series, among them the extremes of several statistics.
    """

    scales: np.ndarray
    sample: np.ndarray


def describe(inputs: BatchInputs) -> Description:
    count = len(inputs.lengths)
    scales, statistics = np.ones(count), []
    for block in inputs.blocks(np.arange(count)):
        part = inputs.take(block)
        y = part.panel.y.window(part.lengths.max())
        is_gap = np.isnan(y)
        seen = y.shape[1] - np.count_nonzero(is_gap, axis=1)
        if (seen < part.lengths).any():
            y = np.take_along_axis(y, np.argsort(is_gap, axis=1, stable=True), axis=1)
        changes = np.diff(y, axis=1)
        if is_gap.any():
            np.copyto(changes, 0, where=np.isnan(changes))
        scales[block] = np.sqrt(np.vecdot(changes, changes) / np.maximum(seen - 1, 1))
        columns = [part.lengths, part.lengths - seen, scales[block]]
        for rows in y, *(x.window(y.shape[1]).reshape(len(y), -1) for x in part.known.values()):
            columns += [np.fmin.reduce(rows, axis=1), np.fmax.reduce(rows, axis=1)]
        statistics.append((block, np.column_stack(columns)))
    series, table = map(np.concatenate, zip(*statistics, strict=True))
    extremes = series[np.append(table.argmin(axis=0), table.argmax(axis=0))]
    spread = np.linspace(0, count - 1, _SPREAD_SERIES).astype(int)
    return Description(scales, np.union1d(extremes, spread))


def are_equal(trees: list) -> bool:
    stacks = stacks_of(trees)
    return len(stacks) == 1 and not stacks[0].differing


class Starts(NamedTuple):
    """Where the searches begin.

    Attributes:
        values: (series, size), within the bounds of the one space.
    """

    space: Space
    values: np.ndarray


def shared_starts(setup_of: Callable[[int], Setup], description: Description) -> Starts | None:
    """If the sample has the same bounds, and starts that differ only by the scale of the data, or
    by a common factor on the positive parameters, which the search finds anyway."""
    scales, sample = description
    setups = list(map(setup_of, sample))
    spaces = [space_of(setup.parameters) for setup in setups]
    if not spaces[0].shapes or not are_equal(spaces):
        return None
    space, starts = spaces[0], np.array([joined(setup.start) for setup in setups], float)
    if len(sample) == len(scales):
        return Starts(space, starts)
    if (starts == starts[0]).all():
        return Starts(space, np.tile(starts[0], (len(scales), 1)))
    is_positive = space.kinds()[1]
    if len(is_positive) != starts.shape[1] or (starts != starts[0])[:, ~is_positive].any():
        return None
    first = setups[0]
    scaled = Setup(
        first.model, first.inputs._replace(frame=_FACTOR * first.inputs.frame), first.traces
    )
    powers = np.log(joined(scaled.start)[is_positive] / starts[0, is_positive]) / np.log(_FACTOR)
    rest = np.log(starts[:, is_positive]) - np.outer(np.log(scales[sample]), powers)
    usual = np.median(rest, axis=0)
    if not np.ptp(rest - usual, axis=1).max() < 0.05:
        return None
    values = np.tile(starts[0], (len(scales), 1))
    values[:, is_positive] = np.exp(usual + np.outer(np.log(scales), powers))
    values[sample] = starts
    return Starts(space, values)
