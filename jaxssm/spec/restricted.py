"""A model whose states are confined to a region, and the chance R that a step stays inside."""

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
from jaxssm.spec.simulation import colour
from jaxssm.spec.system import System, as_matrix, is_full, scan_periods, variances

MOST_TRIES = 10_000


class Restricted(eqx.Module):
    """A linear Gaussian model whose start and transitions are each truncated to a region and
    renormalised (Koop and Potter 2008, equation 7).

    Its likelihood has no closed form. Use `sample_states_mcmc` or `CollapsedGibbs`.

    Args:
        model: with regular state noise, observation noise and start.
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
                "Restricted needs a disturbance for every state, but selection has fewer."
            )
        self.model, self.region = model, region._of_size(model.num_states)

    @property
    def num_series(self) -> int:
        """n, the length of an observation."""
        return self.model.num_series

    @property
    def num_states(self) -> int:
        """m, the length of the state."""
        return self.model.num_states


def _mirrored(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """An interval of a standard normal, moved to the side on which its tail has all its digits."""
    flip = lower > -upper
    return jnp.where(flip, -upper, lower), jnp.where(flip, -lower, upper), jnp.where(flip, -1, 1)


def _log_interval(lower: Array, upper: Array) -> Array:
    lower, upper, _ = _mirrored(lower, upper)
    top = log_ndtr(upper)
    return jnp.where(lower < upper, top + jnp.log1p(-jnp.exp(log_ndtr(lower) - top)), -jnp.inf)


def _ghk(uniforms: Array, lower: Array, upper: Array, root: Array) -> Array:
    """Draws each row's normal within what the earlier ones leave it, and multiplies the chances."""

    def row(drawn: Array, own: tuple[Array, ...]) -> tuple[Array, Array]:
        i, weights, uniform, low, high = own
        past, size = mm(drawn, weights), weights[i]
        low, high = (low - past) / size, (high - past) / size
        a, b, sign = _mirrored(low, high)
        value = sign * ndtri(ndtr(a) + uniform * (ndtr(b) - ndtr(a)))
        return drawn.at[:, i].set(jnp.where(jnp.isfinite(value), value, 0)), _log_interval(
            low, high
        )

    arrays = jnp.arange(len(root)), root, uniforms, lower, upper
    logs = axes.scan(row, jnp.zeros_like(uniforms.T), arrays)[1]
    return logsumexp(logs.sum(axis=0)) - jnp.log(uniforms.shape[1])


def log_chance_inside(
    key: Array, region: Region, means: Array, noise: Array, num_samples: int
) -> Array:
    """log R for (N, m) means and a noise array. One key gives all calls the same random numbers."""
    size, dtype = means.shape[1], means.dtype
    if isinstance(region, Box) and not is_full(noise):
        spread = jnp.sqrt(variances(noise))
        return _log_interval((region.lower - means) / spread, (region.upper - means) / spread).sum(
            axis=1
        )
    linear, axis = region._inequalities(size), 0 if len(noise) > 1 else None
    if linear is None:
        roots = jax.vmap(square_root)(as_matrix(noise))
        steps = matmul(random.normal(key, (num_samples, size), dtype), roots.mT)
        hits = region.contains(means[:, None] + steps).sum(axis=1)
        return jnp.log(jnp.maximum(hits, 0.5) / num_samples).astype(dtype)
    matrix, lower, upper = (part.astype(dtype) for part in linear)
    roots = jax.vmap(square_root)(matmul(matmul(matrix, as_matrix(noise)), matrix.T))
    values = matmul(means, matrix.T)
    # With one inequality nothing is drawn, and the result is exact.
    uniforms = random.uniform(key, (len(matrix), num_samples if len(matrix) > 1 else 1), dtype)
    each = jax.vmap(_ghk, (None, 0, 0, axis))
    return each(uniforms, lower - values, upper - values, roots if axis == 0 else roots[0])


def draw_restricted_states(key: Array, system: System, region: Region) -> Array:
    """By rejection; NaN from a period at which `MOST_TRIES` draws all fell outside."""

    def inside(key: Array, mean: Array, noise: Array) -> Array:
        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            normals = random.normal(jax.random.fold_in(key, carry[2]), (1, len(mean)), mean.dtype)
            state = mean + colour(noise[None], normals)[0]
            return state, region.contains(state), carry[2] + 1

        start = mean, jnp.isnan(mean).any(), jnp.int32(0)
        state, found, _ = axes.while_loop(lambda c: ~c[1] & (c[2] < MOST_TRIES), attempt, start)
        return jnp.where(found, state, jnp.nan)

    def step(state: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
        key, transition, intercept, noise = now
        return inside(key, intercept + mm(transition, state), noise), state

    keys = jax.random.split(key, len(system.y) + 1)
    arrays = keys[1:], system.transition, system.state_intercept, system.state_noise
    return scan_periods(step, inside(keys[0], system.mean, system.cov), arrays)[1]
