"""Stable TVP-VARs: the default sampler against Koop and Potter's single-move, one chain each,
compiling included. Effective draws are of their statistic: the sum over time of the interest
rate's own lag coefficient. Here 96 % of free paths are stable; tvp.py has a case where the
restriction binds."""

import warnings

import pandas as pd

import data
from jaxssm.diagnostics import inefficiency_factor
from jaxssm.models import TVPVAR
from timing import in_fresh_process, once, table

JOBS = [("auto", 12000, 2), ("single_move", 3000, 2)]  # sampler, sweeps, thinning


def fit(sweeps, thin, **options):
    warnings.simplefilter("ignore")
    frame = pd.read_csv(data.path("koop_korobilis_1953_2006.csv"), index_col="quarter")
    model = TVPVAR(volatility="stochastic", **options)
    schedule = {
        "num_samples": (sweeps - 1000) // thin,
        "thin": thin,
        "num_chains": 1,
        "progress_bar": False,
    }
    seconds, result = once(
        lambda: model.fit(frame.loc[:"2006Q2", ["inf", "une", "tbi"]], **schedule)
    )
    draws = (
        result.idata.posterior["coefficients"].sel(series="tbi", regressor="tbi(-1)").sum("time")
    )
    return seconds, draws.size / float(inefficiency_factor(draws))


def rate(sampler, sweeps, thin):
    seconds, ess = fit(sweeps, thin, restriction="stable", drift_scale=0.0001, sampler=sampler)
    return [sampler, sweeps, seconds, ess, ess / seconds]


def unrestricted():
    return fit(55000, 20, lags=2, prior="primiceri")[0]


def main():
    rows = [in_fresh_process(rate, *job) for job in JOBS]
    table("One lag, stable", ["sampler", "sweeps", "s", "ESS", "per s"], rows)
    table("Two lags, unrestricted, 55,000 sweeps", ["s"], [[in_fresh_process(unrestricted)]])


if __name__ == "__main__":
    main()
