"""Estimates a normalising constant from draws, by a bridge to a proposal that is fitted to them."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size

# The effective draws that an estimate needs, for it and its error to be trusted.
MIN_EFFECTIVE_DRAWS = 30


def _count_effective_draws(draws: np.ndarray) -> np.ndarray:
    """Returns the effective sample size of draws (chains, draws, …), at most their number.

    Where it cannot be estimated, it is taken to be their number.
    """
    num_chains, chain_length = draws.shape[:2]
    num_draws = num_chains * chain_length
    with np.errstate(all="ignore"):
        estimate = effective_sample_size(draws) if chain_length > 3 else np.nan
    return np.where(estimate > 0, np.minimum(estimate, num_draws), num_draws)


class Proposal(NamedTuple):
    """A Student-t, each of whose coordinates is mapped piecewise linearly to the draws' quantiles.

    It is a cross-entropy fit (Chan and Eisenstat 2015) in which a variance may keep its long tail.

    Attributes:
        levels: (knots,), some quantiles of a standard normal.
        knots: (knots, size), the same quantiles of each coordinate of the draws.
        root: (size, size), the Cholesky factor of the Student-t's correlations.
        df: its degrees of freedom.
    """

    levels: np.ndarray
    knots: np.ndarray
    root: np.ndarray
    df: float

    @classmethod
    def fit(cls, draws: np.ndarray) -> "Proposal":
        """Fits the proposal to draws (chains, draws, size).

        The fewer effective draws there are, the fewer its knots and the weaker its correlations.
        """
        size = draws.shape[2]
        effective_draws = float(np.median(_count_effective_draws(draws)))
        pooled_draws = draws.reshape(-1, size)
        num_knots = int(np.clip(effective_draws / (6 * size), 2, 9))
        outermost_level = min(2.2, 0.6 + 0.3 * num_knots)
        levels = np.linspace(-outermost_level, outermost_level, num_knots)
        probabilities = [NormalDist().cdf(level) for level in levels]
        knots = np.quantile(pooled_draws, probabilities, axis=0)
        if not (np.diff(knots, axis=0) > 0).all():
            raise ValueError(
                "The draws hardly move, so no proposal can be fitted to them. Check that the "
                "chains mix, and run them for longer."
            )

        identity = np.eye(size)
        uncorrelated = cls(levels, knots, identity, 8.0 + 2 * size)
        scores, _ = _interpolate_columns(pooled_draws, knots, uncorrelated._level_grid)
        off_diagonal = np.atleast_2d(np.corrcoef(scores.T)) - identity
        # The correlations shrink by the share of their squares that sampling noise would explain.
        noise_share = size * (size - 1) / effective_draws / max(np.sum(off_diagonal**2), 1e-300)
        correlations = identity + max(0, 1 - noise_share) * off_diagonal
        return uncorrelated._replace(root=np.linalg.cholesky(correlations))

    @property
    def _level_grid(self) -> np.ndarray:
        """The levels repeated for each coordinate, (knots, size)."""
        return np.broadcast_to(self.levels[:, None], self.knots.shape)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Returns independent draws, (count, size)."""
        normals = rng.normal(size=(count, len(self.root))) @ self.root.T
        scales = np.sqrt(self.df / rng.chisquare(self.df, (count, 1)))
        draws, _ = _interpolate_columns(normals * scales, self._level_grid, self.knots)
        return draws

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        """Returns the normalised log-density of each row of x, (count, size)."""
        size = len(self.root)
        df = self.df
        scores, log_jacobian = _interpolate_columns(x, self.knots, self._level_grid)
        squares = np.sum(np.linalg.solve(self.root, scores.T) ** 2, axis=0)
        log_constant = (
            math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * np.log(df * np.pi)
        )
        log_constant -= np.sum(np.log(np.diag(self.root)))
        return log_constant + log_jacobian - (df + size) / 2 * np.log1p(squares / df)


def _interpolate_columns(
    x: np.ndarray, from_knots: np.ndarray, to_knots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Maps each column of x (count, size) by the broken line through its knots (knots, size).

    The first and the last segment go on without end.

    Returns:
        The image of x, and for each row the log of the Jacobian.
    """
    segments = np.zeros(x.shape, int)
    for inner_knot in from_knots[1:-1]:
        segments += x > inner_knot
    index = segments, np.arange(x.shape[1])
    slopes = (np.diff(to_knots, axis=0) / np.diff(from_knots, axis=0))[index]
    return to_knots[index] + slopes * (x - from_knots[index]), np.log(slopes).sum(axis=1)


class RatioEstimate(NamedTuple):
    """The log of a ratio of normalising constants, with its Monte Carlo error.

    Attributes:
        effective_draws: how many draws it rests on, on the side of the bridge that has fewer.
    """

    log_value: float
    std_error: float
    effective_draws: float


def _relative_error(weights: np.ndarray) -> tuple[float, float]:
    """Returns the squared relative error of the weights' mean, and their effective number.

    Weights (draws,) are independent. Weights (chains, draws) may be autocorrelated.
    """
    weights = weights / weights.mean()
    num_independent = float(_count_effective_draws(weights)) if weights.ndim > 1 else weights.size
    return weights.var() / num_independent, num_independent / np.mean(weights**2)


def estimate_log_ratio(
    at_proposal: np.ndarray, at_target: np.ndarray | None = None
) -> RatioEstimate:
    """Estimates the target's normalising constant over the proposal's.

    It is the optimal bridge of Meng and Wong (1996), with the error of Frühwirth-Schnatter (2004).
    Without draws of the target, it is the mean importance weight of the proposal's.

    Args:
        at_proposal: the log of the target's density over the proposal's, at draws of the proposal.
            It is (draws,) if they are independent, or else (chains, draws).
        at_target: the same at draws of the target, (chains, draws).
    """
    if not np.isfinite(at_proposal).any():
        return RatioEstimate(-math.inf, math.nan, 0.0)
    if at_target is None:
        weights = np.exp(at_proposal - at_proposal.max())
        squared_error, effective_draws = _relative_error(weights)
        log_mean = float(at_proposal.max() + np.log(weights.mean()))
        return RatioEstimate(log_mean, squared_error**0.5, effective_draws)

    all_ratios = np.concatenate([at_proposal.ravel(), at_target.ravel()])
    finite_ratios = all_ratios[np.isfinite(all_ratios)]
    low = finite_ratios.min() - 50
    high = finite_ratios.max() + 50
    log_odds = np.log(float(_count_effective_draws(at_target)) / at_proposal.size)
    # At the estimate the two sides' weights have one mean. Bisection finds it.
    for _ in range(60):
        log_value = (low + high) / 2
        proposal_weights = np.exp(-np.logaddexp(log_value - at_proposal, log_odds))
        target_weights = np.exp(-np.logaddexp(at_target - log_value + log_odds, 0))
        if proposal_weights.mean() > target_weights.mean():
            low = log_value
        else:
            high = log_value
    proposal_error, proposal_draws = _relative_error(proposal_weights)
    target_error, target_draws = _relative_error(target_weights)
    std_error = float(proposal_error + target_error) ** 0.5
    return RatioEstimate(float(log_value), std_error, float(min(proposal_draws, target_draws)))
