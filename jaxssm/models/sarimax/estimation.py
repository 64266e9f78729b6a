"""Maximum likelihood for a `SARIMAX`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxssm.fit.lanes import Lanes, take
from jaxssm.fit.many import search_many
from jaxssm.fit.plan import Workload, width_for
from jaxssm.fit.space import Space, checked_parameters, joined
from jaxssm.fit.verdict import GAIN, Status
from jaxssm.models.batch.engine import Fits
from jaxssm.models.common.fit import Estimate
from jaxssm.models.sarimax.engine import Orders, Profile
from jaxssm.models.sarimax.series import Series
from jaxssm.native import devices
from jaxssm.spec.stationarity import Stationary, from_partials

_CANCELLING = ((0.9, 0.7), (-0.7, -0.6))  # first partials of an AR and an MA, for other starts


def space_of(model: Any) -> Space:
    parameters = {k: own for k, own in model.component._parameters.items() if k != "var"}
    return Space(
        {name: Stationary(1 if own.kind == "ar" else -1) for name, own in parameters.items()},
        {name: own.shape for name, own in parameters.items()},
    )


def _partials(y: np.ndarray, lag: int, count: int) -> np.ndarray:
    """The partial autocorrelations of y (…, T) at multiples of a lag, kept away from one."""
    shifts = [min(k * lag, y.shape[-1]) for k in range(count + 1)]
    moments = np.stack([np.vecdot(y[..., k:], y[..., : y.shape[-1] - k]) for k in shifts], axis=-1)
    partials = np.zeros((*y.shape[:-1], count))
    for k in range(count):
        ar = from_partials(partials[..., :k])
        unexplained = moments[..., k + 1] - np.vecdot(ar, moments[..., k:0:-1])
        partials[..., k] = unexplained / (moments[..., 0] - np.vecdot(ar, moments[..., 1 : k + 1]))
    return np.clip(partials, -0.95, 0.95)


def starts_of(space: Space, period: int, series: Series) -> list[dict[str, np.ndarray]]:
    """From the autocorrelations, of one series or of a stack. An AR and an MA that nearly cancel
    often have a peak of their own, so a model with both starts there too."""
    y, first, others = np.where(np.isnan(series.y), 0, series.y)[..., 0], {}, []
    ones = np.ones((*y.shape[:-1], 1))
    for prefix, lag in ("", 1), ("seasonal_", period):
        ar, ma = f"{prefix}ar", f"{prefix}ma"
        p, q = (space.shapes.get(name, (0,))[0] for name in (ar, ma))
        if p:
            first[ar] = from_partials(_partials(y, lag, p))
        if q:
            size = 0 * ones if p else np.clip(1.2 * _partials(y, lag, 1), -0.6, 0.6)
            first[ma] = size * np.eye(q)[0]
        if p and q:
            pairs = _CANCELLING[: 2 if lag == 1 else 1]
            others += [
                {ar: a * ones * np.eye(p)[0], ma: -b * ones * np.eye(q)[0]} for a, b in pairs
            ]
    return [first, *(first | other for other in others)]


def _given_start(space: Space, start: dict[str, Any], init: Mapping[str, Any]) -> dict[str, Any]:
    """The variance and the regression need no start."""
    if unknown := [name for name in init if name not in (*start, "var", "coefficients")]:
        raise ValueError(f"init names {unknown}, but the parameters are {[*start, 'var']}.")
    start = {name: value[0] for name, value in start.items()}
    own = {name: np.ravel(init.get(name, value)) for name, value in start.items()}
    if wrong := [name for name in own if own[name].shape != start[name].shape]:
        raise ValueError(f"init[{wrong[0]!r}] must have shape {start[wrong[0]].shape}.")
    return checked_parameters(own, space.constraints)[0]


def workload_of(model: Any, count: int, periods: int, columns: int) -> Workload:
    (p, _, q), (seasonal_p, _, seasonal_q, period) = model.order, model.seasonal_order
    states = max(p + period * seasonal_p, q + period * seasonal_q, 1)
    return Workload(count, periods, (states + columns) * (columns + 2))


def _as_fits(
    space: Space, loss: np.ndarray, status: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> Fits:
    """From what a `Profile` reports, with a row for each series."""
    size = sum(map(math.prod, space.shapes.values()))
    best, known = np.split(values[:, size:], 2, axis=1)
    spread = np.sqrt(known + np.nan_to_num(errors[:, size : size + best.shape[1]]) ** 2)
    spread[status != Status.CONVERGED] = np.nan

    def in_order(first: np.ndarray, rest: np.ndarray) -> np.ndarray:
        return joined(space.by_name(first) | {"coefficients": rest[:, :-1], "var": rest[:, -1]}, 1)

    num_params = np.full(len(loss), size + best.shape[1])
    return Fits(in_order(values, best), in_order(errors, spread), -loss, status, num_params)


def _at_once(target: Profile, x: Any, data: Series) -> Any:
    return target(x, data)


def estimates(
    model: Any,
    stack: Series,
    init: Mapping[str, Any],
    most: int,
    workload: Workload,
    chosen: Sequence[jax.Device],
) -> Fits:
    """For a stack of series. `init` is for a stack of one."""
    space, dtype = space_of(model), jnp.result_type(float)
    target, count = Profile(Orders.of(model), space), len(stack.y)
    data = jax.tree.map(lambda leaf: leaf.astype(dtype, copy=False), stack)
    if not space.shapes:
        lanes = Lanes(_at_once, target, width_for(workload, chosen), chosen)
        losses, values = lanes(np.zeros((count, 0), dtype), data, np.arange(count))
        return _as_fits(space, losses, np.full(count, Status.CONVERGED), values, 0 * values)
    starts = starts_of(space, model.seasonal_order[3], stack)
    if init:
        starts = [take(_given_start(space, starts[0], init), None)]
    first, tries = (
        np.stack([joined(start, 1) for start in starts], axis=1).astype(dtype),
        len(starts),
    )
    if tries > 1:
        data = take(data, np.repeat(np.arange(count), tries))
    ends = search_many(target, data, first.reshape(count * tries, -1), workload, most, chosen)
    losses = np.nan_to_num(ends.search.loss, nan=np.inf) + 100 * GAIN * (ends.status != 0)
    best = tries * np.arange(count) + np.argmin(losses.reshape(count, tries), axis=1)
    return _as_fits(space, *take((ends.search.loss, ends.status, ends.values, ends.errors), best))


def estimate(model: Any, series: Series, init: Mapping[str, Any], most: int) -> Estimate:
    workload = workload_of(model, 1, len(series.y), 1 + series.others.shape[1])
    fits = estimates(model, take(series, None), init, most, workload, devices.resolve(None)[:1])
    coefficients = {"coefficients": (count,)} if (count := Orders.of(model).coefficients) else {}
    shapes = coefficients | space_of(model).shapes | {"var": ()}
    values, errors = (Space({}, shapes).by_name(rows[0]) for rows in fits[:2])
    facts = float(fits.log_likelihood[0]), int(fits.num_params[0]), Status(int(fits.status[0]))
    return Estimate({k: values[k] for k in shapes}, {k: errors[k] for k in shapes}, *facts)
