"""Judges the end of a search by the curvature there, and gives standard errors."""

import enum
from typing import Any, NamedTuple

from jaxssm.fit.objective import Objective, rounding

GAIN = 1e-4  # At a maximum, a Newton step would add less than this.


class Status(enum.IntEnum):
    CONVERGED = 0
    ITERATION_LIMIT = 1
    NOT_A_MAXIMUM = 2
    INVALID_START = 3
    EXACT_FIT = 4
    NO_INFORMATION = 5


MESSAGES = {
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


def verdict(
    xp: Any, loss: Any, finished: Any, at_maximum: Any, exact: Any = False, blank: Any = False
) -> Any:
    """Each lane's `Status`.

    Args:
        finished: whether the search ended by itself.
        exact: whether the loss depends on the data's rounding errors.
        blank: whether it depends on no parameter.
    """
    status = xp.where(at_maximum, Status.CONVERGED.value, Status.NOT_A_MAXIMUM.value)
    status = xp.where(finished, status, Status.ITERATION_LIMIT.value)
    status = xp.where(blank, Status.NO_INFORMATION.value, status)
    status = xp.where(exact, Status.EXACT_FIT.value, status)
    return xp.where(xp.isfinite(loss), status, Status.INVALID_START.value).astype("int32")


class Curvature(NamedTuple):
    """What a Hessian says. It is in the units of `scale`.

    Attributes:
        at_maximum: whether it has the right sign, and a Newton step would gain next to nothing.
        blank: whether it is zero, and no coordinate is at a bound.
        regular: whether it agrees with the scales and the bounds that it was given, so that no
            plateau can be hiding a better point.
        errors: the delta-method standard errors of the reported values.
        inverse: of the Hessian, with zeros for the directions that are not curved.
    """

    at_maximum: Any
    blank: Any
    regular: Any
    errors: Any
    inverse: Any


def curvature(
    objective: Objective,
    index: Any,
    x: Any,
    loss: Any,
    scale: Any,
    flat: Any,
    known: tuple[Any, Any] | None = None,
    gain: float = GAIN,
) -> Curvature:
    """From central differences of the exact score, with steps that are a small part of a standard
    error. That is accurate to about seven digits in float64, and compiles nothing new.

    Coordinates that are `flat`, at a bound, are held fixed. A value that depends on nothing else,
    or on a direction without curvature, has no standard error.

    Args:
        known: on the host: flat coordinates that need no differences, and their curvatures.
    """
    xp, (lanes, size), eps = objective.xp, x.shape, objective.eps
    step, free, identity = eps**0.25, ~flat, xp.eye(size, dtype=x.dtype)
    moves = step * scale[:, None] * identity
    points = x[:, None] + xp.concatenate([moves, -moves], axis=1)
    points, owners = points.reshape(-1, size), xp.repeat(index, 2 * size)
    if known is None:
        slopes, values = objective.evaluate(points, owners)[1:]
    else:
        needed = ~xp.tile(known[0], 2).ravel()
        needed[0] = True
        found = objective.evaluate(points[needed], owners[needed])
        slopes, values = (xp.zeros((len(points), own.shape[1])) for own in found[1:])
        slopes[needed], values[needed] = found[1:]
    slopes = slopes.reshape(lanes, 2, size, size) * scale[:, None, None]
    values = values.reshape(lanes, 2, size, values.shape[1])
    hessian = (slopes[:, 0] - slopes[:, 1]) / (2 * step)
    own = xp.diagonal(hessian, axis1=1, axis2=2)
    slope = xp.diagonal(slopes[:, 0] + slopes[:, 1], axis1=1, axis2=2) / 2
    if known is not None:
        own, slope = (xp.where(*known, measured) for measured in (own, slope))
    hessian = xp.where(free[:, None] & free[..., None], (hessian + hessian.mT) / 2, identity)
    finite = xp.isfinite(hessian).all(axis=(1, 2))
    curvatures, directions = xp.linalg.eigh(xp.where(finite[:, None, None], hessian, -identity))

    least = 10 * eps**0.5
    along = xp.sum(xp.where(xp.isfinite(slope), slope, 1)[..., None] * directions, axis=1)
    remaining = 0.5 * xp.sum(along**2 / xp.maximum(curvatures, least), axis=1)
    at_maximum = (remaining <= gain + 10 * rounding(loss, eps)) & (curvatures[:, 0] > -step)
    curved = curvatures > least
    # Towards a bound the loss flattens from above. On a false plateau it does so from below.
    fitting = xp.where(flat, own > 0, (own > 1e-2) & (own < 1e6)).all(axis=1)
    regular = fitting & (curvatures[:, 0] > 1e-3)

    jacobian = xp.where(free[..., None], values[:, 0] - values[:, 1], 0) / (2 * step)
    weights = _product(xp, jacobian.mT, directions) ** 2
    inverses = xp.where(curved, 1 / curvatures, 0)[:, None]
    total = weights.sum(axis=2)
    defined = (total > 0) & (xp.sum(weights * ~curved[:, None], axis=2) <= step * total)
    errors = xp.where(defined, xp.sqrt(xp.sum(weights * inverses, axis=2)), xp.nan)
    blank = finite & (abs(curvatures) <= least).all(axis=1) & (abs(slope) <= least).all(axis=1)
    inverse = _product(xp, directions * inverses, directions.mT)
    return Curvature(at_maximum, blank, regular, errors, inverse)


def _product(xp: Any, a: Any, b: Any) -> Any:
    return a @ b if xp.__name__ == "numpy" else xp.matmul(a, b, precision="highest")
