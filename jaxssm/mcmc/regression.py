"""Blocks for coefficients in which the log-density is quadratic.

A quadratic is described throughout by its slope at the coefficients' present value, (k,), and its
precision, (k, k), which is minus its second derivative.
"""

import copy
import dataclasses
from collections.abc import Callable, Sequence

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
    conjugacy_error,
    is_flat,
    unwrap_prior,
)
from jaxssm.native import axes, random
from jaxssm.precision.acceptance import accept
from jaxssm.spec.kinds import linear_part
from jaxssm.spec.linear_gaussian import LinearGaussian
from jaxssm.spec.system import System

# The fields of a `System` in which its log-likelihood is quadratic.
_MEAN_FIELDS = ("y", "obs_intercept", "state_intercept", "mean")


def _gaussian_conditional(centre: Array, slope: Array, precision: Array) -> Conditional:
    """Returns N(centre + precision⁻¹ slope, precision⁻¹). Leading axes are a batch."""
    root = jnp.linalg.cholesky(precision)
    white_shift = solve_triangular(root, slope[..., None], lower=True)

    def sample(key: Array) -> Array:
        normals = random.normal(key, white_shift.shape, white_shift.dtype)
        step = solve_triangular(root, white_shift + normals, lower=True, trans=1)
        return centre + step.reshape(centre.shape)

    def log_prob(value: Array) -> Array:
        white_step = matmul(root.mT, (value - centre).reshape(white_shift.shape))
        return -0.5 * jnp.sum((white_step - white_shift) ** 2)

    return Conditional(sample, log_prob)


def _generalised_least_squares(
    model: LinearGaussian, system: System, columns: dict[str, Array], method: str
) -> tuple[Array, Array]:
    """Returns X' Σ⁻¹ (y − X β) and X' Σ⁻¹ X of Chan and Jeliazkov (2009, equation 21).

    Σ⁻¹ times a vector is a score of the likelihood in its mean, so Σ is never formed. With the
    precision method all columns share one factor, which is their equation 22.

    Args:
        columns: X, as the derivatives of some of `_MEAN_FIELDS` in the k coefficients. Each has
            an axis of length k, followed by the shape of its field.
    """
    means = {name: getattr(system, name) for name in _MEAN_FIELDS}
    is_missing = jnp.isnan(system.y)

    @axes.grad
    def score(varying_means: dict[str, Array], fixed_means: dict[str, Array]) -> Array:
        arrays = fixed_means | varying_means
        shifted_system = dataclasses.replace(
            system,
            y=jnp.where(is_missing, jnp.nan, arrays["y"]),
            obs_intercept=arrays["obs_intercept"],
            state_intercept=arrays["state_intercept"],
            mean=arrays["mean"],
        )
        return system_log_likelihood(model, shifted_system, method)

    def flatten(arrays: dict[str, Array]) -> Array:
        vector, _ = ravel_pytree(arrays)
        return jnp.nan_to_num(vector)

    def score_column(column: dict[str, Array]) -> Array:
        """Returns −Σ⁻¹ times one column of X: the score where every other mean is zero."""
        return flatten(score(column, jax.tree.map(jnp.zeros_like, means)))

    regressors = jax.vmap(flatten)(columns)
    column_scores = jax.vmap(score_column)(columns)
    data_score = flatten(score({name: means[name] for name in columns}, means))
    return matmul(regressors, data_score), -matmul(regressors, column_scores.T)


def _quadratic_without_states(context: Context, site: str) -> tuple[Array, Array]:
    """Returns the likelihood's slope and precision in a site, with the states integrated out."""
    coefficients = context.values[site]
    fields = context.arrays_moved_by(site).intersection(_MEAN_FIELDS) or {"obs_intercept"}

    def compute_means(vector: Array) -> dict[str, Array]:
        system = context.with_values({site: vector.reshape(coefficients.shape)}).system
        return {name: getattr(system, name) for name in fields}

    _, derivative = jax.linearize(compute_means, coefficients.ravel())
    columns = jax.vmap(derivative)(jnp.eye(coefficients.size, dtype=coefficients.dtype))
    model = linear_part(context.model)
    return _generalised_least_squares(model, context.system, columns, context.distribution.method)


def normal_equations(
    errors: Callable[[Array], Array], value: Array, by_rows: bool = False
) -> tuple[Array, Array]:
    """Returns the slope and the precision of −½ |errors(value)|², for an affine function `errors`.

    They are −J' e and J' J, for the errors e at `value` and their Jacobian J.

    Args:
        by_rows: whether row i of `value` (n, k) moves only column i of the errors. Each row is then
            a separate regression, and the results are (n, k) and (n, k, k).
    """
    residuals, derivative = jax.linearize(errors, value)
    if not by_rows:
        directions = jnp.eye(value.size, dtype=value.dtype).reshape(-1, *value.shape)
        columns = jax.vmap(derivative)(directions).reshape(value.size, -1)
        return -matmul(columns, residuals.ravel()), matmul(columns, columns.T)
    num_rows, size = value.shape
    identity = jnp.eye(size, dtype=value.dtype)
    directions = jnp.broadcast_to(identity[:, None], (size, num_rows, size))
    columns = jnp.moveaxis(jax.vmap(derivative)(directions), -1, 0)
    return -matmul(columns, residuals.T[..., None])[..., 0], matmul(columns, columns.mT)


def _quadratic_given_states(
    context: Context, site: str, include_start: bool = True
) -> tuple[Array, Array]:
    """Returns the slope and the precision in a site of the density of the data and the states."""

    def whiten_errors(value: Array) -> Array:
        terms = context.with_values({site: value}).terms(include_start)
        errors, _ = ravel_pytree([term.whitened() for term in terms])
        return errors

    return normal_equations(whiten_errors, context.values[site])


def combine_with_prior(
    site: str, prior: dist.Distribution, value: Array, slope: Array, precision: Array
) -> Conditional:
    """Returns the Gaussian posterior, from the likelihood's slope at `value` and its precision."""
    prior = unwrap_prior(prior)
    if isinstance(prior, dist.MultivariateNormal) and value.ndim == 1:
        prior_precision = prior.precision_matrix
        prior_slope = matmul(prior_precision, prior.loc - value)
        return _gaussian_conditional(value, slope + prior_slope, precision + prior_precision)
    if is_flat(prior, dist.constraints.real):
        return _gaussian_conditional(value, slope, precision)
    if not isinstance(prior, dist.Normal):
        raise conjugacy_error(site, prior, "Normal, or MultivariateNormal for one vector")
    prior_diagonal = (jnp.ones_like(value) / prior.scale**2).reshape(slope.shape)
    slope += prior_diagonal * (prior.loc - value).reshape(slope.shape)
    prior_precision = prior_diagonal[..., None] * jnp.eye(slope.shape[-1], dtype=bool)
    return _gaussian_conditional(value, slope, precision + prior_precision)


class Regression(ExactBlock):
    """Draws coefficients that enter the intercepts linearly, with the states integrated out.

    The prior is `Normal`, `MultivariateNormal`, or flat by `ImproperUniform`.

    Args:
        site: the name of the sample site.
        given_states: whether to condition on the states instead. That mixes worse, but also serves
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
        """Returns the likelihood's slope and precision in the site."""
        (site,) = self.sites
        if self.given_states:
            return _quadratic_given_states(context, site)
        return _quadratic_without_states(context, site)

    def _conditional(self, context: Context) -> Conditional:
        (site,) = self.sites
        prior = context.trace[site]["fn"]
        slope, precision = self._likelihood(context)
        return combine_with_prior(site, prior, context.values[site], slope, precision)


class Loadings(Regression):
    """Draws entries of the design, given the states. The prior is as for `Regression`.

    Its cost is linear in the number of series if the noise is diagonal and the site is a matrix
    with a row for each series, or for each of the last ones.

    Args:
        site: the name of the sample site.
    """

    _needs = "it must enter the design linearly, and do nothing else"
    # Whether each row of the site is the separate regression of one series.
    _by_series = False

    def __init__(self, site: str) -> None:
        super().__init__(site, given_states=True)

    def _variants(self, context: Context) -> list[Block]:
        (site,) = self.sites
        loadings = context.values[site]
        has_row_per_series = loadings.ndim == 2 and len(loadings) <= context.y.shape[1]
        if not has_row_per_series or context.system.obs_noise.shape[1] != 1:
            return [self]
        by_series = copy.copy(self)
        by_series._by_series = True
        return [by_series, self]

    def _likelihood(self, context: Context) -> tuple[Array, Array]:
        if not self._by_series:
            return super()._likelihood(context)
        (site,) = self.sites

        def whiten_errors(loadings: Array) -> Array:
            observation_term, *_ = context.with_values({site: loadings}).terms()
            return observation_term.whitened()[:, -len(loadings) :]

        return normal_equations(whiten_errors, context.values[site], by_rows=True)


class Autoregression(Block):
    """Moves coefficients of a transition that also sets a stationary start, given the states.

    It proposes from the regression of the states on their lags, and accepts by the density of
    the first state (Chan and Jeliazkov 2009, algorithm 3, step 4). The prior is `Normal` or
    `TruncatedNormal`.

    Args:
        sites: the name of one sample site.
    """

    def __init__(self, sites: str | Sequence[str]) -> None:
        super().__init__(sites)
        if len(self.sites) != 1:
            raise ValueError(
                f"Autoregression moves one site, but got {list(self.sites)}. Give each site a "
                "block of its own."
            )

    def _update(self, key: Array, context: Context, memory: object) -> Update:
        (site,) = self.sites
        proposal_key, accept_key = random.split(key)
        prior = unwrap_prior(context.trace[site]["fn"])
        old = context.values[site]
        untruncated_prior = getattr(prior, "base_dist", prior)
        slope, precision = _quadratic_given_states(context, site, include_start=False)
        proposal = combine_with_prior(site, untruncated_prior, old, slope, precision)
        new = proposal.sample(proposal_key)

        def log_weight(value: Array) -> Array:
            """Returns the log of the conditional density over the proposal's."""
            point = context.with_values({site: value})
            log_density = point.log_density(given_states=True, moving_sites=self.sites)
            is_in_support = jnp.all(prior.support(value))
            return jnp.where(is_in_support, log_density, -jnp.inf) - proposal.log_prob(value)

        coefficients, acceptance = accept(accept_key, log_weight(new) - log_weight(old), new, old)
        return Update({site: coefficients}, acceptance=acceptance)


class SharedNoise(Block):
    """For series that all see one signal, draws how their common noise loads on their differences.

    The states take up whatever that regression gets wrong, so a step given them hardly moves it.
    This draws it with the states integrated out. For differences D y, the covariance M H M' with
    M = I + 1 γ' D fits y as H fits y − 1 γ' D y, and |M| = 1, so γ is a regression coefficient.
    The site must be the observation covariance H, with an inverse-Wishart prior.
    """

    def _update(self, key: Array, context: Context, memory: object) -> Update:
        (site,) = self.sites
        system = context.filled_system()
        cov = context.values[site]
        prior_scale = unwrap_prior(context.trace[site]["fn"]).scale_matrix

        # The mean of the series, weighted by H⁻¹ 1, holds all that they say about the signal.
        ones = jnp.ones(len(cov), cov.dtype)
        precisions = jnp.linalg.solve(cov, ones)
        pooled_variance = 1 / jnp.sum(precisions)
        weights = pooled_variance * precisions
        differencing = jnp.diff(jnp.diag(ones), axis=0)
        y = system.y - system.obs_intercept
        pooled_system = dataclasses.replace(
            system,
            y=matmul(y, weights)[:, None],
            obs_intercept=jnp.zeros((1, 1), cov.dtype),
            design=system.design[:, :1],
            obs_noise=pooled_variance.reshape(1, 1, 1),
        )

        columns = {"y": -matmul(differencing, y.T)[..., None]}
        model = linear_part(context.model)
        slope, precision = _generalised_least_squares(model, pooled_system, columns, "auto")
        # The inverse-Wishart prior is quadratic in γ too.
        prior_factor = matmul(differencing, prior_scale.astype(cov.dtype)) / pooled_variance
        slope = slope + matmul(prior_factor, weights)
        precision = precision + matmul(prior_factor, differencing.T)
        gamma = _gaussian_conditional(jnp.zeros_like(slope), slope, precision).sample(key)
        shear = jnp.diag(ones) + matmul(gamma, differencing)
        return Update({site: symmetrize(matmul(matmul(shear, cov), shear.T))}, stale=True)
