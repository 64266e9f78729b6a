"""The mathematics of vector autoregressions, on plain arrays.

A VAR of n series is y[t] = coefficients @ x[t] + e[t], where x[t] holds a one, the lags and any
exogenous regressors. Its errors are factored as triangle @ e[t] = shocks[t], for a unit lower
triangle and independent shocks.

Estimation. Read `regression.py` first, and then `sweep.py`, which puts the steps together.

- `regression.py`: x, and least squares.
- `minnesota.py`: the Minnesota prior as arrays.
- `conjugate.py`: its exact posterior and marginal likelihood.
- `tightness.py`: the steps of its tightness inside a sweep.
- `equations.py`: the coefficients one equation at a time, and the triangle.
- `volatility.py`, `student.py`: the shocks' drifting variances, and their heavy tails.
- `student_volatility.py`: both of those together.
- `gap_plan.py`, `gaps.py`: which values are unknown, and their draw from a banded precision.
- `sweep.py`: the Gibbs sweeps of a VAR with constant coefficients.

Structural analysis, in NumPy and for many draws at once. Read `propagation.py` first.

- `propagation.py`: the draws of a VAR and of its shocks, and their responses.
- `long_run.py`, `sign_rotations.py`: the rotations that long-run effects, or signs, identify.
- `decompositions.py`: the shocks' shares in forecast errors, and their parts in the history.

This folder may import `mcmc` and the layers below it, but nothing of `models`.
"""
