"""The methods of a `Model` that take many series."""

import os
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, cast

import equinox as eqx

from jaxssm.aliases import DateInput
from jaxssm.fit.mle import as_iteration_limit
from jaxssm.fit.plan import Device
from jaxssm.inference.checks import check_options
from jaxssm.labelled.long_frames import ColumnNames, LongColumns
from jaxssm.labelled.panels import ManySeries
from jaxssm.models.batch import backtest, estimates, groups, posteriors, reading
from jaxssm.models.batch.estimates import ModelBatch
from jaxssm.models.batch.groups import Grouping
from jaxssm.models.batch.inputs import BatchInputs
from jaxssm.models.batch.jobs import ChunkOptions
from jaxssm.models.batch.outliers import set_outliers_aside
from jaxssm.models.batch.posteriors import BatchSampling, PosteriorBatch
from jaxssm.models.batch.result import Batch
from jaxssm.models.common import outlier_treatment
from jaxssm.models.common.backtest import Backtest, BacktestPlan
from jaxssm.models.common.mixing import ConvergenceWarning

if TYPE_CHECKING:
    from jaxssm.models.common.model import Model


def _screen_and_group(
    model: "Model", inputs: BatchInputs, outliers: str, device: Device
) -> Grouping:
    """Sets outliers aside if `outliers` asks for it, and groups the series for a fit."""
    outlier_treatment.check_option(model, outliers)
    if outliers == "missing":
        inputs = set_outliers_aside(model, inputs)
    return groups.group_for_fit(model, inputs, device)


class BatchMethods(eqx.Module):
    """The base class that gives `Model` its methods for many series."""

    def _read_batch(
        self,
        method_name: str,
        data: ManySeries,
        columns: LongColumns,
        options: Mapping[str, object],
        absent: str,
    ) -> tuple["Model", BatchInputs]:
        """Checks a call's options, and returns the model to fit with the inputs of all series."""
        model = cast("Model", self)
        model_name = type(model).__name__
        if not model._has_batches:
            raise TypeError(
                f"A {model_name} models all its series jointly, so it has no batches. Use fit."
            )
        check_options(f"{model_name}.{method_name}", options, model._data_options)
        model = model._prepare_for_fit()
        return model, reading.read_for_fit(model, data, columns, options, absent)

    def fit_mle_batch(
        self,
        data: ManySeries,
        *,
        id: ColumnNames = None,
        time: ColumnNames = None,
        value: Hashable = None,
        regressors: object = None,
        absent: str = "missing",
        outliers: str = "warn",
        max_iterations: int = 2000,
        chunk_size: int | None = None,
        checkpoint: str | os.PathLike | None = None,
        progress_bar: bool = True,
        device: Device = None,
        **known: object,
    ) -> ModelBatch:
        """Fits the model to each of many series, as `fit_mle` would. Each runs from its own first
        value to its own last. One that fails gets a status, and harms no other.

        Args:
            data: a long DataFrame, with a row for each value; a wide one, with a column for each
                series; or a dict or a list of series.
            id: the column of a long frame, or the level of its index, that names the series; or a
                list of several.
            time: the column or the level that has the dates. By default they are found as for one
                series.
            value: the column that has the values. By default it is the one that is left.
            regressors: columns of a long frame; a long frame of their own; a dict by the series'
                names; or one table for all. Rows after a series' last value serve its forecasts.
                A ready-made model leaves out one that never varies in a series, for that series.
            absent: what a period without a row is: "missing", or "zero". Zeros run from a series'
                first row to the last date at which the table has a value.
            outliers: as for `fit_mle`, but judged from each series' data alone.
            max_iterations: the most steps of each search.
            chunk_size: the series in work at one time, which bounds memory.
            checkpoint: a folder that keeps each finished chunk. The same call resumes from it.
            progress_bar: whether to show a progress bar.
            device: "auto", "cpu", "gpu" or a `jax.Device`. "auto" takes a GPU only for a batch
                that should be faster there.
            **known: `exposure` or `trials`: a number, a column, a wide frame or a dict.

        Returns:
            All the results, with a summary and forecasts.
        """
        options = known | {"regressors": regressors}
        columns = LongColumns(id, time, value)
        max_iterations = as_iteration_limit(max_iterations)
        model, inputs = self._read_batch("fit_mle_batch", data, columns, options, absent)
        grouping = _screen_and_group(model, inputs, outliers, device)
        chunk_options = ChunkOptions(chunk_size, checkpoint, progress_bar)
        batch = estimates.fit_all_series(grouping, max_iterations, chunk_options)
        batch._warn_after_fit(outliers, RuntimeWarning)
        return batch

    def fit_batch(
        self,
        data: ManySeries,
        *,
        id: ColumnNames = None,
        time: ColumnNames = None,
        value: Hashable = None,
        regressors: object = None,
        absent: str = "missing",
        outliers: str = "warn",
        num_samples: int = 1000,
        num_warmup: int | None = None,
        num_chains: int = 2,
        num_kept: int = 200,
        seed: int = 0,
        chunk_size: int | None = None,
        checkpoint: str | os.PathLike | None = None,
        progress_bar: bool = True,
        device: Device = None,
        **known: object,
    ) -> PosteriorBatch:
        """Draws from the posterior of each of many series, under the priors that `fit` gives it.

        A Gaussian model's chains run side by side, by NUTS from each series' mode. Any other
        model's series take turns in the sampler of `fit`.

        Args:
            data: as for `fit_mle_batch`.
            id: as for `fit_mle_batch`.
            time: as for `fit_mle_batch`.
            value: as for `fit_mle_batch`.
            regressors: as for `fit_mle_batch`.
            absent: as for `fit_mle_batch`.
            outliers: as for `fit_mle_batch`.
            num_samples: the draws of each chain, on which the summaries rest.
            num_warmup: the sweeps dropped first; by default as in `fit`.
            num_chains: the number of chains for each series.
            num_kept: how many of a series' draws are kept for its forecasts.
            seed: the seed of the random numbers.
            chunk_size: the series in work at one time, which bounds memory.
            checkpoint: a folder that keeps each finished chunk. The same call resumes from it.
            progress_bar: whether to show a progress bar.
            device: as for `fit_mle_batch`.
            **known: `exposure` or `trials`, as for `fit_mle_batch`.

        Returns:
            All the results, with summaries and forecasts.
        """
        options = known | {"regressors": regressors}
        columns = LongColumns(id, time, value)
        sampling = BatchSampling(num_samples, num_warmup, num_chains, num_kept, seed).validate()
        model, inputs = self._read_batch("fit_batch", data, columns, options, absent)
        grouping = _screen_and_group(model, inputs, outliers, device)
        chunk_options = ChunkOptions(chunk_size, checkpoint, progress_bar)
        batch = posteriors.sample_all_series(grouping, sampling, chunk_options)
        batch._warn_after_fit(outliers, ConvergenceWarning)
        return batch

    def backtest_batch(
        self,
        data: ManySeries,
        *,
        start: DateInput,
        id: ColumnNames = None,
        time: ColumnNames = None,
        value: Hashable = None,
        steps: int = 1,
        every: int = 1,
        window: int | None = None,
        refit: bool | int = True,
        method: str = "mle",
        prob: float = 0.9,
        season: int = 1,
        absent: str = "missing",
        chunk_size: int | None = None,
        checkpoint: str | os.PathLike | None = None,
        progress_bar: bool = True,
        device: Device = None,
        **options: Any,
    ) -> Backtest:
        """Runs the `backtest` of each of many series, with all their origins fitted as one batch.
        An origin whose fit fails is left out, with a warning.

        Args:
            data: as for `fit_mle_batch`.
            start: the first period to be forecast: a date or a year; the number of each series'
                periods before it; or, if negative, the number from there to the series' end.
            id: as for `fit_mle_batch`.
            time: as for `fit_mle_batch`.
            value: as for `fit_mle_batch`.
            steps: the longest horizon. It is cut where a series ends.
            every: the periods from one origin to the next.
            window: the periods in each sample. By default it grows from the first.
            refit: True to fit at every origin, False to fit only at the first, or n to fit at
                every nth.
            method: "mle" or "mcmc".
            prob: the probability of the bands.
            season: the lag of the naive forecast that scales MASE.
            absent: as for `fit_mle_batch`.
            chunk_size: the fits in work at one time.
            checkpoint: as for `fit_mle_batch`.
            progress_bar: whether to show a progress bar.
            device: as for `fit_mle_batch`.
            **options: the other arguments of `fit_mle_batch` or `fit_batch`, such as `regressors`.

        Returns:
            The forecasts, whose column "series" has the ids, with their scores and a plot.
        """
        if method not in ("mle", "mcmc"):
            raise ValueError(f'method must be "mle" or "mcmc", not {method!r}.')
        plan = BacktestPlan.from_arguments(steps, every, window, refit, prob, season)
        chunk_options = ChunkOptions(chunk_size, checkpoint, progress_bar)
        # The options that are left after these hold regressors and the like.
        setting_names = ("max_iterations",) if method == "mle" else BatchSampling._fields
        settings = {name: options.pop(name) for name in setting_names if name in options}

        def fit(grouping: Grouping) -> Batch:
            if method == "mle":
                max_iterations = as_iteration_limit(settings.get("max_iterations", 2000))
                return estimates.fit_all_series(grouping, max_iterations, chunk_options)
            sampling = BatchSampling(**settings).validate()
            return posteriors.sample_all_series(grouping, sampling, chunk_options)

        columns = LongColumns(id, time, value)
        model, inputs = self._read_batch("backtest_batch", data, columns, options, absent)
        return backtest.run_backtest(model, inputs, fit, start, plan, device)
