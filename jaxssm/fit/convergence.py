"""Tests by the curvature whether a search has reached a maximum, and gives standard errors."""

import enum
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxssm.fit.lanes import LaneArray
from jaxssm.fit.objective import Objective, rounding_error

# At a maximum, a Newton step would add less than this to the log-likelihood.
NEGLIGIBLE_GAIN = 1e-4


class Status(enum.IntEnum):
    """How a search ended. `STATUS_MESSAGES` says it in words."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    NOT_A_MAXIMUM = 2
    INVALID_START = 3
    EXACT_FIT = 4
    NO_INFORMATION = 5


STATUS_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.ITERATION_LIMIT: "not converged: it ran out of iterations. Raise max_iterations",
    Status.NOT_A_MAXIMUM: (
        "not converged: it stopped at a point that is not a maximum; the likelihood may be "
        "unbounded, or highest at the edge of where the model is valid"
    ),
    Status.INVALID_START: "not converged: there are no usable data, or no likelihood at the start",
    Status.EXACT_FIT: (
        "not converged: the model fits the data exactly, as it does a constant series, so the "
        "likelihood is unbounded"
    ),
    Status.NO_INFORMATION: (
        "not converged: the likelihood depends on none of the parameters; there may be too few data"
    ),
}


def decide_status(
    xp: ModuleType,
    loss: LaneArray,
    finished: LaneArray | np.bool_ | bool,
    at_maximum: LaneArray | np.bool_ | bool,
    is_exact_fit: LaneArray | np.bool_ | bool = False,
    is_uninformative: LaneArray | bool = False,
) -> LaneArray:
    """Returns each lane's `Status`, as an int32.

    Where several failures apply, the first of these counts: a loss that is not finite, an exact
    fit, no information, the limit of steps, and no maximum.

    Args:
        xp: the array library.
        loss: (lanes,), at the end of the search.
        finished: whether the search ended by itself, and not at its limit of steps.
        at_maximum: whether the likelihood has a maximum there.
        is_exact_fit: whether the loss depends on the data's rounding errors.
        is_uninformative: whether the loss depends on no parameter.
    """
    status = xp.where(at_maximum, Status.CONVERGED.value, Status.NOT_A_MAXIMUM.value)
    status = xp.where(finished, status, Status.ITERATION_LIMIT.value)
    status = xp.where(is_uninformative, Status.NO_INFORMATION.value, status)
    status = xp.where(is_exact_fit, Status.EXACT_FIT.value, status)
    return xp.where(xp.isfinite(loss), status, Status.INVALID_START.value).astype("int32")


class Curvature(NamedTuple):
    """What the Hessian of the loss shows, for each lane. It is measured in the units of `scale`.

    Attributes:
        at_maximum: whether it has the right sign, and a Newton step would gain next to nothing.
        is_uninformative: whether it is zero, and no coordinate is at a bound.
        is_regular: whether it agrees with the scales and the bounds that it was given, so that no
            plateau can be hiding a better point.
        std_errors: (lanes, reported), the delta-method standard errors of the reported values.
        inverse_hessian: (lanes, size, size), with zeros for the directions that are not curved.
    """

    at_maximum: LaneArray
    is_uninformative: LaneArray
    is_regular: LaneArray
    std_errors: LaneArray
    inverse_hessian: LaneArray


class KnownCurvature(NamedTuple):
    """Coordinates at a bound that need no differences. Both arrays are (lanes, size)."""

    is_known: LaneArray
    gradient: LaneArray  # For a logarithm that has run to its bound, this is its curvature too.


def _evaluate_neighbours(
    objective: Objective, problem: LaneArray, x: LaneArray, moves: LaneArray, skip: LaneArray | None
) -> tuple[LaneArray, LaneArray]:
    """Evaluates the loss at x plus and minus each row of `moves`, (lanes, size, size).

    Args:
        skip: (lanes, size), the moves to leave out, which get zeros. It works on the host only.

    Returns:
        The gradients, (lanes, 2, size, size), and the reported values, (lanes, 2, size, reported).
        The second axis is the sign of the move, and the third is the coordinate that moves.
    """
    xp = objective.xp
    num_lanes, size = x.shape
    points = (x[:, None] + xp.concatenate([moves, -moves], axis=1)).reshape(-1, size)
    point_problems = xp.repeat(problem, 2 * size)
    if skip is None:
        _, gradients, values = objective.evaluate(points, point_problems)
    else:
        is_needed = ~xp.tile(skip, 2).ravel()
        is_needed[0] = True  # At least one point must show how many values are reported.
        evaluated = objective.evaluate(points[is_needed], point_problems[is_needed])
        gradients = xp.zeros((len(points), evaluated.gradient.shape[1]))
        values = xp.zeros((len(points), evaluated.values.shape[1]))
        gradients[is_needed] = evaluated.gradient
        values[is_needed] = evaluated.values
    return (
        gradients.reshape(num_lanes, 2, size, size),
        values.reshape(num_lanes, 2, size, values.shape[1]),
    )


def measure_curvature(
    objective: Objective,
    problem: LaneArray,
    x: LaneArray,
    loss: LaneArray,
    scale: LaneArray,
    at_bound: LaneArray,
    known_curvature: KnownCurvature | None = None,
    max_gain: float = NEGLIGIBLE_GAIN,
) -> Curvature:
    """Measures the Hessian of the loss at x, and returns what it shows.

    The Hessian comes from central differences of the exact gradient g, with steps that are a small
    part of a standard error. That is accurate to about seven digits in float64, and compiles
    nothing new. With its eigenvalues c_k and eigenvectors v_k, a Newton step would gain
    Σ (g'v_k)² / (2 c_k), and a reported value with gradient j has the variance Σ (j'v_k)² / c_k.

    Coordinates that are at a bound are held fixed. A value that depends on nothing else, or on a
    direction without curvature, has no standard error.

    Args:
        problem: (lanes,), the index of each lane's problem.
        x: (lanes, size).
        loss: (lanes,), at x.
        scale: (lanes, size), each coordinate's unit: about a standard error.
        at_bound: (lanes, size).
        known_curvature: saves evaluations, on the host only.
        max_gain: the most that a Newton step may gain at a maximum.
    """
    xp, eps = objective.xp, objective.eps
    step = eps**0.25
    is_free = ~at_bound
    identity = xp.eye(x.shape[1], dtype=x.dtype)
    moves = step * scale[:, None] * identity
    skip = None if known_curvature is None else known_curvature.is_known
    gradients, values = _evaluate_neighbours(objective, problem, x, moves, skip)
    gradients = gradients * scale[:, None, None]

    hessian = (gradients[:, 0] - gradients[:, 1]) / (2 * step)
    diagonal = xp.diagonal(hessian, axis1=1, axis2=2)
    gradient = xp.diagonal(gradients[:, 0] + gradients[:, 1], axis1=1, axis2=2) / 2
    if known_curvature is not None:
        diagonal = xp.where(known_curvature.is_known, known_curvature.gradient, diagonal)
        gradient = xp.where(known_curvature.is_known, known_curvature.gradient, gradient)
    hessian = xp.where(is_free[:, None] & is_free[..., None], (hessian + hessian.mT) / 2, identity)
    is_finite = xp.isfinite(hessian).all(axis=(1, 2))
    curvatures, directions = xp.linalg.eigh(xp.where(is_finite[:, None, None], hessian, -identity))

    # The test of a maximum. The curvatures are in ascending order.
    min_curvature = 10 * eps**0.5
    finite_gradient = xp.where(xp.isfinite(gradient), gradient, 1)
    slopes = xp.sum(finite_gradient[..., None] * directions, axis=1)
    newton_gain = 0.5 * xp.sum(slopes**2 / xp.maximum(curvatures, min_curvature), axis=1)
    at_maximum = (newton_gain <= max_gain + 10 * rounding_error(loss, eps)) & (
        curvatures[:, 0] > -step
    )
    is_curved = curvatures > min_curvature
    # Towards a bound the loss flattens from above. On a false plateau it does so from below.
    matches_scale = xp.where(at_bound, diagonal > 0, (diagonal > 1e-2) & (diagonal < 1e6))
    is_regular = matches_scale.all(axis=1) & (curvatures[:, 0] > 1e-3)

    # The delta method. The weights are (j'v_k)², as (lanes, reported, size).
    jacobian = xp.where(is_free[..., None], values[:, 0] - values[:, 1], 0) / (2 * step)
    weights = _multiply_matrices(xp, jacobian.mT, directions) ** 2
    variances = xp.where(is_curved, 1 / curvatures, 0)[:, None]
    total_weight = weights.sum(axis=2)
    uncurved_weight = xp.sum(weights * ~is_curved[:, None], axis=2)
    is_identified = (total_weight > 0) & (uncurved_weight <= step * total_weight)
    errors = xp.where(is_identified, xp.sqrt(xp.sum(weights * variances, axis=2)), xp.nan)

    has_no_curvature = is_finite & (abs(curvatures) <= min_curvature).all(axis=1)
    is_uninformative = has_no_curvature & (abs(gradient) <= min_curvature).all(axis=1)
    inverse_hessian = _multiply_matrices(xp, directions * variances, directions.mT)
    return Curvature(at_maximum, is_uninformative, is_regular, errors, inverse_hessian)


def _multiply_matrices(xp: ModuleType, left: LaneArray, right: LaneArray) -> LaneArray:
    """Returns `left @ right` at full precision, which is not JAX's default on every device."""
    if xp.__name__ == "numpy":
        return left @ right
    return xp.matmul(left, right, precision="highest")
