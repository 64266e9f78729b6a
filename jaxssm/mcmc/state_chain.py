"""`sample_states_mcmc`: a chain of the states alone."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from jaxssm.distributions import StateSpace
from jaxssm.inference import checks
from jaxssm.inference.explanations import raise_if_nan
from jaxssm.laplace.likelihood import laplace
from jaxssm.linalg.small import diagonal
from jaxssm.mcmc.chains import advance, begin
from jaxssm.mcmc.context import Program
from jaxssm.mcmc.state_moves import States
from jaxssm.mcmc.sweep_chain import sweep_chain
from jaxssm.programs.cache import run
from jaxssm.programs.trees import Keyed, is_traced
from jaxssm.spec.kinds import AnyModel
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.non_gaussian import NonGaussian


class StateDraws(NamedTuple):
    """The result of `sample_states_mcmc`.

    Attributes:
        states: (num_samples, T, m), correlated draws.
        acceptance_rate: the mean chance that a proposal was taken, after warm-up.
        gave_up: in how many draws a rejection loop reached its bound.
    """

    states: Array
    acceptance_rate: Array
    gave_up: Array


def _program(model: AnyModel, y: Array) -> None:
    numpyro.sample("y", StateSpace(model, len(y)), obs=y)


@functools.partial(jax.jit, static_argnums=(3, 5))
def _run(
    key: Array, model: AnyModel, y: Array, num_samples: int, num_warmup: Array, block: Keyed
) -> StateDraws:
    chain = sweep_chain(Program(_program, (model, y), {}), [block.value], num_warmup)
    values, stats = advance(chain, begin(chain, key), num_samples, skip=num_warmup)[1]
    return StateDraws(values["states"], stats["acceptance_states"].mean(), stats["gave_up"].sum())


def _spread(model: NonGaussian, y: Array) -> Array:
    return jnp.sqrt(diagonal(laplace(model, y).posterior.cov))


def narrowness(model: Any, y: Any, states: np.ndarray) -> str | None:
    """If draws (N, T, m) of some state explore far less than the approximation's spread, which."""
    if not isinstance(model, NonGaussian) or len(states) < 50:
        return None
    spread = np.asarray(run(_spread, model, y))
    wide = spread > 1e3 * np.finfo(spread.dtype).eps ** 0.75 * np.abs(states[-1]).max(axis=0)
    shares = np.median(np.where(wide, states.std(axis=0) / np.where(wide, spread, 1), 1), axis=0)
    if not shares.min() < 0.4:
        return None
    state = int(np.argmin(shares))
    name = repr(model.signal.state_names[state]) if model.signal.state_names else state
    return f"state {name} explores only {shares.min():.1%} of the Laplace approximation's spread"


def sample_states_mcmc(
    key: Array,
    model: AnyModel,
    y: Any,
    *,
    num_samples: int,
    num_warmup: int,
    method: str = "auto",
    df: float | None = None,
    num_simulations: int = 500,
) -> StateDraws:
    """Draws the states of a `NonGaussian` or `Restricted` model by MCMC.

    It finds its own starting path. It warns if the chain sticks, or explores far less than the
    Laplace approximation spans.

    Args:
        key: a JAX random key.
        model: the state space model.
        y: the data, (T, n), or (T,) for one series. NaN is a missing value.
        num_samples: the draws kept.
        num_warmup: the sweeps dropped first, in which the moves are tuned.
        method: as for `jaxssm.blocks.States`.
        df: as for `jaxssm.blocks.States`.
        num_simulations: as for `jaxssm.blocks.States`.

    Returns:
        The paths, (num_samples, T, m), and how the chain fared.
    """
    checks.check_key(key)
    if isinstance(model, LinearGaussian):
        raise TypeError("A LinearGaussian needs no chain: sample_states draws its states exactly.")
    given, y = y, checks.checked_data(model, y, any_kind=True)
    count = checks.as_count("num_samples", num_samples)
    checks.check_draws((count,), len(y), model)
    warmup = np.int32(checks.as_count("num_warmup", num_warmup, 0))
    simulations = checks.as_count("num_simulations", num_simulations)
    block = Keyed(States(method, df=df, num_simulations=simulations), (method, df, simulations))
    result = run(_run, key, model, y, count, warmup, block)
    if is_traced(result):
        return result
    states = np.asarray(result.states)
    raise_if_nan(states[-1], model, y, "auto" if method == "auto" else "precision", given)
    frozen: Any = (
        np.flatnonzero((np.ptp(states, axis=0) == 0).all(axis=1)) if num_samples >= 100 else []
    )
    problems = {
        f"it accepts {result.acceptance_rate:.2%} of its proposals": result.acceptance_rate < 0.01,
        f"{len(frozen)} periods never moved": len(frozen),
        f"a rejection loop reached its bound in {result.gave_up} draws": result.gave_up,
    }
    if narrow := narrowness(model, y, states):
        problems[narrow] = True
    if found := [text for text, happened in problems.items() if happened]:
        advice = "" if method == "auto" else ' Try method="auto".'
        warnings.warn(
            f"The chain is stuck: {'; '.join(found)}.{advice}", RuntimeWarning, stacklevel=2
        )
    return result
