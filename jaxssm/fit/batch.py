"""Maximum likelihood for many series at once."""

import os
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd
from numpyro.distributions.constraints import Constraint

from jaxssm.aliases import ArrayInput, DataInput, Params
from jaxssm.fit import plan
from jaxssm.fit.batch_search import make_batch_search
from jaxssm.fit.chunks import BatchJob, run_chunks
from jaxssm.fit.convergence import STATUS_MESSAGES, Status
from jaxssm.fit.device_search import DeviceSearch, as_static_optimizer, search_one
from jaxssm.fit.lanes import take
from jaxssm.fit.likelihood import (
    BuildFunction,
    Likelihood,
    make_likelihood,
    pad_regressors,
    stage_build,
    stage_for_shared_length,
)
from jaxssm.fit.mle import as_iteration_limit
from jaxssm.fit.objective import ProblemData
from jaxssm.fit.space import check_starting_values, flatten_parameters
from jaxssm.inference.checks import as_count, as_flag, validate_observations
from jaxssm.labelled.batches import as_batch, as_row_per_series
from jaxssm.programs.cache import trace_for_digest
from jaxssm.programs.lengths import pad_to_length
from jaxssm.programs.trees import to_device
from jaxssm.spec.kinds import AnyModel

if TYPE_CHECKING:
    import optax

# What a user may pass for many series: one array or table, or a list or a dict of series.
ManySeriesInput: TypeAlias = DataInput | Sequence[DataInput] | Mapping[Hashable, DataInput]


class BatchResult(NamedTuple):
    """The result of `fit_mle_batch`. Each field has a leading axis for the series.

    Attributes:
        params: the estimates, by name. A series that could not be fitted has NaN.
        std_errors: their standard errors; NaN for an estimate at a bound or not identified.
        log_likelihood: its value at the estimates.
        converged: whether each search ended at a maximum.
        status: how each search ended, in words.
        num_iterations: the number of steps that each search took.
        aic: Akaike's criterion, as for `MLEResult`.
        bic: Schwarz's criterion, as for `MLEResult`.
        names: the columns of a DataFrame, or else the positions.
    """

    params: dict[str, np.ndarray]
    std_errors: dict[str, np.ndarray]
    log_likelihood: np.ndarray
    converged: np.ndarray
    status: np.ndarray
    num_iterations: np.ndarray
    aic: np.ndarray
    bic: np.ndarray
    names: pd.Index

    def summary(self) -> pd.DataFrame:
        """Tabulates the whole batch.

        Returns:
            A row for each series, with its estimates, log-likelihood and status.
        """
        columns = {}
        for name, estimates in self.params.items():
            for element in np.ndindex(estimates.shape[1:]):
                label = name + str(list(element)) if element else name
                columns[label] = estimates[:, *element]
        columns["log_likelihood"] = self.log_likelihood
        columns["status"] = self.status
        return pd.DataFrame(columns, self.names)


def _stack_starts(
    init: Params, user_starts: Mapping[str, DataInput], series_names: pd.Index
) -> np.ndarray:
    """Returns the starting values, (series, size): `user_starts`, or else those of `init`."""
    unknown_names = [name for name in user_starts if name not in init]
    if unknown_names:
        raise ValueError(
            f"starts names {unknown_names}, but init has only {list(init)}. Give every parameter "
            "a starting value in init."
        )
    starts = {
        name: np.broadcast_to(start, (len(series_names), *start.shape))
        for name, start in init.items()
    }
    for name, user_start in user_starts.items():
        rows = as_row_per_series("starts", user_start, series_names)
        if rows.shape != starts[name].shape:
            raise ValueError(
                f"starts[{name!r}] has shape {rows.shape}: expected {starts[name].shape}, which is "
                f"the number of series and then the shape of init[{name!r}]."
            )
        starts[name] = rows.astype(starts[name].dtype)
    return flatten_parameters(starts, leading=1)


def fit_mle_batch(
    build: BuildFunction,
    ys: ManySeriesInput,
    init: Mapping[str, ArrayInput],
    *,
    constraints: Mapping[str, Constraint] | None = None,
    device: plan.Device = None,
    starts: Mapping[str, DataInput] | None = None,
    regressors: ManySeriesInput | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_iterations: int = 2000,
    method: str = "auto",
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress_bar: bool = True,
    local: bool = False,
) -> BatchResult:
    """Fits one model to each of many series. A series that fails gets a status, and harms no other.

    Each series gets the same search as in `fit_mle`.

    Args:
        build: as for `fit_mle`.
        ys: (B, T) or (B, T, n), padded with NaN; a list or a dict of series of any lengths; or a
            DataFrame with a column for each series. Dated rows are sorted, and a skipped date is a
            gap.
        init: the starting values of one series, as for `fit_mle`.
        constraints: as for `fit_mle`.
        device: "auto", "cpu", "gpu" or a `jax.Device`. All devices of the kind share the work.
        starts: starting values with a leading axis of B, in place of some of `init`.
        regressors: an array or a dict of arrays with a leading axis of B. `build` then gets each
            series' part as its second argument. It can simply close over shared regressors. A
            DataFrame with the columns of `ys`, or a list of pandas objects, is matched by label.
        optimizer: as for `fit_mle`.
        max_iterations: the most steps of the optimiser, for each series.
        method: as for `log_likelihood`.
        chunk_size: the series in work at one time, which bounds memory. By default it is up to 8192
            on a CPU, and on a GPU what fits into half of its memory.
        checkpoint: a folder that keeps each finished chunk. The same call resumes from it.
        progress_bar: whether to show a progress bar.
        local: under `jax.distributed`, whether each process passes and gets only its own series. By
            default all pass the same ones, share the work and get all the results.

    Returns:
        The estimates, with a leading axis for the series.
    """
    max_iterations = as_iteration_limit(max_iterations)
    params, space = check_starting_values(init, constraints)
    local = as_flag("local", local)

    def build_example(_y: np.ndarray, example_args: tuple) -> AnyModel:
        return build(jax.tree.map(to_device, params), *example_args)

    # `build_args` is what `build` takes after the parameters: the regressors, or nothing.
    observations, build_args, names = as_batch(ys, regressors, build_example)
    start_vectors = _stack_starts(params, {} if starts is None else starts, names)
    num_params = len(space.coordinate_flags().is_bounded)
    staged, model_shapes = stage_build(build, method, params, *take(build_args, 0))
    validate_observations(model_shapes, np.zeros(observations.shape[1:]), allow_any_model=True)
    num_series, periods = observations.shape[:2]
    observations = observations.reshape(num_series, periods, -1)

    unpadded_workload = plan.Workload.of_model(num_series, periods, model_shapes)
    batch_devices = plan.choose_devices(device, unpadded_workload)
    with jax.default_device(batch_devices[0]):
        staged, length = stage_for_shared_length(
            build, (staged, model_shapes), method, periods, params, *take(build_args, 0)
        )
        likelihood = make_likelihood(staged, space, method)
    workload = plan.Workload.of_model(num_series, length, model_shapes)
    num_threads = plan.choose_num_threads(workload, batch_devices) if optimizer is None else 1
    if chunk_size is None:
        row_size = observations.shape[2]
        chunk_size = plan.choose_chunk_size(workload, batch_devices, num_params, row_size)
    chunk_workload = workload._replace(size=min(num_series, as_count("chunk_size", chunk_size)))
    width = plan.choose_width(chunk_workload, batch_devices)
    search = make_batch_search(
        likelihood, width, max_iterations, workload.is_gaussian, batch_devices, optimizer
    )

    def gather_data(series: np.ndarray) -> ProblemData:
        y = pad_to_length(observations[series], length, np.nan, axis=1)
        y[np.isinf(y).any(axis=(1, 2))] = np.nan  # A series with an infinite value is unusable.
        return y, *pad_regressors(take(build_args, series), periods, length, axis=1)

    def fit_chunk(series: np.ndarray) -> tuple:
        data = gather_data(series)
        outcome = search(data, start_vectors[series])
        y = data[0]
        is_usable = ~np.isnan(y).all(axis=(1, 2)) & (outcome.status != Status.INVALID_START)
        return (
            space.split_by_name(np.where(is_usable[:, None], outcome.values, np.nan)),
            space.split_by_name(np.where(is_usable[:, None], outcome.std_errors, np.nan)),
            np.where(is_usable, -outcome.end_state.loss, np.nan),
            np.where(is_usable, outcome.status, Status.INVALID_START),
            outcome.end_state.iterations,
        )

    def trace_program() -> tuple:
        example = take(gather_data(np.zeros(1, int)), 0)
        if optimizer is None:
            return trace_for_digest(Likelihood.__call__, likelihood, np.zeros(num_params), example)
        settings = DeviceSearch(
            likelihood,
            as_static_optimizer(optimizer),
            np.int32(max_iterations),
            workload.is_gaussian,
        )
        return trace_for_digest(search_one, settings, start_vectors[0], example)

    job = BatchJob(
        compute=fit_chunk,
        result_shapes=(params, params, observations.dtype.type(0), np.int32(0), np.int32(0)),
        num_series=num_series,
        trace_program=trace_program,
        inputs=(observations, start_vectors, build_args, max_iterations),
    )
    estimates, std_errors, log_likelihoods, status_codes, num_iterations = run_chunks(
        job, chunk_size, checkpoint, progress_bar, local, num_threads
    )
    converged = status_codes == Status.CONVERGED
    if not converged.all():
        warnings.warn(
            f"{np.sum(~converged)} of {num_series} series have not converged. The result's status "
            "gives the reason for each.",
            RuntimeWarning,
            stacklevel=2,
        )
    num_observed_periods = np.maximum(1, np.sum(~np.isnan(observations).all(axis=2), axis=1))
    messages = np.array([STATUS_MESSAGES[status] for status in Status], object)
    return BatchResult(
        params={name: estimates[name] for name in init},
        std_errors={name: std_errors[name] for name in init},
        log_likelihood=log_likelihoods,
        converged=converged,
        status=messages[status_codes],
        num_iterations=num_iterations,
        aic=2 * num_params - 2 * log_likelihoods,
        bic=np.log(num_observed_periods) * num_params - 2 * log_likelihoods,
        names=names,
    )
