"""Adds states, likelihood terms, forecasts and replicated data to one draw of the parameters."""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray, ArrayInput
from jaxssm.inference.checks import check_weights, validate_observations
from jaxssm.inference.prediction import append_future, simulate
from jaxssm.inference.states import sample_states
from jaxssm.kalman.forecast import slice_system
from jaxssm.kalman.moments import likelihood_terms
from jaxssm.laplace import likelihood
from jaxssm.laplace.expansion import CurvatureRule
from jaxssm.laplace.hamiltonian import move_by_hamiltonian
from jaxssm.laplace.importance import draw_with_weights
from jaxssm.laplace.prediction import draw_future_path
from jaxssm.native import axes
from jaxssm.spec.initial import Initial
from jaxssm.spec.kinds import AnyModel, linear_part
from jaxssm.spec.linear_gaussian import LinearGaussian, replace
from jaxssm.spec.non_gaussian import NonGaussian, with_signal
from jaxssm.spec.simulation import observe
from jaxssm.spec.system import assemble

Tree = TypeVar("Tree")

# A `NonGaussian`'s states are chosen among this many weighted paths, for each draw.
_NUM_WEIGHTED_PATHS = 32
# The chosen path then takes this many Hamiltonian moves, each of about this many kicks.
_NUM_MOVES = 4
_KICKS_PER_MOVE = 6.0


class ExtrasRequest(NamedTuple):
    """What to compute for each draw, besides the terms of the likelihood.

    Attributes:
        states: whether to return a draw of the states.
        replicate: whether to draw new data for the periods of y.
        steps: how many periods to forecast.
        needs_weight: whether the parameters were drawn under the Laplace likelihood, and so need an
            importance weight.
    """

    states: bool
    replicate: bool
    steps: int
    needs_weight: bool


def _draw_gaussian_extras(
    key: Array,
    model: LinearGaussian,
    y: AnyArray,
    wanted: ExtrasRequest,
    future: Mapping[str, ArrayInput] | None,
) -> dict[str, Array]:
    """Returns "terms", and "states" and "paths" if they are needed. All are exact."""
    y = validate_observations(model, y)
    states_key, noise_key = jax.random.split(key)
    extras = {"terms": likelihood_terms(assemble(model, y))}
    if wanted.steps:
        # One draw of the states runs on through the forecast's periods.
        long_model, long_y = append_future(model, y, wanted.steps, future)
        assert isinstance(long_model, LinearGaussian)
        all_states = sample_states(states_key, long_model, long_y)
        past_states, future_states = jnp.split(all_states, [len(y)])
        future_system = slice_system(assemble(long_model, long_y), jnp.int32(len(y)), wanted.steps)
        normals = jax.random.normal(noise_key, future_system.y.shape, future_states.dtype)
        extras["states"] = past_states
        extras["paths"] = observe(future_system, future_states, normals)
    elif wanted.states or wanted.replicate:
        extras["states"] = sample_states(states_key, model, y)
    return extras


def _draw_non_gaussian_extras(
    key: Array,
    model: NonGaussian,
    y: Array,
    wanted: ExtrasRequest,
    future: Mapping[str, ArrayInput] | None,
    kept_states: Array | None,
) -> dict[str, Array]:
    """Returns the Laplace "terms" and "states", and whichever other extras are needed."""
    keys = jax.random.split(key, 4)
    approximation = likelihood.approximate_at_mode(model, y, CurvatureRule.CLIPPED)
    extras = {"terms": likelihood.likelihood_terms(model, y, approximation)}
    if kept_states is not None:
        states = kept_states
    else:
        candidates = draw_with_weights(keys[0], model, y, approximation, _NUM_WEIGHTED_PATHS)
        states = jax.random.choice(keys[1], candidates.states, p=candidates.weights)
        extras["effective"] = candidates.effective_sample_size
        if wanted.needs_weight:
            extras["log_weight"] = candidates.log_likelihood - likelihood.log_likelihood(model, y)
        else:
            # A choice among so few paths still leans to the proposal. Exact moves remove most of
            # that bias.
            def move(index: Array, states: Array) -> Array:
                move_key = jax.random.fold_in(keys[2], index)
                kicks = jnp.asarray(_KICKS_PER_MOVE, states.dtype)
                return move_by_hamiltonian(move_key, model, y, approximation, states, kicks).path

            states = axes.fori_loop(0, _NUM_MOVES, move, states)
    if wanted.steps:
        long_model, long_y = append_future(model, y, wanted.steps, future)
        assert isinstance(long_model, NonGaussian)
        extras["paths"] = draw_future_path(
            keys[3], long_model, long_y, states[-1], np.int32(len(y)), wanted.steps
        )
    return extras | {"states": states}


def draw_one_path(key: Array, model: AnyModel, y: AnyArray) -> Array:
    """Returns one draw of the states, (T, m), of a `LinearGaussian` or a `NonGaussian`."""
    wanted = ExtrasRequest(states=True, replicate=False, steps=0, needs_weight=False)
    return draw_extras(key, model, y, wanted)["states"]


def draw_extras(
    key: Array,
    model: AnyModel,
    y: AnyArray,
    wanted: ExtrasRequest,
    future: Mapping[str, ArrayInput] | None = None,
    kept_states: Array | None = None,
) -> dict[str, Array]:
    """Returns the extras of a `LinearGaussian` or a `NonGaussian` at one draw of its parameters.

    Args:
        future: the model's arrays in the forecast's periods.
        kept_states: a `NonGaussian`'s states that a kernel drew along with the parameters.

    Returns:
        "terms", (T,), which are log p(y[t] | earlier periods). As wanted, "states" (T, m), the
        forecast "paths" (steps, n), "replicas" (T, n) and "log_weight". If states were chosen by
        importance weights, "effective" is the effective sample size of those.
    """
    if isinstance(model, LinearGaussian):
        extras = _draw_gaussian_extras(key, model, y, wanted, future)
    else:
        assert isinstance(model, NonGaussian), "A Restricted model has no likelihood terms."
        extras = _draw_non_gaussian_extras(key, model, jnp.asarray(y), wanted, future, kept_states)
    if wanted.replicate:
        # The new data start from the drawn first state, and so where y does.
        signal = replace(linear_part(model), initial=Initial(extras["states"][0]))
        started_model = with_signal(model, signal) if isinstance(model, NonGaussian) else signal
        extras["replicas"] = simulate(jax.random.fold_in(key, 1), started_model, len(y))
    if not wanted.states:
        extras.pop("states", None)
    return extras


def resample_by_weight(log_weights: np.ndarray, arrays: Tree) -> Tree:
    """Resamples draws (chains, draws, …) so that they count equally. It warns of uneven weights.

    The resampling is systematic and within each chain, so the draws stay in their order. Any axes
    of `log_weights` after the first two are summed.
    """
    num_chains, num_draws = log_weights.shape[:2]
    log_weights = log_weights.reshape(num_chains, num_draws, -1).sum(axis=2).astype(float)
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    effective_draws = np.sum(weights.sum(1) ** 2 / np.sum(weights**2, 1))
    check_weights(effective_draws, weights.size, 0.1)
    levels = (np.arange(num_draws) + 0.5) / num_draws
    draw_indices = np.array(
        [np.searchsorted(np.cumsum(chain) / chain.sum(), levels) for chain in weights]
    )
    chain_indices = np.arange(num_chains)[:, None]
    return jax.tree.map(lambda leaf: leaf[chain_indices, draw_indices], arrays)
