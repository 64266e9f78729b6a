"""The Gaussian terms of the states' log-density (Chan and Jeliazkov 2009, equations 3 to 7).

Each is evaluated from its residuals, which keeps digits that the assembled precision has lost.
layout.py explains the path, its order p and its r values a period.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import AnyArray, ArrayT
from jaxssm.linalg.branch import run_general_if
from jaxssm.linalg.covariance import rank_tolerance
from jaxssm.linalg.small import cholesky, diagonal, each_mm, lower_inverse, matmul, mm, symmetrize
from jaxssm.precision.layout import to_band, to_states
from jaxssm.programs.trees import array_namespace
from jaxssm.spec.system import System, drop_last_period, has_valid_covariances, is_full

LOG_TWO_PI = float(np.log(2 * np.pi))


def make_whitener(cov: ArrayT) -> ArrayT:
    """Returns L⁻¹ for cov = L L', (…, k, k); NaN if cov is singular to working precision."""
    lower = cholesky(symmetrize(cov))
    is_regular = diagonal(lower) ** 2 > rank_tolerance(cov.dtype) * diagonal(cov)
    inverse = lower_inverse(lower)
    one_or_nan = array_namespace(cov).where(is_regular, 1, np.nan).astype(cov.dtype)
    return inverse * one_or_nan[..., None]


def multiply_each_period(matrices: AnyArray, vectors: AnyArray) -> Array:
    """Returns each period's matrix times its vector, (T, j), from (T or 1, j, k) and (T, k)."""
    if len(matrices) == 1:
        return mm(vectors, matrices[0].T)
    return jnp.sum(matrices * vectors[:, None, :], axis=-1)


def cross_products(left: AnyArray, right: AnyArray) -> Array:
    """Returns left' right for each period, (T, i, j), from (T, k, i) and (T, k, j)."""
    return each_mm(left.mT, right)


class PathPrior(eqx.Module):
    """The density of the path before any data.

    A diffuse first state adds only −½ log 2π to the log-density, as in the diffuse likelihood.
    """

    mean: AnyArray  # of x[0], (m,)
    start: AnyArray  # the whitener of x[0], (m, m), with zero rows for the diffuse states
    transition: AnyArray  # the top r rows, (T − 1 or 1, r, m)
    intercept: AnyArray  # (…, r)
    noise: AnyArray  # the whitener of the disturbances: (…, r, r), or (…, 1, r) if diagonal
    constant: Array  # the log of the normalising constant; NaN if the model has no band
    periods: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        """r, the number of new values in each period."""
        return self.transition.shape[1]

    @property
    def order(self) -> int:
        """p, the number of periods' values that a state holds."""
        return self.transition.shape[2] // self.size

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the path, (T + p − 1, r)."""
        return self.periods + self.order - 1, self.size

    def predict(self, states: Array) -> AnyArray:
        """Returns the mean of each period's new values given the state before, (T − 1, r)."""
        return self.intercept + multiply_each_period(self.transition, states[:-1])

    def whiten(self, errors: AnyArray) -> AnyArray:
        """Returns disturbances (T − 1, r) transformed to unit covariance."""
        return (
            multiply_each_period(self.noise, errors)
            if is_full(self.noise)
            else self.noise[:, 0] * errors
        )

    def whiten_loadings(self, loadings: AnyArray) -> AnyArray:
        """Returns the whitened disturbances' loadings (…, r, j), from those of the disturbances."""
        return matmul(self.noise, loadings) if is_full(self.noise) else self.noise.mT * loadings

    def terms(self, path: Array) -> Array:
        """Returns log p(x[t] | x[t − 1]) without the constant, (T,)."""
        states = to_states(path, self.order)
        first_square = jnp.sum(mm(self.start, states[0] - self.mean) ** 2)
        errors = self.whiten(states[1:, : self.size] - self.predict(states))
        return -0.5 * jnp.concatenate([first_square[None], jnp.sum(errors**2, axis=1)])

    def log_prob(self, path: Array) -> Array:
        """Returns the log-density of a path."""
        return self.constant + jnp.sum(self.terms(path))

    def band(self, information: Array) -> Array:
        """Returns the band of the path's precision, with `information` (T or 1, m, m) added.

        That is the precision that each period's data give about its state.
        """
        r = self.size
        path_length, _ = self.shape
        identity = jnp.broadcast_to(jnp.eye(r, dtype=self.mean.dtype), (len(self.transition), r, r))
        # A disturbance is [I | −A] times the next period's new values and this period's state.
        rows = self.whiten_loadings(jnp.concatenate([identity, -self.transition], axis=-1))
        window_size = rows.shape[-1]
        transition_precisions = jnp.broadcast_to(
            cross_products(rows, rows), (self.periods - 1, window_size, window_size)
        )
        is_first = jnp.arange(self.periods)[:, None, None] == 0
        state_precisions = information + jnp.where(is_first, mm(self.start.T, self.start), 0)
        transition_band = to_band(transition_precisions, r, self.order, path_length)
        return transition_band + to_band(state_precisions, r, self.order, path_length)


def is_companion(system: System, order: int) -> Array:
    """Returns whether all but the top r rows of the state equation only copy the state down."""
    _, _, m = system.sizes
    r = m // order
    copies_state = jnp.all(system.transition[:, r:] == np.eye(m - r, m))
    has_no_noise = jnp.all(system.state_noise[:, r:] == 0)
    return copies_state & has_no_noise & jnp.all(system.state_intercept[:, r:] == 0)


def log_normalizing_constant(
    start_whitener: AnyArray, noise_whitener: AnyArray, num_periods: int
) -> Array:
    """Returns the log of the normalising constant of a path's density.

    It is log |W| for the start's whitener and for each transition's, less ½ log 2π for each value.
    """
    xp = array_namespace(start_whitener, noise_whitener)
    noise_diagonals = diagonal(noise_whitener) if is_full(noise_whitener) else noise_whitener[:, 0]
    noise_logs = xp.log(noise_diagonals)
    num_transitions = num_periods - 1
    start_log_det = xp.sum(xp.log(diagonal(start_whitener)))
    noise_log_det = num_transitions * xp.sum(noise_logs) / len(noise_logs)
    num_values = len(start_whitener) + num_transitions * noise_logs.shape[1]
    return start_log_det + noise_log_det - 0.5 * num_values * LOG_TWO_PI


def make_prior(system: System, order: int) -> PathPrior:
    """Returns the density of the path, for a system in companion form of this order."""
    num_periods, _, m = system.sizes
    r = m // order
    is_diffuse = np.array(system.diffuse)
    start_whitener = make_whitener(
        system.cov + jnp.diag(jnp.asarray(is_diffuse, system.mean.dtype))
    )
    noise = drop_last_period(system.state_noise)[:, :r, :r]
    noise_whitener = make_whitener(noise) if is_full(noise) else jax.lax.rsqrt(noise)
    constant = log_normalizing_constant(start_whitener, noise_whitener, num_periods)
    is_valid = is_companion(system, order) & jnp.isfinite(constant) & has_valid_covariances(system)
    return PathPrior(
        system.mean,
        jnp.where(~is_diffuse[:, None], start_whitener, 0),
        drop_last_period(system.transition)[:, :r],
        drop_last_period(system.state_intercept)[:, :r],
        noise_whitener,
        jnp.where(is_valid, constant, jnp.nan),
        num_periods,
    )


class DataDensity(NamedTuple):
    """The data given the states, as independent rows: values = design x + N(0, 1 / weights)."""

    values: Array  # (T, n)
    design: Array  # (T or 1, n, m)
    weights: Array  # (T, n), zero in the gaps
    constant: Array  # the log of the normalising constant

    def terms(self, states: Array) -> Array:
        """Returns log p(y[t] | x[t]) without the constant, (T,)."""
        errors = self.values - multiply_each_period(self.design, states)
        return -0.5 * jnp.sum(self.weights * errors**2, 1)

    def information(self) -> Array:
        """Returns Z' H⁻¹ Z for each period, (T, m, m)."""
        if len(self.design) > 1:
            return cross_products(self.design, self.weights[..., None] * self.design)
        _, n, m = self.design.shape
        outer_products = self.design[0, :, :, None] * self.design[0, :, None, :]
        return mm(self.weights, outer_products.reshape(n, -1)).reshape(-1, m, m)


def make_data_density(system: System) -> DataDensity:
    """Returns the density of the system's data. Correlated series are whitened."""
    is_observed = ~jnp.isnan(system.y)
    noise = system.obs_noise
    values = jnp.where(is_observed, system.y - system.obs_intercept, 0)
    constant = -0.5 * LOG_TWO_PI * jnp.sum(is_observed, dtype=values.dtype)
    if not is_full(noise):
        constant -= 0.5 * jnp.sum(jnp.where(is_observed, jnp.log(jnp.abs(noise[:, 0])), 0))
        weights = jnp.where(is_observed, 1 / noise[:, 0], 0)
        return DataDensity(values, system.design, weights, constant)

    _, n, m = system.sizes

    def whiten_rows(cov: Array) -> DataDensity:
        inverse_root = make_whitener(cov)
        design = jnp.broadcast_to(matmul(inverse_root, system.design), (*is_observed.shape, m))
        log_det = jnp.sum(jnp.where(is_observed, jnp.log(diagonal(inverse_root)), 0))
        white_values = multiply_each_period(inverse_root, values)
        weights = is_observed.astype(values.dtype)
        return DataDensity(white_values, design, weights, constant + log_det)

    identity = jnp.eye(n, dtype=values.dtype)

    def whiten_each_period() -> DataDensity:
        are_both_observed = is_observed[:, :, None] & is_observed[:, None]
        return whiten_rows(jnp.where(are_both_observed, noise, identity))

    has_partial_period = jnp.any(is_observed.any(axis=1) & ~is_observed.all(axis=1))
    return run_general_if(has_partial_period, whiten_each_period, lambda: whiten_rows(noise))
