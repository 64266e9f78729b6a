"""A search that runs wholly on the device, with an optax optimiser for its descents."""

import functools
from collections.abc import Hashable
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.fit.lanes import LaneArray, take
from jaxssm.fit.objective import DeviceObjective, LossFunction, ProblemData, rounding_error
from jaxssm.fit.search import IterationLimit, SearchResult, search_on_device
from jaxssm.fit.start import SearchState
from jaxssm.native import axes
from jaxssm.programs.staged import stage
from jaxssm.programs.trees import Static

if TYPE_CHECKING:
    from optax import GradientTransformation, OptState

_GRADIENT_TOLERANCE = 1e-7  # in standard errors


def _import_optax() -> ModuleType:
    import optax  # Few fits need it, and it is slow to import.

    return optax


def as_static_optimizer(optimizer: "GradientTransformation | None") -> Static:
    """Wraps an optimiser, or None for L-BFGS, so that it can key the cache of programs.

    The wrapper equals that of any other optimiser which takes the same steps.
    """
    if optimizer is None:
        return Static(None, None)
    if not isinstance(optimizer, _import_optax().GradientTransformation):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.1), not {optimizer!r}."
        )
    return Static(optimizer, _make_fingerprint(optimizer))


@functools.lru_cache(16)
def _make_fingerprint(optimizer: "GradientTransformation") -> Hashable:
    """Returns the operations and constants of the optimiser's first step on a toy problem."""
    optimizer = _import_optax().with_extra_args_support(optimizer)

    def toy_loss(z: Array) -> Array:
        return jnp.sum(jnp.sin(z))

    def take_first_step(z: Array) -> object:
        state = optimizer.init(z)
        return optimizer.update(z, state, z, value=toy_loss(z), grad=z, value_fn=toy_loss)

    staged, _ = stage(take_first_step, np.zeros(2))
    return staged.code, tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(staged))


class _OptaxLoop(NamedTuple):
    z: Array  # the move from the descent's start, in each coordinate's unit
    optimizer_state: "OptState"
    best_z: Array
    best_loss: LaneArray
    steps: Array
    stalls: Array  # steps in a row that gained no more than rounding error


def _run_optax(
    objective: DeviceObjective,
    user_optimizer: "GradientTransformation | None",
    search: SearchState,
    budget: LaneArray,
) -> SearchState:
    """Runs one descent of at most `budget` steps, and returns the search at its best point.

    The optimiser, by default L-BFGS, moves z from zero, where the coordinates are x + scale × z.
    """
    optax = _import_optax()
    optimizer = optax.with_extra_args_support(user_optimizer or optax.lbfgs(memory_size=20))
    x, scale = search.x[0], search.scale[0]
    origin = jnp.zeros_like(search.x[0])
    first_state = optimizer.init(origin)

    def compute_loss(z: Array) -> Array:
        loss = objective.scalar_loss(x + scale * z)
        return jnp.where(jnp.isnan(loss), jnp.inf, loss)

    # An optimiser with a line search keeps the last value and gradient, and always descends.
    has_line_search = optax.tree.get(first_state, "grad") is not None
    max_stalls = 3 if has_line_search else 100
    max_steps = 50 + 2 * len(origin) if has_line_search else 500

    def take_step(old: _OptaxLoop) -> _OptaxLoop:
        if has_line_search:
            from_state = optax.value_and_grad_from_state(compute_loss)
            loss, gradient = from_state(old.z, state=old.optimizer_state)
        else:
            loss, gradient = axes.value_and_grad(compute_loss)(old.z)
        updates, optimizer_state = optimizer.update(
            gradient, old.optimizer_state, old.z, value=loss, grad=gradient, value_fn=compute_loss
        )
        noise = rounding_error(old.best_loss, objective.eps)
        is_best = loss <= old.best_loss + noise
        stalls = jnp.where(loss < old.best_loss - noise, 0, old.stalls + 1)
        has_gradient = jnp.max(jnp.abs(gradient)) > _GRADIENT_TOLERANCE
        return _OptaxLoop(
            z=optax.apply_updates(old.z, updates),
            optimizer_state=optimizer_state,
            best_z=jnp.where(is_best, old.z, old.best_z),
            best_loss=objective.xp.where(is_best, loss, old.best_loss),
            steps=old.steps + 1,
            stalls=jnp.where(has_gradient, stalls, max_stalls),
        )

    def is_active(state: _OptaxLoop) -> Array:
        return (state.stalls < max_stalls) & (state.steps < jnp.minimum(max_steps, budget[0]))

    first = _OptaxLoop(origin, first_state, origin, search.loss[0], jnp.int32(0), jnp.int32(0))
    last = axes.while_loop(is_active, take_step, first)
    return search._replace(
        x=search.x + search.scale * last.best_z,
        loss=last.best_loss[None],
        iterations=search.iterations + last.steps,
        finished=(last.stalls >= max_stalls)[None],  # type: ignore[arg-type]  # a tracer
    )


class DeviceSearch(NamedTuple):
    """The settings of `search_one`, as a pytree."""

    loss_function: LossFunction
    optimizer: Static  # from `as_static_optimizer`
    max_iterations: IterationLimit  # an int32, so that another limit needs no other program
    is_continuous: bool  # whether the data may be moved by a rounding error


def search_one(settings: DeviceSearch, start: Array, data: ProblemData) -> SearchResult:
    """Runs one problem's whole search as part of a program. The result has no axis of lanes."""
    objective = DeviceObjective(settings.loss_function, data, start, settings.is_continuous)
    run_descent = functools.partial(_run_optax, objective, settings.optimizer.value)
    size = len(objective.is_bounded)
    return take(search_on_device(objective, size, run_descent, settings.max_iterations), 0)
