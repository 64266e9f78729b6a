"""`FactorVAR`: the VAR whose errors share factors.

- `model.py`: the public class.
- `factors.py`: its state space model, default priors and Gibbs blocks.
- `result.py`: the result, with its forecasts.
- `structure.py`: its impulse responses and decompositions.

Read `model.py` first. This folder may import `models.common`, `blocks` and the layers below
`models`.
"""
