"""`StochasticVolatility`: returns whose log-variance is an autoregression.

- `model.py`: the public class, with its default priors and Gibbs blocks.
- `returns.py`: its state space model, and the density of a return.
- `result.py`: the results, with their volatilities, forecasts and quantiles.

Read `model.py` first. This folder may import `models.common`, `blocks` and the layers below
`models`.
"""
