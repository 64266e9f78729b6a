"""The Gibbs sampler of the paper's section 4.2.

The factors, the effects and the missing values come in one draw. Each other parameter is proposed
from the regression that holds once a process has all its lags, and accepted by the density of its
first periods. The factors' scale and rotation move freely; each draw is identified afterwards.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxssm.factor.blocks import FactorBlocks
from jaxssm.factor.dynamics import JaxParams, stack_lags, state_order
from jaxssm.factor.noise import IndependentNoise, make_noise, quasi_difference
from jaxssm.factor.panel import FactorPanel
from jaxssm.factor.posterior import FactorPosterior, Unknowns, compute_signal
from jaxssm.factor.prior import factor_prior
from jaxssm.linalg.small import block_diagonal, cholesky, lower_inverse, matmul
from jaxssm.mcmc.regression import combine_with_prior, normal_equations
from jaxssm.mcmc.variances import (
    draw_inverse_wishart,
    read_inverse_gamma_prior,
    read_inverse_wishart_prior,
)
from jaxssm.native import random
from jaxssm.precision.acceptance import accept
from jaxssm.precision.layout import to_states

# A parameter's new value, and the share of proposals accepted: None if the draw is exact.
_ParameterDraw: TypeAlias = tuple[Array, Array | None]

# The order in which a sweep draws the parameters.
_SWEEP_ORDER = (
    "factor_ar",
    "state_cov",
    "factor_ma",
    "loadings",
    "idiosyncratic_ar",
    "obs_var",
    "obs_cov",
)


def _whiten(errors: Array, cov: Array) -> Array:
    return matmul(errors, lower_inverse(cholesky(cov)).T)


@dataclasses.dataclass(frozen=True)
class _Conditionals:
    """The distribution of each parameter, given the others and one draw of the unknowns."""

    panel: FactorPanel
    unknowns: Unknowns
    priors: Mapping[str, dist.Distribution]
    blocks: FactorBlocks

    def errors(self, params: JaxParams) -> Array:
        """Returns the idiosyncratic terms e, (T, N)."""
        return self.panel.y - compute_signal(self.panel, params, self.unknowns)

    def white_errors(self, params: JaxParams) -> Array:
        """Returns e as standard normals, its first periods included."""
        return make_noise(self.panel, params).whiten(self.errors(params))

    def noise_log_density(self, params: JaxParams) -> Array:
        """Returns the log-density of e: for each series, or for all if they are correlated."""
        squares = jnp.sum(self.white_errors(params) ** 2, axis=None if "obs_cov" in params else 0)
        return -0.5 * (squares + make_noise(self.panel, params).log_dets)

    def innovations(self, params: JaxParams) -> Array:
        """Returns the innovations of e, (T, N), with zeros where it lacks some of its lags."""
        differences = quasi_difference(self.errors(params), params["idiosyncratic_ar"])
        return jnp.where(self.panel.usable_lags == self.panel.lags, differences, 0)

    def white_innovations(self, params: JaxParams) -> Array:
        innovations = self.innovations(params)
        if "obs_cov" in params:
            return _whiten(innovations, params["obs_cov"])
        return innovations * params["obs_var"] ** -0.5

    def factor_log_density(self, params: JaxParams) -> Array:
        """Returns the log-density of z, its first periods included."""
        z = self.unknowns.path[:, : len(params["state_cov"])]
        return factor_prior(params, len(self.panel.y)).log_prob(z)

    def shocks(self, params: JaxParams) -> Array:
        """Returns the innovations of z, (T − 1, r)."""
        size = len(params["state_cov"])
        order = state_order(params)
        states = to_states(self.unknowns.path[:, :size], order)
        return states[1:, :size] - matmul(states[:-1], stack_lags(params["factor_ar"], order).T)

    def white_shocks(self, params: JaxParams) -> Array:
        return _whiten(self.shocks(params), params["state_cov"])

    def free_elements(self, name: str) -> np.ndarray | bool:
        """Returns which elements of a matrix of coefficients the blocks leave free."""
        if name == "idiosyncratic_ar":
            return True
        return self.blocks.is_free_loading if name == "loadings" else self.blocks.is_same_block

    def draw_coefficients(
        self,
        key: Array,
        params: JaxParams,
        name: str,
        white_residuals: Callable[[JaxParams], Array],
        log_density: Callable[[JaxParams], Array] | None = None,
    ) -> _ParameterDraw:
        """Draws a parameter from the regression that has these standardised residuals.

        If the whole `log_density` has terms besides their squares, the draw is a proposal.
        """
        old = params[name]
        proposal_key, accept_key = random.split(key)
        is_by_series = old.ndim == 2 and "obs_var" in params
        is_free = self.free_elements(name)
        slope, precision = normal_equations(
            lambda candidate: white_residuals(params | {name: is_free * candidate}),
            old,
            is_by_series,
        )
        proposal = combine_with_prior(name, self.priors[name], old, slope, precision)
        new = is_free * proposal.sample(proposal_key)
        if log_density is None:
            return new, None

        def log_weight(candidate: Array) -> Array:
            trial = params | {name: candidate}
            axis = 0 if is_by_series else None
            return log_density(trial) + 0.5 * jnp.sum(white_residuals(trial) ** 2, axis=axis)

        return accept(accept_key, log_weight(new) - log_weight(old), new, old)

    def draw_covariance(
        self,
        key: Array,
        params: JaxParams,
        name: str,
        innovations: Array,
        log_density: Callable[[JaxParams], Array],
    ) -> _ParameterDraw:
        """Proposes the innovations' covariance from an inverse Wishart, and accepts or refuses it.

        `log_density` is that of the whole process, its first periods included.
        """
        old = params[name]
        proposal_key, accept_key = random.split(key)
        prior_degrees, prior_scale = read_inverse_wishart_prior(name, self.priors[name], old)
        # Each block's prior is the marginal one of its part of the matrix, whose degrees of freedom
        # are fewer by the number of the other rows.
        excess_degrees = prior_degrees + len(innovations) - len(old)
        scale = prior_scale + matmul(innovations.T, innovations)
        spans = self.blocks.spans if name == "state_cov" else [slice(0, len(old))]
        block_keys = random.split(proposal_key, len(spans))
        block_draws = []
        for block_key, span in zip(block_keys, spans, strict=True):
            degrees = excess_degrees + span.stop - span.start
            block_draws.append(draw_inverse_wishart(block_key, degrees, scale[span, span]))
        new = block_diagonal(block_draws)
        assert isinstance(new, Array)

        def log_weight(cov: Array) -> Array:
            squares = jnp.sum(_whiten(innovations, cov) ** 2)
            _, log_det = jnp.linalg.slogdet(cov)
            deviance = squares + len(innovations) * log_det
            return log_density(params | {name: cov}) + 0.5 * deviance

        return accept(accept_key, log_weight(new) - log_weight(old), new, old)

    def draw_variances(self, key: Array, params: JaxParams) -> Array:
        """Draws the diagonal of H from its inverse gamma conditionals."""
        prior_shape, prior_rate = read_inverse_gamma_prior("obs_var", self.priors["obs_var"])
        squares = params["obs_var"] * jnp.sum(self.white_errors(params) ** 2, axis=0)
        rate = prior_rate + squares / 2
        return rate / random.gamma(key, prior_shape + self.panel.counts.sum(axis=1) / 2)

    def draw(self, key: Array, params: JaxParams, name: str) -> _ParameterDraw:
        """Draws the parameter of this name, given the others."""
        if name == "factor_ar":
            log_density = self.factor_log_density
            return self.draw_coefficients(key, params, name, self.white_shocks, log_density)
        if name == "state_cov":
            shocks = self.shocks(params)
            return self.draw_covariance(key, params, name, shocks, self.factor_log_density)
        if name in ("factor_ma", "loadings"):
            return self.draw_coefficients(key, params, name, self.white_errors)
        if name == "idiosyncratic_ar":
            log_density = self.noise_log_density
            return self.draw_coefficients(key, params, name, self.white_innovations, log_density)
        if name == "obs_cov":
            innovations = self.innovations(params)[self.panel.lags :]
            return self.draw_covariance(key, params, name, innovations, self.noise_log_density)
        return self.draw_variances(key, params), None


def _draw_unknowns(
    key: Array, panel: FactorPanel, params: JaxParams
) -> tuple[FactorPanel, Unknowns]:
    """Returns the panel with a draw in each of its bridged gaps, and a draw of the unknowns."""
    posterior = FactorPosterior(panel, params)
    if panel.bridges is None or not isinstance(posterior.noise, IndependentNoise):
        return panel, posterior.sample(key)
    unknowns_key, gaps_key = random.split(key)
    unknowns = posterior.sample(unknowns_key)
    normals = random.normal(gaps_key, panel.y.shape, panel.y.dtype)
    signal = compute_signal(panel, params, unknowns)
    y = signal + posterior.noise.fill_bridged_gaps(panel.y - signal, normals)
    return dataclasses.replace(panel, y=y, bridges=None), unknowns


def _draw_shear(
    key: Array, conditionals: _Conditionals, params: JaxParams
) -> tuple[JaxParams, Unknowns]:
    """Returns the parameters and the unknowns after a move that the data cannot see.

    The move adds multiples of the first block's factors to those of the blocks within it, and takes
    them from its loadings. No other step moves far in that direction. Such moves are a group that
    keeps volume, so the multiples have a conditional distribution (Liu and Sabatti 2000).
    """
    blocks = conditionals.blocks
    path = conditionals.unknowns.path
    first_size = blocks.sizes[0]
    num_factors = len(blocks.is_same_block)
    loadings = params["loadings"]
    is_within_first = (
        jnp.all(blocks.is_free_loading <= blocks.is_free_loading[:, :1], axis=0)
        & ~blocks.is_same_block[0]
    )
    is_free = jnp.repeat(is_within_first, first_size)

    def apply_shear(multiples: Array) -> tuple[Array, Array]:
        shear = (is_free * multiples).reshape(num_factors, first_size)
        new_loadings = loadings.at[:, :first_size].add(-matmul(loadings, shear))
        new_path = path.at[:, :num_factors].add(matmul(path[:, :first_size], shear.T))
        return new_loadings, new_path

    def loss(multiples: Array) -> Array:
        new_loadings, new_path = apply_shear(multiples)
        path_prior = factor_prior(params, len(conditionals.panel.y))
        path_log_density = path_prior.log_prob(new_path[:, :num_factors])
        # The multiples that move nothing are standard normals, so that the Hessian is regular.
        unused_loss = 0.5 * jnp.sum(~is_free * multiples**2)
        loading_prior = conditionals.priors["loadings"]
        return unused_loss - path_log_density - jnp.sum(loading_prior.log_prob(new_loadings))

    # The loss is quadratic, so its slope and Hessian at zero give the conditional.
    zeros = jnp.zeros(len(is_free), path.dtype)
    whitener = lower_inverse(cholesky(jax.hessian(loss)(zeros)))
    normals = random.normal(key, zeros.shape, zeros.dtype)
    white_multiples = normals - matmul(whitener, jax.grad(loss)(zeros))
    new_loadings, new_path = apply_shear(matmul(white_multiples, whitener))
    return params | {"loadings": new_loadings}, conditionals.unknowns._replace(path=new_path)


def sweep(
    key: Array,
    panel: FactorPanel,
    priors: Mapping[str, dist.Distribution],
    blocks: FactorBlocks,
    params: JaxParams,
) -> tuple[JaxParams, Unknowns, dict[str, Array]]:
    """Returns new parameters, the unknowns that they were drawn given, and the shares accepted."""
    has_shear = len(blocks.sizes) > 1 and not len(params["factor_ma"])
    # One key is for the unknowns, six are for the parameters, and one is for the shear.
    keys = iter(random.split(key, 8 if has_shear else 7))
    filled_panel, unknowns = _draw_unknowns(next(keys), panel, params)
    conditionals = _Conditionals(filled_panel, unknowns, priors, blocks)
    acceptance: dict[str, Array] = {}
    for name in _SWEEP_ORDER:
        if name in params and params[name].size:
            draw, share_accepted = conditionals.draw(next(keys), params, name)
            params = params | {name: draw}
            if share_accepted is not None:
                acceptance[f"acceptance_{name}"] = share_accepted
    if has_shear:
        params, unknowns = _draw_shear(next(keys), conditionals, params)
    return params, unknowns, acceptance
