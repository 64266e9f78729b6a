"""What `to_arviz` adds to one draw of the parameters: states, likelihood terms and new data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.inference.likelihood import kalman_filter
from jaxssm.inference.prediction import sample_forecast, simulate, with_future
from jaxssm.inference.states import sample_states
from jaxssm.laplace import likelihood
from jaxssm.laplace.expansion import Rule
from jaxssm.laplace.hamiltonian import hamiltonian
from jaxssm.laplace.importance import weighted_draws
from jaxssm.laplace.prediction import paths_after
from jaxssm.native import axes
from jaxssm.spec.initial import Initial
from jaxssm.spec.linear_gaussian import LinearGaussian, replace
from jaxssm.spec.non_gaussian import NonGaussian, with_signal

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
    first, second = jax.random.split(key)
    found = {"terms": kalman_filter(model, y).log_likelihood_terms}
    if wanted.states or wanted.replicate:
        found["states"] = sample_states(first, model, y)
    if wanted.steps:
        found["paths"] = sample_forecast(second, model, y, wanted.steps, future=future)
    return found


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
