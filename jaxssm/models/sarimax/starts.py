"""Where the search for a `SARIMAX`'s maximum starts.

The likelihood of an ARMA has many peaks. So every model of lower orders is fitted roughly first,
from the smallest up, and each also starts from the best of those that it contains. They share one
program, since a lower order is the same model with its last partial autocorrelations held at zero.

The search's coordinates are the inverse tanh of those partial autocorrelations, or "partials".
"""

import itertools
import math
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxssm.fit.descent import BfgsInverse, descend
from jaxssm.fit.objective import HostObjective
from jaxssm.fit.space import Space
from jaxssm.models.sarimax.series import DifferencedSeries
from jaxssm.spec.stationarity import from_partials

ArmaOrder: TypeAlias = tuple[int, ...]  # of each polynomial, in the order of their names
Partials: TypeAlias = dict[str, np.ndarray]  # by polynomial, (…, order)

# With more models of lower orders than this, only the model's own starts are tried.
_MAX_NESTED_MODELS = 400
# First partials of an AR and an MA that nearly cancel, which often have a peak of their own.
_CANCELLING_PARTIALS = {"": ((0.9, 0.7), (-0.7, -0.6)), "seasonal_": ((0.9, 0.7),)}
_MAX_START_COORDINATE = 3.0  # Beyond it the loss is nearly flat.
_ROUGH_TOLERANCE = 1e-4
_ROUGH_MAX_ITERATIONS = 100
_ROUGH_MAX_STEP = 2.0
_MAX_HESSIAN_ELEMENTS = 2**21  # over all the descents that run side by side


class _Candidate(NamedTuple):
    """The end of one descent, for each of several series."""

    x: np.ndarray  # (series, size)
    loss: np.ndarray  # (series,)


def _partial_autocorrelations(y: np.ndarray, lag: int, count: int) -> np.ndarray:
    """Returns the first `count` partials of y (…, T) at multiples of a lag, kept away from one.

    They come from the sample autocovariances by the Durbin–Levinson recursion.
    """
    length = y.shape[-1]
    shifts = [min(k * lag, length) for k in range(count + 1)]
    products = [np.vecdot(y[..., shift:], y[..., : length - shift]) for shift in shifts]
    autocovs = np.stack(products, axis=-1)
    partials = np.zeros((*y.shape[:-1], count))
    for k in range(count):
        ar = from_partials(partials[..., :k])
        unexplained_cov = autocovs[..., k + 1] - np.vecdot(ar, autocovs[..., k:0:-1])
        unexplained_var = autocovs[..., 0] - np.vecdot(ar, autocovs[..., 1 : k + 1])
        partials[..., k] = unexplained_cov / unexplained_var
    return np.clip(partials, -0.95, 0.95)


def sample_partials(space: Space, period: int, series: DifferencedSeries) -> Partials:
    """Returns the sample partials at the lags of each polynomial, for one series or a stack."""
    y = np.where(np.isnan(series.y), 0, series.y)[..., 0]
    return {
        name: _partial_autocorrelations(y, period if "seasonal" in name else 1, order)
        for name, (order,) in sorted(space.shapes.items())
    }


def _default_partials(sample: Partials, orders: dict[str, int]) -> Partials:
    """Returns the partials at which a model of these orders starts by default.

    An AR starts at the sample's partials. So does an MA's first, if it has no AR beside it.
    """
    start = {name: np.zeros_like(partials) for name, partials in sample.items()}
    for name, order in orders.items():
        if name.endswith("ar"):
            start[name][..., :order] = sample[name][..., :order]
        elif order and not orders.get(name.replace("ma", "ar")):
            start[name][..., 0] = -np.clip(1.2 * sample[name][..., 0], -0.6, 0.6)
    return start


def default_start(space: Space, period: int, series: DifferencedSeries) -> dict[str, np.ndarray]:
    """Returns the coefficients that the autocorrelations suggest, for one series or a stack."""
    orders = {name: order for name, (order,) in space.shapes.items()}
    start = _default_partials(sample_partials(space, period, series), orders)
    return {
        name: space.constraints[name].side * from_partials(partials)
        for name, partials in start.items()
    }


def _fresh_starts(sample: Partials, order: ArmaOrder) -> list[np.ndarray]:
    """Returns starting coordinates (series, size) that owe nothing to another model's estimates."""
    orders = dict(zip(sample, order, strict=True))
    default = _default_partials(sample, orders)
    starts = [default]
    for prefix, pairs in _CANCELLING_PARTIALS.items():
        names = f"{prefix}ar", f"{prefix}ma"
        if not all(orders.get(name) for name in names):
            continue
        for pair in pairs:
            cancelling = {name: np.zeros_like(default[name]) for name in names}
            for name, first_partial in zip(names, pair, strict=True):
                cancelling[name][:, 0] = first_partial
            starts.append(default | cancelling)
    return [np.arctanh(np.hstack(list(start.values()))) for start in starts]


def has_one_peak(space: Space) -> bool:
    """Returns whether the default start is enough: for a pure AR, or an MA of first orders."""
    if all(name.endswith("ar") for name in space.shapes):
        return True
    return all(name.endswith("ma") and shape == (1,) for name, shape in space.shapes.items())


def _descend_roughly(
    objective: HostObjective,
    series: np.ndarray,
    starts: np.ndarray,
    is_free: np.ndarray,
    max_iterations: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the coordinates and the losses at which some rough descents end.

    Each descent has a row in `series`, which numbers its series, and in `starts` and `is_free`.
    """

    def evaluate(x: np.ndarray, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loss, slope, _ = objective.evaluate(x, series[lanes])
        return loss, slope * is_free[lanes]

    num_descents, size = starts.shape
    lanes = np.arange(num_descents)
    # A partial ρ has a variance of about (1 − ρ²) / n, so its inverse tanh has cosh² / n.
    variances = np.cosh(starts) ** 2 / objective.num_observed[series, None]
    with np.errstate(all="ignore"):
        descents = descend(
            evaluate,
            lanes,
            (starts, *evaluate(starts, lanes)),
            BfgsInverse(np.eye(size) * variances[:, None]),
            np.full(num_descents, min(max_iterations, _ROUGH_MAX_ITERATIONS)),
            tolerance=_ROUGH_TOLERANCE,
            eps=objective.eps,
            limit_steps=lambda x: _ROUGH_MAX_STEP,
        )
    return descents.x, np.nan_to_num(descents.loss, nan=np.inf)


def _choose_best(candidates: list[_Candidate]) -> _Candidate:
    """Returns, for each series, the candidate with the least loss."""
    x = np.array([candidate.x for candidate in candidates])
    losses = np.array([candidate.loss for candidate in candidates])
    return _Candidate(x[losses.argmin(axis=0), np.arange(x.shape[1])], losses.min(axis=0))


def _group_nested_orders(full_order: ArmaOrder) -> list[list[ArmaOrder]]:
    """Returns the orders to fit, grouped by their number of coefficients, the fewest first."""
    if math.prod(lags + 1 for lags in full_order) > _MAX_NESTED_MODELS:
        return [[full_order]]
    orders = list(itertools.product(*(range(lags + 1) for lags in full_order)))
    sizes = range(1, sum(full_order) + 1)
    return [[order for order in orders if sum(order) == size] for size in sizes]


def _mark_free_coordinates(order: ArmaOrder, full_order: ArmaOrder) -> np.ndarray:
    """Returns which of the full model's coordinates belong to a model of this lower order."""
    pairs = zip(order, full_order, strict=True)
    return np.hstack([np.arange(full_lags) < lags for lags, full_lags in pairs])


def _fit_nested_models(
    objective: HostObjective, series: np.ndarray, sample: Partials, max_iterations: int
) -> np.ndarray:
    """Returns the best coordinates (series, size) of the full model, by way of the smaller ones."""
    full_order = tuple(partials.shape[1] for partials in sample.values())
    best_by_order: dict[ArmaOrder, _Candidate] = {}
    for orders in _group_nested_orders(full_order):
        candidates: dict[ArmaOrder, list[_Candidate]] = {}
        starts: list[tuple[ArmaOrder, np.ndarray]] = []
        for order in orders:
            one_lag_fewer = [
                (*order[:i], lags - 1, *order[i + 1 :]) for i, lags in enumerate(order)
            ]
            candidates[order] = [
                best_by_order[smaller] for smaller in one_lag_fewer if smaller in best_by_order
            ]
            starts += [(order, x) for x in _fresh_starts(sample, order)]
            if candidates[order]:
                nested_x = _choose_best(candidates[order]).x
                starts.append((order, nested_x.clip(-_MAX_START_COORDINATE, _MAX_START_COORDINATE)))

        is_free = [_mark_free_coordinates(order, full_order) for order, _ in starts]
        all_x, all_losses = _descend_roughly(
            objective,
            np.tile(series, len(starts)),
            np.vstack([x for _, x in starts]),
            np.repeat(is_free, len(series), axis=0),
            max_iterations,
        )
        x_by_start = np.split(all_x, len(starts))
        losses_by_start = np.split(all_losses, len(starts))
        for (order, _), x, losses in zip(starts, x_by_start, losses_by_start, strict=True):
            candidates[order].append(_Candidate(x, losses))
        best_by_order = {order: _choose_best(candidates[order]) for order in orders}
    return best_by_order[full_order].x


def count_parallel_descents(space: Space) -> int:
    """Returns about how many descents of one series go on at one time."""
    num_coefficients = sum(order for (order,) in space.shapes.values())
    return 1 if num_coefficients <= 4 else 16


def find_highest_peaks(
    objective: HostObjective, sample: Partials, max_iterations: int
) -> np.ndarray:
    """Returns for each series the coordinates of the highest point that rough descents find."""
    full_order = tuple(partials.shape[1] for partials in sample.values())
    num_series = len(objective.num_observed)
    # An order has at most five starts: the default, three cancelling pairs and a smaller model.
    descents_per_series = 5 * max(map(len, _group_nested_orders(full_order)))
    num_elements = num_series * descents_per_series * sum(full_order) ** 2
    num_chunks = min(num_series, math.ceil(num_elements / _MAX_HESSIAN_ELEMENTS))
    peaks = []
    for series in np.array_split(np.arange(num_series), num_chunks):
        chunk_sample = {name: partials[series] for name, partials in sample.items()}
        peaks.append(_fit_nested_models(objective, series, chunk_sample, max_iterations))
    return np.vstack(peaks)
