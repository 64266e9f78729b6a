"""Fits one `Model` to each of many series. They stay in arrays until a user asks for one.

Read `methods.py` first: it has the public calls, and shows the order of the steps.

- `inputs.py`: `BatchInputs`, the data and regressors of all series.
- `reading.py`, `matching.py`: read a user's table, and match regressors to its periods.
- `screening.py`, `outliers.py`: find missing or constant regressors, and outliers.
- `groups.py`: groups the series that keep the same regressors, so that one model serves them.
- `engine.py`, `sharing.py`: compute for one group, with one `build` and shared starts if possible.
- `estimates.py`, `posteriors.py`: fit by maximum likelihood or by MCMC, and hold the results.
- `jobs.py`: runs either kind of fit in chunks, and finds why some series failed.
- `result.py`: the base class of those results.
- `forecasting.py`, `updating.py`, `backtest.py`: forecasts, new rows, and past origins.
- `files.py`, `loading.py`: save and open a batch.

It may import `models.common` and every layer below `models`. It imports `Model` and the results of
single fits only for their types, since `Model` inherits the methods defined here.
"""
