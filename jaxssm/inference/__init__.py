"""The public functions of a model and its data. Each checks its arguments and calls an algorithm.

All are pure, and work under `jit`, `vmap` and `scan`. Concrete arguments that have no valid
result raise an error that says why. Under tracing the result is NaN instead.

Read `likelihood.py` first.

- `likelihood.py`: `log_likelihood`, `importance_sample` and `kalman_filter`.
- `states.py`: `smooth`, `smooth_disturbances`, `sample_states` and `state_posterior`.
- `prediction.py`: `simulate`, `forecast` and `sample_forecast`.
- `checks.py`: the checks of arguments, which the higher layers use too.
- `explanations.py`: the error that says why a result is NaN.
- `lengths.py`: runs a call on padded data, so that many lengths share a compiled program.

It may import `labelled`, `laplace`, `kalman`, `precision`, `spec` and the layers below them.
"""
