"""Maximum likelihood: EM to get near the maximum, then the shared descent on the exact score.

The descent leaves the factors' rotation free, since the triangular identification is nearly
singular whenever the first series are alike. Its coordinates are scaled by the information that
the E-step works out, and scaled again as that changes. There are too many for a Hessian, so that
information also stands in for one in the test of convergence.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.factor import coordinates, dynamics, em
from jaxssm.factor.blocks import FactorBlocks
from jaxssm.factor.coordinates import Coordinates
from jaxssm.factor.dynamics import JaxParams, NumpyParams
from jaxssm.fit.convergence import Status, decide_status, measure_curvature
from jaxssm.fit.descent import DescentState, LbfgsInverse, descend
from jaxssm.fit.objective import Evaluation, Objective
from jaxssm.fit.space import Space, flatten_parameters
from jaxssm.native import axes
from jaxssm.programs.cache import run

_ITERATIONS_PER_ROUND = 200  # The coordinates are scaled again after each round.
_MAX_SLOW_ROUNDS = 5  # rounds in a row that gain next to nothing
_MIN_EM_GAIN = 1e-3  # for each series: EM hands over to the descent when a step gains less


class FactorEstimate(NamedTuple):
    """Where the search ended, and how it got there."""

    space: Coordinates  # with the estimate as its origin
    status: Status
    history: list[float]  # the log-likelihood at the start, and after each iteration
    num_em_steps: int


def _score_in_free(free: JaxParams, floor: Array, score: JaxParams) -> JaxParams:
    """Returns the score in the free parameters, from that in the model's."""
    _, pull_back = axes.vjp(lambda free: coordinates.from_free(free, floor), free)
    (free_score,) = pull_back(score)
    return free_score


def _loss_slope(
    space: Coordinates, free: NumpyParams, expectation: em.Expectation[np.ndarray]
) -> np.ndarray:
    """Returns the slope of minus the log-likelihood, in the coordinates of the space."""
    free_score = run(_score_in_free, free, space.floor, expectation.score)
    scaled_score = {
        name: np.einsum("bi,bij->bj", np.asarray(slope), space.roots[name])
        for name, slope in free_score.items()
    }
    return -flatten_parameters(scaled_score).astype(float)


def _evaluate_loss(
    objective: em.FactorObjective, space: Coordinates, x: np.ndarray
) -> tuple[float, np.ndarray, NumpyParams]:
    """Returns minus the log-likelihood at x, its slope, and the parameters there."""
    free = space.free_at(x.astype(space.floor.dtype))
    params = coordinates.from_free(free, space.floor)
    expectation = objective.expect(params)
    return -float(expectation.log_likelihood), _loss_slope(space, free, expectation), params


def _run_em(
    objective: em.FactorObjective,
    start: NumpyParams,
    floor: np.ndarray,
    blocks: FactorBlocks,
    max_steps: int,
    report: Callable[[float], None],
) -> NumpyParams:
    """Returns the parameters at which EM slows down, or has taken `max_steps`."""
    previous_log_likelihood = -np.inf
    steps = em.em_steps(objective, start, floor, blocks)
    for num_steps, (params, log_likelihood) in enumerate(steps):  # noqa: B007
        if not np.isfinite(log_likelihood):
            raise ValueError(
                "The likelihood is not finite at the starting values. Look for series or "
                "regressors that are exact combinations of others, and drop them. If you passed "
                "init, check that its autoregressions are stationary."
            )
        report(log_likelihood)
        gain = log_likelihood - previous_log_likelihood
        if num_steps >= max_steps or gain < _MIN_EM_GAIN * len(floor):
            break
        previous_log_likelihood = log_likelihood
    return params


def _shrink_from_unit_roots(params: NumpyParams) -> NumpyParams:
    """Returns the parameters with the eigenvalues of Φ and ψ shrunk a little.

    EM may end within rounding of a unit root, where the descent has no coordinates.
    """
    factor_ar = params["factor_ar"]
    idiosyncratic_ar = params["idiosyncratic_ar"]
    max_lags = max(len(factor_ar), idiosyncratic_ar.shape[1])
    shrinkage = 0.999 ** np.arange(1, 1 + max_lags, dtype=factor_ar.dtype)
    return params | {
        "factor_ar": factor_ar * shrinkage[: len(factor_ar), None, None],
        "idiosyncratic_ar": idiosyncratic_ar * shrinkage[: idiosyncratic_ar.shape[1]],
    }


def _is_exact_fit(params: NumpyParams, score: NumpyParams, counts: np.ndarray) -> bool:
    """Returns whether the likelihood still gains much as all the noise shrinks.

    It does so where the floor of the variances is all that bounds it.
    """
    name = "obs_cov" if "obs_cov" in score else "obs_var"
    gain_from_shrinking = -np.sum(score[name] * params[name])
    return gain_from_shrinking > 0.1 * counts.min()


@np.errstate(all="ignore")
def maximise(
    objective: em.FactorObjective,
    start: NumpyParams,
    floor: np.ndarray,
    blocks: FactorBlocks,
    em_iterations: int,
    max_iterations: int,
    report: Callable[[str, float], None],
) -> FactorEstimate:
    """Returns the local maximum that EM and then L-BFGS reach from `start`.

    Args:
        floor: (N,), the least of each noise variance. Its dtype is that of the computation.
        em_iterations: the most steps of EM.
        max_iterations: the most steps of L-BFGS.
        report: is called with the method and the log-likelihood, at the start and after each step.
    """
    history: list[float] = []

    def record(method: str, log_likelihood: float) -> None:
        history.append(log_likelihood)
        report(method, log_likelihood)

    # The descent works on many problems at once. Here its leading axis has length one.
    def record_accepted_step(state: DescentState) -> None:
        if not state.refusals[0]:
            record("L-BFGS", -float(state.loss[0]))

    def evaluate(x: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loss, slope, _ = _evaluate_loss(objective, space, x[0])
        return np.array([loss]), slope[None]

    em_params = _run_em(
        objective, start, floor, blocks, em_iterations, functools.partial(record, "EM")
    )
    num_em_steps = len(history) - 1
    free = coordinates.to_free(em_params, floor)
    if not np.isfinite(flatten_parameters(free)).all():
        free = coordinates.to_free(_shrink_from_unit_roots(em_params), floor)

    counts = np.asarray(objective.panel.counts).sum(axis=1)
    eps = float(np.finfo(floor.dtype).eps)
    # A squared score of s, in standard errors, leaves about s / 2 to gain.
    tolerance = max(1e-5, 30 * eps * counts.sum())
    is_stuck = False
    slow_rounds = 0
    while True:
        free = {name: np.asarray(array, floor.dtype) for name, array in free.items()}
        params = coordinates.from_free(free, floor)
        expectation = objective.expect(params)
        space = coordinates.scale_by_information(free, floor, expectation, counts, blocks)
        loss = -np.array([expectation.log_likelihood], float)
        slope = _loss_slope(space, free, expectation)
        num_descent_steps = len(history) - 1 - num_em_steps
        budget = min(_ITERATIONS_PER_ROUND, max_iterations - num_descent_steps)

        # A search that gains no more is judged less strictly. Variances near their floor make the
        # likelihood rough, and more curved than the E-step's information says.
        has_stalled = is_stuck or slow_rounds >= _MAX_SLOW_ROUNDS
        is_at_maximum = slope @ slope < (100 if has_stalled else 1) * tolerance
        if is_at_maximum or has_stalled or budget <= 0:
            has_finished = is_at_maximum or is_stuck or slow_rounds > 0
            is_exact = has_finished and _is_exact_fit(params, expectation.score, counts)
            (status,) = decide_status(np, loss, has_finished, is_at_maximum, is_exact)
            return FactorEstimate(space, Status(status), history, num_em_steps)

        descent = descend(
            evaluate,
            np.zeros(1, int),
            (np.zeros((1, space.size)), loss, slope[None]),
            LbfgsInverse.identity(space.size),
            np.array([budget]),
            tolerance=tolerance / 4,
            eps=eps,
            report=record_accepted_step,
        )
        free = space.free_at(descent.x[0])
        is_stuck = not descent.loss[0] < loss[0]
        has_gained_little = loss[0] - descent.loss[0] < 10 * tolerance
        # A round that `max_iterations` cut short says nothing of the search's pace.
        was_whole_round = budget == _ITERATIONS_PER_ROUND or descent.budget[0] > 0
        slow_rounds = slow_rounds + 1 if has_gained_little and was_whole_round else 0


def _rotation_directions(space: Coordinates, blocks: FactorBlocks) -> np.ndarray:
    """Returns orthonormal columns that span the rotations of the loadings within each block.

    They are in the coordinates of the space, with a column for each pair of factors in a block.
    """
    loadings = space.origin["loadings"]
    size = loadings.shape[1]
    unit_matrices = np.eye(size * size).reshape(size, size, size, size)
    pair_units = unit_matrices[np.triu(blocks.is_same_block, 1)]
    loading_changes = loadings @ (pair_units - pair_units.mT)
    steps = np.linalg.pinv(space.roots["loadings"]) @ loading_changes[..., None]
    directions = np.zeros((space.size, len(pair_units)))
    loading_indices = space.split(np.arange(space.size))["loadings"].ravel()
    directions[loading_indices] = np.linalg.qr(steps.reshape(len(pair_units), loadings.size).T).Q
    return directions


class _IdentifiedLoss(Objective):
    """The loss, which reports the identified parameters.

    A penalty on rotations, which move none of those, gives its curvature full rank.
    """

    def __init__(
        self, objective: em.FactorObjective, space: Coordinates, blocks: FactorBlocks
    ) -> None:
        self.eps = float(jnp.finfo(float).eps)
        self._objective = objective
        self._space = space
        self._blocks = blocks
        self._rotations = _rotation_directions(space, blocks)

    def evaluate(self, x: np.ndarray, index: np.ndarray, perturb_y: bool = False) -> Evaluation:
        losses, slopes, reports = [], [], []
        for row in x:
            loss, slope, params = _evaluate_loss(self._objective, self._space, row)
            identified_params, _ = dynamics.identify_factors(params, self._blocks)
            losses.append(loss)
            slopes.append(slope)
            reports.append(flatten_parameters(identified_params))
        angles = x @ self._rotations
        penalties = 0.5 * np.sum(angles**2, axis=1)
        penalty_slopes = angles @ self._rotations.T
        return Evaluation(losses + penalties, slopes + penalty_slopes, np.array(reports, float))


@np.errstate(all="ignore")
def standard_errors(
    objective: em.FactorObjective, space: Coordinates, blocks: FactorBlocks
) -> NumpyParams:
    """Returns the standard errors of the identified parameters at the origin of the space.

    They are NaN unless that is a maximum. A variance near its floor is held fixed.
    """
    is_at_floor = {name: np.zeros(array.shape, bool) for name, array in space.origin.items()}
    is_at_floor["variances"] = np.exp(space.origin["variances"]) < 10 * space.floor[:, None]
    is_fixed = flatten_parameters(is_at_floor)[None]
    origin = np.zeros((1, space.size))
    scales = np.ones((1, space.size))
    loss = _IdentifiedLoss(objective, space, blocks)
    at_origin = measure_curvature(
        loss, np.zeros(1, int), origin, np.zeros(1), scales, is_fixed, max_gain=0.05
    )
    errors = np.where(at_origin.at_maximum[0], at_origin.std_errors[0], np.nan)
    shapes = {name: array.shape for name, array in space.params_at(origin[0]).items()}
    return Space({}, shapes).split_by_name(errors)
