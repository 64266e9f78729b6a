"""Blocks for coefficients in which the log-density is quadratic."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from jaxssm.inference.checks import as_flag
from jaxssm.inference.likelihood import system_log_likelihood
from jaxssm.linalg.small import matmul, symmetrize
from jaxssm.mcmc.context import (
    Block,
    Conditional,
    Context,
    ExactBlock,
    Update,
    bare,
    conjugacy_error,
    is_flat,
)
from jaxssm.native import axes, random
from jaxssm.precision.acceptance import accept
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.system import System

_MEANS = ("y", "obs_intercept", "state_intercept", "mean")


def gaussian(centre: Array, slope: Array, precision: Array) -> Conditional:
    """The Gaussian whose log-density has this slope at `centre`. Leading axes are a batch."""
    lower = jnp.linalg.cholesky(precision)
    white = solve_triangular(lower, slope[..., None], lower=True)

    def sample(key: Array) -> Array:
        normals = random.normal(key, white.shape, white.dtype)
        step = solve_triangular(lower, white + normals, lower=True, trans=1)
        return centre + step.reshape(centre.shape)

    def log_prob(value: Array) -> Array:
        return -0.5 * jnp.sum(
            (matmul(lower.mT, (value - centre).reshape(white.shape)) - white) ** 2
        )

    return Conditional(sample, log_prob)


def generalised_least_squares(
    model: LinearGaussian, system: System, columns: dict[str, Array], method: str
) -> tuple[Array, Array]:
    """X' Σ⁻¹ (y − X β) and X' Σ⁻¹ X of Chan and Jeliazkov (2009, equation 21).

    `columns` say how each coefficient moves y, the intercepts or the first mean. Σ⁻¹ times a
    vector is the score of those, so Σ is never formed. With the precision method all columns
    share one factor, which is their equation 22.
    """
    own, gaps = {name: getattr(system, name) for name in _MEANS}, jnp.isnan(system.y)

    @axes.grad
    def score(moved: dict[str, Any], rest: dict[str, Any]) -> Array:
        arrays = rest | moved
        arrays["y"] = jnp.where(gaps, jnp.nan, arrays["y"])
        return system_log_likelihood(model, dataclasses.replace(system, **arrays), method)

    def flat(arrays: dict[str, Array]) -> Array:
        return jnp.nan_to_num(ravel_pytree(arrays)[0])

    left = jax.vmap(flat)(columns)
    right = jax.vmap(lambda column: flat(score(column, jax.tree.map(jnp.zeros_like, own))))(columns)
    return matmul(left, flat(score({k: own[k] for k in columns}, own))), -matmul(left, right.T)


def _integrated(context: Context, site: str) -> tuple[Array, Array]:
    value = context.values[site]
    names = context.arrays_moved_by(site).intersection(_MEANS) or {"obs_intercept"}

    def means(flat: Array) -> dict[str, Array]:
        moved = context.with_values({site: flat.reshape(value.shape)}).system
        return {name: getattr(moved, name) for name in names}

    columns = jax.vmap(jax.linearize(means, value.ravel())[1])(
        jnp.eye(value.size, dtype=value.dtype)
    )
    method = context.distribution.method
    return generalised_least_squares(context.model, context.system, columns, method)


def normal_equations(
    errors: Callable[[Array], Array], value: Array, by_rows: bool = False
) -> tuple[Array, Array]:
    """The slope and precision of −½ |errors(value)|², for an affine function.

    With `by_rows`, row i of the value moves only column i of the errors, and each gets its own.
    """
    own, change = jax.linearize(errors, value)
    if not by_rows:
        units = jnp.eye(value.size, dtype=value.dtype).reshape(-1, *value.shape)
        columns = jax.vmap(change)(units).reshape(value.size, -1)
        return -matmul(columns, own.ravel()), matmul(columns, columns.T)
    rows, size = value.shape
    units = jnp.broadcast_to(jnp.eye(size, dtype=value.dtype)[:, None], (size, rows, size))
    columns = jnp.moveaxis(jax.vmap(change)(units), -1, 0)
    return -matmul(columns, own.T[..., None])[..., 0], matmul(columns, columns.mT)


def _given_states(context: Context, site: str, start: bool = True) -> tuple[Array, Array]:
    def errors(value: Array) -> Array:
        return ravel_pytree(
            [term.whitened() for term in context.with_values({site: value}).terms(start)]
        )[0]

    return normal_equations(errors, context.values[site])


def with_prior(
    site: str, prior: dist.Distribution, value: Array, slope: Array, precision: Array
) -> Conditional:
    """The posterior, from the likelihood's slope at `value` and its precision."""
    prior = bare(prior)
    if isinstance(prior, dist.MultivariateNormal) and value.ndim == 1:
        own = prior.precision_matrix
        return gaussian(value, slope + matmul(own, prior.loc - value), precision + own)
    if is_flat(prior, dist.constraints.real):
        return gaussian(value, slope, precision)
    if not isinstance(prior, dist.Normal):
        raise conjugacy_error(site, prior, "Normal, or MultivariateNormal for one vector")
    own = (jnp.ones_like(value) / prior.scale**2).reshape(slope.shape)
    slope += own * (prior.loc - value).reshape(slope.shape)
    return gaussian(value, slope, precision + own[..., None] * jnp.eye(slope.shape[-1], dtype=bool))


class Regression(ExactBlock):
    """Coefficients that enter the intercepts linearly, with the states integrated out.

    The prior is `Normal`, `MultivariateNormal`, or flat by `ImproperUniform`.

    Args:
        site: the name of the sample site.
        given_states: conditions on the states instead. That mixes worse, but also serves
            coefficients in the design or the transition.
    """

    _needs = (
        "it must enter the intercepts linearly, or with given_states=True the design or the "
        "transition, and do nothing else"
    )

    def __init__(self, site: str, *, given_states: bool = False) -> None:
        super().__init__(site)
        self.given_states = as_flag("given_states", given_states)

    def _likelihood(self, context: Context) -> tuple[Array, Array]:
        return (_given_states if self.given_states else _integrated)(context, self.sites[0])

    def _conditional(self, context: Context) -> Conditional:
        (site,) = self.sites
        prior, value = context.trace[site]["fn"], context.values[site]
        return with_prior(site, prior, value, *self._likelihood(context))


class Loadings(Regression):
    """Entries of the design, given the states. The prior is as for `Regression`.

    Time is linear in the number of series if the noise is diagonal and the site is a matrix with
    a row for each series, or for each of the last ones.

    Args:
        site: the name of the sample site.
    """

    _needs = "it must enter the design linearly, and do nothing else"
    _by_series = False

    def __init__(self, site: str) -> None:
        super().__init__(site, given_states=True)

    def _variants(self, context: Context) -> list[Block]:
        value, fast = context.values[self.sites[0]], copy.copy(self)
        fast._by_series = True
        suits = value.ndim == 2 and len(value) <= context.y.shape[1]
        return [fast, self] if suits and context.system.obs_noise.shape[1] == 1 else [self]

    def _likelihood(self, context: Context) -> tuple[Array, Array]:
        if not self._by_series:
            return super()._likelihood(context)
        (site,), value = self.sites, context.values[self.sites[0]]

        def errors(value: Array) -> Array:
            return context.with_values({site: value}).terms()[0].whitened()[:, -len(value) :]

        return normal_equations(errors, value, by_rows=True)


class Autoregression(Block):
    """Coefficients of a transition that also sets a stationary start, given the states.

    It proposes from the regression of the states on their lags, and accepts by the density of
    the first state (Chan and Jeliazkov 2009, algorithm 3, step 4). The prior is `Normal` or
    `TruncatedNormal`.

    Args:
        sites: the name of a sample site, or several.
    """

    def _update(self, key: Array, context: Context, memory: Any) -> Update:
        (site,), (first, second) = self.sites, random.split(key)
        prior, old = bare(context.trace[site]["fn"]), context.values[site]
        normal = getattr(prior, "base_dist", prior)
        proposal = with_prior(site, normal, old, *_given_states(context, site, start=False))
        new = proposal.sample(first)

        def weight(value: Array) -> Array:
            density = context.with_values({site: value}).log_density(True, self.sites)
            return jnp.where(jnp.all(prior.support(value)), density, -jnp.inf) - proposal.log_prob(
                value
            )

        value, chance = accept(second, weight(new) - weight(old), new, old)
        return Update({site: value}, (), chance)


class SharedNoise(Block):
    """For series that all see one signal: how their common noise depends on their differences.

    The states take up whatever that regression gets wrong, so a step given them hardly moves it.
    This draws it with the states integrated out. For differences D y, the covariance M H M' with
    M = I + 1 γ' D fits y as H fits y − 1 γ' D y, and |M| = 1, so γ is a regression coefficient.
    The site must be the observation covariance, with an inverse-Wishart prior.
    """

    def _update(self, key: Array, context: Context, memory: Any) -> Update:
        (site,), system = self.sites, context.filled_system()
        cov, scale = context.values[site], bare(context.trace[site]["fn"]).scale_matrix
        ones = jnp.ones(len(cov), cov.dtype)
        weights = jnp.linalg.solve(cov, ones)
        variance = 1 / jnp.sum(weights)
        weights, differences = variance * weights, jnp.diff(jnp.diag(ones), axis=0)
        y = system.y - system.obs_intercept
        pooled = dataclasses.replace(
            system,
            y=matmul(y, weights)[:, None],
            obs_intercept=jnp.zeros((1, 1), cov.dtype),
            design=system.design[:, :1],
            obs_noise=variance.reshape(1, 1, 1),
        )
        columns = {"y": -matmul(differences, y.T)[..., None]}
        slope, precision = generalised_least_squares(context.model, pooled, columns, "auto")
        prior = matmul(differences, scale.astype(cov.dtype)) / variance
        slope, precision = slope + matmul(prior, weights), precision + matmul(prior, differences.T)
        shear = gaussian(jnp.zeros_like(slope), slope, precision).sample(key)
        shear = jnp.diag(ones) + matmul(shear, differences)
        return Update({site: symmetrize(matmul(matmul(shear, cov), shear.T))}, stale=True)
