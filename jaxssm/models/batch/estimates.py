"""Fits a model by maximum likelihood to each of many series, and holds the results."""

from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from jaxssm.fit import plan
from jaxssm.fit.convergence import STATUS_MESSAGES, Status
from jaxssm.fit.lanes import take
from jaxssm.models.batch import jobs
from jaxssm.models.batch.engine import BatchFits, use_float64
from jaxssm.models.batch.groups import Grouping
from jaxssm.models.batch.reading import check_any_fittable
from jaxssm.models.batch.result import Batch
from jaxssm.models.common import outcomes
from jaxssm.models.common.fit import Estimate, Setup

if TYPE_CHECKING:
    from jaxssm.models.common.likelihood_result import LikelihoodResult


class ModelBatch(Batch):
    """The result of a model's `fit_mle_batch`. `batch[name]` is one series' `LikelihoodResult`.

    Attributes:
        model: the model that was fitted.
        names: the names of the series, in the order in which they first came.
    """

    _rows: BatchFits

    @property
    def _has_estimates(self) -> np.ndarray:
        return ~np.isnan(self._rows.log_likelihood)

    def _describe_convergence(self) -> np.ndarray:
        messages = np.array([STATUS_MESSAGES[status] for status in Status], object)
        return messages[self._rows.status]

    def _collect_notes(self) -> np.ndarray:
        notes = super()._collect_notes()
        for group, members, series in self._grouping.split_by_group(np.arange(len(self))):
            values = group.to_engine_columns(members, self._rows.values[series])
            notes[series] += group.engine.describe_estimates(values)
        return notes

    def _get_parameter_draws(self, series: np.ndarray) -> np.ndarray:
        return self._rows.values[series, None]

    def _make_result(
        self, series: int, setup: Setup, is_for_user: bool = False
    ) -> "LikelihoodResult":
        grouping, fits, model = self._grouping, self._rows, setup.model
        estimate = Estimate(
            grouping.extract_parameters(series, fits.values[series]),
            grouping.extract_parameters(series, fits.errors[series]),
            fits.log_likelihood[series],
            int(fits.num_params[series]),
            Status(fits.status[series]),
        )
        with use_float64():
            # The bounds take a call of the model's `parameters`, and only a summary needs them.
            bounds = model._bounds(setup) if is_for_user and model._has_priors else {}
            axes = grouping.find_axes(series, setup)
        return model._make_result(outcomes.label_estimate(setup, estimate, axes, bounds))

    def _with_grouping(self, grouping: Grouping) -> Self:
        log_likelihoods = self._rows.log_likelihood.copy()
        for block in grouping.inputs.split_into_blocks(np.flatnonzero(self._has_estimates)):
            for group, members, positions in grouping.split_by_group(block):
                series = block[positions]
                with group.engine.use_devices():
                    values = group.to_engine_columns(members, self._rows.values[series])
                    from_engine = group.engine.log_likelihoods(members, values)
                    if from_engine is not None:
                        log_likelihoods[series] = from_engine
                    else:
                        for number in series:
                            log_likelihoods[number] = self._compute_likelihood(grouping, number)
        return type(self)(grouping, self._rows._replace(log_likelihood=log_likelihoods))

    def _compute_likelihood(self, grouping: Grouping, series: int) -> float:
        """Returns one series' log-likelihood on the data of `grouping`, or NaN if it has none."""
        setup = grouping.make_setup(series)
        try:
            return self._make_result(series, setup)._likelihood_of(setup.inputs)
        except ValueError:
            return np.nan

    @property
    def converged(self) -> pd.Series:
        """For each series, whether its search ended at a local maximum."""
        return pd.Series((self._rows.status == Status.CONVERGED) & self._has_estimates, self.names)

    @property
    def log_likelihood(self) -> pd.Series:
        """The log-likelihood of each series; NaN for one without estimates."""
        return pd.Series(self._rows.log_likelihood, self.names, copy=True)

    def criteria(self) -> pd.DataFrame:
        """Computes the information criteria, by which a model can be chosen for each series.

        Returns:
            A row for each series, with its "aic" and "bic".
        """
        grouping = self._grouping
        table = np.full((len(self), 2), np.nan)
        for block in grouping.inputs.split_into_blocks(np.flatnonzero(self._has_estimates)):
            for group, members, positions in grouping.split_by_group(block):
                series = block[positions]
                fits = take(self._rows, series)
                with group.engine.use_devices():
                    values = group.to_engine_columns(members, fits.values)
                    terms = group.engine.criteria(members, fits._replace(values=values))
                if terms is None:
                    for number in series:
                        fit = self._make_result(number, grouping.make_setup(number))
                        table[number] = fit.aic, fit.bic
                else:
                    deviance = -2 * terms.log_likelihood
                    table[series, 0] = deviance + 2 * terms.num_params
                    table[series, 1] = deviance + np.log(terms.sample_size) * terms.num_params
        return pd.DataFrame(table, self.names, ["aic", "bic"])

    def summary(self) -> pd.DataFrame:
        """Tabulates the estimates.

        Returns:
            A row for each series, with its estimates, "log_likelihood", "converged" and "status".
            A regressor that is left out of a series has NaN there.
        """
        outcome_columns = {
            "log_likelihood": self.log_likelihood.to_numpy(),
            "converged": self.converged.to_numpy(),
            "status": self.status.to_numpy(),
        }
        return pd.DataFrame(self._label_columns(self._rows.values) | outcome_columns, self.names)


def fit_all_series(
    grouping: Grouping, max_iterations: int, options: jobs.ChunkOptions
) -> ModelBatch:
    """Fits each series of a grouping by maximum likelihood."""
    inputs = grouping.inputs
    check_any_fittable(inputs.panel)
    size = grouping.labels.size

    def fit_chunk(series: np.ndarray) -> BatchFits:
        chunk_fits = BatchFits.blank(len(series), size)
        for group, members, positions in grouping.split_by_group(series):
            with group.engine.use_devices():
                group_fits = group.engine.fit_series(members, max_iterations)
            values = group.to_batch_columns(members, group_fits.values)
            errors = group.to_batch_columns(members, group_fits.errors)
            chunk_fits.put(positions, group_fits._replace(values=values, errors=errors))
        return chunk_fits

    # The largest group decides the devices and the size of the chunks.
    engine = max(grouping.groups, key=lambda group: len(group.series)).engine
    devices = engine.devices
    workload = engine.workload._replace(size=len(inputs.lengths))
    chunk_size = plan.choose_chunk_size(workload, devices, max(size, 1), inputs.row_size)
    num_threads = plan.choose_num_threads(workload, devices)
    blank_row = take(BatchFits.blank(1, size), 0)
    fits = jobs.run_in_chunks(
        grouping, fit_chunk, blank_row, max_iterations, options, chunk_size, num_threads
    )
    failed = np.flatnonzero(fits.status == Status.INVALID_START)
    grouping = jobs.explain_failures(
        grouping, failed, lambda setup: setup.model._build_search_task(setup, {})
    )
    return ModelBatch(grouping, fits)
