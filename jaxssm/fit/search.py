"""The one search for a maximum, from any start and at any scale.

1. All variances are brought to the scale of the data together.
2. From the host, each coordinate without a natural unit is probed for one. BFGS steps follow, and
   mostly reach a point whose curvature is beyond doubt.
3. Otherwise, rounds alternate a probe of each coordinate with a descent in the units that the
   probes found. They end when a descent has stopped by itself and no probe improves on it.
4. If that ends at no maximum, the rounds run once more, from the start.

Where a variance ends at zero, a second descent starts from the opposite corner.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxssm.fit.descent import Dense, descend
from jaxssm.fit.lanes import chosen, take
from jaxssm.fit.objective import HostObjective, Objective, rounding
from jaxssm.fit.start import Search, probed, scaled_start, with_units
from jaxssm.fit.verdict import GAIN, Status, curvature, verdict

_MOST_ROUNDS = 50
_ROOT_CURVATURE = 4.0  # a first guess, to which the size of the slope is added
_ROUGH = 1e-2  # the gain in sight at which a rough descent ends
_RAISED, _LOWERED = 2.0, 3.0  # in the log, for a second opinion
_LONGEST = 2.0  # step of a coordinate that maps to a bounded set, beyond which the loss may be flat


class Found(NamedTuple):
    """The end of a search.

    Attributes:
        values, errors: what the target reports, and the standard errors of that.
        cov: the inverse Hessian in the coordinates x.
    """

    search: Search
    status: Any
    trusted: Any  # whether the curvature alone vouches for the status
    values: Any
    errors: Any
    cov: Any


def bfgs(
    objective: HostObjective, search: Search, budget: Any, slope: Any = None, rough: bool = False
) -> Search:
    """One descent. A `rough` one ends early.

    It moves a positive parameter by its root u, as x = origin + 2 log |u|. A maximum at zero is
    then an ordinary one, where in the logarithm it would take dozens of steps to approach.
    """
    logs, bounded, eps = objective.logs, objective.bounded, objective.eps
    (lanes, size), index = search.x.shape, search.index

    least, limits = np.where(logs, eps**0.75, 0), np.where(bounded, _LONGEST, np.inf)

    def roots(u: np.ndarray) -> np.ndarray:
        return np.copysign(np.maximum(np.abs(u), least), u)

    def to_x(u: np.ndarray, places: np.ndarray) -> np.ndarray:
        return np.where(logs, search.x[places] + np.log(u * u), u)

    def evaluate(u: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u = roots(u)
        loss, slope, _ = objective.evaluate(to_x(u, places), index[places])
        return loss, np.where(logs, 2 * slope / u, slope)

    def longest(u: np.ndarray) -> np.ndarray:
        return np.where(logs, np.maximum(np.abs(u), 1), limits)

    u, places = np.where(logs, 1.0, search.x), np.arange(lanes)
    slope = evaluate(u, places)[1] if slope is None else np.where(logs, 2, 1) * slope
    # A root has a natural unit. The curvature of the other coordinates must be measured.
    hessian = np.eye(size) * (_ROOT_CURVATURE + np.abs(slope))[:, None]
    if len(others := np.flatnonzero(~logs)):
        steps = eps**0.4 * np.where(bounded, np.minimum(search.scale, 1), search.scale)[:, others]
        points = (u[:, None] + steps[..., None] * np.eye(size)[others]).reshape(-1, size)
        moved = evaluate(points, np.repeat(places, len(others)))[1].reshape(lanes, -1, size)
        changes = (moved - slope[:, None]) / steps[..., None]
        hessian[:, others[:, None], others] = changes[..., others]
    metric = (
        Dense.of_hessian(hessian) if len(others) else Dense(np.eye(size) / hessian.sum(1)[:, None])
    )
    tolerance = _ROUGH if rough else min(4000 * eps, 1e-6)
    start = u, search.loss, slope
    found = descend(
        evaluate, places, start, metric, budget, tolerance=tolerance, eps=eps, longest=longest
    )
    u = roots(found.x)
    scale = np.sqrt(np.abs(np.diagonal(found.metric.inverse, axis1=1, axis2=2)))
    scale = np.where(logs, 2 * scale / np.abs(u), scale)
    flat = bounded & (scale > 0.1 * eps**-0.2)
    return Search(
        index,
        to_x(u, places),
        found.loss,
        np.where(flat, 1, np.where((scale > 0) & np.isfinite(scale), scale, search.scale)),
        flat,
        search.iterations + budget - found.budget,
        found.has_ended(tolerance),
    )


def _is_cornered(objective: Objective, search: Search) -> Any:
    return (search.flat & objective.logs).any(axis=1) & search.finished


def _opposite_corner(objective: Objective, search: Search) -> Any:
    """Variances often stand in for each other, as a level's does for a slope's, so that each has a
    local maximum with the other at zero. Here those at zero are raised until they matter, and the
    rest are lowered, but for the best determined of several."""
    xp = objective.xp
    at_zero, alive = search.flat & objective.logs, ~search.flat & objective.logs
    scales = xp.where(alive, search.scale, xp.inf)
    is_alone = alive.sum(axis=1, keepdims=True) == 1
    lowered = alive & (is_alone | (scales > scales.min(axis=1, keepdims=True)))
    slope = objective.evaluate(search.x, search.index).slope
    raised = at_zero & (slope > 0)
    return xp.where(raised, search.x + _RAISED - xp.log(slope), search.x - _LOWERED * lowered)


def _second_opinion(
    objective: HostObjective, search: Search, most: Callable[[Search], Any]
) -> Search:
    """The better of a search's end, and that of a descent from the opposite corner."""
    x = _opposite_corner(objective, search)
    loss, slope, _ = objective.evaluate(x, search.index)
    other = bfgs(objective, search._replace(x=x, loss=loss), most(search), slope, rough=True)
    better = other.loss < search.loss - GAIN
    other = objective.where(better, lambda own: bfgs(objective, own, most(own)), other)
    better &= other.finished
    return Search(*(chosen(np, better, *pair) for pair in zip(other, search, strict=True)))


def _in_rounds(
    objective: Objective,
    search: Search,
    descent: Callable[[Search, Any], Search],
    most: Any,
    has_units: Any = False,
) -> Search:
    """A search that `has_units` for its coordinates begins with a descent."""
    xp = objective.xp

    def unfinished(state: tuple[Search, Any, Any]) -> Any:
        search, rounds, done = state
        return ~done & (rounds < _MOST_ROUNDS) & xp.isfinite(search.loss)

    def one_round(state: tuple[Search, Any, Any]) -> tuple[Search, Any, Any]:
        before, rounds, _ = state
        search = objective.where(
            (rounds > 0) | xp.logical_not(has_units), lambda s: probed(objective, s), before
        )
        noise = 1e-7 + 10 * rounding(search.loss, objective.eps)
        settled = before.finished & (before.loss - search.loss <= noise)
        done = settled | (search.iterations >= most)
        search = search._replace(finished=settled)

        def descended(search: Search) -> Search:
            return descent(search, most - search.iterations)._replace(scale=search.scale)

        return objective.where(~done, descended, search), rounds + 1, done

    start = search, 0 * search.index, xp.zeros_like(search.finished)
    search, _, done = objective.loop(unfinished, one_round, start)
    # A search that keeps gaining in every round has found no maximum, however long it may go on.
    return search._replace(finished=search.finished | ~done)


def _judged(objective: Objective, search: Search) -> Found:
    xp, index = objective.xp, search.index
    shaken = objective.evaluate(search.x, index, objective.continuous)
    # The slope of a logarithm that has run to its bound is its curvature too.
    known = (search.flat & objective.logs, shaken.slope) if xp is np else None
    bend = curvature(objective, index, search.x, search.loss, search.scale, search.flat, known)
    exact = ~(abs(shaken.loss - search.loss) < 0.1 * objective.periods[index])
    status = verdict(xp, search.loss, search.finished, bend.at_maximum, exact, bend.blank)
    converged = status == Status.CONVERGED.value
    hopeless = (status == Status.INVALID_START.value) | (status == Status.EXACT_FIT.value)
    errors = xp.where(converged[:, None], bend.errors, xp.nan)
    cov = bend.inverse * search.scale[:, None] * search.scale[..., None]
    return Found(search, status, (converged & bend.regular) | hopeless, shaken.values, errors, cov)


def search_from_host(objective: HostObjective, most: int) -> Found:
    """At most `most` steps for each problem."""
    size = len(objective.logs)

    def budget(search: Search) -> np.ndarray:
        return np.minimum(most - search.iterations, 100 + 10 * size)

    def descent(search: Search, _: Any) -> Search:
        return bfgs(objective, search, budget(search))

    def reconsidered(search: Search) -> Search:
        return _second_opinion(objective, search, budget)

    def again(found: Found) -> Found:
        return _judged(objective, _in_rounds(objective, found.search, descent, most))

    def afresh(found: Found) -> Found:
        index, steps = found.search.index, found.search.iterations
        other = again(found._replace(search=take(start, index)._replace(iterations=steps)))
        better = other.search.loss < found.search.loss + GAIN
        return jax.tree.map(lambda a, b: chosen(np, better, a, b), other, found)

    with np.errstate(all="ignore"):
        start, slope = scaled_start(objective, np.arange(len(objective.counts)), size)
        search = start
        if not objective.bounded.all():
            search, slope = with_units(objective, search), None
        search = bfgs(objective, search, budget(search), slope)
        search = objective.where(_is_cornered(objective, search), reconsidered, search)
        found = _judged(objective, search)
        found = objective.where(~found.trusted, again, found)
        return objective.where(found.status == Status.NOT_A_MAXIMUM, afresh, found)


def search_on_device(
    objective: Objective, size: int, descent: Callable[[Search, Any], Search], most: Any
) -> Found:
    """Both descents are turns of one loop, so that they are compiled once."""
    xp = objective.xp

    def one_turn(state: tuple[Search, Search, Any]) -> tuple[Search, Search, Any]:
        best, start, turns = state
        has_units = (turns > 0) | objective.bounded.all()
        end = _in_rounds(objective, start, descent, most, has_units)
        is_better = (turns == 0) | (end.finished & (end.loss < best.loss - GAIN))
        best = Search(*(chosen(xp, is_better, *pair) for pair in zip(end, best, strict=True)))
        x = _opposite_corner(objective, best)
        scale = xp.where(objective.logs, 1, best.scale)
        loss, unfinished = objective.loss(x, best.index), xp.zeros_like(best.finished)
        return best, best._replace(x=x, loss=loss, scale=scale, finished=unfinished), turns + 1

    def goes_on(state: tuple[Search, Search, Any]) -> Any:
        best, _, turns = state
        return (turns == 0) | ((turns == 1) & _is_cornered(objective, best))

    start = scaled_start(objective, xp.zeros(1, "int32"), size)[0]
    return _judged(objective, objective.loop(goes_on, one_turn, (start, start, start.index))[0])
