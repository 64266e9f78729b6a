"""A user's own models: against statsmodels' `MLEModel`, and against the ready-made `Structural`.

The models are those of the tests. Arguments choose among "likelihoods" and "numpyro_function".
"""

import sys
from pathlib import Path

import numpy as np

from jobs import airline
from processes import QUIET, fresh, in_turns, main, median
from timing import once, table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
# The peer's settings. Each counts only if it reaches the maximum.
PEER_SETTINGS = [
    {"method": method, "optim_complex_step": is_complex}
    for method in ("lbfgs", "bfgs")
    for is_complex in (True, False)
]


def case(name):
    import own_models

    if name == "output gap":
        return own_models.OutputGap(), own_models.PeerOutputGap, own_models.log_output()
    return (
        own_models.NelsonSiegel(own_models.MONTHS),
        own_models.PeerNelsonSiegel,
        own_models.yields(),
    )


def first_and_later(fit, data):
    """Each later fit is to data of another length."""
    first, value = once(lambda: fit(data))
    later = [once(lambda cut=cut: fit(data.iloc[:-cut]))[0] for cut in range(1, 4)]
    return {"first": first, "later": np.median(later), "value": value}


def ours(name):
    model, _, data = case(name)
    return first_and_later(lambda y: model.fit_mle(y).log_likelihood, data)


def statsmodels(name, settings):
    _, peer, data = case(name)
    return first_and_later(lambda y: peer(y).fit(disp=False, maxiter=1000, **settings).llf, data)


def best_settings(name):
    """Without standard errors, which ours include."""
    model, peer, data = case(name)
    best, tried = model.fit_mle(data).log_likelihood, []
    for settings in PEER_SETTINGS:
        settings = settings | {"cov_type": "none"}
        seconds, fit = once(lambda k=settings: peer(data).fit(disp=False, maxiter=1000, **k))
        tried += [(seconds, settings)] if fit.llf > best - 0.01 else []
    return min(tried, key=lambda pair: pair[0])[1]


def likelihoods():
    rows = []
    for name in "output gap", "yield curve":
        settings = fresh(best_settings, name)
        runs = in_turns(
            lambda _, name=name: fresh(ours, name),
            lambda _, name=name, settings=settings: fresh(statsmodels, name, settings),
            lambda _, name=name: fresh(statsmodels, name, {}),
        )
        later, best, default = (median(library, "later") for library in runs)
        gain = median(runs[0], "value") - median(runs[1], "value")
        times = median(runs[0], "first"), later, best, best / later, default, default / later
        rows.append([name, *times, f"{gain:.1e}", str(settings)])
    header = ["", "first, s", "later, s", "statsmodels, s", "ratio", "by default", "ratio"]
    table("fit_mle of a user's Model", [*header, "gain in likelihood", "best setting"], rows)


def to_a_forecast(kind):
    import own_models
    from jaxssm import models
    from jaxssm.components import Seasonal, Trend

    def fit(y):
        if kind == "Structural":
            result = models.Structural(Trend() + Seasonal(12)).fit(y, **QUIET)
        else:
            result = models.from_numpyro(own_models.trend_and_seasonal).fit(y, **QUIET)
        result.forecast(12)
        results.append(result)

    results = []
    times = first_and_later(fit, airline())
    return times | {"value": results[0].summary()["ess"].min()}


def numpyro_function():
    kinds = "from_numpyro", "Structural"
    runs = in_turns(*(lambda _, kind=kind: fresh(to_a_forecast, kind) for kind in kinds))
    rows = [
        [kind, *(median(run, key) for key in ("first", "later", "value"))]
        for kind, run in zip(kinds, runs, strict=True)
    ]
    rows.append(["ratio", *np.divide(rows[0][1:], rows[1][1:])])
    table("Trend and seasonal by MCMC, to a forecast", ["", "first, s", "later, s", "ESS"], rows)


if __name__ == "__main__":
    main(globals(), likelihoods, numpyro_function)
