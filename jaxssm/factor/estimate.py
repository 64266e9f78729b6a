"""Maximum likelihood: EM to get near the top, then the shared descent on the exact score.

The descent leaves the factors' rotation free, since the triangular identification is nearly
singular whenever the first series are alike. Its coordinates are scaled by the information that
the E-step works out, and scaled again as that changes. There are too many for a Hessian, so that
information also stands in for one in the verdict.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.factor import coordinates, dynamics, em
from jaxssm.factor.blocks import Blocks
from jaxssm.factor.coordinates import Coordinates
from jaxssm.factor.dynamics import Params
from jaxssm.fit.descent import Descent, Limited, descend
from jaxssm.fit.objective import Objective, Point
from jaxssm.fit.space import Space, joined
from jaxssm.fit.verdict import Status, curvature, verdict
from jaxssm.native import axes
from jaxssm.programs.cache import run

_ROUND = 200  # iterations between scalings
_MOST_STALLS = 5  # rounds in a row that gain next to nothing
_EM_GAIN = 1e-3  # for each series: EM hands over when a step gains less


class Estimate(NamedTuple):
    space: Coordinates  # with the estimate as its origin
    status: Status
    history: list[float]  # the log-likelihood at the start, and after each iteration
    em_steps: int


def _pull(free: Params, floor: Array, score: Params) -> Params:
    return axes.vjp(lambda free: coordinates.from_free(free, floor), free)[1](score)[0]


def _slope(space: Coordinates, free: Params, expectation: em.Expectation) -> np.ndarray:
    """Of the loss, in the coordinates of the space."""
    pulled = run(_pull, free, space.floor, expectation.score)
    parts = {k: np.einsum("bi,bij->bj", np.asarray(v), space.roots[k]) for k, v in pulled.items()}
    return -joined(parts).astype(float)


def _loss(
    target: em.Objective, space: Coordinates, x: np.ndarray
) -> tuple[float, np.ndarray, Params]:
    """With its slope, and the parameters."""
    free = space.free(x.astype(space.floor.dtype))
    params = coordinates.from_free(free, space.floor)
    expectation = target.expect(params)
    return -float(expectation.log_likelihood), _slope(space, free, expectation), params


def _by_em(
    target: em.Objective,
    start: Params,
    floor: np.ndarray,
    blocks: Blocks,
    most: int,
    report: Callable[[float], None],
) -> Params:
    last = -np.inf
    for steps, (params, value) in enumerate(em.em_steps(target, start, floor, blocks)):  # noqa: B007
        if not np.isfinite(value):
            raise ValueError(
                "The likelihood is not finite at the starting values. Look for series or "
                "regressors that are exact combinations of others."
            )
        report(value)
        if steps >= most or value - last < _EM_GAIN * len(floor):
            break
        last = value
    return params


def _off_unit_roots(params: Params) -> Params:
    """EM may end within rounding of one, where the descent has no coordinates."""
    common, idiosyncratic = params["factor_ar"], params["idiosyncratic_ar"]
    shrunk = 0.999 ** np.arange(1, 1 + max(len(common), idiosyncratic.shape[1]), dtype=common.dtype)
    return params | {
        "factor_ar": common * shrunk[: len(common), None, None],
        "idiosyncratic_ar": idiosyncratic * shrunk[: idiosyncratic.shape[1]],
    }


@np.errstate(all="ignore")
def maximise(
    target: em.Objective,
    start: Params,
    floor: np.ndarray,
    blocks: Blocks,
    em_iterations: int,
    max_iterations: int,
    report: Callable[[str, float], None],
) -> Estimate:
    history: list[float] = []

    def record(method: str, value: float) -> None:
        history.append(value)
        report(method, value)

    def after_step(state: Descent) -> None:
        if not state.refusals[0]:
            record("L-BFGS", -float(state.loss[0]))

    def evaluate(x: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loss, slope, _ = _loss(target, space, x[0])
        return np.array([loss]), slope[None]

    params = _by_em(target, start, floor, blocks, em_iterations, lambda value: record("EM", value))
    em_steps, counts = len(history) - 1, np.asarray(target.panel.counts).sum(axis=1)
    # A squared score of s, in standard errors, leaves about s / 2 to gain.
    eps = float(np.finfo(floor.dtype).eps)
    tolerance, stuck, stalls = max(1e-5, 30 * eps * counts.sum()), False, 0
    free = coordinates.to_free(params, floor)
    if not np.isfinite(joined(free)).all():
        free = coordinates.to_free(_off_unit_roots(params), floor)
    while True:
        free = {name: np.asarray(value, floor.dtype) for name, value in free.items()}
        expectation = target.expect(coordinates.from_free(free, floor))
        space = coordinates.scaled(free, floor, expectation, counts, blocks)
        loss = -np.array([expectation.log_likelihood], float)
        slope = _slope(space, free, expectation)
        budget = min(_ROUND, max_iterations - (len(history) - 1 - em_steps))
        # A search that gains no more is judged less strictly. Variances near their floor make the
        # likelihood rough, and more curved than the E-step's information says.
        has_stalled = stuck or stalls >= _MOST_STALLS
        at_maximum = slope @ slope < (100 if has_stalled else 1) * tolerance
        if at_maximum or has_stalled or budget <= 0:
            # Where the variances' floor is all that bounds the likelihood, it gains by every
            # halving.
            noise = "obs_cov" if "obs_cov" in expectation.score else "obs_var"
            halving = -np.sum(expectation.score[noise] * coordinates.from_free(free, floor)[noise])
            finished = at_maximum or stuck or stalls > 0
            status = verdict(
                np, loss, finished, at_maximum, finished and halving > 0.1 * counts.min()
            )
            return Estimate(space, Status(status[0]), history, em_steps)
        end = descend(
            evaluate,
            np.zeros(1, int),
            (np.zeros((1, space.size)), loss, slope[None]),
            Limited.identity(space.size),
            np.array([budget]),
            tolerance=tolerance / 4,
            eps=eps,
            report=after_step,
        )
        free, stuck = space.free(end.x[0]), not end.loss[0] < loss[0]
        slow = loss[0] - end.loss[0] < 10 * tolerance and (budget == _ROUND or end.budget[0] > 0)
        stalls = (stalls + 1) * int(slow)


class _Identified(Objective):
    """The loss, which reports the identified parameters. A penalty on rotations, which move none
    of them, gives its curvature full rank."""

    def __init__(self, target: em.Objective, space: Coordinates, blocks: Blocks) -> None:
        self._target, self._space, self.eps = target, space, float(jnp.finfo(float).eps)
        loadings, self._blocks = space.origin["loadings"], blocks
        size = loadings.shape[1]
        units = np.eye(size * size).reshape(size, size, size, size)[np.triu(blocks.linked, 1)]
        turns = np.linalg.pinv(space.roots["loadings"]) @ (loadings @ (units - units.mT))[..., None]
        self._turns = np.zeros((space.size, len(units)))
        places = space.split(np.arange(space.size))["loadings"].ravel()
        self._turns[places] = np.linalg.qr(turns.reshape(len(units), loadings.size).T)[0]

    def evaluate(self, x: np.ndarray, index: np.ndarray, shaken: bool = False) -> Point:
        losses, slopes, params = zip(
            *(_loss(self._target, self._space, row) for row in x), strict=True
        )
        values = [joined(dynamics.identified(trial, self._blocks)[0]) for trial in params]
        turned = x @ self._turns
        penalties = 0.5 * np.sum(turned**2, axis=1)
        return Point(losses + penalties, slopes + turned @ self._turns.T, np.array(values, float))


@np.errstate(all="ignore")
def standard_errors(target: em.Objective, space: Coordinates, blocks: Blocks) -> Params:
    """Of the identified parameters."""
    at_floor: Any = {name: np.zeros(value.shape, bool) for name, value in space.origin.items()}
    at_floor["variances"] = np.exp(space.origin["variances"]) < 10 * space.floor[:, None]
    origin, first = np.zeros((1, space.size)), np.zeros(1, int)
    objective, flat = _Identified(target, space, blocks), joined(at_floor)[None]
    at_origin = curvature(objective, first, origin, np.zeros(1), origin + 1, flat, gain=0.05)
    shapes = {name: value.shape for name, value in space.params(origin[0]).items()}
    return Space({}, shapes).by_name(np.where(at_origin.at_maximum[0], at_origin.errors[0], np.nan))
