"""Small data sets in the public domain, and tools for FRED panels.

Start here: this file loads the CSV files that lie beside it. `fred.py` reads and transforms FRED-MD
and FRED-QD files, and `fred_csv.py` parses their text.

It may import `labelled`, and any other layer below `models`.
"""

from importlib import resources

import pandas as pd

from jaxssm.datasets.fred import apply_codes, read_fred, standardize

__all__ = ["apply_codes", "co2", "coal_disasters", "nile", "read_fred", "standardize", "us_macro"]


def _read_bundled(file_name: str, frequency: str) -> pd.DataFrame:
    """Reads one of the package's CSV files, whose first column holds the periods."""
    with resources.files(__name__).joinpath(file_name).open() as file:
        frame = pd.read_csv(file, index_col=0)
    frame.index = pd.PeriodIndex(frame.index.astype(str), freq=frequency)
    return frame.astype(float)


def co2() -> pd.Series:
    """Returns carbon dioxide at Mauna Loa in parts per million, March 1958 to December 2001.

    These are monthly means of the weekly record of Keeling and Whorf (2004), as distributed with
    statsmodels. Five months are missing.

    Returns:
        526 values, with a `PeriodIndex`.
    """
    return _read_bundled("co2.csv", "M")["co2"]


def coal_disasters() -> pd.Series:
    """Returns yearly counts of British coal mine explosions that killed ten or more, 1851–1961.

    The record is Jarrett's (1979), in the yearly counts of PyMC's examples.

    Returns:
        111 values, with a `PeriodIndex`.
    """
    return _read_bundled("coal_disasters.csv", "Y")["disasters"]


def nile() -> pd.Series:
    """Returns the yearly flow of the Nile at Aswan in 10⁸ m³, 1871–1970, as in Cobb (1978).

    Returns:
        100 values, with a `PeriodIndex`.
    """
    return _read_bundled("nile.csv", "Y")["volume"]


def us_macro() -> pd.DataFrame:
    """Returns twelve US quarterly series, 1959Q1–2009Q3.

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
    return _read_bundled("us_macro.csv", "Q")
