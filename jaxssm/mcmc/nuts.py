"""NumPyro's NUTS as a block, from the mode of the posterior and the curvature there.

A variance moves as (unit × softplus(u))², with a unit of about the error of its root. In its log,
the posterior would have a long tail to the left and a wall to the right, which call for short steps
and many of them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import Params
from jaxssm.fit.mle import maximise
from jaxssm.fit.objective import Data
from jaxssm.fit.search import Found
from jaxssm.fit.space import Space, joined
from jaxssm.fit.verdict import Status
from jaxssm.linalg.small import mm
from jaxssm.linalg.solving import cholesky
from jaxssm.mcmc.context import Block, Context, Update, Values
from jaxssm.native import axes, random
from jaxssm.programs.cache import run
from jaxssm.unstable import (
    IntegratorState,
    build_tree,
    dual_averaging,
    euclidean_kinetic_energy,
    velocity_verlet,
)

_ACCEPTANCE = 0.88
_MOST_DENSE = 64  # coordinates, beyond which the metric learns only their scales
MOST_STEPS = 200  # of the search for the mode


class NegativeLogPosterior(NamedTuple):
    """The loss whose minimum is the mode, as a `Target`."""

    context: Callable[..., Any]  # from `arguments`, y and values
    arguments: Any
    space: Space
    others: Values
    reports: bool = False  # whether it gives the values at x

    def __call__(self, x: Array, data: Data) -> tuple[Array, Array]:
        context = self.context(self.arguments, *data, self.others)
        values = joined(self.space.constrain(x)) if self.reports else x[:0]
        return _potential(context, self.space, x).astype(x.dtype), values


def _potential(context: Context, space: Space, x: Array) -> Array:
    return -context.with_values(space.constrain(x)).log_density(
        False, list(space.shapes)
    ) - space.log_jacobian(x)


class Peak(NamedTuple):
    """A Gaussian near the posterior of some sites, in the coordinates that NUTS moves."""

    space: Space
    units: Any  # of the roots of variances; zero for other coordinates
    mean: Any
    cov: Any


def find_mode(
    context: Callable[..., Any], arguments: Any, y: np.ndarray, space: Space, start: Params
) -> Values:
    """Of all the sites; or `start`, if the density has no highest point."""
    target = NegativeLogPosterior(context, arguments, space, {}, reports=True)
    first = joined(start).astype(jnp.result_type(float))
    search = maximise(target, (y,), first, MOST_STEPS, None, False)
    return space.by_name(search.values) if search.status == Status.CONVERGED else start


def find_peak(
    context: Callable[..., Any],
    arguments: Any,
    y: np.ndarray,
    space: Space,
    start: Params,
    may_be_unbounded: bool = False,
) -> Peak | None:
    """For the sites of `space`, with the others at `start`. None if there is no density there.

    Args:
        may_be_unbounded: as a hierarchical prior's density is, where its spread goes to zero. If
            no mode is found, the chains then begin at `start`, not in that funnel.
    """
    own = joined({name: start[name] for name in space.shapes})
    others = {name: value for name, value in start.items() if name not in space.shapes}
    found = maximise(
        NegativeLogPosterior(context, arguments, space, others), (y,), own, MOST_STEPS, None, False
    )
    if found.status == Status.INVALID_START:
        return None
    is_lost = np.asarray(found.status != Status.CONVERGED and may_be_unbounded)
    x = unconstrained(space, own) if is_lost else found.search.x
    return Peak(space, *(part.astype(own.dtype) for part in peak_moments(space, found, x, is_lost)))


def unconstrained(space: Space, values: np.ndarray) -> np.ndarray:
    return np.asarray(run(Space.unconstrain, space, space.by_name(values)))


def peak_moments(
    space: Space, end: Found, x: np.ndarray, is_lost: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The arrays of a `Peak` at x, from the end of one search or of many. One that `is_lost` has
    not found a mode."""
    logs, identity = space.kinds()[1], np.eye(x.shape[-1])
    is_sound = np.asarray((end.status == Status.CONVERGED) & end.trusted)[..., None, None]
    cov = np.where(is_sound, end.cov, identity * np.minimum(end.search.scale, 1)[..., None] ** 2)
    cov = np.where(is_lost[..., None, None], identity / 4, cov)
    spread = np.minimum(np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1)), 4)
    units = np.exp(np.where(logs, x, 0) / 2) * spread / 2
    ratio = 2 / spread  # of the root to its unit
    u = ratio + np.log(-np.expm1(-ratio))
    slope = np.where(logs, ratio / 2 / -np.expm1(-ratio), 1)
    return logs * units, np.where(logs, u, x), cov * slope[..., None] * slope[..., None, :]


class _Tuning(NamedTuple):
    u: Array
    mean: Array
    cov: Array
    averaging: Any  # of the log of the step size


class Nuts(Block):
    """Moves the sites of a peak, which no other block may move, with the states integrated out."""

    given_states = False

    def __init__(self, peak: Peak) -> None:
        super().__init__(list(peak.space.shapes))
        self._peak, self._logs = peak, peak.space.kinds()[1]

    def _coordinates(self, u: Array) -> tuple[Array, Array]:
        """Those of the space, and the log of the Jacobian but for a constant."""
        own = jnp.where(self._logs, u, 0)
        root = jnp.maximum(own, 0) + jnp.log1p(jnp.exp(-jnp.abs(own)))
        x = jnp.where(self._logs, 2 * jnp.log(jnp.where(self._logs, self._peak.units, 1) * root), u)
        return x, jnp.sum(own - root - jnp.log(root))

    def start(self, key: Array) -> Values:
        """Values from around the peak."""
        _, _, mean, cov = self._peak
        u = mean + jnp.sqrt(jnp.diagonal(cov)) * (random.uniform(key, mean.shape, mean.dtype) - 0.5)
        return self._peak.space.constrain(self._coordinates(u)[0])

    def _start(self, context: Context) -> _Tuning:
        space, units, mean, cov = self._peak
        x = space.unconstrain(context.values)
        ratio = jnp.exp(x / 2) / jnp.where(self._logs, units, 1)
        u = jnp.where(self._logs, ratio + jnp.log(-jnp.expm1(-ratio)), x)
        log_step = jnp.asarray(np.log(0.7), mean.dtype)
        return _Tuning(u, mean, cov, (log_step, log_step, *dual_averaging()[0](log_step)[2:]))

    def _update(self, key: Array, context: Context, tuning: _Tuning) -> Update:
        (first, second), size = random.split(key), len(tuning.u)
        dense = size <= _MOST_DENSE
        root = cholesky(tuning.cov) if dense else jnp.sqrt(jnp.diagonal(tuning.cov))

        def moved(z: Array) -> Array:
            return tuning.u + (mm(root, z) if dense else root * z)

        @jax.jit
        def potential(z: Array) -> Array:
            x, log_jacobian = self._coordinates(moved(z))
            return (_potential(context, self._peak.space, x) - log_jacobian).astype(z.dtype)

        origin, ones = jnp.zeros_like(tuning.u), jnp.ones_like(tuning.u)
        momentum = random.normal(first, origin.shape, origin.dtype)
        state = IntegratorState(origin, momentum, *axes.value_and_grad(potential)(origin))
        step = jnp.exp(jnp.where(context.is_warmup, tuning.averaging[0], tuning.averaging[1]))
        leapfrog = velocity_verlet(potential, euclidean_kinetic_energy)[1]
        tree = build_tree(leapfrog, euclidean_kinetic_energy, state, ones, step, second)
        u, chance = moved(tree.z_proposal), tree.sum_accept_probs / tree.num_proposals
        values = self._peak.space.constrain(self._coordinates(u)[0])
        return Update(values, _adapted(tuning, context, u, chance), diverging=tree.diverging)


def _adapted(tuning: _Tuning, context: Context, u: Array, chance: Array) -> _Tuning:
    """Running moments, in which the peak counts for a few draws and early draws fade. They stop
    before the warm-up does, so that the step size can settle."""
    count = jnp.asarray(context.iteration, u.dtype)
    peak_weight = 30 + 6 * (len(u) if len(u) <= _MOST_DENSE else 1)
    weight = (4 * count < 3 * context.num_warmup) * 2 / (count + peak_weight)
    error = u - tuning.mean
    averaging = dual_averaging()[1](_ACCEPTANCE - chance, tuning.averaging)
    return _Tuning(
        u,
        tuning.mean + weight * error,
        tuning.cov + weight * (jnp.outer(error, error) - tuning.cov),
        jax.tree.map(lambda a, b: jnp.where(context.is_warmup, a, b), averaging, tuning.averaging),
    )
