"""Dynamic factor models: a whole fit against statsmodels' DynamicFactorMQ, growth
with the number of series, and a counterpart of table 1 of Jungbacker and Koopman (2008)."""

import itertools
import warnings

import jax
import numpy as np
import numpyro
import pandas as pd
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import data
import jaxssm
from jaxssm.factor import em
from jaxssm.factor.posterior import FactorPosterior
from jaxssm.models import DynamicFactor
from jaxssm.models.dynamic_factor.layout import build_blocks, build_panel
from timing import compiled, in_fresh_process, medians, once, table

PEER_STEPS = 60


def fit(frame, intercept):
    seconds, result = once(lambda: DynamicFactor(7, 1, 1, intercept).fit(frame, progress_bar=False))
    assert result.converged
    return [seconds, len(result.history) - 1, f"{result.log_likelihood:.1f}"]


def peer(frame):
    return DynamicFactorMQ(frame.to_numpy(), factors=1, factor_multiplicities=7, standardize=False)


def em_step(model, frame):
    """The median seconds."""
    start, blocks = model._start(frame, None), build_blocks(model, frame.columns)
    steps = em.em_steps(
        em.FactorObjective(build_panel(model, frame, None)),
        start,
        1e-6 * frame.var().to_numpy(),
        blocks,
    )
    next(steps)
    return np.median([once(lambda: next(steps))[0] for _ in range(10)])


def whole_fits():
    frame = data.stock_watson()
    rows = [
        [f"jaxssm, intercept={flag}", *in_fresh_process(fit, frame, flag)] for flag in (True, False)
    ]
    seconds, result = once(lambda: peer(frame).fit(maxiter=PEER_STEPS, disp=False))
    rows.append(["DynamicFactorMQ", seconds, result.mle_retvals["iter"], f"{result.llf:.1f}"])
    table("Seven factors, 131 series", ["", "s", "steps", "log-likelihood"], rows)


def growth():
    rng, rows = np.random.default_rng(0), []
    for n in 130, 1300:
        y = rng.normal(size=(528, 7)) @ rng.normal(size=(7, n)) + rng.normal(size=(528, n))
        gappy = np.where(rng.random(y.shape) < 0.01, np.nan, y)
        jobs = (True, y), (False, gappy), (True, gappy)
        times = [em_step(DynamicFactor(7, 1, 1, flag), pd.DataFrame(panel)) for flag, panel in jobs]
        rows.append([n, *(1e3 * np.array(times))])
    table("An EM step, ms", ["N", "no gaps", "1 % missing, intercept=False", "1 % missing"], rows)


def gains(n, p):
    """Against the univariate filter, which for model B carries the intercepts as diffuse states."""
    rng = np.random.default_rng(0)
    y, loadings = rng.normal(size=(200, n)), rng.normal(size=(n, p))
    params = {"loadings": loadings, "factor_ar": 0.8 * np.eye(p)[None], "state_cov": np.eye(p)}
    params |= {
        "obs_var": np.ones(n),
        "factor_ma": np.zeros((0, p, p)),
        "idiosyncratic_ar": np.zeros((n, 0)),
    }

    def filtered(design, y, method, extra):
        diffuse = np.arange(p + extra) >= p
        model = jaxssm.LinearGaussian(
            design=design[:, : p + extra],
            transition=np.diag(np.where(diffuse, 1, 0.8)),
            obs_var=np.ones(n),
            state_var=1.0 - diffuse,
            initial=jaxssm.Initial(diffuse=diffuse, stationary=~diffuse),
        )
        return jaxssm.log_likelihood(model, y, method=method)

    args = jax.device_put((np.hstack([loadings, np.eye(n)]), y))
    jobs = [("univariate", 0), ("collapsed", 0), ("univariate", n)]
    functions = [compiled(lambda *a, job=job: filtered(*a, *job), args)[0] for job in jobs]
    args = build_panel(DynamicFactor(p), y, None, pad=False), jax.device_put(params)
    functions.append(compiled(lambda *args: FactorPosterior(*args).log_likelihood, args)[0])
    np.testing.assert_allclose([f() for f in functions[::2]], [f() for f in functions[1::2]])
    t = medians(dict(enumerate(functions)), seconds=0.1, rounds=2)
    return [n, p, t[0] / t[1], t[2] / t[3]]


def main():
    numpyro.enable_x64()
    warnings.simplefilter("ignore")
    whole_fits()
    growth()
    rows = [gains(n, p) for n, p in itertools.product((50, 100, 250), (1, 5, 25))]
    table("Gains in time", ["N", "p", "model A", "model B"], rows)


if __name__ == "__main__":
    main()
