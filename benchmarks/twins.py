"""Cures for a factor that follows twin series, by their errors in nowcasts of a quarterly series.
The New York Fed's data, on which nowcast.py scores the chosen cure, play no part here."""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

import data
import jaxssm
from jaxssm.models import DynamicFactor
from timing import table

WEIGHTS = 0.05, 0.25, 1.0


def twin_blocks(monthly, factors):
    """A further factor for each group of twins, which makes their noises correlated."""
    errors = monthly - monthly.shift() * monthly.apply(pd.Series.autocorr)
    labels = connected_components(errors.corr().abs().to_numpy() > 0.85)[1]
    groups = [list(monthly.columns[labels == k]) for k in np.unique(labels)]
    blocks = {f"twins {k}": group for k, group in enumerate(groups) if len(group) > 1}
    return {"blocks": {"all": [*monthly, "target"]} | blocks, "factors": {"all": factors}}


def fits(monthly, quarterly, factors):
    def fit(method="likelihood", **settings):
        model = DynamicFactor(**{"factors": factors, "idiosyncratic_lags": 1} | settings)
        return model.fit_mle(monthly, quarterly=quarterly, method=method, max_iterations=300)

    return {
        "likelihood": fit(),
        **{f"prior {weight}": fit(noise_prior=weight) for weight in WEIGHTS},
        "two-step": fit("two_step"),
        "twins' blocks": fit(**twin_blocks(monthly, factors)),
    }


def errors(monthly, quarterly, factors, first, count):
    """Of `count` quarters from one fit, each with two of its months known."""

    def known(quarter):
        """The last twenty years, so that all origins share their programs."""
        months = monthly.loc[(quarter - 79).asfreq("M", "start") : quarter.asfreq("M", "end") - 1]
        return months, quarterly.loc[quarter - 79 : quarter - 1]

    results, rows = fits(*known(first), factors), []
    for quarter in pd.period_range(first, periods=count):
        months, past = known(quarter)
        inputs = results["likelihood"].model._read_inputs("fit", months, {"quarterly": past})[1]
        tables = {k: fit._condition_on(inputs).nowcast() for k, fit in results.items()}
        nowcasts = pd.Series({k: bands["mean", "target"].iloc[-1] for k, bands in tables.items()})
        rows.append(nowcasts - quarterly["target"][quarter])
    return pd.DataFrame(rows)


def simulated(seed, twins):
    """Twelve series of one factor, whose noises differ in size, and some near copies of them."""
    rng, months = np.random.default_rng(seed), pd.period_range("1990-01", periods=372, freq="M")
    factor = np.convolve(0.6 * rng.normal(size=372), 0.8 ** np.arange(50))[:372]
    values = factor[:, None] + rng.uniform(0.7, 2.5, 12) * rng.normal(size=(372, 12))
    values = np.column_stack([values, values[:, :twins] + 0.2 * rng.normal(size=(372, twins))])
    growth = np.convolve(factor + 0.5 * rng.normal(size=372), [1, 2, 3, 2, 1])[2:372:3] / 3
    quarterly = pd.DataFrame({"target": growth}, months[2::3].asfreq("Q"))
    return pd.DataFrame(values, months).add_prefix("y"), quarterly


def fred_panels(count, is_clipped):
    """Panels of 24 series. As in a forecaster's own choice, some come from one release."""
    monthly = jaxssm.datasets.read_fred(data.path("fred_md.csv")).loc["1970":"2018"].dropna(axis=1)
    if is_clipped:  # Otherwise a few wild values decide some panels' scores.
        reach = 10 * (monthly.quantile(0.75) - monthly.quantile(0.25))
        monthly = monthly.clip(monthly.median() - reach, monthly.median() + reach, axis=1)
    gdp = jaxssm.datasets.read_fred(data.path("fred_qd.csv")).loc["1970":"2018", "GDPC1"]
    for seed in range(count):
        runs = np.random.default_rng(seed).choice(monthly.shape[1] // 3, 8, replace=False)
        columns = np.ravel(3 * np.sort(runs)[:, None] + np.arange(3))
        yield monthly.iloc[:, columns], 400 * gdp.to_frame("target")


def fred_errors(count, factors, is_clipped):
    return [
        errors(*panel, factors, pd.Period(first), 40)
        for panel in fred_panels(count, is_clipped)
        for first in ("1990Q1", "2000Q1")
    ]


def main(count=6):
    warnings.simplefilter("ignore")
    cases = {}
    for twins in 0, 2:
        cases[f"simulated, {twins} pairs of twins"] = [
            errors(*simulated(seed, twins), 1, pd.Period("2015Q1"), 24) for seed in range(count)
        ]
    for is_clipped, factors in itertools.product((True, False), (1, 3)):
        name = f"FRED-MD, {'clipped' if is_clipped else 'raw'}, {factors} factor(s)"
        cases[name] = fred_errors(count, factors, is_clipped)
    scores = {name: (pd.concat(case) ** 2).mean() ** 0.5 for name, case in cases.items()}
    rows = [[name, *map("{:.3f}".format, rmse)] for name, rmse in scores.items()]
    table("Root mean squared errors", ["", *next(iter(scores.values())).index], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
