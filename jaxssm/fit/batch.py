"""Maximum likelihood for many series at once."""

import os
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpyro.distributions.constraints import Constraint

from jaxssm.fit import many, plan
from jaxssm.fit.chunks import Job, run_chunks
from jaxssm.fit.lanes import take
from jaxssm.fit.likelihood import (
    Likelihood,
    likelihood_of,
    padded_regressors,
    shared_build,
    staged_build,
)
from jaxssm.fit.mle import as_limit
from jaxssm.fit.objective import Data
from jaxssm.fit.optimizer import DeviceSearch, as_structure, search_one
from jaxssm.fit.space import Params, checked_parameters, joined
from jaxssm.fit.verdict import MESSAGES, Status
from jaxssm.inference.checks import as_count, as_flag, checked_data
from jaxssm.labelled.batches import as_batch, per_series
from jaxssm.programs.cache import identity
from jaxssm.programs.lengths import padded
from jaxssm.programs.trees import to_device

if TYPE_CHECKING:
    import optax


class BatchResult(NamedTuple):
    """The result of `fit_mle_batch`. Each field has a leading axis for the series.

    Attributes:
        params: the estimates, by name. A series that could not be fitted has NaN.
        std_errors: theirs; NaN at a bound or without identification.
        log_likelihood: at the estimates.
        converged: whether each is a maximum.
        status: how each search ended, in words.
        num_iterations: the steps that it took.
        aic: Akaike's criterion, as for `MLEResult`.
        bic: Schwarz's.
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
        """The whole batch at a glance.

        Returns:
            A row for each series, with its estimates, log-likelihood and status.
        """
        columns = {
            name + (str(list(index)) if index else ""): value[(slice(None), *index)]
            for name, value in self.params.items()
            for index in np.ndindex(value.shape[1:])
        }
        return pd.DataFrame(
            columns | {"log_likelihood": self.log_likelihood, "status": self.status}, self.names
        )


def _starts(params: Params, starts: Mapping[str, Any], names: pd.Index) -> np.ndarray:
    count = len(names)
    if unknown := [name for name in starts if name not in params]:
        raise ValueError(f"starts names {unknown}, but init has only {list(params)}.")
    each = {name: np.broadcast_to(value, (count, *value.shape)) for name, value in params.items()}
    for name, value in starts.items():
        value = per_series("starts", value, names)
        if value.shape != each[name].shape:
            raise ValueError(
                f"starts[{name!r}] has shape {value.shape}: expected {each[name].shape}."
            )
        each[name] = value.astype(each[name].dtype)
    return joined(each, leading=1)


def fit_mle_batch(
    build: Callable[..., Any],
    ys: Any,
    init: Mapping[str, Any],
    *,
    constraints: Mapping[str, Constraint] | None = None,
    device: Any = None,
    starts: Mapping[str, Any] | None = None,
    regressors: Any = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_iterations: int = 2000,
    method: str = "auto",
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress_bar: bool = True,
    local: bool = False,
) -> BatchResult:
    """Fits one model to each of many series. A series that fails gets a status, and harms no other.

    Each gets the search of `fit_mle`.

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
            series' part as its second argument. Shared regressors it can simply close over. A
            DataFrame with the columns of `ys`, or a list of pandas objects, is matched by label.
        optimizer: as for `fit_mle`.
        max_iterations: for each series.
        method: as for `log_likelihood`.
        chunk_size: the series in work at one time, which bounds memory. By default it is up to 8192
            on a CPU, and on a GPU what fits into half of its memory.
        checkpoint: a folder that keeps each finished chunk. The same call resumes from it.
        progress_bar: whether to show one.
        local: under `jax.distributed`, whether each process passes and gets only its own series. By
            default all pass the same ones, share the work and get all the results.

    Returns:
        The estimates, with a leading axis for the series.
    """
    most, (params, space) = as_limit(max_iterations), checked_parameters(init, constraints)
    local = as_flag("local", local)
    ys, others, names = as_batch(
        ys, regressors, lambda _, own: build(jax.tree.map(to_device, params), *own)
    )
    first, size = _starts(params, {} if starts is None else starts, names), len(space.kinds()[0])
    staged, model = staged_build(build, method, params, *take(others, 0))
    checked_data(model, np.zeros(ys.shape[1:]), any_kind=True)
    ys, periods = ys.reshape(*ys.shape[:2], -1), ys.shape[1]
    chosen = plan.devices_for(device, plan.Workload.of_model(len(ys), periods, model))
    with jax.default_device(chosen[0]):
        staged, length = shared_build(
            build, (staged, model), method, periods, params, *take(others, 0)
        )
        target = likelihood_of(staged, space, method)
    workload = plan.Workload.of_model(len(ys), length, model)
    threads = plan.threads_for(workload, chosen) if optimizer is None else 1
    if chunk_size is None:
        chunk_size = plan.chunk_size_for(workload, chosen, size, ys.shape[2])
    workload = workload._replace(size=min(len(ys), as_count("chunk_size", chunk_size)))
    linear = workload.is_gaussian
    search = many.searcher(
        target, plan.width_for(workload, chosen), most, linear, chosen, optimizer
    )

    def data_of(index: np.ndarray) -> Data:
        rows = padded(ys[index], length, np.nan, axis=1)
        rows[np.isinf(rows).any(axis=(1, 2))] = np.nan
        return rows, *padded_regressors(take(others, index), periods, length, axis=1)

    def work(index: np.ndarray) -> tuple:
        data = data_of(index)
        found = search(data, first[index])
        usable = ~np.isnan(data[0]).all(axis=(1, 2)) & (found.status != Status.INVALID_START)
        values, errors = (
            np.where(usable[:, None], x, np.nan) for x in (found.values, found.errors)
        )
        return (
            space.by_name(values),
            space.by_name(errors),
            np.where(usable, -found.search.loss, np.nan),
            np.where(usable, found.status, Status.INVALID_START),
            found.search.iterations,
        )

    def program() -> tuple:
        example = take(data_of(np.zeros(1, int)), 0)
        if optimizer is None:
            return identity(Likelihood.__call__, target, np.zeros(size), example)
        settings = DeviceSearch(target, as_structure(optimizer), np.int32(most), linear)
        return identity(search_one, settings, first[0], example)

    like = params, params, ys.dtype.type(0), np.int32(0), np.int32(0)
    job = Job(work, like, len(ys), program, (ys, first, others, most))
    estimates, errors, values, status, steps = run_chunks(
        job, chunk_size, checkpoint, progress_bar, local, threads
    )
    converged = status == Status.CONVERGED
    if not converged.all():
        warnings.warn(
            f"{np.sum(~converged)} of {len(ys)} series have not converged. See the result's "
            "status.",
            RuntimeWarning,
            stacklevel=2,
        )
    seen = np.maximum(1, np.sum(~np.isnan(ys).all(axis=2), axis=1))
    criteria = (weight * size - 2 * values for weight in (2, np.log(seen)))
    messages = np.array([MESSAGES[own] for own in Status], object)[status]
    ordered = ({name: part[name] for name in init} for part in (estimates, errors))
    return BatchResult(*ordered, values, converged, messages, steps, *criteria, names)  # type: ignore[call-arg, arg-type]
