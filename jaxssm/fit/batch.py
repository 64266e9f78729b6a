"""Maximum likelihood for many series at once."""

import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.distributions.constraints import Constraint, real

from jaxssm.fit import lockstep, series
from jaxssm.fit.curvature import Status, assess
from jaxssm.fit.minimize import Search
from jaxssm.fit.mle import checked_model, search_for_maximum
from jaxssm.fit.parameters import Coordinates, Params, checked_parameters
from jaxssm.fit.result import MESSAGES
from jaxssm.inference.checks import as_count
from jaxssm.inference.likelihood import unchecked_log_likelihood
from jaxssm.labelled.checkpoints import Checkpoint
from jaxssm.native import devices

_LANE_BYTES = 2**25  # of the filter's record, for the series that one call evaluates


class BatchResult(NamedTuple):
    """The result of `fit_mle_batch`: the fields of `MLEResult`, with a leading axis for the series.

    Attributes:
        status: how each search ended, in words. A series that could not be fitted has NaN.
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
        """A row for each series, with its estimates, log-likelihood and status."""
        columns = {
            name + (str(list(index)) if index else ""): value[(slice(None), *index)]
            for name, value in self.params.items()
            for index in np.ndindex(value.shape[1:])
        }
        return pd.DataFrame(
            columns | {"log_likelihood": self.log_likelihood, "status": self.status}, self.names
        )


class _Problem:
    """The functions of one series, whose data are (y, starting values, regressors)."""

    def __init__(
        self, build: Callable[..., Any], constraints: dict[str, Constraint], method: str
    ) -> None:
        self._build, self._constraints, self._method = build, constraints, method

    def model(self, params: Params, regressors: Any) -> Any:
        return self._build(params) if regressors is None else self._build(params, regressors)

    def _loss(self, x: Array, data: tuple) -> Array:
        model = self.model(Coordinates(data[1], self._constraints).constrain(x), data[2])
        y = data[0].reshape(len(data[0]), -1)
        return -unchecked_log_likelihood(model, y, self._method).astype(x.dtype)

    def rescaled(self, s: Array, start: Params) -> Array:
        return Coordinates(start, self._constraints).rescaled_start(s[0])

    def slope(self, x: Array, data: tuple) -> tuple[Array, Array]:
        return jax.value_and_grad(self._loss)(x, data)

    def finish(self, found: lockstep.Descent, data: tuple) -> tuple:
        constrain = Coordinates(data[1], self._constraints).constrain
        search = Search(*map(jnp.asarray, found))
        params = constrain(search.x)
        status, errors = assess(
            lambda x: self._loss(x, data), search, lambda x: ravel_pytree(constrain(x))[0]
        )
        return (
            params,
            ravel_pytree(params)[1](errors),
            -search.loss,
            status.astype(jnp.int32),
            search.iterations,
        )

    def thorough(self, optimizer: Any, most: int, data: tuple) -> tuple:
        y = data[0].reshape(len(data[0]), -1)
        fit = search_for_maximum(
            lambda p: self.model(p, data[2]),
            y,
            data[1],
            self._constraints,
            optimizer,
            jnp.int32(most),
            self._method,
        )
        return (
            fit.params,
            fit.std_errors,
            fit.log_likelihood,
            fit._status.astype(jnp.int32),
            fit.num_iterations,
        )


def _quick_fit(
    calls: dict[str, Callable[..., Any]],
    data: tuple,
    counts: np.ndarray,
    bounded: np.ndarray,
    most: int,
) -> tuple:
    dtype, everyone = data[0].dtype, np.arange(len(counts))

    def evaluate(x: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = calls["slope"]((x.astype(dtype), series.take(data, index)))
        return found[0].astype(float), found[1].astype(float)

    def along_scale(s: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, direction = calls["rescaled"]((s.astype(dtype), series.take(data[1], index)))
        loss, slope = evaluate(x, index)
        return loss, np.sum(slope * direction, axis=1, keepdims=True)

    with np.errstate(all="ignore"):
        s = lockstep.common_scale(along_scale, counts, everyone)
        start = calls["rescaled"]((s.astype(dtype), data[1]))[0].astype(float)
        found = lockstep.descend(evaluate, start, bounded, most, float(np.finfo(dtype).eps))
    found = jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, found)
    return calls["finish"]((found, data))


def fit_mle_batch(
    build: Callable[..., Any],
    ys: Any,
    init: Mapping[str, Any],
    *,
    constraints: Mapping[str, Constraint] | None = None,
    device: Any = None,
    starts: Mapping[str, Any] | None = None,
    regressors: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    max_iterations: int = 2000,
    method: str = "auto",
    chunk_size: int = 8192,
    checkpoint: str | os.PathLike | None = None,
    progress_bar: bool = True,
) -> BatchResult:
    """Fits one model to each of many series. A series that fails gets a status, and harms no other.

    All first take quick BFGS steps together. Any that these leave short of a maximum then gets the
    search of `fit_mle`, as all do if `optimizer` is given.

    Args:
        build, init, constraints, optimizer, max_iterations, method: as for `fit_mle`.
        ys: (B, T) or (B, T, n), padded with NaN; a list of series of any lengths; or a DataFrame
            with a column for each series.
        device: "auto", "cpu", "gpu" or a `jax.Device`. All devices of the kind share the work.
        starts: starting values with a leading axis of B, in place of some of `init`.
        regressors: an array or a dict of arrays with a leading axis of B. `build` then gets each
            series' part as its second argument. Shared regressors it can simply close over.
        chunk_size: the series in work at one time, which bounds memory.
        checkpoint: a folder that keeps each finished chunk. The same call resumes from it.
    """
    (ys, names), chosen = series.as_batch(ys), devices.resolve(device)
    most, (params, constraints) = (
        as_count("max_iterations", max_iterations),
        checked_parameters(init, constraints),
    )
    if unknown := [name for name in starts or {} if name not in params]:
        raise ValueError(f"starts names {unknown}, but init has only {list(params)}.")
    first = {
        name: np.broadcast_to(np.asarray(v, ys.dtype), (len(ys), *v.shape))
        for name, v in params.items()
    }
    for name, value in series.per_series("starts", dict(starts or {}), len(ys)).items():
        if value.shape != first[name].shape:
            raise ValueError(
                f"starts[{name!r}] has shape {value.shape}: expected {first[name].shape}."
            )
        first[name] = value.astype(ys.dtype)
    data = ys, first, series.per_series("regressors", regressors, len(ys))
    problem = _Problem(build, constraints, method)
    blank = np.zeros(ys.shape[1:], ys.dtype)
    model = jax.eval_shape(
        lambda own: checked_model(problem.model(params, own), blank, method, optimizer)[0],
        series.take(data[2], 0),
    )

    space = Coordinates(params, constraints)
    bounded = np.concatenate(
        [
            np.full(v.size, constraints[k] != real)
            for k, v in sorted(space.unravel(space.start).items())
        ]
    )
    each = 8 * (ys[0].size + ys.shape[1] * model.num_states**2)
    lanes = len(chosen) * int(np.clip(_LANE_BYTES // each, 1, min(512, -(-len(ys) // len(chosen)))))

    def compiled(
        function: Callable[..., Any], lanes: int, loops: bool = False
    ) -> Callable[..., Any]:
        spread = devices.spread(function, chosen, loops)
        return lambda args: series.in_lanes(
            spread, lanes, args, np.arange(len(jax.tree.leaves(args)[0]))
        )

    def rescaled(s: Array, start: Params) -> tuple[Array, Array]:
        return jax.jvp(lambda s: problem.rescaled(s, start), (s,), (jnp.ones_like(s),))

    functions: dict[str, Callable] = {
        "slope": problem.slope,
        "rescaled": rescaled,
        "finish": problem.finish,
    }
    calls = {name: compiled(function, lanes) for name, function in functions.items()}
    few = len(chosen) if chosen[0].platform == "cpu" else lanes
    thorough = compiled(lambda data: problem.thorough(optimizer, most, data), few, loops=True)
    one = series.take(first, 0)
    like = one, one, ys[0].flat[0], np.int32(0), np.int32(0)

    def work(index: np.ndarray) -> tuple:
        own = series.take(data, index)
        flat = own[0].reshape(len(index), -1)
        counts = np.sum(~np.isnan(flat), axis=1)
        usable = (counts > 0) & ~np.isinf(flat).any(axis=1)
        found = jax.tree.map(
            np.array, _quick_fit(calls, own, counts, bounded, min(most, 100 + 10 * len(bounded)))
        )
        usable &= found[3] != Status.INVALID_START
        again = np.flatnonzero(usable & ((found[3] != Status.CONVERGED) | (optimizer is not None)))
        if len(again):
            for whole, part in zip(
                jax.tree.leaves(found),
                jax.tree.leaves(thorough((series.take(own, again),))),
                strict=True,
            ):
                whole[again] = part
        for whole in jax.tree.leaves(found[:3]):
            whole[~usable] = np.nan
        found[3][~usable] = Status.INVALID_START
        return found

    def identity() -> tuple:
        program = jax.jit(problem.slope).trace(space.start, series.take(data, 0))
        return program, data, most, optimizer is None

    estimates, errors, values, status, steps = series.run_chunks(
        work,
        like,
        len(ys),
        as_count("chunk_size", chunk_size),
        Checkpoint(checkpoint, identity),
        progress_bar,
    )
    converged = status == Status.CONVERGED
    if not converged.all():
        warnings.warn(
            f"{np.sum(~converged)} of {len(ys)} series have not converged. See the result's "
            "status.",
            RuntimeWarning,
            stacklevel=2,
        )
    periods = np.maximum(1, np.sum(~np.isnan(ys.reshape(*ys.shape[:2], -1)).all(axis=2), axis=1))
    criteria = (weight * len(bounded) - 2 * values for weight in (2, np.log(periods)))
    messages = np.array([MESSAGES[own] for own in Status], object)[status]
    ordered = ({name: part[name] for name in init} for part in (estimates, errors))
    return BatchResult(*ordered, values, converged, messages, steps, *criteria, names)  # type: ignore[call-arg, arg-type]
