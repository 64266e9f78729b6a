"""The Gaussian approximation of a `NonGaussian`, and the methods that correct it. Private.

Read `expansion.py` first, then `engines.py` and `mode.py`.

- `expansion.py`: each period's log-density to second order in its signal.
- `engines.py`: the Gaussian posterior under such an expansion, by the Kalman filter or the band.
- `mode.py`: Newton's method, which repeats those two steps until it reaches the mode.
- `likelihood.py`: the Laplace approximation at the mode, and its likelihood with derivatives.
- `importance.py`, `hamiltonian.py`: weighted draws and an MCMC move, both for the exact posterior.
- `prediction.py`: forecasts.
- `filter.py`: a one-pass approximate filter, for moments that must not depend on later data.

Shapes are for T periods, n series, m states and a signal of length k.

This folder may import `kalman`, `precision`, `spec`, `linalg`, `programs`, `native`, `unstable`
and `aliases`.
"""
