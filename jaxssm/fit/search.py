"""The search for a maximum that all fits share. It works from any start and at any scale.

1. All variances are brought to the scale of the data together.
2. From the host, each coordinate without a natural unit is probed for one. BFGS steps follow, and
   mostly reach a point whose curvature is beyond doubt.
3. Otherwise, rounds alternate a probe of each coordinate with a descent in the units that the
   probes found. They end when a descent has stopped by itself and no probe improves on it.
4. If that ends at no maximum, the rounds run once more, from the start.

Where a variance ends at zero, a second descent starts from the opposite corner, with that variance
raised and the others lowered.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxssm.fit.convergence import (
    NEGLIGIBLE_GAIN,
    KnownCurvature,
    Status,
    decide_status,
    measure_curvature,
)
from jaxssm.fit.descent import BfgsInverse, LossAndGradient, descend
from jaxssm.fit.lanes import LaneArray, TreeT, select_lanes, take
from jaxssm.fit.objective import HostObjective, Objective, rounding_error
from jaxssm.fit.start import SearchState, find_units, probe_coordinates, rescale_to_data

# Takes a search and the number of steps that each lane has left. Returns it after one descent.
DescentFunction: TypeAlias = Callable[[SearchState, LaneArray], SearchState]
# The most steps of a search. As an int32 it is an argument of a program, not part of its key.
IterationLimit: TypeAlias = int | np.int32

_MAX_ROUNDS = 50
_ROOT_CURVATURE = 4.0  # a first guess for a root, to which the size of its gradient is added
_ROUGH_TOLERANCE = 1e-2  # the g'H g at which a rough descent ends
# In the opposite corner, the log of a variance that was at zero is `_LOG_RAISE` above where it
# begins to matter, and the logs of the variances that are lowered fall by `_LOG_DROP`.
_LOG_RAISE = 2.0
_LOG_DROP = 3.0
# The longest step of a coordinate that maps to a bounded set. Beyond it the loss may be flat.
_MAX_BOUNDED_STEP = 2.0


class SearchResult(NamedTuple):
    """The result of some searches. Each array has a leading axis of lanes, unless there is one
    search and that lane has been taken.

    Attributes:
        end_state: the state in which they ended.
        status: each one's `Status`.
        is_trusted: whether the curvature alone vouches for the status.
        values: (lanes, reported), what the loss function reports at the end.
        std_errors: the standard errors of those values.
        cov: (lanes, size, size), the inverse Hessian in the coordinates x.
    """

    end_state: SearchState
    status: LaneArray
    is_trusted: LaneArray
    values: LaneArray
    std_errors: LaneArray
    cov: LaneArray


class _RoundsLoop(NamedTuple):
    search: SearchState
    rounds: LaneArray
    is_done: LaneArray


class _CornersLoop(NamedTuple):
    best: SearchState
    next_start: SearchState
    turns: LaneArray


def _select_states(xp: ModuleType, condition: LaneArray, if_true: TreeT, if_false: TreeT) -> TreeT:
    """Applies `select_lanes` to each array of two states."""
    return jax.tree.map(lambda *leaves: select_lanes(xp, condition, *leaves), if_true, if_false)


def _guess_inverse_hessian(
    objective: HostObjective,
    evaluate: LossAndGradient,
    u: np.ndarray,
    gradient: LaneArray,
    scale: LaneArray,
) -> BfgsInverse:
    """Returns the first inverse Hessian of `_run_bfgs`, in its coordinates u, (lanes, size).

    A root has a natural unit, so its curvature is guessed. That of the other coordinates is
    measured by forward differences of the gradient.
    """
    num_lanes, size = u.shape
    hessian = np.eye(size) * (_ROOT_CURVATURE + np.abs(gradient))[:, None]
    non_roots = np.flatnonzero(~objective.is_log)
    if not len(non_roots):
        return BfgsInverse(np.eye(size) / hessian.sum(1)[:, None])
    units = np.where(objective.is_bounded, np.minimum(scale, 1), scale)
    steps = objective.eps**0.4 * units[:, non_roots]
    points = (u[:, None] + steps[..., None] * np.eye(size)[non_roots]).reshape(-1, size)
    _, gradients = evaluate(points, np.repeat(np.arange(num_lanes), len(non_roots)))
    differences = (gradients.reshape(num_lanes, -1, size) - gradient[:, None]) / steps[..., None]
    hessian[:, non_roots[:, None], non_roots] = differences[..., non_roots]
    return BfgsInverse.from_hessian(hessian)


def _run_bfgs(
    objective: HostObjective,
    search: SearchState,
    budget: LaneArray,
    gradient: LaneArray | None = None,
    is_rough: bool = False,
) -> SearchState:
    """Runs one BFGS descent from the host, and returns the search at its end.

    It moves a positive parameter by its root u, as x = x₀ + 2 log |u|, from u = 1. A maximum at
    zero is then an ordinary one, where in the logarithm it would take dozens of steps to approach.
    For every other coordinate, u is x.

    Args:
        budget: (lanes,), the most steps that each lane may take.
        gradient: in x, at the search's point, if it has been computed already.
        is_rough: whether to end early, at a loose tolerance.
    """
    is_log, is_bounded, eps = objective.is_log, objective.is_bounded, objective.eps
    all_lanes = np.arange(len(search.x))
    min_roots = np.where(is_log, eps**0.75, 0)
    max_steps = np.where(is_bounded, _MAX_BOUNDED_STEP, np.inf)

    def keep_roots_off_zero(u: np.ndarray) -> np.ndarray:
        return np.copysign(np.maximum(np.abs(u), min_roots), u)

    def to_x(u: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        return np.where(is_log, search.x[lanes] + np.log(u * u), u)

    def evaluate(u: np.ndarray, lanes: np.ndarray) -> tuple[LaneArray, LaneArray]:
        u = keep_roots_off_zero(u)
        point = objective.evaluate(to_x(u, lanes), search.problem[lanes])
        return point.loss, np.where(is_log, 2 * point.gradient / u, point.gradient)

    def limit_steps(u: np.ndarray) -> np.ndarray:
        return np.where(is_log, np.maximum(np.abs(u), 1), max_steps)

    first_u = np.where(is_log, 1.0, search.x)
    if gradient is None:
        _, u_gradient = evaluate(first_u, all_lanes)
    else:
        u_gradient = np.where(is_log, 2, 1) * gradient
    tolerance = _ROUGH_TOLERANCE if is_rough else min(4000 * eps, 1e-6)
    descent = descend(
        evaluate,
        all_lanes,
        (first_u, search.loss, u_gradient),
        _guess_inverse_hessian(objective, evaluate, first_u, u_gradient, search.scale),
        budget,
        tolerance=tolerance,
        eps=eps,
        limit_steps=limit_steps,
    )

    # The inverse Hessian gives each coordinate's standard error, which is its new unit.
    last_u = keep_roots_off_zero(descent.x)
    u_scale = np.sqrt(np.abs(np.diagonal(descent.inverse_hessian.matrix, axis1=1, axis2=2)))
    scale = np.where(is_log, 2 * u_scale / np.abs(last_u), u_scale)
    at_bound = is_bounded & (scale > 0.1 * eps**-0.2)
    usable_scale = np.where((scale > 0) & np.isfinite(scale), scale, search.scale)
    return SearchState(
        problem=search.problem,
        x=to_x(last_u, all_lanes),
        loss=descent.loss,
        scale=np.where(at_bound, 1, usable_scale),
        at_bound=at_bound,
        iterations=search.iterations + budget - descent.budget,
        finished=descent.has_ended(tolerance),
    )


def _has_variance_at_zero(objective: Objective, search: SearchState) -> LaneArray:
    """Returns whether each lane has finished with some positive parameter at zero."""
    return (search.at_bound & objective.is_log).any(axis=1) & search.finished


def _find_opposite_corner(objective: Objective, search: SearchState) -> LaneArray:
    """Returns coordinates, (lanes, size), from which a descent may reach another maximum.

    Variances often stand in for each other, as a level's does for a slope's, so that each has a
    local maximum with the other at zero. Here those at zero are raised until they matter. The
    others are lowered, but for the best determined of several.
    """
    xp = objective.xp
    is_zero = search.at_bound & objective.is_log
    is_positive = ~search.at_bound & objective.is_log
    scales = xp.where(is_positive, search.scale, xp.inf)
    has_one_positive = is_positive.sum(axis=1, keepdims=True) == 1
    is_lowered = is_positive & (has_one_positive | (scales > scales.min(axis=1, keepdims=True)))
    gradient = objective.evaluate(search.x, search.problem).gradient
    is_raised = is_zero & (gradient > 0)
    # Near zero the gradient in a log is proportional to the variance, so it is one at x − log g.
    raised_x = search.x + _LOG_RAISE - xp.log(gradient)
    return xp.where(is_raised, raised_x, search.x - _LOG_DROP * is_lowered)


def _descend_from_opposite_corner(
    objective: HostObjective, search: SearchState, get_budget: Callable[[SearchState], LaneArray]
) -> SearchState:
    """Descends from the opposite corner, and returns the better of that end and the search's."""

    def refine(lanes: SearchState) -> SearchState:
        return _run_bfgs(objective, lanes, get_budget(lanes))

    x = _find_opposite_corner(objective, search)
    loss, gradient, _ = objective.evaluate(x, search.problem)
    corner = search._replace(x=x, loss=loss)
    rival = _run_bfgs(objective, corner, get_budget(search), gradient, is_rough=True)
    is_better = rival.loss < search.loss - NEGLIGIBLE_GAIN
    rival = objective.apply_where(is_better, refine, rival)
    return _select_states(np, is_better & rival.finished, rival, search)


def _search_in_rounds(
    objective: Objective,
    search: SearchState,
    run_descent: DescentFunction,
    max_iterations: IterationLimit,
    has_units: LaneArray | bool = False,
) -> SearchState:
    """Alternates a probe of each coordinate with a descent, until the probes gain nothing.

    A search that `has_units` for its coordinates skips the probes of the first round.
    """
    xp = objective.xp

    def is_active(state: _RoundsLoop) -> LaneArray:
        return ~state.is_done & (state.rounds < _MAX_ROUNDS) & xp.isfinite(state.search.loss)

    def probe_all(lanes: SearchState) -> SearchState:
        return probe_coordinates(objective, lanes)

    def descend_keeping_units(lanes: SearchState) -> SearchState:
        return run_descent(lanes, max_iterations - lanes.iterations)._replace(scale=lanes.scale)

    def run_round(state: _RoundsLoop) -> _RoundsLoop:
        before = state.search
        needs_probes = (state.rounds > 0) | xp.logical_not(has_units)
        after = objective.apply_where(needs_probes, probe_all, before)
        noise = 1e-7 + 10 * rounding_error(after.loss, objective.eps)
        has_settled = before.finished & (before.loss - after.loss <= noise)
        is_done = has_settled | (after.iterations >= max_iterations)
        after = after._replace(finished=has_settled)
        after = objective.apply_where(~is_done, descend_keeping_units, after)
        return _RoundsLoop(after, state.rounds + 1, is_done)

    first = _RoundsLoop(search, 0 * search.problem, xp.zeros_like(search.finished))
    last = objective.loop(is_active, run_round, first)
    # A search that keeps gaining in every round has found no maximum, however long it may go on.
    return last.search._replace(finished=last.search.finished | ~last.is_done)


def _assess(objective: Objective, search: SearchState) -> SearchResult:
    """Returns the status, the values and their standard errors at the end of a search."""
    xp = objective.xp
    problem, scale = search.problem, search.scale
    perturbed = objective.evaluate(search.x, problem, objective.is_continuous)
    known_curvature = None
    if xp is np:
        known_curvature = KnownCurvature(search.at_bound & objective.is_log, perturbed.gradient)
    hessian = measure_curvature(
        objective, problem, search.x, search.loss, scale, search.at_bound, known_curvature
    )
    # If rounding errors in the data move the loss, the model has fitted the data exactly.
    is_exact_fit = ~(abs(perturbed.loss - search.loss) < 0.1 * objective.observed_periods[problem])
    status = decide_status(
        xp, search.loss, search.finished, hessian.at_maximum, is_exact_fit, hessian.is_uninformative
    )
    converged = status == Status.CONVERGED.value
    is_hopeless = (status == Status.INVALID_START.value) | (status == Status.EXACT_FIT.value)
    errors = xp.where(converged[:, None], hessian.std_errors, xp.nan)
    cov = hessian.inverse_hessian * scale[:, None] * scale[..., None]
    is_trusted = (converged & hessian.is_regular) | is_hopeless
    return SearchResult(search, status, is_trusted, perturbed.values, errors, cov)


def search_from_host(objective: HostObjective, max_iterations: int) -> SearchResult:
    """Runs the search of each of the objective's problems, for at most `max_iterations` steps."""
    size = len(objective.is_log)

    def get_budget(search: SearchState) -> np.ndarray:
        """Returns the most steps that one descent may take."""
        return np.minimum(max_iterations - search.iterations, 100 + 10 * size)

    def run_descent(search: SearchState, _iterations_left: LaneArray) -> SearchState:
        return _run_bfgs(objective, search, get_budget(search))

    def try_opposite_corner(search: SearchState) -> SearchState:
        return _descend_from_opposite_corner(objective, search, get_budget)

    def continue_in_rounds(outcome: SearchResult) -> SearchResult:
        search = _search_in_rounds(objective, outcome.end_state, run_descent, max_iterations)
        return _assess(objective, search)

    def restart_in_rounds(outcome: SearchResult) -> SearchResult:
        restart = take(start, outcome.end_state.problem)._replace(
            iterations=outcome.end_state.iterations
        )
        rival = continue_in_rounds(outcome._replace(end_state=restart))
        is_as_good = rival.end_state.loss < outcome.end_state.loss + NEGLIGIBLE_GAIN
        return _select_states(np, is_as_good, rival, outcome)

    with np.errstate(all="ignore"):
        start, gradient = rescale_to_data(objective, np.arange(len(objective.num_observed)), size)
        if objective.is_bounded.all():
            search = _run_bfgs(objective, start, get_budget(start), gradient)
        else:
            search = find_units(objective, start)
            search = _run_bfgs(objective, search, get_budget(search))
        is_in_corner = _has_variance_at_zero(objective, search)
        search = objective.apply_where(is_in_corner, try_opposite_corner, search)
        outcome = _assess(objective, search)
        outcome = objective.apply_where(~outcome.is_trusted, continue_in_rounds, outcome)
        has_failed = outcome.status == Status.NOT_A_MAXIMUM
        return objective.apply_where(has_failed, restart_in_rounds, outcome)


def search_on_device(
    objective: Objective, size: int, run_descent: DescentFunction, max_iterations: IterationLimit
) -> SearchResult:
    """Runs the search of one problem with `size` coordinates, within a trace.

    The rounds from the start and those from the opposite corner are two turns of one loop, so that
    they are compiled once.
    """
    xp = objective.xp

    def run_turn(state: _CornersLoop) -> _CornersLoop:
        best, start, turns = state
        has_units = (turns > 0) | objective.is_bounded.all()
        end = _search_in_rounds(objective, start, run_descent, max_iterations, has_units)
        is_better = (turns == 0) | (end.finished & (end.loss < best.loss - NEGLIGIBLE_GAIN))
        best = _select_states(xp, is_better, end, best)
        x = _find_opposite_corner(objective, best)
        corner = best._replace(
            x=x,
            scale=xp.where(objective.is_log, 1, best.scale),
            loss=objective.loss(x, best.problem),
            finished=xp.zeros_like(best.finished),
        )
        return _CornersLoop(best, corner, turns + 1)

    def is_active(state: _CornersLoop) -> LaneArray:
        best, _, turns = state
        return (turns == 0) | ((turns == 1) & _has_variance_at_zero(objective, best))

    start, _ = rescale_to_data(objective, xp.zeros(1, "int32"), size)
    first = _CornersLoop(start, start, turns=start.problem)  # The only problem's index is zero.
    return _assess(objective, objective.loop(is_active, run_turn, first).best)
