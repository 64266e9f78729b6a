"""Runs the fits of a batch in chunks, and finds why some series could not be fitted."""

import contextlib
import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxssm.fit.chunks import BatchJob, run_chunks
from jaxssm.fit.lanes import TreeT
from jaxssm.inference.checks import as_count
from jaxssm.models.batch.engine import use_float64
from jaxssm.models.batch.groups import Grouping
from jaxssm.models.batch.screening import find_fittable
from jaxssm.models.common import estimation, state_programs
from jaxssm.models.common.fit import Setup
from jaxssm.programs.cache import trace_for_digest


class ChunkOptions(NamedTuple):
    """The arguments of `Model.fit_mle_batch` that say how the batch is worked through."""

    chunk_size: int | None
    checkpoint: str | os.PathLike | None
    progress_bar: bool


def find_first_setup(grouping: Grouping) -> Setup:
    """Returns the setup of the first series for which the model has parameters."""
    for series in find_fittable(grouping.inputs):
        with contextlib.suppress(ValueError):
            setup = grouping.make_setup(series)
            if setup.specification:
                return setup
    raise ValueError(
        "No series can be fitted: the model cannot be built for any of them. Fit one series by "
        "itself to see why."
    )


def _identify_model(grouping: Grouping) -> tuple:
    """Returns what tells a checkpoint that a later run has the same model.

    That is the traced likelihood of a user's model, or the settings of a ready-made one, with the
    bounds of their parameters.
    """
    description = grouping.model._description()
    with grouping.groups[0].engine.use_devices():
        setup = find_first_setup(grouping)
        bounds = setup.model._bounds(setup)
        if "user" in description:
            problem = setup.specification.problem()
            return trace_for_digest(state_programs.log_likelihood, problem, setup.start), bounds
    prior_bounds = {name: bounds.get(f"{name}_bounds") for name in description["priors"]}
    return repr(grouping.model), jax.tree.leaves((description["settings"], prior_bounds))


def run_in_chunks(
    grouping: Grouping,
    fit_chunk: Callable[[np.ndarray], TreeT],
    blank_row: TreeT,
    settings: object,
    options: ChunkOptions,
    default_chunk_size: int,
    num_threads: int,
) -> TreeT:
    """Calls `fit_chunk` on each chunk of the series, and returns the rows of all.

    Args:
        fit_chunk: takes the numbers of some series, and returns a row for each.
        blank_row: has the shapes and types of one series' results.
        settings: all that decides the results, beside the model and the data.
    """
    inputs = grouping.inputs
    is_fittable = inputs.panel.problems == ""
    job = BatchJob(
        compute=fit_chunk,
        result_shapes=blank_row,
        num_series=len(inputs.lengths),
        trace_program=lambda: _identify_model(grouping),
        inputs=(inputs.panel.y, list(inputs.regressors.values()), is_fittable, settings),
    )
    if options.chunk_size is None:
        chunk_size = default_chunk_size
    else:
        chunk_size = as_count("chunk_size", options.chunk_size)
    with jax.enable_x64(True):
        return run_chunks(
            job,
            chunk_size,
            options.checkpoint,
            options.progress_bar,
            local=False,
            num_threads=num_threads,
        )


def explain_failures(
    grouping: Grouping, failed_series: np.ndarray, prepare_fit: Callable[[Setup], object]
) -> Grouping:
    """Returns the grouping with a problem for each failed series that raises when tried alone.

    Args:
        prepare_fit: takes the first step of a single fit.
    """
    problems = {}
    for series in np.intersect1d(failed_series, find_fittable(grouping.inputs)).tolist():
        try:
            with use_float64():
                setup = grouping.make_setup(series)
                prepare_fit(setup)
                expected = grouping.find_shapes(series)
                if setup.shapes != expected:
                    raise ValueError(
                        f"Its parameters' shapes are {setup.shapes}, not {expected} as in the rest "
                        "of the batch. Fit it by itself."
                    )
                estimation.raise_likelihood_error(setup, setup.start)
        except (ValueError, FloatingPointError) as error:
            problems[series] = str(error)
    return grouping.with_inputs(grouping.inputs.with_problems(problems)) if problems else grouping
