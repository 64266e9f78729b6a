"""Forecasts of seven series of FRED-QD by VARs with four lags, beside an AR(4) for each.

The series are growth rates, but for unemployment and the federal funds rate. Every origin from
1999Q4 is fitted again, by one chain of 1,000 draws after 300 sweeps of warm-up.
"""

import warnings

import numpy as np
import pandas as pd

import data
from jaxssm.models import VAR, Minnesota
from timing import table

PLAN = {"start": "2000Q1", "steps": 4, "progress_bar": False}
SCHEDULE = {"num_samples": 1000, "num_warmup": 300, "num_chains": 1, "thin": 1}
PRIOR = Minnesota(own_lag={"GDPC1": 0, "PCECC96": 0, "GPDIC1": 0, "PAYEMS": 0, "PCECTPI": 0})
MODELS = {
    "VAR": VAR(4, PRIOR),
    "with Student-t errors": VAR(4, PRIOR, errors="student_t"),
    "with volatility": VAR(4, PRIOR, "stochastic"),
    "with both": VAR(4, PRIOR, "stochastic", "student_t"),
}
SPANS = {"2000 to 2019": ("2000Q1", "2019Q4"), "2000 to 2023": ("2000Q1", "2023Q4")}


def score(forecasts, span, horizon):
    """Each series' root mean squared error, mean CRPS and mean log score."""
    rows = forecasts.xs(horizon, level="horizon").dropna(subset="actual")
    rows = rows[rows["time"].between(*span)]
    means = rows.assign(error=rows["error"] ** 2).groupby("series")[["error", "crps", "log_score"]]
    return means.mean().assign(error=lambda scores: scores["error"] ** 0.5)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    frame = data.fred_qd(7, growth=True).iloc[1:]
    baseline = pd.concat(
        VAR(4).backtest(frame[[name]], method="mle", **PLAN).forecasts for name in frame
    )
    backtests = {name: model.backtest(frame, **PLAN, **SCHEDULE) for name, model in MODELS.items()}
    for title, span in SPANS.items():
        rows = []
        for name, backtest in backtests.items():
            row = [name]
            for horizon in 1, 4:
                ours, theirs = (score(f, span, horizon) for f in (backtest.forecasts, baseline))
                ratios = np.exp(np.log(ours[["error", "crps"]] / theirs[["error", "crps"]]).mean())
                gain = (ours["log_score"] - theirs["log_score"]).mean()
                row += [f"{ratios['error']:.2f}", f"{ratios['crps']:.2f}", f"{gain:+.2f}"]
            rows.append(row)
        header = [f"{name}, h={h}" for h in (1, 4) for name in ("RMSE", "CRPS", "log score")]
        table(f"{title}: ratios to the AR(4), and gains over it", ["Model", *header], rows)
        print([f"{score(baseline, span, h)['log_score'].mean():.2f}" for h in (1, 4)], "AR(4)")
