"""`FactorVAR`: the VAR whose errors share factors."""
