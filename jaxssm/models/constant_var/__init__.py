"""`VAR`: the vector autoregression with constant coefficients.

- `model.py`, `prior.py`: the public classes `VAR` and `Minnesota`.
- `sampler.py`: the exact draws, or else the chain, and the sweeps of an update.
- `estimation.py`: least squares, and maximum likelihood where there are gaps.
- `companion.py`: the VAR as a state space model, for its likelihood and its filter.
- `simulation.py`: forecasts from the draws, with conditions or without.
- `shared_result.py`: what the two results share. `structure.py`: their structural analysis.
- `result.py`, `estimate_result.py`: the results of `fit` and of `fit_mle`.

Read `model.py` first. The mathematics is in `jaxssm/var`. This folder may import `models.common`
and the layers below `models`.
"""
