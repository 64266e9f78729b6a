"""Stable TVP-VARs: the default sampler against Koop and Potter's single-move, one chain each,
compiling included. Effective draws are of their statistic: the sum over time of the interest
rate's own lag coefficient."""

import warnings

import pandas as pd

import data
from jaxssm.diagnostics import inefficiency_factor
from jaxssm.models import TVPVAR
from timing import in_fresh_process, once, table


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
    own = result.idata.posterior["coefficients"].sel(series="tbi", regressor="tbi(-1)").sum("time")
    return seconds, own.size / float(inefficiency_factor(own))


def rate(prior, sampler, sweeps):
    scale = 0.0001 if prior == "primiceri" else None
    seconds, ess = fit(
        sweeps, 2, restriction="stable", prior=prior, drift_scale=scale, sampler=sampler
    )
    return [prior, sampler, sweeps, seconds, ess, ess / seconds]


def unrestricted():
    return fit(55000, 20, lags=2, prior="primiceri")[0]


def main():
    jobs = [
        (prior, *job)
        for prior in ("primiceri", "alternative")
        for job in (("auto", 12000), ("single_move", 3000))
    ]
    rows = [in_fresh_process(rate, *job) for job in jobs]
    table("One lag, stable", ["prior", "sampler", "sweeps", "s", "ESS", "per s"], rows)
    table("Two lags, unrestricted, 55,000 sweeps", ["s"], [[in_fresh_process(unrestricted)]])


if __name__ == "__main__":
    main()
