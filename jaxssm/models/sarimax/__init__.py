"""`SARIMAX`: a regression with seasonal ARIMA errors.

It has a likelihood of its own, which is generalised least squares on the differenced data with the
ARMA filter of `kalman/arma.py`. Read `model.py` first, and then `series.py` and `engine.py`.

- `model.py`: the public class.
- `series.py`: the data as a regression among differences, with a regressor for each gap.
- `engine.py`: the likelihood and the forecasts of such a series.
- `estimation.py`, `starts.py`: maximum likelihood, and where its search starts.
- `boundary.py`: roots on the unit circle.
- `sampler.py`: the priors, and the posterior for NUTS.
- `result.py`: the results of both methods.
- `batch.py`: many series at once.

It may import `models/common`, `models/batch`, `fit`, `mcmc` and every layer below those.
"""
