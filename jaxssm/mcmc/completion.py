"""What `to_arviz` adds to one draw of the parameters: states, likelihood terms and new data."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.inference.checks import check_weights, checked_data
from jaxssm.inference.prediction import simulate, with_future
from jaxssm.inference.states import sample_states
from jaxssm.kalman.forecast import window
from jaxssm.kalman.moments import likelihood_terms
from jaxssm.laplace import likelihood
from jaxssm.laplace.expansion import Rule
from jaxssm.laplace.hamiltonian import hamiltonian
from jaxssm.laplace.importance import weighted_draws
from jaxssm.laplace.prediction import paths_after
from jaxssm.native import axes
from jaxssm.spec.initial import Initial
from jaxssm.spec.linear_gaussian import LinearGaussian, replace
from jaxssm.spec.non_gaussian import NonGaussian, with_signal
from jaxssm.spec.simulation import observe
from jaxssm.spec.system import assemble

Tree = TypeVar("Tree")
WEIGHTED_DRAWS = 32  # of the states, for each draw of the parameters
_MOVES, _KICKS = 4, 6.0


class Wanted(NamedTuple):
    states: bool
    replicate: bool
    steps: int
    weighted: bool  # whether the parameters were drawn under the Laplace likelihood


def _linear(
    key: Array, model: LinearGaussian, y: Array, wanted: Wanted, future: Mapping[str, Any] | None
) -> dict[str, Array]:
    y, (first, second) = checked_data(model, y), jax.random.split(key)
    arrays = {"terms": likelihood_terms(assemble(model, y))}
    if wanted.steps:  # One draw of the states runs on through the forecast's periods.
        longer, rows = with_future(model, y, wanted.steps, future)
        past, later = jnp.split(sample_states(first, longer, rows), [len(y)])
        ahead = window(assemble(longer, rows), jnp.int32(len(y)), wanted.steps)
        normals = jax.random.normal(second, ahead.y.shape, later.dtype)
        arrays |= {"states": past, "paths": observe(ahead, later, normals)}
    elif wanted.states or wanted.replicate:
        arrays["states"] = sample_states(first, model, y)
    return arrays


def _non_gaussian(
    key: Array, model: NonGaussian, y: Array, wanted: Wanted, future: Any, kept: Array | None
) -> dict[str, Array]:
    keys, near = jax.random.split(key, 4), likelihood.laplace(model, y, Rule.CLIPPED)
    found, states = {"terms": likelihood.likelihood_terms(model, y, near)}, kept
    if states is None:
        draws = weighted_draws(keys[0], model, y, near, WEIGHTED_DRAWS)
        states = jax.random.choice(keys[1], draws.states, p=draws.weights)
        found["effective"] = draws.effective_sample_size
        if wanted.weighted:
            found["log_weight"] = draws.log_likelihood - likelihood.log_likelihood(model, y)
        else:  # Exact moves take away most of what a choice among so few leaves of the proposal.

            def move(i: Array, states: Array) -> Array:
                own = jax.random.fold_in(keys[2], i)
                return hamiltonian(
                    own, model, y, near, states, jnp.asarray(_KICKS, states.dtype)
                ).path

            states = axes.fori_loop(0, _MOVES, move, states)
    if wanted.steps:
        longer, rows = with_future(model, y, wanted.steps, future)
        found["paths"] = paths_after(
            keys[3], longer, rows, states[-1], np.int32(len(y)), wanted.steps
        )
    return found | {"states": states}


def redrawn(key: Array, model: Any, y: Array) -> Array:
    """One draw of the states."""
    return completed(key, model, y, Wanted(True, False, 0, False))["states"]


def completed(
    key: Array, model: Any, y: Array, wanted: Wanted, future: Any = None, kept: Array | None = None
) -> dict[str, Array]:
    """`kept` are states that a kernel drew along with the parameters."""
    linear = isinstance(model, LinearGaussian)
    if linear:
        found = _linear(key, model, y, wanted, future)
    else:
        found = _non_gaussian(key, model, jnp.asarray(y), wanted, future, kept)
    if wanted.replicate:
        own = replace(model if linear else model.signal, initial=Initial(found["states"][0]))
        started = own if linear else with_signal(model, own)
        found["replicas"] = simulate(jax.random.fold_in(key, 1), started, len(y))
    return {name: own for name, own in found.items() if name != "states" or wanted.states}


def resampled_by_weight(logs: np.ndarray, arrays: Tree) -> Tree:
    """Draws (chains, draws, …) resampled within each chain and in its order, so that they count
    equally. Further axes of the log weights `logs` are summed. It warns of uneven weights."""
    logs = logs.reshape(*logs.shape[:2], -1).sum(axis=2).astype(float)
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    check_weights(np.sum(weights.sum(1) ** 2 / np.sum(weights**2, 1)), weights.size, 0.1)
    levels = (np.arange(logs.shape[1]) + 0.5) / logs.shape[1]
    chosen = np.array([np.searchsorted(np.cumsum(row) / row.sum(), levels) for row in weights])
    return jax.tree.map(lambda leaf: leaf[np.arange(len(logs))[:, None], chosen], arrays)
