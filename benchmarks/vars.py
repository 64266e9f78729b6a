"""Bayesian VARs with four lags on FRED-QD: the cost of a sweep, memory, and whole jobs.

Arguments choose among "sweeps", "defaults" and "jobs".
"""

import os
import resource
import warnings

import numpy as np
from numpyro.diagnostics import effective_sample_size

import data
import jaxssm
from jaxssm.models import TVPVAR, VAR, Minnesota
from processes import QUIET, fresh, in_turns, main, median
from timing import medians, once, table

LAGS = 4
MODELS = {
    "conjugate": lambda: VAR(LAGS, Minnesota(sum_of_coefficients=1, single_unit_root=1)),
    "volatility": lambda: VAR(LAGS, volatility="stochastic"),
    "volatility and t": lambda: VAR(LAGS, volatility="stochastic", errors="student_t"),
    "drifting": lambda: TVPVAR(LAGS, volatility="stochastic"),
}


def read_sample(name, num_series):
    """A drifting VAR takes growth rates, and the others levels. The ragged last row is left out."""
    return data.fred_qd(num_series, growth=name == "drifting").dropna()


def bare_algebra(frame):
    """Milliseconds for a weighted cross-product and its Cholesky factor for each equation."""
    y = frame.to_numpy()
    x = np.column_stack([np.ones(len(y) - LAGS), *(y[LAGS - k : -k] for k in range(1, LAGS + 1))])
    x[:, 1:] -= x[:, 1:].mean(axis=0)
    roots = np.random.default_rng(0).uniform(0.5, 2, (y.shape[1], len(x), 1))

    def sweep():
        for root in roots:
            weighted = root * x
            np.linalg.cholesky(weighted.T @ weighted)

    return medians({"sweep": sweep}, seconds=2)["sweep"]


def time_sweep(name, num_series, sweeps):
    """The difference between two warm runs of one chain, on one core."""
    model, frame = MODELS[name](), read_sample(name, num_series)

    def run(num_warmup):
        schedule = {"num_samples": 4, "num_warmup": num_warmup, "num_chains": 1, "thin": 1}
        return once(lambda: model.fit(frame, **schedule, **QUIET))[0]

    first, short, long = run(1), run(1), run(1 + sweeps)
    return {"first": first, "ms": 1e3 * (long - short) / sweeps, "bare": bare_algebra(frame)}


def sweeps():
    cases = [("volatility", 7, 3000), ("volatility", 20, 1000), ("volatility and t", 20, 500)]
    cases += [("drifting", 7, 500), ("drifting", 20, 30)]
    cores, rows = os.sched_getaffinity(0), []
    os.sched_setaffinity(0, {min(cores)})
    for case in cases:
        (runs,) = in_turns(lambda _, case=case: fresh(time_sweep, *case))
        sweep, bare = median(runs, "ms"), median(runs, "bare")
        rows.append([*case[:2], median(runs, "first"), sweep, bare, sweep / bare])
    os.sched_setaffinity(0, cores)
    table("A sweep", ["Model", "Series", "To the first, s", "ms", "Bare algebra", "Ratio"], rows)


def fit_by_default(name, num_series, schedule):
    """A fit, its print and a forecast. A path's effective size is that of every eighth period."""
    model, frame = MODELS[name](), read_sample(name, num_series)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxssm.models.ConvergenceWarning)
        seconds, result = once(lambda: model.fit(frame, **schedule, **QUIET))
    str(result), result.forecast(8)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    sizes = []
    for draws in result.idata.posterior.values():
        values = draws.values[:, :, ::8] if "time" in draws.dims else draws.values
        values = values.reshape(*values.shape[:2], -1)
        chunks = np.array_split(values, 1 + values.shape[2] // 500, axis=2)
        sizes += [effective_sample_size(chunk).min() for chunk in chunks]
    warned = any(warning.category is jaxssm.models.ConvergenceWarning for warning in caught)
    return [seconds, gigabytes, float(min(sizes)), float(min(sizes) / seconds), warned]


def defaults():
    cases = [("conjugate", 20), ("conjugate", 100), ("volatility", 7), ("volatility", 20)]
    cases += [("volatility and t", 20), ("drifting", 7)]
    rows = [[*case, *fresh(fit_by_default, *case, {})] for case in cases]
    # The default number of draws, with a fiftieth of the sweeps.
    shortened = fresh(fit_by_default, "drifting", 20, {"thin": 1, "num_warmup": 100})
    rows.append(["drifting, unthinned", 20, *shortened])
    table("One default fit", ["Model", "Series", "s", "GB", "Worst ESS", "ESS/s", "Warns"], rows)


def least_squares_job(library):
    """Twenty series: a fit, a forecast of eight steps with bands, and responses with bands."""
    from statsmodels.tsa.api import VAR as PeerVAR

    frame = read_sample("conjugate", 20)

    def ours():
        fit = VAR(LAGS).fit_mle(frame)
        return fit.forecast(8).shape, fit.impulse_responses(20).shape

    def theirs():
        fit = PeerVAR(frame.to_numpy()).fit(LAGS)
        bands = fit.forecast_interval(frame.to_numpy()[-LAGS:], 8)
        return len(bands), fit.irf(20).stderr(orth=True).shape

    job = ours if library == "jaxssm" else theirs
    return {"first": once(job)[0], "second": once(job)[0]}


def jobs():
    libraries = "jaxssm", "statsmodels"
    runs = in_turns(*(lambda _, name=name: fresh(least_squares_job, name) for name in libraries))
    rows = [[call, *(median(run, call) for run in runs)] for call in ("first", "second")]
    table("Least squares, a forecast and responses, s", ["Call", *libraries], rows)


if __name__ == "__main__":
    main(globals(), sweeps, defaults, jobs)
