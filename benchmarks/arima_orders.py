"""Whether ARIMA's search can be trusted: every order up to (3, 1, 3)(1, 1, 1) on M3's monthly
series, with and without the seasonal difference. The argument takes one series in so many."""

import itertools
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from arima import m3
from jaxssm.models import SARIMAX
from timing import once, table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import arma_oracle


def exact_likelihood(y, row, seasonal_differences):
    names = "ar", "ma", "seasonal_ar", "seasonal_ma"
    params = {k: [v for label, v in row.items() if label.startswith(f"{k}[")] for k in names}
    changes = np.diff(y[12:] - y[:-12] if seasonal_differences else y)
    return arma_oracle.log_likelihood(changes, params | {"var": row["var"]}, 12)


def fit_all(series, seasonal_differences):
    likelihoods, rows = {}, {}
    for order in itertools.product(range(4), range(4), range(2), range(2)):
        p, q, seasonal_p, seasonal_q = order
        model = SARIMAX((p, 1, q), (seasonal_p, seasonal_differences, seasonal_q, 12))
        seconds, batch = once(lambda model=model: model.fit_mle_batch(series, progress_bar=False))
        likelihoods[order] = batch.log_likelihood.to_numpy()
        estimates = batch.summary().to_dict("index")
        exact = [exact_likelihood(y, estimates[k], seasonal_differences) for k, y in series.items()]
        contained = [x for other, x in likelihoods.items() if np.less_equal(other, order).all()]
        rows[order] = {
            "error": np.abs(likelihoods[order] - exact).max(),
            "no forecast": batch.forecast(18).isna().any(axis=1).sum(),
            "below": np.mean(likelihoods[order] < np.max(contained, axis=0) - 0.1),
            "not converged": np.mean(~batch.converged),
            "seconds": seconds,
        }
    return pd.DataFrame(rows).T


def main(every=4):
    warnings.simplefilter("ignore")
    series, lines = dict(enumerate(m3()[0][::every])), []
    for seasonal_differences in 1, 0:
        orders = fit_all(series, seasonal_differences)
        worst = f"{orders['below'].max():.1%}"
        lines.append(
            [
                str(seasonal_differences),
                f"{orders['error'].max():.0e}",
                f"{orders['no forecast'].sum():.0f}",
                f"{orders['below'].mean():.2%}",
                worst,
                f"{orders['below'][3, 3, 0, 0]:.1%}",
                f"{orders['not converged'].mean():.2%}",
                orders["seconds"].sum(),
            ]
        )
    header = ["D", "largest error", "NaN forecasts", "0.1 below a model inside", "the worst order"]
    table(f"64 orders on {len(series)} series", [*header, "(3, 1, 3)", "not converged", "s"], lines)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
