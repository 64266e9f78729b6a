"""Where a search stands, and how it gets from a poor start to the scale of the data."""

from typing import Any, NamedTuple

import numpy as np

from jaxssm.fit.lanes import chosen
from jaxssm.fit.objective import HostObjective, Objective
from jaxssm.fit.probe import Line, probe

_FAR = 10.0  # the gain of one coordinate, above which a start counts as poor


class Search(NamedTuple):
    index: Any
    x: Any
    loss: Any
    scale: Any  # of each coordinate: about a standard error
    flat: Any  # for each coordinate, whether it is at a bound
    iterations: Any
    finished: Any  # whether the search ended by itself


class _Scale(NamedTuple):
    index: Any
    log_factor: Any
    x: Any
    loss: Any
    slope: Any
    step: Any  # that the slope calls for
    share: Any  # of it to try
    count: Any


def scaled_start(objective: Objective, index: Any, size: int) -> tuple[Search, Any]:
    """The start, and the slope there.

    In the log s of a factor on all variances, the loss is n s / 2 + S exp(−s) / 2, so its slope
    gives the minimum. Half that step is right where the parameters are standard deviations.
    """
    xp = objective.xp

    def attempt(old: _Scale) -> _Scale:
        log_factor = old.log_factor + old.share * old.step
        x, direction = objective.start(log_factor, old.index)
        loss, slope, _ = objective.evaluate(x, old.index)
        along = xp.sum(xp.where(direction != 0, slope * direction, 0), axis=1)
        step = xp.log(xp.maximum(1 - 2 * along / objective.counts[old.index], 1e-10))
        # Diffuse states take some of the n, so the steps down from far too high fall short.
        share = xp.where((step < 0.8 * old.step) & (old.step < 0), 2 * old.share, 1)
        better = (old.count == 0) | (loss < old.loss)
        new = log_factor, x, loss, slope, step.astype(loss.dtype), share
        kept = *old[1:6], xp.minimum(old.share, 2) / 2
        parts = (chosen(xp, better, *pair) for pair in zip(new, kept, strict=True))
        return _Scale(old.index, *parts, old.count + 1)  # type: ignore[call-arg]

    def unfinished(state: _Scale) -> Any:
        far = (abs(state.step * state.share) > 0.3) & (state.share > 0.2) & (state.count < 30)
        return (state.count == 0) | (far & xp.isfinite(state.step))

    zeros, blank = xp.zeros(len(index)), xp.zeros((len(index), size))
    first = _Scale(index, zeros, blank, zeros, blank, zeros, zeros + 1, 0 * index)
    found = objective.loop(unfinished, attempt, first)
    search = Search(index, found.x, found.loss, blank + 1, blank > 0, 0 * index, zeros > 0)
    return search, found.slope


def probed(objective: Objective, search: Search, places: np.ndarray | None = None) -> Search:
    """After a probe of each coordinate, or of some."""
    xp, size = objective.xp, search.x.shape[1]
    order = xp.asarray(np.arange(size) if places is None else places)

    def one(state: tuple[Any, Search]) -> tuple[Any, Search]:
        place, s = state
        own = xp.arange(size) == order[place][:, None]
        first = xp.where(own, xp.maximum(s.scale, objective.eps**0.5 * abs(s.x)), 0).sum(axis=1)
        line = probe(
            objective, Line(s.index, s.x, s.loss, own.astype(s.x.dtype), first, s.finished)
        )
        return place + 1, s._replace(
            x=line.x,
            loss=line.loss,
            scale=xp.where(own, line.scale[:, None], s.scale),
            flat=xp.where(own, line.flat[:, None], s.flat),
        )

    return objective.loop(lambda state: state[0] < len(order), one, (0 * search.index, search))[1]


def _best_move(objective: HostObjective, search: Search, places: np.ndarray) -> Search:
    """Probes some coordinates from one point, and moves only the one that gains most. A mean that
    is far off must be mended before an autoregression makes up for it with a unit root."""
    (lanes, size), count = search.x.shape, len(places)
    index, x, loss = (np.repeat(own, count, axis=0) for own in search[:3])
    directions = np.tile(np.eye(size)[places], (lanes, 1))
    first = np.maximum(1, objective.eps**0.5 * np.abs(search.x[:, places])).ravel()
    line = probe(objective, Line(index, x, loss, directions, first, first < 0))
    best = count * np.arange(lanes) + np.argmin(line.loss.reshape(lanes, count), axis=1)
    scale = search.scale.copy()
    scale[:, places] = line.scale.reshape(lanes, count)
    return search._replace(x=line.x[best], loss=line.loss[best], scale=scale)


def with_units(objective: HostObjective, search: Search) -> Search:
    """Finds the units of the coordinates that have no natural one, and mends a poor start."""
    unitless, logs = np.flatnonzero(~objective.bounded), np.flatnonzero(objective.logs)

    def is_gross(state: tuple[Search, np.ndarray, np.ndarray]) -> np.ndarray:
        """Whether one coordinate accounted for most of the squares."""
        return (state[1] > objective.counts[state[0].index] / 4) & (state[2] < 10)

    def mend(state: tuple[Search, np.ndarray, np.ndarray]) -> tuple[Search, np.ndarray, np.ndarray]:
        before = probed(objective, state[0], logs)
        after = _best_move(objective, before, unitless)
        return after, before.loss - after.loss, state[2] + 1

    first = _best_move(objective, search, unitless)
    gain = search.loss - first.loss
    search = objective.loop(is_gross, mend, (first, gain, 0 * search.index))[0]
    order = np.argsort(~objective.logs, stable=True)
    return objective.where(gain > _FAR, lambda own: probed(objective, own, order), search)
