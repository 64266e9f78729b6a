"""Maximum likelihood for a `SARIMAX`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxssm.fit.lanes import Lanes, take
from jaxssm.fit.objective import HostObjective
from jaxssm.fit.plan import Workload, width_for
from jaxssm.fit.search import Found, search_from_host
from jaxssm.fit.space import Space, checked_parameters, joined
from jaxssm.fit.verdict import Status
from jaxssm.models.batch.engine import Fits
from jaxssm.models.common.fit import Estimate
from jaxssm.models.sarimax import boundary, starts
from jaxssm.models.sarimax.engine import Orders, Profile
from jaxssm.models.sarimax.series import Series
from jaxssm.native import devices
from jaxssm.spec.stationarity import Stationary

_MOST_PENALTY = 0.05


def space_of(model: Any) -> Space:
    polynomials = {name: x for name, x in model.component._parameters.items() if name != "var"}
    return Space(
        {name: Stationary(1 if x.kind == "ar" else -1) for name, x in polynomials.items()},
        {name: x.shape for name, x in polynomials.items()},
    )


def _given_start(space: Space, start: dict[str, Any], init: Mapping[str, Any]) -> dict[str, Any]:
    """The variance and the regression need no start."""
    if unknown := [name for name in init if name not in (*start, "var", "coefficients")]:
        raise ValueError(f"init names {unknown}, but the parameters are {[*start, 'var']}.")
    start = {name: value[0] for name, value in start.items()}
    given = {name: np.ravel(init.get(name, value)) for name, value in start.items()}
    if wrong := [name for name in given if given[name].shape != start[name].shape]:
        raise ValueError(f"init[{wrong[0]!r}] must have shape {start[wrong[0]].shape}.")
    sides = {name: constraint.side for name, constraint in space.constraints.items()}
    given = {k: sides[k] * boundary.moved_inside(sides[k] * value) for k, value in given.items()}
    return checked_parameters(given, space.constraints)[0]


def workload_of(model: Any, count: int, periods: int, columns: int) -> Workload:
    (p, _, q), (seasonal_p, _, seasonal_q, period) = model.order, model.seasonal_order
    states = max(p + period * seasonal_p, q + period * seasonal_q, 1)
    return Workload(count, periods, (states + columns) * (columns + 2))


def _as_fits(space: Space, status: np.ndarray, values: np.ndarray, errors: np.ndarray) -> Fits:
    """From what a `Profile` reports, with a row for each series."""
    size = sum(map(math.prod, space.shapes.values()))
    log_likelihood, values, errors = values[:, 0], values[:, 1:], errors[:, 1:]
    best, known = np.split(values[:, size:], 2, axis=1)
    spread = np.sqrt(known + np.nan_to_num(errors[:, size : size + best.shape[1]]) ** 2)
    spread[status != Status.CONVERGED] = np.nan

    def in_order(first: np.ndarray, rest: np.ndarray) -> np.ndarray:
        return joined(space.by_name(first) | {"coefficients": rest[:, :-1], "var": rest[:, -1]}, 1)

    num_params = np.full(len(status), size + best.shape[1])
    values, errors = in_order(values, best), in_order(errors, spread)
    return Fits(values, errors, log_likelihood, status, num_params)


def _statuses(space: Space, ends: Found) -> np.ndarray:
    """At the unit circle the curvature is rounding error, so it is enough that no probe could gain.
    But where the penalty holds the search back from a real gain, it has found no maximum."""
    is_at_boundary = boundary.notes(space.by_name(ends.values[:, 1:]), len(ends.status)) != ""
    is_held_back = ends.search.loss + ends.values[:, 0] > _MOST_PENALTY
    status = ends.status.copy()
    status[(status == Status.NOT_A_MAXIMUM) & is_at_boundary] = Status.CONVERGED
    status[(status == Status.CONVERGED) & is_held_back] = Status.NOT_A_MAXIMUM
    return status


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
        _, values = lanes(np.zeros((count, 0), dtype), data, np.arange(count))
        return _as_fits(space, np.full(count, Status.CONVERGED), values, 0 * values)
    period = model.seasonal_order[3]
    start = starts.usual_start(space, period, stack)
    if init:
        start = take(_given_start(space, start, init), None)
    if not starts.has_one_peak(space):  # Several descents of a series run side by side.
        workload = workload._replace(size=max(workload.size, starts.usual_lanes(space)))
    with jax.default_device(chosen[0]):
        first = joined(start, 1).astype(dtype)
        objective = HostObjective(target, tuple(data), first, width_for(workload, chosen), chosen)
        if not (init or starts.has_one_peak(space)):
            sample = starts.sample_partials(space, period, stack)
            objective.start_at(starts.highest_peaks(objective, sample, most))
        ends = search_from_host(objective, most)
    return _as_fits(space, _statuses(space, ends), ends.values, ends.errors)


def estimate(model: Any, series: Series, init: Mapping[str, Any], most: int) -> Estimate:
    workload = workload_of(model, 1, len(series.y), 1 + series.others.shape[1])
    fits = estimates(model, take(series, None), init, most, workload, devices.resolve(None)[:1])
    coefficients = {"coefficients": (count,)} if (count := Orders.of(model).coefficients) else {}
    shapes = coefficients | space_of(model).shapes | {"var": ()}
    values, errors = (Space({}, shapes).by_name(rows[0]) for rows in fits[:2])
    facts = float(fits.log_likelihood[0]), int(fits.num_params[0]), Status(int(fits.status[0]))
    return Estimate({k: values[k] for k in shapes}, {k: errors[k] for k in shapes}, *facts)
