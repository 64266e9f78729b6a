"""The model whose states are confined to a region, and the chance R that a step stays inside."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, logsumexp, ndtr, ndtri

from jaxssm.linalg.covariance import square_root
from jaxssm.linalg.small import matmul, mm
from jaxssm.native import axes, random
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.regions import Box, Region
from jaxssm.spec.simulation import scale_normals
from jaxssm.spec.system import System, as_matrix, is_full, scan_periods, variances

# How many draws of one state may fall outside the region before rejection sampling gives up.
MAX_REJECTION_TRIES = 10_000


class Restricted(eqx.Module):
    """A linear Gaussian model whose start and transitions are each truncated to a region and
    renormalised (Koop and Potter 2008, equation 7).

    Its likelihood has no closed form. Use `sample_states_mcmc` or `CollapsedGibbs`.

    Args:
        model: the unrestricted model. The covariances of its state noise, observation noise and
            start must not be singular.
        region: a `Box`, or another of `jaxssm.regions`.
    """

    model: LinearGaussian
    region: Region

    def __init__(self, model: LinearGaussian, region: Region) -> None:
        if not isinstance(model, LinearGaussian) or not isinstance(region, Region):
            raise TypeError(
                "Restricted takes a LinearGaussian and one of jaxssm.regions, not "
                f"{type(model).__name__} and {type(region).__name__}."
            )
        if model.selection is not None and model.selection.shape[-1] < model.num_states:
            raise ValueError(
                "Restricted needs a disturbance for every state, but selection has "
                f"{model.selection.shape[-1]} columns for {model.num_states} states."
            )
        self.model = model
        self.region = region._prepare(model.num_states)

    @property
    def num_series(self) -> int:
        """n, the length of an observation."""
        return self.model.num_series

    @property
    def num_states(self) -> int:
        """m, the length of the state."""
        return self.model.num_states


def _mirror_to_left_tail(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Mirrors an interval about zero if its middle is positive. Returns its bounds and the sign.

    The normal distribution function keeps all its digits only in the left tail.
    """
    is_mirrored = lower > -upper
    return (
        jnp.where(is_mirrored, -upper, lower),
        jnp.where(is_mirrored, -lower, upper),
        jnp.where(is_mirrored, -1, 1),
    )


def _log_normal_mass(lower: Array, upper: Array) -> Array:
    """Returns log(Φ(upper) − Φ(lower)), which is −inf for an empty interval."""
    lower, upper, _ = _mirror_to_left_tail(lower, upper)
    log_cdf_upper = log_ndtr(upper)
    return jnp.where(
        lower < upper,
        log_cdf_upper + jnp.log1p(-jnp.exp(log_ndtr(lower) - log_cdf_upper)),
        -jnp.inf,
    )


def _ghk_log_chance(uniforms: Array, lower: Array, upper: Array, root: Array) -> Array:
    """Estimates log P(lower ≤ root z ≤ upper) for standard normals z, by the GHK simulator.

    It draws each z[i] within the interval that the earlier ones leave it, multiplies the chances of
    those intervals, and averages over the draws.

    Args:
        uniforms: (k, draws).
        lower: (k,).
        upper: (k,).
        root: (k, k), lower triangular.
    """

    def draw_coordinate(normals: Array, inequality: tuple[Array, ...]) -> tuple[Array, Array]:
        i, root_row, uniform, low, high = inequality
        earlier_terms = mm(normals, root_row)
        scale = root_row[i]
        low = (low - earlier_terms) / scale
        high = (high - earlier_terms) / scale
        left, right, sign = _mirror_to_left_tail(low, high)
        draw = sign * ndtri(ndtr(left) + uniform * (ndtr(right) - ndtr(left)))
        normals = normals.at[:, i].set(jnp.where(jnp.isfinite(draw), draw, 0))
        return normals, _log_normal_mass(low, high)

    inequalities = jnp.arange(len(root)), root, uniforms, lower, upper
    _, log_masses = axes.scan(draw_coordinate, jnp.zeros_like(uniforms.T), inequalities)
    return logsumexp(log_masses.sum(axis=0)) - jnp.log(uniforms.shape[1])


def log_chance_inside(
    key: Array, region: Region, means: Array, noise: Array, num_samples: int
) -> Array:
    """Returns log R, (N,): the log chance that a normal about each of the means lies in the region.

    It is exact for a box with diagonal noise, and for one linear inequality. Other linear regions
    take the GHK simulator, and any other region the share of draws that fall inside.

    Args:
        key: one key gives all calls the same random numbers.
        region: a set of states.
        means: (N, m).
        noise: a noise array of length N or 1.
        num_samples: the draws for each mean.
    """
    num_states, dtype = means.shape[1], means.dtype
    if isinstance(region, Box) and not is_full(noise):
        std = jnp.sqrt(variances(noise))
        log_masses = _log_normal_mass((region.lower - means) / std, (region.upper - means) / std)
        return log_masses.sum(axis=1)
    inequalities = region._inequalities(num_states)
    if inequalities is None:
        roots = jax.vmap(square_root)(as_matrix(noise))
        steps = matmul(random.normal(key, (num_samples, num_states), dtype), roots.mT)
        num_inside = region.contains(means[:, None] + steps).sum(axis=1)
        # Half a draw stands in for none, so that the logarithm is finite.
        return jnp.log(jnp.maximum(num_inside, 0.5) / num_samples).astype(dtype)
    matrix, lower, upper = (array.astype(dtype) for array in inequalities)
    roots = jax.vmap(square_root)(matmul(matmul(matrix, as_matrix(noise)), matrix.T))
    centres = matmul(means, matrix.T)
    # With one inequality no draw affects the result, which is exact.
    num_draws = num_samples if len(matrix) > 1 else 1
    uniforms = random.uniform(key, (len(matrix), num_draws), dtype)
    noise_varies = len(noise) > 1
    log_chances = jax.vmap(_ghk_log_chance, (None, 0, 0, 0 if noise_varies else None))
    return log_chances(
        uniforms, lower - centres, upper - centres, roots if noise_varies else roots[0]
    )


def draw_restricted_states(key: Array, system: System, region: Region) -> Array:
    """Draws states (T, m) from the restricted state equation, by rejection.

    They are NaN from a period at which `MAX_REJECTION_TRIES` draws all fell outside the region.
    """

    def draw_inside(key: Array, mean: Array, noise: Array) -> Array:
        def should_retry(attempt: tuple[Array, Array, Array]) -> Array:
            _, is_done, num_tries = attempt
            return ~is_done & (num_tries < MAX_REJECTION_TRIES)

        def try_once(attempt: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            _, _, num_tries = attempt
            normals = random.normal(jax.random.fold_in(key, num_tries), (1, len(mean)), mean.dtype)
            state = mean + scale_normals(noise[None], normals)[0]
            return state, region.contains(state), num_tries + 1

        # After a period that failed the mean is NaN, and no try could succeed.
        no_attempt = mean, jnp.isnan(mean).any(), jnp.int32(0)
        state, is_done, _ = axes.while_loop(should_retry, try_once, no_attempt)
        return jnp.where(is_done, state, jnp.nan)

    def advance(state: Array, period_arrays: tuple[Array, ...]) -> tuple[Array, Array]:
        key, transition, intercept, noise = period_arrays
        return draw_inside(key, intercept + mm(transition, state), noise), state

    keys = jax.random.split(key, len(system.y) + 1)
    arrays = keys[1:], system.transition, system.state_intercept, system.state_noise
    first_state = draw_inside(keys[0], system.mean, system.cov)
    _, states = scan_periods(advance, first_state, arrays)
    return states
