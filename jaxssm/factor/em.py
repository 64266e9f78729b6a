"""The EM algorithm (the paper's section 4.1.2).

The gradient of the expected log-density is the exact score. So each M-step is the score divided
by the complete-data information, and the E-step need only supply the two. That is the exact
maximum for Λ and H; for Φ, Q and ψ it is exact but for the first periods' density. All parameters
move from one E-step, and a step that would lower the likelihood is halved.
"""

import dataclasses
from collections.abc import Iterator
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxssm.aliases import ArrayT
from jaxssm.factor.blocks import FactorBlocks, decouple_fixed
from jaxssm.factor.dynamics import JaxParams, NumpyParams
from jaxssm.factor.noise import IndependentNoise
from jaxssm.factor.noise_prior import NoisePrior
from jaxssm.factor.panel import FactorPanel
from jaxssm.factor.posterior import FactorPosterior, Unknowns, compute_signal
from jaxssm.factor.prior import factor_prior, prior_score
from jaxssm.linalg.banded_scans import shift_first_axis
from jaxssm.linalg.small import matmul
from jaxssm.native import axes
from jaxssm.precision.terms import PathPrior
from jaxssm.programs.cache import mark_quick_to_compile, run

_PRIOR_FIELDS = ("start", "transition", "noise")  # those through which Φ and Q enter the density


class Expectation(NamedTuple, Generic[ArrayT]):
    """The result of an E-step."""

    log_likelihood: ArrayT
    score: dict[str, ArrayT]
    loading_information: ArrayT  # (N, r, r), about each series' loadings
    missing_information: ArrayT  # the part of that which is the factors' variance given the data
    factor_products: ArrayT  # (depth, r, r), Σ E[z[t + d] z[t]'] for each lag d
    error_products: ArrayT  # (N, k + 1), the same for each idiosyncratic term
    effects: dict[str, ArrayT]  # the means of "intercept" and "coefficients"
    intercept_var: ArrayT  # (N,)
    coefficient_cov: ArrayT  # (K, K)


class _PosteriorMoments(NamedTuple):
    mean: Unknowns
    cov_band: Array  # of z
    cov_band_given_effects: Array
    intercept_var: Array
    coefficient_cov: Array


def noise_variances(params: dict[str, ArrayT]) -> ArrayT:
    """Returns the diagonal of H, (N,)."""
    return params["obs_var"] if "obs_var" in params else params["obs_cov"].diagonal()


def _with_arrays(prior: PathPrior, arrays: JaxParams) -> PathPrior:
    """Returns the prior with its `_PRIOR_FIELDS` taken from these arrays."""
    return dataclasses.replace(
        prior, start=arrays["start"], transition=arrays["transition"], noise=arrays["noise"]
    )


@mark_quick_to_compile
def _e_step(panel: FactorPanel, params: JaxParams, prior: PathPrior) -> Expectation[Array]:
    """Returns the E-step, whose score has slopes in the prior's arrays in place of Φ and Q."""

    def log_likelihood(variables: JaxParams) -> tuple[Array, _PosteriorMoments]:
        posterior = FactorPosterior(
            panel,
            params | variables,
            first_order=True,
            prior=_with_arrays(prior, variables),
        )
        return posterior.log_likelihood, _PosteriorMoments(
            posterior.mean,
            posterior.cov_band(),
            posterior.cov_band(given_effects=True),
            posterior.intercept_variances(),
            posterior.coefficient_cov(),
        )

    variables = {name: params[name] for name in params if name not in ("factor_ar", "state_cov")}
    variables |= {name: getattr(prior, name) for name in _PRIOR_FIELDS}
    (log_density, moments), score = axes.value_and_grad(log_likelihood, has_aux=True)(variables)

    _, band_depth, _, num_factors = moments.cov_band.shape
    num_periods = len(panel.y)
    z = moments.mean.path[:, :num_factors]
    mean_products = [shift_first_axis(z, -d)[..., None] * z[:, None] for d in range(band_depth)]
    second_moments = moments.cov_band + jnp.stack(mean_products, 1)
    noise = IndependentNoise(panel, params["idiosyncratic_ar"], noise_variances(params))
    # The main diagonal is halved because the sum below is added to its transpose.
    weights = noise.pattern_band * np.where(np.arange(panel.reach + 1), 1, 0.5)[:, None]

    def weigh_by_noise(band: Array) -> Array:
        """Returns Σ W[s, t] band[s, t] for each series' precision W over time, (N, r, r)."""
        sums = band[-num_periods:, : panel.reach + 1].reshape(num_periods, -1)
        if panel.patterns is not None:
            sums = matmul(panel.patterns.T, sums)
        half = matmul(weights.reshape(-1, weights.shape[-1]).T, sums.reshape(-1, num_factors**2))
        shape = (-1, num_factors, num_factors)
        return half.reshape(shape) + half.reshape(shape).mT

    errors = jnp.where(panel.is_in_span, panel.y - compute_signal(panel, params, moments.mean), 0)
    errors = noise.fill_bridged_gaps(errors, jnp.zeros_like(errors))
    # The errors' covariance is taken from that of the factors, averaged over the periods.
    noise_depth = panel.lags + 1
    has_begun = panel.has_begun[:, None, None, None]
    cov_sum = jnp.sum(
        has_begun * moments.cov_band_given_effects[-num_periods:, :noise_depth], axis=0
    )
    average_cov = cov_sum / (num_periods - panel.first_period)
    error_cov = jnp.sum(matmul(params["loadings"], average_cov) * params["loadings"], -1)
    error_products = jnp.stack(
        [jnp.sum(errors * shift_first_axis(errors, d), axis=0) for d in range(noise_depth)]
    )
    error_products += error_cov * panel.counts.sum(axis=1)

    is_after_padding = jnp.arange(len(z)) >= panel.first_period
    factor_products = jnp.sum(is_after_padding[:, None, None, None] * second_moments, axis=0)
    effects = {
        "intercept": panel.centre + moments.mean.intercept,
        "coefficients": moments.mean.coefficients,
    }
    return Expectation(
        log_likelihood=log_density,
        score=score,
        loading_information=weigh_by_noise(second_moments),
        missing_information=weigh_by_noise(moments.cov_band_given_effects),
        factor_products=factor_products,
        error_products=error_products.T,
        effects=effects,
        intercept_var=moments.intercept_var,
        coefficient_cov=moments.coefficient_cov,
    )


def expect(panel: FactorPanel, params: NumpyParams) -> Expectation[np.ndarray]:
    """Returns the E-step at these parameters, with the score in each of them."""
    params = {name: np.asarray(array, panel.y.dtype) for name, array in params.items()}
    with np.errstate(all="ignore"):
        prior = factor_prior(params, len(panel.y))
        expectation = jax.tree.map(np.asarray, run(_e_step, panel, params, prior))
        score = dict(expectation.score)
        prior_slopes = {name: score.pop(name) for name in _PRIOR_FIELDS}
        score |= prior_score(params, prior, _with_arrays(prior, prior_slopes))
        return expectation._replace(score=score)


class FactorObjective(NamedTuple):
    """What estimation maximises: the likelihood of a panel, times any prior on its noise."""

    panel: FactorPanel
    noise_prior: NoisePrior | None = None

    @property
    def counts(self) -> np.ndarray:
        """The number of periods behind each series' noise variance, the prior's included."""
        counts = np.asarray(self.panel.counts).sum(axis=1)
        return counts if self.noise_prior is None else counts + self.noise_prior.counts

    def expect(self, params: NumpyParams) -> Expectation[np.ndarray]:
        """Returns the E-step, with the prior added to its log-likelihood and its score."""
        expectation = expect(self.panel, params)
        if self.noise_prior is None:
            return expectation
        variances = np.asarray(params["obs_var"])
        slope = expectation.score["obs_var"] + self.noise_prior.slope(variances)
        return expectation._replace(
            log_likelihood=expectation.log_likelihood + self.noise_prior.log_density(variances),
            score=expectation.score | {"obs_var": slope.astype(variances.dtype)},
        )


def lag_moments(expectation: Expectation[np.ndarray], lags: int) -> np.ndarray:
    """Returns Σ E[x x'] for x = (z[t], …, z[t − lags + 1]), which is (lags r, lags r)."""
    if not lags:
        return np.zeros((0, 0))
    products = expectation.factor_products

    def block_row(i: int) -> list[np.ndarray]:
        return [products[j - i] if j >= i else products[i - j].T for j in range(lags)]

    return np.block([block_row(i) for i in range(lags)])


def idiosyncratic_ar_information(
    expectation: Expectation[np.ndarray], params: NumpyParams
) -> np.ndarray:
    """Returns the information about each series' ψ, (N, k, k)."""
    lags = np.arange(params["idiosyncratic_ar"].shape[1])
    distances = np.abs(lags[:, None] - lags)
    return expectation.error_products[:, distances] / noise_variances(params)[:, None, None]


def _m_step_of_series(
    objective: FactorObjective,
    params: NumpyParams,
    expectation: Expectation[np.ndarray],
    floor: np.ndarray,
    blocks: FactorBlocks,
) -> NumpyParams:
    """Returns the changes in Λ, ψ and H."""
    score = expectation.score | {"loadings": expectation.score["loadings"] * blocks.is_free_loading}
    informations = {
        "loadings": decouple_fixed(expectation.loading_information, blocks.is_free_loading),
        "idiosyncratic_ar": idiosyncratic_ar_information(expectation, params),
    }
    change = {}
    explained_squares = 0.0  # what these changes take from each series' standardised squares
    for name, information in informations.items():
        change[name] = np.linalg.solve(information, score[name][..., None])[..., 0]
        explained_squares += np.sum(change[name] * score[name], axis=1)

    variances = noise_variances(params)
    ratios = 1 + (2 * variances * noise_variances(score) - explained_squares) / objective.counts
    new_variances = np.maximum(variances * np.maximum(ratios, 0.01), 2 * floor)
    if "obs_var" in params:
        return change | {"obs_var": new_variances - variances}
    return change | {"obs_cov": np.diag(new_variances - variances)}


def _m_step_of_factors(
    panel: FactorPanel,
    params: NumpyParams,
    expectation: Expectation[np.ndarray],
    blocks: FactorBlocks,
) -> NumpyParams:
    """Returns the changes in Φ and Q."""
    score = expectation.score
    cov = params["state_cov"]
    lags, size, _ = params["factor_ar"].shape
    # Q times the score in Φ is the sum of the products of the shocks with the lags of z.
    cross_products = cov @ score["factor_ar"].swapaxes(0, 1).reshape(size, -1)
    cross_products = cross_products * np.tile(blocks.is_same_block, lags)
    lag_products = lag_moments(expectation, lags) * np.tile(blocks.is_same_block, (lags, lags))
    ar_change = np.linalg.solve(lag_products, cross_products.T).T
    num_periods = len(panel.y) - int(panel.first_period)
    cov_change = (2 * cov @ score["state_cov"] @ cov - ar_change @ cross_products.T) / num_periods
    return {
        "factor_ar": ar_change.reshape(size, lags, size).swapaxes(0, 1),
        "state_cov": 0.5 * (cov_change + cov_change.T) * blocks.is_same_block,
    }


def em_steps(
    objective: FactorObjective, params: NumpyParams, floor: np.ndarray, blocks: FactorBlocks
) -> Iterator[tuple[NumpyParams, float]]:
    """Yields the start and then each step, with its log-likelihood, until no step raises that.

    Θ and the correlations of the noise stay as they are. No variance falls to its `floor`, (N,).
    """
    expectation = objective.expect(params)
    while True:
        yield params, float(expectation.log_likelihood)
        change = _m_step_of_series(objective, params, expectation, floor, blocks)
        change |= _m_step_of_factors(objective.panel, params, expectation, blocks)
        for step_size in 0.5 ** np.arange(20):
            trial = params | {name: params[name] + step_size * change[name] for name in change}
            trial_expectation = objective.expect(trial)
            if trial_expectation.log_likelihood > expectation.log_likelihood:
                break
        else:
            return
        params, expectation = trial, trial_expectation
