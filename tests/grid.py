"""Quadrature for a scalar state: the forward and backward recursions on a grid."""

import numpy as np
from scipy.stats import norm


def on_grid(grid, weights, start, transition, likelihoods):
    """The log-likelihood and the smoothed means. `transition[i, j]` leads from node i to j."""
    forward, total, density = [], 0.0, start
    for row in likelihoods:
        mass = density * row * weights
        total += np.log(mass.sum())
        forward.append(mass / mass.sum())
        density = forward[-1] @ transition
    means, later = [], np.ones_like(grid)
    for mass, row in zip(forward[::-1], likelihoods[::-1], strict=True):
        means.append(np.average(grid, weights=mass * later))
        later = transition @ (later * row * weights)
        later /= later.max()
    return total, np.array(means[::-1])


def autoregression(density, y, mean, phi, variance):
    """For a stationary AR(1) state, and `density(y[t], grid)`."""
    spread = (variance / (1 - phi**2)) ** 0.5
    grid, step = np.linspace(mean - 8 * spread, mean + 8 * spread, 400, retstep=True)
    transition = norm.pdf(grid, (mean + phi * (grid - mean))[:, None], variance**0.5)
    rows = [np.ones_like(grid) if np.isnan(value) else density(value, grid) for value in y]
    return on_grid(grid, step, norm.pdf(grid, mean, spread), transition, rows)
