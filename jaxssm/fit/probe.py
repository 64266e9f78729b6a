"""Searches along a line, from the values of the loss alone.

Gradients fail in two ways on a likelihood. Parameters differ in scale by many orders of
magnitude, and the surface is flat wherever a log-variance has run far too low. A probe walks
outwards until the loss is half a unit above its best, which crosses any plateau. The distance that
it went is about one standard error, which is the natural unit for that parameter.
"""

from typing import NamedTuple

from jaxssm.fit.lanes import LaneArray
from jaxssm.fit.objective import Objective, rounding_error

_RISE = 0.5  # of a negative log-likelihood, one standard error away from its minimum
_MAX_EVALUATIONS = 60  # on one side
_MAX_RESTARTS = 10


class Line(NamedTuple):
    """For each lane, the line of the points x + step × direction."""

    problem: LaneArray  # (lanes,), the index of each lane's problem
    x: LaneArray  # (lanes, size)
    loss: LaneArray  # (lanes,), at x
    direction: LaneArray  # (lanes, size)
    scale: LaneArray  # (lanes,), the first step to try; afterwards, from x to the nearer rise
    at_bound: LaneArray  # (lanes,), whether the loss rises on one side only


class _Bracket(NamedTuple):
    """Two steps along a line, between which the loss passes `_RISE` above its best."""

    line: Line
    evaluations: LaneArray
    trial_step: LaneArray  # the next to try
    inner_step: LaneArray  # the longest that is known not to raise the loss so far
    inner_loss: LaneArray
    outer_step: LaneArray  # the shortest that is known to; infinite until there is one
    best_step: LaneArray
    best_loss: LaneArray
    has_risen: LaneArray  # whether the loss has gone up at all, beyond rounding error


class _Side(NamedTuple):
    """The fields of a finished `_Bracket` that tell what lies on one side of x."""

    best_step: LaneArray
    best_loss: LaneArray
    outer_step: LaneArray
    has_risen: LaneArray


class _SidesLoop(NamedTuple):
    sides_done: LaneArray
    line: Line  # It points to the side that comes next.
    earlier: _Side
    latest: _Side


class _RestartLoop(NamedTuple):
    line: Line
    has_gained: LaneArray  # whether the last search lowered the loss by more than `_RISE`
    searches: LaneArray


def _search_one_side(objective: Objective, line: Line) -> _Side:
    """Walks along a line's direction until it has bracketed the rise of the loss.

    The step grows fourfold until the loss has risen. Then the bracket is halved in the logarithm.
    """
    xp = objective.xp

    def is_active(bracket: _Bracket) -> LaneArray:
        # A minimum may lie just before the end of a plateau, so there the bracket must be tight.
        on_plateau = abs(bracket.inner_loss - bracket.line.loss) < 0.1 * _RISE
        is_wide = bracket.outer_step > xp.where(on_plateau, 1.001, 1.5) * bracket.inner_step
        has_evaluations_left = bracket.evaluations < _MAX_EVALUATIONS
        return is_wide & has_evaluations_left & (bracket.inner_step < 1e20 * bracket.line.scale)

    def try_step(bracket: _Bracket) -> _Bracket:
        line, step = bracket.line, bracket.trial_step
        loss = objective.loss(line.x + step[:, None] * line.direction, line.problem)
        noise = rounding_error(bracket.best_loss, objective.eps)
        is_best = loss < bracket.best_loss - noise
        is_inner = loss <= bracket.best_loss + _RISE + noise
        inner = xp.where(is_inner, step, bracket.inner_step)
        outer = xp.where(is_inner, bracket.outer_step, step)
        middle = xp.where(inner == 0, outer / 4, xp.sqrt(inner) * xp.sqrt(outer))
        return _Bracket(
            line=line,
            evaluations=bracket.evaluations + 1,
            trial_step=xp.where(xp.isinf(outer), 4 * inner, middle),
            inner_step=inner,
            inner_loss=xp.where(is_inner, loss, bracket.inner_loss),
            outer_step=outer,
            best_step=xp.where(is_best, step, bracket.best_step),
            best_loss=xp.where(is_best, loss, bracket.best_loss),
            has_risen=bracket.has_risen | (loss > bracket.best_loss + 1e-6 + 10 * noise),
        )

    zero_step = xp.zeros_like(line.scale)
    first = _Bracket(
        line=line,
        evaluations=xp.zeros_like(line.problem),
        has_risen=xp.zeros_like(line.at_bound),
        trial_step=line.scale,
        inner_step=zero_step,
        inner_loss=line.loss,
        outer_step=zero_step + xp.inf,
        best_step=zero_step,
        best_loss=line.loss,
    )
    last = objective.loop(is_active, try_step, first)
    return _Side(last.best_step, last.best_loss, last.outer_step, last.has_risen)


def _search_both_sides(objective: Objective, line: Line) -> Line:
    """Moves to the best point on either side of x, and measures the distance to the nearer rise."""
    xp = objective.xp

    # The two sides are turns of one loop, so that a trace compiles the search once.
    def search_next_side(state: _SidesLoop) -> _SidesLoop:
        side = _search_one_side(objective, state.line)
        sides_done = state.sides_done + 1
        reversed_line = state.line._replace(direction=-state.line.direction)
        return _SidesLoop(sides_done, reversed_line, earlier=state.latest, latest=side)

    placeholder = _Side(line.scale, line.loss, line.scale, line.at_bound)
    first = _SidesLoop(xp.zeros_like(line.problem), line, placeholder, placeholder)
    last = objective.loop(lambda state: state.sides_done < 2, search_next_side, first)
    ahead, behind = last.earlier, last.latest
    step = xp.where(behind.best_loss < ahead.best_loss, -behind.best_step, ahead.best_step)
    to_rise = xp.minimum(ahead.outer_step - step, behind.outer_step + step)
    return line._replace(
        x=line.x + step[:, None] * line.direction,
        loss=xp.minimum(ahead.best_loss, behind.best_loss),
        scale=xp.where(xp.isfinite(to_rise) & (to_rise > 0), to_rise, line.scale),
        at_bound=ahead.has_risen != behind.has_risen,
    )


def probe_line(objective: Objective, line: Line) -> Line:
    """Searches a line both ways, and returns it with x at the best point. NaN counts as a rise.

    Growing steps can leap over the minimum, so the search starts again after any large gain.
    """
    xp = objective.xp

    def is_active(state: _RestartLoop) -> LaneArray:
        return state.has_gained & (state.searches < _MAX_RESTARTS)

    def search_again(state: _RestartLoop) -> _RestartLoop:
        new_line = _search_both_sides(objective, state.line)
        has_gained = new_line.loss < state.line.loss - _RISE
        return _RestartLoop(new_line, has_gained, state.searches + 1)

    first = _RestartLoop(line, xp.ones_like(line.at_bound), xp.zeros_like(line.problem))
    return objective.loop(is_active, search_again, first).line
