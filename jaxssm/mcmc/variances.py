"""Blocks for variances and covariances, given the states.

Where a site s scales some noise, −2 log-density is n log|s| + tr(S s⁻¹). The derivatives of those
two parts give n and S, however the model puts the site into its arrays.
"""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from jaxssm.linalg.small import cholesky, lower_inverse, mm, symmetrize
from jaxssm.mcmc.context import (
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


def _slopes(context: Context, site: str) -> tuple[Array, Array]:
    parts, pull = axes.vjp(
        lambda v: context.with_values({site: v}).deviance_parts(), context.values[site]
    )
    first, second = (pull(unit)[0] for unit in jnp.eye(2, dtype=parts.dtype))
    return first, second


def draw_inverse_wishart(key: Array, degrees: Array, scale: Array) -> Array:
    """By Bartlett's triangular factor."""
    size, (first, second) = len(scale), random.split(key)
    squares = 2 * random.gamma(first, (0.5 * (degrees - jnp.arange(size))).astype(scale.dtype))
    normals = jnp.tril(random.normal(second, scale.shape, scale.dtype), -1)
    root = mm(cholesky(scale), lower_inverse(normals + jnp.diag(jnp.sqrt(squares))).T)
    return symmetrize(mm(root, root.T))


def inverse_gamma_prior(site: str, prior: dist.Distribution) -> tuple[Any, Any]:
    """The shape and the rate."""
    prior = bare(prior)
    if is_flat(prior, dist.constraints.positive):
        return -1.0, 0.0
    if not isinstance(prior, dist.InverseGamma):
        raise conjugacy_error(site, prior, "InverseGamma")
    return prior.concentration, prior.rate


def inverse_wishart_prior(site: str, prior: dist.Distribution, value: Array) -> tuple[Any, Any]:
    """The degrees of freedom and the scale."""
    prior = bare(prior)
    if value.ndim == 2 and is_flat(prior, dist.constraints.positive_definite):
        return -len(value) - 1.0, 0.0
    if value.ndim != 2 or not isinstance(prior, dist.InverseWishart):
        raise conjugacy_error(site, prior, "InverseWishart, for one matrix")
    return prior.concentration, prior.scale_matrix


class InverseGamma(ExactBlock):
    """Variances of the observation or the state noise, given the states.

    The prior is `InverseGamma`, or flat by `ImproperUniform`. An entry of the site may serve
    several series or states, and be multiplied by known weights.

    Args:
        site: the name of the sample site.
    """

    _needs = "each entry must multiply some noise variances, and do nothing else"

    def _prior(self, context: Context) -> tuple[Any, Any]:
        return inverse_gamma_prior(self.sites[0], context.trace[self.sites[0]]["fn"])

    def _conditional(self, context: Context) -> Conditional:
        value, (shape, rate) = context.values[self.sites[0]], self._prior(context)
        of_logs, of_squares = _slopes(context, self.sites[0])
        shape, rate = shape + 0.5 * value * of_logs, rate - 0.5 * value * (value * of_squares)
        return Conditional(
            lambda key: rate / random.gamma(key, shape),
            lambda value: -jnp.sum((shape + 1) * jnp.log(value) + rate / value),
        )


class AnyVariance(InverseGamma):
    """The same for independent priors of any form: it proposes from the conditional under a flat
    prior on the standard deviation, and accepts each entry by the ratio of the priors."""

    def _prior(self, context: Context) -> tuple[Any, Any]:
        return -0.5, 0.0

    def _update(self, key: Array, context: Context, memory: Any) -> Update:
        (site,), (first, second) = self.sites, random.split(key)
        old, new = context.values[site], self._conditional(context).sample(first)
        prior = bare(context.trace[site]["fn"])
        ratio = prior.log_prob(new) - prior.log_prob(old) + 0.5 * jnp.log(new / old)
        value, chance = accept(second, ratio, new, old)
        return Update({site: value}, (), chance)


class InverseWishart(ExactBlock):
    """A covariance matrix of the observation or the state noise, given the states.

    The prior is `InverseWishart`, or flat by `ImproperUniform`. The site may be a diagonal block
    of a larger covariance. What is missing from a partly seen row is drawn with the states.

    Args:
        site: the name of the sample site.
    """

    _needs = "it must be a noise covariance or a diagonal block of one, and do nothing else"

    def _conditional(self, context: Context) -> Conditional:
        (site,), value = self.sites, context.values[self.sites[0]]
        degrees, scale = inverse_wishart_prior(site, context.trace[site]["fn"], value)
        size = len(value)
        of_logs, of_squares = _slopes(context, self.sites[0])
        degrees = degrees + jnp.sum(value * of_logs) / size
        total = scale - symmetrize(mm(mm(value, of_squares), value))

        def log_prob(value: Array) -> Array:
            squares = jnp.trace(jnp.linalg.solve(value, total))
            return -0.5 * ((degrees + size + 1) * jnp.linalg.slogdet(value)[1] + squares)

        return Conditional(lambda key: draw_inverse_wishart(key, degrees, total), log_prob)
