"""The EM algorithm (the paper's section 4.1.2).

The gradient of the expected log-density is the exact score. So each M-step is the score divided
by the complete-data information, and the E-step need only supply the two. That is the exact
maximum for Λ and H; for Φ, Q and ψ it is but for the first periods' density. All move from one
E-step, and a step that would lower the likelihood is halved.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.factor.blocks import Blocks, only
from jaxssm.factor.dynamics import Params
from jaxssm.factor.noise import IndependentNoise
from jaxssm.factor.noise_prior import NoisePrior
from jaxssm.factor.panel import Panel
from jaxssm.factor.posterior import FactorPosterior, explained
from jaxssm.factor.prior import factor_prior, prior_score
from jaxssm.linalg.banded_scans import shifted
from jaxssm.linalg.small import matmul
from jaxssm.native import axes
from jaxssm.precision.terms import Prior
from jaxssm.programs.cache import quick_to_compile, run

_OF_PRIOR = ("start", "transition", "noise")


class Expectation(NamedTuple):
    log_likelihood: np.ndarray
    score: Params
    loadings: np.ndarray  # (N, r, r), the information about each series' loadings
    uncertain: np.ndarray  # the part of it that is the factors' variance given the data
    factor_products: np.ndarray  # Σ E[z[t + d] z[t]'] for each lag d
    error_products: np.ndarray  # (N, k + 1), the same for each idiosyncratic term
    effects: Params  # the means of "intercept" and "coefficients"
    intercept_var: np.ndarray
    coefficient_cov: np.ndarray


def noise_variances(params: Params) -> Any:
    return params["obs_var"] if "obs_var" in params else params["obs_cov"].diagonal()


@quick_to_compile
def _expect(panel: Panel, params: Params, prior: Prior) -> Expectation:
    """Its score has the slopes in the prior's arrays, in place of those in Φ and Q."""

    def log_likelihood(free: Params) -> tuple[Array, tuple]:
        own = dataclasses.replace(prior, **{name: free[name] for name in _OF_PRIOR})
        posterior = FactorPosterior(panel, params | free, True, own)
        moments = posterior.mean, posterior.cov_band(), posterior.cov_band(given_effects=True)
        errors = posterior.intercept_variances(), posterior.coefficient_cov()
        return posterior.log_likelihood, (*moments, errors)

    free = {name: own for name, own in params.items() if name not in ("factor_ar", "state_cov")}
    free |= {name: getattr(prior, name) for name in _OF_PRIOR}
    (value, moments), score = axes.value_and_grad(log_likelihood, has_aux=True)(free)
    mean, cov, own, spreads = moments
    size, periods, depth = cov.shape[-1], len(panel.y), panel.lags + 1
    z = mean.path[:, :size]
    products = cov + jnp.stack(
        [shifted(z, -d)[..., None] * z[:, None] for d in range(cov.shape[1])], 1
    )
    noise = IndependentNoise(panel, params["idiosyncratic_ar"], noise_variances(params))
    weights = noise.band * np.where(np.arange(panel.reach + 1), 1, 0.5)[:, None]

    def information(moments: Array) -> Array:
        moments = moments[-periods:, : panel.reach + 1].reshape(periods, -1)
        moments = moments if panel.kinds is None else matmul(panel.kinds.T, moments)
        half = matmul(weights.reshape(-1, weights.shape[-1]).T, moments.reshape(-1, size * size))
        return half.reshape(-1, size, size) + half.reshape(-1, size, size).mT

    errors = jnp.where(panel.inside, panel.y - explained(panel, params, mean), 0)
    errors = noise.filled(errors, jnp.zeros_like(errors))
    begun = panel.begun[:, None, None, None]
    usual = jnp.sum(begun * own[-periods:, :depth], axis=0) / (periods - panel.first)
    spread = jnp.sum(matmul(params["loadings"], usual) * params["loadings"], -1)
    of_errors = jnp.stack([jnp.sum(errors * shifted(errors, d), axis=0) for d in range(depth)])
    of_errors += spread * panel.counts.sum(axis=1)
    of_factors = jnp.sum(
        (jnp.arange(len(z)) >= panel.first)[:, None, None, None] * products, axis=0
    )
    effects = {"intercept": panel.centre + mean.intercept, "coefficients": mean.coefficients}
    parts = information(products), information(own), of_factors, of_errors.T
    return Expectation(value, score, *parts, effects, *spreads)  # type: ignore[call-arg, arg-type]


def expect(panel: Panel, params: Params) -> Expectation:
    params = {name: np.asarray(own, panel.y.dtype) for name, own in params.items()}
    with np.errstate(all="ignore"):
        prior = factor_prior(params, len(panel.y))
        expectation = jax.tree.map(np.asarray, run(_expect, panel, params, prior))
        score = dict(expectation.score)
        slopes = dataclasses.replace(prior, **{name: score.pop(name) for name in _OF_PRIOR})
        return expectation._replace(score=score | prior_score(params, prior, slopes))


class Objective(NamedTuple):
    """The likelihood of a panel, times any prior on its noise."""

    panel: Panel
    noise_prior: NoisePrior | None = None

    @property
    def counts(self) -> np.ndarray:
        """The periods behind each series' noise variance."""
        counts = np.asarray(self.panel.counts).sum(axis=1)
        return counts if self.noise_prior is None else counts + self.noise_prior.counts

    def expect(self, params: Params) -> Expectation:
        moments = expect(self.panel, params)
        if self.noise_prior is None:
            return moments
        variances, score = np.asarray(params["obs_var"]), moments.score
        slope = (score["obs_var"] + self.noise_prior.slope(variances)).astype(variances.dtype)
        return moments._replace(
            log_likelihood=moments.log_likelihood + self.noise_prior.log_density(variances),
            score=score | {"obs_var": slope},
        )


def lag_moments(expectation: Expectation, lags: int) -> np.ndarray:
    """Σ E[x x'] for x = (z[t], …, z[t − lags + 1])."""
    products = expectation.factor_products
    blocks = [
        [products[j - i] if j >= i else products[i - j].T for j in range(lags)] for i in range(lags)
    ]
    return np.block(blocks) if lags else np.zeros((0, 0))


def own_lag_information(expectation: Expectation, params: Params) -> np.ndarray:
    """(N, k, k), about each series' ψ."""
    lags = np.arange(params["idiosyncratic_ar"].shape[1])
    return (
        expectation.error_products[:, np.abs(lags[:, None] - lags)]
        / noise_variances(params)[:, None, None]
    )


def _m_step(
    objective: Objective,
    params: Params,
    expectation: Expectation,
    floor: np.ndarray,
    blocks: Blocks,
) -> Params:
    """The change in each parameter."""
    score, cov, (lags, size, _) = expectation.score, params["state_cov"], params["factor_ar"].shape
    change, explained_squares, panel = {}, 0.0, objective.panel
    score = score | {"loadings": score["loadings"] * blocks.loads}
    for name, information in (
        ("loadings", only(expectation.loadings, blocks.loads)),
        ("idiosyncratic_ar", own_lag_information(expectation, params)),
    ):
        change[name] = np.linalg.solve(information, score[name][..., None])[..., 0]
        explained_squares += np.sum(change[name] * score[name], axis=1)
    variances, counts = noise_variances(params), objective.counts
    factor = 1 + (2 * variances * noise_variances(score) - explained_squares) / counts
    moved = np.maximum(variances * np.maximum(factor, 0.01), 2 * floor) - variances
    change |= {"obs_var": moved} if "obs_var" in params else {"obs_cov": np.diag(moved)}

    slope = cov @ score["factor_ar"].swapaxes(0, 1).reshape(size, -1)
    slope, within = slope * np.tile(blocks.linked, lags), np.tile(blocks.linked, (lags, lags))
    row = np.linalg.solve(lag_moments(expectation, lags) * within, slope.T).T
    change["factor_ar"] = row.reshape(size, lags, size).swapaxes(0, 1)
    of_cov = (2 * cov @ score["state_cov"] @ cov - row @ slope.T) / (
        len(panel.y) - int(panel.first)
    )
    return change | {"state_cov": 0.5 * (of_cov + of_cov.T) * blocks.linked}


def em_steps(
    objective: Objective, params: Params, floor: np.ndarray, blocks: Blocks
) -> Iterator[tuple[Params, float]]:
    """The start, then each step, with its log-likelihood. It ends when no step raises that.

    Θ and the correlations of the noise stay as they are, and no variance falls to `floor`.
    """
    expectation = objective.expect(params)
    while True:
        yield params, float(expectation.log_likelihood)
        change = _m_step(objective, params, expectation, floor, blocks)
        for length in 0.5 ** np.arange(20):
            trial = params | {name: params[name] + length * change[name] for name in change}
            after = objective.expect(trial)
            if after.log_likelihood > expectation.log_likelihood:
                break
        else:
            return
        params, expectation = trial, after
