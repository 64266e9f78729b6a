"""Nowcasts of GDP against statsmodels' DynamicFactorMQ: the New York Fed's model from a cold start
and on the next vintage, an EM step on FRED-MD, and errors in pseudo real time."""

import warnings

import numpy as np
import numpyro
import pandas as pd
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import data
import jaxssm
from factors import em_step
from jaxssm.models import DynamicFactor
from jaxssm.models.dynamic_factor.twins import ADVISED_PRIOR
from timing import in_fresh_process, once, table

DAYS = "2016-12-16", "2016-12-23"
CURES = {
    "jaxssm": {},
    "noise_prior": {"noise_prior": ADVISED_PRIOR},
    "two-step": {"method": "two_step"},
}


def ours(monthly, quarterly, blocks, intercept=True, init=None, noise_prior=0.0, **options):
    model = DynamicFactor(
        blocks=blocks,
        idiosyncratic_lags=1,
        standardize=True,
        intercept=intercept,
        noise_prior=noise_prior,
    )
    return model.fit(monthly, quarterly=quarterly, init=init, progress_bar=False, **options)


def theirs(monthly, quarterly, blocks, init=None):
    owners = {name: [k for k in blocks if name in blocks[k]] for name in [*monthly, *quarterly]}
    model = DynamicFactorMQ(monthly, endog_quarterly=quarterly, factors=owners)
    return model.fit(None if init is None else init.params, disp=False)


def our_nowcast(fit):
    return fit.nowcast()["mean"]["GDPC1"].iloc[-1]


def their_nowcast(fit, month="2016-12"):
    return fit.predict(month, month)["GDPC1"].item()


def our_job(intercept):
    """The seconds to the estimates, to the nowcast, and for both on the next vintage."""
    old, new = map(data.vintage, DAYS)
    first, fit = once(lambda: ours(*old, intercept))
    to_nowcast, nowcast = once(lambda: our_nowcast(fit))
    assert fit.converged
    value = fit.log_likelihood + fit.data.count() @ np.log(fit.data.std())
    later = once(lambda: our_nowcast(ours(*new, intercept, fit)))[0]
    return first, first + to_nowcast, later, np.nan if intercept else value, nowcast


def their_job():
    warnings.simplefilter("ignore")
    old, new = map(data.vintage, DAYS)
    first, fit = once(lambda: theirs(*old))
    to_nowcast, nowcast = once(lambda: their_nowcast(fit))
    return (
        first,
        first + to_nowcast,
        once(lambda: their_nowcast(theirs(*new, fit)))[0],
        fit.llf,
        nowcast,
    )


def whole_jobs():
    jobs = {
        "jaxssm, intercept=False": (our_job, False),
        "jaxssm": (our_job, True),
        "DynamicFactorMQ": (their_job,),
    }
    runs = np.median([[in_fresh_process(*job) for job in jobs.values()] for _ in range(3)], axis=0)
    rows = [[name, *run[:3], f"{run[3]:.1f}", run[4]] for name, run in zip(jobs, runs, strict=True)]
    header = ["", "fit, s", "with the nowcast", "next vintage", "log-likelihood", "2016Q4"]
    table("The New York Fed's model", header, rows)


def fred():
    read = jaxssm.datasets.read_fred
    monthly = read(data.path("fred_md.csv")).loc["1960":]
    quarterly = read(data.path("fred_qd.csv")).loc["1960":"2019Q2", ["GDPC1"]]
    peer = DynamicFactorMQ(monthly, endog_quarterly=quarterly, factor_multiplicities=7)
    start = peer.start_params
    slow = np.median([once(lambda: peer._em_iteration(start))[0] for _ in range(3)])
    rows = []
    for intercept in False, True:
        model = DynamicFactor(7, 1, 1, intercept, standardize=True)
        fast = em_step(*model._join_quarterly(monthly, quarterly))
        rows.append([str(intercept), 1e3 * fast, 1e3 * slow, slow / fast])
    table("An EM step with GDP", ["intercept", "jaxssm, ms", "DynamicFactorMQ, ms", "ratio"], rows)


def pseudo_real_time():
    """The last vintage, with the ragged edge of the middle of a quarter's last month. Both models
    are fitted afresh each year."""
    monthly, quarterly, blocks = data.vintage("2017-01-27")
    lags = data.vintage(DAYS[0])[0].notna()[::-1].to_numpy().argmax(axis=0)
    errors = {}
    for quarter in pd.period_range("2005Q1", "2016Q4", freq="Q"):
        month, past = quarter.asfreq("M", "end"), quarterly.loc[: quarter - 1]
        known = monthly.loc[:month].mask(np.arange(len(monthly.loc[:month]))[::-1, None] < lags)
        if quarter.quarter == 1:
            fits = {name: ours(known, past, blocks, **options) for name, options in CURES.items()}
            peer = theirs(known, past, blocks)
        gdp = past["GDPC1"].dropna().to_numpy()
        nowcasts = {
            **{name: our_nowcast(fit.update(known, quarterly=past)) for name, fit in fits.items()},
            "DynamicFactorMQ": their_nowcast(peer.apply(known, endog_quarterly=past), month),
            "AR(1)": np.polyval(np.polyfit(gdp[:-1], gdp[1:], 1), gdp[-1]),
        }
        errors[quarter] = pd.Series(nowcasts) - quarterly["GDPC1"][quarter]
    rmse = (pd.DataFrame(errors) ** 2).mean(axis=1) ** 0.5
    table("Root mean squared errors, 2005 to 2016", list(rmse.index), [list(rmse)])


def main():
    numpyro.enable_x64()
    warnings.simplefilter("ignore")
    whole_jobs()
    fred()
    pseudo_real_time()


if __name__ == "__main__":
    main()
