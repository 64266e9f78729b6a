"""A model, fitted by maximum likelihood to each of many series."""

import contextlib
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from jaxssm.fit import plan
from jaxssm.fit.chunks import Job, run_chunks
from jaxssm.fit.verdict import MESSAGES, Status
from jaxssm.inference.checks import as_count
from jaxssm.labelled.panels import quoted
from jaxssm.models.batch import screening
from jaxssm.models.batch.engine import Fits
from jaxssm.models.batch.groups import Grouping
from jaxssm.models.batch.result import Batch
from jaxssm.models.common import estimation, outcomes, state_programs
from jaxssm.models.common.fit import Estimate, Setup, computing
from jaxssm.programs.cache import identity

if TYPE_CHECKING:
    from jaxssm.models.common.likelihood_result import LikelihoodResult


class ModelBatch(Batch):
    """The result of a model's `fit_mle_batch`. `batch[name]` is one series' `LikelihoodResult`.

    Attributes:
        model: the model that was fitted.
        names: of the series, in the order in which they first came.
    """

    _rows: Fits

    @property
    def _has_estimates(self) -> np.ndarray:
        return ~np.isnan(self._rows.log_likelihood)

    def _verdicts(self) -> np.ndarray:
        return np.array([MESSAGES[status] for status in Status], object)[self._rows.status]

    def _note_lines(self) -> np.ndarray:
        lines = super()._note_lines()
        for group, members, series in self._grouping.among(np.arange(len(self))):
            values = group.narrowed(members, self._rows.values[series])
            lines[series] += group.engine.notes_on_estimates(values)
        return lines

    def _parameter_rows(self, series: np.ndarray) -> np.ndarray:
        return self._rows.values[series, None]

    def _result(self, series: int, setup: Setup, is_for_user: bool = False) -> "LikelihoodResult":
        """The bounds, which only a summary needs, take a call of the model's `parameters`."""
        grouping, fits, model = self._grouping, self._rows, setup.model
        params, errors = (grouping.parameters_of(series, rows[series]) for rows in fits[:2])
        facts = (
            fits.log_likelihood[series],
            int(fits.num_params[series]),
            Status(fits.status[series]),
        )
        with computing("float64", None, 1, 1):
            bounds = model._bounds(setup) if is_for_user and model._knows_priors else {}
            axes = grouping.axes_of(series, setup)
        return model._result(
            outcomes.estimated(setup, Estimate(params, errors, *facts), axes, bounds)
        )

    def _given(self, grouping: Grouping) -> Self:
        values = self._rows.log_likelihood.copy()
        for block in grouping.inputs.blocks(np.flatnonzero(self._has_estimates)):
            for group, members, places in grouping.among(block):
                series = block[places]
                with group.engine.computing():
                    part = group.engine.log_likelihoods(
                        members, group.narrowed(members, self._rows.values[series])
                    )
                    values[series] = (
                        [self._likelihood_of(grouping, k) for k in series] if part is None else part
                    )
        return type(self)(grouping, self._rows._replace(log_likelihood=values))

    def _likelihood_of(self, grouping: Grouping, series: int) -> float:
        setup = grouping.setup_of(series)
        try:
            return self._result(series, setup)._likelihood_of(setup.inputs)
        except ValueError:
            return np.nan

    @property
    def converged(self) -> pd.Series:
        """For each series, whether its search ended at a local maximum."""
        return pd.Series((self._rows.status == Status.CONVERGED) & self._has_estimates, self.names)

    @property
    def log_likelihood(self) -> pd.Series:
        """Of each series; NaN for one without estimates."""
        return pd.Series(self._rows.log_likelihood, self.names, copy=True)

    def criteria(self) -> pd.DataFrame:
        """For choosing a model for each series.

        Returns:
            A row for each series, with its "aic" and "bic".
        """
        grouping, table = self._grouping, np.full((len(self), 2), np.nan)
        for block in grouping.inputs.blocks(np.flatnonzero(self._has_estimates)):
            for group, members, places in grouping.among(block):
                series = block[places]
                fits = Fits(*(rows[series] for rows in self._rows))
                with group.engine.computing():
                    parts = group.engine.criteria(
                        members, fits._replace(values=group.narrowed(members, fits.values))
                    )
                if parts is None:
                    results = (self._result(k, grouping.setup_of(k)) for k in series)
                    table[series] = [(result.aic, result.bic) for result in results]
                    continue
                for column, weight in enumerate((2, np.log(parts.sample_size))):
                    table[series, column] = weight * parts.num_params - 2 * parts.log_likelihood
        return pd.DataFrame(table, self.names, ["aic", "bic"])

    def summary(self) -> pd.DataFrame:
        """The estimates.

        Returns:
            A row for each series, with them, its "log_likelihood", "converged" and "status". A
            regressor that is left out of a series has NaN there.
        """
        facts = {
            name: getattr(self, name).to_numpy()
            for name in ("log_likelihood", "converged", "status")
        }
        return pd.DataFrame(self._by_label(self._rows.values) | facts, self.names)


class Run(NamedTuple):
    """How a batch is worked through."""

    chunk_size: int | None
    checkpoint: str | os.PathLike | None
    progress_bar: bool


def first_setup(grouping: Grouping) -> Setup:
    """That of the first series for which the model has parameters."""
    for series in screening.fittable(grouping.inputs):
        with contextlib.suppress(ValueError):
            setup = grouping.setup_of(series)
            if setup.specification:
                return setup
    raise ValueError("No series can be fitted.")


def identity_of(grouping: Grouping) -> tuple:
    """Of the model, for a checkpoint."""
    description, group = grouping.model._description(), grouping.groups[0]
    with group.engine.computing():
        setup = first_setup(grouping)
        bounds = setup.model._bounds(setup)
        if "user" in description:
            problem = setup.specification.problem()
            return identity(state_programs.log_likelihood, problem, setup.start), bounds
    given = {name: bounds.get(f"{name}_bounds") for name in description["priors"]}
    return repr(grouping.model), jax.tree.leaves((description["settings"], given))


def run_job(
    grouping: Grouping,
    work: Callable[[np.ndarray], tuple],
    like: tuple,
    settings: object,
    run: Run,
    usual_size: int,
    threads: int,
) -> tuple:
    """`work` on each chunk of the series. `like` is its result for one, and `settings` are all
    else that decides the results."""
    inputs = grouping.inputs
    data = inputs.panel.y, list(inputs.known.values()), inputs.panel.problems == "", settings
    job = Job(work, like, len(inputs.lengths), lambda: identity_of(grouping), data)
    size = usual_size if run.chunk_size is None else as_count("chunk_size", run.chunk_size)
    with jax.enable_x64(True):
        return run_chunks(job, size, run.checkpoint, run.progress_bar, False, threads)


def with_causes(
    grouping: Grouping, failed: np.ndarray, attempt: Callable[[Setup], object]
) -> Grouping:
    """With the errors that some series raise when they are tried alone."""
    problems = {}
    for series in np.intersect1d(failed, screening.fittable(grouping.inputs)).tolist():
        try:
            with computing("float64", None, 1, 1):
                attempt(setup := grouping.setup_of(series))
                expected = grouping.shapes_of(series)
                if setup.shapes != expected:
                    raise ValueError(f"Its parameters' shapes are {setup.shapes}, not {expected}.")
                estimation.raise_cause(setup, setup.start)
        except (ValueError, FloatingPointError) as error:
            problems[series] = str(error)
    return grouping.on(grouping.inputs.with_problems(problems)) if problems else grouping


def check_any_fittable(grouping: Grouping) -> None:
    panel = grouping.inputs.panel
    if (panel.problems != "").all():
        raise ValueError(
            f"No series can be fitted. For {quoted(panel.names, 0)}: {panel.problems[0]}"
        )


def fit_each(grouping: Grouping, most: int, run: Run) -> ModelBatch:
    check_any_fittable(grouping)
    size = grouping.labels.size

    def work(series: np.ndarray) -> Fits:
        fits = Fits.blank(len(series), size)
        for group, members, places in grouping.among(series):
            with group.engine.computing():
                part = group.engine.estimates(members, most)
            values, errors = (group.widened(members, rows) for rows in part[:2])
            fits.put(places, part._replace(values=values, errors=errors))
        return fits

    engine = max((group.engine for group in grouping.groups), key=lambda x: len(x.inputs.lengths))
    chosen = engine.devices
    workload = engine.workload._replace(size=len(grouping.inputs.lengths))
    chunk_size = plan.choose_chunk_size(workload, chosen, max(size, 1), grouping.inputs.row_size)
    like = Fits(*(rows[0] for rows in Fits.blank(1, size)))
    fits = Fits(
        *run_job(grouping, work, like, most, run, chunk_size, plan.choose_num_threads(workload, chosen))
    )
    failed = np.flatnonzero(fits.status == Status.INVALID_START)
    return ModelBatch(
        with_causes(grouping, failed, lambda setup: setup.model._task(setup, {})), fits
    )
