"""`Model`, its fits and their results: all that users' models and the ready-made ones share.

Read `model.py` first, then `fit.py`, then `result.py`.

The model:

- `model.py`: the public class. `hooks.py`: its private steps, which ready-made models override.
- `ready_made.py`, `var.py`: the bases of the ready-made models, and what the VARs share.
- `quarterly.py`: the bases of the models that take quarterly series beside monthly ones.
- `parameter.py`, `priors.py`: a parameter's prior, starting value and axes.

The steps of a fit, in order:

- `inputs.py`: matches the regressors to the periods of the data.
- `outlier_detection.py`, `outlier_treatment.py`: find outliers that would dominate a fit, and treat
  them.
- `blind_spots.py`, `pinning.py`: find the periods that the data cannot determine.
- `specification.py`: puts a model and its data into the form that compiled programs take.
- `estimation.py`: maximum likelihood. `sampling.py`, `mixing.py`: MCMC and its diagnostics.
- `outcomes.py`: labels the estimates or the draws. `fit.py`: the records that these steps pass on.

The result:

- `result.py`, `likelihood_result.py`: the public classes.
- `stored.py`, `paths.py`, `conditioning.py`, `forecasting.py`, `result_checks.py`, `responses.py`,
  `model_evidence.py`: their bases, one for each group of methods.
- `decompositions.py`, `structural_tables.py`: a VAR's decompositions, and the tables of all its
  structural analysis. `signs.py`, `identification.py`: `Signs`, and the ways to identify shocks.
- `var_gaps.py`: a VAR's data, with their gaps filled by the draws.
- `state_programs.py`, `condition_programs.py`: the compiled programs behind those methods.
- `tables.py`, `intervals.py`, `criteria.py`, `residual_tests.py`, `forecast_scores.py`,
  `explosions.py`: tables of bands, confidence intervals, AIC and BIC, tests, scores and warnings
  about forecasts.
- `backtest.py`: forecasts from many past origins.

This folder may import `models/batch`, `plots`, `blocks`, and every layer below them, from `fit`
and `mcmc` down to `native`. It imports no ready-made model, and nothing from `testing`.
"""
