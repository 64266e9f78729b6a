"""Where the search for a `SARIMAX`'s maximum starts.

The likelihood of an ARMA has many peaks. So every model of lower orders is fitted roughly first,
from the smallest up, and each also starts from the best of those that it contains. They share one
program, since a lower order is the same model with its last partial autocorrelations held at zero.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from jaxssm.fit.descent import Dense, descend
from jaxssm.fit.objective import HostObjective
from jaxssm.fit.space import Space
from jaxssm.models.sarimax.series import Series
from jaxssm.spec.stationarity import from_partials

Order = tuple[int, ...]  # of each polynomial, in the order of their names
Partials = dict[str, np.ndarray]  # by polynomial, (…, order)

MOST_NESTED = 400  # models of lower orders. With more, only the model's own starts are tried.

# First partials of an AR and an MA that nearly cancel, which often have a peak of their own.
_CANCELLING = {"": ((0.9, 0.7), (-0.7, -0.6)), "seasonal_": ((0.9, 0.7),)}
_FARTHEST = 3.0  # start, as the inverse tanh of a partial. Beyond it the loss is nearly flat.
_TOLERANCE, _MOST_STEPS, _LONGEST_STEP = 1e-4, 100, 2.0  # of a rough descent
_MOST_NUMBERS = 2**21  # in the Hessians of the descents that run side by side


def _sample_partials(y: np.ndarray, lag: int, count: int) -> np.ndarray:
    """The partial autocorrelations of y (…, T) at multiples of a lag, kept away from one."""
    shifts = [min(k * lag, y.shape[-1]) for k in range(count + 1)]
    moments = np.stack([np.vecdot(y[..., k:], y[..., : y.shape[-1] - k]) for k in shifts], axis=-1)
    partials = np.zeros((*y.shape[:-1], count))
    for k in range(count):
        ar = from_partials(partials[..., :k])
        unexplained = moments[..., k + 1] - np.vecdot(ar, moments[..., k:0:-1])
        partials[..., k] = unexplained / (moments[..., 0] - np.vecdot(ar, moments[..., 1 : k + 1]))
    return np.clip(partials, -0.95, 0.95)


def sample_partials(space: Space, period: int, series: Series) -> Partials:
    """Of one series or of a stack, at the lags of each polynomial."""
    y = np.where(np.isnan(series.y), 0, series.y)[..., 0]
    return {
        name: _sample_partials(y, period if "seasonal" in name else 1, shape[0])
        for name, shape in sorted(space.shapes.items())
    }


def _usual_partials(sample: Partials, orders: dict[str, int]) -> Partials:
    """An AR starts at the sample's partials. So does an MA's first, if it has no AR beside it."""
    start = {name: np.zeros_like(partials) for name, partials in sample.items()}
    for name, order in orders.items():
        if name.endswith("ar"):
            start[name][..., :order] = sample[name][..., :order]
        elif order and not orders.get(name.replace("ma", "ar")):
            start[name][..., 0] = -np.clip(1.2 * sample[name][..., 0], -0.6, 0.6)
    return start


def usual_start(space: Space, period: int, series: Series) -> dict[str, np.ndarray]:
    """The coefficients that the autocorrelations suggest, for one series or for a stack."""
    orders = {name: shape[0] for name, shape in space.shapes.items()}
    partials = _usual_partials(sample_partials(space, period, series), orders)
    return {name: space.constraints[name].side * from_partials(x) for name, x in partials.items()}


def _fresh_starts(sample: Partials, order: Order) -> Iterator[np.ndarray]:
    """Coordinates (series, size) that owe nothing to another model's estimates."""
    orders = dict(zip(sample, order, strict=True))
    starts = [usual := _usual_partials(sample, orders)]
    for prefix, pairs in _CANCELLING.items():
        names = f"{prefix}ar", f"{prefix}ma"
        for pair in pairs if all(map(orders.get, names)) else ():
            cancelling = {name: np.zeros_like(usual[name]) for name in names}
            for name, first_partial in zip(names, pair, strict=True):
                cancelling[name][:, 0] = first_partial
            starts.append(usual | cancelling)
    return (np.arctanh(np.hstack(list(start.values()))) for start in starts)


def has_one_peak(space: Space) -> bool:
    """Whether the usual start is enough: for an AR, and for an MA of first orders."""
    if all(name.endswith("ar") for name in space.shapes):
        return True
    return all(name.endswith("ma") and shape == (1,) for name, shape in space.shapes.items())


def _rough_descents(
    objective: HostObjective, series: np.ndarray, x: np.ndarray, is_free: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The ends and their losses. Each row of the arguments is a descent."""

    def evaluate(x: np.ndarray, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loss, slope, _ = objective.evaluate(x, series[lanes])
        return loss, slope * is_free[lanes]

    lanes, variances = np.arange(len(x)), np.cosh(x) ** 2 / objective.counts[series, None]
    with np.errstate(all="ignore"):
        ends = descend(
            evaluate,
            lanes,
            (x, *evaluate(x, lanes)),
            Dense(np.eye(x.shape[1]) * variances[:, None]),
            np.full(len(x), min(most, _MOST_STEPS)),
            tolerance=_TOLERANCE,
            eps=objective.eps,
            longest=lambda x: _LONGEST_STEP,
        )
    return ends.x, np.nan_to_num(ends.loss, nan=np.inf)


def _best_of(points: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """For each series, from pairs of coordinates and losses."""
    x, losses = (np.array(column) for column in zip(*points, strict=True))
    return x[losses.argmin(axis=0), np.arange(x.shape[1])], losses.min(axis=0)


def _levels(top: Order) -> list[list[Order]]:
    """The orders to fit, grouped by their number of coefficients."""
    if math.prod(order + 1 for order in top) > MOST_NESTED:
        return [[top]]
    orders = list(itertools.product(*(range(order + 1) for order in top)))
    return [[x for x in orders if sum(x) == size] for size in range(1, sum(top) + 1)]


def _climb(objective: HostObjective, series: np.ndarray, sample: Partials, most: int) -> np.ndarray:
    """Through the levels, for some series."""
    top = tuple(partials.shape[1] for partials in sample.values())
    best: dict[Order, tuple[np.ndarray, np.ndarray]] = {}
    for level in _levels(top):
        candidates, starts = dict[Order, list](), list[tuple[Order, np.ndarray]]()
        for order in level:
            lower = [(*order[:i], order[i] - 1, *order[i + 1 :]) for i in range(len(order))]
            candidates[order] = [best[x] for x in lower if x in best]
            starts += [(order, x) for x in _fresh_starts(sample, order)]
            if candidates[order]:
                starts.append((order, _best_of(candidates[order])[0].clip(-_FARTHEST, _FARTHEST)))
        is_free = [np.hstack(list(map(np.less, map(np.arange, top), x))) for x, _ in starts]
        ends, losses = _rough_descents(
            objective,
            np.tile(series, len(starts)),
            np.vstack([x for _, x in starts]),
            np.repeat(is_free, len(series), axis=0),
            most,
        )
        parts = np.split(ends, len(starts)), np.split(losses, len(starts))
        for (order, _), *end in zip(starts, *parts, strict=True):
            candidates[order].append(end)
        best = {order: _best_of(points) for order, points in candidates.items()}
    return best[top][0]


def usual_lanes(space: Space) -> int:
    """About how many descents of one series go on at one time."""
    return 1 if sum(shape[0] for shape in space.shapes.values()) <= 4 else 16


def highest_peaks(objective: HostObjective, sample: Partials, most: int) -> np.ndarray:
    """For each series, the coordinates of the highest point that the rough descents find."""
    top = tuple(partials.shape[1] for partials in sample.values())
    numbers = len(objective.counts) * 5 * max(map(len, _levels(top))) * sum(top) ** 2
    count = min(len(objective.counts), math.ceil(numbers / _MOST_NUMBERS))
    return np.vstack(
        [
            _climb(objective, block, {name: x[block] for name, x in sample.items()}, most)
            for block in np.array_split(np.arange(len(objective.counts)), count)
        ]
    )
