"""Many local levels of length 200 by maximum likelihood, compiling included, against
statsmodels."""

import warnings

import numpy as np
import numpyro.distributions as dist
import statsmodels.api as sm

import jaxssm
from scaling import peak_megabytes
from timing import in_fresh_process, once, table

INIT = {"noise": 1.0, "drift": 1.0}


def series(count):
    rng = np.random.default_rng(0)
    drift = 10 ** rng.uniform(-1.5, 0.5, (count, 1))
    return rng.normal(size=(count, 200)) + drift * np.cumsum(rng.normal(size=(count, 200)), axis=1)


def level(p):
    return jaxssm.LinearGaussian(
        design=1, transition=1, obs_var=p["noise"], state_var=p["drift"], initial="diffuse"
    )


def ours(count, device=None):
    ys, positive = series(count), dict.fromkeys(INIT, dist.constraints.positive)
    seconds, fit = once(
        lambda: jaxssm.fit_mle_batch(
            level, ys, INIT, constraints=positive, device=device, progress_bar=False
        )
    )
    return seconds, peak_megabytes(), fit.converged.mean(), fit.log_likelihood[:300]


def theirs(y):
    model = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True)
    seconds, params = once(lambda: model.fit(disp=False, return_params=True))
    return seconds, model.loglike(params)


def main():
    warnings.simplefilter("ignore")
    times, values = np.transpose([theirs(y) for y in series(10000)[:300]])
    runs = sorted((in_fresh_process(ours, 10000) for _ in range(3)), key=lambda run: run[0])
    rows = [
        [f"{count:,}", seconds, count * np.median(times) / seconds, megabytes, f"{share:.2%}"]
        for count, (seconds, megabytes, share, _) in (
            (10000, runs[1]),
            (100000, in_fresh_process(ours, 100000)),
        )
    ]
    table("Local levels", ["series", "s", "÷ statsmodels' rate", "peak MB", "converged"], rows)
    gains = runs[1][3] - values
    print(f"\nstatsmodels: {1e3 * np.median(times):.1f} ms each. Our log-likelihood less theirs,")
    print(f"on 300 series: from {gains.min():.1e} to {gains.max():.1e}.")


if __name__ == "__main__":
    main()
