"""How often the 90 % bands of a `TVPVAR`'s drifting coefficients hold their simulated paths."""

import sys
import warnings

import numpy as np

from jaxssm.models import TVPVAR
from timing import table

PERIODS = 200
PATHS = {  # of the intercept, in standard deviations of the error
    "no drift": lambda rng: np.zeros(PERIODS),
    "a break of 1.5": lambda rng: 1.5 * (np.arange(PERIODS) >= PERIODS // 2),
    "steps of 0.1": lambda rng: np.cumsum(0.1 * rng.normal(size=PERIODS)),
    "steps of 0.3": lambda rng: np.cumsum(0.3 * rng.normal(size=PERIODS)),
}


def coverage(make_path, series, seed):
    """Of the first equation's intercept, which drifts, and of its own lag, which is 0.5."""
    rng, y = np.random.default_rng(seed), np.zeros((PERIODS + 1, series))
    path = make_path(rng)
    for t in range(PERIODS):
        y[t + 1] = 0.5 * y[t] + np.eye(series)[0] * path[t] + rng.normal(size=series)
    model = TVPVAR(1, volatility="stochastic")
    fit = model.fit(y, num_samples=500, num_warmup=500, num_chains=1, progress_bar=False)
    draws = fit.idata.posterior["coefficients"].values[0, :, :, 0, :2]
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    truth = np.column_stack([path, np.full(PERIODS, 0.5)])
    return np.mean((low < truth) & (truth < high), axis=0)


def main(count=20, sizes=(1, 3)):
    warnings.simplefilter("ignore")
    rows, seeds = [], range(1000, 1000 + count)  # The prior was tuned on seeds below 200.
    for series in sizes:
        shares = [
            np.mean([coverage(make_path, series, seed) for seed in seeds], axis=0)
            for make_path in PATHS.values()
        ]
        rows.append([str(series), *(f"{drifting:.0%} / {lag:.0%}" for drifting, lag in shares)])
    table(f"Coverage of the intercept / the lag, over {count} samples", ["Series", *PATHS], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
