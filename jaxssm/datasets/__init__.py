"""Small data sets in the public domain, and tools for FRED panels."""

from importlib import resources

import pandas as pd

from jaxssm.datasets.fred import apply_codes, read_fred, standardize

__all__ = ["apply_codes", "co2", "coal_disasters", "nile", "read_fred", "standardize", "us_macro"]


def _read(name: str, frequency: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(name).open() as file:
        frame = pd.read_csv(file, index_col=0)
    frame.index = pd.PeriodIndex(frame.index.astype(str), freq=frequency)
    return frame.astype(float)


def co2() -> pd.Series:
    """Carbon dioxide in the air at Mauna Loa in parts per million, March 1958 to December 2001.

    These are monthly means of the weekly record of Keeling and Whorf (2004), as distributed with
    statsmodels. Five months are missing.

    Returns:
        526 values, with a `PeriodIndex`.
    """
    return _read("co2.csv", "M")["co2"]


def coal_disasters() -> pd.Series:
    """Explosions in British coal mines that killed ten or more, in each year from 1851 to 1961.

    The record is Jarrett's (1979), in the yearly counts of PyMC's examples.

    Returns:
        111 values, with a `PeriodIndex`.
    """
    return _read("coal_disasters.csv", "Y")["disasters"]


def nile() -> pd.Series:
    """The yearly flow of the Nile at Aswan in 10⁸ m³, 1871–1970, as analysed by Cobb (1978).

    Returns:
        100 values, with a `PeriodIndex`.
    """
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

    Returns:
        203 rows, with a `PeriodIndex`.
    """
    return _read("us_macro.csv", "Q")
