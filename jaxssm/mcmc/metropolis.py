"""Metropolis–Hastings blocks, for sites with any prior. They move unconstrained coordinates."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxssm.inference.checks import as_flag, as_positive
from jaxssm.linalg.small import cholesky, mm, symmetrize
from jaxssm.mcmc.context import Block, Context, Update
from jaxssm.mcmc.coordinates import Unconstrained
from jaxssm.native import axes, random
from jaxssm.precision.acceptance import accept

# Newton's method stops after this many steps, or when g' H⁻¹ g falls to this tolerance.
_MAX_NEWTON_STEPS = 15
_NEWTON_TOLERANCE = 0.1


class WalkTuning(NamedTuple):
    """The tuning of a random walk, whose steps are N(0, exp(2 log_scale) cov).

    Attributes:
        mean: (k,), the running mean of the draws.
        cov: (k, k), their running covariance.
    """

    mean: Array
    cov: Array
    log_scale: Array


def start_walk(x: Array) -> WalkTuning:
    """Returns the tuning before warm-up: steps with a standard deviation of 0.1."""
    return WalkTuning(x, 0.01 * jnp.eye(len(x), dtype=x.dtype), jnp.zeros((), x.dtype))


def propose_walk(key: Array, x: Array, tuning: WalkTuning) -> Array:
    """Returns x plus one step of the random walk."""
    normals = random.normal(key, x.shape, x.dtype)
    return x + jnp.exp(tuning.log_scale) * mm(cholesky(tuning.cov), normals)


def adapt_walk(
    tuning: WalkTuning, context: Context, x: Array, acceptance: Array
) -> tuple[WalkTuning, Array]:
    """Returns the tuning after the draw x, and the weight of x in its running moments.

    The moments forget the early warm-up. The scale aims at an acceptance rate of 0.44 for one
    coordinate, which falls to 0.234 for many. After warm-up nothing changes.
    """
    iteration = jnp.asarray(context.iteration, x.dtype)
    moment_gain = context.is_warmup * 3 / (iteration + 30)
    scale_gain = context.is_warmup * (iteration + 1) ** -0.5
    deviation = x - tuning.mean
    target_acceptance = 0.234 + 0.206 / len(x)
    cov = tuning.cov + moment_gain * (jnp.outer(deviation, deviation) - tuning.cov)
    mean = tuning.mean + moment_gain * deviation
    log_scale = tuning.log_scale + scale_gain * (acceptance - target_acceptance)
    return WalkTuning(mean, cov, log_scale), moment_gain


class Metropolis(Block):
    """A random walk on some sites together, whose size and shape are tuned in warm-up.

    Args:
        sites: the name of a sample site, or several.
        given_states: whether to condition on the states, which is cheap and mixes slowly. By
            default they are integrated out.
    """

    def __init__(self, sites: str | Sequence[str], *, given_states: bool = False) -> None:
        super().__init__(sites)
        self.given_states = as_flag("given_states", given_states)

    def _start(self, context: Context) -> WalkTuning:
        return start_walk(Unconstrained(context, self.sites).x)

    def _update(self, key: Array, context: Context, memory: WalkTuning) -> Update:
        space = Unconstrained(context, self.sites)
        proposal_key, accept_key = random.split(key)
        # The present point and the proposal share one traced density.
        points = jnp.stack([space.x, propose_walk(proposal_key, space.x, memory)])
        log_densities = jax.vmap(lambda x: space.log_density(x, self.given_states))(points)
        old_density, new_density = log_densities
        x, acceptance = accept(accept_key, new_density - old_density, points[1], points[0])
        values = space.constrain(x)
        tuning, _ = adapt_walk(memory, context, x, acceptance)
        return Update(values, tuning, acceptance)


class _LocalGaussian(NamedTuple):
    """A point (k,), and a square root (k, k) of the inverse curvature of the density there."""

    x: Array
    root: Array


class _NewtonState(NamedTuple):
    """The best point so far, its log-density, and the step to try from it.

    Attributes:
        decrement: g' H⁻¹ g for the gradient g and the curvature H; infinite after a failed step.
    """

    best: _LocalGaussian
    log_density: Array
    step: Array
    decrement: Array
    iteration: Array


def _climb_to_mode(log_density: Callable[[Array], Array], start: _LocalGaussian) -> _LocalGaussian:
    """Runs Newton's method, with the curvature from differences of the gradient along `root`.

    A step that does not raise the density is tried again at a quarter of its length.
    """
    size = len(start.x)
    dtype = start.x.dtype
    difference_step = float(jnp.finfo(dtype).eps) ** 0.25

    def iterate(state: _NewtonState) -> _NewtonState:
        best = state.best
        x = best.x + state.step
        # Row 0 is x itself, and each other row is x moved along one column of the root.
        points = jnp.concatenate([x[None], x + difference_step * best.root.T])
        log_densities, gradients = jax.vmap(axes.value_and_grad(log_density))(points)
        slopes = mm(gradients, best.root)
        curvature = symmetrize(slopes[0] - slopes[1:]) / difference_step
        eigenvalues, directions = jnp.linalg.eigh(curvature)
        directions *= jax.lax.rsqrt(jnp.maximum(jnp.abs(eigenvalues), 0.01))
        root = mm(best.root, directions)
        white_slope = mm(directions.T, slopes[0])
        is_better = (log_densities[0] > state.log_density) & jnp.isfinite(root).all()
        if_better = (
            _LocalGaussian(x, root),
            log_densities[0],
            mm(root, white_slope),
            jnp.sum(white_slope**2),
        )
        if_worse = best, state.log_density, state.step / 4, jnp.asarray(jnp.inf, dtype)
        best, best_density, step, decrement = jax.tree.map(
            lambda better, worse: jnp.where(is_better, better, worse), if_better, if_worse
        )
        return _NewtonState(best, best_density, step, decrement, state.iteration + 1)

    def is_unfinished(state: _NewtonState) -> Array:
        return (state.decrement > _NEWTON_TOLERANCE) & (state.iteration < _MAX_NEWTON_STEPS)

    infinity = jnp.asarray(jnp.inf, dtype)
    first_state = _NewtonState(start, -infinity, jnp.zeros(size, dtype), infinity, jnp.int32(0))
    last_state = axes.while_loop(is_unfinished, iterate, first_state)
    return last_state.best._replace(x=last_state.best.x + last_state.step)


class Tailored(Block):
    """An independence step from a Student-t at the conditional mode, scaled by the curvature there.

    The states are integrated out (Chan and Jeliazkov 2009, algorithm 3, step 2a). After warm-up the
    search for the mode starts from a fixed point, never from the present draw, so the step is exact
    however well the search does.

    Args:
        sites: the name of a sample site, or several.
        df: the proposal's degrees of freedom.
        given_states: whether to condition on the states instead of integrating them out.
    """

    def __init__(
        self, sites: str | Sequence[str], *, df: float = 8.0, given_states: bool = False
    ) -> None:
        super().__init__(sites)
        self.given_states = as_flag("given_states", given_states)
        self._df = as_positive("df", df)

    def _start(self, context: Context) -> _LocalGaussian:
        x = Unconstrained(context, self.sites).x
        return _LocalGaussian(x, jnp.diag(0.1 * jnp.where(x == 0, 1, jnp.abs(x))))

    def _update(self, key: Array, context: Context, memory: _LocalGaussian) -> Update:
        space = Unconstrained(context, self.sites)
        normal_key, gamma_key, accept_key = random.split(key, 3)
        df = jnp.asarray(self._df, space.x.dtype)

        def log_density(x: Array) -> Array:
            return space.log_density(x, self.given_states)

        mode = _climb_to_mode(log_density, memory)
        normals = random.normal(normal_key, space.x.shape, df.dtype)
        white_draw = normals * jnp.sqrt(0.5 * df / random.gamma(gamma_key, 0.5 * df))
        # In each pair, the present point comes first and the proposal second.
        points = jnp.stack([space.x, mode.x + mm(mode.root, white_draw)])
        white_points = jnp.stack([jnp.linalg.solve(mode.root, space.x - mode.x), white_draw])
        # A weight is the posterior density over the Student-t's.
        log_weights = jax.vmap(log_density)(points)
        log_weights += (
            0.5 * (df + len(white_draw)) * jnp.log1p(jnp.sum(white_points**2, axis=1) / df)
        )
        x, acceptance = accept(accept_key, log_weights[1] - log_weights[0], points[1], points[0])

        # In warm-up, the start of the search follows the modes that it finds.
        gain = context.is_warmup * 10 / jnp.asarray(context.iteration + 10, df.dtype)
        root = jnp.where(context.is_warmup, mode.root, memory.root)
        values = space.constrain(x)
        search_start = _LocalGaussian(memory.x + gain * (mode.x - memory.x), root)
        return Update(values, search_start, acceptance)
