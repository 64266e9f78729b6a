"""Blocks for variances and covariances, given the states.

Where a site s scales some noise, −2 log-density is n log|s| + tr(S s⁻¹), for a number of errors n
and their sum of squares S. The derivatives of those two parts are n s⁻¹ and −s⁻¹ S s⁻¹. So they
give n and S, however the model puts the site into its arrays.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxssm.aliases import ArrayT
from jaxssm.linalg.small import cholesky, lower_inverse, mm, symmetrize
from jaxssm.mcmc.context import (
    Conditional,
    Context,
    ExactBlock,
    Update,
    conjugacy_error,
    is_flat,
    unwrap_prior,
)
from jaxssm.native import axes, random
from jaxssm.precision.acceptance import accept
from jaxssm.programs.trees import array_namespace


def _differentiate_deviance(context: Context, site: str) -> tuple[Array, Array]:
    """Returns the gradients of the log-determinants and of the squares, shaped like the site."""

    def deviance_parts(value: Array) -> Array:
        return context.with_values({site: value}).deviance_parts()

    parts, pull_back = axes.vjp(deviance_parts, context.values[site])
    gradients = [pull_back(unit_vector) for unit_vector in jnp.eye(2, dtype=parts.dtype)]
    (log_det_gradient,), (squares_gradient,) = gradients
    return log_det_gradient, squares_gradient


def invert_bartlett_factor(chi_squares: ArrayT, normals: ArrayT) -> ArrayT:
    """Returns R, (…, k, k), for which L R R' L' is a draw from the inverse Wishart of scale L L'.

    R is A⁻ᵀ for Bartlett's lower triangular A, which has standard normals below its diagonal and
    A[i, i]² from χ²(degrees − i).

    Args:
        chi_squares: (…, k).
        normals: (…, k, k), of which those below the diagonal are read.
    """
    xp = array_namespace(chi_squares, normals)
    is_diagonal = np.eye(normals.shape[-1], dtype=bool)
    factor = xp.where(is_diagonal, xp.sqrt(chi_squares)[..., None], xp.tril(normals))
    return lower_inverse(factor).mT


def draw_inverse_wishart(key: Array, degrees: Array, scale: Array) -> Array:
    """Draws from the inverse Wishart with a scale (k, k)."""
    size = len(scale)
    gamma_key, normal_key = random.split(key)
    gamma_shapes = (0.5 * (degrees - jnp.arange(size))).astype(scale.dtype)
    chi_squares = 2 * random.gamma(gamma_key, gamma_shapes)
    normals = random.normal(normal_key, scale.shape, scale.dtype)
    root = mm(cholesky(scale), invert_bartlett_factor(chi_squares, normals))
    return symmetrize(mm(root, root.T))


def read_inverse_gamma_prior(
    site: str, prior: dist.Distribution
) -> tuple[Array | float, Array | float]:
    """Returns the shape and the rate of an inverse-gamma or flat prior. Another prior raises."""
    prior = unwrap_prior(prior)
    if is_flat(prior, dist.constraints.positive):
        return -1.0, 0.0
    if not isinstance(prior, dist.InverseGamma):
        raise conjugacy_error(site, prior, "InverseGamma")
    return prior.concentration, prior.rate


def read_inverse_wishart_prior(
    site: str, prior: dist.Distribution, value: Array
) -> tuple[Array | float, Array | float]:
    """Returns the degrees of freedom and the scale of an inverse-Wishart or flat prior.

    It raises for another prior, or if the site's `value` is not one matrix.
    """
    prior = unwrap_prior(prior)
    if value.ndim == 2 and is_flat(prior, dist.constraints.positive_definite):
        return -len(value) - 1.0, 0.0
    if value.ndim != 2 or not isinstance(prior, dist.InverseWishart):
        raise conjugacy_error(site, prior, "InverseWishart, for one matrix")
    return prior.concentration, prior.scale_matrix


class InverseGamma(ExactBlock):
    """Draws variances of the observation or the state noise, given the states.

    The prior is `InverseGamma`, or flat by `ImproperUniform`. An entry of the site may serve
    several series or states, and be multiplied by known weights.

    Args:
        site: the name of the sample site.
    """

    _needs = "each entry must multiply some noise variances, and do nothing else"

    def _prior_parameters(self, context: Context) -> tuple[Array | float, Array | float]:
        """Returns the shape and the rate under which the conditional is formed."""
        (site,) = self.sites
        return read_inverse_gamma_prior(site, context.trace[site]["fn"])

    def _conditional(self, context: Context) -> Conditional:
        (site,) = self.sites
        variance = context.values[site]
        prior_shape, prior_rate = self._prior_parameters(context)
        log_det_gradient, squares_gradient = _differentiate_deviance(context, site)
        # The prior's shape gains n / 2, and its rate S / 2.
        shape = prior_shape + 0.5 * variance * log_det_gradient
        rate = prior_rate - 0.5 * variance * (variance * squares_gradient)
        return Conditional(
            sample=lambda key: rate / random.gamma(key, shape),
            log_prob=lambda value: -jnp.sum((shape + 1) * jnp.log(value) + rate / value),
        )


class AnyVariance(InverseGamma):
    """Moves variances that have independent priors of any form, given the states.

    It proposes from the conditional under a flat prior on the standard deviation, and accepts each
    entry by the ratio of the priors.
    """

    def _prior_parameters(self, context: Context) -> tuple[float, float]:
        return -0.5, 0.0

    def _update(self, key: Array, context: Context, memory: object) -> Update:
        (site,) = self.sites
        proposal_key, accept_key = random.split(key)
        old = context.values[site]
        new = self._conditional(context).sample(proposal_key)
        prior = unwrap_prior(context.trace[site]["fn"])
        log_ratio = prior.log_prob(new) - prior.log_prob(old) + 0.5 * jnp.log(new / old)
        variance, acceptance = accept(accept_key, log_ratio, new, old)
        return Update({site: variance}, acceptance=acceptance)


class InverseWishart(ExactBlock):
    """Draws a covariance matrix of the observation or the state noise, given the states.

    The prior is `InverseWishart`, or flat by `ImproperUniform`. The site may be a diagonal block
    of a larger covariance. What is missing from a partly observed row is drawn with the states.

    Args:
        site: the name of the sample site.
    """

    _needs = "it must be a noise covariance or a diagonal block of one, and do nothing else"

    def _conditional(self, context: Context) -> Conditional:
        (site,) = self.sites
        cov = context.values[site]
        prior_degrees, prior_scale = read_inverse_wishart_prior(
            site, context.trace[site]["fn"], cov
        )
        size = len(cov)
        log_det_gradient, squares_gradient = _differentiate_deviance(context, site)
        # The prior's degrees of freedom gain n, and its scale S.
        degrees = prior_degrees + jnp.sum(cov * log_det_gradient) / size
        scale = prior_scale - symmetrize(mm(mm(cov, squares_gradient), cov))

        def log_prob(value: Array) -> Array:
            squares = jnp.trace(jnp.linalg.solve(value, scale))
            return -0.5 * ((degrees + size + 1) * jnp.linalg.slogdet(value).logabsdet + squares)

        return Conditional(lambda key: draw_inverse_wishart(key, degrees, scale), log_prob)
