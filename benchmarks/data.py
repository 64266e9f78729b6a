"""The real data of the benchmarks, from the folder that `JAXSSM_DATA` names."""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jaxssm


def path(name):
    if not os.environ.get("JAXSSM_DATA"):
        sys.exit(f"Set JAXSSM_DATA to a folder that has {name}.")
    return Path(os.environ["JAXSSM_DATA"], name)


def us_quarterly():
    raw = pd.read_csv(path("us_quarterly_1947.csv"), index_col="quarter")
    growth, inflation = (400 * np.log(raw[name]).diff() for name in ("GDPC1", "CPIAUCSL"))
    columns = {"growth": growth, "unemployment": raw["UNRATE"], "rate": raw["TB3MS"]}
    return pd.DataFrame(columns | {"inflation": inflation})


def stock_watson():
    raw = pd.read_csv(path("stock_watson_2005.csv"), index_col="date")
    codes = pd.read_csv(path("stock_watson_2005_series.csv"), index_col="series")["tcode"]
    panel = jaxssm.datasets.apply_codes(raw.loc[:, codes > 0], codes)
    return jaxssm.datasets.standardize(panel.loc["1960":])


def vintage(day):
    """The monthly and the quarterly series of the New York Fed's model, and its blocks."""
    series = pd.read_csv(path("nowcast/series.csv"), index_col="series").query("in_model == 1")
    raw, columns = pd.read_csv(path(f"nowcast/{day}.csv"), index_col="date", parse_dates=True), {}
    for name, kind in series["transformation"].items():
        levels, lag = raw[name].to_period("M"), 3 if series["frequency"][name] == "q" else 1
        ratio = levels / levels.shift(lag)
        each = {"lin": levels, "chg": levels.diff(lag), "pch": 100 * (ratio - 1)}
        columns[name] = each.get(kind, 100 * (ratio ** (12 / lag) - 1))
    frame, quarterly = pd.DataFrame(columns).iloc[1:], series["frequency"] == "q"
    blocks = {k: list(series.index[series[k] == 1]) for k in ("global", "soft", "real", "labor")}
    rows = frame.loc[frame.index.month % 3 == 0, quarterly]
    return frame.loc[:, ~quarterly], rows.set_axis(rows.index.asfreq("Q")), blocks


FRED_QD_SERIES = ["GDPC1", "PCECC96", "GPDIC1", "PAYEMS", "UNRATE", "PCECTPI", "FEDFUNDS"]
FRED_QD_SERIES += ["INDPRO", "CUMFNS", "HOANBS", "HOUST", "DPIC96", "GDPCTPI", "CPIAUCSL", "PPIACO"]
FRED_QD_SERIES += ["OILPRICEx", "CES0600000008", "GS10", "BAA10YM", "M2REAL"]


def fred_qd(num_series, growth=False):
    """The series above, and then others that have no gaps, 1959 to 2023. Those that FRED-QD takes
    in logs are 100 times their log or, with `growth`, that log's change."""
    raw = jaxssm.datasets.read_fred(path("fred_qd.csv"), transform=False)
    others = [name for name in raw.dropna(axis=1) if name not in FRED_QD_SERIES]
    columns = {}
    for name in [*FRED_QD_SERIES, *others][:num_series]:
        columns[name] = raw[name]
        if raw.attrs["codes"][name] in (4, 5, 6):
            logs = 100 * np.log(raw[name])
            columns[name] = logs.diff() if growth else logs
    return pd.DataFrame(columns)
