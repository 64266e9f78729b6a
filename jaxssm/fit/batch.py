"""Maximum likelihood for many series at once."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpyro.distributions.constraints import Constraint

from jaxssm.fit.chunks import Job, run_chunks
from jaxssm.fit.lanes import take
from jaxssm.fit.likelihood import (
    Likelihood,
    likelihood_of,
    padded_regressors,
    shared_build,
    staged_build,
)
from jaxssm.fit.many import lanes_for, searcher
from jaxssm.fit.mle import as_limit
from jaxssm.fit.objective import Data
from jaxssm.fit.optimizer import DeviceSearch, as_structure, search_one
from jaxssm.fit.space import Params, checked_parameters, joined
from jaxssm.fit.verdict import MESSAGES, Status
from jaxssm.inference.checks import as_count, as_flag, checked_data
from jaxssm.labelled.batches import as_batch, per_series
from jaxssm.native import devices
from jaxssm.programs.cache import identity
from jaxssm.programs.lengths import padded
from jaxssm.programs.trees import to_device
from jaxssm.spec.kinds import linear_part
from jaxssm.spec.linear_gaussian import LinearGaussian

if TYPE_CHECKING:
    import optax

_CALL_WORK = 2**22  # for each core: the multiplications that dwarf the cost of a call
_HOST_CHUNK = 8192
_HOST_BYTES = 2**28  # of the search's own arrays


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


def scan_bytes(model: Any, periods: int) -> int:
    """A generous bound on the memory of one series' search, where the scans run it."""
    n, m = model.num_series, model.num_states
    noise = n * n if linear_part(model).obs_cov is not None else n
    return 8 * (periods + 16) * (32 * m * m + 24 * n * m + 16 * noise + 64)


class _Plan(NamedTuple):
    """How a batch is worked through."""

    width: int  # the series in one call, over all devices
    chunk_size: int


def _plan(
    model: Any, shape: tuple[int, ...], size: int, chosen: Sequence[Any], optax: bool
) -> _Plan:
    count, periods, n = shape
    enough = lanes_for(max(1, -(-count // len(chosen))), 2**30)
    if not devices.is_cpu(chosen[0]):
        each = min(enough, devices.lanes_that_fit(chosen, scan_bytes(model, periods)))
        return _Plan(len(chosen) * each, len(chosen) * each)
    chunk_size = max(1, min(_HOST_CHUNK, _HOST_BYTES // (128 * size * size)))
    if optax:
        return _Plan(len(chosen), chunk_size)
    m = max(model.num_states, 4)
    each = max(devices.cores(), devices.cores() * _CALL_WORK // (periods * (n + m) * m))
    each = min(enough, 1 << (each.bit_length() - 1))
    if not (devices.has_kernels() and isinstance(model, LinearGaussian)):
        each = min(each, 64)  # An idle lane costs as much as any other.
    return _Plan(len(chosen) * each, chunk_size)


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
    local, chosen = as_flag("local", local), devices.resolve(device)
    ys, others, names = as_batch(
        ys, regressors, lambda _, own: build(jax.tree.map(to_device, params), *own)
    )
    first, size = _starts(params, {} if starts is None else starts, names), len(space.kinds()[0])
    staged, model = staged_build(build, method, params, *take(others, 0))
    checked_data(model, np.zeros(ys.shape[1:]), any_kind=True)
    ys, periods = ys.reshape(*ys.shape[:2], -1), ys.shape[1]
    with jax.default_device(chosen[0]):
        staged, length = shared_build(
            build, (staged, model), method, periods, params, *take(others, 0)
        )
        target = likelihood_of(staged, space, method)
        count = len(ys) if chunk_size is None else min(len(ys), as_count("chunk_size", chunk_size))
        plan = _plan(model, (count, length, ys.shape[2]), size, chosen, optimizer is not None)
    linear = isinstance(model, LinearGaussian)
    search = searcher(target, plan.width, most, linear, chosen, optimizer)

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
        job, chunk_size or plan.chunk_size, checkpoint, progress_bar, local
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
