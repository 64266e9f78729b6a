"""The numerical core of large dynamic factor models, on the banded engine. Private.

"The paper" in this folder is Jungbacker and Koopman (2008). The model is

    y[t] = μ + X[t] β + Λ f[t] + e[t]
    f[t] = z[t] + Σ Θ[j] z[t−1−j],      z[t] = Σ Φ[j] z[t−1−j] + N(0, Q)
    e[t] = Σ ψ[j] · e[t−1−j] + N(0, H)

for T periods, N series, r factors, K regressors and k lags of the idiosyncratic terms e. The
"effects" μ and β are diffuse. The other parameters are a dict of

    "loadings"          Λ, (N, r)
    "factor_ar"         Φ, (p, r, r)
    "factor_ma"         Θ, (q, r, r)
    "state_cov"         Q, (r, r)
    "idiosyncratic_ar"  ψ, (N, k)
    "obs_var"           the diagonal of H, (N,); or "obs_cov", all of H, (N, N)

Read `panel.py` first, for the data, and then `posterior.py`, on which the rest is built.

- `panel.py`, `slots.py`, `bridges.py`: the data, and the two treatments of a gap inside a series.
- `blocks.py`: which series load on which factors.
- `dynamics.py`, `prior.py`: the factors' law of motion, and the density of their path.
- `noise.py`: the density of the idiosyncratic terms.
- `posterior.py`: the likelihood, and the factors and effects given the data.
- `start.py`, `em.py`, `coordinates.py`, `estimate.py`: maximum likelihood, from start to finish.
- `noise_prior.py`: an optional prior that keeps the noise variances away from zero.
- `gibbs.py`: the Gibbs sampler.
- `predict.py`: nowcasts and forecasts.
- `builder.py`: the same model as a `LinearGaussian`.

This folder may import `fit`, `mcmc` and every layer below them, but not `models`. Its one user is
`models/dynamic_factor`, which adds the labels and the checks of input.
"""
