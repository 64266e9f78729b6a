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
