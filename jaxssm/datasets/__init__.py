"""Two small public-domain data sets, as distributed with statsmodels, and tools for FRED panels."""

from importlib import resources

import pandas as pd

from jaxssm.datasets.fred import apply_codes, read_fred, standardize

__all__ = ["apply_codes", "nile", "read_fred", "standardize", "us_macro"]


def _read(name: str, frequency: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(name).open() as file:
        frame = pd.read_csv(file, index_col=0)
    frame.index = pd.PeriodIndex(frame.index.astype(str), freq=frequency)
    return frame.astype(float)


def nile() -> pd.Series:
    """The yearly flow of the Nile at Aswan in 10⁸ m³, 1871–1970, as analysed by Cobb (1978)."""
    return _read("nile.csv", "Y")["volume"]


def us_macro() -> pd.DataFrame:
    """Twelve US quarterly series, 1959Q1–2009Q3.

    Skipper Seabold compiled them for statsmodels in December 2009, from the Federal Reserve Bank
    of St. Louis (FRED) and the Bureau of Labor Statistics.

    - realgdp, realcons, realinv, realgovt, realdpi: output, consumption, investment, federal
      spending and disposable income, in billions of chained 2005 dollars a year.
    - cpi, m1, pop: consumer prices (1982–84 = 100), the money stock and the population, at the
      end of the quarter.
    - tbilrate, unemp: the three-month Treasury bill rate and the unemployment rate, in percent.
    - infl, realint: 400 times the change in log cpi, and tbilrate less infl. The source has
      zeros for both in the first quarter, where they are undefined.
    """
    return _read("us_macro.csv", "Q")
