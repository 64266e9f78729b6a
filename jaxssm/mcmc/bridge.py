"""A normalising constant from draws: a proposal fitted to them, and the bridge between the two."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size

LEAST_DRAWS = 30  # effective ones, for an estimate and its error to be trusted


def effective(values: np.ndarray) -> np.ndarray:
    """Of draws (chains, draws, …), and never more than their number."""
    count = values.shape[0] * values.shape[1]
    with np.errstate(all="ignore"):
        found = effective_sample_size(values) if values.shape[1] > 3 else np.nan
    return np.where(found > 0, np.minimum(found, count), count)


class Proposal(NamedTuple):
    """A Student-t, each of whose coordinates is bent to the draws' own quantiles.

    It is a cross-entropy fit (Chan and Eisenstat 2015) in which a variance may keep its long tail.
    """

    levels: np.ndarray  # (knots,), of a standard normal
    knots: np.ndarray  # (knots, size)
    root: np.ndarray  # of the correlations
    df: float

    @classmethod
    def of(cls, draws: np.ndarray) -> "Proposal":
        """For draws (chains, draws, size). The fewer there are, the plainer it is."""
        size, worth = draws.shape[2], float(np.median(effective(draws)))
        flat, count = draws.reshape(-1, size), int(np.clip(worth / (6 * size), 2, 9))
        reach = min(2.2, 0.6 + 0.3 * count)
        levels = np.linspace(-reach, reach, count)
        knots = np.quantile(flat, list(map(NormalDist().cdf, levels)), axis=0)
        if not (np.diff(knots, axis=0) > 0).all():
            raise ValueError("The draws hardly move, so no proposal can be fitted to them.")
        own, identity = cls(levels, knots, np.eye(size), 8.0 + 2 * size), np.eye(size)
        links = np.atleast_2d(np.corrcoef(_bent(flat, knots, own._grid)[0].T)) - identity
        noise = size * (size - 1) / worth / max(np.sum(links**2), 1e-300)
        return own._replace(root=np.linalg.cholesky(identity + max(0, 1 - noise) * links))

    @property
    def _grid(self) -> np.ndarray:
        return np.broadcast_to(self.levels[:, None], self.knots.shape)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        normals = rng.normal(size=(count, len(self.root))) @ self.root.T
        scales = np.sqrt(self.df / rng.chisquare(self.df, (count, 1)))
        return _bent(normals * scales, self._grid, self.knots)[0]

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        (z, log_slopes), size, df = _bent(x, self.knots, self._grid), len(self.root), self.df
        squares = np.sum(np.linalg.solve(self.root, z.T) ** 2, axis=0)
        peak = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * np.log(df * np.pi)
        peak -= np.sum(np.log(np.diag(self.root)))
        return peak + log_slopes - (df + size) / 2 * np.log1p(squares / df)


def _bent(x: np.ndarray, old: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column through its own broken line, and the log of the Jacobian."""
    piece = sum((x > knot for knot in old[1:-1]), np.zeros(x.shape, int)), np.arange(x.shape[1])
    slopes = (np.diff(new, axis=0) / np.diff(old, axis=0))[piece]
    return new[piece] + slopes * (x - old[piece]), np.log(slopes).sum(axis=1)


class Ratio(NamedTuple):
    log_value: float
    std_error: float
    effective: float  # the draws that it rests on, on the side that has fewer


def _relative_error(weights: np.ndarray) -> tuple[float, float]:
    """The squared relative error of their mean, and how many equal draws they are worth."""
    weights = weights / weights.mean()
    independent = float(effective(weights)) if weights.ndim > 1 else weights.size
    return weights.var() / independent, independent / np.mean(weights**2)


def bridged(of_proposal: np.ndarray, of_target: np.ndarray | None = None) -> Ratio:
    """The target's constant over the proposal's, by the optimal bridge of Meng and Wong (1996),
    with the error of Frühwirth-Schnatter (2004). Without the target's draws, by their weights.

    Each argument is the log of the target over the proposal, at draws of one of them: independent
    ones (draws,), or (chains, draws).
    """
    if not np.isfinite(of_proposal).any():
        return Ratio(-math.inf, math.nan, 0.0)
    if of_target is None:
        weights = np.exp(of_proposal - of_proposal.max())
        error, worth = _relative_error(weights)
        return Ratio(float(of_proposal.max() + np.log(weights.mean())), error**0.5, worth)
    both = np.concatenate([of_proposal.ravel(), of_target.ravel()])
    low, high = both[np.isfinite(both)].min() - 50, both[np.isfinite(both)].max() + 50
    odds = np.log(float(effective(of_target)) / of_proposal.size)
    for _ in range(60):
        value = (low + high) / 2
        first = np.exp(-np.logaddexp(value - of_proposal, odds))
        second = np.exp(-np.logaddexp(of_target - value + odds, 0))
        low, high = (value, high) if first.mean() > second.mean() else (low, value)
    errors, worths = zip(_relative_error(first), _relative_error(second), strict=True)
    return Ratio(float(value), float(sum(errors)) ** 0.5, float(min(worths)))
