"""NumPyro's NUTS as a block, which starts from the posterior's mode and the curvature there.

There are three sets of coordinates:

- x are those of the search for the mode, in which a variance is its log.
- u are the same, except that a variance is (unit × softplus(u))², with a unit of about the error of
  its root. In its log, the posterior would have a long tail to the left and a wall to the right,
  which call for short steps and many of them.
- z are the whitened offsets from the present u, which NUTS moves with an identity metric.
"""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray, Params, PyTree
from jaxssm.fit.convergence import Status
from jaxssm.fit.mle import maximise
from jaxssm.fit.objective import ProblemData
from jaxssm.fit.search import SearchResult
from jaxssm.fit.space import Space, flatten_parameters
from jaxssm.linalg.small import mm
from jaxssm.linalg.solving import cholesky
from jaxssm.mcmc.chains import Count
from jaxssm.mcmc.context import Block, Flag, SiteValues, Update
from jaxssm.native import axes, random
from jaxssm.programs.cache import run
from jaxssm.unstable import (
    IntegratorState,
    build_tree,
    dual_averaging,
    euclidean_kinetic_energy,
    velocity_verlet,
)

_TARGET_ACCEPTANCE = 0.88
# With more coordinates than this, the metric learns only their scales.
_MAX_DENSE_SIZE = 64
# The bound on the search for the mode.
MAX_MODE_ITERATIONS = 200

# A `PosteriorPeak` is found in NumPy on the host, and then passed into a compiled program.
PeakArray = TypeVar("PeakArray", np.ndarray, Array)


class NutsContext(Protocol):
    """What `Nuts` reads of a posterior. `Context` and `Density` both provide it."""

    @property
    def values(self) -> SiteValues: ...

    @property
    def iteration(self) -> Count: ...

    @property
    def num_warmup(self) -> Count: ...

    @property
    def is_warmup(self) -> Flag: ...

    def with_values(self, changes: SiteValues) -> "NutsContext": ...

    def log_density(
        self, given_states: bool, moving_sites: Sequence[str] | None = None
    ) -> Array: ...


class NegativeLogPosterior(NamedTuple):
    """The loss whose minimum is the posterior mode, in the form that the search takes.

    Attributes:
        build_context: takes `arguments`, y and some values, and returns the posterior there.
        space: of the parameters that the search moves.
        fixed_values: those of the other parameters.
        returns_values: whether a call returns the constrained values at x, or an empty vector.
    """

    build_context: Callable[..., NutsContext]
    arguments: PyTree
    space: Space
    fixed_values: Params
    returns_values: bool = False

    def __call__(self, x: Array, data: ProblemData) -> tuple[Array, Array]:
        context = self.build_context(self.arguments, *data, self.fixed_values)
        values = flatten_parameters(self.space.constrain(x)) if self.returns_values else x[:0]
        return _potential_energy(context, self.space, x).astype(x.dtype), values


def _potential_energy(context: NutsContext, space: Space, x: Array) -> Array:
    """Returns minus the log-posterior of x, Jacobian included, with the states integrated out."""
    point = context.with_values(space.constrain(x))
    log_density = point.log_density(given_states=False, moving_sites=list(space.shapes))
    return -log_density - space.log_jacobian(x)


class PosteriorPeak(NamedTuple, Generic[PeakArray]):
    """A Gaussian near the posterior of some sites, in the coordinates u.

    Attributes:
        units: (k,), the unit of the root of each variance; zero for other coordinates.
        mean: (k,).
        cov: (k, k).
    """

    space: Space
    units: PeakArray
    mean: PeakArray
    cov: PeakArray


def find_posterior_mode(
    build_context: Callable[..., NutsContext],
    arguments: object,
    y: np.ndarray,
    space: Space,
    start: dict[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """Returns the posterior mode of all sites, or `start` if the search does not converge."""
    loss = NegativeLogPosterior(build_context, arguments, space, {}, returns_values=True)
    start_vector = flatten_parameters(start).astype(jnp.result_type(float))
    optimum = maximise(loss, (y,), start_vector, MAX_MODE_ITERATIONS, None, False)
    return space.split_by_name(optimum.values) if optimum.status == Status.CONVERGED else start


def find_peak(
    build_context: Callable[..., NutsContext],
    arguments: object,
    y: np.ndarray,
    space: Space,
    start: Params,
    may_be_unbounded: bool = False,
) -> PosteriorPeak[np.ndarray] | None:
    """Returns the Gaussian at the mode of the sites of `space`, with the others fixed at `start`.

    It returns None if the posterior has no density at `start`.

    Args:
        may_be_unbounded: whether the density may have no maximum, as that of a hierarchical prior
            has none where its spread goes to zero. If no mode is found, the chains then begin at
            `start`, and not in that funnel.
    """
    start_vector = flatten_parameters({name: start[name] for name in space.shapes})
    fixed_values = {name: value for name, value in start.items() if name not in space.shapes}
    loss = NegativeLogPosterior(build_context, arguments, space, fixed_values)
    optimum = maximise(loss, (y,), start_vector, MAX_MODE_ITERATIONS, None, False)
    if optimum.status == Status.INVALID_START:
        return None
    has_no_mode = np.asarray(optimum.status != Status.CONVERGED and may_be_unbounded)
    x = unconstrain_vector(space, start_vector) if has_no_mode else optimum.end_state.x
    units, mean, cov = peak_moments(space, optimum, x, has_no_mode)
    dtype = start_vector.dtype
    return PosteriorPeak(space, units.astype(dtype), mean.astype(dtype), cov.astype(dtype))


def unconstrain_vector(space: Space, values: AnyArray) -> np.ndarray:
    """Returns the coordinates x of constrained values that are given as one vector."""
    return np.asarray(run(Space.unconstrain, space, space.split_by_name(values)))


def peak_moments(
    space: Space, optimum: SearchResult, x: np.ndarray, has_no_mode: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the units, the mean and the covariance of a `PosteriorPeak` at x.

    Args:
        optimum: the end of one search, or of many along the leading axes of x (…, k).
        has_no_mode: for each search, whether x is its start because it found no mode.
    """
    _, is_log = space.coordinate_flags()
    identity = np.eye(x.shape[-1])
    is_cov_sound = np.asarray((optimum.status == Status.CONVERGED) & optimum.is_trusted)
    diagonal_cov = identity * np.minimum(optimum.end_state.scale, 1)[..., None] ** 2
    cov = np.where(is_cov_sound[..., None, None], optimum.cov, diagonal_cov)
    cov = np.where(has_no_mode[..., None, None], identity / 4, cov)

    # The root of a variance is exp(x / 2). By the delta method, its error is sd(x) / 2 times that.
    std_errors = np.minimum(np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1)), 4)
    units = np.exp(np.where(is_log, x, 0) / 2) * std_errors / 2
    root_in_units = 2 / std_errors
    u = root_in_units + np.log(-np.expm1(-root_in_units))  # the inverse of softplus
    du_dx = np.where(is_log, root_in_units / 2 / -np.expm1(-root_in_units), 1)
    return is_log * units, np.where(is_log, u, x), cov * du_dx[..., None] * du_dx[..., None, :]


class NutsTuning(NamedTuple):
    """The present point of `Nuts`, and its tuning.

    Attributes:
        mean, cov: the running moments of u.
        averaging: the state of NumPyro's dual averaging. It begins with the log of the step size
            and the running average of that.
    """

    u: Array
    mean: Array
    cov: Array
    averaging: tuple[Array, ...]


class Nuts(Block):
    """Moves the sites of a peak with the states integrated out. No other block may move them."""

    given_states = False

    def __init__(self, peak: PosteriorPeak[Array]) -> None:
        super().__init__(list(peak.space.shapes))
        self._peak = peak
        _, self._is_log = peak.space.coordinate_flags()

    def _coordinates(self, u: Array) -> tuple[Array, Array]:
        """Returns x at u, and the log of the Jacobian of that map up to a constant."""
        is_log = self._is_log
        variance_u = jnp.where(is_log, u, 0)
        softplus = jnp.maximum(variance_u, 0) + jnp.log1p(jnp.exp(-jnp.abs(variance_u)))
        roots = jnp.where(is_log, self._peak.units, 1) * softplus
        x = jnp.where(is_log, 2 * jnp.log(roots), u)
        return x, jnp.sum(variance_u - softplus - jnp.log(softplus))

    def _constrain(self, u: Array) -> SiteValues:
        """Returns the values of the sites at u."""
        x, _ = self._coordinates(u)
        return self._peak.space.constrain(x)

    def start(self, key: Array) -> SiteValues:
        """Draws first values of the sites, within half a standard deviation of the peak's mean."""
        mean = self._peak.mean
        std_errors = jnp.sqrt(jnp.diagonal(self._peak.cov))
        offsets = random.uniform(key, mean.shape, mean.dtype) - 0.5
        return self._constrain(mean + std_errors * offsets)

    def _start(self, context: NutsContext) -> NutsTuning:
        space, units, mean, cov = self._peak
        x = space.unconstrain(context.values)
        root_in_units = jnp.exp(x / 2) / jnp.where(self._is_log, units, 1)
        u = jnp.where(self._is_log, root_in_units + jnp.log(-jnp.expm1(-root_in_units)), x)
        log_step = jnp.asarray(np.log(0.7), mean.dtype)
        init_averaging, _ = dual_averaging()
        # NumPyro would start the log of the step size, and its average, at zero.
        _, _, *counters = init_averaging(log_step)
        return NutsTuning(u, mean, cov, (log_step, log_step, *counters))

    def _update(self, key: Array, context: NutsContext, memory: NutsTuning) -> Update:
        momentum_key, tree_key = random.split(key)
        is_dense = len(memory.u) <= _MAX_DENSE_SIZE
        root = cholesky(memory.cov) if is_dense else jnp.sqrt(jnp.diagonal(memory.cov))

        def unwhiten(z: Array) -> Array:
            return memory.u + (mm(root, z) if is_dense else root * z)

        @jax.jit
        def potential(z: Array) -> Array:
            x, log_jacobian = self._coordinates(unwhiten(z))
            return (_potential_energy(context, self._peak.space, x) - log_jacobian).astype(z.dtype)

        origin = jnp.zeros_like(memory.u)
        inverse_mass = jnp.ones_like(memory.u)
        momentum = random.normal(momentum_key, origin.shape, origin.dtype)
        energy, gradient = axes.value_and_grad(potential)(origin)
        state = IntegratorState(origin, momentum, energy, gradient)
        log_step, average_log_step, *_ = memory.averaging
        step_size = jnp.exp(jnp.where(context.is_warmup, log_step, average_log_step))
        _, leapfrog = velocity_verlet(potential, euclidean_kinetic_energy)
        tree = build_tree(
            leapfrog, euclidean_kinetic_energy, state, inverse_mass, step_size, tree_key
        )
        u = unwhiten(tree.z_proposal)
        acceptance = tree.sum_accept_probs / tree.num_proposals
        values = self._constrain(u)
        return Update(values, _adapt(memory, context, u, acceptance), diverging=tree.diverging)


def _adapt(tuning: NutsTuning, context: NutsContext, u: Array, acceptance: Array) -> NutsTuning:
    """Returns the tuning after the draw u.

    In the running moments the peak counts for a few draws, and early draws fade. The moments are
    fixed for the last quarter of warm-up, so that the step size can settle.
    """
    iteration = jnp.asarray(context.iteration, u.dtype)
    peak_weight = 30 + 6 * (len(u) if len(u) <= _MAX_DENSE_SIZE else 1)
    are_moments_adapting = 4 * iteration < 3 * context.num_warmup
    gain = are_moments_adapting * 2 / (iteration + peak_weight)
    deviation = u - tuning.mean
    _, update_averaging = dual_averaging()
    new_averaging = update_averaging(_TARGET_ACCEPTANCE - acceptance, tuning.averaging)
    mean = tuning.mean + gain * deviation
    cov = tuning.cov + gain * (jnp.outer(deviation, deviation) - tuning.cov)
    averaging = jax.tree.map(
        lambda new, old: jnp.where(context.is_warmup, new, old), new_averaging, tuning.averaging
    )
    return NutsTuning(u, mean, cov, averaging)
