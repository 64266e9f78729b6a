"""`sample_states_mcmc`: a chain that moves only the states, at fixed parameters."""

import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from jaxssm.aliases import AnyArray, DataInput
from jaxssm.distributions import StateSpace
from jaxssm.inference import checks
from jaxssm.inference.explanations import raise_if_nan
from jaxssm.laplace.likelihood import approximate_at_mode
from jaxssm.linalg.small import diagonal
from jaxssm.mcmc.chains import advance, begin
from jaxssm.mcmc.context import NumPyroProgram
from jaxssm.mcmc.state_moves import States
from jaxssm.mcmc.sweep_chain import sweep_chain
from jaxssm.programs.cache import run
from jaxssm.programs.trees import Static, is_traced
from jaxssm.spec.kinds import AnyModel
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian


class StateDraws(NamedTuple):
    """The result of `sample_states_mcmc`.

    Attributes:
        states: (num_samples, T, m), correlated draws.
        acceptance_rate: the mean probability that a proposal was accepted, after warm-up.
        gave_up: the number of draws in which a rejection loop reached its bound.
    """

    states: Array
    acceptance_rate: Array
    gave_up: Array


def _observe(model: AnyModel, y: Array) -> None:
    """States a NumPyro model that has no parameters."""
    numpyro.sample("y", StateSpace(model, len(y)), obs=y)


@functools.partial(jax.jit, static_argnums=(3, 5))
def _run_state_chain(
    key: Array, model: AnyModel, y: Array, num_samples: int, num_warmup: Array, block: Static
) -> StateDraws:
    chain = sweep_chain(NumPyroProgram(_observe, (model, y), {}), [block.value], num_warmup)
    _, (values, stats) = advance(chain, begin(chain, key), num_samples, skip=num_warmup)
    return StateDraws(values["states"], stats["acceptance_states"].mean(), stats["gave_up"].sum())


def _laplace_std_errors(model: NonGaussian, y: Array) -> Array:
    """Returns the standard deviations of the states, (T, m), under the Laplace approximation."""
    return jnp.sqrt(diagonal(approximate_at_mode(model, y).posterior.cov))


def describe_stuck_state(model: AnyModel, y: AnyArray, states: np.ndarray) -> str | None:
    """Describes the state whose draws (N, T, m) vary far less than they should, or returns None.

    It compares their standard deviations with those of a `NonGaussian`'s Laplace approximation, by
    the median ratio over the periods. It needs 50 draws.
    """
    if not isinstance(model, NonGaussian) or len(states) < 50:
        return None
    expected_sd = np.asarray(run(_laplace_std_errors, model, y))
    # A state that is known up to rounding is not expected to move.
    rounding = 1e3 * np.finfo(expected_sd.dtype).eps ** 0.75 * np.abs(states[-1]).max(axis=0)
    is_uncertain = expected_sd > rounding
    ratios = states.std(axis=0) / np.where(is_uncertain, expected_sd, 1)
    shares = np.median(np.where(is_uncertain, ratios, 1), axis=0)
    if not shares.min() < 0.4:
        return None
    index = int(np.argmin(shares))
    name = repr(model.signal.state_names[index]) if model.signal.state_names else index
    return f"state {name} explores only {shares.min():.1%} of the Laplace approximation's spread"


def _list_problems(
    draws: StateDraws, states: np.ndarray, model: AnyModel, y: AnyArray
) -> list[str]:
    """Returns a phrase for each sign that the chain is stuck. `states` are those of `draws`."""
    problems = []
    if draws.acceptance_rate < 0.01:
        problems.append(f"it accepts {draws.acceptance_rate:.2%} of its proposals")
    if len(states) >= 100:
        num_frozen = np.count_nonzero((np.ptp(states, axis=0) == 0).all(axis=1))
        if num_frozen:
            problems.append(f"{num_frozen} periods never moved")
    if draws.gave_up:
        problems.append(f"a rejection loop reached its bound in {draws.gave_up} draws")
    narrow_state = describe_stuck_state(model, y, states)
    if narrow_state:
        problems.append(narrow_state)
    return problems


def sample_states_mcmc(
    key: Array,
    model: AnyModel,
    y: DataInput,
    *,
    num_samples: int,
    num_warmup: int,
    method: str = "auto",
    df: float | None = None,
    num_simulations: int = 500,
) -> StateDraws:
    """Draws the states of a `NonGaussian` or `Restricted` model by MCMC.

    It finds a starting path by itself. It warns if the chain sticks, or explores far less than the
    Laplace approximation spans.

    Args:
        key: a JAX random key.
        model: the state space model.
        y: the data, (T, n), or (T,) for one series. NaN is a missing value.
        num_samples: the number of draws to keep.
        num_warmup: the sweeps dropped first, in which the moves are tuned.
        method: as for `jaxssm.blocks.States`.
        df: as for `jaxssm.blocks.States`.
        num_simulations: as for `jaxssm.blocks.States`.

    Returns:
        The paths as `states`, (num_samples, T, m), with the `acceptance_rate` and `gave_up`.
    """
    checks.check_key(key)
    if isinstance(model, LinearGaussian):
        raise TypeError("A LinearGaussian needs no chain: sample_states draws its states exactly.")
    observations = checks.validate_observations(model, y, allow_any_model=True)
    num_samples = checks.as_count("num_samples", num_samples)
    checks.check_draws((num_samples,), len(observations), model)
    # As a NumPy scalar it is traced, so that warm-ups of all lengths share a program.
    traced_warmup = np.int32(checks.as_count("num_warmup", num_warmup, 0))
    num_simulations = checks.as_count("num_simulations", num_simulations)
    block = States(method, df=df, num_simulations=num_simulations)
    static_block = Static(block, (method, df, num_simulations))
    draws = run(
        _run_state_chain, key, model, observations, num_samples, traced_warmup, static_block
    )
    if is_traced(draws):
        return draws

    states = np.asarray(draws.states)
    raise_if_nan(states[-1], model, observations, "auto" if method == "auto" else "precision", y)
    problems = _list_problems(draws, states, model, observations)
    if problems:
        advice = "" if method == "auto" else ' Try method="auto".'
        warnings.warn(
            f"The chain is stuck: {'; '.join(problems)}.{advice}", RuntimeWarning, stacklevel=2
        )
    return draws
