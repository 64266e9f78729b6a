"""Sizes beyond the limits are refused at once. They are tried under a cap on memory and time."""

import subprocess
import sys

import pytest

SCRIPT = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9, 8 * 10**9))
resource.setrlimit(resource.RLIMIT_CPU, (90, 90))
import jax, numpy as np, jaxssm
from jaxssm.components import *
from jaxssm.models import *

flow, key = jaxssm.datasets.nile(), jax.random.key(0)
long = np.random.default_rng(0).normal(size=200_000)
level, model = Structural(Level()), Level(1.0).build(obs_var=1.0)
fit, arima = level.fit_mle(flow), SARIMAX((1, 1, 0)).fit_mle(flow.to_numpy())
for call in {calls!r}:
    try:
        eval(call)
        print("no refusal")
    except ValueError as error:
        print(error)
"""
REFUSALS = {
    "Structural(Level() + Seasonal(100_000)).fit_mle(flow)": "100 rows, too few",
    "Structural(Level() + Seasonal(100_000)).fit_mle(long)": "100,000 states",
    "Structural(ARMA(order=(5000, 0))).fit_mle(flow)": "100 rows, too few",
    "Structural(ARMA(order=(5000, 0))).fit_mle(long)": "5,000 AR and MA",
    "SARIMAX((0, 0, 5000)).fit_mle(long)": "5,000 AR and MA",
    "SARIMAX((0, 0, 0), (1, 0, 0, 100_000)).fit_mle(flow)": "100,000 states",
    "SARIMAX((0, 0, 0), (0, 1, 1, 8760)).fit_mle(long)": "GB of memory",
    "SARIMAX((1, 0, 0)).fit_mle(np.where(long > 1, np.nan, long))": "gaps and lags",
    "SARIMAX((0, 10**5, 0))": "at most 20 differences",
    "SARIMAX((0, 0, 0), (10**4, 0, 0, 10**4))": "at most 1,000,000",
    "Seasonal(10**9)": "at most 1,000,000",
    "TrigSeasonal(10**9)": "at most 1,000,000",
    "Seasonal(100_000, 1.0).build(obs_var=1.0)": "99,999 states",
    "fit.forecast(10**9)": "steps must be at most",
    "fit.sample_forecast(3, num_samples=10**9)": "num_samples must be at most",
    "arima.sample_forecast(10**6)": "GB of memory",
    "level.fit(flow, num_samples=10**9)": "num_samples must be at most",
    "level.fit(flow, num_samples=10**7, progress_bar=False)": "thin_paths",
    "level.fit_mle_batch([flow] * 1000, progress_bar=False).forecast(10**6)": "1,000 series",
    "jaxssm.forecast(model, flow, 10**9)": "steps must be at most",
    "jaxssm.sample_states(key, model, flow, 10**9)": "GB of memory",
    "jaxssm.sample_forecast(key, model, flow, 10**5, 10**5)": "GB of memory",
    "jaxssm.simulate(key, model, 10**10)": "num_steps must be at most",
    "TVPVAR(10**6)": "lags must be at most",
    "arima.forecast(10**6)": "no refusal",
}


@pytest.mark.skipif(sys.platform != "linux", reason="The caps are Linux's.")
def test_sizes_beyond_the_limits_are_refused():
    script = SCRIPT.format(calls=list(REFUSALS))
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    for (call, expected), line in zip(REFUSALS.items(), run.stdout.splitlines(), strict=True):
        assert expected in line, call
