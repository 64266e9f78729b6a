"""Kalman filters and smoothers, and all that is computed from them. Private.

Read `filter.py` first, then `start.py` and `backward.py`. The JAX scans here define every result,
and on a CPU the C++ kernels compute the same faster.

The two passes:

- `filter.py`, `backward.py`: the forward and the backward pass.
- `start.py`: diffuse and vague starts.
- `reduce.py`: turns correlated or numerous series into a few independent ones.
- `passes.py`: chooses among these for a method, and runs the passes.
- `parallel.py`, `one_series.py`: the passes arranged for a GPU.
- `kernels.py`: the calls of the C++ kernels.

What they give:

- `likelihood.py`, `score.py`: the log-likelihood and its gradient.
- `moments.py`, `smoother.py`, `disturbances.py`, `forecast.py`: means, covariances and residuals.
- `sampler.py`, `replay.py`: draws of the states, and their derivative.
- `missing.py`: the moments and the draws of missing observations.
- `posterior.py`: a `StatePosterior` on top of these.
- `diagnosis.py`: the message for a model that has no likelihood.

`arma.py` stands apart: it is a faster filter for an ARMA alone.

The formulas and shapes use these letters, for T periods, n series and m states:

    y[t] = d + Z x[t] + e[t],        e[t] ~ N(0, H)
    x[t + 1] = c + A x[t] + η[t],    η[t] ~ N(0, Q)

δ, of length q, is the diffuse or vague part of the first state, and k is a number of rows of
observations. A noise array holds either matrices (…, k, k) or diagonals (…, 1, k).

This folder may import `precision`, `spec`, `linalg`, `programs`, `native`, `unstable` and
`aliases`.
"""
