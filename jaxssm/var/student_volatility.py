"""Moves the log-variances of Student-t shocks with the shocks' weights integrated out.

A year like 2020 may be a few outliers, or a burst of volatility. Given the weights a chain keeps to
one of those readings for thousands of sweeps. Without them the density is log-concave in the path,
so each series takes the steps that `StochasticVolatility` does: a Hamiltonian move of its path, and
a move of its step variance and degrees of freedom that carries the path along.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from jaxssm.mcmc.chains import Count
from jaxssm.mcmc.context import Latent, NumPyroProgram
from jaxssm.mcmc.cross_entropy import CrossEntropy
from jaxssm.mcmc.state_moves import States
from jaxssm.mcmc.sweep import Sweep, SweepState
from jaxssm.native import random
from jaxssm.var.volatility import VolatilityPrior, VolatilityState, observe_shocks


def _series_model(
    prior: VolatilityPrior, df_bounds: tuple[float, float], series: Array, shocks: Array
) -> None:
    """The NumPyro model of one series' shocks, (T,)."""
    df = numpyro.sample("df", dist.LogUniform(*df_bounds, validate_args=False))

    def observation(h: Array, t: Array) -> dist.Distribution:
        return ScaledStudent(h, df)

    observe_shocks(prior, series, shocks, observation)


class ScaledStudent(dist.Distribution):
    """A Student-t whose squared scale is exp(h). It has a density, but cannot be sampled."""

    support = dist.constraints.real
    pytree_data_fields = ("h", "df")

    def __init__(self, h: Array, df: Array) -> None:
        self.h = h
        self.df = df
        super().__init__(jnp.shape(h), validate_args=False)

    def log_prob(self, value: Array) -> Array:
        log_peak = dist.StudentT(self.df, validate_args=False).log_prob(0)
        squares = value**2 * jnp.exp(-self.h)
        return log_peak - (self.h + (self.df + 1) * jnp.log(1 + squares / self.df)) / 2


def _build_program(*arguments: object) -> NumPyroProgram:
    return NumPyroProgram(_series_model, arguments, {}, partial_rows=np.zeros(0, int))


def _build_sweep(num_warmup: Count) -> Sweep:
    return Sweep([States(), CrossEntropy(["volatility_var", "df"])], num_warmup)


def start_student_volatility(
    prior: VolatilityPrior, df_bounds: tuple[float, float], state: VolatilityState, df: Array
) -> VolatilityState:
    """Returns the state with the first tuning of these steps."""

    def start_tuning(series: Array, path: Array, step_variance: Array, df: Array) -> object:
        program = _build_program(prior, df_bounds, series, jnp.ones(len(path)))
        values = {"volatility_var": step_variance, "df": df}
        latent = Latent(path[:, None], reference=path[:, None])
        first_state = _build_sweep(0).start(random.key(0), program, values, latent)
        return first_state.memories, latent.reference

    by_series = jnp.arange(len(df)), state.log_variances.T, state.step_variances, df
    return state._replace(tuning=jax.vmap(start_tuning)(*by_series))


def move_student_volatility(
    key: Array,
    prior: VolatilityPrior,
    df_bounds: tuple[float, float],
    shocks: Array,
    state: VolatilityState,
    df: Array,
    iteration: Array,
    num_warmup: Count,
) -> tuple[VolatilityState, Array, Array]:
    """Returns the next state, the next degrees of freedom, (n,), and each path's chance of having
    moved, (n,). The arguments are those of `move_volatility`."""

    def move_series(
        key: Array, series: Array, shocks: Array, state: VolatilityState, df: Array
    ) -> tuple[VolatilityState, Array, Array]:
        memories, reference = state.tuning
        values = {"volatility_var": state.step_variances, "df": df}
        latent = Latent(state.log_variances[:, None], reference=reference)
        program = _build_program(prior, df_bounds, series, shocks)
        sweep_state = SweepState(values, latent, memories, {}, None, iteration)
        moved = _build_sweep(num_warmup).step(key, program, sweep_state, {})
        assert moved.latent is not None
        tuning = moved.memories, moved.latent.reference
        next_state = VolatilityState(
            moved.latent.states[:, 0], moved.values["volatility_var"], tuning
        )
        return next_state, moved.values["df"], moved.acceptance["states"]

    n = len(df)
    series_first = state._replace(log_variances=state.log_variances.T)
    keys = jnp.stack(random.split(key, n))
    moved, new_df, acceptance = jax.vmap(move_series)(
        keys, jnp.arange(n), shocks.T, series_first, df
    )
    return moved._replace(log_variances=moved.log_variances.T), new_df, acceptance
