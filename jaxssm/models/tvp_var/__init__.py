"""`TVPVAR`: the VAR with time-varying parameters.

- `model.py`, `options.py`: the public class, and the checks of its options.
- `priors.py`, `shrinkage.py`: the default priors.
- `sampler.py`: one Gibbs sweep over the coefficients, contemporaneous coefficients and
  volatilities.
- `errors.py`: how those paths whiten the errors, and the errors' truncated density.
- `chain.py`: that sweep as a Markov chain, with its start and what a draw records.
- `result.py`, `simulation.py`: the result, and its forecasts.
- `structure.py`: its impulse responses and decompositions.
- `integration.py`: the likelihood with the paths integrated out, for marginal likelihoods.

Read `model.py` first, and then `sampler.py`. This folder may import `models.common`, `blocks` and
the layers below `models`.
"""
