"""Maximum likelihood: EM to get near the top, then L-BFGS on the exact score.

L-BFGS leaves the factors' rotation free, since the triangular identification is nearly singular
whenever the first series are alike. Its coordinates are scaled by the information that the
E-step works out, and scaled again as that changes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxssm.factor import coordinates, dynamics, em
from jaxssm.factor.coordinates import Coordinates
from jaxssm.factor.dynamics import Params
from jaxssm.factor.panel import Panel
from jaxssm.factor.posterior import FactorPosterior
from jaxssm.fit.curvature import assess
from jaxssm.fit.minimize import Search
from jaxssm.linalg.small import matmul

_ROUND = 100  # iterations between scalings
_EM_GAIN = 1e-3  # for each series: EM hands over when a step gains less


class Estimate(NamedTuple):
    space: Coordinates  # with the estimate as its origin
    converged: bool
    history: list[float]  # the log-likelihood at the start, and after each iteration
    em_steps: int


@jax.jit
def _pull(space: Coordinates, x: Array, score: Params) -> Array:
    return jax.vjp(space.params, x)[1](score)[0]


def maximise(
    panel: Panel,
    start: Params,
    floor: np.ndarray,
    em_iterations: int,
    max_iterations: int,
    report: Callable[[str, float], None],
) -> Estimate:
    history: list[float] = []
    for params, value in em.em_steps(panel, start, floor):  # noqa: B007
        if not np.isfinite(value):
            raise ValueError(
                "The likelihood is not finite at the starting values. Look for series or "
                "regressors that are exact combinations of others."
            )
        history.append(value)
        report("EM", value)
        if len(history) > em_iterations or (
            len(history) > 1 and value - history[-2] < _EM_GAIN * len(floor)
        ):
            break
    em_steps, counts = len(history) - 1, np.asarray(panel.counts).sum(axis=1)
    # A squared score of s, in standard errors, leaves about s / 2 to gain.
    tolerance = max(1e-5, 30 * np.finfo(floor.dtype).eps * counts.sum())

    def evaluate(x: Any) -> tuple[float, np.ndarray]:
        x = x.astype(floor.dtype)
        found = em.expect(panel, space.params(x))
        latest[:] = [np.asarray(_pull(space, x, found.score), float)]
        if not np.isfinite(found.log_likelihood + latest[0].sum()):
            return 1e3 - history[-1], x.astype(float)  # which sends the line search back
        return -float(found.log_likelihood), -latest[0]

    def record(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        history.append(-intermediate_result.fun)
        report("L-BFGS", history[-1])
        if latest[0] @ latest[0] < tolerance / 4:
            raise StopIteration

    free, latest = jax.device_get(coordinates.to_free(params, floor)), [np.zeros(0)]
    while True:
        found = em.expect(panel, coordinates.from_free(free, floor))
        space, done = coordinates.scaled(free, floor, found, counts), len(history)
        slope = np.asarray(_pull(space, np.zeros(space.size, floor.dtype), found.score))
        budget = min(_ROUND, max_iterations - (done - 1 - em_steps))
        if slope @ slope < tolerance or budget <= 0:
            return Estimate(space, bool(slope @ slope < tolerance), history, em_steps)
        options = {"maxiter": budget, "maxcor": 40, "ftol": 0, "gtol": 0}
        best = scipy.optimize.minimize(
            evaluate,
            np.zeros(space.size),
            jac=True,
            method="L-BFGS-B",
            callback=record,
            options=options,
        )
        if len(history) == done or not history[-1] > history[done - 1]:
            # Variances at their floor make the likelihood too rough to show so small a gain.
            return Estimate(space, bool(slope @ slope < 100 * tolerance), history, em_steps)
        free = space.free(best.x.astype(floor.dtype))


@jax.jit
def standard_errors(panel: Panel, space: Coordinates) -> Params:
    """Of the identified parameters. A penalty on rotations, which move none of them, gives the
    curvature full rank."""
    origin, loadings = jnp.zeros(space.size), space.origin["loadings"]
    size = loadings.shape[1]
    units = np.eye(size * size).reshape(size, size, size, size)[np.triu_indices(size, 1)]
    turns = jnp.linalg.solve(space.roots["loadings"], matmul(loadings, units - units.mT)[..., None])
    turns = jnp.linalg.qr(turns.reshape(len(units), loadings.size).T)[0]

    def loss(x: Array) -> Array:
        penalty = 0.5 * jnp.sum(matmul(space.split(x)["loadings"].ravel(), turns) ** 2)
        return penalty - FactorPosterior(panel, space.params(x), first_order=True).log_likelihood

    def reported(x: Array) -> Array:
        return ravel_pytree(dynamics.identified(space.params(x))[0])[0]

    at_floor = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, bool), space.origin)
    at_floor["variances"] = jnp.exp(space.origin["variances"]) < 10 * space.floor[:, None]
    search = Search(
        origin, jnp.zeros(()), origin + 1, ravel_pytree(at_floor)[0], jnp.int32(0), jnp.bool_(True)
    )
    return ravel_pytree(space.params(origin))[1](assess(loss, search, reported, gain=0.05)[1])
