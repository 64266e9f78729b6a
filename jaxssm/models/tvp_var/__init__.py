"""`TVPVAR`: the VAR with time-varying parameters.

- `model.py`, `options.py`: the public class, and the checks of its options.
- `priors.py`, `shrinkage.py`: the default priors.
- `sampler.py`: one Gibbs sweep over the coefficients, contemporaneous coefficients and
  volatilities.
- `by_equation.py`, `regressions.py`: the same sweep for a large model, one equation at a time.
- `constant.py`: constant coefficients, on the sampler of `VAR`.
- `errors.py`: how those paths whiten the errors, and the errors' truncated density.
- `chain.py`: that sweep as a Markov chain, with its start, its gaps and what a draw records.
- `result.py`: the result. `forecasts.py`, `simulation.py`: its forecasts, with or without
  conditions. `update.py`: its paths on other data.
- `structure.py`: its impulse responses and decompositions.
- `integration.py`: the likelihood with the paths integrated out, for marginal likelihoods.

Read `model.py` first, and then `sampler.py`. This folder may import `models.common`, `blocks` and
the layers below `models`.
"""
