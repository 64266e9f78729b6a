"""How TVP-VARs with stochastic volatility mix, beside an earlier jaxssm, compiling included.

Effective draws are the fewest over every eighth period of a path. Arguments choose among
"unrestricted" and "binding".
"""

import os

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size

import data
from jaxssm.models import TVPVAR
from processes import QUIET, fresh, main, median, with_release
from timing import once, table


def fit(name, options, schedule):
    frame = pd.read_csv(data.path(f"{name}.csv"), index_col="quarter")[["inf", "une", "tbi"]]
    model = TVPVAR(volatility="stochastic", **options)
    seconds, result = once(lambda: model.fit(frame, **schedule, **QUIET))
    draws = result.idata.posterior
    paths = {k: draws[k].values[:, :, ::8] for k in ("log_volatility", "coefficients")}
    paths["own lag, summed"] = draws["coefficients"].values[..., 2, 3].sum(axis=2)
    worst = {f"{k}, ESS/s": float(np.min(effective_sample_size(v))) for k, v in paths.items()}
    return {"s": seconds} | {name: value / seconds for name, value in worst.items()}


def show(title, runs):
    runs = [version_runs for version_runs in runs if version_runs]
    rows = [[name, *(median(version_runs, name) for version_runs in runs)] for name in runs[0][0]]
    table(title, ["", "jaxssm", "the earlier one"][: 1 + len(runs)], rows)


def unrestricted():
    for title, options in ("The default", {}), ("Primiceri's prior", {"prior": "primiceri"}):
        show(title, with_release(fit, "primiceri_1953_2001", options | {"lags": 2}, {}))


def binding():
    """One run of 32,000 sweeps each. Without the restriction, 1 % of paths are stable."""
    options = {"restriction": "stable", "drift_scale": 0.4}
    job = fit, "koop_korobilis_1953_2006", options, {"num_samples": 3000, "thin": 5}
    python = os.environ.get("JAXSSM_RELEASE")
    show("Stable, at drift_scale=0.4", [[fresh(*job)], python and [fresh(*job, python=python)]])


if __name__ == "__main__":
    main(globals(), unrestricted, binding)
