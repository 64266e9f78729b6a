"""The Gibbs sampler of the paper's section 4.2.

The factors, the effects and the missing values come in one draw. Each other parameter is proposed
from the regression that holds once a process has all its lags, and accepted by the density of its
first periods. The factors' scale and rotation move freely; each draw is identified afterwards.
"""

import dataclasses
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from jaxssm.factor.blocks import Blocks
from jaxssm.factor.dynamics import Params, side_by_side, state_order
from jaxssm.factor.noise import IndependentNoise, innovations, make_noise
from jaxssm.factor.panel import Panel
from jaxssm.factor.posterior import FactorPosterior, Unknowns, explained
from jaxssm.factor.prior import factor_prior
from jaxssm.linalg.small import block_diagonal, cholesky, lower_inverse, matmul
from jaxssm.mcmc.regression import normal_equations, with_prior
from jaxssm.mcmc.variances import draw_inverse_wishart, inverse_gamma_prior, inverse_wishart_prior
from jaxssm.native import random
from jaxssm.precision.acceptance import accept
from jaxssm.precision.layout import to_states


def _whitened(errors: Array, cov: Array) -> Array:
    return matmul(errors, lower_inverse(cholesky(cov)).T)


class _Sweep:
    def __init__(
        self,
        panel: Panel,
        unknowns: Unknowns,
        priors: Mapping[str, dist.Distribution],
        blocks: Blocks,
    ) -> None:
        self.panel, self.priors, self.unknowns, self.blocks = panel, priors, unknowns, blocks

    def errors(self, params: Params) -> Array:
        return self.panel.y - explained(self.panel, params, self.unknowns)

    def white_errors(self, params: Params) -> Array:
        return make_noise(self.panel, params).whiten(self.errors(params))

    def noise_density(self, params: Params) -> Array:
        """For each series, or for all together if they are correlated."""
        squares = jnp.sum(self.white_errors(params) ** 2, axis=None if "obs_cov" in params else 0)
        return -0.5 * (squares + make_noise(self.panel, params).log_dets)

    def later_innovations(self, params: Params) -> Array:
        values = innovations(self.errors(params), params["idiosyncratic_ar"])
        return jnp.where(self.panel.order == self.panel.lags, values, 0)

    def white_innovations(self, params: Params) -> Array:
        values = self.later_innovations(params)
        return (
            _whitened(values, params["obs_cov"])
            if "obs_cov" in params
            else values * params["obs_var"] ** -0.5
        )

    def factor_density(self, params: Params) -> Array:
        path = self.unknowns.path[:, : len(params["state_cov"])]
        return factor_prior(params, len(self.panel.y)).log_prob(path)

    def shocks(self, params: Params) -> Array:
        size, order = len(params["state_cov"]), state_order(params)
        states = to_states(self.unknowns.path[:, :size], order)
        return states[1:, :size] - matmul(states[:-1], side_by_side(params["factor_ar"], order).T)

    def coefficients(
        self,
        key: Array,
        params: Params,
        name: str,
        errors: Callable[[Params], Array],
        density: Callable[[Params], Array] | None = None,
    ) -> tuple[Array, Array | None]:
        """`density` is the whole of what `errors` are the quadratic part of, if there is more."""
        old, (first, second) = params[name], random.split(key)
        by_rows = old.ndim == 2 and "obs_var" in params
        free = {"loadings": self.blocks.loads, "idiosyncratic_ar": True}.get(
            name, self.blocks.linked
        )
        terms = normal_equations(lambda value: errors(params | {name: free * value}), old, by_rows)
        new = free * with_prior(name, self.priors[name], old, *terms).sample(first)
        if density is None:
            return new, None

        def rest(value: Array) -> Array:
            moved = params | {name: value}
            return density(moved) + 0.5 * jnp.sum(errors(moved) ** 2, axis=0 if by_rows else None)

        return accept(second, rest(new) - rest(old), new, old)

    def covariance(
        self,
        key: Array,
        params: Params,
        name: str,
        errors: Array,
        density: Callable[[Params], Array],
    ) -> tuple[Array, Array]:
        old, (first, second) = params[name], random.split(key)
        degrees, scale = inverse_wishart_prior(name, self.priors[name], old)
        degrees, scale = degrees + len(errors) - len(old), scale + matmul(errors.T, errors)
        # Each block's prior is the marginal one of its part of the matrix.
        spans = self.blocks.spans if name == "state_cov" else [slice(0, len(old))]
        pairs = zip(random.split(first, len(spans)), spans, strict=True)
        new = block_diagonal(
            [
                draw_inverse_wishart(key, degrees + own.stop - own.start, scale[own, own])
                for key, own in pairs
            ]
        )

        def rest(value: Array) -> Array:
            own = (
                jnp.sum(_whitened(errors, value) ** 2) + len(errors) * jnp.linalg.slogdet(value)[1]
            )
            return density(params | {name: value}) + 0.5 * own

        return accept(second, rest(new) - rest(old), new, old)

    def variances(self, key: Array, params: Params) -> tuple[Array, None]:
        shape, rate = inverse_gamma_prior("obs_var", self.priors["obs_var"])
        squares = params["obs_var"] * jnp.sum(self.white_errors(params) ** 2, axis=0)
        return (rate + squares / 2) / random.gamma(
            key, shape + self.panel.counts.sum(axis=1) / 2
        ), None


def _completed(key: Array, panel: Panel, params: Params) -> tuple[Panel, Unknowns]:
    """A draw of the unknowns, and the panel with a draw in each of its bridged gaps."""
    posterior = FactorPosterior(panel, params)
    if panel.bridges is None or not isinstance(posterior.noise, IndependentNoise):
        return panel, posterior.sample(key)
    first, second = random.split(key)
    unknowns, normals = posterior.sample(first), random.normal(second, panel.y.shape, panel.y.dtype)
    signal = explained(panel, params, unknowns)
    y = signal + posterior.noise.filled(panel.y - signal, normals)
    return dataclasses.replace(panel, y=y, bridges=None), unknowns


def _sheared(key: Array, s: _Sweep, params: Params) -> tuple[Params, Unknowns]:
    """Adds multiples of the first block's factors to those of the blocks within it, and takes them
    from its loadings. The data cannot see that, so no other step moves far along it. Such moves are
    a group that keeps volume, so the multiples have a conditional (Liu and Sabatti 2000)."""
    (size, *_), loads, prior = s.blocks.sizes, s.blocks.loads, s.priors["loadings"]
    free = jnp.repeat(jnp.all(loads <= loads[:, :1], axis=0) & ~s.blocks.linked[0], size)
    path, loadings, rank = s.unknowns.path, params["loadings"], len(s.blocks.linked)

    def moved(multiples: Array) -> tuple[Array, Array]:
        shear = (free * multiples).reshape(rank, size)
        return (
            loadings.at[:, :size].add(-matmul(loadings, shear)),
            path.at[:, :rank].add(matmul(path[:, :size], shear.T)),
        )

    def loss(multiples: Array) -> Array:
        new, z = moved(multiples)
        own = factor_prior(params, len(s.panel.y)).log_prob(z[:, :rank])
        return 0.5 * jnp.sum(~free * multiples**2) - own - jnp.sum(prior.log_prob(new))

    zero = jnp.zeros(len(free), path.dtype)
    whitener = lower_inverse(cholesky(jax.hessian(loss)(zero)))
    normals = random.normal(key, zero.shape, zero.dtype) - matmul(whitener, jax.grad(loss)(zero))
    new, z = moved(matmul(normals, whitener))
    return params | {"loadings": new}, s.unknowns._replace(path=z)


def sweep(
    key: Array,
    panel: Panel,
    priors: Mapping[str, dist.Distribution],
    blocks: Blocks,
    params: Params,
) -> tuple[Params, Unknowns, dict[str, Array]]:
    """New parameters, the unknowns that they were drawn given, and the shares accepted."""
    shears = len(blocks.sizes) > 1 and not len(params["factor_ma"])
    keys = iter(random.split(key, 7 + shears))
    s = _Sweep(*_completed(next(keys), panel, params), priors, blocks)
    steps: dict[str, Callable[[Array, Params], tuple[Array, Array | None]]] = {
        "factor_ar": lambda key, p: s.coefficients(
            key, p, "factor_ar", lambda p: _whitened(s.shocks(p), p["state_cov"]), s.factor_density
        ),
        "state_cov": lambda key, p: s.covariance(
            key, p, "state_cov", s.shocks(p), s.factor_density
        ),
        "factor_ma": lambda key, p: s.coefficients(key, p, "factor_ma", s.white_errors),
        "loadings": lambda key, p: s.coefficients(key, p, "loadings", s.white_errors),
        "idiosyncratic_ar": lambda key, p: s.coefficients(
            key, p, "idiosyncratic_ar", s.white_innovations, s.noise_density
        ),
        "obs_var": s.variances,
        "obs_cov": lambda key, p: s.covariance(
            key, p, "obs_cov", s.later_innovations(p)[panel.lags :], s.noise_density
        ),
    }
    acceptance: dict[str, Array] = {}
    for name, step in steps.items():
        if name in params and params[name].size:
            value, share = step(next(keys), params)
            params = params | {name: value}
            acceptance |= {} if share is None else {f"acceptance_{name}": share}
    return *(_sheared(next(keys), s, params) if shears else (params, s.unknowns)), acceptance
