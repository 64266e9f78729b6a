"""How often 90 % forecast bands hold, on data that are simulated from the model itself."""

import sys
import warnings

import numpy as np

from jaxssm.components import Level, Seasonal, Trend
from jaxssm.models import SARIMAX, Structural
from timing import table

LENGTHS, STEPS = (40, 100, 400), 12


def walks(rng, shape, sd):
    return np.cumsum(sd * rng.normal(size=shape), axis=1)


def level(rng, shape):
    return walks(rng, shape, 0.5) + rng.normal(size=shape)


def trend_and_seasonal(rng, shape):
    trend = np.cumsum(walks(rng, shape, 0.05), axis=1) + walks(rng, shape, 0.3)
    return trend + np.resize([2, -1, 0, -1], shape[1]) + rng.normal(size=shape)


def autoregression(rng, shape):
    y = rng.normal(size=shape)
    y[:, 0] /= 0.6
    for t in range(1, shape[1]):
        y[:, t] += 0.8 * y[:, t - 1]
    return y


def airline(rng, shape):
    shocks = rng.normal(size=(shape[0], shape[1] + 13))
    y = shocks[:, 13:] - 0.4 * shocks[:, 12:-1] - 0.6 * shocks[:, 1:-12] + 0.24 * shocks[:, :-13]
    for t in range(12, shape[1]):
        y[:, t] += y[:, t - 12]
    return y.cumsum(axis=1)


def counts(rng, shape):
    return rng.poisson(np.exp(3 + walks(rng, shape, 0.05)))


CASES = {
    "Local level": (Structural(Level()), level),
    "Trend and seasonal": (Structural(Trend() + Seasonal(4, 0.0)), trend_and_seasonal),
    "AR(1) of 0.8": (SARIMAX((1, 0, 0)), autoregression),
    "Airline": (SARIMAX((0, 1, 1), (0, 1, 1, 12)), airline),
    "Poisson level": (Structural(Level(), family="poisson"), counts),
}
SLOWER_BY_MCMC = {airline: 5, counts: 10}  # So many times fewer series are drawn for.


def coverage(model, y, method):
    """One period ahead, and `STEPS` ahead."""
    options = {"num_samples": 200, "num_chains": 1} if method == "fit_batch" else {}
    batch = getattr(model, method)(y[:, :-STEPS], progress_bar=False, **options)
    bands = batch.forecast(STEPS)
    lower, upper = (bands[end].to_numpy().reshape(len(y), STEPS) for end in ("lower", "upper"))
    shares = np.mean((lower <= y[:, -STEPS:]) & (y[:, -STEPS:] <= upper), axis=0)
    return f"{100 * shares[0]:.0f} / {100 * shares[-1]:.0f}"


def main(count=1000):
    warnings.simplefilter("ignore")
    rows = []
    for name, (model, simulate) in CASES.items():
        samples = [simulate(np.random.default_rng(0), (count, n + STEPS)) for n in LENGTHS]
        drawn = count // SLOWER_BY_MCMC.get(simulate, 2)
        for method, size in ("fit_mle_batch", count), ("fit_batch", drawn):
            shares = [coverage(model, y[:size], method) for y in samples]
            rows.append([name, method, str(size), *shares])
    table("Coverage in percent", ["", "", "Series", *map(str, LENGTHS)], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
