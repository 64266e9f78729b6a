"""Maximum likelihood for a `SARIMAX`."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxssm.fit.lanes import Lanes, take
from jaxssm.fit.many import search_many
from jaxssm.fit.plan import Workload, lanes_for
from jaxssm.fit.space import Space, checked_parameters, joined
from jaxssm.fit.verdict import GAIN, Status
from jaxssm.models.common.fit import Estimate
from jaxssm.models.sarimax.engine import Orders, Profile
from jaxssm.models.sarimax.series import Series
from jaxssm.spec.stationarity import Stationary, from_partials

_MOST_LANES = 64
_CANCELLING = ((0.9, 0.7), (-0.7, -0.6))  # first partials of an AR and an MA, for other starts


def space_of(model: Any) -> Space:
    parameters = {k: own for k, own in model.component._parameters.items() if k != "var"}
    return Space(
        {name: Stationary(1 if own.kind == "ar" else -1) for name, own in parameters.items()},
        {name: own.shape for name, own in parameters.items()},
    )


def _partials(y: np.ndarray, lag: int, count: int) -> np.ndarray:
    """The sample's partial autocorrelations at multiples of a lag, kept away from one."""
    moments = np.array([y[k * lag :] @ y[: max(0, len(y) - k * lag)] for k in range(count + 1)])
    partials = np.zeros(count)
    for k in range(count):
        ar = from_partials(partials[:k])
        partials[k] = (moments[k + 1] - ar @ moments[k:0:-1]) / (
            moments[0] - ar @ moments[1 : k + 1]
        )
    return np.clip(partials, -0.95, 0.95)


def starts_of(space: Space, period: int, series: Series) -> list[dict[str, np.ndarray]]:
    """From the autocorrelations. An AR and an MA that nearly cancel often have a peak of their own,
    so a model with both starts there too."""
    y, first, others = series.y[~np.isnan(series.y)], {}, []
    for prefix, lag in ("", 1), ("seasonal_", period):
        ar, ma = f"{prefix}ar", f"{prefix}ma"
        p, q = (space.shapes.get(name, (0,))[0] for name in (ar, ma))
        if p:
            first[ar] = from_partials(_partials(y, lag, p))
        if q:
            first[ma] = np.eye(q)[0] * (0 if p else np.clip(1.2 * _partials(y, lag, 1), -0.6, 0.6))
        if p and q:
            pairs = _CANCELLING[: 2 if lag == 1 else 1]
            others += [{ar: a * np.eye(p)[0], ma: -b * np.eye(q)[0]} for a, b in pairs]
    return [first, *(first | own for own in others)]


def _given_start(space: Space, start: dict[str, Any], init: Mapping[str, Any]) -> dict[str, Any]:
    """The variance and the regression need no start."""
    if unknown := [name for name in init if name not in (*start, "var", "coefficients")]:
        raise ValueError(f"init names {unknown}, but the parameters are {[*start, 'var']}.")
    own = {name: np.ravel(init.get(name, value)) for name, value in start.items()}
    if wrong := [name for name in own if own[name].shape != start[name].shape]:
        raise ValueError(f"init[{wrong[0]!r}] must have shape {start[wrong[0]].shape}.")
    return checked_parameters(own, space.constraints)[0]


def _estimate(space: Space, loss: float, status: Any, values: Any, errors: Any) -> Estimate:
    size = sum(map(math.prod, space.shapes.values()))
    best, known = np.split(values[size:], 2)
    spread = np.sqrt(known + np.nan_to_num(errors[size : size + len(best)]) ** 2)
    spread = spread if status == Status.CONVERGED else np.nan * spread

    def by_name(first: np.ndarray, rest: np.ndarray) -> dict[str, np.ndarray]:
        coefficients = {"coefficients": rest[:-1]} if len(rest) > 1 else {}
        return coefficients | space.by_name(first) | {"var": np.asarray(rest[-1])}

    parts = by_name(values, best), by_name(errors, spread)
    return Estimate(*parts, -float(loss), size + len(best), Status(status))


def _at_once(target: Profile, x: Any, data: Series) -> Any:
    return target(x, data)


def estimates(model: Any, each: list[Series], init: Mapping[str, Any], most: int) -> list[Estimate]:
    """For series of one shape."""
    space, dtype = space_of(model), jnp.result_type(float)
    target, count = Profile(Orders.of(model), space), len(each)
    data = jax.tree.map(lambda *leaves: np.stack(leaves).astype(dtype), *each)
    if not space.shapes:
        lanes = Lanes(_at_once, target, lanes_for(count, _MOST_LANES))
        losses, values = lanes(np.zeros((count, 0), dtype), data, np.arange(count))
        pairs = zip(losses, values, strict=True)
        return [_estimate(space, loss, Status.CONVERGED, own, 0 * own) for loss, own in pairs]
    starts = [starts_of(space, model.seasonal_order[3], own) for own in each]
    if init:
        starts = [[_given_start(space, own[0], init)] for own in starts]
    first, tries = (
        np.array([joined(start) for own in starts for start in own], dtype),
        len(starts[0]),
    )
    data = take(data, np.repeat(np.arange(count), tries))
    found = search_many(target, data, first, Workload(count, data.y.shape[1], 512), most)
    losses = np.nan_to_num(found.search.loss, nan=np.inf) + 100 * GAIN * (found.status != 0)
    best = tries * np.arange(count) + np.argmin(losses.reshape(count, tries), axis=1)
    ends = found.search.loss, found.status, found.values, found.errors
    return [_estimate(space, *(own[i] for own in ends)) for i in best]
