"""The public functions: check the arguments, choose a method, call it.

All are pure, and work under `jit`, `vmap` and `scan`. Concrete arguments that have no valid
result raise an error that says why. Under tracing the result is NaN instead.
"""
