"""The state of a search, and how a search gets from a poor start to the scale of the data."""

from typing import NamedTuple

import numpy as np

from jaxssm.fit.lanes import LaneArray, select_lanes
from jaxssm.fit.objective import HostObjective, Objective
from jaxssm.fit.probe import Line, probe_line

_POOR_START_GAIN = 10.0  # A start is poor if moving one coordinate lowers the loss by more.
_MAX_RESCALINGS = 30
_MAX_REPAIRS = 10


class SearchState(NamedTuple):
    """Where some searches stand. Each array has a leading axis of lanes."""

    problem: LaneArray  # the index of each lane's problem
    x: LaneArray  # (lanes, size), the coordinates
    loss: LaneArray
    scale: LaneArray  # (lanes, size), each coordinate's unit: about a standard error
    at_bound: LaneArray  # (lanes, size), whether a coordinate has run to a bound
    iterations: LaneArray
    finished: LaneArray  # whether the search ended by itself, and not at its limit of steps


class _Rescaling(NamedTuple):
    """The best common factor on the variances so far, and the next step in its logarithm."""

    problem: LaneArray
    log_factor: LaneArray
    x: LaneArray
    loss: LaneArray
    gradient: LaneArray
    step: LaneArray  # what the gradient calls for
    share: LaneArray  # the multiple of that step to try
    attempts: LaneArray


class _ProbeLoop(NamedTuple):
    probes_done: LaneArray
    search: SearchState


class _RepairLoop(NamedTuple):
    search: SearchState
    gain: LaneArray  # of the last move of one coordinate
    repairs: LaneArray


def rescale_to_data(
    objective: Objective, problem: LaneArray, size: int
) -> tuple[SearchState, LaneArray]:
    """Multiplies all variances of the starting values by the one factor that suits the data.

    In the log s of that factor, the loss of n observations is n s / 2 + S exp(−s) / 2, for some sum
    of squares S. Where its derivative is d, the minimum is thus a step of log(1 − 2 d / n) away.
    Half that step is right where the parameters are standard deviations.

    Args:
        problem: (lanes,), the index of each lane's problem.
        size: the number of coordinates.

    Returns:
        The first state of the search, and the gradient there, (lanes, size).
    """
    xp = objective.xp

    def try_step(old: _Rescaling) -> _Rescaling:
        log_factor = old.log_factor + old.share * old.step
        x, direction = objective.rescale_start(log_factor, old.problem)
        loss, gradient, _ = objective.evaluate(x, old.problem)
        derivative = xp.sum(xp.where(direction != 0, gradient * direction, 0), axis=1)
        step = xp.log(xp.maximum(1 - 2 * derivative / objective.num_observed[old.problem], 1e-10))
        # Diffuse states take some of the n, so the steps down from far too high fall short.
        fell_short = (step < 0.8 * old.step) & (old.step < 0)
        share = xp.where(fell_short, 2 * old.share, 1)
        is_better = (old.attempts == 0) | (loss < old.loss)
        step = step.astype(loss.dtype)
        reduced_share = xp.minimum(old.share, 2) / 2
        return _Rescaling(
            problem=old.problem,
            log_factor=select_lanes(xp, is_better, log_factor, old.log_factor),
            x=select_lanes(xp, is_better, x, old.x),
            loss=select_lanes(xp, is_better, loss, old.loss),
            gradient=select_lanes(xp, is_better, gradient, old.gradient),
            step=select_lanes(xp, is_better, step, old.step),
            share=select_lanes(xp, is_better, share, reduced_share),
            attempts=old.attempts + 1,
        )

    def is_active(state: _Rescaling) -> LaneArray:
        is_far = abs(state.step * state.share) > 0.3
        is_worth_trying = is_far & (state.share > 0.2) & (state.attempts < _MAX_RESCALINGS)
        return (state.attempts == 0) | (is_worth_trying & xp.isfinite(state.step))

    zeros = xp.zeros(len(problem))
    zero_vectors = xp.zeros((len(problem), size))
    first = _Rescaling(
        problem=problem,
        log_factor=zeros,
        x=zero_vectors,
        loss=zeros,
        gradient=zero_vectors,
        step=zeros,
        share=zeros + 1,
        attempts=0 * problem,
    )
    last = objective.loop(is_active, try_step, first)
    search = SearchState(
        problem=problem,
        x=last.x,
        loss=last.loss,
        scale=zero_vectors + 1,
        at_bound=zero_vectors > 0,
        iterations=0 * problem,
        finished=zeros > 0,
    )
    return search, last.gradient


def probe_coordinates(
    objective: Objective, search: SearchState, coordinates: np.ndarray | None = None
) -> SearchState:
    """Probes some coordinates in turn, by default all. Each moves to its best and gets a unit."""
    xp = objective.xp
    size = search.x.shape[1]
    order = xp.asarray(np.arange(size) if coordinates is None else coordinates)

    def probe_next(state: _ProbeLoop) -> _ProbeLoop:
        probes_done, search = state
        is_probed = xp.arange(size) == order[probes_done][:, None]
        # The first step must not be lost in the rounding of x.
        first_steps = xp.maximum(search.scale, objective.eps**0.5 * abs(search.x))
        first_step = xp.where(is_probed, first_steps, 0).sum(axis=1)
        direction = is_probed.astype(search.x.dtype)
        # A probe reads only the shape and type of `at_bound`, which `finished` has too.
        line = Line(search.problem, search.x, search.loss, direction, first_step, search.finished)
        line = probe_line(objective, line)
        return _ProbeLoop(
            probes_done + 1,
            search._replace(
                x=line.x,
                loss=line.loss,
                scale=xp.where(is_probed, line.scale[:, None], search.scale),
                at_bound=xp.where(is_probed, line.at_bound[:, None], search.at_bound),
            ),
        )

    first = _ProbeLoop(0 * search.problem, search)
    return objective.loop(lambda state: state.probes_done < len(order), probe_next, first).search


def _move_best_coordinate(
    objective: HostObjective, search: SearchState, coordinates: np.ndarray
) -> SearchState:
    """Probes some coordinates from one point, and moves only the one that gains most.

    A mean that is far off must be mended before an autoregression makes up for it with a unit root.
    """
    num_lanes, size = search.x.shape
    num_probes = len(coordinates)
    first_steps = np.maximum(1, objective.eps**0.5 * np.abs(search.x[:, coordinates])).ravel()
    lines = Line(
        problem=np.repeat(search.problem, num_probes, axis=0),
        x=np.repeat(search.x, num_probes, axis=0),
        loss=np.repeat(search.loss, num_probes, axis=0),
        direction=np.tile(np.eye(size)[coordinates], (num_lanes, 1)),
        scale=first_steps,
        at_bound=first_steps < 0,
    )
    lines = probe_line(objective, lines)
    best_probe = np.argmin(lines.loss.reshape(num_lanes, num_probes), axis=1)
    best_line = num_probes * np.arange(num_lanes) + best_probe
    scale = search.scale.copy()
    scale[:, coordinates] = lines.scale.reshape(num_lanes, num_probes)
    return search._replace(x=lines.x[best_line], loss=lines.loss[best_line], scale=scale)


def find_units(objective: HostObjective, search: SearchState) -> SearchState:
    """Finds the units of the coordinates that have no natural one, and mends a poor start."""
    unitless_coordinates = np.flatnonzero(~objective.is_bounded)
    log_coordinates = np.flatnonzero(objective.is_log)

    def needs_repair(state: _RepairLoop) -> LaneArray:
        """Returns whether one coordinate accounted for most of the sum of squares."""
        is_large_gain = state.gain > objective.num_observed[state.search.problem] / 4
        return is_large_gain & (state.repairs < _MAX_REPAIRS)

    def repair(state: _RepairLoop) -> _RepairLoop:
        before = probe_coordinates(objective, state.search, log_coordinates)
        after = _move_best_coordinate(objective, before, unitless_coordinates)
        return _RepairLoop(after, before.loss - after.loss, state.repairs + 1)

    after_first_move = _move_best_coordinate(objective, search, unitless_coordinates)
    first_gain = search.loss - after_first_move.loss
    first = _RepairLoop(after_first_move, first_gain, 0 * search.problem)
    search = objective.loop(needs_repair, repair, first).search
    variances_first = np.argsort(~objective.is_log, stable=True)
    return objective.apply_where(
        first_gain > _POOR_START_GAIN,
        lambda lanes: probe_coordinates(objective, lanes, variances_first),
        search,
    )
