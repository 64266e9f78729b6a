"""Searches along a line, from values alone.

Gradients fail in two ways on a likelihood. Parameters differ in scale by many orders of
magnitude, and the surface is flat wherever a log-variance has run far too low. A probe walks
outwards until the loss is half a unit above its best, which crosses any plateau, and how far it
went is about one standard error: the natural unit for that parameter.
"""

from typing import Any, NamedTuple

from jaxssm.fit.objective import Objective, rounding

_RISE = 0.5
_MOST_EVALUATIONS = 60
_MOST_RESTARTS = 10


class Line(NamedTuple):
    index: Any
    x: Any
    loss: Any  # at x
    direction: Any
    scale: Any  # the first step to try; afterwards, from x to the nearer rise of the loss
    flat: Any  # whether the loss rises on one side only, as at a bound


class _Bracket(NamedTuple):
    line: Line
    evaluations: Any
    trial: Any
    inside: Any  # the longest step known not to raise the loss
    inside_loss: Any
    outside: Any  # the shortest step known to
    best: Any
    best_loss: Any
    rose: Any


def _one_side(objective: Objective, line: Line) -> _Bracket:
    xp = objective.xp

    def unfinished(b: _Bracket) -> Any:
        on_plateau = abs(b.inside_loss - b.line.loss) < 0.1 * _RISE
        wide = b.outside > xp.where(on_plateau, 1.001, 1.5) * b.inside
        return wide & (b.evaluations < _MOST_EVALUATIONS) & (b.inside < 1e20 * b.line.scale)

    def evaluate(b: _Bracket) -> _Bracket:
        loss = objective.loss(b.line.x + b.trial[:, None] * b.line.direction, b.line.index)
        noise = rounding(b.best_loss, objective.eps)
        better = loss < b.best_loss - noise
        within = loss <= b.best_loss + _RISE + noise
        inside = xp.where(within, b.trial, b.inside)
        outside = xp.where(within, b.outside, b.trial)
        middle = xp.where(inside == 0, outside / 4, xp.sqrt(inside) * xp.sqrt(outside))
        return _Bracket(
            b.line,
            b.evaluations + 1,
            xp.where(xp.isinf(outside), 4 * inside, middle),
            inside,
            xp.where(within, loss, b.inside_loss),
            outside,
            xp.where(better, b.trial, b.best),
            xp.where(better, loss, b.best_loss),
            b.rose | (loss > b.best_loss + 1e-6 + 10 * noise),
        )

    zero, count, no = (xp.zeros_like(own) for own in (line.scale, line.index, line.flat))
    start = _Bracket(line, count, line.scale, zero, line.loss, zero + xp.inf, zero, line.loss, no)
    return objective.loop(unfinished, evaluate, start)


def _both_sides(objective: Objective, line: Line) -> Line:
    xp = objective.xp

    def next_side(state: tuple) -> tuple:
        count, line, _, last = state
        found = _one_side(objective, line)
        ends = found.best, found.best_loss, found.outside, found.rose
        return count + 1, line._replace(direction=-line.direction), last, ends

    blank = line.scale, line.loss, line.scale, line.flat
    start = xp.zeros_like(line.index), line, blank, blank
    ahead, behind = objective.loop(lambda state: state[0] < 2, next_side, start)[2:]
    (step, loss, outside, rose), (back, back_loss, back_outside, back_rose) = ahead, behind
    step = xp.where(back_loss < loss, -back, step)
    reach = xp.minimum(outside - step, back_outside + step)
    return line._replace(
        x=line.x + step[:, None] * line.direction,
        loss=xp.minimum(loss, back_loss),
        scale=xp.where(xp.isfinite(reach) & (reach > 0), reach, line.scale),
        flat=rose != back_rose,
    )


def probe(objective: Objective, line: Line) -> Line:
    """Searches both ways, and moves to the best point found. NaN counts as a rise.

    Growing steps can leap over the minimum, so the search starts again after any large gain.
    """

    def restart(state: tuple[Line, Any, Any]) -> tuple[Line, Any, Any]:
        last, _, count = state
        found = _both_sides(objective, last)
        return found, found.loss < last.loss - _RISE, count + 1

    start = line, objective.xp.ones_like(line.flat), objective.xp.zeros_like(line.index)
    return objective.loop(lambda s: s[1] & (s[2] < _MOST_RESTARTS), restart, start)[0]
