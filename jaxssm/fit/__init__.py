"""Maximum likelihood, and the search for a maximum that all models share.

The folder is private: `jaxssm` exports its public names. Read `mle.py` first, then `search.py`.

- `mle.py`, `result.py`: `fit_mle`, which fits one data set, and its result.
- `batch.py`: `fit_mle_batch`, which fits many series.
- `space.py`: the map between named, constrained parameters and one unconstrained vector.
- `likelihood.py`: the negative log-likelihood of a user's `build`, as a loss.
- `objective.py`: evaluates a loss for many problems, from the host or within a trace.
- `search.py`: the stages of a search, from its start to its status.
- `start.py`, `probe.py`: rescaling a poor start, and line searches that need no gradient.
- `descent.py`, `device_search.py`: BFGS and L-BFGS from the host, and optax on the device.
- `convergence.py`: the test of convergence, and standard errors.
- `lanes.py`, `batch_search.py`: loops, programs and searches over many problems side by side.
- `plan.py`, `chunks.py`, `machines.py`: a batch's devices, its chunks, and its processes.

It may import `inference`, `labelled` and the layers below them, and `mcmc` and `distributions`,
which share its layer. It never imports `factor` or `models`.
"""
