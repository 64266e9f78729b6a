"""Infers from a sample of a batch's series what a model's Python code gives for all of them.

`parameters`, and a NumPyro function, may read the data in any way. They run on a sample that has
the batch's extremes. If they do the same for all of it, they are taken to do so for the rest.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxssm.fit.space import Space, flatten_parameters
from jaxssm.models.batch.inputs import BatchInputs
from jaxssm.models.common.fit import Setup
from jaxssm.models.common.parameter import build_parameter_space
from jaxssm.programs.stacks import stack_by_structure

_NUM_EVENLY_SPACED = 16  # series in the sample, beside the extremes
_TRIAL_FACTOR = 4.0  # by which the data are scaled, to see how a start follows


class BatchSurvey(NamedTuple):
    """The scales of a batch's series, and a sample of those series.

    Attributes:
        scales: (series,), the root mean square of each series' changes.
        sample: the numbers of some series, among them the extremes of several statistics.
    """

    scales: np.ndarray
    sample: np.ndarray


def survey_series(inputs: BatchInputs) -> BatchSurvey:
    """Measures each series' scale, and picks the sample.

    It has some evenly spaced series, and those with the least and the greatest of each statistic:
    the length, the gaps, the scale, and the minimum and maximum of the data and of each regressor.
    """
    num_series = len(inputs.lengths)
    scales = np.ones(num_series)
    blocks, block_statistics = [], []
    for block in inputs.split_into_blocks(np.arange(num_series)):
        block_inputs = inputs.take(block)
        lengths = block_inputs.lengths
        y = block_inputs.panel.y.window(lengths.max())
        is_gap = np.isnan(y)
        num_observed = y.shape[1] - np.count_nonzero(is_gap, axis=1)
        if (num_observed < lengths).any():  # Gaps move to the end, so that changes span them.
            y = np.take_along_axis(y, np.argsort(is_gap, axis=1, stable=True), axis=1)
        changes = np.diff(y, axis=1)
        if is_gap.any():
            np.copyto(changes, 0, where=np.isnan(changes))
        scales[block] = np.sqrt(np.vecdot(changes, changes) / np.maximum(num_observed - 1, 1))
        columns = [lengths, lengths - num_observed, scales[block]]
        regressors = [
            rows.window(y.shape[1]).reshape(len(y), -1) for rows in block_inputs.regressors.values()
        ]
        for values in y, *regressors:
            columns += [np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)]
        blocks.append(block)
        block_statistics.append(np.column_stack(columns))
    series = np.concatenate(blocks)
    statistics = np.concatenate(block_statistics)
    extremes = series[np.append(statistics.argmin(axis=0), statistics.argmax(axis=0))]
    evenly_spaced = np.linspace(0, num_series - 1, _NUM_EVENLY_SPACED).astype(int)
    return BatchSurvey(scales, np.union1d(extremes, evenly_spaced))


def are_equal(trees: Sequence[object]) -> bool:
    """Returns whether some pytrees all have the same structure and the same arrays."""
    stacks = stack_by_structure(trees)
    return len(stacks) == 1 and not stacks[0].differing


class SharedStarts(NamedTuple):
    """Where the searches of a batch begin.

    Attributes:
        space: the constraints and shapes that all series share.
        values: (series, size), within the bounds of that space.
    """

    space: Space
    values: np.ndarray


def infer_starts(make_setup: Callable[[int], Setup], survey: BatchSurvey) -> SharedStarts | None:
    """Returns the starting values of all series, or None if the sample does not show them.

    The sample must have the same bounds. Its starts may differ only in the positive parameters:
    each by a power of the data's scale, and all by a common factor, which the search finds anyway.
    """
    scales, sample = survey
    setups = [make_setup(series) for series in sample]
    spaces = [build_parameter_space(setup.parameters) for setup in setups]
    space = spaces[0]
    if not space.shapes or not are_equal(spaces):
        return None
    sample_starts = np.array([flatten_parameters(setup.start) for setup in setups], float)
    first_start = sample_starts[0]
    if len(sample) == len(scales):
        return SharedStarts(space, sample_starts)
    if (sample_starts == first_start).all():
        return SharedStarts(space, np.tile(first_start, (len(scales), 1)))
    is_positive = space.coordinate_flags().is_log
    has_coordinate_per_value = len(is_positive) == len(first_start)
    if not has_coordinate_per_value or (sample_starts != first_start)[:, ~is_positive].any():
        return None

    # The rule is log start = intercept + power × log scale. Scaling one series shows the powers.
    first_setup = setups[0]
    scaled_inputs = first_setup.inputs._replace(frame=_TRIAL_FACTOR * first_setup.inputs.frame)
    scaled_start = flatten_parameters(
        Setup(first_setup.model, scaled_inputs, first_setup.traces).start
    )
    powers = np.log(scaled_start[is_positive] / first_start[is_positive]) / np.log(_TRIAL_FACTOR)
    intercepts = np.log(sample_starts[:, is_positive]) - np.outer(np.log(scales[sample]), powers)
    median_intercepts = np.median(intercepts, axis=0)
    if not np.ptp(intercepts - median_intercepts, axis=1).max() < 0.05:
        return None
    starts = np.tile(first_start, (len(scales), 1))
    starts[:, is_positive] = np.exp(median_intercepts + np.outer(np.log(scales), powers))
    starts[sample] = sample_starts
    return SharedStarts(space, starts)
