"""Large dynamic factor models (Jungbacker and Koopman 2008), on the banded engine. Private.

    y[t] = μ + X[t] β + Λ f[t] + e[t]
    f[t] = z[t] + Σ Θ[j] z[t−1−j],      z[t] = Σ Φ[j] z[t−1−j] + N(0, Q)
    e[t] = Σ ψ[j] · e[t−1−j] + N(0, H)

Parameters are a dict of "loadings" Λ, "factor_ar" Φ, "factor_ma" Θ, "state_cov" Q,
"idiosyncratic_ar" ψ, and "obs_var" or "obs_cov" for H. The effects μ and β are diffuse.
"""
