"""`StochasticVolatility`: returns whose log-variance is an autoregression."""
