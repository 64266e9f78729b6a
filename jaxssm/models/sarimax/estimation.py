"""Maximum likelihood for a `SARIMAX`, for one series or for a stack of them.

The search is over the ARMA coefficients alone. The regression's coefficients and the variance are
concentrated out by `ProfileLoss`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray, ArrayInput, Params
from jaxssm.fit.convergence import Status
from jaxssm.fit.lanes import LaneProgram, take
from jaxssm.fit.objective import HostObjective
from jaxssm.fit.plan import Workload, choose_width
from jaxssm.fit.search import SearchResult, search_from_host
from jaxssm.fit.space import Space, check_starting_values, flatten_parameters
from jaxssm.models.batch.engine import BatchFits
from jaxssm.models.common.fit import Estimate
from jaxssm.models.sarimax import boundary, starts
from jaxssm.models.sarimax.engine import Orders, ProfileLoss
from jaxssm.models.sarimax.series import DifferencedSeries
from jaxssm.native import devices
from jaxssm.spec.stationarity import Stationary

if TYPE_CHECKING:
    from jaxssm.models.sarimax.model import SARIMAX

_MAX_PENALTY = 0.05  # of `ProfileLoss`, at a point that counts as a maximum


def build_arma_space(model: "SARIMAX") -> Space:
    """Returns the space of the ARMA coefficients: each AR stationary, and each MA invertible."""
    constraints = {}
    shapes = {}
    for name, parameter in model.component._parameters.items():
        if name != "var":
            constraints[name] = Stationary(1 if parameter.kind == "ar" else -1)
            shapes[name] = parameter.shape
    return Space(constraints, shapes)


def _apply_init(
    space: Space, stacked_defaults: Params, init: Mapping[str, ArrayInput]
) -> dict[str, AnyArray]:
    """Returns the start of one series: the user's `init`, and the defaults for what it lacks.

    The variance and the regression need no start, so those are accepted and ignored.
    """
    unknown_names = [
        name for name in init if name not in (*stacked_defaults, "var", "coefficients")
    ]
    if unknown_names:
        raise ValueError(
            f"init names {unknown_names}, but the parameters are {[*stacked_defaults, 'var']}."
        )
    defaults = {name: stacked[0] for name, stacked in stacked_defaults.items()}
    start = {name: np.ravel(init.get(name, default)) for name, default in defaults.items()}
    for name, default in defaults.items():
        if start[name].shape != default.shape:
            raise ValueError(
                f"init[{name!r}] must have shape {default.shape}, with a coefficient for each lag, "
                f"but it has {start[name].size} values."
            )
    for name in start:
        sign = space.constraints[name].side  # An MA's coefficients are minus those of an AR.
        start[name] = sign * boundary.shrink_from_unit_root(sign * start[name])
    checked_start, _ = check_starting_values(start, space.constraints)
    return checked_start


def measure_workload(
    model: "SARIMAX", num_series: int, num_periods: int, num_columns: int
) -> Workload:
    """Returns the work of filtering these series, each with so many columns, y included."""
    p, _, q = model.order
    seasonal_p, _, seasonal_q, period = model.seasonal_order
    num_states = max(p + period * seasonal_p, q + period * seasonal_q, 1)
    return Workload(num_series, num_periods, (num_states + num_columns) * (num_columns + 2))


def _unpack_reports(
    space: Space, status: np.ndarray, reports: np.ndarray, report_errors: np.ndarray
) -> BatchFits:
    """Returns the fits, from what `ProfileLoss` reports and the standard errors of that.

    Each argument but the space has a row for each series.
    """
    num_arma = sum(map(math.prod, space.shapes.values()))
    log_likelihood = reports[:, 0]
    arma_columns = slice(1, 1 + num_arma)
    concentrated, variances_given_arma = np.split(reports[:, arma_columns.stop :], 2, axis=1)
    num_concentrated = concentrated.shape[1]
    # The uncertainty of the ARMA coefficients adds to that of the regression and the variance.
    errors_from_arma = report_errors[:, arma_columns.stop :][:, :num_concentrated]
    concentrated_errors = np.sqrt(variances_given_arma + np.nan_to_num(errors_from_arma) ** 2)
    concentrated_errors[status != Status.CONVERGED] = np.nan

    def join_by_name(of_arma: np.ndarray, of_concentrated: np.ndarray) -> np.ndarray:
        by_name = {"coefficients": of_concentrated[:, :-1], "var": of_concentrated[:, -1]}
        return flatten_parameters(space.split_by_name(of_arma) | by_name, 1)

    estimates = join_by_name(reports[:, arma_columns], concentrated)
    errors = join_by_name(report_errors[:, arma_columns], concentrated_errors)
    num_params = np.full(len(status), num_arma + num_concentrated)
    return BatchFits(estimates, errors, log_likelihood, status, num_params)


def _revise_statuses(space: Space, outcome: SearchResult) -> np.ndarray:
    """Returns the search's statuses, corrected for what happens near the unit circle.

    There the curvature is rounding error, so it is enough that no probe could gain. But where the
    penalty holds the search back from a real gain, it has found no maximum.
    """
    log_likelihood = outcome.values[:, 0]
    arma_params = space.split_by_name(outcome.values[:, 1:])
    is_at_boundary = boundary.describe_unit_roots(arma_params, len(outcome.status)) != ""
    penalty = outcome.end_state.loss + log_likelihood
    status = outcome.status.copy()
    status[(status == Status.NOT_A_MAXIMUM) & is_at_boundary] = Status.CONVERGED
    status[(status == Status.CONVERGED) & (penalty > _MAX_PENALTY)] = Status.NOT_A_MAXIMUM
    return status


def _evaluate_profile(loss: ProfileLoss, x: Array, data: DifferencedSeries) -> tuple[Array, Array]:
    return loss(x, data)


def estimate_stack(
    model: "SARIMAX",
    stack: DifferencedSeries,
    init: Mapping[str, ArrayInput],
    max_iterations: int,
    workload: Workload,
    chosen_devices: Sequence[jax.Device],
) -> BatchFits:
    """Returns the estimates of a stack of series. Only a stack of one can have an `init`."""
    space = build_arma_space(model)
    orders = Orders.from_model(model)
    loss = ProfileLoss(orders, space)
    dtype = jnp.result_type(float)
    num_series = len(stack.y)
    data = jax.tree.map(lambda array: array.astype(dtype, copy=False), stack)
    if not space.shapes:  # Without ARMA coefficients there is nothing to search for.
        lanes = LaneProgram(
            _evaluate_profile, loss, choose_width(workload, chosen_devices), chosen_devices
        )
        _, reports = lanes(np.zeros((num_series, 0), dtype), data, np.arange(num_series))
        return _unpack_reports(space, np.full(num_series, Status.CONVERGED), reports, 0 * reports)

    start: Params = starts.default_start(space, orders.period, stack)
    if init:
        start = take(_apply_init(space, start, init), None)
    has_many_peaks = not starts.has_one_peak(space)
    if has_many_peaks:  # Several descents of a series run side by side.
        workload = workload._replace(size=max(workload.size, starts.count_parallel_descents(space)))
    with jax.default_device(chosen_devices[0]):
        flat_start = flatten_parameters(start, 1).astype(dtype)
        assert isinstance(flat_start, np.ndarray)  # Nothing here is traced.
        width = choose_width(workload, chosen_devices)
        objective = HostObjective(loss, tuple(data), flat_start, width, chosen_devices)
        if has_many_peaks and not init:
            sample = starts.sample_partials(space, orders.period, stack)
            objective.start_at(starts.find_highest_peaks(objective, sample, max_iterations))
        outcome = search_from_host(objective, max_iterations)
    return _unpack_reports(
        space, _revise_statuses(space, outcome), outcome.values, outcome.std_errors
    )


def estimate_series(
    model: "SARIMAX", series: DifferencedSeries, init: Mapping[str, ArrayInput], max_iterations: int
) -> Estimate:
    """Returns the estimates of one series."""
    workload = measure_workload(model, 1, len(series.y), 1 + series.columns.shape[1])
    stack = take(series, None)
    fits = estimate_stack(model, stack, init, max_iterations, workload, devices.resolve(None)[:1])

    shapes: dict[str, tuple[int, ...]] = {}
    if model._coefficient_names:
        shapes["coefficients"] = (len(model._coefficient_names),)
    shapes |= build_arma_space(model).shapes
    shapes["var"] = ()

    def split_by_name(row: np.ndarray) -> dict[str, np.ndarray]:
        arrays = Space({}, shapes).split_by_name(row)
        return {name: arrays[name] for name in shapes}

    return Estimate(
        split_by_name(fits.values[0]),
        split_by_name(fits.errors[0]),
        float(fits.log_likelihood[0]),
        int(fits.num_params[0]),
        Status(int(fits.status[0])),
    )
